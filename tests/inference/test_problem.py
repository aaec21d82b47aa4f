import tarfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import hpvjax as hpv
from hpvjax import Observations, Programme, priors
from hpvjax.inference import search
from hpvjax.runtime import programs
from hpvjax.runtime.cache import Cache
from tests.cases import cases
from tests.two_sex_reference import replay

BETAS = ["beta_mf", "beta_fm"]
STORED = Path(__file__).parents[1] / "io" / "stored"


def test_the_density_is_scipys_with_the_jacobian(guangxi):
    years, positive = np.array([0, 4, 9]), np.array([110, 90, 70])
    data = Observations.counts(group="female", year=2010 + years, positive=positive, tested=2000)
    problem = hpv.fit_problem(
        guangxi, data, fit=["beta_mf", "efficacy"], programme=Programme.constant(female=0.8),
        priors={"beta_mf": priors.LogNormal(3, 0.4)}, bounds={"efficacy": (0.5, 1)},
        start_year=2010,
    )  # fmt: skip
    z = np.array([1.07, 0.4])
    beta, share = np.exp(z[0]), special.expit(z[1])
    model = guangxi.replace(beta_mf=beta, efficacy=0.5 + share / 2)
    assert problem.model(z).values() == pytest.approx(model.values())
    women = replay(model, years, [(0.8, 0)] * 2)[0][:, 0]
    likelihood = stats.binom.logpmf(positive, 2000, women).sum()
    rest = stats.lognorm.logpdf(beta, 0.4, scale=3) + np.log(beta * share * (1 - share) / 2)
    assert problem.log_likelihood(z) == pytest.approx(likelihood, abs=2e-3)
    assert problem.log_density(z) - problem.log_likelihood(z) == pytest.approx(rest)
    with pytest.raises(hpv.InputError, match=r"must have shape \(2,\)"):
        problem.log_density(np.zeros((3, 2)))


@cases("two-sex", "lifecourse")
def test_every_transformation_agrees_with_differences(case):
    year = getattr(case.model, "start_year", 2020)
    data = Observations.counts(positive=[90, 60], tested=1000, year=[year - 1, year + 2])
    options = {"programme": case.history(), "start_year": float(year)}
    problem = hpv.fit_problem(case.model, data, fit=case.varied, **options)

    @jax.jit
    def everything(problem, z):
        f = problem.log_density
        return jax.vmap(lambda z: (f(z), jax.grad(f)(z)[0], jax.hessian(f)(z)[0, 0]))(z)

    near = problem.start[None] + np.array([[-1e-4], [0], [1e-4]])
    value, slope, bend = jax.device_get(everything(problem, near))
    assert slope[1] == pytest.approx((value[2] - value[0]) / 2e-4, rel=1e-4)
    assert bend[1] == pytest.approx((slope[2] - slope[0]) / 2e-4, rel=1e-4)


def test_blackjax_finds_our_posterior(liuzhou, survey):
    import blackjax

    given = {"fit": BETAS, "priors": dict.fromkeys(BETAS, priors.LogNormal(1.5, 1))}
    fit = hpv.calibrate(liuzhou, survey, posterior="rto", draws=1000, **given)
    problem, z = hpv.fit_problem(liuzhou, survey, **given), fit.problem.start
    np.testing.assert_allclose(jax.jit(jax.grad(problem.loss))(z), 0, atol=1e-3)
    root = np.linalg.cholesky(np.linalg.inv(jax.hessian(problem.loss)(z)))
    walk = blackjax.normal_random_walk(problem.log_density, jnp.asarray(1.5 * root))
    keys = jax.random.split(jax.random.key(0), 10_000)
    chain = jax.lax.scan(lambda s, k: (walk.step(k, s)[0], s.position), walk.init(z), keys)[1]
    for name, draws in jax.vmap(problem.values)(chain).items():
        assert np.quantile(draws, [0.025, 0.975]) == pytest.approx(fit.intervals[name], rel=0.06)


@pytest.mark.parametrize(
    ("optimiser", "name"),
    [
        (optax.lbfgs(), "lbfgs"),
        (optax.chain(optax.clip(1), optax.adam(optax.cosine_decay_schedule(0.1, 5000))), "adam"),
    ],
)
def test_an_optax_optimiser_reaches_the_optimum(liuzhou, survey, optimiser, name):
    model = liuzhou.replace(beta_mf=2.0, beta_fm=2.0)
    usual = hpv.calibrate(model, survey, fit=BETAS)
    fit = hpv.calibrate(model, survey, fit=BETAS, optimiser=optimiser)
    assert fit.converged and fit.estimates == pytest.approx(usual.estimates, rel=1e-3)
    assert name in fit.optimiser.lower() and fit.optimiser in repr(fit)
    assert usual.summary()["optimiser"] == "Gauss-Newton"


