"""The state of the whole population, and the parts of it that are reported."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.models.lifecourse.grid import TYPES
from hpvjax.models.lifecourse.infection import INFECTIOUS, POOLS, Flows, Shares
from hpvjax.models.lifecourse.ledger import Record
from hpvjax.models.lifecourse.other_diseases import Past
from hpvjax.models.lifecourse.protection import Course
from hpvjax.models.lifecourse.stages import Stage, among
from hpvjax.models.lifecourse.strata import Hiv

Cells = Float[Array, "*members types status sex activity nodes"]


class Infection(NamedTuple):
    """Shares of a cohort of one sex. The rest of the cohort has had cancer of this type.

    Those whose infection is latent count as immune.
    """

    susceptible: Cells
    immune: Cells
    infected: Cells
    cin2: Cells
    cin3: Cells


class State(eqx.Module):
    """Every cohort on its birthday, from 9 to 100."""

    shares: Float[Array, "rows lanes status strata activity nodes"]
    cancers: Float[Array, "types compartments strata nodes"]
    record: Record
    acquired: Float[Array, "types ages"]
    """Infections for each woman in the year just ended."""
    stages: tuple[Stage, ...] = eqx.field(static=True)
    courses: tuple[Course, ...] = eqx.field(static=True, default=())
    """Those that people hold besides the model's own."""
    found: Float[Array, "types strata ages"] | None = None
    """The cancers that screens at given ages found in the year just ended."""
    hiv: Hiv | None = None
    others: Past | None = None
    year: int | None = eqx.field(static=True, default=None)
    """The calendar year that begins now. A steady state has none."""

    @property
    def infection(self) -> Infection:
        """`shares` by grade, whatever the stages and strata."""
        grades = ("", "latent", *INFECTIOUS)
        sums = np.concatenate([among(self.stages, grade) for grade in grades])
        sums = np.hstack([np.eye(len(sums), POOLS), sums]).reshape(len(grades), 2, -1)
        shares = self.shares[..., : len(TYPES), :, :, :, :]
        return Infection(*jnp.einsum("gsr,...rtvkan->g...tvsan", sums, shares))

    @property
    def cancer(self) -> Float[Array, "*members types compartments nodes"]:
        return self.cancers.sum(axis=-2)

    @property
    def unvaccinated(self) -> Float[Array, "*members sex nodes"]:
        return self.record.held[..., 0, :, :, :].sum(axis=-2)

    def set_apart(self, own: Course, maker: int) -> "State":
        """With every course so far marked as that `maker`'s, and the model's own left empty."""
        never, protected, lapsed, rest = jnp.split(self.shares, [1, 2, 3], axis=2)
        shares = jnp.concatenate([never, 0 * protected, lapsed, protected, rest], axis=2)
        held, clock = self.record
        record = Record(
            jnp.concatenate([held[:1], 0 * held[:1], held[1:]]),
            None if clock is None else jnp.concatenate([0 * clock[:1], clock]),
        )
        courses = tuple(
            c._replace(maker=maker) if c.maker is None else c for c in (own, *self.courses)
        )
        return dataclasses.replace(self, shares=shares, record=record, courses=courses)


class Snapshot(NamedTuple):
    """The parts of a state that are reported."""

    carriers: Float[Array, "*years 4 types strata activity nodes"]
    """Infectious women, infectious men, women with precancer and women with CIN3."""
    cancers: Float[Array, "*years types compartments strata nodes"]
    unvaccinated: Float[Array, "*years sex nodes"]
    found: Float[Array, "*years types strata ages"] | None
    hiv: Hiv | None


class Year(NamedTuple):
    """What happened to each cohort in one year."""

    infections: Float[Array, "*years sex ages"]
    by_type: Float[Array, "*years sex lanes ages"]
    treated: Float[Array, "*years ages"]
    events: Float[Array, "*years events strata ages"]

    @classmethod
    def of(cls, flows: Flows, events: Float[Array, "types events strata ages"]) -> "Year":
        by_type = flows.infections.sum(axis=2)
        treated = flows.treated.sum(axis=(0, 1))
        return cls(by_type[:, : len(TYPES)].sum(axis=1), by_type, treated, events.sum(axis=0))


def carriers(stages: tuple[Stage, ...], shares: Shares) -> Array:
    lesions = among(stages, "cin2", "cin3")[0], among(stages, "cin3")[0]
    sums = np.array([*among(stages, *INFECTIOUS), *lesions], dtype=float)
    carrying = jnp.sum(shares[POOLS:, : len(TYPES)], axis=2)
    return jnp.tensordot(sums, carrying, axes=1, precision="highest")


def snapshot(state: State) -> Snapshot:
    carrying = carriers(state.stages, state.shares)
    return Snapshot(carrying, state.cancers, state.unvaccinated, state.found, state.hiv)
