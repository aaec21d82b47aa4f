"""The network, a year at a time. It never depends on infection.

A year's partnerships form one list: those carried over, then each step's new ones appended.
One that ends keeps its place until the turnover, so the list is also the year's history.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float32, Int32, UInt32

from hpvjax.models.network.behaviour import AGES, CLASSES, LEVELS, Behaviour, Rates, Sizes
from hpvjax.models.network.draws import Purpose, Seed, bits, positions, uniform
from hpvjax.models.network.lanes import take
from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.fusion import apart

OPEN = np.int32(2**30)
"""The `end` of a partnership that still stands."""
_TRIES = 4
_CHOICES = (Purpose.PARTNER_AGE, Purpose.PARTNER_LEVEL, Purpose.PARTNER, Purpose.ACCEPTANCE)
_TICKS = 2**14
MOST_EVENTS = 100_000
"""More events in one step would overflow the integer clock that spaces them."""


class Edges(NamedTuple):
    """Partnerships. `end` is the step at which each dissolved, and 0 in an empty place."""

    female: Int32[Array, " slots"]
    male: Int32[Array, " slots"]
    end: Int32[Array, " slots"]


class Year(NamedTuple):
    """A year of the network. At step `s`, the first `listed[s]` edges with `end > s` stand."""

    sizes: Sizes
    edges: Edges
    listed: Int32[Array, " steps"]
    formation: Float32[Array, "steps classes"]
    dissolution: Float32[Array, "steps classes"]
    overflowed: Bool[Array, ""]

    def standing(self, step: ArrayLike) -> Bool[Array, " slots"]:
        return (positions(self.edges.end.size) < self.listed[step]) & (self.edges.end > step)


def empty_year(behaviour: Behaviour) -> Year:
    """Nobody yet. Five turnovers fill the population."""
    slots = jnp.zeros(behaviour.edge_slots(), jnp.int32)
    rates = jnp.zeros((behaviour.steps_per_year, CLASSES), jnp.float32)
    return Year(
        jnp.zeros((2, len(AGES), len(LEVELS)), jnp.int32),
        Edges(slots, slots, slots),
        jnp.zeros(behaviour.steps_per_year, jnp.int32),
        rates,
        rates,
        jnp.array(False),
    )


def next_year(
    behaviour: Behaviour,
    last: Year,
    scale: ArrayLike,
    seeds: UInt32[Array, "purposes steps 2"],
    steps: ArrayLike,
) -> Year:
    """The turnover, then the first `steps` steps of the year."""
    entrants = behaviour.draw_cohort(seeds[Purpose.ACTIVITY, 0])
    sizes = jnp.concatenate([entrants[:, None], last.sizes[:, :-1]], axis=1)
    rates = behaviour.draw_rates(seeds[Purpose.RATES], sizes, scale)
    # One pass finds both kinds of event.
    hazards = jnp.stack([rates.formation * (1 - behaviour.external_share), rates.dissolution])
    (forming, dissolving), (classes, _), (drawn, drawn_ends) = _females_acting(
        seeds[Purpose.FORMING : Purpose.DISSOLVING + 1],
        hazards / behaviour.steps_per_year,
        sizes[0].ravel(),
        behaviour,
    )
    carried, count = _survivors(last.edges, behaviour)
    listed = count + jnp.cumsum(drawn, dtype=jnp.int32)
    starts = listed - drawn
    tags = bits(seeds[Purpose.TAGS, 0], positions(carried.end.size))

    def step(s: Array, edges: Edges) -> Edges:
        # Multiplying by an odd number shuffles the tags afresh, and keeps them distinct.
        mask, factor = seeds[Purpose.WHICH_PARTNERSHIP, s]
        edges = _dissolve(edges, dissolving[s], (tags ^ mask) * (factor | 1), behaviour.size, s)
        males = _choose_males(behaviour, edges, forming[s], classes[s], rates, sizes[1], seeds, s)
        return _form(edges, forming[s], males, starts[s], behaviour.size)

    edges = jax.lax.fori_loop(jnp.int32(0), jnp.asarray(steps, jnp.int32), step, carried)
    room = forming.shape[1]
    full = (jnp.maximum(drawn, drawn_ends) == room) | (starts + room > edges.end.size)
    overflowed = last.overflowed | jnp.any(full & (positions(full.size) < steps))
    listed = jnp.minimum(listed, edges.end.size)
    return Year(sizes, edges, listed, rates.formation, rates.dissolution, overflowed)


def degrees(agents: Int32[Array, " slots"], counted: Bool[Array, " slots"], size: int) -> Array:
    """How many of the `counted` edges each agent is on."""
    return jnp.zeros(size, jnp.int32).at[agents].add(counted.astype(jnp.int32), mode="drop")


def _females_acting(
    seeds: Seed, hazard: Float32[Array, "2 steps classes"], sizes: Array, behaviour: Behaviour
) -> tuple[Array, Array, Array]:
    """Who acts at each step, her class, and how many places are used. `size` marks nobody.

    Each female owns an interval as long as her hazard, and acts if a unit Poisson process puts
    a point in it: with probability 1 - exp(-hazard), at a cost in proportion to the events.
    """
    gaps = -jnp.log(uniform(seeds, positions(behaviour.event_slots())))
    # Summed as integers, which no order of addition can change.
    ticks = jnp.cumsum(apart(jnp.round(gaps * _TICKS).astype(jnp.int32)), axis=-1, dtype=jnp.int32)
    points = (ticks.astype(jnp.float32) + 0.5) / _TICKS
    lengths = hazard * sizes[None, None].astype(jnp.float32)
    ends = jnp.cumsum(lengths, axis=-1)
    passed = _how_many(points >= ends[..., c, None] for c in range(CLASSES))
    inside = passed < CLASSES
    classes = jnp.minimum(passed, CLASSES - 1)

    def own(values: Array) -> Array:
        return jnp.take_along_axis(values, classes, axis=-1, mode="clip")

    from_last = ((own(ends) - points) / jnp.maximum(own(hazard), 1e-30)).astype(jnp.int32)
    last = jnp.cumsum(sizes, dtype=jnp.int32) - 1
    females = last[classes] - jnp.minimum(from_last, sizes[classes] - 1)
    repeated = jnp.diff(females, axis=-1, prepend=np.int32(-1)) == 0
    females = jnp.where(inside & ~repeated, females, behaviour.size)
    return females, classes, inside.sum(axis=-1, dtype=jnp.int32)


def _survivors(edges: Edges, behaviour: Behaviour) -> tuple[Edges, Array]:
    """The partnerships in which nobody leaves, moved to the front and aged by a year."""
    staying = behaviour.size - behaviour.cohort
    kept = (edges.end == OPEN) & (edges.female < staying) & (edges.male < staying)
    running = jnp.cumsum(kept, dtype=jnp.int32)
    place = jnp.where(kept, running - 1, kept.size)
    female, male = (
        jnp.zeros_like(agents).at[place].set(agents + behaviour.cohort, mode="drop")
        for agents in (edges.female, edges.male)
    )
    return Edges(female, male, jnp.where(positions(kept.size) < running[-1], OPEN, 0)), running[-1]


def _dissolve(edges: Edges, females: Array, draws: Array, size: int, step: Array) -> Edges:
    """Each of `females` ends one partnership at random: that with the highest draw."""
    standing = edges.end == OPEN
    draw = jnp.where(standing, draws, 0)
    unbeatable = jnp.full(size, np.iinfo(np.uint32).max, jnp.uint32)
    highest = unbeatable.at[females].set(0, mode="drop").at[edges.female].max(draw, mode="drop")
    ended = standing & (take(highest, edges.female) == draw)
    return edges._replace(end=jnp.where(ended, step, edges.end))


def _choose_males(
    behaviour: Behaviour,
    edges: Edges,
    females: Array,
    classes: Array,
    rates: Rates,
    sizes: Array,
    seeds: Array,
    step: Array,
) -> Array:
    """Each female draws males until one accepts, which he does with chance 1 / (partners + 1).

    The paper's second factor, for her own partners, is the same on every draw and so cancels.
    """
    partners = degrees(edges.male, edges.end == OPEN, behaviour.size)
    her_age, her_level = classes[None] // len(LEVELS), classes[None] % len(LEVELS)
    age_mixing = jnp.asarray(np.cumsum(behaviour.age_mixing, axis=1), jnp.float32)
    age_limits = [take(column, her_age) for column in age_mixing.T]
    supply, assortativity = rates.supply[step], rates.assortativity[step]
    sizes = sizes.ravel()
    firsts = jnp.cumsum(sizes, dtype=jnp.int32) - sizes
    tries = _TRIES * device_profile().stride

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, chosen = state
        place = (tried + positions(tries, 1)) * 2**17 + positions(1, females.size)
        age, level, who, consent = apart(uniform(seeds[np.array(_CHOICES), step], place))
        his_age = _pick(age, age_limits)
        weights = [
            take(supply[:, his], his_age) * jnp.where(her_level == his, assortativity, 1.0)
            for his in range(len(LEVELS))
        ]
        his_class = len(LEVELS) * his_age + _pick(level, list(itertools.accumulate(weights)))
        male = take(firsts, his_class) + (who * take(sizes, his_class)).astype(jnp.int32)
        offers = apart(jnp.where(consent * (1 + take(partners, male)) < 1, male, -1))
        return tried + tries, jnp.where(chosen < 0, _first_made(offers), chosen)

    waiting = jnp.where(females < behaviour.size, jnp.int32(-1), 0)
    return jax.lax.while_loop(lambda s: jnp.any(s[1] < 0), attempt, (jnp.int32(0), waiting))[1]


def _first_made(offers: Int32[Array, "tries females"]) -> Int32[Array, " females"]:
    """The first in each column that is not -1, if there is one."""
    if device_profile().steered:
        return functools.reduce(lambda first, next: jnp.where(first < 0, next, first), offers)
    return jnp.take_along_axis(offers, jnp.argmax(offers >= 0, axis=0)[None], axis=0)[0]


def _pick(draw: Array, cumulative: Sequence[Array]) -> Array:
    """The category that a uniform draw selects, given running totals of their weights."""
    return _how_many(draw * cumulative[-1] >= limit for limit in cumulative[:-1])


def _how_many(flags: Iterable[Array]) -> Array:
    # Added one by one, which vectorises where a sum over a short axis does not.
    return functools.reduce(jnp.add, (flag.astype(jnp.int32) for flag in flags))


def _form(edges: Edges, females: Array, males: Array, start: Array, size: int) -> Edges:
    """Append the new pairs. Drawing a current partner forms nothing."""
    drawn = jnp.full(size, -1, jnp.int32).at[females].set(males, mode="drop")
    again = (edges.end == OPEN) & (take(drawn, edges.female) == edges.male)
    already = take(degrees(edges.female, again, size + 1), females) > 0
    formed = (females < size) & ~already
    new = Edges(jnp.where(formed, females, 0), males, jnp.where(formed, OPEN, 0))
    return jax.tree.map(lambda old, n: jax.lax.dynamic_update_slice(old, n, (start,)), edges, new)
