"""How many people there are. It does not depend on HPV: the life table counts every death."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.demography import LifeTable, Population
from hpvjax.core.errors import InputError
from hpvjax.core.limits import LIMITS
from hpvjax.core.parameters import is_traced
from hpvjax.models.lifecourse.grid import LIFE, OLDEST, SEXES, banded, by_last_axes
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.projection import FIRST_YEAR

ByAge = Float[Array, "sex ages"]
Rows = tuple[tuple[float, ...], ...]
_AGES = np.arange(OLDEST)
# Keeps the oldest cohorts, and births in the far future, within float32's range.
_LARGEST_EXPONENT = 30.0


@by_last_axes
def survival(model: Inputs, born: ArrayLike = 0) -> ByAge:
    """The share alive in the middle of each year of age, of those born so long after the epoch."""
    years = model.epoch + born + _AGES * 1.0
    rates = jax.vmap(model.demography.rates, out_axes=-1)(years, LIFE.centres)
    until_the_middle = np.triu(np.ones((OLDEST, OLDEST))) - np.eye(OLDEST) / 2
    hazard = jnp.matmul(rates, until_the_middle, precision="highest")
    return jnp.exp(-jnp.minimum(hazard, _LARGEST_EXPONENT))


@by_last_axes
def people(model: Inputs, years: ArrayLike) -> Float[Array, "*years sex ages"]:
    """People by sex and year of age, in the middle of years counted from 0."""
    xp = jnp if is_traced(years) else np
    if model.projection.derived is not None:
        rows = xp.asarray(years).astype(int) + model.start_year - FIRST_YEAR
        return jnp.take(model.projection.derived, rows, axis=0, mode="clip")
    born = xp.asarray(years)[..., None] + model.elapsed - _AGES
    past = _past_births(model, _alive(model, -_AGES))
    if xp is np and np.array_equal(born, -_AGES):
        return past * _alive(model, born)
    past = jnp.take(past, xp.clip(-born, 0, OLDEST - 1).astype(int), axis=1, mode="clip")
    later = xp.maximum(born, 0)
    growth = _grown(model, "birth_growth", later, 1)[..., None, :]
    if callable(model.births):
        growth *= _births(model, later) / _births(model, 0 * _AGES)
    return jnp.moveaxis(past, 0, -2) * growth * _alive(model, born)


def _grown(model: Inputs, name: str, years: Any, way: int) -> Array:
    """Births so many whole `years` after the epoch, or before it, against those at the epoch."""
    if callable(rate := getattr(model, name)):
        steps = np.arange(LIMITS["years"] if is_traced(years) else np.max(years) + 1)
        rates = jax.vmap(rate, (0, None))(model.epoch + way * steps - (way < 0) * 1.0, 0.0)
        totals = jnp.cumulative_sum(rates * 1.0, include_initial=True)
        rate, years = jnp.take(totals, years.astype(int), mode="clip"), 1
    return jnp.exp(jnp.minimum(way * rate * years, _LARGEST_EXPONENT))


def _alive(model: Inputs, born: Float[Any, "*years ages"]) -> Float[Array, "*years sex ages"]:
    """At each age, of the cohort that has it."""
    if not model.demography.changes():
        return survival(model)
    return _by_cohort(lambda own, age: survival(model, own)[:, age], born)


def _births(model: Inputs, born: Float[Any, "*years ages"]) -> Float[Array, "*years sex ages"]:
    return _by_cohort(lambda own, _: model.demography.at(model.epoch + own, 0.0).births, born)


def _by_cohort(by_sex: Callable[[Array, Array], Array], born: Any) -> Array:
    return jnp.vectorize(by_sex, signature="(),()->(sex)")(born * 1.0, _AGES).swapaxes(-1, -2)


def cohort_survival(model: Inputs) -> Float[Array, " ages"]:
    """The share alive at each age, of the girls born at time 0."""
    if (table := model.projection.derived) is None:
        return survival(model, model.elapsed)[0]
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
    stable = _births(model, -_AGES) * _grown(model, "past_birth_growth", _AGES, -1)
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
