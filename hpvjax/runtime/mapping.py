"""The one way to run a function on many members: in blocks, on every core or device."""

import collections
import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from hpvjax.core.ensemble import Batch
from hpvjax.core.tracing import is_staged
from hpvjax.numerics.devices import default_device, device_profile, on_one_device, peers, sharers
from hpvjax.numerics.rows import by_form, stacked, taken
from hpvjax.runtime.programs import Compiled, compiled, in_this_context
from hpvjax.runtime.resources import cores

_FEWEST_TO_SPLIT = 16

_WORKER = "hpvjax-worker"


# One is built for every block, and an equinox module is slower to build.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Each:
    """Marks an argument of `map_members` whose arrays have a first axis of members."""

    values: PyTree

    @property
    def size(self) -> int:
        return next(map(len, jax.tree.leaves(self.values)), 1)

    def member(self, index: ArrayLike) -> PyTree:
        return jax.tree.map(lambda column: column[index], self.values)


def map_members(
    program: Compiled[Any], *arguments: PyTree, block: int, whole: bool = False, **static: Hashable
) -> PyTree:
    """`program` of each member of the `Each` and `Batch` arguments, stacked on a first axis.

    Under a JAX transformation this is `vmap` or `lax.map`. Otherwise memory is bounded, and results
    are NumPy's.

    Args:
        block: Members that suit one call on a core. At 1, a CPU runs `program` itself, so one
            compilation serves a single model and an ensemble of any size.
        whole: `program` takes a whole block itself, of exactly `block` members.
    """
    marked = filter(_is_marked, arguments)
    size, frozen = max(part.size for part in marked), tuple(sorted(static.items()))
    if is_staged(arguments):
        # One that fills a core's cache by itself is quicker in turn than side by side.
        in_turn = block * device_profile().widening == 1
        return _block(
            arguments, function=program.function, static=frozen, width=size, in_turn=in_turn
        )
    devices = [None] * workers() if default_device().platform == "cpu" else peers()
    width = block
    if not whole:
        block *= device_profile().widening
        width = min(block, rounded_up(size / len(devices)) if size > _FEWEST_TO_SPLIT else size)
    single, firsts = block == 1 and not whole, range(0, size, width)
    arguments = _with_marked(arguments, lambda part: _with_values(part, np.asarray))
    if not single:
        # Blocks side by side must not each try to share out their replicates.
        alone = len(firsts) > 1 and sharers() > 1
        static = {"function": program.function, "static": frozen, "width": width * (not whole)}
        program, static = _block, static | {"alone": alone}

    def given(first: int) -> PyTree:
        if single:
            return _with_marked(arguments, lambda part: part.member(first))
        rows = np.minimum(np.arange(first, first + width), size - 1)
        chosen = rows if first + width > size else slice(first, first + width)
        return (_with_marked(arguments, lambda part: _with_values(part, lambda c: c[chosen])),)

    def work(device: Any) -> None:
        with contextlib.nullcontext() if device is None else jax.default_device(device):
            run = ready if device is None else program.executable(*given(0), **static)
            for first in waiting:
                found = jax.device_get(run(*given(first)))
                joined.put(first, jax.tree.map(lambda leaf: leaf[None], found) if single else found)

    joined, waiting, ready = _Joined(size), iter(firsts), program.executable(*given(0), **static)
    try:
        side_by_side(work, [None, *devices[1 : len(firsts)]])
    finally:
        # After an interruption, the others take no more.
        collections.deque(waiting, 0)
    return joined.whole


def map_alike(
    program: Compiled[Any], members: Sequence[tuple[Any, ...]], *shared: PyTree, **static: Any
) -> list[Any]:
    """`program(*member, *shared)` for each. Those of one form are the rows of one batch."""
    found: dict[int, Any] = {}
    for places in by_form(members):
        own = map(Each, stacked([members[i] for i in places]))
        rows = map_members(program, *own, *shared, block=1, **static)
        found |= {place: taken(row, rows) for row, place in enumerate(places)}
    return [found[place] for place in sorted(found)]


class _Joined:
    """Results that each worker copies in as it gets them, so that no block is kept."""

    def __init__(self, size: int) -> None:
        self.whole: PyTree = None
        self._size, self._lock = size, threading.Lock()

    def put(self, first: int, block: PyTree) -> None:
        with self._lock:
            if self.whole is None:
                self.whole = jax.tree.map(
                    lambda part: np.empty((self._size, *part.shape[1:]), part.dtype), block
                )
        for whole, part in zip(*map(jax.tree.leaves, (self.whole, block)), strict=True):
            whole[first : first + len(part)] = part[: self._size - first]


def side_by_side(function: Callable[[Any], PyTree], items: Iterable[Any]) -> list[PyTree]:
    """For host code that spends its time in compiled calls."""
    items = list(items)
    # A worker that waited for the others could leave none free.
    if len(items) == 1 or threading.current_thread().name.startswith(_WORKER):
        return list(map(function, items))
    return list(_pool().map(in_this_context(function), items))


@compiled
def _block(
    arguments: PyTree,
    *,
    function: Callable[..., PyTree],
    static: Any,
    width: int,
    alone: bool = False,
    in_turn: bool = False,
) -> PyTree:
    def every(arguments: PyTree) -> PyTree:
        def call(take: Callable[[Any], PyTree]) -> PyTree:
            return function(*_with_marked(arguments, take), **dict(static))

        if not width:
            return call(lambda part: part.values)

        def one(index: ArrayLike) -> PyTree:
            return call(lambda part: part.member(index))

        return jax.lax.map(one, jnp.arange(width)) if in_turn else jax.vmap(one)(jnp.arange(width))

    return on_one_device(every)(arguments) if alone else every(arguments)


def _is_marked(node: Any) -> bool:
    return isinstance(node, Each | Batch)


def _with_marked(tree: PyTree, change: Callable[[Any], PyTree]) -> PyTree:
    return tuple(change(part) if _is_marked(part) else part for part in tree)


def _with_values(part: Each | Batch, change: Callable[[Any], Any]) -> Each | Batch:
    values = jax.tree.map(change, part.values)
    return Each(values) if isinstance(part, Each) else Batch(part.model, values)


def rounded_up(size: float) -> int:
    """Up to three binary digits, so that work of a similar size shares its compiled code."""
    unit = 2 ** max(math.ceil(size).bit_length() - 3, 0)
    return unit * math.ceil(size / unit)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # A compiled call releases Python's lock, and runs on about one core.
    return ThreadPoolExecutor(max(cores(), jax.local_device_count()), _WORKER)


def workers() -> int:
    """How many blocks run at once."""
    return cores() if default_device().platform == "cpu" else len(peers())
