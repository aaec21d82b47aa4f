"""The result of `optimise`."""

import equinox as eqx
import numpy as np

from hpvjax.core.result import Result
from hpvjax.policy.schedule.plans import Plan


class Schedule(Result, Plan):
    """The best coverage in each period. Pass it to `simulate` in place of a programme.

    Attributes:
        edges: The times between which each period's coverage holds.
        alternatives: Other plans by name, with the same attributes as this one:
            `"Best constant"`, those in `compare`, and with a probability, `"Point estimate"`.
            If `compare` uses one of those names, ours gains `" (built in)"`.
            With `choose`, also `"Simplest"`, and the best with each rival in `one_of`.
        converged: Whether the search ended at an optimum.
        optimiser: The one that searched, or several in the order in which they ran.
        shadow_prices: How much better the objective would be with one more unit of each limit,
            in every year if it is yearly. Given for a feasible schedule in a model with ages.

    Examples:
        >>> best = hpv.optimise(hpv.models.TwoSex(), years=58, prevalence_below=0.0005)
        >>> best.coverage["female"][[0, 20]].round(2), list(best.alternatives)
        (array([1., 0.]), ['Best constant'])
    """

    edges: np.ndarray
    alternatives: dict[str, Plan]
    converged: bool = eqx.field(static=True)
    _deadline: float = eqx.field(static=True)
    _name: str = eqx.field(static=True)
    _targets: tuple[tuple[str, float], ...] = eqx.field(static=True)
    _wanted: float | None = eqx.field(static=True)
    _unseen: bool = eqx.field(static=True)
    _counted_from: float = eqx.field(static=True)
    _estimate: str | None = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True)
    shadow_prices: dict[str, float]
    optimiser: str = eqx.field(static=True)
    _own: tuple[str, ...] = eqx.field(static=True)
    """The alternatives that the search itself found, from the best constant on."""
    _choices: tuple[str, ...] = eqx.field(static=True)
    _discount: float = eqx.field(static=True)

    @property
    def rebound_year(self) -> float | None:
        """When a target that was met is first missed again, once vaccination has stopped."""
        if not self._targets or not self.feasible:
            return None
        times = self.simulation.times
        above = np.any([self.simulation.band(name)[0] > level for name, level in self._targets], 0)
        due = self.objective if self._name == "time" else self._deadline
        met = np.maximum.accumulate(~above & (times >= due - 1e-9))
        return float(times[above & met][0]) if np.any(above & met) else None


class Front(Result):
    """The trade between time and doses: a plan for each deadline in `years`.

    Examples:
        >>> found = hpv.front(hpv.models.TwoSex(), years=[5, 58], prevalence_below=0.0005)
        >>> (found.doses / 1e6).round(2)
        array([ nan, 4.68])
    """

    years: tuple[float, ...] = eqx.field(static=True)
    plans: tuple[Plan, ...]
    converged: bool = eqx.field(static=True)
    _name: str = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def doses(self) -> np.ndarray:
        """People vaccinated for each deadline; NaN where it cannot be met."""
        return np.array([plan.doses if plan.feasible else np.nan for plan in self.plans])
