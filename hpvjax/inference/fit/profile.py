"""Profile likelihoods: how well the data can be fitted with one parameter held fixed."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.result import Result, warn_about
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.result import Calibration
from hpvjax.inference.search import Effort, Search
from hpvjax.solve.members import Key, as_key

DEVIANCE_LIMIT = float(special.chdtri(1, 0.05))


class Profile(Result):
    """For each parameter: the `values` it was held at, and the rise in `deviance` at each.

    The rise is divided by the fit's `dispersion`.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), survey, fit="beta_mf")
        >>> hpv.profile(fit).values["beta_mf"].size
        21
    """

    values: dict[str, np.ndarray]
    deviance: dict[str, np.ndarray]
    _converged: dict[str, np.ndarray]
    _model: Model

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% likelihood-ratio intervals.

        An end that the profile never reaches is infinite, and one where a refit failed is NaN.
        """
        found = {}
        for name, values in self.values.items():
            # The root of the deviance is nearly straight, so it interpolates well.
            height = np.sqrt(np.nan_to_num(self.deviance[name], posinf=1e12))
            best, sound = int(np.argmin(height)), self._converged[name]
            down, up = slice(best, None, -1), slice(best, None)
            found[name] = (
                _crossing(values[down], height[down], sound[down], -np.inf),
                _crossing(values[up], height[up], sound[up], np.inf),
            )
        return found


@untraced
def profile(
    fit: Calibration,
    parameters: str | Sequence[str] | None = None,
    *,
    points: int = 21,
    key: Key = 0,
) -> Profile:
    """Refit with each parameter held at `points` values around its estimate, in one batch.

    Priors count as in the fit, and a poor fit's profile is widened as its intervals are.

    Args:
        fit: What `calibrate` returned.
        parameters: Those to hold in turn; all that were fitted by default.
        points: Values for each, over four standard errors on either side.
        key: A JAX key or a seed. Only stochastic models use it.

    Returns:
        The rise in deviance at each value, and likelihood-ratio intervals.

    Raises:
        InputError: For a fit that failed, or a parameter that was not fitted.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), survey, fit="beta_mf")
        >>> [round(end, 2) for end in hpv.profile(fit).intervals["beta_mf"]]
        [2.83, 2.89]
    """
    check_size("starts", points, name="points")
    if points < 5 or not np.isfinite(fit.deviance):
        raise InputError("A profile needs a fit that worked, and at least 5 points.")
    if not isinstance(fit.model, Model):
        raise InputError("A profile needs one population's fit. For several, draw a posterior.")
    problem, centre, curvature = fit._problem.widened(fit.dispersion), fit._z, fit._curvature
    asked = [parameters] if isinstance(parameters, str) else parameters or problem.names
    names = [match_name("fitted parameter", name, problem.names) for name in asked]
    columns = list(map(problem.names.index, names))
    spread = np.minimum(fit._deviations, 1.5)
    covariance = np.linalg.inv(np.asarray(curvature, dtype=float) + 1e-4 * np.eye(centre.size))
    offsets = np.linspace(-4, 4, points | 1)
    # Each refit starts on the ridge that the curvature predicts.
    ridges = [spread[i] * np.clip(covariance[i] / covariance[i, i], -3, 3) for i in columns]
    z = (centre + offsets[:, None] * np.array(ridges)[:, None]).astype(centre.dtype)
    free = np.repeat(~np.eye(centre.size, dtype=bool)[columns], offsets.size, axis=0)
    found = Search([problem] * len(free), z.reshape(len(free), 1, -1), Effort(as_key(key)), free)
    refits = np.array([(own.at.loss, own.converged) for own in found.run()])
    loss, sound = refits.T.reshape(2, len(columns), -1)
    values = problem.scale.natural(z)[range(len(columns)), :, columns]
    rises = 2 * (loss - loss.min(axis=1, keepdims=True))
    named = [dict(zip(names, own, strict=True)) for own in (values, rises, sound > 0)]
    result = Profile(named[0], named[1], named[2], fit.model)
    warn_about(result)
    return result


def _crossing(values: np.ndarray, height: np.ndarray, sound: np.ndarray, missing: float) -> float:
    beyond = np.flatnonzero(height > DEVIANCE_LIMIT**0.5)
    if not beyond.size:
        return missing
    # A refit that stopped short overstates the rise, so it cannot show where the limit is passed.
    if not sound[beyond[0]]:
        return np.nan
    pair = slice(beyond[0] - 1, beyond[0] + 1)
    return float(np.interp(DEVIANCE_LIMIT**0.5, height[pair], values[pair]))
