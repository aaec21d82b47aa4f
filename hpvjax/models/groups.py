"""Susceptible, vaccinated and infected people in groups that infect one another."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.equations import Flows, State
from hpvjax.core.model import Steady
from hpvjax.core.parameters import is_traced
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.uptake import Uptake
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import implicit_root, settle

ByGroup = Float[Array, " groups"]
_GENERATIONS = 2_000
_SETTLED = 1e-6
_EXTINCT = 1e-6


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

    def exits(self) -> Float[Array, "..."]:
        """The rate of leaving the population: one for all, or each group's."""
        return self.exit_rate

    def population(self) -> ByGroup:
        return self.cohorts() / self.exits()

    def force(self, state: State) -> ByGroup:
        """The force of infection, which divides by the size of the receiving group."""
        people, infected = self.population(), state[2]
        contact = self.transmission() * people[None, :] / people[:, None]
        return jnp.sum(contact * infected[None, :], axis=1)

    def standing_doses(self, uptake: Uptake) -> ByGroup:
        if is_traced(uptake.catch_up) or np.any(np.asarray(uptake.catch_up)):
            return super().standing_doses(uptake)
        return uptake.coverage * self.cohorts()

    def flows(self, state: State, uptake: Uptake) -> Flows:
        susceptible, vaccinated, infected = state
        force, exits = self.force(state), self.exits()

        infection = force * susceptible
        breakthrough = (1 - self.efficacy) * force * vaccinated
        clearance = self.clearances() * infected
        routine = exits * uptake.coverage
        catch_up = uptake.catch_up * susceptible

        change = [
            exits - routine - catch_up - infection + clearance - exits * susceptible,
            routine + catch_up - breakthrough - exits * vaccinated,
            infection + breakthrough - clearance - exits * infected,
        ]
        return Flows(
            change=jnp.stack(change),
            infections=infection + breakthrough,
            doses=self.population() * (routine + catch_up),
        )


def sustained(model: GroupModel, uptake: Uptake, infected: ByGroup) -> State:
    """The steady state under the force of infection that the prevalences `infected` exert."""
    force = model.force(jnp.stack([1 - infected, jnp.zeros_like(infected), infected]))
    leak, exits = (1 - model.efficacy) * force, model.exits()
    duration = 1 / (model.clearances() + exits)
    routine, caught_up = exits * uptake.coverage / (leak + exits), uptake.catch_up / (leak + exits)
    # Each uninfected person stands beside so many infected ones, and everyone sums to 1.
    per_susceptible, per_vaccinated = 1 + force * duration, 1 + leak * duration
    susceptible = (1 - routine * per_vaccinated) / (per_susceptible + caught_up * per_vaccinated)
    vaccinated = routine + caught_up * susceptible
    cases = (force * susceptible + leak * vaccinated) * duration
    return jnp.stack([susceptible, vaccinated, cases])


def largest_steady_state(model: GroupModel, uptake: Uptake) -> Steady:
    """The steady state with the most infection, which may persist although R0 is below 1.

    Clearing a breakthrough infection loses the vaccine's protection, so infection sustains itself
    by wearing down the vaccinated. The state that a population reaches from its unvaccinated
    equilibrium is then the largest of several.
    """
    r0 = model.reproduction_number(uptake)
    fixed = jax.lax.stop_gradient((model, uptake))
    guess = _descend(*fixed)
    possible = (r0 > 1) | (jnp.sum(guess) > _EXTINCT)
    root, converged = settle(
        lambda x: sustained(*fixed, x)[2] - x,
        jnp.where(possible, guess, 0.0),
        np.ones(guess.size, bool),
    )
    # Below the threshold, a search that finds no root has slid towards the disease-free state.
    endemic = (r0 > 1) | (converged & (jnp.sum(root) > _EXTINCT))
    infected = implicit_root(
        lambda x: sustained(model, uptake, x)[2] - x, jnp.where(endemic, root, 0.0)
    )
    status = first_failure(
        flag(~jnp.isfinite(r0), Status.NOT_FINITE), flag(endemic & ~converged, Status.NOT_CONVERGED)
    )
    return model.steady_at(sustained(model, uptake, infected), uptake, r0, status)


def _descend(model: GroupModel, uptake: Uptake) -> ByGroup:
    """Iterate from everyone infected. The map is monotone, so it never passes the largest root."""

    def step(carry: tuple[ByGroup, Array, Array]) -> tuple[ByGroup, Array, Array]:
        infected, _, count = carry
        lower = sustained(model, uptake, infected)[2]
        falling = jnp.sum(infected - lower) > _SETTLED * jnp.sum(lower)
        return lower, falling & (jnp.sum(lower) > _EXTINCT), count + 1

    start = (jnp.ones(len(model.groups)), jnp.array(True), jnp.int32(0))
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < _GENERATIONS), step, start)[0]
