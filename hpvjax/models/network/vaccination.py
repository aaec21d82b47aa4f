"""A programme as yearly cohorts see it, and the doses that it takes."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.model import Model
from hpvjax.core.programme import Programme, Uptake
from hpvjax.models.network.behaviour import AGES

_CURVE_POINTS = 8


def yearly_uptake(model: Model, programme: Programme, times: Sequence[float]) -> Uptake:
    """The programme's mean over each year of the run, with a first axis of years.

    A switch within a year covers part of that year's cohort, so gradients reach switch times.
    """
    years = max(math.ceil(times[-1] - 1e-9), 1)
    points = 1 if programme.stepwise else _CURVE_POINTS
    # A programme on a grid declares no jumps: they are among the reported times.
    fixed = np.union1d(np.arange(years * points + 1) / points, np.minimum(times, years))
    cuts = jnp.concatenate([jnp.asarray(fixed, float), programme.jumps])
    # A jump at the very start or end sorts outside the run, where moving it changes nothing.
    order = jnp.argsort(cuts, stable=True)
    edges = jnp.clip(cuts, -1, years + 1)[order]
    place = jnp.argsort(order)

    def between(segment: Array) -> tuple[Array, Uptake]:
        behind = place <= segment
        start, stop = edges[segment], edges[segment + 1]
        middle = jax.lax.stop_gradient((start + stop) / 2)
        year = jnp.sum(behind[: fixed.size] & (fixed == np.floor(fixed))) - 1
        uptake = programme.uptake(model, middle, passed=behind[fixed.size :])
        return year, uptake

    year, uptake = jax.vmap(between)(jnp.arange(cuts.size - 1))
    kinds = {part.kind for part in programme.parts}

    def mean(values: Array, used: bool) -> Array:
        # A constant, where possible, so that no lanes are spent on its gradient.
        if not used:
            return jnp.zeros((1, values.shape[1]))
        return jax.ops.segment_sum(jnp.diff(edges)[:, None] * values, year, years)

    return Uptake(
        mean(uptake.coverage, bool(kinds - {"catch_up"})),
        mean(uptake.catch_up, "catch_up" in kinds),
    )


def shares_vaccinated(uptake: Uptake, years: int, founders: bool) -> Float[Array, "years 2"]:
    """The expected number vaccinated each year, in cohorts.

    With `founders`, those present at the start already have the first year's coverage.
    """
    coverage, catch_up = (jnp.broadcast_to(values, (years, 2)) for values in uptake)

    def year(unvaccinated: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        routine, rate = now
        unvaccinated = jnp.concatenate([1 - routine[None], unvaccinated[:-1]])
        reached = unvaccinated * -jnp.expm1(-rate)[None]
        return unvaccinated - reached, routine + reached.sum(axis=0)

    present = jnp.broadcast_to(1 - founders * coverage[:1], (len(AGES), 2))
    return jax.lax.scan(year, present, (coverage, catch_up))[1]


def running_total(yearly: Float[Array, "years 2"], times: Sequence[float]) -> Array:
    """The total by each of `times`, with each year's amount spread evenly over it."""
    grid = np.asarray(times)
    year = np.minimum(grid.astype(int), len(yearly) - 1)
    return jnp.cumsum(yearly, axis=0)[year] - (1 + year - grid)[:, None] * yearly[year]
