"""The result of `allocate`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.model import Model
from hpvjax.core.prices import PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result
from hpvjax.core.supply import Rationed
from hpvjax.core.wording import number
from hpvjax.policy.allocation.problem import Standing
from hpvjax.runtime.programs import compiled
from hpvjax.solve.thresholds import undefined_reason

_YEARS_AHEAD = np.arange(0.0, 101.0, 5.0)


class Option(NamedTuple):
    """A way to share out the vaccine, with what it achieves and what it uses a year."""

    coverage: dict[str, float]
    objective: float
    error: float
    """The objective's Monte Carlo standard error; 0 for a deterministic model."""
    doses: float
    cost: float


class Allocation(Result):
    """The best standing coverage. Pass it to `simulate` in place of a programme.

    Attributes:
        programme: The allocation as a programme, with any vaccination that happens anyway. Where
            its coverage would break a limit, at first or as the population grows, it is a supply.
        runners_up: The other local optima and corners, best first.
        feasible: Whether it keeps to the limits and has a defined objective.
        converged: Whether a search ended on it.

    Examples:
        >>> round(hpv.allocate(hpv.models.TwoSex(), doses=100_000).doses)
        100000
    """

    programme: Programme
    runners_up: tuple[Option, ...]
    _best: Option
    feasible: bool = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    _name: str = eqx.field(static=True)
    _cautions: tuple[str, ...] = eqx.field(static=True)
    _begin: float = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        standing: Standing,
        options: Sequence[Option],
        added: np.ndarray,
        room: np.ndarray,
        limits: np.ndarray,
        *,
        feasible: bool,
        converged: bool,
    ) -> "Allocation":
        best, *others = options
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
        elif np.all(added >= room) and np.all(np.array([best.doses, best.cost]) < 0.999 * limits):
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
        if feasible and _peak(standing, programme, limits, 1 + 1e-6) is not None:
            programme = _as_supply(standing, programme, added)
            if (peak := _peak(standing, programme, limits, 1.02)) is not None:
                cautions.append(
                    "What happens anyway is a coverage, which takes more at first or as the "
                    f"population grows: up to {number(peak)} people a year are vaccinated. To keep "
                    "to a limit in every year, use optimise."
                )
        return cls(
            programme,
            tuple(others),
            best,
            feasible,
            converged,
            standing.name,
            tuple(cautions),
            standing.begin,
        )

    @property
    def coverage(self) -> dict[str, float]:
        """The best coverage of each group, counting any that happens anyway."""
        return self._best.coverage

    @property
    def objective(self) -> float:
        """The value that was minimised."""
        return self._best.objective

    @property
    def doses(self) -> float:
        """People vaccinated a year."""
        return self._best.doses

    @property
    def cost(self) -> float:
        """Money spent a year."""
        return self._best.cost


def _peak(standing: Standing, programme: Programme, limits: np.ndarray, by: float) -> float | None:
    """The most people a year, if a simulation would exceed the limits that hold at equilibrium."""
    model = standing.subject.typical()
    if not isinstance(model, Rationed):
        return None
    steady, *peaks = np.asarray(_use_over_time(model, programme, standing.prices))
    peak = np.max(peaks, axis=0)
    return peak[0] if np.any((peak > by * limits) & (peak > by * steady)) else None


def _as_supply(standing: Standing, programme: Programme, added: np.ndarray) -> Programme:
    """With the added coverage as the people a year whom it reaches in the long run."""
    more = np.asarray(_more_people(standing.subject.typical(), programme, standing.base))
    people = dict(zip(standing.model.groups, more.clip(0).tolist(), strict=True))
    doses = {group: people[group] for group, own in zip(standing.groups, added, strict=True) if own}
    return standing.base + Programme.constant(doses=doses, start=standing.begin)


@compiled
def _more_people(model: Model, programme: Programme, base: Programme) -> Float[Array, " groups"]:
    return jnp.subtract(*(model.standing_doses(own.standing(model)) for own in (programme, base)))


@compiled
def _use_over_time(model: Model, programme: Programme, prices: PriceList) -> Float[Array, "rows 2"]:
    """People and money a year: at equilibrium, while few are vaccinated, and with growth."""
    uptake = programme.standing(model)
    steady = model.standing_doses(uptake)
    first = jnp.maximum(steady, uptake.coverage * model.cohorts())
    grown = (steady / model.cohorts())[None] * jax.vmap(model.cohorts)(_YEARS_AHEAD)
    people = jnp.vstack([steady, first, grown])
    if (supply := programme.standing_amounts(model).doses) is not None:
        # A supply stays what it is.
        share = jnp.clip(supply / jnp.maximum(steady, 1e-9), 0, 1)[None]
        people = share * steady[None] + (1 - share) * people
    return jax.vmap(lambda own: jnp.stack([own.sum(), prices.yearly(model, uptake.coverage, own)]))(
        people
    )
