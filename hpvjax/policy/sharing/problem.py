"""What each country suffers and uses under its own coverage, with the slopes of both."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from hpvjax.numerics.precision import Scalar
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.terms import Variant
from hpvjax.runtime.mapping import side_by_side
from hpvjax.runtime.programs import Compiled, compiled

Coverage = Float[np.ndarray, "countries periods groups"]
Supply = Float[np.ndarray, " periods"]
Own = Float[Array, "periods groups"]


class Limits(NamedTuple):
    supply: Supply
    least: Coverage
    most: Coverage


@compiled
def _harm(problem: Problem, coverage: Own, variant: Variant) -> tuple[Scalar, Own]:
    def harm(own: Own) -> Scalar:
        return problem.evaluate(problem.variables(own), variant)[0]

    return jax.value_and_grad(harm)(coverage)


@compiled
def _use(problem: Problem, coverage: Own, variant: Variant) -> tuple[Array, ...]:
    """Doses need no epidemic, so this is far quicker than `_harm`."""

    def use(own: Own) -> tuple[Array, Array]:
        # The problem's allowance is 1, and it gives the excess over that.
        return (problem.parts(problem.variables(own), variant)[2] + 1,) * 2

    return jax.jacrev(use, has_aux=True)(coverage)[::-1]


class Countries:
    """Runs each country on its own. One whose coverage has not changed is not run again."""

    def __init__(self, problems: Sequence[Problem], variant: Variant) -> None:
        self._problems, self._variant = problems, variant
        self.spells = np.equal.outer(range(problems[0].periods), problems[0].spell_periods())
        """Which of the spells, over which the supply holds, are in each period."""
        self._last: dict[tuple[Any, int], tuple[np.ndarray, Any]] = {}

    def harm(self, coverage: Coverage) -> tuple[Float[np.ndarray, " countries"], Coverage]:
        return self._each(_harm, coverage)

    def use(self, coverage: Coverage) -> tuple[Float[np.ndarray, "countries spells"], np.ndarray]:
        """A year's use in each spell, and its slope by the coverage of every period and group."""
        return self._each(_use, coverage)

    def peak(self, coverage: Coverage) -> tuple[Float[np.ndarray, "countries periods"], np.ndarray]:
        """The same in the busiest spell of each period."""
        use, slope = self.use(coverage)
        busiest = np.argmax(np.where(self.spells, use.sum(axis=0), -np.inf), axis=1)
        return use[:, busiest], slope[:, busiest]

    def _each(self, program: Compiled[Any], coverage: Coverage) -> Any:
        def one(index: int) -> Any:
            problem, last = self._problems[index], self._last.get((program, index))
            own = coverage[index].astype(problem.scales.dtype)
            if last is None or not np.array_equal(last[0], own):
                last = own, jax.device_get(program(problem, own, self._variant))
                self._last[program, index] = last
            return last[1]

        # The first alone, so that one thread compiles.
        found = [one(0), *side_by_side(one, range(1, len(coverage)))]
        return tuple(np.array(part, dtype=float) for part in zip(*found, strict=True))


def within_supply(countries: Countries, coverage: Coverage, limits: Limits) -> Coverage:
    """`coverage` drawn towards the floor in any period that is over its supply."""
    # A cut leaves more people to be reached later, so it can call for one in each later period.
    for _ in range(len(limits.supply) + 20):
        use, slope = countries.peak(coverage)
        if not np.any((over := use.sum(axis=0) - limits.supply) > 0):
            return coverage
        extra = coverage - limits.least
        removable = np.maximum(np.einsum("cttg,ctg->t", slope, extra), 1e-30)
        cut = np.where(over > 0, np.minimum(1.01 * over / removable + 1e-6, 1), 0)
        coverage = coverage - cut[None, :, None] * extra
    return limits.least
