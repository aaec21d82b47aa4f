"""The past, and changes at a date, against equations written for SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpvjax as hpv
from tests.cases import Waning
from tests.two_sex_reference import endemic, replay

constant = hpv.Programme.constant


def test_a_past_leads_up_to_time_0_and_its_doses_are_not_counted(guangxi):
    run = hpv.simulate(guangxi, constant(female=0.8, start=-12.5, stop=3), times=[3, 10])
    prevalence, doses, infections = replay(guangxi, [-12.5, 0, 3, 10], [(0.8, 0)] * 2 + [(0, 0)])
    np.testing.assert_allclose(run.outputs["prevalence"], prevalence[1:], rtol=1e-6)
    np.testing.assert_allclose(run.series("doses"), doses[1:] - doses[1], rtol=1e-7)
    np.testing.assert_allclose(run.series("infections"), infections[1:] - infections[1], rtol=1e-6)


def test_an_initial_state_stands_in_for_the_past(guangxi):
    start = hpv.equilibrium(guangxi).state
    run = hpv.simulate(guangxi, constant(female=0.8, start=-9, stop=0), times=[1], initial=start)
    np.testing.assert_allclose(run.final_state, start, atol=1e-9)


def test_a_function_begins_at_0_or_at_its_first_jump(guangxi):
    def at_0(programme):
        return hpv.simulate(guangxi, programme, times=[1]).outputs["prevalence"][0]

    history = constant(male=0.5, start=-6, stop=0)
    always = hpv.Programme.from_function(lambda t: {"female": 0.8})
    since = hpv.Programme.from_function(lambda t: {"female": 0.8 * (t >= -2)}, jumps=[-2])
    only_boys = replay(guangxi, [-6, 0], [(0, 0.5)])[0][-1]
    np.testing.assert_allclose(at_0(history + always), only_boys, rtol=1e-6)
    both = replay(guangxi, [-6, -2, 0], [(0, 0.5), (0.8, 0.5)])[0][-1]
    np.testing.assert_allclose(at_0(history + since), both, rtol=1e-6)


def test_a_traced_past_is_followed_or_flagged(guangxi):
    def run(programme):
        return hpv.simulate(guangxi, programme, times=[1])

    def at_0(start, room=None):
        programme = constant(female=0.8, start=start) + room
        return run(programme).prevalence["total"][0]

    def expected(start):
        return replay(guangxi, [start, 0], [(0.8, 0)])[0][-1, 2]

    traced = jax.jit(run)(constant(female=0.8, start=-5.5))
    assert traced.prevalence["total"][0] == pytest.approx(expected(-5.5), rel=1e-6)
    slope = (expected(-5.499) - expected(-5.501)) / 0.002
    assert jax.grad(at_0)(-5.5) == pytest.approx(slope, rel=1e-4)
    flagged = jax.jit(lambda start: run(constant(female=0.8, start=start)))(-5.5)
    assert flagged.status == hpv.Status.PAST_LEFT_OUT and np.isnan(flagged.doses)
    advised = jax.jit(lambda start: at_0(start, constant(female=0, start=-20, stop=0)))
    assert advised(-5.5) == pytest.approx(expected(-5.5), rel=1e-6)


class Static(hpv.Model):
    """A user's own stepping, which knows nothing of a past."""

    name = "static"
    groups = ("all",)
    level: float = hpv.parameter(0.1, unit="proportion", description="Prevalence")

    def cohorts(self, t=0.0):
        return jnp.ones(1)

    def steady_state(self, uptake, key):
        outputs = {"prevalence": jnp.full(2, self.level), "doses": jnp.zeros(1)}
        return hpv.Steady(None, outputs | {"infections": self.level}, jnp.int32(0))

    def trajectory(self, programme, times, initial, solver, key):
        steady = self.baseline(key).outputs
        outputs = {name: jnp.stack([values] * len(times)) for name, values in steady.items()}
        outputs["infections"] *= jnp.array(times)
        return hpv.Trajectory(outputs, None, jnp.int32(0))


