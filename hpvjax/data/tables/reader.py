"""The one reader of users' tables. It chooses the rows of data, and finds what describes them."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import pandas as pd

from hpvjax.core.errors import InputError, unknown
from hpvjax.data.tables import ages, cells, choosing, headings, layout
from hpvjax.data.tables.columns import ADDED, ASIDE, IGNORED, TESTS, Column
from hpvjax.data.tables.headings import UNKNOWN, Meaning, Unit, meaning_of, merged, role_of
from hpvjax.data.tables.mentions import Words
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.sheets import FRAME, SPACES, Row, Rows, Source, check_shape, open_sheet
from hpvjax.data.tables.table import Entry, Table, row_list

_NOTES = "sources?|notes?|exported|fuente|fonte|notas?|quelle|champ"
_NOTE = re.compile(rf"({_NOTES})\b ?[:.\d]|[*†©]", re.IGNORECASE)
_MORE = (
    "there are more values than headings. Give every column a heading, and put quotes around a"
    " value that contains the separator."
)
_FEWER = "there are fewer values than headings. Write . in the place of one that is missing."


def read_table(source: Source, options: Options) -> Table:
    """The table in `source`, with its kinds of number. `records.select` chooses among those."""
    named = list(map(str, options["columns"].values()))
    if (key := (id(source), options["sheet"], options["encoding"])) not in options.opened:
        options.opened[key] = open_sheet(source, options, functools.partial(layout.score, named))
    sheet = options.opened[key]
    options.tables.append(table := Table(sheet, layout.find_header(sheet, named), options))
    table.facts += [f"Layout: {table.publisher.name}"] * bool(table.publisher)
    table.fact(f"Read as {sheet.form}, with the header in row {table.header.end}")
    if sheet.guessed:
        table.note(f"it does not state its encoding, and {sheet.guessed} is a guess.")
    asked = [("country", "country", options["country"])] * ("country" in options)
    asked += [(name, key, x) for name in ("keep", "drop") for key, x in options[name].items()]
    filters, spanning = [choosing.Filter(table, *own) for own in asked], _spanning(table)
    indices = choosing.sifted(table, [] if spanning else filters)
    sheet.effort = max(len(indices), sheet.size // 30)
    _read_body(table, sheet.rows(indices), spanning)
    known = ["title", "age", "type", "year", "country", *(own.title for own in table.columns)]
    for name in (x for x in options["ignore"] if cells.plain(x) not in map(cells.plain, known)):
        table.note(f"nothing is ignored for '{name}'. {unknown('column', name, known)}")
    table.late = [own for own in filters if not own.columns]
    for own in (own for own in filters if own.columns):
        table.cells = table.cells[own.passing(table.cells)]
    if table.cells.empty:
        raise InputError(f"{sheet.name} has no rows of data left.")
    check_shape(sheet.name, len(table.cells), len(table.columns))
    table.fact(f"Read {len(table.cells):,} rows")
    _describe(table)
    return table


def _spanning(table: Table) -> list[int]:
    """The leading columns that have a label in only the first of its rows."""
    found = []
    for column in itertools.takewhile(lambda own: not own.is_numbers, table.columns):
        held = table.header.held(column.index)
        repeated = any(a and a == b for a, b in itertools.pairwise(held))
        if any(held[:1]) and not repeated and 2 * held.count("") >= len(held):
            found += [column.index] * (column.role not in ("aside", "age", "age_from", "age_to"))
    return found


def _read_body(table: Table, rows: Rows, spanning: list[int]) -> None:
    """Part the data from the notes and the subheadings."""
    header, width, spaced = table.header, len(table.columns), table.sheet.separator == SPACES
    labels = [(own.index, TESTS[own.role]) for own in table.columns if own.role in TESTS]
    numbers = [own.index for own in table.columns if own.is_numbers or not own.meaning]

    def is_data(row: Row) -> bool:
        filled = sum(map(bool, row))
        labelled = (i < len(row) and test(row[i]) for i, test in labels)
        if spaced:
            return bool(next(labelled, False)) or (len(row) == width and cells.is_figure(row[-1]))
        if (_NOTE.match(row[0]) or row[0].endswith(":")) and filled < max(width, 3):
            return False
        if filled == 1 < width and cells.as_years(row[-1]):
            return bool(table.headed("year"))
        if any(cells.is_figure(row[i]) for i in numbers if i < len(row)):
            return not layout.is_comment(row) or len(row) == width
        prose = len(row) == 2 and 1 in numbers and row[1].count(" ") > 2
        short = all(cell.count(" ") < 5 or ages.as_band(cell) for cell in row)
        return short and not prose and (filled == len(row) == width > 2 or any(labelled))

    data, remarks, sections, section, last = {}, [], [], "", [""] * width
    for number, row in (own for own in rows if own[1] != header.headings):
        named = (role_of(row[own.index]) for own in table.columns[: len(row)] if own.role)
        wordy = not any(map(cells.is_number, reversed(row)))
        if wordy and any(named) and layout.score((), row[:width]) >= layout.CLEAR_SCORE:
            raise layout.two_tables(table.name, header.end, number)
        if not is_data(row):
            remarks.append((number, row))
            if not (layout.is_comment(row) or _NOTE.match(row[0])):
                section = " ".join(filter(None, row))
        elif len(row) > width or (spaced and len(row) < width):
            raise InputError(f"{table.name}, row {number}: {_MORE if row[width:] else _FEWER}")
        else:
            row = row + [""] * (width - len(row))
            # Such a label holds for the rows under it, until one to its left changes.
            for i in spanning:
                row[i] = row[i] or last[i] * (row[:i] == last[:i])
            data[number] = last = row
            sections.append(section)
    table.cells = pd.DataFrame(data.values(), [*data], range(width), dtype=object)
    _add_words(table, remarks)
    _add_columns(table, sections)


def _add_columns(table: Table, sections: list[str]) -> None:
    """Subheadings and a publisher's fields are labels too."""
    roles = {own.role for own in table.columns if own.role != "says"}
    roles |= {name for own in table.columns if own.meaning for name in own.meaning.given()}

    def add(title: str, role: str | None, held: Any) -> None:
        meaning = IGNORED if table.options.ignores(title) else Meaning(role=role) if role else None
        table.cells[len(table.columns)] = pd.Series(held, table.cells.index, object)
        table.columns.append(Column(len(table.columns), title, meaning, ADDED))
        roles.add(role)

    table.cells[len(table.columns)] = ""  # For a filter by subheading, if there is none.
    if any(sections):
        # The first may stand above the header.
        above = table.header.above[-1][1] if table.header.above else []
        first = above[0] if len(above) == 1 and meaning_of(above[0]) else ""
        sections = [own or first for own in sections]
        said = [(meaning_of(own) or Meaning()).given() for own in sections]
        role = next((r for r in {"sex", "year"} - roles if all({*x} == {r} for x in said)), None)
        add("subheading", role, [own[role] for own in said] if role else sections)
    for role, pattern, template in table.publisher.fields:
        match = next(filter(None, (re.search(pattern, own.text) for own in table.words)), None)
        if match and role not in roles:
            add(f"{role} in the title or notes", role, match.expand(template))


