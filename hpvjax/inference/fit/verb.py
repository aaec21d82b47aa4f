"""Fitting a model's parameters to observations by gradient."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree
from scipy import special

from hpvjax.core.ensemble import Batch, Ensemble, Single, as_ensemble, one_model
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, split_element
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.solver import Solver
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.result import Calibration
from hpvjax.inference.fit.review import reviewed
from hpvjax.inference.fit.search import Found, Starts, search
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.posterior.sampling import check_sampling, sample
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.priors import Prior, shares_of
from hpvjax.inference.problem import Problem, entry_for, scale_of, shapes_the_estimate
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.series import latin_hypercube
from hpvjax.runtime.checkpoint import Checkpoint, Folder, within
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import Key, as_key, fixed_step_solver, fresh_key, seeded

POSTERIORS = ("laplace", "nuts", "rto")
# A shorter step must change the log-likelihood by less than this, or the fit is repeated with it.
_SOLVER_MISFIT = 1e-3
_REFINEMENTS = 3


@untraced
def calibrate(
    model: Model,
    data: Observations | Sequence[Observations],
    *,
    fit: str | Sequence[str],
    priors: Mapping[str, Prior] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    programme: Programme | None = None,
    start_year: float | None = None,
    initial: PyTree = None,
    starts: int = 8,
    iterations: int | None = None,
    posterior: str | None = None,
    draws: int = 4000,
    chains: int = 4,
    warmup: int = 500,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
) -> Calibration:
    """Fit parameters by maximum likelihood, or with priors, and optionally sample the posterior.

    Rows are compared with the unvaccinated equilibrium, unless a programme applies to them:
    then with a simulation at their year, which may come before time 0, or with its equilibrium
    if they have no year.

    Args:
        model: Gives the first start, and every value that is not fitted.
        data: What was observed.
        fit: The parameters to fit. `"rates[1]"` names one element of a parameter.
        priors: Distributions from `hpvjax.priors`, by parameter.
        bounds: Limits tighter than a parameter's own, as `(low, high)`.
        programme: The vaccination under which the data were collected.
        start_year: The calendar year of the programme's time 0; the model's own by default.
        initial: The state at time 0, if it was not the unvaccinated equilibrium.
        starts: How many searches to run at once, from spread-out values.
        iterations: The most gradient evaluations for each start.
        posterior: To draw parameter sets as well: `"laplace"` assumes a normal shape; `"rto"`
            refits to shaken data, and suits a curved ridge or a slow model; `"nuts"` suits any.
        draws: Posterior draws in all.
        chains: Chains for NUTS.
        warmup: Tuning steps for each chain.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.

    Returns:
        The estimates and their intervals, which are widened for a significant misfit. A fit that
        is poor, unidentified or unconverged has cautions, which are also raised as warnings.

    Raises:
        InputError: For an unknown parameter, a prior that excludes the start, or a row of data that
            the model cannot predict.
        NotSupportedError: Under `jax.jit`, or for an exact posterior of a stochastic model.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), survey, fit="beta_mf")
        >>> round(fit.estimates["beta_mf"], 2)
        2.86
    """
    method = posterior and match_name("posterior", posterior, POSTERIORS)
    subject = one_model(
        model, replicates, "calibrate takes one model. For an ensemble, use calibrate_each."
    )
    if method:
        check_sampling(subject, method, draws, chains, warmup)
    (result,) = calibrate_each(
        subject, data, fit=fit, priors=priors, bounds=bounds, programme=programme,
        start_year=start_year, initial=initial, starts=starts, iterations=iterations, key=key,
        checkpoint=within(checkpoint, "fit"),
    )  # fmt: skip
    result = reviewed(result, as_key(key))
    if method and np.isfinite(result.log_likelihood):
        fresh = fresh_key(as_key(key), 1)
        store = within(checkpoint, "widened-posterior" if result.fits_poorly else "posterior")
        problem = result._problem.as_posterior().widened(result.dispersion)
        problem = eqx.tree_at(lambda p: p.model, problem, result.model)
        saved, start = Checkpoint(store, problem), result._z[None]
        peak = search(
            problem, Starts(start, np.ones(start.shape, bool), {}), fresh, checkpoint=saved
        )
        mode, at = jax.tree.map(lambda leaf: leaf[0], (peak.z, peak.at))
        drawn = sample(problem, result.data, mode, at, method, draws, chains, warmup, fresh, saved)
        result = dataclasses.replace(result, posterior=drawn)
    warn_about(result)
    return result


@untraced
def calibrate_each(
    models: Model | Ensemble,
    data: Observations | Sequence[Observations],
    *,
    fit: str | Sequence[str],
    priors: Mapping[str, Prior] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    programme: Programme | None = None,
    start_year: float | None = None,
    initial: PyTree = None,
    starts: int = 8,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
) -> list[Calibration]:
    """`calibrate` for every member of an ensemble: those of one structure in a single batch.

    It raises no warnings: read each result's `cautions()`.

    Args:
        models: The members to fit, each on its own. The other arguments are those of `calibrate`.

    Returns:
        A `Calibration` for each member, in order.

    Raises:
        InputError: As `calibrate` does.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> len(hpv.calibrate_each(hpv.models.TwoSex(beta_fm=[0.6, 0.8]), survey, fit="beta_mf"))
        2
    """
    check_size("starts", starts)
    if iterations is not None:
        check_size("draws", iterations, name="iterations")
    observations, priors, bounds = as_observations(data), priors or {}, bounds or {}
    for name, prior in priors.items():
        if not isinstance(prior, Prior):
            raise InputError(
                f"The prior for {name} must come from hpvjax.priors, not be {prior!r}."
            )
    results = []
    for number, batch in enumerate(as_ensemble(models, replicates).batches):
        predictor = Predictor.of(batch.model, observations, programme, start_year, initial)
        names = fitted_names(batch.model, fit, priors, bounds)
        own_priors = tuple(entry_for(name, priors, batch.model) for name in names)
        problem = Problem(
            batch.model,
            predictor,
            Likelihood.of(observations),
            scale_of(batch.model, names, bounds, priors),
            own_priors,
            as_floats(1.0),
            np.array([shapes_the_estimate(prior) for prior in own_priors]),
            names,
            fixed_step_solver(Single.of(batch.model), *predictor.programmes)
            if predictor.timed
            else Solver(),
        )
        first = _starts(problem, batch, starts, seeded(key))
        folder = within(checkpoint, f"structure-{number}")
        results += _fit(problem, batch, observations, first, as_key(key), iterations, folder)
    return results


def _fit(
    problem: Problem,
    batch: Batch,
    data: Observations,
    first: Starts,
    key: PRNGKeyArray,
    iterations: int | None,
    folder: Folder | None,
) -> list[Calibration]:
    rivals = len(first.z) // batch.size

    def descend(problem: Problem, starts: Starts, name: str) -> Found:
        store = Checkpoint(within(folder, name), problem, starts, key, iterations)
        return search(problem, starts, key, iterations=iterations, rivals=rivals, checkpoint=store)

    def winners(found: Found) -> np.ndarray:
        # Among starts that tie, one that converged is preferred, and then the earliest.
        loss = (found.at.loss - 1e-6 * found.converged).reshape(-1, rivals)
        return np.argmax(
            loss <= loss.min(axis=1, keepdims=True) + 1e-7, axis=1
        ) + rivals * np.arange(batch.size)

    found = descend(problem, first, "search")
    for attempt in range(_REFINEMENTS if problem.solver.step else 0):
        finer = dataclasses.replace(problem, solver=Solver(step=(problem.solver.step or 0) / 4))
        best = winners(found)
        ends = jax.tree.map(lambda a, best=best: a[best], first._replace(z=found.z))
        again = map_members(_loss, finer, Each(ends), key, block=1)
        if np.all(np.isclose(again, found.at.loss[best], rtol=0, atol=_SOLVER_MISFIT)):
            break
        problem = finer
        found = descend(problem, first._replace(z=found.z), f"refined-{attempt}")
    results = [
        Calibration.of(
            dataclasses.replace(problem, model=batch.member(member)), data, found, int(row), rivals
        )
        for member, row in enumerate(winners(found))
    ]
    if any(problem.priors) and any(result.fits_poorly for result in results):
        # Is the prior to blame? Only if the data fit far better without it.
        free = problem.without_priors()
        released = first._replace(z=free.scale.from_natural(problem.scale.to_natural(found.z)))
        unrestrained = descend(free, released, "without-priors")
        results = [
            result.checked_against(free, unrestrained, int(row))
            for result, row in zip(results, winners(unrestrained), strict=True)
        ]
    return results


@compiled
def _loss(problem: Problem, start: Any, key: PRNGKeyArray) -> Scalar:
    return problem.for_member(start.values).loss(start.z, key)


def fitted_names(
    model: Model, fit: str | Sequence[str], priors: Mapping[str, Any], bounds: Mapping[str, Any]
) -> tuple[str, ...]:
    names = model.elements([fit] if isinstance(fit, str) else fit)
    if not names:
        raise InputError(f"fit names no parameter. Choose from: {', '.join(model.parameters())}.")
    known = {*map(model.in_words, names), *(split_element(name)[0] for name in names)}
    for kind, entries in (("a prior", priors), ("bounds", bounds)):
        for name in (label for label in entries if model.in_words(label) not in known):
            model.spec(name)
            raise InputError(f"{name} has {kind} but is not fitted. Add it to fit, or remove that.")
    return names


def _starts(problem: Problem, batch: Batch, count: int, rng: np.random.Generator) -> Starts:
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
            inside = (spread := shares_of(prior)).cdf([low[column], high[column]])
            drawn[:, column] = spread.ppf(inside[0] + middle * np.diff(inside))
        z[:, :, column] = scale.from_natural(drawn)[:, column]
    z[:, 0] = scale.from_natural(own)
    z = z.reshape(-1, len(names)).astype(jax.dtypes.canonicalize_dtype(float))
    values = {name: np.repeat(column, count, axis=0) for name, column in batch.values.items()}
    return Starts(z, np.ones(z.shape, bool), values)
