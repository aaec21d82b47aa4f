"""Looking at the network itself: who is with whom, and how many partners people have had."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hpvjax.models.network.behaviour import AGES, LEVELS, Behaviour, class_of
from hpvjax.models.network.draws import positions, year_seeds
from hpvjax.models.network.epidemic import Epidemic, Inputs, chances_of
from hpvjax.models.network.partnerships import Edges, Year, degrees, empty_year, next_year
from hpvjax.models.network.replicates import Plan

DEGREES = 8
"""Partner counts run from 0 to 6, then 7 or more, as in the paper's Table 6."""
_SETTLING_YEARS = 2 * len(AGES)


class Snapshot(NamedTuple):
    """One population at one moment. People are numbered females first, then males."""

    male: Bool[np.ndarray, " people"]
    age: Int[np.ndarray, " people"]
    activity: Int[np.ndarray, " people"]
    infected: Bool[np.ndarray, " people"]
    protected: Bool[np.ndarray, " people"]
    """Immune after an infection, or by vaccination."""
    partnerships: Int[np.ndarray, "partnerships 2"]
    """The female and the male of each."""


def snapshot(plan: Plan, key: PRNGKeyArray, scale: Array, inputs: Inputs) -> tuple[Snapshot, bool]:
    """The first replicate at the end of its run, and whether a buffer filled."""
    size = plan.behaviour.size
    classes, infected, protected, edges, standing, overflowed = jax.device_get(
        _last_state(plan, key, scale, inputs)
    )
    age, activity = np.divmod(classes.ravel(), len(LEVELS))
    people = Snapshot(
        np.arange(2 * size) >= size,
        AGES[0] + age,
        activity,
        infected[:, 0] & 1 == 1,
        protected[:, 0] & 1 == 1,
        np.stack([edges.female, size + edges.male], axis=1)[standing],
    )
    return people, bool(overflowed)


@functools.partial(jax.jit, static_argnums=0)
def _last_state(plan: Plan, key: PRNGKeyArray, scale: Array, inputs: Inputs) -> tuple:
    behaviour, legs = plan.behaviour, plan.timetable.legs
    inputs = jax.tree.map(lambda values: values[None], inputs)
    chances = chances_of(inputs, behaviour.steps_per_year)
    epidemic = Epidemic(behaviour, plan.biology, inputs, chances, scale, jax.random.fold_in(key, 0))
    world, _ = epidemic.run(legs)
    network = world.network
    classes = jax.vmap(class_of, (0, None))(network.sizes, behaviour.cohort)
    standing = network.edges.end > behaviour.steps_per_year
    return classes, world.infected, world.protected, network.edges, standing, network.overflowed


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def partner_counts(
    behaviour: Behaviour, replicates: int, steps: int, key: PRNGKeyArray, scale: Array
) -> tuple[Float[Array, "replicates degrees"], Bool[Array, " replicates"]]:
    """The share of people with each number of distinct partners over the last `steps` steps.

    Everyone present just before a turnover is asked. Partners who have left still count.
    """
    per_year, size = behaviour.steps_per_year, behaviour.size
    years = -(-steps // per_year)
    years_ago = positions(years, 1)[::-1]

    def one(replicate: Array) -> tuple[Array, Array]:
        own_key = jax.random.fold_in(key, replicate)

        def advance(last: Year, year: Array) -> tuple[Year, Edges]:
            running = jnp.where(year >= len(AGES) - 1, per_year, 0)
            now = next_year(behaviour, last, scale, year_seeds(own_key, year, per_year), running)
            return now, now.edges

        last, history = jax.lax.scan(
            advance, empty_year(behaviour), positions(_SETTLING_YEARS + years)
        )
        female, male, end = (column[-years:] for column in history)
        seen = end > jnp.maximum((years_ago + 1) * per_year - steps, 0)
        # Renumbered as in the last year, so that those who have left fall beyond the end.
        female, male = (
            jnp.where(seen, agents + years_ago * behaviour.cohort, 2**30).ravel()
            for agents in (female, male)
        )
        female, male = jax.lax.sort((female, male), num_keys=2)
        distinct = (jnp.diff(female, prepend=-1) != 0) | (jnp.diff(male, prepend=-1) != 0)
        partners = jnp.concatenate([degrees(agents, distinct, size) for agents in (female, male)])
        counts = jnp.bincount(jnp.minimum(partners, DEGREES - 1), length=DEGREES)
        return counts.astype(float) / (2 * size), last.overflowed

    return jax.lax.map(one, positions(replicates))
