"""Named plans on one timeline: what they share, and when each one's changes begin."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hpvjax.core.dated import Dated
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parts import Part, Steps
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.timeline import Timeline, dated
from hpvjax.core.uptake import Amounts
from hpvjax.core.wording import listed
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import cautions_for


class Strategy(NamedTuple):
    """One plan, ready to run."""

    timeline: Timeline
    start: float
    """When its own vaccination, changes and prices begin."""
    earlier: Ensemble | None
    """The members until `switch`, if they change then."""
    later: Ensemble
    switch: float


def own_part(plan: Any, history: Programme) -> Programme:
    """A plan without the `history` that it already holds, as a schedule built on it does."""
    found = as_programme(plan)

    def is_past(part: Part) -> bool:
        # A part is copied when its calendar years become times, but its values are not.
        copies = [old for old in history.parts if part is old or _equal(part, old)]
        shared = any(part is old or _values(part) is _values(old) for old in copies)
        return shared or (bool(copies) and bool(np.any(part.periods_in_use() < 0)))

    rest = tuple(part for part in found.parts if not is_past(part))
    return Programme(rest) if len(rest) + len(history.parts) == len(found.parts) else found


def repeated(plans: Mapping[str, Programme], history: Programme) -> list[str]:
    """Cautions where `own_part` cannot tell a copy of the history from as much again."""
    return [
        f"{name} has parts equal to all that happens anyway, which is therefore given twice. If it "
        "was built on that programme, leave them out."
        for name, plan in plans.items()
        if history.periods_in_use().size
        and len(plan.parts) > len(history.parts)
        and all(any(_equal(part, old) for part in plan.parts) for old in history.parts)
    ]


def _values(part: Part) -> Any:
    return part.values if isinstance(part, Steps) else part.function


def ended(programme: Programme, at: float) -> Programme:
    return Programme(tuple(part.between(-math.inf, at) for part in programme.parts))


def unclashed(name: str, taken: Collection[str]) -> str:
    """The name for a plan of our own, which gives way to the user's."""
    return unclashed(f"{name} (built in)", taken) if name in taken else name


def on_one_timeline(
    subject: Ensemble,
    given: Mapping[str, Any],
    history: Programme,
    years: float,
    key: PRNGKeyArray,
    *,
    ending: bool = False,
) -> tuple[list[Strategy], list[str]]:
    """The strategies in `given`, and cautions about what could not be kept to its date.

    With `ending`, their own vaccination stops after `years`.
    """
    model, pairs = subject.model, [_pair(name, plan) for name, plan in given.items()]
    history = dated(model, history)
    own = [own_part(dated(model, plan), history) for plan, _ in pairs]
    whole = [history + (ended(part, years) if ending else part) for part in own]
    timelines = alike(model, whole, share_parts=_same_groups(model, pairs))
    strategies: list[Strategy] = []
    cautions = cautions_for(subject, timelines[0])
    cautions += repeated(dict(zip(given, own, strict=True)), history)
    if any(np.any(part.periods_in_use() < 0) for part in own):
        cautions += _unequal_pasts(model, given, whole)
    cautions += [
        f"{name}: {caution}"
        for name, timeline in zip(given, timelines, strict=True)
        for caution in cautions_for(subject, timeline)
        if caution not in cautions
    ]
    for name, (_, changes), programme, timeline in zip(given, pairs, own, timelines, strict=True):
        start = _start(programme, own[0] if strategies else Programme())
        later = subject.replace(**changes) if changes else subject
        strategy = Strategy(timeline, start, None, later, 0.0)
        if changes:
            after_doses = bool(np.any((history + programme).periods_in_use()[:, 0] < start))
            strategy, reasons = _dated(subject, strategy, changes, years, after_doses, key)
            cautions += [
                f"Under {name}, {change} holds from the beginning and not only from year "
                f"{start:g}, as {reason}. What it averts includes that."
                for change, reason in reasons.items()
            ]
        if ending and isinstance(model, Dated) and (lasting := model.outlasting(changes)):
            cautions.append(
                f"Under {name}, {listed(lasting)} cannot end after {years:g} years as programmes "
                "do, but holds for life. What it averts and costs includes that. Screening and "
                "treatment do end if given as interventions."
            )
        strategies.append(strategy)
    # The unchanged take the same path as the changed, so that the solver's errors cancel.
    switch = next((s.switch for s in strategies if s.earlier is not None), None)
    if switch is not None:
        strategies = [
            s._replace(earlier=s.later, switch=switch) if s.earlier is None else s
            for s in strategies
        ]
    return strategies, cautions


def _pair(name: str, strategy: Any) -> tuple[Any, Mapping[str, Any]]:
    if not isinstance(strategy, tuple) or hasattr(strategy, "programme"):
        return strategy, {}
    if len(strategy) != 2 or not isinstance(strategy[1], Mapping):
        raise InputError(f"Give strategy '{name}' as a programme, or (programme, changes).")
    return strategy


