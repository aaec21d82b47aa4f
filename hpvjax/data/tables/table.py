"""A user's table once it is found: its values, and where each came from."""

import dataclasses
import numbers
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from hpvjax.core.errors import HpvjaxWarning, InputError, match_name, unknown
from hpvjax.data.tables import advice, cells
from hpvjax.data.tables.cells import CellError
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.layouts import Layout

T = TypeVar("T")
_SERIES = ("country", "iso", "year", "indicator", "vaccine")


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
        sexes: The code of each sex, as `{"female": 2, "male": 1}`, and perhaps of the `total`.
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
    sexes: Mapping[str, str | int] | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Form":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in options.keys() - set(known):
            if name in ("country", "year"):
                chosen = advice.option("keep", options.get("keep"), {name: options[name]})
                raise InputError(f"Choose the {name} with keep, as {chosen}.")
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
        if "sexes" in given:
            given["sexes"] = _codes(given["sexes"])
        return cls(**given)


def _codes(sexes: Any) -> dict[str, Any]:
    if isinstance(sexes, Mapping):
        codes = {cells.sex(str(sex)): code for sex, code in sexes.items()}
        plain = all(isinstance(code, str | numbers.Real) for code in codes.values())
        if plain and None not in codes and len(set(map(str, codes.values()))) == len(sexes):
            return {str(sex): code for sex, code in codes.items()}
    raise InputError(
        f"sexes is {sexes!r}. Give each sex a code of its own, as {{ female = 2, male = 1 }}."
    )


class Entry(NamedTuple):
    """A cell, with the row and the heading that it stands under."""

    cell: Cell
    row: int
    heading: str


Record = dict[str, Entry]


