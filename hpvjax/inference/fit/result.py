"""The result of a calibration, and what to be careful of in it."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import numpy as np
from scipy import special

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.result import Result
from hpvjax.inference.fit.problem import FitProblem
from hpvjax.inference.likelihood import perfect_log_likelihood
from hpvjax.inference.observations import Z95, Kind, Observations
from hpvjax.inference.posterior.result import Posterior
from hpvjax.inference.problem import Linearised, Problem
from hpvjax.inference.search import Found

_POOR_FIT = 1e-3
# A standard error this large on the fitted scale means a 95% interval 400 times wide.
UNIDENTIFIED = 1.5
_ON_BOUND = 1e-4


class Calibration(Result):
    """Fitted parameters with their uncertainty. Pass it to other verbs in place of a model.

    Attributes:
        model: The model at the estimates.
        data: What it was fitted to.
        posterior: The draws and their diagnostics, if a posterior was asked for.
        dispersion: How many times the data's variance is inflated in every interval and posterior.
            It is 1 unless the fit is poor, and then the deviance for each degree of freedom.
        optimiser: What searched: `"Gauss-Newton"`, or the parts of an optax optimiser.
        findings: What a reviewer would ask of the fitted model, such as the age at the infection
            that leads to cancer. One outside its plausible range gets a caution.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), survey, fit="beta_mf")
        >>> fit.converged, fit.predicted.round(4)
        (True, array([0.0456]))
    """

    model: Model
    data: Observations
    dispersion: float = eqx.field(static=True)
    optimiser: str = eqx.field(static=True)
    _problem: Problem
    _z: np.ndarray
    _at: Linearised
    _curvature: Any
    """With the data's part divided by the dispersion."""
    _deviations: np.ndarray
    """The standard errors on the fitted scale."""
    _converged: bool = eqx.field(static=True)
    _starts: tuple[int, int] = eqx.field(static=True)
    posterior: Posterior | None = None
    _conflict: tuple[str, ...] = eqx.field(static=True, default=())
    findings: dict[str, float] = eqx.field(default_factory=dict)
    _review_year: float = 0.0

    @classmethod
    def of(cls, problem: Problem, data: Observations, found: Found) -> Self:
        z, at, converged, optimiser, ends, agreeing = found
        dispersion, curvature = dispersion_of(data, at), at.curvature
        if dispersion > 1:
            curvature = at.information / dispersion + (curvature - at.information)
        return cls(
            problem.model_of(problem.scale.natural(z)), data, dispersion, optimiser, problem, z, at,
            curvature, standard_deviations(curvature), converged, (agreeing, len(ends)),
        )  # fmt: skip

    def checked_against(self, free: Problem, found: Found) -> "Calibration":
        """With the priors named that keep the fit from the data, given a fit without them."""
        improvement = self.deviance - 2 * float(np.sum(found.at.misfit))
        if not self.fits_poorly or not improvement > special.chdtri(self._z.size, _POOR_FIT):
            return self
        values = zip(free.names, free.priors, free.scale.natural(found.z), strict=True)
        tails = {n: min(p.to_scipy().cdf(x), p.to_scipy().sf(x)) for n, p, x in values if p}
        blamed = tuple(name for name, tail in tails.items() if tail < _POOR_FIT / 10)
        return dataclasses.replace(self, _conflict=blamed)

    @property
    def converged(self) -> bool:
        """Whether the search found a minimum, the priors allow the data, and any chains mixed."""
        drawn = self.posterior is None or self.posterior.reliable
        return self._converged and drawn and not self._conflict

    @property
    def ensemble(self) -> Ensemble | None:
        """The posterior's draws as an ensemble, if there are any. The fit must have converged."""
        if self.posterior is None:
            return None
        if not self.converged:
            raise InputError(f"These draws are not the posterior. {' '.join(self.cautions())}")
        return self.posterior.ensemble

    @property
    def problem(self) -> FitProblem:
        """What was solved, starting at the estimates. A poor fit's is not widened."""
        return FitProblem.of(self._problem.widened(1.0), self.data, self._z, 0)

    @property
    def estimates(self) -> dict[str, float]:
        """The best-fitting value of each fitted parameter."""
        return self._named(self._problem.scale.natural(self._z))

    @property
    def standard_errors(self) -> dict[str, float]:
        """From the curvature of the fit. `inf` where nothing determines a parameter.

        NaN for one on a bound, and for all if the search found no minimum or a prior is at fault.
        """
        meaningless = self._on_bound() | (not self._converged or bool(self._conflict))
        return self._named(np.where(meaningless, np.nan, self._errors()))

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals, from the posterior or else the curvature.

        They are NaN for a fit that did not converge.
        """
        if not self.converged:
            return dict.fromkeys(self._problem.names, (math.nan, math.nan))
        if self.posterior is not None:
            return self.posterior.intervals()
        ends = self._problem.scale.natural(self._z + np.outer((-Z95, Z95), self._deviations))
        return {name: (low, high) for name, (low, high) in self._named(ends.T).items()}

    @property
    def predicted(self) -> np.ndarray:
        """The fitted model's prediction for each row of the data."""
        return np.asarray(self._at.predicted)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a perfect fit. Infinite if the model failed."""
        return 2 * float(np.sum(self._at.misfit)) if np.isfinite(self._at.loss) else math.inf

    @property
    def log_likelihood(self) -> float:
        return perfect_log_likelihood(self.data) - self.deviance / 2

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._z.size - 2 * self.log_likelihood

    @property
    def fits_poorly(self) -> bool:
        """Whether the misfit is beyond what sampling error explains (p < 0.001)."""
        return self.dispersion > 1

    def _prior_precision(self) -> np.ndarray:
        return np.diag(self._at.curvature - self._at.information)

    def _errors(self) -> np.ndarray:
        natural, z = self._problem.scale.natural, self._z.astype(float)
        slope = (natural(z + 1e-5) - natural(z - 1e-5)) / 2e-5
        return np.where(np.isinf(self._deviations), 1, slope) * self._deviations

    def _on_bound(self) -> np.ndarray:
        has_low, has_high = np.isfinite([self._problem.scale.low, self._problem.scale.high])
        edge = -math.log(_ON_BOUND)
        near = (has_low & (self._z < -edge)) | (has_high & (self._z > edge))
        return near & ~self._problem.with_slope & (self._deviations > UNIDENTIFIED)

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self._problem.names, values.tolist(), strict=True))


def dispersion_of(data: Observations, at: Linearised) -> float:
    rows = data.rows
    testable = np.array([not math.isnan(row.size) for row in rows])
    samples = sum(row.observed for row in rows if row.kind is Kind.CATEGORY and row.size > 0)
    curvature = np.nan_to_num(at.curvature, posinf=0)
    used = np.trace(np.linalg.pinv(curvature, 1e-10) @ np.nan_to_num(at.information, posinf=0))
    freedom = max(testable.sum() - round(samples) - used, 1)
    deviance = 2 * float(np.sum(at.misfit[testable]))
    poor = math.isfinite(deviance) and special.chdtrc(freedom, deviance) < _POOR_FIT
    # Rounded, so that a posterior's checkpoint does not turn on its last bits.
    return float(f"{deviance / freedom:.4g}") if poor else 1.0


def standard_deviations(curvature: Any) -> np.ndarray:
    """From a precision matrix that may be singular: `inf` along every flat direction."""
    sizes, directions = np.linalg.eigh(np.nan_to_num(np.asarray(curvature, dtype=float), posinf=0))
    flat = sizes <= max(sizes.max() * 100 * np.finfo(curvature.dtype).eps, 1e-300)
    variances = np.sum(directions[:, ~flat] ** 2 / sizes[~flat], axis=1)
    return np.where(np.any(np.abs(directions[:, flat]) > 1e-3, axis=1), np.inf, np.sqrt(variances))
