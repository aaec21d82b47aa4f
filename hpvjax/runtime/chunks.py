"""Evaluating many members in chunks of bounded memory, on every core and device."""

import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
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


def evaluate(kernel: Kernel, shared: PyTree, rows: Rows, block: int, depth: int = 1) -> Rows:
    """`kernel` over all `rows`, `block` members to a device at a time, compiled once.

    Each call works through up to `depth` blocks a device. For a quick kernel that matters, as
    every call and every array sent costs about as much as a hundred members.
    """
    devices = jax.local_device_count()
    threads = max(cores() // devices, 1) if jax.default_backend() == "cpu" else 1
    width, (form, packed), float64 = block * devices, _pack(shared), is_float64()
    padded = np.pad(rows, ((0, -len(rows) % width), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, devices, block, rows.shape[1])

    def call(part: np.ndarray) -> Rows:
        stack = np.empty((devices, depth, *blocks.shape[2:]), rows.dtype)
        stack[:, : len(part)] = part.swapaxes(0, 1)
        with jax.enable_x64(float64):
            done = np.asarray(_sharded(kernel, form, packed, np.int32(len(part)), stack))
        return done[:, : len(part)].swapaxes(0, 1).reshape(len(part) * width, -1)

    parts = np.array_split(blocks, max(math.ceil(len(blocks) / depth), min(threads, len(blocks))))
    if threads == 1 or len(parts) == 1:
        return np.concatenate(list(map(call, parts)))[: len(rows)]
    # One CPU device runs one call on about one core, so threads fill the others. An empty
    # call comes first, or each thread would compile for itself.
    _sharded(
        kernel, form, packed, np.int32(0), np.empty((devices, depth, *blocks.shape[2:]), rows.dtype)
    )
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(call, parts)))[: len(rows)]


def _pack(tree: PyTree) -> tuple[Hashable, PyTree]:
    """A tree's leaves as one vector for each type, and what is needed to rebuild it."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    kinds = dict.fromkeys(array.dtype.char for array in arrays)
    packed = {k: np.concatenate([a.ravel() for a in arrays if a.dtype.char == k]) for k in kinds}
    return (structure, tuple((array.dtype.char, array.shape) for array in arrays)), packed


def _unpack(form: Any, packed: dict[str, Array]) -> PyTree:
    leaves, rest = [], dict(packed)
    for kind, shape in form[1]:
        leaf, rest[kind] = jnp.split(rest[kind], [math.prod(shape)])
        leaves.append(leaf.reshape(shape))
    return jax.tree.unflatten(form[0], leaves)


# XLA keeps to 256-bit vectors unless asked, even where the processor has wider ones.
@functools.partial(
    jax.jit, static_argnums=(0, 1), compiler_options={"xla_cpu_prefer_vector_width": 512}
)
def _sharded(kernel: Kernel, form: Hashable, packed: PyTree, count: Array, stack: Array) -> Array:
    def on_device(shared: PyTree, own: Array) -> Array:
        traced_once = jax.jit(lambda block: kernel(shared[0], block))

        def run(index: Array, done: Array) -> Array:
            return done.at[0, index].set(traced_once(own[0, index]))

        empty = jnp.zeros((*own.shape[:2], *traced_once.eval_shape(own[0, 0]).shape), own.dtype)
        return jax.lax.fori_loop(0, shared[1], run, empty)

    return shard(on_device, (_unpack(form, packed), count), stack)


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
