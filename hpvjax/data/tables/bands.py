"""Age bands for a table's records, read together, as one band's meaning can depend on the next."""

import collections
import itertools
import math
import re
from collections.abc import Iterable, Sequence

from hpvjax.data.tables import ages, cells, labels
from hpvjax.data.tables.ages import OPEN, Band
from hpvjax.data.tables.table import Entry, Table, where

Span = tuple[float, float]
_NOT_YEARS = re.compile(r"\b(months|mois|meses|weeks|days)\b")
_UNKNOWN = ("unknown", "notstated", "ageunknown")


def age_bands(table: Table, series: Sequence[str], *, open_ended: bool) -> list[Span | None]:
    """Each record's half-open band, or `None` for all ages. Bands of one `series` must not overlap.

    A row for all ages is left out beside its parts. A lone number is a lower edge. The last is
    open, unless the ages are single years and the table is not `open_ended`.
    """

    def band_of(entry: Entry) -> Band | None:
        if unit := _NOT_YEARS.search(cells.unaccented(entry.heading)):
            raise table.error(entry, f"these ages are in {unit[0]}. Give them in years.")
        # Words such as `Not stated` can be left out. A number that is no band must be corrected.
        wordy = entry.cell and not re.search(r"\d", entry.cell)
        return table.read(entry, ages.band, drop=wordy and {"age": entry.cell})

    if (unknown := where(table.records["age"], lambda x: cells.plain(x) in _UNKNOWN)).any():
        empty = [not any(cells.readings(own.cell).values()) for own in table.records["value"]]
        table.leave_out(unknown & (bool(table.publisher) or empty), "of unknown age")
    labels.leave_out_totals(table, "age", series)
    every = labels.keys(table.melted, series)
    keys = list(zip(every[table.records.index], table.parsed("age", band_of), strict=True))
    written: dict[int, dict[Band, Entry]] = collections.defaultdict(dict)
    for record, (key, band) in zip(table.each(), keys, strict=True):
        if band and band not in written[key]:
            written[key][band] = table.label(record, "age")
    # A lone age ends at the next, even if that was left out.
    passed = collections.defaultdict(set)
    for key, cell in zip(every, table.melted.get("age", ()), strict=False):
        passed[key].add(ages.as_band(cell))
    spans = {key: _spans(table, own, passed[key], open_ended) for key, own in written.items()}
    return [band and spans[key][band] for key, band in keys]


def _spans(
    table: Table, bands: dict[Band, Entry], passed: Iterable[Band | None], open_ended: bool
) -> dict[Band, Span]:
    included, real = table.options["bands"] != "exclusive", [own for own in bands if own != OPEN]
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

    ordered = sorted({span(band): entry for band, entry in bands.items()}.items())
    for (a, before), (b, after) in itertools.pairwise(ordered):
        if a[1] > b[0]:
            problem = f"the band '{after.cell}' overlaps '{before.cell}' in row {before.row}."
            if a[1] - b[0] == 1 and included:
                raise table.error(after, problem, bands="exclusive")
            widths = [min(high, 2 * ages.OLDEST) - low for low, high in (a, b)]
            wider = before if widths[0] > widths[1] else after
            raise table.error(after, problem, drop={"age": wider.cell})
    return {band: span(band) for band in bands}
