"""Every model's simulation and its gradient lower for CUDA, with nothing that needs the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv
from experiments.benchmarks.launches import sequence
from hpvjax.numerics.linear import inverse_of
from hpvjax.numerics.march import march
from tests.cases import CASES


@pytest.fixture
def as_gpu(monkeypatch):
    def switch():
        monkeypatch.setenv("HPVJAX_PROFILE", "gpu")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


def test_the_gpu_s_shapes_give_the_cpu_s_results(as_gpu, liuzhou, survey, quiet):
    def results():
        runs = [
            hpv.simulate(CASES[name].ensemble(), CASES[name].history(), years=2).series()
            for name in ("lifecourse", "network")
        ]
        swept = hpv.sweep(liuzhou, {"beta_mf": np.linspace(2.8, 4, 700)}, years=9)["prevalence"]
        fit = hpv.calibrate(liuzhou, survey, fit=["beta_mf", "beta_fm"], starts=3)
        return *runs, swept, list(fit.estimates.values())

    expected = results()
    as_gpu()
    for found, own in zip(results(), expected, strict=True):
        np.testing.assert_allclose(found, own, rtol=1e-7)


def test_only_a_real_gpu_inverts_by_a_library_as_lapack_can_deadlock(as_gpu):
    as_gpu()
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5))
    traced = jax.jit(inverse_of).trace(matrices)
    cpu, cuda = (traced.lower(lowering_platforms=(own,)).as_text() for own in ("cpu", "cuda"))
    assert "lapack" not in cpu and "getrf" in cuda
    assert sequence(inverse_of, matrices)["host waits"] == 0
    np.testing.assert_allclose(jax.jit(inverse_of)(matrices), np.linalg.inv(matrices))


def test_the_tally_counts_each_pass_that_a_loop_takes():
    def halved(x):
        x = jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
        return jax.lax.scan(lambda x, up: (jax.lax.cond(up, jnp.exp, lambda x: x, x), x), x, ups)[0]

    ups = np.array([True, False, True])
    # Six tests and five halvings; then three branches, of which two do something.
    assert list(sequence(halved, 20.0).values()) == [6 + 5 + 2, 6 + 3, 0]


@pytest.mark.parametrize("count", [0, 5, 80, 83])
def test_a_gpu_takes_the_same_steps_and_waits_once_in_eight(as_gpu, count):
    def decayed(count):
        return march(lambda t, y: [-t * y[0]], jnp.ones((1, 3)), jnp.asarray(0.01), count)

    assert sequence(decayed, count)["host waits"] == count + 1
    as_gpu()
    assert sequence(decayed, count)["host waits"] == count // 8 + count % 8 + 2
    np.testing.assert_allclose(jax.jit(decayed)(count), np.exp(-((count / 100) ** 2) / 2))


@pytest.mark.parametrize("name", hpv.models.NAMES)
def test_simulation_and_gradient_lower_for_cuda(name, as_gpu):
    as_gpu()
    model = hpv.models.named(name).preset()
    beta = next(parameter for parameter in model.parameters() if parameter.startswith("beta"))

    def outcome(value, coverage):
        programme = hpv.Programme.constant(coverage={model.groups[0]: coverage})
        return hpv.simulate(model.replace(**{beta: value}), programme, years=2).series()[-1]

    both = jax.jit(jax.value_and_grad(outcome, argnums=(0, 1)))
    exported = jax.export.export(both, platforms=["cuda"])(model.value(beta), 0.3)
    calls = set(re.findall(r"custom_call @([\w$.]+)", exported.mlir_module()))
    assert exported.platforms == ("cuda",)
    assert not [call for call in calls if re.search("callback|lapack|cpu", call)]
