"""Reading a user's file as text, whichever way it was saved."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hpvjax.core.errors import InputError, unknown
from hpvjax.core.limits import LIMITS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "gb18030",
    "cp932",
    "cp949",
]
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
# The pages of the languages whose words are known, with Excel's for MS-DOS and for Macintosh.
_WORDED_PAGES = ("cp1252", "cp850", "mac_roman", "gb18030", "cp949")
_COMMON_WORDS = {
    page: re.compile(rb"(?:HPV)?(?:[\xa1-\xa3\xb0-%b][\xa1-\xfe])+" % last)
    for page, last in (("cp949", b"\xc8"), ("gb18030", b"\xd7"))
}
_CYRILLIC_WORD = re.compile(rb"[\xc0-\xff][\xe0-\xff]*")
_ACCENTED_WORD = re.compile(rb"[A-Za-z]*(?:[\xc0-\xff][A-Za-z]+)*[\xc0-\xff]?")
# Other signs may turn into plain letters, and so into a known word, by chance.
_TELLING_LETTER = re.compile("[À-ÖØ-öø-ž一-鿿가-힣]")
_SAMPLE, _TELLING_CELLS = 200_000, 100
Known = Callable[[str], object]
"""Whether a cell is a heading or a label that the reader understands."""


class Decoded(NamedTuple):
    text: str
    """With plain line ends."""
    encoding: str
    guessed: bool


def find_file(name: str | Path, beside: Path | None = None) -> Path:
    """The file called `name`, also if it is written with backslashes or in another letter case."""
    folder = beside or Path()
    try:
        if (exact := folder / Path(name).expanduser()).is_file():
            return exact
        path = folder / str(name).replace("\\", "/")
        nearby = (
            [p.name for p in path.parent.iterdir() if p.is_file()] if path.parent.is_dir() else []
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot look for the file {name}: {error}.") from None
    if len(alike := [other for other in nearby if other.lower() == path.name.lower()]) == 1:
        return path.with_name(alike[0])
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file in it.")
    guess = str(unknown("file", path.name, nearby)).partition("Did you mean")[2].partition("?")[0]
    hint = f" Did you mean{guess}?" if guess else ""
    where = ", which is relative to the scenario" if beside else ""
    raise InputError(f"The file {path} does not exist.{hint} Check the path{where}.")


def read_bytes(path: Path, most: int | None = None) -> bytes:
    most = most or LIMITS["file bytes"]
    try:
        if (size := path.stat().st_size) > most:
            raise InputError(
                f"{path} is {size / 1e6:,.0f} MB, over the limit of "
                f"{most / 1e6:,.0f} MB. Keep only the rows that you need."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(
    data: bytes, name: str, encoding: str | None = None, known: Known | None = None
) -> Decoded:
    chosen, guessed = encoding or _marked(data) or "utf-8", False
    try:
        text = data.decode(chosen)
    except (UnicodeError, LookupError):
        if encoding or chosen != "utf-8":
            raise InputError(
                f"{name} cannot be read as {chosen} text. Save it as UTF-8, or give its encoding."
            ) from None
        (text, chosen), guessed = _guess(data, known), True
    if encoding and (own := _contradicting(data, encoding, text)):
        raise InputError(f'{name} is {own} text, against encoding = "{encoding}". Leave it out.')
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV, or as an .xlsx workbook.")
    # DOS programs end a file with Ctrl-Z.
    text = unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text, chosen, guessed)


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _contradicting(data: bytes, encoding: str, text: str) -> str | None:
    """The encoding that the file itself shows, if that is not the one given."""
    given = codecs.lookup(encoding).name
    if marked := next((own for mark, own in _MARKS if data.startswith(mark)), None):
        own = marked.removesuffix("-sig")
        return None if given.startswith(own) else own.upper()
    # Accents of one byte each do not fall into UTF-8's pairs by chance.
    accented = len(text) == len(data) and not data.isascii()
    return "UTF-8" if accented and "\ufffd" not in data.decode(errors="replace") else None


def _guess(data: bytes, known: Known | None) -> tuple[str, str]:
    """The text and the likeliest encoding of bytes that are not all UTF-8."""
    # Plain lines say nothing about the encoding, and in a large file there are very many.
    telling = b"\n".join(dict.fromkeys(line for line in data.splitlines() if not line.isascii()))
    foreign = re.sub("[\0-\x7f]+", "", telling.decode("utf-8", "replace"))
    if 4 * foreign.count("\ufffd") > len(foreign):
        sample = data if len(data) < _SAMPLE else telling[:_SAMPLE].rpartition(b"\n")[0]
        page = (known and _page_of_known_words(telling[:_SAMPLE], known)) or _code_page(sample)
        return data.decode(page, "replace"), page
    # A stray byte in UTF-8 was typed in a Windows editor.
    return re.sub(
        "[\udc80-\udcff]",
        lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    ), "utf-8"


def _page_of_known_words(lines: bytes, known: Known) -> str | None:
    """The code page that makes known words of the most cells, which outweighs any statistics."""

    def count(page: str) -> int:
        # A heading is known whatever stands in its brackets, so that is no evidence.
        text = re.sub(r"\(.*?\)|\[.*?\]", "", lines.decode(page, "replace"))
        written = dict.fromkeys(cell.strip(' "') for cell in re.split("[,;\t|\n]|  ", text))
        foreign = [cell for cell in written if _TELLING_LETTER.search(cell)]
        return sum(map(bool, map(known, foreign[:_TELLING_CELLS])))

    counts = {page: count(page) for page in _WORDED_PAGES}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _code_page(data: bytes) -> str:
    import charset_normalizer

    # Too few bytes for statistics, but only one page makes them the signs of an age band.
    for page in _CODE_PAGES:
        if re.fullmatch("[\0-\x7f≥≤≧≦–—]*", data.decode(page, "replace")):
            return page
    # Statistics also miss a few words of Korean or Chinese, whose common signs lie in one range.
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data)
    for page, word in _COMMON_WORDS.items():
        if words and all(map(word.fullmatch, words)):
            return page
    # And a few of Russian, where only a word's first letter may be a capital.
    if words and all(map(_CYRILLIC_WORD.fullmatch, words)) and max(map(len, words)) > 3:
        return "cp1251"
    # No language in Latin letters has long words made of accents alone.
    foreign = any(len(word) > 3 and min(word) > 0x7F for word in words)
    pages = [page for page in _CODE_PAGES if not (foreign and page in _LATIN)]
    # And no other has only lone signs among plain letters, as `Décès` does.
    if all(_ACCENTED_WORD.fullmatch(word) for word in words) and any(word[2:] for word in words):
        pages = list(_LATIN)
    matches = charset_normalizer.from_bytes(data, cp_isolation=pages, preemptive_behaviour=False)
    best = matches.best()
    if best is None:
        return "cp1252"
    # A few accents fit several code pages equally. The Western one is then by far the likeliest.
    western = any(
        "cp1252" in m.could_be_from_charset and m.chaos <= best.chaos + 0.05 for m in matches
    )
    mostly_ascii = sum(
        character.isalpha() and not character.isascii() for character in str(best)
    ) < 0.1 * sum(map(str.isalpha, str(best)))
    return "cp1252" if western and mostly_ascii else best.encoding
