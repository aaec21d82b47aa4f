"""Finding a user's file, and reading it as text."""

from pathlib import Path

from hpvjax.core.errors import InputError, unknown
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables.options import ENCODINGS, Refusal

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def find_file(name: str | Path, beside: Path | None = None) -> Path:
    """The file called `name`, also if it is written with backslashes or in another letter case."""
    folder = beside or Path()
    try:
        if (exact := folder / Path(name).expanduser()).is_file():
            return exact
        path = folder / str(name).replace("\\", "/")
        nearby = [own.name for own in path.parent.glob("*") if own.is_file()]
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
            problem = f"is {size / 1e6:,.0f} MB, over the limit of {most / 1e6:,.0f} MB"
            raise InputError(f"{path} {problem}. Keep only the rows that you need.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding."""
    import charset_normalizer

    # A table is not prose, so no sample is scored as prose: the first that decodes it is taken.
    pages = [encoding] if encoding else _ENCODINGS
    found = charset_normalizer.from_bytes(data, steps=1, chunk_size=0, cp_isolation=pages).best()
    if found is None or "\0" in (text := str(found)):
        problem = f"{name} is not {encoding or 'plain'} text. Save it as CSV in UTF-8."
        raise Refusal(problem, encoding=("utf-16-le", "utf-16-be", *ENCODINGS * (found is None)))
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), found.encoding.replace("_", "-")
