"""The one reader of users' tables: it finds the header and the columns, and makes the rows long."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hpvjax.core.errors import InputError, match_name
from hpvjax.io import cells, headers
from hpvjax.io.filters import Rows, column_named, filtered, filters_of, unmatched
from hpvjax.io.grid import HEADER_ROWS, Cell, Grid, Source, read_grid
from hpvjax.io.table import DataTable, Entry, Form, Record, row_list

_FOOTNOTE = re.compile(r"(sources?|notes?|data from|fuente)\b|[*#†©`]", re.IGNORECASE)


def read_table(
    source: Source, roles: headers.Roles, form: Form, *, optional: Sequence[Sequence[str]] = ()
) -> DataTable:
    """The table in `source`. Of each run of `optional` roles only the first one found is read."""
    named = {
        match_name("kind of column", role, roles): heading
        for role, heading in (form.columns or {}).items()
    }

    def score(row: Sequence[Cell]) -> int:
        return headers.score(row, roles, list(named.values()))

    grid = read_grid(source, score, sheet=form.sheet, encoding=form.encoding)
    filled = [(n, row) for n, row in enumerate(grid.rows, 1) if any(cell != "" for cell in row)]
    if len(filled) < 2:
        raise InputError(
            f"{grid.name} has no rows of data. It needs a header row, and a row for each value."
        )
    top = max(range(min(len(filled) - 1, HEADER_ROWS)), key=lambda i: (score(filled[i][1]), -i))
    header = filled[top][1]
    facts, notes = [f"Read as {grid.form}, with the header in row {filled[top][0]}"], list[str]()
    if top:
        facts.append(f"Above the header, not read: {row_list([n for n, _ in filled[:top]])}")
    for n, row in filled[:top]:
        if sum(cell != "" for cell in row) > 1 and score(row) >= 2:
            raise InputError(
                f"{grid.name} has two tables, with headers in rows {n} and {filled[top][0]}. Give"
                " each its own file."
            )
    if numbered := [
        n
        for n, row in filled[:top]
        if sum(cell != "" and bool(cells.decimal_marks(cell)) for cell in row) > 1
    ]:
        notes.append(f"{grid.name}: left out {row_list(numbered)} above the header.")
    title = " ".join(cells.text(cell) for _, row in filled[:top] for cell in row)
    body = _body(grid, header, filled[top + 1 :], notes)
    if len(body) > 1 and _gives_units(body[0][1], body[1][1]):
        notes.append(f"{grid.name}: row {body[0][0]} is read as the columns' units.")
        units = [
            f" ({cells.text(unit).strip('()[]')})" * (not cells.is_missing(unit))
            for unit in body.pop(0)[1]
        ]
        header = [cells.text(heading) + unit for heading, unit in zip(header, units, strict=True)]
    if len(body) > 2 and _adds_up(body[-1][1], [row for _, row in body[:-1]]):
        notes.append(f"{grid.name}: left out row {body.pop()[0]}, which adds up the others.")
    places = _places(grid.name, header, roles, named, optional)
    filters = filters_of(grid.name, header, places, form)
    spread = _spread(header, roles, places, {column for column, _, _ in filters})
    notes += unmatched(grid.name, header, body, filters)

    def records(ignoring: int | None) -> list[Record]:
        rows = filtered(grid.name, header, body, [f for f in filters if f[0] != ignoring])
        return _records(
            grid.name, header, rows, places, spread, roles, notes if ignoring is None else []
        )

    kept = records(None)
    by_age = any(column == places.get("age") for column, _, _ in filters)
    ages = records(places["age"]) if by_age else kept
    if filters:
        facts.append(
            f"Kept {len({next(iter(r.values())).row for r in kept}):,} of {len(body):,} rows, as"
            " asked"
        )
    facts.append(
        "Columns: " + ", ".join(f"{role} = '{cells.text(header[i])}'" for role, i in places.items())
    )
    if spread:
        facts.append(
            f"Across the columns: {next(iter(spread.values()))[0]}, in {len(spread)} columns"
        )
    titles = [cells.text(heading) for heading in header if heading != ""]
    read = {*places.values(), *spread}
    unused = {i: cells.text(h) for i, h in enumerate(header) if h != "" and i not in read}
    if unused:
        facts.append(f"Not used: {', '.join(unused.values())}")
    lost = [
        h
        for i, h in unused.items()
        if spread
        and i > min(spread)
        and any(r[i] != "" and cells.decimal_marks(r[i]) for _, r in body)
    ]
    if lost:
        notes.append(
            f"{grid.name}: left out the column(s) {', '.join(lost)}, whose headings were not"
            " understood."
        )
    return DataTable(grid.name, form, kept, ages, titles, title, grid.separator, facts, notes)


Spread = dict[int, tuple[str, Cell, str | None]]


def _body(grid: Grid, header: list[Cell], rows: Rows, notes: list[str]) -> Rows:
    """The rows of data, without repeats of the header and footnotes."""
    end = len(rows)
    while (
        end > 1 and sum(cell != "" for cell in rows[end - 1][1]) <= 2 and _is_remark(rows, end - 1)
    ):
        end -= 1
    repeats = [n for n, row in rows[:end] if row == header]
    for lines, what in (
        ([n for n, _ in rows[end:]], "below the table"),
        (repeats, "repeating the header"),
    ):
        if lines:
            notes.append(f"{grid.name}: left out {row_list(lines)} {what}.")
    last = max(i for i, heading in enumerate(header) if heading != "")
    for n, row in rows[:end]:
        if any(cell != "" for cell in row[last + 1 :]):
            raise InputError(
                f"{grid.name}, row {n}: there are more values than headings. Give every column a "
                'heading, and put a value that contains the separator in quotes, as "2,344".'
            )
    return [(n, row) for n, row in rows[:end] if row != header]


def _gives_units(row: list[Cell], below: list[Cell]) -> bool:
    """Whether `row` has only words, and only above numbers."""
    filled = [
        (cell, under) for cell, under in zip(row, below, strict=True) if not cells.is_missing(cell)
    ]
    return all(
        isinstance(cell, str) and not any(map(str.isdigit, cell)) and cells.decimal_marks(under)
        for cell, under in filled
    )


def _adds_up(row: list[Cell], above: list[list[Cell]]) -> bool:
    """Whether `row` is called a total, and one of its numbers is its column's sum."""

    def is_sum(column: int, decimal: str) -> bool:
        try:
            parts = sum(cells.number(other[column], decimal) for other in above)
            return parts > 0 and math.isclose(cells.number(row[column], decimal), parts)
        except cells.CellError:
            return False

    named = any(cells.plain(cell) in ("total", "all", "sum", "allages") for cell in row)
    return named and any(is_sum(column, mark) for column in range(len(row)) for mark in ".,")


