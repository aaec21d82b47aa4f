"""A scenario's `[cost]`, which prices a vaccination alike however a plan writes it."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import numpy as np

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, split_element
from hpvjax.core.programme import Programme
from hpvjax.core.wording import number
from hpvjax.policy.costs import Cost, by_group
from hpvjax.report.levers import action
from hpvjax.scenario import sections

_MODELS_OWN = ("vaccine_prices", "delivery_cost")


def cost_of(section: sections.Cost | None, model: Model) -> Cost | None:
    """A group that a table of `doses_per_person` leaves out has the model's course."""
    if section is None:
        return None
    given = section.given()
    if isinstance(doses := section.doses_per_person, dict):
        named = {match_name("group", name, model.groups): own for name, own in doses.items()}
        given["doses_per_person"] = dict.fromkeys(model.groups, model.course()) | named
    cost = Cost(**given)
    eqx.filter_eval_shape(lambda m, cost: cost(m, *m.no_uptake()), model, cost)
    return cost


def with_course(cost: Cost, model: Model, changed: Model) -> Cost:
    """`cost` for a plan that changes the course, in the groups whose doses were the model's."""
    doses = _stated(cost, model)
    if changed.course() == model.course() or changed.groups != model.groups:
        return cost
    doses = np.where(doses == model.course(), changed.course(), doses)
    if np.array_equal(doses, _stated(cost, model)):
        return cost
    return Cost(cost.price, cost.convexity, dict(zip(model.groups, doses, strict=True)))


def _stated(cost: Cost, model: Model) -> np.ndarray:
    return np.asarray(by_group(cost.doses_per_person, model, "doses_per_person", 1.0))


def ages_of(model: Any) -> dict[str, tuple[str, range]]:
    """The sex and ages of each group, in a model that has them."""
    from hpvjax.models.lifecourse.model import Lifecourse
    from hpvjax.models.lifecourse.vaccination import targets

    found = targets(model) if isinstance(model, Lifecourse) else {}
    return {name: (sex, range(*map(int, band))) for name, (sex, band) in found.items()}


class Prices:
    """Gives each vaccination by age that has no price the price of the groups that it reaches."""

    def __init__(
        self, section: sections.Cost | None, model: Any, changed: Collection[str], notes: list[str]
    ) -> None:
        self.cost = cost_of(section, model)
        self._section, self._model, self._notes = section, model, notes
        self._unused = [name for name in changed if split_element(name)[0] in _MODELS_OWN]

    def given_to(self, programme: Programme) -> Programme:
        if self._section is None or self._section.price is None:
            return programme
        parts = programme.parts
        return programme.with_parts(
            tuple(self._priced(own) if own.kind == "vaccination" else own for own in parts)
        )

    def _priced(self, lever: Any) -> Lever:
        model, terms = self._model, lever.terms
        if not np.any(lever.periods_in_use() > 0) and np.any(np.asarray(lever.edges) < 0):
            # What was given before time 0 is charged to no plan.
            return _at(lever, 0.0)
        if not ages_of(model) or lever.service.product not in (None, model.vaccine):
            return lever
        price, what = self._price(lever), f"To {action(lever, 'some')}"
        if terms.keys() & {"price", "delivery"}:
            own = float(terms.get("price", math.nan) + terms.get("delivery", model.delivery_cost))
            if price is not None and abs(own - price) > 1e-4 * price:
                self._notes.append(
                    f"{what} costs {number(own)} a dose in one place, and {number(price)} in "
                    "[cost]. Plans may differ by their prices alone: leave out the first."
                )
            return lever
        if price is None:
            raise InputError(
                f"{what} has no one price in [cost]. Give it its own price, or keep it within "
                "groups that cost the same."
            )
        assert self.cost is not None
        if np.any(by_group(self.cost.convexity, model, "convexity", 0.0)):
            self._notes.append(
                "A vaccination by age has the price in [cost] without its convexity, so it costs "
                "less than the same coverage of a group."
            )
        self._notes += [
            f"[cost] has the price of a dose with its delivery, so {name} is used only for a "
            "vaccination with its own product, price or delivery."
            for name in self._unused
        ]
        return _at(lever, price)

    def _price(self, lever: Lever) -> float | None:
        """For a dose. With the model's course, a person costs what one of the group does."""
        assert self.cost is not None
        model, service = self._model, lever.service
        prices = np.asarray(by_group(self.cost.price, model, "price", None))
        doses, first = _stated(self.cost, model), service.among in ("unvaccinated", "everyone")
        if first and (service.doses is None or np.all(doses == 1)):
            prices = prices * doses / (service.doses or model.course())
        groups = list(zip(ages_of(model).values(), prices.tolist(), strict=True))
        # A routine age may lie inside a band. It is the routine's only if it stands alone.
        groups = groups if len(service.ages) == 1 else groups[::-1]
        anyone = prices[0].item() if np.ptp(prices) == 0 else None
        found = {
            next((price for (of, ages), price in groups if of == sex and age in ages), anyone)
            for sex in service.sexes
            for age in service.ages
        }
        return found.pop() if len(found) == 1 else None


def _at(lever: Lever, price: float) -> Lever:
    terms = {"price": as_floats(price), "delivery": as_floats(0.0)}
    return dataclasses.replace(lever, terms=lever.terms | terms)
