"""The list prices, which only the price list reads."""

from typing import Any

from jaxtyping import Array

from hpvjax.core.errors import InputError
from hpvjax.core.parameters import parameter
from hpvjax.core.products import TESTS, VACCINES
from hpvjax.models.lifecourse.parts.base import Part, Values
from hpvjax.numerics.precision import Scalar


def money(default: object, description: str, labels: Any = ()) -> Array:
    return parameter(default, unit="money", description=description, labels=labels)


class ListPrices(Part):
    """They are parameters so that they can be uncertain. No rate depends on them."""

    vaccine_prices: Values = money((2.9, 4.5, 25.0), "A dose, without its delivery", (*VACCINES,))
    delivery_cost: Scalar = money(2.0, "Giving a dose")
    therapeutic_cost: Scalar = money(20.0, "A course of therapeutic vaccine, delivered")
    test_costs: Values = money((15.0, 18.0, 7.0), "One test, with its visit", (*TESTS,))
    screening_cost: Scalar = money(10.0, "One screen in usual care")
    precancer_cost: Scalar = money(30.0, "Treatment of one precancer")
    cancer_cost: Scalar = money(640.0, "Care of one cervical cancer that is treated")
    other_cost: Scalar = money(640.0, "Care of one of the other cancers")
    warts_cost: Scalar = money(30.0, "Care of one episode of warts")

    def __check_init__(self) -> None:
        for name, held in self.changing().items():
            if getattr(held, "by", None) != "year":
                raise InputError(
                    f"{name} can change only with the calendar, as an account has no ages. Use "
                    "by_year, or give each age's intervention its own price."
                )
