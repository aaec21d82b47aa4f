"""What a standing coverage achieves and uses: the problem behind `allocate` and its margins."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Model
from hpvjax.core.parameters import Scalar, as_floats
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status
from hpvjax.policy.choices import check_amounts
from hpvjax.policy.costs import as_cost
from hpvjax.solve.inputs import Figures
from hpvjax.solve.members import over, representative

Objective = str | Mapping[str, float] | Callable[[Model, Programme], Scalar]
Coverage = Float[Array, " chosen"]


class Standing(eqx.Module):
    """The long-run objective, doses and cost as functions of some groups' coverage."""

    subject: Model | Ensemble
    base: Programme
    cost: Any
    weights: Float[Array, " figures"]
    figures: Figures = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        subject: Model | Ensemble,
        minimise: Objective,
        base: Programme,
        cost: Any,
        groups: tuple[str, ...],
    ) -> "Standing":
        model = representative(subject)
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
        return cls(
            subject,
            base,
            as_cost(cost),
            as_floats(weights),
            Figures.of(model, wanted),
            groups,
            name,
        )

    @property
    def model(self) -> Model:
        return representative(self.subject)

    def programme(self, coverage: Any) -> Programme:
        kept = self.base
        for group in self.groups:
            kept = kept.without(group)
        return kept + Programme.constant(coverage=dict(zip(self.groups, coverage, strict=True)))

    def objectives(self, coverage: Coverage, key: PRNGKeyArray) -> tuple[Array, Array]:
        """Each member's objective, NaN where it failed, and its Monte Carlo error."""

        def one(model: Model) -> tuple[Scalar, Scalar]:
            values, errors, status = self.figures.measure(
                model, self.programme(coverage), key, Solver()
            )
            total = jnp.sum(self.weights * values)
            return jnp.where(status == Status.OK.value, total, jnp.nan), jnp.sum(
                self.weights * errors
            )

        return over(self.subject, one)

    def uses(self, coverage: Coverage) -> Float[Array, "*members 2"]:
        """People vaccinated and money spent a year, in each member."""

        def one(model: Model) -> Array:
            uptake = self.programme(coverage).standing(model)
            people = model.standing_doses(uptake)
            return jnp.stack([jnp.sum(people), self.cost(model, uptake.coverage, people)])

        return over(self.subject, one)

    def expected(self, values: Array) -> Array:
        return self.subject.mean(values) if isinstance(self.subject, Ensemble) else values
