"""HPV's other cancers and genital warts, which follow infection and feed nothing back.

Each cohort's rate is the one before vaccination, times its own past infections against theirs then.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hpvjax.core.model import Outputs
from hpvjax.core.uptake import share_of
from hpvjax.models.lifecourse import demography
from hpvjax.models.lifecourse.grid import GRID, STANDARDS, TYPES, YOUNGEST, aged
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.others import SITES, OtherDiseases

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
    waiting, levels = _march(model, infections), jnp.ones((len(SITES) + 1, 2))
    rates = _rates(model, model.long_ago)
    events = _events(rates, _units(model, usual, levels), waiting[..., :-1], 0.0, infections)
    dead = jnp.cumulative_sum(events.deaths, axis=1, include_initial=True)
    past = Past(waiting, dead, usual, levels)
    return past, events._replace(years_lost=events.years_lost + dead[:, :-1])


def levelled(model: Inputs, past: Past, today: Outputs) -> Past:
    """So that `today`'s first year, with no vaccination, has as many cases as the rates give."""
    units, waiting = _units(model, past.usual, past.levels), _march(model, past.usual)[..., :-1]
    events, people = (
        _events(_rates(model, 0), units, waiting, 0.0, past.usual),
        demography.people(model, 0),
    )
    each = jnp.concatenate([events.cancers, events.warts[None]])
    wanted = jnp.sum(each * people[None, :, YOUNGEST:], axis=2)
    cancers = jnp.diff(today["other_cancers"], axis=0)[0] if model.other_cancers else wanted[:-1]
    warts = jnp.diff(today["warts"], axis=0) if model.warts else wanted[-1:]
    return past._replace(levels=wanted * _inverse(jnp.concatenate([cancers, warts])))


def follow(
    model: Inputs, past: Past, years: Int[np.ndarray, " years"], infections: Infections
) -> tuple[Past, Events]:
    units = _units(model, past.usual, past.levels)

    def year(carry: Any, inputs: Any) -> tuple[Any, Events]:
        (waiting, dead), rates = (part[..., :-1] for part in carry), _rates(model, inputs[0])
        events = _events(rates, units, waiting, dead, inputs[1])
        later = _a_year_on(rates.other_lag, waiting, inputs[1])
        return (aged(0.0, later), aged(0.0, dead + events.deaths)), events

    (waiting, dead), events = jax.lax.scan(year, (past.waiting, past.dead), (years, infections))
    return past._replace(waiting=waiting, dead=dead), events


def _rates(model: Inputs, t: ArrayLike) -> OtherDiseases:
    return model.other_diseases.by_age(model.year_at(t))


def _a_year_on(lag: Array, waiting: Array, infections: Array) -> Array:
    moving = waiting * (_STAGES / lag)
    return waiting - moving + jnp.concatenate([infections[None, :, : len(TYPES)], moving[:-1]])


def _march(model: Inputs, infections: Infections) -> Array:
    def age(waiting: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (_a_year_on(inputs[0], waiting, inputs[1]),) * 2

    inputs = _rates(model, model.long_ago).other_lag, jnp.moveaxis(infections, -1, 0)
    later = jax.lax.scan(age, jnp.zeros((_STAGES, 2, len(TYPES))), inputs)[1]
    return aged(0.0, jnp.moveaxis(later, 0, -1))


def _units(model: Inputs, usual: Infections, levels: Array) -> tuple[Array, Array]:
    """For a rate of 1, the cancers from each infection that ends its lag, and likewise warts."""
    shape = 1 / (1 + np.exp((_MIDDLE - GRID.centres) / _SPREAD))
    weights, ages = np.array(STANDARDS["segi"]), np.arange(2.5, 90, 5)
    shape /= (1 / (1 + np.exp((_MIDDLE - ages) / _SPREAD)) @ weights / weights.sum())[:, None]
    cancers = 1e-5 * model.other_cancers * levels[:-1, :, None, None] * shape[:, None, None]
    due, people = _march(model, usual)[-1, ..., :-1], demography.people(model, -model.elapsed)
    infected = jnp.sum(usual[:, -1] * people[:, YOUNGEST:], axis=1)
    warts = 1e-5 * model.warts * jnp.sum(people, axis=1)
    return cancers * _inverse(due), warts * levels[-1] * _inverse(infected)


def _inverse(values: Array) -> Array:
    """0 where a type never circulated."""
    return share_of(jnp.sign(values), values) * (values > jnp.finfo(values.dtype).tiny ** 0.25)


def _events(
    rates: OtherDiseases, units: tuple[Array, Array], waiting: Array, dead: ArrayLike, new: Array
) -> Events:
    by_type = units[0] * rates.other_types[:, None] * waiting[-1]
    cancers = rates.other_incidence * rates.other_attributable[:, None] * jnp.sum(by_type, axis=2)
    deaths = jnp.sum(cancers * rates.other_fatality[:, None], axis=0)
    warts = units[1][:, None] * rates.warts_incidence * new[:, -1]
    return Events(cancers, deaths, deaths / 2 + dead, warts)
