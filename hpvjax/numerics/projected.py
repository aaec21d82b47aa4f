"""Spectral projected gradient, for an objective and one constraint in a box."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]
Measured = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows n"]]
_HEAVIEST = 1e6


def along_constraint(
    measure: Callable[[Vector], Measured], x: Vector, upper: Vector, tolerance: float, steps: int
) -> tuple[Vector, bool]:
    """The last place, and whether it is an optimum. `measure` gives both values and their slopes.

    Each step is projected onto the box and the linearised constraint together, so no penalty has
    to grow, and it costs next to nothing where SLSQP's is cubic in the unknowns.
    """
    values, slopes = measure(x)
    curvature = 2 * np.abs(slopes[0]).max() + 1e-12
    for _ in range(steps):
        trial, multiplier = _projected(x, upper, values[1], slopes / curvature, slopes[1])
        there, bent = measure(trial)
        weights, move = np.array([1, multiplier]), trial - x
        pull = weights @ bent
        bend = (pull - weights @ slopes) @ move / max(move @ move, 1e-30)
        # A step stands unless the curvature that it met was well above the one it assumed.
        if not (np.isfinite(there.sum() + bent.sum()) and bend < 2 * curvature):
            curvature = np.fmax(bend, 2 * curvature)
            continue
        x, values, slopes, curvature = trial, there, bent, max(bend, curvature / 4)
        gain = pull @ np.where(pull > 0, x, x - upper)
        if max(gain, values[1], -min(multiplier, 1) * values[1]) < tolerance:
            return x, True
        if not move.any():
            break
    return x, False


def _projected(
    x: Vector, upper: Vector, excess: float, steps: Float[np.ndarray, "2 n"], slope: Vector
) -> tuple[Vector, float]:
    """The breach falls with the multiplier, in straight lines between where bounds are reached."""
    free = x - steps[0]
    with np.errstate(all="ignore"):
        corners = np.append(free / steps[1], (free - upper) / steps[1])
    corners = np.unique([0, *corners[(corners > 0) & (corners < _HEAVIEST)], _HEAVIEST])
    breach = excess + (np.clip(free - corners[:, None] * steps[1], 0, upper) - x) @ slope
    multiplier = 0.0 if breach[0] <= 0 else float(np.interp(0, -breach, corners))
    return np.clip(free - multiplier * steps[1], 0, upper), multiplier
