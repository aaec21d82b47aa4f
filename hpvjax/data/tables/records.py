"""Which of a table's numbers give a quantity, and their melting into a long frame of records."""

import collections
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpvjax.core.errors import match_name
from hpvjax.data.tables import cells, labels
from hpvjax.data.tables.columns import NAMED
from hpvjax.data.tables.headings import LABELS, UNKNOWN, Meaning, meaning_of
from hpvjax.data.tables.mentions import Words, mentions_in
from hpvjax.data.tables.options import Refusal
from hpvjax.data.tables.table import Entry, Table, row_list, where

Slot = Callable[[Meaning, Meaning], str | None]
"""The role of a number that goes with a value, such as `tested`, from both their meanings."""
DISEASES = "other_cancer all infection hiv"
_CAUSES = {"cervix": "invasive cervical cancer", "all": "all causes", "hiv": "HIV", "hpv": "HPV"}


class Quantity(NamedTuple):
    """What a reader can take. Each text lists what a heading may say, if it says anything."""

    what: str
    diseases: str
    """The first is the one to take from a column of causes."""
    doubts: Mapping[str, str]
    """Its topics, each with the rivals that a title must not name first, if no heading says."""
    shapes: str = "count rate share"
    loosely: str = ""
    """What a heading may only usually mean, as `cases` is used for deaths too."""
    weighted: str = "crude"

    def allows(self, own: Meaning) -> bool:
        said = own.what, own.thing, own.disease, own.shape, own.weighted
        lists = self.what, f"{self.what} {self.loosely}", self.diseases, self.shapes, self.weighted
        agrees = all(x in (None, *words.split()) for x, words in zip(said, lists, strict=True))
        return agrees and not own.part and own.mark != "beside"

    def is_said(self, own: Meaning) -> bool:
        return own.thing in self.what.split() and self.allows(own)


Wanted = Mapping[str, Quantity]


def prefer(kinds: Iterable[Entry], *tests: Callable[[Meaning], object]) -> list[Entry]:
    """Those that pass each test in turn, as long as any do."""
    found = list(kinds)
    for test in tests:
        found = [own for own in found if test(own.meaning)] or found
    return found


def usable(table: Table, wanted: Wanted, what: str, *keys: str) -> list[Entry]:
    """The kinds of number that could be `what` is wanted, or those of them that the user named."""
    if not (kinds := [x for x in table.kinds if any(q.allows(x.meaning) for q in wanted.values())]):
        others = [own for own in table.kinds if not own.meaning.part and not own.meaning.is_size]
        described = others and any(others[0].said)
        raise other_row(table, others[0], what) if described else table.lacks(what, *keys)
    named = [own for own in kinds if table.columns[own.column].rank == NAMED]
    if len(named) == 1 and (one := named[0].meaning).sex:
        # What is said of one sex's column holds for the other's.
        alike = [own for own in kinds if own.meaning.sex not in (None, one.sex)]
        alike = [own for own in alike if own.meaning.thing in (None, one.thing)]
        alike = [own for own in alike if own.meaning.year == one.year]
        named += [own._replace(meaning=one.but(sex=own.meaning.sex)) for own in alike]
    return named or kinds


def stated_in(
    table: Table, wanted: Wanted, kinds: Sequence[Entry], *otherwise: str
) -> tuple[list[Entry], list[str]]:
    """The quantities that the user or the headings state, with the kinds of the first."""
    said = [name for name, own in wanted.items() if any(own.is_said(x.meaning) for x in kinds)]
    stated = table.options["quantity"] and match_name("quantity", table.options["quantity"], wanted)
    if stated and said and stated not in said:
        problem = f"the file holds {' and '.join(said)}, not {stated}."
        raise table.error(kinds[0], problem, without="quantity")
    if not (names := [stated] if stated else said or [*otherwise]):
        raise table.error(kinds[0], "no heading says what these are.", quantity=[*wanted])
    kinds = prefer(kinds, wanted[names[0]].is_said) if said else kinds
    return [own.meant(quantity=names[0]) for own in kinds], names


def other_row(table: Table, kind: Entry, what: str, read: Entry | None = None) -> Refusal:
    """The refusal of a row that is not exactly described, or is unlike one that is `read`."""
    columns, row = [own for own in table.columns if own.describes], table.cells.loc[kind.row]
    said = "', '".join(filter(None, (row[own.index] for own in columns))) or kind.heading
    unknown = kind.meaning.what == UNKNOWN
    problem = f"'{said}' is not {'known to be ' * unknown}{what}."
    if read is None:
        return table.error(kind, problem, ignore=[own.title for own in columns if unknown])
    differing = [own for own in columns if row[own.index] != table.cells.at[read.row, own.index]]
    return table.error(kind, problem, keep=[table.keeping(own, read.row) for own in differing])


