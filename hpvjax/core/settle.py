"""Finding the stable root of a vector field without falling into an unstable one beside it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from hpvjax.core.linear import Vector, solve
from hpvjax.core.solver import by_precision

_MAX_STEPS = 300


def settle(
    field: Callable[[Vector], Vector], guess: Vector, positive: np.ndarray, extinct: ArrayLike = 0.0
) -> tuple[Vector, Bool[Array, ""]]:
    """A root of `field` by pseudo-transient continuation, and whether it converged.

    Implicit Euler steps lengthen until they are Newton's. Entries marked `positive` may fall at
    most tenfold a step, and convergence is judged relative to their sum: so an endemic root is
    approached from above, and sliding towards the disease-free root never counts as converged.
    The search gives up once that sum is below `extinct`.
    Not differentiable: pass the root to `implicit_root`.
    """
    longest = by_precision(1e13, 1e6)
    tolerance = by_precision(1e-11, 1e-5)
    rounding = 16 * jnp.finfo(guess.dtype).eps

    def step(carry: PyTree) -> PyTree:
        x, span, _, count = carry
        slope, linear = jax.linearize(field, x)
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(x.size))
        move = solve(jnp.eye(x.size) / span - jacobian, slope)
        floor = jnp.where(positive, 0.1 * x, jnp.minimum(x, 0.0) - 1e-3 * jnp.max(jnp.abs(x)))
        blocked = (x + move < floor) & (x > rounding * jnp.sum(jnp.where(positive, x, 0.0)))
        share = jnp.min(jnp.where(blocked, (floor - x) / move, 1.0))
        scale = jnp.where(positive, jnp.sum(jnp.where(positive, x, 0.0)), jnp.max(jnp.abs(x)))
        small_move = jnp.all(jnp.abs(move) <= tolerance * scale) & (span >= 1e4)
        # Near R0 = 1 rounding keeps the move large although the residual cannot shrink.
        noise = jnp.all(
            jnp.abs(slope) <= rounding * jnp.sum(jnp.abs(jacobian * x[None, :]), axis=1)
        )
        span = jnp.minimum(span * jnp.where(share < 1, 0.5, 4.0), longest)
        moved = jnp.where(positive, jnp.maximum(x + share * move, 0.0), x + share * move)
        return jnp.where(noise, x, moved), span, small_move | noise, count + 1

    def unfinished(carry: PyTree) -> Array:
        x, _, converged, count = carry
        alive = jnp.sum(jnp.where(positive, x, 0.0)) >= extinct
        return alive & ~converged & (count < _MAX_STEPS) & jnp.all(jnp.isfinite(x))

    root, _, converged, _ = jax.lax.while_loop(
        unfinished, step, (guess, jnp.ones((), guess.dtype), jnp.array(False), 0)
    )
    return root, converged & jnp.all(jnp.isfinite(root))
