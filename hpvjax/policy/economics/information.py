"""The expected value of partial perfect information, by regression (Strong and others, 2014)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from hpvjax.core.ensemble import Ensemble

_HIGHEST_DEGREE = 4
_MOST_PIECES = 128
# A broken line must predict this much better than a polynomial, or it would win by chance.
_MARGIN = 0.9
Net = Float[np.ndarray, "*prices members strategies"]


def unknowns_of(members: Ensemble) -> dict[str, np.ndarray]:
    """Each number that differs between members, and their `structure` if that does."""
    sizes = [batch.size for batch in members.batches]
    found = {"structure": np.repeat(np.arange(len(sizes)), sizes).astype(str)}
    if len(sizes) == 1:
        for label, column in members.batches[0].values.items():
            rows = np.asarray(column).reshape(len(column), -1).T
            found |= zip(members.model.elements([label]), rows, strict=True)
    return {name: column for name, column in found.items() if np.any(column != column[0])}


def partial_values(
    unknowns: Mapping[str, np.ndarray], net: Net, weights: np.ndarray
) -> dict[str, Any]:
    """Each unknown's `partial_value`, the most valuable first."""
    alone = len(unknowns) == 1
    worth = {name: partial_value(x, net, weights, alone=alone) for name, x in unknowns.items()}
    return dict(sorted(worth.items(), key=lambda item: -np.sum(item[1])))


def partial_value(
    unknown: np.ndarray, net: Net, weights: np.ndarray, *, alone: bool = False
) -> Any:
    """The gain from choosing by the expected `net` benefit given `unknown`, and not by its mean.

    A number, or an array over prices. If the unknown is `alone`, nothing is left to average out.
    """
    counted = weights > 0
    unknown, net, weights = unknown[counted], net[..., counted, :], weights[counted]
    chosen = np.argmax(weights @ net, axis=-1)[..., None, None]
    advantage = np.moveaxis(net - np.take_along_axis(net, chosen, axis=-1), -2, 0)
    columns = advantage.reshape(len(weights), -1)
    levels, places = np.unique(unknown, return_inverse=True)
    if alone or unknown.dtype.kind == "U" or len(levels) <= _HIGHEST_DEGREE:
        sums = np.zeros((len(levels), columns.shape[1]))
        np.add.at(sums, places, weights[:, None] * columns)
        given = (sums / np.bincount(places, weights)[:, None])[places]
    else:
        given = _smoothed(levels, places, columns, weights)
    partial, perfect = (
        np.tensordot(weights, gains.max(axis=-1), axes=1)
        for gains in (given.reshape(advantage.shape), advantage)
    )
    worth = np.minimum(partial, perfect)
    return worth if worth.ndim else float(worth)


def _smoothed(
    levels: np.ndarray, places: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each column on the curve that best predicts a member left out.

    Polynomials in rank suit a noisy trend. Broken lines follow a kink, as at R0 = 1, or a tail.
    """
    ranks = 2 * (places + 0.5) / len(levels) - 1
    curves = [(np.polynomial.legendre.legvander(ranks, d), 1.0) for d in range(_HIGHEST_DEGREE + 1)]
    for pieces in (2**n for n in range(min(len(levels) // 3, _MOST_PIECES).bit_length())):
        knots = np.quantile(levels, np.linspace(0, 1, pieces + 1))
        hats = [np.interp(levels[places], knots, peak) for peak in np.eye(pieces + 1)]
        curves.append((np.column_stack(hats), _MARGIN))
    best, least = np.zeros_like(values), np.inf
    for design, margin in curves:
        fitted, error = _fitted(design, values, weights)
        best, least = np.where(error / margin < least, fitted, best), np.fmin(least, error / margin)
    return best


def _fitted(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
    """Weighted least squares, and each column's error when every member in turn is left out."""
    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(root * design)[0]
    fitted = basis @ (basis.T @ (root * values)) / root
    leverage = np.minimum(np.sum(basis**2, axis=1, keepdims=True), 1 - 1e-9)
    return fitted, weights @ ((values - fitted) / (1 - leverage)) ** 2
