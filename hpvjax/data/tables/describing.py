"""What a table's cells say of its rows: their labels, and what their numbers are."""

import functools
from collections.abc import Sequence

from hpvjax.data.tables import cells
from hpvjax.data.tables.choosing import Decoder
from hpvjax.data.tables.columns import ADDED, ASIDE, Column, code, sex_codes
from hpvjax.data.tables.headings import UNKNOWN, Meaning, Unit, meaning_of, merged
from hpvjax.data.tables.publishers import CODES, translated
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.table import DataTable, Entry, Words

_DOSES = {"1|first": "first dose", "[23]|last": "last dose"}


def decoder(table: DataTable) -> Decoder:
    """Gives a coded cell as exact words."""
    codes, options = table.publisher.codes if table.publisher else {}, table.options

    @functools.cache
    def sexes(column: Column) -> dict[str, str]:
        whole = table.sheet.columns([column.index], table.start)[column.index].unique()
        held = [code(cell).strip() for cell in whole]
        found = sex_codes(table.name, held, options)
        if cells.plain(column.title) in ("sexo", "genero") and not found and "f" not in held:
            fixes = [{"sexes": {sex: "M"}} for sex in ("female", "male")]
            raise table.refusal(column, "'M' could be women or men.", *fixes)
        return found

    @functools.cache
    def decode(column: Column, cell: str) -> str:
        key = next((own for own in codes if cells.plain(column.title).startswith(own)), column.role)
        patterns = _DOSES if column.role == "dose" else CODES.get(codes.get(key or "", ""), {})
        words = translated(code(cell), patterns) or cell
        lettered = options.sexes or code(cell) in ("h", "m")
        if column.role != "sex" or column.rank == ADDED or not lettered:
            return words
        own = sexes(column).get(code(cell))
        if own and words[1:] and cells.sex(words) not in (own, None):
            raise Refusal(f"{table.name}: '{cell}' means {words} in this file.", {"sexes": None})
        return own or words

    return decode


def describe(table: DataTable, decode: Decoder) -> None:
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
        labels = {r: Entry(decode(c, row[c.index]), n, c.title) for r, c in labelling.items()}
        said = [decode(own, row[own.index]) for own in describing]
        # IHME writes `Age-standardized` where an age would be.
        if "age" in labels and (age := meaning_of(labels["age"].cell)) and age.weighted == "yes":
            said.append("standardised")
            labels["age"] = labels["age"]._replace(cell="all")
        table.labels[n], table.said[n] = labels, tuple(said)
        first.setdefault(tuple(said), n)
    for own in table.columns:
        if own.meaning and not own.role:
            for key, n in first.items():
                meaning, cell = _described(own.meaning, describing, key), table.rows[n][own.index]
                table.kinds.append(Entry(cell, n, own.title, meaning, own.index, key))
        if own.describes or not own.role or (own.role == ASIDE.role and not table.publisher):
            numeric = cells.is_figure if own.is_numbers else cells.is_number
            held = (decode(own, cell) for cell in table.held(own)[:50] if not numeric(cell))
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
