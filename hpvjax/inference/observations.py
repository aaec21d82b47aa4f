"""What was measured, and how precisely."""

import dataclasses
import enum
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.model import Selection
from hpvjax.core.presentation import Table, presenter
from hpvjax.core.programme import Programme

Z95 = 1.959963984540054
SHARES = ("type_share", "precancer_type_share", "cin3_type_share", "precin_type_share")
"""How cancers, lesions or infections divide between the types."""
COHORTS = ("cleared_share", "precancer_risk", "invasion_risk", "cancer_survival", "late_diagnosis")
"""What became of infections, lesions or patients. Their `band` is the years followed, from 0."""
PROPORTIONS = (
    *("prevalence", "precancer_prevalence", "precin_prevalence", "status", "clearance"),
    *SHARES,
    *COHORTS,
)
RATES = ("cancer_incidence", "cancer_mortality", "standardised_incidence", "standardised_mortality")
"""A year, per 100,000 women."""
Column = Any
"""A value for every row, or one for all."""


class Kind(enum.Enum):
    """How a row's value is distributed, and so what its `size` means."""

    BINOMIAL = "binomial"  # size: people tested
    CATEGORY = "multinomial"  # size: people in all the categories, or NaN if they overlap
    EVENTS = "poisson"  # size: the coefficient of extra variation
    NORMAL = "normal"  # size: the standard deviation
    LOGNORMAL = "lognormal"  # size: the coefficient of variation


class Row(NamedTuple):
    """One observation."""

    selection: Selection
    kind: Kind
    value: float
    size: float
    year: float | None = None
    interval: tuple[float, float] | None = None
    programme: Programme | None = None

    @property
    def observed(self) -> float:
        """The value on the scale of the model's prediction."""
        return self.value / self.size if self.kind in (Kind.BINOMIAL, Kind.CATEGORY) else self.value

    def bounds(self) -> tuple[float, float]:
        """The interval that was given, or else a 95% interval."""
        if self.interval is not None:
            return self.interval
        if self.kind in (Kind.BINOMIAL, Kind.CATEGORY):
            # Wilson's interval, which stays inside [0, 1] for small counts.
            p, weight = self.observed, Z95**2 / self.size
            half = math.sqrt(weight * p * (1 - p) + weight**2 / 4)
            low, high = ((p + weight / 2 + side) / (1 + weight) for side in (-half, half))
            return max(low, 0.0), high
        if self.kind is Kind.NORMAL:
            return self.value - Z95 * self.size, self.value + Z95 * self.size
        if self.kind is Kind.EVENTS and self.value == 0:
            return 0.0, -math.log(0.025)
        variance = math.log1p(self.size**2) + (1 / self.value if self.kind is Kind.EVENTS else 0)
        factor = math.exp(Z95 * math.sqrt(min(variance, 9.0)))
        return self.value / factor, self.value * factor


class RowError(InputError):
    """A bad row, by position, so that a reader of files can say where it came from."""

    def __init__(self, index: int, column: str, problem: str) -> None:
        super().__init__(f"Observation {index + 1}, {column}: {problem}")
        self.index, self.column, self.problem = index, column, problem


class _Place(NamedTuple):
    """A row's position and labels, before it has its numbers."""

    number: int
    selection: Selection
    year: float | None

    def row(self, kind: Kind, value: float, size: float, interval: Any = None) -> Row:
        return Row(self.selection, kind, value, size, self.year, interval)

    def require(self, condition: bool, column: str, problem: str) -> None:
        if not condition:
            raise RowError(self.number, column, problem)

    def check_share(self, column: str, value: float) -> None:
        problem = f"{value:g} is not a proportion. For {value:g}%, write {value / 100:g}."
        self.require(value <= 1 or self.selection.quantity not in PROPORTIONS, column, problem)


