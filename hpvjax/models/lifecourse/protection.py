"""What each course of vaccine does, and for how long."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.products import TYPES, Vaccine
from hpvjax.core.uptake import share_of
from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.numerics.precision import Scalar

Doses = Float[Array, "sex strata given_at ages"]
"""Shares of each cohort, by their age at their last dose."""
NEVER, LAPSED = 0, 2


class Course(NamedTuple):
    product: Vaccine
    doses: int
    maker: int | None = None
    """Which earlier model's parameters it keeps, if it was given before they changed."""

    @classmethod
    def of(cls, model: Inputs) -> "Course":
        return cls(model.product(), model.vaccine_doses)


class Vaccines(NamedTuple):
    """Every course in a run, the model's own first, each with the model that describes it."""

    courses: tuple[Course, ...]
    makers: Sequence[Inputs]

    @classmethod
    def of(
        cls, model: Inputs, others: Sequence[Course] = (), earlier: Sequence[Inputs] = ()
    ) -> "Vaccines":
        courses = (Course.of(model), *others)
        return cls(courses, [model if c.maker is None else earlier[c.maker] for c in courses])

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
    stated = product.stated("efficacy", doses)
    own = [stated[kind] for kind in product.types if kind in stated]
    usual = sum(own) / len(own) if own else _of_model(model, "efficacy", doses)
    crossing = {"hi5": model.cross_protection[0], "ohr": model.cross_protection[1]}
    cuts = (
        stated.get(kind, usual * (1.0 if kind in product.types else crossing.get(kind, 0.0)))
        for kind in TYPES[: model.lanes]
    )
    return jnp.array(list(cuts), dtype=float)


def is_timed(model: Inputs, course: Course) -> bool:
    """Whether protection depends on the time since the dose, beyond a steady waning."""
    return model.timed_protection or course.product.protection_years is not None


def lasting(model: Inputs, course: Course, given_at: int) -> Float[Array, "2 #lanes given_at ages"]:
    """The share still protected in the year before each age, and in the year of that age."""
    since = np.arange(GRID.size)[None] - np.arange(given_at)[:, None]
    since = np.maximum([since - 1, since], 0)[:, None]
    years, waning = (
        _by_lane(model, course, name)[None, :, None, None]
        for name in ("protection_years", "waning")
    )
    fading = model.fading_years
    # The mean over the year, even where protection ends within it.
    left = 0.5 + (years + fading / 2 - since - 0.5) / jnp.maximum(fading, 1.0)
    return jnp.exp(-waning * since) * jnp.clip(left, 0, 1)


def lapsing(
    model: Inputs, course: Course, doses: Doses | None, shares: Array | None = None
) -> Float[Array, "#sex #lanes #strata #ages"]:
    """The share of those still protected who lose their protection as a year begins."""
    if doses is None or not is_timed(model, course):
        return -jnp.expm1(-_by_lane(model, course, "waning"))[None, :, None, None]
    shares = lasting(model, course, doses.shape[2]) if shares is None else shares
    before, now = jnp.sum(shares[:, None, :, None] * doses[None, :, None], axis=4)
    return share_of(before - now, before)


def _of_model(model: Inputs, name: str, doses: int) -> Scalar:
    return getattr(model, name + "_one_dose" * (doses == 1))


def _by_lane(model: Inputs, course: Course, name: str) -> Float[Array, " #lanes"]:
    stated, usual = course.product.stated(name, course.doses), _of_model(model, name, course.doses)
    values = [stated.get(kind, usual) for kind in TYPES[: model.lanes]]
    return jnp.array(values[: 1 if all(own is values[0] for own in values) else None], dtype=float)


def at_own_age(given: Float[Array, "sex strata ages"], given_at: int) -> Doses:
    return given[:, :, None] * np.eye(given_at, GRID.size)[None, None]
