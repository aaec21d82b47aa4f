"""The steady state of infection: a fixed point in exposure around one march along age."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpvjax.core.status import Status, flag
from hpvjax.models.lifecourse import infection
from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.infection import BySex, Flows, Immunity, Outlook, Shares
from hpvjax.models.lifecourse.ledger import Moves
from hpvjax.models.lifecourse.mixing import BANDS, Mixing, by_age
from hpvjax.models.lifecourse.stages import Stage
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.roots import descend

Exposure = Float[Array, "steps sex types activity bands"]
Unknowns = Float[Array, "types unknowns"]
Squares = Float[Array, "types unknowns unknowns"]
Stages = tuple[Stage, ...]


class Conditions(NamedTuple):
    """All that the steady state depends on. `moves` is empty without vaccination."""

    courses: Float[Array, "kinds rows columns types strata"]
    kind_by_age: Int[Array, " ages"]
    risk: BySex
    immunity: Immunity
    mixing: Mixing
    entrants: Shares
    moves: Moves


def anticipate(mixing: Mixing, outlook: Outlook) -> Float[Array, "sex types activity bands"]:
    """The mean exposure over a step, which counts those infected during the step itself."""
    now, carried, per_exposure = outlook
    exposure = mixing.exposure(now)
    for _ in range(2):
        exposure = mixing.exposure(jnp.minimum(carried + per_exposure * exposure, 1.0))
    return exposure


@functools.partial(jax.jit, static_argnums=0)
def march(stages: Stages, given: Conditions, exposure: Exposure) -> tuple[Shares, Outlook, Flows]:
    """A cohort's state as each step of each year ends, and that step's outlook and flows.

    Each has a first axis of ages and a second of steps.
    """
    steps, (_, lanes, statuses, *classes) = len(exposure), given.entrants.shape
    # Types and classes take the place of age on the last axis, to fill a vector register.
    courses = jnp.repeat(given.courses.reshape(*given.courses.shape[:3], 1, -1), 2, axis=-1)

    def packed(values: Float[Array, "... types status strata activity"]) -> Array:
        values = jnp.broadcast_to(values, (*values.shape[:-4], lanes, values.shape[-3], *classes))
        return values.swapaxes(-4, -3).reshape(*values.shape[:-4], 1, values.shape[-3], -1)

    def advance(shares: Shares, cell: Any) -> tuple[Shares, Any]:
        kind, risk, faced, moves = cell
        if moves:
            shares = infection.vaccinate(shares, moves, stages)
        course = jax.lax.dynamic_index_in_dim(courses, kind, keepdims=False)
        later, outlook, flows = infection.advance(
            shares, course, risk, given.immunity, lambda _: faced, stages, 1 / steps
        )
        return later, (later, outlook, flows)

    def each_step(by_age: Array) -> Array:
        return jnp.repeat(jnp.moveaxis(by_age, -1, 0), steps, axis=0)

    def unpacked(values: Array, *axes: int) -> Array:
        return values.reshape(GRID.size, steps, *axes, lanes, *classes)

    def yearly(move: Array) -> Array:
        move = each_step(jnp.broadcast_to(move, (*move.shape[:3], GRID.size)))
        first = (np.arange(GRID.size * steps) % steps == 0)[:, None, None, None]
        return packed((first * move)[:, :, :, None, :, None])[:, :, 0]

    faced = jnp.moveaxis(by_age(exposure), -1, 0).reshape(GRID.size * steps, 2, lanes, 1, 1, 2)
    moves = {pair: yearly(move) for pair, move in given.moves.items()}
    cells = (
        each_step(given.kind_by_age),
        packed(each_step(given.risk)),
        packed(faced)[:, :, 0],
        moves,
    )
    later, outlook, flows = jax.lax.scan(advance, packed(given.entrants), cells)[1]
    flows = Flows(*(unpacked(flow, *flow.shape[1:-2]).sum(axis=-1) for flow in flows))
    return unpacked(later, -1, statuses).swapaxes(-4, -3), unpacked(outlook, 3, 2), flows


def endemic_exposure(stages: Stages, given: Conditions, steps: int) -> tuple[Exposure, Array]:
    """The exposure that reproduces itself, or none where a type cannot persist, and a status."""
    fixed = jax.lax.stop_gradient(given)
    ceiling = fixed.mixing.exposure(jnp.ones(_shape(given, steps)[1:]))
    found, inverse, done = descend(
        functools.partial(_linearised, stages, fixed),
        _flat(jnp.broadcast_to(ceiling, _shape(given, steps))),
        invades=False,
        # Tight, because derivatives use the inverse from before the last step.
        tolerance=by_precision(1e-8, 1e-3),
    )
    root = _shaped(_root(stages, given, found, inverse))
    return root, flag(~jnp.all(done), Status.NOT_CONVERGED)


def two_generations(stages: Stages, given: Conditions, steps: int) -> Squares:
    """The next-generation matrices from women through men to women, in units of exposure."""
    outlook, responses = _responses(stages, given, jnp.zeros(_shape(given, steps)))

    def caused(change: Exposure) -> Exposure:
        carried = _spread(responses, change)[:, 1]
        return jax.vmap(given.mixing.exposure)(carried + outlook[:, 2] * change)

    size = steps * 2 * len(BANDS)
    matrix = _matrix(caused, _shape(given, steps)).reshape(-1, 2, size, 2, size)
    return jnp.matmul(matrix[:, 0, :, 1], matrix[:, 1, :, 0], precision="highest")


def _shape(given: Conditions, steps: int) -> tuple[int, ...]:
    return steps, 2, given.entrants.shape[1], 2, len(BANDS)


def _flat(exposure: Exposure) -> Unknowns:
    return exposure.swapaxes(0, 2).reshape(exposure.shape[2], -1)


def _shaped(unknowns: Unknowns) -> Exposure:
    return unknowns.reshape(len(unknowns), 2, -1, 2, len(BANDS)).swapaxes(0, 2)


def _outlook(stages: Stages, given: Conditions, exposure: Exposure) -> Array:
    return given.mixing.pooled(jnp.moveaxis(march(stages, given, exposure)[1], 0, -1))


def _anticipated(given: Conditions, outlook: Array) -> Exposure:
    return jax.vmap(anticipate, (None, 0))(given.mixing, outlook)


def _responses(stages: Stages, given: Conditions, exposure: Exposure) -> tuple[Array, Array]:
    """The outlook, and its derivative by the exposure of each step and band on a leading axis.

    A sex, type and activity class feels only its own exposure, so all share each derivative.
    """
    lanes = np.eye(len(exposure) * len(BANDS)).reshape(-1, len(exposure), 1, 1, 1, len(BANDS))

    def response(lane: Array) -> tuple[Array, Array]:
        change = jnp.broadcast_to(lane, exposure.shape)
        return jax.jvp(functools.partial(_outlook, stages, given), (exposure,), (change,))

    return jax.vmap(response, out_axes=(None, 0))(jnp.asarray(lanes, exposure.dtype))


def _spread(responses: Array, change: Exposure) -> Array:
    """How the outlook answers a change of exposure."""
    by_lane = jnp.moveaxis(change, -1, 1).reshape(-1, 1, 1, *change.shape[1:-1], 1)
    return jnp.sum(responses * by_lane, axis=0)


def _matrix(linear: Any, shape: tuple[int, ...]) -> Squares:
    """The matrices of a linear function of exposure, in which the types do not interact."""
    unit = np.eye(shape[0] * 4 * len(BANDS))[:, None].repeat(shape[2], axis=1)
    return jax.vmap(lambda x: _flat(linear(_shaped(x))), out_axes=2)(jnp.asarray(unit, float))


def _linearised(stages: Stages, given: Conditions, unknowns: Unknowns) -> tuple[Squares, Unknowns]:
    """The Jacobian and value of the exposure that `unknowns` lead to."""
    exposure = _shaped(unknowns)
    outlook, responses = _responses(stages, given, exposure)
    anticipated = functools.partial(_anticipated, given)

    def linear(change: Exposure) -> Exposure:
        return jax.jvp(anticipated, (outlook,), (_spread(responses, change),))[1]

    return _matrix(linear, exposure.shape), _flat(anticipated(outlook))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(stages: Stages, given: Conditions, found: Unknowns, inverse: Squares) -> Unknowns:
    """`found`, with the derivatives that the fixed point implies. They reuse Newton's inverse."""
    return found


@_root.defjvp
def _root_jvp(stages: Stages, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    given, root = primals[0], _root(stages, *primals)

    def exerted(given: Conditions) -> Unknowns:
        return _flat(_anticipated(given, _outlook(stages, given, _shaped(root))))

    push = jax.jvp(exerted, (given,), tangents[:1])[1]
    return root, jnp.sum(_inverse(stages, given, root, primals[2]) * push[:, None], axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse(stages: Stages, given: Conditions, root: Unknowns, inverse: Squares) -> Squares:
    """`inverse`, with its own derivatives, which only second derivatives ask for."""
    return inverse


@_inverse.defjvp
def _inverse_jvp(stages: Stages, primals: Any, tangents: Any) -> tuple[Squares, Squares]:
    inverse = _inverse(stages, *primals)
    change = jax.jvp(functools.partial(_linearised, stages), primals[:2], tangents[:2])[1][0]
    return inverse, jnp.einsum("tij,tjk,tkl->til", inverse, change, inverse, precision="highest")
