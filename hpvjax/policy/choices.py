"""Checking the choices that `allocate` and `optimise` share."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.coverage import most_coverage
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Model
from hpvjax.core.prices import by_name
from hpvjax.runtime.programs import compiled

Caps = float | Mapping[str, float]


def chosen_groups(model: Model, groups: str | Sequence[str] | None) -> tuple[str, ...]:
    """The groups whose coverage is decided, in the model's order: all of them by default."""
    named = model.groups if groups is None else [groups] if isinstance(groups, str) else groups
    matched = {match_name("group", name, model.groups) for name in named}
    if not matched:
        raise InputError(f"groups is empty. Choose from: {', '.join(model.groups)}.")
    return tuple(group for group in model.groups if group in matched)


def coverage_caps(model: Model, groups: Sequence[str], caps: Caps) -> np.ndarray:
    """The highest coverage allowed in each of `groups`."""
    for cap in caps.values() if isinstance(caps, Mapping) else [caps]:
        check_share("max_coverage", cap)
    given = caps if isinstance(caps, Mapping) else dict.fromkeys(groups, caps)
    named = by_name(given, model, "max_coverage", 1.0)
    return np.array([min(named[group], most_coverage(model, group)) for group in groups], float)


def check_share(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        percent = isinstance(value, numbers.Real) and 1 < float(value) <= 100
        hint = f" For {value:g}%, write {value / 100:g}." if percent else ""
        raise InputError(f"{name} is {value}, but must be from 0 to 1.{hint}")


def check_amounts(**amounts: Any) -> None:
    """Refuse a limit that is negative or not a number. `None` means there is no limit."""
    for name, amount in amounts.items():
        number = not isinstance(amount, str | Mapping) and np.ndim(amount) == 0
        if amount is not None and not (number and 0 <= float(amount) < math.inf):
            raise InputError(f"{name} is {amount}, but must be a finite number, at least 0.")


def step_scales(model: Model, groups: Sequence[str]) -> np.ndarray:
    """What each group's coverage is multiplied by in the search.

    A small group's coverage moves the objective little, and would hardly move without this.
    """
    cohorts = np.asarray(cohorts_of(model))[[model.groups.index(group) for group in groups]]
    if model.stochastic:
        return np.ones_like(cohorts)
    return np.sqrt(np.clip(cohorts / cohorts.max(), 1e-4, 1))


@compiled
def cohorts_of(model: Model) -> Float[Array, " groups"]:
    return model.cohorts()
