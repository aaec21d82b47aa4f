"""The largest fixed point of a rising, concave map whose Jacobian costs many evaluations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool

from hpvjax.core.linear import Square, Vector
from hpvjax.core.solver import by_precision

_ROUNDS = 60
_STEPS_PER_ROUND = 7
_EXTINCT = 1e-12
Search = tuple[Array, Vector, Bool[Array, ""]]


def descend(exerted: Callable[[Vector], Vector], ceiling: Vector) -> tuple[Vector, Array]:
    """A solution of `x = exerted(x)`, zero if there is no other, and whether it was found.

    Plain iteration comes first, then rounds of Newton steps that share one Jacobian. From above,
    neither can pass the endemic root on the way to the disease-free one. Not differentiable.
    """
    identity = jnp.eye(ceiling.size)
    tolerance, rounding = by_precision(1e-11, 1e-5), by_precision(2e-15, 1e-6)

    def steps(x: Vector, factors: tuple[Square, Array] | None) -> Search:
        def step(search: Search) -> Search:
            count, x, _ = search
            gap = exerted(x) - x
            move = gap if factors is None else lu_solve(factors, gap)
            # Where infection can still grow, Newton heads for the disease-free root.
            move = jnp.where(jnp.all(gap >= 0) & (jnp.sum(move) < 0), gap, move)
            size = jnp.max(x)
            done = (size < _EXTINCT) | (jnp.max(jnp.abs(gap)) <= rounding * size)
            if factors is not None:
                done |= jnp.max(jnp.abs(move)) <= tolerance * size
            return count + 1, jnp.maximum(x + move, 0.1 * jnp.minimum(x, x + gap)), done

        return _until_done(step, x, _STEPS_PER_ROUND)

    def round(search: Search) -> Search:
        count, x, _ = search
        return count + 1, *steps(x, lu_factor(identity - jax.jacfwd(exerted)(x)))[1:]

    _, found, done = _until_done(round, steps(ceiling, None)[1], _ROUNDS)
    return jnp.where(jnp.max(found) < _EXTINCT, 0.0, found), done


def _until_done(step: Callable[[Search], Search], x: Vector, limit: int) -> Search:
    def unfinished(search: Search) -> Array:
        count, x, done = search
        return ~done & (count < limit) & jnp.all(jnp.isfinite(x))

    return jax.lax.while_loop(unfinished, step, (jnp.int32(0), x, jnp.array(False)))
