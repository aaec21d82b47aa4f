"""The one reader of users' tables: it finds the header and the columns, and chooses the rows."""

import functools
import re
from collections.abc import Sequence
from pathlib import PurePath

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import cells, choosing, framing, publishers
from hpvjax.data.tables.body import Body, find_body
from hpvjax.data.tables.columns import ADDED, Column, find_columns
from hpvjax.data.tables.describing import decoder, describe
from hpvjax.data.tables.headings import Meaning, meaning_of
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.sheets import Rows, check_shape
from hpvjax.data.tables.sources import FRAME, Source, open_sheet
from hpvjax.data.tables.table import DataTable, Words, row_list


def read_table(source: Source, options: Options) -> DataTable:
    """The table in `source`, with its kinds of number. `records.select` chooses among those."""
    named = list(map(str, options.columns.values()))
    sheet = open_sheet(source, options, functools.partial(framing.best_score, named=named))
    header = framing.find_header(sheet, named)
    publisher = publishers.recognise(tuple(header.headings[:200]))
    columns = find_columns(sheet.name, header, publisher, options)
    table = DataTable(sheet, header.end, options, publisher, columns)
    if publisher:
        table.fact(f"Layout: {publisher.name}")
    table.fact(f"Read as {sheet.form}, with the header in row {header.end}")
    if sheet.guessed:
        table.note(f"it does not state its encoding, and {sheet.guessed} is a guess.")

    decode = decoder(table)
    filters, indices = choosing.sifted(sheet, header.end, columns, options, decode)
    sheet.read = len(indices)
    body = find_body(sheet, header, columns, sheet.rows(indices))
    _add_words(table, header.above, body.remarks)
    _add_columns(table, body)
    known = ["title", "age", "type", "year", "country", *(own.title for own in columns)]
    for name in options.ignore:
        if cells.plain(name) not in map(cells.plain, known):
            table.note(f"nothing is ignored for '{name}'. {unknown('column', name, known)}")
    rows = body.rows
    for own in filters or choosing.filters_of(sheet.name, columns, options, decode):
        if own.role == "age" or not own.columns:
            table.late.append(own)
        else:
            rows = [(n, row) for n, row in rows if own.passes(*(row[c.index] for c in own.columns))]
            table.notes += own.report(sheet.name)
    if not rows:
        raise InputError(f"{sheet.name} has no rows of data left.")
    check_shape(sheet.name, len(rows), len(columns))
    table.rows = dict(rows)
    table.fact(f"Read {len(rows):,} rows")
    describe(table, decode)
    return table


def _add_words(table: DataTable, above: Rows, below: Rows) -> None:
    def lines(rows: Rows, place: str) -> list[Words]:
        return [Words(" ".join(filter(None, row)), f"{place} in row {n}") for n, row in rows]

    names = [Words(PurePath(table.name).stem, "its name")] if table.name != FRAME else []
    names += [Words(own, "its sheet's name") for own in re.findall("'(.*)'", table.sheet.form)]
    table.words = lines(above, "the title") + names + lines(below, "the note")
    if below:
        tell = table.fact if table.publisher else table.note
        tell(f"there are no data in {row_list([n for n, _ in below])}.")


def _add_columns(table: DataTable, body: Body) -> None:
    """Subheadings and a publisher's fields are labels too."""
    columns = table.columns
    there = {own.role for own in columns if own.role != "says"}
    there |= {name for own in columns if own.meaning for name in own.meaning.given()}

    def add(title: str, role: str | None, held: Sequence[str]) -> None:
        columns.append(Column(len(columns), title, Meaning(role=role) if role else None, ADDED))
        there.add(role)
        for (_, row), cell in zip(body.rows, held, strict=True):
            row.append(cell)

    if any(body.sections):
        said = [(meaning_of(own) or Meaning()).given() for own in body.sections]
        roles = [r for r in {"sex", "year"} - there if all(own.keys() == {r} for own in said)]
        held = [own[roles[0]] for own in said] if roles else body.sections
        add("subheading", roles[0] if roles else None, held)
    for role, pattern, template in table.publisher.fields if table.publisher else ():
        match = next(filter(None, (re.search(pattern, own.text) for own in table.words)), None)
        if match and role not in there:
            add(f"{role} in the title or notes", role, [match.expand(template)] * len(body.rows))
