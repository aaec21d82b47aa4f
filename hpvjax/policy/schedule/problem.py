"""A schedule's objective and constraints, as functions of coverage by period and column.

The columns are the model's groups, and then any interventions to choose among.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hpvjax.core.account import PLANNED, Account
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.horizon import OnTop
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.parameters import as_floats
from hpvjax.core.parts import Steps
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import bisect
from hpvjax.numerics.series import crossing_time, present_value, safe_log
from hpvjax.policy.program import Program, Sloped, by_reverse
from hpvjax.policy.schedule.limits import Limit
from hpvjax.policy.schedule.room import Room
from hpvjax.runtime.mapping import Each
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import ByBatch, origins, over_members
from hpvjax.solve.simulation import Simulation, with_late_mean

NET_COST = "net_cost"
"""The objective whose fall is the net benefit."""
# How sharply the smooth stand-ins for a maximum and a quantile follow the real ones.
_SHARPNESS = 100.0
_QUANTILE_WIDTH = 0.15
# An unreached target counts as this many years more for each e-fold still to go.
_YEARS_PER_FOLD = 50.0
# A model that a core takes this few at a time needs many milliseconds a run.
_DEAR_BATCH = 4
# Just short of everyone, more of the choice that is served last still has a slope.
_NEARLY_ALL = 1 - 1e-5


class Variant(NamedTuple):
    """What differs between searches that share compiled code."""

    source: Int[Any, "periods columns"]
    """The period whose decision each period follows. All zero is a constant schedule."""
    active: Float[Any, " periods"]
    """1 for the periods in which anyone is vaccinated."""
    deadline: Int[Any, ""]
    """Where in `times` the target falls due."""
    used: Float[Any, "periods columns"]
    """1 where a column may be given."""
    least: Float[Any, "periods columns"]
    """What is given whatever the search decides, which adds to it."""


class Outcome(NamedTuple):
    """What a schedule does in one model."""

    objective: Scalar
    excess: Float[Array, " conditions"]
    """The logarithm of each output over its target, where that is due. Met at 0 or below."""
    used: Float[Array, " limits"]
    """Shares of each limit."""


class Problem(Program):
    """Evaluates schedules. The search's variables are coverage times `scales`."""

    members: Ensemble
    origins: ByBatch
    base: Timeline
    levers: tuple[Lever, ...]
    worth: Scalar
    """The money that averting one unit of the model's effect is worth."""
    scales: Float[Array, " columns"]
    levels: Float[Array, " targets"]
    limits: tuple[Limit, ...]
    discount: Scalar
    probability: Scalar
    room: Room
    minimise: str | Callable[[Simulation], Scalar] = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    choices: tuple[str, ...] = eqx.field(static=True)
    """The names of `levers`."""
    changing: int = eqx.field(static=True)
    """How many of the first periods have a decision of their own."""
    targets: tuple[str, ...] = eqx.field(static=True)
    edges: tuple[float, ...] = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    lifetimes: tuple[float, ...] = eqx.field(static=True)
    """Times after the schedule over which a cumulative objective goes on counting."""
    counted_from: float = eqx.field(static=True)
    """Where the model's step that holds the first edge begins: its doses are spread over it."""
    each_year: bool = eqx.field(static=True)
    holding: bool = eqx.field(static=True)
    by_chance: bool = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)
    from_zero: bool = eqx.field(static=True, default=False)
    """Whether `origins` hold the state at time 0, with the past already in it."""
    counting: bool = eqx.field(static=True, default=False)
    """Whether slopes leave out the schedule's effect on disease."""

    @property
    def columns(self) -> tuple[str, ...]:
        return self.groups + self.choices

    @property
    def stochastic(self) -> bool:
        return self.members.model.stochastic

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    @property
    def reached_once(self) -> bool:
        """Whether it is enough that the targets are all met at some one time."""
        return self.minimise == "time" and not self.holding

    def binding(self, excess: Any) -> Any:
        """The conditions that must hold, from an outcome's `excess`."""
        if self.holding and self.levers:
            # One row, as each costs a run backwards.
            return excess.max(axis=-1, keepdims=True)
        return excess.min(axis=-1, keepdims=True) if self.reached_once else excess

    def period_places(self) -> Int[np.ndarray, " periods+1"]:
        """Where in `times` each period's use is counted from and to."""
        return np.searchsorted(self.times, np.array([self.counted_from, *self.edges[1:]]) - 1e-9)

    def spells(self) -> Int[np.ndarray, " spells+1"]:
        """The same for each spell over which a yearly limit holds: a year, or a period."""
        places = self.period_places()
        if not self.each_year:
            return places
        years = np.arange(self.edges[0], self.edges[-1] + 0.5)
        return np.searchsorted(self.times, years - 1e-9)

    def allowed(self, limit: Limit) -> Any:
        """The most of it: in all, or a year in each spell."""
        if not self.each_year:
            return limit.allowed(np.array(self.edges))
        return limit.allowed(np.array(self.times)[self.spells()])

    def spell_periods(self) -> Int[np.ndarray, " spells"]:
        return np.searchsorted(self.period_places(), self.spells()[:-1], side="right") - 1

    def families(self) -> tuple[list[int], list[int]]:
        """How many constraints each target makes; and each limit, and then the rivalries."""
        moments = len(self.times) if self.holding else 1
        together = self.by_chance or self.reached_once or (self.holding and self.levers)
        targets = [1] if together else [moments] * len(self.targets)
        spells, paces = len(self.spells()) - 1, self.changing * len(self.room.paced)
        kinds = (limit.kind for limit in self.limits)
        limits = [spells if own.yearly else 1 if own.counted else paces for own in kinds]
        return targets, limits + [len(self.room.periods)] * bool(self.room.periods)

    def dear_constraints(self) -> int | None:
        dear = self.members.model.batch_size() <= _DEAR_BATCH and not self.stochastic
        return sum(self.families()[0]) if dear else None

    def about(self, members: Ensemble, key: PRNGKeyArray, solver: Solver | None = None) -> Self:
        """The same question for other members, or under another solver."""
        solver = solver or self.solver
        start = origins(members, solver, key)
        return dataclasses.replace(
            self, members=members, origins=start, solver=solver, from_zero=False
        )

    def after_the_past(self, key: PRNGKeyArray) -> Self:
        """The same question, with the years before time 0 followed once and not in every run."""
        if not self.levers or self.from_zero or not self.base.years_followed(self.members.model):
            return self
        if len(self.members.batches) > 1 or self.base.change:
            return self
        given = (self.members, self.origins, self.base, key)
        start = Each(over_members(_until_zero, *given, solver=self.solver))
        return dataclasses.replace(self, origins=ByBatch([start]), from_zero=True)

    def coverage(self, x: Any, variant: Variant) -> Any:
        """What the search adds, by period and column. Works on the host too."""
        xp = jnp if isinstance(x, jax.Array) else np
        decided = xp.take_along_axis(x.reshape(self.periods, -1), variant.source, axis=0)
        asked = decided * variant.active[:, None] * variant.used / xp.asarray(self.scales)[None]
        room = xp.maximum(xp.asarray(self.room.most) - variant.least, 0)
        # With a margin, so that coverage on its bound keeps its slope whatever the rounding.
        return xp.where(asked > room + 1e-6, room, asked)

    def chosen(self, coverage: Any, *, on_grid: bool = True) -> Programme:
        """The interventions, and then the groups, at the coverage in their columns.

        It is `on_grid` for a run that reports at every edge, and so needs no extra steps.
        """
        count, edges = len(self.groups), np.array(self.edges)
        pairs = zip(self.levers, coverage.T[count:], strict=True)
        levers = Programme(tuple(lever.following(edges, own) for lever, own in pairs))
        if not count:
            return levers
        shares = as_floats(coverage[:, :count])
        steps = Steps("coverage", self.groups, as_floats(edges), shares, on_grid=on_grid)
        return levers + Programme((steps,))

    def on_top(self, base: Programme, coverage: Any) -> Programme:
        own = self.chosen(coverage, on_grid=False)
        return OnTop(base.parts + own.parts, base.change, len(base.parts))

    @property
    def rough_slopes(self) -> bool:
        """Less disease means fewer to treat, but the exact slopes of every year's use cost far more
        than all the rest."""
        services = any(lever.kind != "vaccination" for lever in (*self.levers, *self.base.levers))
        return services and any(
            own.kind.counted and own.kind.of != "vaccination" for own in self.limits
        )

    def rough_rows(self, x: Vector, variant: Variant, key: PRNGKeyArray) -> Vector:
        return dataclasses.replace(self, lifetimes=()).parts(x, variant, key)[2]

    def slopes(self, x: Vector, variant: Variant, key: PRNGKeyArray) -> Sloped:
        if not self.families()[1] or not (self.levers or self.base.levers):
            return super().slopes(x, variant, key)
        counting = dataclasses.replace(self, counting=True)
        count = self.changing * len(self.columns)

        def used(decided: Vector) -> tuple[Array, Array]:
            return (counting.rough_rows(jnp.append(decided, x[count:]), variant, key),) * 2

        rows, values = jax.jacfwd(used, has_aux=True)(x[:count])
        first = by_reverse(lambda x: self.parts(x, variant, key)[:2], x)
        rows = jnp.pad(rows, ((0, 0), (0, x.size - count)))
        return jnp.append(first[0], values), jnp.concatenate([first[1], rows])

    def parts(self, x: Vector, variant: Variant, key: PRNGKeyArray) -> tuple[Array, ...]:
        found, mean = self.outcomes(x, variant, key)[0], self.members.mean
        if self.by_chance:
            worst = jax.nn.logsumexp(_SHARPNESS * self.binding(found.excess), axis=1) / _SHARPNESS
            excess = _smooth_quantile(worst, self.members.weights, self.probability)[None]
        elif self.members.single:
            excess = self.binding(found.excess)
        else:
            excess = self.binding(jnp.log(mean(jnp.exp(found.excess))))
        return mean(found.objective)[None], excess, mean(found.used) - 1

    def outcomes(
        self,
        x: Float[Any, " variables"],
        variant: Variant,
        key: PRNGKeyArray,
        afterwards: tuple[float, ...] = (),
    ) -> tuple[Outcome, Trajectory]:
        """Each member's outcome, and its trajectory, which runs on through `afterwards`."""
        bare = dataclasses.replace(self, members=None, origins=None)  # type: ignore[arg-type]
        given = (self.origins, bare, x, variant, key)
        return over_members(_outcome, self.members, *given, afterwards=afterwards)


