"""The one reader of users' tables: it finds the header and the columns, and chooses the rows."""

import functools
import re
from collections.abc import Sequence
from pathlib import PurePath

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import cells, choosing, framing, publishers
from hpvjax.data.tables.body import Body
from hpvjax.data.tables.columns import ADDED, ASIDE, IGNORED, Column, find_columns
from hpvjax.data.tables.headings import JOINS, UNKNOWN, Meaning, Unit, meaning_of, merged
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.sheets import Rows, check_shape
from hpvjax.data.tables.sources import FRAME, Source, open_sheet
from hpvjax.data.tables.table import DataTable, Entry, Words, row_list


def read_table(source: Source, options: Options) -> DataTable:
    """The table in `source`, with its kinds of number. `records.select` chooses among those."""
    named = list(map(str, options["columns"].values()))
    sheet = open_sheet(source, options, functools.partial(framing.best_score, named=named))
    header = framing.find_header(sheet, named)
    publisher = publishers.recognise(tuple(header.headings[:200]))
    options.tables.append(table := DataTable(sheet, header.end, publisher, options))
    table.columns = columns = find_columns(sheet, header, publisher, options)
    table.facts += [f"Layout: {publisher.name}"] * bool(publisher)
    table.fact(f"Read as {sheet.form}, with the header in row {header.end}")
    if sheet.guessed:
        table.note(f"it does not state its encoding, and {sheet.guessed} is a guess.")

    body = Body(sheet, header, columns)
    filters, indices = choosing.sifted(table, merged=bool(body.merged))
    sheet.read = len(indices)
    body.read(indices)
    _add_words(table, header.above, body.remarks)
    _add_columns(table, body)
    known = ["title", "age", "type", "year", "country", *(own.title for own in columns)]
    for name in options["ignore"]:
        if cells.plain(name) not in map(cells.plain, known):
            table.note(f"nothing is ignored for '{name}'. {unknown('column', name, known)}")
    rows = body.rows
    for own in filters or choosing.filters_of(table):
        if own.by_row:
            rows = [(n, row) for n, row in rows if own.passes(*(row[c.index] for c in own.columns))]
            own.report()
        else:
            table.late.append(own)
    if not rows:
        raise InputError(f"{sheet.name} has no rows of data left.")
    check_shape(sheet.name, len(rows), len(columns))
    table.rows = dict(rows)
    table.fact(f"Read {len(rows):,} rows")
    _describe(table)
    return table


def _add_words(table: DataTable, above: Rows, below: Rows) -> None:
    def lines(rows: Rows, place: str) -> list[Words]:
        return [Words(" ".join(filter(None, row)), f"{place} in row {n}") for n, row in rows]

    names = [Words(JOINS.sub(" ", PurePath(table.name).stem), "its name")] * (table.name != FRAME)
    names += [Words(own, "its sheet's name") for own in re.findall("'(.*)'", table.sheet.form)]
    table.words = lines(above, "the title") + names + lines(below, "the note")
    if below:
        rows = row_list(n for n, _ in below)
        table.note(f"there are no data in {rows}.", usual=bool(table.publisher))


def _add_columns(table: DataTable, body: Body) -> None:
    """Subheadings and a publisher's fields are labels too."""
    columns = table.columns
    there = {own.role for own in columns if own.role != "says"}
    there |= {name for own in columns if own.meaning for name in own.meaning.given()}

    def add(title: str, role: str | None, held: Sequence[str]) -> None:
        meaning = IGNORED if table.options.ignores(title) else Meaning(role=role) if role else None
        columns.append(Column(len(columns), title, meaning, ADDED))
        there.add(role)
        for (_, row), cell in zip(body.rows, held, strict=True):
            row.append(cell)

    if body.sections:
        said = [(meaning_of(own) or Meaning()).given() for own in body.sections]
        roles = [r for r in {"sex", "year"} - there if all(own.keys() == {r} for own in said)]
        held = [own[roles[0]] for own in said] if roles else body.sections
        add("subheading", roles[0] if roles else None, held)
    for role, pattern, template in table.publisher.fields:
        match = next(filter(None, (re.search(pattern, own.text) for own in table.words)), None)
        if match and role not in there:
            add(f"{role} in the title or notes", role, [match.expand(template)] * len(body.rows))


