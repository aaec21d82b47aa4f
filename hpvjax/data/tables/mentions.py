"""What a title, a note or a file's name speaks of. It may cause a refusal, and never a decision."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from hpvjax.data.tables import cells
from hpvjax.data.tables.headings import UNIT, lowered
from hpvjax.data.tables.options import Fix, Refusal


def _pattern(words: str) -> str:
    spelt = "|".join(words.split()).replace("*", "[a-z]*").replace("_", "[ -]")
    return rf"(?<![a-z])(?:{spelt})(?![a-z]|(?<=\d)\d)"


NUMERALS = {"two": 2, "three": 3, "four": 4, "five": 5, "ten": 10}
_SEXES = re.findall(r"\w{4,}|\bmen\b|boy", "{female} {male}".format_map(cells.WORDS["sexes"]))
_END = rf" ?(?:[-–—/]|to|a|and) ?(?:(?:{cells.MONTH} )?{cells.YEAR}|\d\d)| {cells.YEAR}"
TOPICS = {topic: _pattern(words) for topic, words in cells.WORDS["topics"].items()}
TOPICS |= {
    "other_cancer": rf"{TOPICS['other_cancer']}|\bc(?!53)\d\d\b"
    rf"|\b(cancers? (of|d[aeou]l?)|uterine|endometrial)\b(?!.*({TOPICS['cervix']}))",
    "other_prevalence": rf"prevalenc\w+ (of|d[aeou]l?) (?!.*({TOPICS['hpv']}))(?!(l.{{1,2}})?infec"
    "|any|high|hr|onco|types?|cervi|anal|oral|penile|genital|cin|hsil|precanc)",
    "patients": r"\b(in|among|with|chez|con|com|en|em) (\w+ ){0,2}(hiv(?!.?(neg|unin))|vih|[hl]sil"
    r"|cin ?[123]|cancers?\b(?! (screen|regist|cent|inst|hosp|prev)))",
    "rate": rf"{TOPICS['rate']}|\b(per|pour|por|je) 1",
    "share": rf"{TOPICS['share']}|(?<![\d ]) ?%|\bper 1",
    "sex": _pattern(" ".join(_SEXES)) + r"|((?<=pop )|(?<=population ))[fm]\b",
    "age": r"((?<=\()|(?<=\bage )|(?<=\bage[ds] ))\d\d?( ?([-–]|to) ?\d\d|\+)(?![\d%.]| ?%)",
    "type": r"\b(hpv|vph|type)[ -]?\d\d?\b",
    "period": rf"(?<![\d/-]){cells.YEAR}({_END})(?!\d|[/-]\d)",
    "length": rf"\b([2-9]|10|{'|'.join(NUMERALS)})"
    r"(?=[ -](years?|ans|anos)\b(?! ?(\+|old|and|or|age|band|group)))",
    # `per 100,000 births` is prose, and not the table's unit.
    "unit": rf"(?>{UNIT.pattern})(?! ?(live )?(births|born))",
}


class Words(NamedTuple):
    """Text that is not exact."""

    text: str
    place: str
    firm: bool = False
    """It is in the rows themselves, so it is surely about their numbers."""


class Mention(NamedTuple):
    topic: str
    match: re.Match[str]
    words: Words

    def refusal(self, name: str, but: str, *fixes: Fix, **more: Any) -> Refusal:
        said = self.match[0].strip("()") + re.split(r"\W", self.match.string[self.match.end() :])[0]
        refusal = Refusal(f"{name}: {self.words.place} says '{said}', but {but}.", *fixes, **more)
        refusal.fixes += [{"ignore": "title"}] * bool(refusal.fixes or not self.words.firm)
        return refusal


def mentions_in(texts: Iterable[Words], topics: str) -> Iterator[Mention]:
    """In the order that they are written. Of two topics at one place, the first counts."""
    pattern = "|".join(f"(?P<{topic}>{TOPICS[topic]})" for topic in dict.fromkeys(topics.split()))
    for words in texts:
        for match in re.finditer(pattern, lowered(words.text)):
            yield Mention(str(match.lastgroup), match, words)
