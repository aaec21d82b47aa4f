"""A row's number and how precise it is, as the arguments of a constructor of `Observations`."""

import math
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.data import periods
from hpvjax.data.quantities import measured
from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.table import DataTable, Entry, Record
from hpvjax.data.tables.units import Proportions
from hpvjax.data.wording import COUNTS, STANDARDISED, allowed_by, family
from hpvjax.inference.observations import PROPORTIONS, RATES, SHARES

Numbers = tuple[str, dict[str, float]]
# The highest rates are a few hundred for each 100,000, but a tiny band may have a case or two.
_HIGHEST_RATE, _CHANCE_CASES = 0.05, 3
# Rounding and the choice of formula move a figure or an interval by less than this factor.
_DISAGREEING = 1.5


def row_numbers(
    table: DataTable, record: Record, quantity: str, stated: dict[str, Any], share: Proportions
) -> Numbers:
    """The name of the constructor that suits a row, and its numbers."""
    entry = measured(record, quantity)
    counted = entry is record.get("positive")
    spread: dict[str, float] = {name: stated[name] for name in ("sd", "cv") if name in stated}
    if quantity in COUNTS:
        years = periods.years_counted(table, record, entry)
        return _yearly(_events(table, record, entry, spread), years)
    if quantity in (*RATES, "hiv_relative_risk"):
        return _rate(table, record, entry, spread)
    sized = _given(record, "tested")
    if quantity in ("status", "clearance") or (quantity in SHARES and counted and not sized):
        return "categories", {"count": table.number(entry)}
    if counted and spread and sized and quantity not in SHARES:
        tested = max(table.number(record["tested"]), 1e-300)
        return "estimates", {"value": table.number(entry) / tested} | spread
    if counted and "tested" not in record and "tested" not in stated:
        lacks = table.lacks("the number tested", "tested")
        if "quantity" in stated:
            raise lacks
        raise InputError(
            f"{lacks} If '{entry.heading}' counts cancers or deaths, give quantity instead:"
            " cancer_cases or cancer_deaths."
        )
    if counted:
        size = stated.get("tested") or table.number(record["tested"])
        _note_other_share(table, record, table.number(entry) / max(size, 1))
        return "counts", {"positive": table.number(entry), "tested": size}
    ends = {role: share(end, like=entry) for role, end in _ends(table, record).items()}
    value = sum(ends.values()) / 2 if "_midpoint" in record else share(entry)
    if not spread and (sized or "tested" in stated):
        size = stated.get("tested") or table.number(record["tested"])
        if ends and sized:
            _note_wider_interval(table, record, value, size, ends["high"] - ends["low"])
        return "counts", {"positive": value * size, "tested": size}
    if not spread and not ends and _given(record, "sd"):
        spread = {"sd": share(record["sd"], like=entry)}
    return _estimate(table, entry, value, ends, spread, quantity in PROPORTIONS)


def _note_other_share(table: DataTable, record: Record, share: float) -> None:
    """A survey's weighted prevalence may be far from its count over its sample."""
    entry = record.get("value")
    if not entry or not cells.decimal_marks(entry.cell) >= {table.decimal}:
        return
    given = table.figure(entry)
    if all(abs(own - share) > 0.01 + 0.1 * share for own in (given, given / 100)):
        table.note(
            f"{table.name}: '{entry.heading}' is not '{record['positive'].heading}' over the number"
            " tested, and is not used. If it is weighted, remove the counts so that it is."
        )


def _note_wider_interval(
    table: DataTable, record: Record, value: float, size: float, width: float
) -> None:
    """A survey of clusters is less precise than its sample size suggests."""
    simple = 2 * 1.96 * math.sqrt((value * (1 - value) + 1 / max(size, 1)) / max(size, 1))
    if width > _DISAGREEING * simple + 0.01:
        heading = record["tested"].heading
        table.note(
            f"{table.name}: the intervals are wider than '{heading}' implies, and are not used. To"
            f" use them, remove '{heading}'."
        )


def _events(table: DataTable, record: Record, entry: Entry, spread: dict[str, float]) -> Numbers:
    ends = {role: table.figure(end) for role, end in _ends(table, record).items()}
    count = sum(ends.values()) / 2 if "_midpoint" in record else table.number(entry)
    if "sd" in spread or _given(record, "sd"):
        return "estimates", {"value": count, "sd": spread.get("sd") or table.number(record["sd"])}
    if ends and entry is record.get("positive") and not ends["low"] <= count <= ends["high"]:
        table.note(
            f"{table.name}: the interval from '{record['low'].heading}' does not contain the count"
            f" under '{entry.heading}'. Such an interval is taken to be a rate's, and is not used."
        )
        ends = {}
    if not ends or ends["high"] == 0:
        return "events", {"count": count, "cv": spread.get("cv", 0.0)}
    return _estimate(table, entry, count, ends, spread, False)


