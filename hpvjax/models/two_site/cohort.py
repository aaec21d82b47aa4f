"""A cohort crossing a cell of age: progression, infection, entry, exit and vaccination.

Everything here takes one cohort, or all of them on a last axis.
"""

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
Exposure = Float[Array, "moves arms classes *ages"]

_SQUARINGS = 20
_GAUSS = 1 - 3**-0.5
# The three hazards as those of reaching the penile site, the anal site, and either.
_REACHES = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 1]])
# The chances of those, as the chances of reaching the penile site only, the anal only, and both.
_EXCLUSIVE = np.array([[0.0, -1, 1], [-1, 0, 1], [1, 1, -1]])
# How the three arms change when a man is vaccinated, and again when the vaccine takes.
_VACCINATED, _PROTECTED = np.array([[-1.0, 0, 1], [0, 1, -1]])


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


class Substep(NamedTuple):
    """Progression before and after the moment in a substep at which infection is applied."""

    whole: Float[Array, "*substeps states states"]
    at_risk: Float[Array, "*substeps moves states"]
    outcome: Float[Array, "*substeps states moves"]


def splitting(history: NaturalHistory, generator: Square, years: float, count: int) -> Substep:
    """An even `count` of substeps. Each pair applies infection at its two Gauss points."""
    lengths = years / count * np.array([_GAUSS, 1 - _GAUSS])
    pair = jax.vmap(propagator, in_axes=(None, 0))(generator, lengths)

    def substep(before: Square, after: Square) -> Substep:
        moves = history.infections
        return Substep(
            product(after, before), product(moves.sources, before), product(after, moves.changes)
        )

    both = jax.vmap(substep)(pair, pair[::-1])
    return Substep(*(jnp.tile(part, (count // 2, 1, 1)) for part in both))


class Cohort(eqx.Module):
    """The rates that act on a cohort. `cross` is its `hpvjax.core.ages.Cross`."""

    generator: Square
    substeps: Substep
    take: Float[Array, " states"]
    take_boys: Scalar
    hazard_reduction: Scalar
    history: NaturalHistory = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    years: float = eqx.field(static=True)

    def cross(
        self, cell: Cell, state: State, hazards: Hazards, uptake: Uptake | None
    ) -> tuple[State, Tallies]:
        """With no `uptake`, only the unvaccinated arm is carried."""
        return self.cross_exposed((cell, self.exposure(cell, hazards, uptake)), state, None, uptake)

    def exposure(self, cell: Cell, hazards: Hazards, uptake: Uptake | None) -> Exposure:
        """Each infection move's chance in a substep, or its hazard for the `rk4` scheme."""
        arms = jnp.ones(1) if uptake is None else jnp.stack([1.0, 1 - self.hazard_reduction, 1.0])
        causes = self.history.infections.causes

        def by_age(hazards: Array) -> Array:
            return _outer(arms[None, :, None] * hazards[:, None, :], cell.activity)

        if self.scheme == "rk4":
            return by_age(product(causes, hazards))
        dose = by_age(product(_REACHES, hazards) * (self.years / len(self.substeps.whole)))
        return product(-causes @ _EXCLUSIVE, jnp.expm1(-dose))

    def cross_exposed(
        self, exposed: tuple[Cell, Exposure], state: State, _: None, uptake: Uptake | None
    ) -> tuple[State, Tallies]:
        """`cross` with the exposure given, so that a march can find every cell's at once."""
        cell, exposure = exposed
        transmit = self._split if self.scheme == "splitting" else self._runge_kutta
        men, early = transmit(state.men, exposure, 0)

        entering = _outer(self.history.indicator("SS"), self._entrants(cell, state.boys, uptake))
        men = cell.survival[None, None, None] * men + entering[:, :, None]
        state, doses = self._vaccinate(cell, State(men, state.boys), uptake)

        men, late = transmit(state.men, exposure, 1)
        # The first half was counted before any of the cell's exits, and the rest after all.
        mid_cell = jnp.sqrt(cell.survival)
        infections = early * mid_cell[None] + late / mid_cell[None]
        return State(men, state.boys), Tallies(infections, doses[0] / mid_cell, doses[1])

    def _entrants(self, cell: Cell, boys: Array, uptake: Uptake | None) -> Array:
        """By arm."""
        if uptake is None:
            return cell.entrants[None]
        moved = _VACCINATED + self.take_boys * _PROTECTED
        return _outer(np.eye(3)[0], cell.entrants) + _outer(moved, boys * cell.entrants)

    def _split(self, men: Men, risk: Exposure, half: int) -> tuple[Men, Array]:
        """Progression and infection in turn, each solved exactly, so no rate is too fast."""

        def advance(men: Men, step: Substep) -> tuple[Men, Array]:
            infection = risk * product(step.at_risk, men)
            men = product(step.whole, men) + product(step.outcome, infection)
            return men, self._count(infection)

        count = len(self.substeps.whole) // 2
        if count == 1:
            return advance(men, Substep(*(part[half] for part in self.substeps)))
        steps = Substep(*(part[half * count : (half + 1) * count] for part in self.substeps))
        men, infections = jax.lax.scan(advance, men, steps)
        return men, infections.sum(axis=0)

    def _runge_kutta(self, men: Men, hazard: Exposure, half: int) -> tuple[Men, Array]:
        moves = self.history.infections

        def field(_: Scalar, men: Men) -> tuple[Men, Array]:
            infection = hazard * product(moves.sources, men)
            progression = product(self.generator, men)
            return progression + product(moves.changes, infection), self._count(infection)

        return follow(field, men, self.years / 2, len(self.substeps.whole) // 2)

    def _count(self, infection: Float[Array, "moves arms classes *ages"]) -> Array:
        return product(self.history.infections.sites, infection).sum(axis=0)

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
        moved = _outer(_VACCINATED, reached)[None]
        moved += jnp.swapaxes(_outer(_PROTECTED, protected), 0, 1)
        men = state.men + moved[:, :, None] * state.men[:, :1]
        boys = of_boys * (1 - state.boys)
        # Uptake does not depend on the class, so any one of them gives the count.
        return State(men, state.boys + boys), (of_men * state.men[:, 0, 0].sum(axis=0), boys)


def _outer(first: ArrayLike, second: Array) -> Array:
    first = jnp.asarray(first)
    return first[..., *(None,) * second.ndim] * second[*(None,) * first.ndim, ...]
