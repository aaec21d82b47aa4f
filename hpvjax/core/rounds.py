"""A programme as a model that moves in whole steps sees it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hpvjax.core.parts import Steps
from hpvjax.core.programme import Programme
from hpvjax.core.uptake import Amounts, Vaccinable
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.series import sums_by_run


def amounts_by_step(
    model: Vaccinable,
    programme: Programme,
    edges: Float[np.ndarray, " steps+1"],
    also: Float[np.ndarray, " times"] | tuple[float, ...] = (),
) -> Amounts:
    """The mean amounts in each step, so that a switch within one counts and has a gradient.

    A programme on a grid declares no jumps: give its times as `also`.
    """
    fixed = np.union1d(edges, np.clip(also, edges[0], edges[-1]))
    jumps = programme.jumps
    inside = jnp.where(jumps < edges[0], edges[0], jnp.where(jumps >= edges[-1], edges[-1], jumps))
    knots = jnp.concatenate([jnp.asarray(fixed, dtype=float), inside])
    order = jnp.argsort(knots, stable=True)
    rank, knots = jnp.argsort(order), knots[order]
    pieces = jnp.arange(knots.size - 1)

    def during(piece: Int[Array, ""], middle: Scalar) -> Amounts:
        return programme.amounts(model, middle, passed=rank[fixed.size :] <= piece)

    amounts = jax.vmap(during)(pieces, (knots[1:] + knots[:-1]) / 2)
    step = jnp.searchsorted(rank[np.searchsorted(fixed, edges)], pieces, side="right") - 1
    lengths, count = jnp.diff(knots)[:, None], len(edges) - 1
    return jax.tree.map(
        lambda amount: sums_by_run(lengths * amount, step, count) / np.diff(edges)[:, None],
        amounts,
    )


def switch_times(programme: Programme, times: Sequence[float]) -> tuple[float, ...]:
    """The end of a run, with the rest of its `times` only if a programme switches at them."""
    gridded = any(isinstance(part, Steps) and part.on_grid for part in programme.parts)
    return tuple(times if gridded else times[-1:])


def yearly_offers(
    model: Vaccinable,
    programme: Programme,
    years: Int[np.ndarray, " years"],
    members: Bool[np.ndarray, "groups ages"],
) -> Float[Array, "years groups ages"]:
    """The share of each age's unvaccinated that coverage reaches in each yearly round.

    Everyone in a group has one offer a year, on a date of their own. So a campaign that runs
    across a new year reaches its whole share, where two rounds at the mean would partly overlap.
    """
    widths, coverage = _by_date(model, programme, years)

    def year(missed: tuple[Array, Array], coverage: Array) -> tuple[tuple[Array, Array], Array]:
        by_date, at_random = missed
        offered = coverage[:, :, None] * members[None]
        mean = jnp.tensordot(widths, offered, axes=1, precision="highest")
        later = (by_date * (1 - offered), at_random * (1 - mean))
        before, after = _fewer(widths, *missed), _fewer(widths, *later)
        share = jnp.where(before > 1e-6, 1 - after / jnp.where(before > 1e-6, before, 1.0), mean)
        return jax.tree.map(_a_year_older, later), share

    nobody = (jnp.ones((widths.size, *members.shape)), jnp.ones(members.shape))
    return jax.lax.scan(year, nobody, coverage)[1]


def _by_date(
    model: Vaccinable, programme: Programme, years: Int[np.ndarray, " years"]
) -> tuple[Float[Array, " dates"], Float[Array, "years dates groups"]]:
    """The year cut at the date of every jump, and coverage in each cut of each year."""
    gridded = [part.edges for part in programme.parts if isinstance(part, Steps) and part.on_grid]
    count = programme.jumps.size
    jumps = jnp.concatenate([programme.jumps, *gridded])
    jumps = jnp.where(jumps < years[0], years[0], jnp.where(jumps > years[-1] + 1, 1e6, jumps))
    whole = jnp.floor(jumps)
    cuts = jnp.concatenate([jnp.zeros(1), jumps - whole, jnp.ones(1)])
    order = jnp.argsort(cuts, stable=True)
    rank, cuts = jnp.argsort(order)[1:-1], cuts[order]

    def at(year: Array, index: Array, middle: Scalar) -> Array:
        passed = (whole < year) | ((whole == year) & (rank <= index))
        return programme.amounts(model, year + middle, passed=passed[:count]).coverage

    def in_year(year: Array) -> Array:
        middles = (cuts[1:] + cuts[:-1]) / 2
        return jax.vmap(at, (None, 0, 0))(year, jnp.arange(middles.size), middles)

    return jnp.diff(cuts), jax.lax.map(in_year, jnp.asarray(years, dtype=float))


def _fewer(widths: Array, by_date: Array, at_random: Array) -> Array:
    """The share missed so far. Short campaigns in the same season do not find the same people."""
    fixed = jnp.tensordot(widths, by_date, axes=1, precision="highest")
    return jnp.where(at_random < fixed - 16 * jnp.finfo(fixed.dtype).eps, at_random, fixed)


def _a_year_older(missed: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(missed[..., :1]), missed[..., :-1]], axis=-1)
