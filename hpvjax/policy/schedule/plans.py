"""From a checked schedule to the figures that are reported for it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.coverage import levels
from hpvjax.core.levers import group_doses
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.rounds import amounts_by_step
from hpvjax.core.shortfall import Shortfall, may_fall_short, shortfall_in_run
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.series import quantiles
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.room import Anyway, yearly_rises
from hpvjax.policy.schedule.search import Checked, Seeker
from hpvjax.policy.strategies import amounts_at
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import cautions_for, spread
from hpvjax.solve.simulation import Simulation, crossing_times


class Plan(eqx.Module):
    """One schedule, and what it does."""

    programme: Programme
    """With any vaccination that happens anyway."""
    coverage: dict[str, np.ndarray]
    """Of each group and each choice, in each period."""
    objective: float
    """The value that was minimised, or the net benefit against adding nothing."""
    doses: float
    """People vaccinated over the schedule."""
    final_prevalence: dict[str, float]
    """At the deadline."""
    feasible: bool
    """Whether every target and limit holds under the tighter solver."""
    probability: float
    """The weighted share of an ensemble's members that meet the target: of unseen ones, if any."""
    simulation: Simulation
    """The run that checked it. With a target, it goes on past the end."""
    yearly_use: dict[str, np.ndarray]
    """What it uses of each yearly limit: in each year, or a year in each period."""


def plan_of(seeker: Seeker, base: Programme, checked: Checked, deadline: float) -> Plan:
    """`checked` on top of the vaccination in `base`, with its doses from the schedule's start."""
    problem, model = seeker.judge, seeker.judge.members.model
    coverage = problem.coverage(checked.x, checked.variant) + checked.variant.least
    coverage = coverage.clip(0, np.minimum(seeker.request.caps, np.asarray(problem.room.most)))
    whole, times, shortfall = problem.on_top(base, coverage), problem.run_times, None
    if may_fall_short(whole) and base.parts:
        shortfall = _shortfall(model, whole, group_doses(model, checked.path.outputs), times=times)
    notes = tuple(cautions_for(problem.members, Timeline.of(model, whole)))
    run = Simulation.of(
        model, times, checked.path, problem.members.member_weights, shortfall, notes
    )
    first, last = problem.period_places()[[0, int(checked.variant.active.sum())]]
    doses, due = run.band("doses")[0], np.searchsorted(run.times, deadline - 1e-9)
    prevalence = run.central(np.asarray(run.outputs["prevalence"])[..., due, :])[0]
    return Plan(
        whole,
        dict(zip(problem.columns, coverage.T, strict=True)),
        _years_taken(problem, run, checked) if problem.minimise == "time" else checked.objective,
        float(doses[last] - doses[first]),
        dict(zip(model.strata, prevalence.tolist(), strict=True)),
        checked.feasible,
        checked.chance,
        run,
        _yearly_use(problem, checked),
    )


def _yearly_use(problem: Problem, checked: Checked) -> dict[str, np.ndarray]:
    targets, limits = problem.families()
    shares = np.split(checked.constraints[sum(targets) :] + 1, np.cumsum(limits)[:-1])
    each = zip(problem.limits, shares, strict=False)
    return {limit.name: own * problem.allowed(limit) for limit, own in each if limit.kind.yearly}


