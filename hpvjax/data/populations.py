"""Reading people by age and sex, in one year or in several."""

import itertools
from typing import Any

import numpy as np

from hpvjax.core.demography import Population, Projection
from hpvjax.data.by_sex import PEOPLE, SEXES, ByBand, Series, Sources, read_series, stand_ins
from hpvjax.data.tables import records
from hpvjax.data.tables.options import Options, Reader
from hpvjax.data.tables.table import Table
from hpvjax.data.tables.units import Units


def read_population(source: Sources, *, scale: float | None = None, **form: Any) -> Population:
    """People by age band and sex. A table that does not give the sexes apart is split equally.

    Args:
        source: A file's path or a data frame, or one for each sex, as for `read_life_table`.
        scale: 1000 for a table in thousands that does not say so.
        **form: The options of every file, such as `keep={"country": "Kenya", "year": 2020}`.

    Returns:
        People by band and sex, for a model's `with_demography`.

    Raises:
        InputError: For missing or overlapping ages, or several tables in one file.

    Examples:
        >>> table = pd.DataFrame({"age": ["0-14", "15+"], "women": [4, 6], "men": [5, 5]})
        >>> hpv.read_population(table, scale=1000).people["female"]
        array([4000., 6000.])
    """
    return POPULATION(source, scale=scale, **form)


def read_projection(source: Sources, *, scale: float | None = None, **form: Any) -> Projection:
    """People by year, age band and sex, such as the UN's World Population Prospects give.

    Args:
        source: As for `read_population`, with a column of years or a column for each year.
            Estimates and projections may be in separate files, given as a list.
        scale: 1000 for a table in thousands that does not say so.
        **form: The options of every file, such as `keep={"country": "Kenya"}`.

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
    return PROJECTION(source, scale=scale, **form)


def _population(source: Sources, options: Options) -> Population:
    def select(table: Table) -> None:
        _select(table)
        table.choose_one("year")

    return _one_year(read_series(source, options, select, yearly=False)[0])


def _projection(source: Sources, options: Options) -> Projection:
    found = read_series(source, options, _select, yearly=True)
    years, each = list(found), list(map(_one_year, found.values()))
    for year, population in zip(years, each, strict=True):
        if not np.array_equal(population.edges, each[0].edges):
            problem = f"has other age bands in {year:g} than in {years[0]:g}. Make them the same."
            raise options.tables[0].error(None, problem)
    people = {sex: np.stack([own.people[sex] for own in each]) for sex in SEXES}
    return Projection(np.array(years, float), each[0].edges, people)


POPULATION, PROJECTION = Reader(_population, "sex scale"), Reader(_projection, "sex scale")


def _select(table: Table) -> None:
    # With `scale`, the people in 1%, shares are people too.
    scale, name = table.options["scale"], "the number of people"
    doubts = {"people": "deaths events prevalence", "count": "" if scale else "share"}
    wanted = {name: records.Quantity("people", "", doubts, shapes="count share")}
    kinds = records.usable(table, wanted, name, "value")
    kinds = records.prefer(kinds, lambda own: own.shape != "share")
    records.select(table, wanted, [own.meant(quantity=name) for own in kinds])
    if table.options["unit"] and not (scale and table.first.meaning.shape == "share"):
        raise table.error(table.first, "people are not a proportion.", without="unit")


def _one_year(found: dict[str, Series]) -> Population:
    given = [sex for sex in SEXES if sex in found]
    for sex, other in itertools.permutations(given, 2):
        for span, record in zip(found[sex].spans, found[sex].records, strict=True):
            if span not in found[other].spans:
                problem = f"this band has a figure for {PEOPLE[sex]}, but none for {PEOPLE[other]}."
                table, fix = found[sex].table, "Fill it in, or make their bands the same."
                raise table.error(table.label(record, "age"), f"{problem} {fix}")
    first = found[[*given, "total"][0]]
    found = {sex: own for sex, own in found.items() if own.spans == first.spans}
    counts = {sex: _people(own) for sex, own in found.items()}
    if "total" in found and given:
        table, rest = found["total"].table, counts["total"] - sum(counts[sex] for sex in given)
        for other in set(SEXES) - set(given):
            if rest.min() < 0:
                problem = f"the total is less than the {PEOPLE[given[0]]}. Correct it."
                raise table.error(found["total"].entries[rest.argmin()], problem)
            table.note(f"{PEOPLE[other]} are the total less the {PEOPLE[given[0]]}.")
            counts[other], found[other] = rest, first
        if len(given) == 2 and abs(rest.sum()) > 0.01 * counts["total"].sum():
            table.note("women and men do not add up to the total, which is not used.")
    people = {sex: counts[own] / (1 + (own == "total")) for sex, own in stand_ins(found).items()}
    return Population(first.edges, people)


def _people(series: Series) -> ByBand:
    table, entries, counts = series.table, series.entries, series.numbers()
    if counts.min() < 0:
        raise table.error(entries[counts.argmin()], f"{counts.min():g} people is impossible.")
    sizes = list(map(Units(table, "people").size, entries))
    # The UN writes thousands with decimals, but copies of its files are often in people.
    declared = table.publisher.units.get("people")
    whole, unsaid = not np.any(counts % 1), not (table.options["scale"] or entries[0].meaning.unit)
    changed = whole and counts.max() >= 1000 if declared else declared == "" and not whole
    if unsaid and changed and not (declared and any(table.mentions("thousands"))):
        problem = "the UN publishes in thousands, but this file has been changed."
        raise table.error(entries[0], problem, scale=[1000, 1])
    if sizes[0] not in (None, 1):
        table.fact(f"The values are multiplied by {sizes[0]:,.0f}")
    return counts * [size or 1 for size in sizes]
