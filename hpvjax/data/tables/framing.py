"""Where a table lies in a grid: its header, what stands above it, and its rows of data."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells, headers, layouts
from hpvjax.data.tables.across import across
from hpvjax.data.tables.delimited import SPACES
from hpvjax.data.tables.grid import HEADER_ROWS, Cell, Grid, Rows, Score, as_cells, check_shape
from hpvjax.data.tables.headers import Roles
from hpvjax.data.tables.table import row_list

_FOOTNOTE = re.compile(
    r"(sources?|notes?|data from|exported|fuente|fonte|notas?|champ)\b|[*#†©`]", re.IGNORECASE
)
# A publisher's own header outweighs any row of data that happens to hold a few known words.
_LAYOUT_SCORE = 3


class Header(NamedTuple):
    cells: list[Cell]
    tier: list[Cell]
    """The year or sex that stands above each heading, where the header has two rows."""
    end: int
    """The number of its last row."""
    width: int
    """How many cells its row has in the file, with any empty ones at the end."""
    title: str
    sample: list[list[Cell]]
    """The first rows of data."""
    facts: list[str]
    notes: list[str]


def score(row: Sequence[Cell], roles: Roles, named: Sequence[str]) -> int:
    """How much `row` looks like a header: known headings count, and a run of labels across."""
    given = {cells.plain(name) for name in named}
    filled = [cell for cell in row[:200] if cell != "" and len(cells.text(cell)) < 200]
    words = [cell for cell in filled if isinstance(cell, str) and any(map(str.isalpha, cell))]
    known = {
        role or cells.plain(cell)
        for cell in words
        if (role := headers.role_of(cell, roles)) or cells.plain(cell) in given
    }
    spread = [(cell, found) for cell in filled if (found := across(cell, roles))]
    runs = sum(
        bool(found.role or "year" in found.labels)
        or ("age" in found.labels and not cells.is_number(cell))
        for cell, found in spread
    )
    labelled = bool(known) and len(spread) >= 2 and len(spread) + len(words) >= len(filled)
    return len(known) + (runs >= 2 or labelled) + _LAYOUT_SCORE * bool(layouts.recognise(words))


def find_header(grid: Grid, roles: Roles, score: Score) -> Header:
    comments, filled = _first_rows(grid, score)
    if len(filled) < 2:
        raise InputError(
            f"{grid.name} has no rows of data. It needs a header row, and a row for each value."
        )
    scores = [score(row) for _, row in filled[: min(len(filled) - 1, HEADER_ROWS)]]
    top = scores.index(max(scores))
    number, width = filled[top][0], len(filled[top][1])
    widest = max(len(row) for _, row in filled)
    check_shape(grid.name, 0, widest)
    filled = [(n, as_cells(row, widest)) for n, row in filled]
    header, above, below = filled[top][1], filled[:top], filled[top + 1 :]
    if not scores[top] and _is_data(header):
        raise InputError(
            f"{grid.name} has no header: row {number} already holds data. Add a row above it that"
            " names each column."
        )
    facts, notes = [f"Read as {grid.form}, with the header in row {number}"], list[str]()
    tier: list[Cell] = [""] * widest
    if above and _is_tier(above[-1][1], header, roles):
        facts.append(f"Row {above[-1][0]} is part of the header")
        upper = above.pop()[1]
        tier = _carried(
            [cell if own != "" else "" for cell, own in zip(upper, header, strict=True)]
        )
        header = [own if own != "" else cell for cell, own in zip(upper, header, strict=True)]
    for (n, row), own in zip(above, scores, strict=False):
        if sum(cell != "" for cell in row) > 1 and own >= 2 and grid.separator != SPACES:
            raise InputError(
                f"{grid.name} has two tables, with headers in rows {n} and {number}. Give each its"
                " own file."
            )
    if skipped := sorted(n for n, _ in comments + above):
        facts.append(f"Above the header, not read: {row_list(skipped)}")
    if grid.separator != SPACES and (
        numbered := [n for n, row in above if sum(map(cells.is_number, row)) > 1]
    ):
        notes.append(f"{grid.name}: left out {row_list(numbered)} above the header.")
    if len(below) > 1 and _gives_units(below[0][1], below[1][1]):
        number, units = below.pop(0)
        notes.append(f"{grid.name}: row {number} is read as the columns' units.")
        header = [
            heading
            if cells.is_missing(unit)
            else f"{cells.text(shared)} ({cells.text(unit).strip('()[]')})".strip()
            for heading, shared, unit in zip(header, _carried(header), units, strict=True)
        ]
    title = " ".join(cells.text(cell) for _, row in comments + above for cell in row if cell != "")
    size = max(i for i, heading in enumerate(header) if heading != "") + 1
    sample = [row[:size] for _, row in below if not _is_comment(row)]
    return Header(header[:size], tier[:size], number, width, title, sample, facts, notes)


def _first_rows(grid: Grid, score: Score) -> tuple[Rows, Rows]:
    """The comments that open the file, and enough rows after them to hold the header."""
    numbered = ((n, as_cells(row)) for n, row in enumerate(grid.scan(), 1))
    rows = ((n, row) for n, row in numbered if any(cell != "" for cell in row))
    comments, filled = [], []
    for n, row in rows:
        if not _is_comment(row):
            filled = [(n, row), *itertools.islice(rows, 2 * HEADER_ROWS)]
            break
        comments.append((n, row))
    # The last comment is the header, if nothing after it could be.
    if comments and filled and len(comments[-1][1]) == len(filled[0][1]):
        later = max(score(row) for _, row in filled[:HEADER_ROWS])
        if any(map(cells.is_number, filled[0][1])) and score(comments[-1][1]) > later:
            filled.insert(0, comments.pop())
    return comments, filled


def _is_comment(row: list[Cell]) -> bool:
    first = cells.text(row[0])
    return first.startswith("#") and not cells.is_missing(first)


def _is_data(row: list[Cell]) -> bool:
    """Whether `row` has numbers that are not a rising run of ages."""
    numbers = [cell for cell in row if cells.is_number(cell)]
    lows = [band.low for band in map(ages.as_band, numbers) if band]
    return bool(numbers) and not (len(lows) == len(numbers) > 2 and lows == sorted(set(lows)))


def _is_tier(row: list[Cell], header: list[Cell], roles: Roles) -> bool:
    """Whether `row` has only years or sexes above the headings."""
    over = [across(c, roles) for c, own in zip(row, header, strict=True) if c != "" and own != ""]
    return len(over) > 1 and all(f and not f.role and "age" not in f.labels for f in over)


def _carried(row: list[Cell]) -> list[Cell]:
    """Each cell carried over the blanks to its right, as a merged cell is meant."""
    carried = row[:1]
    for cell in row[1:]:
        carried.append(carried[-1] if cell == "" else cell)
    return carried


def _gives_units(row: list[Cell], below: list[Cell]) -> bool:
    """Whether `row` has only words, and only above numbers."""
    filled = [
        (cell, under) for cell, under in zip(row, below, strict=True) if not cells.is_missing(cell)
    ]
    return all(
        isinstance(cell, str)
        and not any(map(str.isdigit, cell))
        and not ages.as_band(cell)
        and cells.is_number(under)
        for cell, under in filled
    )


def data_rows(grid: Grid, header: Header, rows: Rows, notes: list[str]) -> Rows:
    """`rows` without comments, footnotes, repeats of the header and a closing total."""
    size, end = len(header.cells), len(rows)
    while end > 1 and _is_remark(rows, end - 1, grid.separator == SPACES):
        end -= 1
    repeats = {n for n, row in rows[:end] if row[:size] == header.cells}
    comments = {n for n, row in rows[:end] if _is_comment(row) and not _has_values(row[1:])}
    for lines, what in (
        ([n for n, _ in rows[end:]], "below the table"),
        (sorted(repeats), "repeating the header"),
        (sorted(comments - repeats), "as a comment"),
    ):
        if lines:
            notes.append(f"{grid.name}: left out {row_list(lines)} {what}.")
    for n, row in rows[end:]:
        words = " ".join(map(cells.text, row))
        percent = re.search(r"\b(in|en|em) (%|per ?cent|pourcent|porcent)", words.lower())
        if scale := headers.stated_scale(words) or (percent and headers.PERCENT):
            notes.append(
                f"{grid.name}: row {n} says '{scale.words}', which is not applied. If it is the"
                " unit of the values, put it in their heading."
            )
    body = [(n, row) for n, row in rows[:end] if n not in repeats and n not in comments]
    for n, row in body:
        if len(row) > size and any(cell != "" for cell in row[size:]):
            raise InputError(
                f"{grid.name}, row {n}: there are more values than headings. Give every column a "
                'heading, and put a value that contains the separator in quotes, as "2,344".'
            )
        if grid.separator == SPACES and row[size - 1] == "":
            raise InputError(
                f"{grid.name}, row {n}: there are fewer values than headings, and spaces do not"
                " show which is missing. Write . in its place."
            )
    if len(body) > 2 and _adds_up(body[-1][1][:size], [row for _, row in body[:-1]]):
        notes.append(f"{grid.name}: left out row {body.pop()[0]}, which adds up the others.")
    return body


def _has_values(row: list[Cell]) -> bool:
    filled = [cell for cell in row if cell != ""]
    return len(row) <= 2 * len(filled) and any(map(cells.is_number, filled))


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


def _is_remark(rows: Rows, index: int, spaced: bool) -> bool:
    filled = [cell for cell in rows[index][1] if cell != ""]
    if spaced and not any(map(ages.as_band, filled[:2])):
        filled = [" ".join(map(cells.text, filled))]
    if len(filled) > 2 or ages.as_band(filled[0]):
        return False
    apart = rows[index][0] > rows[index - 1][0] + 1
    prose = len(filled) == 1 and len(cells.text(filled[0]).split()) > (1 if apart else 3)
    return (prose and not spaced) or bool(_FOOTNOTE.match(cells.text(filled[0])))
