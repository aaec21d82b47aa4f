"""Drawing from a calibration's posterior, by whichever method was asked for."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from hpvjax.core.errors import InputError, NotSupportedError
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.inference.likelihood import replicate
from hpvjax.inference.observations import Observations
from hpvjax.inference.posterior.nuts import mixing, nuts
from hpvjax.inference.posterior.result import Posterior
from hpvjax.inference.posterior.rto import rto
from hpvjax.inference.problem import Problem, evaluated
from hpvjax.inference.search import Search
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.progress import track
from hpvjax.solve.members import BAND, seeded

_CHECKED_DRAWS = 512
# Where uneven weights leave fewer effective refits than this, more are made.
_ENOUGH = 30
# The widest that a direction is assumed to be, on the fitted scale, where nothing limits it.
_WIDEST = 3.0


def check_sampling(model: Model, method: str, draws: int, chains: int, warmup: int) -> None:
    """Refuse what cannot be sampled, before any fitting."""
    check_size("draws", draws)
    check_size("starts", chains, name="chains")
    check_size("draws", warmup, name="warmup")
    if method != "laplace" and model.stochastic:
        raise NotSupportedError(
            f"{method.upper()} needs an exact likelihood, and the {model.name} model's is noisy: "
            'use posterior="laplace", or rejection sampling.'
        )
    if method == "nuts" and draws < 8 * chains:
        raise InputError(f"draws is {draws}: give at least 8 for each of the {chains} chains.")


def sample(
    search: Search, data: Observations, method: str, draws: int, chains: int, warmup: int
) -> Posterior:
    """The posterior around the mode that `search` finds."""
    (mode, at, *_), problem, key = search.run()[0], search.problem, search.effort.key
    curvature = np.nan_to_num(np.asarray(at.curvature, dtype=float), posinf=0)
    sizes, directions = np.linalg.eigh(curvature)
    basis = (directions / np.sqrt(np.maximum(sizes, _WIDEST**-2))).astype(mode.dtype)
    rng, diagnostics = seeded(key), dict[str, Any]()
    if method == "nuts":
        z, diagnostics["divergent"] = nuts(search, mode, basis, chains, -(-draws // chains), warmup)
        for name, own in zip(("r_hat", "effective_draws"), mixing(z), strict=True):
            diagnostics[name] = dict(zip(problem.names, own.tolist(), strict=True))
        predicted = _checked(problem, z.reshape(-1, mode.size), key)[1]
    elif method == "laplace":
        normal = rng.standard_normal((draws, mode.size)).astype(mode.dtype)
        z = (mode + normal @ basis.T)[None]
        rows, predicted, loss = _checked(problem, z[0], key)
        diagnostics["efficiency"] = _weights(0.5 * np.sum(normal[rows] ** 2, axis=1) - loss)[1]
    else:
        # Unlike the directions themselves, this does not turn on their signs or their rounding.
        for found in rto(search, data, mode, at, basis @ directions.T, draws, rng):
            failed = np.isnan(found.log_weight)
            weights, efficiency = _weights(_truncated(np.where(failed, -np.inf, found.log_weight)))
            if (counted := efficiency * len(weights)) >= min(_ENOUGH, draws / 4):
                break
        diagnostics = {"efficiency": min(counted / draws, 1.0), "_failed": float(failed.mean())}
        places = (np.arange(draws) + rng.random()) / draws
        rows = np.searchsorted(np.cumsum(weights), places).clip(max=len(weights) - 1)
        z, predicted = found.z[rows][None], found.predicted[rows[:: -(-draws // _CHECKED_DRAWS)]]
    surveys = replicate(data, np.tile(predicted, (8, 1)), rng, float(problem.prior_weight))
    predictive = np.quantile(surveys, BAND, axis=0)
    values = np.moveaxis(problem.scale.natural(np.clip(z, -1e6, 1e6)), -1, 0)
    limit = np.finfo(mode.dtype).max
    named = dict(zip(problem.names, np.clip(values, -limit, limit), strict=True))
    drawn = Posterior(method, named, predictive, problem.model, **diagnostics)
    return drawn if drawn.reliable else dataclasses.replace(drawn, predictive=np.nan * predictive)


def _checked(problem: Problem, z: np.ndarray, key: PRNGKeyArray) -> tuple[np.ndarray, ...]:
    """Some of the draws, evenly spaced, with their predictions and loss."""
    rows = np.linspace(0, len(z) - 1, min(_CHECKED_DRAWS, len(z))).astype(int)
    with track("Checking the posterior"):
        block = problem.model.batch_size()
        found = map_members(evaluated, problem, Each(z[rows]), key, block=block)
    return rows, found.predicted, found.loss


def _truncated(log_weights: np.ndarray) -> np.ndarray:
    """None above the mean times the root of their number (Ionides 2008), which bounds the variance.

    A refit that lands beside a fold has a weight without limit.
    """
    return np.minimum(log_weights, special.logsumexp(log_weights) - np.log(len(log_weights)) / 2)


def _weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the share of the draws that they leave effective."""
    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights)), 0.0
    weights = special.softmax(log_weights)
    return weights, float(1 / np.sum(weights**2) / len(weights))