def _is_remark(rows: Rows, index: int) -> bool:
    filled = [cell for cell in rows[index][1] if cell != ""]
    apart = rows[index][0] > rows[index - 1][0] + 1
    prose = len(filled) == 1 and len(cells.text(filled[0]).split()) > (1 if apart else 3)
    return prose or bool(_FOOTNOTE.match(cells.text(filled[0])))


def _places(
    name: str,
    header: list[Cell],
    roles: headers.Roles,
    named: Mapping[str, str],
    optional: Sequence[Sequence[str]],
) -> dict[str, int]:
    places = {role: column_named(name, header, heading) for role, heading in named.items()}
    if {"positive", "tested"} <= roles.keys() - places.keys():
        # Beside a larger heading for the sample, and none for positives, `n` is the positives.
        sizes = [i for i, h in enumerate(header) if headers.rank(h, roles["tested"])]
        small = [i for i in sizes if header[i] == "n"] or [i for i in sizes if header[i] == "N"]
        if (
            len(sizes) == 2
            and len(small) == 1
            and not any(headers.rank(h, roles["positive"]) for h in header)
        ):
            places |= {"positive": small[0], "tested": sum(sizes) - small[0]}
    for role, aliases in roles.items():
        if role in places or any(role in run and places.keys() & set(run) for run in optional):
            continue
        ranked = sorted(
            (found, i)
            for i, h in enumerate(header)
            if i not in places.values() and (found := headers.rank(h, aliases))
        )
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
            first, second = (cells.text(header[i]) for _, i in ranked[:2])
            raise InputError(
                f"{name}: both '{first}' and '{second}' could be the {role} column. Rename one, or"
                f' say which, as columns = {{ {role} = "{first}" }}.'
            )
        if ranked:
            places[role] = ranked[0][1]
    return places


def _spread(
    header: list[Cell], roles: headers.Roles, places: Mapping[str, int], chosen_by: set[int]
) -> Spread:
    """The columns that each hold one year, age band or sex."""
    taken = {*places.values(), *chosen_by}
    found = {
        i: label
        for i, h in enumerate(header)
        if h != "" and i not in taken and (label := headers.across(h, roles))
    }
    found = {
        i: label
        for i, label in found.items()
        if label[0] not in places and (label[2] or "value") not in places
    }
    labels = [label for label, _, _ in found.values()]
    return {i: label for i, label in found.items() if label[0] == max(labels, key=labels.count)}


def _records(
    name: str,
    header: list[Cell],
    rows: Rows,
    places: Mapping[str, int],
    spread: Spread,
    roles: headers.Roles,
    notes: list[str],
) -> list[Record]:
    titles = list(map(cells.text, header))
    long = [{role: Entry(row[i], n, titles[i]) for role, i in places.items()} for n, row in rows]
    if not spread:
        return long
    merged: dict[Any, Record] = {}
    blank = []
    for record, (n, row) in zip(long, rows, strict=True):
        # A row may say which number it holds, as `tested` under a heading such as `measure`.
        told = next(
            (
                r
                for key in ("quantity", "measure")
                if key in record and (r := headers.role_of(record[key].cell, roles))
            ),
            None,
        )
        partial = told in ("positive", "tested", "low", "high", "sd") or (
            told == "value" and "measure" in record
        )
        labels = {
            role: e
            for role, e in record.items()
            if role != "measure" and not (partial and role == "quantity")
        }
        for column, (label, value, role) in spread.items():
            if cells.is_missing(row[column]):
                blank.append(n)
                continue
            identity = (tuple(e.cell for e in labels.values()) if partial else n, value)
            target = merged.setdefault(identity, labels | {label: Entry(value, n, titles[column])})
            if (slot := role or (told if partial else None) or "value") in target:
                raise InputError(
                    f"{name}, row {n}, column '{titles[column]}': this value is given twice. Remove"
                    " one."
                )
            target[slot] = Entry(row[column], n, titles[column])
    if not merged:
        raise InputError(
            f"{name} has no values under its {next(iter(spread.values()))[0]} columns."
        )
    if blank:
        notes.append(
            f"{name}: left out {len(blank):,} empty cell(s), in {row_list(sorted(set(blank)))}."
        )
    every = {role: None for record in merged.values() for role in record}
    return [
        {role: r.get(role) or list(r.values())[-1]._replace(cell="") for role in every}
        for r in merged.values()
    ]
