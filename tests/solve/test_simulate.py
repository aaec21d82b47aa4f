import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax import Programme
from tests.two_sex_reference import replay


@given(st.floats(2.8, 6), st.floats(0, 1), st.floats(0, 1), st.floats(0, 0.2), st.floats(0.5, 19.5))
def test_agrees_with_scipy_and_conserves_people(guangxi, beta, girls, boys, catch_up, switch):
    model = guangxi.replace(beta_mf=beta)
    programme = Programme.piecewise([0, switch, 20], female=[girls, 0], male=[0, boys])
    run = hpv.simulate(
        model, programme + Programme.constant(catch_up={"female": catch_up}), years=20
    )
    prevalence, doses, infections = replay(
        model, [0, switch, 20], [(girls, 0), (0, boys)], (catch_up, 0)
    )
    np.testing.assert_allclose(run.outputs["prevalence"][-1], prevalence[-1], rtol=1e-6, atol=1e-10)
    assert [run.doses, run.total("infections")] == pytest.approx(
        [doses[-1], infections[-1]], rel=1e-6, abs=1e-3
    )
    np.testing.assert_allclose(run.final_state.sum(axis=0), 1, atol=1e-10)
    assert run.ok and run.final_state.min() > -1e-12


def test_gradients_reach_parameters_amounts_and_switch_times(guangxi):
    def outcomes(x):
        # Both switches fall on one reported time: the hardest case for their derivatives.
        programme = Programme.constant(female=x[1], stop=x[2]) + Programme.constant(
            male=0.5, stop=x[3]
        )
        run = hpv.simulate(guangxi.replace(beta_mf=x[0]), programme, years=30)
        return run.time_to(0.01) + 1e3 * run.mean_prevalence["total"] + 1e-6 * run.doses

    x, forward = np.array([2.9, 0.8, 10.0, 10.0]), jax.jit(outcomes)
    differences = [(forward(x + h) - forward(x - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(outcomes))(x), differences, rtol=2e-4)


def test_a_hessian_in_forward_mode_is_that_of_fixed_steps_and_of_differences(guangxi):
    def women(x, solver):
        model, girls = guangxi.replace(beta_mf=x[0]), Programme.constant(female=x[1])
        return hpv.simulate(model, girls, years=5, solver=solver).final_prevalence["female"]

    x, fixed = np.array([3.0, 0.3]), hpv.Solver(step=0.1)
    slopes = jax.jit(jax.grad(women), static_argnums=1)
    differences = [(slopes(x + h, fixed) - slopes(x - h, fixed)) / 2e-5 for h in 1e-5 * np.eye(2)]
    found = jax.hessian(women)(x, hpv.Solver(adjoint=diffrax.ForwardMode()))
    np.testing.assert_allclose(found, differences, rtol=1e-5)


def test_batches_agree_with_loops_and_a_second_call_does_not_compile(guangxi, compilations):
    betas, programme = [2.0, 3.0, 4.0], Programme.constant(female=0.3)

    def run(beta):
        return hpv.simulate(guangxi.replace(beta_mf=beta), programme, years=10)

    batch, ensemble = jax.vmap(run)(jnp.array(betas)), run(betas)
    first = run(betas[0]).outputs["prevalence"]
    compilations.clear()
    looped = [first, *(run(beta).outputs["prevalence"] for beta in betas[1:])]
    assert not compilations
    for found in (batch, ensemble):
        np.testing.assert_allclose(found.outputs["prevalence"], np.stack(looped), atol=1e-12)
        assert found.to_xarray()["prevalence"].dims == ("member", "year", "stratum")
        assert {"low", "high"} <= set(found.to_dataframe())
        assert "mean of 3 members" in repr(found) and found.plot().axes


def test_an_ensemble_carries_on_from_its_own_states(guangxi):
    ensemble = guangxi.replace(beta_mf=[2.0, 3.0, 4.0])
    steady = hpv.equilibrium(ensemble)
    run = hpv.simulate(ensemble, years=1, initial=steady.state, solver=hpv.Solver(step=0.25))
    np.testing.assert_allclose(run.final_state, steady.state, atol=1e-12)


@pytest.mark.parametrize("times", [[0, 100], [0.1, 33.3, 100]])
def test_no_figure_depends_on_the_times_reported(guangxi, times):
    girls = Programme.constant(female=0.8)
    run, edges = hpv.simulate(guangxi, girls, times=times), np.arange(0, 100.1, 0.5)
    prevalence, _, infections = map(np.asarray, replay(guangxi, edges, [(0.8, 0)] * 200))
    discounted = np.diff(infections) @ 1.03 ** -(edges[1:] - 0.25)
    assert run.total("infections", discount=0.03) == pytest.approx(discounted, rel=1e-3)
    falls = np.interp(-np.log(0.001), -np.log(prevalence[:, -1]), edges)
    assert run.time_to(0.001) == pytest.approx(falls, abs=0.01)
    late = np.trapezoid(prevalence[100:, -1], edges[100:]) / 50
    assert run.summary()["mean_prevalence"]["total"] == pytest.approx(late, rel=5e-3)
    assert run.times.tolist() == sorted({0, *times}) and run.series().shape == run.times.shape
    assert run.series()[-1] == run.final_prevalence["total"] < run.series()[0]


@pytest.mark.parametrize(
    "model",
    [hpv.models.Network(size=500, replicates=2), hpv.models.TwoSite()],
    ids=lambda model: model.name,
)
def test_nor_does_one_in_a_model_with_its_own_steps(model):
    ramp = Programme.from_function(lambda t: {model.groups[0]: 1 - jnp.exp(-t)})
    runs = [hpv.simulate(model, ramp, **span) for span in ({"years": 8}, {"times": [0.3, 8]})]
    level = runs[0].series()[1:].min()
    usual, sparse = (
        [run.doses, run.total("infections", discount=0.1), run.time_to(level), *run._late_mean]
        for run in runs
    )
    np.testing.assert_allclose(sparse, usual, rtol=1e-9)


def test_one_failed_member_leaves_the_others_intact(guangxi):
    def run(beta):
        return hpv.simulate(
            guangxi.replace(beta_mf=beta), years=2, solver=hpv.Solver(max_steps=40), initial=start
        )

    start = hpv.equilibrium(guangxi).state
    batch = jax.vmap(run)(jnp.array([float(guangxi.beta_mf), jnp.nan, 1e9]))
    assert batch.status.tolist() == [hpv.Status.OK, hpv.Status.NOT_FINITE, hpv.Status.SOLVER_FAILED]
    assert batch.final_prevalence["female"][0] == pytest.approx(0.048514, abs=1e-6)
    assert "raise max_steps" in repr(batch) and batch.to_xarray()["status"].size == 3
    for mean in (batch.summary, batch.to_dataframe, batch.plot, lambda: batch.band("doses")):
        with pytest.raises(hpv.InputError, match=r"raise max_steps.*take\(result\.ok\)"):
            mean()


def test_a_function_with_a_declared_jump_equals_steps_under_any_solver(guangxi):
    curve = Programme.from_function(lambda t: {"female": jnp.where(t < 3.3, 0.9, 0.1)}, jumps=[3.3])
    expected = replay(guangxi, [0, 3.3, 8], [(0.9, 0), (0.1, 0)])[0][-1]
    for solver in (hpv.Solver(step=0.05), hpv.Solver(method=diffrax.Dopri5(), rtol=1e-10)):
        found = hpv.simulate(guangxi, curve, times=[8], solver=solver).outputs["prevalence"][-1]
        np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_float32_picks_its_tolerance_and_warns_once_beyond_it(recwarn):
    with jax.enable_x64(False):
        model = hpv.models.TwoSex.preset()
        for _ in range(2):
            hpv.Solver(rtol=1e-9).tolerances()
        run = hpv.simulate(model, Programme.constant(female=1.0), years=30)
        assert run.outputs["prevalence"].dtype == np.float32
        assert run.time_to(0.0005) == pytest.approx(27.08, abs=0.01)
    assert sum("float32" in str(warning.message) for warning in recwarn) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either years"),
        ({"years": -1}, "above 0"),
        ({"years": 1e9}, "at most 5,000"),
        ({"times": [3, 2]}, "rising"),
        ({"years": 1, "initial": [0.1, 0.9]}, r"shape \(3, 2\)"),
        ({"years": 1, "replicates": 5}, "deterministic"),
    ],
)
def test_bad_options_name_the_fix(guangxi, options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.simulate(guangxi, **options)


def test_only_a_running_total_has_a_total_and_it_never_falls(guangxi):
    run = hpv.simulate(guangxi, years=1)
    with pytest.raises(hpv.InputError, match="choose from: doses, infections"):
        run.total("prevalence")
    with pytest.raises(hpv.InputError, match="never falls"):
        run.time_to(5, "infections")
    with pytest.raises(hpv.InputError, match=r"write 0\.03"):
        run.total("infections", discount=3)


def test_a_run_too_large_for_memory_is_refused_before_it_compiles(guangxi, compilations):
    many = hpv.Ensemble.from_values(guangxi, {"efficacy": np.linspace(0, 1, 10**6)})
    compilations.clear()
    with pytest.raises(hpv.InputError, match=r"step of 0\.0005 or more"):
        hpv.simulate(guangxi, years=5000, solver=hpv.Solver(step=1e-6))
    with pytest.raises(hpv.InputError, match="GB of memory"):
        hpv.simulate(many, years=5000, solver=hpv.Solver(step=1e-3))
    assert not compilations


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
@pytest.mark.parametrize("verb", ["calibrate", "optimise", "allocate", "sweep", "stability"])
def test_a_verb_that_runs_on_the_host_says_that_it_cannot_be_traced(
    guangxi, survey, verb, transform
):
    arguments = {
        "calibrate": {"data": survey, "fit": "beta_mf"},
        "optimise": {"years": 9, "minimise": "infections"},
        "allocate": {"doses": 9},
        "sweep": {"values": {"beta_mf": [3.0]}},
    }.get(verb, {})

    def call(value):
        model = guangxi if transform is jax.jit else guangxi.replace(efficacy=value.sum())
        return getattr(hpv, verb)(model, **arguments)

    with pytest.raises(hpv.NotSupportedError, match=f"{verb} cannot be traced"):
        transform(call)(np.full(1, 0.5))
