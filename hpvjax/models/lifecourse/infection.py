"""One implicit step of infection and precancer, whatever the natural history.

Within a step, what happens to carriers is linear in their numbers and in the step's incidence. So
it is worked out beforehand, as a `Passage`, and only the incidence is left to solve for.

Each compartment is an array of its own with age innermost, and only moves that can happen have a
term. On a CPU each array is then one vectorised loop, and so is its adjoint.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hpvjax.models.lifecourse.conditions import Immunity
from hpvjax.models.lifecourse.grid import SEXES, added, mean_weights, summed
from hpvjax.models.lifecourse.protection import LAPSED, NEVER
from hpvjax.models.lifecourse.stages import (
    INFECTIOUS,
    Stage,
    among,
    as_matrix,
    entries,
    inverted,
    named,
    product,
)
from hpvjax.models.lifecourse.state import Cells, Host
from hpvjax.numerics.fusion import once

Terms = dict[str, Array]
"""What each carrier at a stage adds to something. Under `NEW`, what a unit of incidence adds."""
NEW = ""
Transfers = dict[int, Float[Array, "status *cells"]]
"""What each status gains or loses, for each person in the status at this place."""
Outlook = Sequence[Sequence[Array]]
"""For each sex: the share infectious now, its mean over the step if nobody else were infected, and
what each unit of exposure would add to that mean."""


class Passage(NamedTuple):
    """What a step makes of one sex's carriers. All but `onward` are means over the step."""

    onward: dict[str, Terms]
    cleared: Terms
    infectious: Terms
    onset: Terms
    treated: Terms


class Flows(NamedTuple):
    """Yearly rates, as shares of a cohort of each sex or of women."""

    infections: tuple[Array, ...]
    onset: Array
    treated: Array


class Pathway(NamedTuple):
    """The stages, and the moves that there are between them."""

    stages: tuple[Stage, ...]
    moves: tuple[tuple[str, str], ...]

    def table(
        self,
        rates: Mapping[tuple[str, str], Float[Array, "lanes strata #kinds"]],
        treating: Float[Array, "strata kinds"],
        step: float,
    ) -> Float[Array, "terms lanes strata kinds"]:
        """Every term of both passages. A flow is a rate times its source's mean over the step."""
        size, moves = len(self.stages), as_matrix(self.stages, rates)
        treatment = among(self.stages, "cin2", "cin3")[0, :, None, None, None] * treating
        shape = jnp.broadcast_shapes(moves.shape[2:], treating.shape)
        moves, treatment = (_flat(own, shape) for own in (moves, treatment))
        unit, entering = np.eye(size)[..., None], entries(self.stages).sum(axis=0)[:, None, None]
        leaving = jnp.sum(moves, axis=0) + treatment
        stay, gain = mean_weights(leaving, step)
        inverse = inverted(unit - gain[:, None] * moves[:size])
        means = jnp.concatenate([inverse * stay, product(inverse, gain[:, None] * entering)], 1)
        weights = self._weights(
            step * (moves[:size] - unit * leaving), moves[size:], treatment, jnp
        )
        whole = product(weights, means)
        whole += np.pad(
            np.hstack([unit, step * entering]), ((0, len(whole) - size), (0, 0), (0, 0))
        )
        return whole[self._possible().nonzero()].reshape(-1, *shape)

    def passages(self, table: Float[Array, "terms *cells"]) -> tuple[Passage, ...]:
        names = [stage.name for stage in self.stages]
        rows: list[Terms] = [{} for _ in self._possible()]
        for row, column, term in zip(*self._possible().nonzero(), jnp.unstack(table), strict=True):
            rows[row][[*names, NEW][column]] = term
        onward, sums = dict(zip(names, rows, strict=False)), rows[len(names) :]
        return tuple(
            Passage({n: onward[n] for n in named(self.stages, sex=sex)}, *sums[i:4:2], *sums[4:])
            for i, sex in enumerate(SEXES)
        )

    def _weights(self, change: Any, exits: Any, treatment: Any, xp: Any) -> Any:
        """From the stages' means to their change, and to each of a passage's other fields."""
        weights = (
            change,
            among(self.stages)[..., None] * (exits[0] + treatment),
            among(self.stages, *INFECTIOUS)[..., None] * 1.0,
            exits[1:],
            treatment[None],
        )
        return xp.concatenate(
            [xp.broadcast_to(own, (len(own), *treatment.shape)) for own in weights]
        )

    def _possible(self) -> Bool[np.ndarray, "stages+6 stages+1"]:
        size = len(self.stages)
        moves = as_matrix(self.stages, dict.fromkeys(self.moves, np.ones(1)), np)
        near = moves[:size] + np.eye(size)[..., None]
        lesions = among(self.stages, "cin2", "cin3")[0, :, None] * 1.0
        reached = np.linalg.matrix_power(near[..., 0], size)
        found = self._weights(near, moves[size:], lesions, np)[..., 0] @ reached > 0
        return np.column_stack([found, np.ones(len(found), bool)])


