"""Whole commands under the first release and today, on that release's own scenario files.

A cold run has an empty cache, and a warm one follows it. The versions take turns, and the middle
time counts. Memory is the peak over all the command's processes. `HPVJAX_EXAMPLES=guangxi,india`
chooses among the scenarios.
"""

import itertools
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.benchmarks.released import COMMIT, checkouts, measured

RUNS = {"guangxi": ("cold", "warm"), "guangxi-robust": ("cold",), "india": ("cold", "warm")}
# A short command is the most at the mercy of a busy moment.
ROUNDS = {"guangxi": 5, "guangxi-robust": 3, "india": 1}


class Command(NamedTuple):
    seconds: float
    gigabytes: float
    answers: dict[str, float]
    programs: int
    """The entries in the cache afterwards."""


def command(root: Path, scenario: Path, cache: Path) -> Command:
    used = measured(root, ["run", str(scenario), "--out", "out", "--force"], cache)
    summary = json.loads((root / "out/summary.json").read_text())
    answers = {
        "log_likelihood": summary["calibrate"]["log_likelihood"],
        "optimum": summary["optimise"]["objective"],
        "final_prevalence": summary["simulate"]["final_prevalence"]["total"],
    }
    return Command(*used, answers, sum(p.is_file() for p in cache.rglob("*")))


def middle_runs(roots: dict[str, Path], name: str) -> dict[str, dict[str, Command]]:
    """For each kind of run and each version, the run that took the middle time."""
    scenario = roots[COMMIT] / "hpvjax" / "examples" / name
    runs = {kind: {version: list[Command]() for version in roots} for kind in RUNS[name]}
    for _, kind, version in itertools.product(range(ROUNDS[name]), RUNS[name], roots):
        cache = roots[version] / f"cache-{name}"
        if kind == "cold":
            shutil.rmtree(cache, ignore_errors=True)
        runs[kind][version].append(command(roots[version], scenario, cache))
    return {
        f"{name}, {kind}": {version: sorted(own)[len(own) // 2] for version, own in both.items()}
        for kind, both in runs.items()
    }


def another_country(india: Path) -> Path:
    """India's scenario with another population, a life table, and other data and prices."""
    folder = shutil.copytree(india, india.with_name("elsewhere"))
    people = pd.DataFrame({"age": range(0, 100, 10), "female": 8 * 0.75 ** np.arange(10)})
    people.assign(male=1.02 * people["female"]).to_csv(folder / "population.csv", index=False)
    rates = pd.DataFrame({"age": range(0, 100, 5), "mx": 0.002 * np.exp(np.arange(20) / 4)})
    rates.to_csv(folder / "life_table.csv", index=False)
    cases = pd.read_csv(folder / "incidence.csv")
    cases.assign(incidence=1.3 * cases["incidence"] + 0.05).to_csv(
        folder / "incidence.csv", index=False
    )
    text = (folder / "scenario.toml").read_text()
    changes = {
        "# life_table": "life_table",
        "price = 5": "price = 4",
        "= 275e6": "= 9e6",
        "= 640": "= 900",
    }
    for old, new in changes.items():
        text = text.replace(old, new)
    (folder / "scenario.toml").write_text(text)
    return folder


def run() -> dict[str, Any]:
    found: dict[str, dict[str, Command]] = {}
    chosen, more = os.environ.get("HPVJAX_EXAMPLES", ",".join(RUNS)).split(","), {}
    with checkouts() as roots:
        for name in chosen:
            found |= middle_runs(roots, name)
            if name == "india":
                elsewhere = another_country(roots[COMMIT] / "hpvjax" / "examples" / name)
                other = command(roots["today"], elsewhere, roots["today"] / "cache-india")
                added = other.programs - found["india, cold"]["today"].programs
                more["another country"] = {"seconds": other.seconds, "programs compiled": added}

    def each(figure: Callable[[Command], Any]) -> dict[str, Any]:
        return {name: {v: figure(c) for v, c in both.items()} for name, both in found.items()}

    return {
        "speedup": {
            name: both[COMMIT].seconds / both["today"].seconds for name, both in found.items()
        },
        "seconds": each(lambda c: c.seconds),
        "gigabytes": each(lambda c: c.gigabytes),
        "programs": each(lambda c: c.programs),
        "answers": each(lambda c: c.answers),
        **more,
    }
