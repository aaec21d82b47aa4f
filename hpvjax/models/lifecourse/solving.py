"""A whole run or steady state, with its status."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hpvjax.core.account import Account
from hpvjax.core.errors import InputError
from hpvjax.core.model import Outputs, Steady, Trajectory
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.models.lifecourse import (
    demography,
    dynamics,
    items,
    mixing,
    other_diseases,
    outcomes,
    plan,
    running,
    standing,
    steady,
    strata,
)
from hpvjax.models.lifecourse.grid import GRID, by_last_axes
from hpvjax.models.lifecourse.inputs import MOST_STEPS, Inputs
from hpvjax.models.lifecourse.parts.base import Part
from hpvjax.models.lifecourse.snapshots import Snapshot
from hpvjax.models.lifecourse.state import State


def follow(
    model: Inputs,
    programme: Programme,
    first: int,
    times: tuple[float, ...],
    initial: State | None,
    solver: Solver,
    earlier: Inputs | None = None,
    makers: tuple[Inputs, ...] = (),
) -> Trajectory:
    """From the year `first`, before which `earlier` was in force if that is given."""
    steps, before = steps_under(model, solver), model if earlier is None else earlier
    if initial is not None and model.herd_effects:
        held, status = None, jnp.int32(Status.OK)
    else:
        exposure, status = steady.Setting.of(before, None, steps).exposure()
        if initial is None:
            initial = steady.Setting.of(model, None, steps).population(exposure)[0]
            initial = begun(model, initial, solver)
        held = None if model.herd_effects else exposure

    years = first + np.arange(GRID.steps(times[-1] - first))
    method = dynamics.Method(steps, solver if solver.method else None, held)
    final, run = running.follow(model, initial, programme, years, times, method, makers)
    outputs, account = running.report(model, programme, years, run, times)
    if run.epidemic.failed is not None:
        status = first_failure(status, flag(jnp.any(run.epidemic.failed), Status.SOLVER_FAILED))
    status = first_failure(flag(_left_out(model, programme), Status.PART_LEFT_OUT), status)
    return Trajectory(outputs, final, _checked(status, outputs), account=account)


@by_last_axes
def begun(model: Inputs, start: State, solver: Solver) -> State:
    """A steady state as a run begins from it."""
    if solver.method is not None:
        start = running.settled_in(model, start, solver)
    if start.others is None or not (model.has_hiv or model.changes()):
        return start
    # The rates given for other diseases are today's.
    today = follow(model, Programme(), -model.least_run_in(), (0.0, 1.0), start, solver).outputs
    return dataclasses.replace(start, others=other_diseases.levelled(model, start.others, today))


@by_last_axes
def steady_state(model: Inputs, round: standing.Round | None) -> Steady:
    steps, reached = model.steps_per_year, None if round is None else standing.reached(round)
    given = felt = steady.Setting.of(model, reached, steps)
    if reached is not None and not model.herd_effects:
        felt = steady.Setting.of(model, None, steps)
    exposure, status = felt.exposure()
    usual = None
    if reached is not None and other_diseases.wanted(model):
        before = steady_state(model, None)
        usual, status = before.state.others.usual, first_failure(status, before.status)
    state, year, others = given.population(exposure, usual)
    people, t = demography.people(model, 0), model.long_ago
    doses = jnp.zeros(len(model.groups)) if round is None else standing.doses(model, round)
    care, outputs = outcomes.tally(given.model, t, year, others, people)
    sizes = mixing.class_sizes(model, t, state.hiv)
    seen = Snapshot.of(state.stages, state.cohorts, sizes, given.now, None)
    outputs |= outcomes.observe(model, seen, sizes, state.unvaccinated, people)
    outputs |= {"doses": doses, "intervention_doses": jnp.zeros_like(doses)}
    outputs["injections"] = model.vaccine_doses * jnp.sum(doses)
    counted = (*map(model.group_item, model.groups), *items.usual(model))
    account = Account(counted, jnp.append(doses, jnp.stack(care)))
    status = first_failure(flag(_left_out(model, Programme()), Status.PART_LEFT_OUT), status)
    return Steady(state, outputs, _checked(status, outputs), account=account)


def _left_out(model: Inputs, programme: Programme) -> Array:
    """Whether a parameter has left its idle values under `jit`, and that matters."""
    names = ["missed_share", "protection_years", "protection_years_one_dose"]
    # The lapsed differ from the never vaccinated only to a later offer.
    if len({age for offer in plan.offers(model, programme) for age in offer.service.ages}) > 1:
        names += ["waning", "waning_one_dose"]
    holders = (model.missed, *[model.protection] * 4)
    return jnp.any(jnp.stack(list(map(Part.left_out, holders, names))))


def steps_under(model: Inputs, solver: Solver) -> int:
    steps = max(model.steps_per_year, math.ceil(1 / (solver.step or 1) - 1e-9))
    # The plain equations settle in from the steps' steady state, so that should be near.
    steps = max(steps, 4) if solver.method else steps
    if steps > MOST_STEPS:
        raise InputError(
            f"The solver's step is {solver.step:g}, but the {model.name} model takes at most "
            f"{MOST_STEPS} steps a year."
        )
    return steps


def check_state(model: Inputs, initial: Any) -> None:
    if initial is None:
        return
    stages = model.history.stages
    expected = (stages, (model.lanes, strata.count(model)), other_diseases.wanted(model))
    if not isinstance(initial, State) or expected != (
        initial.stages,
        initial.cohorts.men.immune.shape[1:-2],
        initial.others is not None,
    ):
        raise InputError(
            f"initial must be a state of one {model.name} model: the state of an equilibrium, "
            "or the final_state of a simulation, with the same natural_history, strata and "
            "diseases."
        )
    if initial.year not in (None, model.start_year):
        raise InputError(f"initial is the state of {initial.year}. Give that as start_year.")


def _checked(status: Array, outputs: Outputs) -> Array:
    total = jnp.sum(outputs["infections"]) + jnp.sum(outputs["dalys"])
    return first_failure(status, flag(~jnp.isfinite(total), Status.NOT_FINITE))
