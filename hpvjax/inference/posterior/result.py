"""Posterior draws, and whether they can be trusted."""

from typing import Any

import equinox as eqx
import numpy as np

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.result import Result

_MIXED = 1.05
_FEWEST_EFFECTIVE = 100
_DIVERGENT_SHARE, _FAILED_SHARE = 0.02, 0.01
_LEAST_EFFICIENCY, _FEWEST_REFITS = 0.05, 15


class Posterior(Result):
    """Parameter sets drawn from the posterior.

    Attributes:
        method: `"laplace"`, `"nuts"` or `"rto"`.
        draws: For each parameter, an array of chains by draws.
        r_hat: Rank-normalised split R-hat for each parameter (NUTS only).
        effective_draws: The bulk effective sample size for each parameter (NUTS only).
        divergent: Which transitions diverged (NUTS only).
        efficiency: The share of Laplace or RTO draws that stay effective when weighted by the
            exact posterior. RTO's are then resampled by those weights, so some repeat.
        predictive: For each row of the data, where 95% of new surveys would fall.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> model = hpv.models.TwoSex()
        >>> fit = hpv.calibrate(model, survey, fit="beta_mf", posterior="rto", draws=150)
        >>> fit.posterior.reliable, fit.posterior.draws["beta_mf"].shape
        (True, (1, 150))
    """

    method: str = eqx.field(static=True)
    draws: dict[str, np.ndarray]
    predictive: np.ndarray
    _centre: Model
    r_hat: dict[str, float] | None = None
    effective_draws: dict[str, float] | None = None
    divergent: np.ndarray | None = None
    efficiency: float | None = None
    _failed: float = 0.0
    """The share of refits that the model's own failure stopped."""
    _estimates: dict[str, float] = eqx.field(default_factory=dict)

    @property
    def ensemble(self) -> Ensemble:
        """The draws as models, for `simulate`, `allocate` and `optimise`, if `reliable`."""
        if not self.reliable:
            raise InputError(f"These draws are not the posterior. {' '.join(self.cautions())}")
        columns = {name: values.ravel() for name, values in self.draws.items()}
        weights = None
        if self.method == "rto":
            # A draw that resampling repeated is run once, with more weight.
            rows = np.column_stack(list(columns.values()))
            _, first, weights = np.unique(rows, axis=0, return_index=True, return_counts=True)
            columns = {name: values[first] for name, values in columns.items()}
        drawn = Ensemble.from_values(self._centre, columns, weights)
        return Ensemble(drawn.batches, drawn.weights, self._centre)

    @property
    def reliable(self) -> bool:
        """Whether the diagnostics allow the draws to be summarised."""
        return not self._faults()

    def intervals(self, probability: float = 0.95) -> dict[str, tuple[float, float]]:
        """Central credible intervals. NaN unless the draws are `reliable`."""
        if not self.reliable:
            return dict.fromkeys(self.draws, (np.nan, np.nan))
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
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def _worst(self) -> tuple[float, float, int]:
        """The R-hat, effective draws and divergences. NaN counts as the worst there could be."""
        if self.r_hat is None or self.effective_draws is None or self.divergent is None:
            return 1.0, np.inf, 0
        r_hat = np.nan_to_num(np.max([*self.r_hat.values()]), nan=np.inf, posinf=np.inf)
        effective = np.nan_to_num(np.min([*self.effective_draws.values()]), posinf=np.inf)
        return float(r_hat), float(effective), int(np.sum(self.divergent))

    def _count(self) -> int:
        return next(iter(self.draws.values())).size

    def _faults(self) -> list[str]:
        (r_hat, effective, divergences), count = self._worst(), self._count()
        least = max(_LEAST_EFFICIENCY, _FEWEST_REFITS / count * (self.method == "rto"))
        passed = {
            "unmixed": r_hat <= _MIXED and effective >= _FEWEST_EFFECTIVE,
            "divergent": divergences <= _DIVERGENT_SHARE * count,
            self.method: self.efficiency is None or self.efficiency >= least,
            "failed": self._failed <= _FAILED_SHARE,
        }
        return [name for name in passed if not passed[name]]
