"""Many countries in words, tables and maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Series, Shown, Table
from hpvjax.core.wording import capitalised, number, percent, rough, spaced
from hpvjax.policy.world import ELIMINATION, Place, World, agrees
from hpvjax.report.tables import records
from hpvjax.report.terms import some
from hpvjax.report.views.world_map import world_map

ASSUMPTIONS = (
    "Every figure is at a country's best fit. `hpvjax country` gives the uncertainty, and says "
    "which inputs are national, regional or assumed.",
    "The vaccine is one dose against types 16 and 18, with some cross-protection, for life.",
    "Cases averted and the year of elimination are for a strategy that is kept up for a century. "
    "The cost for each DALY is for twenty years of it, over whole lives, discounted at 3%.",
    "Prices, screening so far and cancer treatment are assumed by income group. Screening so far "
    "goes on under every strategy. There is no HIV, and no other cancer.",
    "The maps' outlines are rough, and imply no view on any border.",
)
_HEADLINE = "Girls with catch-up"
_LISTED = 12
# The range that the lifecourse model's own review allows.
_MUCH_PRECANCER = 0.06


def _column(world: World, name: str) -> np.ndarray:
    return np.array([getattr(place, name) for place in world._places])


def _agreeing(world: World) -> np.ndarray:
    cases, deaths = (agrees(world._found[n], _column(world, n)) for n in ("cases", "deaths"))
    return cases & deaths


def _averted(world: World, name: str) -> np.ndarray:
    totals = world._forecast(f"century_{name}")
    return totals[:, :1] - totals


def _per_daly(cost: np.ndarray, dalys: np.ndarray) -> np.ndarray:
    return cost / np.where(dalys > 0, dalys, np.nan)


def _last_year(world: World) -> int:
    return world.start_year + world._found["incidence"].shape[-1] - 1


def _figures(world: World) -> dict[str, np.ndarray]:
    """By country and strategy."""
    cost, dalys = world._forecast("extra_cost"), world._forecast("dalys_averted")
    return {
        "elimination_year": world._elimination(),
        "final_incidence": world._forecast("incidence")[..., -1],
        "cases_averted": _averted(world, "cases"),
        "deaths_averted": _averted(world, "deaths"),
        "extra_cost": cost,
        "dalys_averted": dalys,
        "cost_per_daly": _per_daly(cost, dalys),
    }


def _totals(world: World) -> Table:
    sums = {name: np.nansum(own, axis=0) for name, own in _figures(world).items()}
    return {
        "strategy": list(world.strategies),
        "countries_eliminating": np.isfinite(world._elimination()).sum(axis=0),
        "cases_averted": sums["cases_averted"],
        "deaths_averted": sums["deaths_averted"],
        "cost_per_daly": _per_daly(sums["extra_cost"], sums["dalys_averted"]),
    }


def _countries(world: World) -> Table:
    found, flagged, shown = world._found, world.flagged, world.strategies.index(_HEADLINE)
    table: Table = {name: _column(world, name).tolist() for name in (*Place._fields[:4], "data")}
    for name in ("cases", "deaths", "standardised_incidence"):
        table |= {name: found[name], f"globocan_{name}": _column(world, name)}
    table |= {name: found[name] for name in ("median_causal_age", "deviance")}
    table |= {n: _figures(world)[n][:, shown] for n in ("elimination_year", "cost_per_daly")}
    return table | {
        "flagged": [code in flagged for code in world.codes],
        "reason": [flagged.get(code, "") for code in world.codes],
    }


def tables(world: World) -> dict[str, Table]:
    strategies = {
        name: np.repeat(_column(world, name), len(world.strategies)).tolist()
        for name in ("code", "country")
    }
    strategies["strategy"] = list(world.strategies) * len(world.codes)
    return {
        "countries": _countries(world),
        "totals": _totals(world),
        "strategies": strategies
        | {name: values.ravel() for name, values in _figures(world).items()},
    }


def summary(world: World) -> dict[str, Json]:
    return {
        "start_year": world.start_year,
        "fitted": len(world.codes) - len(world.flagged),
        "flagged": world.flagged,
        "totals": records(_totals(world)),
        "countries": records(_countries(world)),
    }


def describe(world: World) -> list[str]:
    count, fitted = len(world.codes), np.nansum(world._found["cases"])
    lines = [
        f"{count - len(world.flagged)} of {count} countries fitted",
        f"Cases and deaths are within 10% of GLOBOCAN's, or within sampling error, in "
        f"{_agreeing(world).sum()}; cases in all are {number(fitted)} against "
        f"{number(_column(world, 'cases').sum())}",
    ]
    for row in records(_totals(world))[1:]:
        cost = row["cost_per_daly"]
        lines.append(
            f"{row['strategy']}: {rough(row['cases_averted'])} cases averted by "
            f"{_last_year(world)}, with elimination in {row['countries_eliminating']}"
            + ("; saves money" if cost < 0 else f"; {cost:,.0f} dollars a DALY" * (cost >= 0))
        )
    return [
        *lines,
        f"Each is against {world.strategies[0].lower()}, in which vaccination stops, at the best "
        "fit. Elimination is under "
        f"{ELIMINATION:g} cases per 100,000 women. The main table is for {_HEADLINE.lower()}",
    ]


def cautions(world: World) -> list[str]:
    messages = (
        (
            np.isin(world.codes, list(world.flagged)),
            "The fit is not reliable for {}: they have no forecast, and are in no total.",
        ),
        (
            _column(world, "data") != "national",
            "The cancer figures are estimated from neighbours for {}.",
        ),
        (
            world._found["precancer_prevalence"] > _MUCH_PRECANCER,
            f"The fit needs precancer in over {percent(_MUCH_PRECANCER)} of women of 30 to 49 in "
            "{}, partly because it has no HIV. That flatters screening there.",
        ),
    )
    names = _column(world, "country")
    return [text.format(some(names[own].tolist(), _LISTED)) for own, text in messages if own.any()]


def labelled(world: World) -> Labelled:
    years = range(world.start_year, _last_year(world) + 1)
    axes: dict[str, Any] = {"country": world.codes, "strategy": world.strategies, "year": years}
    return Labelled({"standardised_incidence": (tuple(axes), world._forecast("incidence"))}, axes)


def charts(world: World) -> list[Chart]:
    table, end = _countries(world), _last_year(world)
    maps = (
        ("elimination", f"Year of elimination: {_HEADLINE.lower()}", f"{end}: later, or never",
         np.minimum(table["elimination_year"], end)),
        ("burden", "Fitted incidence, standardised", "Cases a year per 100,000 women",
         np.where(table["flagged"], np.nan, table["standardised_incidence"])),
    )  # fmt: skip
    incidence, years = world._forecast("incidence"), np.arange(world.start_year, end + 1)
    people = _column(world, "population") * ~np.array(table["flagged"])
    mean = np.tensordot(people / max(people.sum(), 1), np.nan_to_num(incidence), axes=1)
    misses = [
        Series(np.log10(seen), world._found[name] / seen - 1, name.capitalize(), "cloud")
        for name in ("cases", "deaths")
        for seen in [np.maximum(_column(world, name), 1)]
    ]
    return [
        *(
            world_map(name, title, label, dict(zip(world.codes, values, strict=True)))
            for name, title, label, values in maps
        ),
        Chart(
            "incidence", "Incidence, weighted by today's populations", "Year",
            "Cases a year per 100,000 women",
            [Series(years, own, name) for name, own in zip(world.strategies, mean, strict=True)],
            levels=[(ELIMINATION, "")],
        ),
        Chart(
            "fit", "The fit against GLOBOCAN", "GLOBOCAN's yearly count, as a power of ten",
            "Difference", misses, levels=[(-0.1, ""), (0.1, "")], percent=True,
        ),
    ]  # fmt: skip


def shown_tables(frames: Mapping[str, Any]) -> tuple[list[Shown], list[Shown]]:
    """The tables to show at once, and those to fold away, for the countries or for a sharing."""

    def shown(name: str, caption: str) -> list[Shown]:
        if name not in frames:
            return []
        frame = frames[name].drop(columns=["code", "flagged", "deviance"], errors="ignore")
        headings = [capitalised(spaced(c)).replace("daly", "DALY") for c in frame.columns]
        headings = [heading.replace("Globocan", "GLOBOCAN's") for heading in headings]
        rows = [list(map(_cell, row, frame.columns)) for row in frame.itertuples(index=False)]
        return [Shown(caption, headings, rows)]

    short = shown("totals", "All the countries together") + shown("periods", "Supply and its price")
    return short, shown("countries", "Each country")


def _cell(value: Any, column: str) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if np.isnan(value):
        return ""
    if "year" in column:
        return "later, or never" if np.isinf(value) else f"{value:g}"
    return rough(value)
