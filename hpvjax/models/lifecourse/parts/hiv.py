"""HIV: who acquires it, who is treated, and what it does to HPV."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.errors import InputError
from hpvjax.core.parameters import Rows, data
from hpvjax.models.declaring import factor, rate, share
from hpvjax.models.lifecourse import hiv_tables
from hpvjax.models.lifecourse.grid import YOUNGEST
from hpvjax.models.lifecourse.parts.base import Number, Part, Values
from hpvjax.numerics.precision import Scalar

ByState = Float[Array, "states *ages"]
"""Without HIV, with it untreated, and with it on treatment."""


class HivRates(NamedTuple):
    incidence: Float[Array, "sex *ages"]
    on_treatment: Float[Array, "sex *ages"]
    mortality: ByState
    activity_risk: Float[Array, "*ages"]
    acquisition: ByState
    """This and the rest multiply HPV's rates."""
    clearance: ByState
    progression: ByState
    cure: ByState


def _table(description: str) -> Rows:
    advice = "Set HIV's incidence and treatment with with_hiv."
    known: dict[str, Any] = {"fits": hiv_tables.is_table, "derive": hiv_tables.by_year}
    return data(hiv_tables.SHAPE, description=description, advice=advice, **known)


class Hiv(Part):
    """It takes no time, and has no effect, until it has a table of incidence."""

    hiv_acquisition: Scalar = factor(2.64, "Multiplies HPV infection in untreated HIV", (2.0, 3.4))
    hiv_clearance: Scalar = factor(
        0.72, "Multiplies clearance and regression in untreated HIV", (0.62, 0.84)
    )
    hiv_progression: Scalar = factor(
        1.32, "Multiplies each step towards cancer in untreated HIV", (1.1, 3)
    )
    hiv_treated_effect: Scalar = share(
        0.67, "Power to which HIV's effects on HPV are raised on treatment", (0.4, 1.0)
    )
    hiv_cure: Scalar = share(
        0.7, "Multiplies the chance that a cancer is cured, with HIV", (0.5, 1.0)
    )
    hiv_mortality: Values = rate(
        (0.06, 0.01), "Extra death rate with HIV", labels=("untreated", "treated")
    )
    hiv_activity_risk: Scalar = factor(3.0, "HIV infection at high activity, against low", (1, 6))
    hiv_incidence: Rows = _table("Years, age edges, then women's and men's rates, from with_hiv")
    hiv_treatment: Rows = _table("The same for the share on treatment, from with_hiv")

    def __check_init__(self) -> None:
        if self.hiv_treatment.padded is not None and self.hiv_incidence.padded is None:
            raise InputError("HIV's treatment needs its incidence too: give both to with_hiv.")

    def rates(self, year: Number, age: Number) -> HivRates:
        now = self.at(year, age)

        def listed(table: Rows) -> Float[Array, " sex"]:
            if table.derived is None:
                return jnp.zeros(2)
            place = jnp.int32(year - hiv_tables.FIRST_YEAR)
            by_age = jnp.take(table.derived, place, axis=0, mode="clip") * (place >= 0)
            return jnp.take(by_age, jnp.int32(age - YOUNGEST), axis=1, mode="clip")

        def by_state(ratio: Scalar, power: ArrayLike = now.hiv_treated_effect) -> ByState:
            return jnp.stack([1.0, ratio, ratio**power])

        return HivRates(
            listed(now.hiv_incidence),
            listed(now.hiv_treatment),
            jnp.append(0.0, now.hiv_mortality),
            now.hiv_activity_risk,
            by_state(now.hiv_acquisition),
            by_state(now.hiv_clearance),
            by_state(now.hiv_progression),
            by_state(now.hiv_cure, 1),
        )
