"""Gauss-Newton steps within a trust region: in NumPy for a batch of searches, or in JAX for one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hpvjax.numerics.linear import solve

Points = Float[Any, "*searches n"]
Matrices = Float[Any, "*searches n n"]
Values = Float[Any, "*searches"]
Slopes = tuple[Points, Matrices]
"""The gradient and the curvature."""
# No step is longer, so that none leaps to a flat extreme.
_LONGEST_STEP = 2.0
# A trial whose loss rises by less than this is refused, but still shows the curvature nearby.
_NEAR_MISS = 1.0


class Region(NamedTuple):
    """What each search has learnt about its surroundings."""

    radius: Values
    secant: Matrices
    """The curvature that Gauss-Newton leaves out, which matters where the fit is poor."""
    with_secant: Bool[Any, "*searches"]

    @classmethod
    def around(cls, points: Points) -> "Region":
        size, n = points.shape
        return cls(np.full(size, _LONGEST_STEP / 2), np.zeros((size, n, n)), np.zeros(size, bool))

    def step(self, gradient: Points, curvature: Matrices, free: Any) -> Points:
        """The least of the quadratic model within the radius, moving only the `free` axes."""
        xp = gradient.__array_namespace__()
        sizes, axes = _eigh(curvature + self.with_secant[..., None, None] * self.secant, free)
        pull, sizes = _times(axes.mT, gradient * free), abs(sizes)
        damping = 1e-13 * sizes.max(axis=-1) + 1e-14
        # Newton's method on the reciprocal of the length, which is nearly straight in the damping.
        for _ in range(12):
            move = pull / (sizes + damping[..., None])
            length = xp.linalg.norm(move, axis=-1) + 1e-100
            slope = (move**2 / (sizes + damping[..., None])).sum(axis=-1) / length**2 + 1e-100
            damping += xp.maximum(length / self.radius - 1, 0) / slope
        return -_times(axes, move) * free

    def after(self, step: Points, fall: Values, before: Slopes, now: Slopes) -> "Region":
        """After a `step` that lowered the loss by `fall`."""
        xp = step.__array_namespace__()
        plain = -xp.vecdot(step, before[0] + 0.5 * _times(before[1], step))
        held, length = xp.vecdot(step, _times(self.secant, step)), xp.linalg.norm(step, axis=-1)
        corrected = plain - 0.5 * held
        expected = xp.where(self.with_secant, corrected, plain)
        radius = xp.select(
            [~(fall > 0), fall < 0.25 * expected, fall > 0.75 * expected],
            [0.25 * length, 0.5 * length, xp.maximum(self.radius, 2 * length)],
            self.radius,
        )
        # Dennis, Gay and Welsch's sizing, update and choice of model (1981).
        turn = now[0] - before[0]
        bend = xp.vecdot(turn, step)
        usable = (fall > -_NEAR_MISS) & (bend > 1e-100)
        left_out = turn - _times((before[1] + now[1]) / 2, step)
        # What was learnt where the fit was poorer is too large here, so it shrinks first.
        seen = abs(xp.vecdot(left_out, step))
        shrinks = usable & (seen < abs(held))
        size = xp.where(shrinks, seen, 1) / xp.where(shrinks, abs(held), 1)
        secant = size[..., None, None] * self.secant
        missing = left_out - _times(secant, step)
        along = turn / xp.where(usable, bend, 1)[..., None]
        half = (missing - 0.5 * xp.vecdot(missing, step)[..., None] * along)[..., None]
        half = xp.where(usable[..., None, None], half * along[..., None, :], 0)
        with_secant = abs(fall - corrected) < 0.7 * abs(fall - plain)
        return Region(radius.clip(1e-14, _LONGEST_STEP), secant + half + half.mT, with_secant)


def newton_step(gradient: Points, curvature: Matrices, free: Any) -> Points:
    """With no region, but damped so that it is never too long."""
    pull, curvature = gradient * free, _among(curvature, free)
    ridge = abs(pull).max(axis=-1) / _LONGEST_STEP + 1e-12 * abs(curvature).max(axis=(-2, -1))
    damped = curvature + (ridge + 1e-12)[..., None, None] * np.eye(free.shape[-1])
    solved: Any = np.linalg.solve if isinstance(damped, np.ndarray) else solve
    return -solved(damped, pull[..., None])[..., 0]


def _among(matrices: Matrices, free: Any) -> Matrices:
    return matrices * free[..., :, None] * free[..., None, :]


def _eigh(matrices: Matrices, free: Any) -> Any:
    if isinstance(matrices := _among(matrices, free), np.ndarray):
        return np.linalg.eigh(matrices)
    # A CPU that is given a GPU's loops must keep clear of batched LAPACK, which can deadlock.
    in_turn = jax.custom_batching.sequential_vmap(lambda one: jnp.linalg.eigh(one))
    return jax.lax.platform_dependent(matrices, cpu=in_turn, default=jnp.linalg.eigh)


def _times(matrices: Matrices, points: Points) -> Points:
    return points.__array_namespace__().einsum("...ij,...j->...i", matrices, points)
