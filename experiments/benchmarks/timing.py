"""Timing that waits for JAX, and keeps compilation apart."""

import itertools
import math
import time
from collections.abc import Callable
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
    return in_turn(function, rounds=1, repeats=repeats)[0]


def in_turn(*rivals: Callable[[], Any], rounds: int, repeats: int = 1) -> list[Timing]:
    """`timed` for each. They take turns, so that a busy spell slows them all alike."""
    firsts, best = [once(rival) for rival in rivals], [math.inf] * len(rivals)
    for _, (index, rival) in itertools.product(range(rounds), enumerate(rivals)):
        best[index] = min(best[index], *(once(rival)[1] for _ in range(repeats)))
    return [
        Timing(result, seconds, max(first - seconds, 0.0))
        for (result, first), seconds in zip(firsts, best, strict=True)
    ]
