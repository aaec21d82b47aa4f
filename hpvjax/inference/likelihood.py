"""The probability of the observations, given a model's predictions."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from hpvjax.core.parameters import as_floats
from hpvjax.inference.observations import Kind, Observations
from hpvjax.numerics.precision import by_precision

PerRow = Float[Array, " rows"]


class Likelihood(eqx.Module):
    """Each row's misfit: half its deviance, which is 0 for a perfect prediction.

    Leaving out the constants keeps sums small, so a fit stays precise with large samples.
    """

    values: PerRow
    sizes: PerRow
    rows: Bool[np.ndarray, "kinds rows"]
    kinds: tuple[Kind, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, data: Observations) -> "Likelihood":
        values, sizes = np.array([(row.value, row.size) for row in data.rows]).T
        # Overlapping categories have no total; any fixed number serves, as it adds a constant.
        sizes = np.where(np.isnan(sizes), np.maximum(values, 1), sizes)
        present = {row.kind for row in data.rows}
        # A zero among log-normal values is normal. Other values must compile nothing new.
        present |= {Kind.NORMAL} if Kind.LOGNORMAL in present else set()
        kinds = tuple(kind for kind in Kind if kind in present)
        rows = np.array([[row.kind is kind for row in data.rows] for kind in kinds])
        return cls(as_floats(values), as_floats(sizes), rows, kinds)

    def misfit(self, predicted: PerRow) -> tuple[PerRow, PerRow]:
        """Each row's misfit, and its weight in the Gauss-Newton matrix."""
        misfit, weight = jnp.zeros_like(predicted), jnp.zeros_like(predicted)
        for kind, own in zip(self.kinds, self.rows, strict=True):
            # The other rows take harmless numbers, or their slopes could be NaN.
            given = zip((self.values, self.sizes, predicted), (1.0, 2.0, 0.5), strict=True)
            terms = _TERMS[kind](*(jnp.where(own, value, other) for value, other in given))
            misfit, weight = jnp.where(own, terms[0], misfit), jnp.where(own, terms[1], weight)
        return misfit, weight


def perfect_log_likelihood(data: Observations) -> float:
    """The log-likelihood of predictions with no misfit. Less the misfit, it gives any other."""
    total = 0.0
    for row in data.rows:
        k, n = row.value, row.size
        if row.kind is Kind.BINOMIAL:
            ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
            total += ways + special.xlogy(k, k / n) + special.xlogy(n - k, 1 - k / n)
        elif row.kind is Kind.CATEGORY and np.isnan(n):
            total += special.xlogy(k, k / max(k, 1))
        elif row.kind is Kind.CATEGORY:
            # Each row takes its share of the sample's multinomial coefficient.
            total += (
                special.xlogy(k, k / n) + k / n * special.gammaln(n + 1) - special.gammaln(k + 1)
            )
        elif row.kind is Kind.EVENTS and n == 0:
            total += special.xlogy(k, k) - k - special.gammaln(k + 1)
        elif row.kind is Kind.EVENTS:
            r = n**-2
            ways = special.gammaln(k + r) - special.gammaln(r) - special.gammaln(k + 1)
            total += ways + special.xlogy(k, k / (k + r)) - r * np.log1p(k / r)
        else:
            scale = n if row.kind is Kind.NORMAL else k * np.sqrt(np.log1p(n**2))
            total -= np.log(scale * np.sqrt(2 * np.pi))
    return float(total)


def replicate(
    data: Observations, predicted: np.ndarray, rng: np.random.Generator, dispersion: float
) -> np.ndarray:
    """New observations drawn around each row of `predicted`, on the scale of `Row.observed`."""
    drawn, wider = np.full(predicted.shape, np.nan), np.sqrt(dispersion)
    for i, row in enumerate(data.rows):
        mean = np.maximum(np.nan_to_num(predicted[:, i]), 0)
        if row.kind is Kind.EVENTS:
            cv = wider * row.size
            extra = rng.gamma(cv**-2, cv**2, len(mean)) if cv else 1.0
            drawn[:, i] = dispersion * rng.poisson(mean * extra / dispersion)
        elif row.kind is Kind.NORMAL:
            drawn[:, i] = rng.normal(mean, wider * row.size)
        elif row.kind is Kind.LOGNORMAL:
            drawn[:, i] = mean * rng.lognormal(0, wider * np.sqrt(np.log1p(row.size**2)), len(mean))
        elif not np.isnan(row.size):
            people = max(round(row.size / dispersion), 1)
            drawn[:, i] = rng.binomial(people, np.minimum(mean, 1)) / people
    return np.where(np.isnan(predicted), np.nan, drawn)


def _positive(values: PerRow) -> PerRow:
    return jnp.maximum(values, by_precision(1e-100, 1e-15))


def _surprise(count: PerRow, expected: PerRow) -> PerRow:
    """count · log(count / expected), which is 0 where the count is."""
    return count * jnp.log(jnp.where(count > 0, count, 1.0) / _positive(expected))


def _binomial(k: PerRow, n: PerRow, p: PerRow) -> tuple[PerRow, PerRow]:
    misfit = _surprise(k, n * p) + _surprise(n - k, n * (1 - p))
    return misfit, k / _positive(p) ** 2 + (n - k) / _positive(1 - p) ** 2


def _category(k: PerRow, n: PerRow, p: PerRow) -> tuple[PerRow, PerRow]:
    return _surprise(k, n * p), k / _positive(p) ** 2


def _events(k: PerRow, cv: PerRow, mean: PerRow) -> tuple[PerRow, PerRow]:
    r = jnp.where(cv > 0, cv, 1.0) ** -2
    excess = jnp.where(cv > 0, (k + r) * jnp.log1p((mean - k) / (k + r)), mean - k)
    return _surprise(k, mean) + excess, k / (1 + k * cv**2) / _positive(mean) ** 2


def _normal(value: PerRow, sd: PerRow, mean: PerRow) -> tuple[PerRow, PerRow]:
    return 0.5 * ((value - mean) / sd) ** 2, sd**-2


def _lognormal(value: PerRow, cv: PerRow, median: PerRow) -> tuple[PerRow, PerRow]:
    variance, median = jnp.log1p(cv**2), _positive(median)
    return 0.5 * jnp.log(value / median) ** 2 / variance, 1 / (variance * median**2)


_TERMS = {
    Kind.BINOMIAL: _binomial,
    Kind.CATEGORY: _category,
    Kind.EVENTS: _events,
    Kind.NORMAL: _normal,
    Kind.LOGNORMAL: _lognormal,
}
