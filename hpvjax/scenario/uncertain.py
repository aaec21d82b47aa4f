"""Unknowns that the data say nothing about, drawn from their priors into every member."""

from collections.abc import Collection, Mapping

import numpy as np

from hpvjax.core.ensemble import Batch, Ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.inference.priors import Prior, quantiles_within
from hpvjax.solve.members import seeded

_MEMBERS = 200


def quantile(model: Model, name: str, prior: Prior, shares: np.ndarray | float) -> np.ndarray:
    """Of a prior that is cut off at its parameter's bounds."""
    if np.isnan(found := quantiles_within(prior, model.spec(name).bounds, shares, 1e-6)).any():
        raise InputError(f"{name} must be {model.spec(name).describe_bounds()}. Move its prior.")
    return found


def fixed_by(model: Model, elements: Collection[str], values: Collection[str]) -> list[str]:
    """Those of the `elements` that `values` set. A list that only holds one does not set it."""
    places, fixed = {model.locate(name): name for name in elements}, []
    for label in values:
        if label not in model.settings():
            own = list(map(model.locate, model.elements([label])))
            fixed += [places[place] for place in own] if places.keys() >= set(own) else []
    return list(dict.fromkeys(fixed))


def at_medians(model: Model, priors: Mapping[str, Prior]) -> Model:
    return model.replace(**{name: quantile(model, name, own, 0.5) for name, own in priors.items()})


def hypercube(names: Collection[str], count: int, seed: int) -> dict[str, np.ndarray]:
    """A Latin hypercube of shares, by name."""
    from scipy.stats import qmc

    shares = qmc.LatinHypercube(len(names), rng=seeded(seed)).random(count)
    return dict(zip(names, shares.T, strict=True))


def with_draws(subject: Ensemble, priors: Mapping[str, Prior], seed: int) -> Ensemble:
    """Each member with its own draws. A single model becomes many."""
    if not priors:
        return subject
    model, count = subject.model, _MEMBERS if subject.single else len(subject)
    shares = hypercube(priors, count, seed)
    draws = {name: quantile(model, name, own, shares[name]) for name, own in priors.items()}
    centre = at_medians(subject.typical(), priors)
    if subject.single:
        members = Ensemble.from_values(model, draws)
        return Ensemble(members.batches, members.weights, centre)
    ends = np.cumsum([batch.size for batch in subject.batches])
    batches = tuple(
        Batch(
            batch.model,
            batch.values | {n: as_floats(v[end - batch.size : end]) for n, v in draws.items()},
        )
        for batch, end in zip(subject.batches, ends, strict=True)
    )
    return Ensemble(batches, subject.weights, centre)
