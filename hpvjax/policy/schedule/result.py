"""The result of `optimise`."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from hpvjax.core.result import Result
from hpvjax.policy.schedule.plans import Plan
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.terms import NET_COST
from hpvjax.policy.strategies import unclashed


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
    _shown: str = eqx.field(static=True)
    _targets: tuple[tuple[str, float], ...] = eqx.field(static=True)
    _wanted: float | None = eqx.field(static=True)
    _unseen: bool = eqx.field(static=True)
    _counted_from: float = eqx.field(static=True)
    _constant: str = eqx.field(static=True)
    _estimate: str | None = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())
    shadow_prices: dict[str, float] = eqx.field(default_factory=dict)
    optimiser: str = eqx.field(static=True, default="")
    _own: tuple[str, ...] = eqx.field(static=True, default=())
    """The alternatives that the search itself found."""
    _choices: tuple[str, ...] = eqx.field(static=True, default=())
    _discount: float = eqx.field(static=True, default=0.0)

    @classmethod
    def of(
        cls,
        best: Plan,
        constant: Plan,
        estimate: Plan | None,
        found: dict[str, Plan],
        rivals: dict[str, Plan],
        problem: Problem,
        deadline: float,
        converged: bool,
        unseen: bool,
    ) -> "Schedule":
        outputs = problem.members.model.outputs()
        name = problem.minimise if isinstance(problem.minimise, str) else "objective"
        name = "net_benefit" if name == NET_COST else name
        targets = tuple(zip(problem.targets, np.asarray(problem.levels).tolist(), strict=True))
        own = name if name.partition(".")[0] in outputs and name != "doses" else "prevalence"
        own = problem.members.model.harms().effect if name == "net_benefit" else own
        wanted = float(problem.probability) if problem.by_chance else None
        shown = targets[0][0] if targets else own
        steady = unclashed("Best constant", rivals)
        point = None if estimate is None else unclashed("Point estimate", rivals)
        others = {steady: constant} | ({point: estimate} if point and estimate else {})
        others |= {unclashed(label, rivals): plan for label, plan in found.items()}
        return cls(
            **vars(best), edges=np.array(problem.edges), alternatives=others | rivals,
            converged=converged, _deadline=deadline, _name=name, _shown=shown, _targets=targets,
            _wanted=wanted, _unseen=unseen, _counted_from=problem.counted_from, _constant=steady,
            _estimate=point, _own=tuple(others), _choices=problem.choices,
            _discount=float(problem.discount),
        )  # fmt: skip

    def _noting(self, cautions: Sequence[str]) -> "Schedule":
        return dataclasses.replace(self, _notes=(*cautions, *self._notes))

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
