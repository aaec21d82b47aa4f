"""The natural histories, against individuals simulated one event at a time."""

import jax
import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.core.model import Selection
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse import NaturalHistory, Stage, mixing, review, steady
from tests.models.lifecourse import individuals as ibm

WOMEN = 60_000
# Cancer is common, so that few women give a sharp test, and nobody dies of anything else.
COMMON = {
    "progression[hpv16]": 4.0,
    "screening_coverage": 0.3,
    "treatment_access": 0.7,
    "early_detection": 0.6,
    "death_rates": np.zeros((2, 100)),
    "high_activity_share": 0.25,
    "steps_per_year": 4,
}
EXPOSURE = np.linspace(0.4, 0.1, 8)
COUPLE = (Stage("woman"), Stage("man", sex="male"))
OUTPUTS = {"type_prevalence": np.array([[1.0, 0, 0, 0]] * 2)}


@jax.jit
def cohort(model):
    """Women who meet HPV16 alone."""
    given = steady.Setting.of(model, None, 4)
    exposure = np.zeros((4, 2, 4, 2, 8))
    exposure[:, 0, 0] = EXPOSURE
    state, year, _ = given.population(exposure)
    outputs = {"cancer_cases": 1.0, "cancer_deaths": 1.0, "standardised_incidence": 1.0}
    outputs |= {"population": np.ones((2, 100)), "precancer_by_age": np.ones(100)}
    return state, year, review.review(model, state, outputs), given.now.risk[0][0, 0, 0]


def close(share, people):
    """Within four standard errors."""
    return pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / people))


@pytest.mark.parametrize("preset", ["duration", "latency"])
def test_a_cohort_matches_its_individuals(preset):
    model, rng = Lifecourse.preset(preset).replace(**COMMON), np.random.default_rng(0)
    state, year, found, risk = jax.device_get(cohort(model))
    classes = zip(risk * (EXPOSURE @ mixing.BANDS), (3 * WOMEN // 4, WOMEN // 4), strict=True)
    lives = [ibm.lives(model.values(), force, women, rng) for force, women in classes]
    states, infected, diagnosed = (np.concatenate(x, axis=-1) for x in zip(*lives, strict=True))

    host = state.cohorts.women
    stages = [host.carriers[stage.name] for stage in state.stages[:-1]]
    women = np.array([host.susceptible, host.immune, *stages])[:, :, 0].sum(axis=(1, 2, 3))
    np.testing.assert_allclose(women.sum(axis=0) + state.cancer[0].sum(axis=0), 1, rtol=1e-12)
    for age in (22, 35, 50, 80):
        for kind, share in enumerate(women[:, age - 9]):
            assert np.mean(states[age - 10] == kind) == close(share, WOMEN)
    cases, _, deaths, _ = year.events.sum(axis=(1, 2))
    sick = ~np.isnan(diagnosed)
    assert sick.mean() == close(cases, WOMEN)
    assert np.mean(states[-1] == ibm.DEAD) == close(deaths, WOMEN)
    assert np.mean(infected[sick] < found["median_causal_age"]) == close(0.5, sick.sum())
    assert np.mean((diagnosed - infected)[sick] < found["years_to_cancer"]) == close(
        0.5, sick.sum()
    )
    assert found["partner_rise"] == 1


def test_cohort_findings_match_individuals_and_are_read_from_a_file():
    model, rng = Lifecourse.preset("latency").replace(**COMMON), np.random.default_rng(1)
    q = ibm.rates(model.values())
    late = ibm.rates(model.values() | {"treatment_access": 0})
    late[ibm.UNCURED[0] :] = 0
    stages = np.array([ibm.ever_reach(late, 9, [k], 200, WOMEN, rng) for k in ibm.UNCURED])
    stages /= stages.sum()
    uncured = q[ibm.HIDDEN, ibm.UNCURED] / (q[ibm.HIDDEN, ibm.UNCURED] + q[ibm.HIDDEN, ibm.CURED])
    dying = [ibm.ever_reach(q, k, [ibm.DEAD], 5, WOMEN, rng) for k in ibm.UNCURED]
    expected = {
        "cleared_share": (1.5, ibm.ever_reach(q, ibm.NEW, [0, 1, ibm.LATENT], 1.5, WOMEN, rng)),
        "precancer_risk": (3, ibm.ever_reach(q, ibm.NEW, [ibm.CIN2], 3, WOMEN, rng)),
        "invasion_risk": (30, ibm.ever_reach(q, ibm.EARLY, ibm.HIDDEN, 30, WOMEN, rng)),
        "cancer_survival": (5, 1 - stages * uncured @ dying),
        "late_diagnosis": (None, 1 - stages[0]),
    }
    years, shares = zip(*expected.values(), strict=True)
    frame = pd.DataFrame({"quantity": list(expected), "from": 0, "to": years, "value": shares})
    data = hpv.read_observations(frame, tested=WOMEN)
    ours = jax.jit(lambda m: m.measure(OUTPUTS, [row.selection for row in data.rows]))(model)
    assert [row.observed for row in data.rows] == [close(share, WOMEN) for share in ours.tolist()]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (Selection("cleared_share"), "years followed"),
        (Selection("invasion_risk", band=(5, 10)), "from 0"),
        (Selection("cleared_share", "male", (0, 1)), "for women"),
        (Selection("cancer_survival", band=(0, 5), type="16"), "all types"),
        (Selection("late_diagnosis", band=(0, 5)), "no time"),
    ],
)
def test_findings_that_the_model_cannot_predict_are_refused(selection, message):
    with pytest.raises(hpv.InputError, match=message):
        Lifecourse().measure(OUTPUTS, [selection])


