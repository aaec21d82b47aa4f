"""One step on one device: `python -m experiments.gpu.work NAME DEVICE [--quick] [--time]`.

A piece of work gives a list of numbers, which must be the same on every device. Libraries are
imported inside the functions, as the process that starts the steps may not have them.
"""

import importlib.metadata
import json
import math
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.gpu.logbook import RESULT

Work = Callable[[], list[float]]
# A search stops within its own tolerance. A device that rounds differently may move an agent to the
# other side of a draw, and the runs then differ as two seeds' do.
AGREEMENT = {
    "kenya": 1e-2,
    "guangxi": 1e-3,
    "campaign": 0.1,
    "big-network": 0.1,
    "country-runs": 1e-6,
    "country-gradients": 1e-6,
    "sensitivity": 1e-4,
    "sweep": 1e-5,
}
"""The relative difference between devices that each piece of work is allowed."""
BY_HAND = "numba"
"""The step that does `sweep`'s work in a kernel written by hand, on the GPU alone."""
LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "optax", "blackjax", "numpy")
SWEPT = {"beta_mf": (2.7, 4.5), "beta_fm": (0.6, 0.9), "coverage.female": (0, 1)}
SWEPT_YEARS = 50
_REPEATS, _ENOUGH_SECONDS = 5, 2.0


def machine() -> dict[str, Any]:
    import jax

    import hpvjax as hpv

    listed = ""
    if shutil.which("nvidia-smi"):
        asked = [
            "nvidia-smi",
            "--query-gpu=name,memory.total,driver_version",
            "--format=csv,noheader",
        ]
        found = subprocess.run(asked, capture_output=True, text=True, check=False)
        listed = "" if found.returncode else found.stdout.strip()
    cards = [device.device_kind for device in jax.local_devices() if device.platform == "gpu"]
    if listed and not cards:
        sys.exit(f"The driver lists {listed}, but JAX finds no GPU. Install the cuda extra.")
    versions = {name: importlib.metadata.version(name) for name in LIBRARIES}
    return {
        "devices": ["gpu", "cpu"] if cards else ["cpu"],
        "cards": cards,
        "driver": listed,
        # `configure` makes a CPU device for each core that the process may use.
        "cores": len(jax.local_devices(backend="cpu")),
        "versions": {"hpvjax": hpv.__version__, "python": platform.python_version(), **versions},
    }


def guangxi(device: str) -> list[float]:
    words = ["run", "guangxi", "--device", device, "--out", "out"]
    subprocess.run([sys.executable, "-m", "hpvjax", *words], check=True)
    summary = json.loads(Path("out/summary.json").read_text(encoding="utf-8"))
    return [*summary["calibrate"]["estimates"].values(), summary["optimise"]["objective"]]


def kenya() -> list[float]:
    import hpvjax as hpv

    run = hpv.country("Kenya", out="out")
    print(run)
    if not run.succeeded:
        sys.exit(run.summary["answer"])
    burden = run.summary["burden"]
    return [burden["cases"], burden["deaths"], run.summary["optimise"]["objective"]]


def _drawn(ranges: dict[str, Any], sets: int) -> dict[str, Any]:
    import numpy as np

    random = np.random.default_rng(0)
    return {name: random.uniform(low, high, sets) for name, (low, high) in ranges.items()}


def _in_parts(rows: Any) -> list[float]:
    """The means of eight parts, so that a wrong or failed row anywhere shows."""
    import numpy as np

    return np.asarray(rows).reshape(8, -1).mean(axis=1).tolist()


def _swept(model: Any, ranges: dict[str, Any], sets: int, output: str, **options: Any) -> Work:
    import hpvjax as hpv

    values = _drawn(ranges, sets)
    return lambda: _in_parts(hpv.sweep(model, values, outputs=[output], **options)[output])


def sweep(sets: int) -> Work:
    import hpvjax as hpv

    return _swept(hpv.models.TwoSex.preset(), SWEPT, sets, "prevalence.female", years=SWEPT_YEARS)


def by_hand(sets: int) -> Work:
    import hpvjax as hpv
    from experiments.gpu.numba_sweep import tuned

    solve = tuned(hpv.models.TwoSex.preset().values(), values := _drawn(SWEPT, sets), SWEPT_YEARS)
    return lambda: _in_parts(solve(values))


def sensitivity(samples: int) -> Work:
    import hpvjax as hpv

    model = hpv.models.ThreeGroup.preset()

    def work() -> list[float]:
        found = hpv.sensitivity(model, years=50, samples=samples).statistic("prcc")
        return sorted(map(abs, map(float, found.values())))[-5:]

    return work


