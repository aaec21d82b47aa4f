"""Each sex's rows in order of age, from one table or from a table for each sex."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple, TypeAlias

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.bands import Span, age_bands, age_entry
from hpvjax.data.tables.grid import Cell, Source
from hpvjax.data.tables.table import DataTable, Record

SEXES = ("female", "male")
PEOPLE = {"female": "women", "male": "men", "total": "both sexes together"}
Sources: TypeAlias = Source | Mapping[str, Source] | Sequence[Source]
"""One table, a table for each sex by name, or several that each say whose they are."""


class Series(NamedTuple):
    """The rows of one sex, whose bands follow on without gaps or repeats."""

    table: DataTable
    spans: list[Span]
    records: list[Record]


def read_by_sex(
    sources: Sources, read: Callable[[Source], tuple[DataTable, str]]
) -> tuple[dict[str, Series], list[DataTable]]:
    """The series of `female`, `male` and `total`, as far as they are given, and their tables.

    `read` gives a table and the role that every row needs a value for.
    """
    return by_sex([(stated, *read(source)) for stated, source in labelled(sources)])


def by_sex(
    given: Sequence[tuple[str | None, DataTable, str]],
) -> tuple[dict[str, Series], list[DataTable]]:
    """As `read_by_sex`, for tables already read, each with any stated sex and its role."""
    found: dict[str, Series] = {}
    tables = [table for _, table, _ in given]
    for stated, table, role in given:
        for sex, series in _series(table, role, stated).items():
            if sex == "total" and len(given) > 1 and not table.has("sex") and stated is None:
                raise InputError(
                    f"{table.name} does not say whose figures it holds. Name each file's sex, as"
                    ' { female = "women.csv", male = "men.csv" }.'
                )
            if sex in found:
                raise InputError(
                    f"{found[sex].table.name} and {table.name} both have figures for"
                    f" {PEOPLE[sex]}. Give one file for each sex."
                )
            found[sex] = series
    if len(tables) == 2 and all(
        tables[0].name == own.name != "The data frame" and not own.has("sex") for own in tables[1:]
    ):
        tables[0].note(f"{tables[0].name} is given for both sexes, so they are taken to be alike.")
    return found, tables


def by_year(
    sources: Sources, read: Callable[[Source], tuple[DataTable, str]]
) -> tuple[dict[float, dict[str, Series]], list[DataTable]]:
    """As `read_by_sex`, for each year in order."""
    tables: list[DataTable] = []
    parts: dict[float, list[tuple[str | None, DataTable, str]]] = {}
    for stated, source in labelled(sources):
        table, role = read(source)
        if not table.has("year"):
            raise table.lacks("the year", "year")
        tables.append(table)
        records: dict[float, list[Record]] = {}
        for record in table.records:
            if (year := table.read(record["year"], cells.year)) is None or year % 1:
                raise table.error(record["year"], "each row needs one whole year.")
            records.setdefault(year, []).append(record)
        # Each year looks only among its own rows for ages that were left out.
        every: dict[Cell, list[Record]] = {}
        for record in table.ages:
            every.setdefault(record["year"].cell, []).append(record)
        for year, own in records.items():
            written = dict.fromkeys(record["year"].cell for record in own)
            left = [record for cell in written for record in every[cell]]
            part = dataclasses.replace(table, records=own, ages=left if left != own else own)
            parts.setdefault(year, []).append((stated, part, role))
    return {year: by_sex(parts[year])[0] for year in sorted(parts)}, tables


def stand_ins(found: dict[str, Series]) -> dict[str, str]:
    """Whose figures each sex is given. Where they are not its own, a note says so."""
    table = next(iter(found.values())).table
    chosen = {sex: next(s for s in (sex, "total", *SEXES) if s in found) for sex in SEXES}
    if found.keys() == {"total"}:
        table.note(f"{table.name} does not give the sexes apart, so they are taken to be alike.")
        return chosen
    for sex, other in chosen.items():
        if other != sex:
            table.note(
                f"{table.name} has no figures for {PEOPLE[sex]}, who are given those for"
                f" {PEOPLE[other]}. To give a file for each sex, write file = {{ female ="
                ' "women.csv", male = "men.csv" }, or pass such a dict.'
            )
    return chosen


def labelled(sources: Sources) -> list[tuple[str | None, Source]]:
    if isinstance(sources, Mapping):
        if not sources or not all(cells.sex(str(sex)) for sex in sources):
            raise InputError(f"Name the files female and male, not {list(sources)}.")
        return [(cells.sex(str(sex)), source) for sex, source in sources.items()]
    if isinstance(sources, list | tuple) and sources:
        return [(None, source) for source in sources]
    return [(None, sources)]  # type: ignore[list-item]


def _series(table: DataTable, role: str, stated: str | None) -> dict[str, Series]:
    if not (table.has("age") or table.has("age_from")):
        raise table.lacks("age", "age")
    sex_of = _sex_reader(table, role, stated)
    if stated:
        own = [record for record in table.records if sex_of(record) == stated]
        if not own:
            said = " and ".join(PEOPLE[sex] for sex in dict.fromkeys(map(sex_of, table.records)))
            raise InputError(
                f"{table.name} is given for {PEOPLE[stated]}, but its figures are for {said}."
                " Check which file is which."
            )
        table.records = own
    _refuse_repeats(table, role, sex_of)
    summed = [r for r in table.records if cells.means_all(age_entry(r).cell)]
    if len(summed) < len(table.records):
        table.leave_out(summed, "for all ages together")
    _without_missing(table, role, sex_of)
    grouped: dict[str, list[tuple[Span, Record]]] = {}
    for span, record in zip(age_bands(table, sex_of, open_ended=True), table.records, strict=True):
        grouped.setdefault(sex_of(record), []).append((span or (0.0, math.inf), record))
    for rows in grouped.values():
        rows.sort(key=lambda row: row[0])
        for (before, earlier), (after, record) in itertools.pairwise(rows):
            if before == after:
                raise _repeated(table, role, earlier, record)
            if before[1] != after[0]:
                raise table.error(
                    age_entry(record), f"ages {before[1]:g} to {after[0]:g} are missing. Add them."
                )
        _note_lost_rows(table, rows)
    return {
        sex: Series(table, [span for span, _ in rows], [record for _, record in rows])
        for sex, rows in grouped.items()
    }


def _sex_reader(table: DataTable, role: str, stated: str | None) -> Callable[[Record], str]:
    if table.has("sex"):
        for record in table.records:
            table.sex(record["sex"])
        # A row that was left out may have no sex that can be read, and is then in no series.
        return lambda record: cells.sex(record["sex"].cell) or ""
    said = cells.sex_named_in(table.records[0][role].heading) or cells.sex_named_in(table.title)
    if said:
        table.facts.append(f"The heading or title says that these are {PEOPLE[said]}")
    elif stated and (named := cells.sex_named_in(PurePath(table.name).stem)) not in (None, stated):
        table.note(f"{table.name} is read for {PEOPLE[stated]}, although its name says {named}.")
    return lambda _: said or stated or "total"


def _refuse_repeats(table: DataTable, role: str, sex_of: Callable[[Record], str]) -> None:
    seen: dict[object, Record] = {}
    for record in table.records:
        age = age_entry(record).cell
        key = (sex_of(record), ages.as_band(age) or age, record.get("age_to", (None,))[0])
        if not cells.is_missing(age) and seen.setdefault(key, record) is not record:
            raise _repeated(table, role, seen[key], record)


def _repeated(table: DataTable, role: str, first: Record, second: Record) -> InputError:
    keep = table.telling_apart(first, second)
    years = sorted(table.values("year"))
    span = f" The years run from {years[0]} to {years[-1]}." if len(years) > 1 else ""
    fix = f"Choose one table, as {keep}.{span}" if keep else "Remove one, or choose rows with keep."
    if first[role].row == second[role].row:
        return table.error(second[role], f"this age is also under '{first[role].heading}'. {fix}")
    return table.error(age_entry(second), f"this age is also in row {first[role].row}. {fix}")


def _without_missing(table: DataTable, role: str, sex_of: Callable[[Record], str]) -> None:
    """Only the youngest or oldest ages can be skipped, as any others would leave a gap."""

    def age(record: Record) -> float | None:
        band = ages.as_band(age_entry(record).cell)
        return band and band.low

    known: dict[str, list[float]] = {}
    for record in table.records:
        if not cells.is_missing(record[role].cell) and (low := age(record)) is not None:
            known.setdefault(sex_of(record), []).append(low)

    def inside(record: Record) -> bool:
        low, own = age(record), known.get(sex_of(record))
        return bool(low is not None and own and min(own) < low < max(own))

    lacking = [record for record in table.records if cells.is_missing(record[role].cell)]
    table.without_missing([role], [record for record in lacking if not inside(record)])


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
                f"{table.name}, row {entry.row}: age {low:g} is read as {low:g} to {high:g}, which"
                " is wider than its neighbours. If a row is missing there, add it."
            )
