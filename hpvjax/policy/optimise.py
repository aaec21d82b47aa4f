"""The best vaccination schedule over time."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError, unknown
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.parameters import Scalar
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.policy.choices import Caps
from hpvjax.policy.costs import AnyCost
from hpvjax.policy.planning import Planning, Variant
from hpvjax.policy.request import Request
from hpvjax.policy.schedule import Front, Plan, Schedule
from hpvjax.policy.scheduler import Checked, Scheduler, tightened
from hpvjax.runtime.checkpoint import Folder, within
from hpvjax.solve.members import (
    Key,
    as_key,
    as_programme,
    representative,
    seeded,
    weights_of,
    with_replicates,
)
from hpvjax.solve.simulation import Simulation

# With fewer members than this, none can be spared to test the schedule on.
_FEWEST_TO_SPLIT = 100
_MOST_MEMBERS = 8000


def optimise(
    model: Model | Ensemble,
    *,
    years: float,
    minimise: str | Callable[[Simulation], Scalar] = "doses",
    prevalence_below: float | None = None,
    target: Mapping[str, float] | None = None,
    hold: float = 0.0,
    probability: float | None = None,
    period: float = 1.0,
    start: float = 0.0,
    until: float | None = None,
    groups: Sequence[str] | None = None,
    max_coverage: Caps = 1.0,
    total_doses: float | None = None,
    yearly_doses: float | None = None,
    yearly_budget: float | None = None,
    cost: AnyCost | None = None,
    discount: float = 0.0,
    programme: Programme | None = None,
    compare: Mapping[str, Programme] | None = None,
    starts: int = 3,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
) -> Schedule:
    """Choose each group's coverage in each period, by gradient, under constraints that hold.

    The optimum is checked with a tighter solver. If no schedule meets the target, the result is
    marked infeasible and holds the one that comes nearest. For an ensemble the objective, the
    supply and, without `probability`, the target all apply to the weighted mean.

    Args:
        model: A model, or an ensemble such as a posterior.
        years: The deadline for the target, and the end of the schedule.
        minimise: `"doses"`, `"cost"`, `"time"` to the target, a cumulative output such as
            `"infections"` or `"cancers"`, another output's final value, or a function of the
            `Simulation`.
        prevalence_below: The prevalence to reach.
        target: Levels for any outputs to reach, as `{"prevalence.female": 0.001}`.
        hold: Years after the deadline for which the target must hold. The schedule covers them.
        probability: The chance over an ensemble with which to meet the target. Half the members
            are kept from the optimiser, to measure the chance achieved.
        period: Years between changes of coverage.
        start: When the schedule begins.
        until: When coverage stops changing. It then stays as it is to the end.
        groups: The groups to vaccinate; all by default.
        max_coverage: The highest coverage that the schedule may give, for all groups or by group.
        total_doses: The most people vaccinated over the schedule.
        yearly_doses: The most people vaccinated a year, averaged over each period.
        yearly_budget: The most money spent a year, at `cost`.
        cost: A `Cost`, or a function of `{group: coverage}`. By default 1 a person.
        discount: The yearly rate at which a cumulative objective is discounted.
        programme: Vaccination that happens anyway, such as past coverage before `start`.
        compare: Programmes to show beside the optimum, by name, each on top of `programme`.
            They are also starts, so the optimum is no worse than one that keeps the rules.
        starts: How many other schedules to search from.
        iterations: The most gradient evaluations in each round of a search; for a stochastic
            model, in the whole search.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.
    """
    request = Request(
        minimise=minimise, period=period, start=start, until=until, hold=hold,
        prevalence_below=prevalence_below, target=target, probability=probability, groups=groups,
        max_coverage=max_coverage, total_doses=total_doses, yearly_doses=yearly_doses,
        yearly_budget=yearly_budget, cost=cost, discount=discount, programme=programme,
    )  # fmt: skip
    subject, unseen = _split(with_replicates(model, replicates), probability, key)
    rivals = {name: as_programme(rival) for name, rival in (compare or {}).items()}
    planning = request.planning(subject, [years], *rivals.values())
    free, constant = (request.variant(planning, years, constant=flag) for flag in (False, True))
    caps = request.caps(representative(subject))
    named = [_sampled(planning, rival) for rival in rivals.values() if rival.parts]
    guesses = _guesses(planning, free, caps, starts) + named
    # A constant schedule follows its first period, so each start suggests one.
    levels = [np.broadcast_to(guess.max(axis=0), guess.shape) for guess in guesses[:starts]]

    def scheduler(planning: Planning, name: str) -> Scheduler:
        return _scheduler(planning, request, key, iterations, within(checkpoint, name))

    estimate = None
    if isinstance(subject, Ensemble) and probability is not None:
        # The point estimate's schedule: what safety is measured against, and a good start.
        alone = dataclasses.replace(request, probability=None).planning(subject.typical(), [years])
        (estimate,) = scheduler(alone, "estimate").solve([free], [guesses])
        guesses, levels = [0.9 * alone.coverage(estimate.x, free) + 0.1 * caps], levels[:1]
    main = scheduler(planning, "search")
    best, steady = main.solve([free, constant], [guesses, levels])
    if steady.feasible and (not best.feasible or steady.objective < best.objective):
        best = steady._replace(converged=best.converged)
    for coverage in [*named, 0 * guesses[0]]:
        x = (np.minimum(coverage, caps) * np.asarray(planning.scales)).ravel().astype(best.x.dtype)
        same = main.judged(main.judge, x, free)
        if same.feasible and (not best.feasible or same.objective <= best.objective):
            best = same._replace(converged=best.converged)
    best = _trimmed(main, best)

    judge = (
        main.judge if unseen is None else tightened(dataclasses.replace(planning, subject=unseen))
    )

    def plan(checked: Checked) -> Plan:
        shown = checked if unseen is None else main.judged(judge, checked.x, checked.variant)
        return _plan(main, judge, shown, checked.feasible, years)

    others = {"Best constant": plan(steady)}
    if estimate is not None:
        others["Point estimate"] = plan(main.judged(main.judge, estimate.x, free))
    for name, rival in rivals.items():
        given = dataclasses.replace(judge, base=judge.base + rival)
        checked = main.judged(given, 0 * best.x, free)
        allowed = checked.feasible and bool(np.all(_sampled(planning, rival) <= caps + 1e-9))
        others[name] = _plan(main, given, checked, allowed, years)
    result = Schedule.of(plan(best), others, planning, years, best.converged, unseen is not None)
    warn_about(result)
    return result


def front(
    model: Model | Ensemble,
    *,
    years: Sequence[float],
    starts: int = 2,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
    **options: Any,
) -> Front:
    """The fewest doses, or least cost, that meet a target by each deadline in `years`.

    All the deadlines are solved in one batch. `options` are those of `optimise`, except `hold`
    and `compare`.
    """
    known = [field.name for field in dataclasses.fields(Request) if field.name != "hold"]
    for name in options.keys() - set(known):
        raise unknown("option", name, known)
    request, deadlines = Request(**options), sorted({float(year) for year in np.ravel(years)})
    check_size("periods", len(deadlines), name="The number of deadlines")
    if request.minimise not in ("doses", "cost"):
        raise InputError('A front trades years against "doses" or "cost": minimise one of those.')
    subject = with_replicates(model, replicates)
    planning = request.planning(subject, deadlines)
    variants = [request.variant(planning, deadline) for deadline in deadlines]
    caps = request.caps(representative(subject))
    main = _scheduler(planning, request, key, iterations, checkpoint, look_ahead=False)
    found = main.solve(
        variants, [_guesses(planning, variant, caps, starts) for variant in variants]
    )
    result = Front(
        tuple(deadlines),
        tuple(
            _plan(main, main.judge, c, c.feasible, y) for c, y in zip(found, deadlines, strict=True)
        ),
        all(checked.converged for checked in found),
        request.minimise,
    )
    warn_about(result)
    return result


def _scheduler(
    planning: Planning,
    request: Request,
    key: Key,
    iterations: int | None,
    folder: Folder | None,
    *,
    look_ahead: bool = True,
) -> Scheduler:
    model, end = representative(planning.subject), planning.brief.times[-1]
    if iterations is None:
        # A quantile's optimum is flat, and a short search leaves a ragged schedule.
        iterations = 48 if model.stochastic else 300 if planning.brief.by_chance else 60
    check_size("draws", iterations, name="iterations")
    # Far enough past the schedule to see a target slip away again.
    extra = int(min(2 * end, 150)) if planning.brief.targets and look_ahead else 0
    afterwards = tuple((end + np.arange(1, extra + 1)).tolist())
    return Scheduler(planning, request.caps(model), afterwards, as_key(key), iterations, folder)


def _split(
    subject: Model | Ensemble, probability: float | None, key: Key
) -> tuple[Model | Ensemble, Ensemble | None]:
    """The members that the optimiser may see, and those kept to test it on."""
    if probability is None or not isinstance(subject, Ensemble):
        return subject, None
    if len(subject) < _FEWEST_TO_SPLIT or len(subject.batches) > 1:
        return subject, None
    order = seeded(key).permutation(len(subject))[: 2 * min(len(subject) // 2, _MOST_MEMBERS)]
    seen, unseen = map(subject.take, np.split(order, 2))
    return seen, unseen


def _guesses(
    planning: Planning, variant: Variant, caps: np.ndarray, count: int
) -> list[np.ndarray]:
    """Schedules to start from: everyone a little, then each group alone and early, then late."""
    check_size("starts", count)
    periods, groups = planning.brief.periods, caps.size
    progress = np.arange(periods) / max(float(variant.active.sum()), 1)
    guesses = [np.broadcast_to(0.3 * caps, (periods, groups))]
    for index in range(count - 1):
        window = (progress >= 0.15 * (index // groups % 5)) & (
            progress < 0.4 + 0.15 * (index // groups % 5)
        )
        guesses.append(np.outer(window, caps * (np.arange(groups) == index % groups)))
    return guesses


def _sampled(planning: Planning, programme: Programme) -> np.ndarray:
    """A programme's coverage in the middle of each period."""
    model, edges = representative(planning.subject), np.array(planning.brief.edges)
    coverage = _coverage_at(model, programme, (edges[1:] + edges[:-1]) / 2)
    return np.asarray(coverage)[:, [model.groups.index(group) for group in planning.brief.groups]]


