"""Rival structures in words, tables and charts."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hpvjax.core.presentation import Chart, Json, Series, Table
from hpvjax.core.wording import number, percent
from hpvjax.inference.fit.structures import TIED, StructureComparison
from hpvjax.report.terms import some

_CONFIDENCE = 0.95
_LISTED = 5
_DRAWN = 25


def summary(result: StructureComparison) -> dict[str, Json]:
    weights = result.weights
    return {
        "converged": result.converged,
        "estimates": result.estimates,
        "best": result.best,
        "tied": result.tied,
        "structures": {
            label: {"weight": weights[label], **result.fits[label].summary()}
            for label in result.ranking
        },
    }


def describe(result: StructureComparison) -> list[str]:
    aic, weights, ranking = result.aic, result.weights, result.ranking
    if result._unfitted():
        return [f"Comparison of {len(ranking)} structures by AIC (NOT RELIABLE)"]
    lines = [f"Comparison of {len(ranking)} structures by AIC; the best is {ranking[0]}"]
    for label in ranking[:_LISTED]:
        gap = aic[label] - aic[ranking[0]]
        lines.append(f"{label}: weight {percent(weights[label])}, AIC {gap:+.1f}")
    if rest := ranking[_LISTED:]:
        lines.append(f"{len(rest)} more: weight {percent(sum(weights[x] for x in rest))} in all")
    values = (f"{result.model.in_words(n)} = {number(v)}" for n, v in result.estimates.items())
    return [*lines, f"In the best: {', '.join(values)}"]


def cautions(result: StructureComparison) -> list[str]:
    found = []
    if len(tied := result.tied) > 1 and not result._unfitted():
        shares = np.cumsum(sorted(result.weights.values(), reverse=True))
        found.append(
            f"The data cannot tell {len(tied)} of the {len(result.labels)} structures apart "
            f"(AIC within {TIED:g} of the best): {some(tied, _LISTED, '; ')}. It takes "
            f"{np.searchsorted(shares, _CONFIDENCE) + 1} to hold {_CONFIDENCE:.0%} of the "
            "weight. Predict with the whole ensemble, not the best structure alone."
        )
    if failed := [label for label in result.labels if not result.fits[label].converged]:
        so = ", so no weights are given" * bool(result._unfitted())
        found.append(
            f"The fit is not reliable for {some(failed, _LISTED, '; ')}{so}. "
            "Read those fits' own cautions, or allow more starts."
        )
    return found + [f"In the best, {result.best}: {c}" for c in result.fits[result.best].cautions()]


def tables(result: StructureComparison) -> dict[str, Table]:
    ranking, weights, aic = result.ranking, result.weights, result.aic
    fits = [result.fits[label] for label in ranking]
    structures = {
        "structure": ranking,
        "weight": [weights[label] for label in ranking],
        "aic": [aic[label] for label in ranking],
        "aic_above_best": [aic[label] - aic[ranking[0]] for label in ranking],
        "log_likelihood": [fit.log_likelihood for fit in fits],
        "fitted_parameters": [len(fit.estimates) for fit in fits],
        "converged": [fit.converged for fit in fits],
    }
    tables = [fit.tables() for fit in fits]
    stacked = {name: _stacked(ranking, [t[name] for t in tables]) for name in tables[0]}
    return {"structures": structures, **stacked}


def charts(result: StructureComparison) -> list[Chart]:
    shown, weights = result.ranking[:_DRAWN], result.weights
    bars = Series(shown, [weights[label] for label in shown], style="bars")
    title = "Akaike weights" + f", the best {_DRAWN}" * (len(result.labels) > _DRAWN)
    best = [
        dataclasses.replace(chart, title=f"{chart.title} ({result.best})")
        for chart in result.fits[result.best].charts()
    ]
    if result._unfitted():
        return best
    return [Chart("structures", title, "", "Weight", [bars], percent=True), *best]


def _stacked(labels: Sequence[str], tables: Sequence[Table]) -> Table:
    """The structures' tables one below the other, with a first column that says whose a row is."""
    sizes = [len(next(iter(table.values()))) for table in tables]
    columns = {name: [cell for table in tables for cell in table[name]] for name in tables[0]}
    return {"structure": np.repeat(labels, sizes).tolist(), **columns}
