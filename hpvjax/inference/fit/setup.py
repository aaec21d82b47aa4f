"""One population's problem, from what a user asked for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hpvjax.core.ensemble import Single
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, split_element
from hpvjax.core.solver import Solver
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.observations import Observations
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.priors import Prior, Uniform
from hpvjax.inference.problem import Problem, entry_for, scale_of
from hpvjax.solve.members import fixed_step_solver


def problem_of(
    model: Model, data: Observations, *when: Any, fit: Any, priors: Any, bounds: Any
) -> Problem:
    """`when` is the programme, start year and initial state that the data were seen under."""
    names = checked_names(model, fit, priors := priors or {}, bounds := bounds or {})
    predictor = Predictor.of(model, data, *when)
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


def checked_names(model: Model, fit: Any, priors: Any, bounds: Any) -> tuple[str, ...]:
    """`fitted_names`, where `priors` and `bounds` are as a user typed them."""
    for kind, entries in (("priors", priors), ("bounds", bounds)):
        if not isinstance(entries, Mapping):
            raise InputError(f"{kind} must be a dictionary by parameter, not {entries!r}.")
    for name, own in priors.items():
        if not isinstance(own, Prior):
            raise InputError(f"The prior for {name} must come from hpvjax.priors, not be {own!r}.")
    return fitted_names(model, fit, priors, bounds)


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
