"""Death rates by age from the rates, risks or survivors in a life table."""

import math
import re

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.data import mortality
from hpvjax.data.by_sex import Series
from hpvjax.data.mortality import ByBand
from hpvjax.data.tables import cells, headers, layouts
from hpvjax.data.tables.columns import Wanted
from hpvjax.data.tables.grid import Cell, Source
from hpvjax.data.tables.headers import LABELS
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.table import DataTable, Form, Record
from hpvjax.data.tables.units import Proportions, marked_units, refuse_other_unit

MEASURES = ("mx", "qx", "lx")
_COLUMNS = {
    "mx": (
        "mx nmx mxn mortality mortalityrate deathrate hazard centraldeathrate centraldeathratemxn"
        " tauxdemortalite tasademortalidad taxademortalidade"
    ),
    "qx": (
        "qx nqx qxn probabilityofdying probabilityofdyingqxn deathprobability quotientdemortalite"
        " probabilidaddemuerte probabilidadedemorte"
    ),
    "lx": "lx survivors numberofsurvivors survivants supervivientes sobrevivientes sobreviventes",
    "ex": (
        "ex lifeexpectancy expectationoflife esperancedevie esperanzadevida esperancadevida"
        " expectativadevida"
    ),
}
_WANTED = Wanted(
    LABELS
    | {"age": LABELS["age"] + " x", "country": LABELS["country"] + " name"}
    | _COLUMNS
    | {
        "indicator": "indicator indicatorname element measure measurename variable",
        "value": "value",
        "metric": "",
        "cause": "",
    },
    values=(*MEASURES, "value"),
    by_sex=True,
)
_WORDS = {
    "mx": r"death rates?|mortality rates?|\bn?mx\b",
    "qx": r"probabilit\w+ of d|quotient|\bn?qx\b",
    "lx": r"survivors|\blx\b",
}
_NOT_A_LIFE_TABLE = re.compile(
    r"life expectancy|esperan\w+ de vi\w+|number of deaths|nombre de deces|population by"
)
_ONE_CAUSE = re.compile(r"cancer|cervi\w+|\bhiv\b|\baids\b|maternal")
_GHO_CODES = {f"LIFE_{n:010}": role for n, role in zip((29, 30, 31, 35), _COLUMNS, strict=True)}
_OLDEST = 100
# No population has had a yearly rate this high before 80, but many have such a risk in five years.
_HIGHEST_RATE = 0.25


def read_life_rows(source: Source, form: Form) -> tuple[DataTable, str]:
    """A table whose records hold `mx`, `qx` or `lx`, and which of those is to be read."""
    table = read_table(source, _WANTED, form)
    if table.layout is layouts.GBD:
        _from_gbd(table)
    elif table.has("indicator") and any(map(_indicated, table.values("indicator"))):
        _from_indicators(table, _named(table))
    elif table.has("value") and not any(map(table.has, MEASURES)):
        _from_unnamed(table)
    if not any(map(table.has, MEASURES)):
        raise table.lacks("death rates (mx), risks (qx) or survivors (lx)", "mx", "lx")
    _check_labels(table, _measure(table))
    table.facts.append(f"Death rates are from {_measure(table)}")
    return table, _measure(table)


def _check_labels(table: DataTable, role: str) -> None:
    entry = table.records[0][role]
    own = headers.role_of(entry.heading, _COLUMNS)
    # Risks are often headed as rates, so their values decide that.
    if role in _named(table) and own not in (None, role) and (role, own) != ("qx", "mx"):
        raise table.error(entry, f"the heading says {own}, not {role}. Leave out columns.")
    words = cells.unaccented(f"{entry.heading} {table.title}")
    if (cause := _ONE_CAUSE.search(words)) and not re.search(r"all.cause|life.table", words):
        table.note(
            f"{table.name} is read as deaths from all causes, although it says '{cause[0]}'."
        )


def _named(table: DataTable) -> list[str]:
    return list(filter(table.names, MEASURES))


def _measure(table: DataTable) -> str:
    return next(role for role in (*_named(table), *MEASURES) if table.has(role))


def _indicated(label: Cell) -> str | None:
    """The column that a row stands for, as in `nMx - age-specific death rate`."""
    first = re.split(r"\s[-–]\s|:", cells.text(label))[0].strip()
    if first == "Lx" or "person" in cells.plain(label):
        return None
    return _GHO_CODES.get(first.upper()) or headers.role_of(first, _COLUMNS)