def select(table: Table, wanted: Wanted, kinds: Sequence[Entry], slot: Slot | None = None) -> None:
    """Make the table's records, one for each number of these kinds, which have their quantity."""
    found: dict[Any, Entry] = {}
    for kind in sorted(kinds, key=lambda own: table.columns[own.column].rank):
        labels.refuse_rival(table, found.setdefault((kind.meaning, kind.said), kind), kind, "value")
    kinds = sorted(found.values(), key=lambda own: own.column)
    # Beside columns for each sex or age, one with no such label is their total.
    headed = [role for role in LABELS if any(getattr(own.meaning, role) for own in kinds)]
    kinds = [own.meant(**{r: getattr(own.meaning, r) or "total" for r in headed}) for own in kinds]
    labels.refuse_strays(table, kinds := [own for own in kinds if own.meaning.year != "total"])
    plans = [{"value": own} | (_companions(table, own, slot) if slot else {}) for own in kinds]
    table.records = table.melted = _melt(table, plans, headed)
    table.used = {own.column for plan in plans for own in plan.values()}
    said = {own.said for plan in plans for own in plan.values()}
    if others := [row for row, own in table.said.items() if own not in said]:
        rows = row_list(others)
        table.note(f"left out {rows}, of other quantities.", usual=bool(table.publisher))
    titles = [table.columns[i].title for i in sorted(table.used)]
    table.fact(f"Numbers: {', '.join(titles[:12])}{' and others' * (len(titles) > 12)}")
    for own in table.late:
        if own.role not in table.records:
            raise table.lacks(f"the {own.role}", own.role)
        table.leave_out(~own.passing(table.records))
    empty = table.blank("value") & (len({own.column for own in kinds}) > 1)
    table.empty = table.records[empty]
    table.leave_out(empty, "in part, for empty cells")
    _leave_out_unlabelled_totals(table)
    labels.refuse_unused(table)
    table.choose_one("country")
    cause = wanted[str(kinds[0].meaning.quantity)].diseases.partition(" ")[0]
    cause *= _choose_cause(table, cause)
    for kind in {own.meaning.quantity: own for own in reversed(kinds)}.values():
        _check_subject(table, wanted, kind, cause)


def _companions(table: Table, kind: Entry, slot: Slot) -> dict[str, Entry]:
    """For each role, the nearest kind of number whose labels do not differ from the value's."""
    near = []
    for other in table.kinds:
        pairs = [(getattr(kind.meaning, r), getattr(other.meaning, r)) for r in LABELS]
        clash = other[4:] == kind[4:] or any(a and b and a != b for a, b in pairs)
        if not clash and (role := slot(kind.meaning, other.meaning)):
            rank, unlike = table.columns[other.column].rank, sum(a != b for a, b in pairs)
            near.append(((other.said != kind.said, rank, unlike), role, other))
    found: dict[str, tuple[object, Entry]] = {}
    for distance, role, other in sorted(near, key=lambda own: own[0]):
        least, nearest = found.setdefault(role, (distance, other))
        if (least, nearest.said) == (distance, other.said):
            labels.refuse_rival(table, nearest, other, role)
    return {role: own for role, (_, own) in found.items()}


