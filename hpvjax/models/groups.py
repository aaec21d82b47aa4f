"""Susceptible, vaccinated and infected people in groups that infect one another."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.core.compartments import CompartmentModel, Flows, State
from hpvjax.core.parameters import Scalar
from hpvjax.core.programme import Uptake

ByGroup = Float[Array, " groups"]


class GroupModel(CompartmentModel):
    """The equations of Gao and others (2021), for any matrix of transmission between groups."""

    compartments: ClassVar = ("susceptible", "vaccinated", "infected")

    exit_rate: Scalar
    efficacy: Scalar

    @abc.abstractmethod
    def transmission(self) -> Float[Array, "receiving source"]:
        """Infections a year caused by one infected person, in a fully susceptible group."""

    @abc.abstractmethod
    def clearances(self) -> ByGroup:
        """Each group's rate of clearing infection."""

    def population(self) -> ByGroup:
        return self.cohorts() / self.exit_rate

    def flows(self, state: State, uptake: Uptake) -> Flows:
        susceptible, vaccinated, infected = state
        people = self.population()
        # The force of infection divides by the size of the receiving group.
        contact = self.transmission() * people[None, :] / people[:, None]
        force = sum(contact[:, source] * infected[source] for source in range(len(self.groups)))

        infection = force * susceptible
        breakthrough = (1 - self.efficacy) * force * vaccinated
        clearance = self.clearances() * infected
        routine = self.exit_rate * uptake.coverage
        catch_up = uptake.catch_up * susceptible

        change = [
            self.exit_rate - routine - catch_up - infection + clearance,
            routine + catch_up - breakthrough,
            infection + breakthrough - clearance,
        ]
        return Flows(
            change=jnp.stack(change) - self.exit_rate * state,
            infections=infection + breakthrough,
            doses=people * (routine + catch_up),
        )
