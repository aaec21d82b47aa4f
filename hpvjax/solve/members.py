"""Running one function on a model, or on every member of an ensemble."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from hpvjax.core.coverage import is_overbooked
from hpvjax.core.dated import Dated
from hpvjax.core.ensemble import Batch, Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.levers import Intervenable
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, explain, first_failure, flag
from hpvjax.core.timeline import Timeline, calendar_year, dated
from hpvjax.core.wording import listed
from hpvjax.numerics.precision import Scalar, jax_setting
from hpvjax.numerics.series import quantiles
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.programs import Compiled, compiled, roughly_compiled

BAND = (0.025, 0.975)
Key = PRNGKeyArray | int


def as_key(key: Key) -> PRNGKeyArray:
    """A JAX key, from a key of either style or a whole-number seed."""
    if isinstance(key, int | np.integer):
        # The usual generator's key is the seed's two words, so none need be compiled.
        if 0 <= key < 2**31 and jax_setting("jax_default_prng_impl") == "threefry2x32":
            return jax.random.wrap_key_data(jax.device_put(np.array([0, key], np.uint32)))
        return jax.random.key(int(key))
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if typed else jax.random.wrap_key_data(key)


@compiled
def fresh_key(key: PRNGKeyArray, number: ArrayLike = 2**20) -> PRNGKeyArray:
    """Another key. By default one that no search draws, to judge its answer on."""
    return jax.random.fold_in(key, number)


def stand_ins(members: Ensemble, *, easiest: bool = False) -> list[Model]:
    """From each batch, the member that programmes find it hardest to reach, or else easiest."""
    found = []
    for batch in members.batches:
        model = batch.model
        known = isinstance(model, Intervenable) and not is_traced(batch)
        ends = model.extremes(batch.values) if known else []  # type: ignore[attr-defined]
        found.append(batch.member(ends[easiest]) if ends else model)
    return found


def cautions_for(members: Ensemble, timeline: Timeline) -> list[str]:
    """`Timeline.cautions`, whichever members they apply to."""
    models = stand_ins(members)
    years = dict.fromkeys(calendar_year(model) for model in models)
    if len(known := [f"{year:g}" for year in years if year is not None]) > 1:
        raise InputError(f"The members begin in {listed(known)}. Give them one start_year.")
    return list(dict.fromkeys(caution for model in models for caution in timeline.cautions(model)))


def in_the_long_run(members: Ensemble, programme: Any) -> tuple[Ensemble, Programme]:
    """The members with a strategy's changes, and its plan, checked."""
    given = as_programme(programme)
    members = members.replace(**given.change.given) if given.change else members
    return members, dated(members.model, Programme(given.parts))


def over_members(
    program: Compiled[Any], members: Ensemble, *arguments: PyTree, **static: Any
) -> PyTree:
    """`program(model, *arguments)` for each member. A `ByBatch` argument is each one's own."""
    parts = []
    for index, batch in enumerate(members.batches):
        own = [part[index] if isinstance(part, ByBatch) else part for part in arguments]
        if members.single:
            return program(batch.model, *(_only(part) for part in own), **static)
        parts.append(map_members(program, batch, *own, block=batch.model.batch_size(), **static))
    if len(set(map(jax.tree.structure, parts))) > 1:
        check_same_outputs(members)
    join: Any = jnp.concatenate if is_traced(parts) else np.concatenate
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *rows: join(rows), *parts)


def check_same_outputs(members: Ensemble) -> None:
    if len({tuple(batch.model.outputs()) for batch in members.batches}) > 1:
        raise InputError("The ensemble's members have different outputs. Run each kind on its own.")


class ByBatch(tuple[Each | Batch | None, ...]):
    """An argument of `over_members`, with an entry for each of the ensemble's batches."""


jax.tree_util.register_pytree_node(ByBatch, lambda own: (own, None), lambda _, own: ByBatch(own))


def as_arrays(found: PyTree) -> PyTree:
    """What `over_members` gave, as JAX's arrays, which the traceable verbs always return."""
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, found)


def unless_overbooked(found: PyTree, members: Ensemble, programme: Programme) -> PyTree:
    """Traced coverage of over 100% cannot be refused, so it gives NaN and a status."""
    if not programme.parts or not is_traced((members.model, programme)):
        return found
    over = is_overbooked(members.model, programme)

    def has_status(part: Any) -> bool:
        return isinstance(part, Steady | Trajectory)

    def voided(part: Any) -> Any:
        if has_status(part):
            status = first_failure(flag(over, Status.OVERBOOKED), part.status)
            return jax.tree.map(voided, part)._replace(status=status)
        return part * jnp.where(over, jnp.nan, 1) if eqx.is_inexact_array(part) else part

    return jax.tree.map(voided, found, is_leaf=has_status)


