"""Running a job's pieces on Dask distributed."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hpvjax.core.errors import InputError

_CONNECT_SECONDS = 10
# A job already uses every core it is given, and two threads would both compile it.
_one_at_a_time = threading.Lock()


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: install hpvjax with its cluster extra.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "`dask scheduler` printed, or leave out --scheduler."
        ) from None


def distribute(
    client: Any, job: Any, spans: Sequence[Any], rows: Callable[[Any], np.ndarray]
) -> Iterator[tuple[Any, np.ndarray]]:
    """Each span with its results, as workers finish them. Dask reruns a lost worker's pieces."""
    import cloudpickle
    from distributed import as_completed

    from hpvjax.core.solver import is_float64

    # The job travels with every piece, so it outlives any worker and reaches those that join.
    packed, float64 = cloudpickle.dumps(job), is_float64()
    waiting, finished = iter(spans), as_completed(loop=client.loop)
    pending: dict[Any, Any] = {}

    def top_up() -> None:
        room = 4 * max(len(client.nthreads()), 1) - len(pending)
        for span in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_work, packed, float64, rows(span), pure=False)
            pending[future] = span
            finished.add(future)

    try:
        top_up()
        for future in finished:
            values = future.result()
            span = pending.pop(future)
            top_up()
            yield span, values
    finally:
        client.cancel(list(pending))


def _work(packed: bytes, float64: bool, rows: np.ndarray) -> np.ndarray:
    import jax

    with _one_at_a_time, jax.enable_x64(float64):
        return np.asarray(_unpack(packed, float64)(rows))


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes, float64: bool) -> Any:
    """Once for each worker, so that its compiled code is found again."""
    import cloudpickle

    return cloudpickle.loads(packed)
