"""Who forms partnerships with whom. A class is an activity level within an age band."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.models.lifecourse import strata
from hpvjax.models.lifecourse.grid import GRID, YOUNGEST, banded, by_last_axes, summed
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.behaviour import Seeking
from hpvjax.numerics.fusion import once

ByAge = Float[Array, "sex activity ages"]
ByClass = Float[Array, "sex *types activity bands"]
Exposure = Float[Array, "steps sex types activity bands"]

EDGES = (YOUNGEST, 20, 25, 30, 35, 40, 50, 65, 85)
BANDS = banded(GRID, EDGES)
_TYPICAL_AGES = np.array([17.5, 22.5, 27.5, 32.5, 37.5, 45.0, 57.5, 75.0])
_NEGLIGIBLE = 1e-15


class Mixing(NamedTuple):
    """One year's partnerships."""

    weights: Float[Array, "sex strata activity ages"]
    """Turns a share of each cohort into a share of the partnerships that its class seeks."""
    contact: Float[Array, "sex activity bands partner_activity partner_bands"]
    """Partnerships formed with each class of the other sex, for each one sought."""

    def pooled(self, shares: Sequence[Sequence[Array]]) -> Float[Array, "kinds sex types 2 bands"]:
        """Shares of each sex's cohorts, as met by a partner of each class."""
        by_sex = (pair for kind in shares for pair in zip(kind, self.weights, strict=True))
        weighted = jnp.stack([once(summed(own * weights, -3)) for own, weights in by_sex])
        found = jnp.tensordot(weighted, BANDS.T, axes=1, precision="highest")
        return found.reshape(-1, 2, *found.shape[1:])

    def exposure(self, infectious: ByClass) -> ByClass:
        """Infectious partners met for each partnership sought."""
        met = infectious[::-1].reshape(2, -1, 1, 2 * len(BANDS))
        contact = self.contact.reshape(2, 1, *(2 * len(BANDS),) * 2)
        return jnp.sum(contact * met, axis=-1).reshape(infectious.shape)

    def anticipated(self, outlook: Float[Array, "3 sex types activity bands"]) -> ByClass:
        """The mean exposure over a step, which counts those infected during the step itself."""
        now, carried, per_exposure = outlook
        exposure = self.exposure(now)
        for _ in range(2):
            exposure = self.exposure(jnp.minimum(carried + per_exposure * exposure, 1.0))
        return exposure


def by_age(exposure: Float[Array, "... bands"]) -> Float[Array, "... ages"]:
    return jnp.tensordot(exposure, BANDS, axes=1, precision="highest")


def activity_shares(model: Inputs, t: ArrayLike) -> Float[Array, "activity #nodes"]:
    high = strata.as_entered(model, model.behaviour, t).high_activity_share
    return jnp.stack([1 - high, high])


def class_sizes(
    model: Inputs, t: ArrayLike, hiv: strata.HivShares | None
) -> Float[Array, "#sex strata activity #nodes"]:
    """Each stratum and activity level's share of a cohort."""
    shares = (strata.sizes(model, t)[:, None] * activity_shares(model, t))[None]
    return shares if hiv is None else shares * jnp.tile(hiv, (1, strata.shape(model)[0], 1, 1))


def entrants(model: Inputs, t: ArrayLike) -> Float[Array, "strata activity"]:
    """How the youngest cohort is divided."""
    return jnp.outer(strata.at_entry(model, t), activity_shares(model, t)[:, 0])


def partner_rates(model: Inputs, t: ArrayLike) -> ByAge:
    """New partners sought a year. Nobody has any beyond the last band."""
    return model.behaviour.by_age(model.year_at(t)).partners * BANDS.sum(axis=0)


@by_last_axes
def mix(model: Inputs, people: Float[Array, "sex ages"], t: ArrayLike = 0) -> Mixing:
    """The partnerships that `people` form, balanced so that both sexes count the same number."""
    seeking = partner_rates(model, t) * (people / jnp.sum(people))[:, None]
    in_class = seeking * activity_shares(model, t)[:, : GRID.size]
    sought = jnp.tensordot(in_class, BANDS.T, axes=1, precision="highest") + _NEGLIGIBLE
    tastes = model.behaviour.by_age(model.year_at(t), _TYPICAL_AGES)
    wanted = sought[..., None, None] * _preferences(tastes, sought[::-1])
    # Where women and men want different numbers, they settle on the geometric mean.
    product = wanted[0] * _from_other_side(wanted[1])
    formed = jnp.where(product > 0, jnp.sqrt(jnp.where(product > 0, product, 1.0)), 0.0)
    contact = jnp.stack([formed, _from_other_side(formed)]) / sought[..., None, None]
    weights = (seeking * by_age(1 / sought))[:, None] * strata.partners(model, t)[:, None]
    return Mixing(weights, contact)


def _preferences(tastes: Seeking, offered: ByClass) -> Array:
    """How each class would divide its partnerships, given what the other sex has `offered`."""
    by_band = jnp.sum(offered, axis=1)
    older = _TYPICAL_AGES[None, :] - _TYPICAL_AGES[:, None]
    misfit = (jnp.stack([older, -older]) - tastes.age_gap[:, None]) / tastes.age_spread[:, None]
    by_choice = jax.nn.softmax(jnp.log(by_band)[:, None] - misfit**2 / 2, axis=-1)
    by_chance = (by_band / jnp.sum(by_band, axis=1, keepdims=True))[:, None]
    by_age, alike = tastes.age_assortativity[:, None], tastes.activity_assortativity[:, None, None]
    age = by_age * by_choice + (1 - by_age) * by_chance
    own_class = np.eye(2)[:, None, :, None]
    activity = alike * own_class + (1 - alike) * (offered / by_band[:, None])[:, None, None]
    return age[:, None, :, None, :] * activity


def _from_other_side(pairs: Array) -> Array:
    return jnp.transpose(pairs, (2, 3, 0, 1))
