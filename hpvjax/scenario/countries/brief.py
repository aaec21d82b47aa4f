"""One country of many: its scenario's best fit and strategies, as a record of numbers."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hpvjax
from hpvjax.core.errors import HpvjaxWarning
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.policy.strategies import alike
from hpvjax.runtime.mapping import side_by_side
from hpvjax.scenario.examples import Files, write_files
from hpvjax.scenario.study import Study

COMPARATOR = "No further action"
_ITERATIONS = 100


def study_of(files: Files, name: str = "country") -> Study:
    """Read from a temporary folder, just as a user's copy would be."""
    with tempfile.TemporaryDirectory() as folder:
        return Study(write_files(files, Path(folder, name)))


def at_estimates(study: Study, estimates: Sequence[float]) -> Model:
    return study.model.replace(**dict(zip(study.fitted, estimates, strict=True)))


def briefs(scenarios: Sequence[Files]) -> np.ndarray:
    """Countries side by side on one machine's cores."""
    # The table flags what matters, for each country. Filters are shared by all threads.
    with warnings.catch_warnings(action="ignore", category=HpvjaxWarning):
        return np.stack(side_by_side(_brief, scenarios))


def _brief(files: Files) -> np.ndarray:
    study = study_of(files)
    options: dict[str, Any] = {"fit": study.fitted, "priors": study.priors, "starts": 1}
    fit = hpvjax.calibrate(study.surveyed, study.data, iterations=_ITERATIONS, **options)
    estimates = list(fit.estimates.values())
    figures = {
        "estimates": estimates,
        "converged": fit.converged,
        "fits_poorly": fit.fits_poorly,
        "deviance": fit.deviance,
        **{name: fit.findings.get(name, np.nan) for name in fit.model.findings},
        **_strategies(study, at_estimates(study, estimates)),
    }
    fields = [(name, float, np.shape(value)) for name, value in figures.items()]
    return np.array(tuple(figures.values()), dtype=fields)


def _strategies(study: Study, model: Model) -> dict[str, Any]:
    """Each one's value as `[economics]` finds it, and its course as `[simulate]` would."""
    economics, century = study.scenario.economics, study.scenario.simulate
    assert economics is not None and century is not None
    plans = {COMPARATOR: Programme(), **study.strategies}
    terms = economics.given("members", "changes")
    appraisal = hpvjax.cost_effectiveness(
        model, plans, cost=study.cost, programme=study.history, **terms
    )
    timelines = alike(model, [study.whole(plan) for plan in plans.values()])
    runs = [hpvjax.simulate(model, timeline, years=century.years) for timeline in timelines]

    def each(output: str) -> np.ndarray:
        return np.stack([np.asarray(run.outputs[output]) for run in runs])

    costs = np.array(list(appraisal.costs.values()), dtype=float)
    return {
        "ran": appraisal.ok and all(bool(run.ok) for run in runs),
        "extra_cost": costs - costs[0],
        "dalys_averted": np.array(list(appraisal.averted.values()), dtype=float),
        "incidence": each("standardised_incidence"),
        "century_cases": each("cancers")[:, -1],
        "century_deaths": each("deaths")[:, -1],
    }
