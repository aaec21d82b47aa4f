"""Cervical cancer by stage. It feeds nothing back, and needs no activity or vaccination axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.models.lifecourse import strata
from hpvjax.models.lifecourse.grid import GRID, applied
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.usual_screening import by_stratum, eligible, screening_rate
from hpvjax.models.two_site.population import ages
from hpvjax.numerics.linear import Square, expm1

Cancer = Float[Array, "types compartments *cells"]
"""Shares of a cohort of women. The dead are those who would otherwise be alive."""
Events = Float[Array, "types events *cells"]
Map = Float[Array, "compartments+events compartments+1 *cells"]
"""What one step adds to each compartment and event, for each compartment and for onset."""
Maps = Float[Array, "*years 2 compartments+events compartments+1"]
"""The same for any age: if everyone were treated, and if nobody were."""

# Rows: undiagnosed and uncured at each of three stages, cured and dead. Then the events: cases,
# diagnoses, deaths and years of life lost. Last, the rate of onset, which stays constant in a step.
UNDIAGNOSED, UNCURED, CURED, DEAD = np.arange(3), np.arange(3, 6), 6, 7
CASES, _DIAGNOSES, _DEATHS, _YEARS_LOST, _ONSET = range(8, 13)
COUNTED_WHEN_FOUND = np.array([1.0, 1.0, 0.0, 0.0])


def cure(model: Inputs) -> Float[Array, " stages"]:
    return model.treatment_access * model.cure


def cure_kept(model: Inputs, ages: ArrayLike) -> Array:
    """The chance of cure at these ages, against that of the young."""
    return jnp.exp(-model.cure_decline * np.maximum(np.subtract(ages, 30), 0))


def cure_by_age(model: Inputs, share: Array | None = None) -> Float[Array, "strata ages"]:
    """What `model.cure` is multiplied by, when this share of diagnosed cancers is treated."""
    kept = (
        cure_kept(model, GRID.centres)[None] * strata.with_hiv(model, model.hiv_cure, 1.0)[:, None]
    )
    return (model.treatment_access if share is None else share) * kept


def _detection(model: Inputs) -> Float[Array, " stages"]:
    return model.detection * jnp.where(np.arange(3) < 2, model.early_detection, 1.0)


def stage_at_diagnosis(model: Inputs) -> Float[Array, " stages"]:
    """How diagnoses divide between the stages, without screening."""
    spreading, detection = jnp.append(model.stage_progression, 0.0), _detection(model)
    leaving = spreading + detection + model.undiagnosed_mortality
    first, second, _ = spreading / leaving
    diagnosed = jnp.stack([1.0, first, first * second]) * detection / leaving
    return diagnosed / jnp.sum(diagnosed)


def generator(model: Inputs, cured: Float[Array, " stages"]) -> tuple[Square, Square]:
    """Each row's rate of change, as a multiple of each column, and what a screen a year adds."""
    detection = _detection(model)
    # A registry learns of a death before diagnosis from its certificate, so it is a case too.
    flows = (
        (UNDIAGNOSED[:2], UNDIAGNOSED[1:], model.stage_progression, ()),
        (UNDIAGNOSED, CURED, detection * cured, (CASES, _DIAGNOSES)),
        (UNDIAGNOSED, UNCURED, detection * (1 - cured), (CASES, _DIAGNOSES)),
        (UNDIAGNOSED, DEAD, model.undiagnosed_mortality, (CASES, _DEATHS)),
        (UNCURED[:2], UNCURED[1:], model.stage_progression, ()),
        (UNCURED, DEAD, model.diagnosed_mortality, (_DEATHS,)),
    )
    unit = np.eye(_ONSET + 1)
    effects = [
        np.outer(unit[target] - unit[source] + unit[list(counted)].sum(axis=0), unit[source])
        for sources, targets, _, counted in flows
        for source, target in np.broadcast(sources, targets)
    ]
    fixed = np.outer(unit[UNDIAGNOSED[0]], unit[_ONSET]) + np.outer(unit[_YEARS_LOST], unit[DEAD])
    rates = jnp.concatenate([rate for _, _, rate, _ in flows])
    found = model.screening_sensitivity * jnp.concatenate([cured, 1 - cured])
    return (
        fixed + jnp.tensordot(rates, np.stack(effects), axes=1, precision="highest"),
        jnp.tensordot(found, np.stack(effects[2:8]), axes=1, precision="highest"),
    )


