"""Each sex's rows in order of age, from one table or from a table for each sex."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from hpvjax.core.errors import InputError
from hpvjax.data.tables import ages, cells, labels
from hpvjax.data.tables.bands import Span, age_bands
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.sheets import FRAME, Source
from hpvjax.data.tables.table import Entry, Record, Table

SEXES = ("female", "male")
PEOPLE = {"female": "women", "male": "men", "total": "both sexes together"}
ByBand = Float[np.ndarray, " bands"]
Sources: TypeAlias = Source | Mapping[str, Source] | Sequence[Source]
"""One table, a table for each sex by name, or several that each say whose they are."""


class Series(NamedTuple):
    """The rows of one sex, whose bands follow on without gaps or repeats."""

    table: Table
    spans: list[Span]
    records: list[Record]

    @property
    def entries(self) -> list[Entry]:
        return [record["value"] for record in self.records]

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        return np.array([self.spans[0][0], *(high for _, high in self.spans)], float)

    def numbers(self, role: str = "value") -> ByBand:
        return np.array([self.table.number(record[role]) for record in self.records])


def read_series(
    sources: Sources, options: Options, select: Callable[[Table], None], *, yearly: bool
) -> dict[float, dict[str, Series]]:
    """The series of `female`, `male` and `total`, as far as they are given, for each year.

    `select` makes a table's records. One that is not `yearly` has one year, which is given as 0.
    """
    given: list[tuple[str | None, Any]]
    given = [(None, own) for own in (isinstance(sources, list | tuple) and sources) or [sources]]
    if isinstance(sources, Mapping):
        given = [(cells.sex(str(sex)), source) for sex, source in sources.items()]
        if not given or not all(sex for sex, _ in given):
            raise InputError(f"Name the files female and male, not {list(sources)}.")
    if options["sex"] and not cells.sex(options["sex"]):
        raise InputError(f"sex is {options['sex']!r}. Give female, male or total.")
    found: dict[float, dict[str, Series]] = {}
    for filed, source in given:
        select(table := read_table(source, options))
        if len(given) > 1 and not (filed or options["sex"] or "sex" in table.records or yearly):
            raise table.error(None, "does not say whose figures it holds. Name each file's sex.")
        _label(table, filed, yearly)
        for (year, sex), series in _series(table, yearly).items():
            if (other := found.setdefault(year, {}).setdefault(sex, series)) is not series:
                whose = PEOPLE[sex] + f" in {year:g}" * yearly
                problem = f"and {table.name} both have figures for {whose}. Give them once."
                raise other.table.error(None, problem)
    if len(given) == 2 and options.tables[0].name == table.name != FRAME:
        options.tables[0].note("it is given for both sexes.")
    return dict(sorted(found.items()))


def stand_ins(found: dict[str, Series]) -> dict[str, str]:
    """Whose figures each sex is given. Where they are not its own, a note says so."""
    table = next(iter(found.values())).table
    chosen = {sex: next(s for s in (sex, "total", *SEXES) if s in found) for sex in SEXES}
    for sex, other in chosen.items():
        if found.keys() == {"total"}:
            table.note("it does not give the sexes apart, so they are taken to be alike.")
        elif other != sex:
            table.note(
                f"it has no figures for {PEOPLE[sex]}, who are given those for"
                f" {PEOPLE[other]}. To give a file for each sex, write file = {{ female ="
                ' "women.csv", male = "men.csv" }, or pass such a dict.'
            )
    return chosen


def _label(table: Table, filed: str | None, yearly: bool) -> None:
    """Give each record a sex and an age. `filed` is the sex that came with the file."""
    stated, age = filed or cells.sex(table.options["sex"] or ""), table.options["age"]
    if "sex" not in table.records:
        labels.check_absent(table, "sex", stated)
    sexes = labels.sexes(table) if "sex" in table.records else [stated or "total"]
    if stated and stated not in sexes:
        theirs = " and ".join(PEOPLE[sex] for sex in dict.fromkeys(sexes))
        problem = f"is given for {PEOPLE[stated]}, but its figures are for {theirs}."
        raise table.error(None, problem, without=not filed and "sex")
    table.records = table.records.assign(sex=sexes if sexes[1:] else sexes[0])
    table.leave_out(np.array([stated not in (sex, None) for sex in sexes]))
    if "age" not in table.records:
        labels.check_absent(table, "age", age)
        # One row for each year and sex could all be of one band.
        if not age:
            banded = len(table.records) <= 3 * len(table.values("year"))
            raise table.lacks("age", "age", age=banded and "15-49")
        table.records["age"] = str(age)
    elif age:
        raise table.error(None, "has ages of its own.", without="age")
    if yearly and "year" not in table.records:
        raise table.lacks("the year", "year")
    if yearly and (year := table.find("year", lambda x: [y % 1 for y in cells.as_years(x)] != [0])):
        table.read(year, cells.years)
        raise table.error(year, "each row needs one whole calendar year.")


def _series(table: Table, yearly: bool) -> dict[tuple[float, str], Series]:
    # An empty year is left out, but an empty cell in a year that is read would be a lost band.
    if not (table.publisher or table.options["skip_missing"]):
        for own in table.empty.to_dict("records"):
            summed = cells.sex(own.get("sex", "")) == "total" or cells.means_all(own.get("age", ""))
            if not summed and own.get("year") in (None, *table.values("year")):
                table.number(own["value"])
    table.skip_missing("value")
    roles = ("year", "sex") if yearly else ("sex",)
    labels.refuse_repeats(table, (*roles, "age"))
    spans = [span or (0.0, math.inf) for span in age_bands(table, roles, open_ended=True)]
    found: dict[tuple[float, str], Series] = {}
    for span, record in sorted(zip(spans, table.each(), strict=True), key=lambda own: own[0]):
        year = cells.as_years(record["year"])[0] if yearly else 0
        series = found.setdefault((year, record["sex"]), Series(table, [], []))
        series.spans.append(span)
        series.records.append(record)
    for series in found.values():
        _check_no_row_is_lost(series)
    return found


def _check_no_row_is_lost(series: Series) -> None:
    """A lone age runs to the next one, so there a row that was lost shows as one wider band."""
    table, widths = series.table, [high - low for low, high in series.spans]
    for i, ((_, end), (low, high)) in enumerate(itertools.pairwise(series.spans), 1):
        entry = table.label(series.records[i], "age")
        if end != low:
            raise table.error(entry, f"ages {end:g} to {low:g} are missing. Add them.")
        lone = (band := ages.as_band(entry.cell)) and not band.high
        # An abridged table widens from 0 and 1 to 5, and is not at fault.
        level = widths[i + 1 : i + 2] in ([widths[i - 1]], [math.inf] if low > 5 else None)
        if lone and level and widths[i] > widths[i - 1]:
            wide = f"age {low:g} is read as {low:g} to {high:g}, which is wider than its neighbours"
            table.note(f"row {entry.row}: {wide}. If a row is missing there, add it.")
