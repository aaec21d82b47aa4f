"""Reading HIV's incidence and treatment by year, age and sex."""

import functools
import math
import re
from typing import Any

import numpy as np

from hpvjax.core.demography import Rates
from hpvjax.core.errors import InputError
from hpvjax.data.by_sex import SEXES, Series, Sources, by_year, stand_ins
from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.columns import Wanted
from hpvjax.data.tables.grid import Source
from hpvjax.data.tables.headers import LABELS, PERCENT, Scale
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.table import DataTable, Entry, Form, Record, tell
from hpvjax.data.tables.units import Proportions, marked_units, refuse_other_unit

_VALUES = (
    "incidence hivincidence incidencerate incidencia incidenceduvih tauxdincidence tasadeincidencia"
    " taxadeincidencia artcoverage coverage couverture cobertura art treatment rate value obsvalue"
)
_INCIDENCE = re.compile("inciden")
_TREATMENT = re.compile(r"\b(art|arv|tarv?)\b|antiretro|treat|trait|trata|cover|couvert|cobert")
_OTHER = re.compile(r"preval|death|deces|muertes|obitos|mortali|living with|plhiv|infec[ct]io")
_OVERSHOOT = 1.1
_SIZES: dict[str | None, float] = {"percent": 100, "fraction": 1}
# Few epidemics have had a yearly incidence this high in any band.
_HIGH_INCIDENCE = 0.1
_WANTED = Wanted(
    LABELS | {"indicator": "indicator indicatorname indicateur indicador", "value": _VALUES},
    by_sex=True,
)


def read_hiv(source: Sources, *, per: float | None = None, **form: Any) -> Rates:
    """HIV's incidence, or the share of people with it on treatment, by year, age and sex.

    Args:
        source: A file's path or a data frame, or one for each sex. Years may run down a column or
            across the top.
        per: 1000 for rates for each 1,000 people, in a table that does not say so. It is an error
            if the table gives another unit.
        **form: The options of `Form`, such as `unit="percent"`.

    Returns:
        The table, for the lifecourse model's `with_hiv`.

    Raises:
        InputError: If the table has no years or ages, or a value is impossible.

    Examples:
        >>> rows = {"year": [1990, 2020], "age": "15-49", "female": [9, 4], "male": [6, 2]}
        >>> hpv.read_hiv(pd.DataFrame(rows), per=1000).values["female"].tolist()
        [[0.009], [0.004]]
    """
    found, tables = hiv_with_tables(source, per=per, **form)
    tell(*tables)
    return found


def hiv_with_tables(
    source: Sources, *, per: float | None = None, **form: Any
) -> tuple[Rates, list[DataTable]]:
    if per is not None and not 0 < per < math.inf:
        raise InputError(f"per must be above 0, not {per}.")
    if per is not None and (unit := Form.of(form).unit) and per != _SIZES[unit]:
        raise InputError(f'per = {per:g} and unit = "{unit}" disagree. Give only one.')
    years, tables = by_year(source, functools.partial(_read, form=form))
    every = [series for found in years.values() for series in found.values()]
    edges = np.unique([edge for series in every for span in series.spans for edge in span])
    # The unit is judged once for each file, from all its years.
    read = {
        id(entry): share
        for table in tables
        for entry, share in table.interpret(
            ["value"], functools.partial(_shares, table, every, per)
        )
    }
    values: dict[str, list[np.ndarray]] = {sex: [] for sex in SEXES}
    for found in years.values():
        for sex, whose in stand_ins(found).items():
            series = found[whose]
            shares = [read[id(record["value"])] for record in series.records]
            # A band's rate holds throughout it, so splitting it changes nothing.
            starts = [*(low for low, _ in series.spans), series.spans[-1][1]]
            values[sex].append(np.pad(shares, 1)[np.searchsorted(starts, edges[:-1], "right")])
    if len({(series.spans[0][0], series.spans[-1][1]) for series in every}) > 1:
        tables[0].note(
            f"{tables[0].name} does not cover the same ages for each sex and year. Ages that are "
            "left out are given 0."
        )
    stacked = {sex: np.stack(rows) for sex, rows in values.items()}
    return Rates(np.array(list(years), float), edges, stacked), tables


def _read(source: Source, form: Any) -> tuple[DataTable, str]:
    table = read_table(source, _WANTED, Form.of(form))
    if not table.has("value"):
        table.spare = {h: own for h, own in table.spare.items() if not _other_thing(h)}
        raise table.lacks("incidence or coverage, as a rate or a share", "value")
    _check_subject(table)
    return table, "value"


def _other_thing(label: str) -> bool:
    """Whether a label is of prevalence, deaths or a number of people."""
    words, unit = _words(label), headers.stated_unit(label)
    if unit and not _is_rate(unit):
        return True
    if _INCIDENCE.search(words) or _TREATMENT.search(words):
        return False
    # New infections for each 1,000 are incidence.
    return bool((other := _OTHER.search(words)) and not (unit and other[0].startswith("infec")))


def _is_rate(unit: Scale) -> bool:
    return unit.per or unit.words[0] in "x×"


def _words(label: str) -> str:
    return cells.unaccented(label).replace("_", " ")


