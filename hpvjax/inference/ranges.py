"""Which inputs a fit or a sensitivity analysis varies, and over what ranges."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import Parameter, split_element
from hpvjax.inference.priors import Prior
from hpvjax.solve.figures import input_spec

Range = tuple[float, float]
Vary = str | Sequence[str] | Mapping[str, Sequence[float] | None] | None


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


def check_priors(priors: Any, bounds: Any) -> None:
    for kind, entries in (("priors", priors), ("bounds", bounds)):
        if not isinstance(entries, Mapping):
            raise InputError(f"{kind} must be a dictionary by parameter, not {entries!r}.")
    for name, own in priors.items():
        if not isinstance(own, Prior):
            raise InputError(f"The prior for {name} must come from hpvjax.priors, not be {own!r}.")


def entry_for(name: str, entries: Mapping[str, Any], model: Model) -> Any:
    """The entry for one element, by its number or its word, or else for the whole parameter."""
    whole = split_element(name)[0]
    in_words = {model.in_words(label): own for label, own in entries.items() if whole in label}
    return in_words.get(model.in_words(name), entries.get(whole))


def chosen_inputs(model: Model, vary: Vary, *, sampled: bool) -> dict[str, Range | None]:
    """Each scalar input with its range, which is never `None` if it is to be `sampled`."""
    declared = model.parameters()
    if vary is None:
        unused = model.unused()
        specs = {name: spec for name, spec in declared.items() if name not in unused}
        ranged = [name for name, spec in specs.items() if spec.range is not None]
        vary = ranged if ranged or sampled else list(specs)
    vary = [vary] if isinstance(vary, str) else vary
    if not isinstance(vary, Mapping | Sequence) or not all(isinstance(n, str) for n in vary):
        raise InputError(f"vary must list names or map names to ranges, not {vary!r}.")
    if not vary:
        raise InputError(
            "There is nothing to vary: give parameters and ranges, as vary={'name': (low, high)}."
        )
    ranges: dict[str, Range | None] = {}
    for name, given in (vary if isinstance(vary, Mapping) else dict.fromkeys(vary)).items():
        spec = declared.get(name) or input_spec(model, name)
        ends = spec.range if given is None else _checked(spec, name, given)
        if ends is None and sampled:
            raise InputError(
                f"{name} has no declared range to sample: give one, as "
                f"vary={{'{name}': (low, high)}}."
            )
        ranges |= dict.fromkeys(model.elements([name]) if spec.ndim else [name], ends)
    return ranges


def range_cautions(model: Model, ranges: Mapping[str, Range | None], vary: Vary) -> list[str]:
    """Warnings that the analysis may not be about the model that was given."""
    unused = model.unused()
    idle = (name for name in ranges if name.partition("[")[0] in unused)
    cautions = [f"{name} has no effect under the model's present settings." for name in idle]
    given = {n for n in vary if vary[n] is not None} if isinstance(vary, Mapping) else set()
    for name, ends in ranges.items():
        if ends is None or "." in name or given & {name, name.partition("[")[0]}:
            continue
        if not ends[0] * (1 - 1e-6) <= (value := float(model.value(name))) <= ends[1] * (1 + 1e-6):
            cautions.append(
                f"{name} is {value:.4g}, but was sampled over its declared range of {ends[0]:.4g} "
                f"to {ends[1]:.4g}. Give vary a range that suits this model."
            )
    return cautions


def _checked(spec: Parameter, name: str, given: Any) -> Range:
    try:
        low, high = (float(end) for end in given)
    except (TypeError, ValueError):
        raise InputError(f"The range of {name} must be (low, high), not {given!r}.") from None
    # Samples never fall on an end, so a positive parameter's range may start at its bound.
    inside = spec.bounds[0] <= low < high <= spec.bounds[1]
    if not inside or not math.isfinite(high - low):
        raise InputError(
            f"The range of {name} is {low:g} to {high:g}, but it must rise, and {name} must be "
            f"{spec.describe_bounds()} ({spec.unit})."
        )
    return low, high
