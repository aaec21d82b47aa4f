import numpy as np
import pytest
from scipy import stats

import hpvjax as hpv
from hpvjax import Observations, Programme, priors
from hpvjax.inference.likelihood import Likelihood, perfect_log_likelihood
from tests.two_sex_reference import replay

BETAS = ["beta_mf", "beta_fm"]


def closed_betas(p, women, men):
    """The equilibrium conditions, solved for the two rates."""
    ratio = p["recruits_f"] * women / (p["recruits_m"] * men)
    leaving = [p["clearance_f"] + p["exit_rate"], p["clearance_m"] + p["exit_rate"]]
    return np.array([leaving[0] * ratio / (1 - women), leaving[1] / ratio / (1 - men)])


def test_estimates_and_standard_errors_match_the_closed_form(liuzhou, survey):
    fit = hpv.calibrate(liuzhou.replace(beta_mf=1.0, beta_fm=5.0), survey, fit=BETAS)
    shares, tested, p = np.array([107 / 2344, 30 / 1937]), np.array([2344, 1937]), liuzhou.values()
    np.testing.assert_allclose(list(fit.estimates.values()), closed_betas(p, *shares), rtol=1e-6)
    slopes = np.array(
        [
            (closed_betas(p, *shares + h) - closed_betas(p, *shares - h)) / 2e-7
            for h in 1e-7 * np.eye(2)
        ]
    )
    delta_method = np.sqrt((shares * (1 - shares) / tested) @ slopes**2)
    np.testing.assert_allclose(list(fit.standard_errors.values()), delta_method, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.binom.logpmf([107, 30], tested, shares).sum())
    assert fit.converged and not fit.cautions()


@pytest.mark.parametrize(
    ("preset", "women", "men"),
    [
        ("6-11", 32 / 2344, 23 / 1937),
        ("31", 0.008, 0.002),
        ("33", 0.009, 0.004),
        ("45", 0.004, 0.005),
        ("52", 0.066, 0.015),
        ("58", 0.035, 0.035),
    ],
)
def test_table_2_from_the_disease_free_region_without_recompiling(
    liuzhou, survey, compilations, preset, women, men
):
    hpv.calibrate(liuzhou, survey, fit=BETAS)
    printed = hpv.models.TwoSex.preset(f"liuzhou-{preset}")
    data = Observations.counts(
        group=["female", "male"], positive=[women * 2344, men * 1937], tested=[2344, 1937]
    )
    compilations.clear()
    fit = hpv.calibrate(printed.replace(beta_mf=0.1, beta_fm=0.1), data, fit=BETAS)
    assert not compilations
    assert fit.estimates == pytest.approx(
        {name: printed.values()[name] for name in BETAS}, abs=2e-4
    )


def test_bounds_hold_and_are_reported(liuzhou, survey):
    with pytest.warns(hpv.HpvjaxWarning, match="beta_mf on a bound"):
        fit = hpv.calibrate(liuzhou, survey, fit=BETAS, bounds={"beta_mf": (1, 2.5)})
    assert fit.converged and 2.499 < fit.estimates["beta_mf"] <= 2.5
    assert np.isnan(fit.standard_errors["beta_mf"])


def test_what_the_data_cannot_identify_is_named(liuzhou, survey):
    with pytest.warns(hpv.HpvjaxWarning, match="cannot identify efficacy:"):
        fit = hpv.calibrate(liuzhou, survey, fit=[*BETAS, "efficacy"])
    assert fit.standard_errors["efficacy"] == np.inf
    assert fit.standard_errors["beta_mf"] == pytest.approx(0.5923, abs=1e-3)


def test_recovers_parameters_from_surveys_over_time(guangxi):
    truth, years = guangxi.replace(beta_mf=3.3, efficacy=0.7), np.array([0, 4, 9, 15])
    prevalence = replay(truth, years, [(0.8, 0)] * 3)[0]
    data = Observations.counts(
        group=["female", "male"] * 4,
        year=np.repeat(2010 + years, 2),
        positive=5e4 * prevalence[:, :2].ravel(),
        tested=5e4,
    )
    options = {
        "fit": ["beta_mf", "efficacy"],
        "programme": Programme.constant(female=0.8),
        "starts": 2,
    }
    with pytest.raises(hpv.InputError, match="start_year"):
        hpv.calibrate(guangxi, data, **options)
    fit = hpv.calibrate(guangxi, data, start_year=2010, **options)
    assert fit.estimates == pytest.approx({"beta_mf": 3.3, "efficacy": 0.7}, rel=1e-4)
    assert [chart.x_label for chart in fit.charts()] == ["Year", "Year"]


def test_a_misfit_is_flagged(liuzhou, quiet):
    data = Observations.counts(group=["female", "female"], positive=[100, 400], tested=2000)
    assert "misses the data" in hpv.calibrate(liuzhou, data, fit="beta_mf").cautions()[0]


