"""Screening at given ages, therapeutic vaccination and cancer treatment: their effect and use.

The first two happen as a year begins, to the women who are then of those ages.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpvjax.core.levers import Lever
from hpvjax.core.model import Outputs
from hpvjax.core.products import ScreeningTest
from hpvjax.core.uptake import capped
from hpvjax.models.lifecourse import items, ledger, plan, strata
from hpvjax.models.lifecourse.grid import added
from hpvjax.models.lifecourse.inputs import Inputs

Women = Float[Array, "*years strata #ages"]
ByCondition = Float[Array, " conditions"]
SERVICES = ("tests", "treatments", "overtreatments")
_KINDS = ("screening", "therapeutic_vaccination", "treatment")


class Effects(NamedTuple):
    """What services do in each year. `None` where there are none of a kind."""

    cleared: Float[Array, "*years grades #lanes strata ages"] | None
    found: Women | None
    """The share of undiagnosed cancers that screens find."""
    treated: Women | None
    """The share of diagnosed cancers that are treated."""


class Services(NamedTuple):
    """Each intervention with the share of women whom it reaches."""

    screens: list[tuple[Lever, Women]]
    therapies: list[tuple[Lever, Women]]
    treatments: list[tuple[Lever, Women]]
    """Each with what it adds to the share of cancers that are treated."""

    @classmethod
    def of(
        cls, model: Inputs, levers: Sequence[Lever], years: Int[np.ndarray, " years"]
    ) -> "Services":
        screens, therapies, treatments = ([own for own in levers if own.kind == k] for k in _KINDS)
        return cls(
            _reached(model, screens, years),
            _reached(model, therapies, years),
            _newly_treated(model, treatments, years),
        )

    def effects(self, model: Inputs) -> Effects:
        left, found, treated = [], None, None
        if self.screens:
            ends = added(
                share[:, None] * pathway(model, lever)[1][None, :, None, None]
                for lever, share in self.screens
            )
            found = ends[:, -1]
            left.append(
                1 - (ends[:, 1:-1] * model.treatment_success[None, :, None, None])[:, :, None]
            )
        if self.therapies:
            types = jnp.pad(model.therapeutic_types, (0, int(model.warts)))
            efficacy = jnp.outer(model.therapeutic_efficacy, types)[None, :, :, None, None]
            left.append(1 - efficacy * added(share for _, share in self.therapies)[:, None, None])
        if self.treatments:
            treated = model.treatment_access + added(s for _, s in self.treatments)
        return Effects(1 - functools.reduce(jnp.multiply, left) if left else None, found, treated)

    def use(
        self,
        model: Inputs,
        levers: Sequence[Lever],
        women: Float[Array, "years conditions strata ages"],
        diagnoses: Women,
    ) -> tuple[items.Counts, Outputs]:
        """What is given, from the numbers of women by their worst condition."""
        counts, totals = items.Counts(), dict.fromkeys(SERVICES, jnp.zeros(len(women)))
        shares = {kind: iter(own) for kind, own in zip(_KINDS, self, strict=True)}
        for place, lever in ((i, own) for i, own in enumerate(levers) if own.kind in shares):
            share = next(shares[lever.kind])[1]
            reached = jnp.sum(women * share[:, None], axis=(2, 3))
            given = [jnp.sum(reached, axis=1)]
            if lever.kind == "treatment":
                given = [jnp.sum(diagnoses * share, axis=(1, 2))]
            elif lever.kind == "screening":
                triaged, treated = (reached * own[None] for own in pathway(model, lever))
                given += [jnp.sum(treated[:, :-1], axis=1), jnp.sum(triaged, axis=1)]
                totals["tests"] += given[0] + given[2]
                totals["treatments"] += given[1]
                totals["overtreatments"] += jnp.sum(treated[:, :2], axis=1)
            counts += zip(items.of_service(lever, place), given, strict=False)
        return counts, totals


def pathway(model: Inputs, lever: Lever) -> tuple[ByCondition, ByCondition]:
    """The shares of screened women who have a triage test, and who reach treatment."""
    test, triage = lever.service.test, lever.service.triage
    kept = 1 - lever.terms["lost"] if "lost" in lever.terms else model.treatment_coverage
    referred = _positivity(model, test) * kept
    if triage is None:
        return 0 * referred, referred
    return referred, referred * _positivity(model, triage) * kept


def _positivity(model: Inputs, test: ScreeningTest | None) -> ByCondition:
    assert test is not None
    if test.positivity is None:
        return model.value(f"test_positivity[{test}]")
    return jnp.array([share for _, share in test.positivity])


def _reached(
    model: Inputs, levers: Sequence[Lever], years: np.ndarray
) -> list[tuple[Lever, Women]]:
    asked = [
        capped(lever.by_year(years)[:, None, None] * plan.cells(model, lever.service)[:1], 1.0)
        for lever in levers
    ]
    return list(zip(levers, ledger.within(asked, 1.0), strict=True)) if levers else []


def _newly_treated(
    model: Inputs, levers: Sequence[Lever], years: np.ndarray
) -> list[tuple[Lever, Women]]:
    """Each goes a part of the way from today's share to its own goal.

    The goals cut the untreated into layers. A layer is treated as far as the furthest of the levers
    whose goal lies above it has got, and the one with the lowest goal pays first.
    """
    if not levers:
        return []
    today, goals = model.treatment_access, jnp.stack([lever.terms["most"] for lever in levers])
    tops = jnp.sort(goals) if len(levers) > 1 else goals
    layers = jnp.diff(capped(tops - today, 1.0), prepend=0)
    progress = jnp.stack([lever.by_year(years) for lever in levers])
    progress = (progress / jnp.where(goals > 0, goals, 1.0)[:, None])[..., None]
    progress *= (tops[None] <= goals[:, None])[:, None]
    asked = []
    for place, goal in enumerate(goals):
        sooner = (goals < goal) | ((goals == goal) & (np.arange(len(levers)) < place))
        done = jnp.max(jnp.where(sooner[:, None, None], progress, 0.0), axis=0)
        gain = jnp.sum(capped(progress[place] - done, 1.0) * layers[None], axis=1)
        asked.append(gain[:, None, None] * strata.reach(model)[None, :, None])
    return list(zip(levers, ledger.within(asked, 1 - today), strict=True))
