"""What each of several strategies costs, and what it buys."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from hpvjax.core.devices import each
from hpvjax.core.ensemble import Batch, Ensemble, as_ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout, present_value
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, flag
from hpvjax.policy.appraisal import Appraisal, Totals
from hpvjax.policy.costs import AnyCost, as_cost, spending
from hpvjax.runtime.progress import track
from hpvjax.solve.members import Key, as_key, as_programme, representative, with_replicates
from hpvjax.solve.simulate import report_times
from hpvjax.solve.simulation import Simulation

Strategy = Programme | tuple[Programme, Mapping[str, Any]]
Shared = tuple[Programme, Any, ArrayLike, PRNGKeyArray]
"""What all members have in common: the programme, its cost, the discount rate and the key."""
_CARE = "care_cost"


def cost_effectiveness(
    model: Model | Ensemble,
    strategies: Mapping[str, Strategy],
    *,
    years: float,
    cost: AnyCost | Mapping[str, AnyCost] | None = None,
    effect: str | None = None,
    discount: float = 0.03,
    willingness_to_pay: float | None = None,
    replicates: int | None = None,
    key: Key = 0,
) -> Appraisal:
    """Compare strategies by discounted cost and effect.

    A strategy's cost is its vaccination plus the model's `care_cost`, where it has one. For an
    ensemble, ratios are of weighted means, and the result adds acceptability curves and the
    expected value of perfect information.

    Args:
        model: A model, or an ensemble such as a posterior.
        strategies: Programmes by name. The first is the comparator, usually `Programme()`.
            `(programme, {name: value})` also changes the model, as for screening or a product.
        years: The horizon.
        cost: A `Cost` or a function of `{group: coverage}`, for all strategies or for each by
            name. By default 1 a person.
        effect: The cumulative output to avert: `"dalys"` if the model has it, else `"infections"`.
        discount: The yearly rate at which both costs and effects are discounted.
        willingness_to_pay: The money that averting one unit of `effect` is worth.
        replicates: Runs of a stochastic model. All strategies share their random numbers.
        key: A JAX key or a seed.
    """
    subject = with_replicates(model, replicates)
    typical = representative(subject)
    _check(strategies, discount, willingness_to_pay)
    times, effect = report_times(typical, years), _effect(typical, effect)
    pairs = [s if isinstance(s, tuple) else (s, {}) for s in strategies.values()]
    programmes = _alike([as_programme(programme) for programme, _ in pairs])
    costs = _costs(cost, list(strategies))

    columns = []
    with track("Comparing strategies", len(pairs)) as advance:
        for (_, changes), programme, priced in zip(pairs, programmes, costs, strict=True):
            shared = (programme, priced, np.asarray(float(discount)), as_key(key))
            members = as_ensemble(subject.replace(**changes) if changes else subject)
            parts = [p for b in members.batches for p in _in_chunks(b, shared, times, effect)]
            columns.append(jax.tree.map(lambda *rows: np.concatenate(rows), *parts))
            advance(1)
    result = Appraisal.of(
        tuple(strategies),
        jax.tree.map(lambda *values: np.stack(values, axis=1), *columns),
        np.asarray(subject.weights) if isinstance(subject, Ensemble) else None,
        effect=effect,
        years=times[-1],
        discount=float(discount),
        willingness_to_pay=None if willingness_to_pay is None else float(willingness_to_pay),
        stochastic=typical.stochastic,
    )
    warn_about(result)
    return result


def _check(strategies: Any, discount: Any, willingness_to_pay: Any) -> None:
    if not isinstance(strategies, Mapping) or len(strategies) < 2:
        raise InputError(
            "strategies needs two or more programmes by name, the comparator first, as "
            "{'No vaccination': Programme(), 'Girls': Programme.constant(female=0.8)}."
        )
    for name, strategy in strategies.items():
        if isinstance(strategy, tuple) and (
            len(strategy) != 2 or not isinstance(strategy[1], Mapping)
        ):
            raise InputError(f"Give strategy '{name}' as a programme, or (programme, changes).")
    if not isinstance(discount, numbers.Real) or not 0 <= float(discount) < 1:
        raise InputError(f"discount is {discount!r}, but must be from 0 to 1. For 3%, write 0.03.")
    if willingness_to_pay is not None and not (
        isinstance(willingness_to_pay, numbers.Real) and 0 <= float(willingness_to_pay) < math.inf
    ):
        raise InputError(f"willingness_to_pay is {willingness_to_pay!r}, but must be at least 0.")


def _effect(model: Model, effect: str | None) -> str:
    outputs = model.outputs()
    if effect is None:
        return "dalys" if "dalys" in outputs else "infections"
    name, _ = Layout.of(model).locate(effect)
    if not outputs[name].cumulative:
        raise InputError(
            f"effect must add up over time, but {name} does not. "
            f"Choose from: {', '.join(_harms(model))}."
        )
    return effect if "." in effect else name


def _harms(model: Model) -> list[str]:
    outputs = model.outputs().items()
    return [name for name, output in outputs if output.cumulative and name not in ("doses", _CARE)]


def _costs(cost: Any, names: Sequence[str]) -> list[Any]:
    if not isinstance(cost, Mapping):
        return [as_cost(cost)] * len(names)
    named = {match_name("strategy", name, names): own for name, own in cost.items()}
    if missing := [name for name in names if name not in named]:
        raise InputError(f"cost is missing for {', '.join(missing)}. Give one for every strategy.")
    return [as_cost(named[name]) for name in names]


def _alike(programmes: list[Programme]) -> list[Programme]:
    """Each programme with the others' parts at zero, so that all share one compiled function."""
    if not all(programme.stepwise for programme in programmes):
        return programmes
    parts: list[Any] = [(owner, part) for owner, p in enumerate(programmes) for part in p.parts]

    def only(chosen: int) -> Programme:
        scaled = [(part, np.asarray(part.values) * (owner == chosen)) for owner, part in parts]
        return Programme(tuple(dataclasses.replace(part, values=own) for part, own in scaled))

    return [only(index) for index in range(len(programmes))]


