"""Randomise-then-optimise (Bardsley and others, 2014): each draw is a refit to shaken data.

The posterior is nearly normal in the predictions, even where it is a curved ridge in the
parameters. So a normal draw in those coordinates is solved for its parameters, and weighted by the
exact density. It needs only the fit's own compiled Jacobian.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.inference.observations import Kind, Observations
from hpvjax.inference.problem import Linearised
from hpvjax.inference.search import Search
from hpvjax.runtime.progress import track

_MOST_STEPS, _MOST_BATCHES = 12, 3
_AT_ONCE = 20_000
_SOLVED = 0.02


class Weighted(NamedTuple):
    z: Float[np.ndarray, "draws fitted"]
    log_weight: Float[np.ndarray, " draws"]
    predicted: Float[np.ndarray, "draws rows"]


def rto(
    search: Search,
    data: Observations,
    mode: np.ndarray,
    at: Linearised,
    basis: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> Iterator[Weighted]:
    """All the refits so far, after each batch of `draws`. One with no solution has no weight.

    Its log weight is NaN where the model's own failure stood in the way.
    """
    problem, key, store = search.problem, search.effort.key, search.store
    kinds = np.array([row.kind for row in data.rows])
    centre, stretch = _straightened(kinds, at.predicted)
    from_data = basis.T @ (at.jacobian.T * at.weight / stretch)
    from_priors = np.linalg.pinv(basis) - basis.T @ at.information

    def solve(target: np.ndarray) -> Weighted:
        z, log_weight = np.tile(mode, (len(target), 1)).astype(float), np.full(len(target), -np.inf)
        found = Weighted(z, log_weight, np.full((len(target), len(kinds)), np.nan))
        step, miss = target @ basis.T, np.linalg.norm(target, axis=1) + 1e3
        rows = np.arange(len(target))
        for _ in range(_MOST_STEPS):
            trial = found.z[rows] + step[rows]
            there = problem.linearise_each(trial, key, of=len(target))
            with np.errstate(all="ignore"):
                values, slopes = _straightened(kinds, there.predicted)
                u = (values - centre) @ from_data.T + (trial - mode) @ from_priors.T
                gap = np.linalg.norm(target[rows] - u, axis=1)
                turning = from_data @ (slopes[:, :, None] * there.jacobian) + from_priors
            found.log_weight[rows[there.status != 0]] = np.nan
            good = np.isfinite(there.loss + turning.sum(axis=(1, 2))) & (gap < miss[rows])
            sign, volume = np.linalg.slogdet(turning[good])
            good[good] = usable = sign == np.sign(np.linalg.det(basis))
            kept, done = rows[good], good & (gap < _SOLVED)
            step[rows[~good]] /= 3
            move = np.linalg.solve(turning[good], (target[kept] - u[good])[..., None])[..., 0]
            step[kept] = move / np.maximum(np.abs(move).max(axis=1, keepdims=True), 1)
            found.z[kept], miss[kept] = trial[good], gap[good]
            density = 0.5 * np.sum(u[good] ** 2, axis=1) - there.loss[good] - volume[usable]
            found.log_weight[rows[done]] = density[done[good]]
            found.predicted[rows[done]] = there.predicted[done]
            if not (rows := rows[~done]).size:
                break
        return found

    pieces = []
    for before in range(0, _MOST_BATCHES * draws, draws):
        with track("Sampling the posterior", draws) as progress:
            for first in range(0, draws, _AT_ONCE):
                part = rng.standard_normal((min(_AT_ONCE, draws - first), mode.size))
                work = functools.partial(solve, part)
                pieces.append(store.remember(f"rto-{before + first}", (mode, basis, part), work))
                progress(len(part))
        yield Weighted(*map(np.concatenate, zip(*pieces, strict=True)))


def _straightened(kinds: np.ndarray, predicted: Any) -> tuple[np.ndarray, np.ndarray]:
    """Predictions on the scale where their errors are most nearly normal, and its slope."""
    positive = np.maximum(np.asarray(predicted, dtype=float), 1e-30)
    rest = np.where(kinds == Kind.BINOMIAL, np.maximum(1 - positive, 1e-12), 1.0)
    plain = kinds == Kind.NORMAL
    slope = np.where(plain, 1, 1 / (positive * rest))
    return np.where(plain, predicted, np.log(positive / rest)), slope
