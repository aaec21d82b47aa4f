"""What each row of a table of observations is about."""

import math
from collections.abc import Callable, Hashable
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.data.quantities import CANCER, STANDARDISED, quantity_of
from hpvjax.data.tables import ages, cells, mentions, unread
from hpvjax.data.tables.bands import Span, age_bands, age_entry, as_written, is_aged
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.table import DataTable, Entry, Record
from hpvjax.inference.observations import COHORTS, SHARES

_GROUPS = ("status", "site", "group", "sex")
_PARSERS: dict[str, Callable[[str], Any]] = {
    "status": lambda cell: cells.group(cell, sexes=False),
    "site": lambda cell: cells.group(cell, sexes=False),
    "group": cells.group,
    "sex": cells.group,
    "type": cells.hpv_type,
    "year": cells.years,
    "age": ages.band,
}


def row_labels(table: DataTable) -> list[dict[str, Any]]:
    """Each record's quantity, group, type, year and band, from its cells or from the options."""
    options = table.options
    for record in table.records if table.has("sex") else ():
        if cells.is_number(record["sex"].cell):
            mentions.sex_of(table, record)
    _add_stated(table)
    grouping = _grouping(table)

    def series(record: Record, without: str = "age") -> Hashable:
        roles = (role for role in _PARSERS if role in record and role not in ("age", without))
        return quantity_of(record), *(_key(role, record[role].cell) for role in roles)

    def identity(record: Record, without: str = "age") -> Hashable:
        return series(record, without), as_written(record)

    _leave_out_totals(table, grouping, identity)
    samples = quantity_of(table.records[0]) not in CANCER
    if repeats := unread.refuse_repeats(table, identity, samples=samples):
        table.note(
            f"{repeats:,} row(s) have the labels of an earlier one, and count as"
            " separate samples of one population."
        )
    if {quantity_of(record) for record in table.records} & {"clearance", *COHORTS}:
        spans = [_follow_up(table, record) for record in table.records]
    elif is_aged(table):
        spans = age_bands(table, series)
    else:
        spans = [None] * len(table.records)
    pooled, youngest = options.ignores("age"), options.youngest or 0
    typed, dated = (table.has(role) and not options.ignores(role) for role in ("type", "year"))
    found = []
    for record, span in zip(table.records, spans, strict=True):
        if span and span[1] <= youngest:
            entry = age_entry(record)
            fix = {"drop": {"age": entry.cell}}
            raise table.error(entry, f"this band is below youngest, {youngest:g}.", fix)
        if span and quantity_of(record) in STANDARDISED:
            problem = "a standardised rate is of all ages, but this is one band's."
            raise table.error(age_entry(record), problem, {"quantity": None})
        found.append(
            {
                "quantity": quantity_of(record),
                "group": grouping and table.read(record[grouping], _PARSERS[grouping]),
                "type": table.read(record["type"], cells.hpv_type) if typed else None,
                "year": _year(table, record["year"]) if dated else None,
                "band": None if pooled or not span else (max(span[0], youngest), span[1]),
            }
        )
    return found


def _key(role: str, cell: str) -> Hashable:
    return cells.as_years(cell) or cell if role == "year" else _PARSERS[role](cell)


def _year(table: DataTable, entry: Entry) -> float:
    """A row's year, which is the middle one of a period."""
    years = table.read(entry, cells.years)
    middle = years[(len(years) - 1) // 2]
    if len(years) > 1 and table.options.year is None:
        table.note(f"{entry.cell} is fitted in the year {middle}.")
    return middle if table.options.year is None else table.options.year


def _add_stated(table: DataTable) -> None:
    """A label that is stated for every row must be what the file says, if it says."""
    for role, parse in _PARSERS.items():
        if (stated := getattr(table.options, role, None)) is None:
            continue
        written = f"{stated:g}" if isinstance(stated, float) else str(stated)
        own = table.read(Entry(written, table.records[0]["value"].row, role), parse)
        for record in (*table.records, *table.passed):
            record.setdefault(role, Entry(written, record["value"].row, role))
        for record in table.records:
            said = table.read(record[role], parse)
            if said != own and not (role == "year" and math.floor(own[0]) in said):
                problem = f"the file says '{record[role].cell}', against {role} = {written}."
                fixes = {role: None}, {role: None, "keep": {role: stated}}
                raise table.error(record[role], problem, *fixes)


def _grouping(table: DataTable) -> str | None:
    """Which label is the model's group. A model has one, so only one may vary."""
    given = {r: set(map(_PARSERS[r], table.values(r))) for r in _GROUPS if table.has(r)}
    varying = [role for role, own in given.items() if len(own) > 1]
    if len(varying) > 1:
        first, second = (table.records[0][role] for role in varying[:2])
        raise Refusal(
            f"{table.name} has rows by both '{first.heading}' and '{second.heading}', but a model"
            " has one kind of group.",
            *({"keep": {r: table.records[0][r].cell}} for r in varying[::-1]),
        )
    specific = [role for role, own in given.items() if own != {"total"} and own != {"all"}]
    return next(iter([*varying, *specific, *given]), None)


def _leave_out_totals(
    table: DataTable, grouping: str | None, identity: Callable[[Record, str], Hashable]
) -> None:
    """A row that is called a total would count its parts twice."""
    shares = quantity_of(table.records[0]) in SHARES
    for role in filter(None, (grouping, "type" if shares and table.has("type") else None)):
        totals = {id(r) for r in table.records if _is_total(r[role].cell, role)}
        parts: dict[Hashable, set[str]] = {}
        for record in table.records if totals else ():
            if id(record) not in totals:
                parts.setdefault(identity(record, role), set()).add(record[role].cell)
        # Everyone's cervical cancers are women's, so there one part is enough.
        fewest = 1 if quantity_of(table.records[0]) in CANCER else 2
        summed = [r for r in table.records if id(r) in totals]
        summed = [r for r in summed if len(parts.get(identity(r, role), ())) >= fewest]
        table.leave_out(summed, "as the total of other rows")


def _is_total(cell: str, role: str) -> bool:
    return cells.means_all(cell) or (role in ("sex", "group") and cells.sex(cell) == "total")


def _follow_up(table: DataTable, record: Record) -> Span | None:
    if (quantity := quantity_of(record)) not in ("clearance", *COHORTS):
        raise InputError(
            f"{table.name} has both {quantity} and findings of cohorts, whose 'from' and 'to' are"
            " not ages. Put them in separate files."
        )
    end = record.get("age_to")
    endless = end is None or cells.is_missing(end.cell) or cells.plain(end.cell) == "inf"
    if quantity == "late_diagnosis" and endless:
        return None
    if end is None or "age_from" not in record:
        raise table.lacks("the years of follow-up", "to" if end is None else "from")
    return table.number(record["age_from"]), math.inf if endless else table.number(end)
