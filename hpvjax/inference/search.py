"""Finding the minima of calibrations' losses, from many starts at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hpvjax.inference.problem import Linearised, Problem
from hpvjax.numerics.descent import Descent, descend
from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import by_precision, is_float64
from hpvjax.numerics.rows import placed, taken
from hpvjax.numerics.trust import Region, Slopes, newton_step
from hpvjax.runtime.checkpoint import Checkpoint, Folder, within
from hpvjax.runtime.identity import Work
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.optimiser import Optimiser, or_lbfgs
from hpvjax.runtime.programs import compiled
from hpvjax.runtime.progress import track
from hpvjax.solve.members import fresh_key

_STEPS_PER_ROUND = 20
_GAUSS_NEWTON_STEPS = 160
_DEFAULT_EVALUATIONS = 800
_DEFAULT_NOISY_STEPS = 14
_OPTAX_ROUND = 100
_DEFAULT_OPTAX_STEPS = 5000


class Effort(NamedTuple):
    """The options of `calibrate` that say how to search."""

    key: PRNGKeyArray
    starts: int = 1
    optimiser: Optimiser | None = None
    iterations: int | None = None
    folder: Folder | None = None

    def within(self, name: str) -> "Effort":
        return self._replace(folder=within(self.folder, name))


class Found(NamedTuple):
    """The best of one problem's searches."""

    z: np.ndarray
    at: Linearised
    converged: bool
    optimiser: str
    ends: Float[np.ndarray, "starts fitted"]
    agreeing: int


class _Starts(NamedTuple):
    """A row for each search: where it begins, what moves, and its problem's own leaves."""

    z: Float[Any, "*starts fitted"]
    free: Bool[Any, "*starts fitted"]
    own: Any


class _State(NamedTuple):
    """A row for each search on the host, or one search on a device."""

    z: Any
    at: Linearised
    region: Region
    stalled: Any
    hopeless: Any

    def converged(self, free: Any) -> Any:
        settled = self.stalled | (_expected_gain(self.at, free) < by_precision(1e-11, 1e-4))
        return (abs(self.at.loss) < np.inf) & settled

    def active(self, free: Any) -> Any:
        return _is_sound(self.at) & ~self.converged(free) & ~self.hopeless

    def stepped(self, free: Any, linearise: Callable[[Any], Linearised]) -> "_State":
        """After one trial, kept where it lowers the loss."""
        xp, (z, here, region, *_) = self.z.__array_namespace__(), self
        trial = (z + region.step(*_slopes(here), free)).astype(z.dtype)
        there = linearise(trial)
        fall = xp.where(_is_sound(there), here.loss.astype(float) - there.loss, -np.inf)
        region = region.after((trial - z).astype(float), fall, _slopes(here), _slopes(there))
        # A kink, or a bound that is only approached, stalls the search at its minimum.
        stalled = _is_slight(fall, here.loss) & (_expected_gain(here, free) < 1e-3)
        cornered = region.radius < by_precision(1e-8, 1e-4)
        z, at = jax.tree.map(lambda a, b: xp.where(fall > 0, a.T, b.T).T, (trial, there), (z, here))
        return _State(z, at, region, stalled | cornered, self.hopeless)


