"""Finding the prices at which countries, each choosing for itself, use just the supply.

Each round takes every country's slopes, and solves the linear problem near the present plan. Its
multipliers are the prices: a country raises any coverage that averts more than it is charged.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from hpvjax.policy.sharing.problem import Countries, Coverage, Limits, Supply, within_supply
from hpvjax.runtime.progress import track

_SETTLED = 1e-3
_LONGEST_MOVE = 0.5
# The cost of using twice a period's supply, in units of all that is at stake.
_PENALTY = 1e3


class Found(NamedTuple):
    coverage: Coverage
    prices: Supply
    """Harm averted by one more unit of supply in each year of a period."""
    gap: float
    """What countries could still gain at those prices, by their slopes."""


def search(
    countries: Countries, start: Coverage, limits: Limits, worst: float, iterations: int
) -> Found:
    """`worst` is the harm with no supply, against which progress is judged."""
    coverage, reach = start, np.full(start.shape, _LONGEST_MOVE)
    heading, supply = np.zeros(start.shape), limits.supply @ countries.spells
    with track("Sharing the supply"):
        for done in range(iterations + 1):
            (harm, gradient), (use, slope) = countries.harm(coverage), countries.use(coverage)
            spare = supply - use.sum(axis=0)
            down, up = limits.least - coverage, limits.most - coverage
            bounds = np.maximum(down, -reach), np.minimum(up, reach)
            move, prices = _best_move(gradient, slope, spare, supply, bounds)
            net = gradient + np.einsum("s,cstg->ctg", prices, slope)
            gap = float(prices @ np.abs(spare) - np.minimum(net * down, net * up).sum())
            if gap <= _SETTLED * (worst - harm.sum()) or done == iterations:
                break
            # A coverage that turns back is near its optimum, and takes shorter steps.
            turn = np.sign(move * heading)
            reach = np.minimum(
                reach * np.select([turn < 0, turn > 0], [0.4, 1.3], 1), _LONGEST_MOVE
            )
            heading = np.where(move == 0, heading, move)
            coverage = np.clip(coverage + move, limits.least, limits.most)
    return Found(within_supply(countries, coverage, limits), countries.spells @ prices, gap)


def _best_move(
    gradient: Coverage, slope: np.ndarray, spare: Supply, supply: Supply, bounds: tuple[Any, Any]
) -> tuple[Coverage, Supply]:
    (down, up), periods, sizes = bounds, len(supply), np.abs(gradient[gradient != 0])
    # An island's slopes are a millionth of India's, and must stay above the solver's tolerance.
    unit = float(np.median(sizes)) if sizes.size else 1.0
    rows = np.moveaxis(slope, 1, 0).reshape(periods, -1)
    scale = np.maximum(np.maximum(supply, 1e-6 * np.abs(rows).sum(axis=1)), 1e-30)
    solved = optimize.linprog(
        np.append(gradient / unit, np.full(periods, _PENALTY * max(sizes.sum() / unit, 1))),
        np.hstack([rows / scale[:, None], -np.eye(periods)]),
        spare / scale,
        bounds=np.column_stack([np.append(down, [0] * periods), np.append(up, [np.inf] * periods)]),
    )
    if not solved.success:
        return np.zeros(gradient.shape), np.zeros(periods)
    return solved.x[:-periods].reshape(gradient.shape), -solved.ineqlin.marginals * unit / scale
