"""What every kind of fit shows: its estimates, and predictions beside observations."""

from collections import defaultdict
from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Series, Table
from hpvjax.core.wording import spaced
from hpvjax.inference.observations import (
    COHORTS,
    PROPORTIONS,
    RATES,
    SHARES,
    Observations,
    Row,
    band_text,
    row_label,
)

_MOST_PANELS = 12
_Y_LABELS = {
    "precancer_prevalence": "Women with CIN2 or CIN3",
    "precin_prevalence": "Women infected, without CIN2 or CIN3",
    "precancer_type_share": "Share of CIN2 and CIN3",
    "cin3_type_share": "Share of CIN3",
    "precin_type_share": "Share of infections without CIN2 or CIN3",
}


def estimates_table(result: Any, units: list[str], **more: Any) -> Table:
    low, high = np.array(list(result.intervals.values())).T
    found = {"parameter": list(result.estimates), "estimate": list(result.estimates.values())}
    return found | more | {"low": low, "high": high, "unit": units}


def fit_charts(data: Observations, predicted: np.ndarray, predictive: Any) -> list[Chart]:
    """A chart for each quantity, split by group and type where rows run over age or time.

    `predictive` is the interval in which the model expects new data, if it is known.
    """
    table = data.table()
    years, panels = defaultdict(set), defaultdict(list)
    for row in data.rows:
        years[row.selection].add(row.year)
    for i, row in enumerate(data.rows):
        what = row.selection
        if what.quantity == "clearance":
            continue
        if what.band is not None and what.quantity not in SHARES + COHORTS:
            key = (what.quantity, "Age", what.group, what.type, row.year and f"{row.year:g}")
        elif row.year is not None and len(years[what]) > 1:
            key = (what.quantity, "Year", what.group, what.type, None)
        else:
            key = (what.quantity, "", None, None, None)
        panels[key].append(i)
    charts = []
    for (quantity, axis, *labels), rows in list(panels.items())[:_MOST_PANELS]:
        if axis:
            rows.sort(key=lambda i: _place(data.rows[i]))
        chosen = [data.rows[i] for i in rows]
        # A year that every row shares is said once, in the title.
        year = chosen[0].year if not axis and len({row.year for row in chosen}) == 1 else None
        x: list[Any] = [row.year for row in chosen]
        if axis == "Age":
            x = [band_text(_place(row)[0]) for row in chosen]
        elif not axis:
            x = [row_label(r._replace(year=None, programme=None) if year else r) for r in chosen]
        seen, *ends = (table[column][rows] for column in ("observed", "low", "high"))
        band = () if predictive is None else (predictive[0][rows], predictive[1][rows])
        fitted = "Fitted, with 95% of new surveys" if band else "Fitted"
        series = [
            Series(x, seen, "Observed, with 95% interval", "points", *ends),
            Series(x, predicted[rows], fitted, "line" if axis == "Year" else "points", *band),
        ]
        words = [spaced(quantity), *(str(label) for label in labels if label)]
        name = "-".join(["fit", *words]).replace(" ", "-")
        y_label = _Y_LABELS.get(quantity, spaced(quantity).capitalize())
        y_label += " per 100,000" * (quantity in RATES)
        title = "Fit: " + ", ".join([*words, f"{year:g}"] if year else words)
        charts.append(Chart(name, title, axis, y_label, series, percent=quantity in PROPORTIONS))
    return charts


def _place(row: Row) -> tuple[tuple[float, float], float]:
    """Publishers' files run in any order, but an axis rises."""
    return row.selection.band or (0, 0), row.year or 0
