"""Setting a calibration up: its loss, its solver and its starts."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree
from scipy import special

from hpvjax.core.ensemble import Batch, Single
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, split_element
from hpvjax.core.solver import Solver
from hpvjax.inference.fit.search import Starts
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.observations import Observations
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.priors import Prior, Uniform
from hpvjax.inference.problem import Problem, entry_for, evaluated, scale_of
from hpvjax.numerics.series import latin_hypercube
from hpvjax.solve.members import fixed_step_solver

REFINEMENTS = 3
# In standard errors: a shorter step must move the predictions by less, or it is taken instead.
_SOLVER_SHIFT = 0.003


class Request(NamedTuple):
    """The options that define a fit. `calibrate` documents them."""

    fit: str | Sequence[str]
    priors: Mapping[str, Prior] | None
    bounds: Mapping[str, tuple[float, float]] | None
    programme: Any
    start_year: float | None
    initial: PyTree


def problem_of(model: Model, data: Observations, request: Request) -> Problem:
    priors, bounds = request.priors or {}, request.bounds or {}
    for kind, entries in (("priors", priors), ("bounds", bounds)):
        if not isinstance(entries, Mapping):
            raise InputError(f"{kind} must be a dictionary by parameter, not {entries!r}.")
    for name, prior in priors.items():
        if not isinstance(prior, Prior):
            raise InputError(
                f"The prior for {name} must come from hpvjax.priors, not be {prior!r}."
            )
    predictor = Predictor.of(model, data, request.programme, request.start_year, request.initial)
    names = fitted_names(model, request.fit, priors, bounds)
    own_priors = tuple(entry_for(name, priors, model) for name in names)
    return Problem(
        model,
        predictor,
        Likelihood.of(data),
        scale_of(model, names, bounds, priors),
        own_priors,
        as_floats(1.0),
        # A uniform prior only bounds the point estimate.
        np.array([not isinstance(prior, Uniform | None) for prior in own_priors]),
        names,
        fixed_step_solver(Single.of(model), *predictor.programmes) if predictor.timed else Solver(),
    )


def with_shorter_step(problem: Problem) -> Problem:
    return dataclasses.replace(problem, solver=Solver(step=(problem.solver.step or 0) / 4))


def accurate_at(problem: Problem, z: np.ndarray, key: PRNGKeyArray) -> Problem:
    """With a step short enough that the data could not tell it from a shorter one."""
    for _ in range(REFINEMENTS if problem.solver.step else 0):
        finer = with_shorter_step(problem)
        rough, fine = (jax.device_get(evaluated(own, {}, z, key)) for own in (problem, finer))
        if np.sum(fine.weight * (rough.predicted - fine.predicted) ** 2) < _SOLVER_SHIFT**2:
            break
        problem = finer
    return problem


def listed_names(argument: str, names: Any) -> list[str]:
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in found):
        raise InputError(f"{argument} must name parameters, not be {names!r}.")
    return found


def fitted_names(
    model: Model, fit: str | Sequence[str], priors: Mapping[str, Any], bounds: Mapping[str, Any]
) -> tuple[str, ...]:
    names = model.elements(listed_names("fit", fit))
    if not names:
        raise InputError(f"fit names no parameter. Choose from: {', '.join(model.parameters())}.")
    known = {*map(model.in_words, names), *(split_element(name)[0] for name in names)}
    for kind, entries in (("a prior", priors), ("bounds", bounds)):
        for name in (label for label in entries if model.in_words(label) not in known):
            model.spec(name)
            raise InputError(f"{name} has {kind} but is not fitted. Add it to fit, or remove that.")
    return names


def spread_starts(problem: Problem, batch: Batch, count: int, rng: np.random.Generator) -> Starts:
    """Each member's own values, then a Latin hypercube over priors, ranges or the neighbourhood."""
    scale, names = problem.scale, problem.names
    low, high = np.asarray(scale.low), np.asarray(scale.high)
    members = [batch.member(i) for i in range(batch.size)] if batch.values else [batch.model]
    own = np.array([[float(member.value(name)) for name in names] for member in members])
    for column, (name, prior) in enumerate(zip(names, problem.priors, strict=True)):
        outside = own[:, column][(own[:, column] < low[column]) | (own[:, column] > high[column])]
        if outside.size and prior is not None:
            raise InputError(
                f"The prior for {name} allows only {low[column]:g} to {high[column]:g}, which"
                f" excludes its starting value {outside[0]:g}. Widen the prior, or set {name}"
                " inside it."
            )
    shares = latin_hypercube(count, len(names), rng)
    z = scale.from_natural(own)[:, None, :] + 0.7 * special.ndtri(shares)[None]
    for column, (name, prior) in enumerate(
        zip(names, problem.priors, strict=True) if count > 1 else ()
    ):
        span = batch.model.spec(name).range
        if prior is None and (span is None or span[0] < low[column] or span[1] > high[column]):
            continue
        drawn, middle = np.tile(own[0], (count, 1)), 0.1 + 0.8 * shares[:, column]
        if prior is None:
            drawn[:, column] = np.interp(middle, (0, 1), span or ())
        else:
            inside = (spread := prior.to_scipy()).cdf([low[column], high[column]])
            drawn[:, column] = spread.ppf(inside[0] + middle * np.diff(inside))
        z[:, :, column] = scale.from_natural(drawn)[:, column]
    z[:, 0] = scale.from_natural(own)
    z = z.reshape(-1, len(names)).astype(jax.dtypes.canonicalize_dtype(float))
    values = {name: np.repeat(column, count, axis=0) for name, column in batch.values.items()}
    return Starts(z, np.ones(z.shape, bool), values)
