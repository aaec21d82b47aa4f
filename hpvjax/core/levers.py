"""The parts of a programme that say what is delivered, and the ability to take them."""

import abc
import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.parts import Steps, years_before_zero
from hpvjax.numerics.precision import Scalar


class Service(NamedTuple):
    """What an intervention gives, and to whom. `None` leaves the choice to the model."""

    ages: tuple[int, ...] = ()
    sexes: tuple[str, ...] = ("female",)
    only: str | None = None
    product: str | None = None
    doses: int | None = None
    among: str = "unvaccinated"
    test: str | None = None
    triage: str | None = None


class Lever(Steps):
    """One intervention's coverage in whole years. It belongs to none of a model's groups.

    Its `kind` is `vaccination`, `screening`, `treatment` or `therapeutic_vaccination`.
    """

    service: Service = eqx.field(static=True, default=Service())
    terms: dict[str, Scalar] = eqx.field(default_factory=dict)
    """Those of its prices, supply and losses that were given, and its highest coverage."""
    by_calendar: bool = eqx.field(static=True, default=False)
    """Whether its edges are calendar years, which `dated` turns into times."""
    lasting: bool = eqx.field(static=True, default=True)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return jnp.zeros(0)

    def dated(self, start_year: float) -> "Lever":
        edges = (
            self.edges - start_year
            if is_traced(self.edges)
            else np.asarray(self.edges) - start_year
        )
        before = years_before_zero(edges)
        return dataclasses.replace(
            self, edges=as_floats(edges), years_before=before, by_calendar=False
        )

    def between(self, start: float, stop: float) -> "Lever":
        cut: Any = super().between(start, stop)
        return dataclasses.replace(cut, lasting=self.lasting and stop == math.inf)

    def following(self, edges: ArrayLike, coverage: Float[Any, " periods"]) -> "Lever":
        """The same service at other coverage, within its own first and last year."""
        xp: Any = jnp if is_traced(self.edges) else np
        own = xp.asarray(self.edges)
        edges, values = xp.clip(edges, own[0], own[-1]), as_floats(coverage[:, None])
        return dataclasses.replace(
            self, edges=as_floats(edges), values=values, lasting=False, years_before=0
        )

    def by_year(self, years: np.ndarray) -> Float[Array, " years"]:
        passed = jnp.asarray(self.edges)[None] <= years[:, None] + 0.5
        return jnp.sum(jnp.where(passed[:, :-1] & ~passed[:, 1:], self.values.T, 0.0), axis=1)


class Accounts(NamedTuple):
    """Running totals that a run's interventions add to its groups' doses and its care."""

    people: Float[Array, "*times groups"]
    """Their part of `doses`, which they price themselves."""
    vaccine_cost: Float[Array, "*times"]
    service_cost: Float[Array, "*times"]
    injections: Float[Array, "*times"]
    """Every dose of vaccine, whoever gave it."""
    tests: Float[Array, "*times"]


class Intervenable(eqx.Module):
    """A model that takes interventions."""

    @abc.abstractmethod
    def check_levers(self, levers: tuple[Lever, ...]) -> None:
        """Refuse a service that this model, as it is set up, cannot give."""

    @abc.abstractmethod
    def accounts(self, outputs: Mapping[str, Any]) -> Accounts: ...

    @abc.abstractmethod
    def for_counting(self) -> Self:
        """A copy that runs alike, but whose slopes leave out a programme's effect on disease.

        Those of its `accounts` then cost next to nothing.
        """

    @abc.abstractmethod
    def most_coverage(self, lever: Lever | None = None) -> float:
        """The highest coverage that an intervention, or else a group, can reach."""

    @abc.abstractmethod
    def extremes(self, values: Mapping[str, Any]) -> list[int]:
        """Of the members with these parameters, the hardest and the easiest to reach, if any is."""

    @abc.abstractmethod
    def in_place(
        self, programme: Any, column: Lever | str, years: np.ndarray
    ) -> Float[np.ndarray, "2 years"]:
        """The least and the most coverage that `programme` gives the people of an intervention.

        For a group, only the programme's interventions count.
        """

    @abc.abstractmethod
    def draws_on(self, column: Lever | str) -> Hashable:
        """Equal for interventions and groups that serve just the same people, and so add up."""

    @abc.abstractmethod
    def is_free(self, lever: Lever) -> bool: ...

    @abc.abstractmethod
    def undelivered(self, programme: Any) -> list[str]:
        """Cautions for coverage that is asked for and cannot be given."""


def group_doses(model: Any, outputs: Mapping[str, Any]) -> Float[Array, "*times groups"]:
    """The people vaccinated as members of a model's groups, and not by an intervention."""
    if not isinstance(model, Intervenable):
        return outputs["doses"]
    return outputs["doses"] - model.accounts(outputs).people
