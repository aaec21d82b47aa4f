"""Steering how XLA groups operations into loops, on the devices that need it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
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

    On a CPU, XLA copies cheap arithmetic into every loop that reads it, but never a division.
    """
    return _once.bind(values)


_once = Primitive("once")
_once.def_impl(lambda values: values)
_once.def_abstract_eval(lambda values: values)
ad.deflinear2(_once, lambda cotangent, _: [once(ad.instantiate_zeros(cotangent))])
batching.primitive_batchers[_once] = lambda values, axes: (once(values[0]), axes[0])
mlir.register_lowering(_once, lambda _, values: [values])
mlir.register_lowering(
    _once, mlir.lower_fun(lambda x: x / (1 + 0 * x), multiple_results=False), platform="cpu"
)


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
