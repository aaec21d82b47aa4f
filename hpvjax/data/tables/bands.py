"""Age bands for a table's rows, read together, as one band's meaning can depend on the next."""

import collections
import itertools
import math
import re
from collections.abc import Hashable, Iterable, Sequence

from hpvjax.data.tables import ages, cells, labels
from hpvjax.data.tables.ages import OPEN, Band
from hpvjax.data.tables.table import DataTable, Entry, Record, given

Span = tuple[float, float]
_UNKNOWN = ("unknown", "notstated", "ageunknown")


def age_entry(record: Record) -> Entry:
    return record.get("age") or record["age_from"]


def end_of(table: DataTable, record: Record) -> float:
    """The number in a column headed `to`, where an empty cell has no end."""
    endless = not given(record, "age_to") or cells.plain(record["age_to"].cell) == "inf"
    return math.inf if endless else table.number(record["age_to"])


def age_bands(table: DataTable, series: Sequence[str], *, open_ended: bool) -> list[Span | None]:
    """Each record's half-open band, or `None` for all ages. Bands of one `series` must not overlap.

    A row for all ages is left out beside its parts. A lone number is a lower edge. The last is
    open, unless the ages are single years and the table is not `open_ended`.
    """
    first = age_entry(table.records[0])
    if unit := re.search(r"\b(months|mois|meses|weeks|days)\b", cells.unaccented(first.heading)):
        raise table.error(first, f"these ages are in {unit[0]}. Give them in years.")

    def is_unknown(record: Record) -> bool:
        unknown = cells.plain(age_entry(record).cell) in _UNKNOWN
        return unknown and bool(
            table.publisher or not any(cells.readings(record["value"].cell).values())
        )

    table.leave_out(is_unknown, "of unknown age")
    labels.leave_out_totals(table, "age" if table.has("age") else "age_from", series)
    keys = [(labels.key_of(record, series), _written(table, record)) for record in table.records]
    written: dict[Hashable, dict[Band, Entry]] = collections.defaultdict(dict)
    for record, (key, band) in zip(table.records, keys, strict=True):
        if band:
            written[key].setdefault(band, age_entry(record))
    passed = collections.defaultdict(set)
    for record in table.passed:
        passed[labels.key_of(record, series)].add(ages.as_band(age_entry(record).cell))
    spans = {key: _resolve(table, own, passed[key], open_ended) for key, own in written.items()}
    return [band and spans[key][band] for key, band in keys]


def _written(table: DataTable, record: Record) -> Band | None:
    entry = age_entry(record)
    if "age" not in record and "age_to" in record:
        if (high := end_of(table, record)) < (low := table.number(entry)):
            problem = f"the band ends at {high:g}, before it begins at {low:g}."
            raise table.error(record["age_to"], problem)
        return Band(low, high, through=True)
    # Words such as `Not stated` can be left out. A number that is no band must be corrected.
    wordy = entry.cell and not ages.as_band(entry.cell) and not re.search(r"\d", entry.cell)
    return table.read(entry, ages.band, drop=wordy and {"age": entry.cell})


def _resolve(
    table: DataTable, bands: dict[Band, Entry], passed: Iterable[Band | None], open_ended: bool
) -> dict[Band, Span]:
    included = table.options["bands"] != "exclusive"
    real = [band for band in bands if band != OPEN]
    # One that was left out and takes in other rows is their sum, and not their neighbour.
    edges = [b for b in passed if b and not any(b.low <= r.low < (b.high or b.low) for r in real)]
    lows = sorted({band.low for band in (*real, *edges)} - {math.inf})
    highs = {band.high for band in real if band.through and band.high is not None}
    if not included and not highs & set(lows) and any(high + 1 in lows for high in highs):
        problem = "each band begins a year after the one before it ends, so none stops short."
        raise table.error(bands[real[0]], problem, without="bands")
    following = dict(itertools.pairwise(lows))
    ends = {band.high + (band.through and included) for band in real if band.high is not None}
    closed = all(b - a == 1 for a, b in following.items()) and (OPEN in bands or not open_ended)

    def span(band: Band) -> Span:
        if band == OPEN:
            return max((span(own)[1] for own in real), default=0), math.inf
        if band.high is None:
            return band.low, following.get(band.low, band.low + 1 if closed else math.inf)
        # ">75" follows on from "65-74" or from "66-75".
        low = band.low + (band.after and band.low not in ends)
        return low, band.high + (band.through and included)

    spans = {band: span(band) for band in bands}
    for (a, before), (b, after) in itertools.pairwise(
        sorted({spans[x]: bands[x] for x in bands}.items())
    ):
        if a[1] > b[0]:
            problem = f"the band '{after.cell}' overlaps '{before.cell}' in row {before.row}."
            if a[1] - b[0] == 1 and included:
                raise table.error(after, problem, bands="exclusive")
            widths = [min(high, 2 * ages.OLDEST) - low for low, high in (a, b)]
            wider = before if widths[0] > widths[1] else after
            raise table.error(after, problem, drop={"age": wider.cell})
    return spans
