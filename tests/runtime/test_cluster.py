"""Against a real scheduler and worker processes on loopback, which these tests start."""

import os
import signal
import socket

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.runtime import cluster
from hpvjax.runtime.checkpoint import Checkpoint

distributed = pytest.importorskip("distributed")
VALUES = {"beta_mf": np.linspace(2.5, 5, 2000)}
OPTIONS = {"programme": hpv.Programme.constant(female=0.2), "years": 50, "chunk": 50}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        cluster.connect(local.scheduler_address) as connected,
    ):
        yield connected


def test_a_cluster_gives_the_local_result_and_compiles_once_a_worker(client, guangxi):
    def compiled():
        from hpvjax.runtime.chunks import _sharded

        return _sharded._cache_size()

    found = hpv.sweep(guangxi, VALUES, client=client, **OPTIONS)
    np.testing.assert_array_equal(
        found["prevalence"], hpv.sweep(guangxi, VALUES, **OPTIONS)["prevalence"]
    )
    assert max(client.run(compiled).values()) == 1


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
