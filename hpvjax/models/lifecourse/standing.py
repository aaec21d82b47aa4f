"""Vaccination once every year's round has long been the same."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.core.uptake import Uptake
from hpvjax.models.lifecourse import demography, ledger, plan, protection, strata
from hpvjax.models.lifecourse.grid import GRID, YOUNGEST, by_last_axes, summed
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.ledger import Moves, Record
from hpvjax.models.lifecourse.plan import Cells
from hpvjax.models.lifecourse.protection import LAPSED, NEVER, Course

Round = Float[Array, "kinds groups sex strata ages"]
"""The shares of the unvaccinated whom each group's coverage reaches, and then its catch-up."""


@by_last_axes
def round_of(model: Inputs, uptake: Uptake) -> Round:
    offers, levels = plan.standing(model, uptake)
    served = ledger.serve(model, model.long_ago, offers, levels, [{0: 1}] * len(offers), None)
    shares = jnp.stack([own[0, 0] for own in served])
    return shares.reshape(2, -1, *shares.shape[1:])


def reached(round: Round) -> Cells:
    return summed(round.reshape(-1, *round.shape[2:]))


def doses(model: Inputs, round: Round) -> Float[Array, " groups"]:
    return jnp.sum(round * _waiting(model, round)[None, None], axis=(0, 2, 3, 4))


def extra(model: Inputs, uptake: Uptake, coverage: Array) -> Float[Array, " groups"]:
    """`Rationed.standing_extra`. Catch-up would have reached some of them anyway."""
    round = round_of(model, uptake)
    fewer = round_of(model, Uptake(coverage, uptake.catch_up))[0]
    uncaught = 1 - reached(round_of(model, Uptake(0 * coverage, uptake.catch_up)))
    return jnp.sum((round[0] - fewer) * (uncaught * _waiting(model, round))[None], axis=(1, 2, 3))


@by_last_axes
def record(model: Inputs, reached: Cells | None) -> Record:
    unvaccinated = whole = _entering(model) * jnp.ones((2, 1, GRID.size + 1))
    clock = None
    if reached is not None:
        unvaccinated = whole * _unvaccinated(reached)
    if reached is not None and protection.is_timed(model, Course.of(model)):
        offers = plan.standing(model, model.no_uptake())[0]
        given, ages = unvaccinated[..., :-1] * reached, ledger.dose_ages(model, offers)
        since = jnp.triu(jnp.ones((ages, GRID.size + 1)), 1)
        clock = (given[..., :ages, None] * since[None, None])[None]
    return Record(jnp.stack([unvaccinated, whole - unvaccinated]), clock)


def moves(model: Inputs, reached: Cells) -> Moves:
    clock, course, t = record(model, reached).clock, Course.of(model), model.long_ago
    held = None if clock is None else clock[0, ..., :-1]
    shares = None if held is None else protection.lasting(model, course, held.shape[2], t)
    lapsing = protection.lapsing(model, course, t, held, shares)
    return {(NEVER, 1): reached[:, None], (1, LAPSED): lapsing}


def _entering(model: Inputs) -> Float[Array, "1 strata 1"]:
    return by_last_axes(strata.at_entry)(model, model.long_ago)[None, :, None]


def _unvaccinated(reached: Cells) -> Float[Array, "sex strata nodes"]:
    missed = jnp.concatenate([jnp.ones_like(reached[..., :1]), 1 - reached], axis=2)
    return jax.lax.cumprod(missed, axis=2)


def _waiting(model: Inputs, round: Round) -> Cells:
    people = demography.people(model, 0)[:, None, YOUNGEST:] * _entering(model)
    return _unvaccinated(reached(round))[..., :-1] * people
