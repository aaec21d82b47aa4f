"""Those whom programmes miss, and people with HIV. A study that has neither has one stratum.

Strata run through HIV's states (none, untreated, treated) for the reached, then for the missed.
Every compartment is a share of its whole cohort, so strata add up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hpvjax.core.uptake import capped
from hpvjax.models.lifecourse.grid import GRID, added, aged, summed
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.base import Part
from hpvjax.models.lifecourse.parts.hiv import HivRates

ByStratum = Float[Any, "strata #ages"]
HivShares = Float[Array, "*years sex states activity nodes"]
"""Each state's share of a sex, activity level and age."""
_NEGLIGIBLE = 1e-9


class Drift(NamedTuple):
    """What each state of HIV gains from each as a year ends, as the cohort's survivors see it."""

    by_activity: Float[Array, "*years to source sex activity ages"]
    mean: Float[Array, "*years to source sex ages"]


def shape(model: Inputs) -> tuple[int, int]:
    return 1 + model.has_missed, 1 + 2 * model.has_hiv


def count(model: Inputs) -> int:
    return int(np.prod(shape(model)))


def members(model: Inputs, only: str | None) -> Float[np.ndarray, " strata"]:
    missed, hiv = np.indices(shape(model)).reshape(2, -1)
    return {None: hiv >= 0, "missed": missed > 0, "hiv": hiv > 0, "no hiv": hiv == 0}[only] * 1.0


def as_entered(model: Inputs, part: Part, t: ArrayLike) -> Any:
    """A part's rates when each cohort was 9, by its birthday, or once if they are all alike."""
    since = np.arange(GRID.size + 1 if part.changes() else 1)
    return jax.vmap(part.rates, (0, None), -1)(model.year_at(t - since), GRID.centres[0])


def sizes(model: Inputs, t: ArrayLike) -> Float[Any, "strata #nodes"]:
    """Each stratum's share of a cohort, if it held all of its states of HIV."""
    missed = members(model, "missed")[:, None]
    return 1 - missed + (2 * missed - 1) * _missed_share(model, t) if missed.any() else 1 - missed


def at_entry(model: Inputs, t: ArrayLike) -> Float[Any, " strata"]:
    return sizes(model, t)[:, 0] * members(model, "no hiv")


def against_the_rest(model: Inputs, t: ArrayLike, name: str) -> ByStratum:
    """One of the ratios of the part `missed`, and 1 for the rest."""
    missed = members(model, "missed")[:, None]
    if not model.has_missed:
        return 1 - missed
    rates = model.missed.by_age(model.year_at(t)) if model.missed.changes() else model.missed
    return 1 + (getattr(rates, name) - 1) * missed


def reach(model: Inputs, t: ArrayLike, only: str | None = None) -> ByStratum:
    """What a programme's coverage is multiplied by in each stratum."""
    among = members(model, only)[:, None]
    return among if only == "missed" else among * _around_the_mean(model, t, "missed_reach")


def partners(model: Inputs, t: ArrayLike) -> ByStratum:
    return _around_the_mean(model, t, "missed_risk")


def _around_the_mean(model: Inputs, t: ArrayLike, name: str) -> ByStratum:
    """Factors that stand in this ratio, and leave the mean as it is."""
    ratios = against_the_rest(model, t, name)
    if not model.has_missed:
        return ratios
    return ratios / (1 + (ratios[-1] - 1) * _missed_share(model, t)[: GRID.size])


def _missed_share(model: Inputs, t: ArrayLike) -> Float[Array, " #nodes"]:
    rates = as_entered(model, model.missed, t) if model.missed.changes() else model.missed
    return rates.missed_share.reshape(-1)


def with_hiv(model: Inputs, t: ArrayLike, name: str) -> ByStratum:
    """One of the factors in `HivRates`, for each stratum."""
    if not model.has_hiv:
        return np.ones((count(model), 1))
    return jnp.tile(getattr(model.hiv.by_age(model.year_at(t)), name), (shape(model)[0], 1))


def nobody_with_hiv(model: Inputs) -> HivShares | None:
    if not model.has_hiv:
        return None
    return jnp.broadcast_to(jnp.eye(3)[0, :, None, None], (2, 3, 2, GRID.size + 1))


def epidemic(
    model: Inputs,
    start: HivShares,
    years: Int[np.ndarray, " years"],
    activity: Float[Array, "years activity #nodes"],
) -> tuple[HivShares, Drift]:
    """HIV as each year ends, and how it got there. HPV has no part in it."""
    unit = np.eye(3)[:, :, None, None, None]

    def year(nodes: Array, inputs: tuple[HivRates, Array, Array]) -> tuple[Array, Any]:
        now, (rates, survival, weights) = nodes[..., :-1], inputs
        risk = jnp.stack([jnp.ones_like(rates.activity_risk), rates.activity_risk])
        exposed = weights * now[0]
        usual = summed(exposed * risk, 1) / summed(exposed, 1)
        caught = -jnp.expm1(-(rates.incidence / usual)[:, None] * risk)
        moves = survival[:, None, :, None] * (
            unit + (unit[:, 1:2] - unit[:, :1]) * unit[:1] * caught
        )
        _, untreated, treated = summed(moves * now, 1)
        more = rates.on_treatment[:, None] * (untreated + treated) - treated
        begin = capped(more / (untreated + _NEGLIGIBLE), 1.0)
        end = capped(-more / (treated + _NEGLIGIBLE), 1.0)
        moves += (unit[:, 2:] - unit[:, 1:2]) * (begin * moves[1] - end * moves[2])
        # The population's own figures count HIV's deaths, so the survivors make up the cohort.
        moves /= summed(summed(moves * now, 1))
        held = weights * (now + _NEGLIGIBLE)
        later = aged(nodes[..., 0], summed(moves * now, 1))
        return later, (later, Drift(moves, summed(moves * held, 3) / summed(held, 2)))

    rates = jax.vmap(model.hiv.by_age)(model.year_at(years))
    # The sickest are treated first, so those left untreated die more slowly as treatment grows.
    slower = 1 - np.eye(3)[1, :, None, None] * rates.on_treatment[:, None]
    inputs = rates, jnp.exp(-rates.mortality[:, :, None] * slower), activity[..., : GRID.size]
    shares, drift = jax.lax.scan(year, start.swapaxes(0, 1), inputs)[1]
    return shares.swapaxes(1, 2), drift


def drifted(values: Array, moves: Array, axis: int) -> Array:
    """`values` after `moves`, whose axes end: to, source, and those after the strata at `axis`."""
    by_state = values.reshape(*values.shape[:axis], -1, 3, *values.shape[axis + 1 :])
    later = added(
        jax.lax.index_in_dim(moves, source, moves.ndim + axis, keepdims=False)
        * jax.lax.index_in_dim(by_state, source, by_state.ndim + axis)
        for source in range(3)
    )
    return later.reshape(values.shape)
