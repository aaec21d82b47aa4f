"""A job's results, a row for each member: which are done, and which a checkpoint can supply."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hpvjax.core.errors import InputError
from hpvjax.numerics.precision import by_precision
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.files import is_plain_file, numbered, partial_for, unfinished
from hpvjax.runtime.identity import fingerprint
from hpvjax.runtime.pieces import STREAMED, Mark, file_digest
from hpvjax.runtime.resources import memory

Rows = Float[np.ndarray, "members columns"]
Members = slice | Int[np.ndarray, " chosen"]
MEMORY_SHARE = 0.25
SURE_TO_FIT = 1e7
"""Bytes for which nobody asks how much memory is free, as asking takes longer than the work."""
_FEWEST_CHECKED = 64
_SHARE_CHECKED = 1 / 16


class Ledger:
    """Holds the results in memory, or in the checkpoint's folder if they are too large."""

    def __init__(self, columns: Sequence[np.ndarray], outputs: int, checkpoint: Checkpoint) -> None:
        self._columns, self._checkpoint = columns, checkpoint
        self._dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
        self._done = np.zeros(len(columns[0]), bool)
        self._file: Path | None = None
        self._results = self._storage((len(self._done), outputs))

    def inputs(self, members: Members) -> Rows:
        parts = [np.asarray(column[members]) for column in self._columns]
        # Each column stays in one piece, which is quicker both to copy and to check.
        return np.concatenate([p.reshape(len(p), -1).T for p in parts], dtype=self._dtype).T

    def missing(self) -> int:
        return len(self._done) - int(np.count_nonzero(self._done))

    def spans(self, longest: int) -> Iterator[slice]:
        """The members still to do, in runs of at most `longest`."""
        edges = np.flatnonzero(np.diff(self._done, prepend=True, append=True))
        for start, stop in edges.reshape(-1, 2).tolist():
            yield from (slice(i, min(i + longest, stop)) for i in range(start, stop, longest))

    def record(self, span: slice, values: Rows) -> None:
        self._results[span], self._done[span] = values, True
        digest = fingerprint(self.inputs(span)) if self._checkpoint.folder else ""
        self._checkpoint.save(f"members-{span.start}-{span.stop}", values, digest)

    def restore(self, recompute: Callable[[np.ndarray], Rows], tolerance: float | None) -> None:
        """Take saved members that are proven to be this work, or whose sample comes out again."""
        doubts: dict[str, None] = {}
        for mark, span, values in self._saved():
            if self._checkpoint.is_in_doubt(mark):
                doubts[mark.fingerprint] = None
            elif self._checkpoint.is_proven(mark) and self._fits(mark, span, values):
                self._results[span], self._done[span] = values, True
        for work in doubts:
            if self.missing():
                self._adopt(work, recompute, tolerance)

    def finish(self) -> Rows:
        """The results. A file of them takes its name only now that it is whole."""
        if self._file is None:
            return self._results
        try:
            digest = file_digest(self._file)
            path = next(
                path
                for path in numbered(self._file.with_name(STREAMED))
                if not os.path.lexists(path)
                or (is_plain_file(path) and file_digest(path) == digest)
            )
            os.replace(self._file, path)
        except OSError:
            # Windows cannot rename a mapped file, and the mapping serves without the name.
            return self._results
        self._checkpoint.save("results", [], digest)
        return np.lib.format.open_memmap(path, "r+")

    def _saved(self) -> Iterator[tuple[Mark, slice, Rows]]:
        for name, mark, arrays in self._checkpoint.stored():
            if (named := re.fullmatch(r"members-(\d+)-(\d+)", name)) and arrays:
                yield mark, slice(int(named[1]), int(named[2])), arrays[0]

    def _fits(self, mark: Mark, span: slice, values: Rows) -> bool:
        return (
            span.start < span.stop <= len(self._done)
            and (values.shape, values.dtype) == (self._results[span].shape, self._dtype)
            and (not mark.inputs or mark.inputs == fingerprint(self.inputs(span)))
        )

    def _adopt(
        self, work: str, recompute: Callable[[np.ndarray], Rows], tolerance: float | None
    ) -> None:
        offered, misfits = np.zeros_like(self._done), False
        for mark, span, values in self._saved():
            if mark.fingerprint != work:
                continue
            if self._fits(mark, span, values):
                offered[span] = needed = ~self._done[span]
                self._results[span][needed] = values[needed]
            else:
                misfits = True
        if not misfits and not offered.any():
            return
        checked = self._sample(offered)
        if misfits or not _agree(self._results[checked], recompute(checked), tolerance):
            self._checkpoint.explain_doubt(
                "Its members differ from today's results, so they are worked out again."
            )
            return
        self._done |= offered
        if len(checked) < (count := np.count_nonzero(offered)):
            self._checkpoint.explain_doubt(
                f"Its {count:,} finished members are reused, as the {len(checked)} that were run "
                "again agree. If you have since changed the work, choose another folder."
            )

    def _sample(self, offered: Bool[np.ndarray, " members"]) -> Int[np.ndarray, " chosen"]:
        """Members at random, and the extremes of every input and output, where errors gather."""
        members = np.flatnonzero(offered)
        count = max(_FEWEST_CHECKED, int(_SHARE_CHECKED * len(members)))
        if len(members) <= count:
            return members
        chosen = np.random.default_rng(0).choice(len(members), count, replace=False).tolist()
        for table in (*self._columns, self._results):
            for index in np.ndindex(table.shape[1:]):
                column = np.nan_to_num(table[members, *index])
                chosen += [np.argmin(column), np.argmax(column)]
        return members[np.unique(chosen)]

    def _storage(self, shape: tuple[int, int]) -> Rows:
        size, folder = math.prod(shape) * self._dtype.itemsize, self._checkpoint.folder
        if size < SURE_TO_FIT or size < MEMORY_SHARE * memory().available:
            return np.empty(shape, self._dtype)
        if folder is None:
            raise InputError(
                f"These results need {size / 1e9:.1f} GB, too much for the memory available. "
                "Give checkpoint= a folder, and they stream to disk."
            )
        for path in list(folder.iterdir()):
            if unfinished(path) == STREAMED:
                with contextlib.suppress(OSError):
                    path.unlink()
        self._file = partial_for(folder / STREAMED)
        try:
            results = np.lib.format.open_memmap(self._file, "w+", self._dtype, shape)
            # A mapped file that meets a full disk kills the process, so its room is taken now.
            if hasattr(os, "posix_fallocate"):
                with open(self._file, "r+b") as file:
                    os.posix_fallocate(file.fileno(), 0, self._file.stat().st_size)
        except OSError as error:
            self._file.unlink(missing_ok=True)
            raise InputError(
                f"Cannot write {size / 1e9:.1f} GB of results to {folder}: {error.strerror}. "
                "Make room, or give checkpoint= a folder on another disk."
            ) from None
        return results


def _agree(saved: Rows, fresh: Rows, tolerance: float | None) -> bool:
    """Within `tolerance`, absolute up to 1 and relative above; without one, all but exactly."""
    relative = tolerance or by_precision(1e-6, 1e-4)
    absolute = tolerance or by_precision(1e-12, 1e-7)
    return np.allclose(saved, fresh, rtol=relative, atol=absolute, equal_nan=True)
