"""Total budgets, and limits that differ by year, against what simulation spends."""

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.policy.schedule.limits import KINDS, Kind
from tests.policy.test_beside_a_programme import COHORT, GIRLS, MODEL, optimum

pytestmark = pytest.mark.usefixtures("quiet")
TERMS = {"years": 6, "period": 2, "minimise": "infections", "cost": hpv.Cost(price=10)}


def test_a_total_budget_is_a_total_of_doses_at_their_price(guangxi):
    money = hpv.optimise(guangxi, **TERMS, total_budget=4e6)
    people = hpv.optimise(guangxi, **TERMS, total_doses=4e5)
    assert money.feasible and money.objective == pytest.approx(people.objective, rel=1e-5)
    assert money.doses == pytest.approx(4e5, rel=1e-3)


@pytest.mark.parametrize("budget", [[1e6, 3e6, 3e6, 0, 2e6, 2e6], {4: 2e6, 0: 1e6, 1: 3e6, 3: 0}])
def test_a_period_keeps_to_its_tightest_year(guangxi, budget):
    best = hpv.optimise(guangxi, **TERMS, yearly_budget=budget)
    run = hpv.simulate(guangxi, best, times=range(7))
    assert best.feasible and best.converged
    np.testing.assert_allclose(10 * np.diff(run.series("doses")), [1e6, 1e6, 0, 0, 2e6, 2e6], 1e-3)


def test_calendar_years_and_the_shadow_prices_of_both_kinds():
    def planned(more=0.0, total=0.0):
        yearly = {2025: 0.2 * COHORT + more, 2026: 0, 2027: 0.6 * COHORT + more}
        return optimum(
            years=4, period=1, choose={"Girls": GIRLS}, yearly_budget=yearly,
            total_budget=1.1 * COHORT + total,
        )  # fmt: skip

    best, step = planned(), 0.01 * COHORT
    spent = np.diff(hpv.simulate(MODEL, best, years=4).series("intervention_cost")) / COHORT
    np.testing.assert_allclose(spent, [0.2, 0, 0.6, 0.3], atol=1e-3)
    for limit, eased in {"yearly_budget": planned(step), "total_budget": planned(0, step)}.items():
        gain = best.objective - eased.objective
        assert best.shadow_prices[limit] * step == pytest.approx(gain, rel=0.1)
    assert "A million more to spend in all" in str(best)


def test_a_scenario_takes_them(tmp_path):
    (path := tmp_path / "scenario.toml").write_text(
        'model = "two-sex"\n[cost]\nprice = 10\n[optimise]\nyears = 2\nminimise = "infections"\n'
        "yearly_budget = { 0 = 1e6, 1 = 9e6 }\nyearly_doses = [5e5, 2e5]\ntotal_budget = 5e6\n"
    )
    found = hpv.run(path, out=tmp_path / "out").summary["optimise"]
    assert found["doses"] == pytest.approx(3e5, rel=1e-3)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"yearly_budget": [1e6] * 3}, "has 3 amounts, but the schedule has 6 years"),
        ({"yearly_budget": {2: 1e6}}, "first year"),
        ({"yearly_budget": {2026: 1e6}}, "no calendar"),
        ({"yearly_doses": {"female": 1e6}}, "whole years"),
        ({"yearly_doses": {0: -1}}, "at least 0"),
        ({"yearly_doses": "many"}, "finite number"),
        ({"total_budget": [1e6] * 6}, "one number"),
    ],
)
def test_bad_limits_are_explained(guangxi, limit, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.optimise(guangxi, **TERMS, **limit)


def test_a_new_limit_needs_only_its_row(guangxi, monkeypatch):
    def girls(run, bill):
        return run.series("doses.female")

    monkeypatch.setitem(KINDS, "yearly_girls", Kind(girls, True, "vaccination", 1e3, "More girls"))
    best = hpv.optimise(guangxi, years=2, minimise="infections", yearly_girls=340_998 / 4)
    np.testing.assert_allclose(list(best.coverage.values()), [[0.25] * 2, [1] * 2], atol=1e-3)
    with pytest.raises(hpv.InputError, match="Did you mean 'yearly_girls'"):
        hpv.optimise(guangxi, years=2, yearly_girl=1)
