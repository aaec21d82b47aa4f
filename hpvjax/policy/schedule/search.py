"""Searching for schedules, and checking each with a tighter solver until it really holds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.model import Trajectory
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.rows import taken
from hpvjax.numerics.series import quantiles
from hpvjax.policy.constrained import Effort, Search
from hpvjax.policy.program import Members, slack
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.terms import Variant
from hpvjax.runtime.checkpoint import within
from hpvjax.runtime.progress import track
from hpvjax.solve.members import check_members, for_checking, fresh_key

# The most members that gradients run through. All of them set the final level of the target.
_SEARCHED_MEMBERS = 128
_MANY_MEMBERS = 1000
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


class Judge(NamedTuple):
    """Evaluates schedules in every member, with a shorter step or more replicates."""

    problem: Problem
    key: PRNGKeyArray
    afterwards: tuple[float, ...]
    """Times beyond the schedule, to see a target slip away again."""

    @classmethod
    def of(
        cls, problem: Problem, members: Ensemble, key: PRNGKeyArray, *, look_ahead: bool = True
    ) -> "Judge":
        end = problem.times[-1]
        if problem.stochastic:
            key = fresh_key(key)
        extra = int(min(2 * end, 150)) if problem.targets and look_ahead else 0
        afterwards = max(
            tuple((end + np.arange(1, extra + 1)).tolist()), problem.lifetimes, key=len
        )
        solver = tighter(problem, members)
        return cls(problem.about(for_checking(members), key, solver), key, afterwards)

    def under(self, base: Timeline) -> "Judge":
        return self._replace(problem=dataclasses.replace(self.problem, base=base))

    def __call__(self, x: np.ndarray, variant: Variant) -> Checked:
        problem, members = self.problem, self.problem.members
        with track("Checking the schedule"):
            outcome, path = jax.device_get(problem.outcomes(x, variant, self.key, self.afterwards))
        check_members(path.status, members.member_weights)
        objective, excess, used = (
            np.asarray(part[None] if members.single else part, dtype=float) for part in outcome
        )
        weights = np.asarray(members.weights, dtype=float)
        worst = problem.binding(excess).max(axis=-1, initial=-np.inf)
        if problem.by_chance:
            excess = quantiles(worst, weights, [float(problem.probability)])
        else:
            excess = excess[0] if members.single else np.log(weights @ np.exp(excess))
        constraints = np.concatenate([problem.binding(excess), weights @ used - 1])
        chance = min(float(weights @ (worst <= 0)), 1.0)
        return Checked(x, variant, float(weights @ objective), constraints, False, chance, path)


def tighter(problem: Problem, members: Ensemble) -> Solver:
    """The solver whose figures are reported."""
    # A quantile of many members has far more error from sampling than half a step leaves.
    step, many = problem.solver.step, problem.by_chance and len(members) >= _MANY_MEMBERS
    return Solver(step=step and step / (2 if many else 4))


def variables(problem: Problem, coverage: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """The search's variables for coverage by period and column, within the caps."""
    scales = np.asarray(problem.scales)
    return (np.minimum(coverage, caps) * scales).ravel().astype(scales.dtype)


def ceilings(problem: Problem, variant: Variant, caps: np.ndarray) -> np.ndarray:
    """The most coverage in each period and column that has a decision of its own, and else 0."""
    followed = np.zeros(variant.used.shape)
    columns = np.broadcast_to(np.arange(len(caps)), followed.shape)
    most = (np.minimum(caps, np.asarray(problem.room.most)) - variant.least).clip(0)
    most = most * variant.used * variant.active[:, None]
    np.maximum.at(followed, (variant.source, columns), most)
    return followed


class Seeker(NamedTuple):
    """What every search for one request shares."""

    problem: Problem
    """As gradients see it."""
    judge: Judge
    caps: np.ndarray
    effort: Effort

    @classmethod
    def of(cls, problem: Problem, judge: Judge, caps: np.ndarray, effort: Effort) -> "Seeker":
        most = min(_SEARCHED_MEMBERS, 4 * problem.members.model.batch_size())
        if len(problem.members) > most:
            problem = problem.about(problem.members.thinned(most), effort.key)
        return cls(problem.after_the_past(effort.key), judge, caps, effort)

    def check(self, coverage: np.ndarray, variant: Variant) -> Checked:
        return self.judge(variables(self.problem, coverage, self.caps), variant)


def best_schedules(
    seeker: Seeker, starts: Sequence[tuple[Variant, Sequence[np.ndarray]]], name: str = ""
) -> list[Checked]:
    """The best schedule for each variant, from its starting coverages, saved under `name`.

    Where no schedule meets the targets, it is the one that comes nearest within the limits.
    """
    problem, judge, caps, effort = seeker
    sampled = problem.by_chance or len(problem.members) < len(judge.problem.members)
    targets, limits = problem.families()
    sizes = np.array(targets + limits, dtype=int)
    soft = np.arange(sizes.sum()) < sum(targets)
    # A limit alone can be met roughly and then exactly by scaling; that would spoil a target.
    accuracy = 1e-5 if soft.any() else 3e-4
    least = by_precision(2 * accuracy, 1e-3)
    margin = np.where(soft & problem.stochastic, _ROOM_FOR_NOISE, least * soft.any())
    room = np.maximum(margin, np.where(soft & sampled, _ROOM_FOR_SAMPLING, least))

    owner = np.repeat(np.arange(len(starts)), [len(own) for _, own in starts])
    variants = jax.tree.map(lambda *parts: np.stack(parts)[owner], *(v for v, _ in starts))
    x = np.stack([variables(problem, coverage, caps) for _, own in starts for coverage in own])
    upper = np.stack([variables(problem, ceilings(problem, v, caps), caps) for v, _ in starts])
    # A family of constraints shares one penalty, or it would swamp the objective.
    first = Members.starting(x, upper[owner], variants, _PENALTY / np.repeat(sizes, sizes))
    first = first._replace(shift=(first.shift + margin).astype(x.dtype))
    # A quantile's optimum is flat, and a short search leaves a ragged schedule.
    usual = 48 if problem.stochastic else 300 if problem.by_chance or effort.optimiser else 60
    search = Search(problem, effort._replace(folder=within(effort.folder, name)), usual, accuracy)
    first = search.normalised(first)

    def check(members: Members, row: int) -> Checked:
        variant = taken(row, members.variant)
        checked = _within_limits(judge, judge(members.x[row], variant), soft)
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


def _within_limits(judge: Judge, checked: Checked, soft: np.ndarray) -> Checked:
    """A little less everywhere usually keeps to the limits exactly."""
    for attempt in range(_SCALINGS):
        if not (over := checked.constraints[~soft].max(initial=0)) > 0:
            break
        less = checked.x * (1 - 4 * slack()) / (1 + over * 1.5**attempt)
        scaled = judge(less.astype(checked.x.dtype), checked.variant)
        if scaled.constraints[~soft].max() > over / 2:
            break
        checked = scaled
    return checked
