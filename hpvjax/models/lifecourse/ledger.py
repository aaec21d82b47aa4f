"""Who has had which vaccine, year by year. It needs nothing of the epidemic, so doses are cheap."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hpvjax.core.uptake import capped, share_of
from hpvjax.models.lifecourse import plan, protection, strata
from hpvjax.models.lifecourse.grid import GRID, SEXES, YOUNGEST, added, aged, by_last_axes, summed
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.plan import Cells, Level, Offer
from hpvjax.models.lifecourse.protection import LAPSED, Course, Statuses, Vaccines

Moves = dict[tuple[int, int], Float[Array, "*years #sex #lanes #strata #ages"]]
"""The share of one status who move to another as a year begins."""
Served = dict[tuple[int, int], Cells]
"""The shares that one offer reaches, by their row of the record as the year began and by their row
when it came: a second dose may follow the first within a year."""
Targets = dict[int, int]
"""The row of the record that an offer leads to, from each that it reaches."""

# Too few to count, but enough that the slope at no coverage knows when protection would end.
_TRACE = 1e-8


class Record(NamedTuple):
    held: Float[Array, "1+courses sex strata nodes"]
    """Shares of each cohort: the never vaccinated, then those who last had each course."""
    clock: Float[Array, "courses sex strata given_at nodes"] | None
    """The same by age at that dose, where it matters."""


class Given(NamedTuple):
    """One year's vaccination."""

    people: list[Float[Array, "*years 2 sex ages"]]
    """For each offer, all whom it reached, and those of them who had a first dose."""
    unvaccinated: Float[Array, "*years sex nodes"]
    """As the year ends."""


def courses_needed(model: Inputs, offers: Sequence[Offer], held: Sequence[Course]) -> list[Course]:
    """The courses beyond the model's own that are `held` already, or that `offers` lead to."""
    courses = [Course.of(model), *held]
    while new := [
        course
        for offer in offers
        for course in _leads_to(model, offer, courses).values()
        if course not in courses
    ]:
        courses.append(new[0])
    return courses[1:]


def statuses_needed(
    model: Inputs, offers: Sequence[Offer], vaccines: Vaccines, held: Statuses
) -> Statuses:
    """Those that each sex has `held`, and those that `offers` lead it to."""
    found, targets = [], _targets(model, offers, vaccines.courses)
    lapsing = {1 + i for i, own in enumerate(map(protection.can_lapse, *vaccines[::-1])) if own}
    for sex, own in zip(SEXES, map(set, held), strict=True):
        for offer, leads_to in [*zip(offers, targets, strict=True)] * len(vaccines.courses):
            if sex in offer.service.sexes:
                own |= {target for source, target in leads_to.items() if source in own}
        found.append((*sorted(own - {LAPSED}), *[LAPSED] * bool(own & {LAPSED, *lapsing})))
    return tuple(found)


@by_last_axes
def follow(
    model: Inputs,
    record: Record,
    vaccines: Vaccines,
    offers: Sequence[Offer],
    levels: Sequence[Level],
    years: Int[np.ndarray, " years"],
    people: Float[Array, "years sex ages"],
    drift: Float[Array, "years to source sex ages"] | None,
) -> tuple[Record, Moves, Given]:
    """The final record, and each year's moves and totals."""
    record = _ready(model, record, vaccines, offers)
    targets = _targets(model, offers, vaccines.courses)
    timing = None if record.clock is None else _Timing.of(model, vaccines, record, offers, targets)

    def year(record: Record, inputs: Any) -> tuple[Record, Any]:
        t, levels, people, drift = inputs
        held = record.held[..., :-1]
        eligible = held * people[None, :, None]
        served = serve(model, t, offers, levels, targets, eligible)
        shares: Any = defaultdict(float, {(0, 1): jnp.zeros_like(held[0])})
        for own, leads_to in zip(served, targets, strict=True):
            for (source, row), share in own.items():
                shares[source, leads_to[row]] += share
                if source != row:
                    shares[source, row] -= share
        unit = np.eye(len(held))[:, :, None, None, None]
        flows = {pair: share * held[pair[0]] for pair, share in shares.items()}
        later = held + added((unit[to] - unit[of]) * flow[None] for (of, to), flow in flows.items())
        if timing is None or record.clock is None:
            clock, lapsed = None, None
            pairs = zip(*vaccines[::-1], strict=True)
            lapsing = [protection.lapsing(*own, t, None, None) for own in pairs]
        else:
            clock, lapsing, lapsed = timing.advance(vaccines, t, record.clock, held, flows)
        if drift is not None:
            by_sex = jnp.moveaxis(drift, 2, 0)[:, None]
            later = strata.drifted(later, by_sex, -2)
            clock = clock if clock is None else strata.drifted(clock, by_sex[..., None, :], -3)
        clock = clock if clock is None else aged(0.0, clock)
        later = aged(unit[0, ..., 0] * strata.at_entry(model, t + 1), later)
        given = Given([_counted(own, eligible) for own in served], summed(later[0], 1))
        return Record(later, clock), (_moves(shares, lapsing, lapsed), given)

    found: Any = jax.lax.scan(year, record, (years, list(levels), people, drift))
    return found[0], *found[1]


