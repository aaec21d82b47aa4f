"""Reading one cell: numbers, labels and age bands, as people write them."""

import datetime
import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple

from hpvjax.io.grid import Cell

MISSING = frozenset(
    {"", "na", "n/a", "nan", "null", "none", "-", "–", "—", ".", "..", "...", "…", "#n/a"}
)
_GROUPED = r"[1-9]\d{0,2}(?:X\d{2,3})*X\d{3}"
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.replace('X', f'[{group} ]')})(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " ", "−": "-"})
_SEXES = {
    "female": (
        "f female females woman women w girl girls fem mujer mujeres femme femmes femenino feminin"
    ),
    "male": "m male males man men boy boys hombre hombres homme hommes masculino masculin",
    "total": "total all both bothsexes overall persons everyone",
}
_SEX_OF = {word: sex for sex, words in _SEXES.items() for word in words.split()}
_SITES = {"penis": "penile", "anus": "anal", "bothsites": "both"}
_ALL = frozenset(
    {"total", "all", "any", "allages", "overall", "alltypes", "anytype", "anyhpv", "hpv"}
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|ene|abr|ago|dic|okt|dez|mai|mrz)"
_DATE = re.compile(rf"\d+[-/. ]+{_MONTH}|{_MONTH}\w*[-/. ]+\d+|\d+[-/.]\d+[-/.]\d+|^\d+/\d+$")
_AGE = r"(\d+(?:\.\d+)?)"
_AGE_WORDS = re.compile(r"\b(aged?|ages|of|old|edad)\b|(?<![a-z])(years?|yrs?|y|anos|ans)\b")
OLDEST = 130


class CellError(ValueError):
    """What is wrong with a cell and how to fix it. The table adds where it is."""


class Band(NamedTuple):
    """An age band as written: `high` is `None` for a lone number, and `through` if included."""

    low: float
    high: float | None
    through: bool = False
    after: bool = False


def text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


@functools.lru_cache(maxsize=65_536)
def plain(cell: Cell) -> str:
    """Letters and digits only, in lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text(cell)).casefold() if c.isalnum())


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def _bare(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell.translate(_SPACES)).removesuffix("%").strip()


def is_exact(cell: Cell) -> bool:
    """Whether `cell` is a workbook's own percentage, which has no locale."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\d\.\d{15}e[+-]\d+%", cell))


def decimal_marks(cell: Cell) -> frozenset[str]:
    """The decimal marks under which `cell` is a number."""
    if not isinstance(cell, str) or cell.isdigit():
        return frozenset(".,")
    bare = _bare(cell)
    return frozenset(mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(bare))


def number(cell: Cell, decimal: str) -> float:
    """The number in `cell`, ignoring any percent sign."""
    if isinstance(cell, float) and math.isfinite(cell):
        return cell
    if isinstance(cell, datetime.date):
        raise CellError(
            f"{cell:%Y-%m-%d} is a date. Format the column as numbers, and type the value again."
        )
    bare = _bare(text(cell))
    if is_exact(cell):
        return float(bare)
    if not _NUMBERS[decimal].fullmatch(bare):
        other = (
            " Other numbers in the file use another decimal mark: use one throughout."
            if decimal_marks(cell)
            else ""
        )
        raise CellError(
            f"'{text(cell)}' is not a number.{other or ' Correct it, or drop the row.'}"
        )
    value = float(
        bare.replace(" ", "").replace("," if decimal == "." else ".", "").replace(",", ".")
    )
    if not math.isfinite(value):
        raise CellError(f"'{text(cell)}' is too large. Correct it.")
    return value