@compiled
def _outcome(
    model: Model,
    origin: Steady | None,
    problem: Problem,
    x: Vector,
    variant: Variant,
    key: PRNGKeyArray,
    *,
    afterwards: tuple[float, ...],
) -> tuple[Outcome, Trajectory]:
    if problem.counting and isinstance(model, Intervenable):
        model = model.for_counting()
    added = problem.coverage(x, variant)
    coverage = added + variant.least
    programme = problem.base + problem.chosen(coverage)
    times = problem.times + max(afterwards, problem.lifetimes, key=len)
    initial = origin.state if origin is not None and problem.from_zero else None
    path = programme.run(model, times, initial, problem.solver, key, origin)
    counts, path = path.account, path._replace(final_state=None, account=None)

    def through(span: tuple[float, ...]) -> Simulation:
        if span == times:
            return Simulation.of(model, times, path)
        outputs = {name: values[: len(span)] for name, values in path.outputs.items()}
        return Simulation.of(model, span, Trajectory(outputs, None, path.status))

    run = through(problem.times)

    bill = functools.cache(lambda: programme.billed(model, times, counts))
    gaps = [
        safe_log(run.series(n)) - jnp.log(problem.levels[i]) for i, n in enumerate(problem.targets)
    ]
    due = jnp.arange(len(problem.times)) >= variant.deadline
    excess = [
        jnp.where(due, gap, -1.0) if problem.holding else gap[variant.deadline][None]
        for gap in gaps
    ]
    if problem.minimise == "time":
        worst = functools.reduce(jnp.maximum, gaps)
        reached = crossing_time(as_floats(problem.times), jnp.exp(worst), 1.0)
        never = problem.times[-1] + _YEARS_PER_FOLD * jnp.min(worst)
        objective = jnp.where(jnp.min(worst) <= 0, reached, never)
        excess = [worst] if problem.reached_once else excess
    else:
        counted = through(problem.times + problem.lifetimes) if problem.lifetimes else run
        objective = _objective(problem, model, counted, run, bill, variant)
    used = [
        _usage(problem, limit, run, bill, variant, coverage) / problem.allowed(limit)
        for limit in problem.limits
    ]
    if problem.room.periods:
        used.append(_shared(problem.room, added, variant.least))
    outcome = Outcome(
        jnp.where(path.status == Status.OK.value, objective, jnp.nan),
        *(jnp.concatenate([jnp.zeros(0), *parts]) for parts in (excess, used)),
    )
    return outcome, with_late_mean(path, times)


