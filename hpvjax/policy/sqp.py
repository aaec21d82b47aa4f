"""Few variables and few targets: searches on every constraint's slopes, in tens of evaluations.

The slopes of limits on doses and money cost next to nothing. A penalty cannot use that, and needs
hundreds of runs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import by_precision, is_float64
from hpvjax.numerics.projected import along_constraint
from hpvjax.numerics.rows import taken
from hpvjax.policy.program import Members, Program, Sloped
from hpvjax.runtime.mapping import side_by_side
from hpvjax.runtime.programs import compiled

Measure = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
PROJECTED, SLSQP = "projected gradient", "SLSQP"
MOST_VARIABLES = 200
_MOST_TARGETS = 3
_MOST_TRIALS, _MOST_CORRECTIONS = 4, 4


def has_slopes(program: Program) -> bool:
    """Whether every constraint's slopes are worth having."""
    return not program.stochastic and program.target_rows() <= _MOST_TARGETS


def direct_methods(program: Program, members: Members) -> list[str]:
    """Those that suit, in the order in which to try them."""
    quick = not program.slow and not program.rough_slopes and is_float64()
    suits = {
        # With one constraint and quick runs, SLSQP's own steps would take most of the time.
        PROJECTED: quick and members.soft.shape[1] == 1 and not members.soft.any(),
        SLSQP: np.count_nonzero(members.upper, axis=1).max() <= MOST_VARIABLES,
    }
    return [name for name in suits if suits[name] and has_slopes(program)]


def sqp(
    program: Program, method: str, accuracy: float, iterations: int, members: Members
) -> list[np.ndarray]:
    """Each member's place, objective, constraints and convergence."""

    def solve(member: Members) -> tuple[Any, ...]:
        free, upper = member.upper > 0, member.upper[member.upper > 0].astype(float)
        shift, soft = np.append(0.0, member.shift), np.append(False, member.soft)

        def whole(part: np.ndarray) -> np.ndarray:
            x = np.zeros_like(member.x)
            x[free] = np.clip(part, 0, upper)
            return x

        @functools.lru_cache(maxsize=2 * _MOST_TRIALS)
        def at(place: bytes) -> Any:
            return jax.device_get(run(program, whole(np.frombuffer(place)), member.variant))

        def measure(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = at(x.tobytes())
            values, slopes = values + shift, (slopes + error)[:, free].astype(float)
            pushes = member.penalty[member.soft] * values[soft].clip(0)
            values[0] = member.weight * values[0] + pushes @ values[soft] / 2
            slopes[0] = member.weight * slopes[0] + pushes @ slopes[soft]
            return values[~soft], slopes[~soft]

        x, converged, error = member.x[free].astype(float), not free.any(), np.zeros(())
        searching = iterations and free.any() and np.isfinite(measure(x)[1]).all()
        if searching and method == PROJECTED:
            x, converged = along_constraint(measure, x, upper, accuracy / 10, iterations)
        elif searching:
            # Far beyond a limit a group is used up, and more coverage may even seem to need less.
            for _ in range(_MOST_TRIALS):
                limits = at(x.tobytes())[0][1 + program.target_rows() :]
                x = x / (1 + over) if (over := limits.max(initial=0)) > 1 else x
            # Rough slopes lead near the optimum. Their error there then holds for the rest.
            x, converged = _descend(measure, x, upper, accuracy * 10**rough, iterations, rough)
            for _ in range(_MOST_CORRECTIONS * rough):
                slopes = at(x.tobytes())[1]
                error = exact(program, whole(x), member.variant, slopes, member.upper) - slopes
                x, converged = _descend(measure, x, upper, accuracy, iterations, rough)
                if converged:
                    break
        values = at(x.tobytes())[0]
        return whole(x), values[0], values[1:], converged

    rows = [taken(i, members) for i in range(len(members.x))]
    given, rough = (program, rows[0].x, rows[0].variant), program.rough_slopes
    slopes_of.prepare(*given)
    if rough:
        _rough_rows.prepare(*given)
    run = slopes_of.executable(*given)
    return list(map(np.stack, zip(*side_by_side(solve, rows), strict=True)))


def exact(
    program: Program, x: np.ndarray, variant: PyTree, slopes: np.ndarray, upper: np.ndarray
) -> Float[np.ndarray, "rows variables"]:
    """`slopes` with any rough rows replaced by differences, which need only short runs."""
    if not program.rough_slopes:
        return slopes
    run, free = _rough_rows.executable(program, x, variant), np.flatnonzero(upper)
    step = by_precision(1e-6, 1e-2)
    steps = np.where(x + step > upper, -step, step).astype(x.dtype)
    places = [x, *(x + np.diag(steps)[free])]
    here, *there = side_by_side(lambda x: np.asarray(run(program, x, variant)), places)
    found = np.array(slopes)
    found[-here.size :, free] = (np.reshape(there, (-1, here.size)) - here).T / steps[free]
    return found


class _Stalled(Exception):
    """No step along the direction helps."""


def _descend(
    measure: Measure,
    x: np.ndarray,
    upper: np.ndarray,
    accuracy: float,
    iterations: int,
    impatient: bool,
) -> tuple[np.ndarray, bool]:
    """Where SLSQP ends, and whether that is an optimum.

    Slopes that are a little out make its line search fail over and over. If `impatient`, the first
    failure ends it.
    """
    from scipy import optimize

    # SLSQP's first step is the gradient itself, so make that cross the whole box.
    weight, places, trials = 2 / (np.abs(measure(x)[1][0]).max() or 1), [x], [0]

    def value(x: np.ndarray) -> float:
        trials[-1] += 1
        if impatient and trials[-1] > _MOST_TRIALS:
            raise _Stalled
        return weight * measure(x)[0][0]

    def slope(x: np.ndarray) -> np.ndarray:
        places.append(x.copy())
        trials.append(0)
        return weight * measure(x)[1][0]

    room = {
        "type": "ineq",
        "fun": lambda x: -measure(x)[0][1:],
        "jac": lambda x: -measure(x)[1][1:],
    }
    try:
        found = optimize.minimize(
            value,
            x,
            jac=slope,
            method="SLSQP",
            bounds=optimize.Bounds(0, upper),
            constraints=[room] * (measure(x)[0].size > 1),
            options={"maxiter": iterations, "ftol": accuracy / 2},
        )
    except _Stalled:
        # If it never moved, its slopes were those of this very place, and nothing is to be gained.
        stayed = len(places) <= 2 and measure(x)[0][1:].max(initial=0) <= accuracy
        return places[-1], bool(stayed)
    return (found.x, True) if found.success else (x, False)


@compiled
def slopes_of(program: Program, x: Vector, variant: PyTree) -> Sloped:
    return program.slopes(x, variant)


@compiled
def _rough_rows(program: Any, x: Vector, variant: PyTree) -> Vector:
    return program.rough_rows(x, variant)
