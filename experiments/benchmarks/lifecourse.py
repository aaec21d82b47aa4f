"""Calibrating the India example, against SciPy's `least_squares` and Optuna's TPE, as HPVsim uses.

SciPy gets the same model, compiled with the same options, with its exact Jacobian, and residuals
whose squares sum to our loss. Each of its methods that suits is timed. It is also run with its own
finite differences, as most users would run it.

All minimise the same loss from the same first guess, as one search. Optuna searches
each prior's central 99%, on the scale that `calibrate` uses, widened with hindsight to hold the
guess and the optimum. It has reached the same quality once it is within one unit of log posterior
of the gradient fit. If it has not by the time limit, the speed-up is a lower bound.
"""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optuna
from scipy import optimize

import hpvjax as hpv
from experiments.benchmarks.timing import in_turn, once, timed
from hpvjax.inference.observations import Kind
from hpvjax.runtime.programs import compiled
from hpvjax.scenario.study import Study

LIMIT_SECONDS = 20.0
CLOSE_ENOUGH = 1.0


def with_scipy(problem: Any, first: np.ndarray) -> dict[str, Callable[[], float]]:
    """Each way to fit, as a function that returns the loss that it reaches."""
    key, z = jax.random.key(0), np.asarray(first)
    sizes, values = problem.likelihood.sizes, problem.likelihood.values
    shares = (
        np.array([Kind.CATEGORY is kind for kind in problem.likelihood.kinds])
        @ problem.likelihood.rows
    )
    penalty = jax.jit(lambda z: problem.penalty(z))
    centre = optimize.minimize(penalty, z, jac=jax.jit(jax.grad(penalty)), tol=1e-12).x
    floor = float(penalty(centre))

    def residuals(z: Any) -> Any:
        predicted = problem.predict(z, key)[0]

        def misfit(p: Any) -> Any:
            # Terms that sum to 0 over a sample's categories make each one's misfit positive.
            return problem.likelihood.misfit(p)[0] + jnp.where(shares, sizes * p - values, 0)

        by_row, slope = jax.jvp(misfit, (predicted,), (jnp.ones_like(predicted),))
        by_prior = jax.vmap(penalty)(centre + jnp.diag(z - centre)) - floor
        halves = jnp.maximum(jnp.concatenate([by_row, by_prior]), 0) + 1e-14
        return jnp.where(jnp.concatenate([slope, z - centre]) < 0, -1, 1) * jnp.sqrt(2 * halves)

    value, jacobian = (compiled(each).executable(z) for each in (residuals, jax.jacfwd(residuals)))

    def fit(jac: Any, method: str = "trf") -> float:
        return optimize.least_squares(value, z + 1e-3, jac, method=method, x_scale=1.0).cost + floor

    return {
        "least_squares, lm": functools.partial(fit, jacobian, "lm"),
        "least_squares, trf": functools.partial(fit, jacobian),
        "least_squares, differences": functools.partial(fit, "2-point"),
    }


def run(limit: float = LIMIT_SECONDS) -> dict[str, Any]:
    india = Study("india")

    def calibrate() -> hpv.Calibration:
        with warnings.catch_warnings(action="ignore", category=hpv.HpvjaxWarning):
            options = {"fit": india.fitted, "priors": india.priors, "starts": 1}
            return hpv.calibrate(india.surveyed, india.data, **options)

    ours = timed(calibrate, repeats=1)
    problem = ours.result._problem
    names, place = problem.names, problem.scale.from_natural
    loss = jax.jit(lambda z: problem.loss(z, jax.random.key(0)))
    best, loss_compile_seconds = once(lambda: float(loss(ours.result._z)))
    central = place(np.array([p.to_scipy().interval(0.99) for p in problem.priors]).T)
    first = place(np.array([india.model.value(name) for name in names]))
    low, high = np.sort([*central, first, ours.result._z], axis=0)[[0, -1]]

    rivals = with_scipy(problem, first)
    again, *theirs = in_turn(calibrate, *rivals.values(), rounds=8)
    ours, by_scipy = ours._replace(seconds=again.seconds), dict(zip(rivals, theirs, strict=True))

    def objective(trial: optuna.Trial) -> float:
        z = [trial.suggest_float(*span) for span in zip(names, low, high, strict=True)]
        value = float(loss(np.array(z)))
        if value <= best + CLOSE_ENOUGH:
            trial.study.stop()
        return value

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    search = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    search.enqueue_trial(dict(zip(names, first.tolist(), strict=True)))
    start = time.perf_counter()
    search.optimize(objective, timeout=limit)
    seconds = time.perf_counter() - start
    cold = (seconds + loss_compile_seconds) / (ours.seconds + ours.compile_seconds)
    return {
        "speedup": {"optuna": seconds / ours.seconds}
        | {name: fit.seconds / ours.seconds for name, fit in by_scipy.items()},
        "lower_bound": search.best_value > best + CLOSE_ENOUGH,
        "speedup_with_compilation": {"optuna": cold},
        "seconds": {"hpvjax": ours.seconds, "optuna": seconds},
        "compile_seconds": {"hpvjax": ours.compile_seconds, "optuna": loss_compile_seconds},
        "errors": {"optuna": search.best_value - best}
        | {name: fit.result - best for name, fit in by_scipy.items()},
        "loss": {
            "first_guess": search.trials[0].value,
            "hpvjax": best,
            "optuna": search.best_value,
        },
        "converged": ours.result.converged,
        "parameters": len(names),
        "optuna_trials": len(search.trials),
    }
