"""The problem behind `optimise`, as pure functions of plain coverage."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.parameters import as_floats, listed_floats
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.search import ceilings, tighter
from hpvjax.policy.schedule.terms import NET_COST, Variant
from hpvjax.runtime.programs import compiled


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
    _key: PRNGKeyArray
    _cells: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _origin: Scalar
    """What the objective is measured from."""

    @classmethod
    def of(
        cls,
        request: Request,
        members: Ensemble,
        years: float,
        key: PRNGKeyArray,
        solver: Solver | None,
    ) -> "PlanProblem":
        problem = request.problem(members, [years], key)
        variant = request.variant(problem, years)
        problem = problem.about(problem.members, key, solver or tighter(problem, members))
        problem = problem.after_the_past(key)
        room = ceilings(problem, variant, request.caps(members)).ravel()
        cells = np.flatnonzero(room).tolist()
        least, room, width = variant.least.ravel()[cells], room[cells], len(problem.columns)
        origin: Any = 0.0
        if problem.minimise == NET_COST:
            idle = variant._replace(least=0 * variant.least)
            origin = _evaluate(problem, as_floats(idle.least.ravel()), idle, key)[0]
        return cls(
            as_floats(least + 0.3 * room),
            (as_floats(least), as_floats(least + room)),
            tuple((problem.columns[cell % width], problem.edges[cell // width]) for cell in cells),
            problem,
            variant,
            key,
            tuple(cells),
            as_floats(origin),
        )

    def objective(self, x: ArrayLike) -> Scalar:
        """What `optimise` minimises, in its own units. To maximise net benefit, its negative."""
        value = _evaluate(self._problem, self._variables(x), self._variant, self._key)[0]
        return value - self._origin

    def limits(self, x: ArrayLike) -> Float[Array, " constraints"]:
        """At most 0 where every target and limit holds.

        First the logarithm of each output over its target, then each use over its limit, less 1.
        """
        return _evaluate(self._problem, self._variables(x), self._variant, self._key)[1]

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
        scales = jnp.tile(self._problem.scales, self._problem.periods)
        return scales * jnp.zeros_like(scales).at[np.array(self._cells, int)].set(
            x - self.bounds[0]
        )

    def __repr__(self) -> str:
        return f"PlanProblem({len(self.decisions)} decisions)"


@compiled
def _evaluate(
    problem: Problem, x: Vector, variant: Variant, key: PRNGKeyArray
) -> tuple[Scalar, Vector]:
    return problem.evaluate(x, variant, key)
