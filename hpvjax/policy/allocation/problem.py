"""What a standing coverage achieves and uses: the problem behind `allocate` and its margins."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from hpvjax.core.coverage import asked
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.prices import PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.shortfall import may_fall_short
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.policy.choices import check_amounts
from hpvjax.policy.program import Program
from hpvjax.policy.strategies import amounts_at
from hpvjax.runtime.programs import compiled
from hpvjax.solve.equilibrium import check_steady
from hpvjax.solve.figures import Figures
from hpvjax.solve.pricing import check_prices

Objective = str | Mapping[str, float] | Callable[[Model, Programme], Scalar]
Groups = tuple[str, ...]
Coverage = Float[Array, " chosen"]
# How far ahead a programme that is a function of time is searched for its last excess.
_CURVE_YEARS = 200


class Standing(eqx.Module):
    """The long-run objective, doses and cost as functions of coverage added to some groups."""

    subject: Ensemble
    base: Programme
    """The vaccination that happens anyway."""
    prices: PriceList
    weights: Float[Array, " figures"]
    figures: Figures = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)
    name: str = eqx.field(static=True)
    begin: float = eqx.field(static=True, default=0.0)
    """When the added coverage starts."""

    @classmethod
    def of(
        cls, subject: Ensemble, minimise: Objective, base: Programme, cost: Any, groups: Groups
    ) -> "Standing":
        model, prices = subject.model, PriceList.of(subject.model, cost)
        check_steady(model)
        offered = Programme.constant(coverage=dict.fromkeys(groups, 1e-3))
        check_prices(prices, subject, [base, offered])
        if isinstance(minimise, Mapping):
            check_amounts(**{f"The weight of {name}": weight for name, weight in minimise.items()})
            if not sum(minimise.values()) > 0:
                raise InputError("Give at least one stratum a weight above 0, as {'female': 1}.")
            wanted: list[Any] = [
                f"prevalence.{match_name('stratum', s, model.strata)}" for s in minimise
            ]
            weights, name = list(minimise.values()), "burden"
        else:
            wanted, weights = [minimise], [1.0]
            name = minimise if isinstance(minimise, str) else "objective"
        figures = Figures.of(model, wanted)
        return cls(subject, base, prices, as_floats(weights), figures, groups, name)

    @property
    def model(self) -> Model:
        return self.subject.model

    def programme(self, added: Any) -> Programme:
        return self.base + self._constant(added)

    def within_limits(self) -> "Standing":
        """With the added coverage put off while `base` takes more than it does in the long run."""
        return dataclasses.replace(self, begin=_settled(self.model, self.base))

    def in_place(self) -> Float[np.ndarray, " chosen"]:
        """The standing coverage that `base` already gives the chosen groups."""
        if not self.base.parts:
            return np.zeros(len(self.groups))
        return np.nan_to_num(np.asarray(_in_place(self), dtype=float))

    def _under(self, model: Model, added: Coverage) -> Programme:
        if not may_fall_short(self.base):
            return self.programme(added)
        # As this member's own coverage, which has a gradient even where a supply is too large.
        whole = self._coverage_in(model) + added
        return self.base.ending(self.groups, self.begin) + self._constant(whole)

    def _coverage_in(self, model: Model) -> Coverage:
        places = np.array(list(map(model.groups.index, self.groups)))
        return self.base.standing(model).coverage[places]

    def _constant(self, coverage: Any) -> Programme:
        shares = dict(zip(self.groups, coverage, strict=True))
        return Programme.constant(coverage=shares, start=self.begin)

    def objectives(self, coverage: Coverage, key: PRNGKeyArray) -> tuple[Array, Array]:
        """Each member's objective, NaN where it failed, and its Monte Carlo error."""

        def one(model: Model) -> tuple[Scalar, Scalar]:
            values, errors, status = self.figures.measure(
                model, self._under(model, coverage), key, Solver()
            )
            total = jnp.where(status == Status.OK.value, jnp.sum(self.weights * values), jnp.nan)
            return total, jnp.sum(self.weights * errors)

        return self.subject.map(one)

    def uses(self, coverage: Coverage) -> Float[Array, "*members 2"]:
        """People vaccinated and money spent a year, in each member."""

        def one(model: Model) -> Array:
            uptake = self._under(model, coverage).standing(model)
            people = model.standing_doses(uptake)
            return jnp.stack([jnp.sum(people), self.prices.yearly(model, uptake.coverage, people)])

        return self.subject.map(one)


class Sharing(Program):
    """The search's view: its variables are added coverage times `scales`."""

    standing: Standing
    scales: Vector
    limits: Vector
    limited: tuple[int, ...] = eqx.field(static=True)

    def parts(self, x: Vector, variant: PyTree) -> tuple[Array, ...]:
        coverage = x / self.scales
        if self.stochastic:
            coverage = self._scaled_to_limits(coverage)
        objective = self.members.mean(self.standing.objectives(coverage, self.key)[0])
        # A penalty's pull would drown a noisy gradient, and scaling has made it needless.
        return objective[None], self._excess(coverage) - self.stochastic

    def _excess(self, coverage: Vector) -> Array:
        used = self.members.mean(self.standing.uses(coverage))
        return used[np.array(self.limited)] / self.limits - 1

    def _scaled_to_limits(self, coverage: Vector) -> Vector:
        def newton(_: int, share: Scalar) -> Scalar:
            over, slope = jax.jvp(
                lambda s: self._excess(s * coverage).max(), (share,), (jnp.ones_like(share),)
            )
            return jnp.clip(share - over / jnp.maximum(slope, 1e-9), share / 4, 1.0)

        return coverage * jax.lax.fori_loop(0, 8, newton, jnp.ones((), coverage.dtype))


@compiled
def _in_place(standing: Standing) -> Coverage:
    return standing.subject.mean(standing.subject.map(standing._coverage_in))


def _settled(model: Model, base: Programme) -> float:
    """The time from which `base` never asks for more than it does in the long run."""
    if not base.parts:
        return 0.0
    edges = np.append(base.periods_in_use(), 0 if base.stepwise else np.arange(_CURVE_YEARS))
    times = np.unique(edges[(edges >= 0) & np.isfinite(edges)])
    kinds = amounts_at(model, base, as_floats(np.append(times, 1e6)))
    by_cell = asked(model, base, np.append(times, 1e6)).values() if base.levers else ()
    amounts = np.hstack([*(kind for kind in kinds if kind is not None), *by_cell])
    above = np.flatnonzero(np.any(amounts[:-1] > amounts[-1] * (1 + 1e-3) + 1e-6, axis=1))
    return float(times[min(above[-1] + 1, times.size - 1)]) if above.size else 0.0
