"""What a search minimises, and the state of a batch of searches."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from hpvjax.core.ensemble import Ensemble
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar, by_precision

Sloped = tuple[Float[Array, " rows"], Float[Array, "rows variables"]]


class Program(eqx.Module):
    """An objective and constraints, each scaled to be about 1. A constraint holds at 0 or below."""

    members: Ensemble
    key: PRNGKeyArray

    @property
    def stochastic(self) -> bool:
        return self.members.model.stochastic

    @property
    def slow(self) -> bool:
        """Whether a run is deterministic and takes many milliseconds."""
        return False

    def target_rows(self) -> int:
        """How many of the first constraints are targets. Each one's slopes cost a run backwards."""
        return 0

    @abc.abstractmethod
    def parts(self, x: Vector, variant: PyTree) -> tuple[Array, ...]:
        """The objective, then families of constraints, each as a vector.

        `variant` holds whatever differs between the members of a batch.
        """

    def evaluate(self, x: Vector, variant: PyTree) -> tuple[Scalar, Float[Array, " constraints"]]:
        objective, *families = self.parts(x, variant)
        return objective[0], jnp.concatenate(families)

    @property
    def rough_slopes(self) -> bool:
        """Whether `slopes` only approximates those of the last constraints, its `rough_rows`."""
        return False

    def slopes(self, x: Vector, variant: PyTree) -> Sloped:
        """The objective and constraints, with their slopes."""
        return by_reverse(lambda x: self.parts(x, variant), x)


def by_reverse(parts: Callable[[Vector], Sequence[Array]], x: Vector) -> Sloped:
    values, linear = jax.linearize(parts, x)

    def rows(part: int) -> Array:
        # Each part is transposed alone, so that what it does not depend on drops out.
        back = jax.linear_transpose(lambda change: linear(change)[part], x)
        count = values[part].size
        return back(jnp.ones(1))[0][None] if count == 1 else jax.vmap(back)(jnp.eye(count))[0]

    used = [part for part in range(len(values)) if values[part].size]
    return jnp.concatenate(values), jnp.concatenate(list(map(rows, used)))


class Members(NamedTuple):
    """The state of a batch of searches, with a row for each."""

    x: Float[Any, "members variables"]
    upper: np.ndarray
    variant: PyTree
    weight: np.ndarray
    """What the objective is multiplied by. At 0 the search only seeks the constraints."""
    shift: np.ndarray
    """Added to each constraint, to tighten it."""
    soft: Bool[Any, "members constraints"]
    """These keep their penalty and gain no multiplier: they are met as well as the others allow."""
    multiplier: np.ndarray
    penalty: np.ndarray
    objective: np.ndarray
    constraints: np.ndarray
    converged: Bool[Any, " members"]
    gain: np.ndarray
    """What the last round's slopes still promised."""

    @classmethod
    def starting(
        cls, x: np.ndarray, upper: np.ndarray, variant: PyTree, penalty: np.ndarray
    ) -> "Members":
        dtype = jax.dtypes.canonicalize_dtype(float)
        column, table = np.ones(len(x), dtype), np.zeros((len(x), penalty.size), dtype)
        upper = np.broadcast_to(upper, x.shape).astype(dtype)
        return cls(
            np.minimum(x, upper).astype(dtype),
            upper,
            variant,
            weight=column,
            shift=table,
            soft=table > 0,
            multiplier=table,
            penalty=table + penalty.astype(dtype),
            objective=np.nan * column,
            constraints=table,
            converged=column < 0,
            gain=np.inf * column,
        )


def slack() -> float:
    """The closest that a constraint can be met."""
    return by_precision(1e-7, 1e-4)
