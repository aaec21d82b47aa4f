"""Means and standard errors over independent networks, in bounded memory."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from hpvjax.models.network.behaviour import AGES, LEVELS, Behaviour
from hpvjax.models.network.epidemic import Biology, Epidemic, Inputs, Reading, chances_of
from hpvjax.models.network.timetable import Timetable, timetable
from hpvjax.numerics.devices import device_profile, shard, sharers

Figures = dict[str, Float[Array, "lanes ..."]]


class Plan(NamedTuple):
    """Everything about a set of runs that is fixed when it compiles."""

    behaviour: Behaviour
    biology: Biology
    times: tuple[float, ...]
    burn_in: int
    vaccinated_founders: bool
    replicates: int
    gradient_step: float
    steady: bool
    """Whether to average over the second half, instead of reporting at `times`."""

    @property
    def timetable(self) -> Timetable:
        steps = self.behaviour.steps_per_year
        return timetable(self.times, steps, self.burn_in, self.vaccinated_founders)

    def bytes_per_lane(self) -> int:
        """A generous bound: rows and their counting, the readings, and the running sums."""
        rows = 2 * self.behaviour.size + self.behaviour.edge_slots() // 4
        return 2 * rows + 200 * len(self.timetable.legs.year) + 1000 * len(self.times)

    def lanes_at_once(self) -> int:
        fitting = max(device_profile().lane_bytes // self.bytes_per_lane(), 1)
        return min(device_profile().most_lanes, 2 ** int(math.log2(fitting)))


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
    """Each device takes a share of the replicates, if it may wait for the others' sums.

    Whole numbers are summed, which is exact in float64, so the share makes no difference.
    """
    count = plan.replicates
    devices = sharers() if count > 1 else 1
    numbers = np.arange(devices * math.ceil(count / devices), dtype=np.int32).reshape(devices, -1)
    chances = chances_of(inputs, plan.behaviour.steps_per_year)
    shared = (inputs, chances, formation_scale, jax.random.key_data(key))
    by_device = shard(
        functools.partial(_totals, plan, jax.random.key_impl(key)), shared, jnp.asarray(numbers)
    )
    sums, squares, overflows = jax.tree.map(lambda values: values.sum(axis=0), by_device)

    means, errors = {}, {}
    for name, unit in _units(plan).items():
        spread = jnp.maximum(count * squares[name] - sums[name] ** 2, 0) / max(count - 1, 1)
        means[name] = jnp.moveaxis(sums[name] / (count * unit), -1, 0)
        errors[name] = jnp.moveaxis(jnp.sqrt(spread) / (count * unit), -1, 0)
    return Averages(means, errors, jnp.full(len(inputs.clearance), overflows / count))


def _totals(plan: Plan, generator: Any, shared: tuple, numbers: Int32[Array, "1 share"]) -> tuple:
    """Sums and sums of squares over some replicates, of which any past the last are padding."""
    inputs, chances, formation_scale, key_data = shared
    key = jax.random.wrap_key_data(key_data, impl=generator)

    def terms(replicate: Array) -> tuple:
        own_key = jax.random.fold_in(key, replicate)
        epidemic = Epidemic(plan.behaviour, plan.biology, inputs, chances, formation_scale, own_key)
        world, readings = epidemic.run(plan.timetable.legs)
        counts = _counts(plan, readings)
        found = counts, jax.tree.map(jnp.square, counts), world.network.overflowed.astype(float)
        return jax.tree.map(lambda term: jnp.where(replicate < plan.replicates, term, 0), found)

    def include(totals: tuple, group: Int32[Array, " width"]) -> tuple[tuple, None]:
        if width == 1:
            return jax.tree.map(jnp.add, totals, terms(group[0])), None
        return jax.tree.map(lambda a, b: a + b.sum(axis=0), totals, jax.vmap(terms)(group)), None

    legs, lanes = len(plan.timetable.legs.year), len(inputs.clearance)
    fitting = max(device_profile().lane_bytes // (lanes * plan.bytes_per_lane()), 1)
    width = min(device_profile().replicates_at_once, numbers.size, fitting)
    groups = jnp.pad(numbers.ravel(), (0, -numbers.size % width), constant_values=plan.replicates)
    shapes = (2, len(AGES), lanes), (2, len(LEVELS), lanes), (2, len(LEVELS)), (lanes,)
    blank = Reading._make(jax.ShapeDtypeStruct((legs, *shape), jnp.int32) for shape in shapes)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(functools.partial(_counts, plan), blank))
    totals, _ = jax.lax.scan(include, (zeros, zeros, jnp.zeros(())), groups.reshape(-1, width))
    return jax.tree.map(lambda values: values[None], totals)


def _counts(plan: Plan, readings: Reading) -> dict[str, Float[Array, "... lanes"]]:
    """One replicate's outputs as whole numbers, in the `_units` of each."""
    table = plan.timetable

    def late(counts: Array) -> Array:
        return counts[table.late].astype(float).sum(axis=0)

    def reported(counts: Array) -> Array:
        return late(counts) if plan.steady else counts[table.reports].astype(float)

    by_sex = readings.by_age.sum(axis=2, dtype=jnp.int32)
    by_stratum = jnp.concatenate([2 * by_sex, by_sex.sum(axis=1, keepdims=True)], axis=1)
    before = jnp.cumsum(readings.infections.astype(float), axis=0) - readings.infections
    since_halfway = before[-1] - before[table.halfway]
    since_start = before[table.reports] - before[table.reports[[table.zero]]]
    level_sizes = jnp.broadcast_to(readings.level_sizes[..., None], readings.by_level.shape)
    return {
        "prevalence": reported(by_stratum),
        "mean_prevalence": late(by_stratum),
        "prevalence_by_age": reported(readings.by_age),
        "infected_by_level": reported(readings.by_level),
        "level_sizes": reported(level_sizes),
        "infections": since_halfway if plan.steady else since_start,
    }


def _units(plan: Plan) -> dict[str, float]:
    """What each count is divided by. Activity levels stay as people, as one may be empty."""
    table, people = plan.timetable, 2.0 * plan.behaviour.size
    readings = float(table.late.size if plan.steady else 1)
    return {
        "prevalence": people * readings,
        "mean_prevalence": people * table.late.size,
        "prevalence_by_age": plan.behaviour.cohort * readings,
        "infected_by_level": readings,
        "level_sizes": readings,
        "infections": max(table.late_years, 1e-9) if plan.steady else 1.0,
    }
