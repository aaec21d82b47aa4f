"""Putting finished results in their folder, whole or not at all, around the user's own files."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from hpvjax.core.errors import InputError, warn
from hpvjax.results.manifest import MANIFEST, WORKBOOK, read_manifest, unchanged_files
from hpvjax.runtime.files import aside, replacing

STAGING = ".hpvjax-staging"
_JOURNAL = "moves.json"
Move = tuple[Path, Path]


@contextlib.contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A folder to fill, whose files go to `out` only if nothing goes wrong. Claim `out` first.

    A folder that exists is never renamed, as it may be a mount point, or hold the user's files.
    """
    out = out.resolve()
    work = out / STAGING if out.exists() else _beside(out)
    try:
        try:
            (work / "new").mkdir(parents=True)
            yield work / "new"
            _flush(work / "new")
            if work.parent == out:
                _exchange(out, work)
            else:
                (work / "new").rename(out)
        finally:
            recover(out)
    except OSError as error:
        raise InputError(
            f"Cannot write the results to {out}: {error.strerror}. Earlier results are untouched."
        ) from None


def recover(out: Path) -> None:
    """Undo any exchange of files that an error or a kill cut short, and clear up after it."""
    if (journal := out / STAGING / _JOURNAL).exists():
        for names in reversed(json.loads(journal.read_bytes())):
            source, target = (out / name for name in names)
            inside = all(path.parent.resolve().is_relative_to(out) for path in (source, target))
            if inside and os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
        journal.unlink()
    for work in (out / STAGING, _beside(out)):
        shutil.rmtree(work, ignore_errors=True)


def _beside(out: Path) -> Path:
    return out.parent / f".{out.name}{STAGING}"


def _flush(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("*")):
        with contextlib.suppress(PermissionError), open(path, "rb+") as file:
            os.fsync(file.fileno())


def _exchange(out: Path, work: Path) -> None:
    earlier = [*(read_manifest(out) or {}).get("files", ()), WORKBOOK]
    outgoing = [(out / name, work / f"old-{i}") for i, name in enumerate(unchanged_files(out))]
    freed = {source for source, _ in outgoing}
    incoming = sorted(_arrivals(work / "new", out), key=lambda move: move[1] == out / MANIFEST)
    kept = [(to, aside(to)) for _, to in incoming if os.path.lexists(to) and to not in freed]
    moves, journal = outgoing + kept + incoming, work / _JOURNAL
    with replacing(journal) as file:
        file.write(json.dumps([[str(p.relative_to(out)) for p in move] for move in moves]).encode())
    for source, target in moves:
        source.rename(target)
    journal.unlink()

    written = {path for _, target in incoming for path in (target, *target.rglob("*"))}
    left = [n for n in earlier if out / str(n) not in written and os.path.lexists(out / str(n))]
    notes = [f"{old.relative_to(out)} is now {new.name}" for old, new in kept]
    if notes := notes + [f"{name} is from the earlier results" for name in left]:
        warn(f"Files in {out} that may hold your own work were kept: {'; '.join(notes)}.")


def _arrivals(new: Path, out: Path) -> Iterator[Move]:
    for source in sorted(new.iterdir()):
        target = out / source.name
        if source.is_dir() and target.is_dir() and not target.is_symlink():
            yield from _arrivals(source, target)
        else:
            yield source, target
