"""The raw cells of a text file, a workbook or a data frame, before anything is interpreted."""

import csv
import datetime
import io
import itertools
import numbers
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import LIMITS
from hpvjax.io.text import decode, find_file, read_bytes

Cell = str | float | datetime.date
"""Text without its outer spaces (empty for a blank), a number, or a date."""
Source: TypeAlias = str | Path | pd.DataFrame
Score = Callable[[Sequence[Cell]], int]
"""How much a row looks like the header that a reader expects."""

HEADER_ROWS = 50
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_MOST_COLUMNS = 2000
_MOST_CELLS = 30_000_000
_UNPACKED_FACTOR = 10


class Grid(NamedTuple):
    name: str
    rows: list[list[Cell]]
    form: str
    """How it was stored, in words."""
    separator: str | None = None


def read_grid(source: Source, score: Score, *, sheet: str | None, encoding: str | None) -> Grid:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        _check_shape("The data frame", *frame.shape)
        rows = itertools.chain([tuple(frame.columns)], frame.itertuples(index=False, name=None))
        return Grid("The data frame", [list(map(_cell, row)) for row in rows], "a data frame")
    if not isinstance(source, str | Path):
        raise InputError(f"Give a file's path or a data frame, not {type(source).__name__}.")
    path = find_file(source)
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(str(path), data, score, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
    return _delimited(str(path), *decode(data, str(path), encoding), score)


def _delimited(name: str, text: str, encoding: str, score: Score) -> Grid:
    if not text.strip():
        raise InputError(f"{name} is empty. It needs a header row, and a row for each value.")
    separator = max(_SEPARATORS, key=lambda s: _plausibility(text[:200_000], s, score))
    lines = text.split("\n")
    # Twice the widest line, as a quoted line break spreads one row over two.
    width = 2 * max(line.count(separator) for line in lines) + 1
    _check_shape(name, len(lines) - 2, width // 2)
    try:
        frame = pd.read_csv(
            io.StringIO(text), sep=separator, header=None, names=range(width), dtype=object,
            na_filter=False, skip_blank_lines=False, index_col=False,
            skipinitialspace=separator != "\t",
        )  # fmt: skip
    except pd.errors.ParserError as error:
        row = str(error).strip().rpartition("starting at row ")[2]
        where = f", row {int(row) + 1}" if row.isdigit() else ""
        raise InputError(
            f'{name}{where}: a quotation mark (") is not closed. Close or remove it.'
        ) from None
    used = frame.loc[:, : max((c for c in frame if frame[c].ne("").any()), default=0)]
    rows = [list(map(_cell, row)) for row in used.to_numpy().tolist()]
    for number, record in (
        enumerate(rows, 1) if len(rows) < len(text.rstrip("\n").split("\n")) else ()
    ):
        for cell in record:
            # A whole row inside one cell: two stray quotation marks have paired up.
            if "\n" in str(cell) and str(cell).count(separator) >= max(len(record) - 1, 2):
                raise InputError(
                    f'{name}, row {number}: a quotation mark (") is not closed. Close or remove it.'
                )
    return Grid(name, rows, f"{encoding} text separated by {_SEPARATORS[separator]}", separator)


def _plausibility(text: str, separator: str, score: Score) -> tuple[int, int]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [list(map(_cell, row)) for row in itertools.islice(reader, HEADER_ROWS)]
    except csv.Error:
        return 0, 0
    return max(map(score, rows), default=0), sorted(map(len, rows))[len(rows) // 2]


def _workbook(name: str, data: bytes, score: Score, sheet: str | None) -> Grid:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > _UNPACKED_FACTOR * LIMITS["file bytes"]:
            raise InputError(
                f"{name} unpacks to {unpacked / 1e6:,.0f} MB. Keep only the rows that you need."
            )
        with warnings.catch_warnings():
            # About styles and extensions, which are not read.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            title = _chosen_sheet(name, book, score, sheet)
            rows = list(itertools.islice(_sheet_rows(book[title]), LIMITS["rows"] + HEADER_ROWS))
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError):
        raise InputError(
            f"{name} is damaged, or is not an .xlsx workbook. Save it again."
        ) from None
    width = max(map(len, rows), default=0)
    _check_shape(name, len(rows) - 1, width)
    return Grid(
        name, [row + [""] * (width - len(row)) for row in rows], f"sheet '{title}' of a workbook"
    )


def _chosen_sheet(name: str, book: Any, score: Score, sheet: str | None) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        return match_name(f"sheet of {name}", sheet, titles)
    scores = {
        t: max(map(score, itertools.islice(_sheet_rows(book[t]), HEADER_ROWS)), default=0)
        for t in titles
    }
    tables = [title for title in titles if scores[title] >= 2]
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables on several sheets: {', '.join(tables)}. Say which, as sheet ="
            f' "{tables[0]}".'
        )
    return max(titles, key=scores.__getitem__)


def _sheet_rows(page: Any) -> Iterable[list[Cell]]:
    # Some programs record a wrong size, which would cut the table short.
    page.reset_dimensions()
    for row in page.iter_rows():
        cells = list(map(_sheet_cell, row))
        while cells and cells[-1] == "":
            cells.pop()
        yield cells


def _sheet_cell(cell: Any) -> Cell:
    value = _cell(cell.value)
    # A cell shown as 4.6% holds 0.046, whatever its column's heading says.
    form = (cell.number_format or "").replace('"%"', "").replace("\\%", "")
    return f"{100 * value:.15e}%" if isinstance(value, float) and "%" in form else value


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return value.strip().strip("\u200b\ufeff")
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return value if isinstance(value, datetime.date) else str(value)


def _check_shape(name: str, rows: int, columns: int) -> None:
    if rows > LIMITS["rows"] or columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise InputError(
            f"{name} has {rows:,} rows and {columns:,} columns. The limits are {LIMITS['rows']:,}"
            f" rows, {_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells: keep only what you need."
        )
