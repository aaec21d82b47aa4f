"""Reading surveys and registry counts as observations."""

import collections
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.inference.observations import PROPORTIONS, Kind, Observations, Row, RowError
from hpvjax.io import cells, headers
from hpvjax.io.grid import Source
from hpvjax.io.headers import LABELS
from hpvjax.io.labels import row_labels
from hpvjax.io.reader import read_table
from hpvjax.io.table import DataTable, Entry, Form, Record

_ROLES = {
    **LABELS,
    "group": "group stratum riskgroup subgroup",
    "site": "site anatomicalsite anatomicsite",
    "status": "status jointstatus",
    "type": "type genotype hpvtype",
    "quantity": "quantity name indicator outcome",
    "measure": "measure variable statistic",
    "positive": (
        "positive positives npositive numberpositive nopositive pos npos hpvpositive infected cases"
        " cancers count events"
    ),
    "tested": (
        "tested ntested numbertested notested samplesize n sample total denominator participants"
    ),
    "value": (
        "value prevalence hpvprevalence prev estimate proportion share incidence percent percentage"
        " rate"
    ),
    "low": (
        "low lower lowerci cilower cilow lowci lcl lci ll lb lowerbound lowerlimit lower95"
        " lower95ci 95cilower"
    ),
    "high": (
        "high upper upperci ciupper cihigh highci ucl uci ul ub upperbound upperlimit upper95"
        " upper95ci 95ciupper"
    ),
    "interval": "interval ci 95ci ci95 confidenceinterval",
    "sd": "sd se standarderror standarddeviation stderr",
}
_LABELS = ("sex", "group", "site", "type", "year")
_STATED = (*_LABELS, "quantity", "youngest", "tested", "sd", "cv", "ignore")
_NUMERIC = ("positive", "tested", "value", "low", "high", "sd")
_WITH_INTERVAL = re.compile(r"(.*?\d\s*%?)\s*([(\[].*[)\]])")


def read_observations(
    source: Source,
    *,
    quantity: str | None = None,
    sex: str | None = None,
    group: str | None = None,
    site: str | None = None,
    type: str | int | None = None,
    year: float | None = None,
    youngest: float | None = None,
    tested: float | None = None,
    sd: float | None = None,
    cv: float | None = None,
    ignore: Sequence[str] = (),
    **form: Any,
) -> Observations:
    """Read a CSV, TSV or xlsx file, or a data frame. Anything left out raises a warning.

    Args:
        source: The file's path, or a data frame.
        quantity: What the values are, if the file does not say: `prevalence`, `cancer_cases`,
            `cancer_incidence`, `type_share`, `status` or `clearance`.
        sex: The sex of every row, if the file has no such column.
        group: Likewise the group.
        site: Likewise the site.
        type: Likewise the HPV type.
        year: Likewise the year.
        youngest: The youngest age surveyed, where a band such as `<25` begins.
        tested: The sample size of each row, for values with no measure of precision.
        sd: Or their standard deviation.
        cv: Or their coefficient of variation; for case counts, the variation beyond Poisson.
        ignore: Labels to disregard, for a model that lacks them: `age`, `type` or `year`.
        **form: The options of `Form`: `columns`, `keep`, `drop`, `unit`, `decimal` and others.
    """
    found, table = observations_with_table(
        source, quantity=quantity, sex=sex, group=group, site=site, type=type, year=year,
        youngest=youngest, tested=tested, sd=sd, cv=cv, ignore=ignore, **form,
    )  # fmt: skip
    tell(table)
    return found


def tell(table: DataTable) -> None:
    """Warn a reader's caller of whatever was left out."""
    for note in table.notes:
        warnings.warn(note, HpvjaxWarning, stacklevel=3)


