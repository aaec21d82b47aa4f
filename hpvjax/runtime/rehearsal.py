"""Tracing later work while earlier work compiles, by running it until it would have to wait.

A rehearsal's results are thrown away. At worst it compiles a program that is never needed.
"""

import concurrent.futures
import contextlib
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

# Setting a verb up takes a few compiled calls. More means that its real work has begun.
_MOST_CALLS = 12


class _Stop(BaseException):
    """Ends a rehearsal, through any `except Exception` in the verb."""

    def __init__(self, awaited: Future[Any] | None = None) -> None:
        self.awaited = awaited


class _Stage(threading.local):
    def __init__(self) -> None:
        self.waiting: dict[str, tuple[Callable[[], Any], Future[Any] | None]] = {}
        self.calls_left: int | None = None


_stage = _Stage()


def rehearse_when_idle(work: Mapping[str, Callable[[], Any]]) -> None:
    """Say what is still to come, in place of what was said before."""
    _stage.waiting = {name: (each, None) for name, each in work.items()}


def meanwhile(name: str, work: Callable[[], Any]) -> None:
    """Rehearse `work` first, if there is a wait before it is due."""
    _stage.waiting = {name: (work, None)} | {n: w for n, w in _stage.waiting.items() if n != name}


def finish_rehearsal() -> None:
    """Mark the place in a verb after which it compiles nothing more."""
    if _stage.calls_left is not None:
        raise _Stop


def wait_for(future: Future[Any]) -> None:
    """Rehearse until `future` is done, or stop the rehearsal that needs it."""
    if _stage.calls_left is not None:
        _stage.calls_left -= 1
        if _stage.calls_left < 0 or not future.done():
            raise _Stop(None if _stage.calls_left < 0 else future)
    while not future.done():
        blocked = {name: on for name, (_, on) in _stage.waiting.items() if on and not on.done()}
        if name := next((name for name in _stage.waiting if name not in blocked), None):
            _rehearse(name)
        else:
            concurrent.futures.wait([future, *blocked.values()], return_when="FIRST_COMPLETED")


def _rehearse(name: str) -> None:
    work, _ = _stage.waiting.pop(name)
    _stage.calls_left = _MOST_CALLS
    try:
        # The real run will raise any error or warning in its proper place.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
            work()
    except _Stop as stop:
        if stop.awaited is not None:
            _stage.waiting = {name: (work, stop.awaited)} | _stage.waiting
    finally:
        _stage.calls_left = None
