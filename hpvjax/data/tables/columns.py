"""What each of a table's columns holds, by the user's word, its publisher's or its heading."""

import collections
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.framing import Header
from hpvjax.data.tables.headings import Meaning, meaning_of, merged
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.publishers import CODES, Patterns, Publisher, translated
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.sheets import Sheet

NAMED, DECLARED, HEADED, CODED, ADDED = range(5)
"""Whence a column has its meaning: the user, the publisher, a heading, a heading of codes, or the
subheadings and fields that it is made from. Of two that mean the same, the earlier is read."""
ASIDE, IGNORED = Meaning(role="aside"), Meaning(role="aside", mark="ignored")
TESTS: dict[str, Callable[[str], object]] = {
    "sex": cells.sex,
    "age": ages.as_band,
    "year": cells.as_years,
}
# As keys of `columns`, these say how the numbers are used, and leave the rest to the heading.
_USES = {
    "positive": Meaning(form="count"),
    "tested": Meaning(what="tested"),
    "exposure": Meaning(usual_what="lived"),
    "interval": Meaning(part="interval"),
    "group": Meaning(role="group"),
}
_DOSES = (("1|first", "first dose"), ("[23]|last", "last dose"))
# `M` is a man beside `F`, but a woman beside `H`.
_BESIDE_H = (("h", "male"), ("m", "female"))


class Column(NamedTuple):
    index: int  # type: ignore[assignment]
    title: str
    meaning: Meaning | None
    """`None` if it is not understood."""
    rank: int = HEADED
    exact: bool = True
    """Whether its meaning takes in every word of its title."""
    codes: Patterns = ()

    @property
    def role(self) -> str | None:
        return self.meaning and self.meaning.role

    @property
    def describes(self) -> bool:
        """Whether its cells say what a row's numbers are."""
        return self.role in ("says", "unit", "power", "dose")

    @property
    def is_numbers(self) -> bool:
        return self.meaning is not None and not self.role

    def words(self, cell: str) -> str:
        """One of its cells as exact words, if it is a code."""
        return translated(cell, self.codes) or cell if self.codes else cell


def find_columns(
    sheet: Sheet, header: Header, publisher: Publisher, options: Options
) -> list[Column]:
    letters = {heading.lower() for heading in header.headings}
    sexes = _stated_sexes(options) or _BESIDE_H * ("h" in letters and bool(letters & {"f", "m"}))
    seen: collections.Counter[str] = collections.Counter()
    columns = []
    for i, (heading, tiers) in enumerate(zip(header.headings, header.tiers, strict=True)):
        title = " ".join(" ".join(dict.fromkeys([*tiers, heading])).split()) or f"column {i + 1}"
        seen[title] += 1
        words = translated(heading or title, tuple(publisher.columns.items()))
        words = "notes" if words == "" or (words and seen[title] > 1) else words
        title += f" #{seen[title]}" * (seen[title] > 1)
        held = header.held(i)
        if words == "sex or age":
            words = next((r for r in ("sex", "age") if any(map(TESTS[r], held))), "notes")
        # pandas and R leave the heading of a table's first column blank.
        elif not (heading or tiers or words or all(map(cells.is_number, held[:2]))):
            words = next((r for r in ("sex", "age") if all(map(TESTS[r], held[:2]))), None)
        own = words or translated(heading, sexes) or heading
        parts = [meaning_of(part) for part in (own, *tiers) if part]
        # A symbol such as `qx` may stand under a sentence that explains it.
        explained = None in parts and any(part and part.what for part in parts)
        meaning = _combined([part for part in parts if part or not explained])
        # `name` heads quantities in HPVsim's layout, but more often studies or places.
        if cells.plain(own) == "name" and not publisher and not any(map(meaning_of, held)):
            meaning = None
        coded = cells.plain(title).endswith(("code", "id"))
        if coded and (not meaning or meaning.role == "unit" or meaning.given().keys() == {"mark"}):
            meaning = ASIDE
        rank = CODED if coded and meaning and meaning.role else DECLARED if words else HEADED
        exact = words == "notes" or not (explained or (words and heading.count(" ") > 2))
        columns.append(Column(i, title, meaning, rank, exact))
    for key, heading in options["columns"].items():
        column = column_named(sheet.name, columns, str(heading))
        columns[column.index] = _renamed(sheet.name, column, key)
    for i, column in enumerate(columns):
        pooled = cells.plain(column.title) in ("age", "type", "year")
        if column.rank != NAMED and not pooled and options.ignores(column.title):
            column = column._replace(meaning=IGNORED)
        columns[i] = column._replace(codes=_codes(sheet, header, column, publisher, options))
    return columns


def _combined(parts: Sequence[Meaning | None]) -> Meaning | None:
    # `Males` may stand above a column of ages too.
    if not parts or any(part and part.role for part in parts):
        return next(iter(parts), None)
    return functools.reduce(lambda a, b: a and b and merged(a, b), parts)


def _renamed(name: str, column: Column, key: str) -> Column:
    said = _USES.get(key.strip().lower()) or meaning_of(key) or meaning_of(key.replace("_", ""))
    if said is None:
        raise unknown("kind of column", key, [*_USES, *TESTS, "country", "value", "low", "high"])
    own = column.meaning if column.is_numbers and not said.role else None
    if own and {own.what, said.what} <= {"mx", "qx", "lx"} and own.what != said.what:
        problem = f"{name}, column '{column.title}': the heading says {own.what}, not {said.what}."
        raise Refusal(problem, without="columns")
    meaning = (own or Meaning()).but(**{"mark": None} | said.given())
    return Column(column.index, column.title, meaning, NAMED, bool(own or said.role))


def column_named(name: str, columns: Sequence[Column], wanted: str) -> Column:
    alike = [own for own in columns if own.title == wanted.strip()]
    alike = alike or [own for own in columns if cells.plain(own.title) == cells.plain(wanted)]
    if not alike:
        raise InputError(f"{name}: {unknown('column', wanted, [own.title for own in columns])}")
    return alike[0]


def _stated_sexes(options: Options) -> Patterns:
    stated = options["sexes"].items()
    return tuple((re.escape(cells.code(own)), str(cells.sex(sex))) for sex, own in stated)


def _codes(
    sheet: Sheet, header: Header, column: Column, publisher: Publisher, options: Options
) -> Patterns:
    title, place = cells.plain(column.title), f"{sheet.name}, column '{column.title}'"
    key = next((own for own in publisher.codes if title.startswith(own)), column.role or "")
    declared = tuple(CODES.get(publisher.codes.get(key, ""), {}).items())
    if column.role != "sex":
        return _DOSES if column.role == "dose" else declared
    for sex, code in options["sexes"].items():
        theirs = cells.sex(translated(str(code), declared) or str(code) * (len(str(code)) > 1))
        if theirs not in (cells.sex(sex), None):
            raise Refusal(f"{place}: '{code}' means {theirs} in this file.", without="sexes")
    if options["sexes"] or not {"f", "h", "m"} & set(map(cells.code, header.held(column.index))):
        return _stated_sexes(options) + declared
    letters = set(map(cells.code, sheet.columns([column.index], header.end)[column.index].unique()))
    if letters >= {"f", "h", "m"}:
        raise InputError(f"{place}: it has the sexes F, H and M. Write them in full.")
    if title in ("sexo", "genero") and not letters & {"f", "h"}:
        raise Refusal(
            f"{place}: 'M' could be women or men.", sexes=[{"female": "M"}, {"male": "M"}]
        )
    return _BESIDE_H * ("h" in letters) + declared
