"""A user's table once it is found: its values, and where each came from."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.io import cells, headers
from hpvjax.io.cells import CellError
from hpvjax.io.grid import Cell

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Form:
    """What a file may not say about itself. Every reader takes these options.

    Attributes:
        columns: Which heading holds what, as `{"tested": "Sample size"}`.
        keep: Only rows with these values, as `{"country": "Mexico"}`; a list allows several.
        drop: Rows to leave out, in the same way.
        sheet: The workbook's sheet.
        encoding: The text's encoding, if it is detected wrongly.
        decimal: The decimal mark, `"."` or `","`.
        unit: `"percent"` or `"fraction"`, for proportions that have no percent sign.
        bands: `"inclusive"` if `15-19` takes in age 19, or `"exclusive"` if `15-20` stops at 20.
        skip_missing: Leave out rows whose value is missing, with a note, instead of refusing.
    """

    columns: Mapping[str, str] | None = None
    keep: Mapping[str, Any] | None = None
    drop: Mapping[str, Any] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    unit: str | None = None
    bands: str = "inclusive"
    skip_missing: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Form":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in options.keys() - set(known):
            raise unknown("option", name, known)
        choices = {
            "decimal": (".", ","),
            "unit": ("percent", "fraction"),
            "bands": ("inclusive", "exclusive"),
        }
        given: dict[str, Any] = {
            name: value for name, value in options.items() if value is not None
        }
        given |= {n: match_name(n, given[n], valid) for n, valid in choices.items() if n in given}
        return cls(**given)


class Entry(NamedTuple):
    """A cell, with the row and the heading that it stands under."""

    cell: Cell
    row: int
    heading: str


Record = dict[str, Entry]


@dataclasses.dataclass
class DataTable:
    """A table's rows as records by role, in long form."""

    name: str
    form: Form
    records: list[Record]
    ages: list[Record]
    """The records before any were left out by age, as a lone age ends where the next begins."""
    headings: list[str]
    title: str
    """The text above the header."""
    separator: str | None
    facts: list[str]
    """How the file was read."""
    notes: list[str]
    """What was left out or assumed, which the user must be told."""
    decimal: str = "."

    def has(self, role: str) -> bool:
        return role in self.records[0]

    def error(self, entry: Entry, problem: str) -> InputError:
        return InputError(f"{self.name}, row {entry.row}, column '{entry.heading}': {problem}")

    def lacks(self, what: str, role: str) -> InputError:
        return InputError(
            f"{self.name} has no column for {what}. Its columns are: {', '.join(self.headings)}. "
            f'Rename one, or say which it is, as columns = {{ {role} = "{self.headings[-1]}" }}.'
        )

    def read(self, entry: Entry, parse: Callable[[Cell], T]) -> T:
        if cells.is_missing(entry.cell):
            raise self.error(entry, "the value is missing. Fill it in, or set skip_missing = true.")
        try:
            return parse(entry.cell)
        except CellError as error:
            raise self.error(entry, str(error)) from None

    def number(self, entry: Entry) -> float:
        if isinstance(entry.cell, str) and entry.cell.endswith("%"):
            raise self.error(
                entry, f"'{entry.cell}' is a percentage, but a plain number belongs here."
            )
        return self.read(entry, lambda cell: cells.number(cell, self.decimal))

    def proportion(self, entry: Entry, *, like: Entry | None = None) -> float:
        """A share from 0 to 1. With no unit of its own, it takes that of the entry `like`."""
        value = self.read(entry, lambda cell: cells.number(cell, self.decimal))
        marked = any(cells.text(e.cell).endswith("%") for e in (entry, like or entry))
        headed = any(headers.says_percent(e.heading) for e in (entry, like or entry))
        percent = marked or (self.form.unit == "percent" if self.form.unit else headed)
        if not percent and 1 < value <= 100:
            raise self.error(
                entry,
                f"{value:g} is too large for a fraction. If these are percentages, add unit ="
                f' "percent", or write {value:g}%.',
            )
        if not 0 <= value <= (100 if percent else 1):
            raise self.error(
                entry, f"{cells.text(entry.cell)} is not between 0 and 100%. Correct it."
            )
        return value / 100 if percent else value

    def check_one_unit(self, entries: Sequence[Entry]) -> None:
        """Refuse a column in which only some proportions have a percent sign."""
        bare = [
            e
            for e in entries
            if not cells.text(e.cell).endswith("%") and cells.plain(e.cell).strip("0")
        ]
        marked = any(cells.text(e.cell).endswith("%") for e in entries)
        if marked and bare and not self.form.unit and not headers.says_percent(bare[0].heading):
            raise self.error(
                bare[0],
                f"'{cells.text(bare[0].cell)}' has no percent sign, but other rows do. Add one, or"
                " give unit.",
            )

    def check_scale(self, entry: Entry, fix: str) -> None:
        """Refuse values whose heading or title gives them a unit that would be missed."""
        unit = headers.stated_scale(entry.heading) or headers.stated_scale(self.title)
        if unit and cells.plain(unit) != "per100000":
            raise self.error(entry, f"the values are marked '{unit}'. {fix}")

    def without_missing(self, roles: Iterable[str]) -> None:
        """Leave out the rows that lack one of these values, if the user allowed it."""
        needed = [role for role in roles if self.has(role)]
        if self.form.skip_missing:
            lacking = [
                r for r in self.records if any(cells.is_missing(r[role].cell) for role in needed)
            ]
            self.leave_out(lacking, "with a missing value")

    def leave_out(self, records: Sequence[Record], why: str) -> None:
        if records:
            gone = set(map(id, records))
            self.notes.append(
                f"{self.name}: left out {row_list([next(iter(r.values())).row for r in records])}"
                f" {why}."
            )
            self.records = [record for record in self.records if id(record) not in gone]
        if not self.records:
            raise InputError(f"{self.name} has no rows left once those {why} are left out.")

    def interpret(self, numeric: Iterable[str], build: Callable[[], T]) -> T:
        """`build()` under the file's decimal mark. `1,234` passes if only one reading works."""
        entries = [r[role] for role in numeric for r in self.records if role in r]
        marks = [
            (entry, cells.decimal_marks(entry.cell))
            for entry in entries
            if not cells.is_exact(entry.cell)
        ]
        certain = [next(iter(allowed)) for _, allowed in marks if len(allowed) == 1]
        unclear = [
            e
            for e, allowed in marks
            if len(allowed) == 2
            and re.search("[.,]", cells.text(e.cell))
            and isinstance(e.cell, str)
        ]
        if self.form.decimal or certain or not unclear:
            self.decimal = self.form.decimal or (max(".,", key=certain.count) if certain else ".")
            return build()
        readings, failures = {}, []
        for self.decimal in ".,":
            try:
                readings[self.decimal] = build()
            except InputError as error:
                failures.append(error)
        # A point is a decimal point, unless the separator leaves room for decimal commas.
        written = cells.text(unclear[0].cell)
        pointed = "." in written and (
            self.separator in (",", None) or (self.separator != ";" and written.endswith("%"))
        )
        if not readings or (pointed and "." not in readings):
            raise failures[-1 if self.separator == ";" else 0]
        if len(readings) == 2 and not pointed:
            low, high = sorted(cells.number(unclear[0].cell, mark) for mark in ".,")
            raise self.error(
                unclear[0],
                f"'{unclear[0].cell}' could be {low:g} or {high:.0f}. Say which mark is the"
                ' decimal: decimal = "." or decimal = ",".',
            )
        self.decimal = next(iter(readings))
        if not pointed:
            self.facts.append(
                f"'{unclear[0].cell}' is {cells.number(unclear[0].cell, self.decimal):g}: the other"
                " reading is impossible"
            )
        return readings[self.decimal]


def row_list(numbers: Sequence[int]) -> str:
    shown = ", ".join(map(str, numbers[:6]))
    return f"row{'s' * (len(numbers) > 1)} {shown}" + f" and {len(numbers) - 6:,} more" * (
        len(numbers) > 6
    )
