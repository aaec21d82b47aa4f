"""What each row of a table of observations is about."""

import math
from typing import Any

from hpvjax.core.errors import InputError, match_name
from hpvjax.io import cells
from hpvjax.io.bands import age_bands
from hpvjax.io.cells import CellError
from hpvjax.io.grid import Cell
from hpvjax.io.table import DataTable, Entry, Record

_QUANTITIES = {
    "prevalence": "prevalence hpvprevalence prev",
    "cancer_cases": "cancercases cancers cases",
    "cancer_deaths": "cancerdeaths deaths",
    "cancer_incidence": "cancerincidence incidence",
    "type_share": "typeshare typeshares share cancerousgenotypedist",
    "status": "status",
    "clearance": "clearance",
}


def _quantity(cell: Cell) -> str:
    for name, aliases in _QUANTITIES.items():
        if cells.plain(cell) in aliases.split():
            return name
    raise CellError(
        f"'{cells.text(cell)}' is not a known quantity. Use one of {', '.join(_QUANTITIES)}, or"
        " drop these rows."
    )


def _default_quantity(table: DataTable) -> str:
    first = table.records[0]
    if table.has("status") and not table.has("tested"):
        return "status"
    heading = (first.get("value") or first["positive"]).heading
    for name in (
        "cancer_incidence",
        "type_share",
        *(() if table.has("tested") else ("cancer_cases",)),
    ):
        if any(word in cells.plain(heading) for word in _QUANTITIES[name].split()):
            return name
    return "prevalence"


def row_labels(table: DataTable, stated: dict[str, Any]) -> list[dict[str, Any]]:
    """Each record's quantity, group, type, year and band, from its cells or from `stated`."""
    ignored = [
        match_name("label to ignore", name, ("age", "type", "year"))
        for name in stated.get("ignore", ())
    ]
    fixed = stated.get("quantity") and match_name("quantity", stated["quantity"], _QUANTITIES)
    # A column called `name` may hold anything, such as a study's name.
    named = table.has("quantity") and not fixed
    if named and table.has("tested"):
        named = any(_is_quantity(record["quantity"].cell) for record in table.records)
    default = fixed or _default_quantity(table)
    for entry in (record["quantity"] for record in table.records if fixed and "quantity" in record):
        if _is_quantity(entry.cell) and _quantity(entry.cell) != fixed:
            raise table.error(
                entry, f"this row is not {fixed}. Leave out quantity, or choose rows with keep."
            )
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

    def of(record: Record) -> dict[str, Any]:
        return {
            "quantity": table.read(record["quantity"], _quantity) if named else default,
            "group": group_of(record),
            "type": None if "type" in ignored else label(record, "type", cells.hpv_type),
            "year": None if "year" in ignored else label(record, "year", cells.year),
        }

    def series(record: Record) -> Any:
        return tuple(
            cells.plain(record[role].cell)
            for role in ("quantity", "status", "site", "group", "sex", "type", "year")
            if role in record
        )

    if default == "clearance":
        spans: Any = [_duration(table, record) for record in table.records]
    else:
        spans = [None] * len(table.records) if "age" in ignored else age_bands(table, series)
    youngest = stated.get("youngest", 0)
    for record, span in zip(table.records, spans, strict=True):
        if span and span[1] <= youngest:
            raise table.error(
                record.get("age") or record["age_from"],
                f"this band is below youngest = {youngest:g}. Drop the row.",
            )
    return [
        of(r) | {"band": span and (max(span[0], youngest), span[1])}
        for r, span in zip(table.records, spans, strict=True)
    ]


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


def _is_quantity(cell: Cell) -> bool:
    return any(cells.plain(cell) in aliases.split() for aliases in _QUANTITIES.values())


def _duration(table: DataTable, record: Record) -> tuple[float, float]:
    if "age_from" not in record or "age_to" not in record:
        raise InputError(f"{table.name}: clearance times need columns 'from' and 'to', in years.")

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
