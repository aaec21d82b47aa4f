"""Derivatives of a model's outputs at its own parameter values."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hpvjax.core.errors import NotSupportedError, match_name
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.programme import KINDS, Programme
from hpvjax.core.solver import Solver
from hpvjax.runtime.programs import compiled
from hpvjax.solve.figures import Figures, overlaps


def slopes(
    model: Model, programme: Programme, names: Sequence[str], figures: Figures, key: PRNGKeyArray
) -> tuple[np.ndarray, ...]:
    """The inputs and figures, `derivatives[figure, input]` by differentiation, and a status."""
    amounts = {name: _intervention(model, programme, name) for name in names if "." in name}
    found = _slopes(model, programme, amounts, key, names=tuple(names), figures=figures)
    inputs, values, derivatives, status = map(np.asarray, found)
    if len(figures.wanted) > 1 and not np.isfinite(derivatives).all():
        # In reverse mode one undefined output spoils the others' derivatives, so take them apart.
        apart = (Figures((figure,), figures.years) for figure in figures.wanted)
        derivatives = np.vstack([slopes(model, programme, names, own, key)[2] for own in apart])
    return inputs, values, derivatives, status


@compiled
def _slopes(
    model: Model,
    programme: Programme,
    levers: dict[str, Lever | None],
    key: PRNGKeyArray,
    *,
    names: tuple[str, ...],
    figures: Figures,
) -> tuple[Array, Array, Array, Array]:
    def measure(shifts: Array) -> tuple[Array, tuple[Array, Array]]:
        changes, shifted = {}, programme
        for name, shift in zip(names, shifts, strict=True):
            if lever := levers.get(name):
                shifted += Programme((dataclasses.replace(lever, values=shift[None, None]),))
            elif "." in name:
                kind, group = _amount(model, name)
                shifted += Programme.constant(**{kind: {group: shift}})  # type: ignore[arg-type]
            else:
                changes[name] = model.value(name) + shift
        values, _, status = figures.measure(model.replace(**changes), shifted, key, Solver())
        return values, (values, status)

    derivatives, (values, status) = jax.jacrev(measure, has_aux=True)(jnp.zeros(len(names)))
    levels = jnp.stack([_level(model, programme, name, levers.get(name)) for name in names])
    return levels, values, derivatives, status


def _amount(model: Model, name: str) -> tuple[str, str]:
    kind, _, group = name.partition(".")
    return match_name("kind of amount", kind, KINDS), match_name("group", group, model.groups)


def _level(model: Model, programme: Programme, name: str, lever: Lever | None) -> Array:
    if "." not in name:
        return model.value(name)
    kind, group = _amount(model, name)
    by_group = (part for part in programme.parts if not isinstance(part, Lever))
    uptake = Programme(tuple(by_group)).standing(model := programme.changed(model))
    if kind == "doses":
        levels = model.standing_doses(uptake._replace(catch_up=model.no_uptake().catch_up))
    else:
        levels = getattr(uptake, kind)
    return levels[model.groups.index(group)] + (0 if lever is None else lever.values[0, 0])


def _intervention(model: Any, programme: Programme, name: str) -> Lever | None:
    """What an intervention gives the group from time 0, so that more of the same can be added."""
    kind, group = _amount(model, name)
    model, later = programme.changed(model), [own.between(0, np.inf) for own in programme.levers]
    levers = [own for own in later if own.periods_in_use().size and overlaps(model, own, group)]
    edges = np.concatenate([programme.jumps, *(own.edges for own in levers)])
    if not programme.stepwise or np.any(np.isfinite(edges) & (edges > 0)):
        raise NotSupportedError(
            f"An elasticity in {name} needs a constant programme. For one that changes over "
            "time, take jax.grad of a simulation."
        )
    if not levers or kind == "catch_up":
        return None
    (lever, *others), whom = levers, model.service_of(group)
    partly = not {*whom.ages} <= {*lever.service.ages}
    if others or partly or kind == "doses" or "supply" in lever.terms:
        raise NotSupportedError(
            f"{name} has no one level, as interventions reach those people. Vary coverage, with "
            "one intervention for all of them and no supply, or take jax.grad of a simulation."
        )
    service = lever.service._replace(ages=whom.ages, sexes=whom.sexes)
    now = lever.following(np.array([0, np.inf]), np.asarray(lever.values)[-1])
    return dataclasses.replace(now, service=service, lasting=True)
