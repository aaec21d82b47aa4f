"""The parts of a programme that say what is delivered, and the ability to take them."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.parts import Periods
from hpvjax.core.products import ScreeningTest, Vaccine
from hpvjax.numerics.precision import Scalar


class Service(NamedTuple):
    """What an intervention gives, and to whom. `None` leaves the choice to the model."""

    ages: tuple[int, ...] = ()
    sexes: tuple[str, ...] = ("female",)
    only: str | None = None
    product: Vaccine | None = None
    doses: int | None = None
    among: str = "unvaccinated"
    test: ScreeningTest | None = None
    triage: ScreeningTest | None = None


class Lever(Periods):
    """One intervention's coverage in whole years.

    Its `kind` is `vaccination`, `screening`, `treatment` or `therapeutic_vaccination`.
    """

    service: Service = eqx.field(static=True, default=Service())
    terms: dict[str, Scalar] = eqx.field(default_factory=dict)
    """Those of its prices, supply and losses that were given, and its highest coverage."""
    lasting: bool = eqx.field(static=True, default=True)

    @property
    def has_price(self) -> bool:
        return bool(self.terms.keys() & {"price", "delivery"})

    def between(self, start: float, stop: float) -> "Lever":
        lasting = self.lasting and stop == math.inf
        return dataclasses.replace(super().between(start, stop), lasting=lasting)

    def following(self, edges: ArrayLike, coverage: Float[Any, " periods"]) -> "Lever":
        """The same service at other coverage, within its own first and last year."""
        xp: Any = jnp if is_traced(self.edges) else np
        own = xp.asarray(self.edges)
        edges, values = xp.clip(edges, own[0], own[-1]), as_floats(coverage[:, None])
        return dataclasses.replace(
            self, edges=as_floats(edges), values=values, lasting=False, years_before=0
        )

    def by_year(self, years: np.ndarray) -> Float[Array, " years"]:
        return jax.vmap(lambda t: self.at(t, t, None)[0])(years + 0.5)


class Reach(NamedTuple):
    """The people whom a group or an intervention serves."""

    pool: str
    """Coverage of the same cell adds up within a pool."""
    cells: Float[Any, " cells"]
    """What its coverage is multiplied by in each."""


class Intervenable(eqx.Module):
    """A model that takes interventions. Its `trajectory` gives an `Account` of them."""

    @abc.abstractmethod
    def check_lever(self, lever: Lever) -> None:
        """Refuse a service that this model, as it is set up, cannot give."""

    @abc.abstractmethod
    def reach(self, column: Lever | str) -> Reach: ...

    @abc.abstractmethod
    def name_cell(self, cell: int) -> str: ...

    @abc.abstractmethod
    def service_of(self, group: str) -> Service:
        """Whom a group's coverage reaches."""

    @abc.abstractmethod
    def group_shares(self, lever: Lever) -> Float[Any, " groups"]:
        """The share of each group to whom an intervention offers a first dose."""

    @abc.abstractmethod
    def as_group(self, lever: Lever) -> str | None:
        """The group whose coverage gives just the same, if there is one."""

    @abc.abstractmethod
    def for_counting(self) -> Self:
        """A copy that runs alike, but whose slopes leave out a programme's effect on disease.

        Those of its account then cost next to nothing.
        """

    @abc.abstractmethod
    def extremes(self, values: Mapping[str, Any]) -> list[int]:
        """Of the members with these parameters, the hardest and the easiest to reach, if any is."""

    @abc.abstractmethod
    def undelivered(self, programme: Any) -> list[str]:
        """Cautions for coverage that is asked for and cannot be given."""


def group_doses(model: Any, outputs: Mapping[str, Any]) -> Float[Array, "*times groups"]:
    """The people vaccinated as members of a model's groups, and not by an intervention."""
    if not isinstance(model, Intervenable):
        return outputs["doses"]
    return outputs["doses"] - outputs["intervention_doses"]
