"""Opening a file or a data frame as a grid, whatever it is packed in."""

import gzip
import io
import itertools
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables import ages, cells, headers
from hpvjax.data.tables.delimited import delimited_grid
from hpvjax.data.tables.grid import Grid, Score, Source, as_cell, check_shape
from hpvjax.data.tables.text import decode, find_file, read_bytes
from hpvjax.data.tables.workbook import workbook_grid

# Rows that are passed over take no memory, so a file to choose from may be this much larger.
_SIFTED_FACTOR = 5
_ZIP, _GZIP, _OLD_EXCEL = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


def read_grid(
    source: Source, score: Score, *, sheet: str | None, encoding: str | None, sifted: bool
) -> Grid:
    """`sifted` says that only some of the rows will be kept."""
    if (pandas := sys.modules.get("pandas")) and isinstance(source, pandas.DataFrame):
        return _frame_grid(source)
    if not isinstance(source, str | Path):
        raise InputError(f"Give a file's path or a data frame, not {type(source).__name__}.")
    path = find_file(source)
    name, most = str(path), LIMITS["file bytes"] * (_SIFTED_FACTOR if sifted else 1)
    data = read_bytes(path, most)
    try:
        if data.startswith(_GZIP):
            data = _unpacked(name, gzip.GzipFile(fileobj=io.BytesIO(data)), most)
        elif data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if not (member := _table_in(name, archive, sheet)):
                return workbook_grid(name, data, score, sheet)
            data = _unpacked(name, archive.open(member), most)
    except (zipfile.BadZipFile, OSError, EOFError, zlib.error, RuntimeError):
        raise InputError(
            f"{name} is damaged, or is not an .xlsx workbook or a plain archive. Save or download"
            " it again."
        ) from None
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")

    def known(cell: str) -> object:
        return score([cell]) or ages.as_band(cell) or cells.sex(cell) or headers.is_wordy(cell)

    return delimited_grid(name, decode(data, name, encoding, known), score)


def _frame_grid(source: Any) -> Grid:
    frame = source.reset_index() if any(source.index.names) else source
    check_shape("The data frame", 0, frame.shape[1])
    columns = [list(map(as_cell, column.tolist())) for _, column in frame.items()]
    return Grid(
        "The data frame",
        lambda: itertools.chain([tuple(frame.columns)], zip(*columns, strict=True)),
        "a data frame",
    )


def _table_in(name: str, archive: zipfile.ZipFile, sheet: str | None) -> str | None:
    """The text table in a zip file, or `None` for a workbook, which is a zip file too."""
    members = [member for member in archive.namelist() if not member.startswith("__MACOSX")]
    if "[Content_Types].xml" in members:
        return None
    # IHME packs a citation.txt beside the table.
    tables = [m for m in members if m.lower().endswith((".csv", ".tsv"))] or [
        m for m in members if m.lower().endswith(".txt")
    ]
    if tables and sheet is not None:
        return match_name(f"table in {name}", sheet, tables)
    if len(tables) > 1:
        raise InputError(
            f"{name} holds several tables: {', '.join(tables)}. Say which, as sheet ="
            f' "{tables[0]}".'
        )
    return next(iter(tables), None)


def _unpacked(name: str, stream: IO[bytes] | gzip.GzipFile, most: int) -> bytes:
    with stream:
        data = stream.read(most + 1)
    if len(data) > most:
        raise InputError(
            f"{name} unpacks to over the limit of {most / 1e6:,.0f} MB. Keep only the rows that"
            " you need."
        )
    return data
