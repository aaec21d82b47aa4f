"""Death rates by age from the rates, risks or survivors in a life table."""

import math

import numpy as np

from hpvjax.core.errors import InputError, match_name
from hpvjax.data import mortality
from hpvjax.data.by_sex import Series
from hpvjax.data.causes import choose_cause
from hpvjax.data.mortality import ByBand
from hpvjax.data.tables import cells, mentions, records
from hpvjax.data.tables.headings import UNKNOWN, Meaning
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.sources import Source
from hpvjax.data.tables.table import DataTable
from hpvjax.data.tables.units import Units

MEASURES = {"mx": "death rates", "qx": "risks of dying in each band", "lx": "survivors"}
_WORDS = {
    "mx": r"(death|mortality) rates?|\bn?mx\b",
    "qx": r"probabili\w+ (of|de) [dm]|quotient|wahrscheinlichkeit|\bn?qx\b",
    "lx": r"survivors|\blx\b",
}
_ONE_CAUSE = rf"cancer|maternal|{mentions.CERVIX}|{mentions.OTHER_INFECTIONS}"
_NO_MEASURE = r"life expectancy|esperan\w+ de vi\w+|number of deaths|nombre de deces|population by"
_OLDEST = 100
# No population has had a yearly rate this high before 80, but many have such a risk in five years.
_HIGHEST_RATE = 0.25


def _measure(meaning: Meaning) -> str | None:
    if meaning.part or meaning.weighted == "yes" or meaning.disease not in (None, "all"):
        return None
    if meaning.what == "deaths" and meaning.shape in ("rate", "share") and meaning.form != "share":
        return "mx"
    return meaning.what if meaning.what in MEASURES else None


def read_life_rows(source: Source, options: Options) -> DataTable:
    """A table whose values are all `mx`, `qx` or `lx`."""
    table = read_table(source, options)
    stated = options.quantity and match_name("quantity", options.quantity, MEASURES)

    def suits(own: Meaning) -> object:
        unsaid = own.thing is None or (stated and own.what == UNKNOWN and own.mark != UNKNOWN)
        return _measure(own) or (unsaid and not own.part)

    kinds = records.usable(
        table, suits, "death rates (mx), risks (qx) or survivors (lx)", *MEASURES
    )
    present = [name for name in MEASURES if any(_measure(own.meaning) == name for own in kinds)]
    if present and stated not in (*present, None):
        problem = f"the file holds {' and '.join(present)}, not {stated}."
        raise table.error(kinds[0], problem, {"quantity": None})
    if present:
        kinds = [own for own in kinds if _measure(own.meaning) == (stated or present[0])]
    elif stated:
        kinds = [own.meant(what=stated) for own in kinds]
    records.select(
        table, kinds, lambda _, x: x.what if x.what in ("lx", "ex") and not x.part else None
    )
    table.choose_one("year")
    if not choose_cause(table, "all"):
        mentions.refuse_subject(table, _ONE_CAUSE, "all.cause|life.table", "deaths from all causes")
    if not present:
        _check_unsaid(table, stated)
    table.fact(f"Death rates are from {_measure(table.records[0]['value'].meaning)}")
    return table


def _check_unsaid(table: DataTable, stated: str | None) -> None:
    said = {name: own for name, words in _WORDS.items() if (own := mentions.mention(table, words))}
    if not said:
        mentions.refuse_subject(table, _NO_MEASURE, "table", "mx, qx or lx")
    fixes = [{"quantity": name} for name in said or MEASURES]
    if not stated:
        raise table.error(table.records[0]["value"], "no heading says what these are.", *fixes)
    if said and stated not in said:
        raise next(iter(said.values())).refusal(table, f"against quantity {stated}.", *fixes)


