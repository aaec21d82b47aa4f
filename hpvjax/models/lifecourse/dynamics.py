"""The whole population, at its steady state and year by year.

Everyone has a birthday when a year ends, so ageing is an exact shift. Infection takes several
steps within the year. Type groups do not interact, so they lie side by side on an axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpvjax.models.lifecourse import (
    cancer,
    demography,
    endemic,
    infection,
    mixing,
    other_diseases,
    standing,
    strata,
)
from hpvjax.models.lifecourse.endemic import Conditions, Exposure
from hpvjax.models.lifecourse.grid import GRID, TYPES, YOUNGEST
from hpvjax.models.lifecourse.infection import STATUSES, Flows, Outlook, Shares
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.ledger import Moves
from hpvjax.models.lifecourse.plan import Cells
from hpvjax.models.lifecourse.protection import Vaccines
from hpvjax.models.lifecourse.services import Effects
from hpvjax.models.lifecourse.state import State, Year, carriers
from hpvjax.models.lifecourse.usual_screening import eligible, screening_rate
from hpvjax.numerics.fusion import apart
from hpvjax.numerics.linear import spectral_radius


class Evolved(NamedTuple):
    """The epidemic's part of the final state, then of each year's snapshot, and its events."""

    shares: Shares
    acquired: Float[Array, "types ages"]
    carriers: Array
    cancers: Array
    found: Array | None
    events: Year


def conditions(model: Inputs, reached: Cells | None, steps: int) -> Conditions:
    """What the steady state under a standing programme depends on."""
    course = infection.course(model, infection.rates(model), screening_rate(model), 1 / steps)
    kinds = np.arange(GRID.size) if course.shape[-1] == GRID.size else eligible(model)
    return Conditions(
        jnp.moveaxis(course, -1, 0),
        jnp.asarray(kinds, jnp.int32),
        infection.risk(model, None if reached is None else Vaccines.of(model)),
        infection.immunity(model),
        mixing.mix(model, demography.people(model, -model.elapsed)[:, YOUNGEST:]),
        infection.entrants(model, 1 if reached is None else STATUSES),
        {} if reached is None else standing.moves(model, reached),
    )


def steady(
    model: Inputs,
    given: Conditions,
    exposure: Exposure,
    reached: Cells | None = None,
    usual: Array | None = None,
) -> tuple[State, Year, other_diseases.Events | None]:
    """The population that standing conditions and a fixed exposure lead to.

    `usual` is its infections without vaccination, if it has any.
    """
    stages = model.history.stages
    later, _, flows = endemic.march(stages, given, exposure)
    shares = with_statuses(_aged(given.entrants, jnp.moveaxis(later[:, -1], 0, -1)), STATUSES)
    cancers, events = cancer.march(model, flows.onset[:, :, : len(TYPES)])
    year = Year.of(jax.tree.map(lambda flow: jnp.moveaxis(flow.mean(axis=1), 0, -1), flows), events)
    past = others = None
    if other_diseases.wanted(model):
        usual = year.by_type if usual is None else usual
        past, others = other_diseases.steady(model, year.by_type, usual)
    record, acquired = standing.record(model, reached), year.by_type[0, : len(TYPES)]
    hiv = strata.nobody_with_hiv(model)
    return State(shares, cancers, record, acquired, stages, hiv=hiv, others=past), year, others


def reproduction_numbers(model: Inputs, reached: Cells | None) -> Float[Array, " lanes"]:
    steps = model.steps_per_year
    given = conditions(model, reached, steps)
    squared = jax.vmap(spectral_radius)(endemic.two_generations(model.history.stages, given, steps))
    return jnp.where(squared <= 0, 0.0, jnp.sqrt(jnp.where(squared <= 0, 1.0, squared)))


def evolve(
    model: Inputs,
    start: State,
    years: Int[np.ndarray, " years"],
    vaccines: Vaccines | None,
    changes: tuple[Moves, Effects, strata.Drift | None],
    steps: int,
    held: Exposure | None,
) -> Evolved:
    """Infection and cancer, under each year's vaccination, services and HIV.

    With no `vaccines`, nobody ever has one. With `held`, that exposure applies throughout, so
    there are no herd effects.
    """
    stages, statuses = model.history.stages, 2 + len(vaccines.courses) if vaccines else 1
    risk, newcomers = infection.risk(model, vaccines), infection.entrants(model, statuses)
    rates, immunity = infection.rates(model), infection.immunity(model)
    screening = screening_rate(model, years)
    people = demography.people(model, np.maximum(years, 0))[..., YOUNGEST:]
    unscreened, screened = cancer.maps(model, screening, steps)
    standing_cure = cancer.cure_by_age(model)

    def course_under(screens: Array) -> Array:
        return infection.course(model, rates, screens, 1 / steps)

    # All years at once, unless the natural history depends on age and they would fill the cache.
    courses = jax.vmap(course_under)(screening) if rates.shape[-1] == 1 else None

    def year(carry: tuple[Shares, Array, Array], inputs: Any) -> tuple[Any, Any]:
        (moves, services, drift), screens, course, partnerships, maps = inputs
        course = infection.at_each_age(model, course_under(screens) if course is None else course)
        cured = standing_cure
        if services.treated is not None:
            cured = cancer.cure_by_age(model, services.treated)
        map = cancer.at_each_age(model, unscreened, maps, cured)

        def advance(carry: tuple[Shares, Array], held: Array | None) -> tuple[Any, Any]:
            def exposure(outlook: Outlook) -> Array:
                met = held
                if met is None:
                    met = endemic.anticipate(partnerships, partnerships.pooled(outlook))
                return mixing.by_age(met)[:, :, None]

            shares, _, flows = infection.advance(
                carry[0], course[..., None, :], risk, immunity, exposure, stages, 1 / steps
            )
            flows = Flows(*(jnp.sum(flow, axis=-2) for flow in flows))
            cancers, events = cancer.advance(map, carry[1], flows.onset[: len(TYPES)])
            return (shares, cancers), (flows, events)

        shares, cancers, found = carry[0][..., :-1], carry[1][..., :-1], None
        if vaccines:
            shares = infection.vaccinate(
                shares, {p: m[:, :, :, None] for p, m in moves.items()}, stages
            )
        if services.cleared is not None:
            shares = infection.clear(shares, services.cleared, immunity, stages)
        if steps == 1 and (vaccines or services.cleared is not None):
            # XLA unrolls a single step, and would then repeat the above for each row of its matrix.
            shares = apart(shares)
        if services.found is not None:
            cancers, found = cancer.diagnose(model, cancers, services.found, cured)
        (shares, cancers), (flows, events) = jax.lax.scan(
            advance, (shares, cancers), held, length=steps
        )
        flows, events = Flows(*(jnp.mean(flow, axis=0) for flow in flows)), jnp.sum(events, axis=0)
        if found is not None:
            events += found[:, None] * cancer.COUNTED_WHEN_FOUND[None, :, None, None]
        if drift is not None:
            by_row = drift.by_activity[:, :, infection.sexes(stages), None, None]
            shares = strata.drifted(shares, by_row, 3)
            cancers = strata.drifted(cancers, drift.mean[:, :, :1, None], 2)
        shares, cancers = _aged(newcomers, shares), cancer.from_entry(cancers)
        happened = Year.of(flows, events)
        report = carriers(stages, shares), cancers, found, happened
        return (shares, cancers, happened.by_type[0, : len(TYPES)]), report

    mixings = jax.vmap(mixing.mix, (None, 0))(model, people)
    (shares, _, acquired), report = jax.lax.scan(
        jax.checkpoint(year, prevent_cse=False),
        (with_statuses(start.shares, statuses), start.cancers, start.acquired),
        (changes, screening, courses, mixings, screened),
    )
    return Evolved(with_statuses(shares, max(statuses, STATUSES)), acquired, *report)


def with_statuses(shares: Shares, count: int) -> Shares:
    """With so many statuses. Any that are added or dropped are empty."""
    widths = [(0, 0, 0)] * shares.ndim
    widths[2] = (0, count - shares.shape[2], 0)
    return jax.lax.pad(shares, jnp.zeros((), shares.dtype), widths)


def _aged(entrants: Shares, shares: Shares) -> Shares:
    return jnp.concatenate([entrants[..., None], shares], axis=-1)
