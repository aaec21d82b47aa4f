"""Age bands for a table's rows, read together, as one band's meaning can depend on the next."""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable

from hpvjax.io import cells
from hpvjax.io.cells import Band, CellError
from hpvjax.io.table import DataTable, Entry, Record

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
    written: dict[Hashable, dict[Band | None, Entry]] = {}
    for record in table.records:
        written.setdefault(series(record), {})[_written(table, record)] = _entry(record)
    for record in table.ages if table.ages is not table.records else ():
        # A lone age that was left out still ends the band before it.
        with contextlib.suppress(CellError):
            band = cells.band(_entry(record).cell)
            if band and band.high is None and "age_to" not in record and series(record) in written:
                written[series(record)][band] = _entry(record)
    spans = {key: _resolve(table, list(bands), open_ended) for key, bands in written.items()}
    found = [spans[series(record)][_written(table, record)] for record in table.records]
    kept: dict[Hashable, dict[Span, Entry]] = {}
    for record, span in zip(table.records, found, strict=True):
        kept.setdefault(series(record), {}).setdefault(span or (0, math.inf), _entry(record))
    for own in kept.values():
        _refuse_overlap(table, own)
    return found


def _entry(record: Record) -> Entry:
    return record.get("age") or record["age_from"]


def _written(table: DataTable, record: Record) -> Band | None:
    if "age" in record or "age_to" not in record:
        return table.read(_entry(record), cells.band)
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
        wider = first if before[1] - before[0] > after[1] - after[0] else second
        fix = f'Correct one, or leave one out, as drop = {{ age = "{cells.text(wider.cell)}" }}.'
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
