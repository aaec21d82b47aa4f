"""Evaluating many members in chunks of bounded memory, on every core and device."""

import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
import psutil
from jaxtyping import Array, Float, PyTree

from hpvjax.core.devices import shard
from hpvjax.core.errors import InputError
from hpvjax.core.solver import is_float64
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.machine import cores
from hpvjax.runtime.progress import track

Rows = Float[np.ndarray, "members columns"]
Span = tuple[int, int]
# An accelerator needs far more members than a core does to stay busy.
_ACCELERATOR_FACTOR = 64
_MEMORY_SHARE = 0.25


class Kernel(Hashable, Protocol):
    """A pure function from a block of members' inputs to their outputs, a row for each."""

    def __call__(self, shared: PyTree, block: Array) -> Array: ...


class Job(Protocol):
    """Work that can be done on any rows, in any process, with the same result."""

    def __call__(self, rows: Rows) -> Rows: ...


def free_memory() -> int:
    """Bytes that one device can still use."""
    if stats := jax.local_devices()[0].memory_stats():
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return int(psutil.virtual_memory().available / max(jax.local_device_count(), cores()))


def block_size(preferred: int, members: int, bytes_each: int) -> int:
    """Members for one device at a time: what suits it, fits its memory, and is needed."""
    if jax.default_backend() != "cpu":
        preferred *= _ACCELERATOR_FACTOR
    fits = _MEMORY_SHARE * free_memory() / max(bytes_each, 1)
    # Powers of two, so that sweeps of similar size share their compiled code.
    needed = 2 ** math.ceil(math.log2(max(members / jax.local_device_count(), 1)))
    return max(1, min(preferred, needed, 2 ** int(math.log2(max(fits, 1)))))


def evaluate(kernel: Kernel, shared: PyTree, rows: Rows, block: int) -> Rows:
    """`kernel` over all `rows`, `block` members to a device at a time, compiled once."""
    width = block * jax.local_device_count()
    padded = np.pad(rows, ((0, -len(rows) % width), (0, 0)), mode="edge")
    blocks = np.split(padded, len(padded) // width)
    call = functools.partial(_sharded, kernel, shared)
    threads = cores() // jax.local_device_count() if jax.default_backend() == "cpu" else 1
    results = [call(blocks[0])]
    if threads > 1 and len(blocks) > 2:
        # One CPU device runs one call on about one core, so threads fill the others.
        float64 = is_float64()

        def threaded(part: Rows) -> np.ndarray:
            with jax.enable_x64(float64):
                return np.asarray(call(part))

        with ThreadPoolExecutor(threads) as pool:
            results += pool.map(threaded, blocks[1:])
    else:
        results += map(call, blocks[1:])
    return np.concatenate([np.asarray(result) for result in results])[: len(rows)]


@functools.partial(jax.jit, static_argnums=0)
def _sharded(kernel: Kernel, shared: PyTree, block: Array) -> Array:
    return shard(kernel, shared, block)


def run_job(
    job: Job,
    columns: Sequence[np.ndarray],
    *,
    outputs: int,
    piece: int,
    checkpoint: Checkpoint,
    client: Any = None,
) -> Rows:
    """`job` over the members in `columns`, `piece` at a time, saving each piece as it ends."""
    members, dtype = len(columns[0]), jax.dtypes.canonicalize_dtype(float)
    results = _storage((members, outputs), dtype, checkpoint)
    saved: list[Span] = []
    for name in checkpoint.names():
        if stored := checkpoint.load(name):
            start, stop = map(int, name.split("-")[1:])
            results[start:stop] = stored[0]
            saved.append((start, stop))

    def rows(span: Span) -> Rows:
        parts = [np.reshape(column[slice(*span)], (span[1] - span[0], -1)) for column in columns]
        return np.concatenate(parts, axis=1, dtype=dtype)

    spans = list(_missing(members, saved, piece))
    finished: Iterable[tuple[Span, Rows]]
    if client is None:
        finished = ((span, job(rows(span))) for span in spans)
    else:
        from hpvjax.runtime.cluster import distribute

        finished = distribute(client, job, spans, rows)
    with track("Running parameter sets", sum(stop - start for start, stop in spans)) as advance:
        for (start, stop), values in finished:
            results[start:stop] = values
            checkpoint.save(f"members-{start}-{stop}", values)
            advance(stop - start)
    return results


def _missing(members: int, saved: Sequence[Span], piece: int) -> Iterator[Span]:
    position = 0
    for start, stop in [*sorted(saved), (members, members)]:
        for first in range(position, start, piece):
            yield first, min(first + piece, start)
        position = max(position, stop)


def _storage(shape: tuple[int, int], dtype: Any, checkpoint: Checkpoint) -> Rows:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 1e7 or size < _MEMORY_SHARE * psutil.virtual_memory().available:
        return np.empty(shape, dtype)
    if checkpoint.folder is None:
        raise InputError(
            f"These results need {size / 1e9:.1f} GB, too much for this machine's memory. "
            "Give checkpoint= a folder, and they stream to disk."
        )
    return np.lib.format.open_memmap(checkpoint.folder / "results.npy", "w+", dtype, shape)
