"""Reading surveys and registry counts as observations."""

import math
import re
from collections.abc import Sequence
from typing import Any

from hpvjax.data import quantities
from hpvjax.data.precision import Precision
from hpvjax.data.quantities import CANCER, STANDARDISED
from hpvjax.data.tables import cells, labels
from hpvjax.data.tables.bands import Span, age_bands
from hpvjax.data.tables.labels import PARSERS
from hpvjax.data.tables.options import Options, Reader
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.sheets import Source
from hpvjax.data.tables.table import Entry, Record, Table
from hpvjax.inference.observations import COHORTS, RATES, SHARES, Observations, Row, RowError

_OPTIONS = "quantity sex age group site type year years youngest per scale tested sd cv"
_GROUPS = ("status", "site", "group", "sex")
_SERIES = ("quantity", *_GROUPS, "type", "year")
_FOLLOWED = ("clearance", *COHORTS)
# Shares that are rounded to whole percentages may miss 1 by more, but that is worth knowing.
_ROUNDING = 0.005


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
            `cancer_mortality`, `standardised_incidence`, `type_share`, or another that the manual
            lists under Data files. It is an error if the file says otherwise.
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
            Also a column's heading, or `title` for the words around the table.
        **form: The options of every file, such as `columns`, `keep` and `unit`. For a table that
            does not say, also `age`, `per`, `scale`, and the `years` that its counts add up.

    Returns:
        A row for each observation, in the file's order.

    Raises:
        InputError: For a cell that cannot be read or is ambiguous, with its place and the fix.

    Examples:
        >>> table = pd.DataFrame({"Sex": ["F", "M"], "Positive": [107, 30], "Tested": [2344, 1937]})
        >>> hpv.read_observations(table)
        Observations: 2 rows of prevalence
    """
    return OBSERVATIONS(
        source, quantity=quantity, sex=sex, group=group, site=site, type=type, year=year,
        youngest=youngest, tested=tested, sd=sd, cv=cv, ignore=ignore, **form,
    )  # fmt: skip


def _observations(source: Source, options: Options) -> Observations:
    """The rows, in the file's order, built in one batch for each kind of likelihood."""
    quantities.select(table := read_table(source, options))
    _check_people(table)
    table.skip_missing("value", "tested", "exposure")
    about, precision, records = _labels(table), Precision(table), table.each()
    batches: dict[tuple[str, ...], dict[int, dict[str, Any]]] = {}
    for index, (record, own) in enumerate(zip(records, about, strict=True)):
        maker, numbers = precision.of(record)
        batches.setdefault((maker, own["quantity"], *numbers), {})[index] = own | numbers
    rows: dict[int, Row] = {}
    for (maker, *_), members in batches.items():
        columns = {name: [x[name] for x in members.values()] for name in members[min(members)]}
        try:
            rows.update(zip(members, getattr(Observations, maker)(**columns).rows, strict=True))
        except RowError as error:
            record = records[list(members)[error.index]]
            raise table.error(record.get(error.column, record["value"]), error.problem) from None
    found = Observations(tuple(rows[index] for index in range(len(rows))))
    _note_shares(table, found)
    return found


OBSERVATIONS = Reader(_observations, _OPTIONS)


def _check_people(table: Table) -> None:
    """Refuse a table that says it is about other people than it would be fitted to."""
    options, found, records = table.options, set(table.values("quantity")), table.records
    absent = ["age"] * found.isdisjoint((*COHORTS, *STANDARDISED))
    if "prevalence" in found:
        grouped = "sex" in records or "group" in records or options["group"]
        absent += ["type", "site", *["group", "sex"] * (not grouped)]
        for own in table.columns:
            hiv = not own.role and re.search(r"(?i)(?<![a-z])(hiv|vih)(?![a-z])", own.title)
            if hiv and any(re.match(r"(?i)(hiv)?.?(pos|yes|\+)", cell) for cell in table.held(own)):
                problem = "people with HIV have more HPV, but would be fitted as everyone."
                raise table.error(own, problem, ignore=own.title)
    for role in (own for own in absent if own not in records and not options.ignores(own)):
        labels.check_absent(table, role, options[role])
    rated = table.publisher and "sex" in records and found & {*RATES}
    if rated and (both := table.find("sex", lambda cell: cells.sex(cell) == "total")):
        women = "female" in map(cells.sex, table.values("sex")) and {"sex": "female"}
        raise table.error(both, "this rate counts men too, not only women.", keep=women)
    if table.publisher.standard and found & set(STANDARDISED):
        table.note(
            f"its rates are standardised to {table.publisher.standard}, which is older than Segi's."
            ' The nearer choice for the model is standard_population = "who".'
        )


