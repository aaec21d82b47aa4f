"""Counts over several years, of which a model needs one year's."""

import functools
import re
from pathlib import PurePath

from hpvjax.data.tables import cells
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.table import DataTable, Entry, Record

_YEAR = r"(?:19|20)\d\d"
_PERIOD = re.compile(rf"(?<![\d/-])({_YEAR}) ?([-–—_/]|to|a|au|al) ?({_YEAR}|\d\d)(?!\d|[/-]\d)")
_NUMBERS = {
    "two": 2,
    "three": 3,
    "four": 4,
    "five": 5,
    "ten": 10,
    "trois": 3,
    "cinq": 5,
    "cinco": 5,
}
# With `old` or `and over` after them, years are an age.
_LENGTH = re.compile(
    r"(?:[(\[]|\b(?:over|in|sur|en|em) |\b(?=\w+.year (?:total|period)))"
    rf"([2-9]|10|{'|'.join(_NUMBERS)})[ -]"
    r"(?:years?|yrs?|ans|anos)\b(?! ?(?:\+|old|and|or|age|band|group|interval|et |y |e ))"
)
_MONTH = (
    r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(?:[a-z]*(?:ary|ber|ch|il|st)|[eyt])?\b"
)
_WHOLE_YEARS = re.compile(
    rf"\bjan(?:uary)?\.? ?({_YEAR})? ?(?:[-–]|to) ?dec(?:ember)?\.? ?({_YEAR})"
)
_AVERAGE = re.compile(r"average|\bavg\b|\bmean\b|moyen|promedio|\bmedi[ao]\b|per year")
_YEARLY = re.compile(
    r"\b(average|avg|mean|(?:annual|yearly)(?! report)"
    r"|(?<!rapport )annuel|(?<!informe )anual|moyen|promedio|medi[ao]\b)"
    r"|(\bper|\bpar|\bpor|\bal|\ba|/) ?(year|yr|an|ano|annum)\b"
)
_PART = r"\b(month(ly)?|quarter(ly)?|week(ly)?|mois|mes|mensu[ae]l|trimestre|semester|semestre)\b"
_DATING = re.compile(
    r"\b(years|annees|anos|period[eo]?|(start|end|first|last) ?year|year ?(start|end))\b"
)
_PERSON_YEARS = re.compile(r"year|annee|ano|^pyr?s?(?![a-z])|^pyo")


def _in_years(words: Cell) -> str:
    """`January 2018 to December 2022` as `2018-2022`."""
    return _WHOLE_YEARS.sub(lambda m: "-".join(filter(None, m.groups())), cells.unaccented(words))


@functools.lru_cache(maxsize=1024)
def period_in(words: Cell) -> range | None:
    """The years that some words span, with both ends. `2019/20` is one year."""
    if not (match := _PERIOD.search(_in_years(words))):
        return None
    first, last = int(match[1]), int(match[3])
    if last < 100:
        last += first - first % 100 + 100 * (last < first % 100 - 50)
    if not first < last < first + 50:
        return None
    return range(first, last + (match[2] != "/" or last > first + 1))


@functools.lru_cache(maxsize=1024)
def _length_in(heading: str) -> int:
    length = _LENGTH.search(cells.unaccented(heading))
    return int(_NUMBERS.get(length[1], length[1])) if length else 1


def years_in(words: Cell) -> set[int]:
    """Every year that some words name or span."""
    named = re.findall(rf"(?<!\d){_YEAR}(?!\d)", cells.text(words))
    return {*map(int, named), *(period_in(words) or ())}


def year_of(table: DataTable, entry: Entry) -> float:
    """A row's year, which is the middle one of a period."""
    if not (period := period_in(entry.cell)) or not _PERIOD.fullmatch(cells.text(entry.cell)):
        return table.read(entry, cells.year)
    middle = period[(len(period) - 1) // 2]
    table.note(f"{table.name}: {entry.cell} is fitted in the year {middle}.")
    return float(middle)


@functools.lru_cache(maxsize=1024)
def is_yearly(words: str) -> bool:
    return bool(_YEARLY.search(cells.unaccented(words).replace("_", " ")))


def are_person_years(entry: Entry) -> bool:
    """Whether a denominator is the time lived, and not the people of one year."""
    heading = entry.heading.partition("(")[0]
    return bool(_PERSON_YEARS.search(cells.plain(heading))) and not re.search(
        "po[pb]|mid", heading.lower()
    )


def _period_of(table: DataTable, record: Record, entry: Entry) -> range | None:
    """The years of a count: from its row's year, its heading, or columns that are not read."""
    if period := ("year" in record and period_in(record["year"].cell)) or period_in(entry.heading):
        return period
    if not (dating := list(filter(_dates, table.spare))):
        return None
    return period_in("-".join(cells.text(table.spare[heading][entry.row]) for heading in dating))


@functools.lru_cache(maxsize=1024)
def _dates(heading: str) -> bool:
    words = cells.unaccented(heading).replace("_", " ")
    return bool(_DATING.search(words)) and not re.search("birth|naiss|nac|publi|report", words)


def years_counted(table: DataTable, record: Record, entry: Entry) -> int:
    """How many years' events `entry` adds up. A note says so where that is not one."""
    period = _period_of(table, record, entry)
    years = len(period) if period else _length_in(entry.heading)
    if years <= 1 or is_yearly(entry.heading):
        return 1
    if _AVERAGE.search(cells.unaccented(table.title)):
        table.note(f"{table.name}: '{entry.heading}' is read as a yearly average, from the title.")
        return 1
    if period and years == 2 and not re.search(r"\b(total|sum)", entry.heading.lower()):
        raise table.error(
            entry,
            f"{period[0]}-{period[1]} could be two years, or one financial year. Add 'total' to the"
            f" heading, or write {period[0]}/{period[1]}.",
        )
    table.note(
        f"{table.name}: '{entry.heading}' is read as the total of {years} years, and is divided by"
        f" {years}. If it is one year's already, add 'yearly average' to the heading."
    )
    return years


def check_counts(table: DataTable, record: Record, entry: Entry) -> None:
    """Counts must not be of part of a year, or of a period that only a title gives."""
    parts = [
        heading
        for heading, column in table.spare.items()
        if re.fullmatch(_PART, cells.unaccented(heading)) and not cells.means_all(column[entry.row])
    ]
    if part := re.search(_PART, cells.unaccented(" ".join([entry.heading, *parts]))):
        raise table.error(
            entry, f"'{part[0]}' makes this part of a year's count. Give each year's total."
        )
    if unclear := re.search(rf"\bsince\b|\bdepuis\b|\bdesde\b|{_MONTH}", _in_years(entry.heading)):
        table.note(
            f"{table.name}: '{entry.heading}' is read as one whole year's, although it says"
            f" '{unclear[0]}'. If it is not, give a year's."
        )
    around = f"{table.title} {PurePath(table.name).name}"
    period = period_in(around)
    if "year" in record or years_in(entry.heading) or _period_of(table, record, entry):
        return
    if is_yearly(f"{entry.heading} {around}") or _length_in(entry.heading) > 1:
        return
    length = _LENGTH.search(cells.unaccented(table.title))
    if (
        span := f"{period[0]}-{period[-1]}"
        if period and period[1:]
        else length and f"{length[1]} years"
    ):
        table.note(
            f"{table.name}: '{entry.heading}' is read as one year's, although the title or name"
            f" says {span}. If it is their total, add ({span} total) to the heading; if not, add"
            " 'yearly average'."
        )