@compiled
def _until_zero(
    model: Model, origin: Steady, base: Timeline, key: PRNGKeyArray, *, solver: Solver
) -> Steady:
    path = base.counted(model, (0.0,), None, solver, key, origin)
    return Steady(path.final_state, {}, path.status)


def _usage(
    problem: Problem,
    limit: Limit,
    run: Simulation,
    bill: Callable[[], Account],
    variant: Variant,
    coverage: Array,
) -> Float[Array, " constraints"]:
    """What a schedule uses of a limit: in all, or a year in each spell."""
    if limit.kind.counted is None:
        return _rises(problem, coverage)
    running, edges = limit.kind.counted(run, bill), problem.spells()
    by_spell = jnp.diff(running[edges]) * variant.active[problem.spell_periods()]
    if not limit.kind.yearly:
        return jnp.sum(by_spell)[None]
    return by_spell / as_floats(np.diff(np.array(problem.times)[edges]))


def _shared(room: Room, added: Array, least: Array) -> Float[Array, " rivalries"]:
    taken, kept = (jnp.sum(own[np.array(room.periods)] * room.shares, 1) for own in (added, least))
    return taken / (_NEARLY_ALL * jnp.maximum(room.shared - kept, 1e-6))


def _rises(problem: Problem, coverage: Float[Array, "periods columns"]) -> Vector:
    edges = jnp.asarray(problem.edges)
    ends = [edges[np.array([0, -1])]] * len(problem.groups) + [own.edges for own in problem.levers]
    spans, paced = jnp.stack(ends), [np.array(own) for own in problem.room.paced]
    own = [jnp.clip(edges, spans[some, 0].min(), spans[some, 1].max()) for some in paced]
    together = jnp.column_stack([coverage[:, some].sum(axis=1) for some in paced])
    rises = yearly_rises(jnp.column_stack(own), together, problem.room.dropped)
    # A choice may begin after the last decision, which is then what it rises to.
    last = problem.changing - 1
    return jnp.append(rises[:last], rises[last:].max(axis=0) if problem.levers else rises[last])


