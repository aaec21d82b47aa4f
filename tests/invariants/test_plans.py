"""A plan that `optimise` or `allocate` reports, replayed, gives what was reported."""

import numpy as np
import pytest

import hpvjax as hpv
from tests.cases import KINDS, YEARS, cases

pytestmark = pytest.mark.usefixtures("quiet")
PRICE = 10.0


def ongoing(case):
    return case.history(0.6) + hpv.Programme.constant(coverage={case.routine: 0.2})


def flat_price(model):
    sizes = dict(zip(model.groups, np.asarray(model.cohorts()), strict=True))
    return lambda coverage: PRICE * sum(size * coverage[group] for group, size in sizes.items())


@cases(*KINDS)
def test_a_schedule_and_its_rivals_replay(case):
    model, history, start = case.model, ongoing(case), 2
    people = 0.3 * case.size(case.routine) + 0.05 * case.size(case.other)
    early = hpv.Programme.constant(doses={case.other: 0.01 * case.size(case.other)})
    # A rival is one more program to compile, which for these two takes long.
    rivals = {} if model.name in ("lifecourse", "network") else {"Early": early}
    # The schedule was judged at a quarter of the step.
    solver = hpv.Solver(step=0.125) if model.name == "two-site" else None
    schedule = hpv.optimise(
        model, years=YEARS, start=start, period=2, minimise="infections", programme=history,
        groups=[case.routine, case.other], yearly_budget=PRICE * people, cost=flat_price(model),
        compare=rivals, starts=1, iterations=8, lifetime=False,
    )  # fmt: skip
    assert schedule.feasible

    def doses(programme):
        run = hpv.simulate(model, programme, times=range(YEARS + 1), solver=solver)
        return np.asarray(run.series("doses")), float(run.total("infections"))

    given, infections = doses(schedule)
    assert schedule.doses == pytest.approx(given[-1] - given[start], rel=1e-4)
    assert schedule.objective == pytest.approx(infections, rel=0.15 if model.stochastic else 1e-4)
    yearly = np.diff(given[start::2]) / 2
    assert np.all(yearly <= people * (1 + 1e-4)) and yearly[0] > 0.8 * people
    for name in rivals:
        rival = schedule.alternatives[name]
        assert rival.doses == pytest.approx(doses(rival)[0][-1] - given[start], rel=1e-4)
        assert not rival.feasible and "Early vaccinates before year 2" in repr(schedule)


@cases(*KINDS)
def test_an_allocation_keeps_the_history_and_counts_it(case):
    model, history = case.model, ongoing(case)
    people = (
        0.5 * case.size(case.routine) if case.other == "adult" else 0.3 * case.size(case.routine)
    )
    best = hpv.allocate(
        model, minimise="prevalence", budget=PRICE * people, cost=flat_price(model),
        groups=[case.routine, case.other], programme=history, starts=2, iterations=8,
    )  # fmt: skip
    assert best.feasible and best.coverage[case.routine] >= 0.2
    assert (0.999 * people if best.objective else 0) < best.doses <= people * (1 + 1e-6)
    assert best.cost == pytest.approx(PRICE * best.doses)
    steady = hpv.equilibrium(model, best)
    assert steady.value("doses") == pytest.approx(best.doses, rel=1e-6)
    assert steady.value() == pytest.approx(best.objective, rel=0.5 if model.stochastic else 1e-6)
    assert best.programme.uptake(model, -1).coverage[0] == pytest.approx(0.6)
