"""How time and memory grow: sweeps up to a million sets, and reading up to 100,000 rows."""

import functools
import resource
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import hpvjax as hpv
from experiments.benchmarks.timing import timed


def run() -> dict[str, Any]:
    model, rng = hpv.models.TwoSex.preset(), np.random.default_rng(0)
    ranges = {name: spec.range for name, spec in model.parameters().items() if spec.range}
    sweeps = {}
    for size in (10_000, 100_000, 1_000_000):
        sets = {
            name: rng.uniform(*span, size)
            for name, span in (ranges | {"coverage.female": (0, 1)}).items()
        }
        sweeps[size] = timed(functools.partial(hpv.sweep, model, sets, years=50), 2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    reading = {}
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    with tempfile.TemporaryDirectory() as folder:
        for size in (1_000, 10_000, 100_000):
            rows = (
                f"{'FM'[i % 2]};{15 + 5 * (i % 9)}-{19 + 5 * (i % 9)};{1990 + i % 30};"
                f"{i % 97},5;{1000 + i}"
                for i in range(size)
            )
            path = Path(folder, "survey.csv")
            path.write_text("\n".join(["Sex;Age group;Year;Positive;Tested", *rows]))
            reading[size] = timed(functools.partial(hpv.read_observations, path), 1).seconds
    return {
        "speedup": {},
        "seconds": {"sweep": {size: t.seconds for size, t in sweeps.items()}, "reading": reading},
        "compile_seconds": {"sweep": sweeps[10_000].compile_seconds},
        "peak_memory_gb": peak / 1e9,
        "errors": {"sweep": max(t.result.errors["prevalence"].max() for t in sweeps.values())},
    }
