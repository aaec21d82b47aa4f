"""Whether a table is about what it would be read as, by its rows and by the words around it."""

import re

from hpvjax.data.quantities import CANCER, CASES, CRUDE, DEATHS, STANDARDISED, quantity_of
from hpvjax.data.tables import cells, labels, mentions, unread
from hpvjax.data.tables.headings import Meaning, lowered, meaning_of
from hpvjax.data.tables.table import DataTable, Record
from hpvjax.inference.observations import COHORTS, RATES

_CAUSES = {"cervix": "invasive cervical cancer", "all": "all causes", "hiv": "HIV", "hpv": "HPV"}
_DISEASES = f"{mentions.OTHER_CANCERS}|{mentions.OTHER_INFECTIONS}"
_IN_SITU = r"(?<!excluding )\bin situ\b|\bd06"
_STANDARDISED = r"\b(asr|asir|asmr)|standardi[sz]|estandariz|padroniz|age.adjusted|ajustada"
_LESIONS = r"\b(cin ?[23]?|hsil|precancer\w*|high.grade)\b"
_NOT_INFECTION = (
    r"sero(preval|positiv|log)\w+|antibod\w+|\bvia positiv\w+|ever (been )?screened"
    r"|(screening|vaccination|vaccine) (coverage|uptake)"
    r"|\b(in|among|with|chez|con|com|en|em) (\w+ ){0,2}"
    r"(hiv(?!.?(neg|unin))|vih|[hl]sil|cin ?[123]"
    r"|cancers?\b(?! (screen|regist|cent|inst|hosp|prev)))"
)
_PREVALENCE_OF = (
    rf"prevalenc\w+ (of|d[aeou]l?) (?!.*({mentions.HPV}))"
    r"(?!(l.{1,2})?infec|any|high|hr|onco|types?|cervi|anal|oral|penile|genital|cin|hsil|precanc)"
)
_EVENTS = {CASES: mentions.INCIDENCE, DEATHS: mentions.DEATHS}
_RATE = r"\b(per|pour|por|je) 1|\b(rates?|taux|tasas?|taxas?)\b"
_TYPE = r"\b(?:hpv|vph|type)[ -]?(\d\d?)\b"
_SITE = r"\b(anal|penile|oral)\b"


def choose_cause(table: DataTable, disease: str, role: str = "cause") -> bool:
    """Keep the rows of `disease`, and say whether the table names it."""

    def is_other(record: Record) -> bool:
        return (meaning_of(record[role].cell) or Meaning()).disease != disease

    if not table.has(role):
        return all(record["value"].meaning.disease == disease for record in table.records)
    if all(map(is_other, table.records)):
        words = lowered((entry := table.records[0][role]).cell)
        cervix = disease == "cervix" and re.search(mentions.CERVIX, words) and "situ" not in words
        unsure = bool(cervix or not re.search(f"{_DISEASES}|{mentions.CERVIX}|in situ|d06", words))
        problem = f"'{entry.cell}' is not {'known to be ' * unsure}{_CAUSES[disease]}."
        confirm = unsure and len(table.values(role)) == 1 and entry.heading
        raise table.error(entry, f"{problem} Choose or download its rows.", ignore=confirm)
    table.leave_out(is_other, f"for causes other than {_CAUSES[disease]}")
    for record in table.records:
        del record[role]
    return True


def check_subject(table: DataTable) -> None:
    """For a table of observations."""
    options, found = table.options, set(table.values("quantity"))
    if found <= set(CANCER):
        _check_cancer(table, found)
    elif "prevalence" in found:
        _check_infection(table)
    ageless = options.ignores("age") or found & {*COHORTS, *STANDARDISED}
    if not (table.has("age", "age_from") or ageless):
        unread.refuse_lookalike(table, "age")
        if not options["age"] and (said := mentions.first(table, mentions.AGES)):
            band = said.match.groups()[-1]
            raise said.refusal("the rows would be read as all ages", age=band, ignore="age")


