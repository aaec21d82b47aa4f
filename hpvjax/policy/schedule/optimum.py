"""From a request to its schedule: the searches, the plans to set beside it, and the cautions."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from hpvjax.core.ensemble import Ensemble, Single
from hpvjax.core.limits import check_size
from hpvjax.core.programme import Programme
from hpvjax.policy.constrained import Effort
from hpvjax.policy.schedule.joint import combinations
from hpvjax.policy.schedule.margins import NEARNESS, Slopes, shadow_prices, simplest
from hpvjax.policy.schedule.plans import Plan, as_rival, is_early, mean_coverage, plan_of
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.result import Schedule
from hpvjax.policy.schedule.search import (
    Checked,
    Judge,
    Seeker,
    best_schedules,
    ceilings,
    variables,
)
from hpvjax.policy.schedule.terms import NET_COST, Variant
from hpvjax.policy.sqp import has_slopes
from hpvjax.policy.strategies import alike
from hpvjax.runtime.progress import track


def optimum(
    request: Request,
    years: float,
    rivals: dict[str, Programme],
    effort: Effort,
    members: Ensemble,
    unseen: Ensemble | None = None,
) -> Schedule:
    key = effort.key
    problem = request.problem(members, [years], key, *rivals.values())
    caps, free = request.caps(members), request.variant(problem, years)
    history = dataclasses.replace(problem.base, change=None)
    bases = alike(members.model, [problem.base, *(history + rival for rival in rivals.values())])
    judge = shown = Judge.of(problem, problem.members, key).under(bases[0])
    if unseen is not None:
        kept = request.problem(unseen, [years], key).members
        shown = Judge.of(problem, kept, key).under(bases[0])
    idle = free._replace(least=0 * free.least)
    if np.any(free.least):
        kept_up = judge(variables(problem, 0 * free.used, caps), free).constraints
        if np.any(kept_up[sum(problem.families()[0]) :] > 0):
            request = dataclasses.replace(request, keep_coverage=False)
            found = optimum(request, years, rivals, effort, members, unseen)
            return found._noting(["The limits are too tight to keep up today's coverage."])
    seeker = Seeker.of(problem, judge, caps, effort)
    options, steady, estimate = _search(request, years, seeker, members, rivals)
    best = _trimmed(judge, min(options.values(), key=_rank))
    nothing = functools.cache(lambda: seeker.check(0 * free.used, idle).objective)
    prices, simple = _margins(seeker, best, nothing)

    def plan(checked: Checked, base: Programme = problem.base, own: Judge = shown) -> Plan:
        seen = checked if unseen is None and own is shown else own(checked.x, checked.variant)
        found = plan_of(own, base, seen, caps, years)
        if problem.minimise == NET_COST:
            found = dataclasses.replace(found, objective=nothing() - found.objective)
        return dataclasses.replace(found, feasible=checked.feasible) if own is shown else found

    chosen, nobody = plan(best), best._replace(x=0 * best.x, variant=idle)
    others = {}
    for (name, rival), base in zip(rivals.items(), bases[1:], strict=True):
        alone = plan(nobody, history + rival, shown.under(base))
        others[name] = as_rival(alone, rival, problem, caps, chosen, request)
    own_plans = {} if simple is None else {"Simplest": plan(simple)}
    own_plans |= {f"Best with {name}": plan(own) for name, own in options.items() if name}
    result = Schedule.of(
        chosen, plan(steady), estimate and plan(estimate), own_plans, others, problem, years,
        best.converged, unseen is not None,
    )  # fmt: skip
    result = dataclasses.replace(result, shadow_prices=prices, optimiser=steady.optimiser)
    return result._noting(_cautions(request, problem, caps, chosen, rivals, others))


def _search(
    request: Request,
    years: float,
    seeker: Seeker,
    members: Ensemble,
    rivals: dict[str, Programme],
) -> tuple[dict[str, Checked], Checked, Checked | None]:
    """The best with each combination of choices, the best constant, and the point estimate's."""
    problem, _, caps, (key, starts, *_) = seeker
    kept = combinations(problem.columns, request.one_of)
    free, constant = (
        [request.variant(problem, years, constant=flag, kept=own) for own in kept.values()]
        for flag in (False, True)
    )
    named = [mean_coverage(problem, rival) for rival in rivals.values() if rival.parts]
    # Services have diminishing returns and one optimum, so other starts would only find it again.
    own = guesses(problem, free[0], caps, 1 if problem.levers else starts)
    own += named * (not problem.slow)
    # A constant schedule follows its first period, so each start suggests one.
    levels = [np.broadcast_to(guess.max(axis=0), guess.shape) for guess in own[:starts]]
    # Failed members are found here or with the estimate, not after a search that they have spoilt.
    if len(members) > 1 and request.probability is None:
        seeker.check(own[0], free[0])

    estimate = None
    if request.probability is not None:
        # The point estimate's schedule: what safety is measured against, and a good start.
        typical = Single.of(members.typical())
        point = dataclasses.replace(request, probability=None).problem(typical, [years], key)
        alone = Seeker.of(point, Judge.of(point, point.members, key), caps, seeker.effort)
        estimate = min(best_schedules(alone, [(v, own) for v in free], "estimate"), key=_rank)
        own, levels = [0.9 * point.coverage(estimate.x, estimate.variant) + 0.1 * caps], levels[:1]
        estimate = seeker.judge(estimate.x, estimate.variant)
    each = [(v, own) for v in free] + [(v, levels) for v in constant]
    found = best_schedules(seeker, each, "search")
    options = {}
    for name, variant, best, steady in zip(kept, free, found, found[len(free) :], strict=False):
        if steady.feasible and _rank(steady) < _rank(best):
            best = steady._replace(converged=best.converged)
        for coverage in [*named * bool(problem.groups), 0 * own[0]]:
            same = seeker.check(coverage, variant)
            if same.feasible and _rank(same) <= _rank(best):
                best = same._replace(converged=best.converged)
        options[name] = best
    return options, min(found[len(free) :], key=_rank), estimate


