"""A record for each number that is read, whether its labels run down the rows or across the top."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence

from hpvjax.data.tables import cells, unread
from hpvjax.data.tables.columns import NAMED
from hpvjax.data.tables.headings import LABELS, UNKNOWN, Meaning
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.table import DataTable, Entry, Record, given, row_list

Slot = Callable[[Meaning, Meaning], str | None]
"""The role of a number that goes with a value, such as `tested`, from both their meanings."""
_TOTALS = {"sex": "total", "age": "all", "year": "all", "type": "all"}


def prefer(kinds: Iterable[Entry], *tests: Callable[[Meaning], object]) -> list[Entry]:
    """Those that pass each test in turn, as long as any do."""
    found = list(kinds)
    for test in tests:
        found = [own for own in found if test(own.meaning)] or found
    return found


def usable(
    table: DataTable, test: Callable[[Meaning], object], what: str, *keys: str
) -> list[Entry]:
    """The kinds of number that could be `what`, or those of them that the user named."""
    if not (kinds := [own for own in table.kinds if test(own.meaning)]):
        others = [own for own in table.kinds if not own.meaning.part and not own.meaning.is_size]
        described = others and any(others[0].said)
        raise other_row(table, others[0], what) if described else table.lacks(what, *keys)
    named = [own for own in kinds if table.columns[own.column].rank == NAMED]
    if len(named) == 1 and (one := named[0].meaning).sex:
        # What is said of one sex's column holds for the other's.
        others = [own for own in kinds if own.meaning.sex not in (None, one.sex)]
        alike = [own for own in others if own.meaning.thing in (None, one.thing)]
        alike = [own for own in alike if own.meaning.year == one.year]
        named += [own._replace(meaning=one.but(sex=own.meaning.sex)) for own in alike]
    return named or kinds


def other_row(table: DataTable, kind: Entry, what: str, read: Entry | None = None) -> Refusal:
    """The refusal of a row that is not exactly described, or is unlike one that is `read`."""
    columns, row = [own for own in table.columns if own.describes], table.rows[kind.row]
    said = "', '".join(filter(None, (row[own.index] for own in columns))) or kind.heading
    unknown = kind.meaning.what == UNKNOWN
    problem = f"'{said}' is not {'known to be ' * unknown}{what}."
    if read is None:
        return table.error(kind, problem, ignore=[own.title for own in columns if unknown])
    differing = [own for own in columns if row[own.index] != table.rows[read.row][own.index]]
    return table.error(kind, problem, keep=[table.keeping(own, read.row) for own in differing])


def select(table: DataTable, kinds: Sequence[Entry], slot: Slot | None = None) -> None:
    """Make the table's records, one for each number of these kinds."""
    found: dict[Hashable, Entry] = {}
    for kind in sorted(kinds, key=lambda own: table.columns[own.column].rank):
        unread.refuse_rival(table, found.setdefault((kind.meaning, kind.said), kind), kind, "value")
    kinds = sorted(found.values(), key=lambda own: own.column)
    # Beside columns for each sex or age, one with no such label is their total.
    for role, total in _TOTALS.items():
        if any(getattr(own.meaning, role) for own in kinds):
            kinds = [own.meant(**{role: getattr(own.meaning, role) or total}) for own in kinds]
    kinds = [own for own in kinds if own.meaning.year != "all"]
    unread.refuse_among(table, kinds)
    plans = [{"value": own} | (_companions(table, own, slot) if slot else {}) for own in kinds]
    _gather(table, plans)
    table.used = {own.column for plan in plans for own in plan.values()}
    said = {own.said for plan in plans for own in plan.values()}
    if others := [n for n, own in table.said.items() if own not in said]:
        table.note(
            f"left out {row_list(others)}, of other quantities.", usual=bool(table.publisher)
        )
    titles = [table.columns[i].title for i in sorted(table.used)]
    table.fact(f"Numbers: {', '.join(titles[:12])}{' and others' * (len(titles) > 12)}")
    _choose(table, across=len({kind.column for kind in kinds}) > 1)
    unread.refuse_unused(table)
    if not table.options.ignores("country"):
        table.choose_one("country")


def _companions(table: DataTable, kind: Entry, slot: Slot) -> Record:
    """For each role, the nearest kind of number whose labels do not differ from the value's."""
    near = []
    for other in table.kinds:
        if other[4:] != kind[4:] and (role := slot(kind.meaning, other.meaning)):
            pairs = [(getattr(kind.meaning, r), getattr(other.meaning, r)) for r in LABELS]
            if not any(a and b and a != b for a, b in pairs):
                rank, unlike = table.columns[other.column].rank, sum(a != b for a, b in pairs)
                near.append(((other.said != kind.said, rank, unlike), role, other))
    found: dict[str, tuple[object, Entry]] = {}
    for distance, role, other in sorted(near, key=lambda own: own[0]):
        least, nearest = found.setdefault(role, (distance, other))
        if (least, nearest.said) == (distance, other.said):
            unread.refuse_rival(table, nearest, other, role)
    return {role: own for role, (_, own) in found.items()}


def _gather(table: DataTable, plans: Sequence[Record]) -> None:
    """A plan has the kind of each number. One of another row is found by the rows' labels."""
    flags = table.publisher.flags
    keys = {n: tuple(own.cell for own in labels.values()) for n, labels in table.labels.items()}
    rows = {(keys[n], table.said[n]): n for n in reversed(keys)}
    described: dict[tuple[str, ...], list[Record]] = {}
    for plan in plans:
        described.setdefault(plan["value"].said, []).append(plan)
    headed = [role for role in LABELS if any(getattr(p["value"].meaning, role) for p in plans)]

    def entry(kind: Entry, n: int) -> Entry:
        row = n if kind.said == table.said[n] else rows.get((keys[n], kind.said))
        cell = table.rows[row][kind.column] if row else ""
        return Entry(re.sub(flags, "", cell) if flags else cell, row or n, *kind[2:])

    for n, labels in table.labels.items():
        for plan in described.get(table.said[n], ()):
            record, value = {role: entry(kind, n) for role, kind in plan.items()}, plan["value"]
            if "tested" in plan and (sex := plan["tested"].meaning.sex):
                record["sex"] = Entry(sex, n, plan["tested"].heading)
            record |= {r: Entry(getattr(value.meaning, r), n, value.heading) for r in headed}
            sexes = {cells.sex(own["sex"].cell) for own in (record, labels) if "sex" in own}
            if sexes == {"female", "male"}:
                own = record["sex"]
                raise table.error(own, "its row is of the other sex.", keep={"sex": own.cell})
            table.records.append(record | labels)


def _choose(table: DataTable, across: bool) -> None:
    """Leave out what the user chose by age or by heading, empty cells, and unlabelled totals."""
    for own in table.late:
        if not table.has(own.role):
            raise table.lacks(f"the {own.role}", own.role)
        failing = {id(r) for r in table.records if not own.passes(r[own.role].cell)}
        own.report()
        table.leave_out(lambda record, failing=failing: id(record) in failing)  # type: ignore[misc]
    if across:
        table.empty = table.leave_out(lambda own: not given(own), "in part, for empty cells")

    def is_total(n: int) -> bool:
        labels = table.labels[n]
        if "year" in labels and cells.means_all(labels["year"].cell):
            return True
        blank = any(not own.cell for role, own in labels.items() if role in (*LABELS, "country"))
        return blank and "total" in map(cells.plain, table.rows[n])

    if len(totals := set(filter(is_total, table.labels))) < len(table.labels):
        table.leave_out(lambda record: record["value"].row in totals, "as a total")
