"""The result of `allocate`."""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hpvjax.core.account import PLANNED
from hpvjax.core.model import Model
from hpvjax.core.prices import PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result
from hpvjax.core.solver import Solver
from hpvjax.core.supply import Rationed
from hpvjax.core.timeline import Timeline
from hpvjax.policy.allocation.problem import Standing
from hpvjax.policy.program import slack
from hpvjax.runtime.programs import compiled
from hpvjax.solve.thresholds import undefined_reason

_SAME_COVERAGE = 0.02
_RUNNERS_UP = 5
_YEARS_AHEAD = np.arange(0.0, 101.0, 5.0)
_BEYOND_ANY_RUN = 1e5


class Option(eqx.Module):
    """A way to share out the vaccine, with what it achieves and what it uses."""

    coverage: dict[str, float]
    """Of each group, counting any that happens anyway."""
    objective: float
    """The value that was minimised."""
    error: float
    """The objective's Monte Carlo standard error; 0 for a deterministic model."""
    doses: float
    """People vaccinated a year."""
    cost: float
    """Money spent a year."""


class Allocation(Result, Option):
    """The best standing coverage. Pass it to `simulate` in place of a programme.

    Attributes:
        programme: The allocation as a programme, with any vaccination that happens anyway. Where
            its coverage would break a limit, at first or as the population grows, it is a supply.
        runners_up: The other local optima and corners, best first.
        feasible: Whether it keeps to the limits and has a defined objective.
        converged: Whether a search ended on it.
        optimiser: The one that searched, or several in the order in which they ran.

    Examples:
        >>> round(hpv.allocate(hpv.models.TwoSex(), doses=100_000).doses)
        100000
    """

    programme: Programme
    runners_up: tuple[Option, ...]
    feasible: bool = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    _name: str = eqx.field(static=True)
    _cautions: tuple[str, ...] = eqx.field(static=True)
    _begin: float = eqx.field(static=True)
    optimiser: str = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        standing: Standing,
        options: Sequence[Option],
        added: np.ndarray,
        room: np.ndarray,
        limits: np.ndarray,
        ended: Bool[np.ndarray, " searches"],
        optimiser: str,
    ) -> "Allocation":
        """The best of `options`, each with a row of `added`. The searches' own come first."""
        used = np.array([[option.doses, option.cost] for option in options])
        within = np.all(used <= limits * (1 + 10 * slack()), axis=1)
        first, *rest = _distinct(options, within, standing.model.stochastic)
        best, added, others = options[first], added[first], [options[i] for i in rest[:_RUNNERS_UP]]
        as_good = best.objective + 4 * best.error + 1e-4 * abs(best.objective) + 1e-12
        converged = any(own.objective <= as_good for own in itertools.compress(options, ended))
        feasible = bool(within[first]) and math.isfinite(best.objective)
        cautions = []
        if not math.isfinite(best.objective):
            reason = undefined_reason(standing.model, standing.name)
            cautions.append(
                f"{reason} No affordable allocation changes that: allow more, or minimise another"
                " figure."
            )
        elif not feasible:
            cautions.append("The vaccination already in place exceeds the limits. Raise them.")
        elif not converged:
            cautions.append(
                "The search did not converge: a better allocation may exist. Allow more iterations."
            )
        elif np.all(added < 1e-9):
            cautions.append("The supply or budget buys no vaccination that helps.")
        elif np.all(added >= room) and np.all(used[first] < 0.999 * limits):
            cautions.append("There is more than enough for everyone, so some is left over.")
        elif best.objective == 0:
            cautions.append(
                "This eliminates infection, so other and cheaper allocations may do as well."
            )
        if feasible and others and 0 < others[0].objective - best.objective < 2 * best.error:
            cautions.append(
                "The runner-up is within Monte Carlo error of the best. Use more replicates to"
                " tell."
            )
        programme = standing.programme(added)
        if feasible and _may_exceed(standing, programme, limits):
            programme, over = _as_supply(standing, added, limits)
            cautions += [
                f"What happens anyway exceeds the limits by itself in year {year:g}, as its "
                "coverage takes more at first or as the population grows. Nothing is added then."
                for year in over[:1]
            ]
        return cls(
            **vars(best), programme=programme, runners_up=tuple(others), feasible=feasible,
            converged=converged, _name=standing.name, _cautions=(*cautions,), _begin=standing.begin,
            optimiser=optimiser,
        )  # fmt: skip