def _dated(
    subject: Ensemble,
    strategy: Strategy,
    changes: Mapping[str, Any],
    years: float,
    after_doses: bool,
    key: PRNGKeyArray,
) -> tuple[Strategy, dict[str, str]]:
    """`strategy` with its changes kept out of the past, and why any could not be."""
    model = subject.model
    if not isinstance(model, Dated):
        harmless = not strategy.start and _same_baseline(model, strategy.later.model, key)
        reason = f"the {model.name} model cannot change at a date"
        return strategy, {} if harmless else dict.fromkeys(changes, reason)
    members = [batch.model for batch in subject.batches]
    undated: dict[str, str | None] = {}
    for member in members:
        assert isinstance(member, Dated)
        undated |= member.undated(changes, after_doses=after_doses)
    earlier = subject.replace(**{name: changes[name] for name in undated})
    reasons = {
        name: reason
        for name, reason in undated.items()
        if reason and not all(_equal(m, m.replace(**{name: changes[name]})) for m in members)
    }
    if (switch := model.step_start(strategy.start)) >= years or len(undated) == len(changes):
        return strategy._replace(later=earlier), reasons
    return strategy._replace(earlier=earlier, switch=switch), reasons


def _start(programme: Programme, comparator: Programme) -> float:
    """The first time in a strategy's own parts. History that was added in by hand is not its own.

    That is a part which began before time 0, or one that the comparator has too and which is over
    before the others begin. Times at which nobody is reached count only if there are no others.
    """
    parts = [part for part in programme.parts if _span(part)[0] >= 0]
    own = [part for part in parts if not any(_equal(part, other) for other in comparator.parts)]
    if any(part.periods_in_use().size for part in own):
        parts = [part for part in parts if part.periods_in_use().size]
    spans = [(*_span(part), all(part is not other for other in own)) for part in parts]
    first = min((start for start, _, shared in spans if not shared), default=0.0)
    return min((start for start, stop, _ in spans if stop > first), default=0.0)


def _span(part: Part) -> tuple[float, float]:
    if isinstance(part, Steps):
        first, *_, last = part.periods_in_use().ravel().tolist() or np.asarray(part.edges).tolist()
        return first, last
    return float(np.asarray(part.declared).min(initial=0)), np.inf


def _equal(first: Any, second: Any) -> bool:
    return bool(eqx.tree_equal(first, second))


def _same_groups(model: Model, pairs: Sequence[tuple[Any, Mapping[str, Any]]]) -> bool:
    return all(model.replace(**changes).groups == model.groups for _, changes in pairs if changes)


def _same_baseline(first: Model, second: Model, key: PRNGKeyArray) -> bool:
    before, after = (_baseline_prevalence(model, key) for model in (first, second))
    return bool(np.allclose(before, after, rtol=1e-6, atol=0))


@compiled
def _baseline_prevalence(model: Model, key: PRNGKeyArray) -> Any:
    return model.baseline(key).outputs["prevalence"]


def alike(model: Model, programmes: Sequence[Programme], *, share_parts: bool) -> list[Timeline]:
    """Timelines of one length, each with the others' parts at zero, so that they compile once."""
    programmes = [dated(model, programme) for programme in programmes]
    common = Timeline.of(model, sum(programmes, Programme()))
    if not common.stepwise or not share_parts:
        return [common.with_parts(programme.parts) for programme in programmes]
    parts: dict[tuple[int, int], Any] = {}
    places = []
    for programme in programmes:
        own = [id(part) for part in programme.parts]
        # A history stands once, however many strategies hold it.
        places.append([(place, own[:i].count(place)) for i, place in enumerate(own)])
        parts |= zip(places[-1], programme.parts, strict=True)
    return [
        common.with_parts(
            tuple(
                dataclasses.replace(part, values=np.asarray(part.values) * (place in own))
                for place, part in parts.items()
            )
        )
        for own in places
    ]


def _unequal_pasts(model: Model, names: Collection[str], whole: list[Programme]) -> list[str]:
    times = np.concatenate([programme.periods_in_use().ravel() for programme in whole])
    if not isinstance(model, Dated) or not np.any(times < 0):
        return []
    pasts = [_past(model, programme, np.unique(times[times < 0])) for programme in whole]
    levers = [
        [
            ended(Programme((own,)), 0)
            for own in programme.levers
            if np.any(own.periods_in_use() < 0)
        ]
        for programme in whole
    ]
    unequal = [
        name
        for name, past, own in zip(names, pasts, levers, strict=True)
        if not np.allclose(past, pasts[0]) or not _equal(own, levers[0])
    ]
    caution = (
        f"Vaccination before time 0 differs between {next(iter(names))} and {', '.join(unequal)}. "
        "Its effect is counted and its cost is not. Give what has already happened as programme."
    )
    return [caution] * bool(unequal)


def _past(model: Model, programme: Programme, times: np.ndarray) -> np.ndarray:
    parts = tuple(part for part in programme.parts if np.any(part.periods_in_use() < 0))
    amounts = amounts_at(model, Timeline.of(model, Programme(parts)).bounded(model), times)
    return np.stack([amounts.coverage, amounts.catch_up, amounts.supply])


@compiled
def amounts_at(model: Model, programme: Programme, times: Any) -> Amounts:
    return jax.vmap(lambda t: programme.amounts(model, t))(times)