def _from_indicators(table: DataTable, named: list[str]) -> None:
    """Gather the rows of each age into one record, as if each indicator were a column."""
    slot = next((role for role in (*named, "value", *MEASURES) if table.has(role)), None)
    if slot is None:
        return
    present = {_indicated(label) for label in table.values("indicator")}
    if named and named[0] not in present:
        raise table.error(
            table.records[0]["indicator"],
            f"these rows are not {named[0]}. Leave out columns: the rows say what they are.",
        )
    gathered: dict[tuple[Cell, ...], list[Record]] = {}
    for record in table.records:
        if role := _indicated(record["indicator"].cell):
            labels = {key: entry for key, entry in record.items() if key in LABELS}
            alike = gathered.setdefault(tuple(entry.cell for entry in labels.values()), [])
            # A second value for one age makes a second record, which is refused as a repeat.
            if not (room := [own for own in alike if role not in own]):
                alike.append(labels)
            (room or [labels])[0][role] = record[slot]
    table.records = [record for alike in gathered.values() for record in alike]
    for record in table.records:
        blank = list(record.values())[-1]._replace(cell="")
        record |= {role: blank for role in present if role and role not in record}


def _from_gbd(table: DataTable) -> None:
    wanted = {"indicator": "Deaths", "metric": "Rate", "cause": "All causes"}
    for role, word in wanted.items():
        other = [
            r for r in table.records if role in r and cells.plain(r[role].cell) != cells.plain(word)
        ]
        if len(other) == len(table.records):
            raise table.error(
                other[0][role], f"a life table needs the rows of '{word}'. Download them."
            )
        table.leave_out(other, f"that are not of '{word}'")
    for record in table.records:
        if value := record.get("value"):
            record["mx"] = value._replace(heading=f"{value.heading} (per 100,000)")


def _from_unnamed(table: DataTable) -> None:
    """Give a role to values that are headed only by a sex or a period."""
    words = cells.unaccented(" ".join(table.values("indicator")) or table.title)
    said = [role for role, pattern in _WORDS.items() if re.search(pattern, words)]
    if len(said) == 1:
        role = said[0]
    elif table.has("indicator"):
        entry = table.records[0]["indicator"]
        raise table.error(
            entry, f"'{entry.cell}' is not mx, qx or lx. Choose or download their rows."
        )
    elif not said and (other := _NOT_A_LIFE_TABLE.search(words)) and "table" not in words:
        raise table.error(
            table.records[0]["value"],
            f"the title says '{other[0]}', which is not mx, qx or lx. Give one of those.",
        )
    else:
        first, last = (cells.text(table.records[i]["value"].cell) for i in (0, -1))
        role = "qx" if re.fullmatch(r"1([.,]0+)?", last) else "mx"
        role = "lx" if re.fullmatch(r"10*[., ]?000[., ]?0*([.,]0+)?", first) else role
        table.note(
            f"{table.name} does not say what its values are, and they are taken as {role}. To say"
            " otherwise, put mx, qx or lx in a title above the header."
        )
    for record in table.records:
        record[role] = record.pop("value")