def _describe(table: DataTable) -> None:
    """Give each row its labels and its description, and list the kinds of number."""
    labelling: dict[str, Column] = {}
    for own in sorted(table.columns, key=lambda c: (c.rank, cells.plain(c.title) != c.role)):
        if own.role and own.role != ASIDE.role and not own.describes:
            labelling.setdefault(own.role, own)
    if "age" in labelling:
        labelling = {role: own for role, own in labelling.items() if not role.startswith("age_")}
    table.fact(f"Labels: {', '.join(f'{r} = {c.title!r}' for r, c in labelling.items()) or 'none'}")
    describing = [own for own in table.columns if own.describes]
    first: dict[tuple[str, ...], int] = {}
    for n, row in table.rows.items():
        labels = {r: Entry(c.words(row[c.index]), n, c.title) for r, c in labelling.items()}
        said = [own.words(row[own.index]) for own in describing]
        # IHME writes `Age-standardized` where an age would be.
        if "age" in labels and (age := meaning_of(labels["age"].cell)) and age.weighted == "yes":
            said.append("standardised")
            labels["age"] = labels["age"]._replace(cell="all")
        table.labels[n], table.said[n] = labels, tuple(said)
        first.setdefault(tuple(said), n)
    for own in table.columns:
        for key, n in first.items() if own.is_numbers else ():
            meaning = _described(own.meaning or Meaning(), describing, key)
            table.kinds.append(
                Entry(table.rows[n][own.index], n, own.title, meaning, own.index, key)
            )
        if own.describes or not own.role or (own.role == ASIDE.role and not table.publisher):
            numeric = cells.is_figure if own.is_numbers else cells.is_number
            held = (own.words(cell) for cell in table.held(own)[:50] if not numeric(cell))
            loose = [cell for cell in held if not (own.describes and _exact(own.role, cell))]
            place = f"the column '{own.title}'"
            table.words[:0] = [Words(cell, place, own.meaning != ASIDE) for cell in loose]
        if not own.exact:
            table.words.insert(0, Words(own.title, "the heading", True))


def _exact(role: str | None, cell: str) -> Meaning | None:
    if cells.is_missing(cell) or cells.plain(cell) in ("unit", "units", "0"):
        return Meaning()
    if role == "power" and cell in "123456789":
        return Meaning(unit=Unit(10.0 ** int(cell), False, f"10^{cell}"))
    own = meaning_of(cell)
    if own is None or own.role or cells.is_number(cell):
        return None
    # `Persons` as a unit does not make the numbers a population.
    return own.but(usual_what=None) if role == "unit" else own


def _described(meaning: Meaning, columns: Sequence[Column], said: Sequence[str]) -> Meaning:
    """A heading's meaning with its row's. The row's usual meaning comes before the heading's."""
    inexact = named = False
    # A sample's size or a population is the same, whatever was counted in it.
    size = meaning.what in ("tested", "lived")
    for role, cell in zip([*(own.role for own in columns), "says"], said, strict=False):
        own = _exact(role, cell)
        if own is None and role == "says":
            inexact = True
        elif (
            own
            and role != "unit"
            and (size or meaning.thing == "people" != (own.thing or "people"))
        ):
            meaning = meaning if size else meaning.but(mark="beside")
        elif own is None or (both := merged(own, meaning)) is None:
            return meaning.but(what=UNKNOWN, mark=UNKNOWN)
        else:
            meaning, named = both, named or bool(own.thing)
    if not inexact or named or size or meaning.mark == "n":
        return meaning
    return meaning.but(what=UNKNOWN, mark=meaning.thing and UNKNOWN)
