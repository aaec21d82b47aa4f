"""What a heading means. It is exact if every word of it is known, and otherwise means nothing."""

import functools
import re
from typing import Any, NamedTuple

from hpvjax.data.tables import ages, cells


class Unit(NamedTuple):
    """`size` is 1000 both for `thousands` and for `per 1,000`, which `per` tells apart."""

    size: int
    per: bool
    words: str


class Meaning(NamedTuple):
    """What a heading, or a cell that describes its row, says. `headings.toml` has the words."""

    role: str | None = None
    what: str | None = None
    form: str | None = None
    usual_what: str | None = None
    usual_form: str | None = None
    part: str | None = None
    disease: str | None = None
    weighted: str | None = None
    span: str | None = None
    dose: str | None = None
    cohort: str | None = None
    mark: str | None = None
    level: float | None = None
    unit: Unit | None = None
    sex: str | None = None
    age: str | None = None
    year: str | None = None
    type: str | None = None
    site: str | None = None
    quantity: str | None = None

    @property
    def thing(self) -> str | None:
        return self.what or self.usual_what

    @property
    def shape(self) -> str | None:
        """`count`, `rate` or `share`. A unit makes `Cases (per 100,000)` a rate."""
        if self.unit and self.unit.per:
            return "share" if self.unit.size in (1, 100) else "rate"
        counted = self.unit and self.unit.words[0] not in "x×"
        return self.form or ("count" if counted else self.usual_form)

    @property
    def is_size(self) -> bool:
        """Whether it is of the people that others were counted among."""
        return self.thing in ("tested", "size", "lived", "people") and not self.part

    def but(self, **changes: Any) -> "Meaning":
        return self._replace(**changes)

    def given(self) -> dict[str, Any]:
        return {name: x for name, x in zip(self._fields, self, strict=True) if x is not None}


def _spelt(lists: dict[str, str]) -> dict[str, Meaning]:
    said: dict[str, Any] = {key: dict(x.split("=") for x in key.split()) for key in lists}
    words = ((key, word) for key in lists for word in lists[key].split())
    return {cells.unaccented(word): Meaning(**said[key]) for key, word in words}


_SEXES = {f"sex={sex}": cells.WORDS["sexes"][sex] for sex in ("female", "male")}
_TERMS, _ALONE = _spelt(cells.WORDS["terms"] | _SEXES), _spelt(cells.WORDS["alone"])
LABELS = ("sex", "age", "year", "type", "site", "quantity")
"""What a heading can say of whom its numbers are about."""
UNKNOWN = "unknown"
"""What a number is of, if the words that describe its row are not exact."""
PERCENT, FRACTION = Unit(100, True, "%"), Unit(1, True, "fraction")
_WEAK = ("usual_what", "usual_form", "mark")
_SIZES = {
    "hundreds?|centaines|cent|cien|cem": 1e2,
    "thousands?|ths|milliers?|miles|milhares|mille|mil|tausend|tsd|千人": 1e3,
    "lakhs?": 1e5,
    "millions?|millionen|millon(?:es)?|milhao|milhoes|mio": 1e6,
}
_NAMED = rf"(?:(?:10|100|1|one|hundred|cent|cien|cem) )?(?:{'|'.join(_SIZES)})\b"
_POWER = r"(?:10\^\d|1e\d|1(?:[ ,.']?0)+k?(?!\d))"
_AMONG = (
    r"(?: (?:uninfected|female))?"
    r"(?: (?:population|pop|people|persons?(?:.years)?|wom[ae]n(?:.years)?|females|inhabitants|py"
    r"|femmes|habitant\w*|mujeres|mulheres|einwohner)\b)?"
)
UNIT = re.compile(
    r"(?P<percent>%|\b(?:per ?cent(?:age)?|pct|pourcentage|porcenta[jg]em?|prozent)\b)"
    r"|(?P<fraction>\bfractions?\b|\(0 ?(?:-|–|to) ?1\))"
    rf"|(?P<per>(?:\b(?:per|pour|por|je|pro)(?: cada)?|(?<!\d)/|\bx|×) ?(?:{_NAMED}|{_POWER})|‰"
    r"|\b1000(?= ?n?[qm]x))"
    rf"{_AMONG}|\b(?!cent\b|cem\b|cien\b){_NAMED}|(?<=[(\[])10?[ ,.]?000s?(?=[)\]]| p)"
    r"|\b(?:in|en) 1?[ ,.]?000s?\b|(?<![\d,.])(?:['’]|(?<=\())000s?|\b1?000s\b|\(k\)"
    r"|\b10?,?000 (?:persons|people|inhabitants)\b|(?:unite?|einheit|unidad) ?: 10?[ ,.]?000\b"
)
CONFIDENCE = re.compile(
    r"(?<![\d.])(\d\d?(?:[.,]5)?) ?(?:%|pc(?![a-z]))|(?<=[a-z] )(95)$|^(95) (?=[cu]i)"
)
JOINS = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z]|[A-Z]+(?![a-z]))|(?<=[A-Z].)(?=[A-Z][a-z]{2})")
_FOOTNOTE_MARK = re.compile(r"(?<=\w\w) ?[(\[][1-9a-d][)\]]$|(?<=\w{4}) [a-d]$|[*†]+$")
_TOKEN = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+|[<>≥≤]=?|\+|#|(?<=\d) ?[-–—/] ?(?=\d)")
_LONGEST = 9


