"""Fitting a model's parameters to observations by gradient."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import NotSupportedError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.joint import Joint, every_row
from hpvjax.inference.fit.populations import fit_jointly
from hpvjax.inference.fit.problem import fit_problem
from hpvjax.inference.fit.result import Calibration
from hpvjax.inference.fit.review import reviewed
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.posterior.sampling import check_sampling, sample
from hpvjax.inference.priors import Prior
from hpvjax.inference.problem import Problem
from hpvjax.inference.search import Effort, Search
from hpvjax.numerics.rows import by_form
from hpvjax.runtime.checkpoint import Folder, within
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.solve.members import Key, as_key, fresh_key

POSTERIORS = ("laplace", "nuts", "rto")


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
    problem = fit_problem(
        model, data, fit=fit, separate=separate, pooled=pooled, priors=priors, bounds=bounds,
        programme=programme, start_year=start_year, initial=initial, replicates=replicates, key=key,
    )._problem  # fmt: skip
    if method:
        check_sampling(problem.model, method, draws, chains, warmup)
    if isinstance(problem, Joint) and (method == "rto" or (method == "laplace" and problem.pools)):
        raise NotSupportedError(
            'For several populations use posterior="nuts", or "laplace" if nothing is pooled.'
        )
    (result,) = reviewed(fit_each([problem], [every_row(data)], effort), effort.key)
    if method and np.isfinite(result.log_likelihood):
        density = result._problem.as_posterior().widened(result.dispersion)
        folder = within(checkpoint, "widened-posterior" if result.fits_poorly else "posterior")
        mode = Search([density], [result._z[None]], Effort(fresh_key(effort.key, 1), folder=folder))
        drawn = sample(mode, result.data, method, draws, chains, warmup)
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
    starts: int = 8,
    optimiser: Any = None,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
    **options: Any,
) -> list[Calibration]:
    """`calibrate` for every member of an ensemble: those of one structure in a single batch.

    It raises no warnings: read each result's `cautions()`.

    Args:
        models: The members to fit, each on its own. The other arguments are those of `calibrate`.
        **options: Any of `priors`, `bounds`, `programme`, `start_year` and `initial`.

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
    problems = []
    for batch in as_ensemble(models, replicates).batches:
        first = fit_problem(batch.member(0), rows, fit=fit, key=key, **options)._problem
        problems += [dataclasses.replace(first, model=batch.member(i)) for i in range(batch.size)]
    return fit_each(problems, [rows] * len(problems), effort)


def _effort(
    starts: int, key: Key, optimiser: Any, iterations: int | None, folder: Folder | None
) -> Effort:
    check_size("starts", starts)
    if iterations is not None:
        check_size("draws", iterations, name="iterations")
    return Effort(as_key(key), starts, Optimiser.of(optimiser), iterations, folder)


def fit_each(
    problems: list[Problem], data: list[Observations], effort: Effort
) -> list[Calibration]:
    """Each problem's calibration to its data. Those of one form are the rows of one search."""
    results: dict[int, Calibration] = {}
    for number, places in enumerate(by_form(problems)):
        alike = [problems[i] for i in places], [data[i] for i in places]
        results |= zip(places, _fit(*alike, effort.within(f"structure-{number}")), strict=True)
    return [results[place] for place in sorted(results)]


def _fit(problems: list[Problem], data: list[Observations], effort: Effort) -> list[Calibration]:
    starts = [own.starts(effort.starts, effort.key) for own in problems]
    found = Search(problems, starts, effort.within("search")).run()
    # The step was chosen at the start, and the estimates may need a shorter one.
    finer = [own.accurate_at(best.z, effort.key) for own, best in zip(problems, found, strict=True)]
    if len(by_form(problems + finer)) > 1:
        solver = min((own.solver for own in finer), key=lambda own: own.step or 0)
        problems = [dataclasses.replace(own, solver=solver) for own in finer]
        found = Search(problems, [own.ends for own in found], effort.within("refined-0")).run()
    if isinstance(joint := problems[0], Joint):
        return [fit_jointly(joint, data[0], found[0], effort)]
    results = list(map(Calibration.of, problems, data, found))
    if not any(problems[0].priors) or not any(poor := [own.fits_poorly for own in results]):
        return results
    # Is the prior to blame? Only if the data fit far better without it.
    free = [own.without_priors() for own in problems]
    ends = [own.scale.natural(best.ends) for own, best in zip(problems, found, strict=True)]
    starts = [own.scale.from_natural(values) for own, values in zip(free, ends, strict=True)]
    found = Search(free, starts, effort.within("without-priors"), np.array(poor)[:, None]).run()
    return list(map(Calibration.checked_against, results, free, found))
