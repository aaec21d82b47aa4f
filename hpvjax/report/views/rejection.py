"""Accepted sets in words, tables and charts."""

import numpy as np

from hpvjax.core.presentation import Chart, Json, Series, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import with_interval
from hpvjax.inference.observations import row_label
from hpvjax.inference.posterior.rejection import Rejection, within_intervals
from hpvjax.report.views.observed import estimates_table, fit_charts
from hpvjax.solve.members import BAND

_FEW = 10
_PLOTTED = 3000


def summary(result: Rejection) -> dict[str, Json]:
    figures = {
        "converged": result.converged,
        "method": "rejection",
        "estimates": result.estimates,
        "intervals": result.intervals if result.converged else None,
        "samples": result.accepted.size,
        "accepted": int(result.accepted.sum()),
    }
    if result.confirmed is not None:
        figures["confirmed"] = int(result.confirmed.sum())
    return figures


def describe(result: Rejection) -> list[str]:
    headline = f"Rejection sampling kept {result.accepted.sum():,} of {result.accepted.size:,} sets"
    if not result.converged:
        return [f"{headline} (NOT RELIABLE)"]
    lines = [
        f"{result._base.in_words(name)} = {with_interval(result.estimates[name], *ends, '95%: ')}"
        for name, ends in result.intervals.items()
    ]
    if result.confirmed is not None:
        lines.append(f"{result.confirmed.sum():,} of them pass again on fresh runs")
    return [headline, *lines]


def cautions(result: Rejection) -> list[str]:
    found, kept = [*explain(result.status), *result._notes], int(result.accepted.sum())
    if result.status.any():
        found.append(
            "The sets that failed might have passed, so no posterior is given, and the estimates "
            "are only the nearest set. Mend them, or narrow the ranges to where the model works."
        )
    elif not kept:
        met = within_intervals(result.data, result.predictions).sum(axis=0)
        row = result.data.rows[int(np.argmin(met))]
        found.append(
            f"No set met every interval, so the estimates are only the nearest miss. The "
            f"hardest row is {row.selection.quantity} {row_label(row)}, which {met.min():,} "
            "sets met. Draw more samples, change the ranges, or fit by gradient."
        )
    elif kept < _FEW:
        found.append(f"Only {kept} set(s) passed: draw more samples, or narrow the ranges.")
    if result.confirmed is not None and result.confirmed.sum() < kept / 2:
        found.append(
            "Most accepted sets fail on fresh runs, so chance decided what was kept. "
            "Use more replicates."
        )
    return found


def tables(result: Rejection) -> dict[str, Table]:
    estimates = estimates_table(result, [result._base.spec(name).unit for name in result.samples])
    return {
        "estimates": estimates,
        "fit": result.data.table() | {"fitted": _fitted(result)},
        "accepted": {"set": np.flatnonzero(result.accepted), **result._kept()},
    }


def charts(result: Rejection) -> list[Chart]:
    columns = result.samples | {"first row of the data": result.predictions[:, 0]}
    first, *others = result.samples if len(result.samples) > 1 else columns
    shown = np.arange(result.accepted.size) < _PLOTTED
    rows = {"rejected": shown & ~result.accepted, "accepted": result.accepted}
    spread = np.quantile(result.predictions[result._chosen()], BAND, axis=0)
    charts, words = fit_charts(result.data, _fitted(result), spread), result._base.in_words
    for index, other in enumerate(others, start=1):
        x, y = columns[first], columns[other]
        sets = [Series(x[chosen], y[chosen], label, "cloud") for label, chosen in rows.items()]
        charts.append(Chart(f"accepted_{index}", "Sampled sets", words(first), words(other), sets))
    return charts


def _fitted(result: Rejection) -> np.ndarray:
    return result.predictions[result._chosen()].mean(axis=0)
