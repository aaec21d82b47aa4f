"""Steering how XLA groups operations into loops."""

import numpy as np
from jaxtyping import Array, Shaped


def apart(values: Shaped[Array, "rows ..."]) -> Shaped[Array, "rows ..."]:
    """`values` unchanged, but computed once, in a loop of their own, where they vectorise.

    XLA drops `optimization_barrier` before it fuses. It cannot fuse through a scatter, even one
    that writes nothing.
    """
    beyond = len(values) + np.arange(2, dtype=np.int32)
    return values.at[beyond].set(0, mode="drop", unique_indices=True)
