"""Choosing a table's rows by `keep` and `drop`."""

import numbers
import re
from collections.abc import Mapping, Sequence

from hpvjax.core.errors import InputError, unknown
from hpvjax.io import cells
from hpvjax.io.grid import Cell
from hpvjax.io.table import Form

Rows = list[tuple[int, list[Cell]]]
Filter = tuple[int, set[str], bool]


def column_named(name: str, header: list[Cell], wanted: str) -> int:
    titles = [cells.text(heading) for heading in header]
    alike = [i for i, title in enumerate(titles) if title == wanted.strip()]
    alike = alike or [
        i for i, title in enumerate(titles) if cells.plain(title) == cells.plain(wanted)
    ]
    if len(alike) > 1:
        raise InputError(f"{name} has {len(alike)} columns called '{wanted}'. Rename all but one.")
    if not alike:
        raise InputError(f"{name}: {unknown('column', wanted, filter(None, titles))}")
    return alike[0]


def filters_of(
    name: str, header: list[Cell], places: Mapping[str, int], form: Form
) -> list[Filter]:
    filters = []
    for chosen, keeping in ((form.keep, True), (form.drop, False)):
        for column, values in (chosen or {}).items():
            literal = any(cells.plain(heading) == cells.plain(column) for heading in header)
            index = (
                places[column]
                if column in places and not literal
                else column_named(name, header, column)
            )
            listed = values if isinstance(values, list | tuple | set | range) else [values]
            if not all(isinstance(value, str | numbers.Real) for value in listed):
                raise InputError(f"keep and drop take a value or a list of values, not {values!r}.")
            filters.append((index, {_matchable(str(value)) for value in listed}, keeping))
    return filters


def _matchable(cell: Cell) -> str:
    written = cells.text(cell).strip().casefold().replace("–", "-")
    return cells.sex(cell) or " ".join(re.sub(r"^(\d+)[.,]0+$", r"\1", written).split())


def unmatched(name: str, header: list[Cell], rows: Rows, filters: Sequence[Filter]) -> list[str]:
    return [
        f"{name}: no row has '{absent}' under '{cells.text(header[column])}', so none is dropped."
        for column, values, keeping in filters
        if not keeping
        for absent in sorted(values - set(map(_matchable, {row[column] for _, row in rows})))
    ]


def filtered(name: str, header: list[Cell], rows: Rows, filters: Sequence[Filter]) -> Rows:
    for column, values, keeping in filters:
        present = {_matchable(cell): cells.text(cell) for cell in {row[column] for _, row in rows}}
        for absent in sorted(values - present.keys()) if keeping else ():
            hint = str(unknown("value", absent, sorted(present.values())))[:300]
            raise InputError(
                f"{name}, column '{cells.text(header[column])}': no row to keep. {hint}"
            )
        rows = [(n, row) for n, row in rows if (_matchable(row[column]) in values) == keeping]
    if not rows:
        raise InputError(f"{name} has no rows of data left. Check keep and drop.")
    return rows
