"""What the author of a compartment model states."""

import abc
import functools
import inspect
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.errors import match_name
from hpvjax.core.model import Model, Outputs
from hpvjax.core.uptake import Amounts, Uptake
from hpvjax.numerics.precision import Scalar

State = Float[Array, "compartments *groups"]


class Flows(NamedTuple):
    """What a model's equations give at one moment. Everything is per year.

    Examples:
        >>> hpv.Flows(change=jnp.zeros((3, 2)), infections=jnp.zeros(2)).doses is None
        True
    """

    change: State
    """The time derivative of the state."""
    infections: Float[Array, "..."]
    """New infections entering each infected compartment, in the units of the state."""
    doses: Float[Array, " groups"] | None = None
    """People vaccinated in each group. By default, coverage times the cohort."""


class Equations(Model):
    """The part of `CompartmentModel` that an author writes or overrides."""

    compartments: ClassVar[tuple[str, ...]]
    """Names along the state's first axis. People enter the first."""
    infected: ClassVar[tuple[str, ...]] = ("infected",)
    """The compartments that carry infection."""

    @abc.abstractmethod
    def flows(self, state: State, uptake: Uptake) -> Flows:
        """The equations. Add an argument `t`, in years, for ones that change with time."""

    def jumps(self) -> Sequence[ArrayLike]:
        """The times at which `flows` changes abruptly, so that no step crosses one."""
        return ()

    @property
    def timed(self) -> bool:
        """Whether `flows` takes the time."""
        return _takes_time(type(self))

    def flows_at(self, state: State, uptake: Uptake, t: ArrayLike = 0.0) -> Flows:
        if not self.timed:
            return self.flows(state, uptake)
        return self.flows(state, uptake, t=jnp.asarray(t, dtype=float))  # type: ignore[call-arg]

    @abc.abstractmethod
    def population(self) -> Float[Array, "..."]:
        """How many people one unit of the state stands for, in each group."""

    def naive_state(self) -> State:
        """Nobody vaccinated or infected. It fixes the state's shape and starts root finding."""
        return jnp.zeros((len(self.compartments), len(self.groups))).at[0].set(1.0)

    def prevalence(self, state: State) -> Float[Array, " strata"]:
        """The infected share of each of `strata`."""
        people = self.population()
        infected = people * sum(state[row] for row in self._infected_rows())
        everyone = people * jnp.sum(state, axis=0)
        return jnp.append(infected / everyone, jnp.sum(infected) / jnp.sum(everyone))

    def observe(self, state: State) -> Outputs:
        """The outputs that the state alone determines."""
        return {"prevalence": self.prevalence(state)}

    def without_imports(self) -> Self:
        """The model with no infection arriving from outside, for which R0 is defined."""
        return self

    def vaccinated_compartments(self) -> dict[str, str]:
        """Each compartment of vaccinated people, with its unvaccinated twin.

        By default `vaccinated` pairs with the first compartment, and `x_vaccinated` with `x`.
        """
        twins = {}
        for name in self.compartments:
            words = name.split("_")
            twin = "_".join(word for word in words if word != "vaccinated") or self.compartments[0]
            if "vaccinated" in words and twin in self.compartments:
                twins[name] = twin
        return twins

    def supplied(self, state: State, amounts: Amounts) -> Uptake:
        """The uptake that delivers a supply in `state`. Only a `Rationed` model is asked."""
        return amounts.among(self.cohorts())

    def rates(
        self, state: State, uptake: Uptake, t: ArrayLike = 0.0
    ) -> tuple[State, Float[Array, " groups"], Scalar]:
        """The state's derivative, with people vaccinated and people infected a year."""
        flows = self.flows_at(state, uptake, t)
        doses = uptake.coverage * self.cohorts(t) if flows.doses is None else flows.doses
        new = jnp.reshape(flows.infections, (len(self.infected), *state.shape[1:]))
        people = jnp.broadcast_to(self.population(), state.shape)
        infections = sum(
            jnp.sum(new[i] * people[row]) for i, row in enumerate(self._infected_rows())
        )
        return flows.change, doses, jnp.asarray(infections)

    def _infected_rows(self) -> list[int]:
        names = [match_name("compartment", name, self.compartments) for name in self.infected]
        return [self.compartments.index(name) for name in names]


@functools.cache
def _takes_time(kind: type[Equations]) -> bool:
    return "t" in inspect.signature(kind.flows).parameters
