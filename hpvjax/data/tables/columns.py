"""Which of a table's columns holds what."""

import collections
import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import ages, cells, headers
from hpvjax.data.tables.across import Across, across
from hpvjax.data.tables.framing import Header
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.headers import LABELS, PLACES, Roles
from hpvjax.data.tables.layouts import Layout

Codes = Mapping[str, Mapping[str, str]]
"""For a role, what its coded cells mean."""
Spread = dict[int, Across]
_SEX_LETTERS = {"h": "male", "t": "total"}
_EVENT = r"diagnos|death|deces|defunc|obito|inciden|registr|patient|paciente"
# `Age at diagnosis` is the age, but `age at first sex` and `year of birth` are other things.
_LONG_LABELS: dict[str, tuple[str, Callable[[Cell], object]]] = {
    "age": (rf"\b(age|edad|idade)\b.*({_EVENT}|survey|interview|screen|\bin years)", ages.as_band),
    "sex": (rf"\b(sex[eo]?|gender)\b.*({_EVENT}|person|respond|particip)", cells.sex),
    "year": (
        rf"\b(year|annee|ano)\b.*({_EVENT})|({_EVENT})\w* year$",
        lambda cell: re.match(r"(19|20)\d\d", cells.text(cell)),
    ),
}


class Wanted(NamedTuple):
    """What a reader looks for."""

    roles: Roles
    values: tuple[str, ...] = ("value",)
    """The roles that a column headed only by its labels may stand for."""
    by_sex: bool = False
    """Columns for each sex take the place of one for everyone."""
    worded: Callable[[Mapping[int, str], Collection[str]], dict[str, int]] | None = None
    """More roles' columns, from the headings that are left and the roles that have one."""


@dataclasses.dataclass
class Columns:
    titles: list[str]
    places: dict[str, int]
    """The column of each role."""
    spread: Spread
    """The columns that each hold one year, age band or sex."""
    codes: Codes

    def decoded(self, role: str | None, cell: Cell) -> Cell:
        codes = self.codes.get(role or "")
        return codes.get(code(cell), cell) if codes else cell

    def unused(self) -> dict[int, str]:
        read = {*self.places.values(), *self.spread}
        return {i: title for i, title in enumerate(self.titles) if i not in read}


def code(cell: Cell) -> str:
    return cells.text(cell).casefold().removesuffix(".0").removesuffix(",0")


def column_named(name: str, header: Header, wanted: str) -> int:
    titles = [cells.text(heading) for heading in header.cells]
    alike = [i for i, title in enumerate(titles) if title == wanted.strip()]
    alike = alike or [
        i for i, title in enumerate(titles) if cells.plain(title) == cells.plain(wanted)
    ]
    if not alike:
        raise InputError(f"{name}: {unknown('column', wanted, filter(None, titles))}")
    if not all(_is_copy(header, alike[0], other) for other in alike[1:]):
        raise InputError(f"{name} has {len(alike)} columns called '{wanted}'. Rename all but one.")
    return alike[0]


def find_columns(
    name: str,
    header: Header,
    wanted: Wanted,
    layout: Layout | None,
    named: Mapping[str, str],
    sexes: Mapping[str, str],
    whole_column: Callable[[int], Iterable[Cell]],
) -> Columns:
    """`named` are the user's own columns, and `sexes` what the user says that each code means."""
    own = layout.columns if layout else {}
    roles = {role: own.get(role, aliases) for role, aliases in wanted.roles.items()}
    given = {role: column_named(name, header, heading) for role, heading in named.items()}
    places = _places(name, header, roles, given, wanted)
    if layout:
        places = _dimensions(header, layout, roles) | places
    places |= _long_labels(header, roles, places)
    if layout and layout.unnamed and not places.keys() & wanted.values:
        others = [i for i in range(len(header.cells)) if i not in places.values()]
        numeric = [i for i in others if any(cells.is_number(row[i]) for row in header.sample)]
        numeric = [i for i in numeric if "hpv" in cells.plain(header.cells[i])] or numeric
        places |= {"value": numeric[0]} if len(numeric) == 1 else {}
    codes = dict(layout.codes) if layout else {}
    for written, sex in sexes.items():
        said = codes.get("sex", {}).get(written) or (written[1:] and cells.sex(written))
        if said and said != sex:
            raise InputError(f"{name}: '{written}' means {said} in this file. Correct sexes.")
    if "sex" in places:
        letters = _letters(name, header, places["sex"], whole_column) if not sexes else {}
        codes["sex"] = {**letters, **codes.get("sex", {}), **sexes}
        headings = header.cells
    else:
        lettered = {**_heading_letters(header.cells), **sexes}
        headings = [lettered.get(code(heading), heading) for heading in header.cells]
    spread = _spread(headings, header.tier, roles, places, given, wanted)
    if wanted.by_sex and spread:
        places = {role: i for role, i in places.items() if role not in wanted.values}
    titles = [
        f"{cells.text(heading)} {cells.text(tier) * (i in spread)}".strip()
        for i, (heading, tier) in enumerate(zip(header.cells, header.tier, strict=True))
    ]
    columns = Columns(titles, places, spread, codes)
    if wanted.worded and not spread:
        places |= wanted.worded(columns.unused(), places)
    return columns


