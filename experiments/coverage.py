"""Do 90% posterior intervals hold the truth 90% of the time, over simulated Liuzhou surveys?"""

import warnings

import numpy as np

import hpvjax as hpv
from experiments.common import Experiment

SURVEYS, TESTED = 400, [2344, 1937]


def exact_coverage(shares: np.ndarray, surveys: np.ndarray) -> np.ndarray:
    """The same for the exact posterior under flat priors, by importance sampling in prevalence."""

    def rates(prevalence: np.ndarray) -> np.ndarray:
        """The steady state's two transmission rates, each up to a constant."""
        return prevalence / (1 - prevalence) / prevalence[..., ::-1]

    rng, held = np.random.default_rng(1), []
    for positive in surveys:
        draws = rng.beta(positive + 1, TESTED - positive + 1, (20_000, 2))
        jacobian = (rates(draws) / draws).prod(axis=1) * (1 / (1 - draws).prod(axis=1) - 1)
        below = jacobian @ (rates(draws) < rates(shares)) / jacobian.sum()
        held.append((below > 0.05) & (below < 0.95))
    return np.mean(held, axis=0)


def main() -> None:
    study = Experiment("coverage")
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    truth = hpv.models.TwoSex.preset("liuzhou")
    shares = np.asarray(hpv.equilibrium(truth).outputs["prevalence"][:2])
    surveys = np.random.default_rng(0).binomial(TESTED, shares, (SURVEYS, 2))
    for name, share in zip(("beta_mf", "beta_fm"), exact_coverage(shares, surveys), strict=True):
        study.compare(f"exact, {name}", 0.9, share, "what these surveys allow")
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
