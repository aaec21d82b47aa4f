"""The one account of time that every verb shares: the run-in, dated changes and the bill."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from hpvjax.core.account import Account
from hpvjax.core.calendar import in_time
from hpvjax.core.changes import Change
from hpvjax.core.coverage import check_not_overbooked
from hpvjax.core.dated import Dated, Handover
from hpvjax.core.errors import InputError, NotSupportedError
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.parameters import is_traced
from hpvjax.core.parts import Curve, Part, Periods, years_before_zero
from hpvjax.core.prices import PriceList, with_money
from hpvjax.core.programme import Programme, as_programme, check_takes
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag

Times = tuple[float, ...]


class Timeline(Programme):
    """A whole plan on one model's clock, with how early a run must begin to follow it.

    A verb builds one before it compiles, and runs a model through it, never by the model's own
    `trajectory`.
    """

    run_in: int = eqx.field(static=True, default=0)
    """Whole years before time 0."""
    whole_years: bool = eqx.field(static=True, default=False)
    """Whether amounts are known to change only as a year turns, where the model cares."""
    prices: PriceList | None = None
    """For outputs in money. By default, the model's own."""

    @classmethod
    def of(cls, model: Model, programme: Any) -> "Timeline":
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
        yearly = yearly and all(map(_whole_years, programme.parts))
        return cls(programme.parts, programme.change, run_in, yearly)

    def __add__(self, other: Any) -> "Timeline":
        added = as_programme(other)
        whole = Programme(self.parts, self.change) + added
        yearly = self.whole_years and all(map(_whole_years, added.parts))
        run_in = max(self.run_in, _run_in(added))
        return Timeline(whole.parts, whole.change, run_in, yearly, self.prices)

    def at_prices(self, model: Model, cost: Any) -> "Timeline":
        return dataclasses.replace(self, prices=PriceList.of(model, cost))

    def years_followed(self, model: Model) -> int:
        """How long before time 0 a run of `model` begins."""
        if isinstance(model, Dated):
            return max(self.run_in, model.least_run_in())
        if self.run_in:
            raise NotSupportedError(
                f"The {model.name} model cannot begin before time 0, but vaccination does. Put "
                f"time 0 {self.run_in} years earlier, or give the state that it led to as initial."
            )
        return 0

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
        if not isinstance(model, Intervenable) or is_traced((model, self)):
            return []
        return self.changed(model).undelivered(self)

    def run(self, model: Model, times: Times, *how: Any) -> Trajectory:
        """As `counted`, with outputs in money too for a model that takes interventions."""
        path = self.counted(model, times, *how)
        if not isinstance(model, Intervenable):
            return path
        account = self.billed(model, times, path.account)
        return path._replace(outputs=with_money(model, path.outputs, account), account=account)

    def counted(
        self,
        model: Model,
        times: Times,
        initial: PyTree | None,
        solver: Solver,
        key: PRNGKeyArray,
        origin: Steady | None = None,
    ) -> Trajectory:
        """`model` at `times`, which include 0 and may begin within the run-in, with its account.

        Running totals are 0 at time 0. An `initial` state is that at time 0, and holds the past.
        `origin` is `Dated.origin`, if that has been found already.
        """
        later, change = self.in_force(model, times), self.change or Change({})
        span = self._span(times) if change.given else None
        if span and initial is not None:
            raise InputError("With initial, give the model its changes by model.replace.")

        def follow(whole: Timeline, grid: Times) -> Trajectory:
            if span and change.given.keys() - set(change.always):
                earlier = change.earlier(model)
                return later.trajectory_after(Handover(earlier, span[0], whole, grid, solver, key))
            if origin is None or span:
                return later.trajectory(whole, grid, None, solver, key)
            path = later.trajectory(whole, grid, origin.state, solver, key)
            return path._replace(status=first_failure(origin.status, path.status))

        if initial is None:
            path = self._with_run_in(later, times, follow)
        else:
            path = model.trajectory(self, times, initial, solver, key)
        return path._replace(account=path.account or later.account(path.outputs))

    def billed(
        self,
        model: Model,
        times: Times,
        account: Any,
        prices: PriceList | None = None,
        before: PriceList | None = None,
    ) -> Account:
        """`account` with its money. Outside the strategy's own years, the prices are `before`."""
        if account.money is not None:
            return account
        prices = prices or self.prices or PriceList.of(model)
        if (span := self._span(times)) is None:
            return (before or prices).billed(model, self, times, account)
        later = self.changed(model)
        own = prices.billed(later, self, times, account)
        middles = np.add(times[1:], times[:-1]) / 2
        if (inside := (span[0] < middles) & (middles < span[1])).all():
            return own
        # The groups that a plan names are those of the changed model.
        earlier = model if model.groups == later.groups else later
        return own.spliced((before or prices).billed(earlier, self, times, account), ~inside)

    def in_force(self, model: Model, times: Times) -> Any:
        """The model whose outputs a run has: the changed one, if its changes begin in time."""
        return self.changed(model) if self._span(times) else model

    def _span(self, times: Times) -> tuple[float, float] | None:
        return None if self.change is None else self.change.span(times[-1])

    def _with_run_in(
        self, model: Any, times: Times, follow: Callable[["Timeline", Times], Trajectory]
    ) -> Trajectory:
        years, whole = self.years_followed(model), self.bounded(model)
        earlier = model.run_in_times(years) if years else ()
        before = tuple(year for year in earlier if year < times[0])
        path = follow(whole, before + times)
        if years:
            path = _without_run_in(model, path, len(before), times.index(0))
        # Under `jit` a traced start may fall before the run-in, whose length is already fixed.
        if not isinstance(model, Dated) or (missed := self._begins_before(-years)) is None:
            return path
        return path._replace(
            outputs=jax.tree.map(lambda values: jnp.where(missed, jnp.nan, values), path.outputs),
            status=first_failure(flag(missed, Status.PAST_LEFT_OUT), path.status),
        )

    def _begins_before(self, time: float) -> Bool[Array, ""] | None:
        early = [
            jnp.any((part.edges[:-1] < time - 1e-6) & jnp.any(part.values != 0, axis=1))
            if isinstance(part, Periods)
            else jnp.any(part.declared < time - 1e-6)
            for part in self.parts
            if is_traced(part.edges if isinstance(part, Periods) else part.declared)
        ]
        return jnp.any(jnp.stack(early)) if early else None


