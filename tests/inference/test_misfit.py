"""Surveys that disagree count as one small survey, whichever way the interval is found."""

import numpy as np
import pytest
from scipy import stats

import hpvjax as hpv

POSITIVE, TESTED = np.array([20, 60, 154, 194]), 2344
SURVEYS = hpv.Observations.counts(group=["female"] * 4, positive=POSITIVE, tested=TESTED)
PERFECT, POOLED = (
    stats.binom.logpmf(POSITIVE, TESTED, people / TESTED).sum()
    for people in (POSITIVE, POSITIVE.mean())
)
DISPERSION = 2 * (PERFECT - POOLED) / 3
BETA = np.linspace(2.69, 4, 5000)


def quasi_likelihood(model):
    """At each of `BETA`, by the paper's equilibrium."""
    p = model.values()
    out_f, out_m = p["clearance_f"] + p["exit_rate"], p["clearance_m"] + p["exit_rate"]
    squared = BETA * p["beta_fm"] / (out_f * out_m)
    women = (squared - 1) / (squared + p["recruits_f"] / p["recruits_m"] * p["beta_fm"] / out_m)
    return np.exp(
        (stats.binom.logpmf(POSITIVE, TESTED, women[:, None]).sum(1) - POOLED) / DISPERSION
    )


def test_the_error_is_that_of_a_quasi_binomial_and_a_good_fits_is_unchanged(guangxi, quiet):
    agreeing = hpv.Observations.counts(
        group=["female"] * 4, positive=[95, 104, 110, 119], tested=TESTED
    )
    pooled = hpv.Observations.counts(group="female", positive=428, tested=4 * TESTED)
    poor, good, one = (
        hpv.calibrate(guangxi, d, fit="beta_mf") for d in (SURVEYS, agreeing, pooled)
    )
    assert good.dispersion == 1 and poor.dispersion == pytest.approx(DISPERSION, rel=1e-3)
    assert good.intervals["beta_mf"] == pytest.approx(one.intervals["beta_mf"])
    assert poor.estimates == pytest.approx(one.estimates)
    for wide, narrow in (
        (poor.standard_errors["beta_mf"], one.standard_errors["beta_mf"]),
        (np.ptp(poor.intervals["beta_mf"]), np.ptp(one.intervals["beta_mf"])),
    ):
        assert wide / narrow == pytest.approx(DISPERSION**0.5, rel=2e-3)
    allowed = BETA[quasi_likelihood(guangxi) > np.exp(-1.9207)]
    assert hpv.profile(poor).intervals["beta_mf"] == pytest.approx(allowed[[0, -1]], abs=5e-3)


@pytest.mark.parametrize(("method", "rough"), [("laplace", 0.06), ("rto", 0.02), ("nuts", 0.03)])
def test_every_posterior_widens_the_data_and_not_the_prior(guangxi, quiet, method, rough):
    prior = hpv.priors.LogNormal(3, 0.05)
    fit = hpv.calibrate(
        guangxi, SURVEYS, fit="beta_mf", priors={"beta_mf": prior}, posterior=method
    )
    weights = quasi_likelihood(guangxi) * prior.to_scipy().pdf(BETA)
    exact = np.quantile(BETA, [0.025, 0.975], weights=weights, method="inverted_cdf")
    assert fit.intervals["beta_mf"] == pytest.approx(exact, abs=rough)
    low, high = fit.posterior.predictive
    assert np.all((low <= POSITIVE / TESTED) & (high > POSITIVE / TESTED))