@dataclasses.dataclass(kw_only=True)
class DataTable:
    """A table's rows as records by role, in long form."""

    name: str
    form: Form
    layout: Layout | None
    records: list[Record]
    ages: list[Record]
    """The records before any were left out by age, as a lone age ends where the next begins."""
    headings: list[str]
    spare: dict[str, dict[int, Cell]]
    """The cells of each column that is not used, by row."""
    whole: Callable[[str, Sequence[Record], Sequence[str]], Iterator[Entry]]
    """`whole(role, like, alike)`: the different entries of a role in all the file, before any
    filter, in the rows that share their `alike` roles with one of the records `like`."""
    title: str
    """The text above the header."""
    separator: str | None
    doubt: str
    """What to add to an error about words, if the encoding is a guess."""
    facts: list[str]
    """How the file was read."""
    notes: list[str]
    """What was left out or assumed, which the user must be told."""
    decimal: str = "."
    skippable: set[Entry] = dataclasses.field(default_factory=set)
    """The missing values that `skip_missing` would get past."""

    def has(self, role: str) -> bool:
        return role in self.records[0]

    def names(self, *roles: str) -> bool:
        """Whether the user named the column of one of these roles."""
        return any(role.strip().lower() in roles for role in self.form.columns or ())

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def fact(self, text: str) -> None:
        if text not in self.facts:
            self.facts.append(text)

    def values(self, role: str) -> list[str]:
        """The different cells of a role, in order."""
        written = dict.fromkeys(record[role].cell for record in self.records if role in record)
        spaced = (" ".join(cells.text(cell).split()) for cell in written)
        return list({text.casefold(): text for text in spaced}.values())

    def error(self, entry: Entry, problem: str) -> InputError:
        foreign = not f"{entry.heading}{cells.text(entry.cell)}".isascii()
        doubt = f" {self.doubt}" * bool(self.doubt and foreign)
        return InputError(
            f"{self.name}, row {entry.row}, column '{entry.heading}': {problem}{doubt}"
        )

    def lacks(self, what: str, *roles: str) -> InputError:
        """An error that proposes a column for the first of `roles` that has a plausible one."""
        spare = {heading: column.values() for heading, column in self.spare.items()}
        found = [(role, advice.plausible(role, spare)) for role in roles]
        role, likely = next((pair for pair in found if pair[1]), (roles[0], []))
        fix = f"Add one headed '{role}', or name yours in columns."
        if len(likely) == 1:
            named = advice.option("columns", self.form.columns, {role: likely[0]})
            fix = f"If '{likely[0]}' is that column, say so, as {named}."
        elif likely:
            fix = f"It may be {' or '.join(map(repr, likely[:5]))}: name it in columns, as {role}."
        return InputError(
            f"{self.name} has no column for {what}. Its columns are: {', '.join(self.headings)}."
            f" {fix} {self.doubt}".strip()
        )

    def keeping(self, *entries: Entry, **roles: Any) -> str:
        """The `keep` option that adds these cells to those already chosen."""
        more = {entry.heading: entry.cell for entry in entries} | roles
        return advice.option("keep", self.form.keep, more)

    def telling_apart(self, first: Record, second: Record, besides: str = "") -> str | None:
        """The `keep` option that takes `first` and not `second`, if they differ in a label."""
        labels = [role for role in _SERIES if role in first and role != besides]
        if "country" in labels and "iso" in labels:
            labels.remove("iso")
        varying = {
            role: first[role].cell
            for role in labels
            if first[role].cell != second[role].cell or len(self.values(role)) > 1
        }
        if any(first[role].cell != second[role].cell for role in varying):
            return self.keeping(**varying)
        rows = [next(iter(record.values())).row for record in (first, second)]
        # The likeliest label is one in words, and then one with few values.
        differing = sorted(
            (cells.is_number(column[rows[0]]), len(set(column.values())), i, heading)
            for i, (heading, column) in enumerate(self.spare.items())
            if column[rows[0]] != column[rows[1]]
            and (advice.is_label(heading) or not cells.is_number(column[rows[0]]))
        )
        if not differing:
            return None
        heading = differing[0][-1]
        return self.keeping(Entry(self.spare[heading][rows[0]], rows[0], heading))

    def read(self, entry: Entry, parse: Callable[[Cell], T]) -> T:
        if cells.is_missing(entry.cell):
            fix = (
                ", or set skip_missing = true."
                if entry in self.skippable
                else ". A label that holds for several rows must stand in each of them."
            )
            raise self.error(entry, f"the value is missing. Fill it in{fix}")
        try:
            return parse(entry.cell)
        except CellError as error:
            raise self.error(entry, str(error)) from None

    def sex(self, entry: Entry) -> str:
        """`female`, `male` or `total`."""
        if found := self.read(entry, cells.sex):
            return found
        fix = "Write female, male or total, or leave the row out with drop."
        codes = sorted(code for code in self.values("sex") if code and not cells.sex(code))
        if len(codes[0]) <= 2 and len(codes) <= 3:
            # Most publishers follow ISO 5218, but not all, so the user must look.
            usual = {"1": "male", "2": "female"}
            others = iter(
                sex for sex in ("female", "male", "total") if sex not in map(usual.get, codes)
            )
            meanings = {usual.get(code) or next(others): code for code in codes}
            example = advice.option("sexes", None, meanings)
            fix = f"Look up which code is which, and say so, such as {example}."
        raise self.error(entry, f"'{cells.text(entry.cell)}' is not a sex. {fix}")

    def number(self, entry: Entry) -> float:
        if isinstance(entry.cell, str) and entry.cell.endswith("%"):
            raise self.error(
                entry, f"'{entry.cell}' is a percentage, but a plain number belongs here."
            )
        return self.figure(entry)

    def figure(self, entry: Entry) -> float:
        """The number in a cell, whether or not it has a percent sign."""
        if cells.is_missing(entry.cell) and entry not in self.skippable:
            raise self.error(entry, "the value is missing. Fill it in.")
        return self.read(entry, lambda cell: cells.number(cell, self.decimal))

    def without_missing(self, roles: Iterable[str], among: Sequence[Record] | None = None) -> None:
        """Leave out the rows that lack one of these values, if the user allowed it."""
        needed = [role for role in roles if self.has(role)]
        lacking = [
            record
            for record in (self.records if among is None else among)
            if any(cells.is_missing(record[role].cell) for role in needed)
        ]
        if self.form.skip_missing:
            self.leave_out(lacking, "with a missing value")
        else:
            self.skippable |= {entry for record in lacking for entry in record.values()}

    def leave_out(self, records: Sequence[Record], why: str) -> None:
        if records:
            gone = set(map(id, records))
            rows = dict.fromkeys(next(iter(record.values())).row for record in records)
            self.notes.append(f"{self.name}: left out {row_list(list(rows))} {why}.")
            self.records = [record for record in self.records if id(record) not in gone]
        if not self.records:
            raise InputError(f"{self.name} has no rows left once those {why} are left out.")

    def interpret(self, numeric: Iterable[str], build: Callable[[], T]) -> T:
        """`build()` under the file's decimal mark. `1,234` passes if only one reading works."""
        roles = [role for role in numeric if any(role in record for record in self.records)]
        entries = [r[role] for role in roles for r in self.records if role in r]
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
        chose = self.form.keep or self.form.drop or self.has("country")
        if unclear and not certain and chose and self.separator not in (",", None):
            certain = self._marks_elsewhere(roles)
        if self.form.decimal or certain or not unclear:
            self.decimal = self.form.decimal or (max(".,", key=certain.count) if certain else ".")
            return build()
        readings, failures, facts, notes = {}, [], self.facts, self.notes
        for self.decimal in ".,":
            self.facts, self.notes = list(facts), list(notes)
            try:
                readings[self.decimal] = build(), self.facts, self.notes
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
        built, self.facts, self.notes = readings[self.decimal]
        if not pointed:
            self.fact(
                f"'{unclear[0].cell}' is {cells.number(unclear[0].cell, self.decimal):g}: the other"
                " reading is impossible"
            )
        return built

    def _marks_elsewhere(self, roles: Sequence[str]) -> list[str]:
        """The decimal mark, if a row that was not chosen shows it."""
        entries = (entry for role in roles for entry in self.whole(role, (), ()))
        marks = (cells.decimal_marks(entry.cell) for entry in entries)
        return list(next((allowed for allowed in marks if len(allowed) == 1), ()))


def tell(*tables: DataTable) -> None:
    """Warn a reader's caller of whatever was left out or assumed."""
    for note in dict.fromkeys(note for table in tables for note in table.notes):
        warnings.warn(note, HpvjaxWarning, stacklevel=3)


def row_list(rows: Sequence[int]) -> str:
    shown = ", ".join(map(str, rows[:6]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + f" and {len(rows) - 6:,} more" * (len(rows) > 6)
