"""Reading life tables and populations by age."""

import functools
import itertools
import math
import re
from typing import Any

import numpy as np
from jaxtyping import Float

from hpvjax.core.demography import LifeTable, Population, Projection
from hpvjax.core.errors import InputError
from hpvjax.data.by_sex import (
    PEOPLE,
    SEXES,
    Series,
    Sources,
    by_year,
    read_by_sex,
    stand_ins,
)
from hpvjax.data.life_tables import MEASURES, death_rates, read_life_rows
from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.bands import age_entry
from hpvjax.data.tables.columns import Wanted
from hpvjax.data.tables.grid import Source
from hpvjax.data.tables.headers import LABELS
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.table import DataTable, Form, tell
from hpvjax.data.tables.units import marked_units

_POPULATION = Wanted(
    LABELS
    | {
        "country": LABELS["country"] + " name",
        "indicator": "indicator indicatorname element",
        "value": (
            "population people pop count value n poptotal obsvalue poblacion populacao habitants"
            " habitantes effectif personas pessoas personnes"
        ),
    },
    by_sex=True,
)
_PEOPLE = re.compile("pop|pobla|people|persons|habitant")
_EVENTS = re.compile(r"\b(deaths|births|cases|deces|naissances|defunciones|obitos|casos)\b")
# In a title, a bare `million` may be part of a sentence.
_TITLE_UNIT = r"(?:[(\[]|\b(?:in|en|em) |, ?)(?:{})\b|['(]000|\bin 1?,?000"


def read_life_table(source: Sources, **form: Any) -> LifeTable:
    """Death rates by age and sex, from rates (`mx`), risks (`qx`) or survivors (`lx`).

    The last, open band takes its rate from life expectancy (`ex`), or else by extrapolation. A sex
    with no figures of its own is given the other's, or the total's. A warning says so.

    Args:
        source: A file's path or a data frame, or one for each sex, as
            `{"female": "women.csv", "male": "men.csv"}`.
        **form: The options of `Form`, such as `keep={"country": "Kenya", "year": 2020}`.

    Returns:
        Yearly death rates from each age to the next, for a model's `with_demography`.

    Raises:
        InputError: For missing ages, several tables in one file, or an impossible rate.

    Examples:
        >>> table = pd.DataFrame({"age": [0, 1], "female": [0.03, 0.002], "male": [0.04, 0.003]})
        >>> hpv.read_life_table(table).mortality["male"]
        array([0.04 , 0.003])
    """
    found, tables = life_table_with_tables(source, **form)
    tell(*tables)
    return found


def read_population(source: Sources, *, scale: float | None = None, **form: Any) -> Population:
    """People by age band and sex. A table that does not give the sexes apart is split equally.

    Args:
        source: A file's path or a data frame, or one for each sex, as for `read_life_table`.
        scale: 1000 for a table in thousands that does not say so.
        **form: The options of `Form`, such as `keep={"country": "Kenya", "year": 2020}`.

    Returns:
        People by band and sex, for a model's `with_demography`.

    Raises:
        InputError: For missing or overlapping ages, or several tables in one file.

    Examples:
        >>> table = pd.DataFrame({"age": ["0-14", "15+"], "women": [4, 6], "men": [5, 5]})
        >>> hpv.read_population(table, scale=1000).people["female"]
        array([4000., 6000.])
    """
    found, tables = population_with_tables(source, scale=scale, **form)
    tell(*tables)
    return found


