"""Who has had which vaccine, year by year. It needs nothing of the epidemic, so doses are cheap."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hpvjax.core.interventions import PRODUCTS
from hpvjax.core.levers import Lever
from hpvjax.core.uptake import capped, share_of
from hpvjax.models.lifecourse import protection, strata, vaccination
from hpvjax.models.lifecourse.grid import GRID, SEXES, YOUNGEST, added
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.protection import LAPSED, NEVER, Course, Vaccines, status
from hpvjax.models.lifecourse.vaccination import Cells, Offers

Moves = dict[tuple[int, int], Float[Array, "*years #sex #strata #ages"]]
"""The share of one status who move to another as a year begins."""
# Too few to count, but enough that the slope at no coverage knows when protection would end.
_TRACE = 1e-8


class Record(NamedTuple):
    held: Float[Array, "1+courses sex strata nodes"]
    """Shares of each cohort: the never vaccinated, then those who last had each course."""
    clock: Float[Array, "courses sex strata given_at nodes"] | None
    """The same by age at that dose, where it matters."""


class Given(NamedTuple):
    """One year's vaccination."""

    to_groups: Float[Array, "*years groups"]
    by_levers: Float[Array, "*years sex"]
    """People given a first dose."""
    injections: Float[Array, "*years"]
    cost: Float[Array, "*years"]
    unvaccinated: Float[Array, "*years sex nodes"]
    """As the year ends."""


def cells(model: Inputs, lever: Lever, *, on_host: bool = False) -> Cells:
    """What a lever's coverage is multiplied by in each sex, stratum and age."""
    reach = strata.reach(model, lever.service.only, on_host=on_host)
    return _chosen(lever)[:, None] * reach[None, :, None]


def _chosen(lever: Lever) -> Bool[np.ndarray, "sex ages"]:
    return np.outer(
        np.isin(SEXES, lever.service.sexes), np.isin(GRID.edges[:-1], lever.service.ages)
    )


def courses_needed(model: Inputs, levers: Sequence[Lever], held: Sequence[Course]) -> list[Course]:
    """The courses beyond the model's own that are `held` already, or that `levers` lead to."""
    courses = [Course.of(model), *held]
    while new := [
        course
        for lever in levers
        for course in _targets(model, lever, courses).values()
        if course not in courses
    ]:
        courses.append(new[0])
    return courses[1:]


def standing(model: Inputs, reached: Cells | None) -> Record:
    """The record when every year's round has been the same."""
    unvaccinated = whole = strata.at_entry(model)[None, :, None] * jnp.ones((2, 1, GRID.size + 1))
    clock = None
    if reached is not None:
        unvaccinated = whole * vaccination.standing_unvaccinated(reached)
    if reached is not None and model.timed_protection:
        given, ages = unvaccinated[..., :-1] * reached, _dose_ages(model, ())
        since = np.triu(np.ones((ages, GRID.size + 1)), 1)
        clock = (given[..., :ages, None] * since[None, None])[None]
    return Record(jnp.stack([unvaccinated, whole - unvaccinated]), clock)


def standing_moves(model: Inputs, reached: Cells) -> Moves:
    clock = standing(model, reached).clock
    doses = None if clock is None else clock[0, ..., :-1]
    lapsing = protection.lapsing(model, Course.of(model), doses)
    return {(NEVER, status(0)): reached, (status(0), LAPSED): lapsing}


