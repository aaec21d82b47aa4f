"""Timing that waits for JAX, and keeps compilation apart."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The best of the warm calls."""
    compile_seconds: float
    """How much longer the first call took."""


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    """One call's result and wall time."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """A first call, then the best of `repeats` warm ones."""
    result, first = once(function)
    best = min(once(function)[1] for _ in range(repeats))
    return Timing(result, best, max(first - best, 0.0))


def in_turn(rivals: Mapping[str, Callable[[], Any]], rounds: int, repeats: int) -> dict[str, float]:
    """The best warm time of each. They take turns, so that a busy spell slows them all alike."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds):
        for name, function in rivals.items():
            best[name] = min(best[name], *(once(function)[1] for _ in range(repeats)))
    return best
