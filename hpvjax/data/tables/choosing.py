"""Choosing a table's rows, and its columns of years, ages or sexes, by `keep` and `drop`."""

import difflib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.core.errors import unknown
from hpvjax.data.countries.names import code_of
from hpvjax.data.tables import cells
from hpvjax.data.tables.columns import ADDED, TESTS, Column, column_named
from hpvjax.data.tables.headings import LABELS, role_of
from hpvjax.data.tables.options import listed
from hpvjax.data.tables.sheets import check_shape
from hpvjax.data.tables.table import Table, where

_FOOT = 200
"""This many rows at the end are always parsed, as they may be notes."""


class Filter:
    """One key of `keep` or `drop`, which is a heading or else a role, with its values.

    It has no `columns` if it applies to records, as ages and labels in headings do. With several,
    a match in any one counts, as for a country's name and its code.
    """

    def __init__(self, table: Table, option: str, key: str, values: Any) -> None:
        self._table, self._option, self._key, self.keeps = table, option, key, option != "drop"
        role = role_of(key) or key.strip().lower()
        columns = [*table.columns, Column(len(table.columns), "subheading", None, ADDED)]
        found = table.headed(role)
        literal = any(cells.plain(own.title) == cells.plain(key) for own in columns)
        if role == "country" and not (found or literal):
            unread = (own for own in table.columns if not own.meaning or own.role == "says")
            namings = [{role: own.title} for own in unread]
            raise table.error(None, "has no column for the country.", columns=namings)
        if not (found and role == "country" and (cells.plain(key) == role or not literal)):
            by_role = not literal and (found or role in LABELS)
            found = found[:1] if by_role else [column_named(table.name, columns, key)]
        self.role = str(found[0].role) if found else role
        words = found[0].words if found else str
        self.columns = [] if self.role == "age" else found
        self.values = {x: self._spellings(x, words(x)) for x in map(cells.as_cell, listed(values))}
        self._met: dict[str, set[str]] = {}  # Each cell that was judged, with the values it is.

    def matching(self, frame: pd.DataFrame) -> np.ndarray:
        def matches(words: Any, cell: str) -> set[str]:
            spellings, years = self._spellings(cell, words(cell)), cells.as_years(cell)
            # The UN's `2015-2020` stops short of 2020.
            years = years[:-1] if len(years) % 5 == 1 < len(years) else years
            spellings |= {f"{year:g}" for year in years if self.role == "year"}
            self._met[cell] = {value for value, own in self.values.items() if own & spellings}
            return self._met[cell]

        held: Any = [(own.index, own.words) for own in self.columns] or [(self.role, str)]
        return np.any([where(frame[i], functools.partial(matches, words)) for i, words in held], 0)

    def passing(self, frame: pd.DataFrame) -> np.ndarray:
        """A value to keep that was never met is refused. One to drop is noted."""
        passes, present = self.matching(frame) == self.keeps, sorted(self._met.keys() - {""})
        for value in sorted(set(self.values).difference(*self._met.values())):
            if not self.keeps:
                self._table.note(f"no {self._key} is '{value}', so none is dropped.")
                continue
            hint = str(unknown("country" if self.role == "country" else "value", value, present))
            hint = hint if len(hint) < 300 else hint[:300].rpartition(",")[0] + " and others."
            mendable = len(self.values) == 1 and self.role != "year"
            close = difflib.get_close_matches(value, present, 1) * mendable
            fixes = [{self._option: {self._key: x} if self._option == "keep" else x} for x in close]
            raise self._table.error(None, f"has no {self._key} to keep. {hint}", *fixes)
        return passes

    def _spellings(self, cell: str, words: str) -> set[str]:
        found = {" ".join(own.casefold().replace("–", "-").split()) for own in (cell, words)}
        if self.role == "country":
            # UNICEF writes `KEN: Kenya`.
            return found | {code_of(x) or cells.plain(x) for x in (words, *words.split(": "))}
        if self.role in ("age", "sex") and (label := TESTS[self.role](words)):
            return {str(label)}
        return found | {f"{x:.15g}" for x in cells.readings(cell).values() if "%" not in cell}


def sifted(table: Table, filters: Sequence[Filter]) -> list[int]:
    """The rows to parse: all but those that are plainly data and not kept.

    One that is malformed, or may be a note, a subheading or another header, is never passed over.
    """
    sheet, start, width = table.sheet, table.header.end, len(table.columns)
    wanted, long = np.ones(sheet.size - start, bool), sheet.size > start + _FOOT
    usable = [own for own in filters if own.keeps and own.columns and own.columns[0].rank != ADDED]
    if usable and long:
        # A lone cell or a heading shows in any two columns. Labels are the quickest to parse.
        groups = [own.columns for own in usable]
        others = [own for own in table.columns if own.meaning and own.role != "aside"]
        others = sorted((c for c in others if c not in groups[0]), key=lambda c: c.is_numbers)
        groups += [[own] for own in others[: len(groups) < 2]]
        frame = sheet.columns((column.index for group in groups for column in group), start)
        odd = np.arange(start, sheet.size) >= sheet.size - _FOOT
        for group in groups:
            odd |= np.all([where(frame[c.index], lambda x: not x or role_of(x)) for c in group], 0)
        wanted = np.all([own.matching(frame) for own in usable], axis=0)
        # With the row under each, so that every subheading is seen to have rows.
        wanted |= odd | np.roll(odd, 1) | sheet.overfull(width)[start:]
    check_shape(sheet.name, int(wanted.sum()) - _FOOT, width)
    # A file of the whole world is refused before its rows are parsed.
    if long and not table.options.keys() & {"keep", "drop", "country"}:
        for place in table.headed("country")[:1]:
            names = sheet.columns([place.index], start).iloc[:-_FOOT, 0].unique()
            table.choose_one("country", list(filter(None, map(cells.as_cell, names))) or [""])
    return (start + np.flatnonzero(wanted)).tolist()