def serve(
    model: Inputs,
    t: ArrayLike,
    offers: Sequence[Offer],
    levels: Sequence[Level],
    targets: Sequence[Targets],
    eligible: Any,
) -> list[Served]:
    """One year's round: coverage, then each catch-up and supply, and last the second doses."""
    places = range(len(offers))
    seconds = [i for i in places if offers[i].service.among == "one dose"]
    others = [i for i in places if offers[i].kind != "coverage"]
    others.sort(key=lambda i: offers[i].kind == "doses")
    turns = [[i for i in places if i not in seconds + others], *([i] for i in others), seconds]
    served: list[Served] = [{} for _ in offers]
    left: dict[tuple[int, int], Any] = defaultdict(lambda: 1.0)
    # Those who have had a first dose this year are a pool of their own.
    sizes: dict[tuple[int, int], Any] = {}
    for turn in turns:
        claims = defaultdict(list)
        for i in turn:
            share = plan.asked(model, t, offers[i], levels[i])
            share = share if offers[i].kind == "coverage" else share * left[0, 0]
            pools = {(row, row): 1.0 for row in targets[i]}
            pools |= {p: size for p, size in sizes.items() if i in seconds and p[1] in targets[i]}
            if pools and (supply := levels[i].supply) is not None:
                people = added(jnp.sum(share * n * eligible[of]) for (of, _), n in pools.items())
                share *= capped(share_of(supply, offers[i].doses(model) * people), 1.0)
            for pool in pools:
                claims[pool].append((i, share))
        for pool, own in claims.items():
            shares = [share for _, share in own]
            shares = within(shares, left[pool]) if own[0][0] not in others else shares
            left[pool] -= added(shares)
            for (i, _), share in zip(own, shares, strict=True):
                served[i][pool] = share * sizes.get(pool, 1.0)
                if pool == (0, 0) and seconds:
                    sizes[0, targets[i][0]] = sizes.get((0, targets[i][0]), 0.0) + share
    return served


def within(shares: Sequence[Array], room: Array | float) -> list[Array]:
    """`shares`, all cut alike if they overfill `room`. Those that just fit keep their slopes."""
    total = added(shares)
    over = total > room + 8 * jnp.finfo(total.dtype).eps
    kept = jnp.where(over, room / jnp.where(over, total, 1.0), 1.0)
    return [share * kept for share in shares]


def dose_ages(model: Inputs, offers: Sequence[Offer]) -> int:
    """How many of the youngest ages hold every dose."""
    oldest = max([model.routine_age, *(max(offer.service.ages) for offer in offers)])
    return min(oldest + 1 - YOUNGEST, GRID.size)


def _targets(model: Inputs, offers: Sequence[Offer], courses: Sequence[Course]) -> list[Targets]:
    leads_to = (_leads_to(model, offer, courses).items() for offer in offers)
    return [{source: 1 + courses.index(course) for source, course in own} for own in leads_to]


def _leads_to(model: Inputs, offer: Offer, courses: Sequence[Course]) -> dict[int, Course]:
    among, product, doses = offer.service.among, offer.service.product, offer.doses(model)
    product = product or model.product()
    found = {0: Course(product, product.like(doses))} if offer.first_doses else {}
    for row, course in enumerate(courses, start=1):
        if among != "unvaccinated" and (among != "one dose" or course.doses == 1):
            broader = max(product, course.product, key=lambda own: len(own.types))
            found[row] = Course(broader, broader.like(course.doses + doses))
    return found


