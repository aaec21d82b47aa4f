"""Reading one cell: numbers, years and labels, as people write them."""

import datetime
import functools
import math
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any


def declared(name: str) -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text("utf-8"))


WORDS = declared("headings")
_SEX_OF = {word: sex for sex, words in WORDS["sexes"].items() for word in words.split()}
_MISSING = re.compile(
    r"|n[./]?a\.?|nan|null|none|[-–—:…*]|\.{1,3}|#n/a|not applicable|suppressed|unreliable"
)
_GROUPED = r"[1-9]\d{0,2}(X)(?:\d{2,3}\1)*\d{3}"
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.replace('X', f'[{group} ]')})(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_SPACES = str.maketrans({"'": " ", "’": " ", "−": "-"})
_SITES = {"penis": "penile", "anus": "anal", "bothsites": "both"}
_ALL = re.compile(
    "total|all(ages|types|years)?|any(type|hpv)?|overall|hpv|ensemble|tous(les)?(ages)?|tod[oa]s"
    "|todaslasedades|todasasidades|insgesamt"
)
YEAR = r"(?:1[89]|2[01])\d\d"
_PERIOD = re.compile(rf"({YEAR}) ?([-–—_/]|to|a|au|al) ?({YEAR}|\d\d)")
MONTH = r"(?:jan|ene|fe[bv]|ma[ryi]|a[pbv]r|ju[nli]|a[ugo][gou]|se[pt]|o[cku]t|nov|d[ei][cz])[a-z]*"
_DAY = rf"(?:\d\d?(?:st|nd|rd|th)?|de|{MONTH})"
_DATE = re.compile(
    rf"(?:({YEAR})(?:[-/. ]+{_DAY}){{2}}|(?:{_DAY}[-/., ]+){{1,3}}({YEAR})|({YEAR})[01]\d[0-3]\d)"
    r"(?:[t, ]+\d\d?:\d\d.*)?"
)


class CellError(ValueError):
    """What is wrong with a cell and how to fix it. The table adds where it is."""


def as_cell(value: Any) -> str:
    """What a file, a frame or an option holds, as text."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip().strip("\u200b\ufeff"))
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, float):
        # A fourth decimal keeps a stored 1.234 from being taken for 1,234.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)).removesuffix(".0"))
    return f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else str(value)


def unaccented(cell: str) -> str:
    """In lower case and without accents, but with its spaces and signs."""
    letters = unicodedata.normalize("NFKD", cell.casefold())
    return "".join(c for c in letters if not unicodedata.combining(c))


@functools.lru_cache(maxsize=65_536)
def plain(cell: str) -> str:
    """Letters and digits only, in lower case and without accents."""
    return "".join(filter(str.isalnum, unaccented(cell)))


def code(cell: object) -> str:
    """As `plain`, but a number keeps its sign, and a lone symbol is kept."""
    written = re.sub(r"[.,]0$", "", str(cell).strip())
    return written if is_number(written) else plain(written) or written


def means_all(cell: str) -> bool:
    return bool(_ALL.fullmatch(plain(cell)))


@functools.lru_cache(maxsize=65_536)
def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.lower()))


@functools.lru_cache(maxsize=65_536)
def readings(cell: str) -> dict[str, float]:
    """The number in `cell` under each decimal mark that makes it one, ignoring a percent sign."""
    bare = unicodedata.normalize("NFKC", cell.translate(_SPACES)).removesuffix("%").strip()
    found = {
        mark: float(bare.replace(" ", "").replace(other, "").replace(",", "."))
        for mark, other in (".,", ",.")
        if _NUMBERS[mark].fullmatch(bare)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_figure(cell: str) -> bool:
    """Whether `cell` is a number, or some such as `4.6 (3.8-5.5)`, `107/2344` or `<0.1`."""
    return is_number(cell) or bool(re.fullmatch(r"[<>\[(]?\d[\d\s.,;%/()\[\]–-]*", cell))


def interval_ends(cell: str) -> tuple[str, str]:
    """The two ends of `[0.12, 0.25]`, `(0,12; 0,25)` or `12–25%`, as text."""
    inner = cell.strip("[]() ")
    for separator in (";", r",\s+", r"\s*(?:–|—|(?<![eE])-|\bto\b)\s*", ",", r"\s+"):
        ends = [end.strip() for end in re.split(separator, inner)]
        if len(ends) == 2 and all(map(is_number, ends)):
            return ends[0] + "%" * (ends[1].endswith("%") and not ends[0].endswith("%")), ends[1]
    raise CellError(f"'{cell}' is not an interval. Write it as [0.12, 0.25].")


@functools.lru_cache(maxsize=4096)
def as_years(cell: str) -> tuple[float, ...]:
    """The calendar years of a year, a date, a period or a list. `2019/20` is one year."""
    written = re.sub(r"^fy ?|[*†]+$| ?\(provisional\)", "", unaccented(cell)).strip()
    if match := _PERIOD.fullmatch(written):
        first, last = int(match[1]), int(match[3])
        last = last if last > 99 else first + (last - first) % 100
        if first <= last < first + 50:
            return tuple(range(first, last + (match[2] != "/" or last != first + 1)))
    elif match := _DATE.fullmatch(written):
        return (int(match[match.lastindex or 0]),)
    elif re.fullmatch(rf"{YEAR}(; ?{YEAR})+", written):
        return tuple(map(int, written.split(";")))
    return tuple({x for x in readings(written).values() if 1800 <= x < 2200 and "%" not in cell})


def years(cell: str) -> tuple[float, ...]:
    """As `as_years`, or a small number of years from the start of a programme."""
    found = as_years(cell) or tuple(x for x in readings(cell).values() if abs(x) < 1800)[:1]
    if re.fullmatch(r"[34]\d{4}(\.\d+)?", cell):
        raise CellError(f"'{cell}' looks like a spreadsheet's number for a date. Write its year.")
    if not found and re.fullmatch(rf"({_DAY}[-/. ]+){{1,2}}\d\d", cell.lower()):
        raise CellError(f"'{cell}' has a year of two digits, so no century. Write it in full.")
    if not found or "%" in cell:
        raise CellError(f"'{cell}' is not a year. Write one year, as 2014.")
    return found


def sex(cell: str) -> str | None:
    """`female`, `male` or `total`, or `None` for anything else."""
    return _SEX_OF.get(plain(cell))


def group(cell: str, *, sexes: bool = True) -> str:
    """A sex, site or other group in the spelling that models use."""
    # Without a column of sexes, "both" means both sites.
    known = sex(cell) if sexes or plain(cell) != "both" else None
    return known or _SITES.get(plain(cell)) or "_".join(cell.lower().split())


def hpv_type(cell: str) -> str | None:
    """A type or group of types, or `None` for any type."""
    return None if means_all(cell) else re.sub(r"^(hpv|vph|type)[ -]*|\.0$", "", cell.lower())
