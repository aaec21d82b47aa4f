"""Vaccination, screening and treatment chosen together, each claim checked by simulating it."""

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.ensemble import Single
from hpvjax.policy.schedule.posed import PlanProblem
from hpvjax.policy.schedule.request import Request
from hpvjax.solve.members import as_key

pytestmark = pytest.mark.usefixtures("quiet")
MODEL = hpv.models.Lifecourse.preset("duration").replace(steps_per_year=1, treatment_access=0.4)
PAST = hpv.vaccination(0.4, ages=9, start=2020, stop=2025, price=5)
CHOICES = {
    "Girls": hpv.vaccination(0.9, ages=9, price=5),
    "Campaign": hpv.vaccination(0.8, ages="10-14", year=2028, price=5),
    "HPV": hpv.screening(0.7, ages=[35, 45]),
    "VIA": hpv.screening(0.7, ages=[35, 45], test="via"),
    "Treatment": hpv.treatment(0.9, price=1500),
}
LIMITS = {"yearly_budget": 22e6, "yearly_supply": 1.6e6, "yearly_tests": 3e5, "max_rise": 0.3}
RIVAL = hpv.vaccination(0.5, ages=9, price=5)
YEARS, WORTH = 9, 2000


def optimum(**changes):
    return hpv.optimise(
        MODEL, years=YEARS, period=3, lifetime=True, discount=0.03, maximise="net_benefit",
        willingness_to_pay=WORTH, choose=CHOICES, programme=PAST, compare={"Rival": RIVAL},
        **LIMITS | {"one_of": ["HPV", "VIA"]} | changes,
    )  # fmt: skip


@pytest.fixture(scope="module")
def best():
    return optimum()


def test_every_limit_holds_in_every_year_when_the_plan_is_simulated(best):
    assert best.feasible and best.converged and not best.cautions()
    for plan in (best, best.alternatives["Simplest"]):
        run = hpv.simulate(MODEL, plan.programme, years=YEARS)
        used = {"yearly_budget": "intervention_cost", "yearly_supply": "injections"}
        for limit, output in (used | {"yearly_tests": "tests"}).items():
            assert np.diff(run.series(output)).max() <= LIMITS[limit] * (1 + 1e-9)
        assert run.doses == pytest.approx(plan.doses)
        coverage = np.array(list(plan.coverage.values()))
        today = [[0.4], [0], [0], [0], [0]]
        assert np.all(np.diff(coverage, prepend=today) <= 0.3 * np.array([2, 3, 3]) + 1e-9)
        assert not plan.coverage["Campaign"][[0, 2]].any()
        assert not (plan.coverage["HPV"].any() and plan.coverage["VIA"].any())


def test_the_net_benefit_is_the_appraisal_s_and_beats_the_others(best):
    plans = {"None": hpv.Programme(), "Best": best.programme, "Rival": RIVAL}
    appraisal = hpv.cost_effectiveness(MODEL, plans, years=YEARS, lifetime=True, programme=PAST)
    net = appraisal.net_benefit(WORTH)
    assert best.objective == pytest.approx(net["Best"], rel=1e-8)
    assert best.alternatives["Rival"].objective == pytest.approx(net["Rival"], rel=1e-8)
    others = {name: plan.objective for name, plan in best.alternatives.items()}
    assert (
        best.objective
        == max(others.values())
        == max(others[f"Best with {n}"] for n in ("HPV", "VIA"))
    )
    assert others["Best with HPV"] != others["Best with VIA"]


def test_the_simplest_plan_is_within_one_per_cent_and_changes_less(best):
    def changes(plan):
        return np.count_nonzero(np.abs(np.diff(list(plan.coverage.values()), prepend=0)) > 1e-4)

    simple = best.alternatives["Simplest"]
    assert simple.feasible and simple.objective >= 0.99 * best.objective
    assert changes(simple) < changes(best)


@pytest.mark.parametrize("limit", LIMITS)
def test_a_shadow_price_is_what_more_of_the_limit_buys(best, limit):
    # Small, as the price holds only until another limit binds.
    step = 0.001 * LIMITS[limit]
    gain = optimum(**{limit: LIMITS[limit] + step}).objective - best.objective
    assert best.shadow_prices[limit] * step == pytest.approx(
        gain, rel=0.1, abs=2e-5 * best.objective
    )


