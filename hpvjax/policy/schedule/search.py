"""Searching for schedules, and checking each with a tighter solver until it really holds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from hpvjax.core.limits import check_size
from hpvjax.core.model import Trajectory
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.rows import stacked, taken
from hpvjax.numerics.series import quantiles
from hpvjax.policy.constrained import Effort, Search
from hpvjax.policy.program import Members, slack
from hpvjax.policy.schedule.posed import PlanProblem
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.terms import Variant
from hpvjax.runtime.checkpoint import within
from hpvjax.runtime.progress import track
from hpvjax.solve.members import check_members, for_checking, fresh_key

# The most members that gradients run through. All of them set the final level of the target.
_SEARCHED_MEMBERS = 128
_CORRECTIONS = 6
_SCALINGS = 4
_PENALTY = 3.0
# Room under a target, as a logarithm, for what the search cannot see. Replicates leave a few per
# cent of noise; and a quantile of some thousand members moves in steps of a few tenths of one.
_ROOM_FOR_NOISE, _ROOM_FOR_SAMPLING = 0.03, 0.004


class Checked(NamedTuple):
    """A schedule as the tighter solver finds it."""

    x: np.ndarray
    variant: Variant
    objective: float
    constraints: np.ndarray
    converged: bool
    chance: float
    """The weighted share of members that meet every target."""
    path: Trajectory
    optimiser: str = ""
    """Those that searched for it."""

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.objective) and np.all(self.constraints <= 0))


def judged(judge: Problem, x: np.ndarray, variant: Variant) -> Checked:
    """With the real maxima and quantiles, where a search has smooth ones."""
    members = judge.members
    with track("Checking the schedule"):
        outcome, path = jax.device_get(judge.outcomes(x, variant))
    check_members(path.status, members.member_weights)
    objective, excess, used = (
        np.asarray(part[None] if members.single else part, dtype=float) for part in outcome
    )
    weights = np.asarray(members.weights, dtype=float)
    worst = judge.binding(excess).max(axis=-1, initial=-np.inf)
    if judge.by_chance:
        excess = quantiles(worst, weights, [float(judge.probability)])
    else:
        excess = excess[0] if members.single else np.log(weights @ np.exp(excess))
    constraints = np.concatenate([judge.binding(excess), weights @ used - 1])
    chance = min(float(weights @ (worst <= 0)), 1.0)
    return Checked(x, variant, float(weights @ objective), constraints, False, chance, path)


class Seeker(NamedTuple):
    """A request's `PlanProblem`, as every search for it sees it."""

    request: Request
    problem: Problem
    """For gradients: with a coarser step and fewer members."""
    judge: Problem
    """For the figures that are reported. If it is stochastic, with more and unused replicates."""
    free: Variant
    effort: Effort

    @classmethod
    def of(cls, request: Request, effort: Effort, *, look_ahead: bool = True) -> "Seeker":
        posed = PlanProblem.of(request, effort.key)
        judge, end = posed._problem, request.edges[-1]
        few = judge.members.thinned(min(_SEARCHED_MEMBERS, 4 * request.model.batch_size()))
        problem = judge.about(few, request.solver).after_the_past()
        if judge.stochastic:
            judge = dataclasses.replace(judge, key=fresh_key(judge.key))
            judge = judge.about(for_checking(judge.members))
        if judge.targets and look_ahead:
            afterwards = end + np.arange(1, int(min(2 * end, 150)) + 1)
            judge = dataclasses.replace(judge, afterwards=tuple(afterwards.tolist()))
        return cls(request, problem, judge, posed._variant, effort)

    def check(self, coverage: np.ndarray, variant: Variant) -> Checked:
        return judged(self.judge, self.problem.variables(coverage), variant)

    def guesses(self, variant: Variant, count: int) -> list[np.ndarray]:
        """Where to start: everyone a little, then each group alone and early, then late."""
        check_size("starts", count)
        caps, (periods, groups) = self.request.caps, variant.used.shape
        progress = np.arange(periods) / max(float(variant.active.sum()), 1)
        guesses = [np.broadcast_to(0.3 * caps, (periods, groups))]
        for index in range(count - 1):
            first = 0.15 * (index // groups % 5)
            window = (progress >= first) & (progress < 0.4 + first)
            guesses.append(np.outer(window, caps * (np.arange(groups) == index % groups)))
        return guesses


def best_schedules(
    seeker: Seeker, starts: Sequence[tuple[Variant, Sequence[np.ndarray]]], name: str = ""
) -> list[Checked]:
    """The best schedule for each variant, from its starting coverages, saved under `name`.

    Where no schedule meets the targets, it is the one that comes nearest within the limits.
    """
    _, problem, judge, _, effort = seeker
    sampled = problem.by_chance or len(problem.members) < len(judge.members)
    targets, limits = problem.families()
    sizes = np.array(targets + limits, dtype=int)
    soft = np.arange(sizes.sum()) < sum(targets)
    # A limit alone can be met roughly and then exactly by scaling; that would spoil a target.
    accuracy = 1e-5 if soft.any() else 3e-4
    least = by_precision(2 * accuracy, 1e-3)
    margin = np.where(soft & problem.stochastic, _ROOM_FOR_NOISE, least * soft.any())
    room = np.maximum(margin, np.where(soft & sampled, _ROOM_FOR_SAMPLING, least))

    owner = np.repeat(np.arange(len(starts)), [len(own) for _, own in starts])
    variants = taken(owner, stacked([variant for variant, _ in starts]))
    x = np.stack([problem.variables(coverage) for _, own in starts for coverage in own])
    upper = np.stack([problem.variables(problem.ceilings(v)) for v, _ in starts])
    # A quantile's optimum is flat, and a short search leaves a ragged schedule.
    usual = 48 if problem.stochastic else 300 if problem.by_chance or effort.optimiser else 60
    search = Search(problem, effort._replace(folder=within(effort.folder, name)), usual, accuracy)
    # A family of constraints shares one penalty, or it would swamp the objective.
    first = search.begin(x, upper[owner], variants, _PENALTY / np.repeat(sizes, sizes))
    first = first._replace(shift=(first.shift + margin).astype(x.dtype))

    def check(members: Members, row: int) -> Checked:
        variant = taken(row, members.variant)
        checked = _within_limits(judge, judged(judge, members.x[row], variant), soft)
        return checked._replace(converged=bool(members.converged[row]))

    members = search.solve(first, rivals=owner)
    breach = np.nan_to_num(np.max(members.constraints, axis=1, initial=0), nan=np.inf)
    usable = (breach < (0.1 if problem.stochastic else 1e-3)) & np.isfinite(members.objective)
    rows = [np.flatnonzero(usable & (owner == variant)) for variant in range(len(starts))]
    winners = [own[np.argmin(members.objective[own])] for own in rows if own.size]
    found = corrected(search, members, winners, check, room, soft & sampled, problem.stochastic)
    results = {owner[row]: checked for row, checked in found.items()}

    unmet = ~np.isin(owner, list(results))
    if soft.any():
        first = search.nearest(first, unmet, owner)
    miss = np.nan_to_num(np.sum(np.maximum(first.constraints + soft, 0) ** 2, axis=1), nan=np.inf)
    for variant in np.unique(owner[unmet]):
        nearest = check(
            first, int(np.argmin(np.where(owner == variant, miss.clip(max=1e300), np.inf)))
        )
        # Feasible here means that the search for the optimum failed, not the target.
        results[variant] = nearest._replace(converged=nearest.converged and not nearest.feasible)
    return [results[variant]._replace(optimiser=search.ran) for variant in range(len(starts))]


def corrected(
    search: Search,
    members: Members,
    rows: Sequence[int],
    check: Callable[[Members, int], Checked],
    room: np.ndarray,
    sampled: np.ndarray,
    noisy: bool,
) -> dict[int, Checked]:
    """The searches in `rows` that hold when checked, after allowing for their errors.

    A search sees each constraint through a coarser step or fewer members. That error changes little
    near an optimum, so the search is repeated with the error added, and some `room`. The room
    doubles each time that it was not enough. A `sampled` constraint may have been too strict, and
    is then loosened, as it wastes doses.
    """
    found: dict[int, Checked] = {}
    failures = np.zeros(len(members.x))
    for _ in range(_CORRECTIONS):
        shift, again = members.shift.copy(), np.zeros(len(members.x), bool)
        for row in rows:
            checked = check(members, row)
            if checked.feasible:
                found[row] = checked
            tight = members.constraints[row] + shift[row] > -room
            pushing = sampled & (tight | (members.multiplier[row] > 0))
            wasteful = (
                pushing.any() and checked.constraints[sampled].max() < -5 * room[sampled].max()
            )
            again[row] = wasteful or not checked.feasible
            # A noisy search's own last reading is no guide, but it was aiming at its shift.
            error = np.nan_to_num(
                checked.constraints - (-shift[row] if noisy else members.constraints[row])
            )
            least = np.where(sampled, -np.inf, (shift[row] - room) * noisy)
            shift[row] = np.maximum(error, least) + room * 2 ** failures[row]
            failures[row] += not checked.feasible
        if not (rows := np.flatnonzero(again).tolist()):
            break
        members = search.solve(members._replace(shift=shift), only=again, warm=True)
    return found


def _within_limits(judge: Problem, checked: Checked, soft: np.ndarray) -> Checked:
    """A little less everywhere usually keeps to the limits exactly."""
    for attempt in range(_SCALINGS):
        if not (over := checked.constraints[~soft].max(initial=0)) > 0:
            break
        less = checked.x * (1 - 4 * slack()) / (1 + over * 1.5**attempt)
        scaled = judged(judge, less.astype(checked.x.dtype), checked.variant)
        if scaled.constraints[~soft].max() > over / 2:
            break
        checked = scaled
    return checked
