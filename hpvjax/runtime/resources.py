"""The cores and memory that this process may use, within a container's or a batch job's limits."""

import contextlib
import contextvars
import functools
import math
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

# XLA keeps to 256-bit vectors unless asked, even where the processor has wider ones.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A limit, what is charged to it, and the part of that which is only cache: cgroup v2, then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.high", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_allowance = contextvars.ContextVar("allowance", default=math.inf)


class Memory(NamedTuple):
    """In bytes."""

    total: int
    available: int


def cores() -> int:
    """The processor cores that this process may keep busy."""
    return int(min(_visible_cores(), _slurm_cores()))


def memory() -> Memory:
    """The tightest of the machine's memory and every limit on this process."""
    machine = psutil.virtual_memory()
    limits: list[tuple[float, float]] = [(machine.total, machine.available)]
    if (granted := min(_slurm_memory(), _allowance.get())) < math.inf:
        limits.append((granted, granted - psutil.Process().memory_info().rss))
    for limit, usage, cache_key in _memory_limits():
        if limit < machine.total:
            cache = re.search(rf"^{cache_key} (\d+)", _text(usage.with_name("memory.stat")), re.M)
            used = int(_text(usage) or 0) - (int(cache[1]) if cache else 0)
            limits.append((limit, limit - max(used, 0)))
    return Memory(*(max(int(min(column)), 0) for column in zip(*limits, strict=True)))


@contextlib.contextmanager
def memory_allowance(limit: float | None) -> Iterator[None]:
    """Count a further limit in bytes, such as a cluster worker's."""
    token = _allowance.set(limit or math.inf)
    try:
        yield
    finally:
        _allowance.reset(token)


# The limits are read once, as reading them takes longer than a small sweep.
@functools.cache
def _visible_cores() -> int:
    # It imports NumPy, which must wait for `configure`.
    import joblib

    return joblib.cpu_count()


@functools.cache
def _memory_limits() -> list[tuple[float, Path, str]]:
    """Those of this process's cgroup and of each above it. A container sees its own at the top."""
    memberships = re.findall(r"^\d+:(memory|):/(.*)", _text(_MEMBERSHIPS), re.M)
    groups = [_CGROUPS / of / up for of, own in memberships for up in (own, *Path(own).parents)]
    return [
        (_limit(_text(group / limit)), group / usage, cache_key)
        for group in groups
        for limit, usage, cache_key in _MEMORY_FILES
    ]


def _slurm_cores() -> float:
    return min(_setting("SLURM_CPUS_PER_TASK"), _setting("SLURM_CPUS_ON_NODE"))


def _slurm_memory() -> float:
    each_core = _setting("SLURM_MEM_PER_CPU") * _slurm_cores()
    return 2**20 * min(_setting("SLURM_MEM_PER_NODE"), each_core)


def _setting(name: str) -> float:
    return _limit(os.environ.get(name, ""))


def _limit(text: str) -> float:
    """Anything but a positive whole number, such as "max" or 0, stands for no limit."""
    return int(text) if text.isdecimal() and int(text) else math.inf


@functools.cache
def processor() -> dict[str, str]:
    """What the system says of the first core."""
    lines = _text(Path("/proc/cpuinfo")).partition("\n\n")[0].splitlines()
    said = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    return said or {
        "model name": platform.processor() or platform.machine(),
        "host": platform.node(),
    }


def processor_features() -> str:
    """What compiled code may rely on."""
    keys = ("model name", "flags", "Features", "CPU part", "host")
    return repr([platform.machine(), *map(processor().get, keys)])


def is_mount_point(folder: Path) -> bool:
    """Unlike `os.path.ismount`, also true of a folder bound from the same disk."""
    mounts = psutil.disk_partitions(all=True)
    return os.path.ismount(folder) or any(str(folder) == mount.mountpoint for mount in mounts)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
