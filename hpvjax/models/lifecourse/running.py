"""A run of the model: from a state and a programme to every output in each year."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpvjax.core.account import Account
from hpvjax.core.model import Outputs
from hpvjax.core.programme import Programme
from hpvjax.models.lifecourse import (
    demography,
    dynamics,
    items,
    ledger,
    mixing,
    other_diseases,
    outcomes,
    plan,
    strata,
)
from hpvjax.models.lifecourse.endemic import Exposure
from hpvjax.models.lifecourse.grid import YOUNGEST
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.protection import Course, Vaccines
from hpvjax.models.lifecourse.services import Services
from hpvjax.models.lifecourse.state import Snapshot, State, Year, snapshot
from hpvjax.models.lifecourse.usual_screening import screening_rate


class Beginning(NamedTuple):
    state: State
    held: Exposure | None
    """The exposure throughout, if there are no herd effects."""
    earlier: tuple[Inputs, ...]
    """The models whose vaccines the state's people had, the latest last."""
    unvaccinated: bool
    """Whether it is known that nobody has had one."""


class Run(NamedTuple):
    """A snapshot as each year begins and as the last ends, and what happened in each."""

    seen: Snapshot
    events: Year
    given: ledger.Given
    others: other_diseases.Events | None


def follow(
    model: Inputs,
    beginning: Beginning,
    programme: Programme,
    years: Int[np.ndarray, " years"],
    times: tuple[float, ...],
    steps: int,
) -> tuple[State, Run]:
    start, earlier = beginning.state, beginning.earlier
    if earlier:
        start = start.set_apart(Course.of(earlier[-1]), len(earlier) - 1)
    offers, levels = plan.offers(model, programme), plan.levels(model, programme, years, times)
    vaccines = Vaccines.of(model, ledger.courses_needed(model, offers, start.courses), earlier)
    hiv = drift = None
    if start.hiv is not None:
        hiv, drift = strata.epidemic(model, start.hiv, years, mixing.activity_shares(model))
    people = demography.people(model, years)[..., YOUNGEST:]
    record, moves, given = ledger.follow(
        model, start.record, vaccines, offers, levels, people, drift and drift.mean
    )
    services = Services.of(model, programme.levers, years).effects(model)
    nobody = beginning.unvaccinated and not offers
    changes = ({} if nobody else moves, services, drift)
    changes = jax.lax.stop_gradient(changes) if model.counting_only else changes
    later = dynamics.evolve(
        model, start, years, None if nobody else vaccines, changes, steps, beginning.held
    )
    past = others = None
    if start.others is not None:
        past, others = other_diseases.follow(model, start.others, later.events.by_type)

    opening = snapshot(start)
    ends = Snapshot(later.carriers, later.cancers, given.unvaccinated, later.found, hiv)
    if opening.found is None and ends.found is not None:
        opening = opening._replace(found=0 * ends.found[0])
    if opening.found is not None and ends.found is None:
        ends = ends._replace(found=jnp.zeros((len(years), *opening.found.shape)))
    seen = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), opening, ends)
    last = jax.tree.map(lambda leaf: leaf[-1], seen)
    final = dataclasses.replace(
        start,
        shares=later.shares,
        cancers=last.cancers,
        record=record,
        acquired=later.acquired,
        courses=vaccines.courses[1:],
        found=last.found,
        hiv=last.hiv,
        others=past,
        year=model.start_year + int(years[-1]) + 1,
    )
    return final, Run(seen, later.events, given, others)


def report(
    model: Inputs, programme: Programme, first: int, run: Run, times: tuple[float, ...]
) -> tuple[Outputs, Account]:
    """Every output at `times`, from a run that began in the year `first`."""
    run = jax.tree.map(lambda leaf: leaf[math.floor(times[0]) - first :], run)
    years = math.floor(times[0]) + np.arange(len(run.seen.unvaccinated))
    people, screening = demography.people(model, years), screening_rate(model, years[:-1])
    counted = outcomes.counted(model, years[:-1])
    care, yearly = jax.vmap(outcomes.tally, (None, 0, 0, 0, 0, 0))(
        model, run.events, run.others, people[:-1], screening, counted
    )
    counts = list(zip(items.usual(model), care, strict=True))
    if any(lever.kind != "vaccination" for lever in programme.levers):
        women = (people[:-1, 0, YOUNGEST:] * counted)[:, None]
        opening = jax.tree.map(lambda leaf: leaf[:-1], run.seen)
        conditions = jax.vmap(outcomes.worst_condition, (None, 0))(model, opening)
        services, used = Services.of(model, programme.levers, years[:-1]).use(
            model, programme.levers, conditions * women[:, None], run.events.events[:, 1] * women
        )
        counts, yearly = services + counts, yearly | {n: yearly[n] + used[n] for n in used}
    offers = plan.offers(model, programme)
    vaccines, doses = items.of_vaccination(model, offers, run.given.people, len(years) - 1)

    # Each moment shows the screening that led up to it, so time 0 is the steady state.
    before = screening_rate(model, years[:1] - 1) if model.past_screening else screening_rate(model)
    places = np.minimum(np.subtract(times, years[0]), len(years) - 1)
    needed = np.union1d(np.floor(places), np.ceil(places))
    seen = jax.tree.map(
        functools.partial(_at, needed), (run.seen, people, jnp.append(before, screening))
    )
    moments = jax.vmap(outcomes.observe, (None, 0, 0, 0))(model, *seen)
    among = np.interp(places, needed, np.arange(needed.size))
    # Summed apart, doses have slopes that need nothing of the epidemic.
    accounts = [Account.of(own) for own in (vaccines, counts) if own]
    doses |= {"account": accounts[0].counts} if vaccines else {}
    yearly |= {"account": accounts[-1].counts}
    totals = [
        {n: _at(places, own) for n, own in _running(part).items()} for part in (doses, yearly)
    ]
    columns = jnp.concatenate([own.pop("account") for own in totals if "account" in own], axis=1)
    account = Account(tuple(item for own in accounts for item in own.items), columns)
    return totals[0] | totals[1] | {n: _at(among, own) for n, own in moments.items()}, account


def _at(places: np.ndarray, rows: Array) -> Array:
    """Straight lines between the rows."""
    before = np.floor(places).astype(int)
    share = (places - before).reshape(-1, *(1,) * (rows.ndim - 1))
    if not share.any():
        return rows if np.array_equal(before, range(len(rows))) else rows[before]
    return (1 - share) * rows[before] + share * rows[np.ceil(places).astype(int)]


def _running(yearly: dict[str, Float[Array, "years ..."]]) -> Outputs:
    """Running totals, in one sum for all, which compiles much sooner than one for each."""
    columns = [values.reshape(len(values), -1) for values in yearly.values()]
    totals = jnp.cumulative_sum(jnp.concatenate(columns, axis=1), axis=0, include_initial=True)
    parts = jax.lax.split(totals, [column.shape[1] for column in columns], axis=1)
    return {
        name: part.reshape(-1, *values.shape[1:])
        for (name, values), part in zip(yearly.items(), parts, strict=True)
    }
