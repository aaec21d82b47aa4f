"""Tidy tables as a reader sees them: captions, headings in words, and intervals in place."""

import math
from typing import Any

import numpy as np

from hpvjax.core.presentation import Shown, Table
from hpvjax.core.wording import capitalised, percent, rough, spaced, with_interval
from hpvjax.inference.observations import PROPORTIONS, band_text
from hpvjax.report.terms import Terms, noun

_MOST_ROWS = 150
_CAPTIONS = {
    "schedule": "Coverage and people vaccinated in each period",
    "comparison": "The schedule beside other plans",
    "use": "What the schedule gives and spends in each year",
    "shadow_prices": "What one more unit of each limit would gain, in every year if it is yearly",
    "options": "The best allocation and its runners-up",
    "front": "What each deadline takes",
    "cost_effectiveness": "Discounted costs and effects in full",
    "undiscounted_outcomes": "Outcomes without discounting",
    "prices": "The price of each item, and where it was set",
    "information": "What knowing each unknown would be worth",
    "fit": "Each observation beside its fitted value",
    "plausibility": "The fitted model against published ranges",
    "estimates": "Fitted parameters, with 95% intervals",
    "structures": "The rival structures",
    "indices": "Influence of each input, with any 95% interval",
}
# Raw runs and curves, which a chart shows better.
_UNSHOWN = ("draws", "accepted", "runs", "sweep", "profile", "acceptability", "account")
_HEADINGS = {
    "doses": "People vaccinated",
    "injections": "Doses given",
    "feasible": "Within targets and limits",
    "icer": "Cost for each one averted (ICER)",
    "probability": "Chance of meeting the target",
    "probability_error": "Its standard error",
    "probability_best": "Chance of being the best value",
    "evppi": "Worth of knowing it",
    "number_needed": "People vaccinated for each case averted",
    "doses_needed": "Doses for each case averted",
    "aic": "AIC",
    "aic_above_best": "AIC above the best",
    "prcc": "PRCC",
    "strategy": "Plan",
}
_SHARES = ("coverage", "probability", "weight")


def shown_tables(tables: dict[str, Table], terms: Terms) -> dict[str, Shown]:
    """Those of a step's tables that are short enough to read."""
    found = {}
    for name, table in tables.items():
        if name not in _UNSHOWN and len(next(iter(table.values()))) <= _MOST_ROWS:
            caption = _CAPTIONS.get(name, _heading(name, terms))
            found[name] = shown(caption, _reworded(name, table, terms), terms)
    return {name: table for name, table in found.items() if table.rows}


def shown(caption: str, table: Table, terms: Terms) -> Shown:
    columns = {name: _listed(values) for name, values in table.items()}
    cells = {}
    for name, values in columns.items():
        stem, _, end = name.rpartition("_")
        if end in ("low", "high") and stem in columns:
            continue
        share = name.startswith(_SHARES) or terms.is_share(name)
        ends = [columns.get(f"{name}_{end}", [None] * len(values)) for end in ("low", "high")]
        own = [_cell(name, row, terms, share) for row in zip(values, *ends, strict=True)]
        if any(own):
            cells[_heading(name, terms)] = own
    return Shown(caption, list(cells), list(zip(*cells.values(), strict=True)))


def records(table: Table) -> list[dict[str, Any]]:
    """The rows, in plain values."""
    rows = zip(*map(_listed, table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]


def _listed(values: Any) -> list[Any]:
    return [v.item() if isinstance(v, np.generic) else v for v in values]


def _heading(column: str, terms: Terms) -> str:
    if column.startswith("coverage."):
        return terms.title(column.partition(".")[2])
    words = _HEADINGS.get(column, noun(column)).replace("dalys", "DALYs")
    words = words.replace("per 1000", "for each 1,000 vaccinated")
    return capitalised(words.replace("number needed ", "People vaccinated to avert one of the "))


def _cell(column: str, row: tuple[Any, ...], terms: Terms, share: bool) -> str:
    value, low, high = row
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return terms.model.in_words(value) if column in ("parameter", "input", "unknown") else value
    if "year" in column or math.isinf(value):
        return f"{value:g}"
    if column in ("aic", "aic_above_best", "log_likelihood"):
        return f"{value:,.1f}"
    return f"{value:,}" if isinstance(value, int) else with_interval(value, low, high, share=share)


def _reworded(name: str, table: Table, terms: Terms) -> Table:
    table = dict(table)
    if name == "fit":
        return _fit(table)
    if name == "plausibility":
        return _plausibility(table)
    if name == "schedule":
        periods = map(terms.span, table.pop("from_year"), table.pop("to_year"))
        table = {"who": list(map(terms.title, table.pop("group"))), "when": list(periods), **table}
        used = np.asarray(table["coverage"]) > 5e-4
        return {column: np.asarray(values)[used] for column, values in table.items()}
    if name == "information":
        return {c: np.asarray(v)[np.asarray(table["evppi"]) > 0] for c, v in table.items()}
    if name == "estimates":
        table.pop("standard_error", None)
        table["meaning"] = [terms.model.spec(label).description for label in table["parameter"]]
    if main := next((column for column in ("estimate", "prcc") if column in table), None):
        table = {f"{main}_{c}" if c in ("low", "high") else c: v for c, v in table.items()}
    return table


def _fit(table: Table) -> Table:
    rows = records(table)

    def valued(row: dict[str, Any], name: str, prefix: str) -> str:
        low, high = row.get(f"{prefix}low"), row.get(f"{prefix}high")
        return with_interval(row[name], low, high, share=row["quantity"] in PROPORTIONS)

    def band(row: dict[str, Any]) -> str:
        known = row.get("from") is not None and not math.isnan(row["from"])
        return band_text((row["from"], row["to"])) if known else ""

    expected = "fitted (95% of new surveys)" if "predictive_low" in table else "fitted"
    return {
        **{c: table[c] for c in ("structure",) if c in table},
        "quantity": [capitalised(spaced(name)) for name in table["quantity"]],
        "ages, or years followed": list(map(band, rows)),
        **{c: table[c] for c in ("group", "type", "year") if c in table},
        "observed (95% interval)": [valued(row, "observed", "") for row in rows],
        expected: [valued(row, "fitted", "predictive_") for row in rows],
    }


def _plausibility(table: Table) -> Table:
    def judged(value: float, unit: str, least: float, most: float) -> tuple[str, str, str]:
        ends = [measured(end, unit) for end in (least, most) if math.isfinite(end)]
        allowed = "".join(f"at {'least' if math.isfinite(least) else 'most'} {end}" for end in ends)
        if len(ends) == 2:
            allowed = f"{measured(least, unit if unit == 'proportion' else '')} to {ends[1]}"
        verdict = "plausible" if least <= value <= most else "NOT PLAUSIBLE"
        return measured(value, unit), allowed, verdict * bool(ends)

    rows = map(judged, *(table[c] for c in ("fitted", "unit", "least", "most")))
    columns = zip(("in the fit", "plausible", "verdict"), zip(*rows, strict=True), strict=True)
    return {c: table[c] for c in ("structure", "finding") if c in table} | dict(columns)


def measured(value: float, unit: str) -> str:
    if unit == "proportion":
        return percent(value)
    return f"{rough(value)} {unit.removesuffix('ratio')}".strip()
