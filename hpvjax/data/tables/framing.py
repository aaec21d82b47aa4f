"""Where a table's header lies in a sheet, and what stands above it."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells, publishers
from hpvjax.data.tables.headings import Meaning, meaning_of, role_of
from hpvjax.data.tables.sheets import HEAD, Row, Rows, Sheet, check_shape

_PUBLISHER_SCORE, _CLEAR_SCORE = 10, 4


class Header(NamedTuple):
    headings: Row
    tiers: list[list[str]]
    """For each column, what other rows of the header add, such as a sex above or a unit below."""
    end: int
    """The number of its last row."""
    above: Rows
    sample: list[Row]
    """The first rows under it."""

    def held(self, index: int) -> list[str]:
        """The first cells of a column that are not empty."""
        return [row[index] for row in self.sample if any(row[index : index + 1])]


def best_score(rows: Sequence[Row], named: Sequence[str]) -> int:
    return max((_score(row, named) for row in rows[:-1]), default=0)


def _score(row: Row, named: Sequence[str]) -> int:
    """How much `row` looks like a header. Headings of labels count most, as no data spell them."""
    filled = [cell for cell in row[:200] if cell]
    if len(row) > 1 and publishers.recognise(tuple(row[:200])):
        return _PUBLISHER_SCORE
    if _is_data(row):
        return -1
    if len(filled) < 2:
        return 0
    meanings = list(filter(None, map(meaning_of, filled)))
    roles = {own.role for own in meanings if own.role}
    given = {cells.plain(cell) for cell in filled} & set(map(cells.plain, named))
    return 2 * len(roles | given) + min(sum(not own.role for own in meanings), 3)


def _is_data(row: Row) -> bool:
    """Whether `row` has numbers, other than years or ages that could be headings."""
    figures = [cell for cell in row if cells.is_figure(cell)]
    if any(not (cells.as_years(cell) or ages.as_band(cell)) for cell in figures):
        return True
    if not (numbers := [max(own.values()) for own in map(cells.readings, figures) if own]):
        return False
    bands = [band.low for band in map(ages.as_band, row) if band]
    steps = {b - a for a, b in itertools.pairwise(bands)}
    if any(number % 1 for number in numbers):
        return True
    labelled = any(map(role_of, row))
    if min(numbers) < 1800:
        run = len(bands) > 3 and steps <= {1, 4, 5} and not re.match(r"\d+ ?[-–]", row[0])
        return max(numbers) >= 1800 or not (run or (labelled and steps and min(steps) > 0))
    # Numbers that only look like years follow an age or a sex, or one year.
    first = meaning_of(row[0]) or Meaning()
    return not labelled and bool(first.age or first.sex or (first.year and len(row) == 2))


def is_comment(row: Row) -> bool:
    return row[0].startswith("#") and not cells.is_missing(row[0]) and row[0] != "#"


def find_header(sheet: Sheet, named: Sequence[str]) -> Header:
    rows = sheet.rows(range(min(sheet.size, 2 * HEAD)))
    if len(rows) < 2:
        raise InputError(
            f"{sheet.name} has no rows of data. It needs a header row, and a row for each value."
        )
    check_shape(sheet.name, 0, max(len(row) for _, row in rows))
    # Only the last of some comments may be the header. Of rows that score alike, the widest is.
    ranks = [
        (
            _score(row, named) if not (is_comment(row) and is_comment(below)) else -1,
            sum(map(bool, row)) * (not is_comment(row)),
            _is_data(below),
        )
        for (_, row), (_, below) in itertools.pairwise(rows[:HEAD])
    ]
    top = ranks.index(max(ranks))
    (end, header), above, below = rows[top], rows[:top], rows[top + 1 :]
    if ranks[top][0] < 0:
        raise InputError(
            f"{sheet.name} has no header: row {rows[0][0]} already holds data. Add a row above it"
            " that names each column."
        )
    for (n, row), (_, under) in itertools.pairwise(above):
        if _score(row, named) >= _CLEAR_SCORE and _is_data(under) and len(under) == len(row):
            raise two_tables(sheet.name, n, end)
    tiers = []
    while above and _is_upper(above[-1][1], header):
        tiers.append(above.pop()[1])
    while len(below) > 1 and _is_lower(below[0][1], header):
        end, lower = below.pop(0)
        if len(lower) > len(header) or not all(header[lower.index(next(filter(None, lower))) :]):
            header, lower = _padded(lower, len(header)), header
            tiers.append(lower)
        else:
            tiers.append([cell or " " for cell in _padded(lower, len(header))])
    sample = [row for _, row in below if not is_comment(row)]
    width = len(header)
    carried = [_carried(_padded(tier, width)) for tier in tiers]
    added = [
        [tier[i].strip() for tier in (carried if header[i] else [_padded(t, width) for t in tiers])]
        for i in range(width)
    ]
    return Header(header, [list(filter(None, own)) for own in added], end, above, sample)


def two_tables(name: str, first: int, second: int) -> InputError:
    return InputError(
        f"{name} has two tables, with headers in rows {first} and {second}. Give each its own file."
    )


def is_header(row: Row) -> bool:
    return _score(row, ()) >= _CLEAR_SCORE and not _is_data(row)


def _padded(row: Row, width: int) -> Row:
    return row + [""] * (width - len(row))


def _carried(row: Row) -> Row:
    """Each cell carried over the blanks to its right, as a merged cell is meant."""
    return [*itertools.accumulate(row, lambda before, cell: cell or before, initial="")][1:]


def _repeats(row: Row) -> bool:
    """Whether some headings are alike, so that another row must tell them apart."""
    return len(set(filter(None, row))) < sum(map(bool, row))


def _is_upper(row: Row, header: Row) -> bool:
    """Whether `row` spans the header's columns, and is not a title."""
    filled = [cell for cell in row if cell]
    if not 1 < len(row) <= len(header) or is_comment(row) or _is_data(row):
        return False
    # A title starts where the table does. `Year, 2020` is a remark on all of it.
    title = len(filled) == 1 and not any(header[: len(row) - 1])
    remark = len(row) == len(filled) == 2 < len(header)
    misplaced = any(role_of(a) and b and not role_of(b) for a, b in zip(row, header, strict=False))
    return not (title or remark or misplaced) and (all(map(meaning_of, filled)) or _repeats(header))


def _is_lower(row: Row, header: Row) -> bool:
    """Whether `row` has only headings, and no label under a heading of labels."""
    filled = [cell for cell in row if cell]
    if row == header or len(row) < 2 or _is_data(row) or any(map(cells.is_missing, filled)):
        return False
    if row[0] in ("", header[0]) and _repeats(header) and not any(map(cells.is_figure, row)):
        return True
    if not row[0] and _repeats(row) and (len(row) > len(header) or "" in header):
        return True
    pairs = zip(row, header, strict=False)
    labelled = any(a and role_of(b) and role_of(a) not in (role_of(b), "year") for a, b in pairs)
    return all(map(meaning_of, filled)) and not labelled and bool(not row[0] or role_of(row[0]))
