"""Whom each record is about, and the refusal of columns and rows that leave that in doubt."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.columns import DECLARED, NAMED, TESTS, Column
from hpvjax.data.tables.options import Refusal
from hpvjax.data.tables.table import Entry, Table, where

PARSERS: dict[str, Callable[[str], Any]] = {
    "status": functools.partial(cells.group, sexes=False),
    "site": functools.partial(cells.group, sexes=False),
    "group": cells.group,
    "sex": cells.group,
    "type": cells.hpv_type,
    "year": cells.years,
    "age": ages.band,
}


@functools.lru_cache(maxsize=16_384)
def _key(role: str, cell: str) -> Any:
    return TESTS[role](cell) or cell if role in ("year", "age") else PARSERS.get(role, str)(cell)


def keys(records: pd.DataFrame, roles: Sequence[str]) -> np.ndarray:
    """A number for each record, the same where the labels of these roles are, however spelt."""
    held = [[_key(role, x) for x in records[role].tolist()] for role in roles if role in records]
    return pd.Series(zip([0] * len(records), *held, strict=True)).factorize()[0]


def read(table: Table, role: str) -> list[Any]:
    """Each record's label as models spell it, or `None` if the table has no such labels."""
    if role not in table.records:
        return [None] * len(table.records)
    return table.parsed(role, lambda entry: table.read(entry, PARSERS[role]))


def sexes(table: Table) -> list[str]:
    """Each record's: `female`, `male` or `total`."""

    def sex_of(entry: Entry) -> str:
        if found := table.read(entry, cells.sex):
            return found
        codes = sorted(own for own in table.values("sex") if not cells.sex(own))
        # Most publishers follow ISO 5218, but not all, so the user must look.
        usual = {"1": "male", "2": "female"} if "2" in codes else {"1": "male", "0": "female"}
        meant = set(codes) <= set("0123") and {usual.get(own, "total"): int(own) for own in codes}
        problem = f"'{entry.cell}' is not a sex. Look up which code is which."
        raise table.error(entry, problem, sexes=meant, drop=not meant and {"sex": entry.cell})

    return table.parsed("sex", sex_of)


def check_absent(table: Table, role: str, stated: Any, option: str = "", usual: Any = None) -> None:
    """For rows with no such label, which would be given the one `stated`, or else the `usual`."""
    for column in (own for own in table.columns if not own.meaning and role in ("sex", "age")):
        # One letter may be any flag, and a number any measurement.
        held = table.held(column)
        if held and all(TESTS[role](x) and x[1:] and not cells.is_number(x) for x in held):
            problem = f"it is not understood, but looks like the {role}."
            raise table.error(column, problem, columns={role: column.title}, ignore=column.title)
    said = {_key(role, own.match[0]): own for own in table.mentions(role)}
    taken = _key(role, str(stated or usual or ""))
    # A title that names both sexes or several types is about them all.
    mixed = len(said) > 1 and role != "age" and (stated or not usual)
    others = [key for key in said if key != taken]
    if others and not mixed and not (stated and taken in said):
        labels = [
            said[x].match[0] if role == "age" else x for x in (*others, *said.keys() & {taken})
        ]
        anyone = "everyone" if role in ("sex", "group") else f"of any {role}"
        but = f"the rows would be read as {stated or usual or anyone}"
        raise said[others[0]].refusal(table.name, but, **{option or role: labels})


def leave_out_totals(table: Table, role: str, others: Sequence[str], fewest: int = 1) -> None:
    """A row that is called a total would count twice, beside at least `fewest` of its parts."""
    sexed, labels = role in ("sex", "group"), table.records[role]
    total = where(labels, lambda x: cells.means_all(x) or (sexed and cells.sex(x) == "total"))
    if total.any():
        series = keys(table.records, [own for own in others if own != role])
        summed = labels.mask(total).groupby(series).transform("nunique").to_numpy() >= fewest
        why = "for all ages together" if role == "age" else "as the total of other rows"
        table.leave_out(total & summed, why)


def refuse_repeats(table: Table, roles: Sequence[str], *, samples: bool = False) -> None:
    """Rows about the same people are refused, unless they are `samples` and nothing differs."""
    people, values = keys(table.records, roles), table.records["value"].to_numpy()
    firsts = np.unique(people, return_index=True)[1][people]
    if not (again := firsts < np.arange(len(people))).any():
        return
    ones, others, ignores = values[firsts[again]], values[again], table.options.ignores
    written = table.cells.map(cells.plain)
    a, b = (written.loc[[entry.row for entry in own]].to_numpy() for own in (ones, others))
    differing = [
        own
        for own in table.columns
        if own.index not in table.used and not (ignores(own.title) or ignores(own.role or "?"))
        # Columns of 0 and 1 are labels, whatever their headings.
        if not own.is_numbers or set(table.held(own)) <= {"0", "1"}
        if any(a[:, own.index] != b[:, own.index])
    ]
    if differing:
        # The likeliest label is one in words, and then one with few values.
        column = min(differing, key=lambda c: (cells.is_number(a[0, c.index]), len(table.held(c))))
        raise _tells_apart(table, column, ones[0].row, ignorable=samples)
    for one, other in zip(ones, others, strict=True):
        if one.row == other.row:
            refuse_rival(table, one, other, "value")
        if not samples:
            raise table.error(other, f"these people are also in row {one.row}. Remove one.")
    repeats = f"{len(ones):,} row(s) have the labels of an earlier one"
    table.note(f"{repeats}, and count as separate samples of one population.")


