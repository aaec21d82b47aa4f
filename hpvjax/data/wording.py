"""Which quantities the words of a heading, a label or a title allow."""

import functools
import re

from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.grid import Cell
from hpvjax.inference.observations import COHORTS, PROPORTIONS, RATES, SHARES

# Each quantity's other names, which include HPVsim's. Where the file leaves a choice, the first
# quantity that fits is taken.
NAMES = {
    "prevalence": "hpvprevalence prev detectablehpvprevalence prevalencia",
    "cancer_cases": "cancers cases newcases detectedcancers cas casos",
    "cancer_deaths": "deaths detectedcancerdeaths deces muertes defunciones obitos mortes",
    "cancer_incidence": "incidence incidencerate detectedcancerincidence incidencia",
    "cancer_mortality": "mortality mortalityrate deathrate mortalite mortalidad mortalidade",
    "standardised_incidence": "standardizedincidence asrcancerincidence asrincidence asir",
    "standardised_mortality": "standardizedmortality asrcancermortality asrmortality asmr",
    "type_share": "typeshares share cancerousgenotypedist cancergenotypedist",
    "precancer_prevalence": "cinprevalence cin2prevalence highgradeprevalence hsilprevalence",
    "precancer_type_share": "cingenotypedist highgradegenotypedist hsilgenotypedist",
    "cin3_type_share": "cin3genotypedist",
    "precin_prevalence": "",
    "precin_type_share": "precingenotypedist cin1genotypedist lowgradegenotypedist",
    "status": "",
    "clearance": "",
    **dict.fromkeys(COHORTS, ""),
    "hiv_relative_risk": "",
}
COUNTS = ("cancer_cases", "cancer_deaths")
STANDARDISED = ("standardised_incidence", "standardised_mortality")
ANY = frozenset(NAMES)
DEATHS = frozenset({"cancer_deaths", "cancer_mortality", "standardised_mortality"})
CASES = frozenset({"cancer_cases", "cancer_incidence", "standardised_incidence"})
CANCER = CASES | DEATHS
_LESIONS = frozenset({"precancer_prevalence", "precancer_type_share", "cin3_type_share"})
_DIED = r"\bdeces\b|muert[eo]|\bmort(es?|s|os)\b|\bdied\b|obito|defuncion|fallecid|fallecimiento"
_DEAD = rf"death|{_DIED}"
_DYING = rf"{_DEAD}|mortali|asmr"
_CASE = r"\b(cases|cancers|cas|casos)\b"
_LESION = r"\b(cin ?[23]?|hsil|precancer|high grade)\b"
_EVENTS = {_DYING: DEATHS, "inciden|asir": CASES}
# The first that matches counts: an `age-standardised rate` is not a crude one.
_FORMS = {
    r"\bshares?\b|genotype dist": frozenset(SHARES),
    r"preval": frozenset(PROPORTIONS),
    r"\b(asr|asir|asmr)|standardi[sz]|estandariz|padroniz|age adjusted|ajustada": frozenset(
        STANDARDISED
    ),
    r"crude|\bbrut[aeo]?\b": frozenset(RATES) - frozenset(STANDARDISED),
    r"(per|pour|por) ?100( ?000|k)": frozenset(RATES),
    r"\b(rate|taux|tasa|taxa)s?\b": frozenset(RATES + PROPORTIONS),
    rf"\b(number|count|nombre|numero|deaths)\b|{_CASE}|{_DIED}": ANY - frozenset(RATES),
    r"inciden|mortali": frozenset(RATES),
}
_NEW_CASES = (
    r"inciden|new cases|cancer cases|nouveaux cas|nuevos|novos"
    r"|(cases of|cas de|casos de) \w* ?cancer"
)


def words_of(label: Cell) -> str:
    return re.sub("[^a-z0-9]+", " ", cells.unaccented(label))


@functools.lru_cache(maxsize=1024)
def allowed_by(label: Cell) -> frozenset[str]:
    """The quantities that agree with the words of a heading, such as `Deaths per 100,000`."""
    words, scale = words_of(label), headers.stated_scale(label)
    words += " number" * headers.says_count(label)
    words += " per 100k" * bool(scale and scale.per and scale.size == 1e5)
    form = next((own for pattern, own in _FORMS.items() if re.search(pattern, words)), ANY)
    events = [own for pattern, own in _EVENTS.items() if re.search(pattern, words)]
    if form is ANY and headers.says_percent(label):
        form = frozenset(PROPORTIONS)
    if len(events) == 1 and form & events[0]:
        return form & events[0]
    if re.search(r"\bprecin\b", words):
        return form & {"precin_prevalence", "precin_type_share"} or form
    if re.search(_LESION, words):
        return form & _LESIONS or form
    return form - DEATHS if re.search(_CASE, words) else form


@functools.lru_cache(maxsize=1024)
def subject_of(title: str) -> frozenset[str]:
    """The quantities that a title or a file's name speaks of, which may be none."""
    # `Cases of death` are deaths.
    words = re.sub(rf"{_CASE} (of|de) (?={_DEAD})|(?<=death) cases", " ", words_of(title))
    found = DEATHS if re.search(_DYING, words) else frozenset()
    infection = re.search(r"\b(hpv|vph)\b(?! (related|attrib|assoc))", words)
    if re.search(_NEW_CASES, words) or (found and re.search(_CASE, words)):
        found |= CASES
    if "preval" in words and re.search(_LESION, words) and not re.search("hpv|vph|type", words):
        return found | {"precancer_prevalence"}
    if "preval" in words or (found and infection):
        return found | {"prevalence", "precancer_prevalence", "precin_prevalence"}
    return found


def family(quantity: str) -> frozenset[str]:
    """A quantity with its other forms: the number of deaths with their rates, for one."""
    return next((own for own in (CASES, DEATHS) if quantity in own), frozenset([quantity]))


def crude_rate(count: str) -> str:
    return next(rate for rate in RATES if rate in family(count))


def says_cancer(heading: Cell) -> bool:
    """Whether a heading is of cancer's cases or deaths. Bare `cases` may be of infection."""
    return allowed_by(heading) <= CANCER or bool(
        re.search(rf"cancer|{_NEW_CASES}", words := words_of(heading))
        and not re.search("hpv|vph|posit|precancer", words)
    )
