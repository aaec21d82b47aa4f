"""Posing a request: the one problem that `optimise`, `front`, `share` and users all work on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hpvjax.core.dated import Dated
from hpvjax.core.errors import InputError
from hpvjax.core.parameters import as_floats, listed_floats
from hpvjax.core.prices import PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.supply import Rationed
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.integrate import subdivide
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.policy.choices import step_scales
from hpvjax.policy.schedule.joint import available, combinations
from hpvjax.policy.schedule.limits import MONEY
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.terms import NET_COST, Variant
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import cautions_for, origins
from hpvjax.solve.pricing import check_prices

_MANY_MEMBERS = 1000


# Not an equinox module, whose methods `jax.jit` cannot hash once it holds arrays.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PlanProblem:
    """A schedule's objective and limits, for your own optimiser. `plan_problem` makes one.

    It is a pytree, and its methods compose with `jax.jit`, `grad`, `hessian` and `vmap`. They
    take `x`: the coverage that the schedule gives, for each of `decisions`.

    Attributes:
        start: A little coverage for everyone. It need not keep to the limits.
        bounds: The least and the most that each coverage may be.
        decisions: For each place in `x`, the group or choice and the time at which its period
            begins. One that cannot be given, or that follows an earlier period, has no place.

    Examples:
        >>> model = hpv.models.TwoSex()
        >>> hpv.plan_problem(model, years=10, period=5, minimise="infections").decisions
        (('female', 0.0), ('male', 0.0), ('female', 5.0), ('male', 5.0))
    """

    start: Vector
    bounds: tuple[Vector, Vector]
    decisions: tuple[tuple[str, float], ...] = dataclasses.field(metadata={"static": True})
    _problem: Problem
    _variant: Variant
    _cells: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _origin: Scalar
    """What the objective is measured from."""

    @classmethod
    def of(cls, request: Request, key: PRNGKeyArray, solver: Solver | None = None) -> "PlanProblem":
        """In every member, and by default under the solver whose figures are reported."""
        problem = _posed(request, key, solver or _tighter(request))
        variant = variant_of(request, problem, max(request.deadlines))
        room = problem.ceilings(variant).ravel()
        cells, width = np.flatnonzero(room).tolist(), len(problem.columns)
        least, room = variant.least.ravel()[cells], room[cells]
        start, bounds = as_floats(least + 0.3 * room), (as_floats(least), as_floats(least + room))
        names = tuple((problem.columns[i % width], problem.edges[i // width]) for i in cells)
        return cls(start, bounds, names, problem, variant, tuple(cells), as_floats(0.0))

    def _prepared(self) -> "PlanProblem":
        """With what no plan changes run once: the past, and the net cost of adding nothing."""
        problem, idle, origin = self._problem.after_the_past(), self._variant.idle, self._origin
        if problem.minimise == NET_COST:
            origin = _evaluate(problem, as_floats(idle.least.ravel()), idle)[0]
        return dataclasses.replace(self, _problem=problem, _origin=origin)

    def objective(self, x: ArrayLike) -> Scalar:
        """What `optimise` minimises, in its own units. To maximise net benefit, its negative."""
        return _evaluate(self._problem, self._variables(x), self._variant)[0] - self._origin

    def limits(self, x: ArrayLike) -> Float[Array, " constraints"]:
        """At most 0 where every target and limit holds.

        First the logarithm of each output over its target, then each use over its limit, less 1.
        """
        return _evaluate(self._problem, self._variables(x), self._variant)[1]

    def programme(self, x: ArrayLike) -> Programme:
        """The schedule, with whatever happens anyway."""
        added = self._problem.coverage(self._variables(x), self._variant)
        return self._problem.on_top(self._problem.base, added + self._variant.least)

    def _variables(self, x: ArrayLike) -> Vector:
        """As the search has them: for every period and column, and scaled."""
        if (x := listed_floats("x", x)).shape != (len(self._cells),):
            raise InputError(
                f"x has shape {x.shape}, but must be a vector of {len(self._cells)} coverages, "
                "as start is. For several at once, use jax.vmap."
            )
        nothing = jnp.zeros_like(self._variant.least)
        added = nothing.ravel().at[np.array(self._cells, int)].set(x - self.bounds[0])
        return self._problem.variables(added.reshape(nothing.shape))

    def __repr__(self) -> str:
        return f"PlanProblem({len(self.decisions)} decisions)"


@compiled
def _evaluate(problem: Problem, x: Vector, variant: Variant) -> tuple[Scalar, Vector]:
    return problem.evaluate(x, variant)


def _posed(request: Request, key: PRNGKeyArray, solver: Solver) -> Problem:
    model, edges, groups, levers = request.model, request.edges, request.vaccinated, request.levers
    closely = request.hold > 0 or request.minimise == "time" or callable(request.minimise)
    first = model.step_start(request.start) if isinstance(model, Dated) else request.start
    fixed = np.unique(np.round([0.0, first, *edges, *request.deadlines], 9)).tolist()
    times = subdivide(fixed, max(model.report_step, 0.25 if closely else 1))[0]
    until = math.inf if request.until is None else request.until
    changing = max(int(np.sum(edges[:-1] < until - 1e-9)), 1)
    together = combinations(list(request.offered), request.one_of).values()
    return Problem(
        base=_priced(request),
        members=request.members,
        key=key,
        origins=origins(request.members, solver, key),
        levers=tuple(levers.values()),
        worth=as_floats(request.willingness_to_pay or 0),
        scales=as_floats([*(step_scales(model, groups) if groups else ()), *[1] * len(levers)]),
        levels=as_floats(list(request.targets.values())),
        limits=request.limited,
        discount=as_floats(request.discount),
        probability=as_floats(request.probability or 0),
        room=request.anyway.room(request.caps, together, changing - 1),
        minimise=request.objective,
        groups=groups,
        choices=tuple(levers),
        changing=changing,
        targets=tuple(request.targets),
        edges=tuple(edges.tolist()),
        times=tuple(np.round(times, 9).tolist()),
        lifetimes=request.lifetimes,
        counted_from=first,
        each_year=isinstance(model, Rationed) and not np.any(edges % 1),
        holding=request.hold > 0,
        by_chance=request.probability is not None,
        solver=solver,
    )


def _priced(request: Request) -> Timeline:
    """What happens anyway, once it is known that every plan can be run and paid for."""
    model, base, rivals = request.model, request.programme, request.rivals.values()
    timeline = Timeline.of(model, Programme(base.parts, base.change)).at_prices(model, request.cost)
    cautions_for(request.members, timeline)
    budgeted = any(limit.kind.of == MONEY for limit in request.limited)
    if request.cost is not None or budgeted or request.objective in ("cost", NET_COST):
        offered = sum(request.offered.values(), Programme((), base.change))
        check_prices(PriceList.of(model, request.cost), request.members, [base, offered, *rivals])
    if any(own.changed(model).groups != model.groups for own in (base, *rivals)):
        raise InputError("A plan beside a schedule cannot change the model's groups.")
    return timeline


def _tighter(request: Request) -> Solver:
    # A quantile of many members has far more error from sampling than half a step leaves.
    many = request.probability is not None and len(request.members) >= _MANY_MEMBERS
    return Solver(step=(step := request.solver.step) and step / (2 if many else 4))


def variant_of(request: Request, problem: Problem, deadline: float, kept: Any = True) -> Variant:
    """Every period decides for itself, in the columns that `kept` flags."""
    edges, model, dtype = request.edges, request.model, problem.scales.dtype
    spans = [edges] * len(problem.groups) + [np.asarray(own.edges) for own in problem.levers]
    used = np.column_stack([available(span, edges) for span in spans]) & kept
    for limit in problem.limits:
        closed = np.column_stack([limit.closed(edges, span) for span in spans])
        used &= ~(closed & request.uses(limit.kind)) if closed.any() else True
    source = np.indices(used.shape)[0].clip(max=problem.changing - 1)
    active, least = edges[:-1] < deadline + request.hold - 1e-9, np.zeros(used.shape)
    if request.keep_coverage:
        used_up = model.depleted_groups() if isinstance(model, Rationed) else ()
        routine = np.array([column not in used_up for column in problem.columns]) & kept
        least = np.minimum(request.anyway.floor(routine), np.asarray(problem.room.most))
        least = least * active[:, None]
    due = np.searchsorted(problem.times, deadline - 1e-9)
    return Variant(source, active.astype(dtype), due, used.astype(dtype), least.astype(dtype))