def death_rates(series: Series, people: str) -> tuple[ByBand, ByBand]:
    """The age at which each rate begins, and the rates. The last holds at all older ages."""
    table, role = series.table, _measure(series.table)
    lows, highs = np.array(series.spans).T
    widths, values = highs - lows, _values(series, role)
    if role == "mx" and _are_risks(series, values, widths):
        role = "qx"
    elif role == "qx" and "qx" in _named(table):
        _check_named_risks(series, values, widths)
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
            series.records[count][_measure(table)],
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
    table, entries = series.table, [record[role] for record in series.records]
    units = marked_units(table, entries)
    if len({own and own.size for own in units}) > 1:
        raise table.error(entries[0], "the rows are in different units. Give all one unit.")
    scale = units[0]
    if scale and scale.size == 1 and not scale.per:
        # Some publishers call any plain figure a `number`.
        if role != "lx" and max(map(table.figure, entries)) > 1:
            raise table.error(entries[0], f"these are marked '{scale.words}'. Give rates or risks.")
        scale = None
    # A title's `per 100,000` may be the births that the table starts from.
    if not scale and (titled := headers.stated_unit(table.title)) and titled.per:
        words = cells.unaccented(table.title)
        of_rates = re.search(rf"(?:{_WORDS[role]})[ ,(]+{re.escape(titled.words)}", words)
        of_rates = None if re.search("birth|born|infant", words) else of_rates
        large = max(map(table.figure, entries)) > 1
        scale = titled if large or (of_rates and titled.size < 1e5) else None
    if role == "qx" and (not scale or scale.size <= 100):
        share = Proportions(table, role, series.records, alike=("indicator",))
        values = np.array(list(map(share, entries)))
        if not (scale or table.form.unit) and any(
            table.figure(e) > 1 and "%" not in cells.text(e.cell) for e in entries
        ):
            table.note(
                f"{table.name}: if '{entries[0].heading}' is for each 1,000 and not in percent, add"
                " (per 1,000) to the heading."
            )
    else:
        values = np.array(list(map(table.number, entries)))
        if role != "lx":
            refuse_other_unit(table, entries[0], scale)
            values /= scale.size if scale else 100 if table.form.unit == "percent" else 1
    if (
        role == "lx"
        and entries[0].heading.startswith("L")
        and values[0] % 100
        and not series.spans[0][0]
    ):
        table.note(
            f"{table.name}: '{entries[0].heading}' is read as survivors (lx), but does not start"
            " from a round number. If it is person-years, give another column."
        )
    for entry, value, before in zip(entries, values, [math.inf, *values], strict=False):
        if not 0 <= value <= {"mx": 10, "qx": 1, "lx": before}[role]:
            raise table.error(
                entry,
                f"{value:g} is impossible for {role}. Rates are per person a year unless the"
                " heading says otherwise, as 'mx (per 1,000)', and survivors only fall.",
            )
    young = [v for v, (_, high) in zip(values, series.spans, strict=True) if high <= 80]
    if role == "mx" and max(young, default=0) > 1:
        raise table.error(
            entries[int(np.argmax(young))],
            f"{max(young):g} deaths for each person a year is impossible at this age. Put the unit"
            " in the heading, as 'mx (per 1,000)'.",
        )
    return values


def _check_named_risks(series: Series, values: ByBand, widths: ByBand) -> None:
    """`columns` may call a column of rates risks only if its values bear that out."""
    table, entry = series.table, series.records[0]["qx"]
    if headers.role_of(entry.heading, _COLUMNS) != "mx":
        return
    if values[-1] == 1 or table.has("lx") or np.any((widths > 2) & (values > _HIGHEST_RATE)):
        return
    if re.search(r"\bn?m ?\(?x", entry.heading.lower()):
        raise table.error(entry, "the heading says mx, not qx. Leave out columns, or correct it.")
    table.note(
        f"{table.name}: '{entry.heading}' is read as risks (qx), as asked, and not as rates."
    )


def _are_risks(series: Series, values: ByBand, widths: ByBand) -> bool:
    """Whether a column headed as a rate holds the risk of dying in each band. It says so."""
    table, heading = series.table, series.records[0]["mx"].heading
    if table.has("qx") and any(r["qx"].cell != r["mx"].cell for r in series.records):
        return False
    wide = np.isfinite(widths) & (widths > 2)
    why = ""
    if len(values) > 1 and values[-1] == 1 and values[-2] < 0.9:
        why = "it ends in exactly 1"
    elif (
        wide[:-1].any()
        and table.has("lx")
        and not any(cells.is_missing(r["lx"].cell) for r in series.records)
    ):
        alive = np.array([table.number(record["lx"]) for record in series.records])
        dying = 1 - alive[1:] / np.maximum(alive[:-1], 1e-300)
        if np.allclose(values[:-1][wide[:-1]], dying[wide[:-1]], rtol=0.1, atol=2e-5):
            why = "it is the share of survivors lost in each band"
    if why and "mx" not in _named(table):
        table.note(
            f"{table.name}: '{heading}' is read as the risk of dying in each band (qx), and not as"
            f' a yearly rate, since {why}. If it is a rate, give columns = {{ mx = "{heading}" }}.'
        )
        return True
    before_80 = np.array([high <= 80 for _, high in series.spans])
    if why or np.any(wide & before_80 & (values > _HIGHEST_RATE)):
        table.note(
            f"{table.name}: '{heading}' is read as a yearly rate, but looks like the risk of dying"
            f" in each band, since {why or 'it is so high'}. If so, give columns = {{ qx ="
            f' "{heading}" }}.'
        )
    return False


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
