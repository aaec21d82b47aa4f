"""The country model's kernel against release 0.2.0's, which is taken from this checkout's history.

Each piece of `kernel_work` runs in a process of its own with nothing compiled, under the release
and then under today's code. `compile` is the tracing and compiling of the first three.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import kernel_work

RELEASE, TOLERANCE = "c7a523b", 0.005
ROOT = Path(__file__).parents[2]
COMPILED = ("run", "gradient", "jacobian")


def unpack(commit: str, folder: Path) -> None:
    command = ["git", "-C", str(ROOT), "archive", commit, "hpvjax"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def measured(name: str, source: Path) -> dict[str, Any]:
    # Each side sets JAX up for itself.
    unset = ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")
    own = {k: v for k, v in os.environ.items() if k not in unset} | {"PYTHONPATH": str(source)}
    command = [sys.executable, "-P", kernel_work.__file__, name]
    return json.loads(subprocess.check_output(command, env=own))[name]


def error(ours: Any, theirs: Any) -> float:
    """The largest in any row, against that row's largest entry."""
    ours, theirs = np.atleast_2d(ours), np.atleast_2d(theirs)
    return float(np.max(np.abs(ours - theirs).max(axis=1) / np.abs(theirs).max(axis=1)))


def run() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, Path(folder))
        sources = {RELEASE: Path(folder), "hpvjax": ROOT}
        found = {n: {s: measured(n, path) for s, path in sources.items()} for n in kernel_work.WORK}
    errors = {
        n: error(own["hpvjax"]["answers"], own[RELEASE]["answers"]) for n, own in found.items()
    }
    if max(errors.values()) > TOLERANCE:
        raise RuntimeError(f"The answers differ by more than {TOLERANCE:.1%}: {errors}")
    seconds, compiling = (
        {name: {side: own[side][key] for side in sources} for name, own in found.items()}
        for key in ("seconds", "compile")
    )
    seconds["compile"] = {side: sum(compiling[n][side] for n in COMPILED) for side in sources}
    return {
        "speedup": {name: own[RELEASE] / own["hpvjax"] for name, own in seconds.items()},
        "seconds": seconds,
        "compile_seconds": compiling,
        "errors": errors,
    }
