"""A cohort crossing a cell of age: progression, infection, entry, exit and vaccination.

Everything here takes one cohort, or all of them on a last axis.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.uptake import Uptake
from hpvjax.models.two_site.history import NaturalHistory
from hpvjax.numerics.ageing import follow
from hpvjax.numerics.linear import Square, expm1
from hpvjax.numerics.precision import Scalar

Men = Float[Array, "states arms classes *ages"]
Hazards = Float[Array, "3 classes"]
"""Penile only, anal only and both, a year, at the age of most partners."""
Exposure = Float[Array, "3 arms classes *ages"]

_FEW_STATES = 6
_GAUSS = 1 - 3**-0.5
# The three hazards as those of reaching the penile site, the anal site, and either.
_REACHES = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 1]])
# The chances of those, as the chances of reaching the penile site only, the anal only, and both.
_EXCLUSIVE = np.array([[0.0, -1, 1], [-1, 0, 1], [1, 1, -1]])
# How the arms change when a man is vaccinated, and again when this or the earlier vaccine takes.
_VACCINATED, _PROTECTED = (-1.0, 0.0, 1.0, 0.0), (0.0, 1.0, -1.0, 0.0)
_PROTECTED_EARLIER = (0.0, 0.0, -1.0, 1.0)


class State(NamedTuple):
    """The population, with age last.

    Attributes:
        men: The density over age within each class (activity by role), by infection state and
            by arm: unvaccinated, successfully vaccinated, unsuccessfully vaccinated. After a change
            of vaccine a fourth arm holds those in whom the earlier one took.
        boys: The share of each cohort vaccinated as boys, which its later entrants bring in.
        earlier_boys: The part of that share which had the earlier vaccine, after a change.
    """

    men: Men
    boys: Float[Array, "*ages"]
    earlier_boys: Float[Array, "*ages"] | None = None

    def set_apart(self) -> "State":
        """With everyone vaccinated so far marked as having had the earlier vaccine."""
        men = jnp.concatenate([self.men.at[:, 1].set(0), self.men[:, 1:2]], axis=1)
        return State(men, self.boys, self.boys)


class Cell(NamedTuple):
    """What depends on age."""

    activity: Float[Array, "*ages"]
    """The partner rate, relative to its peak."""
    survival: Float[Array, "*ages"]
    entrants: Float[Array, "*ages"]
    """Those who enter in this cell and are still there at its end."""
    preadolescent: Float[Array, "*ages"]
    """1 where vaccination is of boys, and 0 where it is of men."""
    offers: Float[Array, "groups *ages"]
    """The part of a group's coverage that is given in this cell."""
    catch_up: Float[Array, "groups *ages"]
    """Years spent in a group, weighted by the age profile of uptake."""


class Tallies(NamedTuple):
    infections: Float[Array, "classes *ages"]
    men_vaccinated: Float[Array, "*ages"]
    boys_vaccinated: Float[Array, "*ages"]
    """As a share of the cohort."""


def product(matrix: ArrayLike, array: ArrayLike) -> Array:
    """`matrix` applied along the first axis of `array`."""
    matrix, array = (jnp.asarray(part, dtype=float) for part in (matrix, array))
    return jnp.tensordot(matrix, array, axes=1, precision="highest")


def propagator(generator: Square, years: ArrayLike) -> Square:
    """Where each state leads in `years`, for rates up to about 100,000 / `years`."""
    return jnp.eye(len(generator)) + expm1(generator * years)


class Change(NamedTuple):
    """A map of the infection states that is linear in three exposures.

    It is `matrices[0] + sum(exposure[k] * matrices[1 + k])`, and `counts` gives the new infections.
    """

    matrices: Float[Array, "*substeps 4 states states"]
    counts: Float[Array, "*substeps 3 states"]

    def __call__(self, men: Men, exposure: Exposure) -> tuple[Men, Array]:
        infections = jnp.sum(exposure * product(self.counts, men), axis=(0, 1))
        if men.ndim == 3 and len(men) <= _FEW_STATES:
            # One fused loop: for a single cohort, calling a matrix product costs more than it does.
            fixed, *infecting = self.matrices[..., None, None]
            whole = fixed + sum(m * exposure[k][None, None] for k, m in enumerate(infecting))
            return jnp.sum(whole * men[None], axis=1), infections
        fixed, *infecting = product(self.matrices, men)
        return fixed + sum(m * exposure[k][None] for k, m in enumerate(infecting)), infections


def rates(history: NaturalHistory, generator: Square) -> Change:
    """The equations themselves: rates of change, given the three hazards."""
    return Change(jnp.concatenate([generator[None], history.infection]), jnp.asarray(history.hit))


def splitting(history: NaturalHistory, generator: Square, years: float, count: int) -> Change:
    """An even `count` of substeps: progression, infection, and progression again.

    Each part is solved exactly, so no rate is too fast. A pair of substeps applies infection at
    its two Gauss points.
    """
    lengths = years / count * np.array([_GAUSS, 1 - _GAUSS])
    pair = jax.vmap(propagator, in_axes=(None, 0))(generator, lengths)
    infection = np.tensordot(_EXCLUSIVE.T, history.infection, axes=1)
    between = np.concatenate([np.eye(len(generator))[None], infection])

    def substep(before: Square, after: Square) -> Change:
        matrices = jnp.einsum("ij,kjl,lm->kim", after, between, before, precision="highest")
        return Change(matrices, product(_EXCLUSIVE.T @ history.hit, before))

    both = jax.vmap(substep)(pair, pair[::-1])
    return Change(*(part[np.arange(count) % 2] for part in both))


