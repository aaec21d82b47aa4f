"""How much of each kind of people a programme asks for, worked out before a run."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Intervenable, Lever, Reach
from hpvjax.core.model import Model
from hpvjax.core.parameters import is_traced
from hpvjax.core.parts import Part, Periods
from hpvjax.core.programme import Programme
from hpvjax.core.wording import percent

FIRST_DOSES = "vaccination"
Asked = dict[str, Float[np.ndarray, "times cells"]]

_SAMPLED_YEARS = 200
_FULL = 1 + 1e-5


def reach_of(model: Model, column: Lever | str) -> Reach:
    if isinstance(model, Intervenable):
        return model.reach(column)
    return Reach(FIRST_DOSES, 1.0 * (np.array(model.groups) == column))


def most_coverage(model: Model, column: Lever | str) -> float:
    """The coverage at which everyone who can be reached is."""
    return 1 / (reach_of(model, column).cells.max() or 1.0)


def moments(programme: Programme) -> Float[np.ndarray, " times"]:
    """Times that show every level of a programme: a function of time is sampled."""
    starts = programme.periods_in_use()[:, 0]
    if not programme.stepwise:
        starts = np.append(starts, np.arange(starts.min(initial=0), _SAMPLED_YEARS, 0.125))
    return np.unique(starts)


def asked(model: Model, programme: Programme, times: Any, *, most: float = np.inf) -> Asked:
    """The share of each cell that is asked for. Reach counts for no more than `most`."""
    xp: Any = jnp if is_traced((model, programme, times)) else np
    by_group: dict[str, Any] = defaultdict(float)
    found: dict[str, Any] = defaultdict(float)
    for column, own in _columns(model, programme, times):
        if isinstance(column, str):
            by_group[column] += own
        else:
            reach = reach_of(model, column)
            found[reach.pool] += xp.outer(own, reach.cells.clip(max=most))
    if by_group:
        cells = {group: reach_of(model, group).cells.clip(max=most) for group in by_group}
        each = xp.stack([xp.outer(own, cells[group]) for group, own in by_group.items()])
        # Where two groups overlap, the second gets no more than the first leaves.
        found[FIRST_DOSES] += xp.maximum(each.sum(axis=0).clip(max=1), each.max(axis=0))
    return dict(found)


def overfull(
    model: Model, programme: Programme, *, most: float = np.inf
) -> Iterator[tuple[str, str, float, float]]:
    """Each pool that is asked for over 100%: its name, and of whom, when and how much at worst."""
    times = moments(programme)
    for pool, shares in asked(model, programme, times, most=most).items():
        if shares.max(initial=0) > _FULL:
            time, cell = map(int, np.unravel_index(np.argmax(shares), shares.shape))
            who = model.name_cell(cell) if isinstance(model, Intervenable) else model.groups[cell]
            yield pool, who, times[time], shares.max()


def check_not_overbooked(model: Model, programme: Programme, start_year: float | None) -> None:
    """Refuse parts that between them ask for more people than there are."""
    if sum(part.kind == "coverage" or isinstance(part, Lever) for part in programme.parts) < 2:
        return
    for pool, who, time, share in overfull(model, programme, most=1):
        when = f"{start_year + time:g}" if start_year else f"year {time:g}"
        raise InputError(
            f"The {pool} of {who} adds up to {percent(share)} in {when}. Parts for the same "
            "people add up, and so does what happens anyway: lower one, end it when the next "
            "begins, or give it other ages."
        )


def is_overbooked(model: Model, programme: Programme) -> Bool[Array, ""]:
    """What `check_not_overbooked` refuses, for values that are traced and so cannot be refused."""
    model, programme = jax.lax.stop_gradient((programme.changed(model), programme))
    starts = [own.edges[:-1] if isinstance(own, Periods) else own.jumps for own in programme.parts]
    sampled = np.arange(0, _SAMPLED_YEARS * (not programme.stepwise), 0.125)
    shares = asked(model, programme, jnp.concatenate([sampled, *starts]), most=1)
    return jnp.any(jnp.array([jnp.any(own > _FULL) for own in shares.values()], bool))


def moved_routines(
    model: Any, programme: Programme, columns: Sequence[Lever | str], starts: np.ndarray
) -> Float[np.ndarray, " columns"]:
    """For each sex's first column at one age: the routine at another age that ends as it starts."""

    def routine(column: Lever | str) -> set[tuple[str, int]]:
        own = column.service if isinstance(column, Lever) else model.service_of(column)
        first = reach_of(model, column).pool == FIRST_DOSES and own.only is None
        return {(sex, own.ages[0]) for sex in own.sexes if first and len(own.ages) == 1}

    found, takes_levers = np.zeros(len(columns)), isinstance(model, Intervenable)
    if not takes_levers:
        return found
    lasting = [isinstance(own, str) or np.ptp(own.edges.tolist()) > 1 for own in columns]
    chosen = [routine(own) if lasts else set() for own, lasts in zip(columns, lasting, strict=True)]
    for place, start in enumerate(starts):
        sexes = dict(chosen[place]).keys() - dict(itertools.chain(*chosen[:place]))
        falls: dict[tuple[str, int], float] = defaultdict(float)
        for column, (before, after) in _columns(model, programme, np.array([start - 0.5, start])):
            for people in routine(column).difference(*chosen):
                falls[people] += before - after
        each = [max([0, *(fall for (s, _), fall in falls.items() if s == sex)]) for sex in sexes]
        found[place] = min(each, default=0)
    return found


def _columns(
    model: Model, programme: Programme, times: np.ndarray
) -> Iterator[tuple[Lever | str, Float[np.ndarray, " times"]]]:
    for part in programme.parts:
        if isinstance(part, Lever):
            yield part, levels(part, times)[:, 0]
        elif part.kind == "coverage":
            names = (match_name("group", group, model.groups) for group in part.groups)
            yield from zip(names, levels(part, times).T, strict=True)


def levels(part: Part, times: np.ndarray) -> Float[np.ndarray, "times groups"]:
    # Just after each time, which single precision may have put before its own edge.
    times = times + 1e-5
    if not isinstance(part, Periods) or is_traced((part, times)):
        found: Any = jax.vmap(lambda t: part.at(t, t, None))(times)
        found = found if is_traced(found) else np.asarray(found)
        return found if isinstance(part, Periods) else found.clip(0, 1)
    values = np.pad(np.asarray(part.values), ((1, 1), (0, 0)))
    return values[np.searchsorted(np.asarray(part.edges), times, side="right")]