def read_projection(source: Sources, *, scale: float | None = None, **form: Any) -> Projection:
    """People by year, age band and sex, such as the UN's World Population Prospects give.

    Args:
        source: As for `read_population`, with a column of years or a column for each year.
            Estimates and projections may be in separate files, given as a list.
        scale: 1000 for a table in thousands that does not say so.
        **form: The options of `Form`, such as `keep={"country": "Kenya"}`.

    Returns:
        The years, the edges of age and the people, for `with_demography(projection=...)`.

    Raises:
        InputError: If the table has no years, or its bands differ between them.

    Examples:
        >>> ages = {"year": [2020, 2020, 2050, 2050], "age": ["0-49", "50+"] * 2}
        >>> frame = pd.DataFrame(ages | {"female": [20, 3, 30, 9], "male": [21, 2, 31, 8]})
        >>> hpv.read_projection(frame, scale=1e6).years.tolist()
        [2020.0, 2050.0]
    """
    found, tables = projection_with_tables(source, scale=scale, **form)
    tell(*tables)
    return found


def life_table_with_tables(source: Sources, **form: Any) -> tuple[LifeTable, list[DataTable]]:
    found, tables = read_by_sex(source, functools.partial(read_life_rows, form=Form.of(form)))
    whose = stand_ins(found)
    rates = {
        sex: found[sex].table.interpret(
            (*MEASURES, "ex"), functools.partial(death_rates, found[sex], PEOPLE[sex])
        )
        for sex in dict.fromkeys(whose.values())
    }
    if len({starts[0] for starts, _ in rates.values()}) > 1:
        raise InputError(f"{tables[0].name}: women and men begin at different ages. Add the rest.")
    # A rate holds until the next, so splitting a band changes nothing.
    ages = np.unique(np.concatenate([starts for starts, _ in rates.values()]))
    split = {
        s: own[np.searchsorted(starts, ages, "right") - 1] for s, (starts, own) in rates.items()
    }
    return LifeTable(ages, {sex: split[whose[sex]].copy() for sex in SEXES}), tables


def population_with_tables(
    source: Sources, *, scale: float | None = None, **form: Any
) -> tuple[Population, list[DataTable]]:
    found, tables = read_by_sex(source, functools.partial(_read_people, scale=scale, form=form))
    return _population(found, tables, scale), tables


def projection_with_tables(
    source: Sources, *, scale: float | None = None, **form: Any
) -> tuple[Projection, list[DataTable]]:
    found, tables = by_year(source, functools.partial(_read_people, scale=scale, form=form))
    years, each = list(found), [_population(own, tables, scale) for own in found.values()]
    for year, population in zip(years, each, strict=True):
        if not np.array_equal(population.edges, each[0].edges):
            raise InputError(
                f"{tables[0].name} has other age bands in {year:g} than in {years[0]:g}. Make them"
                " the same."
            )
    people = {sex: np.stack([own.people[sex] for own in each]) for sex in SEXES}
    return Projection(np.array(years, float), each[0].edges, people), tables


def _read_people(source: Source, scale: float | None, form: Any) -> tuple[DataTable, str]:
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"scale must be above 0, not {scale}.")
    table = read_table(source, _POPULATION, Form.of(form))
    if not table.has("value"):
        raise table.lacks("the number of people", "value")
    _choose_people(table)
    first, title = table.records[0]["value"], cells.unaccented(table.title)
    if table.form.unit and not (scale and headers.says_percent(f"{first.heading} {title}")):
        raise table.error(first, "people are not a proportion. Leave out unit, or give scale.")
    if (events := _EVENTS.search(title)) and not _PEOPLE.search(f"{title} {first.heading.lower()}"):
        table.note(f"{table.name} is read as a population, although its title says '{events[0]}'.")
    return table, "value"


def _population(
    found: dict[str, Series], tables: list[DataTable], scale: float | None
) -> Population:
    spans = next(found[sex].spans for sex in (*SEXES, "total") if sex in found)
    for sex, other in itertools.permutations([sex for sex in SEXES if sex in found], 2):
        for span, record in zip(found[sex].spans, found[sex].records, strict=True):
            if span not in found[other].spans:
                raise found[sex].table.error(
                    age_entry(record),
                    f"this age band has a figure for {PEOPLE[sex]}, but none for {PEOPLE[other]}."
                    " Fill it in, or make their bands the same.",
                )
    counts = {
        sex: own.table.interpret(["value"], functools.partial(_people, own, scale))
        for sex, own in found.items()
        if own.spans == spans
    }
    edges = np.array([spans[0][0], *(span[1] for span in spans)])
    return Population(edges, _each_sex({sex: found[sex] for sex in counts}, counts))


