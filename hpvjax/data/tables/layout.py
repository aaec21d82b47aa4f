"""Where a table's header lies in a sheet, what stands above it, and whose layout it is."""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.headings import Meaning, meaning_of, role_of
from hpvjax.data.tables.sheets import HEAD, Row, Rows, Sheet

_PUBLISHER_SCORE, CLEAR_SCORE = 10, 4


class Publisher(NamedTuple):
    """A layout that `publishers.toml` declares. That of nobody's table is false."""

    name: str = ""
    marks: str = ""
    columns: Mapping[str, str] = {}
    codes: Mapping[str, str] = {}
    fields: Sequence[Sequence[str]] = ()
    units: Mapping[str, str] = {}
    flags: str = ""
    standard: str = ""

    def __bool__(self) -> bool:
        return bool(self.name)


_DECLARED = cells.declared("publishers")
PUBLISHERS, CODES = [Publisher(**own) for own in _DECLARED["publishers"]], _DECLARED["codes"]


class Header(NamedTuple):
    publisher: Publisher
    headings: Row
    tiers: list[Row]
    """For each column, what other rows of the header add, such as a sex above or a unit below."""
    end: int
    """The number of its last row."""
    above: Rows
    sample: list[Row]
    """The first rows with numbers under it."""

    def held(self, index: int) -> list[str]:
        return ["".join(row[index : index + 1]) for row in self.sample]


@functools.lru_cache(maxsize=1024)
def _publisher(*headings: str) -> Publisher:
    """The first whose marks are all among `headings`."""
    lines = "\n".join(cells.plain(own) or f"column{i}" for i, own in enumerate(headings, 1))
    for publisher in PUBLISHERS:
        if all(re.search(f"^(?:{mark})$", lines, re.M) for mark in publisher.marks.split()):
            return publisher
    return Publisher()


def score(named: Sequence[str], row: Row) -> int:
    """How much `row` looks like a header. Headings of labels count most, as no data spell them."""
    filled = [cell for cell in row[:200] if cell]
    if len(row) > 1 and _publisher(*row[:200]):
        return _PUBLISHER_SCORE
    if _has_numbers(row):
        return -1
    roles = [own.role for own in map(meaning_of, filled) if own]
    given = set(map(cells.plain, filled)) & set(map(cells.plain, named))
    return 2 * len({*roles, *given} - {None}) + min(roles.count(None), 3) if filled[1:] else 0


def _has_numbers(row: Row) -> bool:
    """Other than years or ages that could be headings."""
    figures = [cell for cell in row if cells.is_figure(cell)]
    if any(not (cells.as_years(cell) or ages.as_band(cell)) for cell in figures):
        return True
    numbers = [max(own.values()) for own in map(cells.readings, figures) if own]
    if not numbers or any(number % 1 for number in numbers):
        return bool(numbers)
    labelled, first = any(map(role_of, row)), meaning_of(row[0]) or Meaning()
    if min(numbers) >= 1800:
        # Numbers that only look like years follow an age or a sex, or one year.
        return not labelled and bool(first.age or first.sex or (first.year and len(row) == 2))
    lows = [band.low for band in map(ages.as_band, row) if band]
    steps = {b - a for a, b in itertools.pairwise(lows)}
    run = len(lows) > 3 and steps <= {1, 4, 5} and not re.match(r"\d+ ?[-–]", row[0])
    return max(numbers) >= 1800 or not (run or (labelled and min(steps, default=0) > 0))


def is_comment(row: Row) -> bool:
    return row[0].startswith("#") and not cells.is_missing(row[0]) and row[0] != "#"


def two_tables(name: str, first: int, second: int) -> InputError:
    problem = f"has two tables, with headers in rows {first} and {second}"
    return InputError(f"{name} {problem}. Give each its own file.")


def find_header(sheet: Sheet, named: Sequence[str]) -> Header:
    if len(rows := sheet.rows(range(min(sheet.size, 2 * HEAD)))) < 2:
        problem = "has no rows of data. It needs a header row, and a row for each value."
        raise InputError(f"{sheet.name} {problem}")

    def rank(index: int) -> tuple[int, int, bool]:
        """Only the last of some comments may be the header. Of rows alike, the widest is."""
        (_, row), (_, under) = rows[index : index + 2]
        points = -1 if is_comment(row) and is_comment(under) else score(named, row)
        return points, sum(map(bool, row)) * (not is_comment(row)), _has_numbers(under)

    top = max(range(min(len(rows), HEAD) - 1), key=rank)
    (end, header), above, below = rows[top], rows[:top], rows[top + 1 :]
    if rank(top)[0] < 0:
        problem = f"has no header: row {rows[0][0]} already holds data"
        raise InputError(f"{sheet.name} {problem}. Add a row above it that names each column.")
    for (number, row), (_, under) in itertools.pairwise(above):
        if score(named, row) >= CLEAR_SCORE and _has_numbers(under) and len(under) == len(row):
            raise two_tables(sheet.name, number, end)
    upper, lower = [], []
    while above and _is_upper(above[-1][1], header):
        upper.append(above.pop()[1])
    while len(below) > 1 and _is_lower(below[0][1], header):
        end, row = below.pop(0)
        if len(row) > len(header) or "" in header[row.index(max(row, key=bool)) :]:
            upper.append(header)
            header = row + [""] * (len(header) - len(row))
        else:
            lower.append(row)
    # A cell above the headings spans the blanks to its right, as a merged cell does.
    tiers = [
        [max(row[i::-1] if heading else row[i : i + 1], key=bool, default="") for row in upper]
        + ["".join(row[i : i + 1]) for row in lower]
        for i, heading in enumerate(header)
    ]
    sample = [row for _, row in below if any(map(cells.is_figure, row[1:])) and not is_comment(row)]
    return Header(_publisher(*header[:200]), header, tiers, end, above, sample)


def _repeats(row: Row) -> bool:
    """Whether some headings are alike, so that another row must tell them apart."""
    return len(set(filter(None, row))) < sum(map(bool, row))


def _is_upper(row: Row, header: Row) -> bool:
    """Whether `row` spans the header's columns, and is not a title."""
    filled = [cell for cell in row if cell]
    if not 1 < len(row) <= len(header) or is_comment(row) or _has_numbers(row):
        return False
    # A title starts where the table does. `Year, 2020` is a remark on all of it.
    title = len(filled) == 1 and not any(header[: len(row) - 1])
    remark = len(row) == len(filled) == 2 < len(header)
    misplaced = any(role_of(a) and b and not role_of(b) for a, b in zip(row, header, strict=False))
    return not (title or remark or misplaced) and (all(map(meaning_of, filled)) or _repeats(header))


def _is_lower(row: Row, header: Row) -> bool:
    """Whether `row` has only headings, and no label under a heading of labels."""
    filled = [cell for cell in row if cell]
    if row == header or len(row) < 2 or _has_numbers(row) or any(map(cells.is_missing, filled)):
        return False
    if row[0] in ("", header[0]) and _repeats(header) and not any(map(cells.is_figure, row)):
        return True
    if not row[0] and _repeats(row) and (len(row) > len(header) or "" in header):
        return True
    pairs = zip(row, header, strict=False)
    labelled = any(a and role_of(b) and role_of(a) not in (role_of(b), "year") for a, b in pairs)
    return all(map(meaning_of, filled)) and not labelled and bool(not row[0] or role_of(row[0]))
