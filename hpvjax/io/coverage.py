"""Reading a history of vaccination coverage as a programme."""

import dataclasses
import math
import re
from typing import Any

from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.core.programme import Programme
from hpvjax.io import cells
from hpvjax.io.grid import Source
from hpvjax.io.observations import tell
from hpvjax.io.reader import read_table
from hpvjax.io.table import DataTable, Form, Record

_ROLES = {
    "year": "year time",
    "sex": "group sex gender",
    "country": "country countryname name location",
    "iso": "isocode iso3 iso code",
    "vaccine": "vaccinecode antigen",
    "value": "coverage value uptake",
}
# WHO and UNICEF's codes for programme coverage: first or complete course, and the sex.
_CODE = re.compile(r"prhpv([1c])([fm])")
_DOSES = {"first": "1", "last": "c"}


def read_coverage(
    source: Source,
    *,
    start_year: float | None = None,
    country: str | None = None,
    dose: str = "last",
    group: str | None = None,
    carry_on: bool = False,
    **form: Any,
) -> Programme:
    """Yearly coverage as a programme: WHO/UNICEF's estimates, or columns `year, group, coverage`.

    Args:
        source: The file's path, or a data frame.
        start_year: The calendar year of time 0; the file's first year by default.
        country: A country's name or ISO code, where the file has several.
        dose: Which of WHO/UNICEF's programme figures to read: the `"first"` or `"last"` dose.
        group: Who was vaccinated, if the file does not say. `female` by default.
        carry_on: Keep the last year's coverage for ever, instead of stopping.
        **form: The options of `Form`.
    """
    found, table = coverage_with_table(
        source,
        start_year=start_year,
        country=country,
        dose=dose,
        group=group,
        carry_on=carry_on,
        **form,
    )
    tell(table)
    return found


def coverage_with_table(
    source: Source,
    *,
    start_year: float | None = None,
    country: str | None = None,
    dose: str = "last",
    group: str | None = None,
    carry_on: bool = False,
    **form: Any,
) -> tuple[Programme, DataTable]:
    table = read_table(source, _ROLES, Form.of(form))
    for role, what in (("year", "the year"), ("value", "coverage")):
        if not table.has(role):
            raise table.lacks(what, role)
    _choose_country(table, country)
    if table.has("vaccine"):
        _choose_dose(table, _DOSES[match_name("dose", dose, _DOSES)])
    if group is not None and table.has("sex"):
        raise InputError(
            f"{table.name} says who was vaccinated, so leave out group. To choose rows, use keep."
        )
    table.without_missing(["value"])
    table.check_one_unit([record["value"] for record in table.records])
    history = table.interpret(["value"], lambda: _history(table, group))
    first = min(min(years) for years in history.values())
    last = max(max(years) for years in history.values())
    start = first if start_year is None else start_year
    if first < start:
        table.facts.append(f"Years before {start:g} count only in a model with a run-in")
    for name, years in history.items():
        if gaps := [year for year in range(min(years), last + 1) if year not in years]:
            table.notes.append(
                f"{table.name} has no {name} coverage for {', '.join(map(str, gaps))}: taken as 0."
            )
    edges = [year - start for year in range(first, last + 1)] + [
        math.inf if carry_on else last + 1 - start
    ]
    coverage = {
        name: [years.get(y, 0.0) for y in range(first, last + 1)] for name, years in history.items()
    }
    table.facts.append(
        f"Time 0 is {start:g}; coverage from {first} to {last} for {', '.join(history)}"
    )
    return Programme.piecewise(edges, coverage=coverage), table


def _choose_country(table: DataTable, country: str | None) -> None:
    roles = [role for role in ("country", "iso") if table.has(role)]
    if country is None:
        if roles and len(names := {cells.text(r[roles[0]].cell) for r in table.records}) > 1:
            raise InputError(
                f"{table.name} covers {len(names)} countries. Choose one, as country ="
                f' "{min(names)}".'
            )
        return
    if not roles:
        raise table.lacks("the country", "country")
    chosen = [
        r
        for r in table.records
        if any(cells.plain(r[role].cell) == cells.plain(country) for role in roles)
    ]
    if not chosen:
        names = {cells.text(record[roles[0]].cell) for record in table.records}
        hint = "".join(str(unknown("country", country, sorted(names))).partition(" Choose")[:1])
        raise InputError(f"{table.name}: {hint} It has no row for that name or ISO code.")
    table.facts.append(f"Kept {len(chosen):,} of {len(table.records):,} rows, for {country}")
    table.records = chosen


def _choose_dose(table: DataTable, dose: str) -> None:
    def matches(record: Record) -> bool:
        code = _CODE.fullmatch(cells.plain(record["vaccine"].cell))
        return code is not None and code[1] == dose

    chosen = list(filter(matches, table.records))
    if not chosen:
        raise InputError(
            f"{table.name} has no programme coverage (PRHPV{dose.upper()}_F or _M) in the rows"
            " chosen. Try the other dose."
        )
    table.facts.append(
        f"Kept the {len(chosen):,} rows of programme coverage, PRHPV{dose.upper()}, in percent"
    )
    table.form = dataclasses.replace(table.form, unit=table.form.unit or "percent")
    table.records = [
        r | {"sex": r["vaccine"]._replace(cell=cells.plain(r["vaccine"].cell)[-1])} for r in chosen
    ]


def _history(table: DataTable, group: str | None) -> dict[str, dict[int, float]]:
    history: dict[str, dict[int, float]] = {}
    for record in table.records:
        name = (
            table.read(record["sex"], cells.group)
            if "sex" in record
            else cells.group(group or "female")
        )
        year = int(table.read(record["year"], cells.year))
        if year in history.setdefault(name, {}):
            raise table.error(
                record["year"], f"{name} coverage for {year} is given twice. Choose rows with keep."
            )
        history[name][year] = table.proportion(record["value"])
    return history