@dataclasses.dataclass(frozen=True, repr=False)
class Observations:
    """Data to calibrate to. Read them with `read_observations`, or build them here.

    Every constructor takes columns, or one value for all rows, and these labels: `group` (a
    stratum, sex or site), `band` (an age interval `(from, to)`, excluding `to`), `type`, `year`
    and `quantity`. Join sets with `+`.

    Examples:
        >>> sexes = ["female", "male"]
        >>> survey = hpv.Observations.counts(group=sexes, positive=[107, 30], tested=2000)
        >>> survey + hpv.Observations.events(count=250, band=(40, 45))
        Observations: 3 rows of prevalence, cancer_cases
    """

    rows: tuple[Row, ...]

    @classmethod
    def counts(cls, *, positive: Column, tested: Column, **labels: Column) -> "Observations":
        """People positive among those tested: binomial. Survey-weighted counts may be fractions."""
        found = _rows(labels, "prevalence", positive=positive, tested=tested)
        for at, k, n in found:
            nobody = f"{n:g} people were tested. Give a number above 0, or remove the row."
            at.require(n > 0, "tested", nobody)
            swapped = f"{k:g} positive is more than the {n:g} tested. Are the columns swapped?"
            at.require(k <= n, "positive", swapped)
        return cls(tuple(at.row(Kind.BINOMIAL, k, n) for at, k, n in found))

    @classmethod
    def intervals(
        cls, *, value: Column, low: Column, high: Column, **labels: Column
    ) -> "Observations":
        """Estimates with 95% intervals.

        A proportion counts as the binomial sample that has such an interval; others as normal.
        A zero with the interval [0, 0] is as precise as the narrowest other interval.
        """
        found = _rows(labels, "prevalence", value=value, low=low, high=high)
        narrowest, rows = min((b - a for _, _, a, b in found if b > a), default=0.0), []
        for at, v, a, b in found:
            if v == a == b == 0:
                at.require(narrowest > 0, "low", "every interval is [0, 0], so give sd instead.")
                b = narrowest
            problem = f"the interval [{a:g}, {b:g}] must rise and contain the value {v:g}."
            at.require(a <= v <= b and a < b, "low", problem)
            at.check_share("high", b)
            sd = (b - a) / (2 * Z95)
            if at.selection.quantity in PROPORTIONS:
                size = v * (1 - v) / sd**2 if 0 < v < 1 else -math.log(0.025) / (b - a)
                rows.append(at.row(Kind.BINOMIAL, v * size, size, (a, b)))
            else:
                rows.append(at.row(Kind.NORMAL, v, sd, (a, b)))
        return cls(tuple(rows))

    @classmethod
    def categories(cls, *, count: Column, **labels: Column) -> "Observations":
        """People in categories that exclude each other: multinomial.

        For joint penile and anal `status`, `group` is the category. For `clearance`, `band` is
        the interval of years in which an infection ended, and `(t, inf)` means it had not by `t`.
        """
        found = _rows(labels, "status", count=count)

        def sample(at: _Place) -> Any:
            category: Any = {"type" if at.selection.quantity in SHARES else "group": None}
            return at.selection._replace(**category), at.year

        totals, rows = defaultdict[Any, float](float), []
        for at, k in found:
            totals[sample(at)] += k
        for at, k in found:
            total = math.nan if at.selection.quantity == "clearance" else totals[sample(at)]
            problem = "every category of this sample is empty. Remove its rows."
            at.require(total != 0, "count", problem)
            rows.append(at.row(Kind.CATEGORY, k, total))
        return cls(tuple(rows))

    @classmethod
    def events(cls, *, count: Column, cv: Column = None, **labels: Column) -> "Observations":
        """Events in a year: Poisson, or negative binomial with a coefficient of variation `cv`."""
        found = _rows(labels, "cancer_cases", count=count, cv=0.0 if cv is None else cv)
        return cls(tuple(at.row(Kind.EVENTS, k, extra) for at, k, extra in found))

    @classmethod
    def estimates(
        cls, *, value: Column, sd: Column = None, cv: Column = None, **labels: Column
    ) -> "Observations":
        """Values with a standard deviation (normal) or a coefficient of variation (log-normal).

        With `cv`, a zero is normal, with the spread of the smallest value that is not zero.
        """
        if (sd is None) == (cv is None):
            raise InputError("Give either sd= or cv=, to say how precise the values are.")
        name = "sd" if cv is None else "cv"
        found = _rows(labels, "prevalence", value=value, **{name: sd if cv is None else cv})
        least, rows = min((v for _, v, _ in found if v > 0), default=0.0), []
        for at, v, spread in found:
            at.require(spread > 0, name, "it must be above 0.")
            at.check_share("value", v)
            at.require(cv is None or least > 0, "value", "every value is 0, so give sd, not cv.")
            if cv is not None and v > 0:
                rows.append(at.row(Kind.LOGNORMAL, v, spread))
            else:
                rows.append(at.row(Kind.NORMAL, v, spread * (1 if cv is None else least)))
        return cls(tuple(rows))

    def under(self, programme: Programme) -> "Observations":
        """The same rows, observed under `programme`: in their year, or else at its equilibrium."""
        return Observations(tuple(row._replace(programme=programme) for row in self.rows))

    def __add__(self, other: "Observations") -> "Observations":
        return Observations(self.rows + other.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def bounds(self) -> np.ndarray:
        """The rows' lower ends, then their upper ends."""
        return np.reshape([row.bounds() for row in self.rows], (-1, 2)).T

    def table(self) -> Table:
        """A row for each observation, with only the labels that are used."""
        rows, (low, high) = self.rows, self.bounds()
        bands = [row.selection.band or (None, None) for row in rows]
        labels: Table = {
            "quantity": [row.selection.quantity for row in rows],
            "group": [row.selection.group for row in rows],
            "from": [band[0] for band in bands],
            "to": [band[1] for band in bands],
            "type": [row.selection.type for row in rows],
            "year": [row.year for row in rows],
            "sample": [r.size if r.kind in (Kind.BINOMIAL, Kind.CATEGORY) else None for r in rows],
        }
        used = {name: own for name, own in labels.items() if any(v is not None for v in own)}
        seen, kinds = np.array([row.observed for row in rows]), [row.kind.value for row in rows]
        return used | {"observed": seen, "low": low, "high": high, "likelihood": kinds}

    def __repr__(self) -> str:
        quantities = dict.fromkeys(row.selection.quantity for row in self.rows)
        return f"Observations: {len(self):,} rows of {', '.join(quantities)}"

    def _repr_html_(self) -> str:
        return presenter().table_html(repr(self), self.table())


def as_observations(data: Any) -> Observations:
    """One set of observations, from one or from several."""
    sets = list(data) if isinstance(data, list | tuple) else [data]
    if not all(isinstance(found, Observations) for found in sets):
        raise InputError(
            "data must be Observations. Read a file or a data frame with read_observations(...)."
        )
    joined = Observations(tuple(row for found in sets for row in found.rows))
    if not joined.rows:
        raise InputError("There are no observations to calibrate to.")
    return joined


def row_label(row: Row) -> str:
    """A row's labels in a few words."""
    selection = row.selection
    band = selection.band and band_text(selection.band)
    if selection.band and selection.quantity in COHORTS:
        band = f"by year {selection.band[1]:g}"
    parts = [selection.group, band, selection.type]
    parts.append(None if row.year is None else f"{row.year:g}")
    parts.append(None if row.programme is None or row.year is not None else "vaccinating")
    return " ".join(str(part) for part in parts if part) or "all"


def band_text(band: tuple[float, float]) -> str:
    low, high = band
    if math.isinf(high):
        return f"{low:g}+"
    whole = low == int(low) and high == int(high) and high - low > 1
    return f"{low:g}–{high - whole:g}"


def _rows(labels: dict[str, Column], quantity: str, **numbers: Column) -> list[tuple[Any, ...]]:
    """Each row's `_Place`, then its numbers."""
    defaults = {"quantity": quantity, "group": None, "band": None, "type": None, "year": None}
    if strange := set(labels) - set(defaults):
        raise InputError(
            f"Unknown label {sorted(strange)[0]}=. Choose from: {', '.join(defaults)}."
        )
    given: dict[str, Any] = defaults | labels | numbers
    listed = {name: list(v) for name, v in given.items() if _is_column(name, v)}
    lengths = {name: len(column) for name, column in listed.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must have one length, but have {lengths}.")
    size = next(iter(lengths.values()), 1)
    columns = {name: listed.get(name) or [value] * size for name, value in given.items()}
    rows = []
    for i in range(size):
        what, group, band, kind, year = (columns[name][i] for name in defaults)
        band = None if band is None else (float(band[0]), float(band[1]))
        selection = Selection(str(what), group and str(group), band, kind and str(kind))
        at = _Place(i, selection, None if year is None else float(year))
        at.require(not band or 0 <= band[0] < band[1], "band", f"{band} must rise from 0 or more.")
        rows.append((at, *(_number(columns[name][i], at, name) for name in numbers)))
    return rows


def _is_column(name: str, value: Any) -> bool:
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return False
    return name != "band" or any(item is None or np.ndim(item) for item in value)


def _number(value: Any, at: _Place, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise RowError(at.number, name, f"{value!r} is not a number.") from None
    at.require(0 <= number < math.inf, name, f"{number:g} must be a finite number, at least 0.")
    return number
