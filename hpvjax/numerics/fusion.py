"""Steering how XLA groups operations into loops, on the devices that need it."""

from collections.abc import Callable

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


def alone(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """As `once`, but in a loop of their own even with one reader. It costs a second loop."""
    return _alone.bind(values)


def _identity(name: str, on_cpu: Callable[[Array], Array]) -> Primitive:
    """Derivatives and batches of it are itself, so they are compiled in the same way."""
    own = Primitive(name)
    own.def_impl(lambda values: values)
    own.def_abstract_eval(lambda values: values)
    ad.deflinear2(own, lambda cotangent, _: [own.bind(ad.instantiate_zeros(cotangent))])
    batching.primitive_batchers[own] = lambda values, axes: (own.bind(values[0]), axes[0])
    mlir.register_lowering(own, lambda _, values: [values])
    mlir.register_lowering(own, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return own


_once = _identity("once", lambda values: values / (1 + 0 * values))
_alone = _identity("alone", lambda values: apart(values.ravel()).reshape(values.shape))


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
