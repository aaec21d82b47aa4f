"""The programs that `launches` compiles. Release 0.2.0 and today's code can both run this file.

`python launches_work.py NAME` prints one program's counts as a line of JSON. A verb is run on the
CPU until it asks for its main program, which is then compiled for the card and not run.
"""

import collections
import functools
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import hpvjax as hpv

YEARS, MEMBERS = 30, 48
CARD = {
    # NVIDIA's figures for the H100 SXM, and the limits of compute capability 9.0.
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_KERNELS = {"fusion", "custom-call", "copy", "sort"}
_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


def in_sequence(text: str) -> dict[str, int]:
    """Count a compiled program's kernels, and the places where the device waits for the host.

    A loop counts for each of its passes, or for one if their number depends on the data. A branch
    counts as its longest arm.
    """
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def called(line: str, keys: str) -> list[collections.Counter[str]]:
        lists = re.findall(rf"\b(?:{keys})=(\{{.*?\}}|%[\w.-]+)", line)
        return [count(name) for name in re.findall(r"%([\w.-]+)", " ".join(lists))]

    @functools.cache
    def count(name: str) -> collections.Counter[str]:
        total = collections.Counter[str]()
        for line in bodies[name].splitlines():
            operation = match[1] if (match := _OPERATION.search(line)) else ""
            if operation in _KERNELS:
                total["kernels"] += 1
            elif operation == "while":
                (body,), (test,) = called(line, "body"), called(line, "condition")
                if passes := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    total.update({key: int(passes[1]) * each for key, each in body.items()})
                else:
                    total.update(body + test, host_waits=1)
            elif operation == "conditional":
                arms = called(line, "branch_computations|true_computation|false_computation")
                total.update(max(arms, key=lambda arm: arm["kernels"]), host_waits=1)
            elif operation in ("call", "async-start", "fusion-start"):
                (inner,) = called(line, "to_apply|calls")
                total.update({"kernels": 1} if operation == "fusion-start" else inner)
        return total

    whole = count(next(name for entry, name, _ in found if entry))
    return {key: whole[key] for key in ("kernels", "host_waits")}


def for_the_card(function: Any, /, *arguments: Any, **static: Any) -> Any:
    """A function under `jax.jit`, compiled for an H100 that need not be here."""
    import jax
    from jax.experimental import topologies

    figures = " ".join(f"{name}: {value}" for name, value in CARD.items())
    # XLA asks for cuDNN's version, though nothing here uses that library.
    whole = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {figures} }}'
    card = topologies.get_topology_desc("h100", "cuda", target_config=whole, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(card.devices[0])

    def placed(leaf: Any) -> Any:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=there, weak_type=kind.weak_type
        )

    return function.lower(*jax.tree.map(placed, arguments), **static).compile()


def _girls(model: Any, coverage: Any) -> Any:
    return hpv.Programme.constant(coverage={model.groups[0]: coverage})


def _simulate(model: Any, coverage: Any) -> Any:
    return hpv.simulate(model, _girls(model, coverage), years=YEARS).outputs


def _steady_state(model: Any, coverage: Any) -> Any:
    return hpv.equilibrium(model, _girls(model, coverage)).outputs


def _gradient(model: Any, coverage: Any) -> Any:
    import jax

    def infections(coverage: Any) -> Any:
        return hpv.simulate(model, _girls(model, coverage), years=YEARS).total("infections")

    return jax.grad(infections)(coverage)


def _country() -> Any:
    return hpv.models.Lifecourse.preset("duration").replace(start_year=2025, steps_per_year=1)


def _model(name: str, function: Callable[..., Any]) -> None:
    from hpvjax.runtime.programs import compiled

    compiled(function)(_country() if name == "lifecourse" else hpv.models.named(name).preset(), 0.3)


def _sweep(model: Any, sets: int, **options: Any) -> None:
    values = {"beta_mf": np.linspace(0.9, 1, sets) * float(model.value("beta_mf"))}
    hpv.sweep(model, values, _girls(model, 0.5), years=YEARS, **options)