def _check_subject(table: DataTable) -> None:
    """The table must hold incidence or treatment, and only one of them."""
    entry = table.records[0]["value"]
    labels = [*dict.fromkeys(r["value"].heading for r in table.records), *table.values("indicator")]
    said = [own for own in (_INCIDENCE, _TREATMENT) if own.search(_words(" ".join(labels)))]
    # A title speaks only where the columns do not, and its unit may stand in a heading.
    unit = headers.stated_unit(entry.heading)
    titled = [] if said else [f"{table.title} {unit.words if unit else ''}".strip()]
    for label in labels + [own for own in titled if _OTHER.search(_words(own))]:
        if _other_thing(label):
            raise table.error(
                entry,
                f"'{label}' is neither a rate of new infections nor the share on treatment. Give"
                " one of those, or choose its rows with keep.",
            )
    for other in {_INCIDENCE, _TREATMENT} - set(said) if said else ():
        rivals = [heading for heading in table.spare if other.search(_words(heading))]
        if rivals and not table.names("value"):
            raise InputError(
                f"{table.name} has both '{entry.heading}' and '{rivals[0]}'. Say which to read, as"
                f' columns = {{ value = "{entry.heading}" }}.'
            )


def _kind(table: DataTable) -> re.Pattern[str] | None:
    """`_INCIDENCE` or `_TREATMENT`, if the table's words name just one."""
    labels = " ".join([table.records[0]["value"].heading, *table.values("indicator")])
    for words in map(_words, (labels, table.title)):
        if said := [own for own in (_INCIDENCE, _TREATMENT) if own.search(words)]:
            return None if said[1:] else said[0]
    return None


def _units(table: DataTable, records: list[Record]) -> list[Scale | None]:
    """Each value's unit: from its own sign, its column or row, or else the title."""
    entries = [record["value"] for record in records]
    titled = headers.stated_unit(table.title)
    titled = titled if titled and _is_rate(titled) else None
    found = []
    for record, entry, unit in zip(records, entries, marked_units(table, entries), strict=True):
        if "indicator" in record:
            unit = unit or headers.stated_unit(record["indicator"].cell)
        if "%" in cells.text(entry.cell):
            if unit and unit.size not in _SIZES.values():
                raise table.error(entry, f"a percentage is marked '{unit.words}'. Correct one.")
            unit = PERCENT
        if unit and not _is_rate(unit):
            raise table.error(entry, f"the values are marked '{unit.words}'. Give rates or shares.")
        found.append(unit or titled)
    return found


def _shares(table: DataTable, every: list[Series], per: float | None) -> list[tuple[Entry, float]]:
    """Each of the table's values that is in use, as a share."""
    used = {id(record) for series in every for record in series.records}
    records = [record for record in table.records if id(record) in used]
    entries, units = [record["value"] for record in records], _units(table, records)
    for entry, unit in zip(entries, units, strict=True):
        if unit and per not in (None, unit.size):
            against = f"the values are marked '{unit.words}', against per = {per:g}."
            raise table.error(entry, f"{against} Leave out per.")
        # A workbook's cell shown as 4.6% holds a fraction, so it agrees with either unit.
        if not cells.is_exact(entry.cell):
            refuse_other_unit(table, entry, unit)
    sizes = [unit.size if unit else per for unit in units]
    if _kind(table) is _TREATMENT:
        if per not in (None, 1, 100) and not all(units):
            raise table.error(entries[0], f"treatment is a share, not per {per:g}. Leave out per.")
        typed = [entry for entry in entries if "%" not in cells.text(entry.cell)]
        if 100 in sizes and typed and 0 < max(map(table.figure, entries)) <= 1:
            table.note(f"{table.name} is read in percent, so treatment never passes 1%.")
    if not any(sizes):
        return list(zip(entries, _unmarked(table, records), strict=True))
    shares = []
    for entry, size in zip(entries, sizes, strict=True):
        value = table.figure(entry)
        size = size or _SIZES.get(table.form.unit)
        if value and not size:
            raise table.error(entry, "this value has no unit, but others do. Give it one.")
        if not 0 <= value <= (size or 1):
            raise table.error(entry, f"{value:g} in {size:g} is impossible. Correct it.")
        shares.append((entry, value / (size or 1)))
    return shares


def _unmarked(table: DataTable, records: list[Record]) -> list[float]:
    """The shares of a table that gives no unit, whose values must show it."""
    entries = [record["value"] for record in records]
    shares = np.array(list(map(table.figure, entries)))
    # Projections of treatment run a little over 100%, where their denominator is too low.
    over = shares.min() >= 0 and 1 < shares.max() <= _OVERSHOOT and np.median(shares) > 0.25
    if _kind(table) is _INCIDENCE and not table.form.unit and shares.max() > _HIGH_INCIDENCE:
        raise table.error(
            entries[int(shares.argmax())],
            f"nothing says whether an incidence of {shares.max():g} is in percent or for each"
            " 1,000. Give per = 100 or per = 1000, or per = 1 for a fraction.",
        )
    if over and table.form.unit != "percent":
        row = entries[int(shares.argmax())].row
        table.note(f"{table.name}: shares above 1, as in row {row}, are read as 1.")
        return shares.clip(max=1).tolist()
    return list(map(Proportions(table, "value", records), entries))
