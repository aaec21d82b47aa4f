import errno
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.runtime import checkpoint as checkpoints
from hpvjax.runtime import chunks, ledger, pieces
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.identity import Work
from hpvjax.solve.sweep import verb as sweeping

COLUMN = [np.arange(10.0)]


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """So that a piece has as many members on any machine."""
    monkeypatch.setattr(chunks, "workers", lambda: 1)


class Scaling:
    block = 1

    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, rows):
        self.seen += rows[:, 0].tolist()
        return np.asarray(self.function(rows))

    def work(self, example):
        return Work(self.function, (example,))


def run(folder, piece=3, column=COLUMN, function=lambda x: 2 * x):
    job = Scaling(function)
    results = chunks.run_job(job, column, outputs=1, blocks=piece, checkpoint=Checkpoint(folder))
    np.testing.assert_array_equal(results[:, 0], function(column[0]))
    return job.seen, results


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_damaged_or_missing_pieces_are_redone_whatever_the_new_chunking(tmp_path):
    run(tmp_path)
    (tmp_path / "members-0-3.npz").unlink()
    damaged = tmp_path / "members-6-9.npz"
    damaged.write_bytes(damaged.read_bytes()[:100])
    (tmp_path / "checkpoint.json").write_text('{"form')
    assert run(tmp_path, piece=2)[0] == [0, 1, 2, 6, 7, 8]
    assert run(tmp_path)[0] == []


def test_another_job_s_checkpoint_is_refused(tmp_path):
    run(tmp_path)
    with pytest.raises(hpv.InputError, match="belongs to other work"):
        run(tmp_path, column=[np.arange(1.0, 11)])


def test_rounding_on_another_processor_loses_no_work(tmp_path, monkeypatch):
    run(tmp_path)
    monkeypatch.setattr(checkpoints, "processor_features", lambda: "another")
    assert run(tmp_path)[0] == []
    job = Scaling(lambda x: np.nextafter(2.0, 3) * x)
    found = chunks.run_job(job, COLUMN, outputs=1, blocks=3, checkpoint=Checkpoint(tmp_path))
    np.testing.assert_array_equal(found[:, 0], 2 * COLUMN[0])


def test_the_last_bit_of_a_sweep_s_step_does_not_make_it_other_work(tmp_path, monkeypatch, guangxi):
    def sweep():
        return hpv.sweep(guangxi, {"beta_mf": [2.5, 3.5]}, years=5, checkpoint=tmp_path)

    first, before, step = sweep(), contents(tmp_path), sweeping.stable_step
    monkeypatch.setattr(sweeping, "stable_step", lambda m: step(m) * (1 - 1e-15))
    np.testing.assert_array_equal(sweep()["prevalence"], first["prevalence"])
    assert contents(tmp_path) == before


def test_a_full_disk_loses_no_finished_work(tmp_path, monkeypatch):
    real, calls = os.fsync, iter(range(100))

    def filling(descriptor):
        if next(calls) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    with monkeypatch.context() as patch, pytest.warns(hpv.HpvjaxWarning, match="No space left"):
        patch.setattr(os, "fsync", filling)
        run(tmp_path)
    assert run(tmp_path)[0] == [6, 7, 8, 9]


