"""The routine vaccination that a history ends with, which a strategy can carry on."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.errors import match_name
from hpvjax.core.levers import Intervenable, Lever, Service
from hpvjax.core.parameters import as_floats
from hpvjax.core.supply import Rationed


class Given(NamedTuple):
    """A part of a history, with how it was written."""

    part: Any
    by_calendar: bool
    routine: bool | None
    """Whether it is routine, if its table says."""
    has_year: bool = False

    @property
    def end(self) -> float:
        return float(np.asarray(self.part.edges)[-1])

    @property
    def last(self) -> np.ndarray:
        return np.asarray(self.part.values)[-1:]

    def carried_on(self) -> Any:
        changes = {"edges": as_floats([max(self.end, 0), math.inf]), "years_before": 0}
        changes |= {"lasting": True} if isinstance(self.part, Lever) else {}
        return dataclasses.replace(self.part, values=as_floats(self.last), **changes)


class Stream(NamedTuple):
    """All that is given to the same people, however many tables it takes."""

    sex: str
    start: float
    end: float
    latest: list[Given]
    routine: bool | None
    """`None` if it could be a routine or a campaign."""


def current(
    model: Any, parts: Iterable[Given], longest_campaign: float | None
) -> tuple[list[Stream], list[Stream], list[Stream]]:
    """What runs until the records end; any of a sex that ended sooner; and what is in doubt."""
    found = [own for own in _streams(model, parts) if own.routine is not False]

    def rivals(own: Stream) -> list[Stream]:
        return [other for other in found if other.sex == own.sex and other is not own]

    def is_routine(own: Stream) -> bool:
        alone = all(other.end <= own.start and other.end < 0 for other in rivals(own))
        return own.routine or alone or own.end - own.start > (longest_campaign or math.inf)

    now = min(max((own.end for own in filter(is_routine, found)), default=0), 0)
    kept, lapsed, doubtful = list[Stream](), list[Stream](), list[Stream]()
    for own in found:
        others = filter(is_routine, rivals(own))
        # Girls' records may simply be the older. Others' that end early have more likely stopped.
        stopped = own.end < now and own.sex != "female"
        if not any(other.start >= own.end or own.end < min(other.end, 0) for other in others):
            (doubtful if not is_routine(own) else lapsed if stopped else kept).append(own)
    return kept, lapsed, [] if longest_campaign else doubtful


def _streams(model: Any, parts: Iterable[Given]) -> Iterator[Stream]:
    found: dict[tuple[str, bool, Any], list[Given]] = defaultdict(list)
    for given in (given for given in parts if given.routine is not False):
        for key, part in _by_people(model, given.part):
            found[key].append(given._replace(part=part))
    for (sex, many_ages, _), own in found.items():
        start, end = min(float(g.part.edges[0]) for g in own), max(g.end for g in own)
        brief, routine = end - start <= 1, None
        if any(given.routine for given in own) or end == math.inf or not (many_ages or brief):
            routine = True
        elif all(given.has_year for given in own) or (many_ages and brief):
            routine = False
        yield Stream(sex, start, end, [given for given in own if given.end == end], routine)


def _by_people(model: Any, part: Any) -> Iterator[tuple[tuple[str, bool, Any], Any]]:
    def key(service: Service) -> tuple[str, bool, Any]:
        return (
            min(service.sexes),
            len(service.ages) > 1,
            (service.ages, service.only, service.among),
        )

    if part.kind == "vaccination":
        yield key(part.service), part
    elif part.kind in ("coverage", "doses"):
        for place, group in enumerate(part.groups):
            name = match_name("group", group, model.groups)
            own = part.only(np.arange(len(part.groups)) == place)
            if isinstance(model, Intervenable):
                yield key(model.service_of(name)), own
            else:
                used_up = isinstance(model, Rationed) and name in model.depleted_groups()
                yield (name.partition("_")[0], used_up, name), own
