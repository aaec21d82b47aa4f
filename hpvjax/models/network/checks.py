"""Refusing a network that cannot be built, before anything compiles."""

import math
from typing import Any

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.models.network.behaviour import AGES, LEVELS, Behaviour
from hpvjax.models.network.epidemic import Biology
from hpvjax.models.network.partnerships import MOST_EVENTS
from hpvjax.runtime.resources import memory

FEWEST_AGENTS = 50
_MOST_STEPS = 3650


def check_behaviour(behaviour: Behaviour) -> None:
    size = behaviour.size
    if size < FEWEST_AGENTS:
        raise InputError(
            f"size is {size}, too few to fill {len(AGES)} ages and {len(LEVELS)} activity levels: "
            f"give at least {FEWEST_AGENTS} of each sex."
        )
    if size % len(AGES):
        raise InputError(
            f"size is {size}, but the {len(AGES)} ages are equally large: "
            f"give a multiple of {len(AGES)}, such as {size - size % len(AGES)}."
        )
    if not 1 <= behaviour.steps_per_year <= _MOST_STEPS:
        raise InputError(
            f"steps_per_year is {behaviour.steps_per_year}, but must be from 1 to {_MOST_STEPS}."
        )
    _numbers("external_share", behaviour.external_share, (), most=1)
    if not behaviour.capacity > 0:
        raise InputError(f"capacity is {behaviour.capacity:g}, but must be above 0.")
    _check_mixing(behaviour.age_mixing)
    for name in ("initiation_f", "initiation_m", "dissolution"):
        _ranges(name, getattr(behaviour, name), (len(LEVELS), 2))
    shares = _ranges("activity_shares", behaviour.activity_shares, (len(LEVELS), 2), most=1)
    if not shares.any():
        raise InputError("activity_shares are all 0: give at least one level a share.")
    if _ranges("assortativity", behaviour.assortativity, (2,))[0] <= 0:
        raise InputError("assortativity must be above 0; 1 means no preference.")
    if np.any((np.max(behaviour.initiation_m, axis=1) == 0) & shares.any(axis=1)):
        raise InputError(
            "initiation_m must be above 0 in every activity level that has a share, or a female "
            "may have no male to choose."
        )
    _check_memory(behaviour)


def check_biology(biology: Biology) -> None:
    _ranges("immunity_f", biology.immunity_f, (2,), most=1)
    _ranges("immunity_m", biology.immunity_m, (2,), most=1)
    _numbers("initial_prevalence", biology.initial_prevalence, (), most=1)
    if not _numbers("uptake_weights", biology.uptake_weights, (len(LEVELS),)).any():
        raise InputError("uptake_weights are all 0: give at least one level a weight.")


def _check_memory(behaviour: Behaviour) -> None:
    # A generous bound for one replicate in one lane.
    events, there = behaviour.steps_per_year * behaviour.event_slots(), memory().total
    needed = 400 * behaviour.size + 100 * behaviour.edge_slots() + 200 * events
    if needed > there:
        raise InputError(
            f"size = {behaviour.size:,} with capacity {behaviour.capacity:g} needs about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {there / 1e9:.0f} GB. "
            "Use a smaller network and more replicates."
        )
    if behaviour.event_slots() > MOST_EVENTS:
        raise InputError(
            f"size = {behaviour.size:,} gives more than {MOST_EVENTS:,} changes of partner in one "
            "step. Use a smaller network, or more steps_per_year."
        )


def _check_mixing(matrix: Any) -> None:
    totals = _numbers("age_mixing", matrix, (len(AGES), len(AGES))).sum(axis=1)
    for age, total in zip(AGES, totals, strict=True):
        if abs(total - 1) > 0.01:
            raise InputError(
                f"The row of age_mixing for females aged {age} sums to {total:g}, but holds the "
                "chances of each male age, so must sum to 1."
            )


def _ranges(name: str, value: Any, shape: tuple[int, ...], most: float = math.inf) -> np.ndarray:
    ranges = _numbers(name, value, shape, most)
    if np.any(ranges[..., 0] > ranges[..., 1]):
        raise InputError(f"{name} takes ranges as [low, high], but is {ranges.tolist()}.")
    return ranges


def _numbers(name: str, value: Any, shape: tuple[int, ...], most: float = math.inf) -> np.ndarray:
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.shape != shape or numbers.dtype.kind not in "fiu":
        form = " lists of ".join(map(str, shape))
        raise InputError(f"{name} must be {form} numbers, not {value!r}.")
    if not np.all((numbers >= 0) & (numbers <= most) & np.isfinite(numbers)):
        allowed = "finite and at least 0" if math.isinf(most) else f"from 0 to {most:g}"
        raise InputError(f"{name} is {numbers.tolist()}, but must be {allowed}.")
    return numbers
