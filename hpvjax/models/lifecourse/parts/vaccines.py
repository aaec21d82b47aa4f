"""What the preventive and the therapeutic vaccine do."""

from typing import Any, ClassVar

from hpvjax.core.parameters import setting
from hpvjax.core.products import VACCINES, Vaccine, product_of
from hpvjax.models.declaring import choice, rate, share
from hpvjax.models.lifecourse.grid import GRID, TYPE_WORDS
from hpvjax.models.lifecourse.parts.base import Part, Values, years
from hpvjax.models.lifecourse.stages import INFECTIOUS
from hpvjax.numerics.precision import Scalar


def _vaccine(value: Any) -> str | Vaccine:
    """A user's own vaccine, or the name of a shipped one."""
    found = product_of(Vaccine, value)
    return found.name if found.name in VACCINES else found


class Protection(Part):
    """For a product that does not state its own figures."""

    idle: ClassVar = {
        **dict.fromkeys(("waning", "waning_one_dose"), lambda rate: rate == 0),
        "protection_years": lambda years: years >= GRID.size,
        "protection_years_one_dose": lambda years: years >= GRID.size,
    }

    efficacy: Scalar = share(0.95, "Cut in infection by vaccine types, two doses", (0.9, 0.99))
    efficacy_one_dose: Scalar = share(
        0.9, "Cut in infection by vaccine types, one dose", (0.8, 0.98)
    )
    waning: Scalar = rate(0.0, "Loss of protection after two doses", (0.0, 0.02))
    waning_one_dose: Scalar = rate(0.0, "Loss of protection after one dose", (0.0, 0.05))
    cross_protection: Values = share(
        (0.5, 0.1),
        "Relative protection against hi5 and ohr, where the vaccine lacks them",
        labels=TYPE_WORDS[2:],
    )
    protection_years: Scalar = years(100.0, "Time for which two doses protect in full", 1.0)
    protection_years_one_dose: Scalar = years(
        100.0, "Time for which one dose protects in full", 1.0
    )
    fading_years: Scalar = years(0.0, "Time over which protection falls from full to nothing")
    therapeutic_efficacy: Values = share(
        (0.9, 0.5, 0.5), "Cleared by a therapeutic vaccine", labels=INFECTIOUS
    )
    therapeutic_types: Values = share(
        (1.0, 1.0, 0.0, 0.0),
        "Multiplies a therapeutic vaccine's efficacy for each type",
        labels=TYPE_WORDS,
    )
    vaccine: str | Vaccine = choice("bivalent", "The product", VACCINES, _vaccine)
    vaccine_doses: int = setting(2, description="Doses in a course", choices=(1, 2))

    @property
    def timed(self) -> bool:
        """Whether protection depends on the time since the dose, beyond a steady waning."""
        return any(name.startswith("protection") for name in self.followed)
