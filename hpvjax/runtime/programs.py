"""Compiling a function once for each form of its arguments, and keeping that between runs.

A stored program is found by the code's digest and that form, so nothing is traced. A user's own
code may change unseen, so work that holds any is traced, and found by its lowered text.
"""

import contextlib
import copyreg
import functools
import inspect
import io
import os
import pickle
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jaxtyping import PyTree

from hpvjax.core.model import Model
from hpvjax.core.tracing import is_staged
from hpvjax.numerics.devices import default_device, device_profile, peers
from hpvjax.numerics.precision import is_float64, jax_setting
from hpvjax.runtime.cache import Cache
from hpvjax.runtime.edits import traces_are_stale, watched
from hpvjax.runtime.false_alarm import without_false_alarm
from hpvjax.runtime.identity import (
    calls_python,
    digest_of_form,
    fingerprint,
    has_user_code,
    release,
)
from hpvjax.runtime.progress import track
from hpvjax.runtime.resources import cores, processor_features

R = TypeVar("R")
Executable = Callable[..., Any]
_REMEMBERED = 256
# XLA keeps to 256-bit vectors unless asked, even where the processor has wider ones.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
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
_by_trace: weakref.WeakKeyDictionary[Any, dict[Hashable, Future[Executable]]] = (
    weakref.WeakKeyDictionary()
)
# Even to look a trace up takes longer than a small program runs.
_traced_forms: weakref.WeakValueDictionary[Hashable, Future[Executable]] = (
    weakref.WeakValueDictionary()
)
_lock = threading.Lock()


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
        _forget_stale_traces(arguments, static)
        if is_staged(arguments):
            return self._nested(*arguments, **static)
        if _cache is None or _is_spread(arguments):
            return self._outermost(arguments)(*arguments, **static)
        return _awaited(self._prepared(arguments, static))(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def executable(self, *arguments: PyTree, **static: Hashable) -> Executable:
        """The program for arguments like these, which several threads may call at once."""
        return _awaited(self.prepare(*arguments, **static))

    def prepare(self, *arguments: PyTree, **static: Hashable) -> Future[Executable]:
        """Trace now if need be, and compile in the background."""
        _forget_stale_traces(arguments, static)
        return self._prepared(arguments, static)

    def _prepared(self, arguments: PyTree, static: dict[str, Hashable]) -> Future[Executable]:
        leaves, tree = jax.tree.flatten(arguments)
        own = (self.function, tree, *map(_kind, leaves), *sorted(static.items()))
        form = (*own, *_settings())
        with _lock:
            if first := _cache is not None and form not in _by_form:
                _by_form[form] = None if has_user_code(own) else Future()
                if len(_by_form) > _REMEMBERED:
                    del _by_form[next(iter(_by_form))]
            future = _by_form.get(form) if _cache else None
        if future is not None and not first:
            return future
        if future is not None:
            key = _key(digest_of_form(own))
            try:
                if not _load(key, future, jax.tree.structure((arguments, {}))):
                    _start(self._trace(arguments, static).lower(), key, future)
            except BaseException as error:
                _by_form.pop(form, None)
                future.set_exception(error)
                raise
            return future
        if (future := _traced_forms.get(form)) is not None:
            return future
        traced = self._trace(arguments, static)
        if (future := _by_trace.get((program := traced.jaxpr), {}).get(_settings())) is None:
            lowered, future = traced.lower(), Future()
            key = ""
            if _cache and not calls_python(text := lowered.as_text()):
                key = _key(text, str(lowered.in_tree), str(lowered.out_tree))
            if not _load(key, future, lowered.in_tree, lowered.out_tree):
                _start(lowered, key, future, with_tree=False)
            _by_trace.setdefault(program, {})[_settings()] = future
        _traced_forms[form] = future
        return future

    def _trace(self, arguments: PyTree, static: Mapping[str, Hashable]) -> Any:
        return self._outermost(arguments).trace(*arguments, **static)

    def _outermost(self, arguments: PyTree) -> Any:
        parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Model))
        return self._by_agents[any(isinstance(part, Model) and part.stochastic for part in parts)]


