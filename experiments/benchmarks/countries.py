"""`hpvjax country` and `hpvjax world`, as whole commands.

`HPVJAX_DATA` must hold the sources, so that no download is timed. The first country and the world
each start with empty caches.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments.benchmarks.first_answer import measured

COUNTRIES = ("KEN", "BRA", "GBR", "VUT")


def run() -> dict[str, Any]:
    if not os.environ.get("HPVJAX_DATA"):
        sys.exit("Run `hpvjax data fetch --out FOLDER`, and name that folder in HPVJAX_DATA.")
    with tempfile.TemporaryDirectory() as caches:
        found = {code: measured(["country", code], Path(caches, "country")) for code in COUNTRIES}
        world = measured(["world"], Path(caches, "world"))
    every = found | {"world": world}
    return {
        "seconds": {name: own.seconds for name, own in every.items()},
        "gigabytes": {name: own.gigabytes for name, own in every.items()},
        "programs_compiled": {name: own.programs for name, own in every.items()},
        "errors": {
            code: own.summary["burden"]["cases"] / own.summary["country"]["cases"] - 1
            for code, own in found.items()
        },
        "countries_fitted": world.summary["world"]["fitted"],
    }
