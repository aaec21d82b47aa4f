"""The default searches against optax's L-BFGS and Adam, on two fits and two plans.

Each is a whole call of the verb. A rival's error is its distance from the default's optimum: for a
fit, the most that an estimate differs, as a share; for a plan, that of its objective.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import optax

import hpvjax as hpv
from experiments.benchmarks.timing import timed
from hpvjax.scenario.study import Study

RIVALS = {"optax.lbfgs()": optax.lbfgs(), "optax.adam(0.05)": optax.adam(0.05)}
CHOICES = {
    "Girls": hpv.vaccination(0.9, ages=9, doses=1),
    "Older girls": hpv.vaccination(0.6, ages="10-19", doses=1, delivery=4),
    "Screening": hpv.screening(0.7, ages=[35, 45]),
    "Treatment": hpv.treatment(0.9, price=2000),
}


def jobs() -> dict[str, Callable[..., Any]]:
    guangxi, india = hpv.models.TwoSex.preset("guangxi"), Study("india")
    sexes, betas = ["female", "male"], ["beta_mf", "beta_fm"]
    survey = hpv.Observations.counts(group=sexes, positive=[107, 30], tested=[2344, 1937])
    country = hpv.models.Lifecourse.preset("duration").replace(
        steps_per_year=1, treatment_access=0.4
    )
    return {
        "two-sex fit": functools.partial(hpv.calibrate, guangxi, survey, fit=betas),
        "lifecourse fit": functools.partial(
            hpv.calibrate,
            india.surveyed, india.data, fit=india.fitted, priors=india.priors, starts=1
        ),
        "two-sex plan": functools.partial(hpv.optimise, guangxi, years=58, prevalence_below=0.0005),
        "lifecourse plan": functools.partial(
            hpv.optimise,
            country, years=10, period=5, choose=CHOICES, yearly_budget=22e6, discount=0.03,
            maximise="net_benefit", willingness_to_pay=2000,
        ),
    }  # fmt: skip


def error(found: Any, best: Any) -> float:
    if isinstance(best, hpv.Calibration):
        ratios = np.divide(list(found.estimates.values()), list(best.estimates.values()))
        return float(np.abs(ratios - 1).max())
    return abs(found.objective / best.objective - 1)


def compare(job: Callable[..., Any]) -> dict[str, Any]:
    ours = timed(job, 1)
    rivals = {name: timed(functools.partial(job, optimiser=own), 1) for name, own in RIVALS.items()}
    every = {ours.result.optimiser: ours} | rivals
    return {
        "speedup": {name: own.seconds / ours.seconds for name, own in rivals.items()},
        "seconds": {name: own.seconds for name, own in every.items()},
        "compile_seconds": {name: own.compile_seconds for name, own in every.items()},
        "errors": {name: error(own.result, ours.result) for name, own in rivals.items()},
        "converged": {name: own.result.converged for name, own in every.items()},
    }


def run() -> dict[str, Any]:
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    return {name: compare(job) for name, job in jobs().items()}
