"""The cells of one sheet of an .xlsx workbook."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables.refusals import Refusal
from hpvjax.data.tables.sheets import HEAD, Row, Score, Sheet, as_cell, check_shape

_UNPACKED_FACTOR = 10
_TABLE_SCORE = 3


def workbook_sheet(name: str, data: bytes, score: Score, sheet: str | None) -> Sheet:
    import openpyxl
    import pandas as pd

    unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > _UNPACKED_FACTOR * LIMITS["file bytes"]:
        raise InputError(f"{name} unpacks to {unpacked / 1e6:,.0f} MB. Keep only what you need.")
    # The warnings are about styles and extensions, which are not read.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        title = _chosen(name, book, score, sheet)
        check_shape(name, _rows_at_least(book[title]) - HEAD, 1)
        rows = dict(_filled_rows(name, book[title]))
    width = max(map(len, rows.values()), default=0)
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    frame = pd.DataFrame(padded, list(rows), dtype=object).reindex(range(max(rows, default=0) + 1))
    return Sheet(name, f"sheet '{title}' of a workbook", frame)


def _chosen(name: str, book: Any, score: Score, sheet: str | None) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is not None or len(titles) == 1:
        return match_name(f"sheet of {name}", sheet or titles[0], titles)
    scores = {
        title: score([row for _, row in itertools.islice(_filled_rows(name, book[title]), HEAD)])
        for title in titles
    }
    if len(tables := [title for title in titles if scores[title] >= _TABLE_SCORE]) > 1:
        problem = f"{name} has tables on several sheets: {', '.join(tables)}."
        raise Refusal(problem, sheet=tables[:4])
    return max(titles, key=scores.__getitem__)


def _rows_at_least(page: Any) -> int:
    """Counted without parsing, so that a sheet that is too long is refused at once."""
    with page._get_source() as source:
        pieces = iter(lambda: source.read(2**22), b"")
        return sum(x.count(b"</v></c></row>") + x.count(b"</is></c></row>") for x in pieces)


def _filled_rows(name: str, page: Any) -> Iterator[tuple[int, Row]]:
    """Only the cells that hold something: `iter_rows` would pad each row to its last colour."""
    from openpyxl.worksheet._reader import WorkSheetParser

    book, count = page.parent, 0
    with page._get_source() as source:
        parser = WorkSheetParser(
            source, page._shared_strings, data_only=True, epoch=book.epoch,
            date_formats=book._date_formats,
        )  # fmt: skip
        for number, stored in parser.parse():
            filled = {c["column"] - 1: text for c in stored if (text := _shown(page, c))}
            if filled:
                check_shape(name, count, max(filled) + 1)
                count += 1
                yield number - 1, [filled.get(i, "") for i in range(max(filled) + 1)]


def _shown(page: Any, stored: dict[str, Any]) -> str:
    """A cell that is shown as 4.6% holds 0.046, whatever its column's heading says."""
    from openpyxl.cell.read_only import ReadOnlyCell

    if isinstance(value := stored["value"], int | float):
        form = ReadOnlyCell(page, **stored).number_format or ""
        if "%" in form.replace('"%"', "").replace("\\%", ""):
            return as_cell(float(f"{100 * value:.15g}")) + "%"
    return as_cell(value)
