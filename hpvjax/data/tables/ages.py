"""Reading one age label, as people write it or as a publisher's code."""

import functools
import html
import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from hpvjax.data.tables import cells
from hpvjax.data.tables.cells import CellError

OLDEST = 130


class Band(NamedTuple):
    """An age band as written: `high` is `None` for a lone number, and `through` if included."""

    low: float
    high: float | None
    through: bool = False
    after: bool = False


OPEN = Band(math.inf, math.inf)
"""Everyone older than the other bands."""
_DATE = re.compile(
    rf"\d+[-/. ]+{cells.MONTH}|{cells.MONTH}[-/. ]+\d+|\d+[-/.]\d+[-/.]\d+|^\d+/\d+$"
)
# SEER numbers its labels, as `1=01-04 years`. Eurostat and WHO write `Y_GE85` and `AGE1-4`.
_PREFIX = re.compile(r"^\d+ ?= ?|^(?:agegroup_)?(?:years|age|y)_?(?=\d|lt|ge\d|open)")
_FILLERS = re.compile(
    r"\b(?:aged?|ages|of|old|edad|idade|de|que|revolus?)\b|\bd['’]"
    r"|(?<![a-z])(?:years?|yrs?|y|anos?|ans?|annees?|jahren?|jahr)\b|"
    + cells.unaccented("세|岁|歳")
)
_ONE = re.compile(r"\b(?:one|un|um)\b")
_AGE = r"(\d+(?:\.\d+)?(?:e\+\d\d)?)"
_MORE = cells.unaccented("plus|over|older|above|more|up|mas|mais|mehr|alter|이상|及?以上")
_FORMS: tuple[tuple[str, Callable[..., Band]], ...] = (
    (rf"{_AGE} ?(?:[-–—‐−_]|to?|a|bis| ) ?{_AGE}", lambda a, b: Band(a, b, through=True)),
    (rf"{_AGE} (?:to under|bis unter) {_AGE}", Band),
    (rf"\[{_AGE} ?[,;] ?{_AGE}\)", Band),
    (
        rf"(?:<|lt|under|unter|below|less than|moins|menos|menor(?:es)?) ?{_AGE}",
        lambda b: Band(0.0, b),
    ),
    (rf"(?:<=|up to|jusqu['’]a|hasta|ate) ?{_AGE}", lambda b: Band(0.0, b, through=True)),
    (
        rf"{_AGE} (?:(?:and|or|et|ou|o|e) )?(?:under|younger|less|moins|menos)",
        lambda b: Band(0.0, b, through=True),
    ),
    (rf"(?:>=|ge) ?{_AGE}", lambda a: Band(a, math.inf)),
    (rf"{_AGE}[ _]?(?:(?:and|or|&|et|ou|o|e|und) ?)?(?:\+|{_MORE})", lambda a: Band(a, math.inf)),
    (
        rf"(?:>|more than|mayor(?:es)?|maior(?:es)?|acima|{_MORE}) ?{_AGE}",
        lambda a: Band(a, math.inf, after=True),
    ),
    (_AGE, lambda a: Band(a, None)),
)


@functools.lru_cache(maxsize=4096)
def as_band(cell: str) -> Band | None:
    """The band that `cell` spells, if it spells one."""
    written = cells.unaccented(html.unescape(cell).replace("≥", ">=").replace("≤", "<="))
    # A label in two languages, as `1 year / 1 an`, must say the same in both.
    found = {_parsed(part) for part in re.split(r"\s/\s", written)}
    if len(found) == 1 and None not in found:
        return found.pop()
    # A list of bands that follow on from each other is one band.
    listed = [_parsed(part) for part in re.split("[,;]", written)]
    bands = [band for band in listed if band and band.high is not None]
    if 1 < len(bands) == len(listed) and all(
        (a.high or 0) + a.through == b.low for a, b in itertools.pairwise(bands)
    ):
        return bands[-1]._replace(low=bands[0].low)
    return None


def band(cell: str) -> Band | None:
    """An age band, or `None` for all ages."""
    if (found := as_band(cell)) or cells.means_all(cell):
        return found
    if _DATE.search(cell.lower()) or re.fullmatch(r"[2-5]\d{4}", cell):
        raise CellError(
            f"'{cell}' looks like an age band that a spreadsheet turned into a date. Format the"
            " column as text, and type the band again, as 10-14."
        )
    lost = " A character was lost when the file was saved: save it as UTF-8." * ("?" in cell)
    raise CellError(f"'{cell}' is not an age band.{lost} Write it as 15-19, <25 or 75+.")


def _parsed(written: str) -> Band | None:
    bare = _FILLERS.sub(" ", _ONE.sub("1", _PREFIX.sub("", written.strip())))
    bare = re.sub(
        r"^[\[(]([^,;]*)[)\]]$|^'|\*$|(?<=\d)[.,]0$", r"\1", " ".join(bare.split())
    ).strip()
    if bare == "open":
        return OPEN
    for pattern, build in _FORMS:
        if match := re.fullmatch(pattern, bare):
            found = build(*map(float, match.groups()))
            if found.low <= OLDEST and (
                found.high is None or found.high + found.through > found.low
            ):
                return found
    return None
