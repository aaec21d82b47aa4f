"""The price list and the account as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpvjax.core.account import Item
from hpvjax.core.levers import Lever
from hpvjax.core.presentation import Table
from hpvjax.core.wording import capitalised, listed
from hpvjax.report.terms import Terms, action, test_name
from hpvjax.solve.pricing import Line

COLUMNS = {
    "vaccination": "vaccination_cost",
    "tests": "screening_cost",
    "precancer": "precancer_cost",
    "cancer": "treatment_cost",
    "therapeutic": "therapeutic_cost",
    "usual_screening": "usual_screening_cost",
    "care": "care_cost",
}
"""The column that holds each heading's money."""


def label(item: Item, lever: Lever | None, terms: Terms) -> str:
    what = str(item.what or "care")
    if item.heading == "vaccination":
        whom = f" for {terms.group(item.group)}" if item.group and lever is None else ""
        what = (f"{item.what} dose" if item.what else "dose") + whom
    elif item.heading == "tests":
        what = test_name(item.what)
    elif item.heading == "usual_screening":
        what = f"{what} in usual screening"
    return capitalised(what) + ("" if lever is None else f", to {action(lever, 'some')}")


def price_table(lines: Mapping[str, Sequence[Line]], terms: Terms) -> Table:
    """A row for each item. One whose price differs between the plans has a row for each price."""
    plans: dict[tuple[str, Any, str], list[str]] = {}
    for name, own in lines.items():
        for item, lever, price, source in own:
            plans.setdefault((label(item, lever, terms), price, source), []).append(name)
    items = [item for item, _, _ in plans]
    return {
        "item": [
            item + f" ({listed(list(dict.fromkeys(names)))})" * (items.count(item) > 1)
            for item, names in zip(items, plans.values(), strict=True)
        ],
        "price": [np.nan if price is None else price for _, price, _ in plans],
        "from": [source for _, _, source in plans],
    }


def account_table(books: Any, terms: Terms) -> Table:
    """What each strategy gives and spends, undiscounted, as a mean over the members."""
    rows, weights = [], np.asarray(books.members.weights, float)
    for name, (timeline, times, _, counted) in books.entries.items():
        edges, account = np.union1d(np.arange(times[-1]), times[-1]), counted.account
        means = np.average([account.units, account.money], axis=1, weights=weights)
        by_label: dict[tuple[str, str], Any] = {}
        for item, running in zip(account.items, np.moveaxis(means, -1, 0), strict=True):
            lever = None if item.own is None else timeline.levers[item.own]
            key = COLUMNS[item.heading], label(item, lever, terms)
            yearly = np.diff([np.interp(edges, times, own) for own in running])
            by_label[key] = by_label.get(key, 0) + yearly
        rows += [
            (name, year + (terms.start_year or 0), *key, quantity, cost)
            for key, yearly in by_label.items()
            for year, quantity, cost in zip(edges.tolist(), *yearly.tolist(), strict=False)
            if quantity or cost
        ]
    names = ("strategy", "year", "heading", "item", "quantity", "cost")
    return {name: [row[place] for row in rows] for place, name in enumerate(names)}