def observations_with_table(source: Source, **options: Any) -> tuple[Observations, DataTable]:
    """`read_observations`, with the table that says how the file was read."""
    stated = {name: value for name in _STATED if (value := options.pop(name, None)) is not None}
    table = read_table(source, _ROLES, Form.of(options))
    if not (table.has("positive") or table.has("value") or table.has("interval")):
        raise table.lacks("the number positive, or the prevalence", "positive")
    table.without_missing(["tested", "age", "positive" if table.has("positive") else "value"])
    _unpack(table)
    for role in stated.keys() & {*_LABELS, "tested", "sd"}:
        if table.has(role):
            raise InputError(
                f"{table.name} has its own {role} column, so leave out {role} = {stated[role]!r}."
                " To choose rows, use keep."
            )
    labels = row_labels(table, stated)
    found = table.interpret(_NUMERIC, lambda: _build(table, labels, stated))
    _refuse_totals(table, found)
    _note_repeats(table, found)
    return found, table


def _unpack(table: DataTable) -> None:
    """Give their own entries to the parts of `107/2344`, `4.6 (3.8-5.5)` and `[0.12, 0.25]`."""
    for record in table.records:
        if "value" not in record and "positive" not in record:
            record["value"] = record["_midpoint"] = record["interval"]
        elif (entry := record.get("value")) and isinstance(written := entry.cell, str):
            if "tested" not in record and re.fullmatch(r"[^/]*\d\s*/\s*\d[^/]*", written):
                record["positive"], record["tested"] = (
                    entry._replace(cell=part.strip()) for part in written.split("/")
                )
            elif match := _WITH_INTERVAL.fullmatch(written):
                record["value"], record["interval"] = (
                    entry._replace(cell=match[1]),
                    entry._replace(cell=match[2]),
                )
            elif written.startswith("["):
                record["interval"], record["_midpoint"] = entry, entry
        if (entry := record.get("interval")) and not cells.is_missing(entry.cell):
            record["low"], record["high"] = (
                entry._replace(cell=end) for end in table.read(entry, cells.interval_ends)
            )


def _build(table: DataTable, labels: list[dict[str, Any]], stated: dict[str, Any]) -> Observations:
    """The rows, in the file's order, built in one batch for each kind of likelihood."""
    batches: dict[tuple[str, ...], list[tuple[int, dict[str, Any]]]] = {}
    for index, (record, own) in enumerate(zip(table.records, labels, strict=True)):
        maker, numbers = _numbers(table, record, own["quantity"], stated)
        batches.setdefault((maker, own["quantity"], *numbers), []).append((index, own | numbers))
    table.check_one_unit(
        [
            r["value"]
            for r, own in zip(table.records, labels, strict=True)
            if "value" in r and "positive" not in r and own["quantity"] in PROPORTIONS
        ]
    )
    first = table.records[0].get("value") or table.records[0]["positive"]
    table.check_scale(first, "Give plain counts, or incidence per 100,000.")
    unmarked = not (
        table.form.unit or headers.says_percent(first.heading) or "%" in cells.text(first.cell)
    )
    if (
        unmarked
        and not table.has("positive")
        and labels[0]["quantity"] in PROPORTIONS
        and headers.says_percent(table.title)
    ):
        raise table.error(
            first,
            'the title says percent, but the column does not. Add unit = "percent" or "fraction".',
        )
    rows: dict[int, Row] = {}
    for (maker, *_), members in batches.items():
        columns = {name: [given[name] for _, given in members] for name in members[0][1]}
        try:
            built = getattr(Observations, maker)(**columns)
        except RowError as error:
            record = table.records[members[error.index][0]]
            entry = record.get(error.column) or record.get("positive") or record["value"]
            raise table.error(entry, error.problem) from None
        rows.update(zip((index for index, _ in members), built.rows, strict=True))
    return Observations(tuple(rows[index] for index in range(len(rows))))


