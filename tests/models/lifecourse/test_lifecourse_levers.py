"""Each intervention against a hand calculation, and what must hold of any mix of them."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.core.calendar import in_time
from hpvjax.core.demography import Population, Rates
from hpvjax.models import Lifecourse

pytestmark = pytest.mark.usefixtures("quiet")
PLAIN = Lifecourse.preset("duration").replace(steps_per_year=1, start_year=2000)
YEARS = 12


def rates(*values):
    table = np.array(values, float)[:, None]
    return Rates(np.array([1990, 2000]), np.array([15, 50]), {"female": table, "male": table / 2})


RICH = PLAIN.with_hiv(rates(0.01, 0.03), rates(0, 0.5)).replace(
    missed_share=0.2, missed_reach=0.25, missed_risk=1.5, protection_years_one_dose=4,
    fading_years=3, waning=0.01, other_cancers=True, warts=True,
)  # fmt: skip


def everything(past, routine, second, campaign, screened, therapy, treated, group):
    return (
        hpv.vaccination(past, ages=9, doses=1, start=1995, stop=2000)
        + hpv.vaccination(routine, ages=9, sex="both", product="nonavalent", start=2000, price=20)
        + hpv.vaccination(second, ages=12, among="one dose", start=2000)
        + hpv.vaccination(campaign, ages="15-24", only="hiv", doses=3, year=2002, delivery=5)
        + hpv.screening(screened, ages=[35, 45], triage="via", start=2001, ramp=3)
        + hpv.therapeutic_vaccination(therapy, ages="30-39", year=2004)
        + hpv.treatment(treated, start=2003, ramp=2)
        + hpv.Programme.constant(female_20_26=group, start=1, stop=2)
    )


@settings(max_examples=10)
@given(st.lists(st.floats(0, 0.8), min_size=8, max_size=8))
def test_any_mix_conserves_people_and_does_no_harm(levels):
    levels[0] += 1e-9
    run = hpv.simulate(RICH, everything(*levels), years=YEARS)
    idle = hpv.simulate(RICH, everything(levels[0], *[0] * 7), years=YEARS)
    state, outputs = jax.device_get((run.final_state, run.outputs))
    people = np.sum(state.infection, axis=(0, 2, 4))
    people[:, 0] += state.cancer.sum(axis=1)
    # Those with cancer meet the mean risk of HIV, and the rest that of their own activity.
    np.testing.assert_allclose(people, 1, atol=2e-3)
    np.testing.assert_allclose(state.record.held.sum(axis=(0, 2)), 1, atol=1e-7)
    assert min(np.min(leaf) for leaf in jax.tree.leaves(state)) > -1e-12 and not run.cautions()
    for name, output in RICH.outputs().items():
        assert not output.cumulative or np.diff(outputs[name], axis=0).min() > -1e-6, name
    for name in ("deaths", "deaths_hiv", "deaths_missed", "other_cancers"):
        assert run.total(name) <= idle.total(name) * (1 + 1e-9), name
    assert run.total("overtreatments") <= run.total("treatments") <= run.total("tests")
    assert run.doses <= run.total("injections") * (1 + 1e-12)
    assert float(idle.total("intervention_cost")) == float(idle.doses) == 0


def test_doses_tests_and_costs_are_those_counted_by_hand():
    run = hpv.simulate(RICH, everything(0.5, 0.6, 0.4, 0, 0.6, 0.3, 0, 0), years=YEARS)
    people, costs = np.asarray(run.outputs["population"])[:-1], run.outputs["intervention_cost"][-1]
    first = 0.6 * people[:, :, 9].sum()
    # The missed are 20%, reached a quarter as often: they had fewer first doses too.
    reach = np.array([1, 0.25]) / 0.85
    second = np.dot([0.8, 0.2], 0.5 * 0.4 * reach**2) * people[:3, 0, 12].sum()
    assert run.doses == pytest.approx(first)
    assert run.total("injections") == pytest.approx(2 * first + second)
    assert costs[0] == pytest.approx(2 * first * (20 + 2) + second * (2.9 + 2))
    coverage = np.array([0, 0.2, 0.4, *[0.6] * (YEARS - 3)])
    screens = coverage @ people[:, 0, [35, 45]].sum(axis=1)
    assert costs[1] == pytest.approx(15 * screens + 7 * (run.total("tests") - screens))
    assert costs[2] == pytest.approx(30 * run.total("treatments"))
    assert costs[4] == pytest.approx(20 * 0.3 * people[4, 0, 30:40].sum())


def test_a_run_carries_on_from_its_state_as_if_unbroken():
    programme = everything(0.5, 0.6, 0.4, 0.7, 0.6, 0.3, 1.0, 0)
    flat = RICH.replace(birth_growth=0, past_birth_growth=0)
    whole = hpv.simulate(flat, programme, years=YEARS)
    # Other diseases are scaled to time 0, so both runs begin from the same state of 1980.
    origin = jax.jit(lambda model: model.origin(hpv.Solver(), jax.random.key(0)).state)(flat)
    earlier = hpv.simulate(flat.replace(start_year=1980), programme, years=20, initial=origin)
    later = hpv.simulate(flat, programme, years=YEARS, initial=earlier.final_state)
    for name, values in whole.outputs.items():
        np.testing.assert_allclose(later.outputs[name], values, rtol=1e-6, atol=1e-7, err_msg=name)


def test_coverage_that_cannot_be_reached_is_cautioned():
    (caution,) = hpv.simulate(RICH, everything(0.5, 0.9, *[0] * 6), years=YEARS).cautions()
    assert "aged 9 in 2000 comes to 106%" in caution and "20% are hard to reach" in caution


def test_interventions_equal_the_programmes_and_screening_that_say_the_same():
    model = PLAIN.replace(waning=0.02, screening_sensitivity=0.94, screening_interval=1)
    model = model.replace(treatment_success=(0, 1, 1), treatment_coverage=1)

    def both(by_group, by_age):
        groups = hpv.Programme.constant(female=0.8 * by_group, start=-3)
        groups += hpv.Programme.constant(male_15_19=0.6 * by_group, start=2, stop=3)
        ages = hpv.vaccination(0.8 * by_age, ages=9, start=1997)
        ages += hpv.vaccination(0.6 * by_age, ages="15-19", sex="boys", year=2002)
        ages += hpv.screening(0.02 * by_age, ages="30-49", every=1)
        own = model.replace(screening_scale_up=0.02 * by_group)
        return hpv.simulate(own, groups + ages, years=40)

    groups, ages, none = both(1, 0), both(0, 1), both(0, 0)
    for name in ("doses", "injections", "tests"):
        assert ages.total(name) == pytest.approx(float(groups.total(name)), rel=1e-9)
    # One screens as the year begins, and the other throughout it.
    averted = [none.total("deaths") - run.total("deaths") for run in (groups, ages)]
    assert averted[1] == pytest.approx(float(averted[0]), rel=0.04)
    np.testing.assert_allclose(ages.prevalence["male"], groups.prevalence["male"], rtol=5e-3)


def test_a_supply_counts_doses_and_everyone_means_the_vaccinated_too():
    programme = hpv.vaccination(1, ages="9-14", supply=1e5, stop=3)
    programme += hpv.vaccination(0.5, ages="9-14", among="everyone", doses=1, year=3)
    run = hpv.simulate(PLAIN, programme, years=4)
    girls = np.asarray(run.outputs["population"])[3, 0, 9:15].sum()
    np.testing.assert_allclose(np.diff(run.series("injections")), [1e5, 1e5, 1e5, girls / 2])
    np.testing.assert_allclose(np.diff(run.series("doses"))[:3], 5e4)


def test_other_diseases_start_at_their_rates_and_follow_their_types():
    model = PLAIN.replace(other_cancers=True, warts=True, protection_years=30, birth_growth=0.005)
    model = model.replace(efficacy=1, cross_protection=(0, 0), vaccine="quadrivalent")

    def steady(coverage, **changes):
        everyone = hpv.Programme.constant(female=coverage, male=coverage)
        return hpv.equilibrium(model.replace(**changes), everyone)

    before, after = (steady(coverage, protection_years=90).outputs for coverage in (0.0, 1.0))
    people = np.asarray(before["population"])
    np.testing.assert_allclose(before["warts"], 150e-5 * people.sum(axis=1))
    # In Segi's population, crude and standardised rates are the same.
    weights = np.repeat([12, 10, 9, 9, 8, 8, 6, 6, 6, 6, 5, 4, 4, 3, 2, 1, 0.5, 0.5], 5) / 500
    standard = Population(
        np.arange(101), dict.fromkeys(("female", "male"), 1e5 * np.pad(weights, (0, 10)))
    )
    pyramid = model.with_demography(population=standard).pyramid
    expected = np.asarray(model.other_incidence) * np.asarray(model.other_attributable)[:, None]
    np.testing.assert_allclose(
        steady(0.0, pyramid=pyramid).outputs["other_cancers"], expected, rtol=0.01
    )
    left = np.asarray(model.other_types)[:, 2:].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(after["other_cancers"], before["other_cancers"] * left, rtol=1e-6)
    np.testing.assert_allclose(after["warts"], 0, atol=1e-3)

    # Protection that ends is in the steady state as it is in a run.
    held, programme = steady(0.5), hpv.Programme.constant(female=0.5, male=0.5)
    run = hpv.simulate(model, programme, years=3, initial=held.state)
    for name in ("cancers", "other_cancers", "warts", "dalys"):
        assert run.series(name)[1] == pytest.approx(float(held.value(name)), rel=1e-6)
        assert np.diff(run.series(name))[2] == pytest.approx(
            float(held.value(name)) * np.exp(0.01), rel=1e-6
        )


def test_strategies_are_priced_and_an_ensemble_may_vary_what_was_idle():
    members = PLAIN.replace(protection_years_one_dose=[5.0, 100.0])
    history = hpv.vaccination(0.5, ages=9, doses=1, start=1990, stop=2000)
    girls = hpv.vaccination(0.8, ages=9, doses=1, price=4, delivery=1, start=2000)
    plans = {
        "None": hpv.Programme(),
        "By age": girls,
        "By group": (hpv.Programme.constant(female=0.8), {"efficacy_one_dose": 0.9}),
        "Screened": girls + hpv.screening(0.5, ages=35),
        "Better later": (hpv.Programme(), {"efficacy_one_dose": 1.0}),
    }
    cohort = float(PLAIN.cohorts()[0])
    found = hpv.cost_effectiveness(
        members, plans, years=YEARS, programme=history, discount=0, effect="infections",
        cost=lambda coverage: 10 * cohort * coverage["female"], lifetime=False,
    )  # fmt: skip
    table = found.to_dataframe().set_index("strategy")
    # The function prices the group's course of two doses.
    spent = 5 * 0.8 * cohort * np.exp(0.005 * np.arange(YEARS)).sum()
    np.testing.assert_allclose(
        table["vaccination_cost"], [0, spent, 2 * spent, spent, 0], rtol=1e-6
    )
    brief, lifelong = found.to_xarray()["averted"].sel(strategy="By age").values
    assert 0 < brief < lifelong / 3 and found.averted["Better later"] == 0
    women = hpv.simulate(PLAIN, years=YEARS).outputs["population"][:-1, 0, 35].sum()
    np.testing.assert_allclose(table["screening_cost"], [0, 0, 0, 15 * 0.5 * women, 0], rtol=0.01)
    assert found.per_thousand("infections")["Screened"] is None
    with pytest.raises(hpv.InputError, match=r"two prices.* 5 in its intervention, and 2\.5 in"):
        hpv.cost_effectiveness(
            members, plans, years=YEARS, cost=lambda coverage: 5 * cohort * coverage["female"]
        )


def test_slopes_reach_coverage_at_none_and_the_length_of_protection():
    def infections(x):
        model = PLAIN.replace(protection_years=x[0], fading_years=4, herd_effects=False)
        programme = hpv.vaccination(x[1], ages=12) + hpv.vaccination(x[2], ages=15, sex="male")
        return hpv.simulate(model, programme, years=15).total("infections")

    at, steps = np.array([6.3, 0.5, 0.0]), 1e-4 * np.eye(3)
    both = jax.jit(jax.value_and_grad(infections))
    differences = [(both(at + step)[0] - both(at)[0]) / 1e-4 for step in steps]
    np.testing.assert_allclose(both(at)[1], differences, rtol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hpv.vaccination(90, ages=9), "write 0.9"),
        (lambda: hpv.vaccination(0.9, ages=(10, 14)), '"10-14"'),
        (lambda: hpv.vaccination(0.9, ages=[10, 14]), '"10-14"'),
        (lambda: hpv.vaccination(0.9, ages="14-10"), "empty"),
        (lambda: hpv.vaccination(0.9, ages=9, doses=1e6), "supply"),
        (lambda: hpv.vaccination(0.9, ages=9, product="gardasil"), "nonavalent"),
        (lambda: hpv.vaccination(0.9, ages=9, stop=2030), "calendar year"),
        (lambda: hpv.vaccination(0.9, ages=9, start=2030.5), "whole"),
        (lambda: hpv.vaccination(0.9, ages=9, start=2030, stop=2030), "after"),
        (lambda: hpv.vaccination({2030: 0.9}, ages=9, ramp=3), "own start"),
        (lambda: hpv.vaccination(0.9, ages=9, year=2030, ramp=3), "single campaign"),
        (lambda: hpv.vaccination(0.9, ages=9, price=-1), "at least 0"),
        (lambda: hpv.screening(0.7, ages="30-49"), "every = 5"),
        (lambda: hpv.screening(0.7, ages=[30, 49], every=5), "range"),
        (lambda: hpv.screening(0.7, ages=35, lost=20), "write 0.2"),
        (lambda: hpv.simulate(PLAIN, hpv.vaccination(0.9, ages=5), years=1), "from 9"),
        (lambda: hpv.simulate(PLAIN, hpv.screening(1, ages=35, only="HIV"), years=1), "no HIV"),
        (
            lambda: hpv.simulate(PLAIN, hpv.screening(1, ages=35, only="missed"), years=1),
            "missed_share",
        ),
        (lambda: hpv.equilibrium(PLAIN, hpv.screening(1, ages=35)), "Simulate"),
        (lambda: hpv.allocate(PLAIN, doses=1, programme=hpv.treatment(1)), "Simulate"),
        (lambda: PLAIN.with_hiv(rates(0.5, 0.9)), "per = 1000"),
    ],
)
def test_what_cannot_be_meant_is_refused(build, message):
    with pytest.raises(hpv.InputError, match=message):
        build()


@pytest.mark.parametrize("name", [name for name in hpv.models.NAMES if name != "lifecourse"])
@pytest.mark.parametrize("verb", [lambda *given: hpv.simulate(*given, years=1), hpv.equilibrium])
def test_other_models_refuse_interventions(name, verb):
    with pytest.raises(hpv.NotSupportedError, match="lifecourse"):
        verb(hpv.models.named(name).preset(), hpv.vaccination(0.5, ages=9, stop=5))


def test_years_and_ramps_are_read_as_written():
    (ramp,) = hpv.screening({2023: 0.4, 2025: 0.8}, ages=35, stop=2030).parts
    np.testing.assert_allclose(
        in_time((ramp,), 2020)[0].by_year(np.arange(2, 12)), [0, 0.4, 0.6, *[0.8] * 5, 0, 0]
    )
    (ramp,) = hpv.treatment(0.9, start=1, ramp=3).parts
    np.testing.assert_allclose(ramp.by_year(np.arange(5)), [0, 0.3, 0.6, 0.9, 0.9])
