"""Writing a file whole, beside the user's own, and one process at a time."""

import contextlib
import itertools
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import filelock

_PARTIAL = re.compile(r"\.(.+)\.[0-9a-f]+\.partial")


def partial_for(path: Path) -> Path:
    """Where to write what will become `path`."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


def unfinished(path: Path) -> str | None:
    """The name that `path` was to take, if it came from `partial_for`."""
    return match[1] if (match := _PARTIAL.fullmatch(path.name)) else None


@contextlib.contextmanager
def replacing(path: Path, *, kept: Path | None = None) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete. The old moves to `kept`."""
    partial = partial_for(path)
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if kept:
            path.rename(kept)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def is_plain_file(path: Path) -> bool:
    """hpvjax makes no links, so a link is always the user's."""
    return path.is_file() and not path.is_symlink()


def numbered(path: Path) -> Iterator[Path]:
    """`name.ext`, `name-2.ext` and so on."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


def aside(path: Path) -> Path:
    """A free name for a user's file that is in the way: `name.kept.ext`."""
    kept = f"{path.stem}.kept"
    names = (path.with_name(f"{kept}{f'-{n}' * (n > 1)}{path.suffix}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock file `path`, or raise `filelock.Timeout`. A process that dies holds nothing."""
    # Another user, such as a container's root, may have left the file.
    with filelock.FileLock(path, blocking=False, mode=0o666):
        try:
            yield
        finally:
            # While it is held: whoever locks a removed file finds out, and holds nothing.
            with contextlib.suppress(OSError):
                path.unlink()
