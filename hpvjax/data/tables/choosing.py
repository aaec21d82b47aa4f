"""Choosing a table's rows, and its columns of years, ages or sexes, by `keep` and `drop`."""

import difflib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpvjax.core.errors import unknown
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.columns import Column, column_named
from hpvjax.data.tables.headings import LABELS, Meaning, meaning_of
from hpvjax.data.tables.options import Options, listed
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.sheets import HEAD, Sheet, as_cell, check_shape

Decoder = Callable[[Column, str], str]
LONG = 5000
"""The rows of a longer table are sifted by pandas first."""


class Filter(dict[tuple[int, str], bool]):
    """Whether each cell that it has met, by column, is one of its values. It judges each once.

    `columns` is empty where the labels are in the headings. With several, a match in any one
    counts, as for a country's name and its code.
    """

    def __init__(
        self, key: str, values: Any, keeping: bool, columns: Sequence[Column], decode: Decoder
    ) -> None:
        self.key, self.keeping, self.columns, self._decode = key, keeping, columns, decode
        self.role = columns[0].role if columns else (meaning_of(key) or Meaning()).role
        self._values = {as_cell(own): self._spellings(as_cell(own), 0) for own in listed(values)}
        self._met: set[str] = set()

    def __missing__(self, key: tuple[int, str]) -> bool:
        position, cell = key
        spellings = self._spellings(cell, position)
        if self.role == "year" and (years := cells.as_years(cell)):
            # The UN's `2015-2020` stops short of 2020.
            short = len(years) % 5 == 1 and len(years) > 1
            spellings |= {f"{year:g}" for year in years[: len(years) - short]}
        met = {value for value, own in self._values.items() if own & spellings}
        self._met |= met
        self[key] = bool(met)
        return bool(met)

    def passes(self, *written: str) -> bool:
        return any([self[key] for key in enumerate(written)]) == self.keeping  # noqa: C419

    def report(self, name: str) -> list[str]:
        """Notes on values to drop that were never met. One to keep is refused."""
        absent = sorted(self._values.keys() - self._met)
        if absent and self.keeping:
            present = sorted({cell for _, cell in self} - {""})
            hint = str(
                unknown("country" if self.role == "country" else "value", absent[0], present)
            )
            hint = hint if len(hint) < 300 else hint[:300].rpartition(",")[0] + " and others."
            close = difflib.get_close_matches(absent[0], present, 1) * (len(self._values) == 1)
            option = [{"country": c} if self.key == "" else {"keep": {self.key: c}} for c in close]
            raise Refusal(
                f"{name} has no {self.key or 'country'} to keep. {hint}",
                *(own for own in option if self.role != "year"),
            )
        return [f"{name}: no {self.key} is '{value}', so none is dropped." for value in absent]

    def _spellings(self, cell: str, position: int) -> set[str]:
        words = self._decode(self.columns[position], cell) if self.columns else cell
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


def filters_of(
    name: str, columns: Sequence[Column], options: Options, decode: Decoder
) -> list[Filter]:
    """A filter for each key, which is a heading or else a role."""
    asked = [("", options.country, True)] * (options.country is not None)
    asked += [(key, values, True) for key, values in options.keep.items()]
    asked += [(key, values, False) for key, values in options.drop.items()]
    filters = []
    for key, values, keeping in asked:
        role = (meaning_of(key) or Meaning()).role or key.strip().lower() or "country"
        found = sorted((own for own in columns if own.role == role), key=lambda own: own.rank)
        literal = any(cells.plain(own.title) == cells.plain(key) for own in columns)
        if role == "country" and not found and not literal:
            raise Refusal(
                f"{name} has no column for the country.",
                *(
                    {"columns": {"country": own.title}}
                    for own in columns
                    if own.role in (None, "says") and not own.is_numbers
                ),
            )
        if not found or role != "country" or (literal and cells.plain(key) != role):
            by_role = not literal and (found or role in LABELS)
            found = found[:1] if by_role else [column_named(name, columns, key)]
        filters.append(Filter(key, values, keeping, found, decode))
    return filters


def choose_one_of(name: str, role: str, found: Sequence[str]) -> Refusal:
    one = max(found) if role == "year" else next(filter(None, found))
    shown = ", ".join(found[:3]) + f" ... {found[-1]}" * (len(found) > 3)
    return Refusal(
        f"{name} has rows for more than one {role}: {shown}. Choose one.",
        {"keep": {role: as_option(one)}},
    )


def as_option(cell: str) -> str | int:
    return int(cell) if cell.isdecimal() and cell == str(int(cell)) else cell


def sifted(
    sheet: Sheet, start: int, columns: Sequence[Column], options: Options, decode: Decoder
) -> tuple[list[Filter], Any]:
    """Of a long table, its filters and the rows that may be wanted, or be notes, or hold labels."""
    if sheet.size <= LONG:
        return [], range(start, sheet.size)
    filters = filters_of(sheet.name, columns, options, decode)
    usable = [own for own in filters if own.keeping and own.role != "age" and own.columns]
    wanted = np.ones(sheet.size - start, bool)
    frame: Any = usable and sheet.columns((c.index for own in usable for c in own.columns), start)
    for own in usable:
        found, blank = np.zeros_like(wanted), np.ones_like(wanted)
        for position, column in enumerate(own.columns):
            codes, stored = frame[column.index].factorize(use_na_sentinel=False)
            written = list(map(as_cell, stored))
            found |= np.array([own[position, cell] for cell in written], bool)[codes]
            blank &= np.array([not cell for cell in written], bool)[codes]
        wanted &= found | blank | np.roll(blank, -1)
    wanted[-HEAD:] = True
    check_shape(sheet.name, int(wanted.sum()), len(columns))
    # A file of the whole world is refused before its rows are parsed.
    place = min((c for c in columns if c.role == "country"), key=lambda c: c.rank, default=None)
    if place and not filters and not options.ignores("country"):
        held = sheet.columns([place.index], start)[place.index][:-HEAD].unique()
        if len(names := list(filter(None, map(as_cell, held)))) > 1:
            raise choose_one_of(sheet.name, "country", names)
    return filters, start + np.flatnonzero(wanted)
