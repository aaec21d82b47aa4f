"""Many runs on one network, as the bits of a row: bit `k` of an agent's row is run `k`.

Every lane sees the same random draw and differs only in the threshold that the draw must fall
below. So a lane's result does not depend on which other lanes run beside it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, UInt, UInt16

from hpvjax.models.network.draws import positions
from hpvjax.numerics.fusion import apart

Rows = UInt[Array, "*agents words"]
NEVER = 2**16
"""Draws are 16-bit. This one, just past their range, succeeds in no lane."""


@dataclasses.dataclass(frozen=True)
class Packing:
    """How `lanes` flags are laid out in a row of words."""

    lanes: int

    @property
    def bytes(self) -> int:
        if self.lanes <= 8:
            return 1
        unit = 4 if self.lanes <= 256 else 32
        return unit * math.ceil(self.lanes / (8 * unit))

    @property
    def bits(self) -> int:
        """How many bits of each byte are in use. Lane `k` is bit `k // bytes` of its byte."""
        return math.ceil(self.lanes / self.bytes)

    @property
    def wide_words(self) -> bool:
        # Short rows run a word at a time. Long ones are vectorised, but LLVM unrolls a loop of
        # up to 32 words instead, so they are faster as bytes.
        return 1 < self.bytes <= 32

    def zeros(self, *shape: int) -> Rows:
        return self._as_words(jnp.zeros((*shape, self.bytes), jnp.uint8))

    def below(self, draws: Array, thresholds: Array) -> Rows:
        """A row for each of `draws[..., agents]`, set where below `thresholds[..., lanes]`."""
        bits = self.bits
        spare = [(0, 0)] * (thresholds.ndim - 1) + [(0, bits * self.bytes - self.lanes)]
        by_bit = jnp.pad(thresholds, spare).reshape(*thresholds.shape[:-1], 1, bits, self.bytes)
        flags = (
            jnp.where(draws[..., None] < by_bit[..., bit, :], np.uint8(1 << bit), np.uint8(0))
            for bit in range(bits)
        )
        return self._as_words(functools.reduce(jnp.bitwise_or, flags))

    def count(self, rows: Rows) -> Int32[Array, "*groups lanes"]:
        """How many of `rows[..., agents, :]` are set in each lane."""
        *groups, agents, _ = rows.shape
        octets = jax.lax.bitcast_convert_type(rows, jnp.uint8).reshape(-1, agents, self.bytes)
        masks = (1 << np.arange(self.bits)).astype(np.uint8)[None, :, None]
        # Adding long runs of bytes vectorises, and leaves a fraction of the work for the sum.
        layers = max(n for n in range(1, 16) if agents % n == 0) if self.lanes > 8 else 1
        stacked = octets.reshape(len(octets), layers, 1, -1)
        flags = (jnp.minimum(stacked[:, layer] & masks, 1) for layer in range(layers))
        sums = apart(functools.reduce(jnp.add, flags))
        counts = sums.reshape(len(octets), self.bits, -1, self.bytes).sum(axis=2, dtype=jnp.int32)
        return counts.reshape(*groups, -1)[..., : self.lanes]

    def _as_words(self, octets: Array) -> Rows:
        if not self.wide_words:
            return octets
        return jax.lax.bitcast_convert_type(octets.reshape(*octets.shape[:-1], -1, 4), jnp.uint32)


class Chances(NamedTuple):
    """For some kinds of event, the lanes in which each 16-bit draw succeeds.

    Ordered by threshold, the lanes give only `lanes + 1` distinct rows, so two small look-ups
    replace a comparison in every lane. A few lanes are quicker compared, and have no tables.
    """

    thresholds: Int32[Array, "kinds lanes"]
    row_of_draw: UInt16[Array, " kinds*draws"] | None
    rows: Rows | None

    @classmethod
    def of(cls, probability: Float[Array, "kinds lanes"]) -> "Chances":
        kinds, lanes = probability.shape
        packing = Packing(lanes)
        thresholds = jnp.clip(jnp.round(probability * NEVER).astype(jnp.int32), 0, NEVER)
        if packing.bytes == 1:
            return cls(thresholds, None, None)
        rows = packing.below(jnp.pad(jnp.sort(thresholds, axis=1), [(0, 0), (1, 0)]), thresholds)
        kind = positions(kinds, 1)
        steps = jnp.zeros((kinds, NEVER + 1), jnp.int32).at[kind, thresholds].add(1)
        row_of_draw = (lanes + 1) * kind + jnp.cumsum(steps, axis=1, dtype=jnp.int32)
        return cls(
            thresholds, row_of_draw.astype(jnp.uint16).ravel(), rows.reshape(-1, rows.shape[-1])
        )

    def succeed(self, kind: int, draws: Array) -> Rows:
        """A row for each draw."""
        tickets = self.tickets(kind, draws)
        return self.winners(kind, tickets if self.rows is None else apart(tickets))

    def tickets(self, kind: int, draws: Array) -> Int32[Array, "*draws"]:
        """The first half of `succeed`, which must be a loop of its own."""
        draws = draws.astype(jnp.int32)
        if self.row_of_draw is None:
            return draws
        return take(self.row_of_draw, kind * (NEVER + 1) + draws).astype(jnp.int32)

    def winners(self, kind: int, tickets: Int32[Array, "*draws"]) -> Rows:
        if self.rows is not None:
            return take(self.rows, tickets)
        by_lane = self.thresholds[kind].reshape(*(1,) * (tickets.ndim - 1), -1)
        return Packing(by_lane.size).below(tickets, by_lane)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(
    combine: Callable[[Array, Array], Array], rows: Rows, index: Array, updates: Rows
) -> Rows:
    """`rows[index] = combine(rows[index], updates)`, with every repeat of an index applied.

    XLA scatters with any combiner, but `Array.at` has no bitwise ones, so this binds the primitive.
    Sorting, scattering bit by bit or taking repeats in turn makes a sweep 4 to 20 times slower.
    """
    word, operands = jax.ShapeDtypeStruct((), rows.dtype), (rows, index[:, None], updates)
    numbers = jax.lax.ScatterDimensionNumbers((1,), (0,), (0,))
    # The primitive's parameters differ between JAX versions, so they come from a plain scatter.
    overwrite = functools.partial(jax.lax.scatter, dimension_numbers=numbers, mode="drop")
    plain = jax.make_jaxpr(overwrite)(*operands)
    parameters = plain.eqns[-1].params | {"update_jaxpr": jax.make_jaxpr(combine)(word, word).jaxpr}
    return jax.lax.scatter_p.bind(*operands, **parameters)
