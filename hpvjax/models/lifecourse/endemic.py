"""The steady state of one type group: a fixed point in exposure around one march along age."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from hpvjax.core.ages import endemic_hazards, march
from hpvjax.core.linear import Square
from hpvjax.core.parameters import Scalar
from hpvjax.models.lifecourse import infection
from hpvjax.models.lifecourse.infection import Flows, Infection, Rates
from hpvjax.models.lifecourse.mixing import BANDS, ByClass, Mixing, by_age

Exposure = Float[Array, "steps sex activity bands"]
Outlook = Float[Array, "steps 3 sex activity bands"]


class Conditions(NamedTuple):
    """All that one type's steady state depends on. `reached` is `None` without vaccination."""

    rates: Rates
    mixing: Mixing
    entrants: Infection
    reached: Float[Array, "sex ages"] | None
    lapsing: Scalar


def anticipate(mixing: Mixing, outlook: Float[Array, "3 sex activity bands"]) -> ByClass:
    """The mean exposure over a step, which counts those infected during the step itself."""
    now, carried, per_exposure = outlook
    exposure = mixing.exposure(now)
    for _ in range(2):
        exposure = mixing.exposure(jnp.minimum(carried + per_exposure * exposure, 1.0))
    return exposure


def follow_cohort(given: Conditions, exposure: Exposure) -> tuple[Infection, Flows, Outlook]:
    """A cohort's state at each birthday, with its flows and outlook in each step of each year."""
    step = 1 / len(exposure)

    def cross(cell: Any, state: Infection, *_: Any) -> tuple[Infection, Any]:
        rates, reached, faced = cell

        def advance(state: Infection, exposure: Array) -> tuple[Infection, Any]:
            later, flows = infection.advance(state, rates, exposure, step)
            return later, (flows, infection.outlook(state, rates, step))

        if reached is not None:
            state = infection.vaccinate(state, reached, given.lapsing)
        return jax.lax.scan(advance, state, faced)

    cells = (given.rates, given.reached, by_age(exposure))
    states, (flows, outlook) = march(cross, cells, given.entrants, None)
    return states, flows, given.mixing.pooled(outlook)


def endemic_exposure(given: Conditions, steps: int) -> tuple[Exposure, Int[Array, ""]]:
    """The exposure that reproduces itself, or none where the type cannot persist."""
    shape = _shape(steps)

    def exerted(exposure: Array, given: Conditions) -> Array:
        outlook = _outlook(given, exposure.reshape(shape))
        return jax.vmap(anticipate, (None, 0))(given.mixing, outlook).ravel()

    fixed = jax.lax.stop_gradient(given)
    ceiling = jnp.broadcast_to(fixed.mixing.exposure(jnp.ones(shape[1:])), shape).ravel()
    growth = jax.jacfwd(exerted)(jnp.zeros_like(ceiling), fixed)
    # The series of a non-negative matrix's powers has a positive sum only below the threshold.
    series = jnp.linalg.solve(jnp.eye(ceiling.size) - growth, jnp.ones_like(ceiling))
    exposure, status = endemic_hazards(exerted, given, ceiling, ~jnp.all(series > 0))
    return exposure.reshape(shape), status


def two_generations(given: Conditions, steps: int) -> Square:
    """The next-generation matrix from women through men to women, in units of exposure."""
    shape = _shape(steps)

    def caused(exposure: Exposure) -> Exposure:
        _, carried, per_exposure = jnp.moveaxis(_outlook(given, exposure), 1, 0)
        return jax.vmap(given.mixing.exposure)(carried + per_exposure * exposure)

    matrix = jax.jacfwd(caused)(jnp.zeros(shape))
    size = steps * shape[2] * shape[3]
    to_women, to_men = (matrix[:, s, :, :, :, 1 - s].reshape(size, size) for s in (0, 1))
    return jnp.matmul(to_women, to_men, precision="highest")


def _shape(steps: int) -> tuple[int, int, int, int]:
    return steps, 2, 2, len(BANDS)


def _plain_outlook(given: Conditions, exposure: Exposure) -> Outlook:
    return follow_cohort(given, exposure)[2]


_outlook: Callable[[Conditions, Exposure], Outlook] = jax.custom_jvp(_plain_outlook)


def _outlook_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Outlook, Outlook]:
    """Each sex and activity class feels only its own exposure, so all four share one tangent."""
    (given, exposure), (d_given, d_exposure) = primals, tangents
    leaves, tree = jax.tree.flatten(given)
    d_leaves = jax.tree.leaves(d_given)
    moving = [i for i, leaf in enumerate(d_leaves) if not isinstance(leaf, SymbolicZero)]

    def under_conditions(*moved: Array) -> Outlook:
        changes = dict(zip(moving, moved, strict=True))
        changed = tree.unflatten([changes.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _plain_outlook(changed, exposure)

    def under_shift(shift: Float[Array, "steps bands"]) -> tuple[Outlook, Outlook]:
        return (_plain_outlook(given, exposure + shift[:, None, None]),) * 2

    changes = []
    if not isinstance(d_exposure, SymbolicZero):
        blocks, outlook = jax.jacfwd(under_shift, has_aux=True)(jnp.zeros_like(exposure[:, 0, 0]))
        changes.append(jnp.einsum("koscbjd,jscd->koscb", blocks, d_exposure, precision="highest"))
    if moving:
        outlook, change = jax.jvp(
            under_conditions, [leaves[i] for i in moving], [d_leaves[i] for i in moving]
        )
        changes.append(change)
    return outlook, sum(changes[1:], changes[0])


_outlook.defjvp(_outlook_jvp, symbolic_zeros=True)  # type: ignore[attr-defined]
