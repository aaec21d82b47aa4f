"""Minimising within a box by optax, in loops that compile their objective once and vmap well."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar

_MEMORY = 10
_SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 12
# What an optax step is multiplied by: after a rise, after a fall, and if the first one rises.
_SHORTER, _LONGER, _RETRY = 0.7, 1.05, 0.2
_INSIDE = 1e-4


class Point(NamedTuple):
    """A place, with the objective's value, gradient and other results there."""

    x: Vector
    value: Scalar
    gradient: Vector
    aux: PyTree


class _Search(NamedTuple):
    best: Point
    direction: Vector
    memory: Any
    backtracks: Int[Array, ""]
    idle: Int[Array, ""]
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


def lbfgs(
    objective: Callable[[Vector], tuple[Scalar, PyTree]],
    start: Vector,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    aux: PyTree,
    tolerance: ArrayLike,
    evaluations: ArrayLike,
    reach: float = 1.0,
) -> tuple[Point, Bool[Array, ""]]:
    """Projected L-BFGS. Gives the best point, and whether no better one could be found nearby.

    The line search shares the main loop, so members of a batch never wait for each other's
    backtracking. `aux` is the objective's second result until it is evaluated. No step moves a
    coordinate further than `reach`, and a step to an undefined value is taken back.
    """
    import optax

    quasi_newton = optax.scale_by_lbfgs(_MEMORY)
    rounding = 4 * jnp.finfo(start.dtype).eps

    def project(x: Vector) -> Vector:
        return optax.projections.projection_box(x, lower, upper)

    def new_direction(old: Point, new: Point, memory: Any) -> tuple[Vector, Any]:
        x, gradient = new.x, new.gradient
        free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        pull, moved = jnp.where(free, gradient, 0.0), jnp.where(free, x - old.x, 0.0)
        turn = jnp.where(free, gradient - old.gradient, 0.0)
        # Where the objective is flat or concave, pretend to a curvature that lengthens the step.
        least = jnp.max(jnp.abs(pull)) / (100 * reach) * jnp.vdot(moved, moved)
        curvature = jnp.vdot(moved, turn)
        turn += moved * jnp.where(
            curvature < least, (least - curvature) / jnp.vdot(moved, moved), 0
        )
        # Earlier steps count only through the coordinates that are still free.
        steps = jnp.where(free[None, :], memory.diff_params_memory, 0.0)
        turns = jnp.where(free[None, :], memory.diff_updates_memory, 0.0)
        products = jnp.sum(steps * turns, axis=1)
        sound = products > 1e-8 * jnp.linalg.norm(steps, axis=1) * jnp.linalg.norm(turns, axis=1)
        memory = memory._replace(
            params=x - moved,
            updates=pull - turn,
            diff_params_memory=steps,
            diff_updates_memory=turns,
            weights_memory=jnp.where(sound, 1 / products, 0.0),
        )
        scaled, memory = quasi_newton.update(pull, memory, x)
        descends = jnp.vdot(scaled, pull) > 0
        return -jnp.where(descends, scaled, pull), memory

    def step(search: _Search) -> _Search:
        best, first = search.best, search.evaluations == 0
        x = project(best.x + jnp.clip(search.direction, -reach, reach))
        (value, extra), gradient = jax.value_and_grad(objective, has_aux=True)(x)
        trial = Point(x, value, gradient, extra)
        slope = jnp.vdot(best.gradient, x - best.x)
        sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        accept = first | (
            sound & (value <= best.value + _SUFFICIENT_DECREASE * jnp.minimum(slope, 0))
        )
        onward, memory = new_direction(best, trial, search.memory)

        parabola = -slope / (2 * (value - best.value - slope))
        shrink = jnp.where(sound & (slope < 0), jnp.clip(parabola, 0.1, 0.5), 0.25)
        longest = jnp.max(jnp.abs(search.direction))
        retry = search.direction * shrink * jnp.minimum(1, 4 * reach / longest)

        negligible = jnp.abs(best.value - value) <= rounding * jnp.maximum(jnp.abs(value), 1)
        idle = jnp.where(negligible, search.idle + 1, jnp.where(accept, 0, search.idle))
        backtracks = jnp.where(accept, 0, search.backtracks + 1)
        best, direction, memory = jax.tree.map(
            lambda a, b: jnp.where(accept, a, b),
            (trial, onward, memory),
            (best, retry, search.memory),
        )
        flat = jnp.max(jnp.abs(project(best.x - best.gradient) - best.x)) <= tolerance
        stuck = (idle >= 3) | (backtracks >= _MAX_BACKTRACKS)
        return _Search(
            best, direction, memory, backtracks, idle, search.evaluations + 1, flat | stuck
        )

    def unfinished(search: _Search) -> Array:
        alive = jnp.isfinite(search.best.value) & jnp.all(jnp.isfinite(search.best.gradient))
        onward = (search.evaluations == 0) | (alive & ~search.converged)
        return onward & (search.evaluations < evaluations)

    zero, count = jnp.zeros_like(start), jnp.zeros((), int)
    origin = Point(project(start), jnp.full((), jnp.inf, start.dtype), zero, aux)
    search = _Search(origin, zero, quasi_newton.init(start), count, count, count, jnp.array(False))
    search = jax.lax.while_loop(unfinished, step, search)
    return search.best, search.converged & jnp.isfinite(search.best.value)


