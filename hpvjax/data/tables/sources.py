"""Opening a file or a data frame as a sheet, whatever it is packed in."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias, Union

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables.delimited import delimited_sheet
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.sheets import Score, Sheet, check_shape
from hpvjax.data.tables.text import decode, find_file, read_bytes
from hpvjax.data.tables.workbook import workbook_sheet

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = Union[str, Path, "pandas.DataFrame"]
FRAME = "The data frame"
# Rows that are passed over are never parsed, so a file to choose from may be this much larger.
_SIFTED_FACTOR = 5
_ZIP, _GZIP, _OLD_EXCEL = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_DAMAGED = zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, KeyError, ValueError


def open_sheet(source: Source, options: Options, score: Score) -> Sheet:
    key = id(source), options["sheet"], options["encoding"]
    if key not in options.opened:
        is_file = isinstance(source, str | Path)
        options.opened[key] = (
            _file(find_file(source), options, score) if is_file else _frame(source)
        )
    return options.opened[key]


def _frame(source: Any) -> Sheet:
    import pandas as pd

    if not isinstance(source, pd.DataFrame):
        raise InputError(f"Give a file's path or a data frame, not {type(source).__name__}.")
    frame = source.reset_index() if any(source.index.names) else source
    check_shape(FRAME, 0, frame.shape[1])
    header = frame.columns.to_frame(index=False).T.reset_index(drop=True).astype(object)
    body = frame.set_axis(range(frame.shape[1]), axis=1).astype(object)
    return Sheet(FRAME, "a data frame", pd.concat([header, body], ignore_index=True))


def _file(path: Path, options: Options, score: Score) -> Sheet:
    name = str(path)
    most = LIMITS["file bytes"] * (_SIFTED_FACTOR if options["keep"] or options["country"] else 1)
    data = read_bytes(path, most)
    try:
        if data.startswith(_GZIP):
            data = _unpacked(name, gzip.GzipFile(fileobj=io.BytesIO(data)), most)
        elif data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if not (member := _table_in(name, archive, options["sheet"])):
                return workbook_sheet(name, data, score, options["sheet"])
            data = _unpacked(name, archive.open(member), most)
    except InputError:
        raise
    except (*_DAMAGED, SyntaxError):
        problem = "is damaged, or is not an .xlsx workbook or a plain archive"
        raise InputError(f"{name} {problem}. Save or download it again.") from None
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or protected Excel file. Save it as .xlsx or CSV.")
    text, encoding = decode(data, name, options["encoding"])
    sheet = delimited_sheet(name, text, encoding, score)
    sheet.guessed = "" if options["encoding"] or encoding.startswith("utf") else encoding
    return sheet


def _table_in(name: str, archive: zipfile.ZipFile, sheet: str | None) -> str | None:
    """The text table in a zip file, or `None` for a workbook, which is a zip file too."""
    members = [member for member in archive.namelist() if not member.startswith("__MACOSX")]
    if "[Content_Types].xml" in members:
        return None
    # IHME packs a citation.txt beside the table.
    tables = [m for m in members if m.lower().endswith((".csv", ".tsv"))]
    tables = tables or [m for m in members if m.lower().endswith(".txt")]
    if tables and sheet is not None:
        return match_name(f"table in {name}", sheet, tables)
    if len(tables) > 1:
        raise Refusal(f"{name} holds several tables: {', '.join(tables)}.", sheet=tables[:4])
    return next(iter(tables), None)


def _unpacked(name: str, stream: IO[bytes] | gzip.GzipFile, most: int) -> bytes:
    with stream:
        data = stream.read(most + 1)
    if len(data) > most:
        limit = f"the limit of {most / 1e6:,.0f} MB"
        raise InputError(f"{name} unpacks to over {limit}. Keep only the rows that you need.")
    return data
