"""What a table of observations says outside the cells that are read, which must agree with them."""

import re
from typing import Any

from hpvjax.data import periods
from hpvjax.data.quantities import measured
from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.table import DataTable, Entry
from hpvjax.data.unread import ENOUGH, check_unread, distinct
from hpvjax.data.wording import (
    CANCER,
    allowed_by,
    family,
    words_of,
)

_CERVIX = re.compile(r"cervi|\bcol\b|cuello|\bcolo d|\bc ?53")
_OTHER_DISEASE = re.compile(
    r"\b(breast|sein|mama|lung|poumon|pulmon|liver|stomach|colon|colorect\w+|ovar\w+|corpus"
    r"|prostate|vulva\w*|vagina\w*|anus|anal|penis|penile|oropharyn\w+|all (causes?|sites|cancers)"
    r"|toutes causes|todas (las|as) causas|c(?!53)\d\d)\b"
)
_IN_SITU = re.compile(r"(?<!excluding )\bin situ\b|\bd06")
_DISEASE_COLUMN = re.compile(
    r"caus[ea]|cancer(?! (regist|cent|hosp))|site|topogra|icd|\bci[mde]\b|localis|disease|diagnos"
)
_HIV = re.compile(r"\b(hiv|vih)\b")
_HIV_PREVALENCE = re.compile(r"hiv preval|preval\w+ (of|du|del?|do) (hiv|vih)")
_DESIGN = re.compile(r"\bdef[ft]\b|design effect")
_NOT_INFECTION = re.compile(
    r"seropreval\w+|seropositiv\w+|antibod\w+|\bvia positiv\w+|ever (been )?screened"
    r"|(screening|vaccination|vaccine) (coverage|uptake)"
)
_PATIENTS = re.compile(
    r"\b(?:in|among|with|chez|con|com|en|em) (?:\w+ )?"
    r"(?:hiv|vih|[hl]sil|cin ?[123]|cancers?\b(?! (screen|regist|cent|inst|hosp|prev)))"
)
_TYPE = re.compile(r"\b(?:hpv|vph|type) ?((?:\d\d?\b ?)+)")
_SITE = re.compile(r"\b(anal|penile|oral)\b")


def check_context(table: DataTable, quantities: list[str], stated: dict[str, Any]) -> None:
    entry = measured(table.records[0], quantities[0])
    if set(quantities) <= CANCER:
        _check_disease(table, entry)
        _check_event(table, quantities)
        # Once it is the cervix, a cancer's site is no group of the model's.
        if table.has("site") and all(_CERVIX.search(words_of(s)) for s in table.values("site")):
            for record in table.records:
                del record["site"]
    elif "prevalence" in quantities:
        _check_infection(table, entry, stated)
    # Everyone's cervical cancers are women's.
    everyone = set(quantities) <= CANCER and cells.sex(str(stated.get("sex"))) == "total"
    _check_stated(table, entry, {} if everyone else stated)
    _check_year(table, entry, stated)
    check_unread(table, entry, quantities, stated)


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
    for column in distinct(table, _DISEASE_COLUMN.search, ("cause", "site")):
        right = [e for e in column if _CERVIX.search(words_of(e.cell)) and not other(e.cell)]
        # Beside the cervix, any other name is another disease.
        if wrong := next((e for e in column if other(e.cell) or (right and e not in right)), None):
            fix = f"Choose rows, as {table.keeping(right[0])}" if right else "Give its rows"
            raise table.error(wrong, f"'{cells.text(wrong.cell)}' {why}. {fix}.")
    if other(table.title) and not table.has("cause"):
        table.note(f"{table.name} is read as cervical cancer, although its title says otherwise.")