def yearly_rises(edges: Any, coverage: Any, dropped: Any) -> Float[Any, "periods columns"]:
    """The yearly rise of the ramp whose mean between each column's own edges is that coverage."""
    xp: Any = jnp if isinstance(coverage, jax.Array) else np
    lengths = xp.diff(edges, axis=0)
    # A ramp starts in the year before its first, from what happened anyway.
    spans = xp.concatenate([xp.ones_like(lengths[:1]), xp.where(lengths > 0, lengths, 1.0)])
    return (xp.diff(coverage, axis=0, prepend=0) - dropped) / ((spans[1:] + spans[:-1]) / 2)


def _objective(
    problem: Problem,
    model: Model,
    counted: Simulation,
    run: Simulation,
    bill: Callable[[], Account],
    variant: Variant,
) -> Scalar:
    minimise = problem.minimise
    if callable(minimise):
        return as_floats(minimise(counted))
    if minimise == NET_COST:
        spent = bill().spent()[: len(counted.times)]
        harm = counted.total(model.harms().effect, discount=problem.discount)
        return problem.worth * harm + present_value(counted.times, spent, problem.discount)
    if minimise in ("doses", "cost"):
        # On a front, what is spent after this variant's own end does not count.
        last = jnp.asarray(problem.period_places())[jnp.sum(variant.active > 0)]
        spent = bill().spent(PLANNED) if minimise == "cost" else run.series("doses")
        return present_value(
            run.times, spent[jnp.minimum(np.arange(len(run.times)), last)], problem.discount
        )
    if run._layout.is_cumulative(minimise):
        return counted.total(minimise, discount=problem.discount)
    return run.series(minimise)[-1]


def _smooth_quantile(values: Vector, weights: Vector, level: Scalar) -> Scalar:
    """A weighted quantile whose gradient comes from all the members near it, not from one."""
    fixed = jax.lax.stop_gradient(values)

    def excess(value: Scalar) -> Scalar:
        return jnp.sum(weights * jax.nn.sigmoid((value - fixed) / _QUANTILE_WIDTH)) - level

    quantile = bisect(excess, jnp.min(fixed) - 3, jnp.max(fixed) + 3)
    share = jax.nn.sigmoid((quantile - fixed) / _QUANTILE_WIDTH)
    nearness = weights * share * (1 - share)
    return quantile + jnp.sum(nearness * (values - fixed)) / jnp.sum(nearness)
