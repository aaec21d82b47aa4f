"""Words around a table of observations that go against what it would be read as."""

import re

from hpvjax.data.causes import choose_cause
from hpvjax.data.quantities import CANCER, CASES, CRUDE, DEATHS, STANDARDISED, quantity_of
from hpvjax.data.tables import cells, mentions, unread
from hpvjax.data.tables.bands import is_aged
from hpvjax.data.tables.headings import lowered
from hpvjax.data.tables.refusals import Fix
from hpvjax.data.tables.table import DataTable
from hpvjax.inference.observations import COHORTS, RATES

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
_EVENTS = {CASES: mentions.INCIDENCE, DEATHS: mentions.DEATHS}
_RATE = r"\b(per|pour|por|je) 1|\b(rates?|taux|tasas?|taxas?)\b"
_TYPE = r"\b(?:hpv|vph|type)[ -]?(\d\d?)\b"
_SITE = r"\b(anal|penile|oral)\b"


def check_subject(table: DataTable) -> None:
    found = {quantity_of(record) for record in table.records}
    if found <= set(CANCER):
        _check_cancer(table, found)
    elif "prevalence" in found:
        _check_infection(table)
    if not (is_aged(table) or table.options.ignores("age") or found & {*COHORTS, *STANDARDISED}):
        unread.refuse_lookalike(table, "age")
        if not table.options.age and (said := mentions.mention(table, mentions.AGES)):
            fixes = {"age": said.match.groups()[-1]}, {"ignore": ["age"]}
            raise said.refusal(table, "but the rows would be read as all ages.", *fixes)


def _check_cancer(table: DataTable, found: set[str]) -> None:
    # A cancer's site is its cause, and no group of the model's.
    if not choose_cause(table, "cervix", "site" if table.has("site") else "cause"):
        others = f"{mentions.OTHER_CANCERS}|{mentions.OTHER_INFECTIONS}"
        mentions.refuse_subject(table, others, mentions.CERVIX, "of cervical cancer")
        mentions.refuse_subject(table, _IN_SITU, "invas", "of invasive cancer")
    entry = table.records[0]["value"]
    meaning, quantity = entry.meaning, quantity_of(table.records[0])
    own, other = (CASES, DEATHS) if quantity in CASES else (DEATHS, CASES)

    def refuse(pattern: str, unless: str, fix: Fix) -> None:
        if said := mentions.mention(table, pattern, unless):
            raise said.refusal(table, f"but the rows would be read as {quantity}.", fix)

    if meaning.usual_what not in ("cases", "deaths") and not mentions.mention(table, _EVENTS[own]):
        refuse(_EVENTS[other], "(?!)", {"quantity": other[own.index(quantity)]})
        mentions.refuse_subject(table, "preval|surviv", "cases", "cases or deaths")
    if quantity in CRUDE and meaning.form != "count" and not meaning.weighted:
        refuse(_STANDARDISED, "crude|age.specific", {"quantity": own[2]})
    if quantity == own[0] and all(kind.meaning.shape != "rate" for kind in table.kinds):
        rates = {"columns": {f"{own[1]} rate": entry.heading}, "quantity": None}
        if not table.publisher:
            refuse(_RATE, "number|count", rates)
    if table.publisher and table.has("sex"):
        women = "female" in map(cells.sex, table.values("sex")) and {"keep": {"sex": "female"}}
        for record in table.records:
            if cells.sex(record["sex"].cell) == "total" and quantity_of(record) in RATES:
                raise table.error(record["sex"], "this rate counts men too, not only women.", women)
    if table.publisher and table.publisher.standard and found & set(STANDARDISED):
        table.note(
            f"its rates are standardised to {table.publisher.standard}, which is older than Segi's."
            ' The nearer choice for the model is standard_population = "who".'
        )


def _check_infection(table: DataTable) -> None:
    options, meaning = table.options, table.records[0]["value"].meaning
    if table.has("cause"):
        choose_cause(table, "hpv")
    elif meaning.disease != "hpv":
        mentions.refuse_subject(table, mentions.OTHER_INFECTIONS, mentions.HPV, "of HPV")
        if said := mentions.mention(table, _LESIONS, mentions.HPV):
            fix = {"quantity": "precancer_prevalence"}
            raise said.refusal(table, "but the rows would be read as infections.", fix)
    if not (meaning.usual_what or table.has("tested")):
        events = f"{mentions.INCIDENCE}|{mentions.DEATHS}|cancer cases"
        mentions.refuse_subject(table, events, "preval", "a prevalence")
    for column in table.columns:
        hiv = not column.role and re.search(r"\b(hiv|vih)\b", lowered(column.title))
        if hiv and any(re.search(r"^(hiv)?.?(pos|yes|\+)", c.lower()) for c in table.held(column)):
            problem = "people with HIV have more HPV, but would be fitted as everyone."
            raise table.refusal(column, problem, {"ignore": [column.title]})
    mentions.refuse_subject(table, _NOT_INFECTION, "(?!)", "infections in everyone")
    if not (table.has("sex") or table.has("group") or options.group):
        unread.refuse_lookalike(table, "sex")
        mentions.check_sex(table, options.sex and cells.sex(options.sex))
    for role, pattern in (("type", _TYPE), ("site", _SITE)):
        found = {own.match[1]: own for own in mentions.mentions(table, pattern)}
        stated = cells.group(cells.hpv_type(str(getattr(options, role) or "")) or "")
        # A group of types has a name of the model's own, which cannot be compared.
        agrees = stated in found or (role == "type" and stated and not stated.isdecimal())
        if len(found) == 1 and not (table.has(role) or options.ignores(role) or agrees):
            ((label, said),) = found.items()
            raise said.refusal(table, f"but the rows are not given that {role}.", {role: label})
