"""Whom each record is about: its sex, and the totals and repeats among records."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from hpvjax.data.tables import ages, cells, mentions, unread
from hpvjax.data.tables.table import DataTable, Entry, Record

AGED = ("age", "age_from", "age_to")
PARSERS: dict[str, Callable[[str], Any]] = {
    "status": functools.partial(cells.group, sexes=False),
    "site": functools.partial(cells.group, sexes=False),
    "group": cells.group,
    "sex": cells.group,
    "type": cells.hpv_type,
    "year": cells.years,
    "age": ages.band,
}


def key_of(record: Record, roles: Sequence[str]) -> Hashable:
    """The same for two records whose labels of these roles are, however they are spelt."""
    return tuple(_key(role, record[role].cell) for role in roles if role in record)


@functools.lru_cache(maxsize=16_384)
def _key(role: str, cell: str) -> Hashable:
    if role in ("year", *AGED):
        return (cells.as_years if role == "year" else ages.as_band)(cell) or cell
    return PARSERS.get(role, str)(cell)


def assume(table: DataTable, role: str, cell: str) -> None:
    """Give this label to the records that have none of their own."""
    for record in (*table.records, *table.passed):
        record.setdefault(role, Entry(cell, record["value"].row, role))


def sex_of(table: DataTable, record: Record) -> str:
    """`female`, `male` or `total`."""
    if found := table.read(entry := record["sex"], cells.sex):
        return found
    codes = sorted(own for own in table.values("sex") if not cells.sex(own))
    # Most publishers follow ISO 5218, but not all, so the user must look.
    usual = {"1": "male", "2": "female"} if "2" in codes else {"1": "male", "0": "female"}
    meant = set(codes) <= set("0123") and {usual.get(own, "total"): int(own) for own in codes}
    problem = f"'{entry.cell}' is not a sex. Look up which code is which."
    raise table.error(entry, problem, sexes=meant, drop=not meant and {"sex": entry.cell})


def check_sexless(table: DataTable, taken: str | None, option: str = "sex") -> None:
    """For rows that do not say their sex, and would be `taken` as one or as everyone."""
    unread.refuse_lookalike(table, "sex")
    found = {str(cells.sex(own.match[0])): own for own in mentions.every(table, mentions.SEXES)}
    if len(found) == 2 and (table.options[option] or taken != "female"):
        return
    for sex in (own for own in found if own != taken):
        fixes = [{option: own} for own in sorted(found, key=sex.__ne__)]
        raise found[sex].refusal(f"the rows would be read as {taken or 'everyone'}", *fixes)


def leave_out_totals(table: DataTable, role: str, others: Sequence[str], fewest: int = 1) -> None:
    """A row that is called a total would count twice, beside at least `fewest` of its parts."""

    def is_total(record: Record) -> bool:
        cell = record[role].cell
        return cells.means_all(cell) or (role in ("sex", "group") and cells.sex(cell) == "total")

    parts: dict[Hashable, set[str]] = {}
    others = [own for own in others if own != role]
    for record in table.records if any(map(is_total, table.records)) else ():
        if not is_total(record):
            parts.setdefault(key_of(record, others), set()).add(record[role].cell)
    summed = {key for key, own in parts.items() if len(own) >= fewest}
    why = "for all ages together" if role in AGED else "as the total of other rows"
    table.leave_out(lambda own: summed and is_total(own) and key_of(own, others) in summed, why)


def refuse_repeats(table: DataTable, roles: Sequence[str], *, samples: bool = False) -> None:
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
        one, other = seen.setdefault(key_of(record, roles), record["value"]), record["value"]
        if one is other:
            continue
        a, b = table.rows[one.row], table.rows[other.row]
        if differing := [c for c in spare if cells.plain(a[c.index]) != cells.plain(b[c.index])]:
            # The likeliest label is one in words, and then one with few values.
            column = min(differing, key=lambda c: (cells.is_number(a[c.index]), len(table.held(c))))
            raise unread.tells_apart(table, column, one.row, ignorable=samples)
        if one.row == other.row:
            unread.refuse_rival(table, one, other, "value")
        if not samples:
            raise table.error(other, f"these people are also in row {one.row}. Remove one.")
    if repeats := len(table.records) - len(seen):
        table.note(
            f"{repeats:,} row(s) have the labels of an earlier one, and count as"
            " separate samples of one population."
        )
