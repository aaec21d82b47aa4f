"""Resolving a study's prices before it runs, and refusing a list that contradicts itself."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.account import Item
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.parameters import is_traced, split_element
from hpvjax.core.parts import Steps
from hpvjax.core.prices import COST, CostFunction, PriceList, by_name
from hpvjax.core.programme import Programme
from hpvjax.core.wording import number
from hpvjax.runtime.programs import compiled

# Prices further than this above the defaults are of another market, or in another currency.
_OTHER_SCALE = 3.0
_DELIVERY = "delivery"


class Line(NamedTuple):
    """One row of the price list."""

    item: Item
    lever: Lever | None
    """The intervention that has this price of its own, if one has."""
    price: float | None
    """`None` where a function of coverage gives it."""
    source: str


def price_lines(prices: PriceList, model: Model, programme: Programme) -> list[Line]:
    """The price of all that `programme` gives from time 0 on."""
    model, used, lines = programme.changed(model), _from_now(programme), []
    for item in model.items(used):
        each, source, _ = prices.price(model, item, used.levers)
        lever = None if item.own is None else used.levers[item.own]
        lines.append(Line(item, lever, None if each is None else float(each), source))
    return lines


def check_prices(
    prices: PriceList, members: Ensemble, programmes: Sequence[Programme], *, whole: bool = False
) -> None:
    """Refuse an item with two prices or none, and a default beside prices of another scale.

    The price of delivery may be for other products, unless `programmes` are the `whole` study's.
    """
    if is_traced((prices, members, programmes)):
        return
    for name, amount in vars(prices.cost).items():
        if isinstance(amount, Mapping):
            by_name(amount, members.model, name, None if name == "price" else 0.0)
    courses = {(batch.model.product(), batch.model.course()) for batch in members.batches}
    if len(courses) > 1 and prices.stated:
        raise InputError(
            "cost is for one vaccine and course, but the members differ in theirs. Leave it out "
            "and give the model's own prices, or compare the vaccines as strategies."
        )
    found = [(own, price_lines(prices, members.model, own)) for own in programmes]
    every = [line for _, lines in found for line in lines]
    used = {part for line in every for part in line.source.split(" + ")}
    used |= set() if whole else {_DELIVERY}
    # One price for all, once it serves some people, leaves the others free to have their own.
    claimed = {line.item.group for line in every if line.source == COST}
    if not claimed or isinstance(prices.cost.price, Mapping):
        claimed = {"", *members.model.groups}
    for programme, lines in found:
        changed = members.replace(**programme.change.given) if programme.change else members
        each = (_problems(prices, changed, line, used, claimed) for line in lines)
        for problem in itertools.chain(_rival_goals(lines), *each):
            raise InputError(problem)


def _problems(
    prices: PriceList, members: Ensemble, line: Line, used: set[str], claimed: set[str]
) -> Iterator[str]:
    item, model = line.item, members.model
    rival = line.lever is not None and line.lever.service.only is None and item.group in claimed
    what = f"{item.what or 'A'} dose".capitalize() + f" for {item.group}" * bool(item.group)
    stated = _from_cost(prices, model, item) if prices.covers(item) else None
    listed = model.listed_prices(item)
    if line.source == COST:
        if stated is None:
            yield (
                f"cost has no price for vaccinating {item.group or 'ages outside the groups'}. "
                "Give them one, or vaccinate only those who have one."
            )
        for part, (value, where) in listed.items():
            idle = not used & {part, where} and value is not None and _is_set(members, where)
            if idle and (_is_path(model, where) or not _same(stated, _listed(model, item))):
                yield (
                    f"{what} has two prices: {number(stated or 0)} with its delivery in cost, and "
                    f"another in {where}. Keep one."
                )
    elif line.price is None:
        yield f"{item.what} has no price. Give it one where it is defined."
    elif rival and stated is not None and not _same(stated, line.price):
        yield (
            f"{what} has two prices, with its delivery: {number(line.price)} in its intervention, "
            f"and {number(stated)} in cost. Keep one."
        )
    elif (where := listed["price"][1]) in line.source and not _is_set(members, where):
        for other, given, usual in _siblings(prices, members, item, where):
            if given and given > _OTHER_SCALE * usual:
                yield (
                    f"{item.what} has only its default price, {number(line.price)}. That is not on "
                    f"the scale of {other}, which is {number(given)} where the default is "
                    f"{number(usual)}. Set {where}, or give the intervention its price."
                )


def _siblings(
    prices: PriceList, members: Ensemble, item: Item, where: str
) -> Iterator[tuple[str, float | None, float]]:
    """The other prices of the same list, each as it is and by default."""
    model, (name, element) = members.model, split_element(where)
    for label in model.elements([name]) if element else ():
        yield label, float(model.value(label)), _default(model, label)
    if prices.covers(own := item._replace(what=prices.vaccine, group=model.groups[0])):
        yield "a dose in cost", _from_cost(prices, model, own), _listed(model, own) or 1.0


def _rival_goals(lines: Sequence[Line]) -> Iterator[str]:
    goals = [line for line in lines if line.lever is not None and line.lever.kind == "treatment"]
    for (_, first, one, _), (_, second, other, _) in itertools.combinations(goals, 2):
        assert first is not None and second is not None
        ends = np.array([np.asarray(own.edges)[[0, -1]] for own in (first, second)])
        same = _same(float(first.terms["most"]), float(second.terms["most"]))
        if same and ends[:, 0].max() < ends[:, 1].min() and not _same(one, other):
            yield f"One goal for treatment has two prices, {one:g} and {other:g}. Keep one."


def _from_cost(prices: PriceList, model: Model, item: Item) -> float | None:
    """The price of a dose that `cost` gives these people, if it gives one."""
    if prices.function is None:
        amounts = jax.tree.leaves(prices.cost.price)
        if not item.group and len(set(map(float, amounts))) > 1:
            return None
        return float(prices.price(model, item._replace(own=None), ()).each)
    if not item.group:
        return None
    each = float(np.asarray(_average(prices.function, model))[model.groups.index(item.group)])
    return each / prices.course if each else None


@compiled
def _average(function: CostFunction, model: Model) -> Float[Array, " groups"]:
    """For a person of each group alone: at half coverage, or else near full coverage."""
    alone, money = np.eye(len(model.groups)), jax.vmap(lambda row: function.at(model, row))
    half, most = ((money(level * alone) - money(0 * alone)) / level for level in (0.5, 0.99))
    return jax.numpy.where(half != 0, half, most) / model.cohorts()


def _listed(model: Model, item: Item) -> float | None:
    parts = [value for value, _ in model.listed_prices(item).values()]
    return None if any(part is None for part in parts) else sum(map(float, parts))


def _default(model: Model, label: str) -> float:
    name, index = model.locate(label)
    return float(np.asarray(model.spec(name).default)[index])


def _is_set(members: Ensemble, where: str) -> bool:
    """Whether the user gave a listed price, or let it vary."""
    if split_element(where)[0] not in members.model.parameters() or _is_path(members.model, where):
        return where != "the default"
    ends = (batch.member(end) for batch in members.batches for end in (0, -1))
    return not all(_same(float(own.value(where)), _default(own, where)) for own in ends)


def _is_path(model: Model, where: str) -> bool:
    return callable(getattr(model, split_element(where)[0], None))


def _same(first: Any, second: Any) -> bool:
    return None not in (first, second) and bool(np.isclose(first, second, rtol=1e-4, atol=0))


def _from_now(programme: Programme) -> Programme:
    parts = []
    for part in (part.between(0, np.inf) for part in programme.parts):
        if isinstance(part, Steps):
            part = part.only(np.any(np.asarray(part.values)[np.diff(part.edges) > 0] != 0, axis=0))
        parts += [part] * bool(part.periods_in_use().size)
    return Programme(tuple(parts))
