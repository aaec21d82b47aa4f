"""Recognising the layouts that `publishers.toml` declares."""

import functools
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hpvjax.data.tables import cells


class Publisher(NamedTuple):
    name: str
    marks: str
    columns: Mapping[str, str] = {}
    codes: Mapping[str, str] = {}
    fields: Sequence[Sequence[str]] = ()
    units: Mapping[str, str] = {}
    flags: str = ""
    standard: str = ""


_DECLARED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
PUBLISHERS = [Publisher(**own) for own in _DECLARED["publishers"]]
CODES: Mapping[str, Mapping[str, str]] = _DECLARED["codes"]


@functools.lru_cache(maxsize=1024)
def recognise(headings: tuple[str, ...]) -> Publisher | None:
    """The first publisher whose marks are all among `headings`."""
    lines = "\n".join(cells.plain(own) or f"column{i}" for i, own in enumerate(headings, 1))
    for publisher in PUBLISHERS:
        if all(re.search(f"^(?:{mark})$", lines, re.M) for mark in publisher.marks.split()):
            return publisher
    return None


def translated(written: str, patterns: Mapping[str, str]) -> str | None:
    for pattern, words in patterns.items():
        if match := re.fullmatch(pattern, cells.plain(written)):
            return match.expand(words)
    return None
