"""Reading death rates by age from the rates, risks or survivors in a life table."""

import math
from typing import Any

import numpy as np

from hpvjax.core.demography import LifeTable
from hpvjax.data.by_sex import PEOPLE, ByBand, Series, Sources, read_series, stand_ins
from hpvjax.data.tables import cells, records
from hpvjax.data.tables.options import Options, Reader
from hpvjax.data.tables.table import Table, given
from hpvjax.data.tables.units import Units

_ALL_CAUSES = {"all life_table": "cancer maternal cervix infection hiv"}
_MEASURES = {
    name: records.Quantity(name, "all", _ALL_CAUSES | {name: "mx qx lx no_risk"})
    for name in ("mx", "qx", "lx")
}
_WANTED = "death rates (mx), risks (qx) or survivors (lx)"
_OLDEST = 100
# No population has had a yearly rate this high before 80, but many have such a risk in five years.
_HIGHEST_RATE = 0.25
# Death rates rise steadily only in adults, and the last fifteen years show their slope best.
_ADULT, _FITTED_YEARS = 30, 15
_STEP, _HORIZON = 0.05, 150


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
    return LIFE_TABLE(source, **form)


def _life_table(source: Sources, options: Options) -> LifeTable:
    whose = stand_ins(found := read_series(source, options, _select, yearly=False)[0])
    rates = {sex: _death_rates(found[own], PEOPLE[own]) for sex, own in whose.items()}
    if len({starts[0] for starts, _ in rates.values()}) > 1:
        raise options.tables[0].error(None, "begins at other ages for each sex. Add the rest.")
    # A rate holds until the next, so splitting a band changes nothing.
    ages = np.unique(np.concatenate([starts for starts, _ in rates.values()]))
    split = {sex: own[lows.searchsorted(ages, "right") - 1] for sex, (lows, own) in rates.items()}
    return LifeTable(ages, split)


LIFE_TABLE = Reader(_life_table, "sex per quantity")


def _select(table: Table) -> None:
    """Make records whose values are all `mx`, `qx` or `lx`."""
    for i, own in enumerate(kind.meaning for kind in table.kinds):
        if own.what == "deaths" and own.shape in ("rate", "share") and own.form != "share":
            table.kinds[i] = table.kinds[i].meant(what="mx", mark="worded")
    kinds = records.usable(table, _MEASURES, _WANTED, *_MEASURES)
    kinds, (measure, *_) = records.stated_in(table, _MEASURES, kinds)
    beside = {"lx": "lx", "ex": "ex"}
    records.select(
        table, _MEASURES, kinds, lambda _, x: None if x.part else beside.get(x.what or "")
    )
    table.choose_one("year")
    table.fact(f"Death rates are from {measure}")


def _death_rates(series: Series, people: str) -> tuple[ByBand, ByBand]:
    """The age at which each rate begins, and the rates. The last holds at all older ages."""
    table, entries, edges = series.table, series.entries, series.edges
    role, widths = str(entries[0].meaning.quantity), np.diff(edges)
    sizes = list(map(Units(table, "rate").size, entries)) if role != "lx" else [1.0]
    values = series.numbers() / [size or 1 for size in sizes]
    most = {"mx": np.where(edges[1:] <= 80, 1, 10), "qx": 1, "lx": [math.inf, *values[:-1]]}[role]
    for i in np.flatnonzero((values < 0) | (values > most)):
        problem = f"{values[i]:g} is impossible for {role} at this age."
        raise table.error(entries[i], problem, per=[] if sizes[0] else [1000, 100, 100_000])
    if entries[0].meaning.mark == "worded" and _looks_like_risks(series, values):
        problem = "this is headed as a yearly rate, but looks like the risk of dying in each band."
        namings = [{name: entries[0].heading} for name in ("qx", "mx")]
        raise table.error(entries[0], problem, columns=namings)
    with np.errstate(all="ignore"):
        surviving = 1 - values if role == "qx" else np.append(values[1:] / values[:-1], 0)
        rates = values if role == "mx" else -np.log(surviving) / widths
    # Where nobody is left the table ends, in a band whose rate it does not give.
    known = np.isfinite(rates) & (np.isfinite(widths) | (role == "mx"))
    if not (count := int(np.argmin([*known, False]))):
        raise table.error(None, "gives no death rate. It needs at least two ages.")
    if role == "qx" and np.any(values[count + 1 :] < 1) and edges[count] < _OLDEST:
        problem = "nobody survives this age, but older ones follow. Correct it."
        raise table.error(entries[count], problem)
    edges, rates, whole = edges[: count + 1], rates[:count], known.all()
    last = None if whole and edges[-1] >= _OLDEST else _closing_rate(series, edges, rates, people)
    if last is None and whole:
        return edges[:-1], rates
    return edges, np.append(rates, last or rates[-1])


