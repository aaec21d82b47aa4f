"""Reading HIV's incidence and treatment by year, age and sex."""

import re
from typing import Any

import numpy as np

from hpvjax.core.demography import Rates
from hpvjax.core.errors import match_name
from hpvjax.data.by_sex import SEXES, Sources, read_series, stand_ins
from hpvjax.data.tables import records
from hpvjax.data.tables.options import Options, Reader
from hpvjax.data.tables.table import Entry, Table
from hpvjax.data.tables.units import Units

_EITHER, _OTHER = "HIV's incidence or the share on treatment", "prevalence deaths infection cancer"
_QUANTITIES = {
    name: records.Quantity(what, "hiv", {own: f"{_OTHER} {rivals}"}, shapes="rate share")
    for name, what, own, rivals in (
        ("incidence", "cases", "cases", "treatment covered"),
        ("treatment", "treatment coverage", "treatment covered coverage", "cases"),
        (_EITHER, "", "cases treatment covered", ""),
    )
}
# Projections of treatment run a little over 100%, where their denominator is too low.
_OVERSHOOT = 1.1
# Few epidemics have had a yearly incidence this high in any band.
_HIGH_INCIDENCE = 0.1


def read_hiv(source: Sources, *, per: float | None = None, **form: Any) -> Rates:
    """HIV's incidence, or the share of people with it on treatment, by year, age and sex.

    Args:
        source: A file's path or a data frame, or one for each sex. Years may run down a column or
            across the top.
        per: 1000 for rates for each 1,000 people, in a table that does not say so. It is an error
            if the table gives another unit.
        **form: The options of every file, such as `unit="percent"`. For a table that does not
            say, also `age`, `sex` and `quantity` (`incidence` or `treatment`).

    Returns:
        The table, for the lifecourse model's `with_hiv`.

    Raises:
        InputError: If the table has no years or ages, or a value is impossible.

    Examples:
        >>> rows = {"year": [1990, 2020], "age": "15-49", "female": [9, 4], "male": [6, 2]}
        >>> hpv.read_hiv(pd.DataFrame(rows), per=1000).values["female"].tolist()
        [[0.009], [0.004]]
    """
    return HIV(source, per=per, **form)


def _rates(source: Sources, options: Options) -> Rates:
    years = read_series(source, options, _select, yearly=True)
    every = [series.edges for found in years.values() for series in found.values()]
    edges = np.unique(np.concatenate(every))
    shares = {id(table): _shares(table) for table in options.tables}
    values: dict[str, list[np.ndarray]] = {sex: [] for sex in SEXES}
    for found in years.values():
        for sex, whose in stand_ins(found).items():
            own = [0.0, *map(shares[id(found[whose].table)].__getitem__, found[whose].entries), 0.0]
            # A band's rate holds throughout it, so splitting it changes nothing.
            values[sex].append(np.take(own, found[whose].edges.searchsorted(edges[:-1], "right")))
    if len({(own[0], own[-1]) for own in every}) > 1:
        note = "it does not cover the same ages for each sex and year. Those left out are given 0."
        options.tables[0].note(note)
    return Rates(np.array(list(years), float), edges, {s: np.stack(x) for s, x in values.items()})


HIV = Reader(_rates, "sex age per quantity")


def _select(table: Table) -> None:
    names = ["incidence", "treatment"]
    stated = table.options["quantity"] and match_name("quantity", table.options["quantity"], names)
    wanted = {name: _QUANTITIES[name] for name in names if stated in (name, None)}
    kinds = records.usable(table, wanted, stated or _EITHER, "value")
    kinds, (name, *others) = records.stated_in(table, wanted, kinds, _EITHER)
    if others:
        raise table.error(None, "has both incidence and treatment.", quantity=names)
    records.select(table, {name: _QUANTITIES[name]}, kinds)


def _shares(table: Table) -> dict[Entry, float]:
    written, quantity = table.records["value"].tolist(), table.first.meaning.quantity
    entries = [_bounded(table, entry) for entry in written]
    units, values = Units(table, "share"), np.array(list(map(table.number, entries)))
    highest = entries[values.argmax()]
    size = units.size(highest)
    if quantity == "treatment" and size not in (None, 1, 100):
        raise table.error(highest, f"treatment is a share, not per {size:g}.", without="per")
    most = values.max()
    if not size and quantity != "incidence" and 1 < most <= _OVERSHOOT and np.median(values) > 0.25:
        table.note(f"shares above 1, as in row {highest.row}, are read as 1.")
        capped = (1.0 if table.number(own) > 1 else units.share(own, like=own) for own in entries)
        return dict(zip(written, capped, strict=True))
    if not size and most > {"incidence": _HIGH_INCIDENCE, "treatment": 100}.get(quantity or "", 1):
        raise table.error(highest, f"nothing gives the unit of {highest.cell}.", per=[1000, 100, 1])
    return dict(zip(written, map(units.share, entries), strict=True))


def _bounded(table: Table, entry: Entry) -> Entry:
    """`<0.01` as half of its bound, and `>98` as its bound."""
    if not (match := re.fullmatch(r"([<>]) ?(.+?)(%?)", entry.cell)):
        return entry
    value = table.number(entry._replace(cell=match[2])) / (2 if match[1] == "<" else 1)
    table.note(f"'{entry.cell}' is read as {value:g}.")
    return entry._replace(cell=f"{value:.12e}{match[3]}")
