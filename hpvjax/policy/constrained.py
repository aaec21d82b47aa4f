"""Minimising over coverage under constraints, by an augmented Lagrangian around optax."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from hpvjax.numerics.linear import Vector
from hpvjax.numerics.minimise import along_constraint, by_optax, lbfgs, noisily
from hpvjax.numerics.precision import Scalar, by_precision, is_float64
from hpvjax.policy.program import Members, Program, slack
from hpvjax.policy.sqp import sqp, suits_sqp
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.identity import Work
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.runtime.programs import compiled
from hpvjax.runtime.progress import track

_ROUNDS = 30
_NOISY_ROUNDS = 4
_FIRST_RATE = 0.12
# A user's optimiser may be too slow to get anywhere, so standing still does not prove an optimum.
_LEFT_TO_GAIN = 3e-4
_HEAVIEST_PENALTY = 1e7
_MOVED = ("x", "objective", "constraints", "converged", "multiplier")


class Search:
    """Runs batches of searches on one program, saving each round so that it can resume.

    A search ends once its constraints are met within `accuracy`. With an `optimiser`, no other
    method is used.
    """

    def __init__(
        self,
        program: Program,
        key: PRNGKeyArray,
        store: Checkpoint,
        evaluations: int,
        accuracy: float,
        optimiser: Optimiser | None = None,
    ) -> None:
        self.accuracy = max(accuracy, slack())
        self.program, self.key, self.store, self.evaluations = program, key, store, evaluations
        self.optimiser, self._rounds = optimiser, 0
        self._ran: dict[str, None] = {}

    @property
    def ran(self) -> str:
        """The optimisers that `solve` has used, in order."""
        return ", then ".join(self._ran)

    def measure(self, members: Members) -> Members:
        """The objective and constraints where the members stand."""
        everyone = np.ones(len(members.x), bool)
        if direct := self._direct(members):
            return self._saved(members, everyone, 0, functools.partial(direct[1], 0))
        return self._round(members, everyone, int(not self.program.stochastic), 0.0)

    def normalised(self, members: Members) -> Members:
        """Measured, and weighted so that the objective is about 1.

        A plan may move only a small part of its objective, and a penalty then makes a valley too
        narrow for an optimiser that learns no curvature. So for a user's, that part is about 1.
        """
        members = self.measure(members)
        size = _largest(members.objective)
        if self.optimiser and not self.program.stochastic:
            idle = self.measure(members._replace(x=0 * members.x))
            size = max(_largest(members.objective - idle.objective) or size, 1e-3 * size)
        return members._replace(weight=members.weight / (size or 1))

    def solve(
        self,
        members: Members,
        *,
        soft: np.ndarray | None = None,
        only: np.ndarray | None = None,
        warm: bool = False,
        rivals: np.ndarray | None = None,
    ) -> Members:
        """Minimise from where the members stand: `only` some, and briefly if they are `warm`.

        A `soft` constraint keeps its penalty and gains no multiplier: it is met as well as the
        others allow. Members with the same number in `rivals` compete, and the beaten stop early.
        """
        hard = ~np.broadcast_to(False if soft is None else soft, members.shift.shape)
        done = np.zeros(len(members.x), bool) if only is None else ~only
        if done.all():
            return members
        with track("Optimising") as advance:
            if self.program.stochastic:
                self._ran[self.optimiser.name if self.optimiser else "Adam"] = None
                return self._solve_noisy(members, hard & ~done[:, None], warm)
            if hard.all() and (direct := self._direct(members)):
                most, self._ran[direct[0]] = 3 * self.evaluations, None
                moved = self._saved(members, ~done, most, functools.partial(direct[1], most))
                # The Lagrangian's program is compiled only for a question that is still unanswered.
                rival = np.arange(len(done)) if rivals is None else rivals
                answered = np.isin(rival, rival[~done & moved.converged]) & ~done
                members = jax.tree.map(lambda a, b: np.where(answered, a.T, b.T).T, moved, members)
                if (done := done | answered).all():
                    return members
            self._ran[self.optimiser.name if self.optimiser else "L-BFGS"] = None
            previous, converged = np.full(len(done), np.inf), members.converged & done
            beaten = np.zeros(len(done), bool)
            for index in range(2 * warm, _ROUNDS):
                before = members.objective
                tolerance = max(1e-4 * 0.1**index, by_precision(1e-6, 1e-4))
                members = self._round(members, ~done, self.evaluations, tolerance)
                advance(1)
                gap = _gap(members, hard)
                with np.errstate(invalid="ignore"):
                    change = np.nan_to_num(
                        np.abs(members.objective - before) * members.weight, nan=np.inf
                    )
                still = change < max(self.accuracy / 10, slack())
                settled = members.converged | (still & (self.optimiser is None))
                converged |= (
                    ~done & settled & (gap <= self.accuracy) & (index > 0 or not hard.any())
                )
                exhausted = members.penalty.max(axis=1, initial=0) > _HEAVIEST_PENALTY
                done |= converged | exhausted | ~np.isfinite(members.objective)
                if rivals is not None:
                    beaten |= ~done & _beaten(
                        members, rivals, gap, change, ~beaten & (converged | ~done)
                    )
                if (done := done | beaten).all():
                    break
                # A heavier penalty makes the inner search harder, so only once that has settled.
                slow = gap > np.maximum(0.25 * previous, self.accuracy)
                slow &= members.converged | (change < 1e-4) | (index > 10)
                members, previous = _tightened(members, hard & ~done[:, None], 5.0, slow), gap
        return members._replace(
            converged=converged, objective=np.where(beaten, np.inf, members.objective)
        )

    def _direct(self, members: Members) -> tuple[str, Callable[[int, Members], Any]] | None:
        """A method that needs no penalty and far fewer evaluations, where one suits."""
        if self.optimiser:
            return None
        if suits_sqp(self.program, members):
            return "SLSQP", functools.partial(sqp, self.program, self.key, self.accuracy)
        if self.program.stochastic or members.shift.shape[1] != 1 or not is_float64():
            return None
        tolerance = self.accuracy / 10
        return "projected gradient", lambda most, some: map_members(
            _project, self.program, Each(some), self.key, most + 1, tolerance, block=1
        )

    def _solve_noisy(self, members: Members, hard: np.ndarray, warm: bool) -> Members:
        steps, everyone = max(self.evaluations // _NOISY_ROUNDS, 1), np.ones(len(members.x), bool)
        for index in range(2 * warm, _NOISY_ROUNDS):
            before = members.x
            rate = (1.0 if self.optimiser else _FIRST_RATE) * 0.4**index
            members = self._round(members, everyone, steps, rate)
            members = _tightened(members, hard, 1.0 if warm else 2.0, everyone)
        moved = np.abs(members.x - before).mean(axis=1)
        return members._replace(converged=np.isfinite(members.objective) & (moved < 0.05))

    def _round(
        self, members: Members, rows: np.ndarray, evaluations: int, tolerance: float
    ) -> Members:
        """After one descent of the members flagged in `rows`. With noise, `tolerance` is a rate."""

        def descend(some: Members) -> Sequence[Any]:
            program, key, own = self.program, self.key, self.optimiser
            if program.stochastic:
                return _descend_noisily(program, some, key, self._rounds, *terms, optimiser=own)
            return map_members(_descend, program, Each(some), key, *terms, block=1, optimiser=own)

        terms = evaluations, tolerance
        options = (*terms, self.optimiser and self.optimiser.digest)
        return self._saved(members, rows | self.program.stochastic, options, descend)

    def _saved(
        self,
        members: Members,
        rows: np.ndarray,
        options: PyTree,
        move: Callable[[Members], Sequence[Any]],
    ) -> Members:
        """With the place, objective, constraints and convergence that `move` gives those `rows`."""
        if not self._rounds:
            self.store.bind(self._work(members), by_form=True)
        self._rounds += 1
        some = jax.tree.map(lambda leaf: leaf[rows], members)
        found = self.store.remember(f"move-{self._rounds}", (some, options), lambda: move(some))
        changed = {name: getattr(members, name).copy() for name in _MOVED}
        for whole, part in zip(changed.values(), found, strict=False):
            whole[rows] = part
        return members._replace(**changed)

    def _work(self, members: Members) -> Work:
        """The program, with its slopes if they may come from a user's rules of differentiation."""

        def evaluate(program: Program, member: Members, key: PRNGKeyArray) -> PyTree:
            def at(x: Vector) -> PyTree:
                return program.evaluate(x, member.variant, key)

            if not self.store.user_code:
                return at(member.x)
            values, pull_back = jax.vjp(at, member.x)
            return values, pull_back(values)

        first = jax.tree.map(lambda leaf: leaf[0], members)
        return Work(evaluate, (self.program, first, self.key), (members, self.key))


