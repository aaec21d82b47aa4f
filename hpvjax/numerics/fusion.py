"""Steering how XLA groups operations into loops, on the devices that need it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from hpvjax.numerics.devices import device_profile


def apart(values: Shaped[Array, "rows ..."]) -> Shaped[Array, "rows ..."]:
    """`values` unchanged, but computed once, in a loop of their own, where they vectorise.

    XLA drops `optimization_barrier` before it fuses. It cannot fuse through a scatter, even one
    that writes nothing.
    """
    if not device_profile().steered:
        return values
    beyond = len(values) + np.arange(2, dtype=np.int32)
    return values.at[beyond].set(0, mode="drop", unique_indices=True)


def once(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Finite `values` unchanged, but not worked out again by each reader, and nor are their slopes.

    XLA copies cheap arithmetic into every loop that reads it, but never a division.
    """
    if not device_profile().steered:
        return values
    zero, one = (np.array(number, values.dtype) for number in (0, 1))
    return jax.lax.div(values, jax.lax.add(one, jax.lax.mul(zero, jax.lax.stop_gradient(values))))


def together(vectors: list[Float[Array, " n"]]) -> list[Float[Array, " n"]]:
    """`vectors` unchanged, but computed in one loop, which shares whatever terms they have alike.

    On a CPU only a reduction gives a loop several results. This one ors each number with itself.
    """
    kind, cast = vectors[0].dtype, jax.lax.bitcast_convert_type
    word = np.dtype(f"u{kind.itemsize}")
    twice = [jnp.broadcast_to(cast(vector, word)[:, None], (len(vector), 2)) for vector in vectors]
    zeros = [word.type(0)] * len(vectors)
    found = jax.lax.reduce(twice, zeros, lambda a, b: list(map(jax.lax.bitwise_or, a, b)), (1,))
    return [cast(vector, kind) for vector in found]
