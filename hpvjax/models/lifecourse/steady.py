"""The population that a standing programme leads to, at the rates of long ago."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.models.lifecourse import (
    cancer,
    demography,
    endemic,
    infection,
    mixing,
    other_diseases,
    standing,
    steps,
    strata,
)
from hpvjax.models.lifecourse.conditions import Conditions
from hpvjax.models.lifecourse.dynamics import a_year_older
from hpvjax.models.lifecourse.grid import GRID, TYPES, YOUNGEST, by_last_axes
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.mixing import Exposure
from hpvjax.models.lifecourse.plan import Cells
from hpvjax.models.lifecourse.protection import LAPSED, NEVER, Statuses, Vaccines
from hpvjax.models.lifecourse.state import Cohorts, State, Year
from hpvjax.numerics.linear import spectral_radius


class Setting(NamedTuple):
    """All that a steady state depends on. `reached` is the share vaccinated in each round."""

    model: Inputs
    reached: Cells | None
    statuses: Statuses
    now: Conditions
    stepper: steps.Stepper
    life: endemic.Life
    cancer_map: cancer.Map

    @classmethod
    @by_last_axes
    def of(cls, model: Inputs, reached: Cells | None, count: int) -> "Setting":
        statuses = ((NEVER,) if reached is None else (NEVER, 1, LAPSED),) * 2
        model = model._with_fields({"screening_scale_up": jnp.zeros(())})
        t = model.long_ago
        now = Conditions.of(model, t, statuses, Vaccines.of(model))
        stepper = steps.Stepper.of(model, now, count)
        table, map = stepper.by_age(now)
        moves = {} if reached is None else standing.moves(model, reached)
        moving = [infection.transfers(moves, held, sex) for sex, held in enumerate(statuses)]
        people = demography.people(model, -model.elapsed)[:, YOUNGEST:]
        met, entrants = mixing.mix(model, people, t), mixing.entrants(model, t)
        life = endemic.Life.of(now, table, moving, met, entrants, count)
        return cls(model, reached, statuses, now, stepper, life, map)

    def exposure(self) -> tuple[Exposure, Array]:
        """The one that reproduces itself, and a status. Nobody has HIV yet."""
        life = self.life.among(slice(None, None, strata.shape(self.model)[1]))
        return endemic.endemic_exposure(self.stepper.pathway, life)

    @by_last_axes
    def population(
        self, exposure: Exposure, usual: Array | None = None
    ) -> tuple[State, Year, other_diseases.Events | None]:
        """Under a fixed exposure. `usual` is its infections without vaccination, if it has any."""
        model, stepper = self.model, self.stepper
        hosts, _, flows = endemic.march(stepper.pathway, self.life, exposure)
        cancers, events = cancer.march(self.cancer_map, steps.onset(flows))
        year = stepper.counted(jax.tree.map(lambda flow: flow.sum(axis=0), flows), events)
        past = others = None
        if other_diseases.wanted(model):
            usual = year.infections if usual is None else usual
            past, others = other_diseases.steady(model, year.infections, usual)
        cohorts = Cohorts(hosts[0], hosts[1], cancers)
        nobody = jax.tree.map(lambda own: jnp.zeros((*own.shape[:-1], GRID.size + 1)), cohorts)
        state = State(
            a_year_older(nobody, cohorts, self.life.entrants),
            standing.record(model, self.reached),
            year.infections[0, : len(TYPES)],
            stepper.pathway.stages,
            self.statuses,
            hiv=strata.nobody_with_hiv(model),
            others=past,
        )
        return state, year, others

    def reproduction_numbers(self) -> Float[Array, " lanes"]:
        matrices = endemic.two_generations(self.stepper.pathway, self.life)
        squared = jax.vmap(spectral_radius)(matrices)
        return jnp.where(squared <= 0, 0.0, jnp.sqrt(jnp.where(squared <= 0, 1.0, squared)))
