"""Random numbers addressed by position, so that a draw never depends on a buffer's size.

JAX's generator makes a seed for each year, step and purpose. The thousands of draws within a
step hash their position with that seed, which fuses into the loop that uses them.
"""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

Seed = UInt32[Array, "*batch 2"]


class Purpose(enum.IntEnum):
    """What a seed decides. Each has a stream of its own."""

    RATES = 0
    FORMING = enum.auto()
    DISSOLVING = enum.auto()
    TAGS = enum.auto()
    WHICH_PARTNERSHIP = enum.auto()
    PARTNER_AGE = enum.auto()
    PARTNER_LEVEL = enum.auto()
    PARTNER = enum.auto()
    ACCEPTANCE = enum.auto()
    CLEARANCE = enum.auto()
    CLEARING = enum.auto()
    IMMUNITY = enum.auto()
    TRANSMISSION = enum.auto()
    EXTERNAL = enum.auto()
    ACTIVITY = enum.auto()
    ENTRY = enum.auto()
    CATCH_UP = enum.auto()


def year_seeds(key: PRNGKeyArray, year: ArrayLike, steps: int) -> UInt32[Array, "purposes steps 2"]:
    """Every seed of one year. Yearly events use the first step's."""
    return jax.random.bits(jax.random.fold_in(key, year), (len(Purpose), steps, 2), jnp.uint32)


def bits(seed: Seed, position: ArrayLike) -> UInt32[Array, "..."]:
    """32 random bits for each position, after any axes of `seed`. No two positions tie."""
    index = jnp.asarray(position).astype(jnp.uint32)
    offset, mask = (seed[..., i].reshape(seed.shape[:-1] + (1,) * index.ndim) for i in (0, 1))
    return _mix(_mix(jnp.broadcast_to(index, seed.shape[:-1] + index.shape) + offset) ^ mask)


def uniform(seed: Seed, position: ArrayLike) -> Float32[Array, "..."]:
    """A draw strictly between 0 and 1 for each position."""
    return ((bits(seed, position) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def positions(*shape: int) -> Array:
    """0, 1, 2 and so on, filling `shape`."""
    return jnp.arange(int(np.prod(shape)), dtype=jnp.int32).reshape(shape)


def _mix(x: Array) -> Array:
    # The finaliser of Appleby's MurmurHash3: a bijection in which every bit affects every other.
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
