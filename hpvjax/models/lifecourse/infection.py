"""One step of infection and precancer, whatever the natural history.

`Shares` has a row for the susceptible of each sex, the immune of each sex, and then each stage.
The statuses are never vaccinated, protected by the model's own course, no longer protected, and
then protected by each other course. Where nobody is vaccinated, only the first is kept.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hpvjax.models.lifecourse import mixing, strata
from hpvjax.models.lifecourse.grid import added, applied, mean_weights
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.protection import Vaccines
from hpvjax.models.lifecourse.stages import GRADES, Stage, among, entries, inverted, product
from hpvjax.models.lifecourse.usual_screening import by_stratum, eligible
from hpvjax.numerics.precision import Scalar

Shares = Float[Array, "rows lanes status *cells"]
BySex = Float[Array, "sex lanes #status *cells"]
Outlook = Float[Array, "3 sex lanes *cells"]
STATUSES = 3
POOLS = 4
INFECTIOUS = ("infected", "cin2", "cin3")
# After the stages, `Course` has rows for each sex's clearance, mean infectious share and present
# infectious share, and then women's onset of cancer and treatment.
_SEX_OF_SUMS = [0, 1, 0, 1, 0, 1, 0, 0]
ONSET = -2

Course = Float[Array, "stages+8 stages+1 lanes *cells"]
"""What a step makes of those in each stage, and in the last column of a unit of incidence."""


class Immunity(NamedTuple):
    seroconversion: Float[Array, " sex"]
    reinfection: Scalar
    loss: Scalar


class Flows(NamedTuple):
    """Yearly rates, as shares of a cohort of each sex or of women."""

    infections: Float[Array, "sex lanes *cells"]
    onset: Float[Array, "lanes *cells"]
    treated: Float[Array, "lanes *cells"]


def immunity(model: Inputs) -> Immunity:
    return Immunity(model.seroconversion, model.reinfection_risk, model.immunity_loss)


def risk(model: Inputs, vaccines: Vaccines | None) -> BySex:
    """Infections a year for a susceptible person, if every partner were infectious."""
    # Types 6 and 11 spread as the other high-risk types do.
    types = jnp.append(1.0, model.transmissibility)[np.minimum(np.arange(model.lanes), 3)]
    beta = jnp.outer(jnp.stack([model.beta_mf, model.beta_fm]), types)[:, :, None]
    if vaccines is not None:
        beta *= 1 - vaccines.cuts()[None]
    own = strata.partners(model) * strata.with_hiv(model, model.hiv_acquisition)
    partners = mixing.partner_rates(model)[:, None] * own[None, :, None, None]
    return beta[..., None, None, None] * partners[:, None, None]


def entrants(model: Inputs, statuses: int) -> Shares:
    """A cohort at the youngest age."""
    susceptible = np.zeros((POOLS + len(model.history.stages), model.lanes, statuses, 1, 1))
    susceptible[:2, :, 0] = 1
    sizes = jnp.outer(strata.at_entry(model), mixing.activity_shares(model))
    return sizes[None, None, None] * susceptible


def rates(model: Inputs) -> Float[Array, "stages+2 stages lanes strata #ages"]:
    """The natural history's rates, for each type that is followed and each stratum."""
    stages, moves = model.history.stages, model.history.moves(model)
    ranks = np.array(
        [GRADES.index(stage.grade) if stage.grade != "latent" else -1 for stage in stages]
    )
    ends = np.append(ranks, [-1, len(GRADES)])[:, None]
    worse = (ends > 0) & (
        (ends > ranks[None]) | ((ends == ranks[None]) & (np.tri(len(ends), len(ranks)) > 0))
    )
    if model.warts:
        moves = jnp.concatenate([moves, moves[:, :, -1:] * ~worse[..., None, None]], axis=2)
    factors = jnp.ones((1, 1, strata.count(model)))
    if model.has_hiv:
        for chosen, ratio in (
            (worse, model.hiv_progression),
            (ends < ranks[None], model.hiv_clearance),
        ):
            factors = jnp.where(
                chosen[..., None], strata.with_hiv(model, ratio)[None, None], factors
            )
    return moves[:, :, :, None] * factors[:, :, None, :, None]


def course(model: Inputs, rates: Array, screens: ArrayLike, step: float) -> Course:
    """The course at each age or, where `rates` ignore age, without screening and with it.

    Each flow is a rate times its source's mean over the step, so people are conserved.
    """
    stages, moves = model.history.stages, rates.reshape(*rates.shape[:2], -1, rates.shape[-1])
    size, unit = len(stages), np.eye(len(stages))[..., None, None]
    screened = eligible(model) if moves.shape[-1] > 1 else np.arange(2)
    lesions = among(stages, "cin2", "cin3")[0, :, None, None] * screened[None, None]
    screens = jnp.tile(by_stratum(model, screens), model.lanes)[None, :, None]
    treatment = screens * model.screening_sensitivity * model.treatment_coverage * lesions
    between, (clearing, invasion) = moves[:size], moves[size:]
    leaving = jnp.sum(moves, axis=0) + treatment
    stay, gain = mean_weights(leaving, step)
    entering = entries(stages).sum(axis=0).reshape(-1, 1, 1, 1)
    inverse = inverted(unit - gain[:, None] * between)
    means = jnp.concatenate([inverse * stay[None], product(inverse, gain[:, None] * entering)], 1)

    infectious = among(stages, *INFECTIOUS)
    weights = (
        step * (between - unit * leaving[None]),
        among(stages)[..., None, None] * (clearing + treatment)[None],
        np.concatenate([infectious, 0 * infectious])[..., None, None],
        invasion[None],
        treatment[None],
    )
    stacked = [jnp.broadcast_to(rows, (len(rows), *stay.shape)) for rows in weights]
    direct = np.zeros((size + len(_SEX_OF_SUMS), size + 1, 1, 1))
    direct[:size] = np.concatenate([unit, step * entering], axis=1)
    direct[size + 4 : size + 6, :size, 0, 0] = infectious
    whole = product(jnp.concatenate(stacked), means) + direct
    return whole.reshape(*whole.shape[:2], *rates.shape[2:4], -1)


