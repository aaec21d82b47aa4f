"""A user's table once it is found: its numbers, their labels, and where each came from."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.data.tables import cells
from hpvjax.data.tables.cells import CellError
from hpvjax.data.tables.choosing import Filter, as_option, choose_one_of
from hpvjax.data.tables.columns import ADDED, TESTS, Column
from hpvjax.data.tables.delimited import SPACES
from hpvjax.data.tables.headings import Meaning
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.publishers import Publisher
from hpvjax.data.tables.refusals import Fix, Refusal
from hpvjax.data.tables.sheets import Row, Sheet, as_cell

T = TypeVar("T")


class Entry(NamedTuple):
    """A cell, with its place. A number also has what its heading and its row say of it."""

    cell: str
    row: int
    heading: str
    meaning: Meaning = Meaning()
    column: int = -1
    said: tuple[str, ...] = ()
    """The cells that describe its row, such as an indicator and a unit."""

    def meant(self, **changes: Any) -> "Entry":
        return self._replace(meaning=self.meaning.but(**changes))


Record = dict[str, Entry]
"""A `value`, with its labels and the numbers that go with it, by role."""


class Words(NamedTuple):
    """Text that is not exact, so it may cause a refusal but decides nothing."""

    text: str
    place: str
    firm: bool = False
    """It is in the rows themselves, so it is surely about their numbers."""


class DataTable:
    def __init__(
        self, sheet: Sheet, start: int, options: Options, publisher: Publisher | None,
        columns: list[Column],
    ) -> None:  # fmt: skip
        self.sheet, self.name, self.options = sheet, sheet.name, options
        self.publisher, self.columns = publisher, columns
        self.start = start  # The index of the first row under the header.
        self.rows: dict[int, Row] = {}  # Those that are chosen, by number, as they are written.
        self.labels: dict[int, Record] = {}
        self.said: dict[int, tuple[str, ...]] = {}
        self.kinds: list[Entry] = []  # The first number of each column under each description.
        self.used: set[int] = set()  # The columns whose numbers are read.
        self.late: list[Filter] = []  # Those by age or by heading, which apply to records.
        self.words: list[Words] = []
        self.facts: list[str] = []  # How the file was read.
        self.notes: list[str] = []  # What was left out or assumed, which the user must be told.
        self.records: list[Record] = []
        self.passed: list[Record] = []  # Those left out, at which a lone age still ends.
        self.empty: list[Record] = []  # Those left out as empty cells, among years or ages.

    def has(self, role: str) -> bool:
        return role in self.records[0]

    def values(self, role: str) -> list[str]:
        """The different cells of a role, in order."""
        written = dict.fromkeys(record[role].cell for record in self.records if role in record)
        return list({" ".join(cell.casefold().split()): cell for cell in written}.values())

    def note(self, text: str) -> None:
        if (text := f"{self.name}: {text}") not in self.notes:
            self.notes.append(text)

    def fact(self, text: str) -> None:
        if (text := text[0].upper() + text[1:].removesuffix(".")) not in self.facts:
            self.facts.append(text)

    def error(self, entry: Entry, problem: str, *fixes: object) -> Refusal:
        return Refusal(f"{self.name}, row {entry.row}, column '{entry.heading}': {problem}", *fixes)

    def refusal(self, column: Column, problem: str, *fixes: object) -> Refusal:
        return Refusal(f"{self.name}, column '{column.title}': {problem}", *fixes)

    def lacks(self, what: str, *keys: str, fixes: Sequence[object] = ()) -> Refusal:
        """A refusal that proposes each column that could be one of `keys`."""
        named = [
            {"columns": {key: own.title}}
            for key in keys
            for own in self.columns
            if own.meaning is None and any(map(TESTS.get(key, cells.is_figure), self.held(own)))
            if key not in ("positive", "tested") or all(map(_is_whole, self.held(own)))
        ]
        titles = ", ".join(own.title for own in self.columns)
        problem = (
            f"{self.name} has no column for {what}. Its columns are: {titles}. One of them must"
            f" be headed, or named in columns, as {' or '.join(keys)}."
        )
        return Refusal(problem, *named, *fixes)

    def choose_one(self, role: str) -> None:
        if len(found := self.values(role)) > 1:
            raise choose_one_of(self.name, role, found)

    def held(self, column: Column) -> list[str]:
        """The different cells of a column, in the rows that are chosen."""
        found = dict.fromkeys(row[column.index] for row in self.rows.values())
        return [cell for cell in found if not cells.is_missing(cell)]

    def keeping(self, column: Column, row: int) -> Fix:
        return {"keep": {column.title: as_option(self.rows[row][column.index])}}

    def whole_column(self, entry: Entry) -> list[str]:
        """The different cells of an entry's kind in all the file, before any row is chosen."""
        stored = [own.index for own in self.columns if own.describes and own.rank != ADDED]
        frame = self.sheet.columns([entry.column, *stored], self.start).drop_duplicates()
        own = self.rows[entry.row]
        return [
            as_cell(cell)
            for cell, *said in frame[[entry.column, *stored]].to_numpy(object).tolist()
            if all(as_cell(x) in (own[i], "") for x, i in zip(said, stored, strict=True))
        ]

    def read(self, entry: Entry, parse: Callable[[str], T]) -> T:
        if cells.is_missing(entry.cell):
            skip = entry.column >= 0 and {"skip_missing": True}
            raise self.error(entry, "the value is missing. Fill it in.", skip)
        try:
            return parse(entry.cell)
        except CellError as error:
            raise self.error(entry, str(error)) from None

    def number(self, entry: Entry) -> float:
        """The number in a cell, whether or not it has a percent sign."""
        if not (readings := self.read(entry, cells.readings)):
            raise self.error(entry, f"'{entry.cell}' is not a number. Correct it, or drop the row.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if mark := self.options.decimal or self._mark or self._mark_elsewhere(entry):
            return readings[mark]
        low, high = sorted(readings, key=readings.__getitem__)
        problem = f"'{entry.cell}' could be {readings[low]:g} or {readings[high]:.0f}."
        raise self.error(entry, problem, {"decimal": high}, {"decimal": low})

    @functools.cached_property
    def _mark(self) -> str | None:
        numbers = [own for own in self.columns if own.is_numbers or own.meaning is None]
        marks = {_decimal_mark(self.held(own)) for own in numbers} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _mark_elsewhere(self, entry: Entry) -> str | None:
        # A point is a decimal point, unless the separator leaves room for decimal commas.
        if "." in entry.cell and self.sheet.separator in (",", "", SPACES):
            return "."
        self._mark = _decimal_mark(self.whole_column(entry)) if entry.column >= 0 else None
        return self._mark

    def leave_out(self, records: Sequence[Record], why: str) -> None:
        if records:
            gone = set(map(id, records))
            rows = list(dict.fromkeys(record["value"].row for record in records))
            self.note(f"left out {row_list(rows)} {why}.")
            self.records = [record for record in self.records if id(record) not in gone]
            self.passed += records
        if not self.records:
            raise InputError(f"{self.name} has no rows left once those {why} are left out.")

    def without_missing(self, *roles: str) -> None:
        """Leave out the rows that lack one of these numbers, if the user allowed it."""
        if self.options.skip_missing:
            lacking = [
                record
                for record in self.records
                if any(cells.is_missing(record[role].cell) for role in roles if role in record)
            ]
            self.leave_out(lacking, "with a missing value")


def _is_whole(cell: str) -> bool:
    return any(x.is_integer() for x in cells.readings(cell).values())


def _decimal_mark(written: Iterable[str]) -> str | None:
    """The mark of the numbers that can be read in only one way, if they agree."""
    written = list(written)
    marks = {next(iter(own)) for own in map(cells.readings, written) if len(own) == 1}
    if not marks and any(cell.isdecimal() and int(cell) for cell in written):
        # Beside 987, 1,200 has a separator of thousands: decimals would be 1,2 or 987,000.
        marks = {
            "." if "," in cell else "," for cell in written if re.fullmatch(r"\d+[.,]\d\d0", cell)
        }
    return marks.pop() if len(marks) == 1 else None


def tell(*tables: Any) -> None:
    """Warn a reader's caller of whatever was left out or assumed."""
    for note in dict.fromkeys(note for table in tables for note in table.notes):
        warnings.warn(note, HpvjaxWarning, stacklevel=3)


def row_list(rows: Sequence[int]) -> str:
    shown = ", ".join(map(str, rows[:6]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + f" and {len(rows) - 6:,} more" * (len(rows) > 6)
