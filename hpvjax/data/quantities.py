"""Which of a table's numbers are observations, and of what."""

import re
from collections.abc import Sequence

from hpvjax.core.errors import match_name
from hpvjax.data.tables import cells, records
from hpvjax.data.tables.headings import Meaning, meaning_of
from hpvjax.data.tables.records import DISEASES, Quantity
from hpvjax.data.tables.table import Entry, Table
from hpvjax.inference.observations import PROPORTIONS, RATES

COUNTS = ("cancer_cases", "cancer_deaths")
CASES = ("cancer_cases", "cancer_incidence", "standardised_incidence")
DEATHS = ("cancer_deaths", "cancer_mortality", "standardised_mortality")
"""Each is the count, the crude rate and the standardised rate."""
CANCER, CRUDE, STANDARDISED = CASES + DEATHS, RATES[:2], RATES[2:]
_WANTED = "a count, rate or share that can be fitted"
_FORMS = {"count": COUNTS, "rate": RATES, "share": (), None: CANCER}


def _cancer(name: str) -> Quantity:
    what, other = ("cases", "deaths") if name in CASES else ("deaths", "cases")
    shape = "count" if name in COUNTS else "rate"
    weighted = "standardised" if name in STANDARDISED else "crude"
    doubts = {"cervix": DISEASES, "invasive": "in_situ", what: f"{other} prevalence survival"}
    doubts |= {shape: "rate"} | ({weighted: "standardised"} if shape == "rate" else {})
    return Quantity(what, "cervix cancer", doubts, shape, "cases", weighted)


_INFECTION = {
    "hpv": "infection hiv other_prevalence lesion",
    "prevalence": "cases deaths cancer_cases",
    "": "antibodies services patients",
}
QUANTITIES = {name: _cancer(name) for name in CANCER}
QUANTITIES["prevalence"] = Quantity("prevalence", "hpv", _INFECTION, loosely="cases")
for _name in (*PROPORTIONS[1:], "hiv_relative_risk"):
    _doubts = {"lesion": ""} if _name == "precancer_prevalence" else {}
    QUANTITIES[_name] = Quantity(_name, "hpv cervix cancer", _doubts, loosely="cases prevalence")


def select(table: Table) -> None:
    """Make the records, each with its quantity."""
    _settle_marks(table)
    around = {own.meaning.thing for own in table.kinds} | {own.role for own in table.columns}
    around |= {"tested"} if table.options["tested"] else set()
    described: dict[tuple[str, ...], list[Entry]] = {}
    for kind in records.usable(table, QUANTITIES, _WANTED, "positive", "value"):
        described.setdefault(kind.said, []).append(kind)
    groups = list(described.values())
    if stated := table.options["quantity"]:
        own = stated not in QUANTITIES and meaning_of(stated)
        stated = (own and _said(own, set())) or match_name("quantity", stated, QUANTITIES)
        chosen = _of_stated(table, groups, stated, around)
    else:
        chosen = [own for kinds in groups for own in _of_said(table, kinds, around)]
        _refuse_the_rest(table, chosen, around)
    # Beside a column of rates, a title that speaks of rates says nothing against a count.
    if any(own.meaning.shape == "rate" for own in table.kinds):
        chosen = [own.meant(form=own.meaning.shape) for own in chosen]
    records.select(table, QUANTITIES, chosen, _slot)


def _allowed(meaning: Meaning) -> list[str]:
    return [name for name, own in QUANTITIES.items() if own.allows(meaning)]


def _said(meaning: Meaning, around: set[str | None]) -> str | None:
    """The quantity that the file itself says, with what its other columns are."""
    vague = meaning.what is None and meaning.thing in (None, "cases")
    if vague and QUANTITIES["prevalence"].allows(meaning):
        if meaning.shape == "count" and around & {"tested", "status"}:
            return "prevalence" if "tested" in around else "status"
        if meaning.form == "share" and "type" in around:
            return "type_share"
        if meaning.shape == "count" and "size" in around and not meaning.disease:
            return None
    found = [name for name, own in QUANTITIES.items() if own.is_said(meaning)]
    return found[0] if found and (meaning.shape or len(found) == 1) else None


def _settle_marks(table: Table) -> None:
    """`n` and `total` are a sample's size, unless they are the only numbers or stand together."""
    kinds = table.kinds
    for i, own in enumerate(kinds):
        bare = own.meaning.mark == "interval" and not (own.meaning.part or own.meaning.thing)
        bracketed = re.match(r"[\d.,]+ ?%? ?[(\[]", own.cell)
        if bare and not bracketed:
            kinds[i] = own.meant(part="interval", unit=None)
        elif bracketed and own.meaning.form == "count":
            # Under `n (%)`, the unit is that of the brackets.
            kinds[i] = own.meant(unit=None)
    across = any(own.meaning.sex or own.meaning.age for own in kinds if not own.meaning.mark)
    marked = [own for own in kinds if own.meaning.mark in ("n", "n" if across else "total")]
    sizes = [x for x in marked if x.meaning.thing in (None, "people") and not x.meaning.part]
    others = [own.meaning for own in kinds if own not in sizes]
    shapes = {own.shape for own in others if _allowed(own)}
    paired = len({own.column for own in sizes}) + any(own.what == "tested" for own in others) > 1
    unknown = (cell for own in table.columns if not own.meaning for cell in table.held(own))
    alone = not (others or any(map(cells.is_figure, unknown)))
    counted = not (paired or shapes) and (alone or table.options["quantity"] in COUNTS)
    sizes.sort(key=lambda own: ("n" not in own.heading.split(), own.meaning.mark != "n"))
    for own in sizes:
        settled = own.meant(form="count") if counted else own.meant(what="size")
        positive = paired and "count" not in shapes and own.column == sizes[0].column
        kinds[kinds.index(own)] = own.meant(what="prevalence") if positive else settled
    if not any(_allowed(own.meaning) for own in kinds):
        # An interval alone stands for its midpoint.
        for i in (i for i, own in enumerate(kinds) if own.meaning.part == "interval"):
            kinds[i] = kinds[i].meant(part=None, mark="midpoint")


