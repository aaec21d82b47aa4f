"""Saving finished pieces of long work, so that an interrupted run can carry on."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import re
import types
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jaxtyping import PyTree

from hpvjax.core.errors import HpvjaxWarning, InputError

FORMAT = 1
Folder = str | os.PathLike[str]
_LIBRARIES = ("hpvjax", "equinox", "diffrax", "builtins")
_MANIFEST = "checkpoint.json"


class Checkpoint:
    """A folder of arrays that belongs to one piece of work, identified by its inputs.

    With no folder it stores nothing. A piece is whole or absent: a damaged one is worked out
    again, and a full disk stops the saving but not the work.
    """

    def __init__(self, folder: Folder | None, *inputs: Any) -> None:
        self.folder = None if folder is None else Path(folder)
        self._warned = False
        if self.folder is not None:
            self._identity = fingerprint(inputs)
            self._claim(self.folder / _MANIFEST)

    def _claim(self, manifest: Path) -> None:
        try:
            found = json.loads(manifest.read_bytes())
            version, identity = found["format"], found["fingerprint"]
        except (OSError, ValueError, KeyError, TypeError):
            # Each piece carries the fingerprint too, so a lost manifest loses no work.
            text = json.dumps({"format": FORMAT, "fingerprint": self._identity})
            self._write(manifest, lambda file: file.write(text.encode()))
            return
        if version != FORMAT:
            raise InputError(
                f"The checkpoint in {manifest.parent} has format {version}, and this hpvjax reads "
                f"{FORMAT}. Upgrade hpvjax, or choose another folder."
            )
        if identity != self._identity:
            raise InputError(
                f"The checkpoint in {manifest.parent} belongs to other work: the scenario, data, "
                "seed or precision differs. Restore them, or choose another folder."
            )

    def save(self, name: str, tree: PyTree) -> None:
        if self.folder is not None:
            arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
            path = self.folder / f"{name}.npz"
            self._write(path, lambda file: np.savez(file, *arrays, fingerprint=self._identity))

    def load(self, name: str) -> list[np.ndarray] | None:
        """The leaves saved under `name`, or `None` if they are absent or damaged."""
        if self.folder is None:
            return None
        try:
            with open(self.folder / f"{name}.npz", "rb") as file, np.load(file) as stored:
                if str(stored["fingerprint"]) != self._identity:
                    return None
                return [stored[f"arr_{i}"] for i in range(len(stored.files) - 1)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def names(self) -> list[str]:
        return [] if self.folder is None else sorted(p.stem for p in self.folder.glob("*.npz"))

    def remember(self, name: str, compute: Callable[[], Sequence[Any]]) -> list[np.ndarray]:
        """The arrays that `compute` returns, worked out only if they were not saved before."""
        arrays = self.load(name)
        if arrays is None:
            arrays = [np.asarray(leaf) for leaf in compute()]
            self.save(name, arrays)
        return arrays

    def _write(self, path: Path, write: Callable[[IO[bytes]], Any]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:
                write(file)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"Cannot save the checkpoint in {path.parent}: {error.strerror}. "
                    "The work goes on, and what was saved before is kept.",
                    HpvjaxWarning,
                    stacklevel=2,
                )


def within(folder: Folder | None, name: str) -> Path | None:
    """The checkpoint folder for one part of a larger piece of work."""
    return None if folder is None else Path(folder) / name


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def fingerprint(value: Any) -> str:
    """A digest of `value` that is the same in every process."""
    digest = hashlib.sha256(str(jax.dtypes.canonicalize_dtype(float)).encode())
    _absorb(value, digest.update, frozenset())
    return digest.hexdigest()


def _own_methods(kind: type) -> list[types.CodeType]:
    """The code of a user's own class, so that edited equations count as other work."""
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in _LIBRARIES]
    methods = [item for base in own for name, item in vars(base).items() if name[:2] != "__"]
    return [method.__code__ for method in methods if isinstance(method, types.FunctionType)]


def _absorb(value: Any, update: Callable[[Any], None], parents: frozenset[int]) -> None:
    if id(value) in parents:
        return
    inner = functools.partial(_absorb, update=update, parents=parents | {id(value)})
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        inner(jax.random.key_data(value))
    elif isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
        update(f"{value.dtype}{value.shape}".encode())
        update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        inner((type(value).__qualname__, fields, _own_methods(type(value))))
    elif isinstance(value, dict):
        inner(list(value.items()))
    elif isinstance(value, list | tuple):
        update(f"[{len(value)}".encode())
        for item in value:
            inner(item)
    elif isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        inner((value.__code__, value.__defaults__, value.__kwdefaults__, cells))
    elif isinstance(value, types.CodeType):
        inner((value.co_code, value.co_names, value.co_consts))
    elif isinstance(value, set | frozenset):
        inner(sorted(map(repr, value)))
    else:
        update(re.sub(r" at 0x\w+", "", repr(value)).encode())
