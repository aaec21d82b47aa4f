"""The model's flows within a year, written plainly for diffrax. Read this file first.

              ┌──────────────── cleared, or treated ────────────────┐
              ▼                                                     │
    susceptible ◄─► immune ──► infected ──► CIN2 ──► CIN3 ──────────┘
              └───────────────────▲                   │
                                                      ▼
             undiagnosed cancer: local ──► regional ──► distant ──► dead
                                   └───────────┴───────────┴──► cured, or uncured ──► dead

Every compartment is a share of a cohort. What happens once a year is in `dynamics.py`: rounds of
vaccination and screening, HIV, and everyone's birthday. `Solver(method=)` chooses these equations.
The default is `steps.py`, which solves the same ones some hundred times sooner.
"""

from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from hpvjax.core.errors import NotSupportedError
from hpvjax.core.solver import Solver
from hpvjax.core.stepping import adaptive
from hpvjax.models.lifecourse.conditions import Conditions
from hpvjax.models.lifecourse.grid import SEXES, TYPES
from hpvjax.models.lifecourse.mixing import ByClass, Mixing, by_age
from hpvjax.models.lifecourse.stages import Stage, named
from hpvjax.models.lifecourse.state import Cancers, Cells, Cohorts, Host, Year

Stages = tuple[Stage, ...]


def flows(
    cohorts: Cohorts, now: Conditions, mixing: Mixing, stages: Stages, held: ByClass | None
) -> tuple[Cohorts, Year]:
    """How fast each compartment changes, and the rates of the events that are counted."""
    infectious = [host.carrying(named(stages, "infected", "cin2", "cin3")) for host in cohorts[:2]]
    # For each partnership sought, the chance that it is with someone infectious.
    exposure = by_age(mixing.exposure(mixing.pooled([infectious])[0]) if held is None else held)

    women, her_infections, onset, treated = infection(
        cohorts.women, "female", exposure, now, stages
    )
    men, his_infections, _, _ = infection(cohorts.men, "male", exposure, now, stages)
    # Cancer needs neither the status of vaccination nor the level of activity.
    cancers, events = cancer(cohorts.cancers, jnp.sum(onset, axis=(0, 3))[: len(TYPES)], now)

    infections = [jnp.sum(own, axis=(0, 2, 3)) for own in (her_infections, his_infections)]
    counted = Year(jnp.stack(infections), jnp.sum(treated, axis=(0, 1, 2, 3)), events.sum(axis=1))
    return Cohorts(women, men, cancers), counted


def infection(
    host: Host, sex: str, exposure: Array, now: Conditions, stages: Stages
) -> tuple[Host, Cells, Cells, Cells]:
    """One sex's change, and its new infections, new cancers and precancers treated."""
    which = SEXES.index(sex)
    force = now.risk[which] * exposure[which][:, None]
    seroconversion, reinfection_risk, loss = now.immunity

    # 1. The susceptible are infected, and so are the partly immune, less often.
    first, again = force * host.susceptible, reinfection_risk * force * host.immune
    change: dict[str, Any] = defaultdict(lambda: jnp.zeros_like(first))
    change[named(stages, sex=sex)[0]] += first + again

    # 2. Infection persists, becomes precancer, regresses, clears or invades.
    for (source, target), rate in now.moves.items():
        if source in host.carriers:
            moving = rate[:, :, None] * host.carriers[source]
            change[source] -= moving
            change[target] += moving

    # 3. Usual care finds and treats some precancer.
    treated = jnp.zeros_like(first)
    for lesion in named(stages, "cin2", "cin3", sex=sex):
        found = now.usual.treating[:, None] * host.carriers[lesion]
        change[lesion] -= found
        treated += found

    # 4. Some of those who clear the virus are left partly immune, for a time.
    cleared = change["cleared"] + treated
    immunised, lost = seroconversion[which] * cleared, loss * host.immune
    later = Host(
        susceptible=cleared - immunised + lost - first,
        immune=immunised - lost - again,
        carriers={stage: change[stage] for stage in host.carriers},
    )
    return later, first + again, change["cancer"], treated


def cancer(
    cancers: Cancers, onset: Float[Array, "types strata ages"], now: Conditions
) -> tuple[Cancers, Float[Array, "events types strata ages"]]:
    """The change, and the rates of cases, diagnoses, deaths and years of life lost."""
    undiagnosed, uncured, _, dead = jnp.split(cancers, [3, 6, 7])
    tumour = jax.tree.map(lambda rate: rate[..., None, None, :], now.tumour)

    def spread(by_stage: Array) -> Array:
        moving = tumour.spread * by_stage[:2]
        return jnp.stack([-moving[0], moving[0] - moving[1], moving[1]])

    # 5. A new cancer is local. It spreads until symptoms or a screen reveal it.
    arising = np.eye(3)[0, :, None, None, None] * onset
    diagnosed = (tumour.detection + now.usual.finding) * undiagnosed

    # 6. Of those who are treated, some are cured.
    cured = diagnosed * tumour.cure * now.tumour.treated * now.tumour.cure_kept

    # 7. The rest die of it, some before anyone knows. A registry counts those as cases too.
    unknown, known = (
        tumour.undiagnosed_mortality * undiagnosed,
        tumour.diagnosed_mortality * uncured,
    )
    deaths = jnp.sum(unknown + known, axis=0)

    change = [
        arising + spread(undiagnosed) - diagnosed - unknown,
        diagnosed - cured + spread(uncured) - known,
        jnp.stack([jnp.sum(cured, axis=0), deaths]),
    ]
    cases, diagnoses = jnp.sum(diagnosed + unknown, axis=0), jnp.sum(diagnosed, axis=0)
    return jnp.concatenate(change), jnp.stack([cases, diagnoses, deaths, dead[0]])


def through_a_year(
    cohorts: Cohorts,
    now: Conditions,
    mixing: Mixing,
    stages: Stages,
    held: ByClass | None,
    solver: Solver,
) -> tuple[Cohorts, Year, Bool[Array, ""]]:
    """The cohorts a year later, the year's events, and whether the solver failed."""
    import diffrax

    if isinstance(solver.method, diffrax.AbstractImplicitSolver):
        raise NotSupportedError(
            "The lifecourse model has too many compartments for an implicit solver, and is not "
            "stiff. Use an explicit one, such as diffrax.Tsit5(), or leave out method."
        )

    def field(cohorts: Cohorts) -> tuple[Cohorts, Year]:
        return flows(cohorts, now, mixing, stages, held)

    nothing_yet = jax.tree.map(jnp.zeros_like, jax.eval_shape(field, cohorts)[1])
    start, shaped = ravel_pytree((cohorts, nothing_yet))
    end, failed = adaptive(
        lambda _, y: ravel_pytree(field(shaped(y)[0]))[0], start, jnp.array(False), solver
    )
    later, events = shaped(end)
    return later, events, failed
