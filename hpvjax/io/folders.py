"""Choosing where results go, and putting a finished folder there in one step."""

import contextlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hpvjax.core.errors import InputError

MANIFEST, WORKBOOK = "manifest.json", "tables.xlsx"


def checkpoint_folder(out: Path) -> Path:
    resolved = out.resolve()
    return resolved.with_name(f"{resolved.name}.checkpoint")


def default_folder(name: str, *, resume: bool = False) -> Path:
    """`results/NAME`, numbered if that is taken. To resume, the last that was interrupted."""
    interrupted = None
    for number in itertools.count(1):
        folder = Path("results") / (name if number == 1 else f"{name}-{number}")
        if checkpoint_folder(folder).exists():
            interrupted = folder
        elif not folder.exists():
            break
    return interrupted if resume and interrupted else folder


def check_free(out: Path, *, force: bool) -> None:
    """Refuse, before any work, a folder that the results could not or must not take."""
    try:
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file. Give a folder for the results.")
        if out.is_dir() and any(out.iterdir()):
            if _own_files(out) is None:
                raise InputError(f"{out} holds other files. Give a new or empty folder with --out.")
            if not force:
                raise InputError(
                    f"{out} holds earlier results. Give another folder with --out, or replace them"
                    " with --force."
                )
        if out.resolve() == Path.cwd():
            raise InputError("The results need a folder of their own. Give one, as --out results.")
        out.resolve().parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryDirectory(dir=out.resolve().parent).cleanup()
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Choose another folder."
        ) from None


@contextlib.contextmanager
def staged(out: Path, *, force: bool) -> Iterator[Path]:
    """A folder to fill, which becomes `out` only if nothing goes wrong.

    Files that the user added to earlier results are carried over.
    """
    check_free(out, force=force)
    out = out.resolve()
    work = Path(tempfile.mkdtemp(prefix=f".{out.name}.", dir=out.parent))
    new, old = work / "new", work / "old"
    try:
        new.mkdir()
        yield new
        check_free(out, force=force)
        if out.exists():
            own = _own_files(out) or set()
            for path in list(out.rglob("*")):
                relative = path.relative_to(out)
                if (
                    not path.is_dir()
                    and relative.as_posix() not in own
                    and not (new / relative).exists()
                ):
                    (new / relative).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy2(path, new / relative, follow_symlinks=False)
        for path in new.rglob("*"):
            if path.is_file() and not path.is_symlink():
                with contextlib.suppress(PermissionError), open(path, "rb+") as file:
                    os.fsync(file.fileno())
        if out.exists():
            out.rename(old)
        new.rename(out)
    except OSError as error:
        raise InputError(
            f"Cannot write the results to {out}: {error.strerror}. Earlier results are untouched."
        ) from None
    finally:
        if old.exists() and not out.exists():
            old.rename(out)
        shutil.rmtree(work, ignore_errors=True)


def _own_files(folder: Path) -> set[str] | None:
    """The files that hpvjax wrote in `folder`, or `None` if it is not a folder of results."""
    try:
        return {MANIFEST, WORKBOOK, *json.loads((folder / MANIFEST).read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return None
