"""Checking a scenario's steps before any runs, so that a slip in the last costs no waiting."""

from typing import Any

import jax

from hpvjax.core.ensemble import Ensemble, Single, as_ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.core.parameters import listed_floats
from hpvjax.core.programme import Programme
from hpvjax.inference.fit.verb import POSTERIORS
from hpvjax.policy.allocation.problem import Standing
from hpvjax.policy.choices import check_amounts, check_share, chosen_groups, coverage_caps
from hpvjax.policy.economics.result import checked_terms
from hpvjax.policy.schedule.request import JOINT, Request
from hpvjax.scenario import sections
from hpvjax.scenario.sections import Scenario
from hpvjax.solve.figures import Figures, input_spec
from hpvjax.solve.simulate import check_fits, report_times

# The plans that a run adds beside the user's own.
BUILT_IN_PLANS = ("Optimum", "Programme", "Nearest", "Best constant", "Point estimate")


def check_step(scenario: Scenario, step: str, model: Model, options: dict[str, Any]) -> None:
    """`options` are those that the scenario gives `optimise`."""
    section = getattr(scenario, step) or sections.Simulate()
    as_ensemble(model, section.replicates)
    for name in ("years", "samples", "replicates", "starts", "draws"):
        if (size := getattr(section, name, None)) is not None:
            check_size(name, size)
    if isinstance(section, sections.Allocate | sections.Optimise):
        caps = section.given().get("max_coverage", 1.0)
        coverage_caps(model, chosen_groups(model, section.groups), caps)
    for name in scenario.strategies.keys() & set(BUILT_IN_PLANS):
        raise InputError(f"A run has its own plan called '{name}'. Rename your strategy.")
    match section:
        case sections.Calibrate(posterior=str(name)):
            match_name("posterior", name, POSTERIORS)
        case sections.Allocate():
            _allocate(section, model)
        case sections.Optimise():
            _optimise(section, model, scenario, options)
        case sections.Simulate():
            _simulate(section, model, scenario)
        case sections.Economics():
            _economics(section, model)
        case sections.Sensitivity() | sections.Sweep():
            _sampling(section, model)


def changed(model: Model, values: dict[str, Any]) -> Model:
    """`model` with a scenario's values, which must be numbers of the declared shape."""
    for name, value in values.items():
        if name in model.settings() or isinstance(value, dict):
            continue
        shape = model.value(name).shape
        numbers = not any(isinstance(leaf, bool | str) for leaf in jax.tree.leaves(value))
        if not numbers or isinstance(value, list) != bool(shape):
            wanted = "a list of numbers" if shape else "one number, without quotes"
            raise InputError(f"{name} is {value!r:.60}, but must be {wanted}.")
    return model.replace(**values)


def _allocate(section: sections.Allocate, model: Model) -> None:
    check_amounts(doses=section.doses, budget=section.budget)
    if section.doses is None and section.budget is None:
        raise InputError("Give doses (people a year), a budget (money a year), or both.")
    Standing.of(Single.of(model), section.minimise or "r0", Programme(), None, model.groups)


def _optimise(
    section: sections.Optimise, model: Model, scenario: Scenario, options: dict[str, Any]
) -> None:
    fit = scenario.calibrate
    uncertain = fit and (fit.posterior or fit.structures or fit.reuse or fit.method != "gradient")
    uncertain = uncertain or bool(scenario.uncertain)
    effort = ("years", "front", "members", "starts", "iterations", "replicates")
    request = Request.of(
        Ensemble.from_models([model]) if uncertain and section.members != 1 else Single.of(model),
        [section.years, *(section.front or ())],
        {name: own for name, own in options.items() if name not in effort},
    )
    if section.front and (request.hold or request.minimise not in ("doses", "cost")):
        raise InputError('front needs minimise = "doses" or "cost", and no hold.')
    if section.front and (given := section.given().keys() & set(JOINT)):
        raise InputError(f"front does not go with {min(given)}. Remove one.")


def _simulate(section: sections.Simulate, model: Model, scenario: Scenario) -> None:
    check_fits(Single.of(model), report_times(model, section.years), section.solver())
    if section.strategy is not None:
        match_name("strategy", section.strategy, scenario.strategies)
    if section.initial is not None:
        listed_floats("initial", section.initial)
    name = Layout.of(model).locate(section.output)[0]
    if section.threshold is not None:
        Layout.of(model).check_can_fall(section.output)
        if name == "prevalence":
            check_share("threshold", section.threshold)


def _economics(section: sections.Economics, model: Model) -> None:
    checked_terms(section.discount or 0, section.willingness_to_pay)
    if section.lifetime:
        model.over_lifetimes(section.years)
    if section.effect:
        totals = [name for name, own in model.outputs().items() if own.cumulative]
        match_name("effect", section.effect, totals)


def _sampling(section: sections.Sensitivity | sections.Sweep, model: Model) -> None:
    from hpvjax.inference.sensitivity.verb import METHODS

    match_name("method", section.given().get("method", METHODS[0]), METHODS)
    Figures.of(model, section.outputs or (), section.years)
    for name in section.vary or ():
        spec = input_spec(model, name)
        if isinstance(section.vary, dict):
            spec.check(name, section.vary[name])
