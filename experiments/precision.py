"""How far float32 strays from float64, for each model's prevalence and its gradient."""

import multiprocessing

import jax
import numpy as np

import hpvjax as hpv
from experiments.common import Experiment
from hpvjax.runtime.machine import PRECISIONS, configure

YEARS, COVERAGE = 30, 0.3


def measure(name: str, precision: str) -> np.ndarray:
    """Prevalence at the start and late in the run, and the latter's slope in coverage."""
    configure(precision=precision)
    model = hpv.models.named(name).preset()

    def late(coverage: float) -> tuple[jax.Array, jax.Array]:
        programme = hpv.Programme.constant(coverage={model.groups[0]: coverage})
        run = hpv.simulate(model, programme, years=YEARS)
        return run.mean_prevalence[model.headline], run.series()[0]

    (mean, start), slope = jax.jit(jax.value_and_grad(late, has_aux=True))(COVERAGE)
    return np.array([start, mean, slope], dtype=float)


def main() -> None:
    study = Experiment("precision")
    cases = [(name, precision) for name in hpv.models.NAMES for precision in PRECISIONS]
    # A process for each case, as a program chooses its precision once.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = pool.starmap(measure, cases, chunksize=1)
    for name, exact, rough in zip(hpv.models.NAMES, found[::2], found[1::2], strict=True):
        for what, double, single in zip(
            ("start", "late mean", "gradient"), exact, rough, strict=True
        ):
            study.compare(
                f"{name}, {what}", double, single, f"relative error {abs(single / double - 1):.0e}"
            )
    study.finish()


if __name__ == "__main__":
    main()
