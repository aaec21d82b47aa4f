"""Whole commands on the shipped examples, with imports, compilation and the report.

A cold run has an empty cache, and a warm one follows it. The middle time counts. Memory is the peak
over all the command's processes. `HPVJAX_EXAMPLES=guangxi,india` chooses among the examples.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

RUNS = {"guangxi": ("cold", "warm"), "guangxi-robust": ("cold",), "india": ("cold", "warm")}
# A short command is the most at the mercy of a busy moment.
ROUNDS = {"guangxi": 5, "guangxi-robust": 3, "india": 1}


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    """The peak over all the command's processes."""
    programs: int
    """The entries that it added to the cache."""
    summary: dict[str, Any]


def measured(words: Sequence[str], cache: Path) -> Measured:
    """A whole `hpvjax` command, which must succeed, with all its caches in `cache`."""

    def programs() -> int:
        return len(list(cache.rglob("*.program")))

    # The command sets JAX up for itself.
    own = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "OPENBLAS_NUM_THREADS")}
    own |= {"JAX_COMPILATION_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        out, before, peak = Path(folder, "out"), programs(), 0
        command = [sys.executable, "-m", "hpvjax", *words, "--out", str(out)]
        began = time.perf_counter()
        process = psutil.Popen(command, env=own, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
                process.wait(0.1)
        seconds = time.perf_counter() - began
        if process.returncode:
            raise RuntimeError(f"hpvjax {' '.join(words)} did not succeed")
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    return Measured(seconds, peak / 1e9, programs() - before, summary)


def middle_runs(name: str) -> dict[str, Measured]:
    """For each kind of run, the one that took the middle time."""
    runs = {kind: list[Measured]() for kind in RUNS[name]}
    for _ in range(ROUNDS[name]):
        with tempfile.TemporaryDirectory() as cache:
            for own in runs.values():
                own.append(measured(["run", name], Path(cache)))
    return {
        f"{name}, {kind}": sorted(own, key=lambda run: run.seconds)[len(own) // 2]
        for kind, own in runs.items()
    }


def run() -> dict[str, Any]:
    found: dict[str, Measured] = {}
    for name in os.environ.get("HPVJAX_EXAMPLES", ",".join(RUNS)).split(","):
        found |= middle_runs(name)
    return {
        "seconds": {name: own.seconds for name, own in found.items()},
        "gigabytes": {name: own.gigabytes for name, own in found.items()},
        "programs_compiled": {name: own.programs for name, own in found.items()},
        "answers": {
            name: {
                "log_likelihood": own.summary["calibrate"]["log_likelihood"],
                "optimum": own.summary["optimise"]["objective"],
                "final_prevalence": own.summary["simulate"]["final_prevalence"]["total"],
            }
            for name, own in found.items()
        },
    }
