"""The one account of time that every verb shares: the run-in, the calendar and dated changes."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from hpvjax.core.dated import Dated
from hpvjax.core.errors import InputError
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.limits import LIMITS, check_size
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.parts import Curve, Part, Steps, years_before_zero
from hpvjax.core.programme import Programme, as_programme, check_takes
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag

Times = tuple[float, ...]
# Years from this on are calendar years, not years into a programme.
_CALENDAR = 1500
# Any later, and a time stands for "never" or for a very long run.
_LAST_CALENDAR = 2500


class Timeline(Programme):
    """All the vaccination in a run, with how early the run must begin to follow it.

    A verb builds one before it compiles, and runs a model through it, never by the model's own
    `trajectory`.
    """

    run_in: int = eqx.field(static=True, default=0)
    """Whole years before time 0."""
    whole_years: bool = eqx.field(static=True, default=False)
    """Whether amounts are known to change only as a year turns, where the model cares."""

    @classmethod
    def of(cls, model: Model, programme: Programme) -> "Timeline":
        if isinstance(programme, Timeline):
            return programme
        programme = dated(model, programme)
        run_in = _run_in(programme)
        if run_in:
            check_size("years", run_in, name="The number of years of vaccination before time 0")
        if isinstance(model, Dated):
            # Years that are followed anyway count even if empty, so that histories compile alike.
            listed = max((part.years_before for part in programme.parts), default=0)
            run_in = max(run_in, min(listed, model.least_run_in()))
        yearly = isinstance(model, Dated) and model.step_start(0.5) == 0
        return cls(programme.parts, run_in, yearly and all(map(_whole_years, programme.parts)))

    def __add__(self, other: Any) -> "Timeline":
        added = as_programme(other)
        return Timeline(
            self.parts + added.parts,
            max(self.run_in, _run_in(added)),
            self.whole_years and all(map(_whole_years, added.parts)),
        )

    def with_parts(self, parts: tuple[Part, ...]) -> "Timeline":
        return dataclasses.replace(self, parts=parts)

    def years_followed(self, model: Model) -> int:
        """How long before time 0 a run of `model` begins."""
        return max(self.run_in, model.least_run_in()) if isinstance(model, Dated) else 0

    def bounded(self, model: Model) -> "Timeline":
        """With each function of time kept out of a past that only other parts have."""
        if not isinstance(model, Dated) or not self.years_followed(model):
            return self
        return self.with_parts(
            tuple(
                part.between(jnp.min(part.declared, initial=-model.least_run_in()), math.inf)
                if isinstance(part, Curve)
                else part
                for part in self.parts
            )
        )

    def cautions(self, model: Model) -> list[str]:
        found = undated(model, self)
        if isinstance(model, Intervenable):
            return found + model.undelivered(self)
        if not self.run_in or isinstance(model, Dated):
            return found
        return [
            *found,
            f"The {model.name} model cannot begin before time 0, so vaccination before then is "
            f"left out. Put time 0 {self.run_in} years earlier, or give the state that it led to "
            "as initial.",
        ]

    def run(
        self,
        model: Model,
        times: Times,
        initial: PyTree | None,
        solver: Solver,
        key: PRNGKeyArray,
        origin: Steady | None = None,
    ) -> Trajectory:
        """`model` at `times`, which include 0 and may begin within the run-in.

        Running totals are 0 at time 0. An `initial` state is that at time 0, and holds the past.
        `origin` is `Dated.origin`, if that has been found already.
        """
        if initial is not None or not isinstance(model, Dated):
            return model.trajectory(self, times, initial, solver, key)
        if origin is None:
            return self._with_run_in(
                model, times, lambda whole, grid: model.trajectory(whole, grid, None, solver, key)
            )
        path = self._with_run_in(
            model,
            times,
            lambda whole, grid: model.trajectory(whole, grid, origin.state, solver, key),
        )
        return path._replace(status=first_failure(origin.status, path.status))

    def run_after(
        self, model: Any, earlier: Any, at: float, times: Times, solver: Solver, key: PRNGKeyArray
    ) -> Trajectory:
        """As `run`, with the dated model `earlier` in force until `at`."""
        return self._with_run_in(
            model,
            times,
            lambda whole, grid: model.trajectory_after(earlier, at, whole, grid, solver, key),
        )

    def _with_run_in(
        self, model: Any, times: Times, follow: Callable[["Timeline", Times], Trajectory]
    ) -> Trajectory:
        years = self.years_followed(model)
        before = tuple(year for year in model.run_in_times(years) if year < times[0])
        path = follow(self.bounded(model), before + times)
        if years:
            path = _without_run_in(model, path, len(before), times.index(0))
        # Under `jit` a traced start may fall before the run-in, whose length is already fixed.
        if (missed := self._begins_before(-years)) is None:
            return path
        return path._replace(
            outputs=jax.tree.map(lambda values: jnp.where(missed, jnp.nan, values), path.outputs),
            status=first_failure(flag(missed, Status.PAST_LEFT_OUT), path.status),
        )

    def _begins_before(self, time: float) -> Bool[Array, ""] | None:
        early = [
            jnp.any((part.edges[:-1] < time - 1e-6) & jnp.any(part.values != 0, axis=1))
            if isinstance(part, Steps)
            else jnp.any(part.declared < time - 1e-6)
            for part in self.parts
            if is_traced(part.edges if isinstance(part, Steps) else part.declared)
        ]
        return jnp.any(jnp.stack(early)) if early else None


def in_two_legs(
    model: Model,
    earlier: Model,
    at: float,
    programme: Programme,
    times: Times,
    solver: Solver,
    key: PRNGKeyArray,
    resume: Callable[[PyTree, Times, bool], Trajectory],
) -> Trajectory:
    """`Dated.trajectory_after` for a model whose state can be handed on.

    `resume(state, times, vaccinated)` carries on, knowing whether the state may hold vaccinees.
    """
    later = (at, *(time for time in times if time > at))
    if at <= times[0]:
        start = earlier.baseline(key)
        path = resume(start.state, later, False)
        return path._replace(status=first_failure(start.status, path.status))
    until = (*(time for time in times if time < at), at)
    first = earlier.trajectory(programme.only(earlier.groups), until, None, solver, key)
    second = resume(first.final_state, later, True)
    outputs = {}
    for name, output in model.outputs().items():
        before, after = first.outputs[name], second.outputs[name]
        if name == "doses" and model.groups != earlier.groups:
            same = np.equal.outer(earlier.groups, model.groups)
            before = jnp.sum(jnp.where(same[None], before[:, :, None], 0.0), axis=1)
        if output.cumulative:
            after = after - after[:1] + before[-1:]
        outputs[name] = jnp.concatenate([before if at in times else before[:-1], after[1:]])
    return Trajectory(outputs, None, first_failure(first.status, second.status))


def calendar_year(model: Model, start_year: float | None = None) -> float | None:
    """The year of time 0: the one given, or else the model's own."""
    if start_year is None and isinstance(model, Dated):
        return model.calendar_year()
    return start_year


