"""Recognising a table's columns from their headings."""

import functools
import re
from collections.abc import Mapping, Sequence

from hpvjax.io import cells
from hpvjax.io.grid import Cell

Roles = Mapping[str, str]
"""For each thing that a reader looks for, the headings that mean it, best first."""

LABELS: Roles = {
    "sex": "sex gender sexo sexe",
    "age": "age ageband agegroup agegrp ages agerange ageclass band edad",
    "age_from": "agefrom agemin agelow agelower agestart agegrpstart from",
    "age_to": "ageto agemax agehigh ageupper ageend to",
    "year": "year surveyyear time calendaryear ano annee",
}
# With a percent sign, these headings are a prevalence and not a count.
_COUNTED = ("", "positive", "positives", "pos", "hpvpositive", "infected", "cases")
_BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")
_CONFIDENCE = re.compile(r"(\d+(?:[.,]\d+)?)\s*%")
_SCALE = re.compile(r"(per )?(thousand|million)s?|per \d[\d ,.]*\d|['(]000s?")
_PERCENT = re.compile(r"%|per ?cent(age)?|\bpct\b|_pct")


@functools.lru_cache(maxsize=4096)
def spellings(heading: Cell) -> tuple[str, ...]:
    """A heading as it stands, then without its units and remarks."""
    lower = cells.text(heading).lower()
    if says_percent(heading) and cells.plain(_PERCENT.sub("", lower)) in _COUNTED:
        return ("percent",)
    short = _PERCENT.sub("", _BRACKETED.sub("", lower))
    return tuple(
        dict.fromkeys(
            cells.plain(form)
            for form in (lower, short, _CONFIDENCE.sub("", _BRACKETED.sub("", lower)))
        )
    )


def says_percent(heading: Cell) -> bool:
    return bool(_PERCENT.search(_CONFIDENCE.sub("", cells.text(heading).lower())))


def confidence(heading: Cell) -> float:
    """The level in a heading such as `lower 90% CI`, in percent. A tail, such as 2.5%, gives 95."""
    match = _CONFIDENCE.search(cells.text(heading))
    level = float(match[1].replace(",", ".")) if match else 95.0
    return abs(100 - 2 * level) if level < 50 or level == 97.5 else level


def stated_scale(heading: Cell) -> str | None:
    """A unit such as `thousands` or `per million`, which a plain reading would miss."""
    match = _SCALE.search(cells.text(heading).lower())
    return match[0] if match else None


def rank(heading: Cell, aliases: str) -> tuple[int, int] | None:
    """How well a heading matches: lower is better, and `None` is not at all."""
    known = aliases.split()
    return min(
        ((known.index(s), i) for i, s in enumerate(spellings(heading)) if s in known), default=None
    )


def role_of(heading: Cell, roles: Roles) -> str | None:
    ranked = [(found, role) for role, aliases in roles.items() if (found := rank(heading, aliases))]
    return min(ranked)[1] if ranked else None


def across(heading: Cell, roles: Roles) -> tuple[str, Cell, str | None] | None:
    """For a heading such as `2014`, `15-19` or `tested 2014`: its label, value and role."""
    written = cells.text(heading)
    if match := re.fullmatch(
        r"(.*?)[ _]*\b_?((?:19|20|21)\d\d)(?:\.0)?[ _]*(\D*)", written.replace("_", " ")
    ):
        rest = (match[1] + match[3]).strip()
        if not cells.plain(rest) or role_of(rest, roles):
            return "year", match[2], role_of(rest, roles)
    if cells.sex(heading):
        return "sex", heading, None
    words = written.replace("_", " ").split()
    splits = [("", written)] + [
        (" ".join(words[:i]), " ".join(words[i:])) for i in range(1, len(words))
    ]
    for name, rest in splits + [(b, a) for a, b in splits[1:]]:
        if not name or role_of(name, roles):
            try:
                if cells.band(rest) is not None:
                    return "age", rest, role_of(name, roles)
            except cells.CellError:
                # A band that became a date stays a band, so that the reader can say so.
                if not name and cells.is_date(heading):
                    return "age", heading, None
    return None


def score(row: Sequence[Cell], roles: Roles, named: Sequence[str]) -> int:
    """How much `row` looks like a header: known headings count, and a run of labels across."""
    given = {cells.plain(name) for name in named}
    words = [cell for cell in row[:200] if isinstance(cell, str) and any(map(str.isalpha, cell))]
    known = {
        role_of(cell, roles) or cells.plain(cell)
        for cell in words
        if cells.plain(cell) in given or role_of(cell, roles)
    }
    spread = [found for cell in row[:200] if cell != "" and (found := across(cell, roles))]
    runs = sum(
        label == "year" or (label == "age" and not cells.decimal_marks(v)) or bool(r)
        for label, v, r in spread
    )
    return len(known) + (
        runs >= 2
        or (
            bool(known)
            and len(spread) >= 2
            and len(spread) + len(words) >= len([c for c in row if c != ""])
        )
    )
