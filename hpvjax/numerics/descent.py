"""Running any optax optimiser in a compiled loop, a round at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar, by_precision

# So many steps in a row that move but leave the value as it was end a descent.
_IDLE = 5


class Descent(NamedTuple):
    """Plain arrays, so that a checkpoint can hold them."""

    x: Vector
    best: Vector
    least: Scalar
    count: Int[Array, ""]  # type: ignore[assignment]
    stuck: Bool[Array, ""]
    state: list[Array]


def begin_descent(optimiser: Any, x: Vector) -> Descent:
    least, count = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), int)
    return Descent(x, x, least, count, jnp.array(False), _plain(optimiser.init(x)))


def descend(
    optimiser: Any,
    objective: Callable[[Vector, Array], Scalar],
    now: Descent,
    free: Array,
    steps: ArrayLike,
) -> Descent:
    """After at most `steps` more. `objective` is also told how many have been taken."""
    import optax

    update = optax.with_extra_args_support(optimiser).update
    like, form = jax.tree.flatten(optimiser.init(now.x))
    rounding, end = 4 * jnp.finfo(now.x.dtype).eps, now.count + steps

    def step(carry: PyTree) -> PyTree:
        now, last, idle, moved = carry

        def value_at(x: Vector) -> Scalar:
            return objective(jnp.where(free, x, now.x), now.count)

        value, gradient = jax.value_and_grad(value_at)(now.x)
        state = jax.tree.unflatten(form, map(_restored, now.state, like))
        move, state = update(gradient, state, now.x, value=value, grad=gradient, value_fn=value_at)
        x = jnp.where(free, now.x + move, now.x).astype(now.x.dtype)
        same = jnp.abs(value - last) <= rounding * jnp.maximum(jnp.abs(value), 1)
        idle = jnp.where(same, idle + moved, 0)
        stuck = ~jnp.isfinite(value + jnp.sum(x)) | (idle >= _IDLE)
        # Where rounding hides which is lower, the later point is the better.
        best = jnp.where(value < now.least + by_precision(0.0, 3e-4), now.x, now.best)
        state = [a.astype(b.dtype) for a, b in zip(_plain(state), now.state, strict=True)]
        new = Descent(x, best, jnp.fmin(value, now.least), now.count + 1, stuck, state)
        return new, value, idle, jnp.any(x != now.x)

    first = now, jnp.full_like(now.least, jnp.inf), jnp.zeros((), int), jnp.array(False)
    return jax.lax.while_loop(lambda c: ~c[0].stuck & (c[0].count < end), step, first)[0]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _plain(state: PyTree) -> list[Array]:
    return [
        jax.random.key_data(x) if _is_key(x) else jnp.asarray(x) for x in jax.tree.leaves(state)
    ]


def _restored(leaf: Array, like: Array) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf
