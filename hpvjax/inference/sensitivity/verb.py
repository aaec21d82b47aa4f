"""Which inputs matter: rank correlations, Sobol indices and elasticities, for any model."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import HpvjaxWarning, InputError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.status import Status, explain
from hpvjax.core.timeline import Timeline
from hpvjax.core.tracing import untraced
from hpvjax.inference.ranges import Vary, chosen_inputs, range_cautions
from hpvjax.inference.sensitivity.indices import RankRegression, saltelli_design, sobol_indices
from hpvjax.inference.sensitivity.problem import slopes
from hpvjax.inference.sensitivity.result import Sensitivity
from hpvjax.runtime.checkpoint import Folder
from hpvjax.runtime.cluster import Client
from hpvjax.solve.figures import Figure, Figures, named_figures
from hpvjax.solve.members import Key, as_key, seeded
from hpvjax.solve.sweep.result import Sweep
from hpvjax.solve.sweep.verb import sweep

METHODS = ("prcc", "sobol", "elasticity")
_DEFAULT_SAMPLES = {"prcc": 1000, "sobol": 1024}
_STATISTICS = {
    "prcc": ("prcc", "low", "high", "p_value"),
    "sobol": tuple(n + end for n in ("total", "first_order") for end in ("", "_low", "_high")),
    "elasticity": ("elasticity", "derivative"),
}
_FEWEST_SOBOL = 8
_MANY_TIES = 0.25
_DUMMY = "dummy"
_Found = tuple[Any, dict[str, Any], dict[str, Any], np.ndarray, dict[str, int], list[str]]
"""The statistics, samples, values, status, runs used and cautions of a `Sensitivity`."""


@untraced
def sensitivity(
    model: Model | Ensemble,
    programme: Programme | None = None,
    *,
    method: str = "prcc",
    outputs: str | Sequence[str] | Mapping[str, Figure] = ("prevalence",),
    vary: Vary = None,
    years: float | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
    client: Client | None = None,
) -> Sensitivity:
    """Rank a model's inputs by their influence on its outputs.

    Args:
        model: The model that gives every value not varied. An ensemble gives its point estimate.
        programme: Who is vaccinated, in the groups that `vary` leaves alone.
        method: `"prcc"` for partial rank correlations on a Latin hypercube, `"sobol"` for
            shares of the variance, or `"elasticity"` for derivatives at the model's own values.
        outputs: Names or functions, as `sweep` takes them.
        vary: Parameters and amounts such as `"coverage.female"`: a list, or `{name: (low, high)}`
            where `None` keeps the declared range. By default, every parameter that has one.
        years: When outputs are taken. By default, at equilibrium.
        samples: For PRCC, the runs: 1,000 by default. For Sobol, the base sample: 1,024 by
            default, rounded up to a power of two, and run once for each input and twice more.
        tolerance: The solver error allowed in each sampled run, as in `sweep`.
        replicates: Runs of a stochastic model for each sample.
        key: A JAX key or a seed, for the design and for a stochastic model.
        checkpoint: A folder from which an interrupted analysis resumes.
        client: A Dask client, to run on a cluster.

    Returns:
        An index for each output and input, with intervals where the method samples.

    Raises:
        InputError: For an unknown name, an input with no range, or too few samples.

    Examples:
        >>> found = hpv.sensitivity(hpv.models.TwoSex(), method="elasticity", outputs="r0")
        >>> round(found["r0"]["beta_mf"], 3)
        0.5
    """
    method = match_name("method", method, METHODS)
    subject = as_ensemble(model, replicates).typical()
    wanted = named_figures(outputs)
    ranges = chosen_inputs(subject, vary, sampled=method != "elasticity")
    bounded = {n: ends for n, ends in ranges.items() if ends and method != "elasticity"}
    if method == "elasticity":
        found = _local(subject, Timeline.of(subject, programme), list(ranges), wanted, years, key)
    else:
        design = _design(method, len(ranges), samples, rng := seeded(key))
        spans = enumerate(bounded.items())
        columns = {name: low + (high - low) * design[:, i] for i, (name, (low, high)) in spans}
        work: dict[str, Any] = {"tolerance": tolerance, "checkpoint": checkpoint, "client": client}
        with warnings.catch_warnings():
            # These are reported below, with failures output by output.
            warnings.filterwarnings("ignore", ".*members failed|In set .*", HpvjaxWarning)
            runs = sweep(subject, columns, programme, years=years, outputs=wanted, key=key, **work)
        cautions = [*runs._notes, *range_cautions(subject, ranges, vary)]
        found = _global(subject, method, design, runs, cautions, rng)
    table, columns, values, status, used, cautions = found
    names = tuple(columns), tuple(values)
    statistics = dict(zip(_STATISTICS[method], table, strict=True))
    result = Sensitivity(
        method, *names, statistics, bounded, columns, values, status, used, tuple(cautions), subject
    )
    warn_about(result)
    return result


def _design(method: str, inputs: int, samples: int | None, rng: np.random.Generator) -> np.ndarray:
    """A row in the unit cube for each run."""
    samples = _DEFAULT_SAMPLES[method] if samples is None else samples
    if not isinstance(samples, numbers.Real) or not float(samples).is_integer():
        raise InputError(f"samples must be a whole number, not {samples!r}.")
    samples, fewest = int(samples), _fewest(method, inputs + (method == "prcc"))
    if samples < fewest:
        raise InputError(f"samples is {samples}, but {method} needs {fewest} or more here.")
    if method == "prcc":
        check_size("draws", samples, name="samples")
        return stats.qmc.LatinHypercube(inputs + 1, rng=rng).random(samples)
    samples = 2 ** math.ceil(math.log2(samples))
    check_size("samples", samples * (inputs + 2) * inputs, name="The design's size")
    return saltelli_design(inputs, samples, rng).reshape(-1, inputs)


def _fewest(method: str, inputs: int) -> int:
    return inputs + 3 if method == "prcc" else _FEWEST_SOBOL


def _global(
    model: Model, method: str, design: np.ndarray, runs: Sweep, cautions: list[str], rng: Any
) -> _Found:
    """The indices of each output, unless runs are missing from it."""
    columns = runs.inputs | ({_DUMMY: design[:, -1]} if method == "prcc" else {})
    values, failed = _trusted(runs.outputs, status := runs.status)
    cautions = [*explain(np.where(failed, status, Status.OK)), *cautions]
    # A Latin hypercube has one point in each stratum, so the strata are the ranks.
    whole = RankRegression(np.floor(design * len(design))) if method == "prcc" else None
    table = np.full((len(_STATISTICS[method]), len(values), len(columns)), np.nan)
    used = {}
    for row, (name, output) in enumerate(values.items()):
        # Ranks can place an infinite value, such as the time to a level that is never reached.
        exists = ~np.isnan(output) if method == "prcc" else np.isfinite(output)
        kept, used[name] = output[exists], int(exists.sum())
        if not exists.all():
            missing = f"{name} is missing in {np.sum(~exists):,} of {exists.size:,} runs"
            missing += _reason(model, name)
            # Where the model says that a quantity does not exist, there is nothing to miss.
            if method != "prcc" or name not in model.undefined or failed.any():
                used[name], fix = 0, "Narrow the ranges in vary to where every run gives it."
                cautions.append(f"{missing}, so it has no indices. {fix}")
                continue
            cautions.append(f"{missing}. Its indices describe the rest of the ranges.")
        if kept.size < _fewest(method, len(columns)):
            cautions.append(f"Too few runs remain to give indices for {name}.")
        elif np.allclose(kept, kept[0], rtol=8 * np.finfo(kept.dtype).eps, atol=0):
            cautions.append(f"{name} is {kept[0]:.4g} in every run, so it has no indices.")
        elif whole is None:
            first, total = sobol_indices(kept.astype(float).reshape(len(columns) + 2, -1), rng)
            table[:, row] = [*total, *first]
        else:
            own = whole if exists.all() else RankRegression(stats.rankdata(design[exists], axis=0))
            estimate, p_values = own.correlate(kept)
            table[:, row] = [*estimate, p_values]
            if (tied := np.mean(kept == 0)) > _MANY_TIES:
                cautions.append(
                    f"{name} is 0 in {tied:.0%} of runs, as where infection cannot persist. "
                    "Those runs tie in rank, which weakens every coefficient."
                )
    return table, columns, values, status, used, cautions


def _local(
    model: Model, programme: Timeline, names: list[str], wanted: Any, years: float | None, key: Key
) -> _Found:
    """Elasticities at the model's own values."""
    figures = Figures.of(model, list(wanted.values()), years)
    inputs, outputs, derivatives, status = slopes(model, programme, names, figures, as_key(key))
    values, failed = _trusted(dict(zip(wanted, outputs[:, None], strict=True)), status[None])
    levels = np.stack(list(values.values()))
    derivatives = np.where(np.isfinite(levels), derivatives, np.nan)
    elasticities = derivatives * inputs / np.where(levels == 0, np.nan, levels)
    cautions = (explain(status) if failed.any() else []) + programme.cautions(model)
    for name, (level,), row in zip(values, levels, derivatives, strict=True):
        if not np.isfinite(level):
            cautions.append(f"{name} is missing here{_reason(model, name)}.")
        elif level == 0:
            cautions.append(f"{name} is 0 here, so it has derivatives but no elasticities.")
        elif not np.isfinite(row).all():
            cautions.append(f"{name} is not differentiable here in every input.")
    if model.stochastic:
        cautions.append("A stochastic model's derivatives are estimates: try another key.")
    point = dict(zip(names, inputs[:, None], strict=True))
    used = {name: int(np.isfinite(value).sum()) for name, value in values.items()}
    return (elasticities, derivatives), point, values, status[None], used, cautions


def _trusted(outputs: Mapping[str, Any], status: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The outputs, blank where a run failed, and which runs did.

    A run that is flagged only because one output is undefined still counts for the others.
    """
    undefined = np.any([np.isnan(values) for values in outputs.values()], axis=0)
    failed = (status != Status.OK) & ~(undefined & (status == Status.NOT_FINITE))
    return {n: np.where(failed, np.nan, v) for n, v in outputs.items()}, failed


def _reason(model: Model, output: str) -> str:
    return f" ({model.undefined[output]})" if output in model.undefined else ""
