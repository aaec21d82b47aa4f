"""The bookkeeping of `python -m experiments.gpu`, with small programs in place of its steps."""

import json
import os
import sys

import pytest

from experiments.gpu import __main__ as gpu
from experiments.gpu.logbook import RESULT, Logbook


def printing(**figures):
    return [sys.executable, "-S", "-c", f"print({RESULT + json.dumps(figures)!r})"]


def written(folder):
    records = map(json.loads, (folder / "gpu.jsonl").read_text().splitlines())
    return {record["step"]: record for record in records}


def test_a_step_that_hangs_is_recorded_at_once_and_loses_no_other(tmp_path):
    book = Logbook(tmp_path, tmp_path, os.environ)
    book.run("hangs", [sys.executable, "-c", "import time; time.sleep(600)"], 0.1)
    assert written(tmp_path)["hangs"]["status"] == "timed out"
    book.run("late", printing(), 0)
    book.run("works", printing(seconds=2), 60)
    assert written(tmp_path)["works"]["seconds"] == 2 and book.failures() == ["hangs", "late"]


def test_both_devices_are_compared_and_timed_and_each_failure_is_named(tmp_path, monkeypatch):
    def work(name, device, *options):
        if name == "machine":
            return printing(devices=["gpu", "cpu"], cores=4)
        if (name, device) == ("campaign", "gpu"):
            return [sys.executable, "-S", "-c", "raise SystemExit('Out of memory')"]
        wrong = (name, device) == ("sweep", "gpu")
        return printing(answers=[0, 1.001 if wrong else 1], seconds={"gpu": 2, "cpu": 6}[device])

    monkeypatch.setattr(gpu, "work", work)
    monkeypatch.setattr(gpu, "CHECK", printing())
    monkeypatch.setattr(gpu.packing, "PACK", tmp_path / "absent")
    monkeypatch.setattr(sys, "argv", ["gpu"])
    monkeypatch.setenv("OUT", str(tmp_path))
    with pytest.raises(
        SystemExit, match=r"succeed: campaign on the gpu, sweep agrees, numba agrees\.$"
    ):
        gpu.main()
    found = written(tmp_path)
    assert found["campaign on the gpu"]["last_lines"] == ["Out of memory"]
    assert found["kenya agrees"]["largest_gap"] == 0 and found["sweep speed-up"]["speedup"] == 3
    assert found["sweep against numba"]["speedup"] == 1
    assert "campaign timed on the cpu" in found and "campaign speed-up" not in found
    assert "Out of memory" in (tmp_path / "gpu.log").read_text()
