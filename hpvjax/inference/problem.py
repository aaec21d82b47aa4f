"""A calibration as a function of unbounded numbers, so that every step respects the bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import special

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, split_element
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.priors import Prior, support_of
from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.linear import Square, Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.rows import taken
from hpvjax.runtime.mapping import Each, map_members, workers
from hpvjax.runtime.programs import compiled

# Beyond this, on the fitted scale, a parameter is on its bound for every purpose.
EDGE = 25.0
# Up to this many, a call for each costs less than compiling a batch.
_TAKEN_SINGLY = 200


class Scale(eqx.Module):
    """Logit between two bounds, logarithm from one, and a plain multiple where there is none."""

    low: Vector
    high: Vector
    unit: Vector

    def natural(self, z: Vector) -> Vector:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0.0), jnp.where(has_high, self.high, 0.0)
        z_safe = jnp.clip(z, -2 * EDGE, 2 * EDGE)
        one_sided = jnp.where(has_low, low + jnp.exp(z_safe), high - jnp.exp(-z_safe))
        bounded = jnp.where(has_low & has_high, low + (high - low) * jax.nn.sigmoid(z), one_sided)
        return jnp.where(has_low | has_high, bounded, self.unit * z)

    def log_slope(self, z: Vector) -> Vector:
        """The logarithm of d natural / dz, less a constant."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        both = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return jnp.where(
            has_low & has_high, both, jnp.where(has_low, z, jnp.where(has_high, -z, 0))
        )

    def log_widths(self) -> np.ndarray:
        """The constant that `log_slope` leaves out, on the host."""
        low, high, unit, kind = self._host()
        return np.log(np.choose(kind, [unit, 1, 1, high - low]))

    def to_natural(self, z: np.ndarray) -> np.ndarray:
        """`natural` on the host, for any leading axes."""
        low, high, unit, kind = self._host()
        with np.errstate(all="ignore"):
            return np.choose(
                kind,
                [
                    unit * z,
                    low + np.exp(z),
                    high - np.exp(-z),
                    low + (high - low) * special.expit(z),
                ],
            )

    def from_natural(self, x: np.ndarray) -> np.ndarray:
        """The inverse, on the host. A value on a bound is moved just inside."""
        low, high, unit, kind = self._host()
        with np.errstate(all="ignore"):
            share = np.clip((x - low) / (high - low), 0, 1)
            z = np.choose(
                kind, [x / unit, np.log(x - low), -np.log(high - x), special.logit(share)]
            )
        return np.nan_to_num(z, nan=0.0, posinf=7.0, neginf=-7.0)

    def _host(self) -> tuple[np.ndarray, ...]:
        low, high, unit = (
            np.asarray(part, dtype=float) for part in (self.low, self.high, self.unit)
        )
        return low, high, unit, np.isfinite(low) + 2 * np.isfinite(high)


class Linearised(NamedTuple):
    """The loss near one point, to second order by the Gauss-Newton approximation."""

    loss: Scalar
    gradient: Vector
    information: Square
    """From the data alone."""
    curvature: Square
    """From the data and the priors."""
    predicted: Float[Array, " rows"]
    misfit: Float[Array, " rows"]
    status: Int[Array, ""]
    jacobian: Float[Array, "rows fitted"]
    """Of the predictions."""
    weight: Float[Array, " rows"]


class Evaluated(NamedTuple):
    loss: Scalar
    predicted: Float[Array, " rows"]
    misfit: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    status: Int[Array, ""]


