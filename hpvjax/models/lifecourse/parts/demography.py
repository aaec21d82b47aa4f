"""Births and deaths from every cause."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.parameters import Rows, data, parameter
from hpvjax.models.declaring import rate
from hpvjax.models.lifecourse import projection as projections
from hpvjax.models.lifecourse.grid import OLDEST, SEXES
from hpvjax.models.lifecourse.parts.base import Number, Part, Values
from hpvjax.numerics.precision import Scalar


def _is_pyramid(rows: list[np.ndarray]) -> bool:
    edges, sizes = rows[0], [len(row) + 1 for row in rows[1:]]
    rising = len(edges) > 1 and np.all(np.diff(edges) > 0) and edges[-2] < OLDEST
    return bool(rising) and sizes == [len(edges)] * 2


class Demography(Part):
    """A projection takes the place of all the rest."""

    births: Values = parameter(
        (1_000_000, 1_050_000),
        unit="people/year",
        description="Girls and boys born in the first year",
        labels=SEXES,
        positive=True,
    )
    birth_growth: Scalar = parameter(
        0.005, unit="1/year", description="Growth of births from now on", bounds=(-0.1, 0.1)
    )
    past_birth_growth: Scalar = parameter(
        0.005,
        unit="1/year",
        description="Growth of births until now, which shapes the age pyramid",
        bounds=(-0.1, 0.1),
    )
    infant_mortality: Scalar = rate(0.03, "Extra death rate in the first year of life")
    background_mortality: Scalar = rate(0.001, "Death rate that does not depend on age")
    mortality_at_60: Values = rate(
        (0.013, 0.018), "Age-related death rate at 60: women, men", labels=SEXES
    )
    mortality_slope: Scalar = parameter(
        0.09,
        unit="1/year",
        description="Rise of the age-related death rate with age",
        bounds=(0, 0.2),
    )
    death_rates: Rows = data(
        (2, OLDEST),
        description="Women's and men's death rates by year of age, from with_demography",
        fits=lambda rows: [len(row) for row in rows] == [OLDEST, OLDEST],
        advice="Set death_rates from a life table, with with_demography.",
    )
    pyramid: Rows = data(
        (3, OLDEST + 28),
        description="Age edges, then women and men between them, from with_demography",
        fits=_is_pyramid,
        advice="Set pyramid from a population in at most 127 bands of age, with with_demography.",
    )
    projection: Rows = data(
        projections.SHAPE,
        description="Years, age edges, then each year's women and men, from with_demography",
        fits=projections.is_projection,
        advice="Set projection from a population by age and year, with with_demography.",
        derive=projections.table,
    )

    def rates(self, year: Number, age: Number) -> Float[Array, " sex"]:
        """The death rates of women and men."""
        now = self.at(year, age)
        ageing = now.mortality_at_60 * jnp.exp(now.mortality_slope * (age - 60))
        modelled = now.background_mortality + now.infant_mortality * (age < 1) + ageing
        listed = jnp.take(jnp.asarray(now.death_rates.padded), jnp.int32(age), axis=1, mode="clip")
        return jnp.where(now.death_rates.given, listed, modelled)
