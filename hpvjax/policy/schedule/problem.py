"""A schedule's objective and constraints over an ensemble, with their slopes."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import bisect
from hpvjax.policy.program import Program, Sloped, by_reverse
from hpvjax.policy.schedule.outcome import Outcome, outcome_in
from hpvjax.policy.schedule.terms import Terms, Variant
from hpvjax.runtime.mapping import Each
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import ByBatch, origins, over_members

# How sharply the smooth stand-ins for a maximum and a quantile follow the real ones.
_SHARPNESS = 100.0
_QUANTILE_WIDTH = 0.15
# A model that a core takes this few at a time needs many milliseconds a run.
_DEAR_BATCH = 4


class Problem(Terms, Program):
    """Evaluates schedules in every member."""

    origins: ByBatch

    def target_rows(self) -> int:
        return sum(self.families()[0])

    @property
    def slow(self) -> bool:
        return self.members.model.batch_size() <= _DEAR_BATCH and not self.stochastic

    def about(self, members: Ensemble, solver: Solver | None = None) -> Self:
        """The same question for other members, or under another solver."""
        if (solver := solver or self.solver) == self.solver and members is self.members:
            return self
        start = origins(members, solver, self.key)
        return dataclasses.replace(self, members=members, origins=start, solver=solver)

    def after_the_past(self) -> Self:
        """The same question, with the years before time 0 followed once and not in every run."""
        if not self.levers or self.from_zero or not self.base.years_followed(self.members.model):
            return self
        if len(self.members.batches) > 1 or self.base.change:
            return self
        given = (self.members, self.origins, self.base, self.key)
        start = Each(over_members(_until_zero, *given, solver=self.solver))
        return dataclasses.replace(self, origins=ByBatch([start]), from_zero=True)

    @property
    def rough_slopes(self) -> bool:
        """Less disease means fewer to treat, but the exact slopes of every year's use cost far more
        than all the rest."""
        services = any(lever.kind != "vaccination" for lever in (*self.levers, *self.base.levers))
        return services and any(
            own.kind.counted and own.kind.of != "vaccination" for own in self.limits
        )

    def rough_rows(self, x: Vector, variant: Variant) -> Vector:
        return dataclasses.replace(self, lifetimes=()).parts(x, variant)[2]

    def slopes(self, x: Vector, variant: Variant) -> Sloped:
        if not self.families()[1] or not (self.levers or self.base.levers):
            return super().slopes(x, variant)
        counting = dataclasses.replace(self, counting=True)
        count = self.changing * len(self.columns)

        def used(decided: Vector) -> tuple[Array, Array]:
            return (counting.rough_rows(jnp.append(decided, x[count:]), variant),) * 2

        rows, values = jax.jacfwd(used, has_aux=True)(x[:count])
        first = by_reverse(lambda x: self.parts(x, variant)[:2], x)
        rows = jnp.pad(rows, ((0, 0), (0, x.size - count)))
        return jnp.append(first[0], values), jnp.concatenate([first[1], rows])

    def parts(self, x: Vector, variant: Variant) -> tuple[Array, ...]:
        found, mean = self.outcomes(x, variant)[0], self.members.mean
        if self.by_chance:
            worst = jax.nn.logsumexp(_SHARPNESS * self.binding(found.excess), axis=1) / _SHARPNESS
            excess = _smooth_quantile(worst, self.members.weights, self.probability)[None]
        elif self.members.single:
            excess = self.binding(found.excess)
        else:
            excess = self.binding(jnp.log(mean(jnp.exp(found.excess))))
        return mean(found.objective)[None], excess, mean(found.used) - 1

    def outcomes(self, x: Any, variant: Variant) -> tuple[Outcome, Trajectory]:
        """Each member's outcome and trajectory."""
        bare = Terms(**{name: getattr(self, name) for name in Terms.__annotations__})
        return over_members(outcome_in, self.members, self.origins, bare, x, variant, self.key)


@compiled
def _until_zero(
    model: Model, origin: Steady, base: Timeline, key: PRNGKeyArray, *, solver: Solver
) -> Steady:
    path = base.counted(model, (0.0,), None, solver, key, origin)
    return Steady(path.final_state, {}, path.status)


def _smooth_quantile(values: Vector, weights: Vector, level: Scalar) -> Scalar:
    """A weighted quantile whose gradient comes from all the members near it, not from one."""
    fixed = jax.lax.stop_gradient(values)

    def excess(value: Scalar) -> Scalar:
        return jnp.sum(weights * jax.nn.sigmoid((value - fixed) / _QUANTILE_WIDTH)) - level

    quantile = bisect(excess, jnp.min(fixed) - 3, jnp.max(fixed) + 3)
    share = jax.nn.sigmoid((quantile - fixed) / _QUANTILE_WIDTH)
    nearness = weights * share * (1 - share)
    return quantile + jnp.sum(nearness * (values - fixed)) / jnp.sum(nearness)