def _choose_people(table: DataTable) -> None:
    """Keep the rows that count people, where each row names its indicator."""
    if not table.has("indicator"):
        return
    others = [r for r in table.records if not _PEOPLE.search(cells.plain(r["indicator"].cell))]
    if len(others) < len(table.records):
        table.leave_out(others, "for other indicators than population")
    else:
        table.note(f"{table.name}: '{table.values('indicator')[0]}' is read as a number of people.")


def _people(series: Series, scale: float | None) -> Float[np.ndarray, " bands"]:
    table, entries = series.table, [record["value"] for record in series.records]
    counts = np.array(list(map(table.number, entries)))
    for entry, count in zip(entries, counts, strict=True):
        if count < 0:
            raise table.error(entry, f"{count:g} people is impossible. Correct it.")
    units = marked_units(table, entries)
    if len({own and own.size for own in units}) > 1:
        raise table.error(entries[0], "the rows are in different units. Give all one unit.")
    first, unit, titled = entries[0], units[0], headers.stated_scale(table.title)
    if not titled and headers.says_count(table.title) and not headers.says_percent(table.title):
        titled = headers.stated_unit(table.title)
    certain = unit and not unit.per
    if titled and (not unit or (unit.size == 1 and not unit.per)):
        pattern = _TITLE_UNIT.format(re.escape(titled.words))
        unit, certain = titled, not titled.per and bool(re.search(pattern, table.title, re.I))
    if unit and certain:
        if scale not in (None, unit.size):
            raise table.error(
                first,
                f"the values are marked '{unit.words}', against scale = {scale:g}. Leave out"
                " scale.",
            )
        if unit.size != 1:
            table.fact(
                f"The values are marked '{unit.words}', so they are multiplied by {unit.size:,.0f}"
            )
        return unit.size * counts
    if scale is not None:
        if unit and not unit.per and scale != unit.size:
            table.note(
                f"{table.name} is read with scale = {scale:g}, although its title says"
                f" '{unit.words}'."
            )
        return scale * counts
    # Each sex may be a half of 100, or 100 of its own.
    if not unit and headers.says_percent(table.title) and counts.sum() < 101:
        unit = headers.PERCENT
    if unit and unit.size != 1e5:
        raise table.error(
            first,
            f"the values are marked '{unit.words}'. Give scale, the number of people that 1 stands"
            " for.",
        )
    if table.layout and table.layout.thousands:
        # Copies of the UN's files are often in people, and nothing in the file tells them apart.
        tell_user = table.note if np.any(counts % 1) else table.fact
        tell_user(
            f"{table.name} is read in people, but the UN publishes in thousands. If this file is"
            " as downloaded, give scale = 1000."
        )
    return counts


def _each_sex(found: dict[str, Series], counts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    given = [sex for sex in SEXES if sex in counts]
    if "total" in counts and given:
        table, rest = found["total"].table, counts["total"] - sum(counts[sex] for sex in given)
        if len(given) == 2 and abs(rest.sum()) > 0.01 * counts["total"].sum():
            table.note(
                f"{table.name}: women and men do not add up to the total, which is not used."
            )
        if len(given) == 1:
            if rest.min() < 0:
                entry = found["total"].records[int(rest.argmin())]["value"]
                raise table.error(
                    entry, f"the total is less than the {PEOPLE[given[0]]}. Correct it."
                )
            (other,) = set(SEXES) - set(given)
            table.note(f"{table.name}: {PEOPLE[other]} are the total less the {PEOPLE[given[0]]}.")
            counts = counts | {other: rest}
        return {sex: counts[sex] for sex in SEXES}
    return {sex: counts[own] / (1 + (own == "total")) for sex, own in stand_ins(found).items()}