def _labels(table: Table) -> list[dict[str, Any]]:
    """Each record's quantity, group, type, year and band, from its cells or from the options."""
    if any(map(cells.is_number, table.values("sex"))):
        labels.sexes(table)
    for role in filter(table.options.__contains__, PARSERS):
        _add_stated(table, role, table.options[role])
    grouping, quantity = _grouping(table), table.first.meaning.quantity
    for role in filter(table.records.__contains__, (grouping, "type" * (quantity in SHARES))):
        # Everyone's cervical cancers are women's, so there one part is enough.
        labels.leave_out_totals(table, role, (*_SERIES, "age"), 1 if quantity in CANCER else 2)
    labels.refuse_repeats(table, (*_SERIES, "age"), samples=quantity not in CANCER)
    spans: list[Span | None] = [None] * len(table.records)
    if set(table.values("quantity")) & set(_FOLLOWED):
        spans = [_follow_up(table, record) for record in table.each()]
    elif "age" in table.records:
        spans = age_bands(table, _SERIES, open_ended=False)
    ignores, youngest = table.options.ignores, table.options["youngest"] or 0
    groups, types = labels.read(table, grouping), labels.read(table, "type" * (not ignores("type")))
    dated = "year" in table.records and not ignores("year")
    years = table.parsed("year", lambda own: _year(table, own)) if dated else [None] * len(spans)
    found = []
    for record, span, *own in zip(table.each(), spans, groups, types, years, strict=True):
        if span and span[1] <= youngest:
            problem = f"this band is below youngest, {youngest:g}."
            raise table.error(table.label(record, "age"), problem, drop={"age": record["age"]})
        if span and record["quantity"] in STANDARDISED:
            problem = "a standardised rate is of all ages, but this is one band's."
            raise table.error(table.label(record, "age"), problem, without="quantity")
        band = (max(span[0], youngest), span[1]) if span and not ignores("age") else None
        names = "quantity", "band", "group", "type", "year"
        found.append(dict(zip(names, (record["quantity"], band, *own), strict=True)))
    return found


def _year(table: Table, entry: Entry) -> float:
    """A row's year, which is the middle one of a period."""
    years = table.read(entry, cells.years)
    middle = years[(len(years) - 1) // 2]
    if len(years) > 1 and "year" not in table.options:
        table.note(f"{entry.cell} is fitted in the year {middle}.")
    return table.options.get("year", middle)


def _add_stated(table: Table, role: str, stated: Any) -> None:
    """A label that is stated for every row must be what the file says, if it says."""
    written = f"{stated:g}" if isinstance(stated, float) else str(stated)
    own = table.read(Entry(written, table.first.row, role), PARSERS[role])

    def check(entry: Entry) -> None:
        said = table.read(entry, PARSERS[role])
        if said != own and not (role == "year" and math.floor(own[0]) in said):
            problem = f"the file says '{entry.cell}', against {role} = {written}."
            raise table.error(entry, problem, {role: None}, {role: None, "keep": {role: stated}})

    table.records[role] = table.records.get(role, written)
    table.parsed(role, check)


def _grouping(table: Table) -> str:
    """Which label is the model's group. A model has one, so only one may vary."""
    given = {r: set(map(PARSERS[r], table.values(r))) for r in _GROUPS if r in table.records}
    if len(varying := [role for role, own in given.items() if len(own) > 1]) > 1:
        firsts = {role: table.label(table.records.iloc[0], role) for role in varying}
        both = " and ".join(f"'{firsts[role].heading}'" for role in varying[:2])
        problem = f"has rows by both {both}, but a model has one kind of group."
        raise table.error(None, problem, keep=[{r: firsts[r].cell} for r in varying[::-1]])
    specific = [role for role, own in given.items() if own != {"total"} and own != {"all"}]
    return [*varying, *specific, *given, ""][0]


def _follow_up(table: Table, record: Record) -> Span | None:
    if (quantity := record["quantity"]) not in _FOLLOWED:
        problem = f"has both {quantity} and findings of cohorts, whose 'from' and 'to' are not ages"
        raise table.error(None, f"{problem}. Put them in separate files.")
    endless = cells.is_missing(end := record.get("age_to", "")) or cells.plain(end) == "inf"
    if quantity == "late_diagnosis" and endless:
        return None
    for key in (key for key in ("to", "from") if f"age_{key}" not in record):
        raise table.lacks("the years of follow-up", key)
    low, high = (table.label(record, role) for role in ("age_from", "age_to"))
    return table.number(low), math.inf if endless else table.number(high)


def _note_shares(table: Table, found: Observations) -> None:
    """Each lesion or cancer is put down to one type, so a model's shares always add up to 1."""
    samples: dict[Any, dict[str | None, float]] = {}
    for row in found.rows:
        if row.selection.quantity in SHARES:
            sample = samples.setdefault((row.selection._replace(type=None), row.year), {})
            sample[row.selection.type] = row.observed
    for (selection, _), shares in samples.items():
        if abs((total := sum(shares.values())) - 1) > _ROUNDING:
            why = "Some may count more than one type" if total > 1 else "Some types may be missing"
            summed = f"the shares of {selection.quantity} sum to {total:.3g}, not 1."
            table.note(f"{summed} {why}. They are fitted as they are.")
