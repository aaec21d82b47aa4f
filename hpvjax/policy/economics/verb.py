"""What each of several strategies costs, and what it buys."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpvjax.core.changes import Change
from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.horizon import ended
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.core.prices import AnyCost
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline, Times, dated
from hpvjax.core.tracing import untraced
from hpvjax.policy.economics.books import Books, Entry, price_lists
from hpvjax.policy.economics.problem import by_batch, count, countable
from hpvjax.policy.economics.result import Appraisal, checked_terms
from hpvjax.policy.strategies import alike, check_one_past, own_plans
from hpvjax.runtime.progress import track
from hpvjax.solve.members import Key, as_key, cautions_for, for_comparing, for_life, origins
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
    lifetime: bool | None = None,
    replicates: int | None = None,
    key: Key = 0,
) -> Appraisal:
    """Compare strategies by discounted cost and effect.

    A strategy's cost is its vaccination and other interventions, plus the care of disease where the
    model has it. For an ensemble, ratios are of weighted means, and the result adds acceptability
    curves and the expected value of perfect information.

    Args:
        model: A model, or an ensemble such as a posterior.
        strategies: Programmes by name. The first is the comparator, usually `Programme()`.
            `(programme, {name: value})` also changes the model, as for screening or a product:
            from the programme's start, and only for those vaccinated from then on.
        years: The horizon.
        cost: A `Cost` or a function of `{group: coverage}`, for all strategies or for each by
            name. By default the model's own prices, or 1 a person.
        effect: The cumulative output to avert: `"dalys"` if the model has it, else `"infections"`.
        discount: The yearly rate at which both costs and effects are discounted.
        willingness_to_pay: The money that averting one unit of `effect` is worth.
        programme: Vaccination that happens under every strategy, such as past coverage.
        lifetime: End each strategy after `years`, and count its effects over the whole lives of
            the cohorts that it could reach, so that the horizon favours no age. By default, in
            every model that follows cohorts.
        replicates: Runs of a stochastic model. All strategies share their random numbers.
        key: A JAX key or a seed.

    Returns:
        Costs, effects, ICERs and dominance.

    Raises:
        InputError: With fewer than two strategies, an `effect` that does not add up over time, two
            prices for one item, pasts that differ, or some members that fail.
        NotSupportedError: For `lifetime` in a model that does not follow cohorts.

    Examples:
        >>> plans = {"None": hpv.Programme(), "Girls": hpv.Programme.constant(female=0.3)}
        >>> hpv.cost_effectiveness(hpv.models.TwoSex(), plans, years=10).dominance["Girls"]
        'efficient'
    """
    subject = for_comparing(as_ensemble(model, replicates))
    first, key = subject.model, as_key(key)
    if not isinstance(strategies, Mapping) or len(strategies) < 2:
        raise InputError(
            "strategies needs two or more programmes by name, the comparator first, as "
            "{'No vaccination': Programme(), 'Girls': Programme.constant(female=0.8)}."
        )
    check_size("strategies", len(strategies))
    terms = checked_terms(discount, willingness_to_pay)
    times, effect = report_times(first, years), _effect(first, effect)
    if lifetime := first.follows_lives if lifetime is None else lifetime:
        subject, end = for_life(subject, years)
        times = report_times(first, end)
    history = dated(first, programme)
    plans = own_plans(first, strategies, history)
    check_one_past(plans)
    if isinstance(cost, Mapping):
        # A strategy's own prices begin when it does, as its changes would.
        plans = {
            n: dated(first, Programme(p.parts, p.change or Change({}))) for n, p in plans.items()
        }
    whole = [history + (ended(own, years) if lifetime else own) for own in plans.values()]
    timelines = dict(zip(plans, alike(first, whole), strict=True))
    prices, cautions = price_lists(subject, cost, timelines), _cautions(subject, timelines)
    grids = {name: _with_start(times, own) for name, own in timelines.items()}

    changing = all(own.change and own.change.given for own in timelines.values())
    start, entries = None if changing else origins(subject, Solver(), key), {}
    with track("Comparing strategies", len(plans)) as advance:
        for name, timeline in timelines.items():
            grid, own = grids[name], prices[name]
            found = by_batch(count, subject, start, timeline, own, key, times=grid, effect=effect)
            entries[name] = Entry(timeline, grid, own, found)
            if found.shortfall is not None:
                groups = timeline.in_force(first, times).groups
                cautions += [f"{name}: {note}" for note in found.shortfall.cautions(groups)]
            advance(1)
    if first.stochastic:
        cautions.append(
            "The model is stochastic, so small differences between strategies may be noise. "
            "Check them with another seed or more replicates."
        )
    books, usual = Books(subject, entries, cost), _services(next(iter(plans.values())))
    result = Appraisal.of(
        tuple(plans),
        books.totals(discount),
        subject,
        *dict.fromkeys(cautions),
        **terms,
        effect=effect,
        years=float(years),
        lifetime=lifetime,
        _starts=tuple((n, p.change.start) for n, p in plans.items() if p.change and p.change.start),
        _mixed=tuple(name for name, own in plans.items() if _services(own) != usual),
        _books=books,
    )
    warn_about(result)
    return result


def _with_start(times: Times, timeline: Timeline) -> Times:
    """With the moment at which the prices change, once it is known that the changes can be made."""
    span = timeline.change and timeline.change.span(times[-1])
    return tuple(np.union1d(times, span[:1]).tolist()) if span else times


def _cautions(members: Ensemble, timelines: Mapping[str, Timeline]) -> list[str]:
    each = {name: cautions_for(members, own) for name, own in timelines.items()}
    shared = next(iter(each.values()))
    return shared + [f"{n}: {c}" for n, own in each.items() for c in own if c not in shared]


def _services(plan: Programme) -> list[Any]:
    """The interventions in use other than vaccination."""
    return [
        (lever.service, np.asarray(lever.edges).tolist(), np.asarray(lever.values).tolist())
        for lever in plan.levers
        if lever.kind != "vaccination" and lever.periods_in_use().size
    ]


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
