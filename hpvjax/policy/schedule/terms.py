"""What a schedule is asked to do, and how its variables become coverage by period and column.

The columns are the model's groups, and then any interventions to choose among.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpvjax.core.horizon import OnTop
from hpvjax.core.levers import Lever
from hpvjax.core.parameters import as_floats
from hpvjax.core.parts import Steps
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.precision import Scalar
from hpvjax.policy.schedule.limits import Limit
from hpvjax.policy.schedule.room import Room
from hpvjax.solve.simulation import Simulation

NET_COST = "net_cost"
"""The objective whose fall is the net benefit."""


class Variant(NamedTuple):
    """What differs between searches that share compiled code."""

    source: Int[Any, "periods columns"]
    """The period whose decision each period follows. All zero is a constant schedule."""
    active: Float[Any, " periods"]
    """1 for the periods in which anyone is vaccinated."""
    deadline: Int[Any, ""]
    """Where in `times` the target falls due."""
    used: Float[Any, "periods columns"]
    """1 where a column may be given."""
    least: Float[Any, "periods columns"]
    """What is given whatever the search decides, which adds to it."""

    @property
    def idle(self) -> "Variant":
        return self._replace(least=0 * self.least)


class Terms(eqx.Module):
    """What is the same in every member. The search's variables are coverage times `scales`."""

    base: Timeline
    levers: tuple[Lever, ...]
    worth: Scalar
    """The money that averting one unit of the model's effect is worth."""
    scales: Float[Array, " columns"]
    levels: Float[Array, " targets"]
    limits: tuple[Limit, ...]
    discount: Scalar
    probability: Scalar
    room: Room
    minimise: str | Callable[[Simulation], Scalar] = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    choices: tuple[str, ...] = eqx.field(static=True)
    """The names of `levers`."""
    changing: int = eqx.field(static=True)
    """How many of the first periods have a decision of their own."""
    targets: tuple[str, ...] = eqx.field(static=True)
    edges: tuple[float, ...] = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    lifetimes: tuple[float, ...] = eqx.field(static=True)
    """Times after the schedule over which a cumulative objective goes on counting."""
    counted_from: float = eqx.field(static=True)
    """Where the model's step that holds the first edge begins: its doses are spread over it."""
    each_year: bool = eqx.field(static=True)
    holding: bool = eqx.field(static=True)
    by_chance: bool = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)
    afterwards: tuple[float, ...] = eqx.field(static=True, default=(), kw_only=True)
    """Times beyond the schedule, to see a target slip away again."""
    from_zero: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether `origins` hold the state at time 0, with the past already in it."""
    counting: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether slopes leave out the schedule's effect on disease."""

    @property
    def columns(self) -> tuple[str, ...]:
        return self.groups + self.choices

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    @property
    def run_times(self) -> tuple[float, ...]:
        return self.times + max(self.afterwards, self.lifetimes, key=len)

    @property
    def reached_once(self) -> bool:
        """Whether it is enough that the targets are all met at some one time."""
        return self.minimise == "time" and not self.holding

    def binding(self, excess: Any) -> Any:
        """The conditions that must hold, from an outcome's `excess`."""
        if self.holding and self.levers:
            # One row, as each costs a run backwards.
            return excess.max(axis=-1, keepdims=True)
        return excess.min(axis=-1, keepdims=True) if self.reached_once else excess

    def period_places(self) -> Int[np.ndarray, " periods+1"]:
        """Where in `times` each period's use is counted from and to."""
        return np.searchsorted(self.times, np.array([self.counted_from, *self.edges[1:]]) - 1e-9)

    def spells(self) -> Int[np.ndarray, " spells+1"]:
        """The same for each spell over which a yearly limit holds: a year, or a period."""
        places = self.period_places()
        if not self.each_year:
            return places
        years = np.arange(self.edges[0], self.edges[-1] + 0.5)
        return np.searchsorted(self.times, years - 1e-9)

    def allowed(self, limit: Limit) -> Any:
        """The most of it: in all, or a year in each spell."""
        if not self.each_year:
            return limit.allowed(np.array(self.edges))
        return limit.allowed(np.array(self.times)[self.spells()])

    def spell_periods(self) -> Int[np.ndarray, " spells"]:
        return np.searchsorted(self.period_places(), self.spells()[:-1], side="right") - 1

    def families(self) -> tuple[list[int], list[int]]:
        """How many constraints each target makes; and each limit, and then the rivalries."""
        moments = len(self.times) if self.holding else 1
        together = self.by_chance or self.reached_once or (self.holding and self.levers)
        targets = [1] if together else [moments] * len(self.targets)
        spells, paces = len(self.spells()) - 1, self.changing * len(self.room.paced)
        kinds = (limit.kind for limit in self.limits)
        limits = [spells if own.yearly else 1 if own.counted else paces for own in kinds]
        return targets, limits + [len(self.room.periods)] * bool(self.room.periods)

    def variables(self, coverage: Any) -> Any:
        """The search's variables for coverage by period and column. Works on the host too."""
        scales = self.scales if isinstance(coverage, jax.Array) else np.asarray(self.scales)
        return (coverage * scales[None]).ravel().astype(scales.dtype)

    def ceilings(self, variant: Variant) -> Float[np.ndarray, "periods columns"]:
        """The most coverage wherever there is a decision of its own, and else 0."""
        followed = np.zeros(variant.used.shape)
        most = (np.asarray(self.room.most) - variant.least).clip(0) * variant.used
        places = variant.source, np.arange(len(self.columns))
        np.maximum.at(followed, places, most * variant.active[:, None])
        return followed

    def coverage(self, x: Any, variant: Variant) -> Any:
        """What the search adds, by period and column. Works on the host too."""
        xp = jnp if isinstance(x, jax.Array) else np
        decided = xp.take_along_axis(x.reshape(self.periods, -1), variant.source, axis=0)
        asked = decided * variant.active[:, None] * variant.used / xp.asarray(self.scales)[None]
        room = xp.maximum(xp.asarray(self.room.most) - variant.least, 0)
        # With a margin, so that coverage on its bound keeps its slope whatever the rounding.
        return xp.where(asked > room + 1e-6, room, asked)

    def chosen(self, coverage: Any, *, on_grid: bool = True) -> Programme:
        """The interventions, and then the groups, at the coverage in their columns.

        It is `on_grid` for a run that reports at every edge, and so needs no extra steps.
        """
        count, edges = len(self.groups), np.array(self.edges)
        pairs = zip(self.levers, coverage.T[count:], strict=True)
        levers = Programme(tuple(lever.following(edges, own) for lever, own in pairs))
        if not count:
            return levers
        shares = as_floats(coverage[:, :count])
        steps = Steps("coverage", self.groups, as_floats(edges), shares, on_grid=on_grid)
        return levers + Programme((steps,))

    def on_top(self, base: Programme, coverage: Any) -> Programme:
        own = self.chosen(coverage, on_grid=False)
        return OnTop(base.parts + own.parts, base.change, len(base.parts))
