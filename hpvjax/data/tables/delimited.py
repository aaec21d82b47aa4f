"""The cells of a text file, whatever separates them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.data.tables import sheets
from hpvjax.data.tables.sheets import HEAD, SPACES, Row, Rows, Score, Sheet, numbered

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
# Single spaces part the values, or only wider gaps where a label has a space in it.
_GAPS = (re.compile(r"[ \t]+"), re.compile(r"[ \t]{2,}|\t"))
_COMMENTS = re.compile(r"(?:[ \t,;]*\n|[ \t]*#.*\n)*")
# Eurostat joins the labels with commas and the years with tabs, under `sex,geo\TIME_PERIOD`.
_JOINED_LABELS = re.compile(r"[\w,]+\\time\w*\s*\t", re.IGNORECASE)
_SAMPLE, LONG = 200_000, 2**18


def delimited_sheet(name: str, text: str, encoding: str, score: Score) -> Sheet:
    # Empty rows may run on to a spreadsheet's last. Most files have none, and need no copy.
    if not text[-3:-1].strip(" \t\n,;") and not (text := text.rstrip(" \t\n,;")):
        raise InputError(f"{name} is empty. It needs a header row, and a row for each value.")
    # A lone quotation mark in a comment would take in the table.
    if '"' in (comments := _COMMENTS.match(text)[0]):  # type: ignore[index]
        text = comments.replace('"', "") + text[len(comments) :]
    if _JOINED_LABELS.match(text):
        text = text.replace(",", "\t")
    sample = text[:_SAMPLE]
    fits = {separator: _fit(_head(sample, separator), score) for separator in _SEPARATORS}
    separator = max(fits, key=fits.__getitem__)
    words = _SEPARATORS[separator]
    if fits[separator][1] < 2:
        spaced = {gap: _fit(_even(_head(_tabbed(sample, gap), "\t")), score) for gap in _GAPS}
        gap = max(spaced, key=spaced.__getitem__)
        if spaced[gap][1] >= 2 and spaced[gap] > fits[separator]:
            text, separator, words = _tabbed(text, gap), SPACES, "spaces"
    form, data = f"{encoding} text separated by {words}", text.encode()
    if len(data) > LONG:
        return _LongText(name, form, data, separator)
    return Sheet(name, form, _parsed(name, data, separator), separator)


def _head(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [row[: sheets.MOST_COLUMNS + 1] for row in itertools.islice(reader, HEAD)]
        return [row for _, row in numbered(range(HEAD), rows)]
    except csv.Error:
        return []


def _fit(rows: list[Row], score: Score) -> tuple[int, int]:
    """How well the rows have a header, and how many cells most of them have."""
    widths = sorted(map(len, rows)) or [0]
    return max(score(rows), 0), widths[len(widths) // 2]


def _tabbed(text: str, gap: re.Pattern[str]) -> str:
    return "\n".join(gap.sub("\t", line.strip().removeprefix("# ")) for line in text.split("\n"))


def _even(rows: list[Row]) -> list[Row]:
    """The rows of the commonest length. The words of a title are no header."""
    widths = [len(row) for row in reversed(rows)]
    return [row for row in rows if len(row) == max(widths, key=widths.count)]


def _parsed(name: str, data: bytes, separator: str, start: int = 0, **how: Any) -> Any:
    import pandas as pd

    separator = separator.replace(SPACES, "\t")
    if not how:
        # A spreadsheet saves its formatted empty cells too.
        lines = [line.rstrip(separator.encode()) for line in data.split(b"\n")]
        data, width = b"\n".join(lines), 1 + max(line.count(separator.encode()) for line in lines)
        sheets.check_shape(name, 0, width)
        # A cell with a line break in it spreads its row over several lines.
        width = max(width, *map(len, _head(data[:_SAMPLE].decode(errors="ignore"), separator)), 1)
        how = {"names": range(width), "dtype": object}
    stream = io.BytesIO(data)
    stream.seek(start)
    try:
        frame = pd.read_csv(
            stream, sep=separator, header=None, index_col=False, na_filter=False,
            skip_blank_lines=False, skipinitialspace=separator != "\t", **how,
        )  # fmt: skip
    except ValueError as error:
        row = re.search(r"starting at row (\d+)", str(error))
        raise _unclosed(name, int(row[1])) if row else InputError(f"{name}: {error}") from None
    if "usecols" not in how and len(frame) < data.count(b"\n") + (data[-1:] != b"\n"):
        # A whole row inside one cell means that two stray marks have paired up.
        most = max(frame.shape[1] - 1, 2)
        for index, row in enumerate(frame.to_numpy(object).tolist()):
            if any("\n" in str(cell) and cell.count(separator) >= most for cell in row):
                raise _unclosed(name, index)
    return frame


def _unclosed(name: str, index: int) -> InputError:
    return InputError(
        f'{name}, row {index + 1}: a quotation mark (") is not closed. Close or remove it.'
    )


class _LongText(Sheet):
    """Parses only the columns and rows that are asked for, as making text of all is slow."""

    def __init__(self, name: str, form: str, data: bytes, separator: str) -> None:
        signs = np.frombuffer(data, np.uint8)
        ends, quotes = (np.flatnonzero(signs == ord(sign)) for sign in '\n"')
        if quotes.size % 2:
            raise _unclosed(name, int(np.searchsorted(ends, quotes[-1])))
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
        self._data, self._quotes = data, quotes
        self._starts = np.concatenate([[0], ends[ends < len(data) - 1] + 1, [len(data)]])
        super().__init__(name, form, self._starts[1:], separator)

    def rows(self, indices: Sequence[int]) -> Rows:
        chosen = np.asarray(indices, int)
        pieces = zip(self._starts[chosen].tolist(), self._starts[chosen + 1].tolist(), strict=True)
        frame = _parsed(self.name, b"".join(self._data[a:b] for a, b in pieces), self.separator)
        return numbered(indices, frame.to_numpy(object).tolist())

    def columns(self, indices: Iterable[int], start: int) -> Any:
        # With the header's row, so that pandas sees how many columns there are.
        frame = _parsed(
            self.name, self._data, self.separator, self._starts[start - 1],
            usecols=(wanted := sorted(set(indices))), names=range(wanted[-1] + 1), dtype="category",
        )[1:]  # fmt: skip
        if len(frame) != self.size - start:
            raise InputError(f'{self.name} has a stray quotation mark ("). Remove it.')
        return frame

    def overfull(self, width: int) -> Any:
        # Sums of bytes are quick. One that wraps round still differs from the usual one.
        marks = np.frombuffer(self._data, np.uint8) == ord(self.separator.replace(SPACES, "\t"))
        counts, quoted = (
            np.add.reduceat(marks.view(np.uint8), starts, dtype=np.uint8)
            for starts in (self._starts[:-1], self._quotes)
        )
        np.subtract.at(
            counts, self._starts.searchsorted(self._quotes[::2], "right") - 1, quoted[::2]
        )
        return counts != np.bincount(counts).argmax()