def _counted(served: Served, eligible: Array) -> Float[Array, "2 sex ages"]:
    people = {pool: summed(share * eligible[pool[0]], 1) for pool, share in served.items()}
    nobody = jnp.zeros((len(SEXES), GRID.size))
    return jnp.stack([added([nobody, *people.values()]), people.get((0, 0), nobody)])


def _moves(shares: Served, lapsing: Sequence[Array], lapsed: Sequence[Array] | None) -> Moves:
    """Between the epidemic's statuses, in which all who have lost protection are together."""
    moves: Moves = defaultdict(float)  # type: ignore[arg-type]
    renewed: list[Any] = [0.0] * len(lapsing)
    for (source, target), share in shares.items():
        if source != target:
            moves[source, target] += share[:, None]
        if source and lapsed is not None:
            renewed[source - 1] += share[:, None]
            moves[LAPSED, target] += share[:, None] * lapsed[source - 1]
    for course, share in enumerate(lapsing):
        moves[course + 1, LAPSED] += share * (1 - renewed[course])
    return dict(moves)


class _Timing(NamedTuple):
    """What is needed to follow the time since each dose."""

    lasting: list[Float[Array, "2 #lanes given_at ages"] | None]
    """For each course, unless it changes from year to year."""
    possible: Float[np.ndarray, "courses sex strata ages"]

    @classmethod
    def of(
        cls,
        model: Inputs,
        vaccines: Vaccines,
        record: Any,
        offers: Sequence[Offer],
        targets: Sequence[Targets],
    ) -> "_Timing":
        possible = np.zeros((len(vaccines.courses), len(SEXES), strata.count(model), GRID.size))
        given_at = record.clock.shape[3]
        possible[0, ..., model.routine_age - YOUNGEST] = 1e-6 if offers else 1
        for offer, own in zip(offers, targets, strict=True):
            among = strata.members(model, offer.service.only)[None, :, None]
            for target in own.values():
                possible[target - 1] += plan.chosen(offer.service)[:, None] * among
        lasting = [
            None if own.protection.changes() else protection.lasting(own, course, given_at, 0)
            for own, course in zip(*vaccines[::-1], strict=True)
        ]
        return cls(lasting, possible)

    def advance(
        self, vaccines: Vaccines, t: Array, clock: Array, held: Array, flows: Served
    ) -> tuple[Array, list[Array], list[Array]]:
        """The later clock, the shares that lapse, and each course's part of the lapsed."""
        clock, later, lasting, lapsing = clock[..., :-1], [], [], []
        for maker, course, doses, known in zip(*vaccines[::-1], clock, self.lasting, strict=True):
            shares = (
                protection.lasting(maker, course, clock.shape[3], t) if known is None else known
            )
            lasting.append(shares)
            lapsing.append(protection.lapsing(maker, course, t, doses, shares))
        lapsed = [
            jnp.sum(doses[:, None] * (1 - shares[:1, :, None]), axis=3)
            for doses, shares in zip(clock, lasting, strict=True)
        ]
        for row, doses in enumerate(clock, start=1):
            if left := [flow for (of, _), flow in flows.items() if of == row]:
                doses *= 1 - share_of(added(left), held[row])[:, :, None]
            new = [flow for (_, to), flow in flows.items() if to == row]
            given = added([*new, jnp.asarray(_TRACE * self.possible[row - 1])])
            later.append(doses + protection.at_own_age(given, clock.shape[3]))
        return jnp.stack(later), lapsing, [share_of(own, added(lapsed)) for own in lapsed]


def _ready(model: Inputs, record: Record, vaccines: Vaccines, offers: Sequence[Offer]) -> Record:
    """With room for every course, and a clock if one is needed."""
    held, clock = record
    more = len(vaccines.courses) + 1 - len(held)
    renewing = any(offer.service.among != "unvaccinated" for offer in offers)
    if renewing or clock is not None or any(map(protection.is_timed, *vaccines[::-1])):
        ages = dose_ages(model, offers)
        if clock is None:
            # A state that kept no clock is taken to have had its doses at the routine age.
            usual = np.arange(ages) == model.routine_age - YOUNGEST
            clock = held[1:, :, :, None] * usual[None, None, None, :, None]
        older = max(ages - clock.shape[3], 0)
        clock = jnp.pad(clock, ((0, more), (0, 0), (0, 0), (0, older), (0, 0)))
    return Record(jnp.pad(held, ((0, more), (0, 0), (0, 0), (0, 0))), clock)