def _looks_like_risks(series: Series, values: ByBand) -> bool:
    """Risks are often headed as death rates, and in a five-year band are five times as high."""
    wide = np.isfinite(widths := np.diff(series.edges)) & (widths > 2)
    high = wide & (series.edges[1:] <= 80) & (values > _HIGHEST_RATE)
    risky = (len(values) > 1 and values[-1] == 1) or high.any()
    if wide[:-1].any() and all(cells.is_number(r.get("lx", [""])[0]) for r in series.records):
        alive = series.numbers("lx")
        dying = 1 - alive[1:] / np.maximum(alive[:-1], 1e-300)
        risky |= np.allclose(values[:-1][wide[:-1]], dying[wide[:-1]], rtol=0.1, atol=2e-5)
    return bool(risky)


def _closing_rate(series: Series, edges: ByBand, rates: ByBand, people: str) -> float | None:
    """The rate from the last edge on, or `None` to carry on the one before. It says which."""
    table, age, expectancy = series.table, edges[-1], 0.0
    if given(record := series.records[: len(rates) + 1][-1], "ex"):
        if not 0 <= (expectancy := table.number(record["ex"])) <= 120:
            problem = f"{expectancy:g} years is no life expectancy. Correct it."
            raise table.error(record["ex"], problem)
        if len(rates) == len(series.records):
            # It is that at the start of the last band, and is needed at its end.
            rate, width = rates[-1], age - edges[-2]
            lived = -math.expm1(-rate * width) / rate if rate else width
            expectancy = (expectancy - lived) * math.exp(rate * width)
    if expectancy > 0:
        how = f"one over the file's life expectancy (ex), {expectancy:.3g} years"
    elif expectancy := _extrapolated_expectancy(edges, rates):
        how = f"extrapolated from the ages before, for a life expectancy of {expectancy:.3g} years"
    else:
        how = "that of the band before, as the file gives too little to extrapolate from"
    table.note(f"from age {age:g}, the death rate of {people} is {how}.", usual=age >= _OLDEST)
    return 1 / expectancy if expectancy else None


def _extrapolated_expectancy(edges: ByBand, rates: ByBand) -> float:
    """Life expectancy at the last edge, or 0 unless the rates before it rise with age.

    They are continued by Kannisto's curve, which is straight in the logit of the rate.
    """
    middles, end = (edges[1:] + edges[:-1]) / 2, edges[-1]
    usable = (edges[:-1] >= _ADULT) & (rates > 0) & (rates < 1)
    recent = usable & (edges[:-1] >= end - _FITTED_YEARS)
    chosen = recent if recent.sum() > 1 else usable & (np.cumsum(usable[::-1])[::-1] <= 2)
    if chosen.sum() < 2:
        return 0.0
    slope, level = np.polyfit(middles[chosen] - end, np.log(rates[chosen] / (1 - rates[chosen])), 1)
    if slope <= 1e-6:
        return 0.0
    years = np.arange(0, _HORIZON, _STEP)
    hazard = (np.logaddexp(0, level + slope * years) - np.logaddexp(0, level)) / slope
    return float(np.trapezoid(np.exp(-hazard), years))
