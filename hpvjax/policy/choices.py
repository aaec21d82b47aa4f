"""Checking the choices that `allocate` and `optimise` share."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.coverage import most_coverage
from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.prices import by_name
from hpvjax.core.programme import check_shares
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import stand_ins

Caps = float | Mapping[str, float]


def chosen_groups(model: Model, groups: str | Sequence[str] | None) -> tuple[str, ...]:
    """The groups whose coverage is decided, in the model's order: all of them by default."""
    named = model.groups if groups is None else [groups] if isinstance(groups, str) else groups
    matched = {match_name("group", name, model.groups) for name in named}
    if not matched:
        raise InputError(f"groups is empty. Choose from: {', '.join(model.groups)}.")
    return tuple(group for group in model.groups if group in matched)


def coverage_caps(
    subject: Model | Ensemble, groups: Sequence[str], caps: Caps, levers: Collection[Lever] = ()
) -> np.ndarray:
    """The highest coverage of each group and intervention, in the member that can have the most."""
    for cap in caps.values() if isinstance(caps, Mapping) else [caps]:
        check_share("max_coverage", cap)
    given, most = (caps, 1.0) if isinstance(caps, Mapping) else (dict.fromkeys(groups, caps), caps)
    models = stand_ins(as_ensemble(subject), easiest=True)
    named = by_name(given, models[0], "max_coverage", 1.0)
    allowed = [*map(named.get, groups), *(min(float(own.terms["most"]), most) for own in levers)]
    columns: list[Lever | str] = [*groups, *levers]
    reach = [max(most_coverage(model, column) for model in models) for column in columns]
    return np.minimum(np.array(allowed, float), reach)


def check_share(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value}, but must be from 0 to 1.")
    check_shares(name, value)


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
