"""Recognising a table's columns from their headings."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from hpvjax.data.tables import cells
from hpvjax.data.tables.grid import Cell

Roles = Mapping[str, str]
"""For each thing that a reader looks for, the headings that mean it, best first."""

PLACES: Roles = {
    "country": (
        "country countryname location locationname entity regionsubregioncountryorarea"
        " majorarearegioncountryorarea countryorarea countryarea geographicarea areaname pays pais"
    ),
    "iso": (
        "isocode iso3 iso3c iso3code iso3alphacode alpha3code iso code countrycode refarea locid"
        " locationcode"
    ),
}
YEARS = (
    "year surveyyear time calendaryear ano annee anio period timeperiod referencedate periode"
    " periodo"
)
LABELS = {
    "sex": "sex gender sexo sexe sexname sexlabel genero genre",
    "age": (
        "age ageband agegroup agegrp ages agerange ageclass band edad agename agegroupname"
        " agerevolu groupedage groupedages groupesdage groupesdages tranchedage tranchesdage"
        " classedage classesdage edades grupodeedad gruposdeedad grupoedad grupoetario idade idades"
        " idadesexatas"
        f" faixaetaria grupodeidade gruposdeidade 年龄 年龄组 {cells.plain('연령')}"
    ),
    "age_from": "agefrom agemin agelow agelower agestart agegrpstart from",
    "age_to": "ageto agemax agehigh ageupper ageend to",
    "year": YEARS,
    **PLACES,
}
# With a percent sign, these headings are a prevalence and not a count.
_COUNTED = ("", "positive", "positives", "pos", "hpvpositive", "infected", "cases")
_BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")
_CONFIDENCE = re.compile(r"(\d+(?:[.,]\d+)?)\s*%")
_SIZES = {
    "hundreds|centaines": 1e2,
    "thousands?|ths|milliers?|miles|milhares|mille|mil": 1e3,
    "lakhs?": 1e5,
    "millions?|millon(?:es)?|milhao|milhoes": 1e6,
}
_TIMES = {"10|ten|dix|diez|dez": 10, "100|hundred|cent|cien|cem": 100, "1|one|un|um": 1}
_NAMED = rf"(?:(?:{'|'.join(_TIMES)}) )?(?:{'|'.join(_SIZES)})\b"
_POWER = r"(?:10\^\d|1e\d|1(?:[ ,.]?0){2,}k?(?!\d))"
_SCALE = re.compile(
    rf"\b(?:per|pour|por)(?: cada)? ?(?:{_NAMED}|{_POWER}|\d[\d ,.]*\dk?|hundred\b)"
    rf"|(?<=\(){_POWER}(?= ?(?:py|person.years))"
    rf"|(?<!\d)(?:/|\bx|×) ?(?:{_NAMED}|{_POWER})|\b{_NAMED}"
    r"|(?<=[(\[])10?[ ,.]?000s?(?: persons| people)?(?=[)\]])|(?<=population \()k(?=\))"
    r"|\bin 1?,?000s?\b"
    r"|(?<!\d)['(]000s?|‰"
)
_PERCENT = re.compile(
    r"%|per ?cent(age)?|\bpct\b|_pct|pourcentage|porcentaje|porcentagem"
    r"|\bpou?r ci?ent?o?\b(?! mil)"
)
_FRACTION = re.compile(r"fraction|\(0 ?(-|–|to) ?1\)", re.IGNORECASE)
_COUNT = (
    "n|#|nb|no|num|abs|numbers?|counts?|nombre|numero|absolute|persons|people|personnes|personas"
)
_COUNT_MARK = re.compile(rf"[(\[] ?(?:{_COUNT})[.°]? ?[)\]]|(?<=nce|ity)[,_ ]+(?:n|count)$")
# With the mark of a count, these headings are not a rate or a share.
_AS_COUNT = {
    "inciden(?:ce|cia)": "newcases",
    "mortali(?:ty|te|dade?)": "deaths",
    "prevalen(?:ce|cia)": "positive",
}
_ABOUT_CANCER = (
    "cases cas casos cancers deaths deces muertes mortes obitos defunciones fallecimientos"
    " fallecidas fallecidos muertos morts"
    " incidence incidencia mortality mortalite mortalidad mortalidade"
)
_AROUND_CANCER = (
    "number no n nb nombre numero of de d du del do da por par new nouveaux nuevos novos cancer"
    " cervical cervix col uterus l uterino utero colo cuello cervicouterino rate taux tasa taxa"
    " crude brut bruta age specific especifica standardised standardized standardise estandarizada"
    " padronizada ajustada adjusted annual average yearly incident registered total"
    " women femmes mujeres mulheres"
)


class Scale(NamedTuple):
    """`size` is 1000 both for `thousands` and for `per 1,000`, which `per` tells apart."""

    words: str
    size: float
    per: bool


PERCENT, FRACTION = Scale("%", 100, True), Scale("fraction", 1, True)


def _lower(heading: Cell) -> str:
    """In lower case, and with the full-width signs of East Asian keyboards as plain ones."""
    return unicodedata.normalize("NFKC", cells.text(heading)).lower()


@functools.lru_cache(maxsize=4096)
def spellings(heading: Cell) -> tuple[str, ...]:
    """A heading as it stands, then without its units and remarks."""
    lower = _lower(heading)
    if says_percent(heading) and cells.plain(_PERCENT.sub("", lower)) in _COUNTED:
        return ("percent",)
    if says_count(heading) and not says_percent(heading):
        bare = cells.plain(_COUNT_MARK.sub("", cells.unaccented(heading)))
        for pattern, counted in _AS_COUNT.items():
            if re.fullmatch(rf"(?:hpv|(?:cervical)?cancer)?{pattern}", bare):
                return (counted,)
    short = _PERCENT.sub("", _BRACKETED.sub("", lower))
    return tuple(
        dict.fromkeys(
            cells.plain(form)
            for form in (
                lower,
                short,
                _CONFIDENCE.sub("", _BRACKETED.sub("", lower)),
                _SCALE.sub("", cells.unaccented(short).replace("_", " ")),
                # The first of two languages, as in `Age / Âge`.
                lower.partition(" / ")[0],
            )
        )
    )


@functools.lru_cache(maxsize=4096)
def says_percent(heading: Cell) -> bool:
    words = re.sub(r"\b\d{1,3} per ?cent", "", _lower(heading))
    return bool(_PERCENT.search(_CONFIDENCE.sub("", words)))


def says_count(label: Cell) -> bool:
    """Whether a heading has a mark such as `(n)`."""
    return bool(_COUNT_MARK.search(cells.unaccented(label)))


def is_wordy(heading: Cell) -> bool:
    """Whether a heading names cases or deaths in known words alone, as `Nombre de décès` does."""
    bare = _SCALE.sub(" ", _BRACKETED.sub(" ", cells.unaccented(heading).replace("_", " ")))
    left = set(re.findall(r"[^\W_]+", bare)) - set(_AROUND_CANCER.split())
    return bool(left) and left <= set(_ABOUT_CANCER.split())


def confidence(heading: Cell) -> float:
    """The level in a heading such as `lower 90% CI`, in percent. A tail, such as 2.5%, gives 95."""
    match = _CONFIDENCE.search(cells.text(heading))
    level = float(match[1].replace(",", ".")) if match else 95.0
    return abs(100 - 2 * level) if level < 50 or level == 97.5 else level


@functools.lru_cache(maxsize=4096)
def stated_scale(heading: Cell) -> Scale | None:
    """A unit such as `thousands` or `per million`, which a plain reading would miss."""
    raised = re.sub("(?<=10)(?=[²³⁴⁵⁶])", "^", cells.text(heading))
    if not (match := _SCALE.search(cells.unaccented(raised).replace("_", " "))):
        return None
    words, size = match[0], 1.0
    for sizes in (_SIZES, _TIMES):
        size *= next((n for name, n in sizes.items() if re.search(rf"\b(?:{name})\b", words)), 1)
    if power := re.search(r"[\^e](\d)$", words):
        size = 10.0 ** int(power[1])
    elif not re.search(_NAMED, words) and not words.endswith("hundred"):
        digits = re.sub(r"\D", "", words).lstrip("0")
        size = float(digits) * (1e3 if words.endswith("k") else 1) if digits else 1e3
    # Nobody is counted in units of 100,000, but rates are written `x 100.000`.
    per = words.startswith(("p", "‰", "/")) or (words[0] in "x×" and size == 1e5)
    per = per or bool(re.match(r" ?(py|person.years)", match.string[match.end() :]))
    return Scale(words, size, per)


@functools.lru_cache(maxsize=4096)
def stated_unit(label: Cell) -> Scale | None:
    """As `stated_scale`, but also a percentage, a fraction or a plain count."""
    if scale := stated_scale(label):
        return scale
    if says_percent(label):
        return PERCENT
    if _FRACTION.search(cells.text(label)):
        return FRACTION
    mark = _COUNT_MARK.search(cells.unaccented(label))
    return mark and Scale(mark[0].strip("()[],_ "), 1, False)


def rank(heading: Cell, aliases: str) -> tuple[int, int] | None:
    """How well a heading matches: lower is better, and `None` is not at all."""
    known = aliases.split()
    return min(
        ((known.index(s), i) for i, s in enumerate(spellings(heading)) if s in known), default=None
    )


def role_of(heading: Cell, roles: Roles) -> str | None:
    ranked = [(found, role) for role, aliases in roles.items() if (found := rank(heading, aliases))]
    return min(ranked)[1] if ranked else None