def _flat(values: Array, shape: tuple[int, ...]) -> Array:
    leading = values.shape[: -len(shape)]
    return jnp.broadcast_to(values, (*leading, *shape)).reshape(*leading, -1)


def transfers(
    moves: Mapping[tuple[int, int], Float[Array, "#sex #lanes #strata #ages"]],
    statuses: tuple[int, ...],
    sex: int,
) -> Transfers:
    """Without a status of their own, those who lose protection join the never vaccinated."""
    unit, found = np.eye(len(statuses))[:, :, None, None, None, None], Transfers()
    for (source, target), share in moves.items():
        target = NEVER if target == LAPSED and LAPSED not in statuses else target
        if source in statuses and target in statuses:
            of, to = statuses.index(source), statuses.index(target)
            change = (unit[to] - unit[of]) * share[sex % len(share), :, :, None]
            found[of] = found[of] + change if of in found else change
    return found


def vaccinate(host: Host, moving: Transfers) -> Host:
    """The start of a year, alike in every compartment: some lose protection, and some gain it."""
    if not moving:
        return host
    return host.map(lambda own: once(own + added(moving[of] * own[of] for of in moving)))


def clear(
    women: Host,
    cleared: Float[Array, "grades #lanes strata ages"],
    immunity: Immunity,
    stages: tuple[Stage, ...],
) -> Host:
    """With a share of those at each grade rid of the virus, as if they had cleared it."""
    by_grade = zip(INFECTIOUS, cleared[:, :, :, None], strict=True)
    shares = {n: share for grade, share in by_grade for n in named(stages, grade, sex="female")}
    leaving = once(added(share * women.carriers[name] for name, share in shares.items()))
    immunised = immunity.seroconversion[0] * leaving
    left = {name: (1 - share) * women.carriers[name] for name, share in shares.items()}
    return Host(
        women.susceptible + leaving - immunised, women.immune + immunised, women.carriers | left
    )


def advance(
    hosts: Sequence[Host],
    passages: Sequence[Passage],
    risk: Sequence[Cells],
    immunity: Immunity,
    exposure: Callable[[Outlook], Float[Array, "sex *cells"]],
    stages: tuple[Stage, ...],
    step: float,
) -> tuple[list[Host], Outlook, Flows]:
    """One step for both sexes, with its outlook and its flows."""
    totals = [{name: summed(own) for name, own in host.carriers.items()} for host in hosts]
    outlook = [
        (
            host.carrying(named(stages, *INFECTIOUS)),
            _of(passage.infectious, total),
            passage.infectious[NEW]
            * summed(own * (host.susceptible + immunity.reinfection_risk * host.immune)),
        )
        for host, passage, own, total in zip(hosts, passages, risk, totals, strict=True)
    ]
    outlook, later, infections = list(zip(*outlook, strict=True)), [], []
    for sex, met in enumerate(exposure(outlook)):
        own = immunity._replace(seroconversion=immunity.seroconversion[sex])
        host, incidence = _advance(hosts[sex], passages[sex], risk[sex] * met, own, step)
        later.append(host)
        infections.append(summed(incidence))
    ends = (_of(terms, totals[0] | {NEW: infections[0]}) for terms in passages[0][3:])
    return later, outlook, Flows(tuple(infections), *ends)


def _advance(
    host: Host, passage: Passage, force: Cells, immunity: Immunity, step: float
) -> tuple[Host, Cells]:
    """All means are linear in the incidence, which gives the implicit step in closed form."""
    seroconversion, reinfection, loss = immunity
    old_cleared, new_cleared = once(_of(passage.cleared, host.carriers)), passage.cleared[NEW]
    leaving = loss + reinfection * force
    stay_s, gain_s = mean_weights(force, step)
    stay_r, gain_r = mean_weights(leaving, step)
    # The mean immune share and the incidence, each as a constant and a multiple of clearance.
    immune_0, immune_1 = stay_r * host.immune, gain_r * seroconversion
    from_immune = gain_s * loss + reinfection
    incidence_0 = force * (stay_s * host.susceptible + from_immune * immune_0)
    incidence_1 = force * (gain_s * (1 - seroconversion) + from_immune * immune_1)
    incidence = once((incidence_0 + incidence_1 * old_cleared) / (1 - incidence_1 * new_cleared))
    cleared = old_cleared + new_cleared * incidence
    gained = once(step * (seroconversion * cleared - leaving * (immune_0 + immune_1 * cleared)))

    sources = host.carriers | {NEW: incidence}
    carriers = {name: _of(terms, sources) for name, terms in passage.onward.items()}
    susceptible = host.susceptible + step * (cleared - incidence) - gained
    return Host(susceptible, host.immune + gained, carriers), incidence


def _of(terms: Terms, sources: Mapping[str, Array]) -> Array:
    found = [term * sources[name] for name, term in terms.items() if name in sources]
    return added(found) if found else jnp.zeros_like(next(iter(sources.values())))