def in_two_legs(
    model: Model, run: Handover, resume: Callable[[PyTree, Times, bool], Trajectory]
) -> Trajectory:
    """`Dated.trajectory_after` for a model whose state can be handed on.

    `resume(state, times, vaccinated)` carries on, knowing whether the state may hold vaccinees.
    """
    earlier, at, programme, times, solver, key = run
    until, later = split(times, at)
    if at <= times[0]:
        start = earlier.baseline(key)
        path = resume(start.state, later, False)
        return path._replace(status=first_failure(start.status, path.status), final_state=None)
    first = earlier.trajectory(programme.only(earlier.groups), until, None, solver, key)
    return joined(earlier, first, model, resume(first.final_state, later, True), at in times)


def split(times: Times, at: float) -> tuple[Times, Times]:
    return (*(time for time in times if time < at), at), (at, *(t for t in times if t > at))


def joined(
    earlier: Model, first: Trajectory, model: Model, second: Trajectory, with_join: bool
) -> Trajectory:
    """One path after another. Its state is left out, as no one model could carry on from it."""

    def join(before: Array, after: Array, cumulative: bool = True) -> Array:
        after = after - after[:1] + before[-1:] if cumulative else after
        return jnp.concatenate([before if with_join else before[:-1], after[1:]])

    outputs, declared, account = {}, model.outputs(), None
    for name, after in second.outputs.items():
        before = first.outputs[name]
        if "group" in declared[name].axes and model.groups != earlier.groups:
            same = np.equal.outer(earlier.groups, model.groups)
            before = jnp.sum(jnp.where(same[None], before[:, :, None], 0.0), axis=1)
        outputs[name] = join(before, after, declared[name].cumulative)
    if first.account is not None and second.account is not None:
        items = tuple(dict.fromkeys(first.account.items + second.account.items))
        both = (own.listing(items).counts for own in (first.account, second.account))
        account = Account(items, join(*both))
    return Trajectory(outputs, None, first_failure(first.status, second.status), account=account)


