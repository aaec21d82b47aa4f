"""Writing tables and JSON that other programs read safely, and reading the tables back."""

import csv
import io
import math
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.core.errors import InputError, warn
from hpvjax.results.manifest import is_own_workbook, workbook_seal
from hpvjax.runtime.files import aside, replacing

# A spreadsheet runs a CSV cell that begins with a sign, unless an apostrophe comes first. Where it
# takes a semicolon or a tab for the separator, it ignores our quotes, and a cell begins there too.
_FORMULA = r"""[ "]*[-=+@＝＋－＠]"""
_UNGUARDED = re.compile(rf"^(?=['\t\r]|{_FORMULA})|(?<=[;\t\r\n])(?='*{_FORMULA})")
_GUARDS = re.compile(rf"^'|(?<=[;\t\r\n])'(?='*{_FORMULA})")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS = 1_048_575
# From 3.1, pandas reads floats exactly without being asked.
_EXACT: dict[str, Any] = (
    {}
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    else {"float_precision": "round_trip"}
)


def text_columns(frame: pd.DataFrame) -> list[str]:
    kinds = {name: pd.api.types.infer_dtype(frame[name]) for name in frame}
    return [
        str(name) for name, kind in kinds.items() if kind in ("string", "mixed", "mixed-integer")
    ]


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    def inert(text: Any) -> Any:
        return _UNGUARDED.sub("'", text) if isinstance(text, str) else text

    safe, texts = frame.copy(), set(frame.columns)
    for name in text_columns(frame):
        # Each label once, as a tidy table repeats a few of them many times.
        labels = {label: inert(label) for label in frame[name].unique() if isinstance(label, str)}
        if changed := {label: guarded for label, guarded in labels.items() if label != guarded}:
            safe[name] = [changed.get(cell, cell) for cell in frame[name]]
        texts |= labels.keys()
    # Python quotes a carriage return only if lines end with one.
    quoting = csv.QUOTE_ALL if any("\r" in str(text) for text in texts) else csv.QUOTE_MINIMAL
    safe.rename(columns=inert).to_csv(
        path, index=False, encoding="utf-8", lineterminator="\n", quoting=quoting
    )


def read_csv(path: Path, text: Sequence[str]) -> pd.DataFrame:
    """The table that `write_csv` wrote. Its `text` columns stay text if they look numeric."""

    def restored(cell: Any) -> Any:
        return _GUARDS.sub("", cell) if isinstance(cell, str) else cell

    kinds = {form: str for name in text for form in (name, _UNGUARDED.sub("'", name))}
    frame = pd.read_csv(path, dtype=kinds, keep_default_na=False, na_values=[""], **_EXACT)
    frame = frame.rename(columns=restored)
    for name in text:
        frame[name] = frame[name].map(restored)
    return frame


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table, with an index first. Text is never a formula.

    Anything at `path` but an unchanged workbook of this kind is kept under another name.
    """
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    def cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, float | np.floating) and not math.isfinite(value):
            value = None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        made = WriteOnlyCell(sheet, _NOT_XML.sub(" ", value))
        made.data_type = "s"
        return made

    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the workbook, as {path / 'tables.xlsx'}.")
    for name, frame in tables.items():
        if len(frame) > _SHEET_ROWS:
            raise InputError(
                f"The table {name} has too many rows for a worksheet. Use its CSV file."
            )
    titles = [f"{i} {safe_name(name)}"[:31] for i, name in enumerate(tables, 1)]
    index = pd.DataFrame({"sheet": titles, "table": list(tables)})
    kept = aside(path) if os.path.lexists(path) and not is_own_workbook(path) else None
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    try:
        for title, frame in zip(["Index", *titles], [index, *tables.values()], strict=True):
            sheet = book.create_sheet(title)
            for row in [tuple(frame.columns), *frame.itertuples(index=False, name=None)]:
                sheet.append([cell(sheet, value) for value in row])
            sheet.close()
        # In memory, as an archive that fails on a full disk fails again as it is collected.
        book.save(content)
        with zipfile.ZipFile(content, "a") as archive:
            archive.comment = workbook_seal(archive)
        with replacing(path, kept=kept) as file:
            file.write(content.getvalue())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Nothing was changed.") from None
    if kept:
        warn(f"{path} may hold your own work, so it was kept as {kept.name}.")


def safe_name(label: str) -> str:
    """A label as a file name that every system accepts."""
    kept = "".join(c if c.isascii() and (c.isalnum() or c in "_-") else "-" for c in label)
    return kept.strip("-")[:80] or "unnamed"
