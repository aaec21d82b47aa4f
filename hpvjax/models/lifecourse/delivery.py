"""Checking, before a run, that the model can give what a programme asks for."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.interventions import PRODUCTS, TESTS
from hpvjax.core.levers import Lever
from hpvjax.core.parameters import is_traced
from hpvjax.core.parts import Steps
from hpvjax.core.programme import Programme
from hpvjax.core.wording import percent, spaced
from hpvjax.models.lifecourse import ledger, strata, vaccination
from hpvjax.models.lifecourse.grid import GRID, OLDEST, YOUNGEST
from hpvjax.models.lifecourse.inputs import Inputs

_FIRST_DOSES = ("vaccination", "unvaccinated")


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


def most_coverage(model: Inputs, lever: Lever | None) -> float:
    if lever is not None and lever.kind == "treatment":
        return 1.0
    return 1 / float(strata.reach(model, lever.service.only if lever else None, on_host=True).max())


def extremes(model: Inputs, values: Mapping[str, Any]) -> list[int]:
    if not values.keys() & {"missed_share", "missed_reach"}:
        return []
    share, ratio = (
        np.asarray(values.get(name, getattr(model, name)))
        for name in ("missed_share", "missed_reach")
    )
    beyond_reach = share * (1 - ratio)
    return [int(beyond_reach.argmax()), int(beyond_reach.argmin())]


def is_free(model: Inputs, lever: Lever) -> bool:
    service, terms = lever.service, lever.terms
    costs: list[Any] = [terms.get("price", model.cancer_cost)]
    if lever.kind == "vaccination":
        listed = np.asarray(model.vaccine_prices)[PRODUCTS.index(service.product or model.vaccine)]
        costs = [terms.get("price", listed), terms.get("delivery", model.delivery_cost)]
    elif lever.kind == "screening":
        tests = (test for test in (service.test, service.triage) if test)
        first, *triage = (np.asarray(model.test_costs)[TESTS.index(test)] for test in tests)
        costs = [terms.get("price", first), *triage, model.precancer_cost]
    elif lever.kind == "therapeutic_vaccination":
        costs = [terms.get("price", model.therapeutic_cost)]
    return not any(map(float, costs))


def undelivered(model: Inputs, programme: Programme) -> list[str]:
    if not (programme.levers or model.has_missed) or is_traced((model, programme)):
        return []
    return _overbooked(model, programme) + _untreatable(model, programme) + _idle(model, programme)


def _hard_to_reach(model: Inputs) -> str:
    return f", as {percent(float(model.missed_share))} are hard to reach" * model.has_missed


def _untreatable(model: Inputs, programme: Programme) -> list[str]:
    """A caution where a goal for treatment needs those who are missed."""
    kept = np.exp(-float(model.cure_decline) * np.maximum(GRID.centres - 30, 0))
    today, reach = float(model.treatment_access) * kept, strata.reach(model, on_host=True).max()
    for lever in (lever for lever in programme.levers if lever.kind == "treatment"):
        goal = float(lever.terms["most"])
        gain = np.max(np.asarray(lever.values)) / (goal or 1) * np.maximum(goal - today, 0)
        if np.any(over := reach * gain > 1 - today + 1e-6):
            possible = (today + (1 - today) / reach)[over].min()
            return [
                f"Treatment cannot reach {percent(goal)} at every age{_hard_to_reach(model)}. "
                f"With all the others treated, it stops as low as {percent(possible)}."
            ]
    return []


def _idle(model: Inputs, programme: Programme) -> list[str]:
    """Cautions for further doses that nobody is eligible for."""
    used = [part for part in programme.parts if part.periods_in_use().size]
    levers = [part for part in used if isinstance(part, Lever) and part.kind == "vaccination"]
    firsts = [
        (own.sexes, min(own.ages), own.doses or model.vaccine_doses)
        for own in (lever.service for lever in levers)
        if own.among in ("unvaccinated", "everyone")
    ]
    groups = vaccination.targets(model)
    for group in (group for part in used for group in part.groups):
        sex, (youngest, _) = groups[match_name("group", group, groups)]
        firsts.append(((sex,), int(youngest), model.vaccine_doses))
    cautions = []
    for own in (lever.service for lever in levers):
        second = own.among == "one dose"
        eligible = any(
            set(sexes) & set(own.sexes) and age < max(own.ages) + second and doses <= 3 - 2 * second
            for sexes, age, doses in firsts
        )
        if own.among in ("one dose", "vaccinated") and not eligible:
            cautions.append(
                f'The vaccination with among = "{own.among}" reaches nobody, as no '
                f"{'one-dose course' if second else 'dose'} is given before it, by age "
                f"{max(own.ages)}." + " Give the first with doses = 1." * second
            )
    return cautions


def people(
    model: Inputs, column: Lever | str
) -> tuple[tuple[str, str], Float[np.ndarray, "sex strata ages"]]:
    """The pool that an intervention or a group draws on, and how well it reaches each cell."""
    if isinstance(column, Lever):
        return _pool(column), np.asarray(ledger.cells(model, column, on_host=True))
    inside = vaccination.members(model)[list(vaccination.targets(model)).index(column)]
    return _FIRST_DOSES, inside[:, None] * strata.reach(model, on_host=True)[None, :, None]


def in_place(
    model: Inputs, programme: Programme, column: Lever | str, years: np.ndarray
) -> Float[np.ndarray, "2 years"]:
    pool, cells = people(model, column)
    parts = list[Steps](programme.levers) if isinstance(column, str) else _covering(programme)
    if not cells.any() or pool not in (asked := _asked(model, parts, years + 0.5)):
        return np.zeros((2, len(years)))
    # Coverage is full once all but the missed are reached.
    shares = asked[pool][:, cells >= cells.max() * (1 - 1e-6)].clip(max=1) / cells.max()
    return np.stack([shares.min(axis=1), shares.max(axis=1)])


def _covering(programme: Programme) -> list[Steps]:
    steps = (part for part in programme.parts if isinstance(part, Steps))
    return [part for part in steps if part.kind == "coverage" or not part.groups]


def _pool(lever: Lever) -> tuple[str, str]:
    """Coverage adds up between the interventions that draw on the same people."""
    return lever.kind, "unvaccinated" if lever.service.among == "everyone" else lever.service.among


def _asked(
    model: Inputs, parts: list[Steps], times: np.ndarray, *, supplied: bool = False
) -> dict[tuple[str, str], Float[np.ndarray, "times sex strata ages"]]:
    """The shares of each pool that are asked for; with `supplied`, also those under a supply."""
    groups, reach = list(vaccination.targets(model)), strata.reach(model, on_host=True)
    asked: dict[tuple[str, str], Any] = defaultdict(float)
    by_group = np.zeros((len(times), len(groups)))
    for part in parts:
        values = np.pad(np.asarray(part.values), ((1, 1), (0, 0)))
        values = values[np.searchsorted(np.asarray(part.edges), times, side="right")]
        if not isinstance(part, Lever):
            places = [groups.index(match_name("group", group, groups)) for group in part.groups]
            by_group[:, places] += values
        elif supplied or "supply" not in part.terms:
            asked[_pool(part)] += values[..., None, None] * ledger.cells(model, part, on_host=True)
    offers = by_group.clip(max=1)[:, :, None, None] * vaccination.members(model)
    offers = offers[:, :, :, None] * reach[:, None]
    together = 1 - np.prod(1 - offers.clip(max=1), axis=1)
    asked[_FIRST_DOSES] += np.maximum(together, offers.max(axis=1))
    return asked


def _overbooked(model: Inputs, programme: Programme) -> list[str]:
    if not (parts := _covering(programme)):
        return []
    times = np.unique(np.concatenate([np.asarray(part.edges)[:-1] for part in parts]))
    cautions, certain = [], _asked(model, parts, times)
    for (kind, among), asked in _asked(model, parts, times, supplied=True).items():
        sure = np.max(certain[kind, among]) > 1 + 1e-6
        shares, unless = (certain[kind, among], "") if sure else (asked, ", if supplies last")
        if (most := shares.max()) > 1 + 1e-6:
            time, _, _, age = np.unravel_index(np.argmax(shares), shares.shape)
            cautions.append(
                f"The coverage of {spaced(kind)} at age {age + YOUNGEST} in "
                f"{model.start_year + times[time]:g} comes to {percent(most)} of those who can be "
                f"reached{_hard_to_reach(model)}{unless}. Only 100% is given: to the groups first, "
                "then to the interventions in their order."
            )
    return cautions