def _only(argument: Any) -> PyTree:
    if isinstance(argument, Batch):
        return argument.model
    return argument.values if isinstance(argument, Each) else argument


def origins(members: Ensemble, solver: Solver, key: PRNGKeyArray) -> ByBatch:
    """Each member's `Dated.origin`. Found apart, it is compiled once for every verb."""
    needed = solver if solver.method else Solver(step=solver.step)

    def of(batch: Batch) -> Each | None:
        if type(batch.model).origin is Dated.origin if isinstance(batch.model, Dated) else True:
            return None
        own = members if members.single else Ensemble((batch,), as_floats(np.ones(batch.size)))
        return Each(over_members(origin_of, own, key, solver=needed))

    return ByBatch(map(of, members.batches))


@compiled
def origin_of(model: Any, key: PRNGKeyArray, *, solver: Solver) -> Steady:
    return model.origin(solver, key)


def for_life(members: Ensemble, years: float) -> tuple[Ensemble, float]:
    """`Burden.over_lifetimes` for every member."""
    found = [batch.model.over_lifetimes(years) for batch in members.batches]
    pairs = zip(found, members.batches, strict=True)
    batches = tuple(Batch(model, batch.values) for (model, _), batch in pairs)
    centre = None if members.centre is None else members.centre.over_lifetimes(years)[0]
    last = max(end for _, end in found)
    return dataclasses.replace(members, batches=batches, centre=centre), last


def spread(values: Any, weights: Any) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The weighted mean over the members, and their central 95%. NaN where any member's is."""
    array = np.asarray(values)
    if weights is None:
        return array, None, None
    if not np.all(counted := np.asarray(weights) > 0):
        array, weights = array[counted], np.asarray(weights)[counted]
    mean = np.average(array, axis=0, weights=weights)
    low, high = quantiles(array, weights, BAND)
    return mean, low, high


def member_weights(weights: Any, status: Any) -> np.ndarray | None:
    """The weights to average a result's members by, which are equal under `jax.vmap`."""
    if np.ndim(status) == 0:
        return None
    found = np.ones(np.size(status)) if weights is None else np.ravel(weights)
    if np.any(failed := np.ravel(status) * (found > 0)):
        raise InputError(
            f"{' '.join(explain(failed))} Members fail for a reason, so the rest do not stand for "
            "the whole. Mend that, or choose the members yourself: ensemble.take(result.ok)."
        )
    return found


def check_members(status: Any, weights: Any) -> None:
    """Refuse to decide over some members if others failed. If all did, the result says so."""
    if not np.all(status):
        member_weights(weights, status)


def some_failed(status: Any) -> bool:
    """Whether there are members, and one of them failed."""
    return bool(np.ndim(status) and np.any(status))


def merged(result: Any) -> Any:
    """`result` with the axes that nested `jax.vmap` calls added merged into one of members."""
    depth = np.ndim(result.status)
    if depth < 2:
        return result
    return jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *leaf.shape[depth:])), result)


def seeded(key: Key) -> np.random.Generator:
    """A NumPy generator that the key determines, for sampling on the host."""
    return np.random.default_rng(key_data(key))


def key_data(key: Key) -> np.ndarray:
    """A key as plain numbers, which can travel to another process."""
    return _seed_data(key) if isinstance(key, int) else np.asarray(jax.random.key_data(as_key(key)))


@functools.lru_cache(maxsize=16)
def _seed_data(seed: int) -> np.ndarray:
    return np.asarray(jax.random.key_data(as_key(seed)))


def stable_step(members: Ensemble) -> float | None:
    """A fixed step, of a year at most, that is stable for every member."""
    if type(members.model).stable_step is Model.stable_step:
        return None
    steps = over_members(_stable_step, members)
    return None if steps is None else float(np.nan_to_num(steps, nan=1.0).min().clip(1e-3, 1))


def fixed_step_solver(members: Ensemble, *programmes: Programme) -> Solver:
    """The solver to search with. Its step divides a year, so similar models share compiled code."""
    if (step := stable_step(members)) is None:
        return Solver()
    # Catch-up is a rate too, and may be the fastest.
    catch_up = max((programme.fastest_catch_up() for programme in programmes), default=0)
    return Solver(step=1 / math.ceil(max(1 / step, catch_up) - 1e-6))


@roughly_compiled
def _stable_step(model: Model) -> Scalar | None:
    return model.stable_step()


def for_comparing(members: Ensemble) -> Ensemble:
    """With one start for every plan."""
    return members.replace(**own) if (own := members.model.for_comparing()) else members


def for_checking(members: Ensemble) -> Ensemble:
    """With more replicates if they are stochastic, to judge an optimum by."""
    if not members.model.stochastic:
        return members
    return members.replace(replicates=4 * members.model.values()["replicates"])
