"""A shared supply in words, tables and charts."""

import itertools

import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Series, Table
from hpvjax.core.timeline import calendar_year
from hpvjax.core.wording import number, percent
from hpvjax.policy.sharing.result import OPTIMUM, Shares, Sharing
from hpvjax.report.terms import Terms

_SHOWN = 12
_UNUSED = 0.02


def _best(sharing: Sharing) -> Shares:
    return dict(sharing._plans)[OPTIMUM]


def _years(sharing: Sharing) -> np.ndarray:
    return sharing.edges + (calendar_year(sharing._models[0]) or 0)


def _title(sharing: Sharing, group: str) -> str:
    titles = {Terms.of(model).title(group) for model in sharing._models}
    # The routine age may differ between countries.
    return titles.pop() if len(titles) == 1 else f"Routine, {group}"


def _used(sharing: Sharing, plan: Shares) -> np.ndarray:
    """By each country, over the whole plan."""
    return plan.use @ np.diff(sharing.edges)


def _unit(sharing: Sharing) -> str:
    return "people" if sharing._limit == "yearly_doses" else "money"


def _effect(sharing: Sharing) -> str:
    return sharing._effect.replace("dalys", "DALYs")


def summary(sharing: Sharing) -> dict[str, Json]:
    return {
        "converged": sharing.converged,
        "minimised": sharing._effect,
        sharing._limit: sharing._supply.tolist(),
        "averted": sharing.averted,
        "gains": sharing.gains,
        "prices": sharing.prices.tolist(),
        "used": dict(zip(sharing.countries, _used(sharing, _best(sharing)).tolist(), strict=True)),
    }


def describe(sharing: Sharing) -> list[str]:
    averted, used = sharing.averted, _used(sharing, _best(sharing))
    return [
        f"Sharing between {len(sharing.countries)} countries averts {number(averted[OPTIMUM])} "
        f"{_effect(sharing)}",
        *(
            f"{name}: {number(averted[name])}; the optimum averts {percent(gain)} more"
            for name, gain in sharing.gains.items()
        ),
        f"{np.sum(used > 1e-6 * used.max())} countries get a share",
    ]


def cautions(sharing: Sharing) -> list[str]:
    found = list(sharing._notes)
    if not sharing.converged:
        found.append(
            f"The search had not settled: up to {number(sharing._gap)} more {_effect(sharing)} "
            "might be averted. Allow more iterations."
        )
    unused = _best(sharing).use.sum(axis=0) < (1 - _UNUSED) * sharing._supply
    if unused.any():
        years = ", ".join(f"{year:g}" for year in _years(sharing)[:-1][unused])
        found.append(f"Some of the supply is left unused in the periods that begin in {years}.")
    return found


def tables(sharing: Sharing) -> dict[str, Table]:
    countries: Table = {"country": list(sharing.countries)}
    for name, plan in sharing._plans:
        label = name.lower().replace(" ", "_")
        countries[f"{_unit(sharing)}_{label}"] = _used(sharing, plan)
        countries[f"averted_{label}"] = plan.averted
    starts = _years(sharing)[:-1]
    cells = itertools.product(sharing.countries, starts.tolist(), sharing.groups)
    coverage = dict(zip(("country", "year", "group"), zip(*cells, strict=True), strict=True))
    return {
        "countries": countries,
        "periods": {
            "year": starts,
            "supply": sharing._supply,
            "used": _best(sharing).use.sum(axis=0),
            "price": sharing.prices,
        },
        "coverage": coverage | {"coverage": sharing.coverage.ravel()},
    }


def labelled(sharing: Sharing) -> Labelled:
    axes = {
        "plan": [name for name, _ in sharing._plans],
        "country": list(sharing.countries),
        "year": _years(sharing)[:-1].tolist(),
        "group": list(sharing.groups),
    }
    coverage = np.stack([plan.coverage for _, plan in sharing._plans])
    return Labelled({"coverage": (tuple(axes), coverage)}, axes)


def charts(sharing: Sharing) -> list[Chart]:
    used = {name: _used(sharing, plan) for name, plan in sharing._plans}
    largest = np.argsort(-np.max(list(used.values()), axis=0))[:_SHOWN]
    names, unit = np.array(sharing.countries)[largest], _unit(sharing).capitalize()
    reached = np.sum(sharing.coverage > 0.01, axis=0).T
    bars = [Series(names, own[largest], name, "bars") for name, own in used.items()]
    groups = zip(sharing.groups, reached, strict=True)
    steps = [Series(_years(sharing), own, _title(sharing, group), "steps") for group, own in groups]
    return [
        Chart("shares", "The largest shares", "", f"{unit}, over the whole plan", bars),
        Chart("groups", "Who is vaccinated in the optimum", "Year", "Countries", steps),
    ]
