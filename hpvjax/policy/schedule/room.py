"""How much coverage a schedule can add to what happens anyway."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.wording import percent
from hpvjax.policy.schedule.problem import Problem
from hpvjax.policy.strategies import amounts_at
from hpvjax.solve.members import stand_ins

Table = Float[np.ndarray, "periods columns"]
Bounds = Float[np.ndarray, "2 periods columns"]
"""The least and the most, over a period's years and a column's ages."""
_SLIGHT = 1e-4


def room(problem: Problem) -> Table:
    """The coverage beyond which a column reaches nobody new, or displaces an intervention."""
    groups, (others, full) = _by_groups(problem), _by_interventions(problem)
    # A model serves its groups before its interventions, and those in the order given.
    taken = np.where(np.arange(len(problem.columns)) < len(problem.groups), others[1], others[0])
    return np.maximum(full - groups[0] - taken, 0)


def rivalries(
    problem: Problem, caps: np.ndarray, together: Iterable[Bool[np.ndarray, " columns"]]
) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """Each period and set of columns that could between them ask for more people than there are.

    `together` flags the columns of each search.
    """
    model: Any = problem.members.model
    edges, left = np.array(problem.edges), np.asarray(problem.room)
    alike = defaultdict(list)
    columns: list[Lever | str] = [*problem.groups, *problem.levers]
    for place, column in enumerate(columns):
        # Under a supply, coverage is only a ceiling, and another choice may serve the rest.
        # That of treatment is no share of people.
        if isinstance(column, str) or not ("supply" in column.terms or column.kind == "treatment"):
            alike[model.draws_on(column)].append(place)
    spans = [(edges[0], edges[-1])] * len(problem.groups) + [own.edges for own in problem.levers]
    first, last = np.array(spans).T
    found: dict[tuple[int, tuple[int, ...], float], int] = {}
    for kept, places, year in itertools.product(
        together, alike.values(), np.arange(*edges[[0, -1]])
    ):
        period = int(edges.searchsorted(year, side="right")) - 1
        own = [place for place in places if kept[place] and first[place] <= year < last[place]]
        most = left[period, own].max(initial=0)
        if _SLIGHT < most < np.minimum(caps, left[period])[own].sum() - _SLIGHT:
            # Periods that follow the last decision would only repeat its constraint.
            found.setdefault((min(period, problem.changing - 1), tuple(own), most), period)
    return tuple((period, columns) for (_, columns, _), period in found.items())


def in_place(problem: Problem) -> Table:
    """The least coverage that each column has anyway."""
    return _by_groups(problem)[0] + _by_interventions(problem)[0][0]


def cautions(problem: Problem, added: Table, caps: np.ndarray) -> list[str]:
    """Where a schedule and what happens anyway exceed a cap between them, or get in the way."""
    others, full = _by_interventions(problem)
    whole = np.minimum(_by_groups(problem)[1] + others[1] + added, full)
    whole = np.where(added > _SLIGHT, whole, 0).max(axis=0)
    found = [
        f"With what happens anyway, the coverage of {column} reaches {percent(most)}. "
        f"{'max_coverage' if column in problem.groups else 'Its coverage in choose'} caps only "
        "what the schedule adds: lower it to leave room."
        for column, most, cap in zip(problem.columns, whole, caps, strict=True)
        if most > cap + _SLIGHT
    ]
    left = np.asarray(problem.room)
    held = (added > left - _SLIGHT) & (left < caps - _SLIGHT) & (others[1] > others[0] + _SLIGHT)
    return found + [
        f"The coverage of {group} is held down, so as not to displace an intervention that "
        "reaches some of its ages or years anyway. To lift that, give it in choose."
        for group, own in zip(problem.groups, held.any(axis=0), strict=False)
        if own
    ]


def in_groups(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Values by the model's groups as values by column, with none for the choices."""
    groups = problem.members.model.groups
    chosen = values[:, [groups.index(group) for group in problem.groups]]
    return np.pad(chosen, ((0, 0), (0, len(problem.choices))))


def _by_groups(problem: Problem) -> Bounds:
    """The coverage that the chosen groups get anyway, as groups."""
    edges, base = np.array(problem.edges), problem.base
    changes = np.clip(base.periods_in_use().ravel(), edges[0], edges[-1])
    if not problem.groups or not np.any(changes > edges[0]):
        return np.zeros((2, edges.size - 1, len(problem.columns)))
    sampled = () if base.stepwise else np.arange(edges[0], edges[-1], 0.125)
    times = np.unique([*edges, *changes, *sampled])[:-1]
    amounts = amounts_at(problem.members.model, base, times)
    coverage, firsts = in_groups(problem, np.asarray(amounts.coverage)), times.searchsorted(edges)
    return np.stack([ufunc.reduceat(coverage, firsts[:-1]) for ufunc in (np.minimum, np.maximum)])


def _by_interventions(problem: Problem) -> tuple[Bounds, Float[np.ndarray, " columns"]]:
    """Whatever else each column's people get anyway, and the coverage that leaves out nobody."""
    models: list[Any] = stand_ins(problem.members, easiest=True)
    columns: list[Any] = [*problem.groups, *problem.levers]
    taken = np.zeros((2, problem.periods, len(columns)))
    if not isinstance(models[0], Intervenable):
        return taken, np.ones(len(columns))
    model = max(models, key=lambda own: own.most_coverage())
    first, last = math.floor(problem.edges[0]), math.ceil(problem.edges[-1])
    years = np.arange(first, last)
    for place, column in enumerate(columns):
        least, most = model.in_place(problem.base, column, years)
        begins, ends = (first, last) if isinstance(column, str) else np.asarray(column.edges)
        for period, (start, stop) in enumerate(itertools.pairwise(problem.edges)):
            if np.any(inside := (years + 1 > max(start, begins)) & (years < min(stop, ends))):
                taken[:, period, place] = least[inside].min(), most[inside].max()
    levers = [*[None] * len(problem.groups), *problem.levers]
    return taken, np.array([model.most_coverage(lever) for lever in levers])
