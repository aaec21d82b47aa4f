"""What a run gave and treated, by time and item. Models only count: `prices.py` gives the money."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

PLANNED = ("vaccination", "tests", "precancer", "cancer", "therapeutic")
"""The headings that a plan decides, and a budget pays for."""
HEADINGS = (*PLANNED, "usual_screening", "care")


class Item(NamedTuple):
    """Something that has one price. The same vaccination is one item, however it was written."""

    heading: str
    what: Any = ""
    """A product, or the name of a service."""
    group: str = ""
    """The group that the vaccinated are in, if any."""
    doses: int = 1
    """For each person vaccinated."""
    usual_course: bool = True
    """Whether the plan left the number of doses to the model."""
    own: int | None = None
    """Which of the plan's interventions gave it, if that has a price of its own."""


class Account(eqx.Module):
    """Running totals of each item, or yearly rates in a steady state."""

    items: tuple[Item, ...] = eqx.field(static=True)
    counts: Float[Any, "*members times items"]
    """People who had it."""
    units: Float[Any, "*members times items"] | None = None
    """Once it is priced: what was paid for, which for a vaccine is doses."""
    money: Float[Any, "*members times items"] | None = None

    @classmethod
    def of(cls, counts: Sequence[tuple[Item, Any]]) -> "Account":
        """From counts in which an item may come more than once."""
        items = [item for item, _ in counts]
        columns = jnp.stack([column for _, column in counts], axis=-1)
        return cls(tuple(items), columns).listing(tuple(dict.fromkeys(items)))

    def listing(self, items: tuple[Item, ...]) -> "Account":
        """The same under `items`, which include all of its own."""
        if items == self.items:
            return self
        places = np.array([[own == item for item in items] for own in self.items], dtype=float)
        columns = (self.counts, self.units, self.money)
        return Account(items, *(_summed(own, places) for own in columns))

    def spent(self, headings: Collection[str] = HEADINGS) -> Float[Any, "*members times"]:
        return self.under(self.money, headings)

    def under(self, values: Any, headings: Collection[str]) -> Float[Any, "*members times"]:
        return _summed(values, np.array([item.heading in headings for item in self.items], float))

    def spliced(self, other: "Account", chosen: np.ndarray) -> "Account":
        """With the prices of `other` in the `chosen` intervals of time."""
        items = tuple(dict.fromkeys(self.items + other.items))
        own, other = self.listing(items), other.listing(items)

        def mixed(first: Any, second: Any) -> Any:
            steps = jnp.where(chosen[:, None], jnp.diff(second, axis=0), jnp.diff(first, axis=0))
            return jnp.cumulative_sum(steps, axis=0, include_initial=True)

        units, money = mixed(own.units, other.units), mixed(own.money, other.money)
        return dataclasses.replace(own, units=units, money=money)


def _summed(values: Any, places: np.ndarray) -> Any:
    """Not a product of matrices, in which an item with no price would spoil every other."""
    if values is None:
        return None
    xp: Any = jnp if isinstance(values, jax.Array) else np
    if places.ndim > 1:
        return xp.stack([_summed(values, column) for column in places.T], axis=-1)
    return xp.asarray(values)[..., np.flatnonzero(places)].sum(axis=-1)
