"""What each row of a table of observations is about."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from hpvjax.core.errors import InputError, match_name
from hpvjax.data import periods
from hpvjax.data.quantities import says_standardised
from hpvjax.data.tables import cells
from hpvjax.data.tables.bands import Span, age_bands
from hpvjax.data.tables.cells import CellError
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.table import DataTable, Entry, Record
from hpvjax.inference.observations import COHORTS

LABEL_OPTIONS = ("sex", "group", "site", "type", "year")
_SERIES = ("quantity", "measure", "metric", "status", *LABEL_OPTIONS)


def row_labels(
    table: DataTable, quantities: list[str], stated: dict[str, Any]
) -> list[dict[str, Any]]:
    """Each record's quantity, group, type, year and band, from its cells or from `stated`."""
    ignored = [
        match_name("label to ignore", name, ("age", "type", "year"))
        for name in stated.get("ignore", ())
    ]
    _refuse_contradictions(table, stated)
    if table.has("sex"):
        for record in table.records:
            if cells.is_number(record["sex"].cell):
                table.sex(record["sex"])
    grouping = _grouping(table, stated)

    def label(record: Record, role: str, parse: Any) -> Any:
        if role in record:
            return table.read(record[role], parse)
        try:
            return parse(str(stated[role])) if role in stated else None
        except CellError as error:
            raise InputError(f"{table.name}: {role} = {error}") from None

    def group_of(record: Record) -> str | None:
        return grouping and label(
            record, grouping, lambda c: cells.group(c, sexes=grouping == "sex")
        )

    years: dict[Cell, float] = {}

    def year_of(record: Record) -> float | None:
        if not (entry := record.get("year")):
            return label(record, "year", cells.year)
        if entry.cell not in years:
            years[entry.cell] = periods.year_of(table, entry)
        return years[entry.cell]

    def of(record: Record) -> dict[str, Any]:
        return {
            "group": group_of(record),
            "type": None if "type" in ignored else label(record, "type", cells.hpv_type),
            "year": None if "year" in ignored else year_of(record),
        }

    def series(record: Record) -> Any:
        labels = (cells.plain(record[role].cell) for role in _SERIES if role in record)
        return (*labels, says_standardised(record))

    if quantities[0] == "clearance":
        spans: Any = [_duration(table, record) for record in table.records]
    elif set(quantities) & set(COHORTS):
        spans = [_follow_up(table, *row) for row in zip(table.records, quantities, strict=True)]
    elif "age" in ignored:
        spans = [None] * len(table.records)
    else:
        spans = _spans(table, series)
    youngest = stated.get("youngest", 0)
    for record, span in zip(table.records, spans, strict=True):
        if span and span[1] <= youngest:
            raise table.error(
                record.get("age") or record["age_from"],
                f"this band is below youngest = {youngest:g}. Drop the row.",
            )
    return [
        of(r) | {"quantity": quantity, "band": span and (max(span[0], youngest), span[1])}
        for r, quantity, span in zip(table.records, quantities, spans, strict=True)
    ]


def _spans(table: DataTable, series: Callable[[Record], Any]) -> list[Span | None]:
    """Each record's band. `Age-standardized` stands where an age would, and means all ages."""

    def aged(record: Record) -> Record:
        return record | {"age": record["age"]._replace(cell="All ages")}

    if not any(map(says_standardised, table.records)):
        return age_bands(table, series)
    renamed = [aged(r) if says_standardised(r) else r for r in table.records]
    own = {id(new): series(old) for new, old in zip(renamed, table.records, strict=True)}
    whole = dataclasses.replace(table, records=renamed)
    return age_bands(whole, lambda record: own.get(id(record)) or series(record))


def _refuse_contradictions(table: DataTable, stated: dict[str, Any]) -> None:
    """A label that is stated for every row must be what any column for it says."""
    parsers: dict[str, Callable[[Cell], Any]] = {"type": cells.hpv_type, "year": cells.year}
    for role in filter(table.has, stated.keys() & {*LABEL_OPTIONS, "tested", "sd"}):
        parse = parsers.get(role, cells.group)
        try:
            agree = {parse(cell) for cell in (*table.values(role), str(stated[role]))}
        except CellError:
            agree = set()
        if len(agree) != 1 or role not in LABEL_OPTIONS:
            raise InputError(
                f"{table.name} has its own {role} column, so leave out {role} = {stated[role]!r}."
                " To choose rows, use keep."
            )


def _grouping(table: DataTable, stated: dict[str, Any]) -> str | None:
    """Which label is the model's group. A model has one, so only one may vary."""
    given = [
        role for role in ("status", "site", "group", "sex") if table.has(role) or role in stated
    ]
    varying = [
        r
        for r in given
        if table.has(r) and len({cells.group(x[r].cell) for x in table.records}) > 1
    ]
    if len(varying) > 1:
        first, second = (table.records[0][role].heading for role in varying[:2])
        raise InputError(
            f"{table.name} has rows by both '{first}' and '{second}', but a model has one kind of"
            " group. Choose rows with keep."
        )
    specific = [
        r for r in given if not table.has(r) or cells.group(table.records[0][r].cell) != "total"
    ]
    return next(iter(varying + specific + given), None)


def _follow_up(table: DataTable, record: Record, quantity: str) -> Span | None:
    if quantity not in COHORTS:
        raise InputError(
            f"{table.name} has both {quantity} and findings of cohorts, whose 'from' and 'to' are"
            " not ages. Put them in separate files."
        )
    untimed = "age_to" not in record or cells.is_missing(record["age_to"].cell)
    return None if quantity == "late_diagnosis" and untimed else _duration(table, record)


def _duration(table: DataTable, record: Record) -> tuple[float, float]:
    if "age_from" not in record or "age_to" not in record:
        raise InputError(
            f"{table.name}: times of follow-up need columns 'from' and 'to', in years."
        )

    def years(entry: Entry) -> float:
        return table.read(
            entry,
            lambda cell: cells.number(
                cell, min(cells.decimal_marks(cell), key=".,".index, default=".")
            ),
        )

    end = record["age_to"]
    return years(record["age_from"]), (
        math.inf if cells.is_missing(end.cell) or cells.plain(end.cell) == "inf" else years(end)
    )
