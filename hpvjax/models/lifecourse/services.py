"""Screening at given ages, therapeutic vaccination and cancer treatment: their effect and cost.

The first two happen as a year begins, to the women who are then of those ages.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpvjax.core.interventions import TESTS
from hpvjax.core.levers import Lever
from hpvjax.core.uptake import capped
from hpvjax.models.lifecourse import cancer, ledger, strata
from hpvjax.models.lifecourse.grid import added
from hpvjax.models.lifecourse.inputs import Inputs

Women = Float[Array, "*years strata ages"]
ByCondition = Float[Array, " conditions"]
ITEMS = ("vaccination", "tests", "precancer", "cancer", "therapeutic")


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
        def of_kind(kind: str) -> list[Lever]:
            return [lever for lever in levers if lever.kind == kind]

        return cls(
            _reached(model, of_kind("screening"), years),
            _reached(model, of_kind("therapeutic_vaccination"), years),
            _newly_treated(model, of_kind("treatment"), years),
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
            treated = cancer.treated(model)[None, None] + added(s for _, s in self.treatments)
        return Effects(1 - functools.reduce(jnp.multiply, left) if left else None, found, treated)

    def use(
        self, model: Inputs, women: Float[Array, "years conditions strata ages"], diagnoses: Women
    ) -> dict[str, Float[Array, " years"]]:
        """What is given and spent, from the numbers of women by their worst condition."""
        totals = dict.fromkeys(
            ("tested", "treated", "overtreated", *ITEMS[1:]), jnp.zeros(len(women))
        )
        for lever, share in self.screens:
            screened = jnp.sum(women * share[:, None], axis=(2, 3))
            triaged, treated = (screened * own[None] for own in pathway(model, lever))
            first, second = (model.test_costs[TESTS.index(t or "hpv")] for t in lever.service[-2:])
            screens, again = jnp.sum(screened, axis=1), jnp.sum(triaged, axis=1)
            totals["tested"] += screens + again
            totals["tests"] += screens * lever.terms.get("price", first) + again * second
            totals["treated"] += jnp.sum(treated[:, :-1], axis=1)
            totals["overtreated"] += jnp.sum(treated[:, :2], axis=1)
        totals["precancer"] = totals["treated"] * model.precancer_cost
        for lever, share in self.therapies:
            price = lever.terms.get("price", model.therapeutic_cost)
            totals["therapeutic"] += price * jnp.sum(women * share[:, None], axis=(1, 2, 3))
        for lever, share in self.treatments:
            price = lever.terms.get("price", model.cancer_cost)
            totals["cancer"] += price * jnp.sum(diagnoses * share, axis=(1, 2))
        return totals


def pathway(model: Inputs, lever: Lever) -> tuple[ByCondition, ByCondition]:
    """The shares of screened women who have a triage test, and who reach treatment."""
    test, triage = lever.service.test, lever.service.triage
    kept = 1 - lever.terms["lost"] if "lost" in lever.terms else model.treatment_coverage
    referred = model.test_positivity[TESTS.index(test or "hpv")] * kept
    if triage is None:
        return 0 * referred, referred
    return referred, referred * model.test_positivity[TESTS.index(triage)] * kept


def _reached(
    model: Inputs, levers: Sequence[Lever], years: np.ndarray
) -> list[tuple[Lever, Women]]:
    """Each is served in turn, so that none displaces an earlier one."""
    found: list[tuple[Lever, Women]] = []
    for lever in levers:
        asked = capped(lever.by_year(years)[:, None, None] * ledger.cells(model, lever)[:1], 1.0)
        found.append((lever, ledger.within(asked, 1 - sum(share for _, share in found))))
    return found


def _newly_treated(
    model: Inputs, levers: Sequence[Lever], years: np.ndarray
) -> list[tuple[Lever, Women]]:
    """Each goes a part of the way from today's share to its own goal.

    The goals cut the untreated into layers. Each lever treats its part of what is left in every
    layer below its goal, so the total is the same in any order.
    """
    if not levers:
        return []
    today, goals = cancer.treated(model), jnp.stack([lever.terms["most"] for lever in levers])
    tops = jnp.sort(goals) if len(levers) > 1 else goals
    left = jnp.diff(capped(tops[:, None] - today[None], 1.0), axis=0, prepend=0)[None]
    found: list[tuple[Lever, Women]] = []
    for lever, goal in zip(levers, goals, strict=True):
        progress = lever.by_year(years) / jnp.where(goal > 0, goal, 1.0)
        taken = left * jnp.outer(progress, tops <= goal)[..., None]
        left -= taken
        asked = jnp.sum(taken, axis=1, keepdims=True) * strata.reach(model)[None, :, None]
        room = 1 - today[None, None] - sum(share for _, share in found)
        found.append((lever, ledger.within(asked, room)))
    return found
