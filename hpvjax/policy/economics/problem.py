"""What one strategy gives and averts in one model, and what that costs."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hpvjax.core.account import Account
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.levers import group_doses
from hpvjax.core.model import Model, Steady
from hpvjax.core.parameters import as_floats
from hpvjax.core.prices import PriceList, with_money
from hpvjax.core.shortfall import Shortfall, shortfall_in_run
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, flag
from hpvjax.core.timeline import Timeline, Times
from hpvjax.numerics.rows import taken
from hpvjax.runtime.mapping import Each
from hpvjax.runtime.programs import Compiled, compiled
from hpvjax.solve.members import ByBatch, check_same_outputs, over_members
from hpvjax.solve.simulation import Simulation

Prices = tuple[PriceList, PriceList | None]
"""A strategy's own, and those before it begins if they are not the same."""


class Counted(NamedTuple):
    """One strategy in every member. It holds all that a new price or discount rate needs."""

    account: Account
    burden: Float[Any, "*members times"]
    doses: Float[Any, "*members"]
    totals: dict[str, Any]
    """Of each harm and service."""
    status: Any
    shortfall: Shortfall | None


def rebilled(
    members: Ensemble, timeline: Timeline, prices: Prices, times: Times, counted: Counted
) -> Counted:
    """At other prices, with no run of the model."""
    # A cost function adds items of its own, in which nobody is counted.
    items, counts = counted.account.items, counted.account.counts
    kept = [place for place, item in enumerate(items) if item.doses]
    counted = counted._replace(account=Account(tuple(items[i] for i in kept), counts[..., kept]))
    ends = itertools.pairwise(np.cumsum([0, *(batch.size for batch in members.batches)]))
    each = ByBatch(Each(taken(0 if members.single else slice(*own), counted)) for own in ends)
    return by_batch(_bill, members, each, timeline, prices, times=times)


def countable(model: Model) -> list[str]:
    """The cumulative outputs that can be averted."""
    harms = model.harms()
    others = ("doses", harms.care_cost, *harms.services, *harms.details)
    return [name for name, own in model.outputs().items() if own.cumulative and name not in others]


@compiled
def count(
    model: Model,
    origin: Steady | None,
    timeline: Timeline,
    prices: Prices,
    key: PRNGKeyArray,
    *,
    times: Times,
    effect: str,
) -> Counted:
    path = timeline.counted(model, times, None, Solver(), key, origin)
    account = timeline.billed(model, times, path.account, *prices)
    model = timeline.in_force(model, times)
    outputs = with_money(model, path.outputs, account)
    run = Simulation.of(model, times, path._replace(outputs=outputs))
    burden = run.series(effect)
    undefined = flag(~jnp.isfinite(account.spent()[-1] + burden[-1]), Status.NOT_FINITE)
    return Counted(
        account,
        burden,
        run.doses,
        {name: run.total(name) for name in (*countable(model), *model.harms().services)},
        jnp.where(run.ok, undefined, run.status),
        shortfall_in_run(model, timeline, times, group_doses(model, path.outputs)),
    )


@compiled
def _bill(
    model: Model, counted: Counted, timeline: Timeline, prices: Prices, *, times: Times
) -> Counted:
    return counted._replace(account=timeline.billed(model, times, counted.account, *prices))


def by_batch(
    program: Compiled[Counted], members: Ensemble, each: ByBatch | None, *given: Any, **static: Any
) -> Counted:
    """`over_members`, with an axis of members even for a single model.

    Batches run apart, as members of another structure may count other items.
    """
    parts = []
    for place, batch in enumerate(members.batches):
        own = dataclasses.replace(members, batches=(batch,), weights=as_floats(np.ones(batch.size)))
        found = over_members(program, own, each and ByBatch([each[place]]), *given, **static)
        parts.append(taken(None if members.single else ..., jax.device_get(found)))
    items = tuple(dict.fromkeys(item for part in parts for item in part.account.items))
    parts = [part._replace(account=part.account.listing(items)) for part in parts]
    if len(set(map(jax.tree.structure, parts))) > 1:
        check_same_outputs(members)
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