def calendar_year(model: Model, start_year: float | None = None) -> float | None:
    """The year of time 0: the one given, or else the model's own."""
    if start_year is None and isinstance(model, Dated):
        return model.calendar_year()
    return start_year


def dated(model: Model, programme: Any, start_year: float | None = None) -> Programme:
    """A programme that has been checked against `model`, with its calendar years as times."""
    found, year = as_programme(programme), calendar_year(model, start_year)
    if (parts := in_time(found.parts, year)) is not found.parts:
        found = found.with_parts(parts)
    if found.change is not None:
        found = dataclasses.replace(found, change=_fitted(found.change, found, model))
    check_takes(model, found.levers)
    if not is_traced((model, found)):
        check_not_overbooked(found.changed(model), found, year)
    return found


def _fitted(change: Change, plan: Programme, model: Any) -> Change:
    """With its values checked and made arrays, and its start on one of the model's steps."""
    if is_traced(model):
        raise NotSupportedError(
            "A strategy's changes are checked against the model's values, so the model cannot "
            "be traced. Trace the changes instead, or use model.replace."
        )
    traced = is_traced([_times_of(part) for part in plan.parts])
    if change.start is None and traced:
        raise NotSupportedError("A strategy's changes begin with it, so its dates must be known.")
    start = start_of(plan.parts) if change.start is None else change.start
    after_doses = traced or bool(np.any(plan.periods_in_use()[:, 0] < start))
    later, own = model.replace(**change.given), model.settings()
    settings = {name: getattr(later, name) for name in change.given if name in own}
    values = {name: later.value(name) for name in change.given if name not in own}
    known = {
        name: np.asarray(model.value(name)) if is_traced(value) else value
        for name, value in change.given.items()
    }
    if isinstance(model, Dated):
        start, undated = model.step_start(start), model.undated(known, after_doses=after_doses)
        late = "it shapes a whole run" * bool(start)
        undated = {name: reason or late for name, reason in undated.items()}
    else:
        harmless = not start and _same_baseline(model, model.replace(**known))
        reason = f"the {model.name} model cannot hand its state on"
        undated = dict.fromkeys(known, None if harmless else reason)
    refusals = (
        f"{name} cannot change at a date, as {reason}. Compare two models instead, each with "
        "its own value."
        for name, reason in undated.items()
        if reason and not eqx.tree_equal(model, model.replace(**{name: known[name]}))
    )
    return dataclasses.replace(
        change,
        values=values,
        settings=tuple(settings.items()),
        start=start,
        always=tuple(undated),
        refusal=next(refusals, ""),
    )


def _same_baseline(*models: Any) -> bool:
    before, after = (own.baseline(jax.random.key(0)).outputs["prevalence"] for own in models)
    return bool(np.allclose(before, after, rtol=1e-6, atol=0))


def start_of(parts: Sequence[Part]) -> float:
    """From time 0 on, the first time at which a plan reaches anyone, or else its first time."""
    used = [own[0, 0] for part in parts if (own := part.periods_in_use()).size]
    written = [np.asarray(part.edges)[0] for part in parts if isinstance(part, Periods)]
    return float(min([t for t in used if t >= 0] or [t for t in written if t >= 0], default=0))


def _times_of(part: Part) -> Any:
    return part.edges if isinstance(part, Periods) else (part.declared, part.span)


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
    def since_zero(values: Array) -> Array:
        values, origin = values[dropped:], values[dropped + zero][None]
        # Where nothing was added, a fused multiply and subtract would leave a trace of rounding.
        difference = values - origin
        return difference - jax.lax.stop_gradient(difference) * (values == origin)

    declared = model.outputs()
    outputs = {
        name: since_zero(values) if declared[name].cumulative else values[dropped:]
        for name, values in path.outputs.items()
    }
    errors = path.errors and {
        name: values if name == "mean_prevalence" else values[dropped:]
        for name, values in path.errors.items()
    }
    account = jax.tree.map(since_zero, path.account)
    return path._replace(outputs=outputs, errors=errors, account=account)