class Search:
    """Problems of one form, each with as many rival `starts`, as the rows of one batch.

    Gauss-Newton steps need only the Jacobian's program, and usually suffice. Where they crawl,
    optax's L-BFGS takes over.
    """

    def __init__(
        self, problems: Sequence[Problem], starts: Any, effort: Effort, free: Any = True
    ) -> None:
        self.problem, self.effort, self.rivals = problems[0], effort, len(starts[0])
        z = np.concatenate(starts).astype(jax.dtypes.canonicalize_dtype(float))
        free = np.broadcast_to(free & ~self.problem.held, (len(starts), z.shape[1]))
        owners = np.arange(len(z)) // self.rivals
        self.starts = _Starts(z, *taken(owners, (free, _differing(problems))))
        self.store = Checkpoint(effort.folder, self.problem, self.starts, effort.optimiser)

    def run(self) -> list[Found]:
        """Each problem's best. Of ties, one that converged, then the earliest."""
        with track("Calibrating"):
            z, at, converged, name = self._descended()
        found, alike = [], 2 if self.problem.model.stochastic else 0.01
        for rows in np.arange(len(z)).reshape(-1, self.rivals):
            loss = at.loss[rows] - 1e-6 * converged[rows]
            best = rows[np.argmax(loss <= loss.min() + 1e-7)]
            agreeing = int(np.sum(at.loss[rows] < at.loss[best] + alike))
            own = z[best], taken(best, at), bool(converged[best])
            found.append(Found(*own, name, z[rows], agreeing))
        return found

    def _descended(self) -> tuple[np.ndarray, Linearised, np.ndarray, str]:
        (key, _, optimiser, most, _), starts, store = self.effort, self.starts, self.store
        first, noisy = taken(0, starts), self.problem.model.stochastic
        if optimiser is not None:
            most = most or (_OPTAX_ROUND if noisy else _DEFAULT_OPTAX_STEPS)
            one_round = functools.partial(_advance.function, optimiser=optimiser)
            member = first, _begin(first.z, optimiser=optimiser)
            store.bind(Work(one_round, (self.problem, member, key, 1), (starts, most)))
            return *self._by_optax(starts, most, np.arange(len(starts.z))), optimiser.name

        def loss(problem: Problem, start: _Starts, key: PRNGKeyArray) -> Any:
            # With its slopes, if they may come from a user's own rules of differentiation.
            own = eqx.combine(start.own, problem)
            return own.linearise(start.z, key) if store.user_code else own.loss(start.z, key)

        store.bind(Work(loss, (self.problem, first, key), (starts, key)), by_form=True)
        if noisy:
            return *self._with_noise(most or _DEFAULT_NOISY_STEPS), "natural gradient"
        most = most or _DEFAULT_EVALUATIONS
        state = self._by_newton(min(most, _GAUSS_NEWTON_STEPS))
        converged, crawling = state.converged(starts.free), state.active(starts.free)
        if most <= _GAUSS_NEWTON_STEPS or not crawling.any():
            return state.z, state.at, converged, "Gauss-Newton"
        rest = starts._replace(z=state.z), most - _GAUSS_NEWTON_STEPS, np.flatnonzero(crawling)
        z, at, later = self._by_optax(*rest)
        return z, at, np.where(crawling, later, converged), "Gauss-Newton, then L-BFGS"

    def _by_newton(self, most: int) -> _State:
        z, free, _ = self.starts
        parts = (kind._make(kind._fields) for kind in (Linearised, Region))
        blank = jax.tree.structure(_State._make((0, *parts, 0, 0)))

        def round(state: _State | None, steps: int) -> list[np.ndarray]:
            no = np.zeros(len(z), bool)
            state = self._after(steps, state or _State(z, self._at(z), Region.around(z), no, no))
            hopeless = state.hopeless | self._behind(state.at, state.converged(free))
            return jax.tree.leaves(state._replace(hopeless=hopeless))

        state: Any = None
        for index, done in enumerate(range(0, most, _STEPS_PER_ROUND)):
            given = state, min(_STEPS_PER_ROUND, most - done)
            leaves = self.store.remember(f"newton-{index}", given, functools.partial(round, *given))
            if not (state := jax.tree.unflatten(blank, leaves)).active(free).any():
                break
        return state

    def _after(self, steps: int, state: _State) -> _State:
        """A device that would wait for the host loops by itself, at the cost of another program.

        The steps need float64, and the host sums several populations' slopes.
        """
        problem, free = self.problem, self.starts.free
        if (
            device_profile().stride > 1
            and len(free) > 1
            and is_float64()
            and type(problem) is Problem
        ):
            members, block = Each((self.starts, state)), problem.model.batch_size()
            return map_members(_newton, problem, members, self.effort.key, steps, block=block)
        for _ in range(steps):
            if not (rows := np.flatnonzero(state.active(free))).size:
                break
            moved = taken(rows, state).stepped(free[rows], functools.partial(self._at, rows=rows))
            state = placed(rows, state, moved)
        return state

    def _by_optax(self, starts: _Starts, most: int, rows: np.ndarray) -> tuple[Any, Any, Any]:
        """Rounds for some `rows`. What a Newton step could still gain says when to stop."""
        problem, key, optimiser = self.problem, self.effort.key, self.effort.optimiser
        now = map_members(_begin, Each(starts.z), block=1, optimiser=optimiser)
        converged = np.zeros(len(starts.z), bool)

        def advanced(now: Descent, rows: np.ndarray, steps: int) -> list[np.ndarray]:
            own = Each(taken(rows, (starts, now)))
            moved = map_members(_advance, problem, own, key, steps, block=1, optimiser=optimiser)
            return jax.tree.leaves(placed(rows, now, moved))

        for index, done in enumerate(range(0, most, _OPTAX_ROUND)):
            work = functools.partial(advanced, now, rows, min(_OPTAX_ROUND, most - done))
            leaves = self.store.remember(f"descent-{index}", (now, rows), work)
            before, now = now, jax.tree.unflatten(jax.tree.structure(now), leaves)
            if problem.model.stochastic:
                continue
            gain = _expected_gain(here := self._at(now.best.x), starts.free)
            with np.errstate(invalid="ignore"):
                stalled = _is_slight(before.best.value - now.best.value, now.best.value)
            # A line search stalls only at a kink or a bound. A user's rate may just be too small.
            converged |= (gain < by_precision(1e-5, 1e-3)) | (stalled & (optimiser is None))
            converged &= np.isfinite(here.loss)
            ended = (converged & stalled) | (gain < by_precision(1e-9, 1e-6)) | np.isinf(here.loss)
            ended |= np.all(now.last.x == before.last.x, axis=1) | self._behind(here, converged)
            if not (rows := rows[~ended[rows]]).size:
                break
        if problem.model.stochastic:
            return self._judged(now.best.x, self._in_lanes(now.best.x, fresh_key(key)))
        return now.best.x, here, converged

    def _with_noise(self, steps: int) -> tuple[Any, Any, Any]:
        """Gauss-Newton steps on fresh keys. Their second half averages the noise away."""

        def at(index: int, z: np.ndarray) -> Linearised:
            work = functools.partial(self._in_lanes, z, fresh_key(self.effort.key, index))
            return Linearised._make(self.store.remember(f"natural-{index}", z, work))

        (z, free, _), curvature = self.starts, None
        for index in range(steps):
            gradient, now = _slopes(at(index, z))
            # Mostly the earlier curvature, whose noise is independent of this gradient's.
            curvature = now if curvature is None else 0.6 * curvature + 0.4 * now
            # Shorter steps than without noise, and none of note where the data say nothing.
            step = newton_step(2 * gradient, curvature + 0.25 * np.eye(z.shape[1]), free) / 2
            z = (z + step / max(index - steps // 2 + 1, 1)).astype(z.dtype)
        return self._judged(z, at(steps, z))

    def _at(self, z: np.ndarray, rows: Any = slice(None)) -> Linearised:
        own = taken(rows, self.starts.own)
        return self.problem.linearise_each(z, self.effort.key, own, of=len(self.starts.z))

    def _in_lanes(self, z: np.ndarray, key: PRNGKeyArray) -> Linearised:
        return jax.device_get(_linearise_together(self.problem, self.starts._replace(z=z), key))

    def _judged(self, z: np.ndarray, at: Linearised) -> tuple[Any, Any, Any]:
        """On a key that the search never saw, what is left to gain must be sampling noise."""
        free = self.starts.free
        return z, at, np.isfinite(at.loss) & (_expected_gain(at, free) < 0.5 + free.sum(axis=1))

    def _behind(self, at: Linearised, converged: np.ndarray) -> np.ndarray:
        """Those with far less left to gain than their distance from a rival that has finished."""
        finished = np.where(converged, at.loss, np.inf)
        best = np.repeat(finished.reshape(-1, self.rivals).min(axis=1), self.rivals)
        with np.errstate(invalid="ignore"):
            return at.loss - 100 * _expected_gain(at, self.starts.free) > best + 1


def _differing(problems: Sequence[Problem]) -> Any:
    """A row for each, of only the leaves that differ, so that a batch works on the rest once."""

    def rows(*leaves: Any) -> np.ndarray | None:
        same = all(leaf is leaves[0] or np.array_equal(leaf, leaves[0]) for leaf in leaves)
        return None if same else np.stack(leaves)

    alone = all(own is problems[0] for own in problems)
    return None if alone else jax.tree.map(rows, *problems)


def _is_slight(fall: Any, loss: Any) -> Any:
    return abs(fall) < by_precision(1e-9, 1e-5) * abs(loss).clip(1)


def _is_sound(at: Linearised) -> Any:
    return (abs(at.loss) < np.inf) & (abs(at.gradient) < np.inf).all(axis=-1)


def _slopes(at: Linearised) -> Slopes:
    finite = functools.partial(at.gradient.__array_namespace__().nan_to_num, posinf=0, neginf=0)
    return finite(at.gradient.astype(float)), finite(at.curvature.astype(float))


def _expected_gain(at: Linearised, free: Any) -> Any:
    """How much a Newton step would lower the loss."""
    xp, (gradient, curvature) = at.gradient.__array_namespace__(), _slopes(at)
    gain = 0.5 * abs(xp.vecdot(gradient, newton_step(gradient, curvature, free)))
    return xp.where(xp.isfinite(at.gradient).all(axis=-1), gain, np.inf)


@compiled
def _newton(problem: Problem, member: Any, key: PRNGKeyArray, steps: int) -> _State:
    (_, free, own), state = member
    linearise = functools.partial(eqx.combine(own, problem).linearise, key=key)
    return jax.lax.while_loop(
        lambda now: (now[0] < steps) & now[1].active(free),
        lambda now: (now[0] + 1, now[1].stepped(free, linearise)),
        (0, state),
    )[1]


@compiled
def _begin(z: Vector, *, optimiser: Optimiser | None) -> Descent:
    return Descent.begin(or_lbfgs(optimiser), z)


@compiled
def _advance(
    problem: Problem, member: Any, key: PRNGKeyArray, steps: int, *, optimiser: Optimiser | None
) -> Descent:
    start, now = member
    own, noisy = eqx.combine(start.own, problem), problem.model.stochastic

    def held(z: Vector) -> Vector:
        return jnp.where(start.free, z, start.z)

    def loss(z: Vector, count: Array) -> Array:
        return own.loss(held(z), jax.random.fold_in(key, count) if noisy else key)

    method, blur = or_lbfgs(optimiser), by_precision(0.0, 3e-4)
    return descend(method, loss, now, steps, project=held, rounding=blur, noisy=noisy)


@compiled
def _linearise_together(problem: Problem, starts: _Starts, key: PRNGKeyArray) -> Linearised:
    # One call: starts are lanes on shared random numbers, and replicates take the devices.
    return jax.vmap(lambda start: eqx.combine(start.own, problem).linearise(start.z, key))(starts)
