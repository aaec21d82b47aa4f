"""The interventions that a schedule chooses among, beside any of the model's own groups."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.programme import Programme
from hpvjax.core.timeline import dated

_MOST_COMBINATIONS = 32


def chosen_levers(model: Model, choose: Any, max_coverage: Any = 1.0) -> dict[str, Lever]:
    """Each choice as one intervention, whose coverage is the most that it may have."""
    if choose is None:
        return {}
    example = '{"Girls": hpv.vaccination(0.9, ages=9)}'
    if not isinstance(choose, Mapping) or not choose:
        raise InputError(f"choose names one or more interventions, as {example}.")
    found = {}
    for name, given in choose.items():
        plain = isinstance(given, Programme) and not given.change
        if not (plain and len(given.parts) == len(given.levers) == 1):
            raise InputError(f"The choice '{name}' must be one intervention, as {example}.")
        if name in model.groups:
            raise InputError(f"'{name}' is one of the model's groups. Rename the choice.")
        (found[name],) = dated(model, given).levers
        if len(found[name].values) > 1:
            raise InputError(
                f"The choice '{name}' has a ramp, but the schedule sets its pace. Give it one "
                "coverage, the most allowed, and limit the pace with max_rise."
            )
        if found[name].kind == "treatment" and not isinstance(max_coverage, Mapping):
            # Its coverage is a share of the way to its goal, so it is the goal that is capped.
            goal = min(float(found[name].terms["most"]), max_coverage)
            terms = found[name].terms | {"most": as_floats(goal)}
            found[name] = dataclasses.replace(found[name], terms=terms)
    return found


def beside_routines(
    model: Any, groups: Sequence[str], levers: Mapping[str, Lever], one_of: Any
) -> dict[str, Lever]:
    """Each catch-up without a routine's age, whose one cap would hold down all its other ages."""
    searches = combinations(list(levers), one_of).values()

    def taken(own: Lever, kept: np.ndarray) -> set[int]:
        rivals = itertools.compress(levers.values(), kept)
        services = [other.service for other in rivals if _lasts_through(other, own)]
        return {
            usual.ages[0]
            for usual in [*services, *map(model.service_of, groups)]
            if len(usual.ages) == 1 and {*own.service.sexes} <= {*usual.sexes}
            if (usual.only, usual.among) == (own.service.only, own.service.among)
        }

    found = dict(levers)
    for place, (name, own) in enumerate(levers.items()):
        if own.kind == "vaccination" and len(ages := own.service.ages) > 1:
            served = set.intersection(*(taken(own, kept) for kept in searches if kept[place]))
            ages = tuple(age for age in ages if age not in served) or ages
            found[name] = dataclasses.replace(own, service=own.service._replace(ages=ages))
    return found


def _lasts_through(lever: Lever, other: Lever) -> bool:
    (start, stop), (first, last) = lever.edges.tolist(), other.edges.tolist()
    return lever.kind == other.kind and start <= first and last <= stop


def available(span: np.ndarray, edges: np.ndarray) -> Bool[np.ndarray, " periods"]:
    """The periods in which a column that lasts through `span` may be used."""
    return np.diff(np.clip(edges, span[0], span[-1])) > 0


def combinations(names: Sequence[str], one_of: Any) -> dict[str, Bool[np.ndarray, " columns"]]:
    """Each way to keep one from every set in `one_of`: its name, and the columns that it leaves."""
    sets = [one_of] if one_of and all(isinstance(own, str) for own in one_of) else one_of or ()
    sets = [[match_name("choice", name, names) for name in own] for own in sets]
    listed = list(itertools.chain(*sets))
    if len(set(listed)) < len(listed) or any(len(own) < 2 for own in sets):
        raise InputError('one_of lists sets of rivals, each named once, as [["HPV test", "VIA"]].')
    if np.prod([len(own) for own in sets]) > _MOST_COMBINATIONS:
        raise InputError(f"one_of gives more than {_MOST_COMBINATIONS} combinations. List fewer.")
    return {
        " and ".join(kept): np.array([name in kept or name not in listed for name in names])
        for kept in itertools.product(*sets)
    }