class _Descent(NamedTuple):
    x: Vector
    values: Float[Array, " 2"]
    slopes: Float[Array, "2 n"]
    multiplier: Scalar
    curvature: Scalar
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


def along_constraint(
    both: Callable[[Vector], Float[Array, " 2"]],
    start: Vector,
    upper: Vector,
    *,
    tolerance: ArrayLike,
    evaluations: ArrayLike,
) -> tuple[Vector, Float[Array, " 2"], Scalar, Bool[Array, ""]]:
    """Spectral projected gradient, for an objective and one constraint in the box up to `upper`.

    Each step is projected onto the box and the linearised constraint together, so no penalty has
    to grow. Gives the place, its two values, the multiplier, and whether it is an optimum.
    """
    import optax

    def projected(now: _Descent) -> tuple[Vector, Scalar]:
        def at(multiplier: Array) -> Array:
            pull = (now.slopes[0] + multiplier * now.slopes[1]) / now.curvature
            return optax.projections.projection_box(now.x - pull, 0.0, upper)

        def breach(multiplier: Scalar) -> Scalar:
            return now.values[1] + jnp.sum(now.slopes[1] * (at(multiplier) - now.x))

        # The breach falls with the multiplier. It is bracketed by ratio, then nearly straight.
        def narrow(_: int, ends: Array) -> Array:
            middle = jnp.sqrt(ends[0] * ends[1])
            return jnp.where(jnp.array([True, False]) == (breach(middle) > 0), middle, ends)

        low, high = jax.lax.fori_loop(0, 24, narrow, jnp.array([1e-9, 1e6], start.dtype))
        over, under = breach(low), breach(high)
        share = jnp.clip(over / jnp.where(over > under, over - under, 1.0), 0, 1)
        return at(multiplier := low + share * (high - low)), multiplier

    def step(now: _Descent) -> _Descent:
        first = now.evaluations == 0
        x, multiplier = projected(now)
        x = jnp.where(first, now.x, x)
        slopes, values = jax.jacrev(lambda x: (both(x),) * 2, has_aux=True)(x)
        weights, move = jnp.array([1, multiplier]), x - now.x
        pull = jnp.sum(weights[:, None] * slopes, axis=0)
        bend = jnp.sum((pull - jnp.sum(weights[:, None] * now.slopes, axis=0)) * move)
        bend /= jnp.maximum(jnp.sum(move**2), 1e-30)
        # A step stands unless the curvature that it met was well above the one it assumed.
        kept = first | (
            jnp.isfinite(jnp.sum(values) + jnp.sum(slopes)) & (bend < 2 * now.curvature)
        )
        curvature = jnp.where(
            kept, jnp.maximum(bend, now.curvature / 4), jnp.fmax(bend, 2 * now.curvature)
        )
        curvature = jnp.where(first, 2 * jnp.max(jnp.abs(slopes[0])) + 1e-12, curvature)
        gain = _gain(x, pull, upper)
        slack = jnp.where(values[1] > 0, values[1], -jnp.minimum(multiplier, 1) * values[1])
        ended = kept & ~first & (gain < tolerance) & (slack < tolerance)
        x, values, slopes = jax.tree.map(
            lambda a, b: jnp.where(kept, a, b), (x, values, slopes), now[:3]
        )
        return _Descent(x, values, slopes, multiplier, curvature, now.evaluations + 1, ended)

    def unfinished(now: _Descent) -> Array:
        return ~now.converged & (now.evaluations < evaluations) & jnp.all(jnp.isfinite(now.values))

    one = jnp.ones((), start.dtype)
    nothing = jnp.zeros(2, start.dtype), jnp.zeros((2, start.size), start.dtype)
    first = _Descent(start, *nothing, one, one, jnp.zeros((), int), jnp.array(False))
    found = jax.lax.while_loop(unfinished, step, first)
    return found.x, found.values, found.multiplier, found.converged


def _gain(x: Vector, gradient: Vector, upper: Vector) -> Scalar:
    """What the best move within the whole box could still gain, to first order."""
    return jnp.sum(gradient * jnp.where(gradient > 0, x, x - upper))


