"""Means and standard errors over independent networks, in bounded memory."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpvjax.models.network.behaviour import AGES, LEVELS, Behaviour
from hpvjax.models.network.epidemic import Biology, Epidemic, Inputs, Reading, chances_of
from hpvjax.models.network.timetable import Timetable, timetable

Figures = dict[str, Float[Array, "lanes ..."]]
MOST_LANES = 1024
"""Beyond this, the rows of a school's agents no longer fit in a core's cache."""
_LANE_MEMORY = 2**29


class Plan(NamedTuple):
    """Everything about a set of runs that is fixed when it compiles."""

    behaviour: Behaviour
    biology: Biology
    times: tuple[float, ...]
    burn_in: int
    replicates: int
    gradient_step: float
    steady: bool
    """Whether to average over the second half, instead of reporting at `times`."""

    @property
    def timetable(self) -> Timetable:
        return timetable(self.times, self.behaviour.steps_per_year, self.burn_in)

    def bytes_per_lane(self) -> int:
        """A generous bound: rows and their counting, the readings, and the running means."""
        rows = 2 * self.behaviour.size + self.behaviour.edge_slots() // 4
        return 2 * rows + 200 * len(self.timetable.legs.year) + 1000 * len(self.times)

    def lanes_at_once(self) -> int:
        fitting = max(_LANE_MEMORY // self.bytes_per_lane(), 1)
        return min(MOST_LANES, 2 ** int(math.log2(fitting)))


class Averages(NamedTuple):
    """Figures by lane. `overflows` is the share of replicates in which a buffer filled."""

    means: Figures
    errors: Figures
    overflows: Float[Array, " lanes"]


@functools.partial(jax.jit, static_argnums=0)
def average(plan: Plan, key: PRNGKeyArray, formation_scale: Array, inputs: Inputs) -> Averages:
    """Every lane of `inputs` on the networks `fold_in(key, 0)`, `fold_in(key, 1)` and so on."""
    lanes = len(inputs.clearance)
    groups = math.ceil(lanes / plan.lanes_at_once())
    if groups == 1:
        return _average(plan, key, formation_scale, inputs)
    width = math.ceil(lanes / groups)
    index = np.minimum(np.arange(groups * width), lanes - 1).reshape(groups, width)
    found = jax.lax.map(
        functools.partial(_average, plan, key, formation_scale),
        jax.tree.map(lambda values: values[index], inputs),
    )
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:])[:lanes], found)


def _average(plan: Plan, key: PRNGKeyArray, formation_scale: Array, inputs: Inputs) -> Averages:
    lanes = len(inputs.clearance)
    chances = chances_of(inputs, plan.behaviour.steps_per_year)

    def include(state: tuple, replicate: Array) -> tuple[tuple, None]:
        """Welford's update, which stays accurate in float32."""
        means, squares, overflows = state
        own_key = jax.random.fold_in(key, replicate)
        epidemic = Epidemic(plan.behaviour, plan.biology, inputs, chances, formation_scale, own_key)
        world, readings = epidemic.run(plan.timetable.legs)
        values = _figures(plan, readings)
        updated = {n: means[n] + (values[n] - means[n]) / (replicate + 1) for n in values}
        squares = {
            n: squares[n] + (values[n] - means[n]) * (values[n] - updated[n]) for n in values
        }
        return (updated, squares, overflows + world.network.overflowed), None

    legs = len(plan.timetable.legs.year)
    shapes = (2, len(AGES), lanes), (2, len(LEVELS), lanes), (2, len(LEVELS)), (lanes,)
    blank = Reading(*(jax.ShapeDtypeStruct((legs, *shape), jnp.int32) for shape in shapes))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(functools.partial(_figures, plan), blank))
    (means, squares, overflows), _ = jax.lax.scan(
        include, (zeros, zeros, jnp.zeros(())), jnp.arange(plan.replicates, dtype=jnp.int32)
    )
    pairs = plan.replicates * max(plan.replicates - 1, 1)
    errors = {name: jnp.sqrt(jnp.maximum(total, 0) / pairs) for name, total in squares.items()}
    means, errors = jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), (means, errors))
    return Averages(means, errors, jnp.full(lanes, overflows / plan.replicates))


def _figures(plan: Plan, readings: Reading) -> dict[str, Float[Array, "... lanes"]]:
    """One replicate's outputs. Activity levels stay as counts, because one may be empty."""
    table, size = plan.timetable, plan.behaviour.size

    def late(counts: Array) -> Array:
        return counts[table.late].astype(float).mean(axis=0)

    def reported(counts: Array) -> Array:
        return late(counts) if plan.steady else counts[table.reports].astype(float)

    by_sex = readings.by_age.sum(axis=2, dtype=jnp.int32)
    by_stratum = jnp.concatenate([2 * by_sex, by_sex.sum(axis=1, keepdims=True)], axis=1)
    before = jnp.cumsum(readings.infections.astype(float), axis=0) - readings.infections
    yearly = (before[-1] - before[table.halfway]) / max(table.late_years, 1e-9)
    level_sizes = jnp.broadcast_to(readings.level_sizes[..., None], readings.by_level.shape)
    return {
        "prevalence": reported(by_stratum) / (2 * size),
        "mean_prevalence": late(by_stratum) / (2 * size),
        "prevalence_by_age": reported(readings.by_age) / plan.behaviour.cohort,
        "infected_by_level": reported(readings.by_level),
        "level_sizes": reported(level_sizes),
        "infections": yearly if plan.steady else before[table.reports] - before[table.reports[:1]],
    }