def _largest(values: np.ndarray) -> Any:
    return np.abs(np.where(np.isfinite(values), values, 0)).max()


def _beaten(
    members: Members, rivals: np.ndarray, gap: np.ndarray, change: np.ndarray, running: np.ndarray
) -> np.ndarray:
    """Those that repeat a rival, or that have all but settled clearly behind one."""
    # The Lagrangian, so that a small breach of a constraint does not look like a better value.
    pushed = np.sum(members.multiplier * (members.constraints + members.shift), axis=1)
    value = np.nan_to_num(members.objective * members.weight + pushed, nan=np.inf)
    rank = np.argsort(np.argsort(np.where(running, value, np.inf), kind="stable"))
    ahead = (
        (rivals[:, None] == rivals[None, :]) & (rank[None, :] < rank[:, None]) & running[None, :]
    )
    close = (gap < 0.05) & (change < 0.01)
    with np.errstate(invalid="ignore"):
        lead = value[:, None] - value[None, :]
    alike = (lead < 1e-4) & (change < 1e-3)[:, None]
    clear = (lead > 0.002 + 10 * change[:, None]) & (gap < 0.01)[None, :]
    return close & np.any(ahead & close[None, :] & (alike | clear), axis=1)


def _gap(members: Members, hard: np.ndarray) -> np.ndarray:
    """Zero only where each constraint holds, and is tight if its multiplier pushes."""
    excess = np.where(hard, members.constraints + members.shift, -np.inf)
    return np.abs(np.maximum(excess, -members.multiplier / members.penalty)).max(1, initial=0)


