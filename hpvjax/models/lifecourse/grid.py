"""The model's fixed axes, and how a compartment is carried across a step."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core import products
from hpvjax.core.ages import AgeGrid
from hpvjax.core.errors import InputError

SEXES = ("female", "male")
TYPE_WORDS = products.TYPES[:4]
"""The types that cause cancer, as parameters name them."""
TYPES = tuple(word.removeprefix("hpv") for word in TYPE_WORDS)
YOUNGEST, OLDEST = 9, 100
LIFE = AgeGrid(0, OLDEST, 1)
"""The ages that are reported."""
GRID = AgeGrid(YOUNGEST, OLDEST, 1)
"""The ages that are followed. Nobody younger is infected or vaccinated."""
# Per cent in five-year bands. Segi's last band is 85 and over.
STANDARDS = {
    "segi": (12, 10, 9, 9, 8, 8, 6, 6, 6, 6, 5, 4, 4, 3, 2, 1, 0.5, 0.5),
    "who": (
        *(8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04),
        *(5.37, 4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44, 0.15, 0.04),
    ),
}
P = ParamSpec("P")
R = TypeVar("R")


def by_last_axes(function: Callable[P, R]) -> Callable[P, R]:
    """Age is every array's last axis, so they broadcast from it, whatever a user has set."""

    @functools.wraps(function)
    def allowed(*arguments: P.args, **options: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return allowed


def check_ages(name: str, ages: tuple[int, ...], oldest: int) -> None:
    possible = all(age in range(YOUNGEST, oldest + 1) for age in ages)
    if not possible or list(ages) != sorted(set(ages)):
        shown = ages[0] if len(ages) == 1 else list(ages)
        raise InputError(
            f"{name} is {shown}, but ages must be whole years from {YOUNGEST} to {oldest}, rising."
        )


def added(terms: Iterable[Array]) -> Array:
    """A sum written out. Over a short axis it fuses with its neighbours, as `jnp.sum` does not."""
    return functools.reduce(operator.add, terms)


def summed(values: Array, axis: int = 0) -> Array:
    return added(jnp.unstack(values, axis=axis))


def aged(entrants: ArrayLike, shares: Float[Array, "... ages"]) -> Float[Array, "... nodes"]:
    """Everyone a year older, behind those who enter."""
    youngest = jnp.broadcast_to(jnp.asarray(entrants, shares.dtype), shares.shape[:-1])
    return jnp.concatenate([youngest[..., None], shares], axis=-1)


def banded(grid: AgeGrid, edges: Sequence[float] | np.ndarray) -> Float[np.ndarray, "bands ages"]:
    """The share of each year of age that lies in each band between `edges`."""
    return np.stack([grid.overlap(band) for band in itertools.pairwise(edges)])


def mean_weights(exit_rate: ArrayLike, step: float) -> tuple[Array, Array]:
    """`(a, b)` such that a compartment's mean over a step is `a * start + b * inflow`.

    These are the exponential integrator's weights with `exp` cut to a cubic. They keep every
    compartment positive at any rate, and a compartment in balance exactly as it is.
    """
    z = jnp.asarray(exit_rate) * step
    scale = 1 / (6 + z * (6 + z * (3 + z)))
    return (6 + z * (3 + z)) * scale, step * (3 + z * (2 + z)) * scale