def _long_labels(header: Header, roles: Roles, places: Mapping[str, int]) -> dict[str, int]:
    """Columns of labels whose headings say more than their role, and whose cells bear it out."""
    taken = {*places, *["age"] * ("age_from" in places)}
    return {
        role: i
        for role, (pattern, test) in _LONG_LABELS.items()
        if role in roles and role not in taken
        for i, heading in reversed(list(enumerate(header.cells)))
        if i not in places.values()
        and re.search(pattern, words := cells.unaccented(heading).replace("_", " "))
        and not re.search("mean|median|average|moyen|medi[ao]", words)
        and any(test(row[i]) for row in header.sample)
    }


def _is_copy(header: Header, first: int, second: int) -> bool:
    return header.tier[first] != header.tier[second] or all(
        row[first] == row[second] for row in header.sample
    )


def _places(
    name: str, header: Header, roles: Roles, given: Mapping[str, int], wanted: Wanted
) -> dict[str, int]:
    places, headings, values = dict(given), header.cells, wanted.values
    # These hold one year's or one sex's numbers, as `Population (women)` does, and not everyone's.
    labelled = {
        i
        for i, (heading, tier) in enumerate(zip(headings, header.tier, strict=True))
        if tier != ""
        or (wanted.by_sex and (own := across(heading, roles)) and _sex(own) in ("female", "male"))
    }
    if {"positive", "tested"} <= roles.keys() - places.keys():
        # Beside a larger heading for the sample, and none for positives, `n` is the positives.
        sizes = [i for i, h in enumerate(headings) if headers.rank(h, roles["tested"])]
        small = [i for i in sizes if headings[i] == "n"] or [i for i in sizes if headings[i] == "N"]
        if (
            len(sizes) == 2
            and len(small) == 1
            and not any(headers.rank(h, roles["positive"]) for h in headings)
        ):
            places |= {"positive": small[0], "tested": sum(sizes) - small[0]}
    for role, aliases in roles.items():
        if role in places:
            continue
        ranked = sorted(
            (found, i)
            for i, h in enumerate(headings)
            if i not in places.values() and (found := headers.rank(h, aliases))
            if role in LABELS or i not in labelled
        )
        rivals = [i for found, i in ranked[1:] if found == ranked[0][0]]
        # Survivors, `lx`, come before person-years, `Lx`. Any name of a place will do.
        if rivals and role not in ("lx", *PLACES) and not _is_copy(header, ranked[0][1], rivals[0]):
            if role in values and places.keys() & set(values):
                continue
            first, second = (cells.text(headings[i]) for i in (ranked[0][1], rivals[0]))
            say = f', or say which, as columns = {{ {role} = "{first}" }}' * (first != second)
            raise InputError(
                f"{name}: both '{first}' and '{second}' could be the {role} column. Rename"
                f" one{say}."
            )
        if ranked:
            exact = [i for _, i in ranked if role == "lx" and "l" in cells.text(headings[i])[:1]]
            places[role] = (exact or [ranked[0][1]])[0]
    return places


def _dimensions(header: Header, layout: Layout, roles: Roles) -> dict[str, int]:
    tests: dict[str, Callable[[Cell], object]] = {"sex": cells.sex, "age": ages.as_band}
    return {
        role: i
        for i, heading in enumerate(header.cells)
        if cells.plain(heading) in layout.dimensions.split()
        for role, test in tests.items()
        if role in roles and any(test(row[i]) not in (None, "total") for row in header.sample)
    }