def follow(
    model: Inputs,
    record: Record,
    vaccines: Vaccines,
    offers: Offers,
    levers: Sequence[Lever],
    years: Int[np.ndarray, " years"],
    people: Float[Array, "years sex ages"],
    drift: Float[Array, "years to source sex ages"] | None,
) -> tuple[Record, Moves, Given]:
    """The final record, and each year's moves and totals."""
    record = _ready(model, record, vaccines, levers)
    courses, entering = vaccines.courses, record.held[..., :1]
    targets = [
        {source: 1 + courses.index(own) for source, own in _targets(model, lever, courses).items()}
        for lever in levers
    ]
    masks = [cells(model, lever) for lever in levers]
    timing = None if record.clock is None else _Timing.of(model, vaccines, record, levers, targets)

    def year(record: Record, inputs: Any) -> tuple[Record, Any]:
        offer, levels, people, drift = inputs
        held = record.held[..., :-1]
        eligible = held * people[None, :, None]
        round = vaccination.given_round(model, offer, eligible[0])
        asked = [capped(level * mask, 1.0) for level, mask in zip(levels, masks, strict=True)]
        shares, totals = _by_levers(model, levers, targets, asked, round.reached, eligible)

        unit = np.eye(len(held))[:, :, None, None, None]
        flows = {pair: share * held[pair[0]] for pair, share in shares.items()}
        later = held + added((unit[to] - unit[of]) * flow[None] for (of, to), flow in flows.items())
        if timing is None or record.clock is None:
            clock, lapsing, lapsed = None, [*map(_waning, vaccines.makers, courses)], None
        else:
            clock, lapsing, lapsed = timing.advance(vaccines, record.clock, held, flows)
        if drift is not None:
            later = strata.drifted(later, drift[:, :, None], 2)
        if drift is not None and clock is not None:
            clock = strata.drifted(clock, drift[:, :, None, :, None], 2)
        if clock is not None:
            clock = jnp.pad(clock, [(0, 0)] * 4 + [(1, 0)])
        later = jnp.concatenate([entering, later], axis=-1)
        to_groups = jnp.sum(round.by_group * eligible[:1], axis=(1, 2, 3))
        injections = totals[1] + model.vaccine_doses * jnp.sum(to_groups)
        given = Given(to_groups, totals[0], injections, totals[2], jnp.sum(later[0], axis=1))
        return Record(later, clock), (_moves(shares, lapsing, lapsed), given)

    levels = [lever.by_year(years) for lever in levers]
    found: Any = jax.lax.scan(year, record, (offers, levels, people, drift))
    return found[0], *found[1]


def _targets(model: Inputs, lever: Lever, courses: Sequence[Course]) -> dict[int, Course]:
    """The course that a lever leads to, from each row of the record that it reaches."""
    service, found = lever.service, {}
    product = service.product or model.vaccine
    if service.among in ("unvaccinated", "everyone"):
        found[0] = Course(product, min(service.doses or model.vaccine_doses, 2))
    for row, course in enumerate(courses, start=1):
        if service.among != "unvaccinated" and (service.among != "one dose" or course.doses == 1):
            found[row] = Course(max(product, course.product, key=PRODUCTS.index), 2)
    return found


def _by_levers(
    model: Inputs,
    levers: Sequence[Lever],
    targets: Sequence[dict[int, int]],
    asked: Sequence[Cells],
    reached: Cells,
    eligible: Array,
) -> tuple[dict[tuple[int, int], Cells], list[Array]]:
    """The shares that move between rows of the record; then people, injections and cost.

    After the groups, each lever is served in turn from those whom the earlier ones left.
    """

    def doses(lever: Lever, source: int) -> int:
        again = source and lever.service.among != "everyone"
        return lever.service.doses or (1 if again else model.vaccine_doses)

    shares: dict[tuple[int, int], Cells] = defaultdict(float, {(0, 1): reached})  # type: ignore[arg-type]
    # Pools are (row as the year began, row now): a second dose may follow the first within a year.
    left: dict[tuple[int, int], Any] = defaultdict(lambda: 1.0, {(0, 0): 1 - reached})
    firsts: dict[int, Cells] = {}
    first, injections, cost = jnp.zeros(len(SEXES)), jnp.zeros(()), jnp.zeros(())
    queue = zip(levers, targets, asked, strict=True)
    for lever, own, offer in sorted(queue, key=lambda turn: turn[0].service.among == "one dose"):
        pools: dict[tuple[int, int], Any] = {(row, row): 1.0 for row in own}
        if lever.service.among == "one dose":
            firsts = firsts or {to: share for (of, to), share in shares.items() if of == 0}
            pools |= {(0, row): firsts[row] for row in own if row in firsts}
        if own and "supply" in lever.terms:
            needed = added(
                doses(lever, row) * jnp.sum(offer * size * eligible[source])
                for (source, row), size in pools.items()
            )
            offer *= capped(share_of(lever.terms["supply"], needed), 1.0)
        listed = model.vaccine_prices[PRODUCTS.index(lever.service.product or model.vaccine)]
        each = lever.terms.get("price", listed) + lever.terms.get("delivery", model.delivery_cost)
        for (source, row), size in pools.items():
            share = within(offer, left[source, row])
            left[source, row] -= share
            shares[source, own[row]] += share * size
            if source != row:
                shares[source, row] -= share * size
            people = jnp.sum(share * size * eligible[source], axis=(1, 2))
            first += people * (row == 0)
            injections += doses(lever, row) * jnp.sum(people)
            cost += doses(lever, row) * jnp.sum(people) * each
    return dict(shares), [first, injections, cost]


