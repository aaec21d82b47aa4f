"""Spreading a batch over every local device with JAX's own sharding."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

_AXIS = "hpvjax_members"


def device_count() -> int:
    """The devices that a batch can be spread over: one, inside a batch already spread."""
    return 1 if jax.sharding.get_abstract_mesh().manual_axes else jax.local_device_count()


def shard(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batch: PyTree) -> PyTree:
    """`function(shared, part)` on each device's part of `batch`, joined along the first axis.

    Call it inside `jit`. Every traced value that `function` needs must be in `shared` or `batch`.
    """
    size, devices = len(jax.tree.leaves(batch)[0]), device_count()
    if devices == 1 or size == 1:
        return function(shared, batch)
    padding = -size % devices

    def padded(leaf: Array) -> Array:
        return jnp.concatenate([leaf, *[leaf[-1:]] * padding]) if padding else leaf

    results = jax.shard_map(
        function,
        mesh=Mesh(np.array(jax.local_devices()), (_AXIS,)),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(shared, jax.tree.map(padded, batch))
    return jax.tree.map(lambda leaf: leaf[:size], results) if padding else results


def each(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batch: PyTree) -> PyTree:
    """`function(shared, member)` for every member of `batch`, vectorised on each device."""
    return shard(jax.vmap(function, in_axes=(None, 0)), shared, batch)


def each_in_turn(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batch: PyTree
) -> PyTree:
    """As `each`, for members whose loops end at different times.

    A core takes them one by one, so that those which have finished cost nothing.
    """
    if jax.default_backend() != "cpu":
        return each(function, shared, batch)
    return shard(
        lambda common, part: jax.lax.map(lambda one: function(common, one), part), shared, batch
    )
