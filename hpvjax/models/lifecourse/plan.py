"""A programme's vaccination as one list of offers, whether it names groups or ages."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hpvjax.core.account import Item
from hpvjax.core.ages import band_label
from hpvjax.core.errors import match_name
from hpvjax.core.levers import Lever, Service
from hpvjax.core.programme import KINDS, Programme
from hpvjax.core.rounds import amounts_by_step, switch_times, yearly_offers
from hpvjax.core.timeline import Timeline
from hpvjax.core.uptake import Amounts, Uptake, capped
from hpvjax.models.lifecourse import strata
from hpvjax.models.lifecourse.grid import GRID, SEXES
from hpvjax.models.lifecourse.inputs import Inputs

Cells = Float[Array, "sex strata ages"]
_LAST_CATCH_UP = 27


class Offer(NamedTuple):
    """Who is offered what. How much, in each year, is a `Level`."""

    service: Service
    kind: Literal["coverage", "catch_up", "doses"] = "coverage"
    """Coverage is a share of those eligible. The other two act on those whom coverage leaves."""
    group: str = ""
    """The model's group that it was written for, if it was."""
    own: int | None = None

    def doses(self, model: Inputs) -> int:
        """For each person."""
        return self.service.doses or (model.vaccine_doses if self.first_doses else 1)

    @property
    def first_doses(self) -> bool:
        return self.service.among in ("unvaccinated", "everyone")

    def by_group(self, model: Inputs) -> dict[Item, Bool[np.ndarray, "sex ages"]]:
        """What it is counted as, in each of the groups that its people fall in."""
        service, left = self.service, chosen(self.service)
        given = Item("vaccination", service.product or model.product(), own=self.own)
        usual = service.doses is None and self.first_doses
        given = given._replace(doses=self.doses(model), usual_course=usual)
        if self.group:
            return {given._replace(group=self.group): left}
        # A routine age may lie inside a band. It is the routine's only if it stands alone.
        found, known = {}, list(groups(model).items())
        for name, members in known if len(service.ages) == 1 else known[::-1]:
            found[given._replace(group=name)] = left & chosen(members)
            left = left & ~chosen(members)
        return {item: own for item, own in (found | {given: left}).items() if own.any()}


class Level(NamedTuple):
    amount: Float[Array, "*years #ages"]
    """A share, or for catch-up a rate."""
    supply: Float[Array, "*years"] | None = None
    """The most doses."""


def groups(model: Inputs) -> dict[str, Service]:
    found = {sex: Service((model.routine_age,), (sex,)) for sex in SEXES}
    for sex, band in itertools.product(SEXES, itertools.pairwise(model.catch_up_ages)):
        found[f"{sex}_{band_label(band).replace('-', '_')}"] = Service(tuple(range(*band)), (sex,))
    return found


def depleted(model: Inputs) -> tuple[str, ...]:
    """The bands, and the routine groups too if a band reaches them younger."""
    reached_younger = any(age < model.routine_age for age in model.catch_up_ages)
    return tuple(name for name in groups(model) if reached_younger or name not in SEXES)


def chosen(service: Service) -> Bool[np.ndarray, "sex ages"]:
    return np.outer(np.isin(SEXES, service.sexes), np.isin(GRID.edges[:-1], service.ages))


def cells(model: Inputs, t: ArrayLike, service: Service) -> Cells:
    """What coverage is multiplied by in each sex, stratum and age."""
    return chosen(service)[:, None] * strata.reach(model, t, service.only)


def offers(model: Inputs, programme: Programme) -> list[Offer]:
    """Those of the groups that `programme` names, and then its interventions'."""
    known = groups(model)
    named = {
        (part.kind, match_name("group", group, known))
        for part in programme.parts
        for group in part.groups
    }
    pairs = [pair for pair in itertools.product(KINDS, known) if pair in named]
    return _to_groups(model, pairs) + [
        Offer(lever.service, own=place if lever.has_price else None)
        for place, lever in enumerate(programme.levers)
        if lever.kind == "vaccination"
    ]


def levels(
    model: Inputs, programme: Programme, years: Int[np.ndarray, " years"], times: tuple[float, ...]
) -> list[Level]:
    """Of each of the `offers`, in each year."""
    found: list[Level] = []
    if to_groups := [offer for offer in offers(model, programme) if offer.group]:
        amounts = amounts_by_step(
            model, programme, np.append(years, years[-1] + 1.0), switch_times(programme, times)
        )
        coverage = amounts.coverage[:, :, None]
        bands = any(own.kind == "coverage" and own.group not in SEXES for own in to_groups)
        if bands and not Timeline.of(model, programme).whole_years:
            ages = np.stack([chosen(own).any(axis=0) for own in groups(model).values()])
            coverage = yearly_offers(model, programme, years, ages)
        found += _levels(model, to_groups, amounts._replace(coverage=coverage))
    return found + [_of_lever(own, years) for own in programme.levers if own.kind == "vaccination"]


def standing(model: Inputs, uptake: Uptake) -> tuple[list[Offer], list[Level]]:
    found = _to_groups(model, list(itertools.product(("coverage", "catch_up"), groups(model))))
    amounts = Amounts(uptake.coverage[:, None], uptake.catch_up, None)
    return found, list(_levels(model, found, amounts))


def asked(model: Inputs, t: ArrayLike, offer: Offer, level: Level) -> Cells:
    """The share of each cell that an offer asks for, before any supply."""
    if offer.kind == "doses":
        ratios = strata.against_the_rest(model, t, "missed_reach")
        return chosen(offer.service)[:, None] * jnp.asarray(ratios)
    shares = level.amount * cells(model, t, offer.service)
    return -jnp.expm1(-shares) if offer.kind == "catch_up" else capped(shares, 1.0)


def _of_lever(lever: Lever, years: np.ndarray) -> Level:
    supply = lever.terms.get("supply")
    return Level(
        lever.by_year(years)[:, None], None if supply is None else jnp.full(len(years), supply)
    )


def _to_groups(model: Inputs, named: Sequence[tuple[Any, str]]) -> list[Offer]:
    """A routine group's catch-up reaches the ages above it."""
    known, first = groups(model), model.routine_age + 1
    older = tuple(range(first, max(first + 1, _LAST_CATCH_UP, *model.catch_up_ages)))
    return [
        Offer(known[name]._replace(ages=older), kind, name)
        if kind == "catch_up" and name in SEXES
        else Offer(known[name], kind, name)
        for kind, name in named
    ]


def _levels(model: Inputs, to_groups: Sequence[Offer], amounts: Amounts) -> Iterator[Level]:
    names = list(groups(model))
    for service, kind, group, _ in to_groups:
        place = names.index(group)
        if kind == "catch_up":
            yield Level(amounts.catch_up[..., place, None])
        elif kind == "doses":
            supply = model.vaccine_doses * amounts.supply[..., place]
            yield Level(jnp.ones_like(supply)[..., None], supply)
        elif group in SEXES or model.routine_age not in service.ages:
            yield Level(amounts.coverage[..., place, :])
        else:
            # At the routine age, a band reaches no more than the routine leaves.
            own, routine = (
                amounts.coverage[..., names.index(n), :] for n in (group, *service.sexes)
            )
            there = (GRID.edges[:-1] == model.routine_age).reshape(*(1,) * (own.ndim - 1), -1)
            yield Level(jnp.where(there & (own + routine > 1), 1 - routine, own))
