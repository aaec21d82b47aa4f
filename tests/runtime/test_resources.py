import os
from types import SimpleNamespace

import joblib
import psutil
import pytest

from hpvjax.runtime import chunks, machine, resources

GB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 cores and 100 GB. Gives the function that describes its cgroups."""
    whole = SimpleNamespace(total=100 * GB, available=90 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: whole)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GB))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def describe(files):
        resources._visible_cores.cache_clear()
        resources._memory_limits.cache_clear()
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    describe({})
    yield describe
    describe({})


def test_without_limits_the_whole_machine_is_used(system):
    assert (resources.cores(), resources.memory()) == (64, (100 * GB, 90 * GB))


def test_the_tightest_of_nested_cgroups_counts_and_their_cache_is_free(system):
    system(
        {
            "cgroup": "0::/job/step",
            "job/memory.max": 4 * GB,
            "job/memory.current": 3 * GB,
            "job/memory.stat": f"active_file 1\ninactive_file {2 * GB}",
            "job/step/memory.max": "max",
        }
    )
    assert resources.memory() == (4 * GB, 3 * GB)
    assert machine.hardware()["memory_gb"] == 4.3 and chunks.free_memory() <= GB


def test_a_container_s_first_version_cgroups_count(system):
    system(
        {
            "cgroup": "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/",
            "memory/memory.limit_in_bytes": 2 * GB,
            "memory/memory.usage_in_bytes": GB,
        }
    )
    assert resources.memory() == (2 * GB, GB)
    system({"memory/memory.limit_in_bytes": 2**63 - 4096})
    assert (resources.cores(), resources.memory()) == (64, (100 * GB, 90 * GB))


@pytest.mark.parametrize(
    ("job", "cores", "total"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_CPU": 2048}, 4, 8),
        ({"CPUS_ON_NODE": 8, "MEM_PER_NODE": 3072}, 8, 3),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": 0}, 64, 100),
    ],
)
def test_a_slurm_job_s_grant_counts(system, monkeypatch, job, cores, total):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert resources.cores() == cores
    assert resources.memory() == (total * GB, min(total - 1, 90) * GB)


def test_a_worker_s_allowance_shrinks_its_block(system):
    assert chunks.block_size(256, 10**6, 2**20) == 256
    with resources.memory_allowance(2 * GB):
        assert chunks.block_size(256, 10**6, 2**20) == 4


def test_a_folder_bound_from_the_same_disk_is_a_mount_point(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    mounts = [SimpleNamespace(mountpoint=str(tmp_path / "out"))]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    assert resources.is_mount_point(tmp_path / "out") and not resources.is_mount_point(tmp_path)
