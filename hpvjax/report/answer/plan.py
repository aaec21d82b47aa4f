"""A plan in one sentence."""

import itertools
from typing import NamedTuple

import numpy as np

from hpvjax.core.levers import Lever
from hpvjax.core.parameterised import brief
from hpvjax.core.parts import Steps
from hpvjax.core.programme import Programme
from hpvjax.core.wording import listed, percent, rough
from hpvjax.report.terms import Terms, action

# A search leaves traces of coverage, and a sentence has no room for a tenth of the largest.
_TRACE, _MINOR = 1e-3, 0.1
_SPELT_OUT = 2


class Effort(NamedTuple):
    """All that one part of a programme does for one group."""

    group: str
    kind: str
    start: float
    stop: float
    least: float
    most: float


def efforts(programme: Programme) -> list[Effort]:
    found = []
    for part in (part for part in programme.parts if isinstance(part, Steps)):
        edges, values = np.asarray(part.edges).tolist(), np.asarray(part.values)
        for group, amounts in zip(part.groups, values.T, strict=True):
            if (used := np.flatnonzero(amounts > _TRACE * min(1, 10 * values.max()))).size:
                during = amounts[used[0] : used[-1] + 1]
                when = edges[used[0]], edges[used[-1] + 1]
                found.append(Effort(group, part.kind, *when, during.min(), during.max()))
    return sorted(found, key=lambda effort: effort.start)


def in_a_sentence(programme: Programme, terms: Terms) -> str:
    """With no capital or full stop, as `vaccinate 90% of girls aged 9 from 2025`."""
    # Those who are vaccinated in the same years share a clause.
    clauses: dict[tuple[str, str], list[str]] = {}
    for text, when in filter(None, (_for(own, terms) for own in programme.levers)):
        verb, _, whom = text.partition(" ")
        clauses.setdefault((verb, when), []).append(whom if verb == "vaccinate" else text)
    parts = [_for_groups(efforts(programme), terms)]
    for (verb, when), own in clauses.items():
        parts.append(f"{'vaccinate ' * (verb == 'vaccinate')}{listed(own)} {when}")
    if programme.change is not None:
        given = programme.change.given.items()
        parts.append(listed([f"set {n} to {brief(np.asarray(own).tolist())}" for n, own in given]))
    return "; ".join(filter(None, parts)) or "add no vaccination"


def _for(lever: Lever, terms: Terms) -> tuple[str, str] | None:
    """What is done, and when."""
    shares, edges = np.asarray(lever.values)[:, 0], np.asarray(lever.edges).tolist()
    if not (used := np.flatnonzero((shares > 5 * _TRACE) & (np.diff(edges) > 0))).size:
        return None
    most, steady = shares[used].max(), np.ptp(shares[used[0] : used[-1] + 1]) < 5 * _TRACE
    share = f"{'up to ' * (not steady)}{most:.0%}"
    if lever.kind == "treatment":
        goal = float(lever.terms["most"])
        share = f"{'to' if most > goal - 5 * _TRACE else 'towards'} {goal:.0%}"
    return action(lever, share), terms.span(edges[used[0]], edges[used[-1] + 1])


def _for_groups(every: list[Effort], terms: Terms) -> str:
    if not every:
        return ""
    if len(every) <= _SPELT_OUT:
        amounts, whens = zip(*(_spelt_out(effort, terms) for effort in every), strict=True)
        if len(set(whens)) == 1:
            return f"vaccinate {listed(amounts)} {whens[0]}"
        return "vaccinate " + ", and ".join(map("{} {}".format, amounts, whens))
    top = {kind: max(e.most for e in every if e.kind == kind) for kind in {e.kind for e in every}}
    main = [effort for effort in every if effort.most >= _MINOR * top[effort.kind]]
    waves = [
        f"{listed(list(dict.fromkeys(terms.group(e.group) for e in wave)))} from {terms.moment(at)}"
        for at, wave in itertools.groupby(main, lambda effort: effort.start)
    ]
    text = "vaccinate " + "mainly " * (len(main) < len(every)) + "; then ".join(waves)
    stop = max(effort.stop for effort in every)
    return text + f", until the plan ends in {terms.moment(stop)}" * bool(np.isfinite(stop))


def _spelt_out(effort: Effort, terms: Terms) -> tuple[str, str]:
    """How many are vaccinated, and when."""
    who, most = terms.group(effort.group), effort.most
    amount = {
        "coverage": f"{percent(most)} of {who}",
        "doses": f"{rough(most)} {who} a year",
        "catch_up": f"{percent(-np.expm1(-most))} of unvaccinated {who} each year",
    }.get(effort.kind, who)
    varies = effort.least < most * (1 - _TRACE)
    always = effort.start == 0 and np.isinf(effort.stop) and terms.start_year is None
    when = "from now on" if always else terms.span(effort.start, effort.stop)
    return f"{'up to ' * bool(varies)}{amount}", when
