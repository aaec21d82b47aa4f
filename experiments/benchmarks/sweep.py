"""10,000 two-sex parameter sets for 50 years, each with final prevalence within 1e-6.

The baselines get every advantage: each uses the loosest tolerance, or the fewest steps, that
meets the error when judged with hindsight against a reference. `sweep` controls its own error.
Numba is run as it is usually written, a set at a time, and laid out by hand for vector registers.
"""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import solve_ivp

import hpvjax as hpv
from experiments.benchmarks.timing import Timing, in_turn, timed

SETS, YEARS, ERROR, EXIT = 10_000, 50.0, 1e-6, 1 / 40
SCIPY_SAMPLE, LANES = 400, 64
OUTPUTS = ["prevalence.female", "prevalence.male"]


def parameter_sets(count: int) -> dict[str, np.ndarray]:
    """Uniform over the paper's ranges, and over coverage of both sexes."""
    rng = np.random.default_rng(0)
    specs = hpv.models.TwoSex.parameters().items()
    ranges = {name: spec.range for name, spec in specs if spec.range}
    ranges |= {"coverage.female": (0.01, 0.99), "coverage.male": (0.01, 0.99)}
    return {name: rng.uniform(*span, count) for name, span in ranges.items()}


def reduced(sets: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each set's seven rates and its endemic state, as a careful user would precompute them."""
    ratio = sets["recruits_m"] / sets["recruits_f"]
    to_f, to_m = sets["beta_mf"] * ratio, sets["beta_fm"] / ratio
    out_f, out_m = sets["clearance_f"] + EXIT, sets["clearance_m"] + EXIT
    squared = to_f * to_m / (out_f * out_m)
    women, men = (np.maximum(squared - 1, 0) / (squared + c) for c in (to_m / out_m, to_f / out_f))
    rates = [to_f, to_m, out_f, out_m, 1 - sets["efficacy"]]
    rates += [EXIT * sets["coverage.female"], EXIT * sets["coverage.male"]]
    return np.stack(rates, axis=1), np.stack([0 * women, 0 * men, women, men], axis=1)


def slopes(y: Any, p: Any) -> tuple[Any, Any, Any, Any]:
    """The equations with the susceptible eliminated: vaccinated and infected, by sex."""
    force_f, force_m = p[0] * y[3], p[1] * y[2]
    return (
        p[5] - (p[4] * force_f + EXIT) * y[0],
        p[6] - (p[4] * force_m + EXIT) * y[1],
        force_f * (1 - y[2] - (1 - p[4]) * y[0]) - p[2] * y[2],
        force_m * (1 - y[3] - (1 - p[4]) * y[1]) - p[3] * y[3],
    )


_slopes = numba.njit(slopes, fastmath=True, inline="always")


@numba.njit(fastmath=True, inline="always")
def _ahead(y: Any, h: float, k: Any) -> Any:
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3]


@numba.njit(fastmath=True, inline="always")
def _step(y: Any, h: float, p: Any) -> Any:
    k1 = _slopes(y, p)
    k2 = _slopes(_ahead(y, h / 2, k1), p)
    k3 = _slopes(_ahead(y, h / 2, k2), p)
    k4 = _slopes(_ahead(y, h, k3), p)
    return _ahead(y, h / 6, _ahead(_ahead(k1, 1.0, k4), 2.0, _ahead(k2, 1.0, k3)))


