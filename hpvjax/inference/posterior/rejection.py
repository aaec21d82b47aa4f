"""Calibration by rejection: keep the sampled parameter sets that meet every interval."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hpvjax.core.ensemble import Ensemble, one_model
from hpvjax.core.errors import InputError
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result, warn_about
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status
from hpvjax.core.tracing import untraced
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.priors import Prior, quantiles_within
from hpvjax.inference.ranges import (
    check_priors,
    chosen_inputs,
    entry_for,
    fitted_names,
    listed_names,
)
from hpvjax.runtime.checkpoint import Checkpoint, Folder
from hpvjax.runtime.chunks import Evaluation, evaluate, run_job
from hpvjax.runtime.cluster import Client
from hpvjax.runtime.ledger import Rows
from hpvjax.solve.members import BAND, Key, as_key, fresh_key, key_data, seeded


class Rejection(Result):
    """Sampled parameter sets, and which were accepted. Pass it to other verbs as an ensemble.

    Attributes:
        samples: Every sampled value, by parameter.
        predictions: What each set predicts for each row of the data.
        accepted: Whether each set's predictions all lie within the data's intervals.
        confirmed: For a stochastic model, whether each accepted set passes again on fresh runs.
        status: A `Status` for each set. If one failed, there is no ensemble or interval.
        data: The observations.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> kept = hpv.rejection_sample(hpv.models.TwoSex(), survey, fit={"beta_mf": (2.7, 3)})
        >>> len(kept.ensemble) == int(kept.accepted.sum())
        True
    """

    samples: dict[str, Float[np.ndarray, " sets"]]
    predictions: Float[np.ndarray, "sets rows"]
    accepted: Bool[np.ndarray, " sets"]
    confirmed: Bool[np.ndarray, " accepted"] | None
    status: np.ndarray
    data: Observations
    _base: Model
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def converged(self) -> bool:
        """Whether any set was accepted, and none failed, as that one might have passed."""
        return bool(self.accepted.any() and not self.status.any())

    @property
    def ensemble(self) -> Ensemble | None:
        """The accepted sets, equally weighted, or `None` if there are none."""
        if self.status.any():
            raise InputError(" ".join(self.cautions()))
        return Ensemble.from_values(self._base, self._kept()) if self.converged else None

    @property
    def estimates(self) -> dict[str, float]:
        """The median of the accepted sets, or the nearest set unless `converged`."""
        chosen = self._chosen()
        return {name: float(np.median(values[chosen])) for name, values in self.samples.items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The central 95% of the accepted sets."""
        kept = self._kept() if self.converged else dict.fromkeys(self.samples, np.nan)
        return {name: tuple(np.quantile(values, BAND).tolist()) for name, values in kept.items()}

    @property
    def model(self) -> Model:
        """The model at `estimates`. A set of medians need not itself meet the intervals."""
        return self._base.replace(**self.estimates)

    def _kept(self) -> dict[str, Any]:
        return {name: values[self.accepted] for name, values in self.samples.items()}

    def _chosen(self) -> np.ndarray:
        if self.converged:
            return np.flatnonzero(self.accepted)
        low, high = self.data.bounds()
        misses = np.maximum(low - self.predictions, self.predictions - high) / (high - low)
        return np.argmin(np.nan_to_num(misses, nan=np.inf).max(axis=1), keepdims=True)


