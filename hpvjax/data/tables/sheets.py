"""The cells of a text file, an archive, a workbook or a data frame, with nothing interpreted."""

import csv
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median_high, mode
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables.cells import as_cell
from hpvjax.data.tables.options import Options, Refusal
from hpvjax.data.tables.text import decode, find_file, read_bytes

Source: TypeAlias = str | Path | pd.DataFrame
Row = list[str]
Rows = list[tuple[int, Row]]
"""Rows with their numbers in the file, counted from 1."""
Score = Callable[[Row], int]
"""How much a row looks like a header."""
HEAD = 200
"""The header must be among this many rows."""
FRAME, SPACES = "The data frame", " "
_MOST_COLUMNS, _MOST_CELLS, _SAMPLE, _TABLE_SCORE = 2000, 30_000_000, 200_000, 3
# Rows that are passed over are never parsed, so a file to choose from may be this much larger.
_SIFTED_FACTOR, _WORKBOOK_FACTOR = 5, 10
_ZIP, _GZIP, _OLD_EXCEL = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_DAMAGED = zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, KeyError, SyntaxError
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
# Single spaces part the values, or only wider gaps where a label has a space in it.
_GAPS = (r"[ \t]+", r"[ \t]{2,}|\t")
# Eurostat joins the labels with commas and the years with tabs, under `sex,geo\TIME_PERIOD`.
_JOINED_LABELS = re.compile(r"[\w,]+\\time\w*\s*\t", re.IGNORECASE)
_COMMENTS = re.compile(r"(?:[ \t,;]*\n|[ \t]*#.*\n)*")
_QUOTE_IN_PROSE = re.compile(r'(?m)^([^"\n]*[^"\n,;\t| ] *)"([^"\n]*)$')


class Sheet:
    """A data frame of cells, with no header."""

    separator = guessed = ""  # The latter is its encoding, if that is a guess.
    effort = 0  # The cost of its last reading, in rows.

    def __init__(self, name: str, form: str, frame: Any) -> None:
        self.name, self.form, self.size, self._frame = name, form, len(frame), frame
        self._rows: dict[int, Row] = {}

    def rows(self, indices: Sequence[int]) -> Rows:
        """Those of these rows that are not empty. Each is parsed once."""
        if new := [i for i in indices if i not in self._rows]:
            self._rows.update(zip(new, map(_row, self._stored(new)), strict=True))
        return [(i + 1, self._rows[i]) for i in indices if self._rows[i]]

    def _stored(self, indices: list[int]) -> list[list[Any]]:
        return self._frame.iloc[indices].to_numpy(object).tolist()

    def columns(self, indices: Iterable[int], start: int) -> pd.DataFrame:
        """These columns from row `start`, as they are stored."""
        return self._frame.iloc[start:].reindex(columns=sorted(set(indices)))

    def overfull(self, width: int) -> np.ndarray:
        """For each row, whether it may have more cells than the header's `width`."""
        return self._frame.iloc[:, width:].fillna("").ne("").any(axis=1).to_numpy(bool)


