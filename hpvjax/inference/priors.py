"""Prior distributions for `calibrate`. A prior is cut off at its parameter's bounds."""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float
from scipy import special

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.numerics.precision import Scalar

__all__ = ["Beta", "Gamma", "LogNormal", "Normal", "Prior", "Uniform"]

Number = Float[Any, ""]


class Prior(eqx.Module):
    """What is believed about one parameter before the data."""

    _positive: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        for name in self._positive:
            if not is_traced(value := getattr(self, name)) and not 0 < float(value) < math.inf:
                raise InputError(
                    f"A {type(self).__name__} prior's {name} must be above 0, not {value}."
                )

    @abc.abstractmethod
    def log_density(self, value: Scalar) -> Scalar:
        """The log density inside the support."""

    @abc.abstractmethod
    def to_scipy(self) -> Any:
        """The same distribution as a frozen `scipy.stats` object."""

    @classmethod
    def from_interval(cls, low: float, high: float, probability: float = 0.95) -> Self:
        """The distribution that puts `probability` between `low` and `high`, with equal tails.

        A uniform distribution puts all of it there.
        """
        if not low < high or not 0 < probability < 1:
            raise InputError(
                f"A prior's interval must rise, with a probability between 0 and 1, but is "
                f"[{low}, {high}] with {probability}."
            )
        return cls._from_tails(low, high, (1 - probability) / 2)

    @classmethod
    @abc.abstractmethod
    def _from_tails(cls, low: float, high: float, tail: float) -> Self: ...


class Normal(Prior):
    """A normal distribution."""

    mean: Number = eqx.field(converter=as_floats)
    sd: Number = eqx.field(converter=as_floats)
    _positive: ClassVar = ("sd",)

    def log_density(self, value: Scalar) -> Scalar:
        return _log_density("norm", value, self.mean, self.sd)

    def to_scipy(self) -> Any:
        return scipy.stats.norm(float(self.mean), float(self.sd))

    @classmethod
    def _from_tails(cls, low: float, high: float, tail: float) -> Self:
        return cls((low + high) / 2, (low - high) / (2 * special.ndtri(tail)))


class LogNormal(Prior):
    """A distribution whose logarithm is normal, with standard deviation `sigma`."""

    median: Number = eqx.field(converter=as_floats)
    sigma: Number = eqx.field(converter=as_floats)
    _positive: ClassVar = ("median", "sigma")

    def log_density(self, value: Scalar) -> Scalar:
        logarithm = jnp.log(value)
        return _log_density("norm", logarithm, jnp.log(self.median), self.sigma) - logarithm

    def to_scipy(self) -> Any:
        return scipy.stats.lognorm(float(self.sigma), scale=float(self.median))

    @classmethod
    def _from_tails(cls, low: float, high: float, tail: float) -> Self:
        _check_inside(cls, low, high, math.inf)
        return cls(math.sqrt(low * high), math.log(high / low) / (-2 * special.ndtri(tail)))


class Uniform(Prior):
    """Equal belief between two limits, and none outside."""

    low: Number = eqx.field(converter=as_floats)
    high: Number = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        if not is_traced(self) and not -math.inf < float(self.low) < float(self.high) < math.inf:
            raise InputError(
                f"A Uniform prior needs finite, rising limits, not {self.low} and {self.high}."
            )

    def log_density(self, value: Scalar) -> Scalar:
        return -jnp.log(self.high - self.low)

    def to_scipy(self) -> Any:
        return scipy.stats.uniform(float(self.low), float(self.high) - float(self.low))

    @classmethod
    def _from_tails(cls, low: float, high: float, tail: float) -> Self:
        return cls(low, high)


