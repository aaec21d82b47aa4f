"""Fixed steps for many members at once, in the form of loop that suits their equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float, Int

from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.fusion import together
from hpvjax.numerics.integrate import rk4_step
from hpvjax.numerics.precision import Scalar

Rows = list[Float[Array, " members"]]
State = Float[Array, "n members"]
# XLA would split a loop that holds anything dearer, and repeat the cheap work in each part.
_CHEAP = frozenset({"add", "sub", "mul", "neg", "div", "broadcast_in_dim", "convert_element_type"})
# Beyond these, a step outgrows the registers, or LLVM no longer vectorises it.
_MOST_OPERATIONS, _MOST_ROWS = 48, 12


def march(
    slope: Callable[[Scalar, Rows], Rows], y: State, step: Scalar, count: Int[Array, ""]
) -> State:
    """`y` after `count` fourth-order steps from time 0."""
    traced = jax.make_jaxpr(slope)(step, list(y))
    if device_profile().steered and _fits_in_registers(traced, y):
        return _in_registers(traced, y, step, count)

    def advance(i: Array, y: State) -> State:
        field = core.jaxpr_as_fun(traced)
        return rk4_step(lambda t, y: jnp.stack(field(i * step + t, *y)), 0.0, step, y)

    if (stride := device_profile().stride) == 1:
        return jax.lax.fori_loop(0, count, advance, y)

    def several(group: Array, y: State) -> State:
        return jax.lax.fori_loop(0, stride, lambda i, y: advance(group * stride + i, y), y)

    y = jax.lax.fori_loop(0, count // stride, several, y)
    return jax.lax.fori_loop(count - count % stride, count, advance, y)


def _fits_in_registers(traced: Any, y: State) -> bool:
    return (
        len(y) <= _MOST_ROWS
        and len(traced.eqns) <= _MOST_OPERATIONS
        and all(equation.primitive.name in _CHEAP for equation in traced.eqns)
        and all(c.dtype == y.dtype and c.shape in ((), y.shape[1:]) for c in traced.consts)
    )


def _in_registers(traced: Any, y: State, step: Scalar, count: Int[Array, ""]) -> State:
    """Each whole step is one loop over the members, so its stages never go through memory."""
    # The constants ride below the state, as LLVM gives up on a loop over many arrays.
    size, constants = len(y), [jnp.broadcast_to(c, y.shape[1:]) for c in (step, *traced.consts)]

    def advance(i: Array, both: State) -> State:
        rows = list(both)
        step, *own = (
            row if jnp.ndim(like) else row[0]
            for row, like in zip(rows[size:], (0.0, *traced.consts), strict=True)
        )
        field = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, own))
        later = rk4_step(lambda t, rows: field(i * step + t, *rows), 0.0, step, rows[:size])
        return jax.lax.dynamic_update_slice_in_dim(both, jnp.stack(together(later)), 0, 0)

    return jax.lax.fori_loop(0, count, advance, jnp.stack([*y, *constants]))[:size]
