"""One year's rates for every cohort, gathered from the parts. Both ways of solving read these."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.models.lifecourse import mixing, protection, strata
from hpvjax.models.lifecourse.grid import GRID, TYPES
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.cancer import Tumour
from hpvjax.models.lifecourse.protection import Statuses, Vaccines
from hpvjax.models.lifecourse.stages import direction

ByStratum = Float[Array, "strata ages"]


class Immunity(NamedTuple):
    seroconversion: Float[Array, "sex ages"]
    reinfection_risk: Float[Array, " ages"]
    loss: Float[Array, " ages"]


class UsualCare(NamedTuple):
    """Yearly rates from the screening of usual care."""

    finding: ByStratum
    """Of an undiagnosed cancer."""
    treating: ByStratum
    """Of a precancer."""

    @classmethod
    def of(cls, model: Inputs, t: ArrayLike) -> "UsualCare":
        screens = model.screening.by_age(model.year_at(t))
        finding = screens.rate * screens.sensitivity * strata.reach(model, t)
        return cls(finding, finding * screens.followed_up)


class Conditions(NamedTuple):
    risk: tuple[Float[Array, "status lanes strata activity ages"], ...]
    """For each sex, a susceptible person's infections a year if every partner were infectious."""
    immunity: Immunity
    moves: dict[tuple[str, str], Float[Array, "lanes strata #ages"]]
    """From each stage of infection to another, to `cleared` or to `cancer`."""
    tumour: Tumour
    """Its `cure_kept` is by stratum too."""
    usual: UsualCare

    @classmethod
    def of(
        cls, model: Inputs, t: ArrayLike, statuses: Statuses, vaccines: Vaccines
    ) -> "Conditions":
        year = model.year_at(t)
        virus, tumour = model.infection.by_age(year), model.cancer.by_age(year)
        # Types 6 and 11 spread as the other high-risk types do.
        chance = _for_lanes(model, virus.transmission, axis=1)[:, :, None, None]
        own = strata.partners(model, t) * strata.with_hiv(model, t, "acquisition")
        exposed = chance * own[:, None] * mixing.partner_rates(model, t)[:, None, None]
        left = protection.risk_left(vaccines, t)
        risk = tuple(
            jnp.stack([left[status] for status in held])[:, :, None, None] * each
            for held, each in zip(statuses, exposed, strict=True)
        )
        kept = tumour.cure_kept * strata.with_hiv(model, t, "cure")
        return cls(
            risk,
            Immunity(*virus[1:]),
            _moves(model, t),
            tumour._replace(cure_kept=kept),
            UsualCare.of(model, t),
        )


def _moves(model: Inputs, t: ArrayLike) -> dict[tuple[str, str], Array]:
    factors = {
        "worse": strata.with_hiv(model, t, "progression"),
        "better": strata.with_hiv(model, t, "clearance"),
        "neither": np.ones((strata.count(model), 1)),
    }
    found = {}
    for move, rate in _of_history(model, model.year_at(t)).items():
        way = direction(model.history.stages, *move)
        # Types 6 and 11 cause no precancer.
        kept = (np.arange(model.lanes) < len(TYPES)) | (way != "worse")
        factor = factors[way] if model.changes("birth", model.hiv) else factors[way][:, :1]
        found[move] = (_for_lanes(model, rate, axis=0) * kept[:, None])[:, None] * factor
    return found


def _of_history(model: Inputs, year: ArrayLike) -> dict[tuple[str, str], Array]:
    """By type, and by age only if anything that the history can read depends on age."""
    shipped = isinstance(model.natural_history, str)
    if not model.changes("birth", *[model.infection] * shipped):
        return model.history.moves(model.at(year, GRID.centres[0]))

    def at(place: ArrayLike, age: ArrayLike) -> dict[tuple[str, str], Array]:
        rates = model.history.moves(model.at(year, age)).items()
        return {move: jnp.take(rate, place, axis=1, mode="clip") for move, rate in rates}

    return jax.vmap(at, out_axes=-1)(np.arange(GRID.size), GRID.centres)


def _for_lanes(model: Inputs, by_type: Array, axis: int) -> Array:
    if model.lanes == len(TYPES):
        return by_type
    return jnp.take(by_type, np.minimum(np.arange(model.lanes), len(TYPES) - 1), axis=axis)
