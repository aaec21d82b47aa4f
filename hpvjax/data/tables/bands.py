"""Age bands for a table's rows, read together, as one band's meaning can depend on the next."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterable

from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.ages import OPEN, Band
from hpvjax.data.tables.refusals import Fix, Refusal
from hpvjax.data.tables.table import DataTable, Entry, Record

Span = tuple[float, float]
_UNKNOWN = ("unknown", "notstated", "ageunknown")


def is_aged(table: DataTable) -> bool:
    return table.has("age") or table.has("age_from")


def age_entry(record: Record) -> Entry:
    return record.get("age") or record["age_from"]


def as_written(record: Record) -> tuple[Hashable, ...]:
    """The same for two records whose ages are."""
    written = (record[role].cell for role in ("age", "age_from", "age_to") if role in record)
    return tuple(ages.as_band(cell) or cell for cell in written)


def age_bands(
    table: DataTable, series: Callable[[Record], Hashable], *, open_ended: bool = False
) -> list[Span | None]:
    """Each record's half-open band, or `None` for all ages. Bands of one `series` must not overlap.

    A row for all ages is left out beside its parts. A lone number is a lower edge. The last is
    open, unless the ages are single years and the table is not `open_ended`.
    """
    first = age_entry(table.records[0])
    if unit := re.search(r"\b(months|mois|meses|weeks|days)\b", cells.unaccented(first.heading)):
        raise table.error(first, f"these ages are in {unit[0]}. Give them in years.")
    unknown = [
        record
        for record in table.records
        if cells.plain(age_entry(record).cell) in _UNKNOWN
        if table.publisher or not any(cells.readings(record["value"].cell).values())
    ]
    table.leave_out(unknown, "of unknown age")
    keys = [(series(record), _written(table, record)) for record in table.records]
    parted = {key for key, band in keys if band}
    summed = [
        r for r, (key, band) in zip(table.records, keys, strict=True) if key in parted and not band
    ]
    table.leave_out(summed, "for all ages together")
    keys = [(key, band) for key, band in keys if band or key not in parted]
    written: dict[Hashable, dict[Band | None, Entry]] = {}
    for record, (key, band) in zip(table.records, keys, strict=True):
        written.setdefault(key, {}).setdefault(band, age_entry(record))
    passed: dict[Hashable, set[Band | None]] = {}
    for record in table.passed:
        passed.setdefault(series(record), set()).add(ages.as_band(age_entry(record).cell))
    spans = {
        key: _resolve(table, own, passed.get(key, ()), open_ended) for key, own in written.items()
    }
    for key, own in spans.items():
        _refuse_overlap(table, {span: written[key][band] for band, span in own.items() if span})
    return [spans[key][band] for key, band in keys]


def _written(table: DataTable, record: Record) -> Band | None:
    if "age" in record or "age_to" not in record:
        entry = age_entry(record)
        try:
            return table.read(entry, ages.band)
        except Refusal as error:
            if re.search(r"\d", entry.cell) or not entry.cell:
                raise
            raise Refusal(error.problem, _dropping(entry)) from None
    low, end = table.number(record["age_from"]), record["age_to"]
    if cells.is_missing(end.cell) or cells.plain(end.cell) == "inf":
        return Band(low, math.inf)
    if (high := table.number(end)) < low:
        raise table.error(end, f"the band ends at {high:g}, before it begins at {low:g}.")
    return Band(low, high, through=True)


def _resolve(
    table: DataTable,
    bands: dict[Band | None, Entry],
    passed: Iterable[Band | None],
    open_ended: bool,
) -> dict[Band | None, Span | None]:
    included = table.options.bands == "inclusive"
    real = [band for band in bands if band and band != OPEN]
    # One that was left out and takes in other rows is their sum, and not their neighbour.
    edges = [
        b.low for b in passed if b and not any(b.low <= r.low < (b.high or b.low) for r in real)
    ]
    lows = sorted({band.low for band in real} | set(edges) - {math.inf})
    highs = {band.high for band in real if band.through and band.high is not None}
    if not included and not highs & set(lows) and any(high + 1 in lows for high in highs):
        raise table.error(
            bands[real[0]],
            "each band begins a year after the one before it ends, so none stops short.",
            {"bands": None},
        )
    following = dict(itertools.pairwise(lows))
    ends = {band.high + (band.through and included) for band in real if band.high is not None}
    single_years = all(b - a == 1 for a, b in following.items()) and (
        OPEN in bands or not open_ended
    )

    def span(band: Band) -> Span:
        if band == OPEN:
            return max((span(own)[1] for own in real), default=0), math.inf
        if band.high is None:
            return band.low, following.get(band.low, band.low + 1 if single_years else math.inf)
        # ">75" follows on from "65-74" or from "66-75".
        low = band.low + (band.after and band.low not in ends)
        return low, band.high + (band.through and included)

    return {band: band and span(band) for band in bands}


def _refuse_overlap(table: DataTable, spans: dict[Span, Entry]) -> None:
    for before, after in itertools.pairwise(sorted(spans)):
        if before[1] > after[0]:
            first, second = spans[before], spans[after]
            widths = [min(high, 2 * ages.OLDEST) - low for low, high in (before, after)]
            short: Fix = {"bands": "exclusive"}
            wider = _dropping(first if widths[0] > widths[1] else second)
            raise table.error(
                second,
                f"the band '{second.cell}' overlaps '{first.cell}' in row {first.row}.",
                short
                if before[1] - after[0] == 1 and table.options.bands == "inclusive"
                else wider,
            )


def _dropping(entry: Entry) -> Fix:
    return {"drop": {"age": entry.cell}}
