"""Reading a user's file as text, whichever way it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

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


def read_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > LIMITS["file bytes"]:
            raise InputError(
                f"{path} is {size / 1e6:,.0f} MB, over the limit of "
                f"{LIMITS['file bytes'] / 1e6:,.0f} MB. Keep only the rows that you need."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text in `data` with plain line ends, and the encoding that it was read as."""
    chosen = encoding or _detect(data)
    try:
        text = data.decode(
            chosen, "surrogateescape" if chosen == "utf-8" and not encoding else "strict"
        )
    except (UnicodeError, LookupError):
        raise InputError(
            f"{name} cannot be read as {chosen} text. Save it as UTF-8, or give its encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV, or as an .xlsx workbook.")
    # A stray byte in UTF-8 was typed in a Windows editor. DOS programs end a file with Ctrl-Z.
    text = re.sub(
        "[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text
    )
    text = unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), chosen


def _detect(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    foreign = re.sub("[\0-\x7f]+", "", data.decode("utf-8", "replace"))
    return "utf-8" if 4 * foreign.count("\ufffd") <= len(foreign) else _code_page(data)


def _code_page(data: bytes) -> str:
    import charset_normalizer

    # Too few bytes for statistics, but only one page makes them the signs of an age band.
    for page in _CODE_PAGES:
        if re.fullmatch("[\0-\x7f≥≤≧≦–—]*", data.decode(page, "replace")):
            return page
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=_CODE_PAGES, preemptive_behaviour=False
    )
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
