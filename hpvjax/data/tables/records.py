"""A record for each value of a table, whether its labels run down the rows or across the top."""

from collections.abc import Sequence
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.data.tables import advice, ages, cells, headers
from hpvjax.data.tables.across import across
from hpvjax.data.tables.columns import Columns, Spread, Wanted
from hpvjax.data.tables.filters import Filter
from hpvjax.data.tables.grid import Rows
from hpvjax.data.tables.table import Entry, Record, row_list


def long_form(
    name: str,
    columns: Columns,
    wanted: Wanted,
    rows: Rows,
    every_age: Rows,
    filters: Sequence[Filter],
    notes: list[str],
) -> tuple[list[Record], list[Record]]:
    """The records, and the same with any that are blank or were left out by age."""
    if not columns.spread:
        found = _down(columns, rows)
        return found, found if len(every_age) == len(rows) else _down(columns, every_age)
    spread, dropped = columns.spread, dict[int, str]()
    unread = _unread(columns, wanted, rows)
    for chosen in filters:
        kind = str(chosen.role)
        spread = {i: c for i, c in spread.items() if chosen[c.labels[kind]] == chosen.keeping}
        dropped |= {i: title for i, title in unread.items() if chosen[title] != chosen.keeping}
        notes += chosen.report(name)
    _check_unread(name, columns, [t for i, t in unread.items() if i not in dropped], notes)
    found, blank = _across(name, columns, spread, rows, wanted)
    if not found:
        kinds = " and ".join(next(iter(columns.spread.values())).labels)
        raise InputError(f"{name} has no values under its {kinds} columns.")
    if blank:
        notes.append(
            f"{name}: left out {len(blank):,} empty cell(s), in {row_list(sorted(set(blank)))}."
        )
    if not blank and len(every_age) == len(rows) and all(f.role != "age" for f in filters):
        return found, found
    labels = [_labels(column.labels, columns.titles[i]) for i, column in columns.spread.items()]
    if "age" in labels[0]:
        labels += [own | _labels({"age": t}, t) for t in dropped.values() for own in labels]
    return found, [record | own for record in _down(columns, every_age) for own in labels]


def _labels(labels: dict[str, Any], title: str, row: int = 0) -> Record:
    return {kind: Entry(label, row, title) for kind, label in labels.items()}


def _down(columns: Columns, rows: Rows) -> list[Record]:
    places = [(role, i, columns.titles[i]) for role, i in columns.places.items()]
    found = [{role: Entry(row[i], n, title) for role, i, title in places} for n, row in rows]
    for role in columns.codes.keys() & columns.places.keys():
        for record in found:
            cell, row, title = record[role]
            record[role] = Entry(columns.decoded(role, cell), row, title)
    return found


def _across(
    name: str, columns: Columns, spread: Spread, rows: Rows, wanted: Wanted
) -> tuple[list[Record], list[int]]:
    """The records, and the row of each empty cell."""
    merged: dict[Any, Record] = {}
    blank = []
    down = _down(columns, rows)
    parts = [_part(record, wanted) for record in down]
    joining = bool({"tested", "low", "high", "sd"} & set(parts))
    for record, told, (n, row) in zip(down, parts, rows, strict=True):
        partial = told is not None
        telling = {role: record[role] for role in ("quantity", "measure") if role in record}
        shared = {role: e for role, e in record.items() if not (partial and role in telling)}
        for i, (labels, role) in spread.items():
            title = columns.titles[i]
            if cells.is_missing(row[i]):
                blank.append(n)
                continue
            own = [cells.sex(label) or label for label in labels.values()]
            identity = (tuple(e.cell for e in shared.values()) if partial and joining else n, *own)
            target = merged.setdefault(identity, shared | _labels(labels, title, n))
            if (slot := role or told or "value") in target:
                raise InputError(
                    f"{name}, row {n}, column '{title}': this value is given twice, also in row"
                    f" {target[slot].row} under '{target[slot].heading}'. Remove one."
                )
            target[slot] = Entry(row[i], n, title)
            # The label of the value itself still says what is measured, as `deaths` does.
            if partial and slot in ("positive", "value"):
                target["measure"] = telling.get("measure") or telling["quantity"]
    every = {role: None for record in merged.values() for role in record}
    return [
        {role: r.get(role) or list(r.values())[-1]._replace(cell="") for role in every}
        for r in merged.values()
    ], blank


def _part(record: Record, wanted: Wanted) -> str | None:
    """Which number a row says that it holds, as `tested` under a heading such as `measure`."""
    said = (record[key].cell for key in ("quantity", "measure") if key in record)
    told = next(filter(None, (headers.role_of(cell, wanted.roles) for cell in said)), None)
    parts = ("positive", "tested", "low", "high", "sd", *["value"] * ("measure" in record))
    return told if told in parts and "metric" not in record else None


def _unread(columns: Columns, wanted: Wanted, rows: Rows) -> dict[int, str]:
    """Columns of numbers among those across, whose headings were not understood."""
    labels = [column.labels for column in columns.spread.values()]
    first = min(columns.spread)
    if "age" in labels[0]:
        youngest = min(
            (band.low for own in labels if (band := ages.as_band(own["age"]))), default=0
        )
        first -= youngest > 0 and not advice.is_label(columns.titles[first - 1])
    elif wanted.by_sex and {"female", "male"} <= {cells.sex(own.get("sex", "")) for own in labels}:
        return {}

    def understood(title: str) -> bool:
        found = across(title, wanted.roles)
        summed = found and "age" in labels[0] and "age" not in found.labels
        # `Deaths 2019` beside `Cases 2019` is another quantity, and no lost year.
        return bool(cells.means_all(title) or summed or found in columns.spread.values())

    return {
        i: title
        for i, title in columns.unused().items()
        if i >= first and not understood(title) and any(cells.is_number(r[i]) for _, r in rows)
    }


def _check_unread(name: str, columns: Columns, unread: list[str], notes: list[str]) -> None:
    if unread and "age" in next(iter(columns.spread.values())).labels:
        listed = ", ".join(f'"{title}"' for title in unread)
        raise InputError(
            f"{name}, column '{unread[0]}': it stands among the ages, but is not an age band."
            f" Write it as 15-19, <25 or 75+, or leave it out, as drop = {{ age = [{listed}] }}."
        )
    if unread:
        notes.append(
            f"{name}: left out the column(s) {', '.join(unread)}, whose headings were not"
            " understood."
        )