def at_each_age(model: Inputs, course: Course) -> Course:
    if course.shape[-1] > 2:
        return course
    return jnp.where(eligible(model)[None, None, None, None], course[..., 1:], course[..., :1])


def sexes(stages: tuple[Stage, ...]) -> Int[np.ndarray, " rows"]:
    return np.array([0, 1, 0, 1, *among(stages)[1]])


def vaccinate(
    shares: Shares,
    moves: Mapping[tuple[int, int], Float[Array, "#sex #lanes *cells"]],
    stages: tuple[Stage, ...],
) -> Shares:
    """The start of a year, alike in every compartment: some lose protection, and some gain it."""
    unit = np.eye(shares.shape[2]).reshape(-1, 1, 1, shares.shape[2], *(1,) * (shares.ndim - 3))

    def moving(source: int, share: Array) -> Array:
        share = share[:, :, None]
        by_row = _by_row(list(sexes(stages)), share) if len(share) > 1 else share
        return by_row * shares[:, :, source : source + 1]

    return shares + added(
        (unit[target] - unit[source]) * moving(source, share)
        for (source, target), share in moves.items()
    )


def clear(
    shares: Shares,
    cleared: Float[Array, "3 #lanes strata ages"],
    immunity: Immunity,
    stages: tuple[Stage, ...],
) -> Shares:
    """With a share of the women at each grade rid of the virus, as if they had cleared it."""
    grades = np.stack([among(stages, grade)[0] for grade in INFECTIOUS], axis=1)
    by_stage = added(
        chosen.reshape(-1, 1, 1, 1) * share[None]
        for chosen, share in zip(grades.T, cleared, strict=True)
    )
    pools, carriers = jax.lax.split(shares, (POOLS, len(stages)))
    leaving = carriers * by_stage[:, :, None, :, None]
    kept = immunity.seroconversion[0]
    places = jnp.array([1 - kept, 0, kept, 0]).reshape(-1, *(1,) * (shares.ndim - 1))
    return jnp.concatenate([pools + places * _over(0, leaving)[None], carriers - leaving])


def advance(
    shares: Shares,
    course: Course,
    risk: BySex,
    immunity: Immunity,
    exposure: Callable[[Outlook], Float[Array, "sex lanes *cells"]],
    stages: tuple[Stage, ...],
    step: float,
) -> tuple[Shares, Outlook, Flows]:
    """One step, with its outlook and its flows.

    The outlook is the share infectious now, its mean over the step if nobody else were infected,
    and what each unit of exposure would add to that mean. All means are linear in the step's
    incidence, which gives the implicit step in closed form.
    """
    size, course = len(stages), jnp.expand_dims(course, 3)
    susceptible, immune, carriers = jax.lax.split(shares, (2, 2, size))
    old, new = applied(course[:, :size], carriers), course[:, size]
    _, old_cleared, old_mean, now, _ = jax.lax.split(old, (size, 2, 2, 2, 2))
    _, new_cleared, new_mean, _ = jax.lax.split(new, (size, 2, 2, 4))
    seroconversion = jnp.expand_dims(immunity.seroconversion, range(1, shares.ndim))
    reinfection, loss = immunity.reinfection, immunity.loss

    added_mean = new_mean * risk * (susceptible + reinfection * immune)
    outlook = _over(3, jnp.stack([now, old_mean, added_mean]))
    force = risk * exposure(outlook)[:, :, None]

    leaving = loss + reinfection * force
    stay_s, gain_s = mean_weights(force, step)
    stay_r, gain_r = mean_weights(leaving, step)
    # The mean immune share and the incidence, each as a constant and a multiple of clearance.
    immune_0, immune_1 = stay_r * immune, gain_r * seroconversion
    from_immune = gain_s * loss + reinfection
    incidence_0 = force * (stay_s * susceptible + from_immune * immune_0)
    incidence_1 = force * (gain_s * (1 - seroconversion) + from_immune * immune_1)
    incidence = (incidence_0 + incidence_1 * old_cleared) / (1 - incidence_1 * new_cleared)
    cleared = old_cleared + new_cleared * incidence
    gained = step * (seroconversion * cleared - leaving * (immune_0 + immune_1 * cleared))

    after = old + new * _by_row([*among(stages)[1], *_SEX_OF_SUMS], incidence)
    carriers, _, ends = jax.lax.split(after, (size, 6, 2))
    pools = [susceptible + step * (cleared - incidence) - gained, immune + gained]
    infections, (onset, treated) = (_over(2, flow) for flow in (incidence, ends))
    return jnp.concatenate([*pools, carriers]), outlook, Flows(infections, onset, treated)


def _by_row(sexes: list[int], by_sex: Array) -> Array:
    male = np.array(sexes, bool).reshape(-1, *(1,) * (by_sex.ndim - 1))
    return jnp.where(male, by_sex[1:], by_sex[:1])


def _over(axis: int, values: Array) -> Array:
    return added(jnp.unstack(values, axis=axis))