def as_rival(seeker: Seeker, plan: Plan, rival: Programme, best: Plan) -> Plan:
    """A user's programme, run as `plan`, with its own coverage and all of its own doses."""
    request, problem, *_ = seeker
    coverage = mean_coverage(problem, rival)
    # Before the start the optimum gives only what happens anyway, so the rest is the rival's.
    own, anyway = (p.simulation.band("doses")[0][problem.period_places()[0]] for p in (plan, best))
    begins = rival.periods_in_use()[:, 0]
    moments = np.append(problem.edges[0], begins[begins < problem.edges[-1]])
    # Padded by repeats, so that a rival with a period at 0 compiles nothing of its own.
    moments = np.resize(moments, 8 * (moments.size // 8 + 1))
    peak = _by_column(problem, rival, lambda model, own: amounts_at(model, own, moments).coverage)
    allowed = bool(np.all(coverage <= np.asarray(problem.room.most) + 1e-6))
    allowed = allowed and bool(np.all(peak <= request.caps + 1e-6)) and not is_early(problem, rival)
    allowed = allowed and _keeps_pace(problem, rival, coverage, request)
    return dataclasses.replace(
        plan,
        coverage=dict(zip(problem.columns, coverage.T, strict=True)),
        doses=plan.doses + float(own - anyway),
        feasible=plan.feasible and allowed,
    )


def _keeps_pace(problem: Problem, rival: Programme, coverage: np.ndarray, request: Request) -> bool:
    """Whether `rival` keeps to `max_rise`, and its interventions to `max_coverage`."""
    edges = np.array(problem.edges)
    dropped = np.asarray(problem.room.dropped)[:, : coverage.shape[1]]
    rises = [yearly_rises(edges[:, None], coverage, dropped).max()]
    model, most = problem.members.model, request.max_coverage
    for service in {(lever.kind, lever.service) for lever in rival.levers}:
        same = [lever for lever in rival.levers if (lever.kind, lever.service) == service]
        times = np.unique(
            np.concatenate([edges, *(own.edges for own in same)]).clip(*edges[[0, -1]])
        )
        yearly = sum(levels(own, times[:-1])[:, 0] for own in same)
        if not (used := np.flatnonzero(yearly)).size:
            continue
        own = edges.clip(times[used[0]], times[used[-1] + 1])
        anyway = Anyway(model, problem.base, same[:1], np.unique(own))
        taken = anyway.by_period(np.max)
        if not isinstance(most, Mapping) and np.max(yearly) + taken.min() > most + 1e-6:
            return False
        given = np.interp(own, times, np.append(0, np.cumsum(yearly * np.diff(times))))
        shares = np.diff(given) / np.maximum(np.diff(own), 1e-9)
        first = np.arange(len(shares)) == np.argmax(np.diff(own) > 0)
        made_up = first * max(anyway.today[0] - taken[0, 0], 0)
        rises.append(yearly_rises(own[:, None], shares[:, None], made_up[:, None]).max())
    return bool(max(rises) <= request.limits.get("max_rise", np.inf) + 1e-6)


def is_early(problem: Problem, rival: Programme) -> bool:
    """Whether `rival` vaccinates before a schedule may."""
    start, periods = problem.edges[0], rival.periods_in_use()
    if rival.stepwise or not np.any(periods[:, 0] < start - 1e-9):
        return bool(np.any(periods[:, 0] < start - 1e-9))
    times = np.linspace(periods.min(), start, 200, endpoint=False)
    amounts = amounts_at(problem.members.model, rival, times)
    return any(np.any(kind > 0) for kind in jax.tree.leaves(amounts))


def mean_coverage(problem: Problem, programme: Programme) -> Float[np.ndarray, "periods groups"]:
    """A programme's mean coverage of the chosen groups in each period."""
    return _by_column(problem, programme, functools.partial(_mean_coverage, edges=problem.edges))


def _by_column(problem: Problem, programme: Programme, by_group: Callable[..., Any]) -> np.ndarray:
    """What `by_group(model, programme)` gives the chosen groups, with none for the choices."""
    # Only their parts, so that rivals share compiled programs.
    parts = tuple(own for own in programme.only(problem.groups).parts if own.groups)
    model = problem.members.model
    values = np.asarray(by_group(model, Programme(parts)))
    chosen = values[:, [model.groups.index(group) for group in problem.groups]]
    return np.pad(chosen, ((0, 0), (0, len(problem.choices))))


@compiled
def _mean_coverage(model: Model, programme: Programme, *, edges: tuple[float, ...]) -> Array:
    people = jax.vmap(model.cohorts)((np.array(edges[1:]) + edges[:-1]) / 2)
    return amounts_by_step(model, programme, np.array(edges)).among(people).coverage


@compiled
def _shortfall(
    model: Model, programme: Programme, doses: Array, *, times: tuple[float, ...]
) -> Shortfall | None:
    one = functools.partial(shortfall_in_run, model, programme, times)
    return one(doses) if doses.ndim == 2 else jax.vmap(one)(doses)


def _years_taken(problem: Problem, run: Simulation, checked: Checked) -> float:
    """When the targets are first met. The search's stand-in for "not yet" is no time at all."""
    targets = zip(problem.targets, np.asarray(problem.levels), strict=True)
    over = np.max([np.asarray(run.series(name)) / level for name, level in targets], axis=0)
    if not np.isfinite(checked.objective) or np.all(over[..., : len(problem.times)].min(-1) <= 1):
        return checked.objective
    if problem.by_chance and run.weights is not None:
        each = crossing_times(run.times, over, 1.0)
        return float(quantiles(each, run.weights, [float(problem.probability)])[0])
    return float(crossing_times(run.times, spread(over, run.weights)[0], 1.0))
