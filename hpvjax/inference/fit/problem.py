"""A calibration as pure functions, for a user's own optimiser or sampler."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from hpvjax.core.ensemble import one_model
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, listed_floats
from hpvjax.core.programme import Programme
from hpvjax.core.status import Status
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.joint import every_row, joint_of
from hpvjax.inference.likelihood import perfect_log_likelihood
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.priors import Prior
from hpvjax.inference.problem import Evaluated, Problem, evaluated
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.solve.members import Key, as_key


class FitProblem(eqx.Module):
    """A calibration as functions of one unbounded vector `z`. Each takes `jit`, `grad` and `vmap`.

    A stochastic model runs on the problem's own key, unless a function is given another.

    Attributes:
        start: The `z` of the model's own values, or of a fit's estimates.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> problem = hpv.fit_problem(hpv.models.TwoSex(beta_mf=3.0), survey, fit="beta_mf")
        >>> problem.names, round(float(problem.model(problem.start).beta_mf), 6)
        (('beta_mf',), 3.0)
    """

    start: Vector
    _problem: Problem
    _perfect: Scalar
    _widths: Scalar
    _key: PRNGKeyArray
    # Equinox's own bound methods hold arrays, so `jax.jit` could not hash them.
    __getattribute__ = object.__getattribute__

    @classmethod
    def of(cls, problem: Problem, data: Observations, z: Any, key: Key) -> "FitProblem":
        widths = problem.scale.log_widths()[problem.as_posterior().with_slope].sum()
        constants = as_floats(perfect_log_likelihood(data)), as_floats(widths)
        return cls(as_floats(z), problem, *constants, as_key(key))

    @property
    def names(self) -> tuple[str, ...]:
        """What each element of `z` stands for."""
        return self._problem.names

    def log_density(self, z: ArrayLike, key: Key | None = None) -> Scalar:
        """The log-likelihood, plus the log priors and the log Jacobian of the transforms.

        A parameter with no prior is flat on its own scale. It is `-inf` where the model fails.
        """
        return self._perfect + self._widths - self._at(self._problem.as_posterior(), z, key).loss

    def log_likelihood(self, z: ArrayLike, key: Key | None = None) -> Scalar:
        """The log probability of the data alone."""
        at = self._at(self._problem, z, key)
        return jnp.where(at.status == Status.OK.value, self._perfect - at.misfit.sum(), -jnp.inf)

    def loss(self, z: ArrayLike, key: Key | None = None) -> Scalar:
        """What `calibrate` minimises. Only a parameter with a prior counts its Jacobian."""
        return self._at(self._problem, z, key).loss

    def predict(self, z: ArrayLike, key: Key | None = None) -> Float[Array, " rows"]:
        """The prediction for each row of the data. NaN where the model fails."""
        at = self._at(self._problem, z, key)
        return jnp.where(at.status == Status.OK.value, at.predicted, jnp.nan)

    def values(self, z: ArrayLike) -> dict[str, Scalar]:
        """Each fitted parameter on its own scale."""
        return dict(zip(self.names, self._problem.scale.natural(self._vector(z)), strict=True))

    def model(self, z: ArrayLike) -> Any:
        """The model at `z`, or for several populations a dictionary of models."""
        return self._problem.model_at(self._vector(z))

    def _at(self, problem: Problem, z: ArrayLike, key: Key | None) -> Evaluated:
        return evaluated(problem, self._vector(z), self._key if key is None else as_key(key))

    def _vector(self, z: ArrayLike) -> Vector:
        if (vector := listed_floats("z", z)).shape != (len(self.names),):
            raise InputError(
                f"z must have shape ({len(self.names)},), like start, not {vector.shape}. For "
                "many at once, use jax.vmap."
            )
        return vector

    def __repr__(self) -> str:
        return f"FitProblem in {', '.join(self.names)}"


@untraced
def fit_problem(
    model: Model | Mapping[str, Model],
    data: Observations | Sequence[Observations] | Mapping[str, Observations],
    *,
    fit: str | Sequence[str],
    separate: str | Sequence[str] = (),
    pooled: str | Sequence[str] | Mapping[str, float] = (),
    priors: Mapping[str, Prior] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    programme: Programme | Mapping[str, Programme] | None = None,
    start_year: float | None = None,
    initial: PyTree = None,
    replicates: int | None = None,
    key: Key = 0,
) -> FitProblem:
    """The problem that `calibrate` solves, for an optimiser or a sampler of your own.

    Args:
        model: Gives `start`, and every value that is not fitted. The other arguments are those of
            `calibrate`.

    Returns:
        A pytree with `start`, `log_density(z)`, `loss(z)` and `model(z)`.

    Raises:
        InputError: As `calibrate` does.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> problem = hpv.fit_problem(hpv.models.TwoSex(), survey, fit="beta_mf")
        >>> jax.grad(problem.log_density)(problem.start).shape
        (1,)
    """
    several = separate or pooled or any(isinstance(x, Mapping) for x in (model, data, programme))
    alone = "A fit takes one model. For an ensemble, use calibrate_each."

    def pose(model: Any, data: Any, programme: Any) -> Problem:
        one = one_model(model, replicates, "give one model, not an ensemble." if several else alone)
        seen = as_observations(data), programme, start_year, initial
        return Problem.of(one, *seen, fit=fit, priors=priors, bounds=bounds)

    given, key = (model, data, programme), as_key(key)
    problem = joint_of(pose, *given, separate, pooled) if several else pose(*given)
    (z,) = problem.starts(1, key).astype(jax.dtypes.canonicalize_dtype(float))
    return FitProblem.of(problem.accurate_at(z, key), every_row(data), z, key)
