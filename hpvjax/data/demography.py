"""Reading life tables and populations by age."""

from typing import Any

import numpy as np

from hpvjax.core.demography import LifeTable, Population, Projection
from hpvjax.core.errors import InputError
from hpvjax.data.by_sex import PEOPLE, SEXES, Sources, read_series, stand_ins
from hpvjax.data.life_tables import death_rates, read_life_rows
from hpvjax.data.populations import population_of, read_people
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.refusals import advised
from hpvjax.data.tables.table import DataTable, tell


def read_life_table(source: Sources, **form: Any) -> LifeTable:
    """Death rates by age and sex, from rates (`mx`), risks (`qx`) or survivors (`lx`).

    The last, open band takes its rate from life expectancy (`ex`), or else by extrapolation. A sex
    with no figures of its own is given the other's, or the total's. A warning says so.

    Args:
        source: A file's path or a data frame, or one for each sex, as
            `{"female": "women.csv", "male": "men.csv"}`.
        **form: The options of every file, such as `keep={"country": "Kenya", "year": 2020}`.
            For a table that does not say, also `sex`, `per` and `quantity` (`mx`, `qx` or `lx`).

    Returns:
        Yearly death rates from each age to the next, for a model's `with_demography`.

    Raises:
        InputError: For missing ages, several tables in one file, or an impossible rate.

    Examples:
        >>> table = pd.DataFrame({"age": [0, 1], "female": [0.03, 0.002], "male": [0.04, 0.003]})
        >>> hpv.read_life_table(table, quantity="mx").mortality["male"]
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
    found, tables = population_with_tables(source, scale=scale, **form)
    tell(*tables)
    return found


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
    found, tables = projection_with_tables(source, scale=scale, **form)
    tell(*tables)
    return found


def life_table_with_tables(source: Sources, **form: Any) -> tuple[LifeTable, list[DataTable]]:
    def read(options: Options) -> tuple[LifeTable, list[DataTable]]:
        years, tables = read_series(
            source, options, lambda own: read_life_rows(own, options), yearly=False
        )
        found, whose = years[0], stand_ins(years[0])
        rates = {sex: death_rates(found[sex], PEOPLE[sex]) for sex in dict.fromkeys(whose.values())}
        if len({starts[0] for starts, _ in rates.values()}) > 1:
            raise InputError(
                f"{tables[0].name}: women and men begin at different ages. Add the rest."
            )
        # A rate holds until the next, so splitting a band changes nothing.
        ages = np.unique(np.concatenate([starts for starts, _ in rates.values()]))
        split = {
            s: own[np.searchsorted(starts, ages, "right") - 1] for s, (starts, own) in rates.items()
        }
        return LifeTable(ages, {sex: split[whose[sex]].copy() for sex in SEXES}), tables

    return advised(read, Options.of(form, "sex per quantity"))


def population_with_tables(source: Sources, **form: Any) -> tuple[Population, list[DataTable]]:
    def read(options: Options) -> tuple[Population, list[DataTable]]:
        years, tables = read_series(
            source, options, lambda own: read_people(own, options, yearly=False), yearly=False
        )
        return population_of(years[0]), tables

    return advised(read, Options.of(form, "sex scale"))


def projection_with_tables(source: Sources, **form: Any) -> tuple[Projection, list[DataTable]]:
    def read(options: Options) -> tuple[Projection, list[DataTable]]:
        found, tables = read_series(
            source, options, lambda own: read_people(own, options, yearly=True), yearly=True
        )
        years, each = list(found), list(map(population_of, found.values()))
        for year, population in zip(years, each, strict=True):
            if not np.array_equal(population.edges, each[0].edges):
                raise InputError(
                    f"{tables[0].name} has other age bands in {year:g} than in {years[0]:g}. Make"
                    " them the same."
                )
        people = {sex: np.stack([own.people[sex] for own in each]) for sex in SEXES}
        return Projection(np.array(years, float), each[0].edges, people), tables

    return advised(read, Options.of(form, "sex scale"))
