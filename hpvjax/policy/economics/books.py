"""What an appraisal keeps of its runs, so that it can be priced and discounted again."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.account import HEADINGS
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.prices import PriceList
from hpvjax.core.timeline import Timeline, Times
from hpvjax.numerics.precision import by_precision
from hpvjax.policy.economics.problem import Counted, Prices, countable, rebilled
from hpvjax.solve.pricing import Line, check_prices, price_lines


class Totals(NamedTuple):
    """By member and strategy. The first two are discounted."""

    costs: dict[str, Any]
    """By heading."""
    burden: Any
    doses: Any
    """People vaccinated."""
    injections: Any
    harms: dict[str, Any]
    status: Any
    services: dict[str, Any]

    def among(self, kept: np.ndarray) -> "Totals":
        """Only the `kept` members, or else one row of NaN. Every member's status stays."""

        # Not `jax.tree.map`, which would sort the keys.
        def usable(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: usable(own) for name, own in values.items()}
            return np.asarray(values, dtype=float)[kept] if kept.any() else values[:1] * np.nan

        return Totals(*map(usable, self))._replace(status=np.max(self.status, axis=1))


class Entry(NamedTuple):
    timeline: Timeline
    times: Times
    prices: Prices
    counted: Counted


@dataclasses.dataclass(frozen=True, eq=False)
class Books:
    members: Ensemble
    entries: dict[str, Entry]
    cost: Any

    def totals(self, discount: float) -> Totals:
        def column(figure: Any) -> np.ndarray:
            return _side_by_side([figure(own.counted, own.times) for own in self.entries.values()])

        def present(running: np.ndarray, times: Times) -> np.ndarray:
            middles = np.add(times[1:], times[:-1]) / 2
            return np.diff(np.asarray(running, float)) @ (1 + discount) ** -middles

        def spent(heading: str) -> np.ndarray:
            return column(lambda own, times: present(own.account.spent([heading]), times))

        def each(names: Sequence[str]) -> dict[str, np.ndarray]:
            return {name: column(lambda own, _, name=name: own.totals[name]) for name in names}

        model = self.members.model
        return Totals(
            {heading: spent(heading) for heading in HEADINGS},
            column(lambda own, times: present(own.burden, times)),
            column(lambda own, _: own.doses),
            column(lambda own, _: own.account.under(own.account.units, ["vaccination"])[:, -1]),
            each(countable(model)),
            column(lambda own, _: own.status),
            each(model.harms().services),
        )

    def lines(self) -> dict[str, list[Line]]:
        model = self.members.typical()
        return {
            n: price_lines(own.prices[0], model, own.timeline) for n, own in self.entries.items()
        }

    def repriced(self, cost: Any, listed: Mapping[str, Any]) -> "Books":
        model = self.members.model
        sources = (line.source.split(" + ") for own in self.lines().values() for line in own)
        known = {part.partition("[")[0] for own in sources for part in own} & {*model.parameters()}
        for name in listed:
            match_name("price", name.partition("[")[0], sorted(known))
        members = self.members.replace(**listed) if listed else self.members
        timelines = {name: own.timeline for name, own in self.entries.items()}
        entries = {}
        for name, prices in price_lists(members, cost, timelines).items():
            timeline, times, _, counted = self.entries[name]
            counted = rebilled(members, timeline, prices, times, counted)
            entries[name] = Entry(timeline, times, prices, counted)
        return Books(members, entries, cost)


def price_lists(members: Ensemble, cost: Any, plans: Mapping[str, Timeline]) -> dict[str, Prices]:
    """One cost is stated for the model as it is, and a strategy's own for its changed model."""
    model = members.model
    if not isinstance(cost, Mapping):
        check_prices(shared := PriceList.of(model, cost), members, list(plans.values()))
        return dict.fromkeys(plans, (shared, None))
    named = {match_name("strategy", name, plans): own for name, own in cost.items()}
    if missing := [name for name in plans if name not in named]:
        raise InputError(f"cost is missing for {', '.join(missing)}. Give one for every strategy.")
    found = {name: PriceList.of(plan.changed(model), named[name]) for name, plan in plans.items()}
    for name, own in found.items():
        check_prices(own, members, [plans[name]])
    before = PriceList.of(model, named[next(iter(plans))])
    return {name: (own, before) for name, own in found.items()}


def _side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
    """By member and strategy. A difference from the comparator that is only rounding is none."""
    values = np.stack(columns, axis=1)
    same = np.isclose(values, values[:, :1], rtol=by_precision(1e-12, 3e-7), atol=0)
    return np.where(same, values[:, :1], values)
