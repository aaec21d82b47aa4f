"""Cervical cancer: its spread, diagnosis, cure and burden."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.parameters import parameter
from hpvjax.models.declaring import factor, rate, share
from hpvjax.models.lifecourse.parts.base import Number, Part, Values
from hpvjax.numerics.precision import Scalar

_STAGES = ("local", "regional", "distant")
_PHASES = ("diagnosis", "controlled", "metastatic", "terminal")


class Tumour(NamedTuple):
    """Yearly rates and chances, for local, regional and distant cancer."""

    spread: Float[Array, "2 *ages"]
    detection: Float[Array, "stages *ages"]
    cure: Float[Array, "stages *ages"]
    """Of a young woman who is treated."""
    cure_kept: Float[Array, "*ages"]
    """The chance of cure at this age, against hers."""
    treated: Float[Array, "*ages"]
    undiagnosed_mortality: Float[Array, "stages *ages"]
    diagnosed_mortality: Float[Array, "stages *ages"]
    disability: Float[Array, "2 *ages"]
    """The DALYs of living with it, for each diagnosis and for each death."""


class Cancer(Part):
    """Cervical cancer, from invasion on."""

    stage_progression: Values = rate(
        (0.242, 0.304), "Local to regional, regional to distant", labels=_STAGES[:2]
    )
    detection: Values = rate(
        (0.211, 0.916, 2.303), "Diagnosis from symptoms, by stage", labels=_STAGES
    )
    early_detection: Scalar = factor(
        1.0, "Multiplies diagnosis from symptoms, before distant spread", (0.2, 1.5)
    )
    cure: Values = share((0.92, 0.55, 0.17), "Treatments that cure, by stage", labels=_STAGES)
    treatment_access: Scalar = share(1.0, "Diagnosed cancers that are treated", (0.2, 1.0))
    cure_decline: Scalar = rate(0.02, "Fall in the chance of cure with age, from 30", (0.0, 0.05))
    undiagnosed_mortality: Values = rate(
        (0.019, 0.115, 0.357), "Cancer death before diagnosis", labels=_STAGES
    )
    diagnosed_mortality: Values = rate(
        (0.05, 0.2, 0.6), "Cancer death when not cured", labels=_STAGES
    )
    disability_weights: Values = share(
        (0.288, 0.049, 0.451, 0.540),
        "Disability in diagnosis, controlled, metastatic and terminal disease",
        labels=_PHASES,
    )
    disability_years: Values = parameter(
        (0.4, 5.0, 0.77, 1 / 12),
        unit="years",
        description="How long each phase of a cancer's disability lasts",
        labels=_PHASES,
    )

    def rates(self, year: Number, age: Number) -> Tumour:
        now = self.at(year, age)
        phases = now.disability_weights * now.disability_years
        return Tumour(
            now.stage_progression,
            now.detection * jnp.where(np.arange(3) < 2, now.early_detection, 1.0),
            now.cure,
            jnp.exp(-now.cure_decline * jnp.maximum(age - 30, 0)),
            now.treatment_access,
            now.undiagnosed_mortality,
            now.diagnosed_mortality,
            phases[::2] + phases[1::2],
        )
