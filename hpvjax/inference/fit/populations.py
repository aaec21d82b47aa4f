"""Fitting several populations together, with the spread between them where it is asked for."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy

from hpvjax.core.model import Model
from hpvjax.core.result import Result
from hpvjax.inference.fit.joint import Joint
from hpvjax.inference.fit.problem import FitProblem
from hpvjax.inference.fit.result import dispersion_of, standard_deviations
from hpvjax.inference.fit.search import Starts, search
from hpvjax.inference.observations import Z95, Observations
from hpvjax.inference.problem import Linearised
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.solve.members import Key, as_key

_ROUNDS = 40
# A round that changes no spread by more than this share is the last.
_SETTLED = 1e-3


class JointCalibration(Result):
    """Several populations' fit. Pass one of its `models` to other verbs.

    Attributes:
        data: Every population's rows, in order.
        converged: Whether the search found a minimum, and the spreads settled.
        optimiser: What searched.

    Examples:
        >>> found = {"north": 107, "south": 180}
        >>> counts = hpv.Observations.counts
        >>> data = {n: counts(group="female", positive=k, tested=2344) for n, k in found.items()}
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), data, fit="beta_mf", separate="beta_mf")
        >>> list(fit.estimates), list(fit.models)
        (['beta_mf in north', 'beta_mf in south'], ['north', 'south'])
    """

    data: Observations
    _joint: Joint
    _z: np.ndarray
    _at: Linearised
    _errors: np.ndarray
    converged: bool = eqx.field(static=True)
    optimiser: str = eqx.field(static=True)

    @property
    def models(self) -> dict[str, Model]:
        """Each population's model at the estimates."""
        return self._joint.model_at(self._z)

    @property
    def estimates(self) -> dict[str, float]:
        """By names such as `"beta"`, `"beta in north"`, `"beta centre"` and `"beta spread"`."""
        values = self._joint.scale.to_natural(self._z).tolist()
        return dict(zip(self._joint.names, values, strict=True))

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals, which allow for the spreads' own uncertainty. NaN unless converged."""
        half = Z95 * self._errors if self.converged else math.nan
        low, high = (self._joint.scale.to_natural(self._z + s * half).tolist() for s in (-1, 1))
        return dict(zip(self._joint.names, zip(low, high, strict=True), strict=True))

    @property
    def predicted(self) -> np.ndarray:
        """The prediction for each row of `data`."""
        return np.asarray(self._at.predicted)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a perfect fit."""
        return self._at.deviance

    @property
    def dispersion(self) -> float:
        """How many times the data's variance is inflated. It is 1 unless the fit is poor."""
        return float(self._joint.prior_weight)

    @property
    def problem(self) -> FitProblem:
        """What was solved, starting at the estimates. A poor fit's is not widened."""
        return FitProblem.of(self._joint.widened(1.0), self.data, self._z, 0)


def fit_jointly(
    joint: Any,
    data: Observations,
    starts: int,
    optimiser: Optimiser | None,
    iterations: int | None,
    seed: Key,
) -> JointCalibration:
    """Alternates between the mode with the spreads held, and the spreads with the rest integrated.

    At the mode of everything at once the spreads would be 0.
    """
    key, first = as_key(seed), joint.starts(starts, seed)
    options: Any = {"optimiser": optimiser, "iterations": iterations}
    for round in range(_ROUNDS):
        found = search(
            joint, first, key, rivals=len(first.z), linearise=Joint.linearise_each, **options
        )
        row = np.argmin(found.at.loss - 1e-6 * found.converged)
        z, at = jax.tree.map(lambda leaf, row=row: leaf[row], (found.z, found.at))
        errors, settled = np.full(z.size, np.nan), False
        if not found.converged[row]:
            break
        best, errors = _integrated(joint, z, at)
        settled = bool(np.all(np.abs(best - z)[joint.spreads] < _SETTLED))
        if round == 0:
            joint, settled = joint.accurate_at(z, key), False
        elif settled and joint.prior_weight == 1 and (wider := dispersion_of(data, at)) > 1:
            joint, settled = joint.widened(wider), False
        if settled:
            break
        first = Starts(np.where(joint.spreads, best, z)[None].astype(z.dtype), first.free[:1], {})
    return JointCalibration(data, joint, z, at, errors, settled, found.optimiser)


def _integrated(joint: Joint, z: np.ndarray, at: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """`z` with the likeliest spreads by Laplace's method, and every standard error there."""
    held, rest = joint.spreads, np.ix_(~joint.spreads, ~joint.spreads)
    errors, x, now = np.zeros(z.size), z[~held].astype(float), joint.precision(z)[rest]
    curvature = np.asarray(at.curvature)[rest]
    errors[~held] = standard_deviations(curvature.astype(z.dtype))
    if not held.any():
        return z, errors
    # The ridge leaves what nothing determines out of the integral.
    bend, slope = curvature - now + 1e-8 * np.eye(x.size), np.asarray(at.gradient)[~held] - now @ x
    expected = np.array([joint.expected(pool[1]) for pool in joint.pools])

    def placed(logs: np.ndarray) -> np.ndarray:
        whole = z.astype(float)
        whole[held] = logs
        return whole

    def given(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log density of some log spreads, the mode's move, and its precision."""
        pooling = joint.precision(placed(logs))[rest]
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
    return placed(logs), errors