def dated(model: Model, programme: Any, start_year: float | None = None) -> Programme:
    """A programme whose interventions are checked, and whose calendar years have become times."""
    found, year = as_programme(programme), calendar_year(model, start_year)
    check_takes(model, found.levers)
    parts = tuple(_dated(part, year) for part in found.parts)
    return found if all(map(operator.is_, parts, found.parts)) else found.with_parts(parts)


def _dated(part: Part, year: float | None) -> Part:
    if isinstance(part, Lever):
        return part.dated(year or 0) if part.by_calendar else part
    if not isinstance(part, Steps) or is_traced(part.edges) or not is_calendar(year or 0):
        return part
    given = np.asarray(part.edges)
    edges = as_time(given, year)
    if np.array_equal(edges, given):
        return part
    if np.any(np.diff(edges) < 0) or edges[0] == edges[-1] != given[-1] > given[0]:
        place = np.argmax((np.diff(edges) <= 0) & (np.diff(given) > 0))
        start, stop = (edges[place : place + 2] + year).tolist()
        raise InputError(
            f"A vaccination starts in {start:g} and stops in {stop:g}, as time 0 is {year:g}. "
            "Give it an earlier start, as a calendar year."
        )
    return dataclasses.replace(part, edges=as_floats(edges), years_before=years_before_zero(edges))


def undated(model: Model, programme: Programme) -> list[str]:
    """A caution for a start that looks like a calendar year, and was not read as one."""
    steps = [p for p in programme.parts if isinstance(p, Steps) and not is_traced(p.edges)]
    starts = np.array([np.asarray(part.edges)[0] for part in steps])
    return [
        f"Vaccination starts {start:g} years from time 0. The {model.name} model has no calendar: "
        "if that is a calendar year, give the years from time 0 instead."
        for start in starts[in_calendar(starts)][:1]
    ]


def is_calendar(year: Any) -> Any:
    return year >= _CALENDAR


def in_calendar(times: Any) -> Any:
    return is_calendar(times) & (times <= _LAST_CALENDAR)


def as_time(times: Any, start_year: float | None) -> Any:
    """`times`, with any calendar years among them counted from `start_year`."""
    return times - (start_year or 0) * in_calendar(times)


def time_of(year: float, start_year: float | None) -> float:
    """The time at which data are dated: by the calendar, or else in years from time 0."""
    if start_year is None and is_calendar(year):
        raise InputError(
            f"The data have calendar years, such as {year:g}. Give start_year: the year in "
            "which the programme's time 0 falls."
        )
    same_clock = start_year is not None and is_calendar(year) >= is_calendar(start_year)
    if (time := year - (start_year or 0) * same_clock) > LIMITS["years"]:
        raise InputError(f"The data's year {year:g} is {time:g} years after the start. Check it.")
    return time


def _times_of(part: Part) -> Any:
    return part.edges if isinstance(part, Steps) else (part.declared, part.span)


def _run_in(programme: Programme) -> int:
    if is_traced([_times_of(part) for part in programme.parts]):
        return max(part.years_before for part in programme.parts)
    return years_before_zero(programme.periods_in_use()[:, 0])


def _whole_years(part: Part) -> bool:
    if isinstance(part, Lever):
        return True
    times = jax.tree.leaves(_times_of(part))
    return not is_traced(times) and all(np.all(np.floor(t) == np.asarray(t)) for t in times)


def _without_run_in(model: Model, path: Trajectory, dropped: int, zero: int) -> Trajectory:
    totals = {name for name, output in model.outputs().items() if output.cumulative}
    outputs = {name: values[dropped:] for name, values in path.outputs.items()}
    for name in totals:
        values, origin = outputs[name], outputs[name][zero][None]
        # Where nothing was added, a fused multiply and subtract would leave a trace of rounding.
        difference = values - origin
        outputs[name] = difference - jax.lax.stop_gradient(difference) * (values == origin)
    errors = path.errors and {
        name: values if name == "mean_prevalence" else values[dropped:]
        for name, values in path.errors.items()
    }
    return path._replace(outputs=outputs, errors=errors)
