"""Against a real scheduler and worker processes on loopback, which these tests start."""

import os
import signal
import socket
import warnings

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.runtime import chunks, cluster
from hpvjax.runtime.checkpoint import Checkpoint

distributed = pytest.importorskip("distributed")
VALUES = {"beta_mf": np.linspace(2.5, 5, 2000)}
OPTIONS = {"programme": hpv.Programme.constant(female=0.2), "years": 50, "chunk": 50}


LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "threads_per_worker": 1,
}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, **LOOPBACK) as local,
        cluster.connect(local.scheduler_address) as connected,
    ):
        yield connected


@pytest.fixture
def deserted(monkeypatch):
    """A scheduler that has no workers yet, and its client."""
    monkeypatch.setattr(cluster, "_QUIET_SECONDS", 0.05)
    options = LOOPBACK | {"processes": False, "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=0, **options) as local,
        cluster.connect(local.scheduler_address) as connected,
    ):
        yield local, connected


def upon_warning(action):
    """Does `action` when the wait is explained, and gives the list of messages."""
    said = []

    def show(message, category, *_, **__):
        if category is hpv.HpvjaxWarning:
            said.append(str(message))
            action()

    warnings.simplefilter("always", hpv.HpvjaxWarning)
    warnings.showwarning = show
    return said


def test_a_wait_for_workers_is_explained_and_ends_when_one_joins(deserted, guangxi):
    with warnings.catch_warnings():
        said = upon_warning(lambda: deserted[0].scale(1))
        found = hpv.sweep(guangxi, VALUES, client=deserted[1], **OPTIONS)
    assert len(said) == 1 and "has no workers" in said[0] and "dask worker tcp://" in said[0]
    np.testing.assert_array_equal(
        found["prevalence"], hpv.sweep(guangxi, VALUES, **OPTIONS)["prevalence"]
    )


def test_a_lost_scheduler_ends_the_wait_with_a_clear_error(deserted, guangxi):
    with warnings.catch_warnings(), pytest.raises(ConnectionError, match="was lost"):
        upon_warning(deserted[0].close)
        hpv.sweep(guangxi, VALUES, client=deserted[1], **OPTIONS)


@pytest.mark.parametrize("verb", ["sweep", "rejection_sample"])
def test_workers_choose_their_own_block(
    client, verb, guangxi, survey, monkeypatch, tmp_path, quiet
):
    monkeypatch.setattr(chunks, "free_memory", lambda: 0)
    if verb == "sweep":
        few = {"beta_mf": VALUES["beta_mf"][:64]}
        hpv.sweep(guangxi, few, years=5, client=client, checkpoint=tmp_path)
    else:
        options = {"fit": {"beta_mf": (2.8, 3)}, "samples": 64, "checkpoint": tmp_path}
        hpv.rejection_sample(guangxi, survey, client=client, **options)
    assert [path.name for path in tmp_path.glob("*.npz")] == ["members-0-64.npz"]


def test_a_cluster_gives_the_local_result_and_compiles_once_a_worker(client, guangxi):
    def listen(dask_worker):
        dask_worker.compiled = names = []

        def note(event, _, fun_name="", **__):
            names.extend([fun_name] * event.endswith("jaxpr_to_mlir_module_duration"))

        jax.monitoring.register_event_duration_secs_listener(note)

    client.run(listen)
    found = hpv.sweep(guangxi, VALUES, client=client, **OPTIONS)
    np.testing.assert_array_equal(
        found["prevalence"], hpv.sweep(guangxi, VALUES, **OPTIONS)["prevalence"]
    )
    counts = client.run(lambda dask_worker: sum("_block" in name for name in dask_worker.compiled))
    assert max(counts.values()) == 1


def test_workers_follow_an_edit_to_a_class_that_they_have_run(client):
    class Own(hpv.models.TwoSex):
        def quantities(self, uptake):
            return {"own": self.beta_mf}

    def swept():
        values = {"beta_mf": np.full(8, 3.0)}
        return set(hpv.sweep(Own(), values, outputs="own", chunk=1, client=client)["own"])

    assert swept() == {3}
    Own.quantities = lambda self, uptake: {"own": 2 * self.beta_mf}
    assert swept() == {6}


def test_a_stochastic_campaign_is_the_same_on_a_cluster(client):
    model, values = hpv.models.Network.preset(), {"clearance": np.linspace(0.6, 0.9, 4)}
    local, remote = (
        hpv.sweep(model, values, years=2, replicates=2, chunk=4, client=c, key=3)
        for c in (None, client)
    )
    np.testing.assert_array_equal(remote["prevalence"], local["prevalence"])


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_killed_worker_loses_nothing(client, guangxi, monkeypatch):
    workers, save = list(client.run(os.getpid).values()), Checkpoint.save

    def kill_at_the_first_result(self, *arguments):
        if len(workers) == 2:
            os.kill(workers.pop(), signal.SIGKILL)
        save(self, *arguments)

    expected = hpv.sweep(guangxi, VALUES, **OPTIONS)["prevalence"]
    monkeypatch.setattr(Checkpoint, "save", kill_at_the_first_result)
    np.testing.assert_array_equal(
        hpv.sweep(guangxi, VALUES, client=client, **OPTIONS)["prevalence"], expected
    )
    assert len(workers) == 1


def test_no_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(hpv.InputError, match="No Dask scheduler answers"):
            cluster.connect(f"tcp://127.0.0.1:{ours.getsockname()[1]}")