def _as(quantity: str, kinds: Sequence[Entry], around: set[str | None]) -> list[Entry]:
    """Those of a row's numbers that give `quantity`."""
    names = [quantity]
    if quantity in CRUDE and around & {"lived", "people", "size", "tested"}:
        names.append(COUNTS[CRUDE.index(quantity)])
    # A proportion is made from its count, where there is a sample to divide that by.
    sampled, proportion = bool(around & {"tested", "size"}), quantity in PROPORTIONS
    for name in names:
        if found := records.prefer(
            (own for own in kinds if name in _allowed(own.meaning)),
            lambda own, name=name: _said(own, around) == name,  # type: ignore[misc]
            lambda own: own.thing,
            lambda own: proportion and (own.shape == "count") == sampled,
        ):
            # A rate that is made from a count is crude, whatever a title says.
            made = {"weighted": "crude"} if name != quantity else {}
            return [own.meant(quantity=quantity, **made) for own in found]
    return []


def _of_stated(
    table: Table, groups: list[list[Entry]], stated: str, around: set[str | None]
) -> list[Entry]:
    if chosen := records.prefer(
        (own for kinds in groups for own in _as(stated, kinds, around)),
        lambda own: stated in RATES and own.shape != "count",
        lambda own: own.weighted,
    ):
        return chosen
    first = groups[0][0]
    said = " ".join(filter(None, [*first.said, first.heading]))
    if stated in CRUDE and (count := COUNTS[CRUDE.index(stated)]) in _allowed(first.meaning):
        raise table.lacks(f"the person-years of '{said}'", "exposure", quantity=count)
    raise table.error(first, f"'{said}' is not {stated}.", without="quantity")


def _of_said(table: Table, kinds: Sequence[Entry], around: set[str | None]) -> list[Entry]:
    said = list(dict.fromkeys(filter(None, (_said(own.meaning, around) for own in kinds))))
    if "prevalence" in said and "tested" in around:
        said = [name for name in said if name not in CANCER]
    family = next((own for own in (CASES, DEATHS) if set(said) <= set(own)), said[:1])
    if not set(said) <= set(family):
        problem = f"has {' and '.join(said)}. To fit each, give it once for each."
        raise table.error(None, problem, quantity=said)
    quantity = next((name for name in family if name in said), None)
    if quantity in COUNTS and not table.publisher:
        # A registry's rate holds for the whole country, where its count may not.
        if family[1] in said or "lived" in around:
            quantity = family[1]
        elif around & {"people", "size"}:
            table.note(
                "the population is not used, so the counts must be the whole modelled population's."
                f" For a registry that covers a part, give the quantity {family[1]}."
            )
    return _as(quantity, kinds, around) if quantity else []


def _refuse_the_rest(table: Table, chosen: Sequence[Entry], around: set[str | None]) -> None:
    """With no quantity given, each row must say its own, and count once."""
    read = {own.said for own in chosen}
    rest = [own for own in table.kinds if not (own.meaning.part or own.meaning.is_size)]
    rest = records.prefer((own for own in rest if own.said not in read), _allowed)
    if rest and chosen:
        raise records.other_row(table, rest[0], "a quantity that can be fitted", chosen[0])
    if rest:
        shape = rest[0].meaning.shape
        likely = [*["prevalence"] * (shape != "rate" and ("size" in around or shape != "count"))]
        likely += [*CRUDE * ("size" in around), *_FORMS[shape], "prevalence"]
        likely += ["type_share"] * ("type" in around)
        problem = "nothing exact says what these numbers are, so give their quantity."
        raise table.error(rest[0], problem, quantity=list(dict.fromkeys(likely)))
    rows = {own.meaning.quantity: own for own in chosen if own.said[2:]}
    for count, rate, _ in (CASES, DEATHS):
        if count in rows and rate in rows:
            a, b = (table.cells.loc[rows[name].row] for name in (rate, count))
            *_, metric = (c for c in table.columns if c.describes and a[c.index] != b[c.index])
            problem = "these rates are the same estimates as the numbers, and would count twice."
            keep = [table.keeping(metric, rows[name].row) for name in (rate, count)]
            raise table.error(rows[rate], problem, keep=keep)


def _slot(value: Meaning, other: Meaning) -> str | None:
    """What another number is to an observation."""
    quantity, own = str(value.quantity), QUANTITIES[str(value.quantity)]
    if other.is_size and quantity in CANCER:
        behind = value.shape == "count" or other.thing == "lived"
        return "exposure" if quantity in CRUDE and behind else None
    if other.is_size:
        return "tested" if other.thing in ("tested", "size") else None
    if other.thing not in (None, own.what) or other.weighted not in (None, own.weighted):
        return None
    counted = other.shape == "count" and quantity in RATES and value.shape != "count"
    if other.part:
        fits = counted or other.shape in (None, value.shape) or quantity in PROPORTIONS
        return f"{'count_' * counted}{other.part}" if fits else None
    if quantity in PROPORTIONS and value.shape == "count" and other.shape == "share":
        return "share"
    return "count" if counted else None
