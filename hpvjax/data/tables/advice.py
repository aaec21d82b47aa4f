"""Advice that works when it is followed: which column to name, and which rows to keep."""

import json
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.grid import Cell

_LABEL = re.compile(
    r"\b(id|code|index|order|notes?|year\d?|date|time|period|age|sex|version|variant|type|country"
    r"|region|residence|ethnicity)\b"
)
_PRECISION = re.compile(r"\b(low|high|up|min|max|inf|sup)|\b(ci|ic|ui|se|sd|lb|ub|error)\b|9[05]")
_SAMPLE = re.compile(r"test|screen|sampl|examin|asked|total|size|enrol|particip|women|men\b")
_RATE = r"\b(rate|taux|tasa|taxa|asr|per|pour|por|percent)\b"
_NOT_LIFE = r"^(deaths|population|deces|obitos|defunciones|n?[pde]x|[nt]x)$|expect|esperan"
# What a heading says that rules out a role, whatever its cells.
_OTHER_THINGS = {
    "positive": rf"{_RATE}|\bnegati",
    "tested": rf"{_RATE}|\bnegati|death|deces|defunc|obito",
    **dict.fromkeys(("mx", "qx", "lx"), _NOT_LIFE),
}


def is_label(heading: str) -> bool:
    """Whether a heading names a code or a label, and so not a measurement."""
    words = _words(re.sub(r"\(.*?\)", "", heading))
    return len(words.split()) <= 3 and bool(_LABEL.search(words))


def is_aside(heading: str) -> bool:
    """Whether a heading names a code, a ratio or the precision of another column."""
    words = _words(re.sub(r"\d{4}", "", heading))
    return bool(_PRECISION.search(words) or re.search(r"\b(ratio|id|code|rank)\b", words))


def plausible(role: str, spare: Mapping[str, Collection[Cell]]) -> list[str]:
    """The headings of the unused columns whose cells could be what `role` needs."""
    found = []
    for heading, column in spare.items():
        filled = [cell for cell in column if not cells.is_missing(cell)]
        if role in _LABEL_TESTS:
            suits = all(map(_LABEL_TESTS[role], filled))
            # Any small numbers could be ages, but only different ones can fill a table.
            if role == "age" and all(map(cells.is_number, filled)):
                suits = suits and len(set(filled)) > 1 and "id" not in _words(heading).split()
        else:
            measured = not is_label(heading) and not _PRECISION.search(_words(heading))
            suits = measured and all(_suits(role, cell) for cell in filled)
            if role in _OTHER_THINGS and re.search(_OTHER_THINGS[role], _words(heading).strip()):
                suits = False
            # Survivors start from a round number.
            if role == "lx" and filled:
                suits = suits and bool(re.fullmatch("10*", cells.plain(filled[0])))
            if role == "positive" and _SAMPLE.search(_words(heading)):
                suits = suits and bool(re.search("pos|infect|case", _words(heading)))
        if filled and suits:
            found.append(heading)
    return found


def option(name: str, given: Mapping[str, Any] | None, more: Mapping[str, Any]) -> str:
    """An option as a scenario spells it, with what the user gave already."""
    pairs = (f"{_key(key)} = {_value(value)}" for key, value in {**(given or {}), **more}.items())
    return f"{name} = {{ {', '.join(pairs)} }}"


def _key(key: str) -> str:
    return key if re.fullmatch(r"\w+", key, re.ASCII) else json.dumps(key, ensure_ascii=False)


def _value(value: Any) -> str:
    if isinstance(value, list | tuple | set | range):
        return f"[{', '.join(map(_value, value))}]"
    written = cells.text(value)
    return (
        written if re.fullmatch(r"0|[1-9]\d*", written) else json.dumps(written, ensure_ascii=False)
    )


def _words(heading: str) -> str:
    return re.sub(r"[^a-z0-9]+", " ", cells.unaccented(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading)))


def _is_year(cell: Cell) -> bool:
    return bool(cells.period(cell) or re.fullmatch(r"(19|20|21)\d\d(\.0)?", cells.text(cell)))


def _suits(role: str, cell: Cell) -> bool:
    if not cells.is_number(cell):
        return False
    readings = [cells.number(cell, mark) for mark in cells.decimal_marks(cell)]
    if role in ("positive", "tested"):
        return "%" not in cells.text(cell) and any(x >= 0 and x.is_integer() for x in readings)
    return any(0 <= x <= _LARGEST.get(role, x) for x in readings)


_LARGEST = {"mx": 2, "qx": 1}
_LABEL_TESTS: dict[str, Callable[[Cell], object]] = {
    "year": _is_year,
    "age": lambda cell: ages.as_band(cell) or cells.means_all(cell),
    "sex": cells.sex,
    "country": lambda cell: not (cells.is_number(cell) or cells.sex(cell) or ages.as_band(cell)),
}
