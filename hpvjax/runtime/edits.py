"""Noticing that a global, an attribute or anything else that the user's code reads has changed.

JAX knows a function by its identity, and would go on running what it traced before the change.
"""

import dis
import functools
import sys
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from hpvjax.runtime.identity import contents, fingerprint, user_code

# By `id`, as the user's objects need not be hashable. Holding each keeps its `id` its own.
_as_traced: dict[int, tuple[Any, list[Any]]] = {}
_MOST_WATCHED = 4096


class _Tracing(threading.local):
    depth = 0


_tracing = _Tracing()


def watched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for JAX to trace, which notes how it leaves the user's code in its arguments."""

    @functools.wraps(function)
    def noting(*arguments: PyTree, **static: Hashable) -> Any:
        _tracing.depth += 1
        try:
            return function(*arguments, **static)
        finally:
            _tracing.depth -= 1
            for code in _code_in(jax.tree.structure(arguments), *static.values()):
                _as_traced[id(code)] = code, _state(code)

    return noting


def forget_stale_traces(arguments: PyTree, static: dict[str, Hashable]) -> None:
    if not _as_traced or _tracing.depth:
        return
    held = _code_in(jax.tree.structure(arguments), *static.values())
    known = filter(None, (_as_traced.get(id(code)) for code in held))
    if len(_as_traced) > _MOST_WATCHED or any(_state(code) != then for code, then in known):
        _as_traced.clear()
        _code_in.cache_clear()
        jax.clear_caches()


@functools.lru_cache(maxsize=_MOST_WATCHED)
def _code_in(*form: Hashable) -> list[Any]:
    return list(user_code(form))


def _state(code: Any) -> list[Any]:
    """Every value that can be reached from `code`, short of the insides of installed modules."""
    state: list[Any] = []
    seen, waiting = {}, [code]
    while waiting:
        item = waiting.pop()
        if item is None or isinstance(item, int | float | str):
            state.append(repr(item))
        elif isinstance(item, jax.core.Tracer):
            state.append(id(item))
        elif isinstance(item, np.ndarray | jax.Array) and item.dtype != object:
            state.append(fingerprint(item))
        elif isinstance(item, types.CodeType):
            state.append(item)
        elif id(item) not in seen:
            seen[id(item)] = item
            waiting += (inside := [*contents(item), *_reads(item)])
            state.append(len(inside) or (id(item) if callable(item) else repr(item)))
    return state


def _reads(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        if _is_installed(item.__globals__.get("__name__")):
            return [item.__code__]
        loaded, names = _names(item.__code__)
        found = [item.__globals__.get(name) for name in loaded]
        modules = [m for m in (*found, *contents(item)) if isinstance(m, types.ModuleType)]
        own = [vars(module) for module in modules if not _is_installed(module.__name__)]
        return [item.__code__, *found, *(held.get(name) for held in own for name in names)]
    if isinstance(item, type):
        bases = [vars(base) for base in item.__mro__ if not _is_installed(base.__module__)]
        return [v for held in bases for n, v in held.items() if n == "__call__" or n[:2] != "__"]
    if isinstance(item, types.ModuleType | list | tuple | dict | set):
        return []
    if isinstance(item, np.ndarray) or hasattr(type(item), "to_numpy"):
        return [array.tolist() if (array := np.asarray(item)).dtype == object else array]
    wraps = callable(item) or isinstance(item, property | classmethod)
    attributes = ["fget", "__wrapped__", "__self__"] * wraps
    attributes += [*getattr(item, "__dict__", ()), *getattr(item, "__slots__", ())]
    values = [getattr(item, name, None) for name in attributes]
    return values + [type(item)] * (not _is_installed(type(item).__module__))


@functools.lru_cache(maxsize=_MOST_WATCHED)
def _names(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The globals that `code` loads, and those with the attributes."""
    loaded = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    names = list(code.co_names)
    for inner in (_names(part) for part in code.co_consts if isinstance(part, types.CodeType)):
        loaded, names = loaded + inner[0], names + inner[1]
    return loaded, names


@functools.cache
def _is_installed(module: str | None) -> bool:
    if (package := str(module).partition(".")[0]) in {"hpvjax", *sys.stdlib_module_names}:
        return True
    return package != "__main__" and "-packages" in str(sys.modules.get(package))