def test_results_too_large_for_memory_stream_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "MEMORY_SHARE", 1e-9)
    column = [np.arange(1.3e6)]
    with pytest.raises(hpv.InputError, match="Give checkpoint="):
        run(None, column=column)
    streamed = run(tmp_path / "own", piece=500_000, column=column)[1]
    assert isinstance(streamed, np.memmap) and Path(streamed.filename).name == "results.npy"

    np.save(tmp_path / "results.npy", column[0])
    mapped = [np.load(tmp_path / "results.npy", mmap_mode="r")]
    for _ in range(2):
        run(tmp_path, piece=500_000, column=mapped)
    assert {path.name for path in tmp_path.glob("*.npy")} == {"results.npy", "results-2.npy"}
    pieces.discard(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["results.npy"]
    np.testing.assert_array_equal(np.load(tmp_path / "results.npy"), column[0])


@given(st.integers(1, 30), st.integers(1, 9), st.integers(1, 9), st.randoms(use_true_random=False))
def test_exactly_the_lost_members_are_redone(members, first, second, random):
    column, lost = [np.arange(float(members))], []
    with tempfile.TemporaryDirectory() as folder:
        run(folder, first, column)
        for path in sorted(Path(folder).glob("*.npz")):
            if random.random() < 0.5:
                lost += range(*map(int, path.stem.split("-")[1:]))
                path.write_bytes(path.read_bytes()[: random.randrange(path.stat().st_size - 30)])
        assert run(folder, second, column)[0] == sorted(lost)


def test_a_user_s_files_with_a_checkpoint_s_names_are_neither_replaced_nor_removed(tmp_path):
    (tmp_path / "checkpoint.json").write_text('{"format": 1, "epoch": 12}')
    np.savez(tmp_path / "members-0-3.npz", np.ones(3))
    (tmp_path / "members-3-6.npz").write_text("notes")
    before = contents(tmp_path)
    run(tmp_path)
    assert run(tmp_path)[0] == []
    pieces.discard(tmp_path)
    assert contents(tmp_path) == before


def test_a_later_format_is_refused_and_kept(tmp_path):
    (tmp_path / "checkpoint.json").write_text('{"format": 3, "fingerprint": "a", "more": 1}')
    with pytest.raises(hpv.InputError, match="Upgrade hpvjax"):
        run(tmp_path)
    pieces.discard(tmp_path)
    assert list(contents(tmp_path)) == ["checkpoint.json"]


def test_another_release_s_members_are_reused_only_if_they_are_still_right(tmp_path, monkeypatch):
    column = [np.arange(2000.0)]
    run(tmp_path, 500, column)
    before = contents(tmp_path)
    monkeypatch.setattr(checkpoints, "release", lambda: "later")
    assert run(tmp_path, 500, column)[0] == []
    with pytest.warns(hpv.HpvjaxWarning, match="2,000 finished members are reused"):
        assert len(run(tmp_path, 500, column, lambda x: x + x)[0]) < 200

    one_changed = [np.where(column[0] == 777, 777.5, column[0])]
    for values, function in (one_changed, lambda x: x + x), (column, lambda x: 2 * x + (x > 1998)):
        with pytest.warns(hpv.HpvjaxWarning, match="worked out again"):
            run(tmp_path, 500, values, function)
        assert run(tmp_path, 500, values, function)[0] == []
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("verb", ["calibrate", "optimise"])
def test_an_interrupted_search_resumes_to_the_same_result(
    verb, guangxi, survey, tmp_path, monkeypatch, quiet
):
    options = {
        "calibrate": {
            "data": survey,
            "fit": ["beta_mf", "beta_fm"],
            "posterior": "rto",
            "draws": 40,
        },
        "optimise": {"years": 58, "prevalence_below": 0.0005},
    }[verb]
    real, saved = Checkpoint.save, []

    def save(self, name, *rest):
        saved.append((self.folder, name))
        if len(saved) == 2:
            raise KeyboardInterrupt
        real(self, name, *rest)

    expected = getattr(hpv, verb)(guangxi, **options).summary()
    monkeypatch.setattr(Checkpoint, "save", save)
    with pytest.raises(KeyboardInterrupt):
        getattr(hpv, verb)(guangxi, checkpoint=tmp_path, **options)
    assert getattr(hpv, verb)(guangxi, checkpoint=tmp_path, **options).summary() == expected
    assert saved.count(saved[0]) == 1 and len(saved) - 1 == len(list(tmp_path.rglob("*.npz")))


SWEEP = (
    'model = "two-sex"\n[sweep]\nyears = 600\nsamples = 200000\nvary = { beta_mf = [2.5, 4],'
    " coverage.female = [0, 0.2] }\n"
)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_run_survives_ctrl_c_and_kill_and_gives_the_same_result_on_other_devices(tmp_path):
    (tmp_path / "s.toml").write_text(SWEEP)
    saved = tmp_path / "out.checkpoint" / "sweep"

    def start(devices, *flags):
        words = [sys.executable, "-m", "hpvjax", "run", "s.toml", "--out", "out", *flags]
        return subprocess.Popen(
            words,
            cwd=tmp_path,
            env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            # A test runner in the background passes on its own deafness to Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )

    for how, flags in ((signal.SIGINT, ()), (signal.SIGKILL, ("--resume",))):
        before, process = len(list(saved.glob("*.npz"))), start(1, *flags)
        while len(list(saved.glob("*.npz"))) == before and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(how)
        errors = process.communicate()[1]
        assert process.returncode == (130 if how == signal.SIGINT else -how), errors
        assert not (tmp_path / "out").exists()
    with pytest.raises(hpv.InputError, match="--resume"):
        hpv.run(tmp_path / "s.toml", out=tmp_path / "out")
    (tmp_path / "other.toml").write_text("seed = 1\n" + SWEEP)
    with pytest.raises(hpv.InputError, match="belongs to other work"):
        hpv.run(tmp_path / "other.toml", out=tmp_path / "out", resume=True)
    finishing = start(3, "--resume")
    assert "Warning" not in finishing.communicate()[1] and finishing.returncode == 0

    found = hpv.load(tmp_path / "out").tables["sweep-sweep"].iloc[::100]
    expected = hpv.sweep(hpv.models.TwoSex(), found[["beta_mf", "coverage.female"]], years=600)
    np.testing.assert_allclose(found["prevalence"], expected["prevalence"], rtol=1e-10, atol=1e-15)
    assert not saved.parent.exists()
