"""Simulating a model under a programme."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model, Trajectory
from hpvjax.core.parameters import is_traced, listed_floats
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.solve.members import (
    Key,
    as_key,
    as_programme,
    mixed,
    over,
    representative,
    weights_of,
    with_replicates,
)
from hpvjax.solve.simulation import Simulation


def simulate(
    model: Model | Ensemble,
    programme: Programme | None = None,
    *,
    years: float | None = None,
    times: Sequence[float] | None = None,
    initial: PyTree | None = None,
    solver: Solver | None = None,
    replicates: int | None = None,
    key: Key = 0,
) -> Simulation:
    """Run a model forward. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: Who is vaccinated; nobody by default.
        years: How long to run, reporting at the model's usual spacing.
        times: The times to report at, instead of `years`. Time 0 is always reported.
        initial: The state at time 0; the unvaccinated endemic state by default.
        solver: Solver options.
        replicates: How many runs of a stochastic model to average.
        key: A JAX key or a seed. Only stochastic models use it.
    """
    subject = with_replicates(model, replicates)
    grid = report_times(representative(subject), years, times)
    if isinstance(initial, list):
        initial = listed_floats("initial", initial)
    return run(subject, as_programme(programme), initial, as_key(key), grid, solver or Solver())


@functools.partial(jax.jit, static_argnames=("times", "solver"))
def run(
    subject: Model | Ensemble,
    programme: Programme,
    initial: PyTree | None,
    key: PRNGKeyArray,
    times: tuple[float, ...],
    solver: Solver,
) -> Simulation:
    """`simulate` once its arguments are checked."""

    def one(model: Model, start: PyTree = initial) -> Trajectory:
        path = model.trajectory(programme, times, start, solver, key)
        return path._replace(final_state=None) if mixed(subject) else path

    if isinstance(subject, Ensemble) and _one_for_each(subject, initial, key):
        paths = jax.vmap(lambda i, start: one(subject.batches[0].member(i), start))(
            jax.numpy.arange(len(subject)), initial
        )
    else:
        paths = over(subject, one)
    return Simulation.of(representative(subject), times, paths, weights_of(subject))


def _one_for_each(subject: Ensemble, initial: PyTree | None, key: PRNGKeyArray) -> bool:
    """Whether `initial` has an axis of members, as an ensemble's own results do."""
    if initial is None or mixed(subject):
        return False
    single = jax.tree.leaves(jax.eval_shape(lambda model: model.baseline(key).state, subject.model))
    return bool(single) and jax.tree.leaves(initial)[0].shape == (len(subject), *single[0].shape)


def report_times(model: Model, years: Any, times: Any = None) -> tuple[float, ...]:
    """The times to report at, rising from 0."""
    if (years is None) == (times is None):
        raise InputError("Give either years=, the length of the run, or times= to report at.")
    if is_traced((years, times)):
        raise InputError("years and times fix the result's shape, so they must be plain numbers.")
    if times is None:
        if not isinstance(years, numbers.Real) and np.ndim(years) != 0:
            raise InputError(f"years must be one number, not {years!r}.")
        check_size("years", years)
        steps = max(math.ceil(years / model.report_step - 1e-9), 1)
        return (*(model.report_step * np.arange(steps)).tolist(), float(years))
    grid = np.atleast_1d(np.asarray(times, dtype=float))
    check_size("reported times", grid.size)
    if grid.ndim != 1 or grid[0] < 0 or not np.all(np.diff(grid) > 0):
        raise InputError("times must be a rising list of years, none below 0.")
    check_size("years", grid[-1], name="The last of times")
    return tuple(grid.tolist()) if grid[0] == 0 else (0.0, *grid.tolist())
