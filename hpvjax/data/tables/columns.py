"""What each of a table's columns holds, by the user's word, its publisher's or its heading."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.framing import Header
from hpvjax.data.tables.headings import Meaning, meaning_of, merged
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.publishers import Publisher, translated
from hpvjax.data.tables.refusals import Refusal

ADDED = 4
"""The rank of a column that is made from subheadings, or from a publisher's fields."""
ASIDE, IGNORED = Meaning(role="aside"), Meaning(role="aside", mark="ignored")
# As keys of `columns`, these say how the numbers are used, and leave the rest to the heading.
_USES = {
    "positive": Meaning(form="count"),
    "tested": Meaning(what="tested"),
    "exposure": Meaning(usual_what="lived"),
    "interval": Meaning(part="interval"),
    "group": Meaning(role="group"),
}
TESTS: dict[str, Callable[[str], object]] = {
    "sex": cells.sex,
    "age": ages.as_band,
    "year": cells.as_years,
}


class Column(NamedTuple):
    index: int  # type: ignore[assignment]
    title: str
    meaning: Meaning | None
    """`None` if it is not understood."""
    rank: int = 2
    """0 if the user named it, 1 if its publisher did, and 3 if it holds codes."""
    exact: bool = True
    """Whether its meaning takes in every word of its title."""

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


def find_columns(
    name: str, header: Header, publisher: Publisher | None, options: Options
) -> list[Column]:
    letters = sex_codes(name, header.headings, options, among_headings=True)
    seen: collections.Counter[str] = collections.Counter()
    columns = []
    for i, (heading, tiers) in enumerate(zip(header.headings, header.tiers, strict=True)):
        title = " ".join(" ".join([*tiers, heading]).split()) or f"column {i + 1}"
        seen[title] += 1
        title += f" #{seen[title]}" * (seen[title] > 1)
        words = translated(heading or title, publisher.columns) if publisher else None
        if words == "" or (words and seen[title.rpartition(" #")[0]]):
            columns.append(Column(i, title, ASIDE))
            continue
        held = [row[i] for row in header.sample if i < len(row)]
        if not (heading or tiers or words):
            # pandas and R leave the heading of a table's first column blank.
            first = [cell for cell in held if cell][:2]
            spelt = first and not all(map(cells.is_number, first))
            words = next((r for r in ("sex", "age") if spelt and all(map(TESTS[r], first))), None)
        elif words == "sex or age":
            words = next((r for r in ("sex", "age") if any(map(TESTS[r], held))), "notes")
        own = letters.get(code(heading), heading) if words is None else words
        parts = [meaning_of(part) for part in (own, *tiers) if part]
        # A symbol such as `qx` may stand under a sentence that explains it.
        explained = None in parts and any(part and part.what for part in parts)
        meaning = _combined([part for part in parts if part or not explained])
        # `name` heads quantities in HPVsim's layout, but more often studies or places.
        if cells.plain(own) == "name" and not publisher and not any(map(meaning_of, held)):
            meaning = None
        coded = cells.plain(title).endswith(("code", "id"))
        if coded and (
            meaning is None or meaning.role == "unit" or meaning.given().keys() == {"mark"}
        ):
            meaning = ASIDE
        rank = 3 if coded and meaning and meaning.role else 1 if words else 2
        columns.append(
            Column(i, title, meaning, rank, not explained and (not words or heading.count(" ") < 3))
        )
    for key, heading in options.columns.items():
        column = column_named(name, columns, str(heading))
        columns[column.index] = _renamed(name, column, key)
    return [own._replace(meaning=IGNORED) if _is_ignored(own, options) else own for own in columns]


def _combined(parts: Sequence[Meaning | None]) -> Meaning | None:
    # `Males` may stand above a column of ages too.
    if roles := [part for part in parts if part and part.role]:
        return roles[0] if parts[0] in roles or len(parts) == 1 else parts[0]
    return functools.reduce(lambda a, b: a and b and merged(a, b), parts) if parts else None


def _is_ignored(column: Column, options: Options) -> bool:
    pooled = cells.plain(column.title) in ("age", "type", "year")
    return column.rank > 0 and not pooled and options.ignores(column.title)


def _renamed(name: str, column: Column, key: str) -> Column:
    said = _USES.get(key.strip().lower()) or meaning_of(key) or meaning_of(key.replace("_", ""))
    if said is None:
        raise unknown("kind of column", key, [*_USES, *TESTS, "country", "value", "low", "high"])
    own = column.meaning if column.is_numbers and not said.role else None
    if own and {own.what, said.what} <= {"mx", "qx", "lx"} and own.what != said.what:
        raise Refusal(
            f"{name}, column '{column.title}': the heading says {own.what}, not {said.what}.",
            {"columns": None},
        )
    meaning = (own or Meaning())._replace(**{"mark": None} | said.given())
    return Column(column.index, column.title, meaning, 0, bool(own or said.role))


def column_named(name: str, columns: Sequence[Column], wanted: str) -> Column:
    alike = [own for own in columns if own.title == wanted.strip()]
    alike = alike or [own for own in columns if cells.plain(own.title) == cells.plain(wanted)]
    if not alike:
        raise InputError(f"{name}: {unknown('column', wanted, [own.title for own in columns])}")
    return alike[0]


def code(cell: object) -> str:
    return str(cell).casefold().removesuffix(".0").removesuffix(",0")


def sex_codes(
    name: str, written: Sequence[str], options: Options, *, among_headings: bool = False
) -> dict[str, str]:
    """The user's codes. Failing those, `M` is a man beside `F`, but a woman beside `H`."""
    if options.sexes:
        return {code(own): str(cells.sex(sex)) for sex, own in options.sexes.items()}
    seen = set(map(code, written))
    if seen >= {"f", "h", "m"} and not among_headings:
        raise InputError(f"{name} has the sexes F, H and M. Write them in full.")
    if "h" in seen and (not among_headings or seen & {"f", "m"}):
        return {"h": "male", "m": "female"}
    return {}
