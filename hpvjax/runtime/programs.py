"""Compiling a function once for each form of its arguments, and keeping that between runs.

A stored program is found by the code's digest and that form, so nothing is traced. A user's own
code may change unseen, so work that holds any is left to `jax.jit`, whose cache goes by the trace.
"""

import contextlib
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
from jaxtyping import PyTree

from hpvjax.core.model import Model
from hpvjax.core.tracing import is_staged
from hpvjax.numerics.devices import default_device, device_profile, peers
from hpvjax.numerics.precision import is_float64, jax_setting
from hpvjax.runtime.cache import Cache, Executable
from hpvjax.runtime.edits import forget_stale_traces, watched
from hpvjax.runtime.identity import digest_of_form, fingerprint, has_user_code, release
from hpvjax.runtime.progress import track
from hpvjax.runtime.resources import WIDE_VECTORS, cores, processor_features

R = TypeVar("R")
_REMEMBERED = 256
_OPTIONS: dict[str, Any] = {**WIDE_VECTORS}
# It would cut a program into 32 parts whatever the cores, and each part sets LLVM up anew.
if "parallel_codegen_split_count" not in os.environ.get("XLA_FLAGS", ""):
    _OPTIONS["xla_cpu_parallel_codegen_split_count"] = min(2 * cores(), 32)
if jax.__version_info__ in ((0, 10, 2), (0, 11, 0)):
    # Should one be installed against our bounds: its YNNPACK sums crash, or are wrong.
    _OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""
# The older emitters compile in two thirds of the time, but run agents four times as slowly.
_SOONER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_SETTINGS = (
    *("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl"),
    *("jax_threefry_partitionable", "jax_disable_most_optimizations"),
)

_cache: Cache | None = None
_by_form: dict[Hashable, Future[Executable] | None] = {}
_lock = threading.RLock()
_compiler = ThreadPoolExecutor(thread_name_prefix="hpvjax-compiler")


def keep_programs_in(cache: Cache | None) -> None:
    global _cache
    _cache = cache


def programs_are_kept() -> bool:
    return _cache is not None


class Compiled(Generic[R]):
    """A function under `jax.jit`, whose keyword-only arguments are static."""

    def __init__(self, function: Callable[..., R], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        given = inspect.signature(function).parameters.values()
        static = [argument.name for argument in given if argument.kind is argument.KEYWORD_ONLY]
        function = watched(function)
        self._nested = jax.jit(function, static_argnames=static)
        self._by_agents = {
            agents: jax.jit(function, static_argnames=static, compiler_options=usual | options)
            for agents, usual in ((True, _OPTIONS), (False, _OPTIONS | _SOONER))
        }

    def __call__(self, *arguments: PyTree, **static: Hashable) -> R:
        if is_staged(arguments):
            forget_stale_traces(arguments, static)
            return self._nested(*arguments, **static)
        return self.executable(*arguments, **static)(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def executable(self, *arguments: PyTree, **static: Hashable) -> Executable:
        """The program for arguments like these, which several threads may call at once."""
        forget_stale_traces(arguments, static)
        if (stored := self.prepare(*arguments, **static)) is None:
            return functools.partial(self._outermost(arguments), **static)
        with contextlib.nullcontext() if stored.done() else track("Compiling"):
            return stored.result()

    def prepare(self, *arguments: PyTree, **static: Hashable) -> Future[Executable] | None:
        """Load a program that can be stored, or else trace it and compile in the background."""
        leaves, tree = jax.tree.flatten(arguments)
        if _cache is None or any(map(_is_spread, leaves)):
            return None
        own = (self.function, tree, *map(_kind, leaves), *sorted(static.items()))
        if (known := _by_form.get(form := (*own, *_settings()), False)) is not False:
            return known  # type: ignore[return-value]
        with _lock:
            if len(_by_form) > _REMEMBERED:
                del _by_form[next(iter(_by_form))]
            if form not in _by_form:
                ours = not has_user_code(own)
                _by_form[form] = self._begun(_cache, own, arguments, static) if ours else None
            return _by_form[form]

    def _begun(self, cache: Cache, own: Any, arguments: PyTree, static: Any) -> Future[Executable]:
        devices = [(device.device_kind, device.client.platform_version) for device in peers()]
        machine = (processor_features(), devices, _settings(), os.environ.get("XLA_FLAGS", ""))
        key = fingerprint([digest_of_form(own), release(), repr(machine)])
        if loaded := cache.load(key, arguments):
            (ready := Future[Executable]()).set_result(loaded)
            return ready
        lowered = self._outermost(arguments).lower(*arguments, **static)
        return _compiler.submit(in_this_context(cache.compile), key, lowered)

    def _outermost(self, arguments: PyTree) -> Any:
        parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Model))
        return self._by_agents[any(isinstance(part, Model) and part.stochastic for part in parts)]


def compiled(function: Callable[..., R]) -> Compiled[R]:
    return Compiled(function)


def roughly_compiled(function: Callable[..., R]) -> Compiled[R]:
    """For a function that runs once and briefly, where optimising costs more than it saves."""
    return Compiled(function, xla_backend_optimization_level=0)


def _kind(leaf: Any) -> Hashable:
    if not hasattr(leaf, "dtype"):
        return type(leaf).__name__
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _settings() -> tuple[Hashable, ...]:
    return *map(jax_setting, _SETTINGS), default_device(), device_profile()


def _is_spread(leaf: Any) -> bool:
    """A stored program takes its arguments from one device."""
    return isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1


def in_this_context(function: Callable[..., R]) -> Callable[..., R]:
    """`function` for another thread, with the precision and device that this one has chosen."""
    float64, device = is_float64(), jax_setting("jax_default_device")

    def carried(*arguments: Any) -> R:
        with jax.enable_x64(float64), jax.default_device(device):
            return function(*arguments)

    return carried
