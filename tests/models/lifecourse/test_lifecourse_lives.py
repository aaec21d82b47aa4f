"""One cohort under every lever at once, against its women followed one by one."""

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.demography import Rates
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse import dynamics, running, steady
from tests.models.lifecourse import individuals as ibm

WOMEN, YEARS, STEPS, EXPOSURE = 150_000, 50, 2, 0.25
INCIDENCE, ON_TREATMENT, MISSED, REACH, RISK = 0.03, 0.6, 0.25, 0.2, 1.6


def level(value):
    return Rates(np.array([1980]), np.array([15, 100]), {"female": [[value]], "male": [[value]]})


MODEL = (
    Lifecourse.preset("duration")
    .with_hiv(level(INCIDENCE), level(ON_TREATMENT))
    .replace(
        partner_rates=np.full((2, 2, 6), 0.8), progression=(4, 1, 1, 1), cin3_years=14,
        treatment_access=0.3, hiv_activity_risk=1, missed_share=MISSED, missed_reach=REACH,
        missed_risk=RISK, protection_years_one_dose=8, fading_years=4, waning=0.02,
        treatment_success=(0.3, 0.9, 0.8), start_year=1980,
    )
)  # fmt: skip
PROGRAMME = (
    hpv.vaccination(0.6, ages=9, doses=1, year=0)
    + hpv.vaccination(0.3, ages=12, doses=1, year=3)
    + hpv.vaccination(0.4, ages=19, among="one dose", year=10)
    + hpv.vaccination(0.5, ages=22, only="hiv", year=13)
    + hpv.screening(0.7, ages=35, year=26, lost=0.2)
    + hpv.screening(0.9, ages=45, year=36, test="cytology", triage="hpv", only="missed", lost=0.1)
    + hpv.therapeutic_vaccination(0.5, ages=40, year=31)
    + hpv.treatment(0.9, start=25)
)


@jax.jit
def modelled(model, programme):
    exposure = np.zeros((STEPS, 2, 4, 2, 8))
    exposure[:, 0, 0] = EXPOSURE
    state = steady.Setting.of(model, None, STEPS).population(exposure)[0]
    method, times = dynamics.Method(STEPS, held=exposure), tuple(range(YEARS + 1))
    _, run = running.follow(model, state, programme, np.arange(YEARS), times, method)
    own = run.epidemic.events.events[np.arange(YEARS), :, :, np.arange(YEARS)]
    outputs, _ = running.report(model, programme, np.arange(YEARS), run, times)
    return own, outputs, model.behaviour.by_age(1980).partners[0, 0]


