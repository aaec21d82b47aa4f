"""Cervical cancer by stage, as an exact linear map over a step. It feeds nothing back."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.models.lifecourse.grid import added, summed
from hpvjax.models.lifecourse.parts.cancer import Tumour
from hpvjax.models.lifecourse.state import Cancers
from hpvjax.numerics.fusion import once
from hpvjax.numerics.linear import Square, expm1

Events = Float[Array, "events types *cells"]
Map = Float[Array, "compartments+events compartments+1 *cells"]
"""What one step adds to each compartment and event, for each compartment and for onset."""
Maps = Float[Array, "2 compartments+events compartments+1 *cells"]
"""If everyone were treated, and if nobody were. A map is linear in the chance of cure."""

# Rows: undiagnosed and uncured at each of three stages, cured and dead. Then the events: cases,
# diagnoses, deaths and years of life lost. Last, the rate of onset, which stays constant in a step.
UNDIAGNOSED, UNCURED, CURED, DEAD = np.arange(3), np.arange(3, 6), 6, 7
CASES, _DIAGNOSES, _DEATHS, _YEARS_LOST, _ONSET = range(8, 13)
COUNTED_WHEN_FOUND = np.array([1.0, 1.0, 0.0, 0.0])


def stage_at_diagnosis(tumour: Tumour) -> Float[Array, " stages"]:
    """How diagnoses divide between the stages, without screening."""
    spreading = jnp.append(tumour.spread, 0.0)
    leaving = spreading + tumour.detection + tumour.undiagnosed_mortality
    first, second, _ = spreading / leaving
    diagnosed = jnp.stack([1.0, first, first * second]) * tumour.detection / leaving
    return diagnosed / jnp.sum(diagnosed)


def generator(tumour: Tumour, finding: Array | float, cured: Float[Array, " stages"]) -> Square:
    """Each row's rate of change at one age, as a multiple of each column."""
    detection = tumour.detection + finding
    flows = (
        (UNDIAGNOSED[:2], UNDIAGNOSED[1:], tumour.spread, ()),
        (UNDIAGNOSED, CURED, detection * cured, (CASES, _DIAGNOSES)),
        (UNDIAGNOSED, UNCURED, detection * (1 - cured), (CASES, _DIAGNOSES)),
        (UNDIAGNOSED, DEAD, tumour.undiagnosed_mortality, (CASES, _DEATHS)),
        (UNCURED[:2], UNCURED[1:], tumour.spread, ()),
        (UNCURED, DEAD, tumour.diagnosed_mortality, (_DEATHS,)),
    )
    unit = np.eye(_ONSET + 1)
    effects = [
        np.outer(unit[target] - unit[source] + unit[list(counted)].sum(axis=0), unit[source])
        for sources, targets, _, counted in flows
        for source, target in np.broadcast(sources, targets)
    ]
    fixed = np.outer(unit[UNDIAGNOSED[0]], unit[_ONSET]) + np.outer(unit[_YEARS_LOST], unit[DEAD])
    rates = jnp.concatenate([rate for _, _, rate, _ in flows])
    return fixed + jnp.tensordot(rates, np.stack(effects), axes=1, precision="highest")


def maps(tumour: Tumour, finding: Array, step: float) -> Maps:
    """At one age."""
    cures = jnp.outer(np.array([1, 0]), tumour.cure)
    rates = jax.vmap(generator, (None, None, 0))(tumour, finding, cures)
    changes = expm1(rates * step, 10)[:, :_ONSET]
    return jnp.concatenate([changes[..., :CASES], changes[..., _ONSET:]], axis=-1)


def blended(maps: Maps, tumour: Tumour) -> Map:
    return maps[1] + tumour.treated * tumour.cure_kept * (maps[0] - maps[1])


def diagnose(
    cancers: Cancers, share: Float[Array, "strata ages"], tumour: Tumour
) -> tuple[Cancers, Float[Array, "types strata ages"]]:
    """With a share of the undiagnosed found at once, and those cases."""
    unit, found = np.eye(CASES)[..., None, None, None], cancers[: len(UNDIAGNOSED)] * share
    cured = tumour.cure[:, None, None] * tumour.treated * tumour.cure_kept
    moved = (
        (unit[known] - unit[stage] + (unit[CURED] - unit[known]) * cured[stage]) * found[stage]
        for stage, known in zip(UNDIAGNOSED, UNCURED, strict=True)
    )
    return once(cancers + added(moved)), summed(found)


def advance(
    map: Map, cancers: Cancers, onset: Float[Array, "types *cells"]
) -> tuple[Cancers, Events]:
    """One step and its events, given the rate of new cancers."""
    sources = zip(jnp.unstack(map[:, :, None], axis=1), [*jnp.unstack(cancers), onset], strict=True)
    change, events = jax.lax.split(added(column * own for column, own in sources), (CASES, 4))
    return cancers + change, events


def march(map: Map, onset: Float[Array, "steps types strata ages"]) -> tuple[Cancers, Events]:
    """A cohort as each year of age ends, and each year's events."""
    steps, kinds, count, ages = onset.shape

    def step(cancers: Cancers, cell: tuple[Map, Array]) -> tuple[Cancers, Array]:
        cancers, events = advance(cell[0], cancers, cell[1])
        return cancers, jnp.concatenate([cancers, events])

    by_step = jnp.repeat(jnp.moveaxis(map, -1, 0), steps, axis=0)
    cells = (by_step, jnp.moveaxis(onset, -1, 0).reshape(-1, kinds, count))
    found = jax.lax.scan(step, jnp.zeros((CASES, kinds, count)), cells)[1]
    found = jnp.moveaxis(found.reshape(ages, steps, _ONSET, kinds, count), 0, -1)
    return found[-1, :CASES], summed(found[:, CASES:])


def cases_and_deaths(
    cancers: Cancers, tumour: Tumour, finding: Float[Array, "strata ages"]
) -> tuple[Float[Array, "types strata ages"], ...]:
    """Their yearly rates at one moment."""
    hidden, uncured = cancers[:3], cancers[3:6]
    unknown = tumour.undiagnosed_mortality[:, None, None] * hidden
    diagnosed = (tumour.detection[:, None, None] + finding) * hidden
    known = tumour.diagnosed_mortality[:, None, None] * uncured
    return summed(diagnosed + unknown), summed(unknown + known)
