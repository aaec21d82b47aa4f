"""Choosing the folders for results and their checkpoint, and keeping other runs out of them."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from hpvjax.core.errors import InputError
from hpvjax.results.manifest import read_manifest
from hpvjax.results.staging import recover
from hpvjax.runtime import pieces
from hpvjax.runtime.files import locked
from hpvjax.runtime.resources import is_mount_point

_LOCK, _CHECKPOINT = ".hpvjax-lock", ".hpvjax-checkpoint"


def default_folder(name: str, *, resume: bool = False) -> Path:
    """`results/NAME`, numbered if that is taken. To resume, the last that was interrupted."""
    unfinished = []
    for number in itertools.count(1):
        folder = Path("results") / (name if number == 1 else f"{name}-{number}")
        if interrupted_run(folder):
            unfinished.append(folder)
        elif not os.path.lexists(folder) and not _is_in_use(folder):
            break
    if resume and unfinished:
        return next((f for f in reversed(unfinished) if not _is_in_use(f)), unfinished[-1])
    return folder


def interrupted_run(out: Path) -> Path | None:
    """The checkpoint that a run into `out` has left, if any."""
    return next(filter(_is_run_checkpoint, _checkpoint_places(out.resolve())), None)


def new_checkpoint_folder(out: Path) -> Path:
    """`OUT.checkpoint`, unless that is the user's own, or would not outlast a container."""
    out = out.resolve()
    usual, spare, inside = _checkpoint_places(out)
    if out.is_dir() and (is_mount_point(out) or not _is_writable(out.parent)):
        return inside
    return spare if os.path.lexists(usual) else usual


@contextlib.contextmanager
def claimed(out: Path, *, force: bool) -> Iterator[None]:
    """Hold `out` against other runs. Refuses, before any work, a folder that must not be used."""
    with contextlib.ExitStack() as held:
        try:
            if out.exists() and not out.is_dir():
                raise InputError(f"{out} is a file. Give a folder for the results.")
            place = out.resolve()
            place.parent.mkdir(parents=True, exist_ok=True)
            for lock in _locks(place):
                held.enter_context(locked(lock))
            recover(place)
            _check_free(out, force=force)
        except filelock.Timeout:
            raise InputError(
                f"{out} is in use by another hpvjax that is still running. Wait for it to finish, "
                "or give another folder with --out."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {out}: {error.strerror}. Choose another folder."
            ) from None
        yield


def _check_free(out: Path, *, force: bool) -> None:
    """Refuse a folder of other files, and one of earlier results unless by `force`."""
    # A new disk has lost+found.
    if out.is_dir() and set(os.listdir(out)) - {_LOCK, _CHECKPOINT, "lost+found"}:
        if read_manifest(out) is None:
            raise InputError(f"{out} holds other files. Give a new or empty folder with --out.")
        if not force:
            raise InputError(
                f"{out} holds earlier results. Give another folder with --out, or replace them"
                " with --force."
            )
    if out.resolve() == Path.cwd():
        raise InputError("The results need a folder of their own. Give one, as --out results.")


def _locks(out: Path) -> Iterator[Path]:
    """Beside a folder, which may not exist yet; and inside it, which is all a container shares."""
    if not out.is_dir() or _is_writable(out.parent):
        yield out.parent / f".{out.name}{_LOCK}"
    if out.is_dir():
        yield out / _LOCK


def _is_in_use(out: Path) -> bool:
    try:
        for lock in filter(Path.exists, _locks(out.resolve())):
            with locked(lock):
                pass
    except OSError:
        return True
    return False


def _is_writable(folder: Path) -> bool:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _checkpoint_places(out: Path) -> tuple[Path, Path, Path]:
    usual, spare = f"{out.name}.checkpoint", f".{out.name}{_CHECKPOINT}"
    return out.parent / usual, out.parent / spare, out / _CHECKPOINT


def _is_run_checkpoint(folder: Path) -> bool:
    """A run's has a manifest, and pieces only in its steps' folders. A sweep's has both at once."""
    if pieces.read_manifest(folder) is None:
        return pieces.is_torn(folder / pieces.MANIFEST) and not any(folder.glob("*.npz"))
    return not any(pieces.read_pieces(folder))
