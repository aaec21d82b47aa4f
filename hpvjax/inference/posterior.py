"""Posterior draws, and whether they can be trusted."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np

from hpvjax.core.charts import Chart, Series, Table
from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.result import Labelled, Result
from hpvjax.core.wording import number

_MIXED = 1.05
_WELL_MIXED = 1.01
_FEWEST_EFFECTIVE = 100
_DIVERGENT_SHARE = 0.02
# The share of Laplace draws that stay effective when weighted by the true posterior.
_LAPLACE_ROUGH, _LAPLACE_WRONG = 0.5, 0.05
_PAIRS_SHOWN = 3


class Posterior(Result):
    """Parameter sets drawn from the posterior.

    Attributes:
        method: `"laplace"` or `"nuts"`.
        draws: For each parameter, an array of chains by draws.
        r_hat: Rank-normalised split R-hat for each parameter (NUTS only).
        effective_draws: The bulk effective sample size for each parameter (NUTS only).
        divergent: Which transitions diverged (NUTS only).
        efficiency: How well the Laplace approximation matches the posterior, from 0 to 1.
        predictive: For each row of the data, where 95% of new surveys would fall.
    """

    method: str = eqx.field(static=True)
    draws: dict[str, np.ndarray]
    predictive: np.ndarray
    _centre: Model
    r_hat: dict[str, float] | None = None
    effective_draws: dict[str, float] | None = None
    divergent: np.ndarray | None = None
    efficiency: float | None = None

    @property
    def ensemble(self) -> Ensemble:
        """The draws as models, for `simulate`, `allocate` and `optimise`."""
        columns = {name: values.ravel() for name, values in self.draws.items()}
        drawn = Ensemble.from_values(self._centre, columns)
        return Ensemble(drawn.batches, drawn.weights, self._centre)

    @property
    def reliable(self) -> bool:
        """Whether the diagnostics allow the draws to be summarised."""
        return not self._faults()

    def intervals(self, probability: float = 0.95) -> dict[str, tuple[float, float]]:
        """Central credible intervals."""
        levels = [(1 - probability) / 2, (1 + probability) / 2]
        return {name: tuple(np.quantile(v, levels).tolist()) for name, v in self.draws.items()}

    def to_arviz(self) -> Any:
        """The draws for ArviZ, which comes with the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ: install hpvjax with its arviz extra.") from None
        groups: dict[str, Any] = {"posterior": self.draws}
        if self.divergent is not None:
            groups["sample_stats"] = {"diverging": self.divergent}
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def _worst(self) -> tuple[float, float, int]:
        r_hat = np.nan_to_num(list((self.r_hat or {"": 1.0}).values()), nan=np.inf, posinf=np.inf)
        effective = np.nan_to_num(
            list((self.effective_draws or {"": np.inf}).values()), posinf=np.inf
        )
        return (
            float(r_hat.max()),
            float(effective.min()),
            0 if self.divergent is None else int(self.divergent.sum()),
        )

    def _faults(self) -> list[str]:
        r_hat, effective, divergences = self._worst()
        faults = []
        if r_hat > _MIXED or effective < _FEWEST_EFFECTIVE:
            faults.append(
                f"The chains did not mix (R-hat {number(r_hat)}, {effective:.0f} effective draws), "
                "so no intervals are given. Take more draws and warmup, or give tighter priors."
            )
        if divergences > _DIVERGENT_SHARE * self._count():
            faults.append(
                f"{divergences:,} transitions diverged, so the sampler missed part of the "
                "posterior and no intervals are given. Give priors, or fit fewer parameters."
            )
        if self.efficiency is not None and not self.efficiency >= _LAPLACE_WRONG:
            faults.append(
                "The posterior is far from the normal shape that the Laplace approximation "
                'assumes, so no intervals are given. Use posterior="nuts", with priors.'
            )
        return faults

    def cautions(self) -> list[str]:
        if faults := self._faults():
            return faults
        r_hat, _, divergences = self._worst()
        doubts = (
            (
                r_hat > _WELL_MIXED,
                f"The chains agree only roughly (R-hat {r_hat:.3f}). Take more draws.",
            ),
            (
                divergences > 0,
                f"{divergences} transition(s) diverged, so the tails may be a little off.",
            ),
            (
                (self.efficiency or 1) < _LAPLACE_ROUGH,
                'The Laplace approximation is rough here. Check it with posterior="nuts".',
            ),
        )
        return [text for applies, text in doubts if applies]

    def summary(self) -> dict[str, Any]:
        figures = {"method": self.method, "draws": self._count(), "reliable": self.reliable}
        if self.reliable:
            figures["means"] = {name: float(values.mean()) for name, values in self.draws.items()}
        if self.method == "laplace":
            return figures | {"efficiency": self.efficiency}
        diagnostics = {"r_hat": self.r_hat, "effective_draws": self.effective_draws}
        return figures | diagnostics | {"divergences": self._worst()[2]}

    def describe(self) -> list[str]:
        r_hat, effective, divergences = self._worst()
        headline = f"Posterior: {self._count():,} draws by " + (
            "the Laplace approximation"
            if self.method == "laplace"
            else f"NUTS; R-hat {r_hat:.3f}, {effective:,.0f} effective, {divergences} divergent"
        )
        intervals = self.intervals() if self.reliable else {}
        return [
            headline,
            *(f"{n}: 95% from {number(a)} to {number(b)}" for n, (a, b) in intervals.items()),
        ]

    def tables(self) -> dict[str, Table]:
        chain, draw = np.indices(next(iter(self.draws.values())).shape)
        columns: Table = {"chain": chain, "draw": draw, **self.draws}
        return {"draws": {name: values.ravel() for name, values in columns.items()}}

    def labelled(self) -> Labelled:
        chains, draws = next(iter(self.draws.values())).shape
        variables: dict[str, Any] = {name: (("chain", "draw"), v) for name, v in self.draws.items()}
        return Labelled(variables, {"chain": range(chains), "draw": range(draws)})

    def charts(self) -> list[Chart]:
        columns = {name: values.ravel() for name, values in self.draws.items()}
        if len(columns) == 1:
            ((name, values),) = columns.items()
            heights, edges = np.histogram(values, 40, density=True)
            return [
                Chart(
                    "posterior",
                    "Posterior",
                    name,
                    "Density",
                    [Series(edges, heights, style="steps")],
                )
            ]

        def entanglement(pair: tuple[str, str]) -> float:
            ranks = [np.argsort(np.argsort(columns[name])) for name in pair]
            return abs(float(np.cov(ranks[0], ranks[1])[0, 1]))

        pairs = sorted(itertools.combinations(columns, 2), key=entanglement, reverse=True)
        return [
            Chart(
                f"posterior-{x}-{y}",
                "Posterior draws",
                x,
                y,
                [
                    Series(columns[x], columns[y], "Draws", "cloud"),
                    Series([self._centre.value(x)], [self._centre.value(y)], "Estimate", "points"),
                ],
            )
            for x, y in pairs[:_PAIRS_SHOWN]
        ]

    def _count(self) -> int:
        return next(iter(self.draws.values())).size
