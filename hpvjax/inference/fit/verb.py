"""Fitting a model's parameters to observations by gradient."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from hpvjax.core.ensemble import Batch, Ensemble, as_ensemble
from hpvjax.core.errors import NotSupportedError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.joint import Joint, problem_for
from hpvjax.inference.fit.populations import fit_jointly
from hpvjax.inference.fit.result import Calibration
from hpvjax.inference.fit.review import reviewed
from hpvjax.inference.fit.search import Effort, Starts, search
from hpvjax.inference.fit.setup import (
    REFINEMENTS,
    Request,
    problem_of,
    spread_starts,
    with_shorter_step,
)
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.posterior.sampling import check_sampling, sample
from hpvjax.inference.priors import Prior
from hpvjax.inference.problem import Problem, evaluated
from hpvjax.numerics.rows import taken
from hpvjax.runtime.checkpoint import Checkpoint, Folder, within
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.optimiser import Optimiser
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
        NotSupportedError: Under `jax.jit`, for an exact posterior of a stochastic model, or for
            a posterior that does not suit several populations.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> fit = hpv.calibrate(hpv.models.TwoSex(), survey, fit="beta_mf")
        >>> round(fit.estimates["beta_mf"], 2)
        2.86
    """
    method = posterior and match_name("posterior", posterior, POSTERIORS)
    effort = _effort(starts, key, optimiser, iterations, within(checkpoint, "fit"))
    request = Request(fit, priors, bounds, programme, start_year, initial)
    problem, rows = problem_for(model, data, request, separate, pooled, replicates)
    if method:
        check_sampling(problem.model, method, draws, chains, warmup)
    if isinstance(problem, Joint):
        if method == "rto" or (method == "laplace" and problem.pools):
            raise NotSupportedError(
                'For several populations use posterior="nuts", or "laplace" if nothing is pooled.'
            )
        result: Calibration = fit_jointly(problem, rows, problem.starts(starts, key), effort)
    else:
        (result,) = _fit(problem, Batch(problem.model, {}), rows, starts, key, effort, 0)
        result = reviewed(result, effort.key)
    if method and np.isfinite(result.log_likelihood):
        fresh, start = fresh_key(effort.key, 1), result._z[None]
        problem = result._problem.as_posterior().widened(result.dispersion)
        # A spread's joint mode would be 0.
        free = ~problem.spreads[None] if isinstance(problem, Joint) else np.ones(start.shape, bool)
        store = within(checkpoint, "widened-posterior" if result.fits_poorly else "posterior")
        saved = Checkpoint(store, problem)
        mode, at = taken(0, search(problem, Starts(start, free, {}), Effort(fresh), saved)[:2])
        drawn = sample(problem, rows, mode, at, method, draws, chains, warmup, fresh, saved)
        centre = problem.model if isinstance(problem, Joint) else result.model
        drawn = dataclasses.replace(drawn, _centre=centre, _estimates=result.estimates)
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
    effort, rows = _effort(starts, key, optimiser, iterations, checkpoint), as_observations(data)
    request, results = Request(fit, priors, bounds, programme, start_year, initial), []
    for number, batch in enumerate(as_ensemble(models, replicates).batches):
        problem = problem_of(batch.model, rows, request)
        results += _fit(problem, batch, rows, starts, key, effort, number)
    return results


def _effort(
    starts: int, key: Key, optimiser: Any, iterations: int | None, folder: Folder | None
) -> Effort:
    check_size("starts", starts)
    if iterations is not None:
        check_size("draws", iterations, name="iterations")
    return Effort(as_key(key), Optimiser.of(optimiser), iterations, folder)


def _fit(
    problem: Problem,
    batch: Batch,
    data: Observations,
    rivals: int,
    seed: Key,
    effort: Effort,
    number: int,
) -> list[Calibration]:
    """Each member of the ensemble's batch of that `number`, from so many `rivals`."""
    effort = effort._replace(folder=within(effort.folder, f"structure-{number}"))
    first = spread_starts(problem, batch, rivals, seeded(seed))
    found = effort.search(problem, first, rivals, "search")
    for attempt in range(REFINEMENTS if problem.solver.step else 0):
        finer, best = with_shorter_step(problem), found.winners(rivals)
        ends = map(Each, taken(best, (first.values, found.z)))
        again = map_members(evaluated, finer, *ends, effort.key, block=1).loss
        if np.all(np.isclose(again, found.at.loss[best], rtol=0, atol=_SOLVER_MISFIT)):
            break
        problem = finer
        found = effort.search(problem, first._replace(z=found.z), rivals, f"refined-{attempt}")
    results = [
        Calibration.of(
            dataclasses.replace(problem, model=batch.member(member)), data, found, int(row), rivals
        )
        for member, row in enumerate(found.winners(rivals))
    ]
    if any(problem.priors) and any(result.fits_poorly for result in results):
        # Is the prior to blame? Only if the data fit far better without it.
        free = problem.without_priors()
        released = first._replace(z=free.scale.from_natural(problem.scale.to_natural(found.z)))
        unrestrained = effort.search(free, released, rivals, "without-priors")
        results = [
            result.checked_against(free, unrestrained, int(row))
            for result, row in zip(results, unrestrained.winners(rivals), strict=True)
        ]
    return results
