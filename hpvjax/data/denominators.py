"""Whether the number beside a count is a sample that was tested, or a population."""

import re
from pathlib import PurePath

from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.table import DataTable, Entry
from hpvjax.data.wording import CANCER, says_cancer, subject_of, words_of
from hpvjax.inference.observations import Kind, Observations

_ANY_SIZE = ("total", "n", "denominator")
_ANY_COUNT = ("count", "events")
# No survey finds HPV in so few of so many, and no registry finds cancer in more.
_RARE, _MANY = 0.005, 10_000
# Percentages may be rounded to whole ones.
_ROUNDING = 0.005


def choose_denominator(table: DataTable, quantity: str | None) -> None:
    """A `total` beside cancers is the people they arose in, and not a sample."""
    count, size = (table.records[0].get(role) for role in ("positive", "tested"))
    if size and (scale := headers.stated_scale(size.heading)) and quantity not in CANCER:
        raise table.error(size, f"the sample is marked '{scale.words}'. Give the number tested.")
    if not count or not size or table.has("quantity") or table.has("type"):
        return
    counted, sized = cells.plain(count.heading), cells.plain(size.heading)
    if quantity in CANCER and "posit" in counted and "test" in sized:
        raise table.error(count, f"these are results of tests, not {quantity}. Leave out quantity.")
    unsaid = not quantity and not table.names("tested") and sized in _ANY_SIZE
    if quantity in CANCER or (unsaid and says_cancer(count.heading)):
        for record in table.records:
            record.setdefault("exposure", record.pop("tested"))
    elif unsaid and (
        counted in _ANY_COUNT or re.search(r"\bcas(|[eo]s)\b", words_of(count.heading))
    ):
        _doubt_count(table, count, size)


def _doubt_count(table: DataTable, count: Entry, size: Entry) -> None:
    """`cases` and `total` may be a survey's or a registry's."""
    beside = table.records[0].get("value", count).heading
    around = words_of(f"{table.title} {PurePath(table.name).stem} {count.heading} {beside}")
    cancer = "cancer" in around and "screen" not in around
    if re.search("hpv|vph|preval", around) and not cancer:
        return
    people = _sum(table, "tested")
    rare = table.has("age") and people >= _MANY and _sum(table, "positive") < _RARE * people
    fix = (
        'Give quantity: "prevalence" for infections among those tested, "cancer_incidence" for'
        ' cancers in a population, or "cancer_cases" for their number alone.'
    )
    if cancer or rare or subject_of(table.title) & CANCER:
        raise table.error(count, f"'{size.heading}' could be a sample or a population. {fix}")
    if cells.plain(count.heading) not in _ANY_COUNT:
        table.note(
            f"{table.name}: '{count.heading}' of '{size.heading}' is read as HPV's prevalence."
            f" {fix}"
        )


def _sum(table: DataTable, role: str) -> float:
    """A column's sum before its decimal mark is settled, in which `2,344` is a whole number."""
    written = (record[role].cell for record in table.records)
    return sum(
        max((cells.number(cell, mark) for mark in cells.decimal_marks(cell)), default=0)
        for cell in written
    )


def refuse_distribution(table: DataTable, found: Observations, stated: str | None) -> None:
    """In `age, n, %`, each percentage may be that row's part of all the rows."""
    rows = found.rows
    if stated or len(rows) < 2 or table.has("positive") or not table.has("tested"):
        return
    if any(r.kind is not Kind.BINOMIAL or r.selection.quantity != "prevalence" for r in rows):
        return
    total, entry = sum(row.size for row in rows), table.records[0]["value"]
    parts = all(abs(row.observed - row.size / total) <= _ROUNDING for row in rows)
    if parts and not re.search("preval|posit|hpv", entry.heading.lower()):
        raise table.error(
            entry,
            f"these are each row's part of the sum of '{table.records[0]['tested'].heading}', and"
            " not a prevalence. Remove the column, and head the counts with what they are. If they"
            ' are one after all, give quantity = "prevalence".',
        )