def test_lbfgs_takes_over_where_gauss_newton_has_not_finished(liuzhou, survey, monkeypatch):
    usual = hpv.calibrate(liuzhou, survey, fit=BETAS)
    monkeypatch.setattr(search, "_GAUSS_NEWTON_STEPS", 1)
    fit = hpv.calibrate(liuzhou.replace(beta_mf=2.0, beta_fm=2.0), survey, fit=BETAS)
    assert fit.converged and fit.optimiser == "Gauss-Newton, then L-BFGS"
    assert fit.estimates == pytest.approx(usual.estimates, rel=1e-5)
    assert hpv.profile(fit, "beta_mf").intervals["beta_mf"] == pytest.approx((1.943, 4.376), 1e-3)


def test_adam_reaches_it_in_float32(survey):
    with jax.enable_x64(False):
        model = hpv.models.TwoSex.preset("liuzhou").replace(beta_mf=2.0, beta_fm=2.0)
        fit = hpv.calibrate(model, survey, fit=BETAS, optimiser=optax.adam(0.05))
    assert fit.converged
    assert fit.estimates == pytest.approx({"beta_mf": 2.8693, "beta_fm": 0.6967}, rel=1e-3)


def test_another_rate_meets_no_stale_program_or_checkpoint(
    liuzhou, survey, tmp_path, monkeypatch, quiet
):
    monkeypatch.setattr(programs, "_cache", Cache(tmp_path / "programs"))
    model = liuzhou.replace(beta_mf=3.0)
    problem = hpv.fit_problem(model, survey, fit="beta_mf")
    slope = jax.grad(problem.loss)(problem.start)[0]

    def step(rate, **more):
        options = {"fit": "beta_mf", "starts": 1, "iterations": 2, "optimiser": optax.sgd(rate)}
        fit = hpv.calibrate(model, survey, **options, **more)
        assert not fit.converged and "did not converge" in repr(fit)
        assert fit.estimates["beta_mf"] == pytest.approx(3 * np.exp(-rate * slope))

    step(1e-6, checkpoint=tmp_path / "work")
    step(1e-6, checkpoint=tmp_path / "work")
    step(2e-6)
    with pytest.raises(hpv.InputError, match="other work"):
        step(2e-6, checkpoint=tmp_path / "work")


@pytest.mark.parametrize("optimiser", ["adam", optax.adam, optax.lookahead(optax.sgd(1), 2, 0.5)])
def test_what_is_no_optimiser_is_refused(liuzhou, survey, optimiser):
    with pytest.raises(hpv.InputError, match=r"optax\.lbfgs\(\)"):
        hpv.calibrate(liuzhou, survey, fit=BETAS, optimiser=optimiser)


def test_a_loaded_run_gives_its_observations_and_problem(tmp_path):
    (tmp_path / "a.csv").write_text("group,year,positive,tested\nfemale,2008,95,2000\n")
    (tmp_path / "b.csv").write_text("group,year,positive,tested\nmale,2016,26,2000\n")
    (tmp_path / "s.toml").write_text(
        'model = "two-sex"\nhistory = { coverage.female = 0.5, start = -5, stop = 0 }\n'
        '[calibrate]\ndata = ["a.csv", "b.csv"]\nfit = "beta_mf"\nstart_year = 2020\nstarts = 1\n'
        "parameters = { clearance_f = 0.97 }\n"
        'priors.beta_mf = { distribution = "lognormal", interval = [1, 6] }\n'
    )
    hpv.run(tmp_path / "s.toml", out=tmp_path / "out")
    run = hpv.load(tmp_path / "out")
    kept = [(row.value, row.size, row.year) for row in run.observations.rows]
    np.testing.assert_allclose(kept, [(95, 2000, 2008), (26, 2000, 2016)])
    problem, fit = run.fit_problem(), run.summary["calibrate"]
    assert problem.log_likelihood(problem.start) == pytest.approx(fit["log_likelihood"], abs=2e-3)
    assert abs(jax.grad(problem.loss)(problem.start)) < 0.1


def test_earlier_releases_give_theirs(tmp_path):
    with tarfile.open(STORED / "release-0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for folder in ("hiv/results", "kenya"):
        run = hpv.load(tmp_path / folder)
        stored, table = run.tables["calibrate-fit"], run.observations.table()
        np.testing.assert_allclose(table["observed"], stored["observed"])
    with pytest.raises(hpv.InputError, match="no calibration"):
        hpv.load(tmp_path / "groups/results").fit_problem()
    run = hpv.load(STORED / "format-1")
    problem = run.fit_problem()
    expected = run.summary["calibrate"]["log_likelihood"]
    assert problem.log_likelihood(problem.start) == pytest.approx(expected)
