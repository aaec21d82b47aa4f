"""Finding the minimum of a calibration's loss from many starts at once."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hpvjax.inference.problem import Linearised, Problem
from hpvjax.numerics.descent import Descent, descend
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.rows import placed, taken
from hpvjax.numerics.trust import LONGEST_STEP, Region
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


class Starts(NamedTuple):
    """A row for each search: where it begins, which parameters move, and its own model values."""

    z: Float[np.ndarray, "starts fitted"]
    free: Bool[np.ndarray, "starts fitted"]
    values: dict[str, Any]


class Found(NamedTuple):
    """A row for each search."""

    z: np.ndarray
    at: Linearised
    converged: np.ndarray
    optimiser: str

    def winners(self, rivals: int) -> np.ndarray:
        """The best row in each run of `rivals`. Of ties, one that converged, then the earliest."""
        loss = (self.at.loss - 1e-6 * self.converged).reshape(-1, rivals)
        best = np.argmax(loss <= loss.min(axis=1, keepdims=True) + 1e-7, axis=1)
        return best + rivals * np.arange(len(loss))


class Effort(NamedTuple):
    """The options of `calibrate` that say how to search."""

    key: PRNGKeyArray
    optimiser: Optimiser | None = None
    iterations: int | None = None
    folder: Folder | None = None

    def search(self, problem: Problem, starts: Starts, rivals: int = 1, name: str = "") -> Found:
        """With its rounds saved under `name`."""
        store = Checkpoint(within(self.folder, name), problem, starts, self.optimiser)
        return search(problem, starts, self, store, rivals)


def search(
    problem: Problem, starts: Starts, effort: Effort, store: Checkpoint, rivals: int = 1
) -> Found:
    """Descend from every start. Each run of `rivals` starts competes for one answer.

    Gauss-Newton steps need only the Jacobian's program, and usually suffice. Where they crawl,
    optax's L-BFGS takes over.
    """
    key, optimiser, iterations, _ = effort
    own, noisy = _Search(problem, starts, key, rivals, store), problem.model.stochastic
    with track("Calibrating"):
        if optimiser is not None:
            most = iterations or (_OPTAX_ROUND if noisy else _DEFAULT_OPTAX_STEPS)
            first = taken(0, starts), _begin(starts.z[0], optimiser=optimiser)
            one_round = functools.partial(_advance.function, optimiser=optimiser)
            store.bind(Work(one_round, (problem, first, key, 1), (starts, most)))
            return own.by_optax(optimiser, most, np.arange(len(starts.z)))
        store.bind(_work(problem, starts, key, slopes=store.user_code), by_form=True)
        if noisy:
            return own.with_noise(iterations or _DEFAULT_NOISY_STEPS)
        most = iterations or _DEFAULT_EVALUATIONS
        state = own.by_newton(min(most, _GAUSS_NEWTON_STEPS))
        converged, crawling = state.converged(starts.free), state.active(starts.free)
        if most <= _GAUSS_NEWTON_STEPS or not crawling.any():
            return Found(state.z, state.at, converged, "Gauss-Newton")
        own = own._replace(starts=starts._replace(z=state.z))
        found = own.by_optax(None, most - _GAUSS_NEWTON_STEPS, np.flatnonzero(crawling))
        return found._replace(converged=np.where(crawling, found.converged, converged))


class _State(NamedTuple):
    """A row for each search."""

    z: np.ndarray
    at: Linearised
    region: Region
    stalled: np.ndarray
    hopeless: np.ndarray

    @classmethod
    def of(cls, leaves: Sequence[Any]) -> "_State":
        end = 1 + len(Linearised._fields)
        return cls(leaves[0], Linearised(*leaves[1:end]), Region(*leaves[end:-2]), *leaves[-2:])

    def converged(self, free: np.ndarray) -> np.ndarray:
        settled = self.stalled | (_expected_gain(self.at, free) < by_precision(1e-11, 1e-4))
        return np.isfinite(self.at.loss) & settled

    def active(self, free: np.ndarray) -> np.ndarray:
        sound = np.isfinite(self.at.loss) & np.isfinite(self.at.gradient).all(axis=1)
        return sound & ~self.converged(free) & ~self.hopeless


class _Search(NamedTuple):
    problem: Problem
    starts: Starts
    key: PRNGKeyArray
    rivals: int
    store: Checkpoint

    def by_newton(self, most: int) -> _State:
        z, free, _ = self.starts

        def round(state: _State | None, steps: int) -> list[np.ndarray]:
            no = np.zeros(len(z), bool)
            state = state or _State(z, self._at(z), Region.around(z), no, no)
            for _ in range(steps):
                if not (rows := np.flatnonzero(state.active(free))).size:
                    break
                state = placed(rows, state, self._stepped(taken(rows, state), rows))
            hopeless = state.hopeless | self._behind(state.at, state.converged(free))
            return jax.tree.leaves(state._replace(hopeless=hopeless))

        state = None
        for index, done in enumerate(range(0, most, _STEPS_PER_ROUND)):
            steps = min(_STEPS_PER_ROUND, most - done)
            work = functools.partial(round, state, steps)
            state = _State.of(self.store.remember(f"newton-{index}", (state, steps), work))
            if not state.active(free).any():
                break
        assert state is not None
        return state

    def by_optax(self, optimiser: Optimiser | None, most: int, rows: np.ndarray) -> Found:
        """Rounds for some `rows`. What a Newton step could still gain says when to stop."""
        problem, starts, key, _, store = self
        now = map_members(_begin, Each(starts.z), block=1, optimiser=optimiser)
        name = optimiser.name if optimiser else "Gauss-Newton, then L-BFGS"
        converged = np.zeros(len(starts.z), bool)

        def advanced(now: Descent, rows: np.ndarray, steps: int) -> list[np.ndarray]:
            own = Each(taken(rows, (starts, now)))
            moved = map_members(_advance, problem, own, key, steps, block=1, optimiser=optimiser)
            return jax.tree.leaves(placed(rows, now, moved))

        for index, done in enumerate(range(0, most, _OPTAX_ROUND)):
            work = functools.partial(advanced, now, rows, min(_OPTAX_ROUND, most - done))
            leaves = store.remember(f"descent-{index}", (now, rows), work)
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
            return self._judged(now.best.x, self._in_lanes(now.best.x, fresh_key(key)), name)
        return Found(now.best.x, here, converged, name)

    def with_noise(self, steps: int) -> Found:
        """Gauss-Newton steps on fresh keys. Their second half averages the noise away."""

        def at(index: int, z: np.ndarray) -> Linearised:
            work = functools.partial(self._in_lanes, z, fresh_key(self.key, index))
            return Linearised._make(self.store.remember(f"natural-{index}", z, work))

        (z, free, _), curvature = self.starts, None
        for index in range(steps):
            gradient, now = _slopes(at(index, z))
            # Mostly the earlier curvature, whose noise is independent of this gradient's.
            curvature = now if curvature is None else 0.6 * curvature + 0.4 * now
            # Shorter steps than without noise, and none of note where the data say nothing.
            step = _newton_step(2 * gradient, curvature + 0.25 * np.eye(z.shape[1]), free) / 2
            z = (z + step / max(index - steps // 2 + 1, 1)).astype(z.dtype)
        return self._judged(z, at(steps, z), "natural gradient")

    def _at(self, z: np.ndarray, rows: Any = slice(None)) -> Linearised:
        values = taken(rows, self.starts.values)
        return self.problem.linearise_each(z, self.key, values, of=len(self.starts.z))

    def _in_lanes(self, z: np.ndarray, key: PRNGKeyArray) -> Linearised:
        return jax.device_get(_linearise_together(self.problem, self.starts._replace(z=z), key))

    def _judged(self, z: np.ndarray, at: Linearised, name: str) -> Found:
        """On a key that the search never saw, what is left to gain must be sampling noise."""
        noise = 0.5 + self.starts.free.sum(axis=1)
        settled = _expected_gain(at, self.starts.free) < noise
        return Found(z, at, np.isfinite(at.loss) & settled, name)

    def _stepped(self, here: _State, rows: np.ndarray) -> _State:
        """After one trial in each of `rows`, kept where it lowers the loss."""
        free = self.starts.free[rows]
        trial = (here.z + here.region.step(*_slopes(here.at), free)).astype(here.z.dtype)
        there = self._at(trial, rows)
        sound = np.isfinite(there.loss) & np.isfinite(there.gradient).all(axis=1)
        fall = np.where(sound, np.asarray(here.at.loss, dtype=float) - there.loss, -np.inf)
        step = (trial - here.z).astype(float)
        region = here.region.after(step, fall, _slopes(here.at), _slopes(there))
        # A kink, or a bound that is only approached, stalls the search at its minimum.
        stalled = _is_slight(fall, here.at.loss) & (_expected_gain(here.at, free) < 1e-3)
        cornered = region.radius < by_precision(1e-8, 1e-4)
        z, at = placed(fall > 0, (here.z, here.at), taken(fall > 0, (trial, there)))
        return _State(z, at, region, stalled | cornered, here.hopeless)

    def _behind(self, at: Linearised, converged: np.ndarray) -> np.ndarray:
        """Those with far less left to gain than their distance from a rival that has finished."""
        finished = np.where(converged, at.loss, np.inf)
        best = np.repeat(finished.reshape(-1, self.rivals).min(axis=1), self.rivals)
        with np.errstate(invalid="ignore"):
            return at.loss - 100 * _expected_gain(at, self.starts.free) > best + 1


def _is_slight(fall: np.ndarray, loss: Any) -> np.ndarray:
    return np.abs(fall) < by_precision(1e-9, 1e-5) * np.maximum(np.abs(loss), 1)


def _slopes(at: Linearised) -> tuple[np.ndarray, np.ndarray]:
    gradient, curvature = (
        np.nan_to_num(np.asarray(part, dtype=float), posinf=0, neginf=0)
        for part in (at.gradient, at.curvature)
    )
    return gradient, curvature


@compiled
def _begin(z: Vector, *, optimiser: Optimiser | None) -> Descent:
    return Descent.begin(or_lbfgs(optimiser), z)


@compiled
def _advance(
    problem: Problem, member: Any, key: PRNGKeyArray, steps: int, *, optimiser: Optimiser | None
) -> Descent:
    start, now = member
    own, noisy = problem.for_member(start.values), problem.model.stochastic

    def held(z: Vector) -> Vector:
        return jnp.where(start.free, z, start.z)

    def loss(z: Vector, count: Array) -> Array:
        return own.loss(held(z), jax.random.fold_in(key, count) if noisy else key)

    method, blur = or_lbfgs(optimiser), by_precision(0.0, 3e-4)
    return descend(method, loss, now, steps, project=held, rounding=blur, noisy=noisy)


@compiled
def _linearise_together(problem: Problem, starts: Starts, key: PRNGKeyArray) -> Linearised:
    # One call: starts are lanes on shared random numbers, and replicates take the devices.
    return jax.vmap(lambda start: problem.for_member(start.values).linearise(start.z, key))(starts)


def _work(problem: Problem, starts: Starts, key: PRNGKeyArray, *, slopes: bool) -> Work:
    """The loss, with its `slopes` if they may come from a user's own rules of differentiation."""

    def loss(problem: Problem, start: Any, key: PRNGKeyArray) -> Any:
        own, z = problem.for_member(start.values), start.z
        return own.linearise(z, key) if slopes else own.loss(z, key)

    return Work(loss, (problem, taken(0, starts), key), (starts, key))


def _newton_step(gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray) -> np.ndarray:
    pull, curvature = gradient * free, curvature * free[:, :, None] * free[:, None, :]
    damping = (
        np.abs(pull).max(axis=1) / LONGEST_STEP + 1e-12 * np.abs(curvature).max(axis=(1, 2)) + 1e-12
    )
    damped = curvature + damping[:, None, None] * np.eye(free.shape[1])
    return -np.linalg.solve(damped, pull[..., None])[..., 0]


def _expected_gain(at: Linearised, free: np.ndarray) -> np.ndarray:
    """How much a Newton step would lower the loss."""
    gradient, curvature = _slopes(at)
    gain = 0.5 * np.sum(gradient * _newton_step(gradient, curvature, free), axis=1)
    return np.where(np.all(np.isfinite(at.gradient), axis=1), np.abs(gain), np.inf)
