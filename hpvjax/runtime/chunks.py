"""Long jobs over rows of members: in pieces that are saved, here or on a cluster."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Protocol, Self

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
        """Members for one device at a time."""

    def __call__(self, rows: Rows) -> Rows: ...

    def work(self, example: Rows) -> Work:
        """What it computes for rows like `example`, whatever its block."""


class _Block(int):
    """A block size. Sent to another process, it is worked out again for the machine there."""

    needs: tuple[int, int, int]

    @classmethod
    def of(cls, size: int, needs: tuple[int, int, int]) -> Self:
        block = cls(size)
        block.needs = needs
        return block

    def __reduce__(self) -> tuple[Any, ...]:
        return block_size, self.needs


def free_memory() -> int:
    """Bytes that one device can still use."""
    if stats := default_device().memory_stats():
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return int(memory().available / cores())


def block_size(preferred: int, members: int, bytes_each: int) -> int:
    """Members for one device at a time: what suits it, fits its memory, and is needed."""
    needs = (preferred, members, bytes_each)
    preferred *= device_profile().widening
    size = min(preferred, rounded_up(max(members / workers(), 1)))
    if size * bytes_each > SURE_TO_FIT:
        fits = MEMORY_SHARE * free_memory() / bytes_each
        size = min(size, 2 ** int(math.log2(max(fits, 1))))
    return _Block.of(max(1, size), needs)


def evaluate(kernel: Kernel, shared: PyTree, rows: Rows, block: int) -> Rows:
    """`kernel` over all `rows`, `block` members to a call."""
    return map_members(_apply, shared, Each(rows), block=int(block), whole=True, kernel=kernel)


@compiled
def _apply(shared: PyTree, block: Array, *, kernel: Kernel) -> Array:
    return kernel(shared, block)


def run_job(
    job: Job | functools.partial[Rows],
    columns: Sequence[np.ndarray],
    *,
    outputs: int,
    piece: int,
    checkpoint: Checkpoint,
    client: Any = None,
    tolerance: float | None = None,
) -> Rows:
    """`job` over the members in `columns`, `piece` at a time, saving each piece as it ends.

    `job` may be `evaluate` with all but its rows given. Members that another release saved are
    reused if a sample of them comes out again within `tolerance`.
    """
    own = _as_job(job)
    if checkpoint.folder is not None:
        width = sum(math.prod(column.shape[1:]) for column in columns)
        work = own.work(np.zeros((2, width), jax.dtypes.canonicalize_dtype(float)))
        checkpoint.bind(work._replace(values=(work.values, columns)))
    ledger = Ledger(columns, outputs, checkpoint)
    cluster = None if client is None else Cluster(client, own)

    @functools.cache
    def longest() -> int:
        blocks = max(piece // (own.block * workers()), 1)
        return cluster.piece(blocks, ledger.missing()) if cluster else piece

    def compute(parts: Iterable[Members]) -> Iterator[tuple[Any, Rows]]:
        if cluster:
            return cluster.run(parts, ledger.inputs)
        return ((part, own(ledger.inputs(part))) for part in parts)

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


def _as_job(job: Job | functools.partial[Rows]) -> Job:
    if not isinstance(job, functools.partial):
        return job
    if job.func is not evaluate:
        raise TypeError(f"{job.func!r} does not say what it computes: make it a Job.")
    return _Evaluation(*job.args, **job.keywords)


@dataclasses.dataclass(frozen=True)
class _Evaluation:
    """The job that is one kernel."""

    kernel: Kernel
    shared: PyTree
    block: int

    def __call__(self, rows: Rows) -> Rows:
        return evaluate(self.kernel, self.shared, rows, self.block)

    def work(self, example: Rows) -> Work:
        return Work(self.kernel, (self.shared, example))
