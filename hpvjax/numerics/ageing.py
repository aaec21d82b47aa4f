"""Age structure, whatever a cohort's state holds: the march along age, and time steps.

Age is the last axis of every array. The state lives on the *nodes* of a grid (its edges), as a
density: people per year of age. Rates live on the *cells* between nodes. A model writes one
function, `cross`, that carries one cohort across one cell under fixed hazards. `march` chains it
along age and `evolve` applies it to all cohorts at once, so a steady state of the first is a
steady state of the second to rounding error. A time step is one cell long, so ageing is an exact
shift and never smears a cohort.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from hpvjax.numerics.integrate import rk4_step

Crossed = tuple[PyTree, PyTree]
"""A state, and the tallies on the way to it."""


def follow(field: Callable[[PyTree], Crossed], state: PyTree, years: float, steps: int) -> Crossed:
    """Integrate one cohort for `years`. `field` gives the rates of its state and of its tallies."""
    inner, shapes = years / steps, jax.eval_shape(field, state)[1]
    start = (state, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes))

    def advance(carried: Crossed, elapsed: Array) -> tuple[Crossed, None]:
        return rk4_step(lambda _, y: field(y[0]), elapsed, elapsed + inner, carried), None

    return jax.lax.scan(advance, start, inner * jnp.arange(steps, dtype=float))[0]


def march(cross: Callable[[PyTree, PyTree], Crossed], cells: PyTree, youngest: PyTree) -> Crossed:
    """The steady state at every node, and each cell's tallies a year, by `cross(cell, state)`."""

    def advance(state: PyTree, cell: PyTree) -> tuple[PyTree, Crossed]:
        state, tallies = cross(cell, state)
        return state, (state, tallies)

    by_age = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), cells)
    found = jax.lax.scan(advance, youngest, by_age)[1]
    crossed, tallies = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)
    return _prepend(youngest, crossed), tallies


def evolve(
    step: float,
    cross: Callable[[PyTree, Array, PyTree], Crossed],
    initial: PyTree,
    *,
    hazards: Callable[[PyTree], Array],
    observe: Callable[[PyTree], PyTree],
    controls: PyTree,
    times: Sequence[float],
    reduce: Callable[[PyTree], PyTree],
    trend: Sequence[Array] | None = None,
) -> tuple[PyTree, PyTree, PyTree, Sequence[Array]]:
    """Step every cohort through time. Second order in the step.

    Args:
        step: The length of a cell of age, which is the time step.
        cross: `cross(state, hazards, control)`, for every cohort at once.
        initial: The state at every node at time 0. Nobody enters at the youngest.
        hazards: The hazards that a state at every node exerts.
        observe: What to report of a state at every node.
        controls: One control, such as the vaccine uptake, for each step, on the first axis.
        times: When to report, from 0. Between steps, results are interpolated linearly.
        reduce: What to keep of the tallies by cell, such as their sum over age.
        trend: That of a run which ended in `initial`, so that the two go on as one would.

    Returns:
        The observations and the running totals of the tallies, with `times` on the first axis,
        the state at the last time, and the hazards of the two steps before it, less its own.
    """
    nobody = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[:-1]), initial)
    steps = max(1, math.ceil(times[-1] / step - 1e-9))
    position = np.asarray(times) / step
    before = np.minimum(np.floor(position + 1e-9).astype(int), steps - 1)
    share = np.clip(position - before, 0, 1)

    @jax.checkpoint
    def advance(carried: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (state, last, earlier), (control, completed) = carried, inputs
        now = hazards(state)
        # Extrapolated to mid-step along a slope that spans two steps. Over one, it would amplify
        # an alternation between sexes or sites.
        held = _between(now, earlier, -0.25)
        held = jnp.where(held < 0, 0, held)
        crossed, tallies = cross(jax.tree.map(lambda leaf: leaf[..., :-1], state), held, control)
        later = _prepend(nobody, crossed)
        report = (observe(later), reduce(tallies))
        if share[-1] < 1 - 1e-9:
            later = _between(state, later, completed)
        return (later, now, last), report

    completed = jnp.asarray(np.append(np.ones(steps - 1), share[-1]), dtype=float)
    opening = hazards(initial)
    recent = [opening + own for own in trend] if trend else [opening] * 2
    (final, *recent), (seen, tallies) = jax.lax.scan(
        advance, (initial, *recent), (controls, completed)
    )
    closing = hazards(final)
    trend = [own - closing for own in recent]

    def at_times(first: Array, rest: Array) -> Array:
        path = jnp.concatenate([first[None], rest])
        weight = share.reshape(-1, *(1,) * first.ndim)
        return (1 - weight) * path[before] + weight * path[before + 1]

    def running(rates: Array) -> Array:
        return at_times(jnp.zeros_like(rates[0]), step * jnp.cumsum(rates, axis=0))

    seen = jax.tree.map(at_times, observe(initial), seen)
    return seen, jax.tree.map(running, tallies), final, trend


def _prepend(entrants: PyTree, crossed: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[..., None], b], axis=-1), entrants, crossed)


def _between(first: PyTree, second: PyTree, share: ArrayLike) -> PyTree:
    return jax.tree.map(lambda a, b: a + share * (b - a), first, second)
