"""Turning the options of `optimise` into a problem, with every one checked."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from hpvjax.core.account import PLANNED
from hpvjax.core.calendar import as_time
from hpvjax.core.coverage import most_coverage
from hpvjax.core.dated import Dated
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.core.horizon import ended
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.core.parameters import as_floats
from hpvjax.core.prices import AnyCost, PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.supply import Rationed
from hpvjax.core.timeline import Timeline, calendar_year, dated
from hpvjax.numerics.integrate import subdivide
from hpvjax.numerics.precision import Scalar
from hpvjax.policy.choices import (
    Caps,
    check_amounts,
    check_share,
    chosen_groups,
    coverage_caps,
    step_scales,
)
from hpvjax.policy.schedule.joint import available, beside_routines, chosen_levers, combinations
from hpvjax.policy.schedule.limits import KINDS, MONEY, PACE, Kind, Limit
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.room import Anyway
from hpvjax.policy.schedule.terms import NET_COST, Variant
from hpvjax.solve.members import cautions_for, fixed_step_solver, for_life, origins, stand_ins
from hpvjax.solve.pricing import check_prices, price_lines
from hpvjax.solve.simulation import Simulation

JOINT = ("choose", "yearly_supply", "yearly_tests", "max_rise", "keep_coverage", "maximise")
"""Options that a front cannot have."""
_OBJECTIVES = ("doses", "cost", "time")
_IN_MONEY = ("cost", NET_COST)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The options that define a schedule. `optimise` documents them."""

    minimise: str | Callable[[Simulation], Scalar] = "doses"
    period: float = 1.0
    start: float = 0.0
    until: float | None = None
    hold: float = 0.0
    prevalence_below: float | None = None
    target: Mapping[str, float] | None = None
    probability: float | None = None
    groups: Sequence[str] | None = None
    max_coverage: Caps = 1.0
    limits: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Those of `KINDS` that are given."""
    cost: AnyCost | None = None
    discount: float = 0.0
    programme: Programme | None = None
    lifetime: bool | None = None
    choose: Mapping[str, Programme] | None = None
    one_of: Sequence[Sequence[str]] | None = None
    keep_coverage: bool = False
    maximise: str | None = None
    willingness_to_pay: float | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], without: Collection[str] = ()) -> "Request":
        known = {*cls.__annotations__, *KINDS} - {"limits", *without}
        for name in options.keys() - known:
            raise unknown("option", name, known)
        limits = {name: options[name] for name in KINDS if options.get(name) is not None}
        return cls(**{n: own for n, own in options.items() if n not in KINDS}, limits=limits)

    @property
    def objective(self) -> str | Callable[[Simulation], Scalar]:
        return self.minimise if self.maximise is None else NET_COST

    def vaccinated(self, model: Model) -> tuple[str, ...]:
        """The groups whose coverage is decided. With choices, only those that are named."""
        return () if self.choose and not self.groups else chosen_groups(model, self.groups)

    def targets(self, model: Model) -> dict[str, float]:
        targets = dict(self.target or {})
        if self.prevalence_below is not None:
            check_share("prevalence_below", self.prevalence_below)
            headline = f"prevalence.{model.headline}"
            targets[headline] = min(self.prevalence_below, targets.get(headline, 1))
        for name, level in targets.items():
            Layout.of(model).locate(name)
            if self.minimise == "time":
                Layout.of(model).check_can_fall(name)
            if not 0 < level < math.inf:
                raise InputError(
                    f"The target for {name} is {level}: it must be above 0, as 0 is never reached."
                )
        return targets

    def levers(self, model: Model) -> dict[str, Lever]:
        if not isinstance(self.max_coverage, Mapping):
            check_share("max_coverage", self.max_coverage)
        found = chosen_levers(model, self.choose, self.max_coverage)
        return beside_routines(model, self.vaccinated(model), found, self.one_of)

    def dated(self, model: Model) -> "Request":
        """With calendar years as times, and with `lifetime` settled."""
        check_amounts(start=self.start, until=self.until)
        year, lifetime, goal = calendar_year(model), self.lifetime, self.objective
        if lifetime is None:
            own = model.outputs().get(goal.partition(".")[0]) if isinstance(goal, str) else None
            harm = goal == NET_COST or bool(own and own.cumulative and goal not in _OBJECTIVES)
            lifetime = harm and model.follows_lives
        until = self.until and float(as_time(self.until, year, "until"))
        start = float(as_time(self.start, year, "start"))
        return dataclasses.replace(self, start=start, until=until, lifetime=lifetime)

    def settled(self, model: Model, years: float) -> "Request":
        """Dated, with what happens anyway checked and on the model's clock."""
        request, history = self.dated(model), dated(model, self.programme)
        if request.lifetime:
            history = ended(history, years + self.hold, sparing=len(history.parts))
        return dataclasses.replace(request, programme=history)

    def offered(self, model: Model) -> dict[str, Programme]:
        """Each column at some coverage, to price it."""
        groups = {g: Programme.constant(coverage={g: 1e-3}) for g in self.vaccinated(model)}
        return groups | {name: Programme((own,)) for name, own in self.levers(model).items()}

    def anyway(self, members: Ensemble, edges: Sequence[float] | np.ndarray) -> Anyway:
        """In the member that is the easiest to reach."""
        model = max(stand_ins(members, easiest=True), key=lambda m: most_coverage(m, m.groups[0]))
        base, columns = dated(model, self.programme), self.levers(model).values()
        return Anyway(
            base.changed(model), base, [*self.vaccinated(model), *columns], np.array(edges)
        )

    def caps(self, members: Ensemble) -> np.ndarray:
        """The highest coverage of each column in all, in the member that can have the most."""
        today: Any = 0.0
        if self.keep_coverage:
            today = self.anyway(members, [self.start, self.start + 1]).today
        return np.max([self._caps(own, today) for own in stand_ins(members, easiest=True)], axis=0)

    def _caps(self, model: Model, today: Any) -> np.ndarray:
        groups, levers = self.vaccinated(model), self.levers(model).values()
        most = 1.0 if isinstance(self.max_coverage, Mapping) else self.max_coverage
        own = [min(float(own.terms["most"]), most, most_coverage(model, own)) for own in levers]
        caps = np.maximum(np.append(coverage_caps(model, groups, self.max_coverage), own), today)
        spent = [KINDS[name] for name, own in self.limits.items() if _is_nothing(own)]
        return caps * ~np.any([self._uses(model, kind) for kind in spent], axis=0)

    def _uses(self, model: Model, kind: Kind) -> list[bool]:
        """Whether each column uses any of what is limited."""
        prices, offers = PriceList.of(model, self.cost), self.offered(model).values()
        if kind.of == MONEY:
            lines = (price_lines(prices, model, offer) for offer in offers)
            return [
                any(row.price != 0 and row.item.heading in PLANNED for row in own) for own in lines
            ]
        kinds = (offer.levers[0].kind if offer.levers else "vaccination" for offer in offers)
        return [kind.of in (own, PACE) for own in kinds]

    def limited(self, model: Model, deadlines: Sequence[float]) -> tuple[Limit, ...]:
        edges, year = self.dated(model).edges(deadlines), calendar_year(model)
        years = range(math.floor(edges[0]), math.ceil(edges[-1]))
        return tuple(Limit.of(name, given, years, year) for name, given in self.limits.items())

    def edges(self, deadlines: Sequence[float]) -> np.ndarray:
        """The times between which coverage is level."""
        ends = [deadline + self.hold for deadline in deadlines]
        count = math.ceil((max(ends) - self.start) / self.period - 1e-9)
        return np.unique(np.round([*(self.start + self.period * np.arange(count)), *ends], 9))

    def problem(
        self, subject: Ensemble, deadlines: Sequence[float], key: PRNGKeyArray, *rivals: Programme
    ) -> Problem:
        model = subject.model
        targets, groups = self.targets(model), self.vaccinated(model)
        levers, base = self.levers(model), dated(model, self.programme)
        self.check(subject, deadlines)
        timeline = Timeline.of(model, Programme(base.parts, base.change))
        timeline = timeline.at_prices(model, self.cost)
        cautions_for(subject, timeline)
        budgeted = any(KINDS[name].of == MONEY for name in self.limits)
        if self.cost is not None or budgeted or self.objective in _IN_MONEY:
            offered = sum(self.offered(model).values(), Programme((), base.change))
            check_prices(PriceList.of(model, self.cost), subject, [base, offered, *rivals])
        if any(own.changed(model).groups != model.groups for own in (base, *rivals)):
            raise InputError("A plan beside a schedule cannot change the model's groups.")
        edges = self.edges(deadlines)
        closely = self.hold > 0 or self.minimise == "time" or callable(self.minimise)
        first = model.step_start(self.start) if isinstance(model, Dated) else self.start
        spacing = max(model.report_step, 0.25 if closely else 1)
        times = _time_grid(edges, [first, *deadlines], spacing)
        lifetimes: np.ndarray = np.zeros(0)
        if self.lifetime:
            subject, last = for_life(subject, times[-1])
            lifetimes = times[-1] + np.arange(1, math.ceil(last - times[-1]) + 1)
        solver = fixed_step_solver(subject, base, *rivals)
        changing = int(np.sum(edges[:-1] < (math.inf if self.until is None else self.until) - 1e-9))
        together = combinations(groups + tuple(levers), self.one_of).values()
        room = self.anyway(subject, edges).room(self.caps(subject), together, max(changing - 1, 0))
        return Problem(
            members=subject,
            origins=origins(subject, solver, key),
            base=timeline,
            levers=tuple(levers.values()),
            worth=as_floats(self.willingness_to_pay or 0),
            scales=as_floats([*(step_scales(model, groups) if groups else ()), *[1] * len(levers)]),
            levels=as_floats(list(targets.values())),
            limits=self.limited(model, deadlines),
            discount=as_floats(self.discount),
            probability=as_floats(self.probability or 0),
            room=room,
            minimise=self.objective,
            groups=groups,
            choices=tuple(levers),
            changing=max(changing, 1),
            targets=tuple(targets),
            edges=tuple(edges.tolist()),
            times=times,
            lifetimes=tuple(lifetimes.tolist()),
            counted_from=first,
            each_year=isinstance(model, Rationed) and not np.any(edges % 1),
            holding=self.hold > 0,
            by_chance=self.probability is not None,
            solver=solver,
        )

    def variant(
        self, problem: Problem, deadline: float, *, constant: bool = False, kept: Any = True
    ) -> Variant:
        """`kept` flags the columns that may be used."""
        begins, dtype = np.array(problem.edges[:-1]), problem.scales.dtype
        always = [np.ones(begins.size, bool)] * len(problem.groups)
        used = np.column_stack(
            [*always, *(available(own, problem.edges) for own in problem.levers)]
        )
        edges, model = np.array(problem.edges), problem.members.model
        spans = [edges] * len(problem.groups) + [np.asarray(own.edges) for own in problem.levers]
        # A choice that begins late decides in its own first period, if any is left to decide in.
        first = np.minimum(used.argmax(axis=0), problem.changing - 1)
        own = np.minimum(np.arange(begins.size), problem.changing - 1)[:, None]
        source = np.broadcast_to(first if constant else own, used.shape).copy()
        active = (begins < deadline + self.hold - 1e-9).astype(dtype)
        due = np.searchsorted(problem.times, deadline - 1e-9)
        least = np.zeros(used.shape)
        if self.keep_coverage:
            used_up = model.depleted_groups() if isinstance(model, Rationed) else ()
            routine = np.array([column not in used_up for column in problem.columns]) & kept
            least = self.anyway(problem.members, problem.edges).floor(routine)
            least = np.minimum(least, np.asarray(problem.room.most)) * active[:, None]
        for limit in (own for own in problem.limits if own.amounts.ndim):
            closed = np.column_stack([limit.closed(edges, span) for span in spans])
            used &= ~(closed & self._uses(model, limit.kind)) if closed.any() else True
        return Variant(source, active, due, (used & kept).astype(dtype), least.astype(dtype))

    def check(self, subject: Ensemble, deadlines: Sequence[float]) -> None:
        targets, start = self.targets(subject.model), self.dated(subject.model).start
        for deadline in deadlines:
            check_size("years", deadline)
        check_amounts(hold=self.hold)
        check_share("discount", self.discount)
        check_size("years", self.period, name="period")
        check_size("years", max(deadlines) + self.hold, name="years plus hold")
        if start >= min(deadlines):
            raise InputError(f"start ({self.start:g}) must come before years ({min(deadlines):g}).")
        periods = math.ceil((max(deadlines) + self.hold - start) / self.period)
        check_size("periods", periods, name="The number of periods (years / period)")
        self.limited(subject.model, deadlines)
        if isinstance(self.minimise, str) and self.minimise not in _OBJECTIVES:
            layout = Layout.of(subject.model)
            if self.minimise.partition(".")[0] not in dict(layout.outputs):
                named = [name for name, output in layout.outputs if not output.axes]
                raise unknown("objective", self.minimise, [*_OBJECTIVES, "prevalence", *named])
            layout.locate(self.minimise)
        elif not isinstance(self.minimise, str) and not callable(self.minimise):
            raise InputError("minimise must be a name, or a function of a Simulation.")
        self.dated(subject.model)._check_joint(subject.model, deadlines)
        if not targets and (
            self.objective in _OBJECTIVES or self.hold or self.probability is not None
        ):
            raise InputError(
                "This needs a target to reach: give prevalence_below, as 0.0005 for 0.05%."
            )
        if self.lifetime:
            subject.model.over_lifetimes(max(deadlines))
        if self.probability is not None:
            check_share("probability", self.probability)
            if subject.single or not 0 < self.probability < 1:
                raise InputError(
                    "probability must lie strictly between 0 and 1, and needs an ensemble to take "
                    'it over: calibrate with posterior = "laplace" or "nuts".'
                )

    def _check_joint(self, model: Model, deadlines: Sequence[float]) -> None:
        if self.maximise is not None:
            match_name(
                "objective to maximise", str(self.maximise).replace(" ", "_"), ["net_benefit"]
            )
            if self.minimise != "doses" or self.willingness_to_pay is None:
                raise InputError("maximise needs willingness_to_pay, and no minimise.")
        elif self.willingness_to_pay is not None:
            raise InputError('willingness_to_pay goes with maximise = "net_benefit".')
        check_amounts(willingness_to_pay=self.willingness_to_pay)
        check_share("max_rise", self.limits.get("max_rise", 0))
        for name in self.limits:
            if KINDS[name].of == "screening" and not isinstance(model, Intervenable):
                raise InputError(f"The {model.name} model has no screening: leave out {name}.")
        levers, edges = self.levers(model), self.edges(deadlines)
        combinations(list(levers), self.one_of)
        if levers and np.any(edges % 1):
            raise InputError("With choose, years, start, period and hold must be whole years.")
        for name, lever in levers.items():
            if not available(lever, edges).any():
                year = calendar_year(model) or 0
                raise InputError(
                    f"The choice '{name}' is outside the schedule, which runs from "
                    f"{year + edges[0]:g} to {year + edges[-1]:g}. Change its dates."
                )


def _is_nothing(amount: Any) -> bool:
    """A limit by year is left to `Limit.closed`."""
    return not isinstance(amount, Mapping) and np.ndim(amount) == 0 and bool(amount == 0)


def _time_grid(edges: np.ndarray, moments: list[float], spacing: float) -> tuple[float, ...]:
    """Times from 0 through every edge and moment, no further apart than `spacing`."""
    fixed = np.unique(np.round([0.0, *edges, *moments], 9))
    return tuple(np.round(subdivide(fixed.tolist(), spacing)[0], 9).tolist())
