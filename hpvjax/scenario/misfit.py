"""Whether a fit gives the cancers and deaths that its data have in all."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpvjax.core.presentation import Table
from hpvjax.core.wording import rough, spaced
from hpvjax.report.tables import records

# The count of each, and then the rates that stand for it.
_BURDENS = {
    "cases": ("cancer_cases", "cancer_incidence", "standardised_incidence"),
    "deaths": ("cancer_deaths", "cancer_mortality", "standardised_mortality"),
}
_ADULT, _OLD = 15, 85

Row = dict[str, Any]


class Misfit(NamedTuple):
    totals: list[str]
    """Each total that is missed. With any, the run is no forecast."""
    bands: list[str]
    """Where no total is given, each sum of counts by age that is missed within its own error."""


def misfit_of(fit: Table, structure: str | None = None) -> Misfit:
    """From a calibration's table of observed and fitted rows."""
    found = Misfit([], [])
    for name, (count, *rates) in _BURDENS.items():
        counted = _latest(fit, count, structure)
        rated = [_totals(_latest(fit, rate, structure)) for rate in rates]
        if totals := _totals(counted) or next(filter(None, rated), []):
            fitted, observed = (_sum(totals, key) / len(totals) for key in ("fitted", "observed"))
            if not _agrees(totals, fitted, observed):
                said = f"{fitted:,.0f} {name} a year against the data's {observed:,.0f}"
                if (quantity := totals[0]["quantity"]) != count:
                    said = f"a {spaced(quantity)} of {rough(fitted)} against {rough(observed)}"
                found.totals.append(
                    f"The fit gives {said}, so nothing here is a forecast. Check that the figures "
                    "by age and any standardised rate agree with that total, and check the priors."
                )
        elif counted:
            fitted, observed = _sum(counted, "fitted"), _sum(counted, "observed")
            if not _agrees(counted, fitted, observed):
                said = (
                    f"Over the ages in the data, the fit gives {fitted:,.0f} {name} a year against "
                    f"{observed:,.0f}"
                )
                error = math.hypot(*((_sum([r], "high") - _sum([r], "low")) / 2 for r in counted))
                if abs(fitted - observed) > error:
                    found.totals.append(f"{said}, so nothing here is a forecast. Check the priors.")
                else:
                    found.bands.append(f"{said}. What a plan averts may be out by as much.")
    return found


def yearly_total(data: Table, name: str) -> float | None:
    """The `cases` or `deaths` that a table of observations has for all ages."""
    totals = _totals(_latest(data, _BURDENS[name][0], None))
    return _sum(totals, "observed") / len(totals) if totals else None


def _latest(table: Table, quantity: str, structure: str | None) -> list[Row]:
    """Without the empty cells, which are NaN in a table that was stored."""
    rows = [{n: c for n, c in r.items() if c not in (None, "") and c == c} for r in records(table)]
    rows = [r for r in rows if r["quantity"] == quantity and "type" not in r]
    rows = [r for r in rows if r.get("structure") == structure]
    year = max((row.get("year", -math.inf) for row in rows), default=None)
    return [row for row in rows if row.get("year", -math.inf) == year]


def _totals(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.get("from", 0) <= _ADULT and row.get("to", _OLD) >= _OLD]


def _sum(rows: Sequence[Row], column: str) -> float:
    return float(sum(row.get(column, math.nan) for row in rows))


def _agrees(rows: Sequence[Row], fitted: float, observed: float) -> bool:
    """A count may be off by its Poisson error, and a rate by its stated one, or else by a tenth."""
    from hpvjax.policy.world import TOLERANCE, agrees

    if not math.isfinite(fitted):
        # The calibration has failed, and says so itself.
        return True
    if rows[0]["quantity"] in (count for count, *_ in _BURDENS.values()):
        return bool(agrees(fitted, observed))
    low, high = (_sum(rows, end) / len(rows) for end in ("low", "high"))
    return abs(fitted - observed) <= TOLERANCE * observed or low <= fitted <= high
