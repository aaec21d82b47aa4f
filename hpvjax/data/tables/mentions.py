"""What a title, a note or a file's name speaks of. It may cause a refusal, and never a decision."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hpvjax.data.tables import cells
from hpvjax.data.tables.headings import lowered
from hpvjax.data.tables.refusals import IGNORE_TITLE, Fix, Refusal
from hpvjax.data.tables.table import DataTable, Record, Words

HPV = r"hpv|vph|papillom"
CERVIX = r"cervi[xc]|\bcol\b|cuello|\bcolo d|\bc ?53|gebarmutterhals|zervix"
OTHER_INFECTIONS = (
    r"\b(hiv|vih|aids|sida|chlamyd\w+|gonorr\w+|syphilis|herpes|hsv|hepatitis|hbv|trichomon\w+"
    r"|warts?|condylom\w+|helicobacter|h\.? pylori|mycoplasma|vaginosis|ebv|cmv|hcv|measles"
    r"|malaria|tuberculosis|tb|covid|influenza|diabetes|anae?mia|hypertension|smoking|obesity)\b"
)
OTHER_CANCERS = (
    r"\b(breast|sein|mama|brust\w*|lung|poumon|pulmon|liver|stomach|colon|colorect\w+|bowel|ovar\w+"
    r"|corpus|uterine body|endometri\w+|prostate|vulv\w+|vagina\w*|anus|anal|penis|penile|skin"
    r"|oropharyn\w+|thyroid|kaposi|melanoma|leuka?emia|lymphoma|o?esophag\w+|pancrea\w+|kidney"
    r"|womb|brain|gastric|rect(um|al)|oral cavity|head and neck|laryn\w+|nasopharyn\w+"
    r"|testi(s|cular)|renal|myeloma|sarcoma|mesothelioma|gallbladder|hodgkin"
    r"|bladder|all (causes?|sites|cancers)|toutes causes|todas (las|as) causas|c(?!53)\d\d)\b"
)
DEATHS = r"death|\bdeces\b|muert[eo]|\bmort(e|es|s|os)\b|\bdied\b|obito|defunc|mortali|sterbe|todes"
INCIDENCE = (
    r"in[cz]iden|new (hiv )?(cases|infections)|nouveaux cas|casos n(ue|o)vos|diagnos|registrations"
)
AGES = r"(?:\(|\bage[ds]? )(\d\d?(?: ?(?:[-–]|to) ?\d\d|\+))(?![\d%.]| ?%)"
_SEXES = "|".join(
    re.findall(r"\w{4,}|\bmen\b|boy", f"{cells.SEXES['female']} {cells.SEXES['male']}")
)


class Mention(NamedTuple):
    match: re.Match[str]
    words: Words

    def refusal(self, table: DataTable, problem: str, *fixes: Fix) -> Refusal:
        said = self.match[0].strip("()") + re.split(r"\W", self.match.string[self.match.end() :])[0]
        ignorable = (fixes or not self.words.firm) and IGNORE_TITLE
        return Refusal(
            f"{table.name}: {self.words.place} says '{said}', {problem}", *fixes, ignorable
        )


def mentions(table: DataTable, pattern: str | re.Pattern[str]) -> Iterator[Mention]:
    for words in () if table.options.ignores("title") else table.words:
        yield from (Mention(match, words) for match in re.finditer(pattern, lowered(words.text)))


def mention(table: DataTable, pattern: str, unless: str = r"(?!)") -> Mention | None:
    """The first mention of `pattern`, unless one of `unless` comes before it."""
    found = next(mentions(table, f"(?P<own>{unless})|{pattern}"), None)
    return None if found is None or found.match["own"] else found


def refuse_subject(table: DataTable, others: str, own: str, wanted: str) -> None:
    if found := mention(table, others, own):
        raise found.refusal(table, f"but the numbers must be {wanted}.")


def check_sex(table: DataTable, taken: str | None, option: str = "sex") -> None:
    """For rows that do not say their sex, and would be `taken` as one or as everyone."""
    found = {cells.sex(own.match[0]): own for own in mentions(table, rf"\b({_SEXES})\b")}
    stated = getattr(table.options, option)
    if len(found) == 2 and (stated or taken != "female"):
        return
    for sex, own in found.items():
        if sex != taken:
            fixes = [{option: s} for s in sorted(found, key=lambda s: s != sex)]
            raise own.refusal(
                table, f"but the rows would be read as {taken or 'everyone'}.", *fixes
            )


def sex_of(table: DataTable, record: Record) -> str:
    """`female`, `male` or `total`."""
    if found := table.read(entry := record["sex"], cells.sex):
        return found
    codes = sorted(own for own in table.values("sex") if not cells.sex(own))
    # Most publishers follow ISO 5218, but not all, so the user must look.
    usual = {"1": "male", "2": "female"} if "2" in codes else {"1": "male", "0": "female"}
    meant = set(codes) <= set("0123") and {usual.get(own, "total"): int(own) for own in codes}
    fix = {"sexes": meant} if meant else {"drop": {"sex": entry.cell}}
    raise table.error(entry, f"'{entry.cell}' is not a sex. Look up which code is which.", fix)
