"""Reading surveys and registry counts as observations."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

from hpvjax.core.errors import HpvjaxWarning, InputError, match_name
from hpvjax.inference.observations import PROPORTIONS, Kind, Observations, Row, RowError
from hpvjax.io import cells
from hpvjax.io.bands import age_bands
from hpvjax.io.cells import CellError
from hpvjax.io.grid import Cell, Source
from hpvjax.io.headers import LABELS
from hpvjax.io.reader import read_table
from hpvjax.io.table import DataTable, Entry, Form, Record

_ROLES = {
    **LABELS,
    "group": "group stratum riskgroup subgroup",
    "site": "site anatomicalsite anatomicsite",
    "status": "status jointstatus category",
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
_QUANTITIES = {
    "prevalence": "prevalence hpvprevalence prev",
    "cancer_cases": "cancercases cancers cases",
    "cancer_incidence": "cancerincidence incidence",
    "type_share": "typeshare typeshares share cancerousgenotypedist",
    "status": "status",
    "clearance": "clearance",
}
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
    names = (
        "quantity",
        "sex",
        "group",
        "site",
        "type",
        "year",
        "youngest",
        "tested",
        "sd",
        "cv",
        "ignore",
    )
    stated = {name: value for name in names if (value := options.pop(name, None)) is not None}
    table = read_table(source, _ROLES, Form.of(options))
    if not (table.has("positive") or table.has("value")):
        raise table.lacks("the number positive, or the prevalence", "positive")
    for role in stated.keys() & {"sex", "group", "site", "type", "year", "tested", "sd"}:
        if table.has(role):
            raise InputError(
                f"{table.name} has its own {role} column, so leave out {role} = {stated[role]!r}."
                " To choose rows, use keep."
            )
    table.without_missing(["tested", "positive" if table.has("positive") else "value"])
    _unpack(table)
    labels = _labels(table, stated)
    found = table.interpret(_NUMERIC, lambda: _build(table, labels, stated))
    _refuse_totals(table, found)
    return found, table


def _unpack(table: DataTable) -> None:
    """Give their own entries to the parts of `107/2344`, `4.6 (3.8-5.5)` and `[0.12, 0.25]`."""
    for record in table.records:
        if (entry := record.get("value")) and isinstance(written := entry.cell, str):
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


def _quantity(cell: Cell) -> str:
    for name, aliases in _QUANTITIES.items():
        if cells.plain(cell) in aliases.split():
            return name
    raise CellError(
        f"'{cells.text(cell)}' is not a known quantity. Use one of {', '.join(_QUANTITIES)}, or"
        " drop these rows."
    )


def _default_quantity(table: DataTable) -> str:
    first = table.records[0]
    if table.has("status"):
        return "status"
    heading = (first.get("value") or first["positive"]).heading
    for name in (
        "cancer_incidence",
        "type_share",
        *(() if table.has("tested") else ("cancer_cases",)),
    ):
        if any(word in cells.plain(heading) for word in _QUANTITIES[name].split()):
            return name
    return "prevalence"


def _labels(table: DataTable, stated: dict[str, Any]) -> list[dict[str, Any]]:
    ignored = [
        match_name("label to ignore", name, ("age", "type", "year"))
        for name in stated.get("ignore", ())
    ]
    fixed = stated.get("quantity") and match_name("quantity", stated["quantity"], _QUANTITIES)
    # A column called `name` may hold anything, such as a study's name.
    named = table.has("quantity") and not fixed
    if named and table.has("tested"):
        named = any(_is_quantity(record["quantity"].cell) for record in table.records)
    default = fixed or _default_quantity(table)

    def label(record: Record, role: str, parse: Any) -> Any:
        if role in record:
            return table.read(record[role], parse)
        return parse(str(stated[role])) if role in stated else None

    def group_of(record: Record) -> str | None:
        for role in ("status", "site", "group", "sex"):
            if role in record or role in stated:
                return label(
                    record, role, lambda cell, role=role: cells.group(cell, sexes=role == "sex")
                )
        return None

    def of(record: Record) -> dict[str, Any]:
        return {
            "quantity": table.read(record["quantity"], _quantity) if named else default,
            "group": group_of(record),
            "type": None if "type" in ignored else label(record, "type", cells.hpv_type),
            "year": None if "year" in ignored else label(record, "year", cells.year),
        }

    def series(record: Record) -> Any:
        return tuple(
            cells.plain(record[role].cell)
            for role in ("quantity", "status", "site", "group", "sex", "type", "year")
            if role in record
        )

    if default == "clearance":
        spans: Any = [_duration(table, record) for record in table.records]
    else:
        spans = [None] * len(table.records) if "age" in ignored else age_bands(table, series)
    youngest = stated.get("youngest", 0)
    for record, span in zip(table.records, spans, strict=True):
        if span and span[1] <= youngest:
            raise table.error(
                record.get("age") or record["age_from"],
                f"this band is below youngest = {youngest:g}. Drop the row.",
            )
    return [
        of(r) | {"band": span and (max(span[0], youngest), span[1])}
        for r, span in zip(table.records, spans, strict=True)
    ]


def _is_quantity(cell: Cell) -> bool:
    return any(cells.plain(cell) in aliases.split() for aliases in _QUANTITIES.values())


def _duration(table: DataTable, record: Record) -> tuple[float, float]:
    if "age_from" not in record or "age_to" not in record:
        raise InputError(f"{table.name}: clearance times need columns 'from' and 'to', in years.")

    def years(entry: Entry) -> float:
        return table.read(
            entry,
            lambda cell: cells.number(
                cell, min(cells.decimal_marks(cell), key=".,".index, default=".")
            ),
        )

    end = record["age_to"]
    return years(record["age_from"]), (
        math.inf if cells.is_missing(end.cell) or cells.plain(end.cell) == "inf" else years(end)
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
    if quantity in ("status", "clearance") or (
        quantity == "type_share" and counted and not given("tested")
    ):
        return "categories", {"count": table.number(entry)}
    if quantity == "cancer_cases" and not given("low"):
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
