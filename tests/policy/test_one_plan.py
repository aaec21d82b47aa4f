"""A strategy means the same in every verb, and a plan that cannot be meant is refused."""

import equinox as eqx
import jax
import numpy as np
import pytest

import hpvjax as hpv
from tests.policy.test_one_account import GIRLS, MODEL, NONE, YEARS, appraised, column, constant

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_strategy_s_changes_reach_every_verb(guangxi):
    useless, before = (constant(female=0.8), {"efficacy": 0.0}), hpv.equilibrium(guangxi).value()
    found = [
        hpv.simulate(guangxi, useless, years=30).series()[-1],
        hpv.equilibrium(guangxi, useless).value(),
        hpv.sweep(guangxi, {"coverage.male": [0.5]}, useless, years=30).outputs["prevalence"][0],
        hpv.sweep(guangxi, {"coverage.male": [0.5]}, useless).outputs["prevalence"][0],
    ]
    best = hpv.optimise(guangxi, years=4, minimise="infections", compare={"U": useless}, starts=1)
    found.append(best.alternatives["U"].final_prevalence["total"])
    np.testing.assert_allclose(found, before, rtol=1e-5)
    assert hpv.r0(guangxi, useless) == pytest.approx(float(hpv.r0(guangxi)))


def test_a_change_after_the_horizon_does_nothing_and_one_with_no_date_is_refused(guangxi):
    def larger(start):
        plans = {"None": NONE, "Larger": (constant(female=0.5, start=start), {"recruits_f": 4e5})}
        return hpv.cost_effectiveness(guangxi, plans, years=30)

    assert larger(40).averted["Larger"] == 0
    with pytest.raises(hpv.InputError, match="recruits_f cannot change at a date"):
        larger(10)


def test_whole_lives_are_the_default_and_changes_end_with_the_plan():
    plans = {"None": NONE, "Girls": constant(female=0.8)}
    plans |= {"Screened": (NONE, {"screening_scale_up": 0.5})}
    found = hpv.cost_effectiveness(MODEL, plans, years=1, discount=0, willingness_to_pay=500)
    assert found.lifetime and found.net_benefit()["Girls"] > 0
    women = np.asarray(hpv.equilibrium(MODEL).outputs["population"])[0, 30:50].sum()
    screens = found.to_dataframe("account").query("item == 'Screen in usual screening'")
    assert screens[["year", "quantity"]].values.tolist() == [[2025, pytest.approx(0.05 * women)]]


def test_a_strategy_that_repeats_the_history_gets_it_once(guangxi):
    plans = {"Boys": constant(male=0.2), "Again": constant(female=0.3) + constant(male=0.2)}
    found = hpv.cost_effectiveness(guangxi, plans, years=5, programme=constant(female=0.3))
    assert found.costs["Again"] == found.costs["Boys"] and not found.cautions()


def test_a_sweep_replaces_an_intervention_as_it_does_a_group():
    plan = hpv.vaccination(0.8, ages=9, sex="both", doses=1, start=2020)
    values = {"coverage.female": [0.0, 0.5]}
    found = hpv.sweep(MODEL, values, plan, years=2, outputs=["doses", "injections"]).outputs
    boys = 0.8 * float(MODEL.cohorts()[1])
    np.testing.assert_allclose(found["doses"], 2 * (boys + np.array([0, 0.5]) * GIRLS))
    np.testing.assert_allclose(found["injections"], found["doses"])


def test_an_allocation_keeps_to_its_supply_as_the_population_grows():
    model = MODEL.replace(birth_growth=0.02)
    best = hpv.allocate(model, doses=1e5, groups=["female"], starts=1)
    np.testing.assert_allclose(
        np.diff(hpv.simulate(model, best, years=30).series("doses")), 1e5, 1e-5
    )
    assert not best.cautions()


def test_a_run_carries_on_in_the_year_that_its_state_is_of():
    model, plan = MODEL.replace(birth_growth=0.02), constant(female=0.7, start=2029)
    whole = hpv.simulate(model, plan, years=YEARS)
    later = hpv.simulate(
        model, plan, years=3, initial=hpv.simulate(model, plan, years=3).final_state
    )
    for name in ("population", "cancer_cases", "vaccinated"):
        np.testing.assert_allclose(later.outputs[name], whole.outputs[name][3:], rtol=1e-9)


@pytest.mark.parametrize(("name", "value"), [("missed_share", 0.3), ("protection_years", 2.0)])
def test_tree_at_does_what_replace_does(name, value):
    def infections(model):
        return hpv.simulate(model, constant(female_15_19=0.7), years=YEARS).total("infections")

    edited = eqx.tree_at(lambda model: getattr(model, name), MODEL, jax.numpy.asarray(value))
    assert infections(edited) == infections(MODEL.replace(**{name: value})) != infections(MODEL)


