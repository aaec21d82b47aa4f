"""The result of `cost_effectiveness`."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.result import Result
from hpvjax.core.status import Status, explain
from hpvjax.policy.choices import check_amounts
from hpvjax.policy.economics.books import Books, Totals
from hpvjax.policy.economics.frontier import Frontier, frontier
from hpvjax.policy.economics.information import partial_values, unknowns_of
from hpvjax.solve.members import check_members

_AS_BEFORE: Any = object()


class Appraisal(Result):
    """Strategies by cost and effect. Figures are by strategy name, and means over an ensemble.

    Attributes:
        strategies: Their names. Differences are from the first.
        effect: The output whose fall is the benefit.
        years: The horizon.
        discount: The yearly discount rate.
        willingness_to_pay: The default for `net_benefit`, `best`, `acceptability` and `evpi`.
        lifetime: Whether effects are counted over whole lives, beyond `years`.

    Examples:
        >>> plans = {"None": hpv.Programme(), "Girls": hpv.Programme.constant(female=0.3)}
        >>> hpv.cost_effectiveness(hpv.models.TwoSex(), plans, years=10).best(100)
        'Girls'
    """

    strategies: tuple[str, ...] = eqx.field(static=True)
    _totals: Totals
    _weights: np.ndarray
    effect: str = eqx.field(static=True)
    years: float = eqx.field(static=True)
    discount: float = eqx.field(static=True)
    willingness_to_pay: float | None = eqx.field(static=True)
    lifetime: bool = eqx.field(static=True)
    _unknowns: dict[str, np.ndarray]
    _model: Model
    _cautions: tuple[str, ...] = eqx.field(static=True)
    _starts: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())
    _mixed: tuple[str, ...] = eqx.field(static=True, default=())
    """The strategies whose effect is not that of vaccination alone."""
    _books: Books | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls, names: Sequence[str], totals: Totals, members: Ensemble, *cautions: str, **terms: Any
    ) -> "Appraisal":
        status = np.max(totals.status, axis=1)
        check_members(status, members.weights)
        weights = np.asarray(members.weights, dtype=float)
        kept = (status == Status.OK) & (weights > 0)
        return cls(
            tuple(names),
            totals.among(kept),
            weights[kept] / weights[kept].sum() if kept.any() else np.ones(1),
            **terms,
            _unknowns={name: column[kept] for name, column in unknowns_of(members).items()},
            _model=members.model,
            _cautions=(*explain(status[0] if members.single else status), *cautions),
        )

    def repriced(
        self,
        *,
        cost: Any = _AS_BEFORE,
        prices: Mapping[str, float] = {},
        discount: float | None = None,
        willingness_to_pay: float | None = None,
    ) -> "Appraisal":
        """The same strategies on other terms, with no new simulation.

        Args:
            cost: As for `cost_effectiveness`.
            prices: The model's list prices, as `{"cancer_cost": 900, "test_costs[hpv]": 6}`.
            discount: The yearly rate.
            willingness_to_pay: The money that averting one unit of `effect` is worth.
        """
        books, discount = self._books, self.discount if discount is None else discount
        worth = self.willingness_to_pay if willingness_to_pay is None else willingness_to_pay
        assert books is not None
        terms = checked_terms(discount, worth)
        if cost is not _AS_BEFORE or prices:
            books = books.repriced(books.cost if cost is _AS_BEFORE else cost, prices)
        kept = (self._totals.status == Status.OK) & (np.asarray(books.members.weights) > 0)
        totals = books.totals(discount).among(kept)
        return dataclasses.replace(self, _totals=totals, _books=books, **terms)

    @property
    def ok(self) -> bool:
        """Whether every member ran under every strategy."""
        return bool(np.all(self._totals.status == Status.OK))

    @property
    def costs(self) -> dict[str, float]:
        """Discounted cost of every item."""
        return self._named(self._weights @ self._cost)

    @property
    def averted(self) -> dict[str, float]:
        """Discounted effect averted."""
        return self._named(self._weights @ self._averted)

    @property
    def icers(self) -> dict[str, float | None]:
        """Extra cost per unit averted, against the next cheaper efficient strategy.

        `None` for the cheapest, and for any that is dominated.
        """
        return self._named(self._frontier.icers)

    @property
    def dominance(self) -> dict[str, str]:
        """`"efficient"`, `"dominated"` by one other, or `"extendedly dominated"` by a mix."""
        return dict(zip(self.strategies, self._frontier.verdicts, strict=True))

    def number_needed(self, output: str | None = None) -> dict[str, float | None]:
        """Extra people vaccinated for each case averted, undiscounted. `None` if none is.

        It is `None` too for a strategy whose screening or treatment differs from the comparator's.

        `output` is cancers where the model has them, and otherwise infections.
        """
        return self._needed(self._totals.doses, output)

    def per_thousand(self, output: str | None = None) -> dict[str, float | None]:
        """Cases averted for each 1,000 more people vaccinated, undiscounted, as Gavi reports."""
        return {name: n and 1000 / n for name, n in self.number_needed(output).items()}

    def doses_needed(self, output: str | None = None) -> dict[str, float | None]:
        """As `number_needed`, but counting each dose of a course."""
        return self._needed(self._totals.injections, output)

    def net_benefit(self, willingness_to_pay: float | None = None) -> dict[str, float]:
        """The worth of what is averted, less the extra cost."""
        return self._named(self._weights @ self._net(self._worth(willingness_to_pay)))

    def best(self, willingness_to_pay: float | None = None) -> str | None:
        """The strategy with the highest expected net benefit. `None` if every run failed."""
        net = self._weights @ self._net(self._worth(willingness_to_pay))
        return self.strategies[int(np.argmax(net))] if np.all(np.isfinite(net)) else None

    def acceptability(self, willingness_to_pay: ArrayLike | None = None) -> dict[str, np.ndarray]:
        """The probability that each has the highest net benefit, at one value or at many."""
        net = self._net(self._worth(willingness_to_pay))
        winners = net == net.max(axis=-1, keepdims=True)
        shares = self._weights @ (winners / np.maximum(winners.sum(axis=-1, keepdims=True), 1))
        return dict(zip(self.strategies, np.moveaxis(shares, -1, 0), strict=True))

    def evpi(self, willingness_to_pay: ArrayLike | None = None) -> np.ndarray:
        """The expected value of perfect information: the most that certainty would be worth."""
        net = self._net(self._worth(willingness_to_pay))
        return np.min(self._weights @ (net.max(axis=-1, keepdims=True) - net), axis=-1)

    def evppi(self, willingness_to_pay: ArrayLike | None = None) -> dict[str, Any]:
        """What knowing each unknown alone would be worth, the most valuable first.

        It is 0 for one that could not change the choice, or whose influence is lost in the noise.
        """
        net = self._net(self._worth(willingness_to_pay))
        return partial_values(self._unknowns, net, self._weights)

    @property
    def _uncertain(self) -> bool:
        return len(self._weights) > 1

    @property
    def _cost(self) -> np.ndarray:
        return np.sum(list(self._totals.costs.values()), axis=0)

    @property
    def _extra_cost(self) -> np.ndarray:
        return self._cost - self._cost[:, :1]

    @property
    def _averted(self) -> np.ndarray:
        return self._totals.burden[:, :1] - self._totals.burden

    @property
    def _frontier(self) -> Frontier:
        return frontier(self._weights @ self._extra_cost, self._weights @ self._averted)

    def _needed(self, given: np.ndarray, output: str | None) -> dict[str, float | None]:
        harms, output = self._totals.harms, output or self._model.harms().cases
        if output not in harms:
            raise InputError(f"Cannot count '{output}' averted. Choose from: {', '.join(harms)}.")
        extra, averted = -self._fall(given), self._fall(harms[output])
        usable = (extra > 0) & (averted > 0) & ~np.isin(self.strategies, self._mixed)
        return self._named(np.where(usable, extra, np.nan) / np.where(usable, averted, 1))

    def _fall(self, values: np.ndarray) -> np.ndarray:
        return self._weights @ (values[:, :1] - values)

    def _worth(self, willingness_to_pay: ArrayLike | None) -> np.ndarray:
        worth = self.willingness_to_pay if willingness_to_pay is None else willingness_to_pay
        if worth is None or not np.all(np.asarray(worth) >= 0):
            raise InputError(
                "Give willingness_to_pay: the money, at least 0, that each unit averted is worth."
            )
        return np.asarray(worth, dtype=float)

    def _net(self, worth: np.ndarray) -> np.ndarray:
        """Net benefit, with axes of `worth`, member and strategy."""
        return worth[..., None, None] * self._averted - self._extra_cost

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        plain = [None if np.isnan(value) else value for value in values.tolist()]
        return dict(zip(self.strategies, plain, strict=True))


def checked_terms(discount: Any, worth: Any) -> dict[str, Any]:
    """As an appraisal holds them."""
    if not isinstance(discount, numbers.Real) or not 0 <= float(discount) < 1:
        raise InputError(f"discount is {discount!r}, but must be from 0 to 1. For 3%, write 0.03.")
    check_amounts(willingness_to_pay=worth)
    worth = None if worth is None else float(worth)
    return {"discount": float(discount), "willingness_to_pay": worth}
