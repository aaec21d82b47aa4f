"""Which vaccination in a history is routine and still current, and so can be carried on."""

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

# A campaign over many ages is often spread across a few years.
_LONGEST_CAMPAIGN = 3


class Given(NamedTuple):
    """A part of a history, with how it was written."""

    part: Any
    by_calendar: bool
    from_file: bool = False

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
    many_ages: bool
    parts: list[Given]

    @property
    def start(self) -> float:
        return min(float(own.part.edges[0]) for own in self.parts)

    @property
    def end(self) -> float:
        return max(own.end for own in self.parts)

    @property
    def latest(self) -> list[Given]:
        return [own for own in self.parts if own.end == self.end]

    @property
    def years(self) -> float:
        """A file counts as going on year after year."""
        if any(own.from_file for own in self.parts):
            return math.inf
        spans = sorted((float(own.part.edges[0]), own.end) for own in self.parts)
        reached = np.maximum.accumulate([-math.inf, *(end for _, end in spans)])
        return sum(
            max(end - max(start, at), 0)
            for (start, end), at in zip(spans, reached[:-1], strict=True)
        )

    @property
    def established(self) -> bool:
        return self.years > (_LONGEST_CAMPAIGN if self.many_ages else 1)


def current(model: Any, parts: Iterable[Given]) -> tuple[list[Stream], list[Stream]]:
    """The routine that runs until the records end, and any of a sex that had ended sooner."""
    streams = _streams(model, parts)
    routine = [own for own in streams if not _is_campaign(own, streams)]
    now = min(max((own.end for own in routine), default=0), 0)
    kept, lapsed = list[Stream](), list[Stream]()
    for own in routine:
        others = [other for other in routine if other.sex == own.sex and other is not own]
        if any(other.start >= own.end or own.end < min(other.end, 0) for other in others):
            continue
        # Girls' records may simply be the older. Others' that end early have more likely stopped.
        (kept if own.end >= now or own.sex == "female" else lapsed).append(own)
    return kept, lapsed


def _is_campaign(own: Stream, streams: list[Stream]) -> bool:
    beside_routine = any(
        other.established and other.sex == own.sex and (other.end > own.start or other.end >= 0)
        for other in streams
    )
    return not own.established and (beside_routine or (own.many_ages and own.years <= 1))


def _streams(model: Any, parts: Iterable[Given]) -> list[Stream]:
    found: dict[tuple[str, bool, Any], list[Given]] = defaultdict(list)
    for given in parts:
        for key, part in _by_people(model, given.part):
            found[key].append(given._replace(part=part))
    return [Stream(sex, many_ages, own) for (sex, many_ages, _), own in found.items()]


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