@numba.njit(parallel=True, fastmath=True)
def with_numba(rates: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    result, h = np.empty((len(rates), 2)), YEARS / steps
    for i in numba.prange(len(rates)):
        r = rates[i]
        p, y = (
            (r[0], r[1], r[2], r[3], r[4], r[5], r[6]),
            (start[i, 0], start[i, 1], start[i, 2], start[i, 3]),
        )
        for _ in range(steps):
            y = _step(y, h, p)
        result[i, 0], result[i, 1] = y[2], y[3]
    return result


@numba.njit(parallel=True, fastmath=True)
def with_lanes(rates: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """Sets are the innermost loop, over one array of a fixed shape, which LLVM vectorises."""
    result, h = np.empty((len(rates), 2)), YEARS / steps
    for block in numba.prange(-(-len(rates) // LANES)):
        first, a = block * LANES, np.zeros((11, LANES))
        count = min(LANES, len(rates) - first)
        for i in range(count):
            for row in range(11):
                a[row, i] = start[first + i, row] if row < 4 else rates[first + i, row - 4]
        for _ in range(steps):
            for i in range(LANES):
                p = a[4, i], a[5, i], a[6, i], a[7, i], a[8, i], a[9, i], a[10, i]
                y = a[0, i], a[1, i], a[2, i], a[3, i]
                a[0, i], a[1, i], a[2, i], a[3, i] = _step(y, h, p)
        for i in range(count):
            result[first + i, 0], result[first + i, 1] = a[2, i], a[3, i]
    return result


def with_scipy(rates: np.ndarray, start: np.ndarray, rtol: float) -> np.ndarray:
    def one(p: list[float], y0: np.ndarray) -> np.ndarray:
        found = solve_ivp(
            lambda _, y: slopes(y.tolist(), p), (0, YEARS), y0, "LSODA", rtol=rtol, atol=rtol / 100
        )
        return found.y[2:, -1]

    return np.array([one(p.tolist(), y0) for p, y0 in zip(rates, start, strict=True)])


@jax.jit
def with_vmap(rates: Any, start: Any, rtol: float) -> Any:
    def one(p: Any, y0: Any) -> Any:
        term = diffrax.ODETerm(lambda _, y, p: jnp.stack(slopes(y, p)))
        control = diffrax.PIDController(rtol=rtol, atol=rtol / 100)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, YEARS, 0.5, y0, p, stepsize_controller=control
        ).ys[0, 2:]

    return jax.vmap(one)(rates, start)


def _cheapest(
    solve: Callable[[Any], Any], settings: Sequence[Any], truth: np.ndarray, repeats: int
) -> tuple[Timing, Any]:
    """The timing at the first setting that is accurate enough."""
    compile_seconds = timed(lambda: solve(settings[0]), 1).compile_seconds
    chosen = next(s for s in settings if np.abs(np.asarray(solve(s)) - truth).max() < ERROR)
    return timed(lambda: solve(chosen), repeats)._replace(compile_seconds=compile_seconds), chosen


def _summer2(
    python: str, rates: np.ndarray, start: np.ndarray, truth: np.ndarray
) -> tuple[Timing, Any]:
    """summer2 pins an old JAX, so it runs in the environment that `SUMMER2_PYTHON` names."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(given, rates=rates, start=start, truth=truth, years=YEARS, exit=EXIT, error=ERROR)
        subprocess.run(
            [python, Path(__file__).with_name("summer2_sweep.py"), given, found],
            check=True,
            stdout=sys.stderr,
        )
        with np.load(found) as stored:
            return Timing(
                stored["result"], float(stored["seconds"]), float(stored["compile"])
            ), str(stored["setting"])


def run() -> dict[str, Any]:
    model, sets = hpv.models.TwoSex.preset(), parameter_sets(SETS)
    rates, start = reduced(sets)
    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    tolerances = [1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8]
    numba_compile = timed(lambda: with_numba(rates, start, 50), 1).compile_seconds
    truth, few = with_numba(rates, start, 4000), slice(SCIPY_SAMPLE)

    def ours() -> np.ndarray:
        found = hpv.sweep(model, sets, years=YEARS, outputs=OUTPUTS, tolerance=ERROR)
        return np.stack([found[name] for name in OUTPUTS], axis=1)

    steps = _cheapest(lambda n: with_numba(rates, start, n), range(50, 1000, 10), truth, 1)[1]
    rivals = (functools.partial(way, rates, start, steps) for way in (with_numba, with_lanes))
    swept, looped, in_lanes = in_turn(ours, *rivals, rounds=20, repeats=10)
    found = {
        "hpvjax": (swept, None),
        "numba": (looped, steps),
        "numba, in lanes": (in_lanes, steps),
        "plain_vmap": _cheapest(lambda rtol: with_vmap(rates, start, rtol), tolerances, truth, 5),
        "scipy": _cheapest(
            lambda rtol: with_scipy(rates[few], start[few], rtol), tolerances, truth[few], 2
        ),
    }
    if python := os.environ.get("SUMMER2_PYTHON"):
        found["summer2"] = _summer2(python, rates, start, truth)
    seconds = {name: t.seconds * SETS / len(t.result) for name, (t, _) in found.items()}
    return {
        "speedup": {
            name: seconds[name] / seconds["hpvjax"] for name in seconds if name != "hpvjax"
        },
        "seconds": seconds,
        "compile_seconds": {name: t.compile_seconds for name, (t, _) in found.items()}
        | {"numba": numba_compile},
        "errors": {
            name: np.abs(t.result - truth[: len(t.result)]).max() for name, (t, _) in found.items()
        },
        "settings": {name: setting for name, (_, setting) in found.items() if setting is not None},
        "sets": SETS,
        "scipy_sample": SCIPY_SAMPLE,
    }
