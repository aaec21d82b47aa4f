"""The state of the whole population, and a year's events."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.models.lifecourse.grid import TYPES, added, summed
from hpvjax.models.lifecourse.ledger import Record
from hpvjax.models.lifecourse.other_diseases import Past
from hpvjax.models.lifecourse.protection import LAPSED, NEVER, Course, Statuses
from hpvjax.models.lifecourse.stages import INFECTIOUS, Stage, named
from hpvjax.models.lifecourse.strata import HivShares

Cells = Float[Array, "status lanes strata activity ages"]
"""Shares of each cohort of one sex."""
Cancers = Float[Array, "compartments types strata ages"]
"""Undiagnosed at three stages, uncured at the same, cured, and dead who would have been alive."""


class Host(NamedTuple):
    """One sex. The rest of a cohort of women has had cancer of this type."""

    susceptible: Cells
    immune: Cells
    carriers: dict[str, Cells]
    """By the name of their stage."""

    def map(self, change: Callable[[Array], Array]) -> "Host":
        return jax.tree.map(change, self)

    def at(self, stages: Sequence[str]) -> Cells:
        own = [self.carriers[name] for name in stages if name in self.carriers]
        return added(own) if own else jnp.zeros_like(self.immune)

    def carrying(self, stages: Sequence[str]) -> Float[Array, "lanes strata activity ages"]:
        """Those at any of these stages, vaccinated or not."""
        return summed(self.at(stages))

    def with_statuses(self, held: tuple[int, ...], wanted: tuple[int, ...]) -> "Host":
        """Any that are added are empty."""

        def widened(own: Cells) -> Cells:
            known = dict(zip(held, jnp.unstack(own, axis=-5), strict=True))
            return jnp.stack([known.get(status, 0 * known[NEVER]) for status in wanted], axis=-5)

        return self if held == wanted else self.map(widened)


class Cohorts(NamedTuple):
    women: Host
    men: Host
    cancers: Cancers


ByGrade = Float[Array, "*members types status sex activity nodes"]


class Grades(NamedTuple):
    """Statuses are never vaccinated, protected, no longer protected, and then other courses'.

    Those whose infection is latent count as immune.
    """

    susceptible: ByGrade
    immune: ByGrade
    infected: ByGrade
    cin2: ByGrade
    cin3: ByGrade


class State(eqx.Module):
    """Every cohort on its birthday, from 9 to 100."""

    cohorts: Cohorts
    record: Record
    acquired: Float[Array, "types ages"]
    """Infections for each woman in the year just ended."""
    stages: tuple[Stage, ...] = eqx.field(static=True)
    statuses: Statuses = eqx.field(static=True)
    courses: tuple[Course, ...] = eqx.field(static=True, default=())
    """Those that people hold besides the model's own."""
    found: Float[Array, "types strata ages"] | None = None
    """The cancers that screens at given ages found in the year just ended."""
    hiv: HivShares | None = None
    others: Past | None = None
    year: int | None = eqx.field(static=True, default=None)
    """The calendar year that begins now. A steady state has none."""

    @property
    def infection(self) -> Grades:
        """By grade, whatever the stages and strata."""
        every = (NEVER, 1, LAPSED, *range(2, 2 + len(self.courses)))
        by_sex = []
        for host, held in zip(self.cohorts[:2], self.statuses, strict=True):
            host = host.with_statuses(held, every)
            latent, *rest = (host.at(named(self.stages, own)) for own in ("latent", *INFECTIOUS))
            by_sex.append(jnp.stack([host.susceptible, host.immune + latent, *rest]).sum(axis=-3))
        return Grades(*jnp.stack(by_sex, axis=-3).swapaxes(-4, -5)[..., : len(TYPES), :, :, :, :])

    @property
    def cancer(self) -> Float[Array, "*members types compartments nodes"]:
        return self.cohorts.cancers.sum(axis=-2).swapaxes(-2, -3)

    @property
    def unvaccinated(self) -> Float[Array, "*members sex nodes"]:
        return self.record.held[..., 0, :, :, :].sum(axis=-2)

    def set_apart(self, own: Course, maker: int) -> "State":
        """With every course so far marked as that `maker`'s, and the model's own left empty."""
        statuses = tuple(tuple(s + (s > NEVER) for s in held) for held in self.statuses)
        held, clock = self.record
        record = Record(
            jnp.concatenate([held[:1], 0 * held[:1], held[1:]]),
            None if clock is None else jnp.concatenate([0 * clock[:1], clock]),
        )
        courses = tuple(
            c._replace(maker=maker) if c.maker is None else c for c in (own, *self.courses)
        )
        return dataclasses.replace(self, statuses=statuses, record=record, courses=courses)


class Year(NamedTuple):
    """What happened to each cohort in one year."""

    infections: Float[Array, "*years sex lanes ages"]
    treated: Float[Array, "*years ages"]
    """For precancer, in usual care."""
    events: Float[Array, "*years events strata ages"]
    """Cases of cancer, diagnoses, deaths and years of life lost."""