def unit_of(match: re.Match[str]) -> Unit:
    if match["percent"] or match["fraction"]:
        return PERCENT if match["percent"] else FRACTION
    words = match["per"] or match[0]
    digits = re.sub(r"\D", "", words).lstrip("0")
    size = 1e3 if re.search(r"0k|\(k|‰|(?<![\d ,.'])'?000|^'?000|n 000", words) else 1
    size *= int(digits or 1)
    for names, times in _SIZES.items():
        size *= times if re.search(rf"\b(?:{names})\b", words) else 1
    if power := re.search(r"(?:\^|1e)(\d)$", words):
        size = 10.0 ** int(power[1])
    # `x 1000` multiplies a count, but is how rates are written in Spanish and Italian.
    return Unit(int(size), bool(match["per"]) and (words[0] not in "x×" or size == 1e5), words)


def lowered(text: str) -> str:
    """As the patterns here expect it."""
    return cells.unaccented(re.sub("(?<=10)(?=[²³⁴⁵⁶])", "^", text)).replace("_", " ")


@functools.lru_cache(maxsize=16_384)
def merged(first: Meaning | None, second: Meaning | None) -> Meaning | None:
    """Both at once, unless they disagree."""
    if first is None or second is None:
        return None
    own, other = first.given(), second.given()
    for name in own.keys() & other.keys() - set(_WEAK):
        if name == "disease" and {own[name], other[name]} == {"cancer", "cervix"}:
            own[name] = "cervix"
        elif own[name][:2] != other[name][:2] if name == "unit" else own[name] != other[name]:
            return None
    return Meaning(**other | own)


@functools.lru_cache(maxsize=16_384)
def meaning_of(heading: str) -> Meaning | None:
    if len(heading) > 200:
        return None
    # `lx` is survivors, but `Lx` is the years that they live.
    if re.match(r"n?Lx|L\(x\)", heading):
        return Meaning(what="other")
    if alone := _ALONE.get(cells.plain(heading) + "%" * ("%" in heading)):
        return alone
    if ages.as_band(heading):
        return Meaning(age=heading)
    if cells.as_years(heading):
        return Meaning(year=heading)
    if cells.is_number(heading):
        return None
    heading = _FOOTNOTE_MARK.sub("", heading)
    return _spelt_out(lowered(heading)) or _spelt_out(lowered(JOINS.sub(" ", heading)))


def role_of(heading: str) -> str | None:
    return (meaning_of(heading) or Meaning()).role


def _spelt_out(words: str) -> Meaning | None:
    parts = [Meaning(level=_level(match)) for match in CONFIDENCE.finditer(words)]
    words = CONFIDENCE.sub(" ", words)
    parts += [Meaning(unit=unit_of(match)) for match in UNIT.finditer(words)]
    terms = _terms(tuple(token.strip() for token in _TOKEN.findall(UNIT.sub(" ", words))))
    if terms is None or not (parts or terms):
        return None
    found = functools.reduce(merged, (*terms, *parts))  # type: ignore[arg-type]
    # `Year 2020` heads numbers, and not years.
    return found._replace(role=None) if found and found.role in found.given() else found


def _level(match: re.Match[str]) -> float:
    """An interval's level in percent. A tail, such as 2.5%, gives 95."""
    level = float(match[match.lastindex or 0].replace(",", "."))
    return abs(100 - 2 * level) if level < 50 or level == 97.5 else level


@functools.lru_cache(maxsize=16_384)
def _terms(tokens: tuple[str, ...]) -> tuple[Meaning, ...] | None:
    """The tokens as known terms, taking the longest that leaves the rest known."""
    if not tokens:
        return ()
    for size in range(min(len(tokens), _LONGEST), 0, -1):
        term = _term(tokens[:size])
        if term is not None and (rest := _terms(tokens[size:])) is not None:
            return (*term, *rest)
    return None


def _term(tokens: tuple[str, ...]) -> tuple[Meaning, ...] | None:
    joined, spaced = "".join(tokens), " ".join(tokens)
    if joined in _TERMS:
        return (_TERMS[joined],)
    if joined in cells.WORDS["fillers"].split():
        return ()
    if not any(token[0].isdigit() for token in tokens):
        return None
    if kind := re.fullmatch(r"(?:hpv|vph|type) (\d\d?)", spaced):
        return (Meaning(type=kind[1]),)
    if match := re.fullmatch(rf"(?:x |yr )?({cells.YEAR}(?: (?:[-–—/] |to )?\d+)?)", spaced):
        year = re.sub(r"(?<=\d) (?=\d)", "-", match[1]).replace(" ", "")
        return (Meaning(year=year),) if cells.as_years(year) else None
    # `Cases (5 years)` could be an age or a period, so a lone number needs the word `age`.
    band = ages.as_band(spaced)
    if band and (band.high is not None or tokens[0] in ("age", "aged")):
        return (Meaning(age=spaced),)
    return None
