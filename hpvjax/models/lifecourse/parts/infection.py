"""Transmission, natural immunity, and the rates that the natural histories read."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.core.parameters import parameter
from hpvjax.models.declaring import choice, factor, rate, share
from hpvjax.models.lifecourse.grid import SEXES, TYPE_WORDS
from hpvjax.models.lifecourse.histories import DURATIONS, HISTORIES, INVASION_AGES, canonical
from hpvjax.models.lifecourse.parts.base import Number, Part, Values, age_words
from hpvjax.models.lifecourse.stages import NaturalHistory
from hpvjax.numerics.precision import Scalar


class Virus(NamedTuple):
    transmission: Float[Array, "sex types *ages"]
    """The chance that a partnership with someone infectious infects a woman, or a man."""
    seroconversion: Float[Array, "sex *ages"]
    reinfection_risk: Float[Array, "*ages"]
    immunity_loss: Float[Array, "*ages"]


class Infection(Part):
    """HPV until it invades. The moves between stages are `natural_history`'s."""

    beta_mf: Scalar = share(0.8, "Transmission of type 16 per partnership, to women", (0.4, 0.95))
    beta_fm: Scalar = share(0.8, "Transmission of type 16 per partnership, to men", (0.4, 0.95))
    transmissibility: Values = factor(
        (0.75, 0.9, 0.9),
        "Transmission of 18, hi5 and ohr, against type 16",
        (0.6, 1.1),
        TYPE_WORDS[1:],
    )
    clearance_f: Scalar = rate(0.701, "Clearance in women", (0.5, 1.0))
    clearance_m: Scalar = rate(1.558, "Clearance in men", (1.0, 2.0))
    seroconversion: Values = share(
        (0.567, 0.567), "Clearances that leave partial immunity: women, men", (0.3, 0.7), SEXES
    )
    reinfection_risk: Scalar = share(0.64, "Relative risk while partly immune", (0.4, 0.9))
    immunity_loss: Scalar = rate(0.024, "Loss of natural immunity", (0.01, 0.1))
    to_cin2: Scalar = rate(0.0420, "Infection to CIN2, for type 16", (0.02, 0.08))
    to_cin3: Scalar = rate(0.0154, "Infection to CIN3, for type 16", (0.008, 0.03))
    progression: Values = factor(
        (1.5, 0.5, 0.3, 0.1),
        "Multiplies the rates to precancer for 16, 18, hi5 and ohr",
        (0.05, 1.5),
        TYPE_WORDS,
    )
    # Half of CIN2 regressed within two years, and 18% progressed (Tainio 2018).
    cin2_to_cin3: Scalar = rate(0.15, "CIN2 to CIN3", (0.03, 0.2))
    cin2_regression: Scalar = rate(0.42, "Regression of CIN2", (0.15, 0.55))
    cin3_regression: Scalar = rate(0.03, "Regression of CIN3", (0.01, 0.2))
    invasion: Scalar = rate(0.0361, "CIN3 to cancer", (0.01, 0.06))
    invasion_by_age: Values = factor(
        (1.0,) * 6,
        "Multiplies invasion at ages 20, 27.5, 35, 45, 60 and 80",
        (0.1, 3),
        age_words(INVASION_AGES),
    )
    clearance_by_duration: Values = rate(
        (1.5, 0.55, 0.04), "Clearance in women, as infection persists", (0.02, 2.0), DURATIONS
    )
    persistence: Values = rate(
        (0.6, 0.1), "New to persistent, persistent to chronic", (0.05, 1.0), DURATIONS[:2]
    )
    to_cin2_by_duration: Values = rate(
        (0.072, 0.06, 0.018),
        "Infection to CIN2 as it persists, for type 16",
        (0.01, 0.12),
        DURATIONS,
    )
    cin3_years: Scalar = parameter(
        40.0,
        unit="years",
        description="Mean time to invasion of a CIN3 that cannot regress",
        range=(25, 65),
        positive=True,
    )
    latency: Scalar = share(0.3, "Clearances in women that leave a latent infection", (0.1, 0.6))
    reactivation: Scalar = rate(0.02, "Return of a latent infection", (0.005, 0.06))
    natural_history: str | NaturalHistory = choice(
        "duration", "What follows infection", HISTORIES, canonical
    )

    def rates(self, year: Number, age: Number) -> Virus:
        now = self.at(year, age)
        by_sex, by_type = jnp.stack([now.beta_mf, now.beta_fm]), jnp.append(1, now.transmissibility)
        immunity = now.seroconversion, now.reinfection_risk, now.immunity_loss
        return Virus(jnp.outer(by_sex, by_type), *immunity)