class _Text(Sheet):
    """Parses only the columns or rows that are asked for, as making text of them all is slow."""

    def __init__(self, name: str, form: str, text: str, separator: str) -> None:
        self._data, self._sep = text.encode(), separator.replace(SPACES, "\t")
        self._bytes, self.separator = np.frombuffer(self._data, np.uint8), separator
        ends, self._quotes = (np.flatnonzero(self._bytes == ord(sign)) for sign in '\n"')
        ends = ends[self._quotes.searchsorted(ends) % 2 == 0]
        self._starts = np.concatenate([[0], ends + 1, [len(self._data)]])
        super().__init__(name, form, self._starts[1:][: -1 if text.endswith("\n") else None])
        if self._quotes.size % 2:
            raise self._stray(len(ends) + 1)

    def _stored(self, indices: list[int]) -> list[list[Any]]:
        # A spreadsheet saves its formatted empty cells too.
        starts, sep = self._starts, self._sep.encode()
        lines = [self._data[starts[i] : starts[i + 1]].rstrip(sep + b"\n") for i in indices]
        check_shape(self.name, 0, width := 1 + max(line.count(sep) for line in lines))
        data = b"\n".join([*lines, b""])
        rows = self._parsed(data, 0, len(lines), names=range(width), dtype=object).values.tolist()
        for index, line, row in zip(indices, lines, rows, strict=True):
            # A whole row inside one cell means that two stray marks have paired up.
            spread = (cell for cell in _row(row) if "\n" in cell) if b"\n" in line else ()
            if any(cell.count(self._sep) > max(len(_row(row)) - 2, 1) for cell in spread):
                raise self._stray(index + 1)
        return rows

    def columns(self, indices: Iterable[int], start: int) -> pd.DataFrame:
        # With the header's row, so that pandas sees how many columns there are.
        wanted, offset = sorted(set(indices)), self._starts[start - 1]
        how = {"usecols": wanted, "names": range(wanted[-1] + 1), "dtype": "category"}
        return self._parsed(self._data, offset, self.size - start + 1, **how)[1:]

    def overfull(self, width: int) -> np.ndarray:
        # Sums of bytes are quick. One that wraps round still differs from the usual one.
        marks, starts = (self._bytes == ord(self._sep)).view(np.uint8), self._starts[: self.size]
        counts, quoted = (np.add.reduceat(marks, x, dtype=np.uint8) for x in (starts, self._quotes))
        np.subtract.at(counts, starts.searchsorted(self._quotes[::2], "right") - 1, quoted[::2])
        return counts != np.bincount(counts).argmax()

    def _parsed(self, data: bytes, offset: int, size: int, **how: Any) -> pd.DataFrame:
        (stream := io.BytesIO(data)).seek(offset)
        try:
            frame = pd.read_csv(
                stream, sep=self._sep, header=None, index_col=False, na_filter=False,
                skip_blank_lines=False, skipinitialspace=self._sep != "\t", **how,
            )  # fmt: skip
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None
        if len(frame) != size:
            raise InputError(f'{self.name} has stray quotation marks ("). Remove them.')
        return frame

    def _stray(self, row: int) -> InputError:
        problem = 'a quotation mark (") is not closed. Close or remove it.'
        return InputError(f"{self.name}, row {row}: {problem}")


def check_shape(name: str, rows: int, columns: int) -> None:
    if rows > LIMITS["rows"] or columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        size = f"{columns:,} columns" if columns > _MOST_COLUMNS else f"{rows:,} rows or more"
        limits = f"{LIMITS['rows']:,} rows, {_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells"
        raise InputError(f"{name} has {size}. The limits are {limits}: keep only what you need.")


def open_sheet(source: Source, options: Options, score: Score) -> Sheet:
    if isinstance(source, str | Path):
        return _file(find_file(source), options, score)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"Give a file's path or a data frame, not {type(source).__name__}.")
    frame = source.reset_index() if any(source.index.names) else source
    check_shape(FRAME, 0, frame.shape[1])
    header = frame.columns.to_frame(index=False).T.astype(object)
    body = frame.set_axis(range(frame.shape[1]), axis=1).astype(object)
    return Sheet(FRAME, "a data frame", pd.concat([header, body], ignore_index=True))


def _file(path: Path, options: Options, score: Score) -> Sheet:
    most = LIMITS["file bytes"] * (_SIFTED_FACTOR if options["keep"] or options["country"] else 1)
    name, data, sheet = str(path), read_bytes(path, most), options["sheet"]
    try:
        if data.startswith(_GZIP):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most + 1)
        elif data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            # IHME packs a citation.txt beside the table. A workbook is a zip file too.
            members = [own for own in archive.namelist() if not own.startswith(("__MACOSX", "xl/"))]
            tables = [own for own in members if own.lower().endswith((".csv", ".tsv"))]
            if not (tables := tables or [own for own in members if own.lower().endswith(".txt")]):
                return _workbook(name, data, sheet, score)
            data = archive.open(_one_of(name, sheet, tables, tables)).read(most + 1)
    except InputError:
        raise
    except (*_DAMAGED, ValueError):
        problem = "is damaged, or is not an .xlsx workbook or a plain archive"
        raise InputError(f"{name} {problem}. Save or download it again.") from None
    if len(data) > most:
        raise InputError(f"{name} unpacks to over the limit of {most / 1e6:,.0f} MB. Keep less.")
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or protected Excel file. Save it as .xlsx or CSV.")
    text, encoding = decode(data, name, options["encoding"])
    found = _delimited(name, text, encoding, score)
    found.guessed = "" if options["encoding"] or encoding.startswith("utf") else encoding
    return found


def _one_of(name: str, asked: str | None, names: list[str], likely: list[str]) -> str:
    """The sheet of a workbook, or the file of an archive, that holds the table."""
    if asked is None and len(likely) > 1:
        raise Refusal(f"{name} holds several tables: {', '.join(likely)}.", sheet=likely[:4])
    return match_name(f"sheet of {name}", asked or likely[0], names)