def _add_words(table: Table, remarks: Rows) -> None:
    def lines(rows: Rows, place: str) -> list[Words]:
        return [Words(" ".join(filter(None, row)), f"{place} in row {n}") for n, row in rows]

    names = [Words(headings.JOINS.sub(" ", PurePath(table.name).stem), "its name")] * (
        table.name != FRAME
    )
    names += [Words(own, "its sheet's name") for own in re.findall("'(.*)'", table.sheet.form)]
    table.words = lines(table.header.above, "the title") + names + lines(remarks, "the note")
    if remarks:
        table.note(f"there are no data in {row_list(dict(remarks))}.", usual=bool(table.publisher))


def _describe(table: Table) -> None:
    """Find the columns of labels, the kinds of number, and the words that are not exact."""
    for own in sorted(table.columns, key=lambda c: (c.rank, cells.plain(c.title) != c.role)):
        if own.role and own.role != ASIDE.role and not own.describes:
            table.labelling.setdefault(own.role, own)
    labels = ", ".join(f"{role} = {own.title!r}" for role, own in table.labelling.items())
    table.fact(f"Labels: {labels or 'none'}")
    describing, age = [own for own in table.columns if own.describes], table.labelling.get("age")
    held = [list(map(own.words, table.cells[own.index].tolist())) for own in describing]
    # IHME writes `Age-standardized` where an age would be.
    bands = table.cells[age.index].tolist() if age else [""] * len(table.cells)
    held.append([(meaning_of(cell) or Meaning()).weighted or "" for cell in bands])
    table.said = dict(zip(table.cells.index.tolist(), zip(*held, strict=True), strict=True))
    firsts = {said: row for row, said in reversed(table.said.items())}
    for own in table.columns:
        for row in sorted(firsts.values()) if own.is_numbers else ():
            cell, said = table.cells.at[row, own.index], table.said[row]
            meaning = _described(own.meaning or Meaning(), describing, said)
            table.kinds.append(Entry(cell, row, own.title, meaning, own.index, said))
        if own.describes or not own.role or (own.role == ASIDE.role and not table.publisher):
            numeric = cells.is_figure if own.is_numbers else cells.is_number
            words = (own.words(cell) for cell in table.held(own)[:50] if not numeric(cell))
            loose = (cell for cell in words if not (own.describes and _exact(own.role, cell)))
            place = f"the column '{own.title}'"
            table.words[:0] = [Words(cell, place, own.meaning != ASIDE) for cell in loose]
        table.words[:0] = [Words(own.title, "the heading", True)] * (not own.exact)


def _exact(role: str | None, cell: str) -> Meaning | None:
    if cells.is_missing(cell) or cells.plain(cell) in ("unit", "units", "0"):
        return Meaning()
    if role == "power" and cell in "123456789":
        return Meaning(unit=Unit(10 ** int(cell), False, f"10^{cell}"))
    if not (own := meaning_of(cell)) or own.role or cells.is_number(cell):
        return None
    # `Persons` as a unit does not make the numbers a population.
    return own.but(usual_what=None) if role == "unit" else own


def _described(meaning: Meaning, columns: Sequence[Column], said: Sequence[str]) -> Meaning:
    """A heading's meaning with its row's. The row's usual meaning comes before the heading's."""
    inexact = named = False
    # A sample's size or a population is the same, whatever was counted in it.
    size = meaning.what in ("tested", "lived")
    for role, cell in zip([*(own.role for own in columns), "says"], said, strict=True):
        own = _exact(role, cell)
        beside = own and meaning.thing == "people" != (own.thing or "people")
        if own is None and role == "says":
            inexact = True
        elif own and role != "unit" and (size or beside):
            meaning = meaning if size else meaning.but(mark="beside")
        elif own and (both := merged(own, meaning)):
            meaning, named = both, named or bool(own.thing)
        else:
            return meaning.but(what=UNKNOWN)
    sure = not inexact or named or size or meaning.mark == "n"
    return meaning if sure else meaning.but(what=UNKNOWN)
