"""From a request to its schedule: the searches, the plans to set beside it, and the cautions."""

import dataclasses
import functools

import numpy as np

from hpvjax.core.ensemble import Ensemble, Single
from hpvjax.core.programme import Programme
from hpvjax.policy.constrained import Effort
from hpvjax.policy.schedule.joint import combinations
from hpvjax.policy.schedule.margins import margins
from hpvjax.policy.schedule.plans import Plan, as_rival, is_early, mean_coverage, plan_of
from hpvjax.policy.schedule.posed import variant_of
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.result import Schedule
from hpvjax.policy.schedule.search import Checked, Seeker, best_schedules, judged
from hpvjax.policy.schedule.terms import NET_COST
from hpvjax.policy.sqp import MOST_VARIABLES, has_slopes, slopes_of
from hpvjax.policy.strategies import alike, unclashed
from hpvjax.solve.members import for_checking


def optimum(request: Request, effort: Effort, unseen: Ensemble | None) -> Schedule:
    """With `unseen` members, its figures are theirs."""
    seeker, rivals, (years,) = Seeker.of(request, effort), request.rivals, request.deadlines
    _, problem, judge, free, _ = seeker
    wholes = [dataclasses.replace(problem.base, change=None) + own for own in rivals.values()]
    base, *bases = alike(request.model, [problem.base, *wholes])
    seeker = seeker._replace(judge=(judge := dataclasses.replace(judge, base=base)))
    if has_slopes(problem) and not effort.optimiser and free.used.size <= MOST_VARIABLES:
        # The longest to compile, so the checks compile meanwhile.
        slopes_of.prepare(problem, problem.variables(0 * free.used), free)
    if np.any(free.least):
        kept_up = seeker.check(0 * free.used, free).constraints
        if np.any(kept_up[problem.target_rows() :] > 0):
            found = optimum(dataclasses.replace(request, keep_coverage=False), effort, unseen)
            note = "The limits are too tight to keep up today's coverage."
            return dataclasses.replace(found, _notes=(note, *found._notes))
    options, steady, estimate = _search(seeker)
    best = _trimmed(judge, min(options.values(), key=_rank))
    nothing = functools.cache(lambda: seeker.check(0 * free.used, free.idle).objective)
    prices, simple = margins(seeker, best, nothing)
    shown = judge if unseen is None else judge.about(for_checking(unseen))

    def plan(checked: Checked, whole: Programme = problem.base, own: Problem = shown) -> Plan:
        seen = checked if own is judge else judged(own, checked.x, checked.variant)
        found = plan_of(seeker._replace(judge=own), whole, seen, years)
        if problem.minimise == NET_COST:
            found = dataclasses.replace(found, objective=nothing() - found.objective)
        return dataclasses.replace(found, feasible=checked.feasible) if own is shown else found

    chosen, nobody, others = plan(best), best._replace(x=0 * best.x, variant=free.idle), {}
    for (name, rival), whole, base in zip(rivals.items(), wholes, bases, strict=True):
        alone = plan(nobody, whole, dataclasses.replace(shown, base=base))
        others[name] = as_rival(seeker, alone, rival, chosen)
    named = {"Best constant": steady, "Point estimate": estimate, "Simplest": simple}
    named |= {f"Best with {name}": own for name, own in options.items() if name}
    own_plans = {unclashed(name, rivals): plan(own) for name, own in named.items() if own}
    goal = problem.minimise if isinstance(problem.minimise, str) else "objective"
    return Schedule(
        **vars(chosen),
        edges=request.edges,
        alternatives=own_plans | others,
        converged=best.converged,
        shadow_prices=prices,
        optimiser=steady.optimiser,
        _deadline=years,
        _name="net_benefit" if goal == NET_COST else goal,
        _targets=tuple(zip(problem.targets, np.asarray(problem.levels).tolist(), strict=True)),
        _wanted=request.probability,
        _unseen=unseen is not None,
        _counted_from=problem.counted_from,
        _estimate=estimate and unclashed("Point estimate", rivals),
        _own=tuple(own_plans),
        _choices=problem.choices,
        _discount=float(request.discount),
        _notes=tuple(_cautions(request, problem, chosen, others)),
    )


def _search(seeker: Seeker) -> tuple[dict[str, Checked], Checked, Checked | None]:
    """The best with each combination of choices, the best constant, and the point estimate's."""
    request, problem, _, _, effort = seeker
    kept = combinations(problem.columns, request.one_of)
    free = [variant_of(request, problem, request.deadlines[0], own) for own in kept.values()]
    named = [mean_coverage(problem, rival) for rival in request.rivals.values() if rival.parts]
    # Services have diminishing returns and one optimum, so other starts would only find it again.
    own = seeker.guesses(free[0], 1 if problem.levers else effort.starts)
    own += named * (not problem.slow)
    # A constant schedule follows its first period, so each start suggests one.
    levels = [np.broadcast_to(guess.max(axis=0), guess.shape) for guess in own[: effort.starts]]
    estimate = None
    if request.probability is not None:
        # The point estimate's schedule: what safety is measured against, and a good start.
        typical = Single.of(request.members.typical())
        alone = Seeker.of(dataclasses.replace(request, members=typical, probability=None), effort)
        estimate = min(best_schedules(alone, [(v, own) for v in free], "estimate"), key=_rank)
        added = alone.problem.coverage(estimate.x, estimate.variant)
        own, levels = [0.9 * added + 0.1 * request.caps], levels[:1]
        estimate = judged(seeker.judge, estimate.x, estimate.variant)
    elif len(request.members) > 1:
        # Failed members are found here or with the estimate, not after a search that they spoil.
        seeker.check(own[0], free[0])
    each = [(v, own) for v in free] + [(v._replace(source=0 * v.source), levels) for v in free]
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


def _cautions(request: Request, problem: Problem, best: Plan, plans: dict[str, Plan]) -> list[str]:
    cautions, sign = [], -1 if problem.minimise == NET_COST else 1
    for name, rival in request.rivals.items():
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
    return cautions + request.held_down(np.column_stack([*best.coverage.values()]))


def _trimmed(problem: Problem, best: Checked) -> Checked:
    """Without the vaccination that comes after the target is reached, if only the time counts."""
    if not (problem.reached_once and best.feasible and problem.members.single):
        return best
    active = best.variant.active * (np.array(problem.edges[:-1]) < best.objective + 0.5)
    trimmed = judged(problem, best.x, best.variant._replace(active=active))
    return trimmed._replace(converged=best.converged) if trimmed.feasible else best
