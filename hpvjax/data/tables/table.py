"""A user's table once it is found: its numbers, their labels, and where each came from."""

import functools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from hpvjax.core.errors import InputError
from hpvjax.data.tables import cells
from hpvjax.data.tables.columns import ADDED, TESTS, Column
from hpvjax.data.tables.headings import Meaning
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.publishers import Publisher
from hpvjax.data.tables.refusals import Fix, Refusal
from hpvjax.data.tables.sheets import SPACES, Row, Sheet, as_cell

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
    def __init__(self, sheet: Sheet, start: int, publisher: Publisher, options: Options) -> None:
        self.sheet, self.name, self.publisher, self.options = sheet, sheet.name, publisher, options
        self.start = start  # The index of the first row under the header.
        self.columns: list[Column] = []
        self.rows: dict[int, Row] = {}  # Those that are chosen, by number, as they are written.
        self.labels: dict[int, Record] = {}
        self.said: dict[int, tuple[str, ...]] = {}
        self.kinds: list[Entry] = []  # The first number of each column under each description.
        self.used: set[int] = set()  # The columns whose numbers are read.
        self.late: list[Any] = []  # The filters by age or by heading, which apply to records.
        self.words: list[Words] = []
        self.facts: list[str] = []  # How the file was read.
        self.notes: list[str] = []  # What was left out or assumed, which the user must be told.
        self.records: list[Record] = []
        self.passed: list[Record] = []  # Those left out, at which a lone age still ends.
        self.empty: list[Record] = []  # Those left out as empty cells, among years or ages.

    @property
    def first(self) -> Entry:
        return self.records[0]["value"]

    def has(self, *roles: str) -> bool:
        """Whether the records have any of these."""
        return any(role in self.records[0] for role in roles)

    def values(self, role: str) -> list[str]:
        """The different cells of a role, in order."""
        written = dict.fromkeys(record[role].cell for record in self.records if role in record)
        return list({" ".join(cell.casefold().split()): cell for cell in written}.values())

    def held(self, column: Column) -> list[str]:
        """The different cells of a column, in the rows that are chosen."""
        found = dict.fromkeys(row[column.index] for row in self.rows.values())
        return [cell for cell in found if not cells.is_missing(cell)]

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

    def note(self, text: str, *, usual: bool = False) -> None:
        """Something to warn of. If it is `usual`, only `check` and the report give it."""
        told = self.facts if usual else self.notes
        text = text[0].upper() + text[1:].removesuffix(".") if usual else f"{self.name}: {text}"
        if text not in told:
            told.append(text)

    def fact(self, text: str) -> None:
        self.note(text, usual=True)

    def error(self, at: Entry | Column | None, problem: str, *fixes: Fix, **more: Any) -> Refusal:
        """A refusal of a cell, a column or the whole table, with fixes as `Refusal` takes them."""
        if isinstance(at, Entry):
            place = f", row {at.row}, column '{at.heading}':"
        else:
            place = f", column '{at.title}':" if at else ""
        return Refusal(f"{self.name}{place} {problem}", *fixes, **more)

    def namings(self, *keys: str) -> list[dict[str, str]]:
        """The columns that are not understood and could be one of `keys`, as `columns` has them."""
        unknown = {own.title: self.held(own) for own in self.columns if own.meaning is None}
        return [
            {key: title}
            for key in keys
            for title, held in unknown.items()
            if any(map(TESTS.get(key, cells.is_figure), held))
            if key not in ("positive", "tested") or all(map(_is_whole, held))
        ]

    def lacks(self, what: str, *keys: str, **more: Any) -> Refusal:
        titles = ", ".join(own.title for own in self.columns)
        problem = (
            f"has no column for {what}. Its columns are: {titles}. One of them must"
            f" be headed, or named in columns, as {' or '.join(keys)}."
        )
        return self.error(None, problem, columns=self.namings(*keys), **more)

    def choose_one(self, role: str, found: Sequence[str] = ()) -> None:
        if len(found := found or self.values(role)) > 1:
            one = max(found) if role == "year" else next(filter(None, found))
            shown = ", ".join(found[:3]) + f" ... {found[-1]}" * (len(found) > 3)
            problem = f"has rows for more than one {role}: {shown}. Choose one."
            raise self.error(None, problem, keep={role: _as_option(one)})

    def keeping(self, column: Column, row: int) -> dict[str, str | int]:
        """What to `keep` for the rows that are as this one is in this column."""
        return {column.title: _as_option(self.rows[row][column.index])}

    def read(self, entry: Entry, parse: Callable[[str], T], **fixes: Any) -> T:
        if cells.is_missing(entry.cell):
            problem = "the value is missing. Fill it in."
            raise self.error(entry, problem, skip_missing=entry.column >= 0, **fixes)
        try:
            return parse(entry.cell)
        except cells.CellError as error:
            raise self.error(entry, str(error), **fixes) from None

    def number(self, entry: Entry) -> float:
        """The number in a cell, whether or not it has a percent sign."""
        if not (readings := self.read(entry, cells.readings)):
            raise self.error(entry, f"'{entry.cell}' is not a number. Correct it, or drop the row.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        # A point is a decimal point, unless the separator leaves room for decimal commas.
        point = "." in entry.cell and self.sheet.separator in (",", SPACES)
        if not (self._mark or point) and entry.column >= 0:
            self._mark = _decimal_mark(self.whole_column(entry))
        if self._mark or point:
            return readings[self._mark or "."]
        low, high = sorted(readings, key=readings.__getitem__)
        problem = f"'{entry.cell}' could be {readings[low]:g} or {readings[high]:.0f}."
        raise self.error(entry, problem, decimal=[high, low])

    @functools.cached_property
    def _mark(self) -> str | None:
        numbers = [own for own in self.columns if own.is_numbers or own.meaning is None]
        marks = {_decimal_mark(self.held(own)) for own in numbers} - {None}
        return self.options["decimal"] or (marks.pop() if len(marks) == 1 else None)

    def leave_out(self, test: Callable[[Record], object], why: str = "") -> list[Record]:
        """Take out the records that pass `test`, with a note of `why` unless the user chose to."""
        gone: list[Record] = []
        kept: list[Record] = []
        for record in self.records:
            (gone if test(record) else kept).append(record)
        if not kept:
            raise InputError(f"{self.name} has no rows left{why and f' without those {why}'}.")
        if gone and why:
            self.note(f"left out {row_list(record['value'].row for record in gone)} {why}.")
        self.records, self.passed = kept, self.passed + gone
        return gone

    def skip_missing(self, *roles: str) -> None:
        """Leave out the rows that lack one of these numbers, if the user allowed it."""
        if self.options["skip_missing"]:
            why = "with a missing value"
            self.leave_out(lambda own: any(r in own and not given(own, r) for r in roles), why)


def given(record: Record, role: str = "value") -> bool:
    return role in record and not cells.is_missing(record[role].cell)


def row_list(numbers: Iterable[int]) -> str:
    rows = list(dict.fromkeys(numbers))
    shown = ", ".join(map(str, rows[:6]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + f" and {len(rows) - 6:,} more" * (len(rows) > 6)


def _as_option(cell: str) -> str | int:
    return int(cell) if cell.isdecimal() and cell == str(int(cell)) else cell


def _is_whole(cell: str) -> bool:
    return any(x.is_integer() for x in cells.readings(cell).values())


def _decimal_mark(written: Sequence[str]) -> str | None:
    """The mark of the numbers that can be read in only one way, if they agree."""
    marks = {next(iter(own)) for own in map(cells.readings, written) if len(own) == 1}
    if not marks and any(cell.isdecimal() and int(cell) for cell in written):
        # Beside 987, 1,200 has a separator of thousands: decimals would be 1,2 or 987,000.
        grouped = (cell for cell in written if re.fullmatch(r"\d+[.,]\d\d0", cell))
        marks = {"." if "," in cell else "," for cell in grouped}
    return marks.pop() if len(marks) == 1 else None
