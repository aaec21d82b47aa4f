"""Compiled programs on disk. Loading one runs it, so the folder must be the user's alone."""

import contextlib
import copyreg
import hashlib
import io
import math
import os
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import jax
import platformdirs
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jaxtyping import PyTree

from hpvjax.core.errors import warn
from hpvjax.numerics.devices import peers
from hpvjax.runtime.files import replacing

Executable = Callable[..., Any]
MOST_BYTES = 2**30
_ENTRY = re.compile(r"\.?[0-9a-f]{64}\.program.*")
_DIGEST_BYTES = 32


class Cache:
    """Entries by key. One that is damaged, or that another key left, reads as absent."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def within(cls, parent: str | os.PathLike[str] | None) -> Self | None:
        """In `parent`, or the user's cache folder. `None` if no private folder can be had."""
        user = getattr(os, "geteuid", lambda: 0)()
        folder = Path(parent or platformdirs.user_cache_dir("hpvjax"), f"programs-{user}")
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(folder.lstat()):
                warn(
                    f"Others can write to {folder}, so compiled code is not kept there. Remove "
                    "it, or name another folder in JAX_COMPILATION_CACHE_DIR."
                )
                return None
        except OSError:
            return None
        return cls(folder)

    def load(self, key: str, arguments: PyTree) -> Executable | None:
        """Whatever is wrong with an entry, compiling again mends it."""
        with contextlib.suppress(Exception):
            program, numbers, outputs = _Unpickler(io.BytesIO(self.read(key) or b"")).load()
            devices = [device for device in peers() if device.id in numbers]
            return serialize_executable.deserialize_and_load(
                program, jax.tree.structure((arguments, {})), outputs, devices[0].client, devices
            )
        return None

    def compile(self, key: str, lowered: Any) -> Executable:
        """A program from JAX's own cache crashes once it is stored again, so this is never one.

        JAX is told not to keep it, and an idle option tells it from any that JAX has kept.
        """
        with persistent_cache_min_compile_time_secs(math.inf):
            built = lowered.compile({"xla_embed_ir_in_executable": False})
        with contextlib.suppress(Exception):
            program, _, outputs = serialize_executable.serialize(built)
            numbers = [device.id for device in built.runtime_executable().local_devices()]
            _Pickler(entry := io.BytesIO()).dump([program, numbers, outputs])
            if _Unpickler(io.BytesIO(entry.getvalue())).load()[2] == outputs:
                self.write(key, entry.getvalue())
        return built

    def read(self, key: str) -> bytes | None:
        try:
            with self._path(key).open("rb") as file:
                private, entry = _is_private(os.fstat(file.fileno())), file.read()
        except OSError:
            return None
        if not private or entry[:_DIGEST_BYTES] != _seal(key, entry[_DIGEST_BYTES:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path(key))
        return entry[_DIGEST_BYTES:]

    def write(self, key: str, content: bytes) -> None:
        """A full disk costs only the time to compile again."""
        with contextlib.suppress(OSError):
            with replacing(self._path(key)) as file:
                file.write(_seal(key, content) + content)
            self._path(key).chmod(0o600)
            self._trim()

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.program"

    def _trim(self) -> None:
        """Keep the entries last used."""
        entries = [(e.stat(), e.path) for e in os.scandir(self.folder) if _ENTRY.fullmatch(e.name)]
        room = MOST_BYTES
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (room := room - status.st_size) < 0:
                os.unlink(path)


def _is_private(status: os.stat_result) -> bool:
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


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
