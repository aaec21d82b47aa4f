"""Choosing a table's rows, and its columns of years, ages or sexes, by `keep` and `drop`."""

import difflib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hpvjax.core.errors import unknown
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.columns import Column, column_named
from hpvjax.data.tables.headings import LABELS, role_of
from hpvjax.data.tables.options import listed
from hpvjax.data.tables.sheets import HEAD, as_cell, check_shape
from hpvjax.data.tables.table import DataTable

LONG = 5000
"""The rows of a longer table are sifted by pandas first."""


class Filter:
    """One key of `keep` or `drop`, with its values.

    `key` is a heading, or else a role. `columns` is empty where the labels are in the headings.
    With several, a match in any one counts, as for a country's name and its code.
    """

    def __init__(self, table: DataTable, option: str, key: str, values: Any) -> None:
        self._table, self._option, self._key, self.keeping = table, option, key, option != "drop"
        role, others = role_of(key) or key.strip().lower(), table.columns
        found = sorted((own for own in others if own.role == role), key=lambda own: own.rank)
        literal = any(cells.plain(own.title) == cells.plain(key) for own in others)
        if role == "country" and not found and not literal:
            words = [own for own in others if own.role in (None, "says") and not own.is_numbers]
            namings = [{role: own.title} for own in words]
            raise table.error(None, "has no column for the country.", columns=namings)
        if not found or role != "country" or (literal and cells.plain(key) != role):
            by_role = not literal and (found or role in LABELS)
            found = found[:1] if by_role else [column_named(table.name, others, key)]
        self.columns, self.role = found, found[0].role if found else role
        self.by_row = bool(found) and self.role != "age"
        self._values = {as_cell(own): self._spellings(as_cell(own), 0) for own in listed(values)}
        self._met: set[str] = set()
        self._judged: dict[tuple[int, str], bool] = {}

    def matches(self, position: int, cell: str) -> bool:
        """Whether a cell of one of its columns is one of its values. Each is judged once."""
        if (position, cell) not in self._judged:
            spellings = self._spellings(cell, position)
            if self.role == "year" and (years := cells.as_years(cell)):
                # The UN's `2015-2020` stops short of 2020.
                short = len(years) % 5 == 1 and len(years) > 1
                spellings |= {f"{year:g}" for year in years[: len(years) - short]}
            met = {value for value, own in self._values.items() if own & spellings}
            self._met |= met
            self._judged[position, cell] = bool(met)
        return self._judged[position, cell]

    def passes(self, *written: str) -> bool:
        return bool(sum(map(self.matches, range(len(written)), written))) == self.keeping

    def report(self) -> None:
        """A value to keep that was never met is refused. One to drop is noted."""
        for value in sorted(self._values.keys() - self._met):
            if not self.keeping:
                self._table.note(f"no {self._key} is '{value}', so none is dropped.")
                continue
            present = sorted({cell for _, cell in self._judged} - {""})
            hint = str(unknown("country" if self.role == "country" else "value", value, present))
            hint = hint if len(hint) < 300 else hint[:300].rpartition(",")[0] + " and others."
            mendable = len(self._values) == 1 and self.role != "year"
            close = difflib.get_close_matches(value, present, 1) * mendable
            fixes = [{self._option: {self._key: c} if self._option == "keep" else c} for c in close]
            raise self._table.error(None, f"has no {self._key} to keep. {hint}", *fixes)

    def _spellings(self, cell: str, position: int) -> set[str]:
        words = self.columns[position].words(cell) if self.columns else cell
        found = {" ".join(own.casefold().replace("–", "-").split()) for own in (cell, words)}
        if self.role == "country":
            from hpvjax.data.countries.names import code_of

            # UNICEF writes `KEN: Kenya`.
            parts = [words, *words.split(": ")]
            return found | {code_of(part) or cells.plain(part) for part in parts}
        if self.role == "age" and (band := ages.as_band(words)):
            found.add(str(band))
        if self.role == "sex" and (sex := cells.sex(words)):
            return {sex}
        return found | {f"{x:.15g}" for x in cells.readings(cell).values() if "%" not in cell}


def filters_of(table: DataTable) -> list[Filter]:
    options = table.options
    asked = [("country", "country", options["country"])] * ("country" in options)
    asked += [(name, k, x) for name in ("keep", "drop") for k, x in options[name].items()]
    return [Filter(table, *own) for own in asked]


def sifted(table: DataTable, *, merged: bool) -> tuple[list[Filter], Any]:
    """Of a long table, its filters, and its rows less those that are plainly data and not kept.

    One that is malformed, or may be a note, a subheading or another header, is never passed over.
    Nor is any if labels are `merged`, as it may hold one for the rows under it.
    """
    sheet, start = table.sheet, table.start
    if sheet.size <= LONG:
        return [], range(start, sheet.size)
    filters, wanted = filters_of(table), np.ones(sheet.size - start, bool)
    if usable := [own for own in filters if own.keeping and own.by_row and not merged]:
        # A lone cell or a heading shows in any two columns. Labels are the quickest to parse.
        groups = [own.columns for own in usable]
        others = [c for c in table.columns if c.meaning and c.role != "aside"]
        others = [own for own in others if own not in groups[0]]
        groups += [[own] for own in sorted(others, key=lambda c: c.is_numbers)[: len(groups) < 2]]
        frame = sheet.columns((column.index for group in groups for column in group), start)
        held = {index: frame[index].factorize(use_na_sentinel=False) for index in frame}

        def where(column: Column, test: Callable[[str], object]) -> Any:
            codes, stored = held[column.index]
            return np.array([bool(test(as_cell(cell))) for cell in stored])[codes]

        for own in usable:
            tests = [(c, functools.partial(own.matches, i)) for i, c in enumerate(own.columns)]
            wanted &= np.any([where(*test) for test in tests], axis=0)
        odd = np.arange(start, sheet.size) >= sheet.size - HEAD
        for group in groups:
            odd |= np.all([where(own, lambda x: not x or role_of(x)) for own in group], axis=0)
        # With the row under each, so that every subheading is seen to have rows.
        wanted |= odd | np.roll(odd, 1) | sheet.overfull(len(table.columns))[start:]
    check_shape(sheet.name, int(wanted.sum()), len(table.columns))
    # A file of the whole world is refused before its rows are parsed.
    places = sorted((own for own in table.columns if own.role == "country"), key=lambda c: c.rank)
    for place in places[:1] if not (filters or table.options.ignores("country")) else ():
        names = sheet.columns([place.index], start)[place.index][:-HEAD].unique()
        table.choose_one("country", list(filter(None, map(as_cell, names))) or [""])
    return filters, start + np.flatnonzero(wanted)