def _tightened(members: Members, updated: np.ndarray, growth: float, slow: np.ndarray) -> Members:
    pushed = members.multiplier + members.penalty * np.nan_to_num(
        members.constraints + members.shift, posinf=0, neginf=-1
    )
    return members._replace(
        multiplier=np.where(updated, np.maximum(pushed, 0), members.multiplier),
        penalty=np.where(updated & slow[:, None], growth * members.penalty, members.penalty),
    )


def _lagrangian(program: Program, member: Members, x: Vector, key: PRNGKeyArray) -> PyTree:
    objective, constraints = program.evaluate(x, member.variant, key)
    pushed = jnp.maximum(member.multiplier + member.penalty * (constraints + member.shift), 0)
    penalties = jnp.sum((pushed**2 - member.multiplier**2) / (2 * member.penalty))
    return member.weight * objective + penalties, (objective, constraints)


@compiled
def _descend(
    program: Program,
    member: Members,
    key: PRNGKeyArray,
    evaluations: Array,
    tolerance: Scalar,
    *,
    optimiser: Optimiser | None,
) -> tuple[Array, ...]:
    """One minimisation of the Lagrangian."""
    value = functools.partial(_lagrangian, program, member, key=key)
    x, upper, aux = member.x, member.upper, (member.objective, member.constraints)
    if optimiser:
        best, left = optimiser(by_optax, value, x, upper, aux, tolerance, evaluations)
        return (
            best.x,
            *best.aux,
            left < tolerance + _LEFT_TO_GAIN * jnp.minimum(jnp.abs(best.value), 1),
        )
    best, converged = lbfgs(
        value, x, 0.0, upper, aux=aux, tolerance=tolerance, evaluations=evaluations, reach=0.5
    )
    return best.x, *best.aux, converged


@compiled
def _project(
    program: Program, member: Members, key: PRNGKeyArray, evaluations: Array, tolerance: Scalar
) -> tuple[Array, ...]:
    """A whole search under one constraint."""

    def both(x: Vector) -> Array:
        objective, constraint = program.evaluate(x, member.variant, key)
        return jnp.append(member.weight * objective, constraint + member.shift)

    x, values, multiplier, converged = along_constraint(
        both, member.x, jnp.asarray(member.upper), tolerance=tolerance, evaluations=evaluations
    )
    pushing = jnp.where((evaluations > 1) & (multiplier > 1e-8), multiplier, 0.0)
    return x, values[0] / member.weight, values[1:] - member.shift, converged, pushing[None]


@compiled
def _descend_noisily(
    program: Program,
    members: Members,
    key: PRNGKeyArray,
    number: Array,
    steps: Array,
    rate: Scalar,
    *,
    optimiser: Optimiser | None,
) -> tuple[Array, ...]:
    """Members share their random numbers, so they run in one call."""
    search_key, judge_key = jax.random.split(jax.random.fold_in(key, number))

    def one(member: Members) -> tuple[Array, ...]:
        def value(x: Vector, key: PRNGKeyArray) -> Scalar:
            return _lagrangian(program, member, x, key)[0]

        given = (value, member.x, member.upper, search_key, steps, rate)
        x = optimiser(noisily, *given) if optimiser else noisily(None, *given)
        return x, *program.evaluate(x, member.variant, judge_key), member.converged

    return jax.vmap(one)(members)
