"""Running a job's pieces on Dask distributed."""

import functools
import itertools
import queue
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.numerics.precision import is_float64
from hpvjax.runtime.mapping import workers
from hpvjax.runtime.resources import memory_allowance

_CONNECT_SECONDS = 10
_QUIET_SECONDS = 2
_PIECES_PER_WORKER = 4
# A job already uses every core it is given, and two threads would both compile it.
_one_at_a_time = threading.Lock()


class Client(Protocol):
    """A `distributed.Client`. Dask is an extra, so its own class is not named."""

    def submit(self, func: Callable[..., object], *args: object, **kwargs: object) -> object: ...


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask: install hpvjax with its cluster extra.") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "`dask scheduler` printed, or leave out --scheduler."
        ) from None


class Cluster:
    """One job on a Dask client's workers. Dask reruns a lost worker's pieces."""

    def __init__(self, client: Any, job: Any) -> None:
        import cloudpickle

        # The job travels with every piece, so it outlives any worker and reaches those that join.
        self._client, self._packed = client, cloudpickle.dumps(job)
        self._address = getattr(client.scheduler, "address", "its address")
        self._deserted = False

    def piece(self, blocks: int, members: int) -> int:
        """Members to send at once: up to `blocks` for each of a worker's own cores."""
        ((_, width),) = self._map(_width, [None], lambda _: None)
        return min(blocks * width, max(width, members // self._room()))

    def run(
        self, parts: Iterable[Any], rows: Callable[[Any], np.ndarray]
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Each part with the job's results for its `rows`, as workers finish them."""
        return self._map(_results, parts, rows)

    def _map(
        self, task: Callable[[Any, Any], Any], parts: Iterable[Any], given: Callable[[Any], Any]
    ) -> Iterator[tuple[Any, Any]]:
        waiting, finished = iter(parts), queue.SimpleQueue[Any]()
        pending: dict[Any, Any] = {}

        def top_up() -> None:
            for part in itertools.islice(waiting, max(self._room() - len(pending), 0)):
                future = self._client.submit(
                    _on_worker, task, self._packed, is_float64(), given(part), pure=False
                )
                pending[future] = part
                future.add_done_callback(finished.put)

        try:
            top_up()
            while pending:
                try:
                    future = finished.get(timeout=_QUIET_SECONDS)
                except queue.Empty:
                    self._report_desertion()
                    top_up()
                    continue
                yield pending.pop(future), self._result(future)
                top_up()
        finally:
            if pending and self._client.status == "running":
                self._client.cancel(list(pending))

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        if future.cancelled():
            raise self._lost()
        try:
            return future.result()
        except KilledWorker:
            raise ClusterError(
                f"The same piece of work ended several workers of {self._address}. Give them more "
                "memory or time; finished work is kept in any checkpoint."
            ) from None

    def _room(self) -> int:
        return _PIECES_PER_WORKER * max(self._workers(), 1)

    def _workers(self) -> int:
        if self._client.status != "running":
            raise self._lost()
        try:
            return len(self._client.nthreads())
        except (OSError, RuntimeError):
            raise self._lost() from None

    def _lost(self) -> "ClusterError":
        return ClusterError(
            f"The Dask scheduler at {self._address} was lost, or cancelled the work. Start it and "
            "run again; finished work is kept in any checkpoint."
        )

    def _report_desertion(self) -> None:
        """Workers may be in a batch queue for hours, so the wait has no end, but is explained."""
        before, self._deserted = self._deserted, not self._workers()
        if self._deserted and not before:
            # With no registry, so that it is shown each time that the last worker goes.
            warnings.warn_explicit(
                f"The Dask scheduler at {self._address} has no workers, so the work is waiting. "
                f"Start one with `dask worker {self._address}`, or run without the scheduler.",
                HpvjaxWarning,
                __file__,
                0,
                __name__,
            )


class ClusterError(ConnectionError):
    """The cluster failed, and the same work can be resumed."""


def _on_worker(task: Callable[[Any, Any], Any], packed: bytes, float64: bool, given: Any) -> Any:
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    with _one_at_a_time, jax.enable_x64(float64), memory_allowance(limit):
        return task(_unpack(packed, float64), given)


def _width(job: Any, _: None) -> int:
    return int(job.block * workers())


def _results(job: Any, rows: np.ndarray) -> np.ndarray:
    return np.asarray(job(rows))


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes, float64: bool) -> Any:
    """Once for each worker, so that its compiled code is found again."""
    import cloudpickle

    return cloudpickle.loads(packed)
