"""How far float32 strays from float64, for each model's prevalence and its gradient."""

import jax
import numpy as np

import hpvjax as hpv
from experiments.common import Experiment

YEARS, COVERAGE = 30, 0.3


def measure(name: str) -> np.ndarray:
    """Prevalence at the start and late in the run, and the latter's slope in coverage."""
    model = hpv.models.named(name).preset()

    def late(coverage: float) -> tuple[jax.Array, jax.Array]:
        programme = hpv.Programme.constant(coverage={model.groups[0]: coverage})
        run = hpv.simulate(model, programme, years=YEARS)
        return run.mean_prevalence[model.headline], run.series()[0]

    (mean, start), slope = jax.jit(jax.value_and_grad(late, has_aux=True))(COVERAGE)
    return np.array([start, mean, slope], dtype=float)


def main() -> None:
    study = Experiment("precision")
    for name in hpv.models.NAMES:
        exact = measure(name)
        with jax.enable_x64(False):
            rough = measure(name)
        for what, double, single in zip(
            ("start", "late mean", "gradient"), exact, rough, strict=True
        ):
            study.compare(
                f"{name}, {what}", double, single, f"relative error {abs(single / double - 1):.0e}"
            )
    study.finish()


if __name__ == "__main__":
    main()
