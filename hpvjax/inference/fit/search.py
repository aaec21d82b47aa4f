"""Finding the minimum of a calibration's loss from many starts at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hpvjax.inference.problem import Linearised, Problem, linearise_each
from hpvjax.numerics.descent import Descent, begin_descent, descend
from hpvjax.numerics.linear import Square, Vector, inverse_root
from hpvjax.numerics.minimise import lbfgs
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.trust import LONGEST_STEP, Region
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.identity import Work
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.runtime.programs import compiled
from hpvjax.runtime.progress import track
from hpvjax.solve.members import fresh_key

_STEPS_PER_ROUND = 20
_GAUSS_NEWTON_ROUNDS = 8
_DEFAULT_EVALUATIONS = 800
_DEFAULT_NOISY_STEPS = 14
_OWN_ROUND = 100
_DEFAULT_OWN_STEPS = 5000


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


def search(
    problem: Any,
    starts: Starts,
    key: PRNGKeyArray,
    *,
    optimiser: Optimiser | None = None,
    iterations: int | None = None,
    rivals: int = 1,
    checkpoint: Checkpoint | None = None,
    linearise: Callable[..., Linearised] = linearise_each,
) -> Found:
    """Descend from every start. Each run of `rivals` starts competes for one answer.

    Gauss-Newton steps need only the Jacobian's program, and usually suffice. Where they crawl,
    optax's L-BFGS takes over, in coordinates that their curvature makes round.
    """
    store = checkpoint or Checkpoint(None)

    def at(z: np.ndarray, rows: np.ndarray) -> Linearised:
        values = {name: column[rows] for name, column in starts.values.items()}
        return linearise(problem, z[rows], key, values, of=len(z))

    with track("Calibrating"):
        if optimiser is not None:
            return _own_search(problem, starts, key, optimiser, iterations, rivals, store, at)
        store.bind(_work(problem, starts, key, slopes=store.user_code), by_form=True)
        if problem.model.stochastic:
            return _noisy_search(problem, starts, key, iterations or _DEFAULT_NOISY_STEPS, store)

        def finish(state: _State, rows: np.ndarray) -> np.ndarray:
            own = (starts._replace(z=state.z), state.at.curvature, state.at.gradient)
            own = jax.tree.map(lambda leaf: leaf[rows], own)
            moved = state.z.copy()
            moved[rows] = map_members(_quasi_newton, problem, Each(own), key, block=1)
            return moved

        def round(state: _State | None, index: int, steps: int) -> list[np.ndarray]:
            count = len(starts.z)
            state = state or _State(
                starts.z, at(starts.z, np.arange(count)), Region.around(starts.z),
                np.zeros(count, bool), np.zeros(count, bool),
            )  # fmt: skip
            for _ in range(steps if index < _GAUSS_NEWTON_ROUNDS else 1):
                if not (rows := np.flatnonzero(state.active(starts.free))).size:
                    break
                state = _stepped(
                    state, starts.free, rows, at, finish if index >= _GAUSS_NEWTON_ROUNDS else None
                )
            hopeless = state.hopeless | _behind(
                state.at, state.converged(starts.free), starts.free, rivals
            )
            return jax.tree.leaves(state._replace(hopeless=hopeless))

        state, most = None, iterations or _DEFAULT_EVALUATIONS
        for index, done in enumerate(range(0, most, _STEPS_PER_ROUND)):
            steps = min(_STEPS_PER_ROUND, most - done)
            work = functools.partial(round, state, index, steps)
            state = _State.of(store.remember(f"newton-{index}", (state, steps), work))
            if not state.active(starts.free).any():
                break
    assert state is not None
    name = "Gauss-Newton" + ", then L-BFGS" * (index >= _GAUSS_NEWTON_ROUNDS)
    return Found(state.z, state.at, state.converged(starts.free), name)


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
        settled = self.stalled | (_expected_gain(self.at, free) < _gain_tolerance())
        return np.isfinite(self.at.loss) & settled

    def active(self, free: np.ndarray) -> np.ndarray:
        sound = np.isfinite(self.at.loss) & np.isfinite(self.at.gradient).all(axis=1)
        return sound & ~self.converged(free) & ~self.hopeless


def _stepped(
    state: _State,
    free: np.ndarray,
    rows: np.ndarray,
    at: Callable[[np.ndarray, np.ndarray], Linearised],
    finish: Callable[[_State, np.ndarray], np.ndarray] | None,
) -> _State:
    """After one trial in each of `rows`, kept where it lowers the loss."""
    here, trial = jax.tree.map(lambda leaf: leaf[rows], state), state.z.copy()
    if finish is None:
        trial[rows] += here.region.step(*_slopes(here.at), free[rows])
    else:
        trial = finish(state, rows)
    there = at(trial, rows)
    sound = np.isfinite(there.loss) & np.isfinite(there.gradient).all(axis=1)
    fall = np.where(sound, np.asarray(here.at.loss, dtype=float) - there.loss, -np.inf)
    step = (trial[rows] - here.z).astype(float)
    region = here.region.after(step, fall, _slopes(here.at), _slopes(there))
    # A kink, or a bound that is only approached, stalls the search at its minimum.
    slight = np.abs(fall) < by_precision(1e-9, 1e-5) * np.maximum(np.abs(here.at.loss), 1)
    cornered = region.radius < by_precision(1e-8, 1e-4)
    stalled = slight & (finish is not None or _expected_gain(here.at, free[rows]) < 1e-3)

    def better(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.where((fall > 0).reshape(-1, *(1,) * (new.ndim - 1)), new, old)

    z, kept = jax.tree.map(better, (trial[rows], there), (here.z, here.at))
    new = _State(z, kept, region, stalled | cornered, here.hopeless)
    return jax.tree.map(functools.partial(_placed, rows), state, new)


def _slopes(at: Linearised) -> tuple[np.ndarray, np.ndarray]:
    gradient, curvature = (
        np.nan_to_num(np.asarray(part, dtype=float), posinf=0, neginf=0)
        for part in (at.gradient, at.curvature)
    )
    return gradient, curvature


def _behind(at: Linearised, converged: np.ndarray, free: np.ndarray, rivals: int) -> np.ndarray:
    """Those with far less left to gain than their distance from a rival that has finished."""
    finished = np.where(converged, at.loss, np.inf)
    best = np.repeat(finished.reshape(-1, rivals).min(axis=1), rivals)
    with np.errstate(invalid="ignore"):
        return at.loss - 100 * _expected_gain(at, free) > best + 1


def _own_search(
    problem: Problem,
    starts: Starts,
    key: PRNGKeyArray,
    optimiser: Optimiser,
    iterations: int | None,
    rivals: int,
    store: Checkpoint,
    at: Callable[[np.ndarray, np.ndarray], Linearised],
) -> Found:
    """Rounds of a user's optimiser. What a Newton step could still gain says when to stop."""
    every, noisy, name = np.arange(len(starts.z)), problem.model.stochastic, optimiser.name
    most = iterations or (_OWN_ROUND if noisy else _DEFAULT_OWN_STEPS)
    now = map_members(_begin, Each(starts.z), block=1, optimiser=optimiser)
    first = jax.tree.map(lambda leaf: leaf[0], (starts, now))
    one_round = functools.partial(_advance.function, optimiser=optimiser)
    store.bind(Work(one_round, (problem, first, key, 1), (starts, most)))

    def advanced(now: Descent, rows: np.ndarray, steps: int) -> list[np.ndarray]:
        own = Each(jax.tree.map(lambda leaf: leaf[rows], (starts, now)))
        moved = map_members(_advance, problem, own, key, steps, block=1, optimiser=optimiser)
        return jax.tree.leaves(jax.tree.map(functools.partial(_placed, rows), now, moved))

    rows = every
    for index, done in enumerate(range(0, most, _OWN_ROUND)):
        work = functools.partial(advanced, now, rows, min(_OWN_ROUND, most - done))
        leaves = store.remember(f"optax-{index}", (now, rows), work)
        before, now = now, jax.tree.unflatten(jax.tree.structure(now), leaves)
        if noisy:
            continue
        gain = _expected_gain(here := at(now.best, every), starts.free)
        converged = np.isfinite(here.loss) & (gain < by_precision(1e-5, 1e-3))
        ended = now.stuck | np.all(now.x == before.x, axis=1) | (gain < by_precision(1e-9, 1e-6))
        ended |= (converged & np.all(now.best == before.best, axis=1)) | _behind(
            here, converged, starts.free, rivals
        )
        if not (rows := rows[~ended[rows]]).size:
            break
    if not noisy:
        return Found(now.best, here, converged, name)
    here = Linearised._make(
        map(np.asarray, _in_lanes(problem, fresh_key(key), starts._replace(z=now.x)))
    )
    return Found(now.x, here, _within_noise(here, starts.free), name)


