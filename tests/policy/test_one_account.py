"""One price list and one account: each figure against a sum done by hand."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.policy.economics import verb
from hpvjax.policy.strategies import alike

pytestmark = pytest.mark.usefixtures("quiet")
constant, NONE = hpv.Programme.constant, hpv.Programme()
MODEL = hpv.models.Lifecourse(steps_per_year=1, birth_growth=0, past_birth_growth=0)
GIRLS, YEARS = float(MODEL.cohorts()[0]), 6


def appraised(plans, model=MODEL, **options):
    options = {"years": YEARS, "discount": 0, "lifetime": False} | options
    return hpv.cost_effectiveness(model, {"None": NONE} | plans, **options)


def column(result, name):
    return result.to_dataframe().set_index("strategy")[name]


@pytest.mark.parametrize(
    ("cost", "a_girl"),
    [
        (None, 2 * (2.9 + 2)),
        (hpv.Cost(5), 5),
        (hpv.Cost(500), 500),
        (hpv.Cost(5, doses_per_person=2), 10),
        (hpv.Cost(5, doses_per_person=3), 15),
        (hpv.Cost(10, convexity=1), 18),
        (hpv.Cost(convexity=1), 9.8 * 1.8),
        (lambda coverage: 7 * GIRLS * coverage["female"] ** 2, 7 * 0.8),
    ],
)
def test_a_girl_has_one_price_by_group_or_by_age(cost, a_girl):
    plans = {"Group": constant(female=0.8), "Age": hpv.vaccination(0.8, ages=9)}
    found = appraised(plans, cost=cost)
    expected = 0.8 * GIRLS * YEARS * a_girl
    np.testing.assert_allclose(column(found, "vaccination_cost")[1:], expected, rtol=1e-6)
    assert found.averted["Age"] == pytest.approx(found.averted["Group"], rel=1e-9)


@settings(max_examples=6)
@given(st.floats(0.05, 0.5), st.floats(0.05, 0.5), st.floats(0.05, 0.9), st.floats(0, 2))
def test_the_same_vaccination_however_written_gives_the_same(routine, band, older, convexity):
    model = MODEL.replace(routine_age=12)
    groups = constant(female=routine, male=routine, start=2026)
    groups += constant(female_10_14=band, female_15_19=older, start=2, stop=3)
    ages = hpv.vaccination(routine, ages=12, sex="both", start=1)
    ages += hpv.vaccination(band, ages="10-14", year=2027)
    ages += hpv.vaccination(older, ages="15-19", product="bivalent", doses=2, year=2)
    prices = dict.fromkeys(model.groups, 4) | {"female_15_19": 9, "male": 6}
    cost = hpv.Cost(prices, convexity, 2)
    first, second = (hpv.simulate(model, plan, years=YEARS, cost=cost) for plan in (groups, ages))
    for name in first.outputs.keys() - {"intervention_doses"}:
        np.testing.assert_allclose(second.outputs[name], first.outputs[name], 1e-9, 1e-6, name)


def test_the_same_vaccination_has_one_equilibrium_and_one_allocation():
    plans = constant(female=0.5), hpv.vaccination(0.5, ages=9, start=2030)
    first, second = (hpv.equilibrium(MODEL, plan) for plan in plans)
    for name in ("cancers", "doses", "intervention_cost.vaccination"):
        assert second.value(name) == pytest.approx(float(first.value(name)), rel=1e-12)
    assert first.value("intervention_cost.vaccination") == pytest.approx(0.5 * GIRLS * 9.8)
    with pytest.raises(hpv.NotSupportedError, match="Simulate"):
        hpv.equilibrium(MODEL, hpv.vaccination(0.5, ages=9, doses=1))


def test_a_plan_pays_for_the_doses_that_it_gives():
    plans = {f"{n}": hpv.vaccination(0.8, ages=9, doses=n) for n in (1, 2)}
    plans |= {"Changed": (constant(female=0.8), {"vaccine_doses": 2})}
    plans |= {"Later": plans["1"] + hpv.vaccination(1, ages=9, among="one dose")}
    found = appraised(plans, MODEL.replace(vaccine_doses=1), cost=hpv.Cost(10))
    expected = 0.8 * GIRLS * YEARS * np.array([0, 10, 20, 20, 20])
    np.testing.assert_allclose(column(found, "vaccination_cost"), expected)


def test_a_second_dose_has_its_own_doses_needed():
    one = hpv.vaccination(0.8, ages=15, doses=1)
    plans = {"One": one, "Two": one + hpv.vaccination(1, ages=15, among="one dose")}
    found = hpv.cost_effectiveness(MODEL, plans, years=YEARS, lifetime=False)
    outcomes = found.to_dataframe("undiscounted_outcomes").set_index("strategy").loc["Two"]
    expected = outcomes["doses"] / outcomes["infections_averted"]
    assert found.doses_needed("infections")["Two"] == pytest.approx(expected)


EVERYTHING = (
    hpv.vaccination(0.8, ages=9)
    + hpv.vaccination(0.3, ages="27-30", product="nonavalent", year=1, price=40)
    + hpv.screening(0.6, ages=[35, 45], triage="via", price=11)
    + hpv.therapeutic_vaccination(0.3, ages=32)
    + hpv.treatment(0.9, ramp=2, price=1000)
)
CARED_FOR = MODEL.replace(screening_coverage=0.2, treatment_access=0.4, warts=True)


@pytest.fixture(scope="module")
def everything():
    members = hpv.Ensemble.from_values(CARED_FOR, {"cancer_cost": [500, 900]}, [1, 3])
    return appraised({"All": EVERYTHING}, members, cost=hpv.Cost(6), willingness_to_pay=500)


def test_the_account_s_items_sum_to_the_totals(everything):
    account, table = everything.to_dataframe("account"), everything.to_dataframe()
    by_heading = account.pivot_table("cost", "strategy", "heading", "sum", fill_value=0)
    assert len(by_heading.columns) == 7
    for heading, spent in by_heading.loc[table["strategy"]].items():
        np.testing.assert_allclose(spent, table[heading], rtol=1e-9)
    assert by_heading.sum(axis=1).to_dict() == pytest.approx(everything.costs)
    run = hpv.simulate(
        CARED_FOR.replace(cancer_cost=800), EVERYTHING, years=YEARS, cost=hpv.Cost(6)
    )
    parts = ("intervention_cost", "usual_screening_cost", "care_cost")
    assert sum(float(run.total(name)) for name in parts) == pytest.approx(everything.costs["All"])


def test_each_item_costs_its_quantity_times_its_listed_price(everything):
    prices = everything.to_dataframe("prices").set_index("item")
    totals = everything.to_dataframe("account").groupby("item")[["quantity", "cost"]].sum()
    np.testing.assert_allclose(totals["cost"] / totals["quantity"], prices["price"][totals.index])
    assert prices.loc["Bivalent dose for girls aged 9"].tolist() == [3, "cost"]
    assert prices.loc["Visual inspection"].tolist() == [7, "test_costs[via]"]


def test_new_terms_need_no_new_simulation(everything, monkeypatch):
    members = hpv.Ensemble.from_values(CARED_FOR, {"cancer_cost": [500, 900]}, [1, 3])
    terms = {"cost": hpv.Cost(9, convexity=1), "discount": 0.05, "willingness_to_pay": 70}
    again = appraised({"All": EVERYTHING}, members.replace(precancer_cost=55), **terms)
    monkeypatch.setattr(verb, "count", None)
    found = everything.repriced(prices={"precancer_cost": 55}, **terms)
    assert found.costs == pytest.approx(again.costs) and found.costs != everything.costs
    assert found.net_benefit() == pytest.approx(again.net_benefit())
    with pytest.raises(hpv.InputError, match="Unknown price 'efficacy'"):
        everything.repriced(prices={"efficacy": 0.5})


def test_each_woman_s_care_is_paid_for_once():
    def spent(access, plan=NONE):
        run = hpv.simulate(MODEL.replace(treatment_access=access), plan + hpv.treatment(0), years=1)
        return float(run.total("care_cost") + run.total("intervention_cost"))

    assert spent(0.9) == pytest.approx(9 * spent(0.1))
    assert spent(0.1, hpv.treatment(0.9)) == pytest.approx(spent(0.9))


@pytest.mark.parametrize("access", [0.9, 1.0])
def test_a_goal_that_is_met_costs_and_averts_nothing(access):
    found = appraised(
        {"Met": hpv.treatment(0.9, price=1000)}, MODEL.replace(treatment_access=access)
    )
    assert found.averted["Met"] == 0 and found.costs["Met"] == found.costs["None"]


def test_a_strategy_does_not_depend_on_the_others_or_on_its_own_order():
    low, high = hpv.treatment(0.7, price=500), hpv.treatment(0.9, start=2, price=5000)
    ramp, model = hpv.treatment(0.9, ramp=4), MODEL.replace(treatment_access=0.5)
    alone = appraised({"Both": low + high}, model)
    plans = {"High": high, "Turned": high + low, "Both": low + high}
    among = appraised(plans | {"Once": ramp, "Twice": ramp + ramp}, model)
    for figures in ("costs", "averted"):
        own, others = getattr(alone, figures), getattr(among, figures)
        assert [others["Both"], others["Turned"]] == pytest.approx([own["Both"]] * 2, rel=1e-9)
        assert others["Twice"] == pytest.approx(others["Once"], rel=1e-12)
    diagnosed = column(alone, "care_cost")["None"] / (0.5 * 640 * YEARS)
    expected = diagnosed * 0.2 * (500 * YEARS + 5000 * (YEARS - 2))
    assert column(alone, "treatment_cost")["Both"] == pytest.approx(expected, rel=2e-3)


def test_the_work_grows_in_proportion_to_the_strategies():
    def parts(plans):
        return [len(own.parts) for own in alike(MODEL, plans)]

    levels = [hpv.vaccination(0.01 * i, ages=9) + hpv.screening(0.5, ages=35) for i in range(80)]
    assert set(parts(levels)) == {2}
    ages = alike(MODEL, [hpv.screening(0.5, ages=15 + i) for i in range(80)])
    assert max(len(own.parts) for own in ages) == 12
    assert len(set(map(jax.tree.structure, ages))) == 7


@pytest.mark.parametrize(
    ("plan", "changes", "cost", "message"),
    [
        (
            hpv.vaccination(0.5, ages=9, price=4),
            {},
            hpv.Cost(10),
            "two prices.*6 in its.*5 in cost",
        ),
        (constant(female=0.5), {"vaccine_prices[bivalent]": 9}, hpv.Cost(10), "two prices"),
        (hpv.treatment(1, price=1) + hpv.treatment(1, price=2), {}, None, "two prices"),
        (constant(male=0.5), {}, lambda c: 9 * c["female"], "no price for vaccinating male"),
        (hpv.vaccination(0.5, ages=30), {}, lambda c: sum(c.values()), "outside the groups"),
        (hpv.vaccination(1, ages=9, product=hpv.Vaccine("new")), {}, None, "new has no price"),
        (hpv.vaccination(1, ages=9, product="nonavalent"), {}, hpv.Cost(200), "not on the scale"),
        (hpv.screening(1, ages=35, test="pap"), {"test_costs[hpv]": 60}, None, r"test_costs\[cyt"),
    ],
)
def test_a_price_list_that_contradicts_itself_is_refused(plan, changes, cost, message):
    with pytest.raises(hpv.InputError, match=message):
        appraised({"Plan": plan}, MODEL.replace(**changes), cost=cost)
