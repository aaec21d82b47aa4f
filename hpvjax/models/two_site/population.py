"""Who is in the population at each age, and who partners whom."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from hpvjax.core.ages import AgeGrid
from hpvjax.models.two_site.cohort import Cell, Hazards
from hpvjax.models.two_site.parameters import OLDEST, TwoSiteParameters
from hpvjax.numerics.precision import Scalar

POSSIBLE = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1]], dtype=bool)
"""Which hazards (penile, anal, both) reach which roles (insertive, receptive, versatile)."""


class Ages(NamedTuple):
    """The stationary population. Infection and vaccination do not change it."""

    cells: Cell
    density: Float[Array, " nodes"]
    """Integrates to 1."""
    partner_weights: Float[Array, " nodes"]
    """Weights that turn a density of infected men into the share of partners infected."""
    entering: Scalar
    """Entrants a year, as a share of the population."""


def ages(model: TwoSiteParameters) -> Ages:
    grid = model.grid
    z = (np.log(grid.centres) - model.entry_location) / model.entry_scale
    entry = norm.pdf(z) * norm.cdf(model.entry_shape * z) / grid.centres
    # The exit hazard, exit_rate * ((age - 25) / 30)², integrated from birth.
    lost = model.exit_rate * 10 * (np.maximum(grid.edges - 25, 0) / 30) ** 3
    survival = jnp.exp(-jnp.diff(lost))
    entrants = entry * jnp.sqrt(survival)
    present = jnp.exp(-lost[1:]) * jnp.cumsum(entrants * jnp.exp(lost[1:]))
    density = jnp.concatenate([jnp.zeros(1), present])
    size = jnp.sum(grid.weights() * density)
    active = grid.weights() * _activity(grid.edges)
    cells = Cell(
        jnp.asarray(_activity(grid.centres), dtype=float),
        survival,
        entrants / size,
        *(jnp.asarray(part, dtype=float) for part in _delivery(model, grid)),
    )
    return Ages(
        cells, density / size, active * size / jnp.sum(active * density), entry.sum() / size
    )


def _activity(age: np.ndarray) -> np.ndarray:
    x = (age - 0.25) / OLDEST
    return 4 * x * (1 - x)


def _delivery(model: TwoSiteParameters, grid: AgeGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In which cells each group's coverage and catch-up act."""
    age = grid.centres
    # Shared between the two cells that meet at the birthday, so that it is centred there.
    birthday = np.abs(age - model.boys_age) < grid.step
    still_boys = grid.overlap((model.boys_age, model.band_edges[0])) * ~birthday
    per_year = round(1 / grid.step)
    once_a_year = np.arange(grid.size) % per_year == per_year // 2
    # The paper's gamma-shaped uptake, which starts at 15 and peaks at 25.
    since = np.maximum(age - 15, 0) / 10
    profile = since * np.exp(1 - since)
    inside = np.array([grid.overlap(band) for band in model.bands])
    offers = np.vstack([birthday / birthday.sum(), inside * once_a_year])
    return age < model.band_edges[0], offers, grid.step * np.vstack([still_boys, inside * profile])


def class_shares(model: TwoSiteParameters) -> Float[Array, " classes"]:
    """The share of men in each class: activity level by role."""
    shares = jnp.outer(model.activity_shares, model.role_shares).ravel()
    return shares / shares.sum()


def hazards_from(model: TwoSiteParameters, partners: Float[Array, "3 classes"]) -> Hazards:
    """The three hazards, from the shares of partners infected: penile, anal, both."""
    offered = model.activity_shares * model.peak_partner_rates
    by_activity = (
        model.assortativity * jnp.eye(offered.size)
        + (1 - model.assortativity) * _ratio(offered, offered.sum())[None, :]
    )
    met = model.peak_partner_rates[:, None] * by_activity
    penile, anal, both = jnp.einsum(
        "kl,slj->skj", met, partners.reshape(3, -1, 3), precision="highest"
    )
    insertive, receptive, reciprocal = _acts(model)
    to_penile, to_anal = model.beta_anal_penile * anal, model.beta_penile_anal * penile

    def through(chances: Array, acts: Array) -> Array:
        # XLA's GPU compiler finds no tiles for so small a matrix product.
        return jnp.sum(chances[:, None] * acts[None], axis=-1)

    to_both = through(model.beta_anal_penile * model.beta_penile_anal * both, reciprocal)
    return jnp.stack(
        [
            through(to_penile, insertive + reciprocal) - to_both,
            through(to_anal, receptive + reciprocal) - to_both,
            to_both,
        ]
    ).reshape(3, -1)


def _acts(model: TwoSiteParameters) -> tuple[Array, Array, Array]:
    """By own and partner's role, the partnerships that are only insertive, only receptive, both."""
    insertive, receptive, versatile = model.role_shares
    # Counted as partnerships, so that each is the same number seen from either side.
    paired = model.opposite_role * jnp.minimum(insertive, receptive)
    mutual = jnp.maximum(versatile - (insertive - paired) - (receptive - paired), 0.0)
    one_way = jnp.array(
        [
            [0.0, paired, insertive - paired],
            [0.0, 0.0, 0.0],
            [0.0, receptive - paired, model.one_way * mutual],
        ]
    )
    two_way = np.diag([0.0, 0.0, 1.0]) * (1 - 2 * model.one_way) * mutual
    own = model.role_shares[:, None]
    return _ratio(one_way, own), _ratio(one_way.T, own), _ratio(two_way, own)


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1.0)
