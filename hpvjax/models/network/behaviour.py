"""Who the agents are, and the rates at which they form and end partnerships.

Agents of one sex are stored by age and, within an age, by activity level. So each of the 20
classes is a contiguous range of indices.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, Int32

from hpvjax.models.network.draws import Seed, positions, uniform

AGES = (14, 15, 16, 17, 18)
LEVELS = ("L0", "L1", "L2", "L3")
CLASSES = len(AGES) * len(LEVELS)
BLOCK = 256
"""Infection takes partnerships this many at a time."""
Range = tuple[float, float]
Sizes = Int32[Array, "2 ages levels"]


class Rates(NamedTuple):
    """One year's behaviour, by step and by the female's class."""

    formation: Float32[Array, "steps classes"]
    dissolution: Float32[Array, "steps classes"]
    supply: Float32[Array, "steps ages levels"]
    """The males of each class, times their rate of initiation."""
    assortativity: Float32[Array, " steps"]


class Behaviour(NamedTuple):
    """The settings that shape the network. Hashable, so it is fixed when a run compiles."""

    size: int
    steps_per_year: int
    capacity: float
    external_share: float
    age_mixing: tuple[tuple[float, ...], ...]
    assortativity: Range
    initiation_f: tuple[Range, ...]
    initiation_m: tuple[Range, ...]
    dissolution: tuple[Range, ...]
    activity_shares: tuple[Range, ...]

    @property
    def cohort(self) -> int:
        return self.size // len(AGES)

    def draw_cohort(self, seed: Seed) -> Int32[Array, "2 levels"]:
        """How many entrants of each sex fall in each activity level."""
        draws = uniform(seed, positions(2, len(LEVELS) + self.cohort))
        shares = jnp.cumsum(within(self.activity_shares, draws[:, : len(LEVELS)]), axis=1)
        limits = shares[:, :-1] / shares[:, -1:]
        below = draws[:, None, len(LEVELS) :] < limits[:, :, None]
        counts = below.sum(axis=2, dtype=jnp.int32)
        return jnp.diff(counts, axis=1, prepend=np.int32(0), append=np.int32(self.cohort))

    def draw_rates(self, seeds: Seed, sizes: Sizes, scale: ArrayLike) -> Rates:
        """Appendix A.3: the rates are drawn afresh from their ranges at every step."""
        steps = self.steps_per_year
        draws = uniform(seeds, positions(3 + len(LEVELS)))
        youngest = draws[:, 0:1]
        oldest = youngest + draws[:, 1:2] * (1 - youngest)
        ramp = np.linspace(0, 1, len(AGES), dtype=np.float32)[None, :]
        place = (youngest + ramp * (oldest - youngest))[:, :, None]
        initiation_f = within(self.initiation_f, place)
        initiation_m = within(self.initiation_m, place)
        dissolution = within(self.dissolution, draws[:, None, 3:])
        single = dissolution / jnp.maximum(dissolution + initiation_f, 1e-30)
        formation = jnp.asarray(scale, jnp.float32) * single * initiation_f
        return Rates(
            formation.reshape(steps, CLASSES),
            jnp.broadcast_to(dissolution, formation.shape).reshape(steps, CLASSES),
            sizes[1][None].astype(jnp.float32) * initiation_m,
            within((self.assortativity,), draws[:, 2:3])[:, 0],
        )

    def event_slots(self) -> int:
        """Room for one step's formations or dissolutions, with every rate at its highest."""
        initiation, dissolution = (np.max(r, axis=1) for r in (self.initiation_f, self.dissolution))
        rate = np.maximum(self._internal_formation(initiation, dissolution), dissolution)
        return _with_margin(self._among_females(rate) / self.steps_per_year)

    def edge_slots(self) -> int:
        """Room for one year's partnerships, even if only turnover ended them."""
        initiation, dissolution = (
            np.mean(r, axis=1) for r in (self.initiation_f, self.dissolution)
        )
        # Drawn in a rising order, the oldest age's rate averages three quarters of its range.
        initiation = (initiation + np.max(self.initiation_f, axis=1)) / 2
        yearly = self._among_females(self._internal_formation(initiation, dissolution))
        ages = np.arange(len(AGES))
        years_left = len(AGES) - np.maximum(ages[:, None], ages[None, :])
        years_listed = np.sum(self.age_mixing * years_left) / len(AGES)
        return BLOCK * math.ceil((_with_margin(yearly * years_listed) + self.event_slots()) / BLOCK)

    def _internal_formation(self, initiation: np.ndarray, dissolution: np.ndarray) -> np.ndarray:
        rate = initiation * dissolution / np.maximum(initiation + dissolution, 1e-30)
        return self.capacity * (1 - self.external_share) * rate

    def _among_females(self, rate: np.ndarray) -> float:
        shares = np.mean(self.activity_shares, axis=1)
        return self.size * float(shares @ rate / shares.sum())


def within(ranges: tuple[Range, ...], place: Array) -> Array:
    """The value at `place`, from 0 to 1, in each range. The ranges lie along the last axis."""
    low, high = np.asarray(ranges, np.float32).T.reshape(2, *(1,) * (place.ndim - 1), -1)
    return low + place * (high - low)


def class_of(sizes: Int32[Array, "ages levels"], cohort: int) -> Int32[Array, " size"]:
    """The class of every agent of one sex."""
    ends = jnp.cumsum(sizes, axis=1)[:, :-1, None]
    level = jnp.sum(positions(1, 1, cohort) >= ends, axis=1, dtype=jnp.int32)
    return (len(LEVELS) * positions(len(AGES), 1) + level).ravel()


def _with_margin(mean: float) -> int:
    return 8 * math.ceil((1.05 * mean + 6 * math.sqrt(mean) + 8) / 8)
