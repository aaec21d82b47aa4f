"""Minimising under constraints: directly, or else by an augmented Lagrangian around optax."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from hpvjax.core.limits import check_size
from hpvjax.numerics.descent import Descent, Point, descend
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.rows import placed, taken
from hpvjax.policy.program import Members, Program, slack
from hpvjax.policy.sqp import SLSQP, direct_methods, sqp
from hpvjax.runtime.checkpoint import Checkpoint, Folder
from hpvjax.runtime.identity import Work
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.optimiser import Optimiser, or_lbfgs
from hpvjax.runtime.programs import compiled
from hpvjax.runtime.progress import track

Move = Callable[[Members], Sequence[Any]]
_ROUNDS = 30
_NOISY_ROUNDS = 4
_REFEREE_STEPS = 300
_FIRST_RATE = 0.12
# An optimiser may be too slow to get anywhere, so only small slopes prove an optimum. They
# overstate what is left to gain, and somewhat larger ones will do once the objective stands still.
_NEAR, _NEARLY = 1e-3, 5e-3
_HEAVIEST_PENALTY = 1e7
_MOVED = ("x", "objective", "constraints", "converged", "gain")


class Effort(NamedTuple):
    """The options of `optimise` and `allocate` that say how to search."""

    key: PRNGKeyArray
    starts: int
    iterations: int | None = None
    folder: Folder | None = None
    optimiser: Optimiser | None = None
    """With one, no other method moves the answer."""


class Search:
    """Runs batches of searches on one program, saving each round so that it can resume.

    A search ends once its constraints are met within `accuracy`. A round has the `usual` number of
    evaluations, unless `effort` gives its own.
    """

    def __init__(self, program: Program, effort: Effort, usual: int, accuracy: float) -> None:
        self.evaluations = usual if effort.iterations is None else effort.iterations
        check_size("draws", self.evaluations, name="iterations")
        self.program, self.optimiser = program, effort.optimiser
        self.accuracy, self.store = max(accuracy, slack()), Checkpoint(effort.folder, program)
        self._ran, self._rounds = dict[str, None](), 0

    @property
    def ran(self) -> str:
        """The optimisers that `solve` has used, in order."""
        return ", then ".join(self._ran)

    def begin(self, x: np.ndarray, upper: np.ndarray, variant: PyTree, penalty: Any) -> Members:
        """Measured, and weighted so that the part of the objective that a plan moves is about 1.

        Against the whole objective, a penalty would make too narrow a valley. SLSQP has none.
        """
        members = self._measured(Members.starting(x, upper, variant, penalty))
        size = _largest(members.objective)
        if not self.program.stochastic and not self._direct(members):
            idle = self._measured(members._replace(x=0 * members.x))
            size = max(_largest(members.objective - idle.objective) or size, 1e-3 * size)
        return members._replace(weight=members.weight / (size or 1))

    def solve(
        self,
        members: Members,
        *,
        only: np.ndarray | None = None,
        warm: bool = False,
        rivals: np.ndarray | None = None,
    ) -> Members:
        """Minimise from where the members stand: `only` some, and briefly if they are `warm`.

        Members with the same number in `rivals` answer one question, so one optimum is enough.
        """
        wanted = np.ones(len(members.x), bool) if only is None else only
        # Where the objective is undefined it has no slope to follow, but a noisy one may next time.
        wanted = wanted & (np.isfinite(members.objective) | self.program.stochastic)
        with track("Optimising") as advance:
            if wanted.any() and self._direct(members):
                rivals = np.arange(len(wanted)) if rivals is None else rivals
                members, wanted = self._by_sqp(members, wanted, rivals)
            if not wanted.any():
                return members
            own = "Adam" if self.program.stochastic else "L-BFGS"
            self._ran[self.optimiser.name if self.optimiser else own] = None
            if self.program.stochastic:
                return self._with_noise(members, wanted, warm)
            members = self._by_penalties(members, wanted, warm, advance)
            return self._refereed(members, wanted) if self.optimiser else members

    def nearest(self, members: Members, only: np.ndarray, rivals: np.ndarray) -> Members:
        """How near the targets can be approached within the limits."""
        return self.solve(self._seeking_targets(members), only=only, rivals=rivals)

    def _seeking_targets(self, members: Members) -> Members:
        """With no objective, and with room to spare under each target."""
        targets = np.arange(members.shift.shape[1]) < self.program.target_rows()
        shift = (members.shift + 0.05 * targets).astype(members.x.dtype)
        return members._replace(weight=0 * members.weight, shift=shift, soft=members.soft | targets)

    def _direct(self, members: Members) -> list[str]:
        """The methods that suit, of those that need no penalty and far fewer evaluations."""
        return [] if self.optimiser else direct_methods(self.program, members)

    def _measured(self, members: Members) -> Members:
        everyone = np.ones(len(members.x), bool)
        if self._direct(members):
            return self._sqp(members, everyone, 0, SLSQP)
        return self._round(members, everyone, 0, 0.0)

    def _by_sqp(
        self, members: Members, wanted: np.ndarray, rivals: np.ndarray
    ) -> tuple[Members, np.ndarray]:
        """Also who must search on. Only for them is the Lagrangian's program compiled."""
        left, most = wanted, 3 * self.evaluations
        for method in self._direct(members):
            if left.any():
                self._ran[method] = None
                moved = self._sqp(members, left, most, method)
                left = left & ~np.isin(rivals, rivals[left & moved.converged])
                members = placed(left, moved, taken(left, members))
        seeks = self.program.target_rows() and SLSQP in self._direct(members)
        if left.any() and seeks and not members.soft.any():
            # Where the targets are out of reach, penalties would only grow for many rounds.
            near = self._sqp(self._seeking_targets(members), left, most, SLSQP)
            missing = (near.constraints + members.shift).max(axis=1) > 10 * self.accuracy
            hopeful = np.isin(rivals, rivals[left & ~missing])
            left &= hopeful | ~np.isin(rivals, rivals[left & near.converged])
        return members, left

    def _by_penalties(
        self, members: Members, wanted: np.ndarray, warm: bool, advance: Callable[[int], Any]
    ) -> Members:
        """Each round is only as exact as the last one's multipliers deserve."""
        converged, previous = members.converged & ~wanted, np.full(len(wanted), np.inf)
        finest = min(3 * self.accuracy, _NEAR)
        for _ in range(_ROUNDS):
            before = members.objective
            size = np.clip(abs(members.weight * before), 0.1, 1)
            tolerance = size * np.clip(0.3 * previous, finest, 0.003 if warm else 0.1)
            members = self._round(members, wanted, self.evaluations, tolerance)
            advance(1)
            gap, gain = _gap(members), members.gain / size
            still = abs(members.objective - before) * members.weight <= finest / 10 * size + slack()
            exact = (gain <= finest) | (still & (gain <= _NEARLY) & (previous <= 3 * finest))
            converged |= wanted & exact & (gap <= self.accuracy)
            exhausted = members.penalty.max(axis=1, initial=0) > _HEAVIEST_PENALTY
            wanted = wanted & ~converged & ~exhausted & np.isfinite(members.objective)
            if not wanted.any():
                break
            # A heavier penalty makes the inner search harder, so only once that has settled.
            slow = gap > np.maximum(0.25 * previous, self.accuracy)
            slow &= still | (members.gain <= np.maximum(tolerance, gap * 3))
            members, previous = _tightened(members, wanted, np.where(slow, 5.0, 1.0)), gap
        return members._replace(converged=converged)

    def _refereed(self, members: Members, wanted: np.ndarray) -> Members:
        """Where slopes leave doubt, `converged` says whether a direct method can do no better."""
        proven = members.converged & (members.gain <= 3 * self.accuracy)
        doubtful = wanted & ~proven & np.isfinite(members.objective) & ~members.soft.any(axis=1)
        if not (doubtful.any() and (methods := direct_methods(self.program, members))):
            return members
        best = self._sqp(members, doubtful, _REFEREE_STEPS, methods[0])
        size = np.minimum(abs(members.weight * members.objective), 1)
        close = members.weight * abs(members.objective - best.objective) <= _NEAR * size + slack()
        decided = doubtful & best.converged
        return members._replace(converged=np.where(decided, close, members.converged))

    def _with_noise(self, members: Members, wanted: np.ndarray, warm: bool) -> Members:
        steps, everyone = max(self.evaluations // _NOISY_ROUNDS, 1), np.ones(len(members.x), bool)
        for index in range(2 * warm, _NOISY_ROUNDS):
            before = members.x
            rate = (1.0 if self.optimiser else _FIRST_RATE) * 0.4**index
            members = self._round(members, everyone, steps, rate)
            members = _tightened(members, wanted, np.full(len(wanted), 1.0 if warm else 2.0))
        moved = np.abs(members.x - before).mean(axis=1)
        return members._replace(converged=np.isfinite(members.objective) & (moved < 0.05))

    def _sqp(self, members: Members, rows: np.ndarray, iterations: int, method: str) -> Members:
        move = functools.partial(sqp, self.program, method, self.accuracy, iterations)
        return self._saved(members, rows, (iterations, method), move)

    def _round(self, members: Members, rows: np.ndarray, steps: int, tolerance: Any) -> Members:
        """After one descent of the members flagged in `rows`. With noise, `tolerance` is a rate."""
        program, own = self.program, self.optimiser

        def move(some: Members) -> Sequence[Any]:
            if program.stochastic:
                return _descend_noisily(
                    program, some, self._rounds, steps, tolerance, optimiser=own
                )
            each = Each((some, np.broadcast_to(tolerance, rows.shape)[rows].astype(some.x.dtype)))
            return map_members(_descend, program, each, steps, block=1, optimiser=own)

        return self._saved(members, rows, (steps, tolerance, own and own.digest), move)

    def _saved(self, members: Members, rows: np.ndarray, options: PyTree, move: Move) -> Members:
        """With the place, objective, constraints and convergence that `move` gives those `rows`."""
        if not self._rounds:
            self.store.bind(self._work(members), by_form=True)
        self._rounds += 1
        some = taken(rows, members)
        found = self.store.remember(f"descent-{self._rounds}", (some, options), lambda: move(some))
        moved = dict(zip(_MOVED, found, strict=False))
        return placed(rows, members, some._replace(**moved))

    def _work(self, members: Members) -> Work:
        """The program, with its slopes if they may come from a user's rules of differentiation."""

        def evaluate(program: Program, member: Members) -> PyTree:
            at = functools.partial(program.evaluate, variant=member.variant)
            if not self.store.user_code:
                return at(member.x)
            values, pull_back = jax.vjp(at, member.x)
            return values, pull_back(values)

        return Work(evaluate, (self.program, taken(0, members)), (members, self.program.key))


def _largest(values: np.ndarray) -> Any:
    return np.abs(np.where(np.isfinite(values), values, 0)).max()


def _gap(members: Members) -> np.ndarray:
    """Zero only where each hard constraint holds, and is tight if its multiplier pushes."""
    excess = np.where(members.soft, -np.inf, members.constraints + members.shift)
    return np.abs(np.maximum(excess, -members.multiplier / members.penalty)).max(1, initial=0)


def _tightened(members: Members, rows: np.ndarray, growth: np.ndarray) -> Members:
    excess = np.nan_to_num(members.constraints + members.shift, posinf=0, neginf=-1)
    pushed = np.maximum(members.multiplier + members.penalty * excess, 0)
    updated, heavier = ~members.soft & rows[:, None], growth[:, None] * members.penalty
    return members._replace(
        multiplier=np.where(updated, pushed, members.multiplier),
        penalty=np.where(updated, heavier.astype(pushed.dtype), members.penalty),
    )


def _lagrangian(program: Program, member: Members, x: Vector) -> Scalar:
    objective, constraints = program.evaluate(x, member.variant)
    pushed = jnp.maximum(member.multiplier + member.penalty * (constraints + member.shift), 0)
    penalties = jnp.sum((pushed**2 - member.multiplier**2) / (2 * member.penalty))
    return member.weight * objective + penalties


@compiled
def _descend(
    program: Program, each: tuple[Members, Scalar], steps: Array, *, optimiser: Optimiser | None
) -> tuple[Array, ...]:
    """One minimisation of the Lagrangian, to the member's own tolerance.

    It moves angles, whose squared sines are shares of `upper`. A projection would spoil a line
    search, and a logit would never reach the bounds, where most of an optimum lies.
    """
    (member, tolerance), own = each, or_lbfgs(optimiser)
    upper, inside = member.upper, jnp.minimum(tolerance, _NEAR) / 100

    def value(angles: Vector, _: Array) -> Scalar:
        return _lagrangian(program, member, upper * jnp.sin(angles) ** 2)

    def gain(at: Point) -> Scalar:
        """What the best move within the whole box could still gain, to first order."""
        down, up = at.gradient * jnp.tan(at.x), -at.gradient / jnp.tan(at.x)
        return jnp.sum(jnp.fmax(down, up)) / 2

    # On a bound an angle has no slope, so it starts just inside.
    shares = jnp.clip(member.x / jnp.where(upper > 0, upper, 1), inside, 1 - inside)
    first = Descent.begin(own, jnp.arcsin(jnp.sqrt(shares)))
    best = descend(own, value, first, steps, gain=gain, tolerance=tolerance).best
    shares = jnp.sin(best.x) ** 2
    x = upper * jnp.where(abs(shares - shares.round()) < 2 * inside, shares.round(), shares)
    return x, *program.evaluate(x, member.variant), member.converged, gain(best)


@compiled
def _descend_noisily(
    program: Program,
    members: Members,
    number: Array,
    steps: Array,
    rate: Scalar,
    *,
    optimiser: Optimiser | None,
) -> tuple[Array, ...]:
    """Members share their random numbers, so they run in one call. The `rate` decays."""
    import optax

    search_key, judge_key = jax.random.split(jax.random.fold_in(program.key, number))
    # A short memory, as a run is tens of steps and penalties change the gradient's scale.
    own = optax.chain(
        optimiser() if optimiser else optax.adam(1.0, b1=0.5, b2=0.9),
        optax.scale_by_schedule(lambda count: rate * (1 - 0.75 * count / steps)),
    )

    def one(member: Members) -> tuple[Array, ...]:
        def value(x: Vector, count: Array) -> Scalar:
            key = jax.random.fold_in(search_key, count)
            return _lagrangian(dataclasses.replace(program, key=key), member, x)

        first, project = Descent.begin(own, member.x), lambda x: jnp.clip(x, 0.0, member.upper)
        x = descend(own, value, first, steps + 1, project=project, noisy=True).best.x
        return x, *dataclasses.replace(program, key=judge_key).evaluate(x, member.variant)

    return jax.vmap(one)(members)
