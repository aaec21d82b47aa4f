"""The best schedule over time: of vaccination, and of any other interventions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.solver import Solver
from hpvjax.core.tracing import untraced
from hpvjax.policy.constrained import Effort
from hpvjax.policy.schedule.optimum import optimum
from hpvjax.policy.schedule.plans import plan_of
from hpvjax.policy.schedule.posed import PlanProblem, variant_of
from hpvjax.policy.schedule.request import JOINT, Request
from hpvjax.policy.schedule.result import Front, Schedule
from hpvjax.policy.schedule.search import Seeker, best_schedules
from hpvjax.runtime.checkpoint import Folder
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.solve.members import Key, as_key, for_comparing, seeded

if TYPE_CHECKING:
    import optax

# With fewer members than this, none can be spared to test the schedule on.
_FEWEST_TO_SPLIT = 100
_MOST_MEMBERS = 8000


@untraced
def optimise(
    model: Model | Ensemble,
    *,
    years: float,
    compare: Mapping[str, Programme] | None = None,
    optimiser: "optax.GradientTransformation | None" = None,
    starts: int = 3,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
    **options: Any,
) -> Schedule:
    """Choose each group's coverage in each period, by gradient, under constraints that hold.

    The optimum is checked with a tighter solver. If no schedule meets the target, the result is
    marked infeasible and holds the one that comes nearest. For an ensemble the objective, the
    supply and, without `probability`, the target all apply to the weighted mean.

    Args:
        model: A model, or an ensemble such as a posterior.
        years: The deadline for the target, and the end of the schedule.
        compare: Programmes to show beside the optimum, by name, each on top of `programme`.
            The optimum is no worse than any of them that keeps the rules.
        optimiser: Any of optax's, such as `optax.adam(0.05)` or `optax.lbfgs()`. By default one
            is chosen to suit the problem. The result's `optimiser` says which ran.
        starts: How many other schedules to search from.
        iterations: The most gradient evaluations in each round of a search; for a stochastic
            model, in the whole search.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.

    Keyword Args:
        minimise: `"doses"` (the default), `"cost"`, `"time"` to the target, a cumulative output
            such as `"infections"` or `"cancers"`, another output's final value, or a function of
            the `Simulation`.
        prevalence_below: The prevalence to reach.
        target: Levels for any outputs to reach, as `{"prevalence.female": 0.001}`.
        hold: Years after the deadline for which the target must hold. The schedule covers them.
        probability: The chance over an ensemble with which to meet the target. Half the members
            are kept from the optimiser, to measure the chance achieved.
        period: Years between changes of coverage: 1 by default.
        start: When the schedule begins: time 0 by default.
        until: When coverage stops changing. It then stays as it is to the end.
        groups: The groups to vaccinate; all by default, or none with `choose`.
        max_coverage: The highest coverage in all, with what happens anyway, for all groups or by
            group.
        cost: A `Cost`, or a function of `{group: coverage}`. By default the model's own
            prices, or 1 a person.
        discount: The yearly rate at which a cumulative objective is discounted: 0 by default.
        programme: Vaccination that happens anyway, such as past coverage. From `start` on it
            counts against the limits.
        lifetime: Count a cumulative objective over the whole lives of the cohorts that the
            schedule could reach, so that its end favours no age. By default, wherever a model
            that follows cohorts has a harm or the net benefit as its objective.
        choose: Interventions by name, each at the most coverage that its people may have, as
            `{"Screening": screening(0.7, ages=[35, 45])}`.
        one_of: Sets of those names, such as rival tests, from each of which one is kept.
        keep_coverage: Never fall below the routine coverage that `programme` gave just before
            `start`, even if a cap is lower, unless the limits cannot pay for it.
        maximise: `"net_benefit"`, in place of `minimise`: the worth of the DALYs averted, or else
            of the infections, less the cost of the schedule, plus the cost of care saved.
        willingness_to_pay: The money that each of those is worth.
        total_doses: The most people vaccinated over the schedule.
        total_budget: The most money spent over the schedule, undiscounted.
        yearly_doses: The most people vaccinated a year. In a model with ages, a yearly limit
            holds in every year, if periods are whole years. Otherwise it holds over each period.
            Any yearly limit may be a list with an amount for each year, or a table such as
            `{2026: 1e6, 2030: 2e6}`, in which each amount holds until the next.
        yearly_budget: The most money spent a year, at `cost` and at interventions' prices.
        yearly_supply: The most doses a year, counting each of a course.
        yearly_tests: The most screening tests a year, with those for triage.
        max_rise: The most by which the coverage of any people may rise in a year, from today's.

    Returns:
        The schedule, beside the best constant one and those in `compare`. Read `feasible` first.

    Raises:
        InputError: For an objective that needs a target and has none, an unknown option, group or
            output, or a checkpoint of other work.

    Examples:
        >>> best = hpv.optimise(hpv.models.TwoSex(), years=58, prevalence_below=0.0005)
        >>> best.feasible, round(best.doses / 1e6, 2)
        (True, 4.68)
    """
    effort = Effort(as_key(key), starts, iterations, checkpoint, Optimiser.of(optimiser))
    request = _request(model, replicates, [years], options | {"compare": compare})
    members, unseen = request.members, None
    whole = request.probability is None or len(members) < _FEWEST_TO_SPLIT
    if not whole and len(members.batches) == 1:
        # Half are kept from the optimiser, to test its schedule on.
        order = seeded(key).permutation(len(members))[: 2 * min(len(members) // 2, _MOST_MEMBERS)]
        members, unseen = map(members.take, np.split(order, 2))
    result = optimum(dataclasses.replace(request, members=members), effort, unseen)
    warn_about(result)
    return result


@untraced
def plan_problem(
    model: Model | Ensemble,
    *,
    years: float,
    solver: Solver | None = None,
    replicates: int | None = None,
    key: Key = 0,
    **options: Any,
) -> PlanProblem:
    """The problem that `optimise` solves, as pure functions for an optimiser of your own.

    Args:
        model: A model, or an ensemble such as a posterior. Every member is run.
        years: The deadline for the target, and the end of the schedule.
        solver: By default, the fixed step with which `optimise` checks its answer.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed. Every evaluation of a stochastic model uses the same.
        **options: Those of `optimise` that say what is wanted, such as `minimise`, `choose`,
            `programme`, `cost` and the targets and limits. Not `compare`, nor `one_of`.

    Returns:
        A pytree with `start`, `bounds`, `objective(x)`, `limits(x)` and `programme(x)`.

    Raises:
        InputError: As for `optimise`, or for an option of its search, such as `starts`.

    Examples:
        >>> problem = hpv.plan_problem(hpv.models.TwoSex(), years=58, prevalence_below=0.0005)
        >>> jax.grad(problem.objective)(problem.start).shape, problem.limits(problem.start).shape
        ((116,), (1,))
    """
    if options.get("one_of"):
        raise InputError(
            "one_of is a choice between problems, and has no gradient. Make a problem for each "
            "rival, with the others left out of choose."
        )
    request = _request(model, replicates, [years], options, "compare")
    return PlanProblem.of(request, as_key(key), solver)._prepared()


@untraced
def front(
    model: Model | Ensemble,
    *,
    years: Sequence[float],
    minimise: str = "doses",
    starts: int = 2,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
    **options: Any,
) -> Front:
    """The fewest doses, or least cost, that meet a target by each deadline in `years`.

    All the deadlines are solved in one batch.

    Args:
        model: A model, or an ensemble such as a posterior.
        years: The deadlines.
        minimise: `"doses"` or `"cost"`.
        starts: Schedules to search from, for each deadline.
        iterations: The most gradient evaluations in each round of a search.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.
        **options: As for `optimise`: `prevalence_below`, `target`, `probability`, `period`,
            `start`, `until`, `groups`, `max_coverage`, `total_doses`, `total_budget`,
            `yearly_doses`, `yearly_budget`, `cost`, `discount` and `programme`.

    Returns:
        A plan for each deadline. One that cannot be met is marked infeasible.

    Raises:
        InputError: With no target, or for any other option.

    Examples:
        >>> found = hpv.front(hpv.models.TwoSex(), years=[5, 58], prevalence_below=0.0005)
        >>> [plan.feasible for plan in found.plans]
        [False, True]
    """
    deadlines = sorted({float(year) for year in np.ravel(years)})
    check_size("periods", len(deadlines), name="The number of deadlines")
    if minimise not in ("doses", "cost"):
        raise InputError('A front trades years against "doses" or "cost": minimise one of those.')
    refused = (*JOINT, "compare", "hold", "lifetime", "one_of", "willingness_to_pay")
    request = _request(model, replicates, deadlines, options | {"minimise": minimise}, *refused)
    effort = Effort(as_key(key), starts, iterations, checkpoint)
    seeker = Seeker.of(request, effort, look_ahead=False)
    variants = [variant_of(request, seeker.problem, deadline) for deadline in deadlines]
    each = [(variant, seeker.guesses(variant, starts)) for variant in variants]
    if len(request.members) > 1:
        seeker.check(each[0][1][0], variants[0])
    found = best_schedules(seeker, each)
    plans = [plan_of(seeker, request.programme, *own) for own in zip(found, deadlines, strict=True)]
    added = np.max([np.column_stack([*plan.coverage.values()]) for plan in plans], axis=0)
    notes, converged = request.held_down(added), all(own.converged for own in found)
    result = Front(tuple(deadlines), tuple(plans), converged, minimise, tuple(notes))
    warn_about(result)
    return result


def _request(model: Any, replicates: Any, years: Any, options: Any, *without: str) -> Request:
    return Request.of(for_comparing(as_ensemble(model, replicates)), years, options, without)


optimize = optimise
