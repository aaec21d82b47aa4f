"""Telling one piece of work from another, by what it computes and the values that it is given.

A lowered program has already read every property, constant, default and global that the work
depends on. Work that holds only our own code can be told by its form, which needs no tracing.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import platform
import re
import sys
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from hpvjax.numerics.devices import on_one_device

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "optax", "numpy")
_RELEASED = {*_LIBRARIES, "hpvjax", "functools"}
_WRITTEN_IN_PYTHON = 1 << 9
_SYMBOL = r'@(?:[\w.$]+|"[^"]*")'
_ROWS_AT_ONCE = 2**16


class Work(NamedTuple):
    """`function(*arguments)` is traced, never run. `values` are whatever else decides results."""

    function: Callable[..., PyTree]
    arguments: Sequence[PyTree] = ()
    values: PyTree = None


class Identity(NamedTuple):
    digest: str
    complete: bool
    """False if the work calls the user's Python as it runs, which no trace can see into."""


def identify(work: Work) -> Identity:
    """The same in every process and on any number of devices."""

    def unnamed(*arguments: PyTree) -> list[Any]:
        return jax.tree.leaves(on_one_device(work.function)(*arguments))

    text = jax.jit(unnamed).lower(*work.arguments).as_text()
    precision = str(jax.dtypes.canonicalize_dtype(float))
    # A callback's Python is not in the lowered text.
    complete = not (re.search(r"custom_call @\w*callback", text) and has_user_code(work[:2]))
    return Identity(_join(precision, _digest_of_main(text), fingerprint(work[1:])), complete)


def _digest_of_main(lowered: str) -> str:
    """Each call stands for its callee, as which functions JAX shares depends on its caches."""
    bodies = dict(re.findall(rf"^  func\.func \w+ ({_SYMBOL})(.*?)^  }}", lowered, re.M | re.S))

    @functools.cache
    def digest(body: str) -> str:
        parts = re.split(f"({_SYMBOL})", body)
        return _join(*(digest(bodies[part]) if part in bodies else part for part in parts))

    return digest(bodies["@main"])


def fingerprint(values: PyTree) -> str:
    """A digest of a tree's numbers and text, whatever holds them."""
    return _join(*map(_value, jax.tree.leaves(values)))


def digest_of_form(value: Any) -> str:
    """A digest of static values and pytree structures that hold none of the user's code."""
    if isinstance(value, set | frozenset):
        return _join(*sorted(map(digest_of_form, value)))
    if isinstance(value, types.FunctionType):
        code = value.__code__
        name = f"{value.__globals__['__name__']}.{code.co_qualname}:{code.co_firstlineno}"
    else:
        name = f"{type(value).__module__}.{type(value).__qualname__}"
    if inside := contents(value):
        return _join(name, *map(digest_of_form, inside))
    # An address in the text makes the digest this process's own, which is safe.
    return _value(value) if isinstance(value, np.ndarray | jax.Array) else repr(value)


@functools.cache
def release() -> str:
    """A digest of the installed code. Any change to it may change how the same work is traced."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _join(repr(versions()), *(hashlib.sha256(p.read_bytes()).hexdigest() for p in sources))


def versions(*others: str) -> dict[str, str]:
    """The versions of hpvjax, Python, the numerical libraries and any `others` installed."""
    found = {"hpvjax": sys.modules["hpvjax"].__version__, "python": platform.python_version()}
    for name in (*_LIBRARIES, "blackjax", "scipy", "pandas", *others):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def has_user_code(value: Any) -> bool:
    return any(True for _ in user_code(value))


def user_code(value: Any) -> Iterator[Any]:
    """The parts of `value` whose behaviour the release and their contents do not settle."""
    seen, waiting = {}, [value]
    while waiting:
        if id(item := waiting.pop()) not in seen:
            seen[id(item)] = item
            if _is_released(item):
                waiting += contents(item)
            else:
                yield item


def _is_released(value: Any) -> bool:
    """A wrapper copies the name of what it wraps, so no name is taken on trust."""
    if isinstance(value, types.FunctionType):
        return _is_released_module(value.__globals__.get("__name__"))
    if isinstance(value, type):
        if not value.__flags__ & _WRITTEN_IN_PYTHON:
            return True
        is_listed = getattr(sys.modules.get(value.__module__), value.__qualname__, None) is value
        return _is_released_module(value.__module__) and is_listed and not _is_patched(value)
    if isinstance(value, jax.Array | np.dtype):
        return True
    # Any other callable, such as a jitted function, may hide what it calls.
    open_to_view = isinstance(value, functools.partial | types.MethodType | tuple)
    return (open_to_view or _has_fields(value) or not callable(value)) and _is_released(type(value))


def _is_patched(kind: type) -> bool:
    """Whether the user has put a method of their own in one of our classes."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hpvjax.")]
    methods = (getattr(held, "fget", held) for base in ours for held in vars(base).values())
    homes = {m.__globals__.get("__name__") for m in methods if isinstance(m, types.FunctionType)}
    written = (home for home in homes if not str(home).startswith("namedtuple_"))
    return not all(home in sys.stdlib_module_names or _is_released_module(home) for home in written)


def _is_released_module(name: str | None) -> bool:
    return str(name).partition(".")[0] in _RELEASED


def _has_fields(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def contents(value: Any) -> list[Any]:
    """What a container, a function or a pytree's structure holds."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return [*_closure(value), value.__defaults__, value.__kwdefaults__]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if _has_fields(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return []


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue


def _value(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _value(jax.random.key_data(value))
    numeric = isinstance(value, int | float | complex) or hasattr(value, "__array__")
    if not numeric or isinstance(value, type) or (array := np.asarray(value)).dtype == object:
        return re.sub(r" at 0x\w+", "", repr(value))
    digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    # In parts, as the array may be a file larger than memory.
    for start in range(0, len(rows := np.atleast_1d(array)), _ROWS_AT_ONCE):
        digest.update(rows[start : start + _ROWS_AT_ONCE].tobytes())
    return digest.hexdigest()


def _join(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()
