import dataclasses

import numpy as np
import pytest
from scipy import stats

import hpvjax as hpv
from hpvjax.inference.posterior.nuts import mixing

BETAS = ["beta_mf", "beta_fm"]


@pytest.fixture(scope="module")
def quadrature(liuzhou):
    """Each beta's mean and standard deviation under flat priors, on a grid along the ridge."""
    p = liuzhou.values()
    out_f, out_m = p["clearance_f"] + p["exit_rate"], p["clearance_m"] + p["exit_rate"]
    beta_mf, squared = np.meshgrid(np.linspace(1, 8, 800), np.linspace(1.02, 1.13, 400))
    beta_fm, ratio = squared * out_f * out_m / beta_mf, p["recruits_f"] / p["recruits_m"]
    women = (squared - 1) / (squared + ratio * beta_fm / out_m)
    men = (squared - 1) / (squared + beta_mf / ratio / out_f)
    weights = stats.binom.pmf(107, 2344, women) * stats.binom.pmf(30, 1937, men) / beta_mf
    means = [np.average(beta, weights=weights) for beta in (beta_mf, beta_fm)]
    spreads = [
        np.average((b - m) ** 2, weights=weights) ** 0.5
        for b, m in zip((beta_mf, beta_fm), means, strict=True)
    ]
    return np.array(means), np.array(spreads)


@pytest.fixture(scope="module")
def nuts(liuzhou, survey):
    return hpv.calibrate(liuzhou, survey, fit=BETAS, posterior="nuts", draws=6000)


def test_nuts_agrees_with_quadrature(nuts, quadrature):
    (means, spreads), posterior = quadrature, nuts.posterior
    draws = np.array([values.ravel() for values in posterior.draws.values()])
    error = spreads / np.sqrt(list(posterior.effective_draws.values()))
    assert np.all(np.abs(draws.mean(axis=1) - means) < 4 * error)
    np.testing.assert_allclose(draws.std(axis=1), spreads, rtol=0.06)
    assert nuts.converged and not posterior.cautions()
    low, high = posterior.predictive
    assert np.all((low < nuts.data.table()["observed"]) & (nuts.data.table()["observed"] < high))


def test_laplace_is_close_to_quadrature(liuzhou, survey, quadrature):
    posterior = hpv.calibrate(liuzhou, survey, fit=BETAS, posterior="laplace").posterior
    draws = np.array([values.ravel() for values in posterior.draws.values()])
    assert np.all(np.abs(draws.mean(axis=1) - quadrature[0]) < 0.2 * quadrature[1])
    np.testing.assert_allclose(draws.std(axis=1), quadrature[1], rtol=0.1)
    assert posterior.efficiency > 0.9


def test_refitting_agrees_with_quadrature(liuzhou, survey, quadrature):
    posterior = hpv.calibrate(liuzhou, survey, fit=BETAS, posterior="rto", draws=4000).posterior
    draws = np.array([values.ravel() for values in posterior.draws.values()])
    assert np.all(np.abs(draws.mean(axis=1) - quadrature[0]) < 4 * quadrature[1] / 4000**0.5)
    np.testing.assert_allclose(draws.std(axis=1), quadrature[1], rtol=0.05)
    members = posterior.ensemble
    assert members.mean(members.batches[0].values["beta_mf"]) == pytest.approx(draws[0].mean())


def test_refitting_follows_a_curved_ridge_that_laplace_misses(liuzhou, quiet):
    """One survey fixes one curve through two betas. The reference weighs draws from the prior."""
    women = hpv.Observations.counts(group="female", positive=300, tested=2000)
    priors = dict(
        zip(BETAS, (hpv.priors.LogNormal(3, 0.7), hpv.priors.LogNormal(0.8, 0.7)), strict=True)
    )
    beta_mf, beta_fm = (p.to_scipy().rvs(10**6, i) for i, p in enumerate(priors.values()))
    p = liuzhou.values()
    out_f, out_m = p["clearance_f"] + p["exit_rate"], p["clearance_m"] + p["exit_rate"]
    squared = beta_mf * beta_fm / (out_f * out_m)
    share = (squared - 1) / (squared + p["recruits_f"] / p["recruits_m"] * beta_fm / out_m)
    weights = stats.binom.pmf(300, 2000, share.clip(0))
    options = {"fit": BETAS, "priors": priors, "draws": 4000}
    refits, normal = (
        hpv.calibrate(liuzhou, women, posterior=m, **options).posterior for m in ("rto", "laplace")
    )
    exact = np.quantile(beta_fm, [0.025, 0.975], weights=weights, method="inverted_cdf")
    assert refits.intervals()["beta_fm"] == pytest.approx(exact, rel=0.06)
    assert refits.efficiency > 0.8 > normal.efficiency


def test_diagnostics_agree_with_arviz(nuts):
    arviz = pytest.importorskip("arviz")
    exported = nuts.posterior.to_arviz()
    for name in BETAS:
        assert nuts.posterior.r_hat[name] == pytest.approx(
            float(arviz.rhat(exported)[name]), abs=2e-3
        )
        assert nuts.posterior.effective_draws[name] == pytest.approx(
            float(arviz.ess(exported)[name]), rel=0.05
        )


def test_chains_that_did_not_mix_give_no_confident_summary(nuts):
    apart = np.random.default_rng(0).normal(size=(4, 1500, 2)) + np.arange(4)[:, None, None]
    r_hat = dict(zip(BETAS, mixing(apart)[0].tolist(), strict=True))
    stuck = dataclasses.replace(nuts, posterior=dataclasses.replace(nuts.posterior, r_hat=r_hat))
    assert not stuck.converged and "did not mix" in repr(stuck) and "95%" not in repr(stuck)
    assert stuck.summary()["intervals"] is None and "means" not in stuck.summary()["posterior"]
    assert np.isnan(stuck.posterior.intervals()["beta_mf"]).all()
    with pytest.raises(hpv.InputError, match="Take more draws"):
        hpv.simulate(stuck, years=1)


def test_a_robust_schedule_achieves_its_chance_on_fresh_draws(nuts, guangxi, quiet):
    carried = nuts.ensemble.replace(
        **{n: guangxi.value(n) for n in ("exit_rate", "recruits_f", "recruits_m")}
    )
    seen, fresh = carried.take(np.arange(4000)), carried.take(np.arange(4000, 6000))
    schedule = hpv.optimise(
        seen, years=30, period=5, prevalence_below=0.002, probability=0.95, starts=1
    )
    assert schedule.feasible and schedule.converged
    values = {name: np.asarray(column) for name, column in fresh.batches[0].values.items()}
    achieved = np.mean(hpv.sweep(fresh.model, values, schedule, years=30)["prevalence"] <= 0.002)
    # Both the level that the optimiser chose and each measurement rest on 2,000 draws.
    assert [achieved, schedule.probability] == pytest.approx(
        [0.95, 0.95], abs=3 * np.sqrt(2 * 0.0475 / 2000)
    )
    assert 0.35 < schedule.alternatives["Point estimate"].probability < 0.65
    assert schedule.summary()["extra_doses"] > 0
