"""The whole population year by year: its rounds, a year of flows, HIV, and a birthday.

Everyone has a birthday when a year ends, so ageing is an exact shift. Type groups do not interact,
so they lie side by side on an axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hpvjax.core.solver import Solver
from hpvjax.models.lifecourse import cancer, demography, equations, infection, mixing, strata
from hpvjax.models.lifecourse.conditions import Conditions, UsualCare
from hpvjax.models.lifecourse.grid import YOUNGEST
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.ledger import Moves
from hpvjax.models.lifecourse.mixing import Exposure
from hpvjax.models.lifecourse.protection import Statuses, Vaccines
from hpvjax.models.lifecourse.services import Effects
from hpvjax.models.lifecourse.snapshots import Snapshot, worst_condition
from hpvjax.models.lifecourse.state import Cohorts, Host, Year
from hpvjax.models.lifecourse.steps import YEARS, Stepper
from hpvjax.numerics.fusion import alone, once


class Method(NamedTuple):
    """How to get through a year."""

    steps: int
    solver: Solver | None = None
    """For the plain equations, in place of the steps."""
    held: Exposure | None = None
    """The exposure throughout, if there are no herd effects."""


class Changes(NamedTuple):
    """What happens once in each year."""

    moves: Moves
    services: Effects
    drift: strata.Drift | None


class Watch(NamedTuple):
    """What to report. Moments are counted in years from the first."""

    moments: Int[np.ndarray, " moments"]
    sizes: Float[Array, "years+1 #sex strata activity #nodes"]
    found: Float[Array, "types strata ages"] | None
    """By the rounds of the year before the first."""


class Evolved(NamedTuple):
    cohorts: Cohorts
    seen: Snapshot
    """At each of the moments."""
    events: Year
    conditions: Float[Array, "years conditions strata nodes"]
    """Women by their worst condition, as each year begins."""
    found: Float[Array, "years types strata ages"] | None
    failed: Bool[Array, " years"] | None


def evolve(
    model: Inputs,
    start: Cohorts,
    years: Int[np.ndarray, " years"],
    statuses: Statuses,
    vaccines: Vaccines,
    changes: Changes,
    method: Method,
    watch: Watch,
) -> Evolved:
    stages, first = model.history.stages, Conditions.of(model, years[0] - 1, statuses, vaccines)
    stepper = Stepper.of(model, first, method.steps)
    changing = any(maker.changes() for maker in (model, *vaccines.makers))

    def conditions(own: Any) -> Conditions:
        return own if changing else first._replace(usual=own)

    def prepare(t: Any, people: Array, moves: Moves) -> Any:
        """All years at once. Unless something follows a path, only usual care changes."""
        own = Conditions.of(model, t, statuses, vaccines) if changing else UsualCare.of(model, t)
        moving = [infection.transfers(moves, held, sex) for sex, held in enumerate(statuses)]
        met, entrants = mixing.mix(model, people, t), mixing.entrants(model, t + 1)
        return own, stepper.ahead(model, conditions(own)), met, moving, entrants

    def year(nodes: Cohorts, inputs: Any) -> tuple[Cohorts, Any]:
        # A loop that slices this year's rates out for itself is not vectorised.
        (own, ahead, met, moving, entrants), services, drift, sizes = jax.tree.map(alone, inputs)
        now, worst = conditions(own), worst_condition(stages, nodes, sizes[0])
        if services.treated is not None:
            now = now._replace(tumour=now.tumour._replace(treated=services.treated))

        women, men, cancers = jax.tree.map(lambda own: own[..., :-1], nodes)
        if services.cleared is not None:
            women = infection.clear(women, services.cleared, now.immunity, stages)
        found = failed = None
        if services.found is not None:
            cancers, found = cancer.diagnose(cancers, services.found, now.tumour)
        women, men = map(infection.vaccinate, (women, men), moving)
        cohorts = Cohorts(women, men, cancers)

        if method.solver is None:
            cohorts, events = stepper.through_a_year(cohorts, now, met, method.held, ahead)
        else:
            held = None if method.held is None else jnp.mean(method.held, axis=0)
            cohorts, events, failed = equations.through_a_year(
                cohorts, now, met, stages, held, method.solver
            )
        if found is not None:
            screened = cancer.COUNTED_WHEN_FOUND[:, None, None] * jnp.sum(found, axis=0)
            events = events._replace(events=events.events + screened)

        if drift is not None:
            cohorts = _drifted(jax.tree.map(once, cohorts), drift)
        cohorts = a_year_older(nodes, cohorts, entrants)
        seen = Snapshot.of(stages, cohorts, sizes[1], now, found)
        return cohorts, (seen, events, worst, found, failed)

    def watched(carry: tuple[Cohorts, Snapshot], inputs: Any) -> tuple[Any, Any]:
        cohorts, (seen, *each) = jax.checkpoint(year, prevent_cse=False)(carry[0], inputs[0])
        return (cohorts, _put(carry[1], seen, inputs[1])), each

    # A moment that is not wanted is put in the place of the next that is, until that comes.
    places = np.searchsorted(watch.moments, np.arange(len(years) + 1))
    opening = Snapshot.of(stages, start, watch.sizes[0], first, watch.found)
    seen = jax.tree.map(lambda own: jnp.zeros((places[-1] + 1, *own.shape)), opening)
    seen = _put(seen, opening, 0) if watch.moments[0] == 0 else seen
    people = demography.people(model, np.maximum(years, 0))[..., YOUNGEST:]
    ahead = jax.vmap(prepare, axis_name=YEARS)(years, people, changes.moves)
    inputs = ahead, changes.services, changes.drift, (watch.sizes[:-1], watch.sizes[1:])
    (end, seen), each = jax.lax.scan(watched, (start, seen), (inputs, places[1:].astype(np.uint32)))
    return Evolved(end, jax.tree.map(lambda own: own[: len(watch.moments)], seen), *each)


def _put(all: Snapshot, one: Snapshot, place: Any) -> Snapshot:
    return jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, place, 0), all, one)


def a_year_older(
    nodes: Cohorts, cohorts: Cohorts, entrants: Float[Array, "strata activity"]
) -> Cohorts:
    """`cohorts` behind a new one, written over `nodes`: padding would stop XLA vectorising."""

    def put(whole: Array, part: Array, first: int = 1) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(whole, part, np.uint32(first), whole.ndim - 1)

    def entered(host: Host) -> Host:
        never = np.eye(len(host.immune))[0, :, None, None, None, None]
        new = jnp.broadcast_to(never * entrants[..., None], host.immune[..., :1].shape)
        return host._replace(susceptible=put(host.susceptible, new, 0))

    women, men, cancers = jax.tree.map(put, nodes, cohorts)
    return Cohorts(entered(women), entered(men), cancers)


def _drifted(cohorts: Cohorts, drift: strata.Drift) -> Cohorts:
    women, men = (
        host.map(lambda own, sex=sex: strata.drifted(own, drift.by_activity[:, :, sex], -3))  # type: ignore[misc]
        for sex, host in enumerate(cohorts[:2])
    )
    return Cohorts(women, men, strata.drifted(cohorts.cancers, drift.mean[:, :, 0], -2))
