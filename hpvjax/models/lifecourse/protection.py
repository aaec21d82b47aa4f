"""What each course of vaccine does, and for how long."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.products import TYPES, Vaccine
from hpvjax.core.uptake import share_of
from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.vaccines import Protection

Doses = Float[Array, "sex strata given_at ages"]
"""Shares of each cohort, by their age at their last dose."""
NEVER, LAPSED = 0, -1
Statuses = tuple[tuple[int, ...], ...]
"""Those that each sex can have: `NEVER`, each course by its place from 1, and `LAPSED`."""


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


def risk_left(vaccines: Vaccines, t: ArrayLike) -> dict[int, Float[Array, "lanes ages"]]:
    """What each status multiplies the risk of each type by."""
    pairs = enumerate(zip(vaccines.makers, vaccines.courses, strict=True), start=1)
    left = {status: 1 - protection(maker, course, t) for status, (maker, course) in pairs}
    return left | dict.fromkeys((NEVER, LAPSED), jnp.ones_like(left[1]))


def protection(model: Inputs, course: Course, t: ArrayLike) -> Float[Array, "lanes ages"]:
    """How much a course cuts the risk of each type."""
    (product, doses, _), now = course, model.protection.by_age(model.year_at(t))
    stated = product.stated("efficacy", doses)
    own = [stated[kind] for kind in product.types if kind in stated]
    usual = sum(own) / len(own) if own else _of_model(now, "efficacy", doses)
    crossing = {"hi5": now.cross_protection[0], "ohr": now.cross_protection[1]}
    cuts = (
        stated.get(kind, usual * (1.0 if kind in product.types else crossing.get(kind, 0.0)))
        for kind in TYPES[: model.lanes]
    )
    return jnp.stack([jnp.broadcast_to(cut, GRID.size) for cut in cuts], dtype=float)


def is_timed(model: Inputs, course: Course) -> bool:
    """Whether protection depends on the time since the dose, beyond a steady waning."""
    return model.protection.timed or course.product.protection_years is not None


def can_lapse(model: Inputs, course: Course) -> bool:
    followed = _name("waning", course.doses) in model.protection.followed
    return followed or is_timed(model, course) or course.product.waning is not None


def lasting(
    model: Inputs, course: Course, given_at: int, t: ArrayLike
) -> Float[Array, "2 #lanes given_at ages"]:
    """The share still protected in the year before each age, and in the year of that age."""
    since = np.arange(GRID.size)[None] - np.arange(given_at)[:, None]
    since = np.maximum([since - 1, since], 0)[:, None]
    years, waning = (_by_lane(model, course, n, t)[:, None] for n in ("protection_years", "waning"))
    fading = model.protection.by_age(model.year_at(t)).fading_years
    # The mean over the year, even where protection ends within it.
    left = 0.5 + (years + fading / 2 - since - 0.5) / jnp.maximum(fading, 1.0)
    return jnp.exp(-waning * since) * jnp.clip(left, 0, 1)


def lapsing(
    model: Inputs, course: Course, t: ArrayLike, doses: Doses | None, shares: Array | None
) -> Float[Array, "#sex #lanes #strata ages"]:
    """The share of those still protected who lose it as a year begins, given `lasting`'s shares."""
    if doses is None or shares is None or not is_timed(model, course):
        return -jnp.expm1(-_by_lane(model, course, "waning", t))[None, :, None]
    before, now = jnp.sum(shares[:, None, :, None] * doses[None, :, None], axis=4)
    return share_of(before - now, before)


def _name(name: str, doses: int) -> str:
    return name + "_one_dose" * (doses == 1)


def _of_model(now: Protection, name: str, doses: int) -> Array:
    return getattr(now, _name(name, doses))


def _by_lane(model: Inputs, course: Course, name: str, t: ArrayLike) -> Float[Array, "#lanes ages"]:
    usual = _of_model(model.protection.by_age(model.year_at(t)), name, course.doses)
    stated = course.product.stated(name, course.doses)
    values = [stated.get(kind, usual) for kind in TYPES[: model.lanes]]
    values = values[: 1 if all(own is values[0] for own in values) else None]
    return jnp.stack([jnp.broadcast_to(own, GRID.size) for own in values], dtype=float)


def at_own_age(given: Float[Array, "sex strata ages"], given_at: int) -> Doses:
    return given[:, :, None] * np.eye(given_at, GRID.size)
