"""The two-sex sweep as a CUDA kernel written by hand: a thread for each set, all in registers.

Like `hpv.sweep`, it takes columns from the host and gives a column back. Unlike it, it is told
with hindsight the fewest steps that are accurate enough, and checks no error as it runs.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba import cuda

ERROR, EXIT, THREADS, SAMPLE = 1e-6, 1 / 40, 128, 128
Columns = Mapping[str, np.ndarray]


@cuda.jit(device=True)
def _slopes(y: Any, p: Any) -> Any:
    """Of vaccinated women, infected women and infected men."""
    to_women, to_men, out_women, out_men, leak, inflow = p
    force = to_women * y[2]
    return (
        inflow - (leak * force + EXIT) * y[0],
        force * (1 - y[1] - (1 - leak) * y[0]) - out_women * y[1],
        to_men * y[1] * (1 - y[2]) - out_men * y[2],
    )


@cuda.jit(device=True)
def _ahead(y: Any, h: float, k: Any) -> Any:
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2]


@cuda.jit
def _kernel(
    beta_mf: Any, beta_fm: Any, coverage: Any, fixed: Any, h: float, steps: int, found: Any
) -> None:
    i = cuda.grid(1)
    if i < len(found):
        ratio, out_women, out_men, leak = fixed
        to_women, to_men = beta_mf[i] * ratio, beta_fm[i] / ratio
        squared = to_women * to_men / (out_women * out_men)
        excess = squared - 1 if squared > 1 else 0.0
        y = 0.0, excess / (squared + to_men / out_men), excess / (squared + to_women / out_women)
        p = to_women, to_men, out_women, out_men, leak, EXIT * coverage[i]
        for _ in range(steps):
            k1 = _slopes(y, p)
            k2 = _slopes(_ahead(y, h / 2, k1), p)
            k3 = _slopes(_ahead(y, h / 2, k2), p)
            k4 = _slopes(_ahead(y, h, k3), p)
            y = _ahead(y, h / 6, _ahead(_ahead(k1, 1.0, k4), 2.0, _ahead(k2, 1.0, k3)))
        found[i] = y[1]


def tuned(
    preset: Mapping[str, Any], example: Columns, years: float
) -> Callable[[Columns], np.ndarray]:
    """A function from columns like `example` to women's prevalence after `years`."""
    ratio = preset["recruits_m"] / preset["recruits_f"]
    leaving = (preset[name] + EXIT for name in ("clearance_f", "clearance_m"))
    fixed = tuple(map(float, (ratio, *leaving, 1 - preset["efficacy"])))

    def solve(columns: Columns, steps: int) -> np.ndarray:
        given = [
            cuda.to_device(columns[name]) for name in ("beta_mf", "beta_fm", "coverage.female")
        ]
        found = cuda.device_array(len(given[0]))
        _kernel[-(-len(found) // THREADS), THREADS](*given, fixed, years / steps, steps, found)
        return found.copy_to_host()

    few = {name: column[:SAMPLE] for name, column in example.items()}
    truth = solve(few, 1000)
    steps = next(n for n in range(50, 1000, 10) if np.abs(solve(few, n) - truth).max() < ERROR)
    return lambda columns: solve(columns, steps)
