"""What each course of vaccine does, and for how long."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.uptake import share_of
from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.numerics.precision import Scalar

Doses = Float[Array, "sex strata given_at ages"]
"""Shares of each cohort, by their age at their last dose."""
NEVER, LAPSED = 0, 2


class Course(NamedTuple):
    product: str
    doses: int
    earlier: bool = False
    """Whether it was given before the model's parameters changed, and so keeps the old ones."""

    @classmethod
    def of(cls, model: Inputs) -> "Course":
        return cls(model.vaccine, model.vaccine_doses)


class Vaccines(NamedTuple):
    """Every course in a run, the model's own first, each with the model that describes it."""

    courses: tuple[Course, ...]
    makers: Sequence[Inputs]

    @classmethod
    def of(
        cls, model: Inputs, others: Sequence[Course] = (), earlier: Inputs | None = None
    ) -> "Vaccines":
        courses = (Course.of(model), *others)
        return cls(courses, [earlier if earlier and own.earlier else model for own in courses])

    def cuts(self) -> Float[Array, "lanes statuses"]:
        """How much each status cuts the risk of each type."""
        cuts = jnp.stack(
            [protection(*pair) for pair in zip(self.makers, self.courses, strict=True)]
        )
        places = np.eye(2 + len(cuts))[[status(index) for index in range(len(cuts))]]
        return jnp.matmul(cuts.T, places, precision="highest")


def status(course: int) -> int:
    """Where those whom a course protects are on the axis of statuses."""
    return course + 1 + (course > 0)


def protection(model: Inputs, course: Course | None = None) -> Float[Array, " lanes"]:
    """How much a course cuts the risk of each type."""
    product, doses, _ = course or Course.of(model)
    hi5 = 1.0 if product == "nonavalent" else model.cross_protection[0]
    types = [1.0, 1.0, hi5, model.cross_protection[1], float(product != "bivalent")]
    efficacy = model.efficacy if doses == 2 else model.efficacy_one_dose
    return efficacy * jnp.array(types[: model.lanes])


def waning(model: Inputs, course: Course) -> Scalar:
    return model.waning if course.doses == 2 else model.waning_one_dose


def lasting(model: Inputs, course: Course, given_at: int) -> Float[Array, "2 given_at ages"]:
    """The share still protected in the year before each age, and in the year of that age."""
    since = np.arange(GRID.size)[None] - np.arange(given_at)[:, None]
    since = np.maximum([since - 1, since], 0)
    years = model.protection_years if course.doses == 2 else model.protection_years_one_dose
    fading = model.fading_years
    # The mean over the year, even where protection ends within it.
    left = 0.5 + (years + fading / 2 - since - 0.5) / jnp.maximum(fading, 1.0)
    return jnp.exp(-waning(model, course) * since) * jnp.clip(left, 0, 1)


def lapsing(
    model: Inputs, course: Course, doses: Doses | None, shares: Array | None = None
) -> Float[Array, "#sex #strata #ages"]:
    """The share of those still protected who lose their protection as a year begins."""
    if doses is None or not model.timed_protection:
        return -jnp.expm1(-waning(model, course))[None, None, None]
    shares = lasting(model, course, doses.shape[2]) if shares is None else shares
    before, now = jnp.sum(shares[:, None, None] * doses[None], axis=3)
    return share_of(before - now, before)


def at_own_age(given: Float[Array, "sex strata ages"], given_at: int) -> Doses:
    return given[:, :, None] * np.eye(given_at, GRID.size)[None, None]