def test_a_model_that_cannot_follow_a_past_or_a_date_refuses_them():
    past, survey = (
        constant(all=0.5, start=-3),
        hpv.Observations.counts(positive=1, tested=9, year=1),
    )
    strategies = {"A": past, "B": past + constant(all=0.1)}
    for call in (
        lambda: hpv.simulate(Static(), past, years=2),
        lambda: hpv.rejection_sample(Static(), survey, fit={"level": (0, 1)}, programme=past),
        lambda: hpv.calibrate(Static(), survey, fit="level", programme=past, starts=1),
        lambda: hpv.cost_effectiveness(Static(), strategies, years=2),
    ):
        with pytest.raises(hpv.NotSupportedError, match="cannot begin before time 0"):
            call()
    later = {"A": hpv.Programme(), "B": (constant(all=0.5, start=1), {"level": 0.05})}
    with pytest.raises(hpv.InputError, match="level cannot change at a date"):
        hpv.cost_effectiveness(Static(), later, years=2)


def test_those_vaccinated_before_a_change_keep_their_vaccine(guangxi):
    model, changes = guangxi.replace(beta_mf=4.0), {"efficacy": 0.3, "clearance_f": 1.2}
    p = model.values()
    recruits = np.array([p["recruits_f"], p["recruits_m"]])

    def infections(efficacy, clearance_f):
        def slopes(t, y):
            s, old, new, i = y[:8].reshape(4, 2)
            force = np.array([p["beta_mf"] * i[1], p["beta_fm"] * i[0]]) * p["exit_rate"] / recruits
            changed = t > 2.6
            cleared = np.array([clearance_f if changed else p["clearance_f"], p["clearance_m"]]) * i
            given = recruits * [0.7, 0.0] if changed else recruits * [0.5, 0.2]
            caught = force * [s, (1 - p["efficacy"]) * old, (1 - efficacy) * new]
            flows = [
                recruits - given - caught[0] + cleared,
                given * (not changed) - caught[1],
                given * changed - caught[2],
                caught.sum(axis=0) - cleared,
            ]
            return [*(np.ravel(flows) - p["exit_rate"] * y[:8]), caught.sum() * (t > 0)]

        y = np.insert(endemic(p)[:7], 4, [0, 0])
        for span in ((-9, 0), (1e-12, 2.6), (2.6 + 1e-12, 12)):
            y = solve_ivp(slopes, span, y, rtol=1e-10, atol=1e-6).y[:, -1]
        return y[-1]

    girls = constant(female=0.7, start=2.6)
    result = hpv.cost_effectiveness(
        model,
        {"Same": girls, "Changed": (girls, changes)},
        years=12,
        programme=constant(female=0.5, male=0.2, start=-9, stop=2.6),
    )
    expected = [infections(p["efficacy"], p["clearance_f"]), infections(**changes)]
    np.testing.assert_allclose(
        result.tables()["undiscounted_outcomes"]["infections"], expected, 1e-6
    )
    assert "Changed's changes and prices begin in year 2.6" in repr(result)


class Unnamed(Waning):
    compartments = ("susceptible", "immunised", "infected")


class Named(Unnamed):
    def vaccinated_compartments(self):
        return {"immunised": "susceptible"}


def test_vaccinees_who_cannot_be_told_apart_are_refused_with_advice_that_works():
    past = constant(female=0.5, start=-5, stop=0)
    strategies = {"Same": past, "New": (past, {"waning": 0.5})}
    with pytest.raises(hpv.InputError, match="vaccinated_compartments"):
        hpv.cost_effectiveness(Unnamed(), strategies, years=5)
    named = hpv.cost_effectiveness(Named(), strategies, years=5)
    assert not named.cautions() and named.averted["New"] == pytest.approx(0, abs=1e-6)


def test_changes_to_the_population_or_to_the_past_are_refused(guangxi):
    for strategy, message in (
        ((constant(female=0.5, start=2), {"recruits_f": 4e5}), "recruits_f cannot change"),
        ((hpv.Programme(), {"recruits_f": 4e5}), "recruits_f cannot change"),
        (constant(female=0.5, start=-3), "differs between Nothing and Other"),
    ):
        with pytest.raises(hpv.InputError, match=message):
            hpv.cost_effectiveness(
                guangxi, {"Nothing": hpv.Programme(), "Other": strategy}, years=5
            )
