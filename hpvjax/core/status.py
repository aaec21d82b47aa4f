"""The outcome of a numerical routine, carried as data so that one member can fail alone."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from hpvjax.core.parameters import is_traced


class Status(enum.IntEnum):
    """Why a member of a result can or cannot be trusted.

    Examples:
        >>> hpv.Status(int(hpv.equilibrium(hpv.models.TwoSex()).status))
        <Status.OK: 0>
    """

    OK = 0
    NOT_CONVERGED = 1
    SOLVER_FAILED = 2
    NOT_FINITE = 3
    OVERFLOW = 4
    OUT_OF_BOUNDS = 5
    PAST_LEFT_OUT = 6
    PART_LEFT_OUT = 7
    OVERBOOKED = 8


_ADVICE = {
    Status.NOT_CONVERGED: "no equilibrium was found; check the parameters",
    Status.SOLVER_FAILED: "the solver ran out of steps; raise max_steps or use a stiff method",
    Status.NOT_FINITE: "a value is undefined or overflowed; check the parameters and the step",
    Status.OVERFLOW: "a fixed-size buffer filled up; raise the model's capacity settings",
    Status.OUT_OF_BOUNDS: "a parameter lies outside its bounds",
    Status.PAST_LEFT_OUT: "a traced start falls before time 0; add a part with a plain start as "
    "early, such as Programme.constant(female=0, start=-20, stop=0)",
    Status.PART_LEFT_OUT: "a traced parameter needs a part of the model that was not compiled; "
    "set it with model.replace",
    Status.OVERBOOKED: "the coverage of some people adds up to over 100%; lower a part of it",
}


def flag(failed: ArrayLike, status: Status) -> Int[Array, "..."]:
    """`status` where `failed`, otherwise OK."""
    return jnp.where(failed, jnp.int32(status), jnp.int32(Status.OK))


def first_failure(*statuses: Int[Array, "..."]) -> Int[Array, "..."]:
    """The earliest status that is not OK, which is usually the cause of the later ones."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != Status.OK.value, status, result)
    return result


def explain(statuses: ArrayLike) -> list[str]:
    """One sentence for each kind of failure among `statuses`."""
    codes = np.asarray(statuses)
    if not codes.any():
        return []
    return [
        (f"{count:,} of {codes.size:,} members failed: " if codes.ndim else "The run failed: ")
        + f"{advice}."
        for status, advice in _ADVICE.items()
        if (count := int(np.sum(codes == status)))
    ]


def is_ok(status: Int[Array, "..."]) -> Bool[Array, "..."]:
    # On the host, JAX would compile a program to compare.
    return status == 0 if is_traced(status) else jax.device_put(np.asarray(status) == 0)
