"""Long jobs over rows of members: in pieces that are saved, here or on a cluster."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, PyTree

from hpvjax.numerics.devices import default_device, device_profile
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.cluster import Cluster
from hpvjax.runtime.identity import Work
from hpvjax.runtime.ledger import MEMORY_SHARE, SURE_TO_FIT, Ledger, Members, Rows
from hpvjax.runtime.mapping import Each, map_members, rounded_up, workers
from hpvjax.runtime.programs import compiled
from hpvjax.runtime.progress import track
from hpvjax.runtime.resources import cores, memory


class Kernel(Hashable, Protocol):
    """A pure function from a block of members' inputs to their outputs, a row for each."""

    def __call__(self, shared: PyTree, block: Array) -> Array: ...


class Job(Protocol):
    """Work that can be done on any rows, in any process, with the same result."""

    @property
    def block(self) -> int:
        """Members for one device at a time. Worked out on first use, by whichever machine asks."""

    def __call__(self, rows: Rows) -> Rows: ...

    def work(self, example: Rows) -> Work:
        """What it computes for rows like `example`, whatever its block."""


def free_memory() -> int:
    """Bytes that one device can still use."""
    if stats := default_device().memory_stats():
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return int(memory().available / cores())


def block_size(preferred: int, members: int, bytes_each: int) -> int:
    """Members for one device at a time: what suits it, fits its memory, and is needed."""
    preferred *= device_profile().widening
    size = min(preferred, rounded_up(max(members / workers(), 1)))
    if size * bytes_each > SURE_TO_FIT:
        fits = MEMORY_SHARE * free_memory() / bytes_each
        size = min(size, 2 ** int(math.log2(max(fits, 1))))
    return max(1, size)


def evaluate(kernel: Kernel, shared: PyTree, rows: Rows, block: int) -> Rows:
    """`kernel` over all `rows`, `block` members to a call."""
    return map_members(_apply, shared, Each(rows), block=block, whole=True, kernel=kernel)


@compiled
def _apply(shared: PyTree, block: Array, *, kernel: Kernel) -> Array:
    return kernel(shared, block)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The job that is one kernel, of which `batch` members fit in some 64 MB."""

    kernel: Kernel
    shared: PyTree
    batch: int
    members: int

    @functools.cached_property
    def block(self) -> int:
        return block_size(self.batch, self.members, 2**26 // self.batch)

    def __call__(self, rows: Rows) -> Rows:
        return evaluate(self.kernel, self.shared, rows, self.block)

    def work(self, example: Rows) -> Work:
        return Work(self.kernel, (self.shared, example))


def run_job(
    job: Job,
    columns: Sequence[np.ndarray],
    *,
    outputs: int,
    blocks: int = 1,
    checkpoint: Checkpoint,
    client: Any = None,
    tolerance: float | None = None,
) -> Rows:
    """`job` over the members in `columns`, in pieces of `blocks` a core, each saved as it ends.

    Members that another release saved are reused if a sample of them comes out again within
    `tolerance`.
    """
    if checkpoint.folder is not None:
        width = sum(math.prod(column.shape[1:]) for column in columns)
        work = job.work(np.zeros((2, width), jax.dtypes.canonicalize_dtype(float)))
        checkpoint.bind(work._replace(values=(work.values, columns)))
    ledger = Ledger(columns, outputs, checkpoint)
    cluster = None if client is None else Cluster(client, job)

    @functools.cache
    def longest() -> int:
        return (
            cluster.piece(blocks, ledger.missing()) if cluster else blocks * job.block * workers()
        )

    def compute(parts: Iterable[Members]) -> Iterator[tuple[Any, Rows]]:
        if cluster:
            return cluster.run(parts, ledger.inputs)
        return ((part, job(ledger.inputs(part))) for part in parts)

    def recompute(members: np.ndarray) -> Rows:
        with track("Checking saved work"):
            parts = compute(np.array_split(members, math.ceil(len(members) / longest())))
            return np.concatenate([rows for _, rows in sorted(parts, key=lambda p: p[0][0])])

    ledger.restore(recompute, tolerance)
    if ledger.missing():
        with track("Running parameter sets", ledger.missing()) as advance:
            for span, values in compute(ledger.spans(longest())):
                ledger.record(span, values)
                advance(len(values))
    return ledger.finish()
