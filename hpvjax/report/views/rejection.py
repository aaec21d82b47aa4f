"""Accepted sets in words, tables and charts."""

from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Series, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import with_interval
from hpvjax.inference.observations import row_label
from hpvjax.inference.posterior.rejection import Rejection, within_intervals
from hpvjax.report.views.observed import fit_charts
from hpvjax.solve.members import BAND

_FEW = 10
_PLOTTED = 3000


def summary(result: Rejection) -> dict[str, Any]:
    figures = {
        "converged": result.converged,
        "method": "rejection",
        "estimates": result.estimates,
        "intervals": result.intervals if result.converged else None,
        "samples": result.accepted.size,
        "accepted": int(result.accepted.sum()),
    }
    return figures | (
        {} if result.confirmed is None else {"confirmed": int(result.confirmed.sum())}
    )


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
    low, high = np.array(list(result.intervals.values())).T
    estimates = {
        "parameter": list(result.samples),
        "estimate": list(result.estimates.values()),
        "low": low,
        "high": high,
        "unit": [result._base.spec(name).unit for name in result.samples],
    }
    kept = {name: values[result.accepted] for name, values in result.samples.items()}
    return {
        "estimates": estimates,
        "fit": result.data.table() | {"fitted": _fitted(result)},
        "accepted": {"set": np.flatnonzero(result.accepted), **kept},
    }


def charts(result: Rejection) -> list[Chart]:
    columns = result.samples | {"first row of the data": result.predictions[:, 0]}
    first, *others = result.samples if len(result.samples) > 1 else columns
    shown = np.arange(result.accepted.size) < _PLOTTED
    rows = {"rejected": shown & ~result.accepted, "accepted": result.accepted}
    scatter = [
        Chart(
            f"accepted_{index + 1}",
            "Sampled sets",
            result._base.in_words(first),
            result._base.in_words(other),
            [
                Series(columns[first][chosen], columns[other][chosen], label, style="cloud")
                for label, chosen in rows.items()
            ],
        )
        for index, other in enumerate(others)
    ]
    spread = np.quantile(result.predictions[result._chosen()], BAND, axis=0)
    return fit_charts(result.data, _fitted(result), spread) + scatter


def _fitted(result: Rejection) -> np.ndarray:
    return result.predictions[result._chosen()].mean(axis=0)