def test_priors_that_exclude_the_start_or_the_data(liuzhou, survey, quiet):
    narrow = {"beta_mf": priors.Uniform(5, 6), "beta_fm": priors.Uniform(0.5, 1)}
    with pytest.raises(hpv.InputError, match=r"excludes its starting value 2\.8693"):
        hpv.calibrate(liuzhou, survey, fit=BETAS, priors=narrow)
    fit = hpv.calibrate(liuzhou.replace(beta_mf=5.5), survey, fit=BETAS, priors=narrow)
    assert not fit.converged and fit.summary()["intervals"] is None
    assert "The prior for beta_mf excludes what the data need" in repr(fit)
    assert "95%" not in repr(fit)


def test_profile_intervals_match_a_brute_force_profile(liuzhou, survey):
    women, men = np.meshgrid(np.linspace(0.03, 0.065, 700), np.linspace(0.008, 0.026, 700))
    log_likelihood = stats.binom.logpmf(107, 2344, women) + stats.binom.logpmf(30, 1937, men)
    allowed = closed_betas(liuzhou.values(), women, men)[
        :, log_likelihood > log_likelihood.max() - 1.9207
    ]
    intervals = hpv.profile(hpv.calibrate(liuzhou, survey, fit=BETAS)).intervals
    np.testing.assert_allclose(
        list(intervals.values()), np.column_stack([allowed.min(1), allowed.max(1)]), rtol=3e-3
    )


def test_no_interval_is_cut_short_where_the_model_fails(liuzhou, survey, quiet):
    class Fragile(hpv.models.TwoSex):
        def baseline(self, key):
            return super().baseline(key)._replace(status=1 * (self.beta_mf > 3.3))

    model = Fragile(**liuzhou.values())
    found = hpv.profile(hpv.calibrate(model, survey, fit=BETAS), "beta_mf")
    assert found.intervals["beta_mf"] == pytest.approx((1.943, np.nan), abs=0.01, nan_ok=True)
    fit = hpv.calibrate(model, survey, fit=BETAS, posterior="rto", draws=200)
    assert not fit.converged and "The model failed in" in repr(fit)
    kept = hpv.rejection_sample(model, survey, fit={"beta_mf": (2.7, 3.4)})
    assert kept.accepted.any() and np.isnan(kept.intervals["beta_mf"]).all()
    for result in (fit, kept):
        with pytest.raises(hpv.InputError, match=r"where (it|the model) works"):
            hpv.simulate(result, years=1)


def test_every_likelihood_matches_scipy():
    data = (
        Observations.counts(positive=3, tested=40)
        + Observations.categories(group=["negative", "both", "anal"], count=[30, 0, 10])
        + Observations.events(count=[12, 0])
        + Observations.events(count=12, cv=0.5)
        + Observations.estimates(value=0.2, sd=0.05)
        + Observations.estimates(value=0.2, cv=0.3)
    )
    predicted = np.array([0.1, 0.7, 0.1, 0.2, 9, 2, 9, 0.25, 0.25])
    expected = (
        stats.binom.logpmf(3, 40, 0.1)
        + stats.multinomial.logpmf([30, 0, 10], 40, [0.7, 0.1, 0.2])
        + stats.poisson.logpmf([12, 0], [9, 2]).sum()
        + stats.nbinom.logpmf(12, 4, 4 / 13)
        + stats.norm.logpdf(0.2, 0.25, 0.05)
        + stats.lognorm.logpdf(0.2, np.sqrt(np.log(1.09)), scale=0.25)
    )
    assert perfect_log_likelihood(data) - Likelihood.of(data).misfit(predicted)[
        0
    ].sum() == pytest.approx(expected)


@pytest.mark.parametrize("kind", [priors.Normal, priors.LogNormal, priors.Beta, priors.Gamma])
@pytest.mark.parametrize("interval", [(0.817, 0.944), (0.001, 0.6)])
def test_priors_from_published_intervals(kind, interval):
    prior = kind.from_interval(*interval)
    np.testing.assert_allclose(prior.to_scipy().cdf(interval), [0.025, 0.975], atol=1e-7)
    assert prior.log_density(0.5) == pytest.approx(prior.to_scipy().logpdf(0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": ["beta_m"]}, "Did you mean 'beta_mf'"),
        ({"fit": []}, "names no parameter"),
        ({"fit": "beta_mf", "priors": {"efficacy": priors.Beta(2, 2)}}, "is not fitted"),
        ({"fit": "beta_mf", "bounds": {"beta_mf": (3, 2)}}, "rise"),
        ({"fit": "efficacy", "priors": {"efficacy": priors.Uniform(2, 3)}}, "no value"),
        ({"fit": "beta_mf", "posterior": "mcmc"}, "laplace, nuts"),
    ],
)
def test_bad_requests_name_the_fix(liuzhou, survey, options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.calibrate(liuzhou, survey, **options)
