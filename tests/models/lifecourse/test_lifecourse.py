"""The lifecourse model's dynamics. Compiling is the cost, so the tests share a few functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from experiments.lifecourse_reference import AGES, TOTALS, Reference
from hpvjax.core.model import Selection
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse import endemic, mixing, steady

YEARS, HISTORY = 40, 3
# Every mechanism is on, and nothing is symmetric by accident.
MODEL = Lifecourse.preset("uncalibrated").replace(
    history_years=HISTORY,
    routine_age=12,
    vaccine="nonavalent",
    vaccine_doses=1,
    waning_one_dose=0.03,
    beta_fm=0.6,
    seroconversion=(0.567, 0.2),
    birth_growth=-0.005,
    past_birth_growth=0.015,
    activity_by_age=(0.9, 1.2, 2.0, 1.5),
    invasion_by_age=(0.2, 0.5, 0.8, 1.0, 1.5, 2.0),
    screening_coverage=0.1,
    screening_scale_up=0.6,
    screening_start=4.5,
)
STATIONARY = MODEL.replace(birth_growth=0.015, screening_scale_up=0)


def programme(past=0.0, girls=0.0, boys=0.0, campaign=0.0, start=1.0):
    return (
        hpv.Programme.constant(female=past, start=-HISTORY, stop=0)
        + hpv.Programme.constant(female=girls, male=boys)
        + hpv.Programme.constant(female_15_19=campaign, start=start, stop=start + 1)
    )


def simulate(model=MODEL, **amounts):
    return hpv.simulate(model, programme(**amounts), years=YEARS)


def ledger(state):
    """Everyone, by type, sex and age."""
    people = np.sum(state.infection, axis=(0, 2, 4))
    people[:, 0] += np.sum(state.cancer, axis=1)
    return people


@pytest.fixture(scope="module")
def reference():
    found = Reference(MODEL.values())
    return found, found.steady()


def test_the_steady_state_matches_plain_numpy(reference):
    infection, cancer, totals = reference[1]
    settled = hpv.equilibrium(MODEL.replace(screening_scale_up=0))
    assert settled.ok
    ours = [settled.outputs[name] for name in TOTALS]
    np.testing.assert_allclose(ours, totals, rtol=3e-3)
    np.testing.assert_allclose(np.array(settled.state.infection)[..., :-1], infection, atol=2e-3)
    np.testing.assert_allclose(settled.state.cancer[..., :-1], cancer.swapaxes(0, 1), atol=3e-5)


def test_a_simulation_matches_plain_numpy(reference):
    def reached(year):
        campaign = (AGES >= 15) & (AGES < 20) & (year == 1)
        return np.array([0.7 * (AGES == 12) + 0.9 * campaign, 0.3 * (AGES == 12)])

    expected = reference[0].simulate(reference[1], reached, YEARS)
    run = simulate(girls=0.7, boys=0.3, campaign=0.9)
    np.testing.assert_allclose(run.series("doses"), expected["doses"], rtol=1e-10)
    for name in TOTALS:
        np.testing.assert_allclose(np.diff(run.series(name)), np.diff(expected[name]), rtol=8e-3)


def test_without_vaccination_the_steady_state_stays():
    run, settled = simulate(STATIONARY), hpv.equilibrium(STATIONARY)
    for name in ("prevalence_by_age", "standardised_incidence"):
        np.testing.assert_allclose(run.outputs[name][-1], settled.outputs[name], rtol=1e-8)
    assert run.series("cancers")[1] == pytest.approx(float(settled.value("cancers")), rel=1e-9)


@given(*[st.floats(0, 1)] * 4, st.floats(0.3, 20), st.floats(0.1, 12))
def test_people_are_conserved_and_never_negative(girls, boys, campaign, alike, scale, clearance):
    model = MODEL.replace(activity_assortativity=alike, partner_scale=scale, clearance_m=clearance)
    run = simulate(model, girls=girls, boys=boys, campaign=campaign)
    assert run.ok
    np.testing.assert_allclose(ledger(run.final_state), 1, rtol=1e-12)
    assert min(np.min(leaf) for leaf in jax.tree.leaves(run.final_state)) > -1e-15


@given(st.floats(0, 1), st.floats(0, 1), st.floats(-10, 10), st.integers(0, 100))
def test_both_sexes_count_the_same_partnerships(by_activity, by_age, gap, seed):
    model = MODEL.replace(activity_assortativity=by_activity, age_assortativity=by_age, age_gap=gap)
    people = np.random.default_rng(seed).uniform(1, 5, (2, AGES.size))
    sought, formed = Reference(model.values()).partnerships(people)
    counted = sought[..., None, None] * jax.jit(mixing.mix)(model, people).contact
    np.testing.assert_allclose(counted[0], counted[1].transpose(2, 3, 0, 1), rtol=1e-8)
    np.testing.assert_allclose(counted[0], formed, rtol=1e-8, atol=1e-30)


def test_a_campaign_reaches_its_share_of_the_unvaccinated():
    alone, after = simulate(campaign=0.9), simulate(past=0.5, campaign=0.9)
    np.testing.assert_allclose(alone.outputs["vaccinated"][2, 0, 14:21], [0, *[0.9] * 5, 0])
    # Those vaccinated at 12, two and three years before time 0, are 15 and 16 in year 1.
    people = after.outputs["population"][1, 0, 15:20]
    assert after.doses == pytest.approx(0.9 * people @ np.array([0.5, 0.5, 1, 1, 1]))
    assert after.series("prevalence.female")[0] < alone.series("prevalence.female")[0]


def test_a_switch_within_a_year_counts_in_part():
    run = simulate(campaign=0.8, start=1.25)
    assert run.outputs["vaccinated"][2, 0, 17] == pytest.approx(0.6)


def test_the_reproduction_number_is_the_threshold_for_each_type():
    numbers = hpv.quantities(MODEL)
    assert numbers["r0_18"] < numbers["r0_hi5"] < numbers["r0_16"]
    for target, persists in ((0.99, False), (1.01, True)):
        # R0 is proportional to partner rates.
        model = MODEL.replace(partner_scale=target / numbers["r0_18"])
        assert hpv.quantities(model)["r0_18"] == pytest.approx(target)
        settled = hpv.equilibrium(model)
        assert settled.ok
        assert (settled.value("type_prevalence.female.18") > 0) == persists
        assert settled.value("type_prevalence.female.16") > 1e-3


def test_without_herd_effects_it_is_a_static_cohort_model():
    model = MODEL.replace(screening_coverage=0, waning_one_dose=0)
    reached = 0.8 * np.outer([1, 0], AGES == 12)[:, None]
    exposure = np.random.default_rng(0).uniform(0.05, 0.3, (4, 1, 2, 2, 8)).repeat(2, axis=1)

    @jax.jit
    def march(model):
        given = steady.Setting.of(model, reached, 2)
        return endemic.march(given.stepper.pathway, given.life, exposure.transpose(1, 2, 0, 3, 4))

    onset = np.mean(march(model)[2].onset, axis=0).sum(axis=(0, 1, 2))
    plain = Reference(model.values())
    force = plain.beta[:, 0, None, None] * plain.partners[0] * (exposure[:, 0, 0] @ mixing.BANDS)
    expected = plain.static_cohort(force, 0.8)
    np.testing.assert_allclose(onset[10:], expected[10:], rtol=5e-3)


def test_gradients_of_the_steady_state_match_finite_differences():
    names = ("beta_mf", "age_gap", "invasion_by_age[3]", "detection[0]")
    start = np.array([MODEL.value(name) for name in names])
    rows = [Selection("cancer_incidence", band=(40, 50))]

    def incidence(values):
        model = MODEL.replace(**dict(zip(names, values, strict=True)))
        return model.measure(hpv.equilibrium(model).outputs, rows)[0]

    steps = 1e-5 * np.eye(len(names))
    expected = [(incidence(start + step) - incidence(start - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(incidence))(start), expected, rtol=1e-5)


def test_second_derivatives_of_the_steady_state_match_finite_differences():
    model = Lifecourse(steps_per_year=1)

    def infections(scale):
        return model.replace(partner_scale=scale).baseline(None).outputs["infections"]

    both = jax.jit(lambda x: jax.jvp(jax.jacfwd(infections), (x,), (1.0,)))
    np.testing.assert_allclose(both(1.0)[1], (both(1.0001)[0] - both(0.9999)[0]) / 2e-4, rtol=1e-5)


def test_gradients_reach_coverage_at_its_bounds_and_switch_times():
    initial = hpv.equilibrium(MODEL).state

    @jax.jit
    @jax.value_and_grad
    def cancers(x):
        plan = programme(girls=x[0], boys=x[1], campaign=0.5, start=x[2])
        return hpv.simulate(MODEL, plan, years=25, initial=initial).total("cancers")

    start = jnp.array([1.0, 0.0, 2.0])
    value, gradient = cancers(start)
    steps = 1e-5 * np.diag([-1, 1, 1])
    expected = [(cancers(start + step)[0] - value) / step.sum() for step in steps]
    np.testing.assert_allclose(gradient, expected, rtol=1e-3)


def test_measures_are_sums_and_ratios_of_the_outputs():
    outputs = jax.tree.map(np.asarray, hpv.equilibrium(MODEL).outputs)
    cases, people = outputs["cancer_cases"], outputs["population"]
    by_age = outputs["type_prevalence_by_age"]
    expected = {
        Selection(group="male"): outputs["prevalence"][1],
        Selection(): outputs["prevalence"][2],
        Selection(group="female", band=(20, 22), type="HPV18"): np.average(
            by_age[0, 1, 20:22], weights=people[0, 20:22]
        ),
        Selection("cancer_cases", band=(84.5, np.inf)): cases[:, 85:].sum()
        + cases[:, 84].sum() / 2,
        Selection("cancer_incidence", "female", (40, 45), "16"): (
            1e5 * cases[0, 40:45].sum() / people[0, 40:45].sum()
        ),
        Selection("type_share", type="hi5"): cases[2].sum() / cases.sum(),
        Selection("cancer_deaths"): outputs["cancer_deaths"].sum(),
    }
    np.testing.assert_allclose(MODEL.measure(outputs, list(expected)), list(expected.values()))
    assert cases.sum() == pytest.approx(outputs["cancers"], rel=5e-3)
    assert np.all(by_age.max(axis=1) <= outputs["prevalence_by_age"] + 1e-15)
    assert np.all(by_age.sum(axis=1) >= outputs["prevalence_by_age"] - 1e-15)


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (Selection("clearance"), "Unknown quantity"),
        (Selection(type="31"), "16, 18, hi5, ohr"),
        (Selection("type_share"), "needs a type"),
        (Selection("cancer_cases", "male"), "only cervical cancer"),
        (Selection(band=(100, 110)), "stops at 100"),
    ],
)
def test_data_that_the_model_cannot_predict_are_refused(selection, message):
    with pytest.raises(hpv.InputError, match=message):
        MODEL.measure(hpv.equilibrium(MODEL).outputs, [selection])


def test_elimination_is_dated_where_the_rate_crosses_its_level():
    run = simulate(MODEL.replace(invasion=0.012), girls=0.9, boys=0.9, campaign=0.9)
    years = float(run.time_to(4, "standardised_incidence"))
    assert 0 < years < YEARS
    rate = run.series("standardised_incidence")
    assert rate[int(years)] > 4 >= rate[int(years) + 1]
