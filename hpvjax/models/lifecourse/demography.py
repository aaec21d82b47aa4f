"""How many people there are. It does not depend on HPV: the life table counts every death."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.demography import LifeTable, Population
from hpvjax.core.errors import InputError
from hpvjax.core.parameters import is_traced
from hpvjax.models.lifecourse.grid import LIFE, OLDEST, SEXES, banded
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.projection import FIRST_YEAR

ByAge = Float[Array, "sex ages"]
Rows = tuple[tuple[float, ...], ...]
_AGES = np.arange(OLDEST)
# Keeps the oldest cohorts, and births in the far future, within float32's range.
_LARGEST_EXPONENT = 30.0


def survival(model: Inputs) -> ByAge:
    """The share of a birth cohort alive in the middle of each year of age."""
    ageing = jnp.exp(model.mortality_slope * (LIFE.centres - 60))
    early = model.background_mortality + model.infant_mortality * (_AGES == 0)
    rates = early[None] + model.mortality_at_60[:, None] * ageing[None]
    rates = jnp.where(model.death_rates.given, jnp.asarray(model.death_rates.padded), rates)
    until_the_middle = np.triu(np.ones((OLDEST, OLDEST))) - np.eye(OLDEST) / 2
    hazard = jnp.matmul(rates, until_the_middle, precision="highest")
    return jnp.exp(-jnp.minimum(hazard, _LARGEST_EXPONENT))


def people(model: Inputs, years: ArrayLike) -> Float[Array, "*years sex ages"]:
    """People by sex and year of age, in the middle of years counted from 0."""
    xp = jnp if is_traced(years) else np
    if model.projection.derived is not None:
        rows = xp.asarray(years).astype(int) + model.start_year - FIRST_YEAR
        return jnp.take(model.projection.derived, rows, axis=0, mode="clip")
    born = xp.asarray(years)[..., None] + model.elapsed
    born = born - _AGES.reshape(*(1,) * np.ndim(years), -1)
    alive = survival(model)
    past = _past_births(model, alive)
    if xp is np and np.array_equal(born, -_AGES):
        return past * alive
    past = jnp.take(past, xp.clip(-born, 0, OLDEST - 1).astype(int), axis=1, mode="clip")
    growth = jnp.minimum(model.birth_growth * xp.maximum(born, 0), _LARGEST_EXPONENT)
    births = jnp.moveaxis(past * jnp.exp(growth)[None], 0, -2)
    return births * jnp.broadcast_to(alive, births.shape)


def cohort_survival(model: Inputs) -> Float[Array, " ages"]:
    """The share alive at each age, of the girls born at time 0."""
    if (table := model.projection.derived) is None:
        return survival(model)[0]
    girls = table[np.clip(model.start_year - FIRST_YEAR + _AGES, 0, len(table) - 1), 0, _AGES]
    return girls / girls[0]


def _past_births(model: Inputs, alive: ByAge) -> ByAge:
    """The births behind each cohort that is alive at time 0."""
    rows = jnp.asarray(model.pyramid.padded)
    low, high, counts = rows[0, :-1, None], rows[0, 1:, None], rows[1:, :-1]

    def between(low: Array, high: Array) -> Array:
        return jnp.clip(jnp.minimum(high, _AGES[None] + 1) - jnp.maximum(low, _AGES[None]), 0)

    used = high > 0
    survivors = jnp.matmul(alive, between(low, high).T, precision="highest")
    births = counts / jnp.where(used.T, survivors, 1.0)
    # Ages outside the table continue its nearest band.
    last = used & (jnp.roll(high, -1) < 0)
    bands = between(low * (np.arange(len(low)) > 0)[:, None], jnp.where(last, OLDEST, high))
    stable = model.births[:, None] * jnp.exp(-model.past_birth_growth * _AGES)[None]
    return jnp.where(model.pyramid.given, jnp.matmul(births, bands, precision="highest"), stable)


def death_rates(table: LifeTable) -> Rows:
    """A life table as the `death_rates` setting. Its last rate holds to the oldest age."""
    ages = np.asarray(table.ages, dtype=float)
    rates = _both_sexes("life table", table.mortality, ages.size)
    if not ages.size or not np.all(np.diff(ages) > 0) or ages[0] > 0:
        raise InputError("The life table's ages must start at 0 and rise.")
    edges = np.append(ages, np.inf)
    bands = banded(LIFE, edges)
    return tuple(map(tuple, (np.minimum(rates, _LARGEST_EXPONENT) @ bands).tolist()))


def pyramid(population: Population) -> Rows:
    """A population as the `pyramid` setting, without those beyond the oldest age."""
    edges = np.asarray(population.edges, dtype=float)
    counts = _both_sexes("population", population.people, edges.size - 1)
    if edges.size < 2 or not np.all(np.diff(edges) > 0) or not 0 <= edges[0] < OLDEST:
        raise InputError(f"The population's ages must rise, from between 0 and {OLDEST}.")
    kept = int(np.sum(edges[:-1] < OLDEST))
    if not np.all(np.isfinite(counts)) or np.any(counts[:, :kept][:, edges[:kept] < 70] == 0):
        raise InputError("The population needs people of both sexes in every band below age 70.")
    rows = [np.minimum(edges[: kept + 1], OLDEST), *counts[:, :kept]]
    return tuple(tuple(row.tolist()) for row in rows)


def _both_sexes(name: str, columns: dict[str, np.ndarray], size: int) -> np.ndarray:
    for sex in SEXES:
        if sex not in columns:
            raise InputError(f"The {name} has no figures for {sex}s: the model needs both sexes.")
        if np.shape(columns[sex]) != (size,) or not np.all(np.asarray(columns[sex]) >= 0):
            raise InputError(f"The {name} needs {size} figures for {sex}s, none negative or blank.")
    return np.array([columns[sex] for sex in SEXES], dtype=float)
