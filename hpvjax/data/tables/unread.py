"""Refusing the columns and rows that are not understood, where they could change the meaning."""

from collections.abc import Callable, Hashable, Sequence

from hpvjax.data.tables import ages, cells
from hpvjax.data.tables.columns import TESTS, Column
from hpvjax.data.tables.headings import UNKNOWN
from hpvjax.data.tables.refusals import Fix, Refusal
from hpvjax.data.tables.table import DataTable, Entry, Record


def nothing_usable(table: DataTable, what: str, keys: Sequence[str]) -> Refusal:
    others = [own for own in table.kinds if not own.meaning.part and not own.meaning.is_size]
    if others and any(others[0].said):
        return other_row(table, others[0], what)
    return table.lacks(what, *keys)


def other_row(table: DataTable, kind: Entry, what: str, usable: Entry | None = None) -> Refusal:
    """The refusal of a row whose description is not exact, or is of something else."""
    columns, row = [own for own in table.columns if own.describes], table.rows[kind.row]
    said = "', '".join(filter(None, (row[own.index] for own in columns))) or kind.heading
    unknown = kind.meaning.what == UNKNOWN
    fixes: list[Fix] = [{"ignore": [own.title]} for own in columns if unknown]
    if usable:
        differing = [own for own in columns if row[own.index] != table.rows[usable.row][own.index]]
        fixes = [table.keeping(own, usable.row) for own in differing]
    return table.error(kind, f"'{said}' is not {'known to be ' * unknown}{what}.", *fixes)


def refuse_rival(table: DataTable, first: Entry, second: Entry, role: str) -> None:
    """Of two columns that mean the same, a publisher's first is read. Others must agree."""
    same = first is second or all(r[first.column] == r[second.column] for r in table.rows.values())
    if not same and table.columns[first.column].rank == table.columns[second.column].rank != 1:
        both = f"both '{first.heading}' and '{second.heading}' could be the {role} column."
        raise Refusal(f"{table.name}: {both}", *({"ignore": [x.heading]} for x in (second, first)))


def refuse_among(table: DataTable, kinds: Sequence[Entry]) -> None:
    """Among columns of sexes, ages or years, one that is not understood would be lost."""
    sexes = {own.meaning.sex for own in kinds if not own.meaning.thing} & {"female", "male"}
    for column in table.columns[1:] if len(sexes) == 1 else ():
        if column.meaning is None and any(map(cells.is_number, table.held(column))):
            (other,) = {"female", "male"} - sexes
            fixes = {"columns": {other: column.title}}, {"ignore": [column.title]}
            raise table.refusal(column, "it is not understood, and could be the other sex.", *fixes)
    for role in ("age", "year"):
        across = [own.column for own in kinds if getattr(own.meaning, role)]
        if len(set(across)) < 2 or table.columns[across[0]].rank == 0:
            continue
        lows = [band.low for own in kinds if (band := ages.as_band(own.meaning.age or ""))]
        for column in table.columns[max(across[0] - (min(lows, default=0) > 0), 0) :]:
            if column.meaning is None and any(map(cells.is_number, table.held(column))):
                # One among the ages cannot be left out, as the age before it would widen.
                inside = role == "age" and across[0] < column.index < across[-1]
                if inside or all(own.passes(column.title) for own in table.late if not own.keeping):
                    problem = f"it stands among the {role}s, but is not one. Rename it, if it is."
                    raise table.refusal(column, problem, not inside and {"ignore": [column.title]})


def refuse_lookalike(table: DataTable, role: str) -> None:
    """Sexes or ages under an unknown heading would leave each row as everyone's."""
    for column in table.columns:
        held = table.held(column) if column.meaning is None else []
        # One letter may be any flag, and a number any measurement.
        if held and all(TESTS[role](c) and c[1:] and not cells.is_number(c) for c in held):
            fixes = {"columns": {role: column.title}}, {"ignore": [column.title]}
            raise table.refusal(column, f"it is not understood, but looks like the {role}.", *fixes)


def refuse_unused(table: DataTable) -> None:
    """A column that is not read must not have been named, or have words that tell rows apart."""
    unused = [own for own in table.columns if own.index not in table.used]
    if titles := [own.title for own in unused if own.role in (None, "aside")]:
        table.fact(f"Not used: {', '.join(titles[:20])}")
    rows = list(dict.fromkeys(record["value"].row for record in table.records))
    excused = set(map(cells.plain, [*table.options.keep, *table.options.ignore]))
    loose = {own.place for own in table.words}
    for column in unused:
        if column.rank == 0 and not column.role:
            problem = "it is named in columns, but its heading says that it cannot be used."
            raise table.refusal(column, problem, {"columns": None})
        inexact = column.role == "says" and f"the column '{column.title}'" in loose
        if table.publisher or (column.role and not inexact) or cells.plain(column.title) in excused:
            continue
        held = {table.rows[n][column.index].casefold() for n in rows}
        words = [cell for cell in held if not cells.is_missing(cell) and not cells.is_number(cell)]
        if (
            len(held) > 1
            and words
            and (_roles(table, words) or not all(map(cells.is_figure, words)))
        ):
            labels = {tuple(own.cell for own in table.labels[n].values()) for n in rows}
            # A column that only numbers the rows is nothing to choose by.
            keep = min(len(held), len(labels)) < len(rows) and table.keeping(column, rows[0])
            raise _tells_apart(table, column, keep, {"ignore": [column.title]})


def refuse_repeats(
    table: DataTable, identity: Callable[[Record], Hashable], *, samples: bool = False
) -> int:
    """Rows about the same people are refused, unless they are `samples` and nothing differs."""
    ignores = table.options.ignores
    spare = [
        own
        for own in table.columns
        if own.index not in table.used and not (ignores(own.title) or ignores(own.role or "?"))
        # Columns of 0 and 1 are labels, whatever their headings.
        if not own.is_numbers or set(table.held(own)) <= {"0", "1"}
    ]
    seen: dict[Hashable, Entry] = {}
    for record in table.records:
        one, other = seen.setdefault(identity(record), record["value"]), record["value"]
        if one is other:
            continue
        a, b = table.rows[one.row], table.rows[other.row]
        if differing := [c for c in spare if cells.plain(a[c.index]) != cells.plain(b[c.index])]:
            # The likeliest label is one in words, and then one with few values.
            column = min(differing, key=lambda c: (cells.is_number(a[c.index]), len(table.held(c))))
            ignore = samples and {"ignore": [column.title]}
            raise _tells_apart(table, column, table.keeping(column, one.row), ignore)
        if one.row == other.row:
            refuse_rival(table, one, other, "value")
        if not samples:
            raise table.error(other, f"these people are also in row {one.row}. Remove one.")
    return len(table.records) - len(seen)


def _roles(table: DataTable, held: Sequence[str]) -> list[str]:
    """The labels that these cells could be, and that the table lacks."""
    roles = [role for role, test in TESTS.items() if all(map(test, held)) and not table.has(role)]
    return [role for role in roles if role != "age" or not set(held) <= set("012")]


def _tells_apart(table: DataTable, column: Column, keep: object, ignore: object) -> Refusal:
    held = table.held(column)
    named = [{"columns": {role: column.title}} for role in _roles(table, held)]
    keep = (not named or cells.is_number(held[0])) and keep
    unknown = ", and is not understood" * (column.role in (None, "says"))
    problem = f"it tells rows apart{unknown}. It holds {', '.join(held[:5])}."
    return table.refusal(column, problem, *named, keep, ignore)
