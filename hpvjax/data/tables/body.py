"""The rows of data under a header, apart from the notes and subheadings among them."""

import itertools
import re
from collections.abc import Sequence

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells, framing
from hpvjax.data.tables.columns import TESTS, Column
from hpvjax.data.tables.headings import meaning_of, role_of
from hpvjax.data.tables.sheets import SPACES, Row, Rows, Sheet

_NOTE = re.compile(
    r"(sources?|notes?|exported|fuente|fonte|notas?|quelle|champ)\b ?[:.\d]|[*†©]", re.I
)
_MORE = (
    "there are more values than headings. Give every column a heading, and put quotes around a"
    " value that contains the separator."
)
_FEWER = "there are fewer values than headings. Write . in the place of one that is missing."


class Body:
    def __init__(self, sheet: Sheet, header: framing.Header, columns: Sequence[Column]) -> None:
        self._sheet, self._header, self._columns = sheet, header, list(columns)
        self._labels = [(own.index, TESTS[own.role]) for own in columns if own.role in TESTS]
        self._numbers = [own.index for own in columns if own.is_numbers or own.meaning is None]
        self.rows: Rows = []  # Each as wide as the header.
        self.sections: list[str] = []  # The subheading above each.
        self.remarks: Rows = []
        self.merged = []  # The leading columns that have a label in only the first of its rows.
        sample = [row for row in header.sample if row != header.headings and self._is_data(row)]
        for column in itertools.takewhile(lambda own: not own.is_numbers, columns):
            held = ["".join(row[column.index : column.index + 1]) for row in sample]
            repeated = any(a and a == b for a, b in itertools.pairwise(held))
            merged = held and held[0] and not repeated and 2 * held.count("") >= len(held)
            if merged and column.role not in ("aside", "age", "age_from", "age_to"):
                self.merged.append(column.index)

    def read(self, indices: Sequence[int]) -> None:
        sheet, header, width = self._sheet, self._header, len(self._columns)
        # The first subheading may stand above the header.
        first = header.above[-1][1] if header.above else []
        section, opening = "", first[0] if len(first) == 1 and meaning_of(first[0]) else ""
        for number, row in (own for own in sheet.rows(indices) if own[1] != header.headings):
            named = (role_of(row[own.index]) for own in self._columns[: len(row)] if own.role)
            wordy = len(row) > 1 and not any(map(cells.is_number, reversed(row)))
            if wordy and framing.is_header(row[:width]) and any(named):
                raise framing.two_tables(sheet.name, header.end, number)
            if not self._is_data(row):
                self.remarks.append((number, row))
                if not framing.is_comment(row) and not _NOTE.match(row[0]):
                    section = " ".join(filter(None, row))
                continue
            if len(row) > width or (sheet.separator == SPACES and len(row) < width):
                raise InputError(f"{sheet.name}, row {number}: {_MORE if row[width:] else _FEWER}")
            row += [""] * (width - len(row))
            # Such a label holds for the rows under it, until one to its left changes.
            for i in self.merged if self.rows else ():
                if not row[i] and row[:i] == self.rows[-1][1][:i]:
                    row[i] = self.rows[-1][1][i]
            self.rows.append((number, row))
            self.sections.append(section)
        self.sections = [own or opening for own in self.sections] if any(self.sections) else []

    def _is_data(self, row: Row) -> bool:
        width, filled = len(self._columns), sum(map(bool, row))
        labelled = (i < len(row) and test(row[i]) for i, test in self._labels)
        if self._sheet.separator == SPACES:
            return bool(next(labelled, False)) or (len(row) == width and cells.is_figure(row[-1]))
        if (_NOTE.match(row[0]) or row[0].endswith(":")) and filled < max(width, 3):
            return False
        if filled == 1 < width and cells.as_years(row[-1]):
            return any(own.role == "year" for own in self._columns)
        if any(cells.is_figure(row[i]) for i in self._numbers if i < len(row)):
            return not framing.is_comment(row) or len(row) == width
        if len(row) == 2 and 1 in self._numbers and row[1].count(" ") > 2:
            return False
        short = all(cell.count(" ") < 5 or ages.as_band(cell) for cell in row)
        return short and (filled == len(row) == width > 2 or any(labelled))
