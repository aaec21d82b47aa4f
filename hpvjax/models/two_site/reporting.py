"""What the two-site model reports: prevalence by site and age, and survey rows."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.ages import AgeGrid, band_label
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Outputs, Selection
from hpvjax.models.two_site.cohort import State, product, propagator
from hpvjax.models.two_site.history import SITES
from hpvjax.models.two_site.parameters import OLDEST, YOUNGEST, TwoSiteParameters
from hpvjax.models.two_site.population import Ages, ages, class_shares

# Each share of men, as a sum of: penile, anal, both, and everyone.
_SHARES = {
    "penile": (1, 0, 0, 0),
    "anal": (0, 1, 0, 0),
    "both": (0, 0, 1, 0),
    "penile_only": (1, 0, -1, 0),
    "anal_only": (0, 1, -1, 0),
    "total": (1, 1, -1, 0),
    "negative": (-1, -1, 1, 1),
}
STRATA = tuple(_SHARES)[:-1]
# The categories of a joint table exclude each other, so there "anal" means anal only.
_CATEGORIES = {
    **dict.fromkeys(("negative", "neither", "none"), "negative"),
    **{name: f"{site}_only" for site in SITES for name in (site, f"{site}_only")},
    "both": "both",
}
YEARS = tuple(range(YOUNGEST, OLDEST))
_YEARLY = AgeGrid(YOUNGEST, OLDEST, 1.0)


def observe(model: TwoSiteParameters, by_age: Ages, state: State) -> Outputs:
    """The outputs that a state shows at one moment."""
    counted = np.zeros((4, *state.men.shape[:2]))
    counted[:3] = model.history.positive[:, :, None]
    counted[3, :, 1:] = 1
    weights = counted[..., None] * class_shares(model)[None, None, None, :]
    densities = jnp.tensordot(weights, state.men, axes=3, precision="highest")
    yearly = _yearly_weights(model.grid)
    infected, vaccinated = product(densities[:3], yearly.T), densities[3]
    present = product(yearly, by_age.density)
    strata = np.array([_SHARES[name][:3] for name in STRATA], dtype=float)
    return {
        "prevalence": product(strata, infected.sum(axis=1)),
        "prevalence_by_age": infected / jnp.where(present > 0, present, 1.0)[None, :],
        "vaccinated": product(vaccinated, model.grid.weights()),
    }


@functools.cache
def _yearly_weights(grid: AgeGrid) -> Float[np.ndarray, "years nodes"]:
    return np.array([grid.weights((age, age + 1)) for age in YEARS])


def measure(
    model: TwoSiteParameters, outputs: Outputs, selections: Sequence[Selection]
) -> Float[Array, " rows"]:
    """Prevalence or joint `status` by age band, or `clearance` within an interval of years."""
    for row in selections:
        match_name("two-site quantity", row.quantity, ("prevalence", "status", "clearance"))
        if row.type is not None and row.type.lower().removeprefix("hpv").strip() != "16":
            raise InputError(
                f"The two-site model has one type, but a row is for type {row.type}. Keep one "
                "type's rows, and leave out the type column."
            )
    timed = np.array([row.quantity.lower() == "clearance" for row in selections])
    parts = []
    if surveyed := [row for row, is_timed in zip(selections, timed, strict=True) if not is_timed]:
        parts.append(_surveyed(model, outputs, surveyed))
    if followed := [row for row, is_timed in zip(selections, timed, strict=True) if is_timed]:
        parts.append(_cleared(model, followed))
    return jnp.concatenate(parts)[np.argsort(np.argsort(timed, kind="stable"))]


def _surveyed(
    model: TwoSiteParameters, outputs: Outputs, rows: Sequence[Selection]
) -> Float[Array, " rows"]:
    inside = np.array([_YEARLY.overlap(row.band) for row in rows])
    for row, overlap in zip(rows, inside, strict=True):
        if row.band is not None and not overlap.sum() > 0:
            raise InputError(
                f"A row is for ages {band_label(row.band)}, but the two-site model covers ages "
                f"{YOUNGEST} to {OLDEST - 1}. Leave the row out."
            )
    people = inside * product(_yearly_weights(model.grid), ages(model).density)[None, :]
    sums = np.array([_SHARES[_share_name(row)] for row in rows], dtype=float)
    by_age = product(sums[:, :3], outputs["prevalence_by_age"]) + sums[:, 3:]
    return jnp.sum(people * by_age, axis=1) / jnp.sum(people, axis=1)


def _share_name(row: Selection) -> str:
    name = (row.group or "anal").strip().replace(" ", "_").replace("-", "_")
    if row.quantity.lower() == "status":
        return _CATEGORIES[match_name("status", row.group and name, _CATEGORIES)]
    return match_name("site", name, STRATA)


def _cleared(model: TwoSiteParameters, rows: Sequence[Selection]) -> Float[Array, " rows"]:
    """The chance that a lone new infection first tests negative within each interval."""
    history = model.history
    sites = np.array([SITES.index(match_name("site", row.group, SITES)) for row in rows])
    for row in rows:
        if row.band is None or not 0 <= row.band[0] < row.band[1]:
            raise InputError(
                f"A clearance row needs a rising interval of years since infection, not {row.band}."
            )
    limits = np.array([row.band for row in rows], dtype=float)
    finite = limits < math.inf
    pairs = np.column_stack([np.repeat(sites, 2), np.where(finite, limits, 0).ravel()])
    distinct, back = np.unique(pairs, axis=0, return_inverse=True)
    site = distinct[:, 0].astype(int)
    starts = np.array([history.indicator("IS"), history.indicator("SI")])
    generator = history.generator(model)

    def still_positive(positive: ArrayLike, start: ArrayLike, years: ArrayLike) -> Array:
        # Nobody leaves a negative state, so that reactivation does not undo a clearance.
        spread = product(propagator(generator * jnp.expand_dims(positive, 0), years), start)
        return jnp.sum(positive * spread)

    lasting = jax.vmap(still_positive)(history.positive[site], starts[site], distinct[:, 1])
    lasting = jnp.where(finite, lasting[back.reshape(-1, 2)], 0.0)
    return lasting[:, 0] - lasting[:, 1]
