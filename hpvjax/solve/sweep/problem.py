"""The compiled kernels of a sweep: each takes a block of members and gives a row for each."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline
from hpvjax.core.uptake import Uptake
from hpvjax.numerics import lanes
from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.integrate import cut
from hpvjax.numerics.march import Rows, march
from hpvjax.numerics.precision import Scalar
from hpvjax.solve.figures import Figures, apply_inputs

# The check run's steps are this much longer. Its error is then 1.25⁴ = 2.44 times as large, so
# the difference between the two runs overstates the better one's error by 44%.
_COARSER = 1.25
# Members stepped together: few enough that a step's arrays stay in a core's first cache.
_IN_CACHE = 128
_HALVINGS = 3
UNSETTLED = -1
"""In place of a status: no fixed step has met the tolerance."""


class Shared(NamedTuple):
    """What every member of a sweep has in common."""

    model: Any
    programme: Programme
    key_data: UInt32[Any, " words"]
    step: Any = 0.0
    tolerance: Any = 0.0


class _Pieces(NamedTuple):
    """The stretches of time in which a programme does not jump."""

    programme: Timeline
    cuts: Float[Array, " cuts"]
    jump_places: Int[Array, " jumps"]
    after_run_in: Int[Array, ""] | None


@dataclasses.dataclass(frozen=True)
class _Kernel:
    inputs: tuple[tuple[str, tuple[int, ...]], ...]
    figures: Figures

    def member(self, shared: Shared, row: Array) -> tuple[Any, Timeline]:
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.inputs)])
        values = {
            name: row[start:stop].reshape(shape)
            for (name, shape), start, stop in zip(self.inputs, ends[:-1], ends[1:], strict=True)
        }
        model, programme = apply_inputs(shared.model, shared.programme, values)
        return model, Timeline.of(model, programme)


@dataclasses.dataclass(frozen=True)
class General(_Kernel):
    """Any model, vectorised by `jax.vmap`. A row is the figures, their errors and a status."""

    solver: Solver

    def __call__(self, shared: Shared, block: Array) -> Array:
        key = jax.random.wrap_key_data(shared.key_data)

        def one(row: Array) -> Array:
            values, errors, status = self.figures.measure(
                *self.member(shared, row), key, self.solver
            )
            return jnp.concatenate([values, errors, status[None].astype(values.dtype)])

        return jax.vmap(one)(block)


@dataclasses.dataclass(frozen=True)
class Stepped(_Kernel):
    """A compartment model by fixed steps with members on the last axis, run at two step lengths.

    A row is the figures, an estimate of their errors and a status. A member whose error is too
    large runs again with half the step, so its steps never depend on which others share its block.
    """

    def __call__(self, shared: Shared, block: Array) -> Array:
        size = len(block)
        width = min(_IN_CACHE * device_profile().widening, size)
        places = jnp.arange(size, dtype=jnp.int32)
        pieces = self._pieces(shared, block[0])

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            halvings, results = state
            waiting, finer = results[:, -1] == UNSETTLED, shared.step * 0.5**halvings
            queue = jnp.pad(jnp.sort(jnp.where(waiting, places, size)), (0, -size % width))
            ranks = jnp.cumsum(waiting, dtype=jnp.int32)

            def part(index: Array, found: Array) -> Array:
                chosen = jax.lax.dynamic_slice_in_dim(queue, index * width, width)
                rows = block.at[chosen].get(mode="clip")
                fresh = self._part(shared._replace(step=finer), rows, pieces)
                return jax.lax.dynamic_update_slice_in_dim(found, fresh, index * width, 0)

            blank = jnp.zeros((len(queue), results.shape[1]))
            found = jax.lax.fori_loop(jnp.int32(0), -(-ranks[-1] // width), part, blank)
            found = found.at[ranks - 1].get(mode="clip")
            return halvings + 1, jnp.where(waiting[:, None], found, results)

        def unfinished(state: tuple[Array, Array]) -> Array:
            return (state[0] <= _HALVINGS) & jnp.any(state[1][:, -1] == UNSETTLED)

        nothing = jnp.full((size, 2 * len(self.figures.wanted) + 1), UNSETTLED, block.dtype)
        return jax.lax.while_loop(unfinished, attempt, (jnp.zeros(()), nothing))[1]

    def _pieces(self, shared: Shared, row: Array) -> _Pieces:
        """They are the same for every `row`."""
        programme = self.member(shared, row)[1].bounded(shared.model)
        run_in = programme.years_followed(shared.model)
        grid = np.array([-run_in] * bool(run_in) + [0.0, self.figures.years])
        cuts, grid_places, places = cut(grid, programme.jumps)
        return _Pieces(programme, cuts, places, grid_places[1] if run_in else None)

    def _part(self, shared: Shared, block: Array, pieces: _Pieces) -> Array:
        key = jax.random.wrap_key_data(shared.key_data)
        columns = block.T
        state, status = jax.vmap(
            lambda row: self.member(shared, row)[0].starting_state(None, key), -1, -1
        )(columns)
        shape, members = state.shape[:-1], state.shape[-1]
        start = jnp.concatenate(
            [state.reshape(-1, members), jnp.zeros((self._tally_count(shared.model), members))]
        )

        def run(stretch: Scalar) -> Array:
            end = self._integrate(shared, columns, start, shape, pieces, stretch)
            return jax.vmap(lambda row, y: self._read(shared, row, y, shape), -1)(columns, end)

        fine, coarse = jax.lax.map(run, jnp.array([1.0, _COARSER]))
        errors, allowed = jnp.abs(fine - coarse), shared.tolerance * jnp.maximum(jnp.abs(fine), 1)
        settled = jnp.all((errors <= allowed) & jnp.isfinite(allowed), axis=1)
        status = jnp.where(settled, status, UNSETTLED).astype(float)
        return jnp.concatenate([fine, errors, status[:, None]], axis=1)

    def _tally_count(self, model: Model) -> int:
        tallied = any(str(name).startswith(("doses", "infections")) for name in self.figures.wanted)
        return (len(model.groups) + 1) * tallied

    def _read(self, shared: Shared, row: Array, y: Array, shape: tuple[int, ...]) -> Array:
        model, size = self.member(shared, row)[0], math.prod(shape)
        outputs = model.observe(y[:size].reshape(shape)) | {
            "doses": y[size:-1],
            "infections": y[-1],
        }
        return jnp.stack(
            [Layout.of(model).pick(outputs, str(name)) for name in self.figures.wanted]
        )

    def _integrate(
        self,
        shared: Shared,
        columns: Float[Array, "inputs members"],
        start: Float[Array, "n members"],
        shape: tuple[int, ...],
        pieces: _Pieces,
        stretch: Scalar,
    ) -> Float[Array, "n members"]:
        members, size = start.shape[-1], math.prod(shape)
        base: CompartmentModel = shared.model
        programme, cuts, places, after_run_in = pieces
        catching_up = any(part.kind == "catch_up" for part in programme.parts)

        def field(model: CompartmentModel, row: Array, uptake: Uptake, y: Array) -> Array:
            model = self.member(shared._replace(model=model), row)[0]
            if not catching_up:
                uptake = uptake._replace(catch_up=model.no_uptake().catch_up)
            state = y[:size].reshape(shape)
            if y.size == size:
                return model.flows(state, uptake).change.ravel()
            change, doses, infections = model.rates(state, uptake)
            return jnp.concatenate([change.ravel(), doses, infections[None]])

        equations = jax.make_jaxpr(field)(base, columns[:, 0], base.no_uptake(), start[:, 0])
        constants = [lanes.split(leaf, batched=False) for leaf in jax.tree.leaves(base)]
        constants.append(lanes.split(columns, batched=True))

        def piece(index: Array, y: Array) -> Array:
            begin, length = cuts[index], cuts[index + 1] - cuts[index]
            if after_run_in is not None:
                # Running totals count from time 0.
                y = y.at[size:].multiply(index != after_run_in)
            # Whole multiples of five and four steps, so that the two runs always differ.
            count = jnp.ceil(length / (5 * shared.step) - 1e-6) * jnp.round(5 / stretch)
            step = length / jnp.maximum(count, 1)

            def uptake_at(t: Scalar) -> list[np.ndarray]:
                def one(row: Array) -> Uptake:
                    model, own = self.member(shared, row)
                    return own.bounded(model).uptake(model, t, begin + length / 2, places <= index)

                return [lanes.split(part, batched=True) for part in jax.vmap(one, -1, -1)(columns)]

            def slope(replay: lanes.Replay, uptake: PyTree, rows: Rows) -> Rows:
                (found,) = replay.run(equations, [*constants, *uptake, lanes.of_rows(rows)])
                return lanes.to_rows(found, members)

            held, outside = uptake_at(begin), lanes.Replay(members)
            # Replayed once out here, so that the loop finds its constant terms already made.
            slope(outside, held, list(y))

            def at(clock: Scalar, rows: Rows) -> Rows:
                uptake = held if programme.stepwise else uptake_at(begin + clock)
                return slope(outside.inside_loop(), uptake, rows)

            return march(at, y, step, count.astype(int))

        return jax.lax.fori_loop(0, cuts.size - 1, piece, start)