def campaign(sets: int) -> Work:
    import hpvjax as hpv

    model = hpv.models.Network.preset()
    ranges = {name: model.parameters()[name].range for name in ("beta_fm", "beta_mf", "clearance")}
    return _swept(model, ranges, sets, "mean_prevalence.female", years=30, replicates=50)


def big_network(agents: int) -> Work:
    import hpvjax as hpv

    model = hpv.models.Network.preset().replace(size=agents // 2, replicates=1)
    return lambda: [float(hpv.simulate(model, years=30).mean_prevalence["female"])]


def country_runs(sets: int) -> Work:
    import hpvjax as hpv

    model = hpv.models.Lifecourse.preset("duration").replace(steps_per_year=1)
    ranges = {"partner_scale": (0.8, 1.6), "coverage.female": (0, 0.9)}
    plan = hpv.screening(0.7, ages=[35, 45])
    return _swept(model, ranges, sets, "prevalence", programme=plan, years=100)


def country_gradients(count: int) -> Work:
    """DALYs in each year's coverage, for made-up countries that are one batch of one program."""
    import jax
    import numpy as np

    import hpvjax as hpv
    from hpvjax.core.demography import LifeTable, Population
    from hpvjax.runtime.mapping import Each, map_members
    from hpvjax.runtime.programs import compiled

    model = hpv.models.Lifecourse.preset("duration").replace(start_year=2025, steps_per_year=1)
    ages, coverage = np.arange(0, 100, 5), np.linspace(0.3, 0.9, 100)

    def country(growth: float, hazard: float, **own: float) -> Any:
        dying = hazard * (0.002 + 0.012 * np.exp(0.085 * (ages - 60)))
        people = 1e6 * np.exp(-growth * ages - 5 * np.cumsum(dying))
        return model.replace(birth_growth=growth / 2, **own).with_demography(
            life_table=LifeTable(ages, {"female": dying, "male": 1.3 * dying}),
            population=Population(np.append(ages, 100), {"female": people, "male": people}),
        )

    @compiled
    def slopes(model: Any, coverage: Any) -> Any:
        def dalys(coverage: Any) -> Any:
            plan = hpv.vaccination(coverage, ages=9, start=2025)
            plan += hpv.screening(0.7, ages=[35, 45], start=2025)
            return hpv.simulate(model, plan, years=120).total("dalys")

        return jax.grad(dalys)(coverage)

    ranges = {"growth": (0, 0.03), "hazard": (0.5, 2), "partner_scale": (0.9, 1.6)}
    drawn = _drawn(ranges | {"cin3_years": (30, 50)}, count)
    each = [country(**{name: own[row] for name, own in drawn.items()}) for row in range(count)]
    countries = Each(jax.tree.map(lambda *leaves: np.stack(leaves), *each))
    # A card takes them all at once, and a CPU a few on each core.
    block = 3
    return lambda: map_members(slopes, countries, coverage, block=block).sum(axis=1).tolist()


WIDE: dict[str, tuple[Callable[[int], Work], int, int]] = {
    "sweep": (sweep, 10_000_000, 256),
    "sensitivity": (sensitivity, 200_000, 2_000),
    "campaign": (campaign, 1_000, 16),
    "big-network": (big_network, 1_000_000, 10_000),
    "country-runs": (country_runs, 10_000, 16),
    "country-gradients": (country_gradients, 185, 3),
}
"""Each wide benchmark, with its size and its size in a rehearsal."""


def _timed(work: Work) -> tuple[list[float], float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def wide(name: str, *, quick: bool, repeated: bool) -> dict[str, Any]:
    make, full, small = (by_hand, *WIDE["sweep"][1:]) if name == BY_HAND else WIDE[name]
    size = small if quick else full
    work, times = make(size), list[float]()
    answers, first = _timed(work)
    while repeated and len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
        times.append(_timed(work)[1])
    best = {"seconds": min(times)} if times else {}
    return {"size": size, "answers": answers, "first_call_seconds": first, **best}


def main(name: str, device: str, *options: str) -> None:
    if name == "guangxi":
        found: dict[str, Any] = {"answers": guangxi(device)}
    else:
        import hpvjax as hpv

        if name == BY_HAND and device == "cpu":
            os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
        hpv.configure(device="cpu" if name == BY_HAND else device)
        if name == "machine":
            found = machine()
        elif name == "kenya":
            found = {"answers": kenya()}
        else:
            found = wide(name, quick="--quick" in options, repeated="--time" in options)
    if not all(map(math.isfinite, found.get("answers", ()))):
        sys.exit(f"Some answers are not numbers: {found['answers']}")
    print(f"\n{RESULT}{json.dumps(found)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
