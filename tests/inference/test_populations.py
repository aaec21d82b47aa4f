import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import hpvjax as hpv
from hpvjax import Observations
from hpvjax.runtime.checkpoint import Checkpoint

SEEN, ERRORS = np.array([5.9, 5.2, 4.1, 5.0, 4.6, 5.4]), np.array([0.4, 0.3, 0.5, 0.2, 0.3, 0.6])
LEVELS = {
    name: Observations.estimates(quantity="cancer_cases", value=value, sd=sd)
    for name, value, sd in zip("abcdef", SEEN, ERRORS, strict=True)
}


class Level(hpv.models.TwoSex):
    """Predicts its parameter, so that pooling has a closed form."""

    level: float = hpv.parameter(4.0, unit="cases", description="Seen", bounds=(-np.inf, np.inf))

    def measure(self, outputs, selections):
        return jnp.full(len(selections), self.level)


def test_pooling_matches_the_closed_form():
    def centre(spread):
        return np.average(SEEN, weights=1 / (ERRORS**2 + spread**2))

    def marginal(spread):
        total = ERRORS**2 + spread**2
        fit = stats.norm.logpdf(SEEN, centre(spread), np.sqrt(total)).sum()
        return fit - np.log(np.sum(1 / total)) / 2 + stats.halfnorm.logpdf(spread, scale=2)

    spread = np.exp(optimize.minimize_scalar(lambda s: -marginal(np.exp(s)) - s).x)
    own = (SEEN / ERRORS**2 + centre(spread) / spread**2) / (ERRORS**-2 + spread**-2)
    fit = hpv.calibrate(Level(), LEVELS, fit="level", pooled={"level": 2.0})
    assert fit.converged and not fit.cautions()
    assert list(fit.estimates.values()) == pytest.approx([centre(spread), spread, *own], rel=2e-3)

    grid = np.linspace(0.001, 6, 2000)
    weights = np.exp([marginal(s) for s in grid])
    moments = [1 / np.sum(1 / (ERRORS**2 + s**2)) + (centre(s) - centre(spread)) ** 2 for s in grid]
    exact = np.sqrt(np.average(moments, weights=weights))
    assert np.diff(fit.intervals["level centre"]) / 3.92 == pytest.approx(exact, rel=0.15)

    problem = hpv.fit_problem(Level(), LEVELS, fit="level", pooled={"level": 2.0})
    density = stats.norm.logpdf(SEEN, own, ERRORS).sum() + stats.norm.logpdf(own, 5, 0.3).sum()
    density += stats.norm.logpdf(0.3, 0, 2) + np.log(0.3)
    assert jax.jit(problem.log_density)(np.array([5, np.log(0.3), *own])) == pytest.approx(density)


def test_a_shared_value_is_the_weighted_mean_and_a_misfit_widens_it():
    fit = hpv.calibrate(Level(), LEVELS, fit="level")
    assert fit.estimates["level"] == pytest.approx(np.average(SEEN, weights=ERRORS**-2))
    assert np.diff(fit.intervals["level"]) == pytest.approx(3.92 / np.sum(ERRORS**-2) ** 0.5, 1e-3)
    apart = {
        name: Observations.estimates(quantity="cancer_cases", value=value, sd=0.1)
        for name, value in (("a", 4), ("b", 6))
    }
    with pytest.warns(hpv.HpvjaxWarning, match="misses the data|separate or pooled") as said:
        poor = hpv.calibrate(Level(), apart, fit="level")
    assert len(said) == 2
    assert poor.intervals["level"] == pytest.approx((5 - 1.96, 5 + 1.96), abs=1e-3)


def test_a_pooled_posterior_matches_quadrature_and_resumes(tmp_path, monkeypatch):
    sd = 0.1
    data = {
        name: Observations.estimates(quantity="cancer_cases", value=value, sd=sd)
        for name, value in zip("abcdef", SEEN, strict=True)
    }
    options = {"fit": "level", "pooled": "level", "posterior": "nuts", "checkpoint": tmp_path}
    options |= {"draws": 2000, "warmup": 300}
    fit = hpv.calibrate(Level(), data, **options)
    spreads = np.linspace(0.01, 4, 800)
    variance = spreads**2 + sd**2
    weights = stats.halfnorm.pdf(spreads) * variance**-2.5 * np.exp(-3 * SEEN.var() / variance)
    draws = fit.posterior.draws
    assert draws["level spread"].mean() == pytest.approx(np.average(spreads, 0, weights), rel=0.05)
    assert draws["level centre"].std() == pytest.approx(
        np.average(variance / 6, 0, weights) ** 0.5, rel=0.1
    )
    assert float(fit.ensembles["c"][7].level) == draws["level in c"][0, 7]
    assert fit.charts() and "level in c" in fit.to_xarray() and "6 populations" in repr(fit)

    monkeypatch.setattr(Checkpoint, "save", None)
    assert hpv.calibrate(Level(), data, **options).intervals == fit.intervals
    for use in (lambda: hpv.simulate(fit, years=1), lambda: hpv.profile(fit)):
        with pytest.raises(hpv.InputError, match="population"):
            use()


