"""Two simple ways to share, for the optimum to beat. Both fill the groups in their order."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from hpvjax.policy.sharing.problem import Countries, Coverage, Limits, within_supply

ByCountry = Float[np.ndarray, " countries"]
Room = Float[np.ndarray, "countries groups"]
Rule = Callable[[float, ByCountry, Room], Room]
"""From a supply, what each country uses anyway and its room for more, to what each is given."""
_MOST_PASSES = 30
_SETTLED = 1e-4


def in_proportion(weights: ByCountry) -> Rule:
    """The same for each unit of weight. What a country cannot use goes to the others."""

    def rule(supply: float, used: ByCountry, room: Room) -> Room:
        def given(level: np.ndarray) -> np.ndarray:
            return np.clip(np.multiply.outer(level, weights) - used, 0, room.sum(axis=1))

        levels = np.sort(np.concatenate([used / weights, (used + room.sum(axis=1)) / weights]))
        level = np.interp(supply - used.sum(), given(levels).sum(axis=1), levels)
        return _in_turn(given(np.asarray(level))[:, None], room)

    return rule


def by_rank(scores: ByCountry) -> Rule:
    """The first group in every country, from the highest score down; then the next group."""
    order = np.argsort(-scores, kind="stable")

    def rule(supply: float, used: ByCountry, room: Room) -> Room:
        given = _in_turn(supply - used.sum(), room[order].T.ravel())
        return given.reshape(-1, len(order)).T[np.argsort(order)]

    return rule


def _in_turn(amount: float | np.ndarray, room: np.ndarray) -> np.ndarray:
    return np.clip(amount - (np.cumsum(room, axis=-1) - room), 0, room)


def follow(rule: Rule, countries: Countries, limits: Limits) -> Coverage:
    """The coverage that `rule` leads to. Iterated, as who is left depends on earlier years."""
    coverage, span = limits.least, limits.most - limits.least
    for _ in range(_MOST_PASSES):
        use, slope = countries.peak(coverage)
        each = np.maximum(np.einsum("cttg->ctg", slope), 1e-30)
        used = use - np.sum(each * (coverage - limits.least), axis=-1)
        by_period = zip(limits.supply, used.T, (each * span).swapaxes(0, 1), strict=True)
        given = np.stack([rule(*period) for period in by_period], axis=1)
        before, coverage = coverage, np.minimum(limits.least + given / each, limits.most)
        if np.abs(coverage - before).max() < _SETTLED:
            break
    return within_supply(countries, coverage, limits)
