"""Tries every method on every model at a small size, or on the models named as arguments."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import hpvjax as hpv
from experiments.common import Experiment

SMALL = {"network": {"replicates": 4, "burn_in": 5, "horizon": 10}}


def methods(model: hpv.Model) -> dict[str, Callable[[], Any]]:
    # The network's transmission is saturated, so small changes to it do nothing.
    prefix = "clearance" if model.stochastic else "beta"
    group, name = model.groups[0], next(p for p in model.parameters() if p.startswith(prefix))
    value, some = float(model.value(name)), hpv.Programme.constant(coverage={model.groups[0]: 0.3})
    nearby, supply = value * np.array([0.97, 1.0, 1.03]), 0.5 * float(model.cohorts()[0])
    span, pair = {name: (nearby[0], nearby[-1])}, model.groups[:2]
    prevalence = float(hpv.equilibrium(model).value())
    data = hpv.Observations.counts(positive=1000 * prevalence, tested=1000)
    prior = {name: hpv.priors.LogNormal(value, 0.2)}
    fitting = {"fit": name, "priors": prior, "starts": 1, "draws": 400, "chains": 2, "warmup": 100}
    return {
        "simulate": lambda: hpv.simulate(
            hpv.Ensemble.from_values(model, {name: nearby}), some, years=10
        ),
        "equilibrium": lambda: hpv.equilibrium(model, some),
        "r0": lambda: hpv.r0(model, some),
        "critical_coverage": lambda: hpv.critical_coverage(model, group),
        "stability": lambda: hpv.stability(model),
        "sweep": lambda: hpv.sweep(model, {name: nearby}, some, years=10),
        "sensitivity": lambda: hpv.sensitivity(model, some, vary=span, samples=32, years=10),
        "calibrate, Laplace": lambda: hpv.calibrate(model, data, posterior="laplace", **fitting),
        "calibrate, NUTS": lambda: hpv.calibrate(model, data, posterior="nuts", **fitting),
        "rejection_sample": lambda: hpv.rejection_sample(model, data, fit=span, samples=16),
        "allocate": lambda: hpv.allocate(model, minimise="prevalence", doses=supply, groups=pair),
        "marginal_benefit": lambda: hpv.marginal_benefit(model, minimise="prevalence"),
        "optimise": lambda: hpv.optimise(
            model,
            minimise="infections",
            years=20,
            period=10,
            yearly_doses=supply,
            groups=pair,
            starts=1,
        ),
        "cost_effectiveness": lambda: hpv.cost_effectiveness(
            model, {"None": hpv.Programme(), "Some": some}, years=20
        ),
    }


def verdict(result: Any) -> str:
    if not isinstance(result, hpv.Result):
        return "NaN" if np.isnan(jax.tree.leaves(result)).any() else "works"
    result.to_dataframe(), result.to_xarray(), result.plot(), repr(result)
    sound = all(np.all(getattr(result, flag, True)) for flag in ("ok", "converged", "feasible"))
    return "works" if sound else " ".join(result.cautions())


def main() -> None:
    study = Experiment("methods")
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    for name in sys.argv[1:] or hpv.models.NAMES:
        model = hpv.models.named(name).preset().replace(**SMALL.get(name, {}))
        for method, call in methods(model).items():
            start = time.perf_counter()
            try:
                outcome = verdict(call())
            except hpv.NotSupportedError as error:
                outcome = str(error)
            print(f"{name}, {method}: {outcome} ({time.perf_counter() - start:.0f} s)", flush=True)
            study.compare(f"{name}, {method}", None, None, outcome)
        jax.clear_caches()
    study.finish()


if __name__ == "__main__":
    main()