class Beta(Prior):
    """A beta distribution, for a probability."""

    a: Number = eqx.field(converter=as_floats)
    b: Number = eqx.field(converter=as_floats)
    _positive: ClassVar = ("a", "b")

    def log_density(self, value: Scalar) -> Scalar:
        return _log_density("beta", value, self.a, self.b)

    def to_scipy(self) -> Any:
        return scipy.stats.beta(float(self.a), float(self.b))

    @classmethod
    def _from_tails(cls, low: float, high: float, tail: float) -> Self:
        _check_inside(cls, low, high, 1.0)

        def b_for(a: float) -> float:
            return _solve(lambda b: special.betainc(a, b, low) - tail, 1e-12, 1e18)

        a = _solve(lambda a: special.betaincc(a, b_for(a), high) - tail, 1e-1, 1e9)
        return cls(a, b_for(a))


class Gamma(Prior):
    """A gamma distribution, for a rate or a duration."""

    shape: Number = eqx.field(converter=as_floats)
    rate: Number = eqx.field(converter=as_floats)
    _positive: ClassVar = ("shape", "rate")

    def log_density(self, value: Scalar) -> Scalar:
        return _log_density("gamma", value, self.shape, 0, 1 / self.rate)

    def to_scipy(self) -> Any:
        return scipy.stats.gamma(float(self.shape), scale=1 / float(self.rate))

    @classmethod
    def _from_tails(cls, low: float, high: float, tail: float) -> Self:
        _check_inside(cls, low, high, math.inf)
        lower, upper = special.gammaincinv, special.gammainccinv
        shape = _solve(lambda k: lower(k, tail) / upper(k, tail) - low / high, 2e-2, 1e12)
        return cls(shape, lower(shape, tail) / low)


def written_prior(model: Model, name: str, table: Mapping[str, Any]) -> Prior:
    """A prior as a scenario gives it."""
    given = dict(table)
    kinds = {k.__name__.lower(): k for k in (Normal, LogNormal, Uniform, Beta, Gamma)}
    kind: Any = kinds[word := given.pop("distribution")]
    own, declared = [field.name for field in dataclasses.fields(kind)], model.spec(name).range
    if given.keys() == set(own):
        return kind(**given)
    if "interval" not in given or given.keys() - {"interval", "probability"}:
        raise InputError(
            f"{name}: a {word} prior takes {' and '.join(own)}, or interval = [low, high]."
        )
    interval = declared if given["interval"] == "range" else given["interval"]
    if interval is None:
        raise InputError(f"{name} has no published range. Give interval = [low, high].")
    return kind.from_interval(*interval, given.get("probability", 0.95))


def _log_density(family: str, value: Scalar, *terms: Any) -> Scalar:
    from jax.scipy import stats

    return getattr(stats, family).logpdf(value, *terms)


def _check_inside(kind: type, low: float, high: float, limit: float) -> None:
    if not 0 < low < high < limit:
        where = "above 0" if math.isinf(limit) else f"strictly between 0 and {limit:g}"
        raise InputError(
            f"A {kind.__name__} prior's interval must lie {where}, not [{low}, {high}]."
        )


def _solve(function: Callable[[float], float], low: float, high: float) -> float:
    """The root of `function`, searched on a logarithmic scale."""
    try:
        root = scipy.optimize.brentq(lambda x: function(math.exp(x)), *np.log([low, high]))
    except ValueError:
        raise InputError("No such distribution has that interval: choose another.") from None
    return math.exp(root)


def support_of(prior: Prior) -> tuple[float, float]:
    """SciPy is asked only about the unusual, as it takes a millisecond to freeze a distribution."""
    above_zero: dict[type, Any] = dict.fromkeys((LogNormal, Gamma), (0, math.inf))
    usual: dict[type, Any] = {Normal: (-math.inf, math.inf), Beta: (0, 1), **above_zero}
    return usual.get(type(prior)) or prior.to_scipy().support()


def quantiles_within(prior: Prior, limits: Any, shares: Any, least: float = 0) -> np.ndarray:
    """Of the prior cut off at two `limits`. NaN unless it gives them over the `least` weight."""
    low, high = (spread := prior.to_scipy()).cdf(limits)
    return spread.ppf(low + (high - low) * shares) if high - low > least else np.nan * shares
