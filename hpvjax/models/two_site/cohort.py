"""One cohort crossing one cell of age: progression, infection, entry, exit and vaccination."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.ages import follow
from hpvjax.core.linear import Square
from hpvjax.core.parameters import Scalar
from hpvjax.core.programme import Uptake
from hpvjax.core.solver import rk4_step
from hpvjax.models.two_site.history import NaturalHistory

Men = Float[Array, "states arms classes *ages"]
Hazards = Float[Array, "3 classes"]
"""Penile only, anal only and both, a year, at the age of most partners."""

_SQUARINGS = 20


class State(NamedTuple):
    """The population, with age last.

    Attributes:
        men: The density over age within each class (activity by role), by infection state and
            by arm: unvaccinated, successfully vaccinated, unsuccessfully vaccinated.
        boys: The share of each cohort vaccinated as boys, which its later entrants bring in.
    """

    men: Men
    boys: Float[Array, "*ages"]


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
    return jnp.tensordot(matrix, array, axes=1, precision="highest")


def propagator(generator: Square, years: ArrayLike) -> Square:
    """The matrix exponential of `generator * years`, for rates up to about 100,000 / `years`.

    One tiny Runge-Kutta step is squared up. This compiles far sooner than `jax.scipy`'s `expm`.
    """
    identity = jnp.eye(len(generator))
    # Kept as the difference from the identity, which rounding would otherwise swamp.
    change = rk4_step(
        lambda _, change: product(generator, identity + change),
        0.0,
        years * 2.0**-_SQUARINGS,
        jnp.zeros_like(generator),
    )
    return identity + jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: 2 * x + product(x, x), change)


class Cohort(eqx.Module):
    """The rates that act on a cohort. `cross` is its `hpvjax.core.ages.Cross`."""

    generator: Square
    half: Square
    """Progression and clearance over half a substep."""
    take: Float[Array, " states"]
    take_boys: Scalar
    hazard_reduction: Scalar
    history: NaturalHistory = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    years: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    """In each half of a cell."""

    def cross(
        self, cell: Cell, state: State, hazards: Hazards, uptake: Uptake | None
    ) -> tuple[State, Tallies]:
        """With no `uptake`, only the unvaccinated arm is carried."""
        exposure = jnp.stack([1.0, 1 - self.hazard_reduction, 1.0])[: state.men.shape[1]]
        force = cell.activity * exposure[None, :, None] * hazards[:, None, :]
        transmit = self._split if self.scheme == "splitting" else self._runge_kutta

        men, early = transmit(state.men, force)
        arms = jnp.stack(
            [1 - state.boys, self.take_boys * state.boys, (1 - self.take_boys) * state.boys]
        )[: men.shape[1]]
        susceptible = self.history.indicator("SS")[:, None, None]
        men = cell.survival * men + cell.entrants * susceptible * arms[None, :, None]
        state, doses = self._vaccinate(cell, State(men, state.boys), uptake)
        men, late = transmit(state.men, force)

        # The first half was counted before any of the cell's exits, and the second after all.
        mid_cell = jnp.sqrt(cell.survival)
        infections = early * mid_cell + late / mid_cell
        return State(men, state.boys), Tallies(infections, doses[0] / mid_cell, doses[1])

    def _split(self, men: Men, force: Array) -> tuple[Men, Array]:
        """Strang splitting. Both parts are solved exactly, so no rate can make it unstable."""
        moves = self.history.infections
        penile, anal, both = -jnp.expm1(-force * (self.years / 2 / self.substeps))
        exposed = jnp.stack(
            [
                penile * (1 - anal) * (1 - both),
                anal * (1 - penile) * (1 - both),
                both + penile * anal * (1 - both),
            ]
        )
        risk = product(moves.causes, exposed)
        whole = product(self.half, self.half)
        at_risk, outcome = product(moves.sources, self.half), product(self.half, moves.changes)

        def substep(men: Men, _: None) -> tuple[Men, Array]:
            infection = risk * product(at_risk, men)
            return product(whole, men) + product(outcome, infection), self._count(infection)

        if self.substeps == 1:
            return substep(men, None)
        men, infections = jax.lax.scan(substep, men, length=self.substeps)
        return men, infections.sum(axis=0)

    def _runge_kutta(self, men: Men, force: Array) -> tuple[Men, Array]:
        moves = self.history.infections
        hazard = product(moves.causes, force)

        def field(_: Scalar, men: Men) -> tuple[Men, Array]:
            infection = hazard * product(moves.sources, men)
            progression = product(self.generator, men)
            return progression + product(moves.changes, infection), self._count(infection)

        return follow(field, men, self.years / 2, self.substeps)

    def _count(self, infection: Float[Array, "moves arms classes"]) -> Float[Array, " classes"]:
        return product(self.history.infections.sites, infection).sum(axis=0)

    def _vaccinate(
        self, cell: Cell, state: State, uptake: Uptake | None
    ) -> tuple[State, tuple[Scalar, Scalar]]:
        if uptake is None:
            return state, (jnp.zeros(()), jnp.zeros(()))
        # Boys' coverage is a share of the whole cohort, and men's of the unvaccinated.
        eligible = jnp.where(cell.offers[0] > 0, 1 - state.boys, 1.0)
        offered = jnp.sum(cell.offers * uptake.coverage) / jnp.where(eligible > 0, eligible, 1.0)
        reached = offered - (1 - offered) * jnp.expm1(-jnp.sum(cell.catch_up * uptake.catch_up))
        take = self.take + cell.preadolescent * (self.take_boys - self.take)
        vaccinated = reached * state.men[:, :1]
        arms = jnp.stack([-np.ones(take.shape), take, 1 - take], axis=1)
        boys = cell.preadolescent * reached * (1 - state.boys)
        # Uptake does not depend on the class, so any one of them gives the count.
        men = (1 - cell.preadolescent) * jnp.sum(vaccinated[:, 0, 0])
        return State(state.men + arms[:, :, None] * vaccinated, state.boys + boys), (men, boys)
