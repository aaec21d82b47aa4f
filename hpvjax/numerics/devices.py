"""What suits each kind of device, and sharing one computation between several."""

import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from hpvjax.numerics.precision import jax_setting

_AXIS = "hpvjax_members"
_LONG_ENOUGH_SECONDS = 10**6


class DeviceProfile(NamedTuple):
    """The batch shapes and loop forms for one kind of device. Results do not depend on them."""

    widening: int
    """How many times a core's batch keeps the device busy."""
    replicates_at_once: int
    most_lanes: int
    """Runs on one network. On a CPU, more would not fit in a core's cache."""
    lane_bytes: int
    library_inverse: bool
    """One library call for an inverse, in place of a kernel launch for each row."""
    steered: bool
    """Whether XLA needs steering to vectorise. Elsewhere that would only add kernels."""
    stride: int
    """Passes of a loop between looks at whether it is done, as each look waits for the host."""


PROFILES = {
    "cpu": DeviceProfile(1, 1, 1024, 2**29, library_inverse=False, steered=True, stride=1),
    "gpu": DeviceProfile(64, 64, 16_384, 2**32, library_inverse=True, steered=False, stride=8),
}


def default_device() -> Any:
    chosen = jax_setting("jax_default_device")
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def peers() -> list[Any]:
    """The local devices of the default one's kind."""
    return jax.local_devices(backend=default_device().platform)


def device_profile() -> DeviceProfile:
    """That of the default device, unless `HPVJAX_PROFILE` names another to try."""
    own = "cpu" if default_device().platform == "cpu" else "gpu"
    return PROFILES.get(os.environ.get("HPVJAX_PROFILE", "").lower(), PROFILES[own])


def sharers() -> int:
    """The devices that `shard` may use: one, inside work that is already spread.

    XLA aborts the process when one CPU device waits about a minute for another, unless a flag
    lifts that limit. Nor do CPUs share a program with a GPU's shapes, as it may be meant for one.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    limits = re.findall(r"--xla_cpu_collective_call_terminate_timeout_seconds=(\d+)", flags)
    patient = bool(limits) and int(limits[-1]) >= _LONG_ENOUGH_SECONDS
    willing = default_device().platform != "cpu" or (
        patient and device_profile() is PROFILES["cpu"]
    )
    return len(peers()) if willing and not jax.sharding.get_abstract_mesh().manual_axes else 1


def shard(function: Callable[[PyTree, Array], PyTree], shared: PyTree, rows: Array) -> PyTree:
    """`function(shared, row)` on each device's one of `rows`, joined along the first axis."""
    if len(rows) == 1:
        return function(shared, rows)
    mesh, parts = Mesh(np.array(peers()), (_AXIS,)), PartitionSpec(_AXIS)
    return _on(mesh, function, (PartitionSpec(), parts), parts)(shared, rows)


def on_one_device(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` as it is traced where there is a single device, whichever that turns out to be."""
    return _on(AbstractMesh((1,), (_AXIS,)), function, PartitionSpec(), PartitionSpec())


def _on(
    mesh: Mesh | AbstractMesh, function: Callable[..., PyTree], inputs: PyTree, outputs: PyTree
) -> Callable[..., PyTree]:
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
