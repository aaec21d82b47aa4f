"""Effective posterior draws a second, against emcee over the same model in SciPy.

Six two-sex parameters are fitted to 20 years of surveys under vaccination, with the same priors.
Each side's time includes its warm-up, and ArviZ measures both sides' bulk effective sample size.
"""

import functools
import multiprocessing
from typing import Any

import emcee
import numpy as np
from scipy import integrate, special, stats

YEARS, TESTED, COVERAGE = np.arange(0.0, 21, 2), 4000, (0.6, 0.0)
MEDIANS = {
    "beta_mf": 3.3,
    "beta_fm": 0.7,
    "clearance_f": 1.0,
    "clearance_m": 1.85,
    "exit_rate": 0.025,
}
SIGMAS = np.array([0.4, 0.4, 0.15, 0.1, 0.2])
EFFICACY_PRIOR, RATIO = (18.0, 2.0), 387_463 / 340_998
WALKERS, STEPS, BURN_IN = 24, 4000, 500


def predict(z: np.ndarray, solver: str = "odeint") -> np.ndarray | None:
    """Prevalence by year and sex, for log rates and logit efficacy. `None` if not endemic."""
    beta_mf, beta_fm, clearance_f, clearance_m, leaving = np.exp(z[:5]).tolist()
    efficacy = float(special.expit(z[5]))
    to_f, to_m, out_f, out_m = (
        beta_mf * RATIO,
        beta_fm / RATIO,
        clearance_f + leaving,
        clearance_m + leaving,
    )
    if (squared := to_f * to_m / (out_f * out_m)) <= 1:
        return None

    def slopes(y: np.ndarray, _: float) -> tuple[float, float, float]:
        vaccinated, women, men = y.tolist()
        return (
            leaving * (COVERAGE[0] - vaccinated) - (1 - efficacy) * to_f * men * vaccinated,
            to_f * men * (1 - women - efficacy * vaccinated) - out_f * women,
            to_m * women * (1 - men) - out_m * men,
        )

    start = [0, (squared - 1) / (squared + to_m / out_m), (squared - 1) / (squared + to_f / out_f)]
    if solver == "solve_ivp":
        options = {"t_eval": YEARS, "rtol": 1e-6, "atol": 1e-9}
        return (
            integrate.solve_ivp(
                lambda t, y: slopes(y, t), YEARS[[0, -1]], start, "LSODA", **options
            )
            .y[1:]
            .T
        )
    return integrate.odeint(slopes, start, YEARS, rtol=1e-6, atol=1e-9)[:, 1:]


def log_posterior(z: np.ndarray, positive: np.ndarray, solver: str = "odeint") -> float:
    if (shares := predict(z, solver)) is None or shares.min() <= 0:
        return -np.inf
    prior = -0.5 * np.sum(((z[:5] - np.log(list(MEDIANS.values()))) / SIGMAS) ** 2)
    prior += EFFICACY_PRIOR[0] * special.log_expit(z[5]) + EFFICACY_PRIOR[1] * special.log_expit(
        -z[5]
    )
    return prior + np.sum(positive * np.log(shares) + (TESTED - positive) * np.log1p(-shares))


def with_emcee(
    positive: np.ndarray, centre: np.ndarray, seed: int, solver: str, steps: int
) -> np.ndarray:
    """Walkers by draws by parameters. Differential evolution mixes best on this ridge.

    Its snooker move is left out: with it, emcee 3.1's spreads here are a tenth too narrow.
    """
    np.random.seed(seed)
    moves = emcee.moves.DEMove()
    sampler = emcee.EnsembleSampler(WALKERS, 6, log_posterior, args=(positive, solver), moves=moves)
    sampler.run_mcmc(centre + 0.003 * np.random.normal(size=(WALKERS, 6)), steps)
    return sampler.get_chain(discard=BURN_IN).swapaxes(0, 1)


def run() -> dict[str, Any]:
    # Imported here, so that emcee's worker processes do not load JAX.
    import arviz

    import hpvjax as hpv
    from experiments.benchmarks.timing import once, timed
    from hpvjax.runtime.resources import cores

    truth = np.append(np.log(list(MEDIANS.values())), special.logit(0.9))
    positive = np.random.default_rng(0).binomial(TESTED, predict(truth))
    data = hpv.Observations.counts(
        group=["female", "male"] * YEARS.size,
        year=np.repeat(YEARS, 2),
        positive=positive.ravel(),
        tested=TESTED,
    )
    priors: dict[str, Any] = {
        n: hpv.priors.LogNormal(m, s) for (n, m), s in zip(MEDIANS.items(), SIGMAS, strict=True)
    }
    priors["efficacy"] = hpv.priors.Beta(*EFFICACY_PRIOR)
    model, programme = hpv.models.TwoSex(**MEDIANS), hpv.Programme.constant(female=COVERAGE[0])

    def ours(method: str) -> Any:
        return hpv.calibrate(
            model,
            data,
            fit=list(priors),
            priors=priors,
            programme=programme,
            posterior=method,
            draws=20_000,
            chains=4 * cores(),
            warmup=300,
        )

    timings = {method: timed(functools.partial(ours, method), 1) for method in ("rto", "nuts")}
    draws = {}
    for method, timing in timings.items():
        natural = np.stack(list(timing.result.posterior.draws.values()), axis=-1)
        draws[method] = np.concatenate(
            [np.log(natural[..., :5]), special.logit(natural[..., 5:])], -1
        )
    # One independent ensemble for each core, which wastes nothing on communication.
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        pool.starmap(log_posterior, [(truth, positive)] * 50 * cores(), chunksize=1)

        def sample(solver: str, steps: int) -> tuple[Any, float]:
            jobs = [(positive, truth, seed, solver, steps) for seed in range(cores())]
            return once(lambda: pool.starmap(with_emcee, jobs, chunksize=1))

        chains, emcee_seconds = sample("odeint", STEPS)
        # The same chain through solve_ivp, so a tenth of it gives its cost.
        slow_seconds = 10 * sample("solve_ivp", STEPS // 10)[1]
    draws["emcee"] = np.concatenate(chains)
    seconds = {name: t.seconds for name, t in timings.items()} | {"emcee": emcee_seconds}
    effective = {
        name: min(float(arviz.ess(d[..., i])) for i in range(6)) for name, d in draws.items()
    }
    rates = {name: effective[name] / seconds[name] for name in draws}
    rates["emcee_solve_ivp"] = effective["emcee"] / slow_seconds
    flat = {name: d.reshape(-1, 6) for name, d in draws.items()}
    return {
        "speedup": {
            f"{method} against {other}": rates[method] / rates[other]
            for method in timings
            for other in ("emcee_solve_ivp", "emcee")
        },
        "effective_draws_a_second": rates,
        "seconds": seconds,
        "compile_seconds": {name: t.compile_seconds for name, t in timings.items()},
        "errors": {
            method: {
                "largest_difference_of_means_in_sd": np.max(
                    np.abs(flat[method].mean(0) - flat["emcee"].mean(0)) / flat["emcee"].std(0)
                ),
                "largest_relative_difference_of_sd": np.max(
                    np.abs(flat[method].std(0) / flat["emcee"].std(0) - 1)
                ),
                "largest_kolmogorov_distance": stats.ks_2samp(
                    flat[method], flat["emcee"], method="asymp"
                ).statistic.max(),
            }
            for method in timings
        },
    }