def interval_ends(cell: Cell) -> tuple[str, str]:
    """The two ends of `[0.12, 0.25]`, `(0,12; 0,25)` or `12–25%`, as text."""
    inner = text(cell).strip("[]() ")
    for separator in (";", r",\s+", r"\s*(?:–|—|(?<![eE])-|\bto\b)\s*", ",", r"\s+"):
        ends = [end.strip() for end in re.split(separator, inner)]
        if len(ends) == 2 and all(map(decimal_marks, ends)):
            return ends[0] + "%" * (ends[1].endswith("%") and not ends[0].endswith("%")), ends[1]
    raise CellError(f"'{text(cell)}' is not an interval. Write it as [0.12, 0.25].")


def year(cell: Cell) -> float:
    if isinstance(cell, datetime.date):
        return cell.year + (cell.timetuple().tm_yday - 1) / 365.25
    if not re.fullmatch(r"-?\d{1,4}([.,]\d+)?", text(cell)) or re.fullmatch(
        r"[12],\d{3}", text(cell)
    ):
        raise CellError(f"'{text(cell)}' is not a year. Write one year, as 2014.")
    return float(text(cell).replace(",", "."))


def sex(cell: Cell) -> str | None:
    """`female`, `male` or `total`, or `None` for anything else."""
    return _SEX_OF.get(plain(cell))


def group(cell: Cell, *, sexes: bool = True) -> str:
    """A sex, site or other group in the spelling that models use."""
    # Without a column of sexes, "both" means both sites.
    known = sex(cell) if sexes or plain(cell) != "both" else None
    return known or _SITES.get(plain(cell)) or "_".join(text(cell).lower().split())


def hpv_type(cell: Cell) -> str | None:
    """A type or group of types, or `None` for any type."""
    return None if plain(cell) in _ALL else re.sub(r"^(hpv|type)[ -]*", "", text(cell).lower())


def is_date(cell: Cell) -> bool:
    """Whether `cell` is a date, as a spreadsheet holds, shows or counts one."""
    written = text(cell).lower()
    serial = written.isdecimal() and 20_000 < int(written) < 60_000
    return isinstance(cell, datetime.date) or serial or bool(_DATE.search(written))


@functools.lru_cache(maxsize=4096)
def band(cell: Cell) -> Band | None:
    """An age band, or `None` for all ages."""
    if plain(cell) in _ALL:
        return None
    written = text(cell).lower()
    if is_date(cell):
        raise CellError(
            f"'{text(cell).removesuffix(' 00:00:00')}' looks like an age band that a spreadsheet"
            " turned into a date. Format the column as text, and type the band again, as 10-14."
        )
    unaccented = "".join(
        c
        for c in unicodedata.normalize("NFKD", written.replace("≥", ">=").replace("≤", "<="))
        if not unicodedata.combining(c)
    )
    bare = " ".join(_AGE_WORDS.sub(" ", unaccented).split()).lstrip("'")
    forms: Any = (
        (rf"{_AGE} ?(?:-|–|—|‐|−|to|a|_) ?{_AGE}", lambda a, b: Band(a, b, through=True)),
        (rf"\[{_AGE} ?[,;] ?{_AGE}\)", Band),
        (rf"(?:<|under|below|less than) ?{_AGE}", lambda b: Band(0.0, b)),
        (rf"(?:<=|up to) ?{_AGE}", lambda b: Band(0.0, b, through=True)),
        (rf">= ?{_AGE}", lambda a: Band(a, math.inf)),
        (
            rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more))",
            lambda a: Band(a, math.inf),
        ),
        (rf"(?:>|over|above) ?{_AGE}", lambda a: Band(a, math.inf, after=True)),
        (_AGE, lambda a: Band(a, None)),
    )
    for pattern, build in forms:
        if match := re.fullmatch(pattern, bare):
            found: Band = build(*map(float, match.groups()))
            if found.low <= OLDEST and (
                found.high is None or found.high + found.through > found.low
            ):
                return found
    lost = (
        " A character was lost when the file was saved: save it as UTF-8."
        if "?" in bare or "\ufffd" in bare
        else ""
    )
    raise CellError(f"'{text(cell)}' is not an age band.{lost} Write it as 15-19, <25 or 75+.")
