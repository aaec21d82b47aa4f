"""What an optimum's slopes say: the worth of each limit, and which simpler plans come near it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.schedule.search import Checked, Seeker, best_schedules
from hpvjax.policy.schedule.terms import Variant
from hpvjax.policy.sqp import exact, has_slopes, slopes_of
from hpvjax.runtime.progress import track

# The share of what the optimum achieves that the simplest plan may give up.
_NEARNESS = 0.01
# A limit is eased by this share, and no coverage may then move by more than the reach.
_EASING, _REACH = 1e-4, 0.05
# The search stops a little short of a limit that binds.
_BINDING = 5e-4
_ATTEMPTS = 6
_SMALLEST_CHANGE = 1e-4


class Slopes(NamedTuple):
    """The objective and then each constraint, as planes through one schedule's coverage."""

    coverage: Float[np.ndarray, " cells"]
    values: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows cells"]

    @classmethod
    def at(cls, problem: Problem, checked: Checked, free: Variant, upper: np.ndarray) -> "Slopes":
        """The constraints' slopes are exact wherever `upper` is above 0."""
        coverage = problem.coverage(checked.x, checked.variant)
        x, upper = problem.variables(coverage), problem.variables(upper)
        values, slopes = jax.device_get(slopes_of(problem, x, free))
        slopes = exact(problem, x, free, slopes, upper)
        return cls(coverage.ravel(), values, slopes * np.tile(problem.scales, problem.periods))

    @property
    def offsets(self) -> Float[np.ndarray, " rows"]:
        """Each plane's height at no coverage."""
        return self.values - self.slopes @ self.coverage


def margins(
    seeker: Seeker, best: Checked, nothing: Callable[[], float]
) -> tuple[dict[str, float], Checked | None]:
    """The shadow prices and the simplest plan, where the search had slopes to find them from."""
    problem, free = seeker.problem, best.variant._replace(source=seeker.free.source)
    sloped = problem.slow and has_slopes(problem)
    if not best.feasible or not sloped or not (problem.limits or problem.levers):
        return {}, None
    at_best = Slopes.at(problem, best, free, upper := problem.ceilings(free))
    prices = _shadow_prices(problem, at_best, upper)
    if not problem.levers:
        return prices, None
    allowance = _NEARNESS * min(abs(best.objective - nothing()), abs(best.objective))
    with track("Simplifying the schedule"):
        return prices, _simplest(seeker, best, free, at_best, allowance) if allowance > 0 else best


def _shadow_prices(problem: Problem, at: Slopes, upper: np.ndarray) -> dict[str, float]:
    """How far the objective would fall for one more unit of each limit, in every year.

    Where several years' limits bind together their multipliers are not unique, but the linear
    programme's value is.
    """
    from scipy import optimize

    low, high = np.maximum(-at.coverage, -_REACH), np.clip(upper.ravel() - at.coverage, 0, _REACH)
    size = np.abs(at.slopes[0]).max() or 1.0
    room = np.where(at.values[1:] > -_BINDING, 0.0, -at.values[1:])

    def fall(easing: np.ndarray | float) -> float:
        bounds = np.column_stack([low, high])
        found = optimize.linprog(at.slopes[0] / size, at.slopes[1:], room + easing, bounds=bounds)
        return -size * found.fun if found.success else np.nan

    targets, limits = problem.families()
    owner = np.repeat([-1, *range(len(limits))], [sum(targets), *limits])
    prices = {}
    for index, limit in enumerate(problem.limits):
        allowed, easing = problem.allowed(limit), np.zeros(owner.size)
        # A year with next to nothing stays so, or its share would be eased out of all proportion.
        ample = allowed > _EASING * allowed.max()
        more = _EASING * np.where(ample, allowed, np.inf).min()
        easing[owner == index] = ample * more / allowed
        prices[limit.name] = float(max(fall(easing) - fall(0.0), 0) / more)
    return prices


def _simplest(
    seeker: Seeker, best: Checked, free: Variant, at: Slopes, allowance: float
) -> Checked:
    """The plan with the fewest changes of coverage whose objective is within `allowance`.

    Linear programmes over the planes met so far propose a pattern, whose levels are then optimised
    in the model. One that falls short adds its own plane, and is not proposed again.
    """
    planes, tried, upper = [at], list[np.ndarray](), seeker.problem.ceilings(free)
    # These slopes are compiled already, whatever found the optimum.
    usual = seeker._replace(effort=seeker.effort._replace(optimiser=None))
    for attempt in range(_ATTEMPTS):
        if (proposal := _propose(planes, allowance, upper, tried)) is None:
            break
        coverage, changing = (own.reshape(upper.shape) for own in proposal)
        start = _tied(free, coverage, changing), [coverage]
        (found,) = best_schedules(usual, [start], f"simple-{attempt}")
        if found.feasible and found.objective <= best.objective + allowance:
            return found
        planes.append(Slopes.at(seeker.problem, found, free, 0 * upper))
        tried.append(proposal[1])
    return best


def _propose(
    planes: list[Slopes], allowance: float, upper: np.ndarray, tried: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Coverage, and where it changes, after giving up each time the change that matters least."""
    from scipy import optimize

    near, (periods, columns), cells = planes[0], upper.shape, upper.size
    steps = np.kron(np.eye(periods) - np.eye(periods, k=-1), np.eye(columns))
    steps *= (upper.ravel() > 0)[:, None]
    # The unknowns are coverage and, last, the share of the allowance that is lost.
    rows = [[*plane.slopes[0] / allowance, -1] for plane in planes]
    rows += [[*row, 0] for row in near.slopes[1:]]
    most = [(near.values[0] - plane.offsets[0]) / allowance for plane in planes]
    most += list(np.maximum(near.values[1:], 0) - near.offsets[1:])
    bounds = [*((0, cap) for cap in upper.ravel()), (None, 1)]

    def within(changing: np.ndarray) -> np.ndarray | None:
        if any(np.all(changing <= own) for own in tried):
            return None
        level = np.pad(steps[~changing], ((0, 0), (0, 1)))
        return optimize.linprog(np.eye(cells + 1)[-1], rows, most, level, 0 * level[:, 0], bounds).x

    changing, found = np.abs(steps @ near.coverage) > _SMALLEST_CHANGE, None
    while True:
        fewer = [changing & (np.arange(cells) != cell) for cell in np.flatnonzero(changing)]
        options = [(x[-1], x[:-1], own) for own in fewer if (x := within(own)) is not None]
        if not options:
            return found
        _, coverage, changing = min(options, key=lambda option: option[0])
        found = coverage.clip(0), changing


def _tied(variant: Variant, coverage: np.ndarray, changing: np.ndarray) -> Variant:
    """A search in which each period follows the last change, and what is off stays off."""
    periods = np.arange(len(coverage))[:, None]
    source = np.maximum.accumulate(np.where(changing, periods, 0), axis=0)
    begun = np.logical_or.accumulate(changing, axis=0) & (coverage > 1e-6)
    last = variant.source
    source, begun = (np.take_along_axis(own, last, axis=0) for own in (source, begun))
    return variant._replace(source=source, used=variant.used * begun)
