"""Reading surveys and registry counts as observations."""

import collections
import functools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.data import context, denominators, periods, quantities, wording
from hpvjax.data.labels import LABEL_OPTIONS, row_labels
from hpvjax.data.precision import row_numbers
from hpvjax.data.tables import ages, cells, headers
from hpvjax.data.tables.columns import Wanted
from hpvjax.data.tables.grid import Cell, Source
from hpvjax.data.tables.headers import LABELS
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.table import DataTable, Entry, Form, Record, tell
from hpvjax.data.tables.units import TITLE_IN_PERCENT, Proportions
from hpvjax.inference.observations import (
    PROPORTIONS,
    RATES,
    SHARES,
    Kind,
    Observations,
    Row,
    RowError,
)


def _standardised(event: str, short: str) -> str:
    starts = (
        "standardised",
        "standardized",
        "agestandardised",
        "agestandardized",
        "asr",
        "asrcancer",
    )
    spelt = [f"{start}{event}{end}" for start in starts for end in ("", "rate")]
    return " ".join(
        [*spelt, f"{event}asr", short, "asrworld asr agestandardisedrate agestandardizedrate"]
    )


# The headings that come first when the user says which quantity to read.
_PREFERRED = {
    "cancer_deaths": (
        "positive",
        "deaths cancerdeaths numberofdeaths deces muertes obitos defunciones mortes"
        " fallecimientos muertos morts died",
    ),
    "cancer_incidence": ("value", "incidence incidencerate cancerincidence cruderate"),
    "cancer_mortality": (
        "value",
        "mortality mortalityrate deathrate cancermortality mortalite mortalidad mortalidade"
        " cruderate",
    ),
    "standardised_incidence": ("value", _standardised("incidence", "asir")),
    "standardised_mortality": ("value", _standardised("mortality", "asmr")),
}
_ROLES = {
    **LABELS,
    "group": "group stratum riskgroup subgroup",
    "site": "site anatomicalsite anatomicsite",
    "status": "status jointstatus",
    "type": "type genotype hpvtype",
    "quantity": "quantity name indicator outcome",
    "measure": "measure variable statistic measurename",
    "metric": "metric metricname unit units",
    "cause": "cause causename",
    "positive": (
        "positive positives npositive numberpositive nopositive pos npos hpvpositive infected cases"
        " cancers count events newcases cancercases cas casos positifs positivos"
    ),
    "tested": (
        "tested ntested numbertested notested samplesize n sample total denominator participants"
        " testes testees testados testadas"
    ),
    "value": (
        "value prevalence hpvprevalence prev estimate proportion share incidence percent percentage"
        " rate val prevalencia incidencia precancerprevalence cinprevalence precinprevalence"
        " cin2prevalence hsilprevalence typeshare precancertypeshare"
    ),
    "exposure": (
        "personyears womanyears womenyears personyearsatrisk pyears pyrs py personnesannees"
        " personasano anospersona pessoasano population populationatrisk poblacion populacao"
    ),
    "low": (
        "low lower lowerci cilower cilow lowci lcl lci ll lb lowerbound lowerlimit lower95"
        " lower95ci 95cilower uilow loweric lowerui"
    ),
    "high": (
        "high upper upperci ciupper cihigh highci ucl uci ul ub upperbound upperlimit upper95"
        " upper95ci 95ciupper uihigh upperic upperui"
    ),
    "interval": "interval ci 95ci ci95 ic95 uncertaintyinterval confidenceinterval",
    "sd": "sd se standarderror standarddeviation stderr",
}
_STATED = (*LABEL_OPTIONS, "quantity", "youngest", "tested", "sd", "cv", "ignore")
_NUMERIC = ("positive", "tested", "value", "low", "high", "sd", "exposure")
# Shares that are rounded to whole percentages may miss 1 by more, but that is worth knowing.
_ROUNDING = 0.005
_EXPOSURE = re.compile(
    r"^((person|wom[ae]n) years|(pys|pyo|pop)$|(mid year|average|mean|estimated) population"
    r"|(population|poblacion|populacao) (moyenne|media|feminine|femenina|feminina|\d{4}))"
)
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
        **form: The options of `Form`: `columns`, `keep`, `drop`, `unit`, `decimal` and others.

    Returns:
        A row for each observation, in the file's order.

    Raises:
        InputError: For a cell that cannot be read or is ambiguous, with its place and the fix.

    Examples:
        >>> table = pd.DataFrame({"Sex": ["F", "M"], "Positive": [107, 30], "Tested": [2344, 1937]})
        >>> hpv.read_observations(table)
        Observations: 2 rows of prevalence
    """
    found, table = observations_with_table(
        source, quantity=quantity, sex=sex, group=group, site=site, type=type, year=year,
        youngest=youngest, tested=tested, sd=sd, cv=cv, ignore=ignore, **form,
    )  # fmt: skip
    tell(table)
    return found


def observations_with_table(source: Source, **options: Any) -> tuple[Observations, DataTable]:
    """`read_observations`, with the table that says how the file was read."""
    stated = {name: value for name in _STATED if (value := options.pop(name, None)) is not None}
    quantity = quantities.stated_quantity(stated.get("quantity"))
    table = read_table(source, _wanted(quantity), Form.of(options))
    if not (table.has("positive") or table.has("value") or table.has("interval")):
        raise table.lacks(
            "the number positive, or the prevalence or rate", *_likely(table, quantity)
        )
    _choose_rows(table)
    denominators.choose_denominator(table, quantity)
    _choose_values(table, stated)
    _unpack(table)
    measures = _with_values(table, quantities.row_quantities(table, quantity))
    context.check_context(table, measures, stated)
    if not table.has("sex") and (sex := context.sex_in_heading(table, measures)):
        stated.setdefault("sex", sex)
    labels = row_labels(table, measures, stated)
    found = table.interpret(_NUMERIC, lambda: _build(table, labels, stated))
    _refuse_totals(table, found)
    denominators.refuse_distribution(table, found, quantity)
    _note_repeats(table, found)
    _note_shares(table, found)
    return found, table


def _wanted(quantity: str | None) -> Wanted:
    roles = dict(_ROLES)
    for name, (role, aliases) in _PREFERRED.items():
        # A rate of death is made from the count of deaths.
        first = name == quantity or (name, quantity) == ("cancer_deaths", "cancer_mortality")
        roles[role] = f"{aliases} {roles[role]}" if first else f"{roles[role]} {aliases}"
    return Wanted(roles, worded=functools.partial(_worded, quantity))


def _worded(
    quantity: str | None, unused: Mapping[int, str], placed: Collection[str]
) -> dict[str, int]:
    """Columns that are headed by a phrase, as `Tasa de mortalidad` or `Mid-year population`."""
    found = {} if {"positive", "value"} & set(placed) else _worded_values(quantity, unused)
    people = [i for i, heading in unused.items() if _EXPOSURE.search(wording.words_of(heading))]
    if len(people) == 1 and not {"exposure", "tested"} & set(placed):
        found["exposure"] = people[0]
    return found


def _worded_values(quantity: str | None, unused: Mapping[int, str]) -> dict[str, int]:
    said = {i: wording.allowed_by(h) for i, h in unused.items() if headers.is_wordy(h)}
    for name in [quantity] if quantity else [*wording.COUNTS, *RATES]:
        # A rate can also be made from its count.
        for own in [name, *wording.family(name).intersection(wording.COUNTS)]:
            if len(found := [i for i, allowed in said.items() if own in allowed]) == 1:
                counted = own in wording.COUNTS
                return {"positive" if counted else "value": found[0]}
            if found:
                return {}
    return {}


def _likely(table: DataTable, quantity: str | None) -> tuple[str, ...]:
    """The roles to propose for a column of values. Whole numbers alone are most often counts."""
    if quantity in wording.COUNTS:
        return "positive", "value"
    if quantity in RATES and not table.has("exposure"):
        return ("value",)
    return ("value",) if table.has("low") or table.has("sd") else ("positive", "value")


def _choose_rows(table: DataTable) -> None:
    quantities.choose_cause(table)
    place = "country" if table.has("country") else "iso"
    if table.layout and table.layout.one_place and len(names := table.values(place)) > 1:
        raise InputError(
            f"{table.name} covers {len(names)} places. Choose one, as"
            f" {table.keeping(country=names[0])}."
        )


def _choose_values(table: DataTable, stated: dict[str, Any]) -> None:
    """Settle whether the counts or the values are read, and skip rows that lack them."""
    for record in table.records:
        # `Cases (per 100,000)` are no count.
        if "positive" in record and wording.allowed_by(record["positive"].heading) <= set(RATES):
            record.setdefault("value", record.pop("positive"))
    sized = table.has("tested") or "tested" in stated
    if table.has("positive") and table.names("value") and not table.names("positive") and not sized:
        for record in table.records:
            record["_count"] = record.pop("positive")
    # Without its age a row cannot be skipped among lone ages, as the one before it would widen.
    lone = any((band := ages.as_band(age)) and band.high is None for age in table.values("age"))
    table.without_missing(["tested", *["age"] * (not lone)])
    if sized or not (table.has("positive") and table.has("value")):
        table.without_missing(["positive" if table.has("positive") else "value"])


def _with_values(table: DataTable, measures: list[str]) -> list[str]:
    """The quantities of the rows that are left, once any with no value are skipped."""
    pairs = list(zip(table.records, measures, strict=True))
    empty = [r for r, own in pairs if cells.is_missing(quantities.measured(r, own).cell)]
    table.without_missing(["positive", "value"], empty)
    counted = [r for r, own in pairs if own in RATES and "value" not in r]
    table.without_missing(["exposure"], counted)
    left = set(map(id, table.records))
    return [quantity for record, quantity in pairs if id(record) in left]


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
    measures = [own["quantity"] for own in labels]
    _check_units(table, measures)
    share = _proportions(table, measures, stated)
    batches: dict[tuple[str, ...], list[tuple[int, dict[str, Any]]]] = {}
    for index, (record, own) in enumerate(zip(table.records, labels, strict=True)):
        maker, numbers = row_numbers(table, record, own["quantity"], stated, share)
        batches.setdefault((maker, own["quantity"], *numbers), []).append((index, own | numbers))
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


def _check_units(table: DataTable, measures: list[str]) -> None:
    """Values must be plain yearly counts, proportions, or rates for each 100,000."""
    kinds: dict[tuple[str, str, Cell], tuple[Record, Entry]] = {}
    for record, quantity in zip(table.records, measures, strict=True):
        entry = quantities.measured(record, quantity)
        metric = record["metric"].cell if "metric" in record else ""
        kinds.setdefault((quantity, entry.heading, metric), (record, entry))
    titled = headers.stated_scale(table.title)
    # A title's `(1,000 people)` is the size of a survey.
    titles = [titled] if titled and not re.fullmatch(r"1[\d ,.]+( p\w+)?", titled.words) else []
    for (quantity, heading, metric), (record, entry) in kinds.items():
        scales = [own for words in (heading, metric) if (own := headers.stated_scale(words))]
        if quantity in wording.CANCER and headers.says_percent(f"{heading} {metric}"):
            scales.append(headers.PERCENT)
        for scale in scales or titles:
            if not (scale.per and scale.size == 1e5) or (scales and quantity in PROPORTIONS):
                raise table.error(
                    entry,
                    f"the values are marked '{scale.words}'. Give plain counts, or rates per"
                    " 100,000.",
                )
        from_count = quantity in RATES and entry is record.get("positive")
        if quantity in wording.COUNTS or (
            from_count and not periods.are_person_years(record["exposure"])
        ):
            periods.check_counts(table, record, entry)


def _proportions(table: DataTable, measures: list[str], stated: dict[str, Any]) -> Proportions:
    """The reader of the table's proportions."""
    first = quantities.measured(table.records[0], measures[0])
    shares = [
        record
        for record, quantity in zip(table.records, measures, strict=True)
        if quantity in PROPORTIONS
        and quantity not in ("status", "clearance")
        and quantities.measured(record, quantity) is record.get("value")
    ]
    if table.form.unit and not shares and not set(measures) & set(PROPORTIONS):
        raise table.error(first, f"this is {measures[0]}, not a proportion. Leave out unit.")
    units = {cells.text(record["metric"].cell) for record in shares if "metric" in record}
    label = " ".join(units) if all(map(headers.says_percent, units)) else ""
    if shares and headers.says_percent(table.title):
        entry = shares[0]["value"]
        if not (
            table.form.unit
            or label
            or headers.says_percent(entry.heading)
            or "%" in cells.text(entry.cell)
        ):
            raise table.error(entry, TITLE_IN_PERCENT)
    by_name = quantities.names_quantities(table)
    said = bool(shares) and wording.allowed_by(shares[0]["value"].heading) <= set(PROPORTIONS)
    known = said or by_name or table.has("tested") or bool(stated.keys() & {"quantity", "tested"})
    if shares and not known and not wording.subject_of(table.title):
        table.note(
            f"{table.name} does not say what '{shares[0]['value'].heading}' is, and it is taken as"
            " HPV's prevalence. Give quantity, to confirm that or to say otherwise."
        )
    alike = ("measure", "metric", *["quantity"] * by_name)
    return Proportions(table, "value", shares, alike=alike, label=label, known=known)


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


def _note_shares(table: DataTable, found: Observations) -> None:
    """Each lesion or cancer is put down to one type, so a model's shares always add up to 1."""
    samples: dict[Any, dict[str | None, float]] = {}
    for row in found.rows:
        if row.selection.quantity in SHARES:
            sample = samples.setdefault((row.selection._replace(type=None), row.year), {})
            sample[row.selection.type] = row.observed
    for (selection, _), shares in samples.items():
        if abs((total := sum(shares.values())) - 1) > _ROUNDING:
            why = "Some may count more than one type" if total > 1 else "Some types may be missing"
            table.note(
                f"{table.name}: the shares of {selection.quantity} sum to {total:.3g}, not 1."
                f" {why}. They are fitted as they are."
            )