def own(rates, stages=COUPLE):
    return Lifecourse(natural_history=NaturalHistory("own", stages, rates))


def test_a_user_s_history_is_followed_and_knows_what_it_does_not_use():
    model = own(lambda m: {("woman", "cleared"): m.clearance_f, ("man", "cleared"): 1.0})
    row = Selection("cleared_share", band=(0, 2))
    cleared = jax.jit(lambda m: m.measure(OUTPUTS, [row]))(model)
    assert cleared[0] == pytest.approx(1 - np.exp(-2 * 0.701))
    assert {"clearance_m", "invasion", "latency"} <= model.unused()
    assert not {"clearance_f", "beta_mf"} & model.unused()


def test_each_history_leaves_the_others_parameters_unused():
    constant, duration, latency = (
        Lifecourse.preset(name).unused() for name in ("uncalibrated", "duration", "latency")
    )
    assert duration - latency == {"latency", "reactivation"}
    assert duration - constant == {
        "clearance_f",
        "to_cin2",
        "to_cin3",
        "invasion",
        "invasion_by_age",
    }
    assert "cin3_years" in constant - duration


def test_impossible_histories_are_refused():
    with pytest.raises(hpv.InputError, match="one for each sex"):
        own(dict, [Stage("woman")])
    with pytest.raises(hpv.InputError, match="Did you mean 'duration'"):
        Lifecourse(natural_history="durations")
    for rates, message in (
        ({("man", "cancer"): 1.0}, "Nobody can move"),
        ({("woman", "cured"): 1.0}, "Unknown stage"),
        ({("woman", "cleared"): np.ones(3)}, "has shape"),
    ):
        with pytest.raises(hpv.InputError, match=message):
            own(lambda _, rates=rates: rates).history.moves(None)


def test_elements_have_words_as_well_as_numbers():
    model = Lifecourse().replace(**{"progression[HPV18]": 0.5, "partner_rates[male,high,0]": 7})
    assert model.value("progression[1]") == 0.5 and model.partner_rates[1, 1, 0] == 7
    assert model.in_words("partner_rates[1,1,0]") == "partner_rates[male,high,age_17]"
    stages = ("cure[distant]", "cure[local]", "cure[regional]")
    assert model.elements(["cure[distant]", "cure"]) == stages
    assert Lifecourse.preset("duration").elements(["births"]) == ("births[female]", "births[male]")
    members = hpv.Ensemble.from_values(model, {"cure[0]": [0.5, 0.6]})
    assert members.replace(**{"cure[local]": 0.1})[1].cure[0] == 0.1
    with pytest.raises(hpv.InputError, match="hpv16, hpv18"):
        model.value("progression[hpv61]")
