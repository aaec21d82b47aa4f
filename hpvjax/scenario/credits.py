"""A country's table of sources, which credits an input only while it is as it was written."""

import csv
import hashlib
import json
import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.core.wording import listed
from hpvjax.data.countries.names import find
from hpvjax.data.countries.profile import HIV_PREVALENCE, Input
from hpvjax.data.tables.text import decode, find_file, read_bytes

SOURCES = "data/sources.csv"
COLUMNS = (*Input._fields, "caution", "held_in", "fingerprints")
"""`held_in` lists keys, files, and a file's rows as `FILE:FIRST_CELL`. Each has a fingerprint."""
_FEW_CASES = 100
_YOURS = "yours"
_MONEY = {"Price of a dose": "the price of a dose", "Worth of a DALY": "the worth of a DALY"}


def held(place: str, keys: Mapping[str, Any], text_of: Callable[[str], str | None]) -> Any:
    """What a scenario has at a place, if anything, however its numbers are spelt."""
    name, _, first = place.partition(":")
    if not name.endswith(".csv"):
        found: Any = keys
        for key in name.split("."):
            found = (found or {}).get(key)
        return _plain(found)
    if (text := text_of(name)) is None:
        return None
    return _plain([row for row in _cells(text)[1:] if first in ("", row[0])])


def fingerprint(value: Any) -> str:
    # The letter stops a spreadsheet from reading it as a number.
    return "f" + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def few_cases(cases: float | None) -> list[str]:
    if cases is None or cases >= _FEW_CASES:
        return []
    return [
        f"With {cases:.0f} cases a year, chance moves the count by about "
        f"{1 / math.sqrt(max(cases, 1)):.0%}, and the pattern by age comes mostly from the "
        "priors. Pool several years if you have them."
    ]


class Credits:
    """The inputs and cautions that hold for a country's scenario as it now stands."""

    def __init__(
        self,
        keys: Mapping[str, Any],
        folder: Path,
        read: Collection[str],
        totals: Mapping[str, float | None],
    ) -> None:
        self._country, self._totals = find(keys["country"]), totals
        self._keys, self._folder = keys, folder
        self._read = {find_file(name, folder).resolve() for name in read}
        try:
            headings, *rows = _cells(_text(find_file(SOURCES, folder))) or [[]]
        except InputError as error:
            raise InputError(
                f"{error} `hpvjax init --country` writes it. Restore it, or remove country."
            ) from None
        if missing := [name for name in COLUMNS if name not in headings]:
            raise InputError(f"{SOURCES} has no column {missing[0]}. Restore it.")
        blank = dict.fromkeys(COLUMNS, "")
        found = [self._now(blank | dict(zip(headings, row, strict=False))) for row in rows]
        self.inputs = [Input._make(row[name] for name in Input._fields) for row in found]
        self.cautions = few_cases(totals["cases"]) + [r["caution"] for r in found if r["caution"]]

    def summary(self) -> dict[str, Any]:
        inputs = [row._asdict() for row in self.inputs]
        country = {"code": self._country.code, "name": self._country.name}
        return {**country, **self._totals, "inputs": inputs}

    def lines(self) -> list[str]:
        return [
            f"{row.input} ({row.level}): {row.value}. Source: {row.source}."
            + f" Year: {row.year}." * bool(row.year)
            + f" Terms: {row.terms}." * bool(row.terms)
            for row in self.inputs
        ]

    def doubts(self) -> list[str]:
        assumed = {row.input for row in self.inputs if row.level == "assumed"}
        named = [words for name, words in _MONEY.items() if name in assumed]
        return [f"Still assumed: {listed(named)}."] * bool(named)

    def _now(self, row: dict[str, str]) -> dict[str, str]:
        has_hiv, places = "hiv" in self._keys, row["held_in"].split()
        if row["input"] == HIV_PREVALENCE and has_hiv:
            known = row["level"] != "assumed"
            return row | {"caution": ""} if known else _changed(row, ["[hiv]"], kept=False)
        if row["input"].startswith("HIV") and places and not has_hiv:
            return row | {"value": f"{row['value']}; not used without [hiv]"}
        now = {place: held(place, self._keys, self._text_of) for place in places}
        marks = zip(places, row["fingerprints"].split(), strict=False)
        if not (changed := [place for place, mark in marks if fingerprint(now[place]) != mark]):
            return row
        kept = any(now[place] is not None for place in places if place not in changed)
        names = [p.partition(":")[0] if ".csv" in p else p.rpartition(".")[2] for p in changed]
        # A caution is about the figure in the first place.
        caution = row["caution"] * (places[0] not in changed)
        return _changed(row, list(dict.fromkeys(names)), kept=kept) | {"caution": caution}

    def _text_of(self, name: str) -> str | None:
        """None for a file that the scenario no longer reads."""
        path = self._folder / name
        return _text(path) if path.resolve() in self._read else None


def _changed(row: dict[str, str], names: list[str], *, kept: bool) -> dict[str, str]:
    own = {"level": _YOURS, "value": f"changed in {listed(names)}", "source": "not stated"}
    if kept:
        return row | own | {"source": f"not stated; for the rest, {row['source']}"}
    return row | own | {"year": "", "terms": ""}


def _text(path: Path) -> str:
    return decode(read_bytes(path), str(path))[0]


def _cells(text: str) -> list[list[str]]:
    """A spreadsheet may have saved it with semicolons."""
    lines = text.splitlines(keepends=True)
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter))
    return [row for row in rows if any(row)]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    try:
        return float(value)
    except (TypeError, ValueError):
        return value