@jax.jit
def _coverage_at(model: Model, programme: Programme, times: Any) -> Any:
    return jax.vmap(lambda t: programme.uptake(model, t).coverage)(times)


def _trimmed(main: Scheduler, best: Checked) -> Checked:
    """Without the vaccination that comes after the target is reached, if only the time counts."""
    brief = main.planning.brief
    if (
        brief.minimise != "time"
        or brief.holding
        or not best.feasible
        or weights_of(main.judge.subject) is not None
    ):
        return best
    active = best.variant.active * (np.array(brief.edges[:-1]) < best.objective + 0.5)
    trimmed = main.judged(main.judge, best.x, best.variant._replace(active=active))
    return trimmed._replace(converged=best.converged) if trimmed.feasible else best


def _plan(
    main: Scheduler, judge: Planning, checked: Checked, feasible: bool, deadline: float
) -> Plan:
    brief, model = judge.brief, representative(judge.subject)
    coverage = np.clip(judge.coverage(checked.x, checked.variant), 0, main.caps)
    chosen = dict(zip(brief.groups, coverage.T, strict=True))
    whole = judge.base + Programme.piecewise(brief.edges, coverage=chosen)
    if judge.base is not main.judge.base:
        chosen = dict(zip(brief.groups, _sampled(judge, judge.base).T, strict=True))
    run = Simulation.of(
        model, brief.times + main.afterwards, checked.path, weights_of(judge.subject)
    )
    end = brief.edges[int(checked.variant.active.sum())]
    places = np.searchsorted(run.times, np.array([brief.edges[0], end, deadline]) - 1e-9)
    doses, prevalence = run.band("doses")[0], run.central(run.outputs["prevalence"])[0][places[2]]
    final = dict(zip(model.strata, prevalence.tolist(), strict=True))
    return Plan(
        whole,
        chosen,
        checked.objective,
        float(doses[places[1]] - doses[places[0]]),
        final,
        feasible,
        checked.chance,
        run,
    )
