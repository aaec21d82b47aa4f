"""Checking, before a run, that the model can give what a programme asks for."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hpvjax.core import coverage
from hpvjax.core.errors import InputError
from hpvjax.core.levers import Lever, Reach
from hpvjax.core.parameters import is_traced
from hpvjax.core.programme import Programme
from hpvjax.core.wording import percent, spaced
from hpvjax.models.lifecourse import plan, strata
from hpvjax.models.lifecourse.grid import GRID, OLDEST, SEXES, YOUNGEST, by_last_axes
from hpvjax.models.lifecourse.inputs import Inputs

_POOLS = {"one dose": "second dose", "vaccinated": "revaccination"}


def check(model: Inputs, lever: Lever) -> None:
    ages, only, kind = lever.service.ages, lever.service.only, spaced(lever.kind)
    if odd := [age for age in ages if not YOUNGEST <= age < OLDEST]:
        raise InputError(
            f"A {kind} is at age {odd[0]}, but ages run from {YOUNGEST} to {OLDEST - 1}."
        )
    if only == "missed" and not model.has_missed:
        raise InputError(f"A {kind} is only for the missed, but nobody is. Set missed_share.")
    if only in ("hiv", "no hiv") and not model.has_hiv:
        raise InputError(f"A {kind} goes by HIV status, but the model has no HIV. Give it [hiv].")


@by_last_axes
def reach(model: Inputs, column: Lever | str) -> Reach:
    if isinstance(column, str):
        pool, service = coverage.FIRST_DOSES, plan.groups(model)[column]
    else:
        pool, service = _POOLS.get(column.service.among, spaced(column.kind)), column.service
    return Reach(pool, (plan.chosen(service)[:, None] * _reach(model, service.only)).ravel())


@by_last_axes
def _reach(model: Inputs, only: str | None = None) -> Float[Any, "strata #ages"]:
    """At time 0, and in NumPy unless the model is traced."""
    if is_traced(model):
        return strata.reach(model, 0, only)
    with jax.ensure_compile_time_eval():
        on_host = model._with_fields({"missed": jax.device_get(model.missed)})
        return np.asarray(strata.reach(on_host, 0, only))


def name_cell(model: Inputs, cell: int) -> str:
    sex, _, age = np.unravel_index(cell, (len(SEXES), strata.count(model), GRID.size))
    return f"{SEXES[sex]}s aged {age + YOUNGEST}"


def group_shares(model: Inputs, lever: Lever) -> Float[Any, " groups"]:
    known, offer = plan.groups(model), plan.Offer(lever.service)
    counts = lever.kind == "vaccination" and offer.first_doses
    ages = {item.group: own.sum() for item, own in offer.by_group(model).items() if counts}
    # At the ages of vaccination, few have HIV.
    among = {"missed": _today(model).missed_share, "hiv": 0}.get(lever.service.only or "", 1)
    return among * np.array([ages.get(name, 0) / len(own.ages) for name, own in known.items()])


def as_group(model: Inputs, lever: Lever) -> str | None:
    service = lever.service
    usual = service.product in (None, model.product()) and service.doses in (None, model.course())
    if lever.kind != "vaccination" or not usual or lever.terms.keys() - {"most"}:
        return None
    plain = service._replace(product=None, doses=None)
    return next((name for name, own in plan.groups(model).items() if own == plain), None)


def _today(model: Inputs) -> Inputs:
    return model.at(model.start_year, GRID.centres[0])


def extremes(model: Inputs, values: Mapping[str, Any]) -> list[int]:
    if not values.keys() & {"missed_share", "missed_reach"}:
        return []
    share, ratio = (
        np.asarray(values[name]).reshape(len(values[name]), -1).mean(axis=1)
        if name in values
        else np.asarray(getattr(_today(model), name))
        for name in ("missed_share", "missed_reach")
    )
    beyond_reach = share * (1 - ratio)
    return [int(beyond_reach.argmax()), int(beyond_reach.argmin())]


def undelivered(model: Inputs, programme: Programme) -> list[str]:
    found = _idle(model, programme)
    return _unreached(model, programme) + found if model.has_missed else found


def _unreached(model: Inputs, programme: Programme) -> list[str]:
    """Cautions where a goal needs those who are missed."""
    reason = f"as {percent(float(_today(model).missed_share))} are hard to reach"
    found = [
        f"The {pool} of {who} in {model.start_year + time:g} comes to {percent(share)} of those "
        f"who can be reached, {reason}. It stops when all of those are."
        for pool, who, time, share in coverage.overfull(model, programme)
    ]
    today, most = float(_today(model).treatment_access), _reach(model).max()
    for lever in (lever for lever in programme.levers if lever.kind == "treatment"):
        goal, possible = float(lever.terms["most"]), today + (1 - today) / most
        progress = np.max(np.asarray(lever.values)) / (goal or 1)
        if today + progress * (goal - today) > possible + 1e-6:
            found.append(
                f"Treatment stops at {percent(possible)}, short of {percent(goal)}, {reason}."
            )
    return found


def _idle(model: Inputs, programme: Programme) -> list[str]:
    """Cautions for further doses that nobody is eligible for."""
    used = programme.with_parts(tuple(own for own in programme.parts if own.periods_in_use().size))
    offers, cautions = plan.offers(model, used), []
    for own in (offer.service for offer in offers if not offer.first_doses):
        second = own.among == "one dose"
        if not any(
            set(first.service.sexes) & set(own.sexes)
            and min(first.service.ages) < max(own.ages) + second
            and first.doses(model) <= 3 - 2 * second
            for first in offers
            if first.first_doses
        ):
            cautions.append(
                f'The vaccination with among = "{own.among}" reaches nobody, as no '
                f"{'one-dose course' if second else 'dose'} is given before it, by age "
                f"{max(own.ages)}." + " Give the first with doses = 1." * second
            )
    return cautions
