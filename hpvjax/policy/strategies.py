"""Named plans on top of one history, in forms that compile once."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hpvjax.core.calendar import in_time
from hpvjax.core.coverage import levels
from hpvjax.core.errors import InputError
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.parts import Part
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.timeline import Timeline, calendar_year, dated
from hpvjax.core.uptake import Amounts
from hpvjax.runtime.programs import compiled

# Plans that share a program each carry the others' parts at zero, so only so many may share one.
_MOST_SHARED_PARTS = 12


def own_part(plan: Programme, history: Programme) -> Programme:
    """A plan without what it repeats of `history`, as a schedule that was built on it does."""
    rest = list(plan.parts)
    for old in history.parts:
        same = (place for place, part in enumerate(rest) if _same(part, old))
        if (place := next(same, None)) is not None:
            del rest[place]
    shared = history.change is not None and _same(plan.change, history.change)
    return Programme(tuple(rest), None if shared else plan.change)


def _same(*trees: Any) -> bool:
    """On the host, where comparing compiles nothing."""
    return bool(eqx.tree_equal(*jax.device_get(trees)))


def own_plans(model: Model, given: Mapping[str, Any], history: Programme) -> dict[str, Programme]:
    """What each strategy adds to `history`, with its changes dated from its own start."""
    found = {}
    for name, plan in given.items():
        try:
            plan, year = as_programme(plan), calendar_year(model)
            found[name] = dated(
                model, own_part(plan.with_parts(in_time(plan.parts, year)), history)
            )
            dated(model, history + found[name])
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None
    return found


def unclashed(name: str, taken: Collection[str]) -> str:
    """The name for a plan of our own, which gives way to the user's."""
    return unclashed(f"{name} (built in)", taken) if name in taken else name


def check_one_past(plans: Mapping[str, Programme]) -> None:
    """Doses before time 0 cost nothing, so they must be the same under every plan."""
    periods = np.concatenate([plan.periods_in_use().ravel() for plan in plans.values()])
    times = np.unique(periods[periods < 0])

    def past(plan: Programme) -> dict[Any, Any]:
        found: dict[Any, Any] = defaultdict(float)
        for part in (part for part in plan.parts if np.any(part.periods_in_use() < 0)):
            groups = [name.strip().lower() for name in part.groups]
            names = [part.service] if isinstance(part, Lever) else groups
            for name, own in zip(names, levels(part, times).T, strict=True):
                found[part.kind, name] += own
        return {key: own.round(9).tolist() for key, own in found.items() if own.any()}

    (first, shared), *others = ((name, past(plan)) for name, plan in plans.items())
    for name in (name for name, own in others if own != shared):
        raise InputError(
            f"What is given before time 0 differs between {first} and {name}, and no plan can "
            "change the past. Start each at time 0 or later, and give the past as programme, or in "
            "[history]."
        )


def alike(model: Model, programmes: Sequence[Programme]) -> list[Timeline]:
    """Timelines of one length, each with some of the others' parts at zero, to compile together."""
    timelines = [Timeline.of(model, programme) for programme in programmes]
    run_in = max(own.run_in for own in timelines)
    pools: dict[Any, list[_Pool]] = defaultdict(list)
    chosen = []
    for own in timelines:
        candidates = pools[jax.tree.structure(own.change), own.whole_years]
        if not candidates or not candidates[-1].takes(own):
            candidates.append(_Pool())
        chosen.append(candidates[-1])
        chosen[-1].add(own)
    return [
        dataclasses.replace(own, parts=pool.filled(own), run_in=run_in)
        for own, pool in zip(timelines, chosen, strict=True)
    ]


class _Pool:
    """A place for each form of part that its plans have."""

    def __init__(self) -> None:
        self.places: dict[Any, Any] = {}
        self.closed = False

    def takes(self, plan: Programme) -> bool:
        count = len(self.places.keys() | _by_form(plan).keys())
        room = max(_MOST_SHARED_PARTS, len(self.places), len(plan.parts))
        return plan.stepwise and not self.closed and count <= room

    def add(self, plan: Programme) -> None:
        self.places, self.closed = _by_form(plan) | self.places, not plan.stepwise

    def filled(self, plan: Programme) -> tuple[Part, ...]:
        own = _by_form(plan)
        return tuple(
            own.get(form) or dataclasses.replace(part, values=0 * np.asarray(part.values))
            for form, part in self.places.items()
        )


def _by_form(plan: Programme) -> dict[Any, Part]:
    seen, found = Counter[Any](), {}
    for part in plan.parts:
        leaves, structure = jax.tree.flatten(part)
        seen[form := (structure, tuple(leaf.shape for leaf in leaves))] += 1
        found[form, seen[form]] = part
    return found


@compiled
def amounts_at(model: Model, programme: Programme, times: Any) -> Amounts:
    return jax.vmap(lambda t: programme.amounts(model, t))(times)