def _in_chunks(batch: Batch, shared: Shared, times: tuple[float, ...], effect: str) -> list[Totals]:
    """Every member's totals, a few members at a time, so that a posterior fits in memory."""
    width = min(batch.size, batch.model.batch_size() * jax.local_device_count())
    columns, found = jax.tree.map(np.asarray, batch.values), []
    for start in range(0, batch.size, width):
        rows = np.minimum(np.arange(start, start + width), batch.size - 1)
        chunk = {name: column[rows] for name, column in columns.items()}
        totals = _chunk_totals(batch.model, chunk, shared, times, effect)
        found.append(jax.tree.map(lambda leaf, n=batch.size - start: np.asarray(leaf)[:n], totals))
    return found


@functools.partial(jax.jit, static_argnames=("times", "effect"))
def _chunk_totals(
    model: Model, values: dict[str, Array], shared: Shared, times: tuple[float, ...], effect: str
) -> Totals:
    if not values:
        return jax.tree.map(lambda leaf: leaf[None], _totals(model, shared, times, effect))

    def one(common: Any, own: dict[str, Array]) -> Totals:
        return _totals(common[0].replace(**own), common[1], times, effect)

    return each(one, (model, shared), values)


def _totals(model: Model, shared: Shared, times: tuple[float, ...], effect: str) -> Totals:
    programme, cost, discount, key = shared
    run = Simulation.of(model, times, model.trajectory(programme, times, None, Solver(), key))
    vaccination = present_value(run.times, spending(cost, model, programme, run), discount)
    care = run.total(_CARE, discount=discount) if _CARE in run.outputs else jnp.zeros(())
    burden = run.total(effect, discount=discount)
    undefined = flag(~jnp.isfinite(vaccination + care + burden), Status.NOT_FINITE)
    harms = {name: run.total(name) for name in _harms(model)}
    return Totals(
        vaccination, care, burden, run.doses, harms, jnp.where(run.ok, undefined, run.status)
    )