def test_it_is_told_in_words_and_tables(best):
    lines, tables = "\n".join(best.describe()), best.tables()
    assert "highest net benefit" in lines and "The simplest plan" in lines and "in 2028" in lines
    spent = sum(values for name, values in tables["use"].items() if name.startswith("spent"))
    np.testing.assert_allclose(spent, best.yearly_use["yearly_budget"])


def test_two_products_for_the_same_girls_share_them():
    def products(cheap, broad):
        return {
            "Cheap": hpv.vaccination(
                cheap, ages=9, product="bivalent", price=1, start=2025, stop=2028
            ),
            "Broad": hpv.vaccination(
                broad, ages=9, product="nonavalent", price=2, start=2025, stop=2028
            ),
        }

    def dalys(cheap, broad):
        plan = sum(products(cheap, broad).values(), anyway)
        return float(hpv.simulate(MODEL, plan, years=50).total("dalys"))

    anyway = hpv.vaccination(0.2, ages=9, start=2025, stop=2028)
    best = hpv.optimise(
        MODEL, years=50, period=50, minimise="dalys", choose=products(0.7, 0.5),
        programme=anyway, lifetime=False,
    )  # fmt: skip
    # Each is raised to its own cap, the broader first: 50% in all, and then 70%.
    assert [best.coverage[name][0] for name in ("Cheap", "Broad")] == pytest.approx(
        [0.2, 0.3], abs=1e-3
    )
    assert best.converged and not best.cautions()
    assert best.objective == pytest.approx(dalys(0.2, 0.3), rel=1e-4)
    assert best.objective < dalys(0.3, 0.2)


@pytest.mark.parametrize(
    ("second", "options", "periods"),
    [
        ({}, {}, [0, 1, 2]),
        ({}, {"until": 3}, [0]),
        ({}, {"max_coverage": 0.5}, [0, 1, 2]),
        ({}, {"one_of": ["A", "B"]}, []),
        ({"start": 2030}, {}, [1, 2]),
        ({"start": 2032}, {}, []),
        ({"ages": "9-14"}, {}, [0, 1, 2]),
        ({"sex": "male"}, {}, []),
        ({"supply": 1e5}, {}, [0, 1, 2]),
    ],
)
def test_choices_are_rivals_only_for_the_same_people_in_the_same_year(second, options, periods):
    choose = {
        "A": hpv.vaccination(0.9, ages=9, start=2025, stop=2032),
        "B": hpv.vaccination(0.9, **{"ages": 9, "product": "bivalent"} | second),
    }
    options = options | {"minimise": "dalys", "period": 3, "choose": choose}
    problem = PlanProblem.of(Request.of(Single.of(MODEL), [9], options), as_key(0))._problem
    assert problem.room.periods == tuple(periods) and np.all(problem.room.shares == 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choose": {"A": hpv.Programme.constant(female=1)}}, "one intervention"),
        ({"choose": {"A": hpv.vaccination(0.9, ages=9, ramp=3)}}, "max_rise"),
        ({"choose": {"female": RIVAL}}, "Rename"),
        ({"choose": {"A": hpv.vaccination(0.9, ages=9, year=2060)}}, "from 2025 to 2035"),
        ({"choose": CHOICES, "one_of": [["HPV", "Pap"]]}, "Unknown choice"),
        ({"choose": CHOICES, "one_of": [["HPV"]]}, "rivals"),
        ({"choose": CHOICES, "period": 2.5}, "whole years"),
        ({"maximise": "net_benefit"}, "willingness_to_pay"),
        ({"willingness_to_pay": 1}, "goes with maximise"),
    ],
)
def test_impossible_choices_are_refused(options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.optimise(MODEL, years=10, minimise="dalys", **options)


def test_any_model_takes_a_pace_a_supply_in_doses_and_a_net_benefit(guangxi):
    cost, cohort = hpv.Cost(5, doses_per_person=2), float(guangxi.cohorts()[0])
    best = hpv.optimise(
        guangxi, years=8, groups=["female"], maximise="net_benefit", willingness_to_pay=1e5,
        cost=cost, max_rise=0.2, yearly_supply=cohort, starts=1,
    )  # fmt: skip
    np.testing.assert_allclose(best.coverage["female"][:5], [0.2, 0.4, 0.5, 0.5, 0.5], atol=2e-3)
    plans = {"None": hpv.Programme(), "Best": best}
    net = hpv.cost_effectiveness(guangxi, plans, years=8, cost=cost, discount=0).net_benefit(1e5)
    assert best.objective == pytest.approx(net["Best"], rel=1e-3)
