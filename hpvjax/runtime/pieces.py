"""The files in a checkpoint folder: reading them, and knowing them from a user's own.

Format 1 marks each with a fingerprint that no later release can work out again. Format 2 marks it
with the work's identity, and adds digests of the release and hardware, and of the piece's inputs.
"""

import contextlib
import hashlib
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hpvjax.runtime.files import is_plain_file, unfinished

FORMAT = 2
MANIFEST, STREAMED = "checkpoint.json", "results.npy"
_PIECE = re.compile(r"([a-z]+(?:-\d+)*)(?:\.[0-9a-f]{12})?\.npz")
_STREAMED = re.compile(r"results(-\d+)?\.npy")
_DIGEST = re.compile(r"[0-9a-f]{64}")
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)


class Mark(NamedTuple):
    """Whose work a file holds."""

    format: int
    fingerprint: str
    release: str = ""
    inputs: str = ""


class Piece(NamedTuple):
    name: str
    mark: Mark
    arrays: list[np.ndarray]


def write_manifest(file: IO[bytes], mark: Mark) -> None:
    file.write(json.dumps({key: value for key, value in mark._asdict().items() if value}).encode())


def read_manifest(folder: Path) -> Mark | None:
    """`None` if it is absent, damaged or somebody else's."""
    try:
        found = json.loads((folder / MANIFEST).read_bytes())
        if found["format"] > FORMAT:
            return Mark(found["format"], found["fingerprint"])
        mark = Mark(**found)
        return mark if _DIGEST.fullmatch(mark.fingerprint) else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def write_piece(file: IO[bytes], mark: Mark, arrays: list[np.ndarray]) -> None:
    labels: dict[str, Any] = mark._asdict()
    np.savez(file, *arrays, **labels)


def read_piece(path: Path) -> Piece | None:
    """`None` if it is absent, damaged, of a later format or somebody else's."""
    if not (named := _PIECE.fullmatch(path.name)):
        return None
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as stored:
            labels = {key: stored[key].item() for key in Mark._fields if key in stored}
            mark = Mark(**{"format": 1, **labels})
            if mark.format > FORMAT or not _DIGEST.fullmatch(mark.fingerprint):
                return None
            count = len(stored.files) - len(labels)
            return Piece(named[1], mark, [stored[f"arr_{i}"] for i in range(count)])
    except (*_UNREADABLE, TypeError):
        return None


def read_pieces(folder: Path) -> Iterator[Piece]:
    return filter(None, map(read_piece, sorted(folder.glob("*.npz"))))


def is_torn(path: Path) -> bool:
    """Whether `path` is a manifest or a piece that was cut short or damaged."""
    if not is_plain_file(path):
        return False
    if path.name == MANIFEST:
        return _begins(path, b'{"format": ') and b"}" not in path.read_bytes()
    if not _PIECE.fullmatch(path.name) or not _begins(path, b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is not None
    except _UNREADABLE:
        return True


def _begins(path: Path, opening: bytes) -> bool:
    with open(path, "rb") as file:
        return opening.startswith(file.read(len(opening)))


def file_digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def discard(folder: Path) -> None:
    """Remove what checkpoints wrote in `folder` and below, and the folders that this empties."""
    if folder.is_symlink() or not folder.is_dir():
        return
    had_files = any(folder.iterdir())
    for path in list(folder.iterdir()):
        discard(path)
    discard_files(folder)
    if had_files and not any(folder.iterdir()):
        folder.rmdir()


def discard_files(folder: Path) -> None:
    """Remove what one checkpoint wrote, its manifest last."""
    manifest = read_manifest(folder)
    if manifest and manifest.format > FORMAT:
        return
    files = sorted(filter(is_plain_file, folder.iterdir()), key=lambda path: path.name == MANIFEST)
    records = filter(None, map(read_piece, folder.glob("results*.npz")))
    streamed = {record.mark.inputs for record in records}

    def is_ours(path: Path) -> bool:
        if name := unfinished(path):
            return name in (MANIFEST, STREAMED) or bool(_PIECE.fullmatch(name))
        if _STREAMED.fullmatch(path.name):
            return file_digest(path) in streamed
        return bool(manifest if path.name == MANIFEST else read_piece(path)) or is_torn(path)

    for path in files:
        with contextlib.suppress(OSError):
            if is_ours(path):
                path.unlink()
