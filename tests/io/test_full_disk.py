"""A write that fails gives one message, and leaves everything as it was."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.runtime import ledger
from hpvjax.runtime.checkpoint import Checkpoint

# A limit on the size of files stands in for a full disk. HDF5 used to crash on it.
WRITES = """
import dataclasses, resource, signal, sys
from pathlib import Path
import hpvjax as hpv
from hpvjax.scenario.examples import copy_example

run = hpv.load("out")
arrays = dataclasses.replace(run, report="", tables={}, plots={})
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size, write in (
    (100, lambda: copy_example("guangxi", Path("."))),
    (100, lambda: run.to_excel("out/tables.xlsx")),
    (4000, lambda: run.to_excel("mine.xlsx")),
    (6000, lambda: arrays.save("out", force=True)),
    (100_000, lambda: run.save("out", force=True)),
    (100_000, lambda: hpv.compare(run, run).save("compared")),
):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    try:
        write()
    except hpv.InputError as error:
        print(error)
"""


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text('model = "two-sex"\nsimulate.years = 10')
    (run := hpv.run("s.toml", out="out")).to_excel("out/tables.xlsx")
    Path("mine.xlsx").write_text("mine")
    return run


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_every_write_that_runs_out_of_room_says_so_and_changes_nothing(run):
    before = contents()
    words = [sys.executable, "-B", "-c", WRITES]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert ["File too large" in line for line in done.stdout.splitlines()] == [True] * 6
    assert contents() == before


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_workbook_that_fails_at_the_last_moment_changes_nothing(run, monkeypatch):
    before = contents()
    monkeypatch.setattr(os, "fsync", full)
    for name in ("mine.xlsx", "out/tables.xlsx"):
        with pytest.raises(hpv.InputError, match="No space left"):
            run.to_excel(name)
    assert contents() == before


def test_results_that_stream_to_a_full_disk_are_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "MEMORY_SHARE", 1e-9)
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(hpv.InputError, match="No space left"):
        ledger.Ledger([np.zeros(2_000_000)], 1, Checkpoint(tmp_path))
    assert not list(tmp_path.iterdir())