def _letters(
    name: str, header: Header, column: int, whole_column: Callable[[int], Iterable[Cell]]
) -> dict[str, str]:
    """`M` is a man beside `F`, but a woman beside `H`, as in Spanish and Portuguese."""
    seen = {code(row[column]) for row in header.sample}
    if "f" not in seen and seen & {"h", "m"}:
        seen = set(map(code, whole_column(column)))
    spanish = cells.plain(header.cells[column]) in ("sexo", "genero")
    if seen >= {"f", "h", "m"} or (spanish and "m" in seen and not seen & {"f", "h"}):
        raise InputError(
            f"{name}, column '{cells.text(header.cells[column])}': 'M' could be women or men. Say"
            ' which, as sexes = { female = "M" } or sexes = { male = "M" }.'
        )
    return _SEX_LETTERS | ({"m": "female"} if "h" in seen else {})


def _heading_letters(headings: list[Cell]) -> dict[str, str]:
    seen = set(map(code, headings))
    if "h" not in seen or len(seen & {"f", "m"}) != 1:
        return {}
    return _SEX_LETTERS | {"m": "female"}


def _spread(
    headings: list[Cell],
    tier: list[Cell],
    roles: Roles,
    places: Mapping[str, int],
    given: Mapping[str, int],
    wanted: Wanted,
) -> Spread:
    numbers = {role: i for role, i in places.items() if role in wanted.values}
    found: Spread = {}
    for i, (heading, above) in enumerate(zip(headings, tier, strict=True)):
        full = f"{cells.text(heading)} {cells.text(above)}" if above != "" else heading
        free = i not in places.values() or (wanted.by_sex and i in numbers.values())
        if heading != "" and free and (label := across(full, roles)):
            found[i] = label
    found = {i: label for i, label in found.items() if not label.labels.keys() & places.keys()}
    sexed = {i for i, label in found.items() if _sex(label) in ("female", "male")}
    if not sexed:
        # Without a sex beside it, `total cases` is only a heading.
        found = {i: f for i, f in found.items() if not (f.role and _sex(f) == "total")}
    if wanted.by_sex and sexed and given.keys() & numbers.keys() <= _roles_at(numbers, found):
        return _each_sex(_commonest(found), headings, numbers)
    found = _best_named(found, headings, roles)
    return _commonest(
        {
            i: label
            for i, label in found.items()
            if i not in places.values()
            and (label.role not in places if label.role else not numbers)
            and not (wanted.by_sex and numbers)
        }
    )


def _best_named(found: Spread, headings: list[Cell], roles: Roles) -> Spread:
    """Of `cases 2019` and `deaths 2019`, the one whose name the reader prefers."""

    def rank(i: int) -> int:
        words = re.findall(r"[^\W\d_]+", cells.unaccented(headings[i]))
        known = roles.get(found[i].role or "", "").split()
        return min((known.index(word) for word in words if word in known), default=len(known))

    alike: dict[object, list[int]] = {}
    for i, (labels, role) in found.items():
        alike.setdefault((role, *labels.items()), []).append(i)
    worse = {i for own in alike.values() if own[1:] for i in own if rank(i) > min(map(rank, own))}
    return {i: label for i, label in found.items() if i not in worse}


def _roles_at(numbers: Mapping[str, int], found: Spread) -> set[str]:
    return {role for role, i in numbers.items() if i in found and "sex" in found[i].labels}


def _each_sex(found: Spread, headings: list[Cell], numbers: Mapping[str, int]) -> Spread:
    """A column for each sex, which also takes in any column for everyone."""
    counts = {i: label for i, label in found.items() if not headers.says_percent(headings[i])}
    found = counts if any(_sex(label) != "total" for label in counts.values()) else found
    for role, i in numbers.items():
        if i in found:
            # What is said of one sex's column holds for the other's.
            like = found[i].role
            found = {j: f._replace(role=role) if f.role == like else f for j, f in found.items()}
        elif all(f.labels.keys() == {"sex"} and _sex(f) != "total" for f in found.values()):
            found = {j: f._replace(role=f.role or role) for j, f in found.items()}
            found[i] = Across({"sex": "total"}, role)
    return found


def _sex(label: Across) -> str | None:
    return cells.sex(label.labels.get("sex", ""))


def _commonest(found: Spread) -> Spread:
    """The columns that have the kinds of label that most have."""
    kinds = collections.Counter(frozenset(label.labels) for label in found.values())
    return {i: f for i, f in found.items() if f.labels.keys() == kinds.most_common(1)[0][0]}
