"""Headings that are themselves labels, such as `2014`, `15-19`, `PopFemale` or `tested 2014`."""

import re
from typing import NamedTuple

from hpvjax.data.tables import ages, cells, headers
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.headers import LABELS, Roles

_YEAR = r"(?:1[89]|2[01])\d\d"
_WHEN = re.compile(rf"(?:\bx|\byr|(?<![\d.]))({_YEAR}(?: ?[-–—_/] ?{_YEAR})?)(?:\.0)?(?!\d)", re.I)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[FM]$)")
_JOINED = re.compile(r"(pop|population|[mqle]x)((?:fe)?males?|total)", re.IGNORECASE)
_GAPS = re.compile(r"(?<!\d)[_.]|[_.](?!\d)|[,:]\s")
_REMARK = re.compile(r"\s[(\[].*?[)\]]|%")


class Across(NamedTuple):
    """The labels of a column, and which of a reader's numbers it holds, if it says."""

    labels: dict[str, Cell]
    role: str | None = None


def across(heading: Cell, roles: Roles) -> Across | None:
    written = cells.text(heading)
    if ages.as_band(heading):
        return Across({"age": written})
    opened = re.sub(r"\s[(\[](.*?)[)\]]", r" \1", written)
    forms = (opened, _REMARK.sub("", written))
    # `Male ('000)` has a unit, and no age.
    for form in dict.fromkeys(forms[::-1] if re.search(r"[(\[]'?000", written) else forms):
        if found := _labelled(form, roles):
            return found
    # A band that became a date stays a band, so that the reader can say so.
    return Across({"age": heading}) if ages.is_date(heading) else None


def _labelled(written: str, roles: Roles) -> Across | None:
    labels: dict[str, Cell] = {}
    if when := _WHEN.search(written):
        labels["year"] = when[1]
        written = f"{written[: when.start()]} {written[when.end() :]}"
    if joined := _JOINED.fullmatch(written.strip()):
        written = " ".join(joined.groups())
    words = _GAPS.sub(" ", _CAMEL.sub(" ", written)).split()
    spans = [(i, i + n) for n in (3, 2, 1) for i in range(len(words) - n + 1)]
    for start, stop in spans:
        phrase = " ".join(words[start:stop])
        if all(map(cells.plain, words[start:stop])) and cells.sex(phrase):
            labels["sex"] = phrase
            del words[start:stop]
            break
    if not cells.plain(" ".join(words)):
        return Across(labels) if labels else None

    def number_role(name: str) -> str | None:
        role = headers.role_of(name, roles)
        return None if role in LABELS else role

    if role := number_role(" ".join(words)):
        return Across(labels, role) if labels else None
    splits = [(" ".join(words[:i]), " ".join(words[i:])) for i in range(len(words))]
    for name, rest in splits + [(b, a) for a, b in splits[1:]]:
        if (not name or number_role(name)) and ages.as_band(rest):
            return Across(labels | {"age": rest}, number_role(name))
    return None
