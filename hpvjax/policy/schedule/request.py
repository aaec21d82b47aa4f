"""The options of `optimise` for one ensemble, with every one checked and put in its terms."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpvjax.core.account import PLANNED
from hpvjax.core.calendar import as_time
from hpvjax.core.coverage import most_coverage
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.core.horizon import ended
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.core.prices import AnyCost, PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import calendar_year, dated
from hpvjax.numerics.precision import Scalar
from hpvjax.policy.choices import Caps, check_amounts, check_share, chosen_groups, coverage_caps
from hpvjax.policy.schedule.joint import available, beside_routines, chosen_levers
from hpvjax.policy.schedule.limits import KINDS, MONEY, PACE, Kind, Limit
from hpvjax.policy.schedule.room import Anyway
from hpvjax.policy.schedule.terms import NET_COST
from hpvjax.policy.strategies import check_one_past, own_plans
from hpvjax.solve.members import fixed_step_solver, for_life, stand_ins
from hpvjax.solve.pricing import price_lines
from hpvjax.solve.simulation import Simulation

JOINT = ("choose", "yearly_supply", "yearly_tests", "max_rise", "keep_coverage", "maximise")
"""Options that a front cannot have."""
_OBJECTIVES = ("doses", "cost", "time")
_NO_OPTIONS = ("members", "deadlines", "limits", "lifetimes")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The options that define a schedule. `optimise` documents them."""

    members: Ensemble
    deadlines: Sequence[float] = ()
    lifetimes: tuple[float, ...] = ()
    """Times after the schedule over which a cumulative objective goes on counting."""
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
    programme: Programme = dataclasses.field(default_factory=Programme)
    compare: Mapping[str, Programme] | None = None
    lifetime: bool | None = None
    choose: Mapping[str, Programme] | None = None
    one_of: Sequence[Sequence[str]] | None = None
    keep_coverage: bool = False
    maximise: str | None = None
    willingness_to_pay: float | None = None

    @classmethod
    def of(
        cls, members: Ensemble, years: Sequence[float], options: Any, without: Collection[str] = ()
    ) -> "Request":
        """Checked, on the model's clock, and with `lifetime` settled."""
        known = {*cls.__annotations__, *KINDS} - {*_NO_OPTIONS, *without}
        for name in options.keys() - known:
            raise unknown("option", name, known)
        limits = {name: options[name] for name in KINDS if options.get(name) is not None}
        others = {name: own for name, own in options.items() if name not in KINDS}
        request = cls(members=members, deadlines=years, limits=limits, **others)._dated()
        request._check_objective()
        request._check_joint()
        request._check_targets()
        return request._for_life()

    @property
    def model(self) -> Model:
        return self.members.model

    @property
    def objective(self) -> str | Callable[[Simulation], Scalar]:
        return self.minimise if self.maximise is None else NET_COST

    @cached_property
    def vaccinated(self) -> tuple[str, ...]:
        """The groups whose coverage is decided. With choices, only those that are named."""
        return () if self.choose and not self.groups else chosen_groups(self.model, self.groups)

    @cached_property
    def levers(self) -> dict[str, Lever]:
        if not isinstance(self.max_coverage, Mapping):
            check_share("max_coverage", self.max_coverage)
        found = chosen_levers(self.model, self.choose, self.max_coverage)
        return beside_routines(self.model, self.vaccinated, found, self.one_of)

    @cached_property
    def offered(self) -> dict[str, Programme]:
        """Each column at some coverage, to price it."""
        groups = {group: Programme.constant(coverage={group: 1e-3}) for group in self.vaccinated}
        return groups | {name: Programme((own,)) for name, own in self.levers.items()}

    @cached_property
    def rivals(self) -> dict[str, Programme]:
        """What each plan in `compare` adds to `programme`."""
        found = own_plans(self.model, self.compare or {}, Programme(self.programme.parts))
        check_one_past({"the schedule": Programme(), **found})
        # Unless it is ended, a rival goes on protecting the counted cohorts, free of every limit.
        return {n: ended(own, self.edges[-1]) if self.lifetime else own for n, own in found.items()}

    @cached_property
    def targets(self) -> dict[str, float]:
        targets, layout = dict(self.target or {}), Layout.of(self.model)
        if self.prevalence_below is not None:
            check_share("prevalence_below", self.prevalence_below)
            headline = f"prevalence.{self.model.headline}"
            targets[headline] = min(self.prevalence_below, targets.get(headline, 1))
        for name, level in targets.items():
            layout.locate(name)
            if self.minimise == "time":
                layout.check_can_fall(name)
            if not 0 < level < math.inf:
                raise InputError(
                    f"The target for {name} is {level}: it must be above 0, as 0 is never reached."
                )
        return targets

    @cached_property
    def edges(self) -> np.ndarray:
        """The times between which coverage is level."""
        ends = [deadline + self.hold for deadline in self.deadlines]
        count = math.ceil((max(ends) - self.start) / self.period - 1e-9)
        return np.unique(np.round([*(self.start + self.period * np.arange(count)), *ends], 9))

    @cached_property
    def limited(self) -> tuple[Limit, ...]:
        year = calendar_year(self.model)
        return tuple(Limit.of(name, own, self.edges, year) for name, own in self.limits.items())

    @cached_property
    def solver(self) -> Solver:
        """The one to search with."""
        return fixed_step_solver(self.members, self.programme, *self.rivals.values())

    @cached_property
    def caps(self) -> np.ndarray:
        """The highest coverage of each column in all."""
        caps = coverage_caps(self.members, self.vaccinated, self.max_coverage, self.levers.values())
        today = self._anyway(self.start + np.arange(2.0)).today if self.keep_coverage else 0
        return np.maximum(caps, today)

    @cached_property
    def anyway(self) -> Anyway:
        return self._anyway(self.edges)

    def uses(self, kind: Kind) -> list[bool]:
        """Whether each column uses any of what is limited."""
        prices, offers = PriceList.of(self.model, self.cost), self.offered.values()
        if kind.of == MONEY:
            lines = (price_lines(prices, self.model, offer) for offer in offers)
            return [
                any(row.price != 0 and row.item.heading in PLANNED for row in own) for own in lines
            ]
        kinds = (offer.levers[0].kind if offer.levers else "vaccination" for offer in offers)
        return [kind.of in (own, PACE) for own in kinds]

    def held_down(self, added: np.ndarray) -> list[str]:
        return [
            f"The coverage of {column} is held down by what happens anyway at some of its ages or "
            "in some years of a period. To lift that, give it other ages, or shorten the period."
            for column in itertools.compress(self.offered, self.anyway.held_down(added, self.caps))
        ]

    def _anyway(self, edges: np.ndarray) -> Anyway:
        """In the member that is the easiest to reach."""
        models, base = stand_ins(self.members, easiest=True), self.programme
        model = max(models, key=lambda own: most_coverage(own, own.groups[0]))
        return Anyway(base.changed(model), base, [*self.vaccinated, *self.levers.values()], edges)

    def _dated(self) -> "Request":
        for deadline in self.deadlines:
            check_size("years", deadline)
        check_amounts(start=self.start, until=self.until, hold=self.hold)
        first, end = min(self.deadlines), max(self.deadlines) + self.hold
        check_size("years", self.period, name="period")
        check_size("years", end, name="years plus hold")
        year, history = calendar_year(self.model), dated(self.model, self.programme)
        if (start := float(as_time(self.start, year, "start"))) >= first:
            raise InputError(f"start ({self.start:g}) must come before years ({first:g}).")
        periods = math.ceil((end - start) / self.period)
        check_size("periods", periods, name="The number of periods (years / period)")
        until = self.until and float(as_time(self.until, year, "until"))
        return dataclasses.replace(self, start=start, until=until, programme=history)

    def _for_life(self) -> "Request":
        goal, end = self.objective, self.edges[-1]
        own = self.model.outputs().get(goal.partition(".")[0]) if isinstance(goal, str) else None
        harm = goal == NET_COST or bool(own and own.cumulative and goal not in _OBJECTIVES)
        if not (harm and self.model.follows_lives if self.lifetime is None else self.lifetime):
            return self
        members, last = for_life(self.members, float(end))
        lifetimes = tuple((end + np.arange(1, math.ceil(last - end) + 1)).tolist())
        history = ended(self.programme, end, sparing=len(self.programme.parts))
        return dataclasses.replace(
            self, members=members, lifetime=True, lifetimes=lifetimes, programme=history
        )

    def _check_objective(self) -> None:
        check_share("discount", self.discount)
        if isinstance(self.minimise, str) and self.minimise not in _OBJECTIVES:
            layout = Layout.of(self.model)
            if self.minimise.partition(".")[0] not in dict(layout.outputs):
                named = [name for name, output in layout.outputs if not output.axes]
                raise unknown("objective", self.minimise, [*_OBJECTIVES, "prevalence", *named])
            layout.locate(self.minimise)
        elif not isinstance(self.minimise, str) and not callable(self.minimise):
            raise InputError("minimise must be a name, or a function of a Simulation.")
        if self.maximise is not None:
            goal = str(self.maximise).replace(" ", "_")
            match_name("objective to maximise", goal, ["net_benefit"])
            if self.minimise != "doses" or self.willingness_to_pay is None:
                raise InputError("maximise needs willingness_to_pay, and no minimise.")
        elif self.willingness_to_pay is not None:
            raise InputError('willingness_to_pay goes with maximise = "net_benefit".')
        check_amounts(willingness_to_pay=self.willingness_to_pay)

    def _check_joint(self) -> None:
        for limit in self.limited:
            if limit.kind.of == "screening" and not isinstance(self.model, Intervenable):
                raise InputError(
                    f"The {self.model.name} model has no screening: leave out {limit.name}."
                )
        check_share("max_rise", self.limits.get("max_rise", 0))
        if self.levers and np.any(self.edges % 1):
            raise InputError("With choose, years, start, period and hold must be whole years.")
        for name, lever in self.levers.items():
            if not available(np.asarray(lever.edges), self.edges).any():
                first, last = self.edges[[0, -1]] + (calendar_year(self.model) or 0)
                raise InputError(
                    f"The choice '{name}' is outside the schedule, which runs from "
                    f"{first:g} to {last:g}. Change its dates."
                )

    def _check_targets(self) -> None:
        needed = self.objective in _OBJECTIVES or self.hold or self.probability is not None
        if not self.targets and needed:
            raise InputError(
                "This needs a target to reach: give prevalence_below, as 0.0005 for 0.05%."
            )
        if self.probability is not None:
            check_share("probability", self.probability)
            if self.members.single or not 0 < self.probability < 1:
                raise InputError(
                    "probability must lie strictly between 0 and 1, and needs an ensemble to take "
                    'it over: calibrate with posterior = "laplace" or "nuts".'
                )