class _Steps(NamedTuple):
    best: Point
    angles: Vector
    state: PyTree
    value: Scalar
    rising: Bool[Array, ""]
    damping: Scalar
    evaluations: Int[Array, ""]
    since: Int[Array, ""]
    """Evaluations since the optimiser was started."""


def by_optax(
    optimiser: Any,
    objective: Callable[[Vector], tuple[Scalar, PyTree]],
    start: Vector,
    upper: Vector,
    aux: PyTree,
    tolerance: ArrayLike,
    steps: ArrayLike,
) -> tuple[Point, Scalar]:
    """Any optax optimiser, in the box up to `upper`. Gives the best point and what is left to gain.

    It moves angles, whose squared sines are shares of `upper`. A projection would spoil a line
    search, and a logit would never reach the bounds, where most of an optimum lies. Its steps are
    shortened whenever the value rises, so that a constant learning rate settles.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def place(angles: Vector) -> Vector:
        return upper * jnp.sin(angles) ** 2

    def step(now: _Steps) -> _Steps:
        first = now.evaluations == 0
        x = jnp.where(first, start, place(now.angles))
        (value, extra), gradient = jax.value_and_grad(objective, has_aux=True)(x)
        here = Point(x, value, gradient, extra)
        better = first | (value <= now.best.value)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), here, now.best)
        # Momentum makes one overshoot last many steps, and it counts once.
        rising = (value > now.value) & (now.since > 1)
        factor = jnp.where(rising, jnp.where(now.rising, 1, _SHORTER), _LONGER)
        # Near an optimum, a first step at the full rate would undo all the rounds before.
        anew = first | (rising & (now.since == 2))
        damping = jnp.minimum(now.damping * jnp.where(anew & ~first, _RETRY, factor), 1)

        def begin() -> tuple[Vector, PyTree]:
            # On a bound an angle has no slope, so one that should leave it starts just inside.
            share = best.x / jnp.where(upper > 0, upper, 1)
            share = jnp.clip(
                share, _INSIDE * (best.gradient < 0), 1 - _INSIDE * (best.gradient > 0)
            )
            angles = jnp.arcsin(jnp.sqrt(share)).astype(start.dtype)
            return angles, optimiser.init(angles)

        def move() -> tuple[Vector, PyTree]:
            slope = gradient * upper * jnp.sin(2 * now.angles)
            update, state = optimiser.update(
                slope, now.state, now.angles, value=value, grad=slope,
                value_fn=lambda angles: objective(place(angles))[0],
            )  # fmt: skip
            return now.angles + damping * update, state

        angles, state = jax.lax.cond(anew, begin, move)
        since = jnp.where(anew, 1, now.since + 1)
        return _Steps(best, angles, state, value, rising, damping, now.evaluations + 1, since)

    def unfinished(now: _Steps) -> Array:
        onward = (_gain(now.best.x, now.best.gradient, upper) > tolerance) & (now.damping > 1e-9)
        return (now.evaluations == 0) | (
            onward & jnp.isfinite(now.value) & (now.evaluations < steps)
        )

    never, one = jnp.full((), jnp.inf, start.dtype), jnp.ones((), start.dtype)
    origin, none = Point(start, never, jnp.zeros_like(start), aux), jnp.zeros((), int)
    first = _Steps(origin, start, optimiser.init(start), never, jnp.array(False), one, none, none)
    best = jax.lax.while_loop(unfinished, step, first).best
    return best, _gain(best.x, best.gradient, upper)


def noisily(
    optimiser: Any,
    objective: Callable[[Vector, PRNGKeyArray], Scalar],
    start: Vector,
    upper: ArrayLike,
    key: PRNGKeyArray,
    steps: ArrayLike,
    rate: ArrayLike,
) -> Vector:
    """Projected steps with a fresh key each, times a `rate` that decays. Adam's by default."""
    import optax

    # A short memory, as a run is tens of steps and penalties change the gradient's scale.
    moments = optax.with_extra_args_support(optimiser or optax.adam(1.0, b1=0.5, b2=0.9))

    def step(index: Array, carry: PyTree) -> PyTree:
        x, state = carry

        def sample(x: Vector) -> Scalar:
            return objective(x, jax.random.fold_in(key, index))

        value, slope = jax.value_and_grad(sample)(x)
        slope = jnp.nan_to_num(slope, posinf=0, neginf=0)
        update, state = moments.update(slope, state, x, value=value, grad=slope, value_fn=sample)
        x += rate * (1 - 0.75 * index / steps) * jnp.nan_to_num(update)
        return optax.projections.projection_box(x, 0.0, upper), state

    return jax.lax.fori_loop(0, steps, step, (start, moments.init(start)))[0]
