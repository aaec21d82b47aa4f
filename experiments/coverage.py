"""Do 90% posterior intervals hold the truth 90% of the time, over simulated Liuzhou surveys?"""

import warnings

import numpy as np

import hpvjax as hpv
from experiments.common import Experiment

SURVEYS, TESTED = 400, [2344, 1937]


def main() -> None:
    study = Experiment("coverage")
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    truth = hpv.models.TwoSex.preset("liuzhou")
    shares = np.asarray(hpv.equilibrium(truth).outputs["prevalence"][:2])
    surveys = np.random.default_rng(0).binomial(TESTED, shares, (SURVEYS, 2))
    for method in ("laplace", "nuts"):
        held: dict[str, list[bool]] = {"beta_mf": [], "beta_fm": []}
        for seed, positive in enumerate(surveys):
            data = hpv.Observations.counts(
                group=["female", "male"], positive=positive, tested=TESTED
            )
            fit = hpv.calibrate(
                truth, data, fit=list(held), posterior=method, draws=2000, warmup=200, key=seed
            )
            for name, (low, high) in fit.posterior.intervals(0.9).items():
                held[name].append(low <= float(truth.value(name)) <= high)
        for name, hits in held.items():
            study.compare(
                f"{method}, {name}",
                0.9,
                np.mean(hits),
                f"standard error {np.sqrt(0.09 / SURVEYS):.3f}",
            )
    study.finish()


if __name__ == "__main__":
    main()