def _rank(checked: Checked) -> tuple[bool, float]:
    """The feasible by their objective, then the rest by how far they miss."""
    value = checked.objective if checked.feasible else checked.constraints.max(initial=0)
    return not checked.feasible, float(np.nan_to_num(value, nan=np.inf))


def _margins(
    seeker: Seeker, best: Checked, nothing: Callable[[], float]
) -> tuple[dict[str, float], Checked | None]:
    """The shadow prices and the simplest plan, where the search had slopes to find them from."""
    problem, _, caps, (key, *_) = seeker
    sloped = problem.slow and has_slopes(problem)
    if not best.feasible or not sloped or not (problem.limits or problem.levers):
        return {}, None
    own = np.minimum(np.arange(problem.periods), problem.changing - 1)[:, None]
    free = best.variant._replace(source=np.broadcast_to(own, best.variant.used.shape).copy())
    upper, attempts = ceilings(problem, free, caps), itertools.count()
    at_best = Slopes.at(problem, best, free, key, upper)
    prices = shadow_prices(problem, at_best, upper) if problem.limits else {}
    if not problem.levers:
        return prices, None

    def slopes_at(checked: Checked) -> Slopes:
        return at_best if checked is best else Slopes.at(problem, checked, free, key, 0 * upper)

    def solve(variant: Variant, coverage: np.ndarray) -> Checked:
        # These slopes are compiled already, whatever found the optimum.
        usual = seeker._replace(effort=seeker.effort._replace(optimiser=None))
        return best_schedules(usual, [(variant, [coverage])], f"simple-{next(attempts)}")[0]

    allowance = NEARNESS * min(abs(best.objective - nothing()), abs(best.objective))
    if not allowance > 0:
        return prices, best
    with track("Simplifying the schedule"):
        return prices, simplest(problem, best, free, allowance, upper, slopes_at, solve)


def _cautions(
    request: Request,
    problem: Problem,
    caps: np.ndarray,
    best: Plan,
    rivals: dict[str, Programme],
    plans: dict[str, Plan],
) -> list[str]:
    cautions, sign = [], -1 if problem.minimise == NET_COST else 1
    for name, rival in rivals.items():
        if is_early(problem, rival):
            cautions.append(
                f"{name} vaccinates before year {request.start:g}, when no schedule may, so it "
                "breaks the rules and may beat the optimum."
            )
        gain = sign * (best.objective - plans[name].objective) if best.feasible else np.inf
        beyond_choice = rival.levers or rival.change or problem.levers
        if beyond_choice and plans[name].feasible and gain > 1e-4 * abs(best.objective):
            cautions.append(
                f"{name} keeps to the limits and does better than the schedule, with a service, "
                "pace or coverage that the schedule may not choose. Add it to choose."
            )
    return cautions + held_down(request, problem, caps, np.column_stack([*best.coverage.values()]))


def held_down(request: Request, problem: Problem, caps: np.ndarray, added: np.ndarray) -> list[str]:
    held = request.anyway(problem.members, problem.edges).held_down(added, caps)
    return [
        f"The coverage of {column} is held down by what happens anyway at some of its ages or in "
        "some years of a period. To lift that, give it other ages, or shorten the period."
        for column, own in zip(problem.columns, held, strict=True)
        if own
    ]


def guesses(problem: Problem, variant: Variant, caps: np.ndarray, count: int) -> list[np.ndarray]:
    """Schedules to start from: everyone a little, then each group alone and early, then late."""
    check_size("starts", count)
    periods, groups = problem.periods, caps.size
    progress = np.arange(periods) / max(float(variant.active.sum()), 1)
    guesses = [np.broadcast_to(0.3 * caps, (periods, groups))]
    for index in range(count - 1):
        first = 0.15 * (index // groups % 5)
        window = (progress >= first) & (progress < 0.4 + first)
        guesses.append(np.outer(window, caps * (np.arange(groups) == index % groups)))
    return guesses


def _trimmed(judge: Judge, best: Checked) -> Checked:
    """Without the vaccination that comes after the target is reached, if only the time counts."""
    problem = judge.problem
    if not (problem.reached_once and best.feasible and problem.members.single):
        return best
    active = best.variant.active * (np.array(problem.edges[:-1]) < best.objective + 0.5)
    trimmed = judge(best.x, best.variant._replace(active=active))
    return trimmed._replace(converged=best.converged) if trimmed.feasible else best