def _distinct(options: Sequence[Option], within: np.ndarray, noisy: bool) -> list[int]:
    """The options in order of merit, leaving out repeats and those that are undefined."""
    values = np.array([option.objective for option in options])
    # Of those that tie, the cheapest.
    rounded = [float(f"{value:.9g}") if np.isfinite(value) else np.inf for value in values]
    order = sorted(range(len(options)), key=lambda i: (not within[i], rounded[i], options[i].cost))
    kept = order[:1]
    coverage = np.array([list(option.coverage.values()) for option in options])
    apart = _SAME_COVERAGE * (2 if noisy else 1) * max(coverage.max(), 1e-9)
    for i in order[1:]:
        distance = np.abs(coverage[kept] - coverage[i]).max(1).min()
        if within[i] and np.isfinite(values[i]) and distance > apart:
            kept.append(i)
    return kept


def _may_exceed(standing: Standing, programme: Programme, limits: np.ndarray) -> bool:
    """Whether a simulation could exceed the limits that hold at equilibrium."""
    model = standing.subject.typical()
    if not isinstance(model, Rationed):
        return False
    steady, *peaks = np.asarray(_use_over_time(model, programme, standing.prices)[1])
    return bool(np.any(np.max(peaks, axis=0) > (1 + 1e-6) * np.maximum(limits, steady)))


def _as_supply(
    standing: Standing, added: np.ndarray, limits: np.ndarray
) -> tuple[Programme, np.ndarray]:
    """With the added coverage as the people whom it reaches in the long run, cut in any year in
    which what happens anyway leaves less. Also the years in which that alone is too much."""
    model, base = standing.subject.typical(), standing.base
    plans = map(standing.programme, (added, 0 * added))
    both = [_use_over_time(model, own, standing.prices) for own in plans]
    more, (extra, *_) = map(np.subtract, *jax.device_get(both))
    people = dict(zip(model.groups, more.clip(0).tolist(), strict=True))
    doses = {group: people[group] for group, own in zip(standing.groups, added, strict=True) if own}
    years, left = np.arange(np.floor(standing.begin), _YEARS_AHEAD[-1]), limits[None]
    if base.parts and years.size:
        timeline = Timeline.of(model, base)
        left = limits - np.asarray(_yearly_use(model, timeline, standing.prices))[-years.size :]
    kept = np.min(left / np.maximum(extra, 1e-9), axis=1).clip(0, 1)
    if kept.min() > 1 - 1e-4 or not base.parts:
        return base + Programme.constant(doses=doses, start=standing.begin), years[:0]
    # A long-run figure has today's population, so the whole supply returns after any run's end.
    edges = [standing.begin, *years[1:], _BEYOND_ANY_RUN, np.inf]
    cut = Programme.piecewise(edges, doses={g: n * np.append(kept, 1) for g, n in doses.items()})
    return base + cut, years[np.any(left < -1e-4 * limits, axis=1)]


@compiled
def _yearly_use(model: Model, timeline: Timeline, prices: PriceList) -> Float[Array, "years 2"]:
    times = tuple(np.arange(_YEARS_AHEAD[-1] + 1).tolist())
    path = timeline.counted(model, times, None, Solver(), jax.random.key(0))
    money = timeline.billed(model, times, path.account, prices).spent(PLANNED)
    return jnp.diff(jnp.column_stack([path.outputs["doses"].sum(axis=1), money]), axis=0)


@compiled
def _use_over_time(model: Model, programme: Programme, prices: PriceList) -> tuple[Array, Array]:
    """The people in each group at equilibrium. Then rows of people and money a year: at
    equilibrium, while few are vaccinated, and with growth."""
    uptake = programme.standing(model)
    steady = model.standing_doses(uptake)
    first = jnp.maximum(steady, uptake.coverage * model.cohorts())
    grown = (steady / model.cohorts())[None] * jax.vmap(model.cohorts)(_YEARS_AHEAD)
    people = jnp.vstack([steady, first, grown])
    money = jax.vmap(lambda own: prices.yearly(model, uptake.coverage, own))(people)
    return steady, jnp.column_stack([people.sum(axis=1), money])
