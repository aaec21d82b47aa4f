"""How many partners people seek, and whom they prefer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.parameters import parameter
from hpvjax.core.paths import joined
from hpvjax.models.declaring import factor, rate, share
from hpvjax.models.lifecourse.grid import SEXES
from hpvjax.models.lifecourse.parts.base import Number, Part, Values, age_words
from hpvjax.numerics.precision import Scalar

RATE_AGES = (17.5, 22.5, 27.5, 35.0, 52.5, 75.0)
ACTIVITY_AGES = (20.0, 30.0, 45.0, 65.0)
# New infections fell with age in about this way in Guanacaste (Rodríguez 2010). Surveys show
# partner rates falling sooner, which `partner_decline` adds.
_BY_AGE = (1.0, 1.0, 0.87, 0.58, 0.36, 0.12)
_IN_YOUTH = ((0.33, 4.3), (0.6, 8.0))


class Seeking(NamedTuple):
    partners: Float[Array, "sex activity *ages"]
    """New partners sought a year."""
    high_activity_share: Float[Array, "*ages"]
    """A cohort keeps the share that it has at 9."""
    activity_assortativity: Float[Array, "*ages"]
    age_assortativity: Float[Array, "*ages"]
    age_gap: Float[Array, "*ages"]
    age_spread: Float[Array, "*ages"]


class Behaviour(Part):
    """Sexual behaviour, at two levels of activity."""

    partner_rates: Float[Array, "sex activity ages"] = rate(
        np.multiply.outer(_IN_YOUTH, _BY_AGE).round(4),
        "New partners by sex, activity and age (17.5, 22.5, 27.5, 35, 52.5, 75)",
        labels=(SEXES, ("low", "high"), age_words(RATE_AGES)),
    )
    partner_scale: Scalar = factor(1.3, "Multiplies every partner rate", (0.5, 3))
    activity_by_age: Values = factor(
        (1.0, 1.0, 1.0, 1.0),
        "Multiplies partner rates at ages 20, 30, 45 and 65",
        (0.5, 4),
        age_words(ACTIVITY_AGES),
    )
    partner_decline: Scalar = rate(0.01, "Further fall in partner rates, from age 25", (0.0, 0.08))
    debut_age: Scalar = parameter(
        18.0,
        unit="years",
        description="Age by which half have become sexually active",
        bounds=(10, 30),
        range=(14, 20),
    )
    debut_spread: Scalar = parameter(
        2.0,
        unit="years",
        description="Time from half until 73% being sexually active",
        bounds=(0.25, 4),
        range=(1, 3),
    )
    high_activity_share: Scalar = parameter(
        0.037,
        unit="proportion",
        description="Share of people in the high-activity class",
        bounds=(0, 0.5),
        range=(0.02, 0.1),
        positive=True,
    )
    activity_assortativity: Scalar = share(
        0.5, "Partnerships reserved for one's own activity class", (0.2, 0.8)
    )
    age_assortativity: Scalar = share(0.52, "Partnerships chosen by age", (0.3, 0.9))
    age_gap: Scalar = parameter(
        3.0,
        unit="years",
        description="How much older the man is, in partnerships chosen by age",
        bounds=(-20, 20),
        range=(1, 6),
    )
    age_spread: Scalar = parameter(
        5.0,
        unit="years",
        description="Standard deviation of the gap in age between partners",
        bounds=(1, 50),
        range=(3, 8),
    )

    def rates(self, year: Number, age: Number) -> Seeking:
        now = self.at(year, age)
        usual = joined(RATE_AGES, jnp.moveaxis(now.partner_rates, -1, 0), age)
        by_age = joined(ACTIVITY_AGES, jnp.log(now.activity_by_age), age)
        decline = now.partner_decline * jnp.maximum(age - 25, 0)
        begun = jax.nn.sigmoid((age - now.debut_age) / now.debut_spread)
        partners = usual * (now.partner_scale * jnp.exp(by_age - decline) * begun)
        return Seeking(partners, *(getattr(now, name) for name in Seeking._fields[1:]))
