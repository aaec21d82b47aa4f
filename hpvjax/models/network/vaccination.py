"""A programme as yearly cohorts see it, and the doses that it takes."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.rounds import amounts_by_step, switch_times
from hpvjax.core.uptake import Uptake
from hpvjax.models.network.behaviour import AGES
from hpvjax.models.network.timetable import years_before

_CURVE_POINTS = 8


def yearly_uptake(model: Model, programme: Programme, times: Sequence[float]) -> Uptake:
    """The programme's mean over each year of the run, with a first axis of years.

    A switch within a year covers part of that year's cohort, so gradients reach switch times.
    """
    first, last = -years_before(times), max(math.ceil(times[-1] - 1e-9), 1)
    points = 1 if programme.stepwise else _CURVE_POINTS
    also = np.append(
        np.arange(first * points, last * points) / points, switch_times(programme, times)
    )
    amounts = amounts_by_step(model, programme, np.arange(first, last + 1.0), also)
    uptake, kinds = amounts.among(model.cohorts()[None]), {part.kind for part in programme.parts}
    # A constant, where possible, so that no lanes are spent on its gradient.
    nobody = jnp.zeros((1, len(model.groups)))
    return Uptake(
        uptake.coverage if kinds - {"catch_up"} else nobody,
        uptake.catch_up if "catch_up" in kinds else nobody,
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
    grid = np.asarray(times) + years_before(times)
    year = np.minimum(grid.astype(int), len(yearly) - 1)
    return jnp.cumsum(yearly, axis=0)[year] - (1 + year - grid)[:, None] * yearly[year]
