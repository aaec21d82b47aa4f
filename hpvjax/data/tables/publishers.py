"""Recognising the layouts that `publishers.toml` declares."""

import functools
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hpvjax.data.tables import cells

Patterns = tuple[tuple[str, str], ...]
"""Patterns of cells, each with the exact words that it stands for."""


class Publisher(NamedTuple):
    """A layout. That of a table which is nobody's is false, and declares nothing."""

    name: str = ""
    marks: str = ""
    columns: Mapping[str, str] = {}
    codes: Mapping[str, str] = {}
    fields: Sequence[Sequence[str]] = ()
    units: Mapping[str, str] = {}
    flags: str = ""
    standard: str = ""

    def __bool__(self) -> bool:
        return bool(self.name)


_DECLARED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
PUBLISHERS = [Publisher(**own) for own in _DECLARED["publishers"]]
CODES: Mapping[str, Mapping[str, str]] = _DECLARED["codes"]


@functools.lru_cache(maxsize=1024)
def recognise(headings: tuple[str, ...]) -> Publisher:
    """The first publisher whose marks are all among `headings`."""
    lines = "\n".join(cells.plain(own) or f"column{i}" for i, own in enumerate(headings, 1))
    for publisher in PUBLISHERS:
        if all(re.search(f"^(?:{mark})$", lines, re.M) for mark in publisher.marks.split()):
            return publisher
    return Publisher()


@functools.lru_cache(maxsize=16_384)
def translated(cell: str, patterns: Patterns) -> str | None:
    for pattern, words in patterns:
        if match := re.fullmatch(pattern, cells.code(cell)):
            return match.expand(words)
    return None
