"""A user's table once it is found: its cells, its long frame of records, and their places."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hpvjax.core.errors import InputError
from hpvjax.data.tables import cells
from hpvjax.data.tables.columns import ADDED, TESTS, Column, find_columns
from hpvjax.data.tables.headings import Meaning
from hpvjax.data.tables.layout import Header
from hpvjax.data.tables.mentions import Mention, Words, mentions_in
from hpvjax.data.tables.options import Fix, Options, Refusal
from hpvjax.data.tables.sheets import SPACES, Sheet

T = TypeVar("T")
Record = dict[str, Any]
"""A `row`'s number, its labels as text, and the entries of a `value` and its companions."""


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


class Table:
    cells: pd.DataFrame  # The rows that are chosen, by their numbers, as they are written.
    said: dict[int, tuple[str, ...]]  # The cells that describe each.
    melted: pd.DataFrame  # A record for each number of the kinds that are read.
    empty: pd.DataFrame  # Those left out as empty cells, among years or ages.
    records: pd.DataFrame  # Those that have not been left out.

    def __init__(self, sheet: Sheet, header: Header, options: Options) -> None:
        self.sheet, self.header, self.options = sheet, header, options
        self.name, self.publisher = sheet.name, header.publisher
        self.columns, self._mark = find_columns(sheet, header, options), options["decimal"]
        self.labelling: dict[str, Column] = {}  # The column of each role's labels.
        self.kinds: list[Entry] = []  # The first number of each column under each description.
        self.used: set[int] = set()  # The columns whose numbers are read.
        self.late: list[Any] = []  # The filters by age or by heading, which apply to records.
        self.words: list[Words] = []
        self.facts: list[str] = []  # How the file was read.
        self.notes: list[str] = []  # What was left out or assumed, which the user must be told.

    @property
    def first(self) -> Entry:
        return self.records["value"].iloc[0]

    def headed(self, role: str) -> list[Column]:
        """The columns of a role, the surest first."""
        return sorted((own for own in self.columns if own.role == role), key=lambda own: own.rank)

    def each(self) -> list[Record]:
        names, rows = list(self.records), self.records.to_numpy(object).tolist()
        return [{k: x for k, x in zip(names, row, strict=True) if x is not None} for row in rows]

    def values(self, role: str) -> list[str]:
        """The different labels of a role, in order."""
        written = self.records[role].unique() if role in self.records else ()
        return list({" ".join(cell.casefold().split()): cell for cell in written}.values())

    def held(self, column: Column) -> list[str]:
        """The different cells of a column, in the rows that are chosen."""
        return [cell for cell in self.cells[column.index].unique() if not cells.is_missing(cell)]

    def whole_column(self, entry: Entry) -> list[str]:
        """The different cells of an entry's kind in all the file, before any row is chosen."""
        stored = [own.index for own in self.columns if own.describes and own.rank != ADDED]
        frame = self.sheet.columns([entry.column, *stored], self.header.end)
        for i in stored:
            frame = frame[where(frame[i], (self.cells.at[entry.row, i], "").__contains__)]
        return list(map(cells.as_cell, frame[entry.column].unique()))

    def label(self, record: Record, role: str) -> Entry:
        column = self.labelling.get(role) or self.labelling.get(f"{role}_from")
        heading = column.title if column else record["value"].heading
        return Entry(record[role], record["row"], heading)

    def find(self, role: str, test: Callable[[str], object]) -> Entry | None:
        """The first label of a role that passes `test`."""
        found = self.records[where(self.records[role], test)]
        return self.label(found.iloc[0], role) if len(found) else None

    def mentions(self, topics: str) -> Iterator[Mention]:
        return mentions_in(() if self.options.ignores("title") else self.words, topics)

    def note(self, text: str, *, usual: bool = False) -> None:
        """Something to warn of. If it is `usual`, only `check` and the report give it."""
        told = self.facts if usual else self.notes
        text = text[0].upper() + text[1:].removesuffix(".") if usual else f"{self.name}: {text}"
        told += [text] * (text not in told)

    def fact(self, text: str) -> None:
        self.note(text, usual=True)

    def error(self, at: Entry | Column | None, problem: str, *fixes: Fix, **more: Any) -> Refusal:
        """A refusal of a cell, a column or the whole table, with fixes as `Refusal` takes them."""
        place = f", row {at.row}, column '{at.heading}':" if isinstance(at, Entry) else ""
        place = f", column '{at.title}':" if isinstance(at, Column) else place
        return Refusal(f"{self.name}{place} {problem}", *fixes, **more)

    def namings(self, *keys: str) -> Iterator[dict[str, str]]:
        """The columns that are not understood and could be one of `keys`, as `columns` has them."""
        for key, column in ((key, own) for key in keys for own in self.columns if not own.meaning):
            held, counted = self.held(column), key in ("positive", "tested")
            whole = (any(x.is_integer() for x in cells.readings(cell).values()) for cell in held)
            if any(map(TESTS.get(key, cells.is_figure), held)) and (not counted or all(whole)):
                yield {key: column.title}

    def lacks(self, what: str, *keys: str, **more: Any) -> Refusal:
        titles = ", ".join(own.title for own in self.columns)
        fix = f"One of them must be headed, or named in columns, as {' or '.join(keys)}."
        problem = f"has no column for {what}. Its columns are: {titles}. {fix}"
        return self.error(None, problem, columns=[*self.namings(*keys)], **more)

    def choose_one(self, role: str, found: Sequence[str] = ()) -> None:
        if len(found := found or self.values(role)) > 1 and not self.options.ignores(role):
            one = max(found) if role == "year" else next(filter(None, found))
            shown = ", ".join(found[:3]) + f" ... {found[-1]}" * (len(found) > 3)
            problem = f"has rows for more than one {role}: {shown}. Choose one."
            raise self.error(None, problem, keep={role: _as_option(one)})

    def keeping(self, column: Column, row: int) -> dict[str, str | int]:
        """What to `keep` for the rows that are as this one is in this column."""
        return {column.title: _as_option(self.cells.at[row, column.index])}

    def read(self, entry: Entry, parse: Callable[[str], T], **fixes: Any) -> T:
        if cells.is_missing(entry.cell):
            problem = "the value is missing. Fill it in."
            raise self.error(entry, problem, skip_missing=entry.column >= 0, **fixes)
        try:
            return parse(entry.cell)
        except cells.CellError as error:
            raise self.error(entry, str(error), **fixes) from None

    def parsed(self, role: str, parse: Callable[[Entry], T]) -> list[T]:
        """Each record's label. Those that are spelt alike are parsed once, at the first."""
        labels, rows, values = (self.records[own].tolist() for own in (role, "row", "value"))
        found: dict[str, T] = {}
        for cell, row, value in zip(labels, rows, values, strict=True):
            if cell not in found:
                found[cell] = parse(self.label({role: cell, "row": row, "value": value}, role))
        return [found[cell] for cell in labels]

    def number(self, entry: Entry) -> float:
        """The number in a cell, whether or not it has a percent sign."""
        if not (readings := self.read(entry, cells.readings)):
            raise self.error(entry, f"'{entry.cell}' is not a number. Correct it, or drop the row.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self._mark is None:
            numbers = (own for own in self.columns if own.is_numbers or not own.meaning)
            marks = {_decimal_mark(self.held(own)) for own in numbers} - {""}
            self._mark = marks.pop() if len(marks) == 1 else ""
        # A point is a decimal point, unless the separator leaves room for decimal commas.
        point = "." in entry.cell and self.sheet.separator in (",", SPACES)
        if not (self._mark or point) and entry.column >= 0:
            self._mark = _decimal_mark(self.whole_column(entry))
        if self._mark or point:
            return readings[self._mark or "."]
        low, high = sorted(readings, key=readings.__getitem__)
        problem = f"'{entry.cell}' could be {readings[low]:g} or {readings[high]:.0f}."
        raise self.error(entry, problem, decimal=[high, low])

    def leave_out(self, gone: np.ndarray, why: str = "") -> None:
        """Take out the records that are `gone`, with a note of `why` unless the user chose to."""
        if gone.all():
            raise InputError(f"{self.name} has no rows left{why and f' without those {why}'}.")
        if gone.any():
            if why:
                self.note(f"left out {row_list(self.records['row'][gone])} {why}.")
            self.records = self.records[~gone].copy()

    def blank(self, *roles: str) -> np.ndarray:
        """For each record, whether it has an empty cell for one of these numbers."""
        entries = self.records.filter(roles).to_numpy(object).tolist()
        return np.array([any(x and cells.is_missing(x.cell) for x in own) for own in entries])

    def skip_missing(self, *roles: str) -> None:
        if self.options["skip_missing"]:
            self.leave_out(self.blank(*roles), "with a missing value")


def where(column: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    """For each cell, whether it passes `test`. Those that are alike are tested once."""
    coded = column.dtype == "category"
    codes, stored = (column.cat.codes, column.cat.categories) if coded else column.array.factorize()
    # The code of an absent cell is -1.
    return np.array([bool(test(cells.as_cell(x))) for x in (*stored, "")], bool)[np.asarray(codes)]


def given(record: Record, role: str) -> bool:
    return role in record and not cells.is_missing(record[role].cell)


def row_list(numbers: Iterable[int]) -> str:
    rows = list(dict.fromkeys(numbers))
    shown = ", ".join(map(str, rows[:6]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + f" and {len(rows) - 6:,} more" * (len(rows) > 6)


def _as_option(cell: str) -> str | int:
    return int(cell) if cell.isdecimal() and cell == str(int(cell)) else cell


def _decimal_mark(written: Sequence[str]) -> str:
    """The mark of the numbers that can be read in only one way, if they agree."""
    marks = {next(iter(own)) for own in map(cells.readings, written) if len(own) == 1}
    if not marks and any(cell.isdecimal() and int(cell) for cell in written):
        # Beside 987, 1,200 has a separator of thousands: decimals would be 1,2 or 987,000.
        grouped = (cell for cell in written if re.fullmatch(r"\d+[.,]\d\d0", cell))
        marks = {"." if "," in cell else "," for cell in grouped}
    return marks.pop() if len(marks) == 1 else ""
