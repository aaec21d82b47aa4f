"""The limits on a schedule: what each counts, and whether by year or in total.

To add one, give it a row in `KINDS`. `optimise`, `plan_problem` and `[optimise]` then take it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hpvjax.core.account import PLANNED, Account
from hpvjax.core.calendar import as_time
from hpvjax.core.errors import InputError
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.policy.choices import check_amounts
from hpvjax.solve.simulation import Simulation

ByYear = float | Sequence[float] | Mapping[int, float]
Bill = Callable[[], Account]
Count = Callable[[Simulation, Bill], Float[Array, " times"]]
MONEY, PACE = "money", "pace"
# Use is measured as a share of its limit, so a limit of 0 stands in as this.
_NOTHING = 1e-6


class Kind(NamedTuple):
    counted: Count | None
    """The running total that is limited. `None` for the pace, which is read off coverage."""
    yearly: bool
    of: str
    """What uses it: a kind of intervention, anything that costs `MONEY`, or any `PACE`."""
    unit: float
    eased: str
    """One `unit` more, for a sentence about its shadow price."""


def _series(output: str) -> Count:
    return lambda run, _: run.series(output)


def _money(run: Simulation, bill: Bill) -> Array:
    return bill().spent(PLANNED)


def _injections(run: Simulation, bill: Bill) -> Array:
    return bill().under(bill().units, ["vaccination"])


_people, _tests = _series("doses"), _series("tests")
KINDS = {
    "total_doses": Kind(_people, False, "vaccination", 1e3, "Vaccine for 1,000 more people"),
    "total_budget": Kind(_money, False, MONEY, 1e6, "A million more to spend in all"),
    "yearly_doses": Kind(
        _people, True, "vaccination", 1e3, "Vaccine for 1,000 more people each year"
    ),
    "yearly_budget": Kind(_money, True, MONEY, 1e6, "A million more to spend each year"),
    "yearly_supply": Kind(_injections, True, "vaccination", 1e3, "1,000 more doses each year"),
    "yearly_tests": Kind(_tests, True, "screening", 1e3, "1,000 more tests each year"),
    "max_rise": Kind(None, False, PACE, 0.01, "Letting coverage rise by one more point a year"),
}


class Limit(eqx.Module):
    """One amount, or for a yearly limit one for each calendar year that the schedule touches."""

    name: str = eqx.field(static=True)
    amounts: Float[Array, "*years"]

    @classmethod
    def of(cls, name: str, given: Any, edges: np.ndarray, start_year: float | None) -> "Limit":
        years = range(math.floor(edges[0]), math.ceil(edges[-1]))
        given = given.to_dict() if hasattr(given, "to_dict") else given
        table = isinstance(given, Mapping)
        several = table or isinstance(given, list | tuple) or np.ndim(given) > 0
        if several and not KINDS[name].yearly:
            raise InputError(f"{name} is one number, for the whole schedule.")
        for amount in given.values() if table else given if several else [given]:
            check_amounts(**{name: math.nan if amount is None else amount})
        if table:
            given = _by_year(name, given, years, start_year)
        elif several and len(given) != len(years):
            raise InputError(
                f"{name} has {len(given)} amounts, but the schedule has {len(years)} years. Give "
                "one for each, or a table by year, as {2026: 1e6, 2030: 2e6}."
            )
        return cls(name, as_floats(given))

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    def allowed(self, spells: Float[np.ndarray, " spells+1"]) -> Any:
        """The amount, or that of each spell's tightest year. Works on the host too."""
        xp: Any = jnp if is_traced(self) else np
        amounts = xp.asarray(self.amounts)
        if amounts.ndim:
            amounts = xp.where(_during(spells, spells), amounts[None], np.inf).min(axis=1)
        return xp.maximum(amounts, _NOTHING)

    def closed(self, spells: np.ndarray, span: np.ndarray) -> Bool[np.ndarray, " spells"]:
        """Where some year within `span` has nothing."""
        empty = (np.asarray(self.amounts) == 0) & _during(span[[0, -1]], spells)
        return np.any(_during(spells, spells) & empty, axis=1)


def _during(spells: np.ndarray, edges: np.ndarray) -> Bool[np.ndarray, "spells years"]:
    """Which of the calendar years that `edges` touch are in each spell."""
    years = np.arange(math.floor(edges[0]), edges[-1])
    return (years + 1 > spells[:-1, None]) & (years < spells[1:, None])


def _by_year(name: str, table: Mapping[Any, Any], years: range, start: float | None) -> np.ndarray:
    """Each amount holds until the next year in the table."""
    if not table or not all(str(year).removeprefix("-").isdecimal() for year in table):
        raise InputError(f"{name} needs whole years as its keys, as {{2026: 1e6, 2030: 2e6}}.")
    times = as_time(np.array([float(year) for year in table]), start, f"A year of {name}")
    order = np.argsort(times)
    latest = np.searchsorted(times[order], years, side="right") - 1
    if latest[0] < 0:
        raise InputError(
            f"{name} has no amount for the schedule's first year, {(start or 0) + years[0]:g}. "
            "Give one, or a later start."
        )
    return np.array(list(table.values()), float)[order][latest]
