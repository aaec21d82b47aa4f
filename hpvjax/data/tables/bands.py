"""Age bands for a table's rows, read together, as one band's meaning can depend on the next."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Hashable

from hpvjax.core.errors import InputError
from hpvjax.data.tables import advice, ages, cells
from hpvjax.data.tables.ages import Band
from hpvjax.data.tables.table import DataTable, Entry, Record

Span = tuple[float, float]


def age_bands(
    table: DataTable, series: Callable[[Record], Hashable], *, open_ended: bool = False
) -> list[Span | None]:
    """Each record's half-open band, or `None` for all ages. Bands of one `series` must not overlap.

    A lone number is a lower edge. The last is open, unless the ages are single years and the
    table is not `open_ended`.
    """
    if not (table.has("age") or table.has("age_from")):
        return [None] * len(table.records)
    first = age_entry(table.records[0])
    if unit := re.search(r"\b(months|mois|meses|weeks|days)\b", cells.unaccented(first.heading)):
        raise table.error(first, f"these ages are in {unit[0]}. Give them in years.")
    written: dict[Hashable, dict[Band | None, Entry]] = {}
    for record in table.records:
        written.setdefault(series(record), {})[_written(table, record)] = age_entry(record)
    for record in table.ages if table.ages is not table.records else ():
        own = written.get(series(record))
        if own and "age_to" not in record and (edge := _edge(age_entry(record), own)):
            own.setdefault(edge, age_entry(record))
    spans = {key: _resolve(table, list(bands), open_ended) for key, bands in written.items()}
    found = [spans[series(record)][_written(table, record)] for record in table.records]
    kept: dict[Hashable, dict[Span, Entry]] = {}
    for record, span in zip(table.records, found, strict=True):
        kept.setdefault(series(record), {}).setdefault(span or (0, math.inf), age_entry(record))
    for spanned in kept.values():
        _refuse_overlap(table, spanned)
    return found


def age_entry(record: Record) -> Entry:
    return record.get("age") or record["age_from"]


def _edge(left_out: Entry, bands: Collection[Band | None]) -> Band | None:
    """Where an age that was left out still ends a lone age before it, which must not widen."""
    band = ages.as_band(left_out.cell)
    if band is None and (digits := re.search(r"\d+", cells.text(left_out.cell))):
        band = Band(float(digits[0]), None)
    # One that takes in other rows is their sum, and not their neighbour.
    if band is None or any(b and band.low <= b.low < (band.high or band.low) for b in bands):
        return None
    return Band(band.low, None)


def _written(table: DataTable, record: Record) -> Band | None:
    if "age" in record or "age_to" not in record:
        entry = age_entry(record)
        try:
            return table.read(entry, ages.band)
        except InputError as error:
            if cells.is_missing(entry.cell) or re.search(r"\d", cells.text(entry.cell)):
                raise
            raise InputError(f"{error} Or leave it out, as {_dropping(table, entry)}.") from None
    low, end = table.number(record["age_from"]), record["age_to"]
    if cells.is_missing(end.cell) or cells.plain(end.cell) == "inf":
        return Band(low, math.inf)
    if (high := table.number(end)) < low:
        raise table.error(end, f"the band ends at {high:g}, before it begins at {low:g}.")
    return Band(low, high, through=True)


def _resolve(
    table: DataTable, bands: list[Band | None], open_ended: bool
) -> dict[Band | None, Span | None]:
    included = table.form.bands == "inclusive"
    real = [band for band in bands if band is not None]
    lows = sorted({band.low for band in real})
    highs = {band.high for band in real if band.through and band.high is not None}
    if not included and not highs & set(lows) and any(high + 1 in lows for high in highs):
        raise InputError(
            f"{table.name}: each band begins a year after the one before it ends, against bands ="
            ' "exclusive". Leave out bands.'
        )
    following = dict(itertools.pairwise(lows))
    ends = {band.high + (band.through and included) for band in real if band.high is not None}
    single_years = all(b - a == 1 for a, b in following.items()) and not open_ended

    def span(band: Band) -> Span:
        if band.high is None:
            last = band.low + 1 if single_years else math.inf
            return band.low, following.get(band.low, last)
        # ">75" follows on from "65-74" or from "66-75".
        return band.low + (band.after and band.low not in ends), band.high + (
            band.through and included
        )

    return {band: band and span(band) for band in bands}


def _refuse_overlap(table: DataTable, spans: dict[Span, Entry]) -> None:
    for before, after in itertools.pairwise(sorted(spans)):
        if before[1] <= after[0]:
            continue
        first, second = spans[before], spans[after]
        widths = [min(high, 2 * ages.OLDEST) - low for low, high in (before, after)]
        wider = first if widths[0] > widths[1] else second
        fix = f"Correct one, or leave one out, as {_dropping(table, wider)}."
        if before[1] - after[0] == 1 and table.form.bands == "inclusive":
            fix = (
                'If a band stops short of its second age, add bands = "exclusive". Otherwise'
                " correct it."
            )
        raise table.error(
            second,
            f"the band '{cells.text(second.cell)}' overlaps '{cells.text(first.cell)}' in row"
            f" {first.row}. {fix}",
        )


def _dropping(table: DataTable, entry: Entry) -> str:
    """The `drop` option that adds this age to any that are already left out."""
    key = "age" if table.has("age") else entry.heading
    already = (table.form.drop or {}).get(key, [])
    listed = list(already) if isinstance(already, list | tuple | set) else [already]
    return advice.option(
        "drop", table.form.drop, {key: [*listed, entry.cell] if listed else entry.cell}
    )
