"""Each sex's rows in order of age, from one table or from a table for each sex."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells, mentions, unread
from hpvjax.data.tables.bands import Span, age_bands, age_entry, as_written, is_aged
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.sources import FRAME, Source
from hpvjax.data.tables.table import DataTable, Entry, Record

SEXES = ("female", "male")
PEOPLE = {"female": "women", "male": "men", "total": "both sexes together"}
Sources: TypeAlias = Source | Mapping[str, Source] | Sequence[Source]
"""One table, a table for each sex by name, or several that each say whose they are."""


class Series(NamedTuple):
    """The rows of one sex, whose bands follow on without gaps or repeats."""

    table: DataTable
    spans: list[Span]
    records: list[Record]


def read_series(
    sources: Sources, options: Options, read: Callable[[Source], DataTable], *, yearly: bool
) -> tuple[dict[float, dict[str, Series]], list[DataTable]]:
    """The series of `female`, `male` and `total`, as far as they are given, for each year.

    A table that is not `yearly` has one year, which is given as 0.
    """
    found: dict[float, dict[str, Series]] = {}
    tables = []
    given = _labelled(sources)
    for stated, source in given:
        tables.append(table := read(source))
        if len(given) > 1 and not (stated or options.sex or table.has("sex") or yearly):
            raise InputError(
                f"{table.name} does not say whose figures it holds. Name each file's sex, as"
                " female and male."
            )
        _label(
            table,
            stated or (options.sex and cells.sex(options.sex)),
            filed=bool(stated),
            yearly=yearly,
        )
        for (year, sex), series in _series(table, yearly).items():
            if (other := found.setdefault(year, {}).setdefault(sex, series)) is not series:
                raise InputError(
                    f"{other.table.name} and {table.name} both have figures for {PEOPLE[sex]}"
                    f"{f' in {year:g}' * yearly}. Give them once."
                )
    if len(tables) == 2 and tables[0].name == tables[1].name != FRAME:
        tables[0].note("it is given for both sexes.")
    return dict(sorted(found.items())), tables


def stand_ins(found: dict[str, Series]) -> dict[str, str]:
    """Whose figures each sex is given. Where they are not its own, a note says so."""
    table = next(iter(found.values())).table
    chosen = {sex: next(s for s in (sex, "total", *SEXES) if s in found) for sex in SEXES}
    if found.keys() == {"total"}:
        table.note("it does not give the sexes apart, so they are taken to be alike.")
        return chosen
    for sex, other in chosen.items():
        if other != sex:
            table.note(
                f"it has no figures for {PEOPLE[sex]}, who are given those for"
                f" {PEOPLE[other]}. To give a file for each sex, write file = {{ female ="
                ' "women.csv", male = "men.csv" }, or pass such a dict.'
            )
    return chosen


def _labelled(sources: Sources) -> list[tuple[str | None, Source]]:
    if isinstance(sources, Mapping):
        if not sources or not all(cells.sex(str(sex)) for sex in sources):
            raise InputError(f"Name the files female and male, not {list(sources)}.")
        return [(cells.sex(str(sex)), source) for sex, source in sources.items()]
    if isinstance(sources, list | tuple) and sources:
        return [(None, source) for source in sources]
    return [(None, sources)]  # type: ignore[list-item]


def _label(table: DataTable, stated: str | None, *, filed: bool, yearly: bool) -> None:
    """Give each record a sex and an age. `filed` says that the sex came with the file."""
    options = table.options
    if options.sex and not cells.sex(options.sex):
        raise InputError(f"sex is {options.sex!r}. Give female, male or total.")
    if table.has("sex"):
        sexes = [mentions.sex_of(table, record) for record in table.records]
        if stated and stated not in sexes:
            theirs = " and ".join(PEOPLE[sex] for sex in dict.fromkeys(sexes))
            problem = (
                f"{table.name} is given for {PEOPLE[stated]}, but its figures are for {theirs}."
            )
            raise Refusal(problem, not filed and {"sex": None})
        table.records = [r for r in table.records if stated in (cells.sex(r["sex"].cell), None)]
    else:
        unread.refuse_lookalike(table, "sex")
        mentions.check_sex(table, stated)
    if is_aged(table) and options.age:
        raise Refusal(f"{table.name} has ages of its own.", {"age": None})
    if not is_aged(table) and not options.age:
        said = mentions.mention(table, mentions.AGES)
        # One row for each year and sex could all be of one band.
        banded = len(table.records) <= 3 * len(table.values("year")) and yearly
        fix = banded and {"age": said.match.groups()[-1] if said else "15-49"}
        raise table.lacks("age", "age", fixes=[fix])
    for record in (*table.records, *table.passed):
        row = record["value"].row
        record.setdefault("sex", Entry(stated or "total", row, "sex"))
        if options.age:
            record["age"] = Entry(str(options.age), row, "age")


def _series(table: DataTable, yearly: bool) -> dict[tuple[float, str], Series]:
    if yearly and not table.has("year"):
        raise table.lacks("the year", "year")

    def key(record: Record) -> tuple[tuple[float, ...], str]:
        years = cells.as_years(record["year"].cell) if yearly else (0,)
        return years, cells.sex(record["sex"].cell) or ""

    for record in table.records if yearly else ():
        year, *more = table.read(record["year"], cells.years)
        if more or year % 1 or not key(record)[0]:
            raise table.error(record["year"], "each row needs one whole calendar year.")
    table.without_missing("value")
    # An empty year is left out, but an empty cell in a year that is read would be a lost band.
    kept = {key(record)[0] for record in table.records}
    for record in () if table.publisher or table.options.skip_missing else table.empty:
        summed = key(record)[1] == "total" or cells.means_all(age_entry(record).cell)
        chosen = yearly or not table.has("year") or record["year"].cell in table.values("year")
        if key(record)[0] in kept and chosen and not summed:
            table.number(record["value"])
    unread.refuse_repeats(table, lambda record: (key(record), as_written(record)))
    grouped: dict[tuple[float, str], list[tuple[Span, Record]]] = {}
    for span, record in zip(age_bands(table, key, open_ended=True), table.records, strict=True):
        (year,), sex = key(record)
        grouped.setdefault((year, sex), []).append((span or (0.0, math.inf), record))
    for rows in grouped.values():
        rows.sort(key=lambda row: row[0])
        for (before, _), (after, record) in itertools.pairwise(rows):
            if before[1] != after[0]:
                problem = f"ages {before[1]:g} to {after[0]:g} are missing. Add them."
                raise table.error(age_entry(record), problem)
        _note_lost_rows(table, rows)
    return {
        own: Series(table, [span for span, _ in rows], [record for _, record in rows])
        for own, rows in grouped.items()
    }


def _note_lost_rows(table: DataTable, rows: list[tuple[Span, Record]]) -> None:
    """A lone age runs to the next one, so a row that was lost shows as one wider band."""
    widths = [high - low for (low, high), _ in rows]
    for i in range(1, len(rows) - 1):
        (low, high), entry = rows[i][0], age_entry(rows[i][1])
        lone = "age_to" not in rows[i][1] and (band := ages.as_band(entry.cell)) and not band.high
        # An abridged table widens from 0 and 1 to 5, and is not at fault.
        level = widths[i + 1] == widths[i - 1] or (widths[i + 1] == math.inf and low > 5)
        if lone and level and widths[i] > widths[i - 1]:
            table.note(
                f"row {entry.row}: age {low:g} is read as {low:g} to {high:g}, which"
                " is wider than its neighbours. If a row is missing there, add it."
            )