def _numbers(
    table: DataTable, record: Record, quantity: str, stated: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The constructor of `Observations` that suits a row, and its numbers."""

    def given(role: str) -> bool:
        return role in record and not cells.is_missing(record[role].cell)

    entry = record["positive"] if given("positive") or "value" not in record else record["value"]
    counted = entry is record.get("positive")
    if counted and quantity == "prevalence" and stated.keys() & {"cv", "sd"} and given("tested"):
        share = table.number(entry) / max(table.number(record["tested"]), 1e-300)
        return "estimates", {"value": share} | {n: stated[n] for n in ("sd", "cv") if n in stated}
    if quantity in ("cancer_cases", "cancer_deaths") and (given("sd") or "sd" in stated):
        return "estimates", {
            "value": table.number(entry),
            "sd": stated.get("sd") or table.number(record["sd"]),
        }
    if quantity in ("status", "clearance") or (
        quantity == "type_share" and counted and not given("tested")
    ):
        return "categories", {"count": table.number(entry)}
    if quantity in ("cancer_cases", "cancer_deaths") and not given("low"):
        return "events", {"count": table.number(entry), "cv": stated.get("cv", 0.0)}
    if counted and "tested" not in record and "tested" not in stated:
        raise table.lacks("the number tested", "tested")
    if counted:
        return "counts", {
            "positive": table.number(entry),
            "tested": stated.get("tested") or table.number(record["tested"]),
        }

    def scaled(other: Entry) -> float:
        return (
            table.proportion(other, like=entry) if quantity in PROPORTIONS else table.number(other)
        )

    ends: dict[str, float] = {
        role: scaled(record[role])
        for role in ("low", "high")
        if given("low") or given("high")
        if role in record
    }
    if "low" in ends and (level := headers.confidence(record["low"].heading)) != 95:
        raise table.error(
            record["low"], f"this is a {level:g}% interval. Give a 95% one, or the sample size."
        )
    value = (ends["low"] + ends["high"]) / 2 if "_midpoint" in record else scaled(entry)
    if "cv" in stated or "sd" in stated:
        return "estimates", {"value": value} | {
            name: stated[name] for name in ("sd", "cv") if name in stated
        }
    if quantity in PROPORTIONS and (given("tested") or "tested" in stated):
        size = stated.get("tested") or table.number(record["tested"])
        return "counts", {"positive": value * size, "tested": size}
    if len(ends) == 2:
        return "intervals", {"value": value, **ends}
    if given("sd"):
        return "estimates", {"value": value, "sd": scaled(record["sd"])}
    sample = "the sample size, as tested = 1000; " * (quantity in PROPORTIONS)
    raise table.error(
        entry,
        "nothing says how precise this value is. Add columns for its 95% interval, or state one "
        f"of: {sample}a coefficient of variation, as cv = 0.1; a standard deviation, as sd = 0.01.",
    )


def _refuse_totals(table: DataTable, found: Observations) -> None:
    """A row that only adds up the sexes would count everyone twice."""
    sizes: dict[Any, dict[Any, float]] = {}
    for row in found.rows:
        if row.kind is Kind.BINOMIAL:
            sizes.setdefault((row.selection._replace(group=None), row.year), {})[
                row.selection.group
            ] = row.size
    for record, row in zip(table.records, found.rows, strict=True):
        parts = sizes.get((row.selection._replace(group=None), row.year), {})
        if (
            row.selection.group == "total"
            and len(parts) > 2
            and math.isclose(2 * row.size, sum(parts.values()), rel_tol=1e-3)
        ):
            entry = record.get("group") or record.get("sex") or record["site"]
            raise table.error(
                entry,
                "this row adds up the others, so they would count twice. Add drop = {"
                f' "{entry.heading}" = "{cells.text(entry.cell)}" }}.',
            )


def _note_repeats(table: DataTable, found: Observations) -> None:
    """Rows about the same people count as separate samples, which the user may not intend."""
    counts = collections.Counter((row.selection, row.year) for row in found.rows)
    if repeated := sum(count for count in counts.values() if count > 1):
        table.notes.append(
            f"{table.name}: {repeated:,} rows share their labels with another, and count as"
            " separate samples of one population. If they are not, choose rows with keep."
        )
    if any(
        s.group == "total"
        and all((s._replace(group=sex), year) in counts for sex in ("female", "male"))
        for s, year in counts
    ):
        table.notes.append(
            f"{table.name} has a total beside each sex. If it is the same people, drop it."
        )
