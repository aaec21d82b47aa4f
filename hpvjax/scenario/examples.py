"""The scenarios that ship with the package, and writing one out. Imports nothing heavy."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from hpvjax.core.errors import InputError, match_name
from hpvjax.runtime.files import replacing

Files = Mapping[str, str]
"""Text, by path within the scenario's folder."""
_FOLDER = Path(__file__).parent.parent / "examples"
SCENARIO = "scenario.toml"


def examples() -> dict[str, Path]:
    """Each example's scenario file, by name."""
    return {path.parent.name: path for path in sorted(_FOLDER.glob(f"*/{SCENARIO}"))}


def description(scenario: Path) -> str:
    """A scenario's first comment line."""
    return scenario.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def copy_example(name: str, folder: Path | None = None) -> Path:
    """Write an example's scenario and data into `folder`, overwriting nothing."""
    source = examples()[match_name("example", name, examples())].parent
    files = {path.name: path.read_bytes().decode() for path in source.iterdir() if path.is_file()}
    check_free(files, target := folder or Path(source.name), unless_same=False)
    return write_files(files, target)


def check_free(files: Files, folder: Path, *, unless_same: bool = True) -> None:
    """Refuse a folder in which any of `files` is already there."""
    for name, text in files.items():
        path = folder / name
        same = unless_same and path.is_file() and path.read_bytes() == text.encode()
        if os.path.lexists(path) and not same:
            raise InputError(
                f"{path} is already there, and may hold your own work. Run it with `hpvjax run "
                f"{folder}`, or choose another folder with --out."
            )


def write_files(files: Files, folder: Path) -> Path:
    """Write a scenario whole or not at all, overwriting nothing, and return its file."""
    check_free(files, folder)
    # The scenario comes last, so that one cut short by a kill is not taken for whole.
    names = sorted((n for n in files if not (folder / n).exists()), key=lambda n: n == SCENARIO)
    try:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(folder / name) as file:
                file.write(files[name].encode())
    except OSError as error:
        for name in names:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    return folder / SCENARIO
