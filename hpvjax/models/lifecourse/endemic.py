"""The steady state of infection: a fixed point in exposure around one march along age."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.status import Status, flag
from hpvjax.models.lifecourse import infection
from hpvjax.models.lifecourse.conditions import Conditions, Immunity
from hpvjax.models.lifecourse.grid import GRID, SEXES, by_last_axes
from hpvjax.models.lifecourse.infection import Flows, Outlook, Pathway, Transfers
from hpvjax.models.lifecourse.mixing import BANDS, Exposure, Mixing, by_age
from hpvjax.models.lifecourse.stages import named
from hpvjax.models.lifecourse.state import Host
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.roots import descend

Unknowns = Float[Array, "types unknowns"]
Squares = Float[Array, "types unknowns unknowns"]
ByStep = Float[Array, "ages steps ... lanes strata activity"]


class Life(NamedTuple):
    """What a cohort meets in each step of its life."""

    table: ByStep
    risk: tuple[ByStep, ...]
    moving: list[dict[int, ByStep]]
    immunity: Immunity
    mixing: Mixing
    entrants: Float[Array, "strata activity"]

    @classmethod
    def of(
        cls,
        now: Conditions,
        table: Array,
        moving: list[Transfers],
        mixing: Mixing,
        entrants: Array,
        steps: int,
    ) -> "Life":
        def by_step(values: Array, cells: tuple[int, ...] = now.risk[0].shape[1:]) -> ByStep:
            values = jnp.broadcast_to(values, (*values.shape[: -len(cells)], *cells))
            return jnp.repeat(jnp.moveaxis(values, -1, 0)[:, None], steps, axis=1)

        first = (np.arange(steps) == 0)[:, None, None, None, None]
        return cls(
            by_step(table),
            tuple(map(by_step, now.risk)),
            jax.tree.map(lambda share: first * by_step(share), moving),
            Immunity(*(by_step(own, (GRID.size,)) for own in now.immunity)),
            mixing,
            entrants,
        )

    def among(self, strata: slice) -> "Life":
        """Without strata that hold nobody."""
        table, risk, moving = jax.tree.map(lambda own: own[..., strata, :], self[:3])
        mixing = self.mixing._replace(weights=self.mixing.weights[:, strata])
        return Life(table, risk, moving, self.immunity, mixing, self.entrants[strata])


@functools.partial(jax.jit, static_argnums=0)
@by_last_axes
def march(pathway: Pathway, life: Life, exposure: Exposure) -> tuple[list[Host], Outlook, Flows]:
    """A cohort as each year of age ends, and each step's outlook and flows, on a first axis."""
    (_, steps, _, *cells), stages = life.table.shape, pathway.stages

    # Types and classes take the place of age on the last axis, to fill a vector register.
    def packed(values: ByStep) -> Array:
        return values.reshape(GRID.size * steps, *values.shape[2:-3], -1)

    def unpacked(values: Array) -> Array:
        return jnp.moveaxis(values.reshape(GRID.size, steps, *values.shape[1:-1], *cells), 0, -1)

    def advance(hosts: list[Host], inputs: Any) -> tuple[list[Host], Any]:
        (table, risk, moving, faced), immunity = inputs
        hosts, passages = list(map(infection.vaccinate, hosts, moving)), pathway.passages(table)
        found = infection.advance(
            hosts, passages, risk, immunity, lambda _: faced, stages, 1 / steps
        )
        return found[0], found

    newborn = []
    for sex, risk in zip(SEXES, life.risk, strict=True):
        everyone = jnp.outer(np.eye(risk.shape[2])[0], jnp.tile(life.entrants.ravel(), cells[0]))
        nobody = jnp.zeros_like(everyone)
        newborn.append(Host(everyone, nobody, dict.fromkeys(named(stages, sex=sex), nobody)))
    faced = jnp.moveaxis(by_age(exposure), -1, 0)[..., None, :]
    faced = jnp.broadcast_to(faced, (*faced.shape[:3], *cells))
    immunity = jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:]), life.immunity)
    inputs = jax.tree.map(packed, (*life[:3], faced)), immunity
    hosts, outlook, flows = jax.tree.map(unpacked, jax.lax.scan(advance, newborn, inputs)[1])
    return jax.tree.map(lambda by_step: by_step[-1], hosts), outlook, flows


def endemic_exposure(pathway: Pathway, given: Life) -> tuple[Exposure, Array]:
    """The exposure that reproduces itself, or none where a type cannot persist, and a status."""
    fixed = jax.lax.stop_gradient(given)
    ceiling = fixed.mixing.exposure(jnp.ones(_shape(given)[1:]))
    found, inverse, done = descend(
        functools.partial(_linearised, pathway, fixed),
        _flat(jnp.broadcast_to(ceiling, _shape(given))),
        invades=False,
        # Tight, because derivatives use the inverse from before the last step.
        tolerance=by_precision(1e-8, 1e-3),
    )
    root = _shaped(_root(pathway, given, found, inverse))
    return root, flag(~jnp.all(done), Status.NOT_CONVERGED)


