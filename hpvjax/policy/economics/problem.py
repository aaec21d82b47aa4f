"""What one strategy gives and averts in one model, and what that costs."""

import dataclasses
from collections.abc import Sequence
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
from hpvjax.runtime.mapping import Each
from hpvjax.runtime.programs import compiled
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


def count(
    members: Ensemble,
    origins: ByBatch | None,
    timeline: Timeline,
    prices: Prices,
    key: PRNGKeyArray,
    times: Times,
    effect: str,
) -> Counted:
    """With an axis of members, even for a single model."""
    parts = []
    for place, own in enumerate(_batches(members)):
        origin = origins and ByBatch([origins[place]])
        found = over_members(_count, own, origin, timeline, prices, key, times=times, effect=effect)
        parts.append(_with_members(found, members))
    rest = [own._replace(account=None) for own in parts]
    if len(set(map(jax.tree.structure, rest))) > 1:
        check_same_outputs(members)
    whole = jax.tree.map(lambda *rows: np.concatenate(rows), *rest)
    return whole._replace(account=_stacked([own.account for own in parts]))


def rebilled(
    members: Ensemble, timeline: Timeline, prices: Prices, times: Times, account: Account
) -> Account:
    """At other prices, with no run of the model."""
    # A cost function adds items of its own, in which nobody is counted.
    kept = [place for place, item in enumerate(account.items) if item.doses]
    items, parts = tuple(account.items[place] for place in kept), []
    ends = np.cumsum([batch.size for batch in members.batches])
    for own, counts in zip(_batches(members), np.split(account.counts, ends[:-1]), strict=True):
        given = Account(items, counts[0][:, kept] if members.single else counts[..., kept])
        found = over_members(_bill, own, Each(given), timeline, prices, times=times)
        parts.append(_with_members(found, members))
    return _stacked(parts)


def countable(model: Model) -> list[str]:
    """The cumulative outputs that can be averted."""
    harms = model.harms()
    others = ("doses", harms.care_cost, *harms.services, *harms.details)
    return [name for name, own in model.outputs().items() if own.cumulative and name not in others]


@compiled
def _count(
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
    model: Model, account: Account, timeline: Timeline, prices: Prices, *, times: Times
) -> Account:
    return timeline.billed(model, times, account, *prices)


def _batches(members: Ensemble) -> list[Ensemble]:
    """Apart, as members of another structure may count other items."""
    return [
        dataclasses.replace(members, batches=(batch,), weights=as_floats(np.ones(batch.size)))
        for batch in members.batches
    ]


def _with_members(found: Any, members: Ensemble) -> Any:
    found = jax.device_get(found)
    return jax.tree.map(lambda leaf: leaf[None], found) if members.single else found


def _stacked(accounts: Sequence[Account]) -> Account:
    items = tuple(dict.fromkeys(item for own in accounts for item in own.items))
    listed = (own.listing(items) for own in accounts)
    return jax.tree.map(lambda *rows: np.concatenate(rows), *listed)
