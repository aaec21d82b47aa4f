"""The screening of usual care, and what any test and its treatment do.

Usual care is a rate, so that a steady state and a fit can have it. A plan's rounds come on top.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.calendar import FIRST_YEAR, is_calendar
from hpvjax.core.errors import InputError
from hpvjax.core.parameters import is_traced, parameter, setting
from hpvjax.core.paths import joined
from hpvjax.core.products import CONDITIONS, TESTS
from hpvjax.models.declaring import share
from hpvjax.models.lifecourse.grid import OLDEST, check_ages
from hpvjax.models.lifecourse.parts.base import Number, Part, Values
from hpvjax.models.lifecourse.stages import INFECTIOUS
from hpvjax.numerics.precision import Scalar


class Screens(NamedTuple):
    rate: Float[Array, "*ages"]
    """Screens a year for each woman, in usual care."""
    sensitivity: Float[Array, "*ages"]
    followed_up: Float[Array, "*ages"]
    positivity: Float[Array, "tests conditions *ages"]
    success: Float[Array, "grades *ages"]


class Screening(Part):
    """Screening for precancer and cancer."""

    screening_coverage: Scalar = share(0.0, "Women screened in each interval, until now")
    screening_scale_up: Scalar = share(0.0, "Share of the unscreened reached from screening_start")
    screening_start: Scalar = parameter(0.0, unit="years", description="When screening scales up")
    screening_interval: Scalar = parameter(
        10.0, unit="years", description="Time between screens", positive=True
    )
    screening_sensitivity: Scalar = share(0.9, "Precancers and cancers that a screen finds")
    treatment_coverage: Scalar = share(0.9, "Precancers found that are treated and cleared")
    test_positivity: Float[Array, "tests conditions"] = share(
        (
            (0.01, 0.94, 0.94, 0.94, 0.94),
            (0.06, 0.3, 0.7, 0.7, 0.9),
            (0.22, 0.22, 0.41, 0.41, 0.9),
        ),
        "Women who test positive, by test and by their worst condition",
        labels=((*TESTS,), CONDITIONS),
    )
    treatment_success: Values = share(
        (0.0, 0.9, 0.85), "Cleared by treatment after a positive test", labels=INFECTIOUS
    )
    screening_ages: tuple[int, ...] = setting(
        (30, 50), description="Screening runs from the first age until the second"
    )
    past_screening: tuple[tuple[float, float], ...] = setting(
        (), description="Pairs of a calendar year and the coverage of screening then"
    )
    epoch: int = eqx.field(default=2025, static=True, kw_only=True, repr=False)
    """The year that `screening_start` counts from. The model keeps it at its own."""
    scaled_up: float | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    """The year of a scale-up before then, as last seen outside `jit`. It fixes a run's length."""

    def __check_init__(self) -> None:
        check_ages("screening_ages", self.screening_ages, OLDEST)
        if len(self.screening_ages) != 2:
            raise InputError("screening_ages must be two ages, as [30, 50] for ages 30 to 49.")
        start = getattr(self.screening_start, "values", self.screening_start)
        if not (is_traced(start) or callable(start)):
            year = np.asarray(start).min().item()
            vars(self)["scaled_up"] = year if FIRST_YEAR <= year < self.epoch else None

    def rates(self, year: Number, age: Number) -> Screens:
        now, (first, last) = self.at(year, age), self.screening_ages
        coverage = now.screening_coverage
        if now.past_screening:
            dates, shares = np.transpose(now.past_screening)
            coverage += (1 - coverage) * joined(dates, shares, year) * (year >= dates[0])
        dated = is_calendar(now.screening_start) & is_calendar(now.epoch)
        start = now.screening_start + now.epoch * ~dated
        coverage += (1 - coverage) * now.screening_scale_up * jnp.clip(year + 1 - start, 0, 1)
        return Screens(
            coverage / now.screening_interval * ((first <= age) & (age < last)),
            now.screening_sensitivity,
            now.treatment_coverage,
            now.test_positivity,
            now.treatment_success,
        )


def check_past(pairs: tuple[Any, ...], start_year: int) -> None:
    if not pairs:
        return
    try:
        years, shares = np.array(pairs, dtype=float).reshape(len(pairs), 2).T
    except (TypeError, ValueError):
        years = shares = np.array([np.nan])
    rising = np.all(np.diff(years) > 0) and start_year - OLDEST <= years[0] <= years[-1] < np.inf
    if not rising or not np.all((shares >= 0) & (shares <= 1)):
        raise InputError(
            f"past_screening must pair rising years, from {start_year - OLDEST} on, with coverage "
            "from 0 to 1, as [[2005, 0.1], [2020, 0.4]]."
        )