def test_a_shared_value_s_laplace_posterior_is_exact():
    fit = hpv.calibrate(Level(), LEVELS, fit="level", posterior="laplace")
    assert fit.posterior.efficiency == pytest.approx(1)
    assert fit.posterior.draws["level"].std() == pytest.approx(np.sum(ERRORS**-2) ** -0.5, 0.05)


@pytest.mark.parametrize("optimiser", [None, optax.lbfgs()])
def test_shared_and_separate_values_are_recovered(liuzhou, optimiser):
    truths = {"north": liuzhou.replace(beta_mf=3.0), "south": liuzhou.replace(beta_mf=3.6)}
    data = {}
    for name, truth in truths.items():
        shares = np.array([hpv.equilibrium(truth).prevalence[sex] for sex in truth.groups])
        data[name] = Observations.counts(group=truth.groups, positive=3000 * shares, tested=3000)
    options = {"fit": ["beta_mf", "beta_fm"], "separate": "beta_mf", "optimiser": optimiser}
    fit = hpv.calibrate(liuzhou.replace(beta_fm=1.5), data, starts=2, **options)
    assert list(fit.estimates.values()) == pytest.approx([3, 3.6, float(liuzhou.beta_fm)], rel=1e-3)
    assert fit.converged and fit.models["south"].beta_mf == pytest.approx(3.6, rel=1e-3)
    assert list(fit.to_dataframe("fit")["population"]) == ["north"] * 2 + ["south"] * 2
    assert len(fit.charts()) == 2 and "beta_mf in north" in repr(fit)


def test_a_spread_from_simulated_surveys_matches_quadrature(liuzhou):
    def women(logs):
        found = hpv.equilibrium(liuzhou.replace(beta_mf=np.exp(logs)))
        return np.asarray(found.prevalence["female"])

    rng = np.random.default_rng(0)
    positive = rng.binomial(60, women(rng.normal(np.log(4), 0.12, 20)))
    data = {
        f"place {i}": Observations.counts(group="female", positive=k, tested=60)
        for i, k in enumerate(positive)
    }
    fit = hpv.calibrate(liuzhou, data, fit="beta_mf", pooled="beta_mf", starts=2)
    grid, centres = np.linspace(0.5, 2.5, 400), np.linspace(1.1, 1.7, 60)
    chances = stats.binom.pmf(positive[None], 60, women(grid)[:, None])

    def marginal(log):
        each = stats.norm.pdf(grid[None], centres[:, None], np.exp(log)) @ chances
        return np.log(each.prod(axis=1).sum()) + stats.halfnorm.logpdf(np.exp(log)) + log

    exact = np.exp(optimize.minimize_scalar(lambda s: -marginal(s), bounds=(-4, 0)).x)
    assert fit.estimates["beta_mf spread"] == pytest.approx(exact, rel=0.1)
    for name, truth in (("centre", 4), ("spread", 0.12)):
        assert fit.intervals[f"beta_mf {name}"][0] < truth < fit.intervals[f"beta_mf {name}"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separate": "beta_fm"}, "not fitted"),
        ({"separate": "beta_mf", "pooled": "beta_mf"}, "both"),
        ({"pooled": {"beta_mf": 0}}, "above 0"),
        ({"pooled": 3}, "must name"),
        ({"programme": {"a": None}}, "same populations"),
        ({"posterior": "rto"}, "nuts"),
        ({"posterior": "laplace", "pooled": "beta_mf"}, "nuts"),
    ],
)
def test_bad_requests_name_the_fix(liuzhou, survey, options, message):
    with pytest.raises((hpv.InputError, hpv.NotSupportedError), match=message):
        hpv.calibrate(liuzhou, {"a": survey, "b": survey}, fit="beta_mf", **options)
