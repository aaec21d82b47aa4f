"""What vaccination costs."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Model
from hpvjax.core.parameters import Scalar, as_floats, is_traced
from hpvjax.core.programme import Programme
from hpvjax.solve.simulation import Simulation

ByGroup = Float[Array, " groups"]


def _amounts(value: Any) -> Any:
    return (
        {k: as_floats(v) for k, v in value.items()}
        if isinstance(value, Mapping)
        else as_floats(value)
    )


class Cost(eqx.Module):
    """Money a year: `price × doses_per_person × people × (1 + convexity × coverage)`, summed.

    Each amount is one number, or one for each group by name. Wherever a `Cost` is taken, so is
    any function from `{group: coverage}` to money a year.

    Attributes:
        price: The cost of a dose, with its delivery, at low coverage.
        convexity: How much dearer the average dose is at full coverage: 0 is linear.
        doses_per_person: Doses in a course.
    """

    price: Any = eqx.field(default=1.0, converter=_amounts)
    convexity: Any = eqx.field(default=0.0, converter=_amounts)
    doses_per_person: Any = eqx.field(default=1.0, converter=_amounts)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            for value in jax.tree.leaves(getattr(self, field.name)):
                if not is_traced(value) and (value.ndim or not 0 <= float(value) < math.inf):
                    raise InputError(
                        f"The cost's {field.name} must be a number, at least 0, not {value}."
                    )

    def __call__(self, model: Model, coverage: ByGroup, people: ByGroup) -> Scalar:
        """Money a year for vaccinating `people` a year at `coverage`."""
        price = by_group(self.price, model, "price", None)
        course = by_group(self.doses_per_person, model, "doses_per_person", 1.0)
        convexity = by_group(self.convexity, model, "convexity", 0.0)
        return jnp.sum(price * course * people * (1 + convexity * coverage))


class _UserCost(eqx.Module):
    function: Callable[[dict[str, Scalar]], Scalar] = eqx.field(static=True)

    def __call__(self, model: Model, coverage: ByGroup, people: ByGroup) -> Scalar:
        return as_floats(self.function(dict(zip(model.groups, coverage, strict=True))))


AnyCost = Cost | Callable[[dict[str, Scalar]], Scalar]


def as_cost(cost: Any) -> Cost | _UserCost:
    """A cost that can pass through `jit`. By default each person vaccinated costs 1."""
    if cost is None or isinstance(cost, Cost | _UserCost):
        return cost or Cost()
    if not callable(cost):
        raise InputError(
            f"cost must be a Cost, as Cost(price={cost!r}), or a function of coverage."
        )
    return _UserCost(cost)


def by_group(amount: Any, model: Model, what: str, default: float | None) -> ByGroup:
    """One amount for all groups, or one by name for each, in the model's order."""
    if not isinstance(amount, Mapping):
        return as_floats([amount] * len(model.groups))
    named = {match_name("group", name, model.groups): value for name, value in amount.items()}
    if default is None and (missing := [group for group in model.groups if group not in named]):
        raise InputError(
            f"{what} is missing for {', '.join(missing)}. Give one for every group, or one number."
        )
    return as_floats([named.get(group, default) for group in model.groups])


def spending(
    cost: Any, model: Model, programme: Programme, simulation: Simulation
) -> Float[Array, "*members times"]:
    """The running total of money spent on vaccination during a simulation."""
    priced, times = as_cost(cost), simulation.times
    lengths, middles = np.diff(times), (times[1:] + times[:-1]) / 2
    coverage = jax.vmap(lambda t: programme.uptake(model, t).coverage)(as_floats(middles))

    def one(doses: Float[Array, "times groups"]) -> Float[Array, " times"]:
        people = jnp.diff(doses, axis=0) / as_floats(lengths)[:, None]
        rates = jax.vmap(lambda share, count: priced(model, share, count))(coverage, people)
        return jnp.append(0.0, jnp.cumsum(rates * as_floats(lengths)))

    return jnp.vectorize(one, signature="(t,g)->(t)")(simulation.outputs["doses"])
