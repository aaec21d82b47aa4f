"""Refusing the columns that are not understood, where they could change the meaning."""

from collections.abc import Sequence

from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.columns import DECLARED, NAMED, TESTS, Column
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.table import DataTable, Entry


def refuse_rival(table: DataTable, first: Entry, second: Entry, role: str) -> None:
    """Of two columns that mean the same, a publisher's first is read. Others must agree."""
    a, b = table.columns[first.column], table.columns[second.column]
    same = a is b or all(row[a.index] == row[b.index] for row in table.rows.values())
    if not same and a.rank == b.rank != DECLARED:
        both = f"both '{a.title}' and '{b.title}' could be the {role} column."
        raise Refusal(f"{table.name}: {both}", ignore=[b.title, a.title])


def refuse_among(table: DataTable, kinds: Sequence[Entry]) -> None:
    """Among columns of sexes, ages or years, one that is not understood would be lost."""
    strays = [
        c for c in table.columns if not c.meaning and any(map(cells.is_number, table.held(c)))
    ]
    absent = {"female", "male"} - {own.meaning.sex for own in kinds if not own.meaning.thing}
    for column in (own for own in strays if own.index and len(absent) == 1):
        problem = "it is not understood, and could be the other sex."
        raise table.error(
            column, problem, columns={absent.pop(): column.title}, ignore=column.title
        )
    lows = [band.low for own in kinds if (band := ages.as_band(own.meaning.age or ""))]
    for role in ("age", "year"):
        across = [own.column for own in kinds if getattr(own.meaning, role)]
        if len(set(across)) < 2 or table.columns[across[0]].rank == NAMED:
            continue
        for column in (own for own in strays if own.index >= across[0] - (min(lows or [0]) > 0)):
            # One among the ages cannot be left out, as the age before it would widen.
            inside = role == "age" and across[0] < column.index < across[-1]
            if inside or all(own.passes(column.title) for own in table.late if not own.keeping):
                problem = f"it stands among the {role}s, but is not one. Rename it, if it is."
                raise table.error(column, problem, ignore=not inside and column.title)


def refuse_lookalike(table: DataTable, role: str) -> None:
    """Sexes or ages under an unknown heading would leave each row as everyone's."""
    for column in table.columns:
        held = table.held(column) if column.meaning is None else []
        # One letter may be any flag, and a number any measurement.
        if held and all(TESTS[role](c) and c[1:] and not cells.is_number(c) for c in held):
            problem = f"it is not understood, but looks like the {role}."
            raise table.error(column, problem, columns={role: column.title}, ignore=column.title)


def refuse_unused(table: DataTable) -> None:
    """A column that is not read must not have been named, or have words that tell rows apart."""
    unused = [own for own in table.columns if own.index not in table.used]
    if titles := [own.title for own in unused if own.role in (None, "aside")]:
        table.fact(f"Not used: {', '.join(titles[:20])}")
    rows = list(dict.fromkeys(record["value"].row for record in table.records))
    excused = set(map(cells.plain, [*table.options["keep"], *table.options["ignore"]]))
    loose = {own.place for own in table.words}
    for column in unused:
        if column.rank == NAMED and not column.role:
            problem = "it is named in columns, but its heading says that it cannot be used."
            raise table.error(column, problem, without="columns")
        inexact = column.role == "says" and f"the column '{column.title}'" in loose
        if table.publisher or (column.role and not inexact) or cells.plain(column.title) in excused:
            continue
        held = {table.rows[n][column.index].casefold() for n in rows}
        words = [cell for cell in held if not cells.is_missing(cell) and not cells.is_number(cell)]
        wordy = words and (_roles(table, words) or not all(map(cells.is_figure, words)))
        if wordy and len(held) > 1:
            labels = {tuple(own.cell for own in table.labels[n].values()) for n in rows}
            # A column that only numbers the rows is nothing to choose by.
            choosable = min(len(held), len(labels)) < len(rows)
            raise tells_apart(table, column, rows[0] * choosable, ignorable=True)


def tells_apart(table: DataTable, column: Column, row: int, *, ignorable: bool) -> Refusal:
    """It proposes to name the column, to keep the rows like `row` if any, or to ignore it."""
    held = table.held(column)
    namings = [{role: column.title} for role in _roles(table, held)]
    keep = row and (not namings or cells.is_number(held[0])) and table.keeping(column, row)
    unknown = ", and is not understood" * (column.role in (None, "says"))
    problem = f"it tells rows apart{unknown}. It holds {', '.join(held[:5])}."
    return table.error(column, problem, columns=namings, keep=keep, ignore=column.title * ignorable)


def _roles(table: DataTable, held: Sequence[str]) -> list[str]:
    """The labels that these cells could be, and that the table lacks."""
    roles = [role for role, test in TESTS.items() if all(map(test, held)) and not table.has(role)]
    return [role for role in roles if role != "age" or not set(held) <= set("012")]
