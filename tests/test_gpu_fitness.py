"""Every model's simulation and its gradient lower for CUDA, with nothing that needs the host."""

import re

import jax
import pytest

import hpvjax as hpv


@pytest.mark.parametrize("name", hpv.models.NAMES)
def test_simulation_and_gradient_lower_for_cuda(name):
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