def refuse_rival(table: Table, first: Entry, second: Entry, role: str) -> None:
    """Of two columns that mean the same, a publisher's first is read. Others must agree."""
    a, b = table.columns[first.column], table.columns[second.column]
    differ = a is not b and not table.cells[a.index].equals(table.cells[b.index])
    if differ and a.rank == b.rank != DECLARED:
        both = f"both '{a.title}' and '{b.title}' could be the {role} column."
        raise Refusal(f"{table.name}: {both}", ignore=[b.title, a.title])


def refuse_strays(table: Table, kinds: Sequence[Entry]) -> None:
    """Among columns of sexes, ages or years, one that is not understood would be lost."""
    strays = [own for own in table.columns if not own.meaning]
    strays = [own for own in strays if any(map(cells.is_number, table.held(own)))]
    absent = {"female", "male"} - {own.meaning.sex for own in kinds if not own.meaning.thing}
    for own in (own for own in strays if own.index and len(absent) == 1):
        problem = "it is not understood, and could be the other sex."
        raise table.error(own, problem, columns={absent.pop(): own.title}, ignore=own.title)
    young = min((x.low for own in kinds if (x := ages.as_band(own.meaning.age or ""))), default=0)
    dropped = {cells.plain(str(x)) for own in table.late if not own.keeps for x in own.values}
    for role in ("age", "year"):
        across = [own.column for own in kinds if getattr(own.meaning, role)]
        if len(set(across)) > 1 and table.columns[across[0]].rank != NAMED:
            for own in (own for own in strays if own.index >= across[0] - (young > 0)):
                # One among the ages cannot be left out, as the age before it would widen.
                inside = role == "age" and across[0] < own.index < across[-1]
                if inside or cells.plain(own.title) not in dropped:
                    problem = f"it stands among the {role}s, but is not one. Rename it, if it is."
                    raise table.error(own, problem, ignore=not inside and own.title)


def refuse_unused(table: Table) -> None:
    """A column that is not read must not have been named, or have words that tell rows apart."""
    unused = [own for own in table.columns if own.index not in table.used]
    if titles := [own.title for own in unused if own.role in (None, "aside")]:
        table.fact(f"Not used: {', '.join(titles[:20])}")
    excused = set(map(cells.plain, [*table.options["keep"], *table.options["ignore"]]))
    loose = {own.place for own in table.words}
    for column in unused:
        if column.rank == NAMED and not column.role:
            problem = "it is named in columns, but its heading says that it cannot be used."
            raise table.error(column, problem, without="columns")
        inexact = column.role == "says" and f"the column '{column.title}'" in loose
        if table.publisher or (column.role and not inexact) or cells.plain(column.title) in excused:
            continue
        rows = table.cells.loc[table.records["row"].unique()]
        held = set(map(str.casefold, rows[column.index].unique()))
        words = [cell for cell in held if not cells.is_missing(cell) and not cells.is_number(cell)]
        wordy = words and (_roles(table, words) or not all(map(cells.is_figure, words)))
        if wordy and len(held) > 1:
            # A column that only numbers the rows is nothing to choose by.
            people = keys(table.records, [*table.labelling]).max() + 1
            choosable = min(len(held), people) < len(rows)
            raise _tells_apart(table, column, rows.index[0] * choosable, ignorable=True)


def _tells_apart(table: Table, column: Column, row: int, *, ignorable: bool) -> Refusal:
    """It proposes to name the column, to keep the rows like `row` if any, or to ignore it."""
    held = table.held(column) or [""]
    namings = [{role: column.title} for role in _roles(table, held)]
    keep = row and (not namings or cells.is_number(held[0])) and table.keeping(column, row)
    unknown = ", and is not understood" * (column.role in (None, "says"))
    problem = f"it tells rows apart{unknown}. It holds {', '.join(held[:5])}."
    return table.error(column, problem, columns=namings, keep=keep, ignore=column.title * ignorable)


def _roles(table: Table, held: Sequence[str]) -> list[str]:
    """The labels that these cells could be, and that the table lacks."""
    roles = [role for role in TESTS if role not in table.melted and all(map(TESTS[role], held))]
    return [role for role in roles if role != "age" or not set(held) <= set("012")]
