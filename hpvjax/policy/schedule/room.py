"""How much coverage a schedule can add to what happens anyway, and from where its pace starts."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hpvjax.core import coverage
from hpvjax.core.dated import Dated
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.programme import Programme

Table = Float[np.ndarray, "periods columns"]
_SLIGHT = 1e-4


class Room(eqx.Module):
    """What the columns may add. Those that serve the same people have one cap and one pace."""

    most: Float[Any, "periods columns"]
    shares: Float[Any, "rivalries columns"]
    """What each column takes of a room that several share."""
    shared: Float[Any, " rivalries"]
    dropped: Float[Any, "periods paced"]
    """The fall in what happens anyway since the period before, which may be made up at once."""
    periods: tuple[int, ...] = eqx.field(static=True)
    """That of each rivalry."""
    paced: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """Each column alone, and then each set of them that serves the same people."""


class Anyway:
    """The coverage that each column's people get without the schedule."""

    def __init__(
        self, model: Model, base: Programme, columns: Sequence[Lever | str], edges: np.ndarray
    ) -> None:
        self.columns, self.edges = columns, edges
        self.reaches = [coverage.reach_of(model, column) for column in columns]
        spans = [np.asarray(getattr(own, "edges", edges))[[0, -1]] for own in columns]
        self.spans = np.array(spans, float).clip(edges[0], edges[-1])
        changes = np.concatenate([base.periods_in_use().ravel(), coverage.moments(base)])
        times = np.concatenate([edges, changes, self.spans.ravel()])
        self.times = np.unique(times.clip(edges[0], edges[-1]))[:-1]
        self.period = edges.searchsorted(self.times, side="right") - 1
        first, last = self.spans.T
        self.open = (first <= self.times[:, None]) & (self.times[:, None] < last)
        self._asked = self._in(model, base, self.times)
        start = model.step_start if isinstance(model, Dated) else float
        before = self._in(model, base, np.array([start(t - 1e-3) for t in first]))
        own = np.array([self._of(before, i, np.min)[i] for i in range(len(columns))])
        self.today = np.where(own > 0, own, coverage.moved_routines(model, base, columns, first))
        """Just before each column is available, at the age that the routine then had."""

    def by_period(self, extreme: Any) -> Table:
        """The least or the most, over each period's years and each column's ages."""
        table = np.zeros((len(self.edges) - 1, len(self.columns)))
        for column in range(len(self.columns)):
            shares = self._of(self._asked, column, extreme)
            for period in np.unique(self.period[self.open[:, column]]):
                during = self.open[:, column] & (self.period == period)
                table[period, column] = extreme(shares[during])
        return table

    def room(
        self, caps: np.ndarray, together: Iterable[Bool[np.ndarray, " columns"]], last: int
    ) -> Room:
        """`together` flags the columns of each search. Periods after `last` follow its decision."""
        most = np.maximum(caps - self.by_period(np.max), 0)
        rivalries: dict[Any, int] = {}
        paced: dict[tuple[int, ...], None] = dict.fromkeys((column,) for column in range(len(caps)))
        for period, shares, taken in itertools.chain(*map(self._sharing, together)):
            own = np.flatnonzero(shares)
            paced[tuple(np.flatnonzero(shares == 1).tolist()) or (0,)] = None
            if _SLIGHT < (left := caps[own].max() - taken) < most[period] @ shares - _SLIGHT:
                rivalries.setdefault((min(period, last), tuple(shares), left), period)
        least, (begins, ends) = self.by_period(np.min), self.spans.T
        begun = (self.edges[1:, None] > begins) & (self.edges[:-1, None] < ends)
        earlier = np.vstack([self.today, np.where(begun, least, self.today)[:-1]])
        dropped = np.maximum(earlier - least, 0) * begun
        return Room(
            as_floats(most),
            as_floats(np.reshape([key[1] for key in rivalries], (-1, len(caps)))),
            as_floats([key[2] for key in rivalries]),
            as_floats(np.column_stack([dropped[:, list(own)].max(axis=1) for own in paced])),
            tuple(rivalries.values()),
            tuple(paced),
        )

    def floor(self, routine: Bool[np.ndarray, " columns"]) -> Table:
        """What keeps up today's coverage, through the first `routine` column for each people."""
        table, served = np.maximum(self.today - self.by_period(np.max), 0), set()
        for column, (pool, cells) in enumerate(self.reaches):
            whole = np.array_equal(self.spans[column], self.edges[[0, -1]])
            if routine[column] and whole and (pool, cells.tobytes()) not in served:
                served.add((pool, cells.tobytes()))
            else:
                table[:, column] = 0
        return table

    def held_down(self, added: Table, caps: np.ndarray) -> Bool[np.ndarray, " columns"]:
        """Where what happens anyway at some ages or in some years has limited all of them."""
        least, most = self.by_period(np.min), self.by_period(np.max)
        return np.any((added + most > caps - _SLIGHT) & (most > least + _SLIGHT), axis=0)

    def _in(self, model: Model, base: Programme, times: np.ndarray) -> coverage.Asked:
        nothing = {pool: np.zeros((len(times), cells.size)) for pool, cells in self.reaches}
        return nothing | coverage.asked(model, base, times)

    def _of(self, asked: coverage.Asked, column: int, extreme: Any) -> np.ndarray:
        pool, cells = self.reaches[column]
        # Coverage is full once all but the missed are reached.
        shares = asked[pool][:, cells >= cells.max() * (1 - 1e-6)].clip(max=1) / (cells.max() or 1)
        return extreme(shares, axis=1)

    def _sharing(self, kept: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
        """Each period and weights with which several columns serve one cell, and what it has."""
        levers = np.array([isinstance(column, Lever) for column in self.columns])
        for pool in dict.fromkeys(reach.pool for reach in self.reaches):
            weights = np.stack([own.cells.clip(max=1) * (own.pool == pool) for own in self.reaches])
            kinds, cell_kind = np.unique(weights.T * kept, axis=0, return_inverse=True)
            reach = np.max([own.cells for own in self.reaches], axis=0).clip(min=1)
            for (kind, shares), row in itertools.product(enumerate(kinds), range(len(self.times))):
                shares = shares * self.open[row]
                # Where groups overlap, the model itself keeps them within 100%.
                if np.count_nonzero(shares) > 1 and shares[levers].any():
                    taken = self._asked[pool][row] / reach
                    yield int(self.period[row]), shares, taken[cell_kind.ravel() == kind].max()


def yearly_rises(edges: Any, coverage: Any, dropped: Any) -> Float[Any, "periods columns"]:
    """The yearly rise of the ramp whose mean between each column's own edges is that coverage."""
    xp: Any = jnp if isinstance(coverage, jax.Array) else np
    lengths = xp.diff(edges, axis=0)
    # A ramp starts in the year before its first, from what happened anyway.
    spans = xp.concatenate([xp.ones_like(lengths[:1]), xp.where(lengths > 0, lengths, 1.0)])
    return (xp.diff(coverage, axis=0, prepend=0) - dropped) / ((spans[1:] + spans[:-1]) / 2)