def _fit(model: Any, names: list[str], **options: Any) -> None:
    survey = hpv.Observations.counts(
        group=["female", "male"], positive=[220, 150], tested=[2000, 2000]
    )
    hpv.calibrate(model, survey, fit=names, **options)


def _plans() -> dict[str, Any]:
    girls = hpv.vaccination(0.9, ages=9, start=2025)
    return {"Girls": girls, "Screening": hpv.screening(0.7, ages=[35, 45], start=2025)}


def _schedule() -> None:
    limits = {"years": 20, "period": 5, "yearly_budget": 1e6}
    hpv.optimise(_country(), minimise="dalys", choose=_plans(), **limits)


def _appraisal() -> None:
    members = hpv.Ensemble.from_values(_country(), {"partner_scale": np.linspace(1, 1.5, MEMBERS)})
    hpv.cost_effectiveness(members, _plans(), years=YEARS, cost=hpv.Cost(price=5))


def _two_sex() -> Any:
    return hpv.models.TwoSex.preset("guangxi")


_OF_A_MODEL = {"simulate": _simulate, "steady state": _steady_state, "gradient": _gradient}
_BETAS, _SEARCHES = ["beta_mf", "beta_fm"], "_descend _project slopes_of"
WORK: dict[str, tuple[str, Callable[[], Any]]] = {
    **{
        f"{name} {job}": (function.__name__, functools.partial(_model, name, function))
        for name in hpv.models.NAMES
        for job, function in _OF_A_MODEL.items()
    },
    "two-sex sweep": ("_apply", lambda: _sweep(_two_sex(), 100_000)),
    "network sweep": ("_apply", lambda: _sweep(hpv.models.Network.preset(), 1000, replicates=50)),
    "lifecourse sweep": ("_apply", lambda: _sweep(_country(), 1000)),
    "lifecourse fit": ("_linearise", lambda: _fit(_country(), ["partner_scale", "beta_mf"])),
    "lifecourse fits": ("_newton", lambda: _fit(_country(), ["partner_scale", "beta_mf"])),
    "two-sex posterior": ("nuts._advance", lambda: _fit(_two_sex(), _BETAS, posterior="nuts")),
    "two-sex schedule": (
        _SEARCHES,
        lambda: hpv.optimise(_two_sex(), years=58, prevalence_below=0.0005),
    ),
    "lifecourse schedule": (_SEARCHES, _schedule),
    "lifecourse appraisal": ("appraise problem.count", _appraisal),
    "two-sex allocation": (_SEARCHES, lambda: hpv.allocate(_two_sex(), doses=100_000)),
}
"""The names that the program may have, and a call that asks for it."""


class _Reached(BaseException):
    """Ends a verb, whatever errors it catches."""


def measured(name: str) -> dict[str, Any]:
    from hpvjax.runtime.programs import Compiled

    (wanted, call), usual = WORK[name], Compiled.prepare

    def prepare(program: Any, *arguments: Any, **static: Any) -> Any:
        function = static.get("function", program.function)
        own = f"{function.__module__}.{function.__name__}"
        if own.endswith(tuple(f".{each}" for each in wanted.split())):
            raise _Reached(own, program._outermost(arguments), arguments, static)
        return usual(program, *arguments, **static)

    try:
        with mock.patch.object(Compiled, "prepare", prepare):
            call()
    except _Reached as reached:
        own, function, arguments, static = reached.args
    else:
        raise RuntimeError(f"{name} never asked for a program named {wanted}.")
    built = for_the_card(function, *arguments, **static)
    memory = built.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return {**in_sequence(built.as_text()), "megabytes": held / 1e6, "program": own}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # With a cache, the release too asks `prepare` for every program.
        hpv.configure(device="cpu", cache=folder)
        print(json.dumps(measured(sys.argv[1])))