class Cohort(eqx.Module):
    """The rates that act on a cohort."""

    change: Change
    """From `splitting`, or from `rates` for the `rk4` scheme."""
    take: Float[Array, " states"]
    take_boys: Scalar
    hazard_reduction: Scalar
    scheme: str = eqx.field(static=True)
    years: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    """In each half of a cell."""
    earlier: tuple[Scalar, Scalar] | None = None
    """The earlier vaccine's `take_boys` and `hazard_reduction`, after a change."""

    def exposure(self, cell: Cell, hazards: Hazards, uptake: Uptake | None) -> Exposure:
        """The chances of being reached in a substep, or the hazards for the `rk4` scheme."""
        arms = jnp.ones(1) if uptake is None else jnp.stack([1.0, 1 - self.hazard_reduction, 1.0])
        if self.earlier is not None:
            arms = jnp.append(arms, 1 - self.earlier[1])

        def by_age(hazards: Array) -> Array:
            return _outer(arms[None, :, None] * hazards[:, None, :], cell.activity)

        if self.scheme == "rk4":
            return by_age(hazards)
        return -jnp.expm1(by_age(product(_REACHES, hazards) * (-self.years / 2 / self.substeps)))

    def cross(
        self, cell: Cell, exposure: Exposure, state: State, uptake: Uptake | None
    ) -> tuple[State, Tallies]:
        """A cell later. With no `uptake`, only the unvaccinated arm is carried."""
        men, early = self._transmit(state.men, exposure, 0)
        state, vaccinated = self.turn_over(cell, state._replace(men=men), uptake)
        men, late = self._transmit(state.men, exposure, 1)
        # The first half was counted before any of the cell's exits, and the rest after all.
        mid_cell = jnp.sqrt(cell.survival)
        infections = early * mid_cell[None] + late / mid_cell[None]
        return state._replace(men=men), Tallies(infections, *vaccinated)

    def turn_over(
        self, cell: Cell, state: State, uptake: Uptake | None
    ) -> tuple[State, tuple[Array, Array]]:
        """A cell's exits, entries and vaccination, with the men and the boys vaccinated."""
        # Half enter on each side of vaccination, as on average they have half the cell's chance.
        men = cell.survival[None, None, None] * state.men + self._half_entrants(cell, state, uptake)
        state, (of_men, of_boys) = self._vaccinate(cell, state._replace(men=men), uptake)
        men = state.men + self._half_entrants(cell, state, uptake)
        return state._replace(men=men), (of_men / jnp.sqrt(cell.survival), of_boys)

    def _half_entrants(self, cell: Cell, state: State, uptake: Uptake | None) -> Array:
        by_arm, arms = cell.entrants[None], state.men.shape[1]
        if uptake is not None:
            protected = _outer(_PROTECTED[:arms], self.take_boys)
            moved = _outer(jnp.array(_VACCINATED[:arms]) + protected, state.boys * cell.entrants)
            by_arm = _outer(np.eye(arms)[0], cell.entrants) + moved
            if self.earlier is not None and state.earlier_boys is not None:
                instead = _outer(_PROTECTED_EARLIER, self.earlier[0]) - protected
                by_arm += _outer(instead, state.earlier_boys * cell.entrants)
        return _outer(np.eye(len(self.take))[0] / 2, by_arm)[:, :, None]

    def _transmit(self, men: Men, exposure: Exposure, half: int) -> tuple[Men, Array]:
        """Infection and progression over half a cell, and the new infections in each class."""
        count = self.substeps
        if self.scheme == "rk4":
            return follow(lambda men: self.change(men, exposure), men, self.years / 2, count)
        if count == 1:
            return Change(*(part[half] for part in self.change))(men, exposure)
        steps = Change(*(part[half * count : (half + 1) * count] for part in self.change))
        men, infections = jax.lax.scan(lambda men, step: step(men, exposure), men, steps)
        return men, infections.sum(axis=0)

    def _vaccinate(
        self, cell: Cell, state: State, uptake: Uptake | None
    ) -> tuple[State, tuple[Array, Array]]:
        if uptake is None:
            return state, (jnp.zeros_like(state.boys), jnp.zeros_like(state.boys))
        # Boys' coverage is a share of the whole cohort, and men's of the unvaccinated.
        eligible = jnp.where((cell.offers[0] > 0) & (state.boys < 1), 1 - state.boys, 1.0)
        offered = product(uptake.coverage, cell.offers) / eligible
        reached = offered - (1 - offered) * jnp.expm1(-product(uptake.catch_up, cell.catch_up))
        of_boys, of_men = cell.preadolescent * reached, (1 - cell.preadolescent) * reached
        protected = _outer(self.take, of_men) + self.take_boys * of_boys[None]
        arms = state.men.shape[1]
        moved = _outer(_VACCINATED[:arms], reached)[None]
        moved += jnp.swapaxes(_outer(_PROTECTED[:arms], protected), 0, 1)
        men = state.men + moved[:, :, None] * state.men[:, :1]
        boys = of_boys * (1 - state.boys)
        # Uptake does not depend on the class, so any one of them gives the count.
        doses = of_men * state.men[:, 0, 0].sum(axis=0), boys
        return state._replace(men=men, boys=state.boys + boys), doses


def _outer(first: ArrayLike | tuple[float, ...], second: Array) -> Array:
    first = jnp.asarray(first, dtype=float)
    return first[..., *(None,) * second.ndim] * second[*(None,) * first.ndim, ...]
