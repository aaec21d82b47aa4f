"""The unit of a file's values: what marks it, or else what their whole column shows."""

import re
from collections.abc import Sequence

from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.headers import FRACTION, PERCENT, Scale
from hpvjax.data.tables.table import DataTable, Entry, Record

_UNIT_COLUMNS = (
    "unitmult unitmultiplier scalarfactor unit units uom unitmeasure unitofmeasure unite unidad"
    " unidade unidaddemedida metric"
)
_NO_UNIT = re.compile(r"0$|nr$|units?$|rate|ratio|proportion|probab|share|person|years?$")
_LEADING = re.compile(r"\[?\s*([\d.,]*\d(?:[eE][+-]?\d+)?)\s*(?:$|[(\[;]|,\s)")
# With fewer values above 1 than this, they may be slips among fractions.
_CONVINCING = 1 / 4
TITLE_IN_PERCENT = (
    'the title says percent, but the column does not. Add unit = "percent" or "fraction".'
)


def marked_units(table: DataTable, entries: Sequence[Entry]) -> list[Scale | None]:
    """The unit that each entry has from a column of units, or else from its heading."""
    columns = [
        (cells.plain(heading).startswith("unitmult"), column)
        for heading, column in table.spare.items()
        if cells.plain(heading) in _UNIT_COLUMNS.split()
    ]
    if not columns:
        return [headers.stated_unit(entry.heading) for entry in entries]

    def marked(entry: Entry) -> Scale | None:
        written = [(powers, cells.text(column[entry.row])) for powers, column in columns]
        found = [
            # SDMX gives the power of ten.
            Scale(f"10^{cell}", 10.0 ** int(cell), False)
            if powers and re.fullmatch("[1-9]", cell)
            else headers.stated_unit(f"({cell})")
            for powers, cell in written
        ]
        for (_, cell), unit in zip(written, found, strict=True):
            if not (unit or cells.is_missing(cell) or _NO_UNIT.match(cells.plain(cell))):
                table.note(f"{table.name}: the unit '{cell}' is not known, and is not applied.")
        units = list(filter(None, [*found, headers.stated_unit(entry.heading)]))
        # `Persons` beside `thousands` is no disagreement.
        sized = [unit for unit in units if unit.per or unit.size != 1]
        if len({unit.size for unit in sized}) > 1:
            both = " and ".join(f"'{unit.words}'" for unit in sized)
            raise table.error(entry, f"this value is marked both {both}. Correct one.")
        return next(iter(sized + units), None)

    return list(map(marked, entries))


def refuse_other_unit(table: DataTable, entry: Entry, marked: Scale | None) -> None:
    """The option `unit` must agree with a unit that the file gives."""
    given = {"percent": PERCENT, "fraction": FRACTION}.get(table.form.unit or "")
    if given and marked and given[1:] != marked[1:]:
        raise table.error(
            entry,
            f"the values are marked '{marked.words}', against unit = \"{table.form.unit}\". Leave"
            " out unit, or correct the file.",
        )


