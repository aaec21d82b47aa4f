"""XLA aborts when one CPU device waits too long for another, so none may ever wait."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import hpvjax as hpv
from hpvjax.numerics import devices
from hpvjax.runtime import machine

EXCHANGES = re.compile(r"all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter")
WORK = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import hpvjax as hpv

model = hpv.models.TwoSex.preset("guangxi")
survey = hpv.Observations.counts(group=["female"], positive=[107], tested=[2344])
hpv.calibrate(model, survey, fit="beta_mf", starts=3)
hpv.simulate(hpv.models.Network(size=100, steps_per_year=4), years=1, replicates=3)
"""


def test_no_program_makes_one_device_wait_for_another(tmp_path):
    changes = {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_FLAGS": f"--xla_backend_optimization_level=0 --xla_dump_to={tmp_path}",
    }
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", WORK], env=os.environ | changes, check=True
    )
    programs = {p.name: p.read_text() for p in Path(tmp_path).glob("*after_optimizations.txt")}
    assert [name for name, text in programs.items() if EXCHANGES.search(text)] == []
    assert len(programs) >= 2


@pytest.mark.parametrize(
    ("flags", "patient"),
    [("", True), ("--xla_cpu_collective_call_terminate_timeout_seconds=40", False)],
)
def test_the_command_line_lifts_the_limit_on_waiting_unless_one_was_chosen(
    flags, patient, monkeypatch
):
    jax.devices()
    monkeypatch.setattr(os, "environ", os.environ | {"XLA_FLAGS": flags})
    monkeypatch.setattr(devices, "peers", lambda: [0, 1])
    assert devices.sharers() == 1
    machine.configure(cache=False)
    assert devices.sharers() == 1 + patient


def test_flags_in_a_file_are_used_and_a_missing_file_is_explained(tmp_path):
    (flags := tmp_path / "flags").write_text(f"--xla_dump_to={tmp_path}/dump\n")
    program = "import hpvjax, jax; hpvjax.configure(); jax.jit(abs)(-1.0)"
    environment = os.environ | {"XLA_FLAGS": str(flags)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert list((tmp_path / "dump").iterdir())
    flags.unlink()
    words = [sys.executable, "-m", "hpvjax", "info"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and f"XLA_FLAGS names the file {flags}" in done.stderr


SHARED_REPLICATES = """
from hpvjax.runtime.machine import configure
configure()
import hpvjax as hpv
from hpvjax.numerics.devices import sharers
run = hpv.simulate(hpv.models.Network(size=100, steps_per_year=4), years=1, replicates=3)
print(sharers(), float(run.series()[-1]))
"""


def test_replicates_shared_between_devices_that_may_wait_give_the_same_mean():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output([sys.executable, "-c", SHARED_REPLICATES], env=environment)
    alone = hpv.simulate(
        hpv.models.Network(size=100, steps_per_year=4), years=1, replicates=3
    ).series()[-1]
    assert printed.split() == [b"2", repr(float(alone)).encode()]