@untraced
def rejection_sample(
    model: Model,
    data: Observations | Sequence[Observations],
    *,
    fit: str | Sequence[str] | Mapping[str, tuple[float, float] | None],
    samples: int = 1000,
    priors: Mapping[str, Prior] | None = None,
    programme: Programme | None = None,
    start_year: float | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
    client: Client | None = None,
) -> Rejection:
    """Draw parameter sets, and keep those whose predictions lie in every row's interval.

    A row given without an interval uses its 95% interval. Rows are predicted as in `calibrate`.

    Args:
        model: Gives every value that is not sampled.
        data: What was observed.
        fit: Ranges to sample uniformly, as `{name: (low, high)}`; or names, to use the ranges
            that the model declares.
        samples: How many sets to draw.
        priors: Distributions from `hpvjax.priors` to draw some parameters from instead. A range
            given for the same parameter truncates its prior.
        programme: The vaccination under which the data were collected.
        start_year: The calendar year of the programme's time 0; the model's own by default.
        replicates: Runs of a stochastic model for each set. Sets share their random numbers.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.
        client: A Dask client, to run on a cluster.

    Returns:
        Every set, and which were accepted. If none is, `converged` is false and a caution names the
        hardest row.

    Raises:
        InputError: For a parameter with no range, or a row with no interval.

    Examples:
        >>> survey = hpv.Observations.counts(group="female", positive=107, tested=2344)
        >>> kept = hpv.rejection_sample(hpv.models.TwoSex(), survey, fit={"beta_mf": (2.7, 3)})
        >>> round(kept.estimates["beta_mf"], 1)
        2.9
    """
    subject = one_model(model, replicates, "rejection_sample takes one model, not an ensemble.")
    check_size("draws", samples, name="samples")
    if samples != int(samples):
        raise InputError(f"samples must be a whole number, not {samples}.")
    observations = as_observations(data)
    if not np.isfinite(observations.bounds()).all():
        raise InputError("Clearance counts have no interval to reject by: use calibrate for them.")
    drawn = _draw(subject, fit, priors or {}, int(samples), seeded(key))
    predictor = Predictor.of(subject, observations, programme, start_year)
    shared, kernel = (subject, predictor, key_data(key)), _Predict(tuple(drawn))
    job = Evaluation(kernel, shared, subject.batch_size(), int(samples))
    store, outputs = Checkpoint(checkpoint, shared, drawn), len(observations) + 1
    rows = run_job(job, list(drawn.values()), outputs=outputs, checkpoint=store, client=client)
    accepted, confirmed = _passed(observations, rows), None
    if subject.stochastic and accepted.any():
        fresh = (subject, predictor, key_data(fresh_key(as_key(key))))
        kept = np.stack([values[accepted] for values in drawn.values()], axis=1, dtype=rows.dtype)
        confirmed = _passed(observations, evaluate(kernel, fresh, kept, job.block))
    found = rows[:, :-1], accepted, confirmed, rows[:, -1].astype(np.int8)
    result = Rejection(drawn, *found, observations, subject, predictor.cautions)
    warn_about(result)
    return result


@dataclasses.dataclass(frozen=True)
class _Predict:
    """From a block of parameter sets to a row for each: its predictions, then a status."""

    names: tuple[str, ...]

    def __call__(self, shared: tuple[Model, Predictor, Array], block: Array) -> Array:
        model, predictor, key = shared

        def one(values: Array) -> Array:
            member = model.replace(**dict(zip(self.names, values, strict=True)))
            predicted, status = predictor(member, jax.random.wrap_key_data(key), Solver())
            return jnp.append(predicted, status.astype(predicted.dtype))

        return jax.vmap(one)(block)


def _draw(model: Model, fit: Any, priors: Any, count: int, rng: Any) -> dict[str, np.ndarray]:
    given = fit if isinstance(fit, Mapping) else dict.fromkeys(listed_names("fit", fit))
    check_priors(priors, {})
    fitted_names(model, list(given), priors, {})
    drawn = {}
    for label, limits in given.items():
        for name in model.elements([label]):
            (ends,) = chosen_inputs(model, {name: limits}, sampled=False).values()
            if (prior := entry_for(name, priors, model)) is not None:
                within = model.spec(name).bounds if limits is None else ends
                drawn[name] = quantiles_within(prior, within, rng.random(count))
                if np.isnan(drawn[name]).any():
                    raise InputError(f"The prior for {name} gives its range no weight.")
            elif ends is None:
                raise InputError(
                    f"{name} has no declared range: give one, as fit={{'{name}': (low, high)}}."
                )
            else:
                drawn[name] = rng.uniform(*ends, count)
    return drawn


def within_intervals(data: Observations, predictions: np.ndarray) -> Bool[np.ndarray, "sets rows"]:
    low, high = data.bounds()
    return (predictions >= low) & (predictions <= high)


def _passed(data: Observations, rows: Rows) -> Bool[np.ndarray, " sets"]:
    return within_intervals(data, rows[:, :-1]).all(axis=1) & (rows[:, -1] == Status.OK)