def _check_cancer(table: DataTable, found: set[str]) -> None:
    # A cancer's site is its cause, and no group of the model's.
    if not choose_cause(table, "cervix", "site" if table.has("site") else "cause"):
        mentions.refuse_subject(table, _DISEASES, mentions.CERVIX, "of cervical cancer")
        mentions.refuse_subject(table, _IN_SITU, "invas", "of invasive cancer")
    meaning, quantity = table.first.meaning, quantity_of(table.records[0])
    own, other = (CASES, DEATHS) if quantity in CASES else (DEATHS, CASES)
    but = f"the rows would be read as {quantity}"
    if meaning.usual_what not in ("cases", "deaths") and not mentions.first(table, _EVENTS[own]):
        mentions.refuse(table, _EVENTS[other], "", but, quantity=other[own.index(quantity)])
        mentions.refuse_subject(table, "preval|surviv", "cases", "cases or deaths")
    if quantity in CRUDE and meaning.form != "count" and not meaning.weighted:
        mentions.refuse(table, _STANDARDISED, "crude|age.specific", but, quantity=own[2])
    rated = table.publisher or any(kind.meaning.shape == "rate" for kind in table.kinds)
    if quantity == own[0] and not rated:
        rates = {"columns": {f"{own[1]} rate": table.first.heading}, "quantity": None}
        mentions.refuse(table, _RATE, "number|count", but, rates)
    for record in table.records if table.publisher and table.has("sex") else ():
        if cells.sex(record["sex"].cell) == "total" and quantity_of(record) in RATES:
            women = "female" in map(cells.sex, table.values("sex")) and {"sex": "female"}
            raise table.error(
                record["sex"], "this rate counts men too, not only women.", keep=women
            )
    if table.publisher.standard and found & set(STANDARDISED):
        table.note(
            f"its rates are standardised to {table.publisher.standard}, which is older than Segi's."
            ' The nearer choice for the model is standard_population = "who".'
        )


def _check_infection(table: DataTable) -> None:
    options, meaning = table.options, table.first.meaning
    if table.has("cause"):
        choose_cause(table, "hpv")
    elif meaning.disease != "hpv":
        others = f"{mentions.OTHER_INFECTIONS}|{_PREVALENCE_OF}"
        mentions.refuse_subject(table, others, mentions.HPV, "of HPV")
        but = "the rows would be read as infections"
        mentions.refuse(table, _LESIONS, mentions.HPV, but, quantity="precancer_prevalence")
    if not (meaning.usual_what or table.has("tested")):
        events = f"{mentions.INCIDENCE}|{mentions.DEATHS}|cancer cases"
        mentions.refuse_subject(table, events, "preval", "a prevalence")
    for column in table.columns:
        hiv = not column.role and re.search(r"\b(hiv|vih)\b", lowered(column.title))
        if hiv and any(re.search(r"^(hiv)?.?(pos|yes|\+)", c.lower()) for c in table.held(column)):
            problem = "people with HIV have more HPV, but would be fitted as everyone."
            raise table.error(column, problem, ignore=column.title)
    mentions.refuse_subject(table, _NOT_INFECTION, "", "infections in everyone")
    if not (table.has("sex", "group") or options["group"]):
        mentions.refuse(table, r"\bmsm\b", "", "the rows are not given that group", group="msm")
        labels.check_sexless(table, cells.sex(options["sex"] or ""))
    for role, pattern in (("type", _TYPE), ("site", _SITE)):
        found = {own.match[1]: own for own in mentions.every(table, pattern)}
        stated = cells.group(cells.hpv_type(str(options[role] or "")) or "")
        # A group of types has a name of the model's own, which cannot be compared.
        agrees = stated in found or (role == "type" and stated and not stated.isdecimal())
        if len(found) == 1 and not (table.has(role) or options.ignores(role) or agrees):
            ((label, said),) = found.items()
            raise said.refusal(f"the rows are not given that {role}", {role: label})
