"""Cervical cancer by stage. It feeds nothing back, and needs no activity or vaccination axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.models.lifecourse.grid import mean_weights
from hpvjax.models.lifecourse.inputs import Inputs

Share = Float[Array, "*ages"]
STAGES = 3


class Cancer(NamedTuple):
    """Shares of a cohort of women. The dead are those who would otherwise be alive."""

    undiagnosed: Float[Array, "stages *ages"]
    uncured: Float[Array, "stages *ages"]
    cured: Share
    dead: Share


class Events(NamedTuple):
    """One year's events, as shares of a cohort of women."""

    cases: Share
    """Diagnoses, and deaths before diagnosis, which a registry learns of from certificates."""
    diagnoses: Share
    deaths: Share
    years_lost: Share


def entrants() -> Cancer:
    return Cancer(jnp.zeros(STAGES), jnp.zeros(STAGES), jnp.zeros(()), jnp.zeros(()))


def rates_now(model: Inputs, state: Cancer, screens: Share) -> tuple[Share, Share]:
    """The yearly rates of cases and of deaths."""
    found = sum(_detection(model, k, screens) * state.undiagnosed[k] for k in range(STAGES))
    unseen = sum(model.undiagnosed_mortality[k] * state.undiagnosed[k] for k in range(STAGES))
    seen = sum(model.diagnosed_mortality[k] * state.uncured[k] for k in range(STAGES))
    return found + unseen, unseen + seen


def year(
    model: Inputs, state: Cancer, onset: Float[Array, "steps *ages"], screens: Share
) -> tuple[Cancer, Events]:
    """One year of age, given the rate of new cancers in each of its steps."""
    step = 1 / len(onset)
    later, events = jax.lax.scan(
        lambda s, new: _advance(model, s, new, screens, step), state, onset
    )
    return later, jax.tree.map(lambda rate: jnp.mean(rate, axis=0), events)


def _detection(model: Inputs, stage: int, screens: Share) -> Share:
    return model.detection[stage] + model.screening_sensitivity * screens


def _advance(
    model: Inputs, state: Cancer, onset: Share, screens: Share, step: float
) -> tuple[Cancer, Events]:
    def drain(start: Share, inflow: Share, exit_rate: Array) -> tuple[Share, Share]:
        stay, gain = mean_weights(exit_rate, step)
        mean = stay * start + gain * inflow
        return mean, start + step * (inflow - exit_rate * mean)

    undiagnosed, uncured = [], []
    spreading_unseen, spreading_seen = onset, jnp.zeros_like(onset)
    diagnoses = cures = unseen_deaths = seen_deaths = jnp.zeros_like(onset)
    for stage in range(STAGES):
        spread = model.stage_progression[stage] if stage < STAGES - 1 else 0.0
        detection = _detection(model, stage, screens)
        dying_unseen, dying = model.undiagnosed_mortality[stage], model.diagnosed_mortality[stage]

        leaving = spread + detection + dying_unseen
        unseen, later = drain(state.undiagnosed[stage], spreading_unseen, leaving)
        undiagnosed.append(later)
        found = detection * unseen
        cured = model.cure[stage] * found
        seen, later = drain(state.uncured[stage], spreading_seen + found - cured, spread + dying)
        uncured.append(later)

        spreading_unseen, spreading_seen = spread * unseen, spread * seen
        diagnoses, cures = diagnoses + found, cures + cured
        unseen_deaths += dying_unseen * unseen
        seen_deaths += dying * seen

    deaths = unseen_deaths + seen_deaths
    dead = state.dead + step * deaths
    later_state = Cancer(
        jnp.stack(undiagnosed), jnp.stack(uncured), state.cured + step * cures, dead
    )
    return later_state, Events(
        diagnoses + unseen_deaths, diagnoses, deaths, (state.dead + dead) / 2
    )
