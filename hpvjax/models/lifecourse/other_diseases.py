"""HPV's other cancers and genital warts, which follow infection and feed nothing back.

Each cohort's rate is the one before vaccination, times its own past infections against theirs then.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.model import Outputs
from hpvjax.core.uptake import share_of
from hpvjax.models.lifecourse import demography
from hpvjax.models.lifecourse.grid import GRID, STANDARDS, TYPES, YOUNGEST
from hpvjax.models.lifecourse.inputs import SITES, Inputs

Infections = Float[Array, "*years sex lanes ages"]
_STAGES = 3
# Logistic curves through the pooled registries of CI5 XII: each site's middle age, and spread.
_MIDDLE, _SPREAD = np.array([(51, 5), (61, 8), (61, 8), (71, 9), (49, 4)]).T[:, :, None]


class Past(NamedTuple):
    """Each cohort on its birthday."""

    waiting: Float[Array, "stages sex types nodes"]
    """Infections on their way through the lag."""
    dead: Float[Array, "sex nodes"]
    usual: Infections
    """Infections a year before any vaccination."""
    levels: Float[Array, "sites+1 sex"]
    """What the rates of each cancer, and last of warts, are multiplied by."""


class Events(NamedTuple):
    """One year's, as shares of each cohort."""

    cancers: Float[Array, "*years sites sex ages"]
    deaths: Float[Array, "*years sex ages"]
    years_lost: Float[Array, "*years sex ages"]
    warts: Float[Array, "*years sex ages"]


def wanted(model: Inputs) -> bool:
    return model.other_cancers or model.warts


def steady(model: Inputs, infections: Infections, usual: Infections) -> tuple[Past, Events]:
    waiting = _march(model, infections)
    levels = jnp.ones((len(SITES) + 1, 2))
    events = _events(model, _scales(model, usual, levels), waiting[..., :-1], 0.0, infections)
    dead = jnp.cumulative_sum(events.deaths, axis=1, include_initial=True)
    past = Past(waiting, dead, usual, levels)
    return past, events._replace(years_lost=events.years_lost + dead[:, :-1])


def levelled(model: Inputs, past: Past, today: Outputs) -> Past:
    """So that `today`'s first year, with no vaccination, has as many cases as the rates give."""
    events, people = steady(model, past.usual, past.usual)[1], demography.people(model, 0)
    each = jnp.concatenate([events.cancers, events.warts[None]])
    wanted = jnp.sum(each * people[None, :, YOUNGEST:], axis=2)
    cancers = jnp.diff(today["other_cancers"], axis=0)[0] if model.other_cancers else wanted[:-1]
    warts = jnp.diff(today["warts"], axis=0) if model.warts else wanted[-1:]
    return past._replace(levels=wanted * _inverse(jnp.concatenate([cancers, warts])))


def follow(model: Inputs, past: Past, infections: Infections) -> tuple[Past, Events]:
    scales = _scales(model, past.usual, past.levels)

    def year(carry: Any, new: Infections) -> tuple[Any, Events]:
        waiting, dead = (part[..., :-1] for part in carry)
        events = _events(model, scales, waiting, dead, new)
        later = _a_year_on(model, waiting, new), dead + events.deaths
        return tuple(jnp.pad(own, [(0, 0)] * (own.ndim - 1) + [(1, 0)]) for own in later), events

    (waiting, dead), events = jax.lax.scan(year, (past.waiting, past.dead), infections)
    return past._replace(waiting=waiting, dead=dead), events


def _a_year_on(model: Inputs, waiting: Array, infections: Array) -> Array:
    moving = waiting * (_STAGES / model.other_lag)
    return waiting - moving + jnp.concatenate([infections[None, :, : len(TYPES)], moving[:-1]])


def _march(model: Inputs, infections: Infections) -> Array:
    def age(waiting: Array, new: Array) -> tuple[Array, Array]:
        return (_a_year_on(model, waiting, new),) * 2

    nobody = jnp.zeros((_STAGES, 2, len(TYPES)))
    later = jax.lax.scan(age, nobody, jnp.moveaxis(infections, -1, 0))[1]
    return jnp.moveaxis(jnp.concatenate([nobody[None], later]), 0, -1)


def _scales(model: Inputs, usual: Infections, levels: Array) -> tuple[Array, Array]:
    """Cancers for each infection at the end of the lag, and warts for each of types 6 and 11."""
    shape = 1 / (1 + np.exp((_MIDDLE - GRID.centres) / _SPREAD))
    weights, ages = np.array(STANDARDS["segi"]), np.arange(2.5, 90, 5)
    shape /= (1 / (1 + np.exp((_MIDDLE - ages) / _SPREAD)) @ weights / weights.sum())[:, None]
    caused = 1e-5 * model.other_cancers * model.other_incidence * model.other_attributable[:, None]
    rates = (caused * levels[:-1])[:, :, None, None] * (
        model.other_types[..., None] * shape[:, None]
    )[:, None]
    due, people = _march(model, usual)[-1, ..., :-1], demography.people(model, -model.elapsed)
    infected = jnp.sum(usual[:, -1] * people[:, YOUNGEST:], axis=1)
    warts = 1e-5 * model.warts * model.warts_incidence * jnp.sum(people, axis=1)
    return rates * _inverse(due)[None], warts * levels[-1] * _inverse(infected)


def _inverse(values: Array) -> Array:
    """0 where a type never circulated."""
    return share_of(jnp.sign(values), values) * (values > jnp.finfo(values.dtype).tiny ** 0.25)


def _events(
    model: Inputs, scales: tuple[Array, Array], waiting: Array, dead: ArrayLike, new: Infections
) -> Events:
    cancers = jnp.sum(scales[0] * waiting[-1][None], axis=2)
    deaths = jnp.sum(cancers * model.other_fatality[:, None, None], axis=0)
    return Events(cancers, deaths, deaths / 2 + dead, scales[1][:, None] * new[:, -1])
