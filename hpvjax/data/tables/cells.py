"""Reading one cell: numbers, years and labels, as people write them."""

import datetime
import functools
import math
import re
import unicodedata

from hpvjax.data.tables.grid import Cell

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
_EXACT = re.compile(r"\d\.\d{15}e[+-]\d+%")
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " ", "−": "-"})
_SEXES = {
    "female": (
        "f female females woman women w girl girls fem fmle sexfmle femme femmes fille filles"
        " feminin feminine sexefeminin mujer mujeres nina ninas femenino femenina mulher mulheres"
        " menina meninas feminino feminina"
    ),
    "male": (
        "m male males man men boy boys mle sexmle homme hommes garcon garcons masculin masculine"
        " sexemasculin hombre hombres varon varones masculino masculina homem homens"
    ),
    "total": (
        "total all both bothsexes bothsexescombined btsx sexbtsx overall persons everyone ensemble"
        " tous deuxsexes lesdeuxsexes ambos ambossexos ambosossexos todos"
    ),
}
_SEX_OF = {word: sex for sex, words in _SEXES.items() for word in words.split()}
_SITES = {"penis": "penile", "anus": "anal", "bothsites": "both"}
_ALL_WORDS = (
    "total all any allages overall alltypes anytype anyhpv hpv ensemble tous tousages touslesages"
    " todos todas todaslasedades todasasidades"
)
_ALL = frozenset(_ALL_WORDS.split())
GROUPED_YEAR = re.compile(r"(?:1[.,\s]9|2[.,\s][01])\d\d")
"""A year that a spreadsheet has written as it would a count, such as `2.020`."""
_PERIOD = re.compile(r"((?:1[89]|2[01])\d\d) ?[-–—_/] ?((?:1[89]|2[01])\d\d)")


class CellError(ValueError):
    """What is wrong with a cell and how to fix it. The table adds where it is."""


def text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


@functools.lru_cache(maxsize=65_536)
def plain(cell: Cell) -> str:
    """Letters and digits only, in lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text(cell)).casefold() if c.isalnum())


def unaccented(cell: Cell) -> str:
    """In lower case and without accents, but with its spaces and signs."""
    letters = unicodedata.normalize("NFKD", text(cell).lower())
    return "".join(c for c in letters if not unicodedata.combining(c))


def means_all(cell: Cell) -> bool:
    return plain(cell) in _ALL


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def _bare(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell.translate(_SPACES)).removesuffix("%").strip()


def is_exact(cell: Cell) -> bool:
    """Whether `cell` is a workbook's own percentage, which has no locale."""
    return isinstance(cell, str) and bool(_EXACT.fullmatch(cell))


@functools.lru_cache(maxsize=65_536)
def decimal_marks(cell: Cell) -> frozenset[str]:
    """The decimal marks under which `cell` is a number."""
    if not isinstance(cell, str) or cell.isdigit():
        return frozenset(".,")
    bare = _bare(cell)
    return frozenset(mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(bare))


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, datetime.date) and bool(decimal_marks(cell))


@functools.lru_cache(maxsize=65_536)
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
    grouped = isinstance(cell, str) and (
        GROUPED_YEAR.fullmatch(cell) or re.fullmatch(r"[12],\d{3}", cell)
    )
    if grouped or not re.fullmatch(r"-?\d{1,4}([.,]\d+)?", text(cell)):
        raise CellError(f"'{text(cell)}' is not a year. Write one year, as 2014.")
    return float(text(cell).replace(",", "."))


def period(cell: Cell) -> range | None:
    """The years of a period. The UN's `2015-2020` stops short of 2020; `2017-2019` has three."""
    if not (match := _PERIOD.fullmatch(text(cell))):
        return None
    first, last = map(int, match.groups())
    return range(first, last + (last == first or (last - first) % 5 != 0))


def sex_named_in(words: str) -> str | None:
    """The one sex that a title or a long heading speaks of, if it speaks of just one."""
    long = (word for word in re.findall("[a-z]+", unaccented(words)) if word[3:] or word == "men")
    named = set(map(sex, long)) & {"female", "male"}
    return named.pop() if len(named) == 1 else None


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
    return None if means_all(cell) else re.sub(r"^(hpv|type)[ -]*", "", text(cell).lower())
