"""A results folder's manifest, which proves what hpvjax wrote there and nobody has changed."""

import hashlib
import json
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from hpvjax.results.plain import to_json
from hpvjax.runtime.files import is_plain_file

FORMAT = 1
MANIFEST, WORKBOOK = "manifest.json", "tables.xlsx"
MODEL, MODEL_FORMAT = "model.json", 2
_SEAL = "manifest_sha256"
# The first release sealed no manifest, and listed a comparison's files without their digests.
_FIRST_RUN_KEYS = {
    *("format", "name", "scenario", "provenance", "text"),
    *("tables", "arrays", "plots", "text_columns", "files"),
}
_FIRST_COMPARISON_KEYS = {"format", "runs", "files"}
_WRITTEN = re.compile(
    r"(summary|model)\.json|report\.html|((tables|arrays|plots)/)?[\w-]+\.(csv|nc|png)"
)


def write_manifest(folder: Path, contents: dict[str, Any]) -> None:
    """Describe the files now in `folder`."""
    paths = filter(Path.is_file, sorted(folder.rglob("*")))
    files = {path.relative_to(folder).as_posix(): digest(path) for path in paths}
    manifest = {"format": FORMAT, **contents, "files": files}
    (folder / MANIFEST).write_text(to_json(manifest | {_SEAL: _seal(manifest)}), encoding="utf-8")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest of a run or a comparison. `None` if there is none, or it is somebody else's."""
    try:
        found = json.loads((folder / MANIFEST).read_bytes())
        if _SEAL in found:
            ours = isinstance(found["files"], dict)
        elif "runs" in found:
            ours = {"comparison.csv", "report.html"} <= set(found["files"])
        else:
            ours = found.keys() >= _FIRST_RUN_KEYS and "summary.json" in found["files"]
        return found if ours and found["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None


def unchanged_files(folder: Path) -> list[str]:
    """The files that hpvjax provably wrote in `folder`, as it left them, the manifest first."""
    if (manifest := read_manifest(folder)) is None:
        return []
    digests = manifest["files"] if isinstance(manifest["files"], dict) else {}
    if _SEAL in manifest:
        intact = manifest[_SEAL] == _seal({k: v for k, v in manifest.items() if k != _SEAL})
    else:
        intact = manifest.keys() in (_FIRST_RUN_KEYS, _FIRST_COMPARISON_KEYS)
    indexes = [manifest.get(kind) for kind in ("tables", "arrays", "plots")]
    indexed = [name for index in indexes if isinstance(index, dict) for name in index.values()]
    # Without a good seal, a name that is only in the list of files may have been added to it.
    sealed = intact and _SEAL in manifest
    names = [n for n in digests if sealed or n in ("summary.json", "report.html", *indexed)]
    as_written = (folder / MANIFEST).read_text("utf-8", "replace") == to_json(manifest) and len(
        names
    ) == len(digests)

    def is_unchanged(name: str) -> bool:
        path = folder / name
        inside = _WRITTEN.fullmatch(name) and not path.parent.is_symlink()
        return bool(inside) and is_plain_file(path) and digest(path) == digests[name]

    return [
        *[MANIFEST] * (intact and as_written and is_plain_file(folder / MANIFEST)),
        *filter(is_unchanged, names),
        *[WORKBOOK] * is_own_workbook(folder / WORKBOOK),
    ]


def is_own_workbook(path: Path) -> bool:
    """Whether `write_workbook` wrote this file, and nothing has saved it since."""
    try:
        if not is_plain_file(path):
            return False
        with zipfile.ZipFile(path) as archive:
            return bool(archive.comment) and archive.comment == workbook_seal(archive)
    except (OSError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False


def workbook_seal(archive: zipfile.ZipFile) -> bytes:
    parts = (n.encode() + hashlib.sha256(archive.read(n)).digest() for n in archive.namelist())
    return f"hpvjax 1 {hashlib.sha256(b''.join(parts)).hexdigest()}".encode()


def digest(path: Path) -> str:
    content = path.read_bytes()
    # Version control may change line ends, which changes no result.
    return hashlib.sha256(
        content if path.suffix in (".nc", ".png") else content.replace(b"\r\n", b"\n")
    ).hexdigest()


def _seal(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(to_json(manifest).encode()).hexdigest()
