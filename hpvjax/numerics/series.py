"""Figures from a series over time, or from values over weighted members."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import bisect

Course = Float[Array, " times"]


def safe_log(values: ArrayLike) -> Array:
    """The logarithm, finite with a finite gradient where an output has fallen to zero."""
    return jnp.log(jnp.maximum(values, jnp.finfo(jnp.result_type(float)).tiny ** 0.5))


def crossing_time(times: Course, values: Course, threshold: ArrayLike) -> Scalar:
    """When `values` first fall to `threshold`; `inf` if they never do. Differentiable.

    The crossing is located on a cubic through the logarithms of the four nearest values.
    """
    excess = safe_log(values) - safe_log(threshold)
    below = excess <= 0
    after = jnp.maximum(jnp.argmax(below), 1)
    count = min(4, times.size)
    nodes = jnp.clip(after - 2, 0, times.size - count) + jnp.arange(count)
    others = ~np.eye(count, dtype=bool)
    gaps = jnp.where(others, times[nodes][:, None] - times[nodes][None, :], 1.0)

    def curve(t: Array, heights: Array) -> Scalar:
        basis = jnp.where(others, (t - times[nodes])[None, :] / gaps, 1.0)
        return jnp.sum(heights * jnp.prod(basis, axis=1))

    heights = jax.lax.stop_gradient(excess[nodes])

    t = bisect(lambda t: -curve(t, heights), times[after - 1], times[after])
    slope = jax.grad(curve)(t, heights)
    # Zero in value, but it carries the derivative that the implicit function theorem gives.
    t -= (curve(t, excess[nodes]) - curve(t, heights)) / jnp.where(slope < 0, slope, -1.0)
    t = jnp.where(below[0], times[0], jnp.where(jnp.any(below), t, jnp.inf))
    return jnp.where(jnp.any(jnp.isnan(values)) & ~jnp.any(below), jnp.nan, t)


def late_weights(times: Sequence[float]) -> np.ndarray:
    """Trapezoid weights that average over the second half of a run."""
    grid = np.asarray(times)
    clipped = np.maximum(grid, grid[-1] / 2)
    lengths = np.diff(clipped)
    later_share = (clipped[:-1] + lengths / 2 - grid[:-1]) / np.diff(grid)
    weights = np.append(lengths * (1 - later_share), 0) + np.append(0, lengths * later_share)
    return weights / weights.sum()


def present_value(
    times: ArrayLike, totals: Float[Array, "*members times"], rate: ArrayLike
) -> Array:
    """A running total's increments, discounted to time 0 at `rate` a year."""
    grid = jnp.asarray(times)
    factors = (1 + rate) ** -(0.5 * (grid[1:] + grid[:-1]))
    return jnp.tensordot(jnp.diff(totals, axis=-1), factors, axes=1, precision="highest")


def quantiles(values: ArrayLike, weights: ArrayLike, levels: Sequence[float]) -> np.ndarray:
    """Weighted quantiles along the first axis, which are NaN where any member is."""
    # Equal weights are left out, or rounding in their sum would choose between two members.
    unequal = np.asarray(weights) if np.ptp(np.asarray(weights)) else None
    return np.quantile(np.asarray(values), levels, 0, method="inverted_cdf", weights=unequal)


def sums_by_run(
    values: Float[Array, "pieces columns"], run: Int[Array, " pieces"], runs: int
) -> Float[Array, "runs columns"]:
    """The sum of each run's pieces. Unlike `segment_sum`, it is repeatable on a GPU."""
    member = (run[None, :] == jnp.arange(runs)[:, None]).astype(values.dtype)
    return jnp.matmul(member, values, precision="highest")


def latin_hypercube(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the unit cube. `scipy.stats` has this too, but takes half a second to import."""
    strata = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (strata + rng.random(strata.shape)) / count