def within(offer: Array, room: Array | float) -> Array:
    """As much of `offer` as fits the `room`. One that just fits keeps its whole slope."""
    return jnp.where(offer > room + 8 * jnp.finfo(offer.dtype).eps, room, offer)


def _waning(model: Inputs, course: Course) -> Array:
    return protection.lapsing(model, course, None)


def _moves(
    shares: dict[tuple[int, int], Cells], lapsing: Sequence[Array], lapsed: Array | None
) -> Moves:
    """Between the epidemic's statuses, in which all who have lost protection are together."""
    moves: Moves = defaultdict(float)  # type: ignore[arg-type]
    renewed: list[Any] = [0.0] * len(lapsing)
    for (source, target), share in shares.items():
        if source != target:
            moves[source and status(source - 1), status(target - 1)] += share
        if source and lapsed is not None:
            renewed[source - 1] += share
            moves[LAPSED, status(target - 1)] += share * lapsed[source - 1]
    for course, share in enumerate(lapsing):
        moves[status(course), LAPSED] += share * (1 - renewed[course])
    return dict(moves)


class _Timing(NamedTuple):
    """What is needed to follow the time since each dose."""

    lasting: Float[Array, "courses 2 given_at ages"]
    possible: Float[np.ndarray, "courses sex strata ages"]

    @classmethod
    def of(
        cls,
        model: Inputs,
        vaccines: Vaccines,
        record: Any,
        levers: Sequence[Lever],
        targets: Sequence[dict[int, int]],
    ) -> "_Timing":
        possible = np.zeros((len(vaccines.courses), len(SEXES), strata.count(model), GRID.size))
        possible[0, ..., model.routine_age - YOUNGEST] = 1e-6 if levers else 1
        for lever, own in zip(levers, targets, strict=True):
            among = strata.members(model, lever.service.only)[None, :, None]
            for target in own.values():
                possible[target - 1] += _chosen(lever)[:, None] * among
        ages = [record.clock.shape[3]] * len(possible)
        shares = map(protection.lasting, vaccines.makers, vaccines.courses, ages)
        return cls(jnp.stack(list(shares)), possible)

    def advance(
        self, vaccines: Vaccines, clock: Array, held: Array, flows: dict[tuple[int, int], Cells]
    ) -> tuple[Array, list[Array], Array]:
        """The later clock, the shares that lapse, and each course's part of the lapsed."""
        clock, later = clock[..., :-1], []
        lapsing = list(map(protection.lapsing, *vaccines[::-1], clock, self.lasting))
        lapsed = jnp.sum(clock * (1 - self.lasting[:, :1, None]), axis=3)
        for row, doses in enumerate(clock, start=1):
            if left := [flow for (of, _), flow in flows.items() if of == row]:
                doses *= 1 - share_of(added(left), held[row])[:, :, None]
            new = [flow for (_, to), flow in flows.items() if to == row]
            given = added([*new, jnp.asarray(_TRACE * self.possible[row - 1])])
            later.append(doses + protection.at_own_age(given, clock.shape[3]))
        return jnp.stack(later), lapsing, share_of(lapsed, jnp.sum(lapsed, axis=0, keepdims=True))


def _dose_ages(model: Inputs, levers: Sequence[Lever]) -> int:
    """How many of the youngest ages hold every dose."""
    by_group = vaccination.members(model) + vaccination.members(model, catch_up=True)
    oldest = int(np.flatnonzero(by_group.sum(axis=(0, 1))).max()) + YOUNGEST
    return max([oldest, *(max(lever.service.ages) for lever in levers)]) + 1 - YOUNGEST


def _ready(model: Inputs, record: Record, vaccines: Vaccines, levers: Sequence[Lever]) -> Record:
    """With room for every course, and a clock if one is needed."""
    held, clock = record
    more = len(vaccines.courses) + 1 - len(held)
    renewing = any(lever.service.among != "unvaccinated" for lever in levers)
    if renewing or any(maker.timed_protection for maker in vaccines.makers):
        ages = _dose_ages(model, levers)
        if clock is None:
            # A state that kept no clock is taken to have had its doses at the routine age.
            usual = np.arange(ages) == model.routine_age - YOUNGEST
            clock = held[1:, :, :, None] * usual[None, None, None, :, None]
        older = max(ages - clock.shape[3], 0)
        clock = jnp.pad(clock, ((0, more), (0, 0), (0, 0), (0, older), (0, 0)))
    return Record(jnp.pad(held, ((0, more), (0, 0), (0, 0), (0, 0))), clock)
