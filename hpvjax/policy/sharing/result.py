"""A supply shared between countries, beside simpler ways of sharing it."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hpvjax.core.errors import match_name
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result

OPTIMUM = "Optimum"
_CLOSE = 0.01


class Shares(NamedTuple):
    """One way of sharing, run in every country's full model."""

    coverage: Float[np.ndarray, "countries periods groups"]
    use: Float[np.ndarray, "countries periods"]
    averted: Float[np.ndarray, " countries"]


class Sharing(Result):
    """Which countries, groups and years get a scarce supply.

    Attributes:
        countries: Their names, in the order of the arrays.
        groups: Likewise.
        edges: The times between which coverage is level.
        prices: For each period, the harm that one more person or unit of money would avert.

    Examples:
        >>> models = {"A": hpv.models.TwoSex(), "B": hpv.models.TwoSex(beta_mf=4.0)}
        >>> shared = hpv.share(models, years=10, period=5, yearly_doses=50_000)
        >>> shared.coverage.shape, shared.gains["By population"] >= 0
        ((2, 2, 2), True)
    """

    countries: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    edges: np.ndarray
    prices: np.ndarray
    _plans: tuple[tuple[str, Shares], ...]
    _supply: np.ndarray
    _gap: float
    _limit: str = eqx.field(static=True)
    _effect: str = eqx.field(static=True)
    _models: tuple[Model, ...]
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def coverage(self) -> Float[np.ndarray, "countries periods groups"]:
        """The optimum."""
        return dict(self._plans)[OPTIMUM].coverage

    @property
    def averted(self) -> dict[str, float]:
        """By the optimum and by each simple rule, against no supply at all."""
        return {name: float(plan.averted.sum()) for name, plan in self._plans}

    @property
    def gains(self) -> dict[str, float]:
        """How much more the optimum averts than each rule, as a share of the rule's."""
        rules = self.averted
        best = rules.pop(OPTIMUM)
        return {name: best / own - 1 if own > 0 else np.nan for name, own in rules.items()}

    @property
    def converged(self) -> bool:
        """Whether the slopes promise less than 1% more."""
        return bool(self._gap <= _CLOSE * self.averted[OPTIMUM] + 1e-9)

    def programme_for(self, country: str) -> Programme:
        """One country's part of the optimum, without what happens there anyway."""
        own = self.coverage[self.countries.index(match_name("country", country, self.countries))]
        return Programme.piecewise(self.edges, coverage=dict(zip(self.groups, own.T, strict=True)))
