"""From what a user calls a country, a region or an income group, to ISO codes."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from hpvjax.core.errors import InputError, unknown

_REGIONS = ("continent", "region", "who_region")
# Everyday names that ISO 3166 lacks. The first of each is the one shown.
_USUAL = {
    "BIH": ("Bosnia and Herzegovina", "Bosnia", "Bosnia Herzegovina"),
    "BRN": ("Brunei",),
    "CIV": ("Côte d'Ivoire", "Ivory Coast"),
    "COD": (
        "Democratic Republic of the Congo",
        "DRC",
        "DR Congo",
        "Congo-Kinshasa",
        "Congo, Dem. Rep.",
    ),
    "COG": ("Republic of the Congo", "Congo-Brazzaville", "Congo, Rep."),
    "CPV": ("Cabo Verde", "Cape Verde"),
    "EGY": ("Egypt", "Egypt, Arab Rep."),
    "FSM": ("Micronesia", "Micronesia, Fed. Sts.", "Micronesia (Fed. States of)"),
    "GBR": ("United Kingdom", "UK", "Britain", "Great Britain"),
    "GUF": ("French Guiana", "French Guyana"),
    "IRN": ("Iran", "Iran, Islamic Rep."),
    "KOR": ("South Korea", "Republic of Korea", "Korea, Rep."),
    "LAO": ("Laos", "Lao PDR"),
    "MKD": ("North Macedonia", "Macedonia"),
    "MMR": ("Myanmar", "Burma"),
    "NLD": ("Netherlands", "Netherlands (Kingdom of the)"),
    "PRK": ("North Korea", "Korea, Dem. People's Rep.", "Dem. People's Republic of Korea"),
    "PSE": ("Palestine", "West Bank and Gaza", "Gaza Strip and West Bank"),
    "RUS": ("Russia",),
    "SWZ": ("Eswatini", "Swaziland"),
    "TLS": ("Timor-Leste", "East Timor"),
    "TUR": ("Türkiye", "Turkey"),
    "ARE": ("United Arab Emirates", "UAE"),
    "VEN": ("Venezuela", "Venezuela, RB"),
    "YEM": ("Yemen", "Yemen, Rep."),
}


class Name(NamedTuple):
    code: str
    """ISO 3166's three letters."""
    number: int
    """The UN's M49 code."""
    name: str


def _plain(text: object) -> str:
    """Without case, accents, punctuation or `the`."""
    letters = unicodedata.normalize("NFKD", str(text)).casefold().replace("&", " and ")
    letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words = re.findall(r"[^\W_]+", letters.replace(".", ""))
    return " ".join("saint" if word == "st" else word for word in words if word != "the")


@functools.cache
def _spellings() -> dict[str, Name]:
    import pycountry

    # ISO gives Kosovo no code, but the sources do.
    found = dict.fromkeys(("kosovo", "xk", "xkx"), Name("XKX", 412, "Kosovo"))
    for country in pycountry.countries:
        fields = dict(country)
        spelt = [*_USUAL.get(fields["alpha_3"], ())]
        spelt += filter(None, map(fields.get, ("common_name", "name", "official_name")))
        name = Name(fields["alpha_3"], int(fields["numeric"]), spelt[0])
        found |= dict.fromkeys(map(_plain, (*spelt, fields["alpha_2"], name.code)), name)
    return found


def code_of(text: str) -> str | None:
    """The ISO code of the country that `text` names, if it names one."""
    name = _spellings().get(_plain(text))
    return name and name.code


def find(text: str) -> Name:
    """The country that `text` names. A near miss is only suggested, as Niger is not Nigeria."""
    plain, known = _plain(text), _spellings()
    if plain in known:
        return known[plain]
    close = [spelt for spelt in known if f" {plain} " in f" {spelt} " and len(plain) > 3]
    close = close or difflib.get_close_matches(plain, known, 3, 0.75)
    likely = [*dict.fromkeys(f"'{known[spelt].name}'" for spelt in close)][:3]
    hint = f" Did you mean {' or '.join(likely)}?" if likely else ""
    raise InputError(
        f"Unknown country '{text}'.{hint} Give a name or an ISO code, as Kenya or KEN."
    )


def chosen(
    places: pd.DataFrame, countries: Sequence[str], regions: Sequence[str], incomes: Sequence[str]
) -> list[str]:
    """The codes of the `countries`, or of all, that lie in one of the regions and income groups."""
    kept = pd.Series(True, places.index)
    for kind, given, columns in (
        ("region", regions, _REGIONS),
        ("income group", incomes, ("income",)),
    ):
        groups = {
            _group(label): (label, places[list(columns)].eq(label).any(axis=1))
            for label in sorted(set(places[list(columns)].stack().dropna()))
        }
        for text in (text for text in given if _group(text) not in groups):
            raise unknown(kind, text, [label for label, _ in groups.values()])
        if given:
            kept &= pd.concat([groups[_group(text)][1] for text in given], axis=1).any(axis=1)
    codes = set(places["code"][kept])
    if countries:
        asked = {find(text).code for text in countries}
        codes = asked & codes if regions or incomes else asked
    if not codes:
        raise InputError("No country is in all of those at once. Leave out a region or an income.")
    return sorted(codes)


def _group(text: str) -> str:
    return _plain(text).removesuffix(" income")
