"""Fitting a model's parameters to observations by gradient."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from hpvjax.core.ensemble import Batch, Ensemble, as_ensemble, one_model
from hpvjax.core.errors import NotSupportedError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.joint import are_several, joint_of
from hpvjax.inference.fit.populations import fit_jointly
from hpvjax.inference.fit.result import Calibration
from hpvjax.inference.fit.review import reviewed
from hpvjax.inference.fit.search import Found, Starts, search
from hpvjax.inference.fit.setup import (
    REFINEMENTS,
    problem_of,
    spread_starts,
    with_shorter_step,
)
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.posterior.sampling import check_sampling, sample
from hpvjax.inference.priors import Prior
from hpvjax.inference.problem import Problem
from hpvjax.numerics.precision import Scalar
from hpvjax.runtime.checkpoint import Checkpoint, Folder, within
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import Key, as_key, fresh_key, seeded

POSTERIORS = ("laplace", "nuts", "rto")
# A shorter step must change the log-likelihood by less than this, or the fit is repeated with it.
_SOLVER_MISFIT = 1e-3


@untraced
def calibrate(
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
    starts: int = 8,
    optimiser: Any = None,
    iterations: int | None = None,
    posterior: str | None = None,
    draws: int = 4000,
    chains: int = 4,
    warmup: int = 500,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
) -> Any:
    """Fit parameters by maximum likelihood, or with priors, and optionally sample the posterior.

    Rows are compared with the unvaccinated equilibrium, unless a programme applies to them:
    then with a simulation at their year, which may come before time 0, or with its equilibrium
    if they have no year.

    Args:
        model: Gives the first start, and every value that is not fitted.
        data: What was observed. A dictionary by population fits them together, and `model` and
            `programme` may then be dictionaries too.
        fit: The parameters to fit. `"rates[1]"` names one element of a parameter.
        separate: Those of `fit` that each population has to itself. The rest are shared.
        pooled: Those of `fit` that each population draws from a common distribution. A dictionary
            gives the scale of each spread's half-normal prior, which is otherwise 1.
        priors: Distributions from `hpvjax.priors`, by parameter.
        bounds: Limits tighter than a parameter's own, as `(low, high)`.
        programme: The vaccination under which the data were collected.
        start_year: The calendar year of the programme's time 0; the model's own by default.
        initial: The state at time 0, if it was not the unvaccinated equilibrium.
        starts: How many searches to run at once, from spread-out values.
        optimiser: Any optax optimiser, such as `optax.lbfgs()`, in place of Gauss-Newton steps.
        iterations: The most steps for each start: 800, or 5,000 with an `optimiser`.
        posterior: To draw parameter sets as well: `"laplace"` assumes a normal shape; `"rto"`
            refits to shaken data, and suits a curved ridge or a slow model; `"nuts"` suits any.
        draws: Posterior draws in all.
        chains: Chains for NUTS.
        warmup: Tuning steps for each chain.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.

    Returns:
        A `Calibration`, or for several populations a `JointCalibration`: the estimates and their
        intervals, which are widened for a significant misfit. A fit that is poor, unidentified or
        unconverged has cautions, which are also raised as warnings.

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
    _check_effort(starts, iterations)
    if are_several(model, data, programme, separate, pooled):
        if method or checkpoint is not None:
            raise NotSupportedError(
                "A fit of several populations takes no posterior or checkpoint. Leave that "
                "out. To draw a posterior, give the result's problem to a sampler."
            )
        rest: Any = priors, bounds, programme, start_year, initial
        joint, rows = joint_of(model, data, fit, separate, pooled, replicates, *rest)
        together = fit_jointly(joint, rows, starts, Optimiser.of(optimiser), iterations, key)
        warn_about(together)
        return together
    subject = one_model(
        model, replicates, "calibrate takes one model. For an ensemble, use calibrate_each."
    )
    if method:
        check_sampling(subject, method, draws, chains, warmup)
    (result,) = calibrate_each(
        subject, as_observations(data), fit=fit, priors=priors, bounds=bounds,
        programme=programme,  # type: ignore[arg-type]
        start_year=start_year, initial=initial, starts=starts, iterations=iterations, key=key,
        optimiser=optimiser, checkpoint=within(checkpoint, "fit"),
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
    optimiser: Any = None,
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
    _check_effort(starts, iterations)
    observations, own, results = as_observations(data), Optimiser.of(optimiser), []
    for number, batch in enumerate(as_ensemble(models, replicates).batches):
        problem = problem_of(
            batch.model, observations, fit, priors, bounds, programme, start_year, initial
        )
        first = spread_starts(problem, batch, starts, seeded(key))
        folder = within(checkpoint, f"structure-{number}")
        results += _fit(problem, batch, observations, first, as_key(key), own, iterations, folder)
    return results


def _check_effort(starts: int, iterations: int | None) -> None:
    check_size("starts", starts)
    if iterations is not None:
        check_size("draws", iterations, name="iterations")


def _fit(
    problem: Problem,
    batch: Batch,
    data: Observations,
    first: Starts,
    key: PRNGKeyArray,
    optimiser: Optimiser | None,
    iterations: int | None,
    folder: Folder | None,
) -> list[Calibration]:
    rivals = len(first.z) // batch.size

    def descend(problem: Problem, starts: Starts, name: str) -> Found:
        store = Checkpoint(within(folder, name), problem, starts, key, iterations, optimiser)
        return search(
            problem,
            starts,
            key,
            optimiser=optimiser,
            iterations=iterations,
            rivals=rivals,
            checkpoint=store,
        )

    def winners(found: Found) -> np.ndarray:
        # Among starts that tie, one that converged is preferred, and then the earliest.
        loss = (found.at.loss - 1e-6 * found.converged).reshape(-1, rivals)
        return np.argmax(
            loss <= loss.min(axis=1, keepdims=True) + 1e-7, axis=1
        ) + rivals * np.arange(batch.size)

    found = descend(problem, first, "search")
    for attempt in range(REFINEMENTS if problem.solver.step else 0):
        finer = with_shorter_step(problem)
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