def _yearly(total: Numbers, years: int) -> Numbers:
    """One year's events from those of several, as precise as their total."""
    maker, numbers = total
    if years == 1:
        return total
    if maker == "events":
        count, cv = numbers["count"], numbers["cv"]
        maker, numbers = (
            "estimates",
            {"value": count, "sd": math.hypot(max(count, 1) ** 0.5, cv * count)},
        )
    return maker, {name: x if name == "cv" else x / years for name, x in numbers.items()}


def _person_years(table: DataTable, record: Record, count: Entry) -> float:
    entry = record["exposure"]
    if (size := table.number(entry)) <= 0:
        raise table.error(entry, "person-years must be above 0. Correct it.")
    if scale := headers.stated_scale(entry.heading):
        table.fact(f"'{entry.heading}' is multiplied by {scale.size:,.0f}")
        size *= scale.size
    if periods.are_person_years(entry):
        if periods.is_yearly(count.heading) and periods.period_in(entry.heading):
            raise table.error(
                count, "this is one year's, but the person-years are not. Give totals."
            )
        return size
    years = periods.years_counted(table, record, count)
    if years > 1 and periods.period_in(entry.heading) and not periods.is_yearly(entry.heading):
        raise table.error(
            entry,
            "this could be one year's people, or their sum over the years. Head it 'Population"
            " (average)' or 'Person-years'.",
        )
    return size * years


def _rate(table: DataTable, record: Record, entry: Entry, spread: dict[str, float]) -> Numbers:
    if entry is record.get("positive"):
        count, years = table.number(entry), _person_years(table, record, entry)
        if count > _HIGHEST_RATE * years + _CHANCE_CASES:
            raise table.error(
                record["exposure"],
                f"{count:g} in {years:g} person-years is beyond any rate of cancer. If they are in"
                " thousands, say so in the heading.",
            )
        poisson = {"sd": 1e5 * math.sqrt(max(count, 1)) / years}
        return "estimates", {"value": 1e5 * count / years} | (spread or poisson)
    ends = {role: table.number(end) for role, end in _ends(table, record).items()}
    value = sum(ends.values()) / 2 if "_midpoint" in record else table.number(entry)
    behind = record.get("positive") or record.get("_count")
    if ends and behind and not cells.is_missing(behind.cell):
        # IARC's interval is that of the count. A rate made from the count is as uncertain.
        count = table.number(behind)
        own = ends["low"] <= value <= ends["high"] and not table.layout
        if not own and count > 0 and ends["low"] <= count <= ends["high"]:
            ends = {role: end * value / count for role, end in ends.items()}
            table.fact(f"The interval is that of '{behind.heading}', scaled to '{entry.heading}'")
    if not spread and not ends and _given(record, "sd"):
        spread = {"sd": table.number(record["sd"])}
    if behind and _counts_the_same(behind, entry):
        count = table.number(behind)
        lived = _given(record, "exposure") and periods.are_person_years(record["exposure"])
        each = 1e5 / _person_years(table, record, behind) if lived else value / max(count, 1)
        if lived and max(value, each * count) > _DISAGREEING * min(value, each * count) + 1:
            table.note(
                f"{table.name}: '{entry.heading}' is read as a rate for each 100,000, but is not"
                f" '{behind.heading}' over '{record['exposure'].heading}'. Check its unit."
            )
        if not spread and not ends and each:
            spread = {"sd": each * math.sqrt(max(count, 1))}
            table.fact(f"'{entry.heading}' is as precise as the count under '{behind.heading}'")
    return _estimate(table, entry, value, ends, spread, False)


def _counts_the_same(count: Entry, rate: Entry) -> bool:
    """Whether a count is that of a crude rate's own events."""
    events = allowed_by(count.heading) & set(COUNTS)
    crude = allowed_by(rate.heading) - set(STANDARDISED)
    return len(events) == 1 and bool(family(*events) & crude) and not cells.is_missing(count.cell)


def _estimate(
    table: DataTable,
    entry: Entry,
    value: float,
    ends: dict[str, float],
    spread: dict[str, float],
    proportion: bool,
) -> Numbers:
    if spread:
        return "estimates", {"value": value} | spread
    if ends and ends["high"] == 0:
        table.note(
            f"{table.name}: a value of 0 with the interval [0, 0] is taken to be as precise as the"
            " narrowest other interval."
        )
    if ends:
        return "intervals", {"value": value, **ends}
    sample = "the sample size, as tested = 1000; " * proportion
    raise table.error(
        entry,
        "nothing says how precise this value is. Add columns for its 95% interval, or state one "
        f"of: {sample}a coefficient of variation, as cv = 0.1; a standard deviation, as sd = 0.01.",
    )


def _given(record: Record, role: str) -> bool:
    return role in record and not cells.is_missing(record[role].cell)


def _ends(table: DataTable, record: Record) -> dict[str, Entry]:
    """Both ends of a row's interval, or neither."""
    if not {"low", "high"} <= record.keys() or not (
        _given(record, "low") or _given(record, "high")
    ):
        return {}
    if (level := headers.confidence(record["low"].heading)) != 95:
        raise table.error(
            record["low"], f"this is a {level:g}% interval. Give a 95% one, or the sample size."
        )
    return {role: record[role] for role in ("low", "high")}
