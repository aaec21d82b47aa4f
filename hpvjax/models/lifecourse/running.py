"""A run of the model: from a state and a programme to every output in each year."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hpvjax.core.account import Account
from hpvjax.core.model import Outputs
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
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
from hpvjax.models.lifecourse.grid import OLDEST, TYPES, YOUNGEST, by_last_axes
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.protection import Course, Vaccines
from hpvjax.models.lifecourse.services import Effects, Services
from hpvjax.models.lifecourse.state import Cohorts, Host, State, Year


class Run(NamedTuple):
    """`sizes` and `unvaccinated` are as each year begins and as the last ends."""

    epidemic: dynamics.Evolved
    sizes: Array
    unvaccinated: Array
    given: list[Array]
    others: other_diseases.Events | None


@by_last_axes
def follow(
    model: Inputs,
    start: State,
    programme: Programme,
    years: Int[np.ndarray, " years"],
    times: tuple[float, ...],
    method: dynamics.Method,
    earlier: tuple[Inputs, ...] = (),
) -> tuple[State, Run]:
    """`earlier` are the models whose vaccines the state's people had, the latest last."""
    if earlier:
        start = start.set_apart(Course.of(earlier[-1]), len(earlier) - 1)
    offers, levels = plan.offers(model, programme), plan.levels(model, programme, years, times)
    vaccines = Vaccines.of(model, ledger.courses_needed(model, offers, start.courses), earlier)
    statuses = ledger.statuses_needed(model, offers, vaccines, start.statuses)
    hiv = drift = None
    if start.hiv is not None:
        activity = jax.vmap(functools.partial(mixing.activity_shares, model))(years)
        hiv, drift = strata.epidemic(model, start.hiv, years, activity)
        hiv = jnp.concatenate([start.hiv[None], hiv])
    people = demography.people(model, years)[..., YOUNGEST:]
    record, moves, given = ledger.follow(
        model, start.record, vaccines, offers, levels, years, people, drift and drift.mean
    )
    services = jax.vmap(lambda t: Services.of(model, programme.levers, t).effects(model))(years)
    changes = dynamics.Changes(moves, services, drift)
    changes = jax.lax.stop_gradient(changes) if model.counting_only else changes
    hosts = map(Host.with_statuses, start.cohorts[:2], start.statuses, statuses)
    cohorts = Cohorts._make((*hosts, start.cohorts.cancers))
    sizes = jax.vmap(functools.partial(mixing.class_sizes, model))(_with_end(years), hiv)
    watch = dynamics.Watch(_moments(years, times), sizes, start.found)
    later = dynamics.evolve(model, cohorts, years, statuses, vaccines, changes, method, watch)
    past = others = None
    if start.others is not None:
        past, others = other_diseases.follow(model, start.others, years, later.events.infections)

    final = dataclasses.replace(
        start,
        cohorts=later.cohorts,
        statuses=statuses,
        record=record,
        acquired=later.events.infections[-1, 0, : len(TYPES)],
        courses=vaccines.courses[1:],
        found=None if later.found is None else later.found[-1],
        hiv=None if hiv is None else hiv[-1],
        others=past,
        year=model.start_year + int(years[-1]) + 1,
    )
    unvaccinated = jnp.concatenate([start.unvaccinated[None], given.unvaccinated])
    return final, Run(later, sizes, unvaccinated, given.people, others)


def _with_end(years: np.ndarray) -> np.ndarray:
    return np.append(years, years[-1] + 1)


def _moments(years: np.ndarray, times: tuple[float, ...]) -> Int[np.ndarray, " moments"]:
    """The turns of the year on either side of each time, counted from the first."""
    places = np.minimum(np.subtract(times, years[0]), len(years))
    return np.union1d(np.floor(places), np.ceil(places)).astype(int)


def settled_in(model: Inputs, start: State, solver: Solver) -> State:
    """The steady state of the plain equations, after a lifetime under them from one nearby."""
    years, nothing = np.full(OLDEST, model.long_ago), Effects(None, None, None)
    model = model._with_fields({"screening_scale_up": jnp.zeros(())})
    sizes = mixing.class_sizes(model, years[0], start.hiv)
    later = dynamics.evolve(
        model,
        start.cohorts,
        years,
        start.statuses,
        Vaccines.of(model),
        dynamics.Changes({}, nothing, None),
        dynamics.Method(1, solver),
        dynamics.Watch(np.array([OLDEST]), jnp.stack([sizes] * (OLDEST + 1)), None),
    )
    usual = later.events.infections[-1]
    others = start.others and other_diseases.steady(model, usual, usual)[0]
    return dataclasses.replace(start, cohorts=later.cohorts, others=others)


@by_last_axes
def report(
    model: Inputs, programme: Programme, years: np.ndarray, run: Run, times: tuple[float, ...]
) -> tuple[Outputs, Account]:
    """Every output at `times`, from a run through `years`."""
    people, services = demography.people(model, _with_end(years)), items.of_services(programme)

    def tally(t: Any, events: Year, others: Any, people: Array, counted: Array, worst: Any) -> Any:
        care, found = outcomes.tally(model, t, events, others, people, counted)
        if not services:
            return care, found
        women, given = people[0, YOUNGEST:] * counted, Services.of(model, programme.levers, t)
        conditions = worst[..., :-1] * women
        counts, used = given.use(model, programme.levers, conditions, events.events[1] * women)
        return counts + care, found | {name: found[name] + used[name] for name in used}

    each = run.epidemic.events, run.others, people[:-1], outcomes.counted(model, years)
    care, yearly = jax.vmap(tally)(years, *each, run.epidemic.conditions)
    counts = list(zip(services + items.usual(model), care, strict=True))
    offers = plan.offers(model, programme)
    vaccines, doses = items.of_vaccination(model, offers, run.given, len(years))

    wanted, places = _moments(years, times), np.minimum(np.subtract(times, years[0]), len(years))
    then = jax.tree.map(functools.partial(_at, wanted), (run.sizes, run.unvaccinated, people))
    moments = jax.vmap(functools.partial(outcomes.observe, model))(run.epidemic.seen, *then)
    among = np.interp(places, wanted, np.arange(wanted.size))
    passed = jnp.asarray(
        (wanted[0] <= years - years[0]) & (years - years[0] < wanted[:, None]), float
    )

    def running(yearly: Array) -> Array:
        """Summed apart, each total has slopes that need nothing of the others."""
        return _at(among, jnp.tensordot(passed, yearly, axes=1, precision="highest"))

    accounts = [Account.of(own) for own in (vaccines, counts) if own]
    account = Account(
        tuple(item for own in accounts for item in own.items),
        jnp.concatenate([running(own.counts) for own in accounts], axis=1),
    )
    totals = {name: running(own) for name, own in (doses | yearly).items()}
    return totals | {name: _at(among, own) for name, own in moments.items()}, account


def _at(places: np.ndarray, rows: Array) -> Array:
    """Straight lines between the rows."""
    before = np.floor(places).astype(int)
    share = (places - before).reshape(-1, *(1,) * (rows.ndim - 1))
    if not share.any():
        return rows if np.array_equal(before, range(len(rows))) else rows[before]
    return (1 - share) * rows[before] + share * rows[np.ceil(places).astype(int)]
