"""The scenarios that ship with the package. Imports nothing heavy."""

import contextlib
import os
from pathlib import Path

from hpvjax.core.errors import InputError, match_name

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
    target = folder or Path(source.name)
    files = [path for path in source.iterdir() if path.is_file()]
    if clashes := [path.name for path in files if os.path.lexists(target / path.name)]:
        raise InputError(
            f"{target} already has {', '.join(clashes)}. Choose another folder with --out."
        )
    try:
        target.mkdir(parents=True, exist_ok=True)
        for path in files:
            with open(target / path.name, "xb") as copy:
                copy.write(path.read_bytes())
    except OSError as error:
        # A scenario that was cut short might still run.
        for path in files:
            with contextlib.suppress(OSError):
                (target / path.name).unlink()
        raise InputError(
            f"Cannot write to {target}: {error.strerror}. Choose another folder with --out."
        ) from None
    return target / SCENARIO