class Proportions:
    """Reads the proportions of one role, in the unit that the file gives them.

    Args:
        records: Those whose values are proportions.
        alike: Roles that say what a row measures. Rows that measure other things do not count.
        label: Words of the file's own about these values, besides their heading.
        percent: The publisher gives percentages.
        known: The values are certainly proportions, so that 80 can only be 80%.
    """

    def __init__(
        self,
        table: DataTable,
        role: str,
        records: Sequence[Record],
        *,
        alike: Sequence[str] = (),
        label: str = "",
        percent: bool = False,
        known: bool = True,
    ) -> None:
        self._table, self._unit = table, table.form.unit
        self._percent = self._unit == "percent"
        own = [record[role] for record in records if not cells.is_missing(record[role].cell)]
        if not own:
            return
        units = marked_units(table, own)
        for unit, entry in dict(zip(units, own, strict=True)).items():
            # Some publishers call any plain figure a `number`.
            plain = unit and unit.size == 1 and all(self._size(e) <= 1 for e in own)
            if unit and not plain and unit[1:] not in (PERCENT[1:], FRACTION[1:]):
                raise table.error(
                    entry, f"the values are marked '{unit.words}'. Give percentages or fractions."
                )
        # A heading speaks only for its own column.
        in_rows = [
            unit is not None and unit.size == 100
            for unit, entry in zip(units, own, strict=True)
            if not headers.says_percent(entry.heading)
        ]
        if any(in_rows) and not all(in_rows):
            raise table.error(own[0], "only some of the rows are in percent. Give all one unit.")
        labelled = headers.says_percent(label) or any(in_rows)
        self._check_option(own, labelled, FRACTION in units)
        if labelled or self._percent:
            self._percent = True
        elif bare := [e for e in own if not _is_marked(e) and not headers.says_percent(e.heading)]:
            column = list(table.whole(role, records, alike))
            self._percent = self._judge(bare, column, percent, known)
            if not self._percent and FRACTION not in units and headers.says_percent(table.title):
                self._doubt_title(bare[0])

    def __call__(self, entry: Entry, *, like: Entry | None = None) -> float:
        """A share from 0 to 1. With no unit of its own, it takes that of the entry `like`."""
        table, value = self._table, self._table.figure(entry)
        percent = self._percent or any(
            _is_marked(e) or headers.says_percent(e.heading) for e in (entry, like or entry)
        )
        if not percent and 1 < value <= 100:
            raise table.error(entry, _too_large(value))
        if not 0 <= value <= (100 if percent else 1):
            raise table.error(
                entry, f"{cells.text(entry.cell)} is not between 0 and 100%. Correct it."
            )
        return value / 100 if percent else value

    def _doubt_title(self, entry: Entry) -> None:
        table = self._table
        if not self._unit:
            raise table.error(entry, TITLE_IN_PERCENT)
        table.note(f"{table.name} is read as fractions, as asked, although its title says percent.")

    def _check_option(self, own: list[Entry], labelled: bool, fractions: bool) -> None:
        # A workbook's cell shown as 4.6% holds a fraction, so it agrees with either unit.
        typed = [entry for entry in own if not cells.is_exact(entry.cell)]
        percent = labelled or all(_is_marked(e) or headers.says_percent(e.heading) for e in typed)
        if typed and self._unit == "fraction" and percent:
            said = "percentages"
        elif typed and self._unit == "percent" and fractions and not percent:
            said = "fractions"
        else:
            return
        raise self._table.error(
            typed[0],
            f'the file says that these are {said}, against unit = "{self._unit}". Leave out unit,'
            " or correct the file.",
        )

    def _judge(self, bare: list[Entry], column: list[Entry], percent: bool, known: bool) -> bool:
        """Whether values with no sign of their own are percentages."""
        table = self._table
        nonzero = [entry for entry in bare if cells.plain(entry.cell).strip("0")]
        if not self._unit and not percent and nonzero and any(map(_is_marked, column)):
            raise table.error(
                nonzero[0],
                f"'{cells.text(nonzero[0].cell)}' has no percent sign, but other rows do. Add one,"
                " or give unit.",
            )
        sizes = {entry: size for entry in column if (size := self._size(entry))}
        large = [entry for entry, size in sizes.items() if size > 1]
        if self._unit == "fraction":
            if large and percent:
                raise table.error(
                    large[0], 'this file is in percent, against unit = "fraction". Leave out unit.'
                )
            if large:
                table.note(
                    f"{table.name} is read as fractions, as asked, although row {large[0].row} has"
                    f" {cells.text(large[0].cell)}."
                )
            return False
        if percent:
            (table.fact if large else table.note)(
                f"{table.name} is read in percent, as its publisher gives it."
                + ' If it holds fractions, give unit = "fraction".' * (not large)
            )
            return True
        if not large:
            return False
        if not known:
            raise table.error(
                large[0],
                f"{sizes[large[0]]:g} is too large for a fraction, and nothing says what these"
                " values are. If they are of cancer, give quantity: cancer_cases or cancer_deaths"
                " for counts, cancer_incidence or cancer_mortality for rates. Only if they are"
                ' percentages with HPV, add unit = "percent".',
            )
        if len(sizes) < 2 or len(large) < _CONVINCING * len(sizes):
            fix = ""
            if len(large) == 1 and not any(self._size(entry) > 1 for entry in bare):
                fix += ' If only this row is wrong, add unit = "fraction".'
            raise table.error(large[0], _too_large(sizes[large[0]]) + fix)
        table.note(
            f"{table.name}: '{large[0].heading}' is read in percent, as it has values above 1, such"
            f" as {cells.text(large[0].cell)} in row {large[0].row}. To confirm, give unit ="
            ' "percent".'
        )
        return True

    def _size(self, entry: Entry) -> float:
        """The number that a cell begins with, or 0 if it has none or has a percent sign."""
        leading = _LEADING.match(cells.text(entry.cell))
        if _is_marked(entry) or not leading or not (marks := cells.decimal_marks(leading[1])):
            return 0.0
        mark = self._table.decimal if self._table.decimal in marks else min(marks)
        return cells.number(leading[1], mark)


def _is_marked(entry: Entry) -> bool:
    return isinstance(entry.cell, str) and "%" in entry.cell


def _too_large(value: float) -> str:
    if value > 100:
        return f"{value:g} is not between 0 and 100%. Correct it."
    return (
        f'{value:g} is too large for a fraction. If these are percentages, add unit = "percent",'
        f" or write {value:g}%."
    )
