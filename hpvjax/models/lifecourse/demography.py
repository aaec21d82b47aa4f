"""How many people there are. It does not depend on HPV: the life table counts every death."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.demography import LifeTable, Population
from hpvjax.core.errors import InputError
from hpvjax.models.lifecourse.grid import LIFE, OLDEST, SEXES, banded
from hpvjax.models.lifecourse.inputs import Inputs

ByAge = Float[Array, "sex ages"]
Rows = tuple[tuple[float, ...], ...]
_AGES = np.arange(OLDEST)
# Keeps the oldest cohorts, and births in the far future, within float32's range.
_LARGEST_EXPONENT = 30.0


def survival(model: Inputs) -> ByAge:
    """The share of a birth cohort alive in the middle of each year of age."""
    if model.death_rates:
        rates = jnp.asarray(np.array(model.death_rates), dtype=float)
    else:
        ageing = jnp.exp(model.mortality_slope * (LIFE.centres - 60))
        early = model.background_mortality + model.infant_mortality * (_AGES == 0)
        rates = early[None] + model.mortality_at_60[:, None] * ageing[None]
    return jnp.exp(-jnp.minimum(jnp.cumsum(rates, axis=1) - rates / 2, _LARGEST_EXPONENT))


def people(model: Inputs, year: ArrayLike) -> ByAge:
    """People by sex and year of age, in the middle of a year counted from 0."""
    alive = survival(model)
    born = jnp.asarray(year) - _AGES
    past = _past_births(model, alive)[:, jnp.clip(-born, 0, OLDEST - 1).astype(int)]
    growth = jnp.clip(model.birth_growth * jnp.maximum(born, 0), max=_LARGEST_EXPONENT)
    return past * jnp.exp(growth)[None] * alive


def _past_births(model: Inputs, alive: ByAge) -> ByAge:
    """The births behind each cohort that is alive at time 0."""
    if not model.pyramid:
        return model.births[:, None] * jnp.exp(-model.past_birth_growth * _AGES)[None]
    edges, counts = np.array(model.pyramid[0]), np.array(model.pyramid[1:])
    bands = banded(LIFE, edges)
    births = counts / jnp.matmul(alive, bands.T, precision="highest")
    # Ages outside the table continue its nearest band.
    bands[0] += LIFE.overlap((0, edges[0]))
    bands[-1] += LIFE.overlap((edges[-1], OLDEST))
    return jnp.matmul(births, bands, precision="highest")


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
