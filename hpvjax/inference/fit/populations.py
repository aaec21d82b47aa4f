"""Fitting several populations together, with the spread between them where it is asked for."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from hpvjax.core.ensemble import Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.inference.fit.joint import Joint
from hpvjax.inference.fit.result import Calibration, standard_deviations
from hpvjax.inference.observations import Observations
from hpvjax.inference.problem import Linearised
from hpvjax.inference.search import Effort, Found, Search
from hpvjax.numerics.rows import placed

_ROUNDS = 40
# A round that changes no spread by more than this share is the last.
_SETTLED = 1e-3


class JointCalibration(Calibration):
    """Several populations' fit. Pass one of its `models` or `ensembles` to other verbs.

    It has a `Calibration`'s attributes, with every population's rows in order. Its estimates have
    names such as `"beta"`, `"beta in north"`, `"beta centre"` and `"beta spread"`.

    Examples:
        >>> found = {"north": 107, "south": 180}
        >>> counts = hpv.Observations.counts
        >>> data = {n: counts(group="female", positive=k, tested=2344) for n, k in found.items()}
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), data, fit="beta_mf", separate="beta_mf")
        >>> list(fit.estimates), list(fit.models)
        (['beta_mf in north', 'beta_mf in south'], ['north', 'south'])
    """

    model: Any
    _problem: Joint

    @property
    def models(self) -> dict[str, Model]:
        """Each population's model at the estimates."""
        return self.model

    @property
    def ensembles(self) -> dict[str, Ensemble]:
        """Each population's part of the posterior's draws."""
        if self.posterior is None or not self.converged:
            raise InputError("There are no draws: ask for a posterior, and read the cautions.")
        joint, found = self._problem, {}
        for (name, model), at in zip(self.models.items(), joint.places, strict=True):
            columns = (self.posterior.draws[joint.names[i]] for i in at)
            draws = dict(zip(joint.parts[0].names, columns, strict=True))
            found[name] = dataclasses.replace(self.posterior, draws=draws, _centre=model).ensemble
        return found

    @property
    def ensemble(self) -> None:
        raise InputError("This fit is of several populations. Use one of its models or ensembles.")

    @property
    def aic(self) -> float:
        """NaN with a pooled parameter, whose values are not wholly free."""
        return math.nan if self._problem.pools else super().aic

    def _prior_precision(self) -> np.ndarray:
        """Pooling is no prior of the user's."""
        pooled = np.diag(self._problem.precision(self._z)) > 0
        return super()._prior_precision() * ~pooled


def fit_jointly(joint: Any, data: Observations, found: Found, effort: Effort) -> JointCalibration:
    """Alternates between the mode with the spreads held, and the spreads with the rest integrated.

    At the mode of everything at once the spreads would be 0.
    """
    agreeing = found.agreeing, len(found.ends)
    for round in range(_ROUNDS):
        result = JointCalibration.of(joint, data, found)
        errors, settled = result._deviations, False
        if not found.converged:
            break
        best, errors = _integrated(joint, found.z, found.at)
        settled = bool(np.all(np.abs(best - found.z) < _SETTLED))
        if settled and joint.prior_weight == 1 and result.fits_poorly:
            joint, settled = joint.widened(result.dispersion), False
        if settled:
            break
        (found,) = Search([joint], [best[None]], effort.within(f"round-{round + 1}")).run()
    # The search itself was widened, so its curvature is already.
    return dataclasses.replace(
        result, dispersion=float(joint.prior_weight), _curvature=result._at.curvature,
        _deviations=errors, _converged=settled, _starts=agreeing,
    )  # fmt: skip


def _integrated(joint: Joint, z: np.ndarray, at: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """`z` with the likeliest spreads by Laplace's method, and every standard error there."""
    held, rest = joint.held, np.ix_(~joint.held, ~joint.held)
    errors, x, now = np.zeros(z.size), z[~held].astype(float), joint.precision(z)[rest]
    curvature = np.asarray(at.curvature)[rest]
    errors[~held] = standard_deviations(curvature.astype(z.dtype))
    if not held.any():
        return z, errors
    # The ridge leaves what nothing determines out of the integral.
    bend, slope = curvature - now + 1e-8 * np.eye(x.size), np.asarray(at.gradient)[~held] - now @ x
    expected = np.array([joint.expected(pool[1]) for pool in joint.pools])

    def given(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log density of some log spreads, the mode's move, and its precision."""
        pooling = joint.precision(placed(held, z.astype(float), logs))[rest]
        move = -np.linalg.solve(bend + pooling, slope + pooling @ x)
        least = slope @ move + (move @ bend @ move + (x + move) @ pooling @ (x + move)) / 2
        prior = np.sum((len(joint.parts) - 1) * logs + (np.exp(logs) / expected) ** 2 / 2)
        return least + prior + np.linalg.slogdet(bend + pooling)[1] / 2, move, bend + pooling

    limits = [(math.log(size) - 10, math.log(size) + 4) for size in expected]
    logs = scipy.optimize.minimize(
        lambda logs: given(logs)[0], z[held].astype(float), jac="3-point", bounds=limits, tol=1e-12
    ).x
    value, move, precision = given(logs)
    variance = np.diag(np.linalg.inv(precision))
    total = variance.copy()
    for place, axis in zip(np.flatnonzero(held), np.eye(logs.size), strict=True):
        rise = given(logs + 0.02 * axis)[0] + given(logs - 0.02 * axis)[0] - 2 * value
        errors[place] = 0.02 / math.sqrt(max(rise, 1e-4))
        # Gauss-Hermite's three points average the others' variance over this spread.
        for sign in (-1, 1):
            _, other, precision = given(logs + sign * math.sqrt(3) * errors[place] * axis)
            total += (np.diag(np.linalg.inv(precision)) - variance + (other - move) ** 2) / 6
    errors[~held] = np.where(np.isinf(errors[~held]), np.inf, np.sqrt(np.fmax(total, variance)))
    return placed(held, z.astype(float), logs), errors