class Problem(eqx.Module):
    """The loss: the misfit to the data, less the log prior.

    Its switches are arrays, so that the point estimate, the posterior's mode, a fit without
    priors and a profile all share one compiled function.
    """

    model: Model
    predictor: Predictor
    likelihood: Likelihood
    scale: Scale
    priors: tuple[Prior | None, ...]
    prior_weight: Scalar
    """Against the data's 1. Only that ratio shapes the loss, so above 1 it is the dispersion."""
    with_slope: Bool[Any, " fitted"]
    """Where the density is that of the fitted scale, not of the natural one."""
    names: tuple[str, ...] = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)

    def model_at(self, z: Vector) -> Any:
        return self.model_of(self.scale.natural(z))

    def model_of(self, values: Any) -> Any:
        return self.model.replace(**dict(zip(self.names, values, strict=True)))

    def predict(self, z: Vector, key: PRNGKeyArray) -> tuple[Float[Array, " rows"], Array]:
        return self.predictor(self.model_at(z), key, self.solver)

    def penalty(self, z: Vector) -> Scalar:
        values, log_prior = self.scale.natural(z), jnp.zeros(())
        # Priors of one kind are evaluated together, which traces far sooner.
        for kind in dict.fromkeys(type(prior) for prior in self.priors if prior is not None):
            places = np.flatnonzero([type(prior) is kind for prior in self.priors])
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(self.priors[i] for i in places))
            log_prior += jnp.sum(jax.vmap(kind.log_density)(stacked, values[places]))
        slopes = jnp.sum(jnp.where(self.with_slope, self.scale.log_slope(z), 0.0))
        return -jnp.where(self.prior_weight > 0, self.prior_weight * (log_prior + slopes), 0.0)

    @property
    def dispersion(self) -> Scalar:
        return jnp.maximum(self.prior_weight, 1)

    def loss(self, z: Vector, key: PRNGKeyArray) -> Scalar:
        return self.evaluate(z, key).loss

    def evaluate(self, z: Vector, key: PRNGKeyArray) -> Evaluated:
        predicted, status = self.predict(z, key)
        misfit, weight = self.likelihood.misfit(predicted)
        loss = self._checked(jnp.sum(misfit) + self.penalty(z), z, status)
        return Evaluated(loss / self.dispersion, predicted, misfit, weight, status)

    def linearise(self, z: Vector, key: PRNGKeyArray) -> Linearised:
        def predict(z: Vector) -> tuple[Array, tuple[Array, Array]]:
            predicted, status = self.predict(z, key)
            return predicted, (predicted, status)

        jacobian, (predicted, status) = jax.jacfwd(predict, has_aux=True)(z)
        misfit, weight = self.likelihood.misfit(predicted)
        pull = jax.grad(lambda p: jnp.sum(self.likelihood.misfit(p)[0]))(predicted)
        weighted = jacobian * jnp.sqrt(weight)[:, None]
        information = jnp.matmul(weighted.T, weighted, precision="highest")
        # The penalty is a sum over parameters, so its Hessian is the diagonal found here.
        (penalty, push), (_, bend) = jax.jvp(
            jax.value_and_grad(self.penalty), (z,), (jnp.ones_like(z),)
        )
        loss = self._checked(jnp.sum(misfit) + penalty, z, status)
        gradient = jnp.sum(jacobian * pull[:, None], axis=0) + push
        curvature = information + jnp.diag(jnp.maximum(bend, 0.0))
        scaled = [own / self.dispersion for own in (loss, gradient, information, curvature)]
        rest = [predicted, misfit, status, jacobian, weight / self.dispersion]
        return Linearised._make(scaled + rest)

    def linearise_each(
        self,
        z: Float[np.ndarray, "points fitted"],
        key: PRNGKeyArray,
        values: Mapping[str, np.ndarray] = {},
        *,
        of: int = 0,
    ) -> Linearised:
        """At each of `z`, by the one program that fits, profiles and posteriors share.

        `of` is the most points that the caller will ask for, so that later calls compile nothing.
        """
        count, most = len(z), max(of, len(z))
        block = 1 if most <= _TAKEN_SINGLY else self.model.batch_size()
        width = block * device_profile().widening
        width = min(width * workers(), most) if width > 1 else 1
        rows = np.minimum(np.arange(-(-count // width) * width), count - 1)
        z = z.astype(jax.dtypes.canonicalize_dtype(float))
        members = Each({name: column[rows] for name, column in values.items()}), Each(z[rows])
        found = map_members(_linearise, self, *members, key, block=block)
        return taken(slice(count), found)

    def for_member(self, values: Mapping[str, Any]) -> "Problem":
        """The same fit for a model with other fixed values."""
        return eqx.tree_at(lambda p: p.model, self, self.model.replace(**values))

    def as_posterior(self) -> "Problem":
        """The loss as the posterior's density on the fitted scale, flat where there is no prior."""
        return eqx.tree_at(lambda p: p.with_slope, self, np.ones(len(self.names), bool))

    def units(self) -> list[str]:
        return [self.model.spec(name).unit for name in self.names]

    def widened(self, dispersion: float) -> "Problem":
        """As a quasi-likelihood: the data vary so many times more than sampling explains."""
        return eqx.tree_at(lambda p: p.prior_weight, self, as_floats(dispersion))

    def without_priors(self) -> "Problem":
        """The likelihood alone, within the parameters' own bounds."""
        scale = scale_of(self.model, self.names, {}, {})
        return eqx.tree_at(lambda p: (p.scale, p.prior_weight), self, (scale, as_floats(0.0)))

    def _checked(self, loss: Scalar, z: Vector, status: Array) -> Scalar:
        bounded = jnp.isfinite(self.scale.low) | jnp.isfinite(self.scale.high)
        usable = (
            (status == Status.OK.value)
            & ~jnp.isnan(loss)
            & ~jnp.any(bounded & (jnp.abs(z) > 2 * EDGE))
        )
        return jnp.where(usable, loss, jnp.inf)


def entry_for(name: str, entries: Mapping[str, Any], model: Model) -> Any:
    """The entry for one element, by its number or its word, or else for the whole parameter."""
    in_words = {model.in_words(label): entry for label, entry in entries.items()}
    return in_words.get(model.in_words(name), entries.get(split_element(name)[0]))


def scale_of(
    model: Model,
    names: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    priors: Mapping[str, Prior],
) -> Scale:
    """The scale for `names`, within their own bounds, the user's, and their priors' support."""
    limits = []
    for name in names:
        spec, prior, own = (
            model.spec(name),
            entry_for(name, priors, model),
            entry_for(name, bounds, model),
        )
        spans = [spec.bounds]
        if own is not None:
            if np.shape(own) != (2,) or not np.asarray(own)[0] < np.asarray(own)[1]:
                raise InputError(f"bounds for {name} must be [low, high] and rise, not {own}.")
            spans.append(tuple(np.asarray(own, dtype=float)))
        if isinstance(prior, Prior):
            spans.append(support_of(prior))
        low, high = max(span[0] for span in spans), min(span[1] for span in spans)
        if not low < high:
            raise InputError(
                f"The prior or bounds for {name} leave it no value: it must be"
                f" {spec.describe_bounds()}."
            )
        size = spec.range[1] - spec.range[0] if spec.range else 1.0
        limits.append((low, high, size / 2 if math.isfinite(size) else 1.0))
    return Scale(*map(as_floats, np.array(limits).T))


@compiled
def _linearise(
    problem: Problem, values: dict[str, Array], z: Vector, key: PRNGKeyArray
) -> Linearised:
    return problem.for_member(values).linearise(z, key)


@compiled
def evaluated(
    problem: Problem, values: dict[str, Array], z: Vector, key: PRNGKeyArray
) -> Evaluated:
    return problem.for_member(values).evaluate(z, key)
