"""The cells of a text file, a workbook or a data frame, before anything is interpreted."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.core.limits import LIMITS

Row = list[str]
Rows = list[tuple[int, Row]]
"""Rows with their numbers in the file, counted from 1."""
Score = Callable[[Sequence[Row]], int]
"""How much the likeliest of some rows looks like a header."""
HEAD = 200
"""The header must be among this many rows."""
MOST_COLUMNS, MOST_CELLS = 2000, 30_000_000
SPACES = " "


class Sheet:
    """A data frame of cells, with no header."""

    def __init__(self, name: str, form: str, frame: Any, separator: str = "") -> None:
        self.name, self.form, self.separator, self.size = name, form, separator, len(frame)
        self.read = 0  # How many rows were last read.
        self.guessed = ""  # Its encoding, if that is a guess.
        self._frame = frame

    def rows(self, indices: Sequence[int]) -> Rows:
        """Those of these rows that are not empty, without empty cells at their ends."""
        return numbered(indices, self._frame.iloc[indices].to_numpy(object).tolist())

    def columns(self, indices: Iterable[int], start: int) -> Any:
        """A data frame of these columns from row `start`, as they are stored."""
        return self._frame.iloc[start:].reindex(columns=sorted(set(indices)))

    def overfull(self, width: int) -> Any:
        """For each row, whether it may have more cells than the header's `width`."""
        return self._frame.iloc[:, width:].fillna("").ne("").any(axis=1).to_numpy(bool)


def numbered(indices: Iterable[int], stored: Iterable[Sequence[Any]]) -> Rows:
    found = []
    for index, values in zip(indices, stored, strict=False):
        row = list(map(as_cell, values))
        while row and not row[-1]:
            row.pop()
        if row:
            found.append((int(index) + 1, row))
    return found


def as_cell(value: Any) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip().strip("\u200b\ufeff"))
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, float):
        # A fourth decimal keeps a stored 1.234 from being taken for 1,234.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)).removesuffix(".0"))
    return str(value)


def check_shape(name: str, rows: int, columns: int) -> None:
    if rows > LIMITS["rows"] or columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        size = f"{columns:,} columns" if columns > MOST_COLUMNS else f"{rows:,} rows or more"
        raise InputError(
            f"{name} has {size}. The limits are"
            f" {LIMITS['rows']:,} rows, {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells: keep"
            " only what you need."
        )
