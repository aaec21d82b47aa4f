"""The quick way through a year: a few implicit steps of the flows in `equations.py`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hpvjax.models.lifecourse import cancer, infection, mixing
from hpvjax.models.lifecourse.conditions import Conditions
from hpvjax.models.lifecourse.grid import GRID, TYPES, summed
from hpvjax.models.lifecourse.infection import Flows, Outlook, Pathway
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.mixing import Exposure, Mixing
from hpvjax.models.lifecourse.state import Cohorts, Year
from hpvjax.numerics.fusion import once

YEARS = "years"
_NODES = 9


class Kinds(NamedTuple):
    """The ages whose rates differ: all of them, or one that is screened and one that is not."""

    screened: Bool[np.ndarray, " ages"] | None

    def pick(self, by_age: Array) -> Float[Array, "... kinds"]:
        if self.screened is None or by_age.shape[-1] == 1:
            return by_age
        return jnp.stack([by_age[..., f(self.screened)] for f in (np.argmin, np.argmax)], axis=-1)

    def spread(self, by_kind: Array) -> Float[Array, "... ages"]:
        if self.screened is None:
            return by_kind
        return (1.0 * self.screened) * by_kind[..., 1:] + (1.0 - self.screened) * by_kind[..., :1]


class Stepper(NamedTuple):
    pathway: Pathway
    per_year: int
    of_infection: Kinds
    of_cancer: Kinds

    @classmethod
    def of(cls, model: Inputs, now: Conditions, count: int) -> "Stepper":
        two, every = Kinds(GRID.overlap(model.screening_ages) > 0), Kinds(None)
        two = every if model.changes("birth", model.screening, model.missed) else two
        return cls(
            Pathway(model.history.stages, tuple(now.moves)),
            count,
            every if any(rate.shape[-1] > 1 for rate in now.moves.values()) else two,
            every if model.changes("birth", model.cancer) else two,
        )

    def ahead(self, model: Inputs, now: Conditions) -> tuple[Array | None, Array | None]:
        """What can be found beforehand and still fit in the cache, under `vmap` over `YEARS`."""
        table = maps = None
        if self.of_infection.screened is not None:
            readable = [model.infection, model.hiv] * isinstance(model.natural_history, str)
            table = self._table(now, steady=not model.changes(None, *readable))
        if self.of_cancer.screened is not None:
            maps = self._maps(now, steady=not model.cancer.changes())
        return table, maps

    def by_age(
        self, now: Conditions
    ) -> tuple[Float[Array, "terms lanes strata 1 ages"], cancer.Map]:
        return self._spread(self._table(now)), self._map(now, self._maps(now))

    def through_a_year(
        self, cohorts: Cohorts, now: Conditions, met: Mixing, held: Exposure | None, ahead: Any
    ) -> tuple[Cohorts, Year]:
        table, maps = ahead
        passages = self.pathway.passages(self._table(now) if table is None else table)
        # Term by term, or XLA takes each small loop for a large one and shares it between threads.
        passages, stages = jax.tree.map(self._spread, passages), self.pathway.stages
        map = self._map(now, self._maps(now) if maps is None else maps)

        def step(cohorts: Cohorts, held: Array | None) -> tuple[Cohorts, Year]:
            def exposure(outlook: Outlook) -> Array:
                found = met.anticipated(met.pooled(outlook)) if held is None else held
                return mixing.by_age(found)[:, :, None]

            hosts, _, flows = infection.advance(
                cohorts[:2], passages, now.risk, now.immunity, exposure, stages, 1 / self.per_year
            )
            cancers, events = cancer.advance(map, cohorts.cancers, once(onset(flows)))
            return Cohorts(hosts[0], hosts[1], cancers), self.counted(flows, events)

        cohorts, counted = jax.lax.scan(step, cohorts, held, length=self.per_year)
        return cohorts, jax.tree.map(summed, counted)

    def counted(self, flows: Flows, events: cancer.Events) -> Year:
        """One step's part of a year's events."""
        infections = jnp.stack([summed(summed(own, -2), -2) for own in flows.infections])
        treated = summed(summed(summed(flows.treated)))
        return Year(infections / self.per_year, treated / self.per_year, summed(events, 1))

    def _spread(self, terms: Array) -> Array:
        return self.of_infection.spread(terms)[..., None, :]

    def _map(self, now: Conditions, maps: Array) -> cancer.Map:
        return once(cancer.blended(self.of_cancer.spread(maps), now.tumour))

    def _table(self, now: Conditions, *, steady: bool = False) -> Array:
        rates, treating = jax.tree.map(self.of_infection.pick, (now.moves, now.usual.treating))
        table = functools.partial(self.pathway.table, rates, step=1 / self.per_year)
        return _interpolated(table, treating) if steady else table(treating)

    def _maps(self, now: Conditions, *, steady: bool = False) -> Array:
        tumour = now.tumour._replace(cure_kept=now.tumour.treated)
        tumour, finding = jax.tree.map(self.of_cancer.pick, (tumour, now.usual.finding))
        by_stratum = jax.vmap(functools.partial(cancer.maps, step=1 / self.per_year), (None, 0), -1)
        if not steady:
            return jax.vmap(by_stratum, -1, -1)(tumour, finding)
        alike = jax.tree.map(lambda by_kind: by_kind[..., 0], tumour)
        return _interpolated(lambda own: by_stratum(alike, own[0])[..., None, :], finding)


def _interpolated(exact: Callable[[Array], Array], rates: Float[Array, "strata kinds"]) -> Array:
    """`exact(rates)` for each year, from a polynomial through a few rates that serve all years.

    Only usual screening changes, and its effect is so smooth that the error is about 1e-14 at a
    screen in ten years, and 1e-9 at one a year.
    """
    bounded, nodes = rates / (rates + 2), (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    top = jnp.maximum(jax.lax.pmax(jnp.max(jax.lax.stop_gradient(bounded)), YEARS), 0.01)
    known = exact((2 * top * nodes / (1 - top * nodes))[None])
    others = ~np.eye(_NODES, dtype=bool)
    factors = (bounded[..., None, None] / top - nodes) / np.where(others, nodes[:, None] - nodes, 1)
    weights = functools.reduce(jnp.multiply, jnp.unstack(jnp.where(others, factors, 1.0), axis=-1))
    known = jnp.broadcast_to(known, (*known.shape[:-2], len(rates), _NODES))
    return jnp.einsum("skn,...sn->...sk", weights, known, precision="highest")


def onset(flows: Flows) -> Float[Array, "... types strata ages"]:
    return summed(flows.onset[..., : len(TYPES), :, :, :], -2)