def death_rates(series: Series, people: str) -> tuple[ByBand, ByBand]:
    """The age at which each rate begins, and the rates. The last holds at all older ages."""
    table, role = series.table, _measure(series.records[0]["value"].meaning) or ""
    lows, highs = np.array(series.spans).T
    widths, values = highs - lows, _values(series, role)
    if role == "mx":
        _refuse_risks(series, values, widths)
    with np.errstate(all="ignore"):
        surviving = 1 - values if role == "qx" else np.append(values[1:] / values[:-1], 0)
        rates = values if role == "mx" else -np.log(surviving) / widths
    # Where nobody is left the table ends, in a band whose rate it does not give.
    known = np.isfinite(rates) & (np.isfinite(widths) | (role == "mx"))
    count = len(rates) if known.all() else int(np.argmin(known))
    if not count:
        raise InputError(f"{table.name} gives no death rate. It needs at least two ages.")
    if (
        role == "qx"
        and count < len(rates)
        and np.any(values[count + 1 :] < 1)
        and lows[count] < _OLDEST
    ):
        raise table.error(
            series.records[count]["value"],
            "nobody survives this age, but older ones follow. Correct it.",
        )
    edges, rates = np.append(lows[:count], highs[count - 1]), rates[:count]
    if count == len(lows) and edges[-1] >= _OLDEST:
        return lows, rates
    last = _closing_rate(series, edges, rates, people)
    if last is None and count == len(lows):
        return lows, rates
    return edges, np.append(rates, rates[-1] if last is None else last)


def _values(series: Series, role: str) -> ByBand:
    table, entries = series.table, [record["value"] for record in series.records]
    values = np.array(list(map(table.number, entries)))
    sizes = list(map(Units(table, "rate").size, entries)) if role != "lx" else [1.0]
    values /= [size or 1 for size in sizes]
    units = [{"per": size} for size in (1000, 100, 100_000)]
    befores = [math.inf, *values]
    for entry, value, before, (_, high) in zip(
        entries, values, befores, series.spans, strict=False
    ):
        if not 0 <= value <= {"mx": 1 if high <= 80 else 10, "qx": 1, "lx": before}[role]:
            problem = f"{value:g} is impossible for {role} at this age."
            raise table.error(entry, problem, *units * (not sizes[0]))
    return values


def _refuse_risks(series: Series, values: ByBand, widths: ByBand) -> None:
    """Risks are often headed as death rates, and in a five-year band are five times as high."""
    table, entry = series.table, series.records[0]["value"]
    if entry.meaning.what == "mx":
        return
    wide = np.isfinite(widths) & (widths > 2)
    young = np.array([high <= 80 for _, high in series.spans])
    risky = (len(values) > 1 and values[-1] == 1) or np.any(wide & young & (values > _HIGHEST_RATE))
    if wide[:-1].any() and all(cells.is_number(r.get("lx", [""])[0]) for r in series.records):
        alive = np.array([table.number(record["lx"]) for record in series.records])
        dying = 1 - alive[1:] / np.maximum(alive[:-1], 1e-300)
        risky |= np.allclose(values[:-1][wide[:-1]], dying[wide[:-1]], rtol=0.1, atol=2e-5)
    if risky:
        raise table.error(
            entry,
            "this is headed as a yearly rate, but looks like the risk of dying in each band.",
            *({"columns": {n: entry.heading}} for n in ("qx", "mx")),
        )


def _closing_rate(series: Series, edges: ByBand, rates: ByBand, people: str) -> float | None:
    """The rate from the last edge on, or `None` to carry on the one before. It says which."""
    table, age = series.table, edges[-1]
    record = series.records[min(len(rates), len(series.records) - 1)]
    expectancy = 0.0
    if (entry := record.get("ex")) and not cells.is_missing(entry.cell):
        if not 0 <= (expectancy := table.number(entry)) <= 120:
            raise table.error(entry, f"{expectancy:g} years is no life expectancy. Correct it.")
        if len(rates) == len(series.records):
            expectancy = mortality.expectancy_after(expectancy, rates[-1], age - edges[-2])
    rate: float | None
    if expectancy > 0:
        rate, how = (
            1 / expectancy,
            f"is one over the file's life expectancy (ex), {expectancy:.3g} years",
        )
    elif rate := mortality.extrapolated_rate(edges, rates):
        how = f"is extrapolated from the ages before, for a life expectancy of {1 / rate:.3g} years"
    else:
        how = "is that of the band before, as the file gives too little to extrapolate from"
    told = table.notes if age < _OLDEST else table.facts
    told.append(f"{table.name}: from age {age:g}, the death rate of {people} {how}.")
    return rate
