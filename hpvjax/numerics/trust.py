"""Gauss-Newton steps within a trust region, on the host, for a batch of searches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Points = Float[np.ndarray, "searches n"]
Matrices = Float[np.ndarray, "searches n n"]
Values = Float[np.ndarray, " searches"]
# No step is longer, so that none leaps to a flat extreme.
LONGEST_STEP = 2.0
# A trial whose loss rises by less than this is refused, but still shows the curvature nearby.
_NEAR_MISS = 1.0


class Region(NamedTuple):
    """What each search has learnt about its surroundings."""

    radius: Values
    secant: Matrices
    """The curvature that Gauss-Newton leaves out, which matters where the fit is poor."""
    with_secant: Bool[np.ndarray, " searches"]

    @classmethod
    def around(cls, points: Points) -> "Region":
        count, n = points.shape
        return cls(np.full(count, LONGEST_STEP / 2), np.zeros((count, n, n)), np.zeros(count, bool))

    def step(self, gradient: Points, curvature: Matrices, free: np.ndarray) -> Points:
        """The least of the quadratic model within the radius, moving only the `free` axes."""
        both = curvature + self.with_secant[:, None, None] * self.secant
        sizes, axes = np.linalg.eigh(both * free[:, :, None] * free[:, None, :])
        pull, sizes = np.einsum("sij,si->sj", axes, gradient * free), np.abs(sizes)
        damping = 1e-13 * sizes.max(axis=1) + 1e-14
        # Newton's method on the reciprocal of the length, which is nearly straight in the damping.
        for _ in range(12):
            move = pull / (sizes + damping[:, None])
            length = np.linalg.norm(move, axis=1) + 1e-100
            slope = np.sum(move**2 / (sizes + damping[:, None]), axis=1) / length**2 + 1e-100
            damping += np.maximum(length / self.radius - 1, 0) / slope
        return -np.einsum("sij,sj->si", axes, move) * free

    def after(
        self,
        step: Points,
        fall: Values,
        before: tuple[Points, Matrices],
        now: tuple[Points, Matrices],
    ) -> "Region":
        """After a `step` that lowered the loss by `fall`. The pairs are slope and curvature."""
        plain = -np.sum(step * (before[0] + 0.5 * _times(before[1], step)), axis=1)
        held = np.sum(step * _times(self.secant, step), axis=1)
        corrected = plain - 0.5 * held
        expected, length = (
            np.where(self.with_secant, corrected, plain),
            np.linalg.norm(step, axis=1),
        )
        radius = np.select(
            [~(fall > 0), fall < 0.25 * expected, fall > 0.75 * expected],
            [0.25 * length, 0.5 * length, np.maximum(self.radius, 2 * length)],
            self.radius,
        )
        # Dennis, Gay and Welsch's sizing, update and choice of model (1981).
        turn = now[0] - before[0]
        bend = np.sum(turn * step, axis=1)
        usable = (fall > -_NEAR_MISS) & (bend > 1e-100)
        left_out = turn - _times((before[1] + now[1]) / 2, step)
        # What was learnt where the fit was poorer is too large here, so it shrinks first.
        seen = np.abs(np.sum(left_out * step, axis=1))
        shrinks = usable & (seen < np.abs(held))
        size = np.divide(seen, np.abs(held), out=np.ones_like(seen), where=shrinks)
        secant = size[:, None, None] * self.secant
        missing = left_out - _times(secant, step)
        along = turn / np.where(usable, bend, 1)[:, None]
        half = (missing - 0.5 * np.sum(missing * step, axis=1)[:, None] * along)[:, :, None]
        half = np.where(usable[:, None, None], half * along[:, None, :], 0)
        return Region(
            np.clip(radius, 1e-14, LONGEST_STEP),
            secant + half + half.swapaxes(1, 2),
            np.abs(fall - corrected) < 0.7 * np.abs(fall - plain),
        )


def _times(matrices: Matrices, points: Points) -> Points:
    return np.einsum("sij,sj->si", matrices, points)