def _check_event(table: DataTable, quantities: list[str]) -> None:
    """A column of labels such as `Deaths` says what its rows are, whatever its heading."""
    if len(events := {family(quantity) for quantity in quantities}) > 1:
        return
    event = events.pop()
    for column in distinct(table, lambda _: True, ("type", "group"), ENOUGH):
        worded = [e for e in column if not cells.is_number(e.cell) and headers.is_wordy(e.cell)]
        if wrong := next((e for e in worded if _is_other(e, event)), None):
            raise table.error(
                wrong,
                f"this row says '{wrong.cell}', but would be read as {quantities[0]}. Head this"
                " column 'quantity' and the numbers 'value'.",
            )


def _is_other(label: Entry, event: frozenset[str]) -> bool:
    # `Cervical cancers` names a disease, of which the row may count the deaths.
    return not allowed_by(label.cell) & event and "cancers" not in words_of(label.cell)


def _check_infection(table: DataTable, entry: Entry, stated: dict[str, Any]) -> None:
    words, title = words_of(entry.heading), words_of(table.title)
    of_hiv = _HIV.search(words) or _HIV_PREVALENCE.search(title)
    if of_hiv and not re.search("hpv|vph|papillo", f"{words} {title}"):
        table.note(f"{table.name} is read as HPV's prevalence, although it speaks only of HIV.")
    if other := _NOT_INFECTION.search(f"{words} {title}"):
        table.note(f"{table.name} is read as infection with HPV, although it says '{other[0]}'.")
    kind = _TYPE.search(words) or _TYPE.search(title)
    if kind and not table.has("type") and "type" not in stated:
        table.note(
            f"{table.name}: '{entry.heading}' is read as infection with any type. If the model has"
            f" types, give type for {' and '.join(kind[1].split())}."
        )
    _note_population(table, f"{words} {title}")
    if table.has("tested") and not {"sd", "cv"} & stated.keys():
        _note_design(table)
    grouped = any(table.has(role) or role in stated for role in ("sex", "group", "site"))
    if not grouped and not cells.sex_named_in(words) and (sex := cells.sex_named_in(title)):
        table.note(
            f"{table.name} is read as both sexes together, although its title names one. If it is"
            f' of that one, give sex = "{sex}".'
        )


def _note_population(table: DataTable, words: str) -> None:
    """A model's prevalence is of everyone, and patients' is far higher."""
    positive = any(
        column
        and all(re.fullmatch(r"(hiv|vih)? ?(pos\w*|\+)", cells.unaccented(e.cell)) for e in column)
        for column in distinct(table, _HIV.search, most=ENOUGH)
    )
    said = _PATIENTS.search(re.sub("(hiv|vih) (neg|unin)", "", words))
    if positive or said:
        table.note(
            f"{table.name} is fitted as everyone's prevalence, although it is of those"
            f" {said[0] if said else 'with HIV'}."
        )


def _note_design(table: DataTable) -> None:
    size = table.records[0]["tested"].heading
    if re.search(r"\b(weighted|ponder)", words_of(size)):
        table.note(f"{table.name}: '{size}' is taken as the sample. Give the unweighted number.")
    for heading in filter(lambda own: _DESIGN.search(words_of(own)), table.spare):
        table.note(
            f"{table.name}: '{heading}' is not used. To allow for the survey's design, divide the"
            " sample sizes by the design effect."
        )


def _check_stated(table: DataTable, entry: Entry, stated: dict[str, Any]) -> None:
    """An option must agree with the heading of the values, and with a title that is as plain."""
    heading, title = words_of(entry.heading), words_of(table.title)
    # A survey of women's partners is of men.
    sexed = "" if re.search("partner|husband|wives|spouse|sex with", title) else title
    sample = re.search(r"\bn ?= ?(\d+)\b(?![ ,.]\d)", entry.heading.lower())
    kind, site = _TYPE.search(heading), _SITE.search(heading)
    types = kind[1].split() if kind else " ".join(_TYPE.findall(title)).split()
    said: dict[str, Any] = {
        "sex": {cells.sex_named_in(heading) or cells.sex_named_in(sexed)} - {None},
        "site": site and {site[1]},
        "type": set(types),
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
