"""Every model's simulation and its gradient lower for CUDA, with nothing that needs the host."""

import os
import re
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv
from experiments.benchmarks.launches_work import in_sequence
from hpvjax.cli.main import app
from hpvjax.inference.fit.verb import fit_each
from hpvjax.inference.search import Effort, Search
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


def test_a_batch_of_other_data_and_priors_steps_on_the_device(as_gpu, liuzhou, monkeypatch):
    data = [
        hpv.Observations.counts(group=["female", "female", "male"], positive=k, tested=2000)
        for k in ([100, 110, 30], [160, 150, 50], [60, 260, 40])
    ]
    options = [
        {"fit": ["beta_mf", "beta_fm"], "priors": {"beta_mf": hpv.priors.LogNormal(median, 0.5)}}
        for median in (3.0, 2.5, 2.0)
    ]
    pairs = list(zip(data, options, strict=True))
    alone = [hpv.calibrate_each(liuzhou, own, starts=2, **given)[0] for own, given in pairs]
    problems = [hpv.fit_problem(liuzhou, own, **given)._problem for own, given in pairs]
    as_gpu()
    asked, real = [], Search._at
    monkeypatch.setattr(Search, "_at", lambda *given: asked.append(1) or real(*given))
    together = fit_each(problems, data, Effort(jax.random.key(0), starts=2))
    # The host asks only for the first points of the fit, and of the poor one's check.
    assert len(asked) == 2 and [fit.fits_poorly for fit in together] == [False, False, True]
    for fit, own in zip(together, alone, strict=True):
        assert fit.converged and fit.estimates == pytest.approx(own.estimates, rel=1e-6)


def test_only_a_real_gpu_inverts_by_a_library_as_lapack_can_deadlock(as_gpu):
    as_gpu()
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5))
    traced = jax.jit(inverse_of).trace(matrices)
    cpu, cuda = (traced.lower(lowering_platforms=(own,)).as_text() for own in ("cpu", "cuda"))
    assert "lapack" not in cpu and "getrf" in cuda
    # JAX lowers the choice of platform as two branches on a constant.
    assert re.findall(r"stablehlo\.(while|case)", cuda) == ["case", "case"]
    np.testing.assert_allclose(jax.jit(inverse_of)(matrices), np.linalg.inv(matrices))


COMPILED = """
%step (p: f64[]) -> f64[] {
  %a = f64[] fusion(%p), kind=kLoop, calls=%fused
  %t = (f64[], s8[4]{0}) custom-call(%a), custom_call_target="gemm"
  ROOT %b = f64[] get-tuple-element(%t), index=0
}
%test (p: f64[]) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%fused
}
ENTRY %main (p: f64[]) -> f64[] {
  %d = f64[] while(%p), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"7"}}
  %e = f64[] while(%d), condition=%test, body=%step
  %f = f64[] conditional(%p, %e, %e), branch_computations={%test, %step}
  ROOT %g = f64[] copy(%f)
}
"""


def test_kernels_count_for_each_known_pass_and_for_a_branch_s_longest_arm():
    assert in_sequence(COMPILED) == {"kernels": 7 * 2 + (2 + 1) + 2 + 1, "host_waits": 2}


def host_waits(function, argument):
    """How often the function's loops of unknown length test whether they are done."""
    tests, usual = [], jax.lax.fori_loop

    def counted(first, last, *rest):
        if isinstance(last - first, jax.Array):
            jax.debug.callback(lambda passes: tests.append(passes + 1), last - first)
        return usual(first, last, *rest)

    with mock.patch.object(jax.lax, "fori_loop", counted):
        jax.block_until_ready(jax.jit(function)(argument))
    jax.effects_barrier()
    return sum(tests)


@pytest.mark.parametrize("count", [0, 5, 80, 83])
def test_a_gpu_takes_the_same_steps_and_waits_once_in_eight(as_gpu, count):
    def decayed(count):
        return march(lambda t, y: [-t * y[0]], jnp.ones((1, 3)), jnp.asarray(0.01), count)

    assert host_waits(decayed, count) == count + 1
    as_gpu()
    assert host_waits(decayed, count) == count // 8 + count % 8 + 2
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


PLUGIN = """
import pathlib
from jax.extend.backend import register_backend_factory

def initialize():
    # A backend that gives no client is passed over, so the work goes on without it.
    register_backend_factory("card", lambda: pathlib.Path("started").touch(), fail_quietly=True)
"""
UNTIL_THE_WORK = """
import sys, jax.numpy as jnp
from hpvjax.cli import countries, main, running

def stop(*_, **__):
    sys.exit(int(jnp.zeros(())))

running.run_study = countries.world = stop
main.main()
"""


@pytest.mark.parametrize(
    ("words", "starts"),
    [("run guangxi", False), ("world", False), ("check wide.toml", False), ("run wide.toml", True)],
)
def test_a_gpu_is_started_only_for_work_that_fills_it(words, starts, tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "card.py").write_text(PLUGIN)
    (tmp_path / "wide.toml").write_text(
        'model = "two-sex"\n[sweep]\nsamples = 5000\nvary.beta_mf = [2, 3]'
    )
    free = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    command = [sys.executable, "-c", UNTIL_THE_WORK, *words.split()]
    subprocess.run(command, cwd=tmp_path, env=free, check=True)
    assert (tmp_path / "started").exists() == starts


@pytest.mark.parametrize("words", ["country KEN", "world"])
def test_countries_take_a_device(words):
    with pytest.raises(hpv.InputError, match="Unknown device 'gup'"):
        app([*words.split(), "--device", "gup"], standalone_mode=False)


ELSEWHERE = """
import os, jax, hpvjax as hpv
from hpvjax.numerics.devices import on_one_device, sharers

hpv.configure(device="cpu", cache=False)
model = hpv.models.Network(size=100, steps_per_year=4, replicates=3)
other = jax.sharding.SingleDeviceSharding(jax.devices()[1])

def lower(wrapped):
    jax.clear_caches()
    run = lambda beta: hpv.simulate(model.replace(beta_mf=beta), years=1).series()
    jax.jit(wrapped(run)).lower(jax.ShapeDtypeStruct((), float, sharding=other))

assert sharers() == 2
lower(on_one_device)
os.environ["HPVJAX_PROFILE"] = "gpu"
lower(lambda run: run)
"""


def test_a_program_for_one_device_is_not_bound_to_this_machine_s():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ELSEWHERE], env=environment, check=True)
