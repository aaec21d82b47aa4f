"""Reading surveys and registry counts as observations."""

from collections.abc import Sequence
from typing import Any

from hpvjax.data import doubts, quantities
from hpvjax.data.labels import row_labels
from hpvjax.data.precision import Precision
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.refusals import advised
from hpvjax.data.tables.sources import Source
from hpvjax.data.tables.table import DataTable, tell
from hpvjax.inference.observations import SHARES, Observations, Row, RowError

_OPTIONS = "quantity sex age group site type year years youngest per scale tested sd cv"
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
    found, table = observations_with_table(
        source, quantity=quantity, sex=sex, group=group, site=site, type=type, year=year,
        youngest=youngest, tested=tested, sd=sd, cv=cv, ignore=ignore, **form,
    )  # fmt: skip
    tell(table)
    return found


def observations_with_table(source: Source, **options: Any) -> tuple[Observations, DataTable]:
    """`read_observations`, with the table that says how the file was read."""
    return advised(lambda own: _read(source, own), Options.of(options, _OPTIONS))


def _read(source: Source, options: Options) -> tuple[Observations, DataTable]:
    table = read_table(source, options)
    quantities.select(table)
    doubts.check_subject(table)
    table.without_missing("value", "tested", "exposure")
    labels = row_labels(table)
    found = _build(table, labels)
    _note_shares(table, found)
    return found, table


def _build(table: DataTable, labels: list[dict[str, Any]]) -> Observations:
    """The rows, in the file's order, built in one batch for each kind of likelihood."""
    precision = Precision(table)
    batches: dict[tuple[str, ...], list[tuple[int, dict[str, Any]]]] = {}
    for index, (record, own) in enumerate(zip(table.records, labels, strict=True)):
        maker, numbers = precision.of(record)
        batches.setdefault((maker, own["quantity"], *numbers), []).append((index, own | numbers))
    rows: dict[int, Row] = {}
    for (maker, *_), members in batches.items():
        columns = {name: [given[name] for _, given in members] for name in members[0][1]}
        try:
            built = getattr(Observations, maker)(**columns)
        except RowError as error:
            record = table.records[members[error.index][0]]
            entry = record.get(error.column, record["value"])
            raise table.error(entry, error.problem) from None
        rows.update(zip((index for index, _ in members), built.rows, strict=True))
    return Observations(tuple(rows[index] for index in range(len(rows))))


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
                f"the shares of {selection.quantity} sum to {total:.3g}, not 1."
                f" {why}. They are fitted as they are."
            )
