"""Run one benchmark: `python -m experiments.benchmarks NAME [--json]`.

Each module's `run()` returns its figures. Where there are baselines, they are `speedup` (a ratio
for each), `seconds`, `compile_seconds` and `errors`, with whatever else explains them.
"""

import argparse
import contextlib
import importlib
import json
import sys

from hpvjax.runtime.identity import versions
from hpvjax.runtime.machine import configure, hardware

NAMES = (
    "first-answer",
    "launches",
    "sweep",
    "schedule",
    "sensitivity",
    "network",
    "two-site",
    "lifecourse",
    "kernel",
    "joint",
    "optimisers",
    "countries",
    "posterior",
    "reading",
    "scaling",
    "hpvsim",
)
BASELINES = ("numba", "casadi", "optuna", "emcee", "sciris")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks")
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("--json", action="store_true", help="print one line of JSON")
    arguments = parser.parse_args()
    # No compilation cache, so that compile times are real.
    configure(cache=False)
    module = importlib.import_module(f"experiments.benchmarks.{arguments.name.replace('-', '_')}")
    with contextlib.redirect_stdout(sys.stderr):
        figures = module.run()
    report = {
        "benchmark": arguments.name,
        **figures,
        "versions": versions(*BASELINES),
        "hardware": hardware(),
    }
    print(json.dumps(report, indent=None if arguments.json else 2, default=float, allow_nan=False))


if __name__ == "__main__":
    main()
