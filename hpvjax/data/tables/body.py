"""The rows of data under a header, apart from the notes and subheadings among them."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells, framing
from hpvjax.data.tables.columns import TESTS, Column
from hpvjax.data.tables.delimited import SPACES
from hpvjax.data.tables.framing import Header
from hpvjax.data.tables.headings import meaning_of
from hpvjax.data.tables.sheets import Row, Rows, Sheet

_NOTE = re.compile(
    r"(sources?|notes?|exported|fuente|fonte|notas?|quelle|champ)\b ?[:.\d]|[*†©]", re.I
)


class Body(NamedTuple):
    rows: Rows
    """Each as wide as the header."""
    sections: list[str]
    """The subheading above each row."""
    remarks: Rows


def find_body(sheet: Sheet, header: Header, columns: Sequence[Column], rows: Rows) -> Body:
    width = len(columns)
    labels = [(own.index, TESTS[own.role]) for own in columns if own.role in TESTS]
    numbers = [own.index for own in columns if own.is_numbers or own.meaning is None]

    def is_data(row: Row) -> bool:
        if sheet.separator == SPACES:
            return any(i < len(row) and test(row[i]) for i, test in labels[:1]) or (
                len(row) == width and cells.is_figure(row[-1])
            )
        if (_NOTE.match(row[0]) or row[0].endswith(":")) and sum(map(bool, row)) < max(width, 3):
            return False
        if sum(map(bool, row)) == 1 < width and cells.as_years(row[-1]):
            return any(own.role == "year" for own in columns)
        if any(cells.is_figure(row[i]) for i in numbers if i < len(row)):
            return not framing.is_comment(row) or len(row) == width
        if len(row) == 2 and 1 in numbers and row[1].count(" ") > 2:
            return False
        full = len(row) == width > 2 and all(row)
        labelled = any(i < len(row) and test(row[i]) for i, test in labels)
        return (full or labelled) and all(cell.count(" ") < 5 or ages.as_band(cell) for cell in row)

    body, sections, remarks = [], [], []
    # The first subheading may stand above the header.
    first = header.above[-1][1] if header.above else []
    section, opening = "", first[0] if len(first) == 1 and meaning_of(first[0]) else ""
    for number, row in rows:
        if row == header.headings:
            continue
        meanings = (meaning_of(row[own.index]) for own in columns[: len(row)] if own.role)
        headed = (
            len(row) > 1
            and not any(map(cells.is_number, reversed(row)))
            and framing.is_header(row[:width])
        )
        if headed and any(own and own.role for own in meanings):
            raise framing.two_tables(sheet.name, header.end, number)
        if not is_data(row):
            remarks.append((number, row))
            if not framing.is_comment(row) and not _NOTE.match(row[0]):
                section = " ".join(filter(None, row))
            continue
        if len(row) > width:
            raise InputError(
                f"{sheet.name}, row {number}: there are more values than headings. Give every"
                " column a heading, and put quotes around a value that contains the separator."
            )
        if sheet.separator == SPACES and len(row) < width:
            raise InputError(
                f"{sheet.name}, row {number}: there are fewer values than headings, and spaces do"
                " not show which is missing. Write . in its place."
            )
        body.append((number, row + [""] * (width - len(row))))
        sections.append(section)
    if any(sections):
        sections = [own or opening for own in sections]
    _fill_down([row for _, row in body], columns)
    return Body(body, sections, remarks)


def _fill_down(rows: list[Row], columns: Sequence[Column]) -> None:
    """A label in only the first of its rows holds for the rest, until one to its left changes."""
    for column in itertools.takewhile(lambda own: not own.is_numbers, columns):
        i, held = column.index, [row[column.index] for row in rows]
        repeated = any(a and a == b for a, b in itertools.pairwise(held))
        merged = held and held[0] and not repeated and 2 * held.count("") >= len(held)
        if merged and column.role not in ("aside", "age", "age_from", "age_to"):
            for before, row in itertools.pairwise(rows):
                if not row[i] and row[:i] == before[:i]:
                    row[i] = before[i]
