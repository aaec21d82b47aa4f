"""Those whom programmes reach less than others."""

from typing import ClassVar

from hpvjax.core.parameters import parameter
from hpvjax.models.declaring import factor, share
from hpvjax.models.lifecourse.parts.base import Part
from hpvjax.numerics.precision import Scalar


class Missed(Part):
    """A cohort keeps the share that it has at 9."""

    idle: ClassVar = {"missed_share": lambda share: share == 0}

    missed_share: Scalar = parameter(
        0.0, unit="proportion", description="People whom programmes reach less", bounds=(0, 0.9)
    )
    missed_reach: Scalar = share(0.0, "Coverage of the missed, against that of the rest")
    missed_risk: Scalar = factor(
        1.0, "Partner rates of the missed, against those of the rest", (1, 2)
    )
