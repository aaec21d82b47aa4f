"""The loop that runs any optax optimiser on the device, a round at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar

# What steps are multiplied by: after a rise, after a fall, and when one is taken back.
_SHORTER, _LONGER, _RETRY = 0.7, 1.05, 0.2
# A round ends once so many steps in a row have together gained under this share of its tolerance.
_IDLE, _SLIGHT = 30, 0.01


class Point(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector


class Descent(NamedTuple):
    """Plain arrays, so that a checkpoint can hold them."""

    last: Point
    best: Point
    """With noise, the last that had a value."""
    evaluations: Int[Array, ""]
    damping: Scalar
    rising: Bool[Array, ""]
    wild: Bool[Array, ""]
    """Whether the last step is to be taken back."""
    state: list[Array]

    @classmethod
    def begin(cls, optimiser: Any, x: Vector) -> "Descent":
        origin = Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))
        state, no, whole = _plain(optimiser.init(x)), jnp.array(False), jnp.ones((), x.dtype)
        # As if a step of no length were to be taken back, so that the start is evaluated first.
        return cls(origin, origin, jnp.zeros((), int), whole, no, ~no, state)


def descend(
    optimiser: Any,
    objective: Callable[[Vector, Array], Scalar],
    now: Descent,
    evaluations: ArrayLike,
    *,
    project: Callable[[Vector], Vector] = lambda x: x,
    gain: Callable[[Point], Scalar | float] = lambda _: jnp.inf,
    tolerance: Scalar | float = 0.0,
    rounding: float = 0.0,
    noisy: bool = False,
) -> Descent:
    """After at most so many more `evaluations`, or once the `gain` left is under `tolerance`.

    `objective` is also told the evaluation's number, from which a `noisy` one takes its key.
    Otherwise steps are shortened whenever the value rises by more than its `rounding`, so that a
    constant rate settles.
    """
    import optax

    update = optax.with_extra_args_support(optimiser).update
    like, form = jax.tree.flatten(optimiser.init(now.last.x))
    last_bits, end = 4 * jnp.finfo(now.last.x.dtype).eps, now.evaluations + evaluations

    def onward(now: Descent) -> tuple[Vector, list[Array]]:
        (x, value, _), pull = now.last, jnp.nan_to_num(now.last.gradient, posinf=0, neginf=0)
        move, state = update(
            pull,
            jax.tree.unflatten(form, map(_restored, now.state, like)),
            x,
            value=value,
            grad=pull,
            value_fn=lambda x: objective(x, now.evaluations - 1),
        )
        state = [a.astype(b.dtype) for a, b in zip(_plain(state), now.state, strict=True)]
        return project(x + now.damping * jnp.nan_to_num(move)).astype(x.dtype), state

    def back(now: Descent) -> tuple[Vector, list[Array]]:
        return now.best.x + _RETRY * (now.last.x - now.best.x), now.state

    def evaluated(x: Vector, now: Descent, state: list[Array]) -> tuple[Scalar, Vector]:
        def afresh() -> tuple[Scalar, Vector]:
            return jax.value_and_grad(objective)(x, now.evaluations)

        parts = jax.tree.leaves(jax.tree.unflatten(form, state), lambda s: hasattr(s, "_fields"))
        if noisy or not (parts and isinstance(parts[-1], optax.ScaleByZoomLinesearchState)):
            return afresh()
        # A line search that has the last word has just been there.
        known = ~now.wild & (now.damping == 1)
        return jax.lax.cond(known, lambda: (parts[-1].value, parts[-1].grad), afresh)

    def step(carry: tuple[Descent, Scalar, Array]) -> tuple[Descent, Scalar, Array]:
        now, mark, idle = carry
        x, state = jax.lax.cond(now.wild, back, onward, now)
        here = Point(x, *evaluated(x, now, state))
        value, blur = here.value, rounding + last_bits * (abs(here.value) + 1)
        # Where rounding hides which is lower, the later point is the better.
        better = jnp.isfinite(value) & (noisy | (value <= now.best.value + blur))
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), here, now.best)
        # Near an optimum, a first step at the full rate would undo all the rounds before.
        wild = ~jnp.isfinite(value) | (~better & (now.wild | (now.evaluations == 1)))
        # Momentum makes one overshoot last many steps, and it counts once.
        rising = value > now.last.value + blur
        factor = jnp.select([wild, rising & now.rising, rising], [_RETRY, 1, _SHORTER], _LONGER)
        damping = now.damping if noisy else jnp.minimum(now.damping * factor, 1).astype(x.dtype)
        gained = value < mark - _SLIGHT * tolerance - blur
        now = Descent(here, best, now.evaluations + 1, damping, rising, wild, state)
        return now, jnp.where(gained, value, mark), jnp.where(gained, 0, idle + 1)

    def unfinished(carry: tuple[Descent, Scalar, Array]) -> Array:
        now, _, idle = carry
        if noisy:
            # The same for all of a batch, or its members could not share their random numbers.
            return now.evaluations < end
        wanted = jnp.isfinite(now.best.value) & (gain(now.best) > tolerance) & (idle < _IDLE)
        return (now.evaluations < end) & (wanted | (now.evaluations == 0))

    return jax.lax.while_loop(unfinished, step, (now, now.best.value, jnp.zeros((), int)))[0]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _plain(state: PyTree) -> list[Array]:
    return [
        jax.random.key_data(x) if _is_key(x) else jnp.asarray(x) for x in jax.tree.leaves(state)
    ]


def _restored(leaf: Array, like: Array) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf
