"""Counts over several years, of which a model needs one year's."""

import functools
import re
from pathlib import PurePath

from hpvjax.data.tables import cells
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.table import DataTable, Entry, Record

_YEAR = r"(?:19|20)\d\d"
_PERIOD = re.compile(rf"(?<![\d/-])({_YEAR}) ?([-–—_/]|to|a|au|al) ?({_YEAR}|\d\d)(?!\d|[/-]\d)")
_LENGTH = re.compile(r"(?:[(\[]|\b(?:over|in|sur|en|em) )(\d\d?)[ -](?:years?|yrs?|ans|anos)\b")
_YEARLY = re.compile(
    r"\b(average|avg|mean|(?:annual|yearly)(?! report)"
    r"|(?<!rapport )annuel|(?<!informe )anual|moyen|promedio|medi[ao]\b)"
    r"|(\bper|\bpar|\bpor|\bal|\ba|/) ?(year|yr|an|ano|annum)\b"
)
_PART = r"\b(month(ly)?|quarter(ly)?|week(ly)?|mois|mes|mensu[ae]l|trimestre|semester|semestre)\b"
_PERSON_YEARS = re.compile(r"year|annee|ano|^pyr?s?(?![a-z])|^pyo")


@functools.lru_cache(maxsize=1024)
def period_in(words: Cell) -> range | None:
    """The years that some words span, with both ends. `2019/20` is one year."""
    if not (match := _PERIOD.search(cells.unaccented(words))):
        return None
    first, last = int(match[1]), int(match[3])
    if last < 100:
        last += first - first % 100 + 100 * (last < first % 100 - 50)
    if not first < last < first + 50:
        return None
    return range(first, last + (match[2] != "/" or last > first + 1))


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


def is_yearly(words: str) -> bool:
    return bool(_YEARLY.search(cells.unaccented(words).replace("_", " ")))


def are_person_years(entry: Entry) -> bool:
    """Whether a denominator is the time lived, and not the people of one year."""
    heading = entry.heading.partition("(")[0]
    return bool(_PERSON_YEARS.search(cells.plain(heading))) and "pop" not in heading.lower()


def years_counted(table: DataTable, record: Record, entry: Entry) -> int:
    """How many years' events `entry` adds up. A note says so where that is not one."""
    heading = cells.unaccented(entry.heading)
    if is_yearly(heading):
        return 1
    period = period_in(record["year"].cell) if "year" in record else None
    period, length = period or period_in(entry.heading), _LENGTH.search(heading)
    years = len(period) if period else int(length[1]) if length else 1
    if years <= 1 or is_yearly(table.title):
        return 1
    if period and years == 2 and not re.search(r"\b(total|sum)", heading):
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
    around = f"{table.title} {PurePath(table.name).name}"
    period = period_in(around)
    dated = "year" in record or years_in(entry.heading)
    averaged = is_yearly(f"{entry.heading} {around}")
    if period and len(period) > 1 and not dated and not averaged:
        span = f"{period[0]}-{period[-1]}"
        table.note(
            f"{table.name}: '{entry.heading}' is read as one year's, although the title or name"
            f" says {span}. If it is their total, add ({span} total) to the heading; if not, add"
            " 'yearly average'."
        )