class Women:
    """Counts are shares of those whom HIV has left alive."""

    def __init__(self, rng):
        self.rng, self.p = rng, MODEL.values()
        self.state, self.hiv, self.doses, self.ends = np.zeros((4, WOMEN), int)
        self.missed = self.chance(MISSED)
        self.counts = dict.fromkeys(["cases", "hiv", "missed", "deaths", "injections"], 0.0)
        self.counts |= dict.fromkeys(["tests", "treatments", "overtreatments"], 0.0)

    def chance(self, share):
        return self.rng.uniform(size=self.state.size) < share

    def reached(self, coverage):
        return self.chance(coverage * np.where(self.missed, REACH, 1) / (1 - MISSED * (1 - REACH)))

    def vaccinate(self, who, age, doses, given):
        size = who.sum()
        lasts = self.rng.exponential(1 / 0.02, size) + 1
        if doses == 1:
            lasts = 8 + 4 * self.rng.uniform(size=size) + 0.5
        self.doses[who], self.ends[who] = doses, age + np.floor(lasts)
        self.counts["injections"] += given * who.mean()

    def condition(self):
        """Uninfected, infected, CIN2, CIN3 or undiagnosed cancer."""
        return np.array([0, 0, 1, 1, 1, 2, 3, 3, 0, 4, 4, 4, 0, 0, 0, 0, 0])[self.state]

    def clear(self, who, shares):
        who = who & self.chance(np.array([0, *shares, 0])[self.condition()])
        self.state[who] = self.chance(self.p["seroconversion"][0])[who]

    def diagnosed(self, who):
        for name, among in (("cases", True), ("hiv", self.hiv > 0), ("missed", self.missed)):
            self.counts[name] += np.mean(who & among)

    def screen(self, who, tests, kept, treated):
        condition = self.condition()
        for test in tests:
            self.counts["tests"] += who.mean()
            who = who & self.chance(kept * np.array(self.p["test_positivity"][test])[condition])
        self.counts["treatments"] += np.mean(who & (condition < 4))
        self.counts["overtreatments"] += np.mean(who & (condition < 2))
        self.clear(who, self.p["treatment_success"])
        self.diagnosed(found := who & (condition == 4))
        stage = (self.state - ibm.HIDDEN[0]).clip(0, 2)
        cured = self.chance(treated * np.array(self.p["cure"])[stage])
        self.state[found] = np.where(cured, ibm.CURED, ibm.UNCURED[0] + stage)[found]

    def rates(self, hiv, force, treated):
        p, power = self.p, [0, 1, self.p["hiv_treated_effect"]][hiv]
        faster, slower = p["hiv_progression"] ** power, p["hiv_clearance"] ** power
        own = {"treatment_access": treated, "cure_decline": 0, "cin3_years": 14 / faster}
        for names, factor in (
            (("clearance_by_duration", "cin2_regression", "cin3_regression"), slower),
            (("to_cin2_by_duration", "cin2_to_cin3"), faster),
        ):
            own |= {name: np.multiply(p[name], factor) for name in names}
        return ibm.rates(p | own, force * p["hiv_acquisition"] ** power)

    def live(self, age, force, treated):
        cut = np.array([0, 0.9, 0.95])[self.doses] * (age < self.ends)
        force = force * (1 - cut) * np.where(self.missed, RISK, 1) / (1 + MISSED * (RISK - 1))
        kinds = np.unique(
            self.hiv + 3 * self.missed + 6 * np.round(100 * cut), return_inverse=True
        )[1]
        before = self.state.copy()
        for kind in range(kinds.max() + 1):
            who = np.flatnonzero(kinds == kind)
            state, first = self.state[who], who[0]
            q = self.rates(self.hiv[first], force[first], treated[first])
            list(ibm.follow(q, state, 1, self.rng))
            self.state[who] = state
        self.diagnosed((before < ibm.UNCURED[0]) & (self.state >= ibm.UNCURED[0]))
        self.counts["deaths"] += np.mean((before != ibm.DEAD) & (self.state == ibm.DEAD))

    def meet_hiv(self, age):
        if age < 15:
            return
        self.hiv[(self.hiv == 0) & self.chance(1 - np.exp(-INCIDENCE))] = 1
        alive = self.chance(np.exp(-np.array([0, 0.06 * (1 - ON_TREATMENT), 0.01])[self.hiv]))
        for name in ("state", "hiv", "doses", "ends", "missed"):
            setattr(self, name, getattr(self, name)[alive])
        wanted = ON_TREATMENT * np.sum(self.hiv > 0) - np.sum(self.hiv == 2)
        self.hiv[(self.hiv == 1) & self.chance(wanted / np.sum(self.hiv == 1))] = 2


def test_a_cohort_under_every_lever_matches_its_individuals():
    events, outputs, partners = jax.device_get(modelled(MODEL, PROGRAMME))
    women = Women(np.random.default_rng(0))
    for age in range(9, 9 + YEARS):
        reach = np.where(women.missed, REACH, 1) / (1 + MISSED * (REACH - 1))
        treated = np.minimum(0.3 + (age >= 34) * 0.6 * reach, 1)
        treated = treated * np.exp(-0.02 * max(age + 0.5 - 30, 0))
        treated = treated * np.where(women.hiv > 0, 0.7, 1)
        if age in (9, 12):
            women.vaccinate(women.reached(0.6 if age == 9 else 0.3) & (women.doses == 0), age, 1, 1)
        if age == 19:
            women.vaccinate(women.reached(0.4) & (women.doses == 1), age, 2, 1)
        if age == 22:
            women.vaccinate(women.reached(0.5) & (women.doses == 0) & (women.hiv > 0), age, 2, 2)
        if age == 35:
            women.screen(women.reached(0.7), [0], 0.8, treated)
        if age == 40:
            women.clear(women.reached(0.5), [0.9, 0.5, 0.5])
        if age == 45:
            women.screen(women.chance(0.9) & women.missed, [1, 0], 0.9, treated)
        women.live(age, 0.8 * partners[age - 9] * EXPOSURE, treated)
        women.meet_hiv(age)

    size = outputs["population"][np.arange(YEARS), 0, 9 + np.arange(YEARS)]
    cases = events[:, 0].sum(axis=0).reshape(2, 3)
    ours = {"cases": cases.sum(), "hiv": cases[:, 1:].sum(), "missed": cases[1].sum()}
    ours |= {"deaths": events[:, 2].sum()}
    ours |= {n: np.sum(np.diff(outputs[n]) / size) for n in women.counts if n not in ours}
    for name, share in ours.items():
        error = np.sqrt(share / women.state.size)
        assert women.counts[name] == pytest.approx(share, abs=3.5 * error), name
    assert min(ours.values()) > 0.02
    prevalence = outputs["hiv_prevalence"][YEARS, 0, 9 + YEARS]
    assert np.mean(women.hiv > 0) == pytest.approx(prevalence, abs=0.006)