def _melt(table: Table, plans: Sequence[dict[str, Entry]], headed: list[str]) -> pd.DataFrame:
    """A plan has the kind of each number. One of another row is found by the rows' labels."""
    grid = dict(zip(table.said, table.cells.to_numpy(object).tolist(), strict=True))
    keys = {n: tuple(row[own.index] for own in table.labelling.values()) for n, row in grid.items()}
    rows, flags = {(keys[n], table.said[n]): n for n in reversed(keys)}, table.publisher.flags
    described = collections.defaultdict(list)
    for plan in plans:
        described[plan["value"].said].append(plan)
    pairs = [(n, plan) for n, said in table.said.items() for plan in described[said]]

    def entry(kind: Entry, n: int) -> Entry:
        row = n if kind.said == table.said[n] else rows.get((keys[n], kind.said))
        cell = grid[row][kind.column] if row else ""
        return Entry(re.sub(flags, "", cell) if flags else cell, row or n, *kind[2:])

    long: dict[str, list[Any]] = {"row": [n for n, _ in pairs]}
    for role in dict.fromkeys(role for plan in plans for role in plan):
        long[role] = [entry(plan[role], n) if role in plan else None for n, plan in pairs]
    long |= {role: [getattr(own.meaning, role) for own in long["value"]] for role in headed}
    if "sex" not in long and all("tested" in own and own["tested"].meaning.sex for own in plans):
        long["sex"] = [own.meaning.sex for own in long["tested"]]
    for role, column in table.labelling.items():
        held = [column.words(grid[n][column.index]) for n in long["row"]]
        for own, ours, theirs in zip(long["value"], long.get(role, ()), held, strict=False):
            if {ours, cells.sex(theirs)} == {"female", "male"}:
                raise table.error(own, "its row is of the other sex.", keep={"sex": ours})
        long[role] = held
    if "age" in table.labelling:
        standardised = (own.said[-1] for own in long["value"])
        long["age"] = [
            "all" if x else age for x, age in zip(standardised, long["age"], strict=True)
        ]
    elif "age_from" in long and "age" not in long:
        long["age"] = list(map(_band, long["age_from"], long.get("age_to", [None] * len(pairs))))
    return pd.DataFrame(long, dtype=object)


def _band(low: str, high: str | None) -> str:
    """From the columns `from` and `to`, where an empty `to` has no end."""
    if high is None or cells.is_missing(low):
        return low
    return f"{low}+" if cells.is_missing(high) or cells.plain(high) == "inf" else f"{low}-{high}"


def _leave_out_unlabelled_totals(table: Table) -> None:
    """A row of all years, or one that says `total` somewhere and leaves a label blank."""
    labelled = [own.index for role, own in table.labelling.items() if role in (*LABELS, "country")]
    year, totals = table.labelling.get("year"), []
    for n, row in zip(table.said, table.cells.to_numpy(object).tolist(), strict=True):
        unlabelled = not all(row[i] for i in labelled) and "total" in map(cells.plain, row)
        totals += [n] * bool(unlabelled or (year and cells.means_all(row[year.index])))
    total = np.isin(table.records["row"].to_numpy(int), totals)
    table.leave_out(total & ~total.all(), "as a total")


def _choose_cause(table: Table, cause: str) -> bool:
    """Keep the rows of this cause, and say whether the table has a column of causes."""
    # A cancer's site is its cause, and no group of the model's.
    role = "site" if cause == "cervix" and "site" in table.records else "cause"
    if not cause or role not in table.records:
        return False
    other = where(table.records[role], lambda x: (meaning_of(x) or Meaning()).disease != cause)
    if other.all():
        entry = table.label(table.records.iloc[0], role)
        said = mentions_in([Words(entry.cell, "")], f"cervix in_situ {DISEASES}")
        named = {own.topic for own in said}
        unsure = not named or (cause in named and "in_situ" not in named)
        problem = f"'{entry.cell}' is not {'known to be ' * unsure}{_CAUSES[cause]}."
        confirm = unsure and len(table.values(role)) == 1 and entry.heading
        raise table.error(entry, f"{problem} Choose or download its rows.", ignore=confirm)
    table.leave_out(other, f"for causes other than {_CAUSES[cause]}")
    table.records = table.records.drop(columns=role)
    return True


def _check_subject(table: Table, wanted: Wanted, kind: Entry, cause: str) -> None:
    """Refuse numbers if the words around them name a rival subject, where no heading is firm."""
    own = kind.meaning
    thing = own.thing if own.is_size or "tested" in table.records else own.what
    firm = {thing, own.disease, own.form, own.weighted, cause}
    for topics, rivals in wanted[str(own.quantity)].doubts.items():
        said = firm.isdisjoint(topics.split()) and next(table.mentions(f"{topics} {rivals}"), None)
        if said and said.topic not in topics.split():
            but = f"the numbers would be read as {own.quantity}"
            raise said.refusal(table.name, but, *_instead(wanted, kind, said.topic))


def _instead(wanted: Wanted, kind: Entry, topic: str) -> list[dict[str, Any]]:
    """The fix that reads a kind as the likest quantity of which `topic` is true."""
    ours = wanted[str(kind.meaning.quantity)].doubts.keys()
    others = [name for name, own in wanted.items() if topic in " ".join(own.doubts).split()]
    for name in sorted(others, key=lambda name: len(wanted[name].doubts.keys() ^ ours)):
        if wanted[name].allows(kind.meaning):
            return [{"quantity": name}]
        return [{"columns": {name: kind.heading}, "quantity": None}] * (topic == "rate")
    return []
