"""What a table of observations says outside the cells that are read, which must agree with them."""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.data import periods
from hpvjax.data.quantities import measured
from hpvjax.data.tables import advice, ages, cells
from hpvjax.data.tables.table import DataTable, Entry
from hpvjax.data.wording import (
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
from hpvjax.inference.observations import COHORTS

_CERVIX = re.compile(r"cervi|\bcol\b|cuello|\bcolo d|\bc ?53")
_OTHER_DISEASE = re.compile(
    r"\b(breast|sein|mama|lung|poumon|pulmon|liver|stomach|colon|colorect\w+|ovar\w+|corpus"
    r"|prostate|vulva\w*|vagina\w*|anus|anal|penis|penile|oropharyn\w+|all (causes?|sites|cancers)"
    r"|toutes causes|todas (las|as) causas|c(?!53)\d\d)\b"
)
_IN_SITU = re.compile(r"(?<!excluding )\bin situ\b|\bd06")
_DISEASE_COLUMN = re.compile(
    r"caus[ea]|cancer|site|topogra|icd|\bci[mde]\b|localis|disease|diagnos"
)
_HIV = re.compile(r"\b(hiv|vih)\b")
_HIV_PREVALENCE = re.compile(r"hiv preval|preval\w+ (of|du|del?|do) (hiv|vih)")
_DESIGN = re.compile(r"\bdef[ft]\b|design effect")
# These many rows show what a column holds.
_ENOUGH = 200
_TYPE = re.compile(r"\b(?:hpv|vph|type) ?((?:\d\d?\b ?)+)")
_NOT_THEIRS = re.compile(r"\b(ci|ic|ui|95|range|interval|partners?|first|debut)\b")
_SITE = re.compile(r"\b(anal|penile|oral)\b")


def check_context(table: DataTable, quantities: list[str], stated: dict[str, Any]) -> None:
    entry = measured(table.records[0], quantities[0])
    if set(quantities) <= CANCER:
        _check_disease(table, entry)
        # Once it is the cervix, a cancer's site is no group of the model's.
        if table.has("site") and all(_CERVIX.search(words_of(s)) for s in table.values("site")):
            for record in table.records:
                del record["site"]
    elif "prevalence" in quantities:
        _check_infection(table, entry, stated)
    _check_stated(table, entry, stated)
    _check_year(table, entry, stated)
    _check_unread_labels(table, quantities, stated)
    if "quantity" not in stated and not table.layout and not table.has("quantity"):
        _check_unread_values(table, entry, quantities[0])


def sex_in_heading(table: DataTable, quantities: list[str]) -> str | None:
    """The one sex that the heading of a prevalence names, as `Prevalence (women)` does."""
    entry = measured(table.records[0], quantities[0])
    return cells.sex_named_in(entry.heading) if set(quantities) == {"prevalence"} else None


def _check_disease(table: DataTable, entry: Entry) -> None:
    """Only invasive cervical cancer can be fitted."""

    def other(label: object) -> bool:
        words = words_of(str(label))
        elsewhere = _OTHER_DISEASE.search(words) and not _CERVIX.search(words)
        return bool(elsewhere or (_IN_SITU.search(words) and "invas" not in words))

    why = "is not invasive cervical cancer, the only disease whose cases and deaths can be fitted"
    if other(entry.heading):
        raise table.error(entry, f"this {why}. Name the right column in columns.")
    for column in _columns(table, _DISEASE_COLUMN.search, ("cause", "site")):
        if wrong := next((own for own in column if other(own.cell)), None):
            right = [e for e in column if _CERVIX.search(words_of(e.cell)) and not other(e.cell)]
            fix = f"Choose rows, as {table.keeping(right[0])}" if right else "Give its rows"
            raise table.error(wrong, f"'{cells.text(wrong.cell)}' {why}. {fix}.")
    if other(table.title) and not table.has("cause"):
        table.note(f"{table.name} is read as cervical cancer, although its title says otherwise.")


def _columns(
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


def _check_infection(table: DataTable, entry: Entry, stated: dict[str, Any]) -> None:
    words, title = words_of(entry.heading), words_of(table.title)
    of_hiv = _HIV.search(words) or _HIV_PREVALENCE.search(title)
    if of_hiv and not re.search("hpv|vph|papillo", f"{words} {title}"):
        table.note(f"{table.name} is read as HPV's prevalence, although it speaks only of HIV.")
    if (kind := _TYPE.search(words)) and not table.has("type") and "type" not in stated:
        table.note(
            f"{table.name}: '{entry.heading}' is read as infection with any type. If the model has"
            f" types, give type for {kind[1].strip()}."
        )
    for heading in table.spare:
        if (
            _DESIGN.search(words_of(heading))
            and table.has("tested")
            and not {"sd", "cv"} & stated.keys()
        ):
            table.note(
                f"{table.name}: '{heading}' is not used. To allow for the survey's design, divide"
                " the sample sizes by the design effect."
            )
    for column in _columns(table, _HIV.search, most=_ENOUGH):
        if column and all(
            re.fullmatch(r"(hiv|vih)? ?(pos\w*|\+)", cells.unaccented(e.cell)) for e in column
        ):
            table.note(
                f"{table.name}: its rows are of people with HIV, but are fitted as everyone's."
            )
    grouped = any(table.has(role) or role in stated for role in ("sex", "group", "site"))
    if not grouped and not cells.sex_named_in(words) and (sex := cells.sex_named_in(title)):
        table.note(
            f"{table.name} is read as both sexes together, although its title names one. If it is"
            f' of that one, give sex = "{sex}".'
        )


def _check_stated(table: DataTable, entry: Entry, stated: dict[str, Any]) -> None:
    """An option must agree with the heading of the values, and with a title that is as plain."""
    heading, title = words_of(entry.heading), words_of(table.title)
    # A survey of women's partners is of men.
    sexed = "" if re.search("partner|husband|wives|spouse|sex with", title) else title
    sample = re.search(r"\bn ?= ?(\d+)\b(?![ ,.]\d)", entry.heading.lower())
    kind, site = _TYPE.search(heading), _SITE.search(heading)
    said: dict[str, Any] = {
        "sex": {cells.sex_named_in(heading) or cells.sex_named_in(sexed)} - {None},
        "site": site and {site[1]},
        "type": kind and set(kind[1].split()),
        "tested": sample and {sample[1]},
    }
    for role, labels in said.items():
        if not labels or role not in stated or table.has(role):
            continue
        value = cells.text(stated[role])
        own = (cells.hpv_type(value) or "") if role == "type" else cells.group(value)
        # A group of types has a name of the model's own, which cannot be compared.
        if own not in labels and (role != "type" or own.isdecimal()):
            raise table.error(
                entry,
                f"the heading or title says {' and '.join(sorted(labels))}, against {role} ="
                f" {stated[role]!r}. Correct one.",
            )


def _check_year(table: DataTable, entry: Entry, stated: dict[str, Any]) -> None:
    if table.has("year") or "year" in map(str.lower, stated.get("ignore", ())):
        return
    headed, titled = periods.years_in(entry.heading), periods.years_in(table.title)
    year = stated.get("year")
    if year is None and headed:
        table.note(
            f"{table.name}: '{entry.heading}' is fitted with no year. If the model changes over"
            f" time, give year = {sorted(headed)[(len(headed) - 1) // 2]}."
        )
    # A small year counts from the start of a programme.
    if not isinstance(year, int | float) or year < 1900:
        return
    if headed and int(year) not in headed:
        raise table.error(entry, f"the heading has another year than year = {year:g}. Correct one.")
    if not headed and titled and int(year) not in titled:
        table.note(f"{table.name} is fitted in {year:g}, although its title says {min(titled)}.")


def _check_unread_labels(table: DataTable, quantities: list[str], stated: dict[str, Any]) -> None:
    """A column of ages or sexes under an unknown heading would leave each row as everyone's."""
    aged = _is_aged(table, quantities, stated)
    given = cells.sex(str(stated.get("sex", "")))
    for column in _columns(table, lambda words: not _NOT_THEIRS.search(words), most=_ENOUGH):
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
    record, name = table.records[0], subject_of(PurePath(table.name).stem)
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
        named = advice.option("columns", table.form.columns, {role: heading})
        fix = f'quantity = "{other}", {named}'
        if misnamed and other in name:
            raise InputError(
                f"{table.name} has both '{entry.heading}' and '{heading}', and its name suggests"
                f' the second. Say which to read: {fix}; or quantity = "{quantity}".'
            )
        table.note(
            f"{table.name}: '{entry.heading}' is read, and '{heading}' is not. To fit both, give"
            f" the file again with {fix}."
        )
    if misnamed:
        table.note(f"{table.name} is read as {quantity}, although its name suggests otherwise.")
    if quantity in COUNTS and (people := record.get("exposure")):
        table.note(
            f"{table.name}: '{people.heading}' is not used, so '{entry.heading}' must be the whole"
            " modelled population's. For a registry that covers a part, give quantity ="
            f' "{crude_rate(quantity)}".'
        )


def _quantity_in(entry: Entry) -> str | None:
    """The quantity that a column of numbers names outright."""
    words, allowed = words_of(entry.heading), allowed_by(entry.heading)
    numeric = cells.is_number(entry.cell) or cells.is_missing(entry.cell)
    if not numeric or advice.is_aside(entry.heading):
        return None
    if says_cancer(entry.heading) or re.fullmatch("cases|cas|casos", words.strip()):
        allowed &= CANCER
        plain = allowed <= CASES or allowed <= DEATHS
    else:
        plain = "preval" in words and "prevalence" not in allowed
    return next((name for name in NAMES if name in allowed), None) if plain else None