def maps(model: Inputs, screens: Float[Array, " years"], steps: int) -> tuple[Maps, Maps]:
    """The maps for women who are not screened, and for those who are, by year and reach."""
    unscreened, per_screen = jax.vmap(generator, (None, 0))(
        model, jnp.outer(np.array([1, 0]), model.cure)
    )
    each = by_stratum(model, screens)[:, :: strata.shape(model)[1]]
    rates = unscreened[None] + jnp.append(0.0, each)[:, None, None, None] * per_screen[None]
    changes = expm1(rates / steps, 10)[..., :_ONSET, :]
    changes = jnp.concatenate([changes[..., :CASES], changes[..., _ONSET:]], axis=-1)
    return changes[0], changes[1:].reshape(*each.shape, *changes.shape[1:])


def at_each_age(
    model: Inputs, unscreened: Maps, screened: Maps, cured: Float[Array, "strata ages"]
) -> Map:
    """A map is linear in the chance of cure, so each age's lies between the two."""
    screens = eligible(model)[None, None, None, None]
    screened = jnp.repeat(jnp.moveaxis(screened, 0, -1), strata.shape(model)[1], axis=-1)
    full, uncured = jnp.where(screens, screened[..., None], unscreened[..., None, None])
    return uncured + cured[None, None] * (full - uncured)


def standing_map(model: Inputs, steps: int) -> Map:
    """The map under the screening of long ago."""
    unscreened, (screened,) = maps(model, screening_rate(model)[None], steps)
    return at_each_age(model, unscreened, screened, cure_by_age(model))


def diagnose(
    model: Inputs, state: Cancer, share: Float[Array, "strata ages"], cured: Array
) -> tuple[Cancer, Float[Array, "types strata ages"]]:
    """With a share of the undiagnosed found at once, and those cases."""
    hidden, uncured, well, dead = jax.lax.split(state, (3, 3, 1, 1), axis=1)
    found = hidden * share[None, None]
    saved = found * (model.cure[:, None, None] * cured[None])[None]
    well += jnp.sum(saved, axis=1, keepdims=True)
    later = jnp.concatenate([hidden - found, uncured + found - saved, well, dead], axis=1)
    return later, jnp.sum(found, axis=1)


def advance(map: Map, state: Cancer, onset: Float[Array, "types *ages"]) -> tuple[Cancer, Events]:
    """One step and its events, given the rate of new cancers."""
    sources = jnp.concatenate([state, onset[:, None]], axis=1)
    change = applied(map[:, :, None], sources.swapaxes(0, 1)).swapaxes(0, 1)
    return state + change[:, :CASES], change[:, CASES:]


def march(model: Inputs, onset: Float[Array, "ages steps types strata"]) -> tuple[Cancer, Events]:
    """A cohort on each birthday, and each year's events."""
    ages, steps, kinds, count = onset.shape

    def step(state: Cancer, cell: tuple[Map, Array]) -> tuple[Cancer, Array]:
        state, events = advance(cell[0], state, cell[1])
        return state, jnp.concatenate([state, events], axis=1)

    by_step = jnp.repeat(jnp.moveaxis(standing_map(model, steps), -1, 0), steps, axis=0)
    cells = (by_step, onset.reshape(-1, kinds, count))
    found = jax.lax.scan(step, jnp.zeros((kinds, CASES, count)), cells)[1]
    found = jnp.moveaxis(found.reshape(ages, steps, kinds, _ONSET, count), 0, -1)
    return from_entry(found[-1, :, :CASES]), jnp.sum(found[:, :, CASES:], axis=0)


def from_entry(state: Cancer) -> Cancer:
    """With the youngest cohort, which has no cancer, put first."""
    return jnp.pad(state, ((0, 0), (0, 0), (0, 0), (1, 0)))


def cases_and_deaths(
    model: Inputs, state: Cancer, screens: Float[Array, "strata ages"]
) -> Float[Array, "2 types strata ages"]:
    """Their yearly rates at one moment."""
    unscreened, per_screen = (
        rates[CASES : _DEATHS + 1 : 2, None, :CASES, None, None]
        for rates in generator(model, model.cure)
    )
    return jnp.sum((unscreened + per_screen * screens[None, None, None]) * state[None], axis=2)
