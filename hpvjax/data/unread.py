"""The columns of a table of observations that are not read, but would change its meaning."""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.data.quantities import measured, names_quantities
from hpvjax.data.tables import advice, ages, cells
from hpvjax.data.tables.table import DataTable, Entry
from hpvjax.data.wording import (
    ANY,
    CANCER,
    CASES,
    COUNTS,
    DEATHS,
    NAMES,
    allowed_by,
    crude_rate,
    family,
    says_cancer,
    subject_of,
    words_of,
)
from hpvjax.inference.observations import COHORTS, RATES

ENOUGH = 200
"""These many rows show what a column holds."""
_NOT_THEIRS = re.compile(r"\b(ci|ic|ui|95|range|interval|partners?|first|debut)\b")
_AGES = re.compile(r"(?:\(|\bage[ds]? )(\d\d) ?(?:[-–]|to) ?(\d\d)(?![\d%]| ?%)")


def check_unread(
    table: DataTable, entry: Entry, quantities: list[str], stated: dict[str, Any]
) -> None:
    _refuse_shared_count(table, quantities)
    _check_unread_labels(table, quantities, stated)
    if not _is_aged(table, quantities, stated):
        _note_ages_in_words(table, entry)
    if "quantity" not in stated and not table.layout and not names_quantities(table):
        _check_unread_values(table, entry, quantities[0])


def distinct(
    table: DataTable,
    wanted: Callable[[str], object],
    roles: tuple[str, ...] = (),
    most: int | None = None,
) -> Iterator[list[Entry]]:
    """The different cells, in the rows that are read, of some roles and unused columns."""
    for role in filter(table.has, roles):
        yield list({r[role].cell: r[role] for r in reversed(table.records)}.values())[::-1]
    if headings := [heading for heading in table.spare if wanted(words_of(heading))]:
        rows = [next(iter(record.values())).row for record in table.records[:most]]
    for heading in headings:
        first = {table.spare[heading][row]: row for row in reversed(rows)}
        found = (Entry(cell, row, heading) for cell, row in first.items())
        yield sorted((e for e in found if not cells.is_missing(e.cell)), key=lambda e: e.row)


def _refuse_shared_count(table: DataTable, quantities: list[str]) -> None:
    """A row's one count would be read again for each sex or year across its columns."""
    if len(quantities) > 1:
        first, second = map(measured, table.records[:2], quantities)
        if first == second and (other := table.records[0].get("value")):
            raise table.error(
                first,
                f"this is the whole row's, beside columns such as '{other.heading}'. Remove one or"
                " the other.",
            )


def _note_ages_in_words(table: DataTable, entry: Entry) -> None:
    band = _AGES.search(f"{entry.heading} {table.title}".lower())
    if band and int(band[1]) < int(band[2]):
        table.note(
            f"{table.name} is read as all ages, although it says {band[1]}-{band[2]}. If the model"
            " has ages, add a column for them."
        )


def _check_unread_labels(table: DataTable, quantities: list[str], stated: dict[str, Any]) -> None:
    """A column of ages or sexes under an unknown heading would leave each row as everyone's."""
    aged = _is_aged(table, quantities, stated)
    given = cells.sex(str(stated.get("sex", "")))
    for column in distinct(table, lambda words: not _NOT_THEIRS.search(words), most=ENOUGH):
        if not table.has("sex") and (sexes := _sexes_in(column)):
            first = column[0]
            named = advice.option("columns", table.form.columns, {"sex": first.heading})
            if given in ("female", "male") and sexes != {given}:
                raise table.error(
                    first, f"these are not all {given}. Leave out sex, and give {named}."
                )
            if not given:
                table.note(
                    f"{table.name}: '{first.heading}' is not read. If it is the sex, give {named}."
                )
        elif not aged and _are_ages(column):
            first = column[0]
            named = advice.option("columns", table.form.columns, {"age": first.heading})
            fix = f'If they are, give {named}; if not, ignore = ["age"].'
            if set(quantities) <= CANCER:
                raise table.error(first, f"these look like ages, under an unknown heading. {fix}")
            table.note(f"{table.name}: '{first.heading}' is not read, but looks like ages. {fix}")