def _delimited(name: str, text: str, encoding: str, score: Score) -> Sheet:
    # Empty rows may run on to a spreadsheet's last. Most files have none, and need no copy.
    if not text[-3:-1].strip(" \t\n,;") and not (text := text.rstrip(" \t\n,;")):
        raise InputError(f"{name} is empty. It needs a header row, and a row for each value.")
    # A lone quotation mark in a comment or a title would take in the table.
    if '"' in (comments := _COMMENTS.match(text)[0]):  # type: ignore[index]
        text = comments.replace('"', "") + text[len(comments) :]
    if text.count('"', 0, _SAMPLE) % 2 and text.count('"') % 2:
        text = _QUOTE_IN_PROSE.sub(r"\1\2", text)
    if _JOINED_LABELS.match(text):
        text = text.replace(",", "\t")

    def fit(sample: str, separator: str, even: bool = False) -> tuple[int, int]:
        """How well the rows have a header, and how many cells most of them have."""
        lines = io.StringIO(sample[: csv.field_size_limit()])
        stored = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = list(filter(None, map(_row, itertools.islice(stored, HEAD))))
        usual = (mode if even else median_high)([len(row) for row in reversed(rows)] or [0])
        # Between spaces, the words of a title are no header.
        rows = [row for row in rows if len(row) == usual or not even]
        return max([0, *(score(row) for row in rows[:-1] if row[1:])]), usual

    def tabbed(text: str, gap: str) -> str:
        lines = (line.strip().removeprefix("# ") for line in text.split("\n"))
        return re.sub(gap, "\t", "\n".join(lines))

    best, separator = max(((fit(text, own), own) for own in _SEPARATORS), key=lambda own: own[0])
    if best[1] < 2:
        spaced, gap = max((fit(tabbed(text[:_SAMPLE], own), "\t", True), own) for own in _GAPS)
        if spaced[1] >= 2 and spaced > best:
            text, separator = tabbed(text, gap), SPACES
    form = f"{encoding} text separated by {_SEPARATORS.get(separator, 'spaces')}"
    return _Text(name, form, text, separator)


def _row(stored: Iterable[Any]) -> Row:
    """As text, without empty cells at its end."""
    row = list(map(as_cell, stored))
    while row and not row[-1]:
        row.pop()
    return row


def _workbook(name: str, data: bytes, sheet: str | None, score: Score) -> Sheet:
    import openpyxl

    unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > _WORKBOOK_FACTOR * LIMITS["file bytes"]:
        raise InputError(f"{name} unpacks to {unpacked / 1e6:,.0f} MB. Keep only what you need.")
    # The warnings are about styles and extensions, which are not read.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        scores = {}
        for page in book.worksheets:
            head = [row for _, row in itertools.islice(_filled(name, page), 0 if sheet else HEAD)]
            scores[page.title] = max(map(score, head[:-1]), default=0)
        likely = [title for title in scores if scores[title] >= _TABLE_SCORE]
        likely = likely or [max(scores, key=scores.__getitem__)]
        page = book[_one_of(name, sheet, list(scores), likely)]
        # Counted without parsing, so that a sheet that is too long is refused at once.
        with page._get_source() as source:
            pieces = iter(lambda: source.read(2**22), b"")
            count = sum(x.count(b"</v></c></row>") + x.count(b"</is></c></row>") for x in pieces)
        check_shape(name, count - HEAD, 1)
        rows = dict(_filled(name, page))
    width = max(map(len, rows.values()), default=0)
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    frame = pd.DataFrame(padded, list(rows), dtype=object)
    form = f"sheet '{page.title}' of a workbook"
    return Sheet(name, form, frame.reindex(range(max(rows, default=0) + 1)))


def _filled(name: str, page: Any) -> Iterator[tuple[int, Row]]:
    """Only the cells that hold something: `iter_rows` would pad each row to its last colour."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    def shown(cell: Any) -> str:
        """A cell that is shown as 4.6% holds 0.046, whatever its column's heading says."""
        form = cell.number_format if isinstance(cell.value, int | float) else ""
        if "%" in (form or "").replace('"%"', "").replace("\\%", ""):
            return as_cell(float(f"{100 * cell.value:.15g}")) + "%"
        return as_cell(cell.value)

    book, counts = page.parent, itertools.count()
    dates = {"epoch": book.epoch, "date_formats": book._date_formats}
    with page._get_source() as source:
        for number, stored in WorkSheetParser(source, page._shared_strings, True, **dates).parse():
            filled = {c["column"] - 1: x for c in stored if (x := shown(ReadOnlyCell(page, **c)))}
            if filled:
                check_shape(name, next(counts), max(filled) + 1)
                yield number - 1, [filled.get(i, "") for i in range(max(filled) + 1)]
