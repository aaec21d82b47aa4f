"""What each of a table's columns holds, by the user's word, its publisher's or its heading."""

import collections
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.headings import Meaning, meaning_of, merged
from hpvjax.data.tables.layout import CODES, Header
from hpvjax.data.tables.options import Options, Refusal
from hpvjax.data.tables.sheets import Sheet

Codes = tuple[tuple[str, str], ...]
"""Patterns of cells, each with the exact words that it stands for."""
NAMED, DECLARED, HEADED, CODED, ADDED = range(5)
"""Whence a column has its meaning: the user, the publisher, a heading, a heading of codes, or the
subheadings and fields that it is made from. Of two that mean the same, the earlier is read."""
ASIDE, IGNORED = Meaning(role="aside"), Meaning(role="aside", mark="ignored")
TESTS: dict[str, Any] = {"sex": cells.sex, "age": ages.as_band, "year": cells.as_years}
# As keys of `columns`, these say how the numbers are used, and leave the rest to the heading.
_USES = {
    "positive": Meaning(form="count"),
    "exposure": Meaning(usual_what="lived"),
    "interval": Meaning(part="interval"),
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
    codes: Codes = ()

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
        return _translated(cell, self.codes) or cell if self.codes else cell


@functools.lru_cache(maxsize=16_384)
def _translated(cell: str, codes: Codes) -> str | None:
    matches = ((re.fullmatch(pattern, cells.code(cell)), words) for pattern, words in codes)
    return next((match.expand(words) for match, words in matches if match), None)


def find_columns(sheet: Sheet, header: Header, options: Options) -> list[Column]:
    coded = options["sexes"].items()
    stated = tuple((re.escape(cells.code(code)), str(cells.sex(sex))) for sex, code in coded)
    letters = {heading.lower() for heading in header.headings}
    sexes = stated or _BESIDE_H * ("h" in letters and bool(letters & {"f", "m"}))
    seen: collections.Counter[str] = collections.Counter()
    columns = [_headed(header, i, sexes, seen) for i in range(len(header.headings))]
    for key, heading in options["columns"].items():
        column = column_named(sheet.name, columns, str(heading))
        columns[column.index] = _renamed(sheet.name, column, key)
    for i, column in enumerate(columns):
        title = cells.plain(column.title)
        if column.rank != NAMED and title not in ("age", "type", "year") and options.ignores(title):
            column = column._replace(meaning=IGNORED)
        lists = header.publisher.codes
        key = next(filter(title.startswith, lists), column.role or "")
        codes = _DOSES if column.role == "dose" else tuple(CODES.get(lists.get(key), {}).items())
        if column.role == "sex":
            codes = _sex_codes(sheet, header, column, stated, codes) + codes
        columns[i] = column._replace(codes=codes)
    return columns


def _headed(header: Header, i: int, sexes: Codes, seen: collections.Counter[str]) -> Column:
    heading, tiers, held = header.headings[i], header.tiers[i], [*filter(None, header.held(i))]
    title = " ".join(" ".join(dict.fromkeys([*tiers, heading])).split()) or f"column {i + 1}"
    seen[title] += 1
    words = _translated(heading or title, tuple(header.publisher.columns.items()))
    words = "notes" if words == "" or (words and seen[title] > 1) else words
    if words == "sex or age":
        words = next((role for role in ("sex", "age") if any(map(TESTS[role], held))), "notes")
    # pandas and R leave the heading of a table's first column blank.
    elif not (heading or any(tiers) or words or all(map(cells.is_number, held[:2]))):
        words = next((role for role in ("sex", "age") if all(map(TESTS[role], held[:2]))), None)
    own = words or _translated(heading, sexes) or heading
    parts = [meaning_of(part) for part in (own, *tiers) if part] or [None]
    # A symbol such as `qx` may stand under a sentence that explains it.
    if explained := None in parts and any(part and part.what for part in parts):
        parts = list(filter(None, parts))
    # `Males` may stand above a column of ages too.
    meaning = parts[0] if any(x and x.role for x in parts) else functools.reduce(merged, parts)
    # `name` heads quantities in HPVsim's layout, but more often studies or places.
    if cells.plain(own) == "name" and not header.publisher and not any(map(meaning_of, held)):
        meaning = None
    coded = cells.plain(title).endswith(("code", "id"))
    if coded and (not meaning or meaning.role == "unit" or meaning.given().keys() == {"mark"}):
        meaning = ASIDE
    rank = CODED if coded and meaning and meaning.role else DECLARED if words else HEADED
    exact = words == "notes" or not (explained or (words and heading.count(" ") > 2))
    return Column(i, title + f" #{seen[title]}" * (seen[title] > 1), meaning, rank, exact)


def _renamed(name: str, column: Column, key: str) -> Column:
    said = _USES.get(key.strip().lower()) or meaning_of(key) or meaning_of(key.replace("_", ""))
    if said is None:
        raise unknown("kind of column", key, [*_USES, *TESTS, "tested", "value", "low", "high"])
    own = column.meaning if column.is_numbers and not said.role else None
    if own and {own.what, said.what} <= {"mx", "qx", "lx"} and own.what != said.what:
        problem = f"{name}, column '{column.title}': the heading says {own.what}, not {said.what}."
        raise Refusal(problem, without="columns")
    meaning = (own or Meaning()).but(**{"mark": None} | said.given())
    return Column(column.index, column.title, meaning, NAMED, bool(own or said.role))


def column_named(name: str, columns: Sequence[Column], wanted: str) -> Column:
    alike = [own for own in columns if cells.plain(own.title) == cells.plain(wanted)]
    if not alike:
        raise InputError(f"{name}: {unknown('column', wanted, [own.title for own in columns])}")
    return max(alike, key=lambda own: own.title == wanted.strip())


def _sex_codes(sheet: Sheet, header: Header, column: Column, stated: Codes, own: Codes) -> Codes:
    """Those that the user `stated`, which must agree with the file's `own`, or its letters'."""
    place = f"{sheet.name}, column '{column.title}'"
    for code, sex in stated:
        theirs = cells.sex(_translated(code, own) or code * (len(code) > 1))
        if theirs not in (sex, None):
            raise Refusal(f"{place}: '{code}' means {theirs} in this file.", without="sexes")
    if stated or not {"f", "h", "m"} & set(map(cells.code, header.held(column.index))):
        return stated
    letters = set(map(cells.code, sheet.columns([column.index], header.end)[column.index].unique()))
    if letters >= {"f", "h", "m"}:
        raise InputError(f"{place}: it has the sexes F, H and M. Write them in full.")
    if cells.plain(column.title) in ("sexo", "genero") and not letters & {"f", "h"}:
        either = [{"female": "M"}, {"male": "M"}]
        raise Refusal(f"{place}: 'M' could be women or men.", sexes=either)
    return _BESIDE_H * ("h" in letters)