def compiled(function: Callable[..., R]) -> Compiled[R]:
    return Compiled(function)


def roughly_compiled(function: Callable[..., R]) -> Compiled[R]:
    """For a function that runs once and briefly, where optimising costs more than it saves."""
    return Compiled(function, xla_backend_optimization_level=0)


def _awaited(future: Future[Executable]) -> Executable:
    with contextlib.nullcontext() if future.done() else track("Compiling"):
        return future.result()


def _forget_stale_traces(arguments: PyTree, static: dict[str, Hashable]) -> None:
    if traces_are_stale(arguments, static):
        jax.clear_caches()
        _traced_forms.clear()


def _kind(leaf: Any) -> Hashable:
    if not hasattr(leaf, "dtype"):
        return type(leaf).__name__
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _settings() -> tuple[Hashable, ...]:
    chosen = map(jax_setting, _SETTINGS)
    return *chosen, default_device(), device_profile()


def _is_spread(arguments: PyTree) -> bool:
    """A stored program takes its arguments from one device."""
    leaves = jax.tree.leaves(arguments)
    return any(isinstance(x, jax.Array) and x.sharding.num_devices > 1 for x in leaves)


def _key(*parts: str) -> str:
    devices = [(device.device_kind, device.client.platform_version) for device in peers()]
    flags = os.environ.get("XLA_FLAGS", "")
    return fingerprint(
        [*parts, release(), processor_features(), repr((devices, _settings())), flags]
    )


def _load(key: str, future: Future[Executable], inputs: Any, outputs: Any = None) -> bool:
    if not key or _cache is None or (entry := _cache.read(key)) is None:
        return False
    try:
        program, numbers, stored = _Unpickler(io.BytesIO(entry)).load()
        devices, outputs = [device for device in peers() if device.id in numbers], outputs or stored
        with without_false_alarm():
            loaded = serialize_executable.deserialize_and_load(
                program, inputs, outputs, devices[0].client, devices
            )
        future.set_result(loaded)
    except Exception:
        # Whatever is wrong with the entry, compiling again mends it.
        return False
    return True


def _start(lowered: Any, key: str, future: Future[Executable], *, with_tree: bool = True) -> None:
    def build() -> None:
        try:
            built = lowered.compile()
        except BaseException as error:
            future.set_exception(error)
            return
        # JAX cannot serialise again a program that came from its own cache.
        own = jax_setting("jax_enable_compilation_cache") and jax_setting(
            "jax_compilation_cache_dir"
        )
        if key and _cache and not own:
            with contextlib.suppress(Exception):
                program, _, outputs = serialize_executable.serialize(built)
                numbers = [device.id for device in built.runtime_executable().local_devices()]
                _Pickler(entry := io.BytesIO()).dump(
                    [program, numbers, outputs if with_tree else None]
                )
                if not with_tree or _Unpickler(io.BytesIO(entry.getvalue())).load()[2] == outputs:
                    _cache.write(key, entry.getvalue())
        future.set_result(built)

    threading.Thread(target=in_this_context(build), daemon=False).start()


class _Probe(eqx.Module):
    value: float


def _markers(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [marker for item in value for marker in _markers(item)]
    return [] if value is _Probe or isinstance(value, str | None) else [value]


# The structure of an equinox module holds a marker that equals only itself.
_PROBED: Any = jax.tree.structure(_Probe(0.0))
_MARKERS = _markers(_PROBED.node_data())
# So does the type of each array from JAX 0.12.1, in the part of a program that JAX pickles.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        return next((place for place, marker in enumerate(_MARKERS) if value is marker), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: int) -> Any:
        return _MARKERS[place]


def in_this_context(function: Callable[..., R]) -> Callable[..., R]:
    """`function` for another thread, with the precision and device that this one has chosen."""
    float64, device = is_float64(), jax_setting("jax_default_device")

    def carried(*arguments: Any) -> R:
        with jax.enable_x64(float64), jax.default_device(device):
            return function(*arguments)

    return carried
