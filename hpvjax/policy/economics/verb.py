"""What each of several strategies costs, and what it buys."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.result import warn_about
from hpvjax.core.solver import Solver
from hpvjax.core.tracing import untraced
from hpvjax.numerics.precision import by_precision
from hpvjax.policy.costs import AnyCost, as_cost, priced_apart, unpriced
from hpvjax.policy.economics.problem import Terms, appraise, countable
from hpvjax.policy.economics.result import Appraisal
from hpvjax.policy.strategies import Strategy, on_one_timeline
from hpvjax.runtime.progress import track
from hpvjax.solve.members import ByBatch, Key, as_key, for_life, origins, over_members
from hpvjax.solve.simulate import report_times


@untraced
def cost_effectiveness(
    model: Model | Ensemble,
    strategies: Mapping[str, Programme | tuple[Programme, Mapping[str, object]]],
    *,
    years: float,
    cost: AnyCost | Mapping[str, AnyCost] | None = None,
    effect: str | None = None,
    discount: float = 0.03,
    willingness_to_pay: float | None = None,
    programme: Programme | None = None,
    lifetime: bool = False,
    replicates: int | None = None,
    key: Key = 0,
) -> Appraisal:
    """Compare strategies by discounted cost and effect.

    A strategy's cost is its vaccination and other interventions, plus the model's `care_cost` if it
    has one. For an ensemble, ratios are of weighted means, and the result adds acceptability
    curves and the expected value of perfect information.

    Args:
        model: A model, or an ensemble such as a posterior.
        strategies: Programmes by name. The first is the comparator, usually `Programme()`.
            `(programme, {name: value})` also changes the model, as for screening or a product:
            from the programme's start, and only for those vaccinated from then on.
        years: The horizon.
        cost: A `Cost` or a function of `{group: coverage}`, for all strategies or for each by
            name. By default 1 a person.
        effect: The cumulative output to avert: `"dalys"` if the model has it, else `"infections"`.
        discount: The yearly rate at which both costs and effects are discounted.
        willingness_to_pay: The money that averting one unit of `effect` is worth.
        programme: Vaccination that happens under every strategy, such as past coverage.
        lifetime: End each strategy after `years`, and count its effects over the whole lives of
            the cohorts that it could reach, so that the horizon favours no age.
        replicates: Runs of a stochastic model. All strategies share their random numbers.
        key: A JAX key or a seed.

    Returns:
        Costs, effects, ICERs and dominance. A member that fails is left out of every strategy.

    Raises:
        InputError: With fewer than two strategies, or an `effect` that does not add up over time.
        NotSupportedError: For `lifetime` in a model that does not follow cohorts.

    Examples:
        >>> plans = {"None": hpv.Programme(), "Girls": hpv.Programme.constant(female=0.3)}
        >>> hpv.cost_effectiveness(hpv.models.TwoSex(), plans, years=10).dominance["Girls"]
        'efficient'
    """
    subject = as_ensemble(model, replicates)
    typical = subject.model
    _check(strategies, discount, willingness_to_pay)
    times, effect = report_times(typical, years), _effect(typical, effect)
    if lifetime:
        subject, end = for_life(subject, years)
        times = report_times(typical, end)
    plans, cautions = on_one_timeline(
        subject, strategies, as_programme(programme), years, as_key(key), ending=lifetime
    )
    unchanged = [plan.earlier is None and plan.later is subject for plan in plans]
    start = origins(subject, Solver(), as_key(key)) if all(unchanged) else None
    cautions += priced_apart(cost, [plan.timeline for plan in plans])
    costs = _costs(cost, list(strategies))
    repriced = isinstance(cost, Mapping) and any(plan.start for plan in plans)

    columns = []
    with track("Comparing strategies", len(plans)) as advance:
        for name, plan, priced in zip(strategies, plans, costs, strict=True):
            until = (costs[0], np.asarray(plan.start)) if repriced else None
            terms = Terms(plan.timeline, priced, until, np.asarray(float(discount)), as_key(key))
            earlier = None if plan.earlier is None else ByBatch(plan.earlier.batches)
            form = {"times": times, "effect": effect, "switch": plan.switch}
            found = jax.device_get(
                over_members(appraise, plan.later, earlier, start, terms, **form)
            )
            if subject.single:
                found = jax.tree.map(lambda leaf: leaf[None], found)
            columns.append(found.totals)
            later = plan.later.model
            own = [] if found.shortfall is None else found.shortfall.cautions(later.groups)
            cautions += [f"{name}: {caution}" for caution in own]
            cautions += unpriced(priced, later, np.nansum(found.doses, axis=0))
            if cost is not None and priced is costs[0] and np.nansum(found.doses) > 0:
                cautions += _same_price(name, plans[0].later.model, later)
            advance(1)
    starts = {
        name: plan.start
        for name, plan in zip(strategies, plans, strict=True)
        if plan.start
        and (repriced or (plan.earlier is not None and plan.earlier is not plan.later))
    }
    result = Appraisal.of(
        tuple(strategies),
        jax.tree.map(_side_by_side, *columns),
        subject,
        effect=effect,
        years=float(years),
        lifetime=lifetime,
        discount=float(discount),
        willingness_to_pay=None if willingness_to_pay is None else float(willingness_to_pay),
        cautions=list(dict.fromkeys(cautions)),
        starts=starts,
        mixed=[
            n
            for n, plan in zip(strategies, plans, strict=True)
            if _services(plan) != _services(plans[0])
        ],
    )
    warn_about(result)
    return result


def _same_price(name: str, comparator: Model, own: Model) -> list[str]:
    """A caution for a change of course that the cost does not follow."""
    caution = (
        f"{name} has a course of {own.course()} and the comparator one of {comparator.course()}, "
        "but a person in a group costs the same in both. Give each strategy its cost or, in a "
        "scenario, the price of a dose with doses_per_person."
    )
    return [caution] * (own.course() != comparator.course())


def _services(plan: Strategy) -> list[Any]:
    """The interventions in use other than vaccination."""
    return [
        (lever.service, np.asarray(lever.edges).tolist(), np.asarray(lever.values).tolist())
        for lever in plan.timeline.levers
        if lever.kind != "vaccination" and lever.periods_in_use().size
    ]


def _check(strategies: Any, discount: Any, willingness_to_pay: Any) -> None:
    if not isinstance(strategies, Mapping) or len(strategies) < 2:
        raise InputError(
            "strategies needs two or more programmes by name, the comparator first, as "
            "{'No vaccination': Programme(), 'Girls': Programme.constant(female=0.8)}."
        )
    if not isinstance(discount, numbers.Real) or not 0 <= float(discount) < 1:
        raise InputError(f"discount is {discount!r}, but must be from 0 to 1. For 3%, write 0.03.")
    if willingness_to_pay is not None and not (
        isinstance(willingness_to_pay, numbers.Real) and 0 <= float(willingness_to_pay) < math.inf
    ):
        raise InputError(f"willingness_to_pay is {willingness_to_pay!r}, but must be at least 0.")


def _effect(model: Model, effect: str | None) -> str:
    outputs = model.outputs()
    if effect is None:
        return model.harms().effect
    name, _ = Layout.of(model).locate(effect)
    if not outputs[name].cumulative:
        raise InputError(
            f"effect must add up over time, but {name} does not. "
            f"Choose from: {', '.join(countable(model))}."
        )
    return effect if "." in effect else name


def _costs(cost: Any, names: Sequence[str]) -> list[Any]:
    if not isinstance(cost, Mapping):
        return [as_cost(cost)] * len(names)
    named = {match_name("strategy", name, names): own for name, own in cost.items()}
    if missing := [name for name in names if name not in named]:
        raise InputError(f"cost is missing for {', '.join(missing)}. Give one for every strategy.")
    return [as_cost(named[name]) for name in names]


def _side_by_side(*columns: np.ndarray) -> np.ndarray:
    """By member and strategy. A difference from the comparator that is only rounding is none."""
    values = np.stack(columns, axis=1)
    same = np.isclose(values, values[:, :1], rtol=by_precision(1e-12, 3e-7), atol=0)
    return np.where(same, values[:, :1], values)