def test_a_part_that_was_not_compiled_fails_the_run():
    edited = eqx.tree_at(lambda model: model.missed_share, MODEL, jax.numpy.asarray(0.3))
    assert jax.jit(hpv.equilibrium)(edited).status == hpv.Status.PART_LEFT_OUT


def test_the_default_history_is_duration():
    assert hpv.models.Lifecourse().values() == hpv.models.Lifecourse.preset("duration").values()
    assert hpv.models.Lifecourse().natural_history == "duration"


def test_a_vaccine_as_data_equals_the_parameters_that_say_the_same():
    types = ["hpv16", "hpv18", "hi5", "hpv6_11"]
    own = hpv.Vaccine(
        "own", types, efficacy=[0.6, 0.8], waning=[0.1, 0], protection_years=3, price=7
    )
    same = {"efficacy_one_dose": 0.6, "waning_one_dose": 0.1, "protection_years_one_dose": 3}
    model = MODEL.replace(**same, **{"vaccine_prices[nonavalent]": 7})
    first, second = (
        hpv.simulate(subject, hpv.vaccination(0.8, ages=18, product=product, doses=1), years=YEARS)
        for subject, product in ((MODEL, own), (model, "nonavalent"))
    )
    for name in ("type_prevalence", "intervention_cost"):
        np.testing.assert_allclose(first.outputs[name], second.outputs[name], rtol=1e-7)


def test_each_type_has_its_own_duration():
    def prevalence(**given):
        model = MODEL.replace(vaccine=hpv.Vaccine("own", **given), routine_age=18)
        return hpv.simulate(model, constant(female=0.8), years=YEARS).outputs["type_prevalence"][-1]

    mixed = prevalence(protection_years={"hpv18": 2})
    np.testing.assert_allclose(mixed[:, 1], prevalence(protection_years=2)[:, 1], rtol=1e-7)
    np.testing.assert_allclose(mixed[:, 0], prevalence()[:, 0], rtol=1e-7)


def test_a_test_as_data_equals_the_parameters_that_say_the_same():
    shares = {"uninfected": 0.06, "infected": 0.3, "cin2": 0.7, "cin3": 0.7, "cancer": 0.9}
    own = hpv.ScreeningTest("own", shares, price=18)
    found = appraised({name: hpv.screening(0.7, ages=35, test=test) for name, test in
                       {"Own": own, "Pap": "cytology"}.items()})  # fmt: skip
    for name in ("screening_cost", "precancer_cost", "averted"):
        assert column(found, name)["Own"] == pytest.approx(column(found, name)["Pap"], rel=1e-12)


TWO_SEX = hpv.models.TwoSex()
NINE = hpv.vaccination(0.7, ages=9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hpv.vaccination(0.9, ages=9, start=20260), "up to 2500"),
        (lambda: hpv.simulate(MODEL, constant(female=0.6, start=20260), years=1), "up to 2500"),
        (lambda: hpv.simulate(TWO_SEX, constant(female=0.6, start=2030), years=1), "no calendar"),
        (lambda: hpv.simulate(TWO_SEX, constant(female=0.6, stop=2030), years=1), "no calendar"),
        (lambda: hpv.equilibrium(TWO_SEX, constant(female=0.6, start=2030)), "no calendar"),
        (lambda: hpv.optimise(TWO_SEX, years=9, minimise="infections", until=2030), "no calendar"),
        (
            lambda: hpv.simulate(MODEL, NINE + constant(female=0.4), years=1),
            "aged 9 adds up to 110%",
        ),
        (lambda: hpv.simulate(MODEL, NINE + hpv.vaccination(0.4, ages="9-14"), years=1), "110%"),
        (
            lambda: hpv.simulate(
                MODEL, sum(hpv.screening(0.6, ages=35, test=t) for t in ("hpv", "via")), years=1
            ),
            "screening of females aged 35",
        ),
        (
            lambda: appraised({"More": NINE}, programme=constant(female=0.5)),
            "More: The vaccination",
        ),
        (lambda: appraised({"Early": constant(female=0.5, start=-10)}), "before time 0 differs"),
        (lambda: hpv.therapeutic_vaccination(0.9, ages="30-44"), "same women again"),
        (
            lambda: hpv.simulate(
                hpv.Ensemble.from_models([MODEL, MODEL.replace(start_year=2030)]), years=1
            ),
            "one start_year",
        ),
        (lambda: hpv.Vaccine("new", efficacy=95), "from 0 to 1"),
        (lambda: hpv.Vaccine("new", ["hpv31"]), "Unknown type"),
        (
            lambda: hpv.vaccination(1, ages=9, product=hpv.Vaccine("bivalent", efficacy=0.5)),
            "shipped",
        ),
        (lambda: hpv.ScreeningTest("new", {"cin2": 0.9}), "needs uninfected"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(build, message):
    with pytest.raises(hpv.InputError, match=message):
        build()
