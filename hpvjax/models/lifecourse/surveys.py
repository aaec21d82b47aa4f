"""What a survey or a cancer registry would record."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.ages import band_label
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Outputs, Selection
from hpvjax.models.lifecourse.grid import LIFE, OLDEST, SEXES, TYPES
from hpvjax.models.lifecourse.outcomes import ADULTS

QUANTITIES = ("prevalence", "cancer_cases", "cancer_incidence", "cancer_deaths", "type_share")
# The counts by age that every measure is a sum or a ratio of. A type of None is any type.
_COUNTS = (
    *(("people", sex) for sex in SEXES),
    *(("positive", sex, None) for sex in SEXES),
    *(("positive", sex, kind) for sex in SEXES for kind in TYPES),
    *(("cases", kind) for kind in TYPES),
    ("deaths",),
)


def measure(outputs: Outputs, selections: Sequence[Selection]) -> Float[Array, " rows"]:
    people = outputs["population"]
    counts = jnp.concatenate(
        [
            people,
            people * outputs["prevalence_by_age"],
            (people[:, None] * outputs["type_prevalence_by_age"]).reshape(-1, OLDEST),
            outputs["cancer_cases"],
            outputs["cancer_deaths"][None],
        ]
    )
    ages, above, below = map(np.stack, zip(*map(_recipe, selections), strict=True))
    in_band = jnp.matmul(ages, counts.T, precision="highest")
    numerator, denominator = (jnp.sum(rows * in_band, axis=1) for rows in (above, below))
    return numerator / jnp.where(denominator > 0, denominator, 1.0)


def _recipe(selection: Selection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages to sum over, and the counts above and below the line."""
    quantity = match_name("quantity", selection.quantity, QUANTITIES)
    group = match_name("group", selection.group or "total", (*SEXES, "total"))
    kind = None if selection.type is None else _type(selection.type)
    ages = LIFE.overlap(selection.band or (ADULTS if quantity == "prevalence" else None))
    if selection.band and not ages.any():
        raise InputError(
            f"The data have ages {band_label(selection.band)}, but the model stops at {OLDEST}."
        )
    if quantity == "prevalence":
        sexes = SEXES if group == "total" else (group,)
        positive = _pick(*(("positive", sex, kind) for sex in sexes))
        return ages, positive, _pick(*(("people", sex) for sex in sexes))
    if group == "male":
        raise InputError(f"The data have {quantity} for men, but only cervical cancer is modelled.")
    all_cases = _pick(*(("cases", each) for each in TYPES))
    cases = all_cases if kind is None else _pick(("cases", kind))
    if quantity == "cancer_cases":
        return ages, cases, _pick()
    if quantity == "cancer_incidence":
        return ages, 1e5 * cases, _pick(("people", "female"))
    if quantity == "cancer_deaths":
        if kind is not None:
            raise InputError("cancer_deaths are for all types together: leave out the type.")
        return ages, _pick(("deaths",)), _pick()
    if kind is None:
        raise InputError(f"Each type_share needs a type, one of {', '.join(TYPES)}.")
    return ages, cases, all_cases


def _type(label: str) -> str:
    return match_name("type", str(label).lower().removeprefix("hpv").strip(" -_"), TYPES)


def _pick(*names: tuple[str | None, ...]) -> np.ndarray:
    return np.array([name in names for name in _COUNTS], dtype=float)
