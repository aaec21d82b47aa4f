"""Screening at given ages, therapeutic vaccination and cancer treatment: their effect and use.

The first two happen as a year begins, to the women who are then of those ages.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.levers import Lever
from hpvjax.core.model import Outputs
from hpvjax.core.products import TESTS, ScreeningTest
from hpvjax.core.uptake import capped
from hpvjax.models.lifecourse import items, ledger, plan, strata
from hpvjax.models.lifecourse.grid import added, summed
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.screening import Screens

Women = Float[Array, "strata #ages"]
ByCondition = Float[Array, "conditions #ages"]
SERVICES = ("tests", "treatments", "overtreatments")
_KINDS = ("screening", "therapeutic_vaccination", "treatment")


class Effects(NamedTuple):
    """What services do in a year. `None` where there are none of a kind."""

    cleared: Float[Array, "grades #lanes strata ages"] | None
    found: Women | None
    """The share of undiagnosed cancers that screens find."""
    treated: Women | None
    """The share of diagnosed cancers that are treated."""


class Services(NamedTuple):
    """Each intervention with the share of women whom it reaches in one year."""

    screens: list[tuple[Lever, Women]]
    therapies: list[tuple[Lever, Women]]
    treatments: list[tuple[Lever, Women]]
    """Each with what it adds to the share of cancers that are treated."""

    t: ArrayLike

    @classmethod
    def of(cls, model: Inputs, levers: Sequence[Lever], t: ArrayLike) -> "Services":
        screens, therapies, treatments = ([own for own in levers if own.kind == k] for k in _KINDS)
        reached = _reached(model, screens, t), _reached(model, therapies, t)
        return cls(*reached, _newly_treated(model, treatments, t), t)

    def effects(self, model: Inputs) -> Effects:
        left, found, treated, year = [], None, None, model.year_at(self.t)
        if self.screens:
            tests = model.screening.by_age(year)
            ends = added(share * pathway(tests, own)[1][:, None] for own, share in self.screens)
            found = ends[-1]
            left.append(1 - (ends[1:-1] * tests.success[:, None])[:, None])
        if self.therapies:
            now = model.protection.by_age(year)
            types = jnp.pad(now.therapeutic_types, ((0, int(model.warts)), (0, 0)))
            efficacy = (now.therapeutic_efficacy[:, None] * types)[:, :, None]
            left.append(1 - efficacy * added(share for _, share in self.therapies))
        if self.treatments:
            treated = model.cancer.by_age(year).treated + added(s for _, s in self.treatments)
        return Effects(1 - functools.reduce(jnp.multiply, left) if left else None, found, treated)

    def use(
        self,
        model: Inputs,
        levers: Sequence[Lever],
        women: Float[Array, "conditions strata ages"],
        diagnoses: Women,
    ) -> tuple[list[Array], Outputs]:
        """Each of `items.of_services`, from the numbers of women by their worst condition."""
        counts, totals = [], dict.fromkeys(SERVICES, jnp.zeros(()))
        shares = {kind: iter(own) for kind, own in zip(_KINDS, self[:3], strict=True)}
        for lever in (own for own in levers if own.kind in shares):
            share = next(shares[lever.kind])[1]
            reached = summed(women * share, 1)
            given = [jnp.sum(diagnoses * share if lever.kind == "treatment" else reached)]
            if lever.kind == "screening":
                ends = pathway(model.screening.by_age(model.year_at(self.t)), lever)
                triaged, treated = (jnp.sum(reached * own, axis=1) for own in ends)
                given += [summed(treated[:-1]), summed(triaged)]
                totals["tests"] += given[0] + given[2]
                totals["treatments"] += given[1]
                totals["overtreatments"] += summed(treated[:2])
            counts += given[: len(items.of_service(lever, 0))]
        return counts, totals


def pathway(tests: Screens, lever: Lever) -> tuple[ByCondition, ByCondition]:
    """The shares of screened women who have a triage test, and who reach treatment."""
    test, triage = lever.service.test, lever.service.triage
    kept = 1 - lever.terms["lost"] if "lost" in lever.terms else tests.followed_up
    referred = _positivity(tests, test) * kept
    if triage is None:
        return 0 * referred, referred
    return referred, referred * _positivity(tests, triage) * kept


def _positivity(tests: Screens, test: ScreeningTest | None) -> ByCondition:
    assert test is not None
    if test.positivity is None:
        return tests.positivity[list(TESTS).index(test.name)]
    return jnp.array([[share] for _, share in test.positivity])


def _reached(model: Inputs, levers: Sequence[Lever], t: Any) -> list[tuple[Lever, Women]]:
    asked = [
        capped(lever.by_year(t[None])[0] * plan.cells(model, t, lever.service)[0], 1.0)
        for lever in levers
    ]
    return list(zip(levers, ledger.within(asked, 1.0), strict=True)) if levers else []


def _newly_treated(model: Inputs, levers: Sequence[Lever], t: Any) -> list[tuple[Lever, Women]]:
    """Each goes a part of the way from the share treated anyway to its own goal.

    The goals cut the untreated into layers. A layer is treated as far as the furthest of the levers
    whose goal lies above it has got, and the one with the lowest goal pays first.
    """
    if not levers:
        return []
    anyway = model.cancer.by_age(model.year_at(t)).treated
    goals = jnp.stack([lever.terms["most"] for lever in levers])
    tops = jnp.sort(goals) if len(levers) > 1 else goals
    layers = jnp.diff(capped(tops[:, None] - anyway, 1.0), axis=0, prepend=0)
    progress = jnp.concatenate([lever.by_year(t[None]) for lever in levers])
    progress = (progress / jnp.where(goals > 0, goals, 1.0))[:, None] * (tops <= goals[:, None])
    asked = []
    for place, goal in enumerate(goals):
        sooner = (goals < goal) | ((goals == goal) & (np.arange(len(levers)) < place))
        done = jnp.max(jnp.where(sooner[:, None], progress, 0.0), axis=0)
        gain = summed(capped(progress[place] - done, 1.0)[:, None] * layers)
        asked.append(gain * strata.reach(model, t))
    return list(zip(levers, ledger.within(asked, 1 - anyway), strict=True))
