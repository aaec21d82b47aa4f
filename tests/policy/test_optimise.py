import numpy as np
import pytest
from scipy import optimize

import hpvjax as hpv
from tests.two_sex_reference import replay, replay_schedule

TARGET = 0.0005
pytestmark = pytest.mark.usefixtures("quiet")


def fewest(model, years=58, **options):
    return hpv.optimise(model, years=years, prevalence_below=TARGET, **options)


@pytest.mark.parametrize(
    ("options", "ipopt"),
    [
        ({}, 4_676_031),
        ({"max_coverage": 0.8}, 4_725_386),
        ({"yearly_doses": 175_000}, 4_943_247),
        ({"years": 30}, 6_498_728),
    ],
)
def test_matches_ipopt_and_holds_in_scipy(guangxi, options, ipopt):
    """IPOPT's optima are from `python -m experiments.two_sex_ipopt`."""
    schedule = fewest(guangxi, **options)
    prevalence, doses, _ = replay_schedule(guangxi, schedule)
    assert schedule.converged and schedule.feasible
    assert schedule.doses == pytest.approx(ipopt, rel=1e-4) == doses[-1]
    assert prevalence[-1, 2] <= TARGET
    assert np.diff(doses).max() <= options.get("yearly_doses", np.inf)
    assert max(shares.max() for shares in schedule.coverage.values()) <= options.get(
        "max_coverage", 1
    )


def test_the_best_constant_schedule_and_the_rebound_are_shown(guangxi, compilations):
    fewest(guangxi.replace(efficacy=0.95))
    compilations.clear()
    schedule = fewest(guangxi)
    assert not compilations
    level = optimize.brentq(lambda c: replay(guangxi, [0, 58], [(c, 0)])[0][-1, 2] - TARGET, 0.1, 1)
    assert schedule.alternatives["Best constant"].doses == pytest.approx(
        level * 340_998 * 58, rel=1e-4
    )
    coverage = [*np.column_stack(list(schedule.coverage.values())), (0, 0), (0, 0)]
    later = replay(
        guangxi, [*schedule.edges, schedule.rebound_year - 1, schedule.rebound_year], coverage
    )[0]
    assert later[-2, 2] <= TARGET < later[-1, 2]
    assert "rebounds" in repr(schedule) and len(schedule.plot().axes) == 2
    assert schedule.to_dataframe()["doses"].sum() == pytest.approx(schedule.doses)


def test_an_impossible_target_gives_the_best_that_can_be_reached(guangxi):
    schedule = fewest(guangxi, max_coverage=0.1)
    assert not schedule.feasible and "No schedule meets the target" in repr(schedule)
    assert schedule.final_prevalence["total"] == pytest.approx(
        replay(guangxi, [0, 58], [(0.1, 0.1)])[0][-1, 2], rel=1e-5
    )
    starved = fewest(guangxi, yearly_doses=20_000)
    assert not starved.feasible
    assert starved.doses <= 58 * 20_000
    girls_only = replay(guangxi, [0, 58], [(20_000 / 340_998, 0)])[0][-1, 2]
    assert starved.final_prevalence["total"] == pytest.approx(girls_only, rel=1e-3)


def test_nothing_to_prevent_or_nothing_to_give_vaccinates_nobody(guangxi):
    for schedule, feasible in (
        (fewest(guangxi.replace(beta_mf=1.0)), True),
        (fewest(guangxi, yearly_doses=0), False),
    ):
        assert (schedule.doses, schedule.feasible) == (0, feasible)


def test_holding_the_target(guangxi):
    schedule = fewest(guangxi, years=60, hold=60, period=5)
    coverage = np.repeat(np.column_stack(list(schedule.coverage.values())), 50, axis=0)
    prevalence = replay(guangxi, np.linspace(0, 120, 1201), coverage)[0]
    assert schedule.feasible and schedule.converged
    assert prevalence[-1, 2] > 0.99 * TARGET and prevalence[600:, 2].max() <= TARGET


def test_shortest_time_under_a_total_supply_inverts_fewest_doses(guangxi):
    schedule = fewest(guangxi, years=40, minimise="time", total_doses=6_498_727)
    assert schedule.feasible and schedule.doses <= 6_498_727
    assert schedule.objective == pytest.approx(30, abs=0.01)


def test_fewest_discounted_infections_on_a_budget_matches_slsqp(guangxi):
    edges, cost = np.array([0, 5, 10]), hpv.Cost(price={"female": 2.0, "male": 1.0}, convexity=1.0)
    rival = hpv.Programme.constant(female=0.3)
    schedule = hpv.optimise(
        guangxi,
        years=10,
        period=5,
        minimise="infections",
        discount=0.03,
        yearly_budget=4e5,
        cost=cost,
        compare={"Girls": rival},
    )

    def infections(x):
        totals = replay(guangxi, np.arange(11), np.repeat(x.reshape(2, 2), 5, axis=0))[2]
        return np.diff(totals) @ 1.03 ** -np.arange(0.5, 10) / 1e6

    def left(x):
        return 1 - (x * (1 + x)).reshape(2, 2) @ [2 * 340_998, 387_463] / 4e5

    best = optimize.minimize(
        infections,
        np.full(4, 0.2),
        bounds=[(0, 1)] * 4,
        constraints={"type": "ineq", "fun": left},
        tol=1e-9,
    )
    np.testing.assert_array_equal(schedule.edges, edges)
    assert schedule.objective == pytest.approx(1e6 * best.fun, rel=1e-5)
    assert left(np.column_stack(list(schedule.coverage.values())).ravel()).min() >= 0
    assert schedule.alternatives["Girls"].objective == pytest.approx(
        1e6 * infections(np.array([0.3, 0, 0.3, 0]))
    )


