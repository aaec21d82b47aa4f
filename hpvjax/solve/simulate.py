"""Simulating a model under a programme."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.dated import Dated
from hpvjax.core.ensemble import Batch, Ensemble, as_ensemble
from hpvjax.core.errors import InputError, warn
from hpvjax.core.horizon import OnTop, ended
from hpvjax.core.levers import Intervenable, group_doses
from hpvjax.core.limits import check_size, check_steps
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.outputs import Layout
from hpvjax.core.parameters import is_traced, listed_floats
from hpvjax.core.prices import AnyCost, PriceList
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.shortfall import Shortfall, shortfall_in_run
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline, dated
from hpvjax.runtime.mapping import Each
from hpvjax.runtime.programs import compiled
from hpvjax.runtime.resources import memory
from hpvjax.solve.members import (
    Key,
    as_arrays,
    as_key,
    cautions_for,
    for_life,
    origins,
    over_members,
    unless_overbooked,
)
from hpvjax.solve.pricing import check_prices
from hpvjax.solve.simulation import Simulation, with_late_mean


def simulate(
    model: Model | Ensemble,
    programme: Programme | None = None,
    *,
    years: float | None = None,
    times: Sequence[float] | None = None,
    initial: PyTree | None = None,
    solver: Solver | None = None,
    replicates: int | None = None,
    cost: AnyCost | None = None,
    lifetime: bool = False,
    anyway: Programme | None = None,
    key: Key = 0,
) -> Simulation:
    """Run a model forward. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: Who is vaccinated; nobody by default. Any part before time 0 is run first.
            `(programme, changes)` also changes the model from the programme's start.
        years: How long to run, reporting at the model's usual spacing.
        times: The times to report at, instead of `years`. Time 0 is always reported.
        initial: The state at time 0, in place of the one that the programme's past leads to
            from the unvaccinated endemic state. From a `final_state`, the calendar carries on.
        solver: Solver options.
        replicates: How many runs of a stochastic model to average.
        cost: The price of vaccination, for outputs in money and the result's `cost`.
        lifetime: End `programme` after `years`, and count harms and costs over the whole lives
            of the cohorts that it could reach, as an appraisal does. The run lasts as long.
        anyway: What happens with or without `programme`, and so is not ended by `lifetime`.
        key: A JAX key or a seed. Only stochastic models use it.

    Returns:
        Every output over time. A member that fails has a `Status` and a caution, and no mean
        over the members is then given.

    Raises:
        InputError: For an unknown group, times that do not rise, or a run too large for memory.
        NotSupportedError: For `lifetime` in a model that does not follow cohorts.

    Examples:
        >>> run = hpv.simulate(hpv.models.TwoSex(), hpv.Programme.constant(female=0.3), years=10)
        >>> round(float(run.final_prevalence["female"]), 4)
        0.0401
    """
    members = as_ensemble(model, replicates)
    grid = report_times(members.model, years, times)
    spared = given.anyway if isinstance(given := as_programme(programme), OnTop) else 0
    if spared and anyway is not None:
        raise InputError("This schedule already holds what happens anyway. Leave out anyway.")
    if lifetime:
        if years is None or initial is not None:
            raise InputError("lifetime needs years, the plan's length, and no times or initial.")
        members, end = for_life(members, years)
        grid = report_times(members.model, end)
        programme = ended(dated(members.model, given), years, sparing=spared)
    if anyway is not None:
        programme = dated(members.model, anyway) + dated(members.model, programme)
    if isinstance(initial, list):
        initial = listed_floats("initial", initial)
    solver = solver or Solver()
    check_fits(members, grid, solver)
    if initial is not None and isinstance(members.model, Dated):
        batches = tuple(Batch(own.model.resumed(initial), own.values) for own in members.batches)  # type: ignore[attr-defined]
        members = dataclasses.replace(members, batches=batches)
    timeline = Timeline.of(members.model, programme)
    if cost is not None:
        check_prices(PriceList.of(members.model, cost), members, [timeline])
        timeline = timeline.at_prices(members.model, cost)
    result = run(members, timeline, initial, as_key(key), grid, solver)
    if not is_traced(result):
        for caution in (*result._notes, *result._shortfalls()):
            warn(caution)
    return result


def run(
    members: Ensemble,
    timeline: Timeline,
    initial: PyTree | None,
    key: PRNGKeyArray,
    times: tuple[float, ...],
    solver: Solver,
) -> Simulation:
    """`simulate` once its arguments are checked."""
    notes, model = tuple(cautions_for(members, timeline)), timeline.in_force(members.model, times)
    start = origins(members, solver, key) if initial is None else None
    initial = Each(initial) if _one_for_each(members, initial, key) else initial
    # States of different structures cannot be stacked.
    form = {"times": times, "solver": solver, "with_state": len(members.batches) == 1}
    usual = report_times(members.model, times[-1])
    found = over_members(_follow, members, timeline, initial, start, key, usual=usual, **form)
    path, reported, shortfall, spent = as_arrays(unless_overbooked(found, members, timeline))
    result = Simulation.of(model, usual, path, members.member_weights, shortfall, notes)
    result = dataclasses.replace(result, _spent=spent)
    if reported is None:
        return result
    return dataclasses.replace(
        result, outputs=reported.outputs, errors=reported.errors, _times=times, _usual=result
    )


@compiled
def _follow(
    model: Model,
    timeline: Timeline,
    initial: PyTree | None,
    origin: Steady | None,
    key: PRNGKeyArray,
    *,
    times: tuple[float, ...],
    usual: tuple[float, ...],
    solver: Solver,
    with_state: bool,
) -> tuple[Trajectory, Trajectory | None, Shortfall | None, Array | None]:
    """One run, read at the `usual` times for its figures, and at `times` if they differ."""
    grid = tuple(np.union1d(times, usual).tolist())
    whole = timeline.run(model, grid, initial, solver, key, origin)
    spent = None
    if timeline.prices is not None or isinstance(model, Intervenable):
        spent = timeline.billed(model, grid, whole.account).spent()[np.searchsorted(grid, usual)]
    model = timeline.in_force(model, grid)

    def read_at(wanted: tuple[float, ...]) -> Trajectory:
        rows = slice(None) if wanted == grid else np.searchsorted(grid, wanted)
        outputs, errors = (
            part and {n: v if n == "mean_prevalence" else v[rows] for n, v in part.items()}
            for part in (whole.outputs, whole.errors)
        )
        return Trajectory(outputs or {}, None, whole.status, errors, whole.mean_prevalence)

    path = with_late_mean(read_at(usual), usual)
    return (
        path._replace(final_state=whole.final_state) if with_state else path,
        None if times == usual else read_at(times),
        shortfall_in_run(model, timeline, usual, group_doses(model, path.outputs)),
        spent,
    )


def check_fits(members: Ensemble, times: Sequence[float], solver: Solver) -> None:
    """Refuse a run whose outputs, or whose fixed steps, could not be held in memory."""
    check_steps(times[-1], solver.step)
    layout = Layout.of(members.model)
    row = sum(math.prod(len(layout.labels(a)) for a in out.axes) for _, out in layout.outputs)
    # A compartment model keeps its state at every fixed step.
    stepped = isinstance(members.model, CompartmentModel)
    steps = times[-1] / solver.step if stepped and solver.step else 0
    kept = np.union1d(times, report_times(members.model, times[-1])).size + steps
    needed = len(members) * row * kept * jax.dtypes.canonicalize_dtype(float).itemsize
    if needed > (there := memory().total):
        raise InputError(
            f"This run needs at least {needed / 1e9:,.0f} GB of memory, and there is "
            f"{there / 1e9:.0f} GB. Run for fewer years, take longer steps, or run fewer "
            "members, as ensemble.thinned(200)."
        )


def _one_for_each(members: Ensemble, initial: PyTree | None, key: PRNGKeyArray) -> bool:
    """Whether `initial` has an axis of members, as an ensemble's own results do."""
    if initial is None or members.single or len(members.batches) > 1:
        return False
    single = jax.tree.leaves(jax.eval_shape(lambda model: model.baseline(key).state, members.model))
    return bool(single) and jax.tree.leaves(initial)[0].shape == (len(members), *single[0].shape)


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