@compiled
def _begin(z: Vector, *, optimiser: Optimiser) -> Descent:
    return optimiser(begin_descent, z)


@compiled
def _advance(
    problem: Problem, member: Any, key: PRNGKeyArray, steps: int, *, optimiser: Optimiser
) -> Descent:
    start, now = member
    own = problem.for_member(start.values)

    def loss(z: Vector, count: Array) -> Array:
        return own.loss(z, jax.random.fold_in(key, count) if own.model.stochastic else key)

    return optimiser(descend, loss, now, start.free, steps)


def _placed(rows: np.ndarray, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[rows] = part
    return whole


@compiled
def _quasi_newton(
    problem: Problem, member: tuple[Any, Square, Vector], key: PRNGKeyArray
) -> Vector:
    """Where one round of L-BFGS ends."""
    start, curvature, gradient = member
    own, basis = problem.for_member(start.values), _whitening(curvature, gradient, start.free)
    # Scaled to the Newton step's length, which L-BFGS takes as the unit of its first step.
    length = jnp.maximum(jnp.linalg.norm(basis.T @ gradient), 1.0)

    def place(u: Vector) -> Vector:
        return start.z + length * jnp.sum(basis * u[None, :], axis=1)

    best, _ = lbfgs(
        lambda u: (own.loss(place(u), key) / length**2, None),
        jnp.zeros_like(start.z),
        -jnp.inf,
        jnp.inf,
        aux=None,
        tolerance=0.1 * _gain_tolerance() ** 0.5 / length,
        evaluations=_STEPS_PER_ROUND,
    )
    return jnp.nan_to_num(place(best.x))


@compiled
def _in_lanes(problem: Problem, key: PRNGKeyArray, starts: Starts) -> tuple[Array, ...]:
    # One call: starts are lanes on shared random numbers, and replicates take the devices.
    return tuple(
        jax.vmap(lambda start: problem.for_member(start.values).linearise(start.z, key))(starts)
    )


def _work(problem: Problem, starts: Starts, key: PRNGKeyArray, *, slopes: bool) -> Work:
    """The loss, with its `slopes` if they may come from a user's own rules of differentiation."""

    def loss(problem: Problem, start: Any, key: PRNGKeyArray) -> Any:
        own, z = problem.for_member(start.values), start.z
        return own.linearise_sum(z, key) if slopes else own.weighted_sum(*own.predict(z, key), z)

    return Work(loss, (problem, jax.tree.map(lambda leaf: leaf[0], starts), key), (starts, key))


def _gain_tolerance() -> float:
    return by_precision(1e-11, 1e-4)


def _expected_gain(at: Linearised, free: np.ndarray) -> np.ndarray:
    """How much a Newton step would lower the loss."""
    pull, curvature = _slopes(at)
    pull, curvature = pull * free, curvature * free[:, :, None] * free[:, None, :]
    damping = (
        np.abs(pull).max(axis=1) / LONGEST_STEP + 1e-12 * np.abs(curvature).max(axis=(1, 2)) + 1e-12
    )
    damped = curvature + damping[:, None, None] * np.eye(free.shape[1])
    gain = 0.5 * np.sum(pull * np.linalg.solve(damped, pull[..., None])[..., 0], axis=1)
    return np.where(np.all(np.isfinite(at.gradient), axis=1), np.abs(gain), np.inf)


def _whitening(curvature: Square, gradient: Vector, free: Array) -> Square:
    """A change of coordinates under which the loss is round, so that L-BFGS starts as Newton."""
    curvature = jnp.where(free[:, None] & free[None, :], curvature, 0.0)
    pull = jnp.max(jnp.abs(jnp.where(free, gradient, 0.0)))
    damping = pull / LONGEST_STEP + by_precision(1e-12, 1e-6) * jnp.max(curvature) + 1e-9
    return jnp.where(free[:, None], inverse_root(curvature + damping * jnp.eye(free.size)), 0.0)


def _noisy_search(
    problem: Problem, starts: Starts, key: PRNGKeyArray, steps: int, store: Checkpoint
) -> Found:
    """Natural-gradient descent on fresh keys. Its second half averages the noise away."""
    import optax

    def linearise(index: int, z: Any) -> Linearised:
        fresh, here = fresh_key(key, index), starts._replace(z=np.asarray(z))
        return Linearised._make(
            store.remember(f"natural-{index}", here.z, lambda: _in_lanes(problem, fresh, here))
        )

    descent = optax.sgd(lambda count: 1 / jnp.maximum(count - steps // 2 + 1, 1))
    z: Any = jnp.asarray(starts.z)
    state, curvature = descent.init(z), None
    for index in range(steps):
        at = linearise(index, z)
        # Mostly the earlier curvature, whose noise is independent of this gradient's.
        now = np.nan_to_num(at.curvature, posinf=0)
        curvature = now if curvature is None else 0.6 * curvature + 0.4 * now
        update, state = descent.update(
            _natural_gradients(curvature, at.gradient, starts.free), state
        )
        z = optax.apply_updates(z, update)
    at = linearise(steps, z)
    return Found(np.asarray(z), at, _within_noise(at, starts.free), "natural gradient")


def _within_noise(at: Linearised, free: np.ndarray) -> np.ndarray:
    """On a key that the search never saw, what is left to gain must be sampling noise."""
    return np.isfinite(at.loss) & (_expected_gain(at, free) < 0.5 + free.sum(axis=1))


@compiled
@jax.vmap
def _natural_gradients(curvature: Square, gradient: Vector, free: Array) -> Vector:
    gradient = jnp.nan_to_num(gradient, posinf=0, neginf=0)
    # Shorter steps than without noise, and none of note where the data say nothing.
    basis = _whitening(curvature + 0.25 * jnp.eye(free.size), 2 * gradient, free)
    return basis @ (basis.T @ gradient)