def _is_aged(table: DataTable, quantities: list[str], stated: dict[str, Any]) -> bool:
    """Whether the rows' ages are settled: read, ignored, or of no meaning."""
    ignored = "age" in map(str.lower, stated.get("ignore", ()))
    return table.has("age") or table.has("age_from") or ignored or bool({*quantities} & {*COHORTS})


def _sexes_in(column: list[Entry]) -> set[str | None]:
    """The sexes of a column that holds nothing else. One lone letter may be any flag."""
    sexes = {cells.sex(entry.cell) for entry in column}
    lone = len(column) == 1 and len(cells.text(column[0].cell)) == 1
    return set() if lone or None in sexes or sexes == {"total"} else sexes


def _are_ages(column: list[Entry]) -> bool:
    bands = [ages.as_band(entry.cell) for entry in column if not cells.means_all(entry.cell)]
    known = [band for band in bands if band and not band.low % 1]
    if not known or len(known) < 0.8 * len(bands):
        return False
    if highs := [band.high for band in known if band.high is not None]:
        return max(highs) >= 15
    # Lone numbers could be anything, unless they rise as five-year bands do.
    lows = [band.low for band in known]
    return len(lows) > 3 and all(b - a == 5 for a, b in itertools.pairwise(lows))


def _check_unread_values(table: DataTable, entry: Entry, quantity: str) -> None:
    """Say which other quantities the file holds, and whether its name means one of them."""
    record = table.records[0]
    name = subject_of(table.form.sheet or "") or subject_of(PurePath(table.name).stem)
    unread = [record[role] for role in ("positive", "value") if role in record]
    unread += [Entry(own[entry.row], entry.row, heading) for heading, own in table.spare.items()]
    others = {
        own.heading: other
        for own in unread
        if own is not entry and (other := _quantity_in(own)) and other not in family(quantity)
    }
    misnamed = quantity in CANCER and name in (CASES, DEATHS) and quantity not in name
    for heading, other in () if table.names("positive", "value") else others.items():
        role = "positive" if other in COUNTS else "value"
        if other in COUNTS and quantity in RATES and entry is record.get("positive"):
            other = crude_rate(other)
        named = advice.option("columns", table.form.columns, {role: heading})
        # Where years run across the columns, the quantity finds them all.
        across = table.has("year") and table.records[0]["year"].heading == entry.heading
        fix = f'quantity = "{other}"' + f", {named}" * (not across)
        if misnamed and other in name:
            raise InputError(
                f"{table.name} has both '{entry.heading}' and '{heading}', and its name suggests"
                f' the second. Say which to read: {fix}; or quantity = "{quantity}".'
            )
        table.note(
            f"{table.name}: '{entry.heading}' is read, and '{heading}' is not. To fit both, give"
            f" the file again with {fix}."
        )
    if quantity in COUNTS and (unknown := [e.heading for e in unread if _is_unknown(e, entry)]):
        table.note(f"{table.name}: only '{entry.heading}' is read, and not {', '.join(unknown)}.")
    if misnamed:
        table.note(f"{table.name} is read as {quantity}, although its name suggests otherwise.")
    if quantity in COUNTS and (people := record.get("exposure")):
        table.note(
            f"{table.name}: '{people.heading}' is not used, so '{entry.heading}' must be the whole"
            " modelled population's. For a registry that covers a part, give quantity ="
            f' "{crude_rate(quantity)}".'
        )


def _is_unknown(other: Entry, read: Entry) -> bool:
    """Whether a column has whole numbers under a heading that says nothing known of them."""
    if other is read or advice.is_label(other.heading) or advice.is_aside(other.heading):
        return False
    return allowed_by(other.heading) == ANY and cells.text(other.cell).isdecimal()


def _quantity_in(entry: Entry) -> str | None:
    """The quantity that a column of numbers names outright."""
    words, allowed = words_of(entry.heading), allowed_by(entry.heading)
    numeric = cells.is_number(entry.cell) or cells.is_missing(entry.cell)
    if not numeric or advice.is_aside(entry.heading):
        return None
    if says_cancer(entry.heading) or re.search(r"\b(cases|cas|casos)\b", words):
        allowed &= CANCER
        plain = (allowed <= CASES or allowed <= DEATHS) and not re.search("hpv|vph", words)
    else:
        plain = "preval" in words and "prevalence" not in allowed
    return next((name for name in NAMES if name in allowed), None) if plain else None