def two_generations(pathway: Pathway, given: Life) -> Squares:
    """The next-generation matrices from women through men to women, in units of exposure."""
    outlook, responses = _responses(pathway, given, jnp.zeros(_shape(given)))

    def caused(change: Exposure) -> Exposure:
        carried = _spread(responses, change)[:, 1]
        return jax.vmap(given.mixing.exposure)(carried + outlook[:, 2] * change)

    size = _shape(given)[0] * 2 * len(BANDS)
    matrix = _matrix(caused, _shape(given)).reshape(-1, 2, size, 2, size)
    return jnp.matmul(matrix[:, 0, :, 1], matrix[:, 1, :, 0], precision="highest")


def _shape(given: Life) -> tuple[int, ...]:
    _, steps, _, lanes, _, _ = given.table.shape
    return steps, 2, lanes, 2, len(BANDS)


def _flat(exposure: Exposure) -> Unknowns:
    return exposure.swapaxes(0, 2).reshape(exposure.shape[2], -1)


def _shaped(unknowns: Unknowns) -> Exposure:
    return unknowns.reshape(len(unknowns), 2, -1, 2, len(BANDS)).swapaxes(0, 2)


@by_last_axes
def _outlook(pathway: Pathway, given: Life, exposure: Exposure) -> Array:
    return jax.vmap(given.mixing.pooled)(march(pathway, given, exposure)[1])


def _anticipated(given: Life, outlook: Array) -> Exposure:
    return jax.vmap(given.mixing.anticipated)(outlook)


def _responses(pathway: Pathway, given: Life, exposure: Exposure) -> tuple[Array, Array]:
    """The outlook, and its derivative by the exposure of each step and band on a leading axis.

    A sex, type and activity class feels only its own exposure, so all share each derivative.
    """
    lanes = np.eye(len(exposure) * len(BANDS)).reshape(-1, len(exposure), 1, 1, 1, len(BANDS))

    def response(lane: Array) -> tuple[Array, Array]:
        change = jnp.broadcast_to(lane, exposure.shape)
        return jax.jvp(functools.partial(_outlook, pathway, given), (exposure,), (change,))

    return jax.vmap(response, out_axes=(None, 0))(jnp.asarray(lanes, exposure.dtype))


def _spread(responses: Array, change: Exposure) -> Array:
    """How the outlook answers a change of exposure."""
    by_lane = jnp.moveaxis(change, -1, 1).reshape(-1, 1, 1, *change.shape[1:-1], 1)
    return jnp.sum(responses * by_lane, axis=0)


def _matrix(linear: Any, shape: tuple[int, ...]) -> Squares:
    """The matrices of a linear function of exposure, in which the types do not interact."""
    unit = np.eye(shape[0] * 4 * len(BANDS))[:, None].repeat(shape[2], axis=1)
    return jax.vmap(lambda x: _flat(linear(_shaped(x))), out_axes=2)(jnp.asarray(unit, float))


def _linearised(pathway: Pathway, given: Life, unknowns: Unknowns) -> tuple[Squares, Unknowns]:
    """The Jacobian and value of the exposure that `unknowns` lead to."""
    exposure = _shaped(unknowns)
    outlook, responses = _responses(pathway, given, exposure)
    anticipated = functools.partial(_anticipated, given)

    def linear(change: Exposure) -> Exposure:
        return jax.jvp(anticipated, (outlook,), (_spread(responses, change),))[1]

    return _matrix(linear, exposure.shape), _flat(anticipated(outlook))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(pathway: Pathway, given: Life, found: Unknowns, inverse: Squares) -> Unknowns:
    """`found`, with the derivatives that the fixed point implies. They reuse Newton's inverse."""
    return found


@_root.defjvp
def _root_jvp(pathway: Pathway, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    given, root = primals[0], _root(pathway, *primals)

    def exerted(given: Life) -> Unknowns:
        return _flat(_anticipated(given, _outlook(pathway, given, _shaped(root))))

    push = jax.jvp(exerted, (given,), tangents[:1])[1]
    return root, jnp.sum(_inverse(pathway, given, root, primals[2]) * push[:, None], axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse(pathway: Pathway, given: Life, root: Unknowns, inverse: Squares) -> Squares:
    """`inverse`, with its own derivatives, which only second derivatives ask for."""
    return inverse


@_inverse.defjvp
def _inverse_jvp(pathway: Pathway, primals: Any, tangents: Any) -> tuple[Squares, Squares]:
    inverse = _inverse(pathway, *primals)
    change = jax.jvp(functools.partial(_linearised, pathway), primals[:2], tangents[:2])[1][0]
    return inverse, jnp.einsum("tij,tjk,tkl->til", inverse, change, inverse, precision="highest")