def test_a_function_as_objective_after_a_history(guangxi):
    history = hpv.Programme.constant(male=0.5, stop=2)
    schedule = hpv.optimise(
        guangxi, years=8, start=2, until=4, groups=["female"], programme=history,
        minimise=lambda run: (run.doses / 1e6 - 1.5) ** 2,
    )  # fmt: skip
    assert schedule.doses + 387_463 == pytest.approx(1.5e6, rel=1e-4)
    assert schedule.edges[0] == 2 and np.ptp(schedule.coverage["female"][1:]) == 0


def test_the_front_agrees_with_single_optima(guangxi):
    front = hpv.front(guangxi, years=[58, 10, 30], prevalence_below=TARGET)
    np.testing.assert_allclose(front.doses, [np.nan, 6_498_727, 4_676_031], rtol=1e-4)
    assert "By year 10: infeasible" in repr(front)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prevalence_below": None}, "needs a target"),
        ({"prevalence_below": 5}, "write 0.05"),
        ({"max_coverage": 80}, "write 0.8"),
        ({"minimise": "dose"}, "Did you mean 'doses'"),
        ({"period": 1e-4}, "number of periods"),
        ({"probability": 0.95}, "needs an ensemble"),
        ({"total_doses": -1}, "at least 0"),
        ({"groups": ["girls"]}, "female, male"),
    ],
)
def test_bad_requests_name_the_fix(guangxi, options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.optimize(guangxi, **{"years": 58, "prevalence_below": TARGET} | options)


def test_the_shortest_time_must_meet_its_deadline_before_it_holds(guangxi):
    options = {"hold": 20, "period": 5, "minimise": "time", "max_coverage": 0.5}
    late = fewest(guangxi, years=20, **options)
    path = replay(guangxi, np.arange(0, 40.1, 0.1), [(0.5, 0.5)] * 400)[0][:, 2]
    assert not late.feasible and "0.363% by year 20" in repr(late)
    assert late.objective == pytest.approx(np.argmax(path <= TARGET) / 10, abs=0.2)
    never = fewest(guangxi, years=20, **options | {"max_coverage": 0.01})
    assert never.objective == np.inf and "target not reached" in repr(never)


def test_two_targets_must_be_met_at_the_same_time(guangxi):
    with pytest.raises(hpv.InputError, match="running total"):
        hpv.optimise(guangxi, years=9, minimise="time", target={"infections": 1e6})
    target = {"prevalence.female": 0.02, "prevalence.male": 0.005}
    schedule = hpv.optimise(guangxi, years=20, period=10, minimise="time", target=target)
    female, male, _ = replay(guangxi, [0, schedule.objective], [(1, 1)])[0][-1]
    assert schedule.feasible and max(female / 0.02, male / 0.005) == pytest.approx(1, rel=1e-3)


def test_a_rival_keeps_its_name_its_early_doses_and_its_history_once(guangxi):
    history, girls = hpv.Programme.constant(male=0.1), hpv.Programme.constant(female=0.5)
    options = {"years": 40, "start": 10, "period": 10, "programme": history}
    first = fewest(guangxi, compare={"Best constant": girls}, **options)
    rival = first.alternatives["Best constant"]
    assert rival.doses == pytest.approx(0.5 * 340_998 * 40 + 0.1 * 387_463 * 30)
    np.testing.assert_allclose(list(rival.coverage.values()), [[0.5] * 3, [0] * 3])
    again = fewest(guangxi, compare={"Optimum": first}, **options)
    assert again.alternatives["Optimum"].doses == pytest.approx(first.doses)
    assert len(set(again.to_dataframe("comparison")["plan"])) == 3
    assert "Best constant (built in)" in first.alternatives


def test_a_failed_member_is_refused_until_it_is_taken_out(guangxi):
    members = hpv.Ensemble.from_values(guangxi, {"beta_mf": [2.85, 1e200, 2.9]}, [1, 2, 1])
    with pytest.raises(hpv.InputError, match="1 of 3 members failed"):
        fewest(members, years=40, period=10)
    schedule = fewest(members.take([0, 2]), years=40, period=10)
    assert schedule.feasible and "failed" not in repr(schedule)


def test_the_cap_on_coverage_counts_what_happens_anyway(guangxi):
    schedule = hpv.optimise(
        guangxi, years=10, period=5, minimise="infections", groups=["female"], max_coverage=0.9,
        programme=hpv.Programme.constant(female=0.8, stop=5),
    )  # fmt: skip
    np.testing.assert_allclose(schedule.coverage["female"], [0.1, 0.9])
    assert not schedule.cautions()
