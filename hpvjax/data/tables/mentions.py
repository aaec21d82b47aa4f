"""What a title, a note or a file's name speaks of. It may cause a refusal, and never a decision."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from hpvjax.data.tables import cells
from hpvjax.data.tables.headings import lowered
from hpvjax.data.tables.refusals import Fix, Refusal
from hpvjax.data.tables.table import DataTable, Words

HPV = r"hpv|vph|papillom"
CERVIX = r"cervi[xc]|\bcol\b|cuello|\bcolo d|\bc ?53|gebarmutterhals|zervix"
OTHER_INFECTIONS = (
    r"\b(hiv|vih|aids|sida|chlamyd\w+|gonorr\w+|syphilis|herpes|hsv|hepatitis|hbv|trichomon\w+"
    r"|warts?|condylom\w+|helicobacter|h\.? pylori|mycoplasma|vaginosis|ebv|cmv|hcv|measles"
    r"|malaria|tuberculosis|tb|covid|influenza|diabetes|anae?mia|hypertension|smoking|obesity"
    r"|dengue|zika|cholera|typhoid|yellow fever|hbsag|htlv|stis?)\b"
)
OTHER_CANCERS = (
    r"\b(breast|sein|mama|brust\w*|lung|poumon|pulmon|liver|stomach|colon|colorect\w+|bowel|ovar\w+"
    r"|corpus|uterine body|endometri\w+|prostate|vulv\w+|vagina\w*|anus|anal|penis|penile|skin"
    r"|oropharyn\w+|thyroid|kaposi|melanoma|leuka?emia|lymphoma|o?esophag\w+|pancrea\w+|kidney"
    r"|womb|brain|gastric|rect(um|al)|oral cavity|head and neck|laryn\w+|nasopharyn\w+"
    r"|testi(s|cular)|renal|myeloma|sarcoma|mesothelioma|gallbladder|hodgkin"
    r"|bladder|all (causes?|sites|cancers)|toutes causes|todas (las|as) causas|c(?!53)\d\d)\b"
    rf"|\b(cancers? (of|d[aeou]l?)|uterine|endometrial)\b(?!.*({CERVIX}))"
)
DEATHS = r"death|\bdeces\b|muert[eo]|\bmort(e|es|s|os)\b|\bdied\b|obito|defunc|mortali|sterbe|todes"
INCIDENCE = (
    r"in[cz]iden|new (hiv )?(cases|infections)|nouveaux cas|casos n(ue|o)vos|diagnos|registrations"
)
AGES = r"(?:\(|\bage[ds]? )(\d\d?(?: ?(?:[-–]|to) ?\d\d|\+))(?![\d%.]| ?%)"
SEXES = r"(?<![a-z])({}|(?:(?<=pop )|(?<=population ))[fm])(?![a-z])".format(
    "|".join(re.findall(r"\w{4,}|\bmen\b|boy", f"{cells.SEXES['female']} {cells.SEXES['male']}"))
)


class Mention(NamedTuple):
    table: DataTable
    match: re.Match[str]
    words: Words

    def refusal(self, but: str, *fixes: Fix, **more: Any) -> Refusal:
        said = self.match[0].strip("()") + re.split(r"\W", self.match.string[self.match.end() :])[0]
        refusal = Refusal(
            f"{self.table.name}: {self.words.place} says '{said}', but {but}.", *fixes, **more
        )
        refusal.fixes += [{"ignore": "title"}] * bool(refusal.fixes or not self.words.firm)
        return refusal


def every(table: DataTable, pattern: str | re.Pattern[str]) -> Iterator[Mention]:
    for words in () if table.options.ignores("title") else table.words:
        yield from (Mention(table, own, words) for own in re.finditer(pattern, lowered(words.text)))


def first(table: DataTable, pattern: str, unless: str = "") -> Mention | None:
    """The first mention of `pattern`, unless one of `unless` comes before it."""
    found = next(every(table, f"(?P<own>{unless or '(?!)'})|{pattern}"), None)
    return None if found is None or found.match["own"] else found


def refuse(table: DataTable, pattern: str, unless: str, but: str, *fixes: Fix, **more: Any) -> None:
    if found := first(table, pattern, unless):
        raise found.refusal(but, *fixes, **more)


def refuse_subject(table: DataTable, others: str, own: str, wanted: str) -> None:
    refuse(table, others, own, f"the numbers must be {wanted}")
