"""A calibration as a function of unbounded numbers, so that every step respects the bounds."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import special

from hpvjax.core.ensemble import Single
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.observations import Observations
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.priors import Prior, Uniform, quantiles_within, support_of
from hpvjax.inference.ranges import check_priors, entry_for, fitted_names
from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.linear import Square, Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.rows import taken
from hpvjax.numerics.series import latin_hypercube
from hpvjax.runtime.mapping import Each, map_members, workers
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import fixed_step_solver, seeded

# Beyond this, on the fitted scale, a parameter is on its bound for every purpose.
EDGE = 25.0
# Up to this many, a call for each costs less than compiling a batch.
_TAKEN_SINGLY = 200
# In standard errors: a shorter step must move the predictions by less, or it is taken instead.
_SOLVER_SHIFT = 0.003
_REFINEMENTS = 3


class Scale(eqx.Module):
    """Logit between two bounds, logarithm from one, and a plain multiple where there is none."""

    low: Vector
    high: Vector
    unit: Vector

    @classmethod
    def of(cls, model: Model, names: Sequence[str], bounds: Any, priors: Any) -> "Scale":
        """The scale for `names`, within their own bounds, the user's, and their priors' support."""
        limits = []
        for name in names:
            spans = [(spec := model.spec(name)).bounds]
            if (own := entry_for(name, bounds, model)) is not None:
                if np.shape(own) != (2,) or not np.asarray(own)[0] < np.asarray(own)[1]:
                    raise InputError(f"bounds for {name} must be [low, high] and rise, not {own}.")
                spans.append(tuple(np.asarray(own, dtype=float)))
            if (prior := entry_for(name, priors, model)) is not None:
                spans.append(support_of(prior))
            low, high = max(span[0] for span in spans), min(span[1] for span in spans)
            if not low < high:
                raise InputError(
                    f"The prior or bounds for {name} leave it no value: it must be"
                    f" {spec.describe_bounds()}."
                )
            size = spec.range[1] - spec.range[0] if spec.range else 1.0
            limits.append((low, high, size / 2 if math.isfinite(size) else 1.0))
        return cls(*map(as_floats, np.array(limits).T))

    def natural(self, z: Any) -> Any:
        """For any leading axes on the host. In JAX it stops short of overflow, to keep a slope."""
        xp, traced = z.__array_namespace__(), isinstance(z, jax.Array)
        low, high, unit = (xp.asarray(part, float) for part in (self.low, self.high, self.unit))
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        low, high = xp.where(has_low, low, 0.0), xp.where(has_high, high, 0.0)
        share = jax.nn.sigmoid(z) if traced else special.expit(z)
        far = z.clip(-2 * EDGE, 2 * EDGE) if traced else z
        with np.errstate(all="ignore"):
            one_sided = xp.where(has_low, low + xp.exp(far), high - xp.exp(-far))
        bounded = xp.where(has_low & has_high, low + (high - low) * share, one_sided)
        return xp.where(has_low | has_high, bounded, unit * z)

    def log_slope(self, z: Vector) -> Vector:
        """The logarithm of d natural / dz, less a constant."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        both = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return jnp.select([has_low & has_high, has_low, has_high], [both, z, -z])

    def log_widths(self) -> np.ndarray:
        """The constant that `log_slope` leaves out, on the host."""
        low, high, unit, kind = self._host()
        return np.log(np.choose(kind, [unit, 1, 1, high - low]))

    def from_natural(self, x: np.ndarray) -> np.ndarray:
        """The inverse, on the host. A value on a bound is moved just inside."""
        low, high, unit, kind = self._host()
        with np.errstate(all="ignore"):
            share = np.clip((x - low) / (high - low), 0, 1)
            by_kind = [x / unit, np.log(x - low), -np.log(high - x), special.logit(share)]
        return np.nan_to_num(np.choose(kind, by_kind), nan=0.0, posinf=7.0, neginf=-7.0)

    def _host(self) -> tuple[np.ndarray, ...]:
        low, high, unit = np.array([self.low, self.high, self.unit], float)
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

    @classmethod
    def of(
        cls, model: Model, data: Observations, *when: Any, fit: Any, priors: Any, bounds: Any
    ) -> "Problem":
        """`when` is the programme, start year and initial state that the data were seen under."""
        check_priors(priors := priors or {}, bounds := bounds or {})
        predictor, solver = Predictor.of(model, data, *when), Solver()
        if predictor.timed:
            solver = fixed_step_solver(Single.of(model), *predictor.programmes)
        names = fitted_names(model, fit, priors, bounds)
        scale = Scale.of(model, names, bounds, priors)
        own = tuple(entry_for(name, priors, model) for name in names)
        # A uniform prior only bounds the point estimate.
        sloped = np.array([not isinstance(prior, Uniform | None) for prior in own])
        return cls(
            model, predictor, Likelihood.of(data), scale, own, as_floats(1), sloped, names, solver
        )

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
        sloped = jax.value_and_grad(self.penalty)
        (penalty, push), (_, bend) = jax.jvp(sloped, (z,), (jnp.ones_like(z),))
        loss = self._checked(jnp.sum(misfit) + penalty, z, status)
        gradient = jnp.sum(jacobian * pull[:, None], axis=0) + push
        curvature = information + jnp.diag(jnp.maximum(bend, 0.0))
        scaled = [own / self.dispersion for own in (loss, gradient, information, curvature)]
        rest = [predicted, misfit, status, jacobian, weight / self.dispersion]
        return Linearised._make(scaled + rest)

    def linearise_each(
        self, z: np.ndarray, key: PRNGKeyArray, own: Any = None, *, of: int = 0
    ) -> Linearised:
        """At each row of `z`, by the one program that fits, profiles and posteriors share.

        `own` holds the leaves in which each row's problem differs from this one. `of` is the most
        points that the caller will ask for, so that later calls compile nothing.
        """
        count, most = len(z), max(of, len(z))
        block = 1 if most <= _TAKEN_SINGLY else self.model.batch_size()
        width = block * device_profile().widening
        width = min(width * workers(), most) if width > 1 else 1
        rows = np.minimum(np.arange(-(-count // width) * width), count - 1)
        problems: Any = self, Each(taken(rows, own))
        if own is not None and width == 1:
            # In turn, each is a whole problem, so the program is that of a single fit.
            shared = jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), self)
            problems = Each(eqx.combine(own, shared)), None
        z = z.astype(jax.dtypes.canonicalize_dtype(float))
        found = map_members(_linearise, *problems, Each(z[rows]), key, block=block)
        return taken(slice(count), found)

    @property
    def held(self) -> Bool[np.ndarray, " fitted"]:
        """What no search moves."""
        return np.zeros(len(self.names), bool)

    def starts(self, count: int, key: PRNGKeyArray) -> Float[np.ndarray, "starts fitted"]:
        """The model's own values, then a Latin hypercube over priors, ranges or the vicinity."""
        own = np.array([float(self.model.value(name)) for name in self.names])
        shares = latin_hypercube(count, own.size, seeded(key))
        spread, limits = np.full(shares.shape, np.nan), np.array([self.scale.low, self.scale.high])
        for i, (name, prior) in enumerate(zip(self.names, self.priors, strict=True)):
            (low, high), span = limits[:, i], self.model.spec(name).range
            if prior is not None and not low <= own[i] <= high:
                raise InputError(
                    f"The prior for {name} allows only {low:g} to {high:g}, which excludes its "
                    f"starting value {own[i]:g}. Widen the prior, or set {name} inside it."
                )
            if prior is not None and count > 1:
                spread[:, i] = quantiles_within(prior, (low, high), 0.1 + 0.8 * shares[:, i])
            elif span and low <= span[0] and span[1] <= high:
                spread[:, i] = np.interp(0.1 + 0.8 * shares[:, i], (0, 1), span)
        first = self.scale.from_natural(own)
        near = first + 0.7 * special.ndtri(shares)
        z = np.where(np.isnan(spread), near, self.scale.from_natural(spread))
        return np.vstack([first, z[1:]])

    def accurate_at(self, z: np.ndarray, key: PRNGKeyArray) -> Self:
        """With a step short enough that the data could not tell it from a shorter one."""
        for _ in range(_REFINEMENTS if self.solver.step else 0):
            finer = dataclasses.replace(self, solver=Solver(step=(self.solver.step or 0) / 4))
            rough, fine = (jax.device_get(evaluated(own, z, key)) for own in (self, finer))
            shift = np.sum(fine.weight * (rough.predicted - fine.predicted) ** 2)
            if shift < _SOLVER_SHIFT**2 or np.isinf(fine.loss):
                break
            self = finer
        return self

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
        scale = Scale.of(self.model, self.names, {}, {})
        return eqx.tree_at(lambda p: (p.scale, p.prior_weight), self, (scale, as_floats(0.0)))

    def _checked(self, loss: Scalar, z: Vector, status: Array) -> Scalar:
        bounded = jnp.isfinite(self.scale.low) | jnp.isfinite(self.scale.high)
        astray = jnp.isnan(loss) | jnp.any(bounded & (jnp.abs(z) > 2 * EDGE))
        return jnp.where((status == Status.OK.value) & ~astray, loss, jnp.inf)


@compiled
def _linearise(problem: Problem, own: Any, z: Vector, key: PRNGKeyArray) -> Linearised:
    return eqx.combine(own, problem).linearise(z, key)


@compiled
def evaluated(problem: Problem, z: Vector, key: PRNGKeyArray) -> Evaluated:
    return problem.evaluate(z, key)
