"""Countries as the rows of one batch: each one's best fit and strategies, as a record."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hpvjax.core.errors import HpvjaxWarning
from hpvjax.core.horizon import ended
from hpvjax.core.model import Model, Steady
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline, Times
from hpvjax.inference.fit.problem import fit_problem
from hpvjax.inference.fit.review import reviewed
from hpvjax.inference.fit.verb import fit_each
from hpvjax.inference.search import Effort
from hpvjax.numerics.rows import stacked
from hpvjax.numerics.series import present_value
from hpvjax.policy.strategies import alike, own_plans
from hpvjax.runtime.mapping import map_alike
from hpvjax.runtime.programs import compiled
from hpvjax.scenario.examples import Files, write_files
from hpvjax.scenario.study import Study
from hpvjax.solve.members import as_key, origin_of
from hpvjax.solve.simulate import report_times

COMPARATOR = "No further action"
_ITERATIONS = 100


def study_of(files: Files, name: str = "country") -> Study:
    """Read from a temporary folder, just as a user's copy would be."""
    with tempfile.TemporaryDirectory() as folder:
        return Study(write_files(files, Path(folder, name)))


def at_estimates(study: Study, estimates: Sequence[float]) -> Model:
    return study.model.replace(**dict(zip(study.fitted, estimates, strict=True)))


def briefs(scenarios: Sequence[Files]) -> np.ndarray:
    """Each strategy has the value that `[economics]` finds, and the course of `[simulate]`."""
    # The table flags what matters, for each country.
    with warnings.catch_warnings(action="ignore", category=HpvjaxWarning):
        studies, key = list(map(study_of, scenarios)), as_key(0)
    problems = [fit_problem(s.surveyed, s.data, fit=s.fitted, priors=s.priors) for s in studies]
    searched = [own._problem for own in problems], [study.data for study in studies]
    fits = reviewed(fit_each(*searched, Effort(key, iterations=_ITERATIONS)), key)
    estimates = [list(fit.estimates.values()) for fit in fits]
    models = list(map(at_estimates, studies, estimates))
    valued, followed = (_strategies(studies, models, key, own) for own in (True, False))
    costs, dalys = valued["cost"], valued["dalys"]
    figures = {
        "estimates": estimates,
        **{n: [getattr(fit, n) for fit in fits] for n in ("converged", "fits_poorly", "deviance")},
        **{n: [fit.findings.get(n, np.nan) for fit in fits] for n in models[0].findings},
        "ran": (valued["ran"] & followed["ran"]).all(axis=1),
        "extra_cost": costs - costs[:, :1],
        "dalys_averted": dalys[:, :1] - dalys,
        "incidence": followed["incidence"],
        "century_cases": followed["cases"],
        "century_deaths": followed["deaths"],
    }
    fields = [(name, float, np.shape(column)[1:]) for name, column in figures.items()]
    return np.array(list(zip(*figures.values(), strict=True)), dtype=fields)


def _strategies(
    studies: list[Study], models: list[Model], key: PRNGKeyArray, for_life: bool
) -> dict[str, np.ndarray]:
    """By country and strategy: each ended and counted over whole lives, or else kept up."""
    terms: Any = studies[0].scenario
    years, runs = terms.economics.years if for_life else terms.simulate.years, []
    lives = [model.over_lifetimes(years) if for_life else (model, years) for model in models]
    origins = map_alike(origin_of, [own[:1] for own in lives], key, solver=Solver())
    for study, (model, _), origin in zip(studies, lives, origins, strict=True):
        plans = own_plans(model, {COMPARATOR: Programme(), **study.strategies}, study.history)
        whole = [study.history + (ended(p, years) if for_life else p) for p in plans.values()]
        runs += [(model, origin, own.at_prices(model, study.cost)) for own in alike(model, whole)]
    found = map_alike(_figures, runs, terms.economics.discount, key, times=report_times(*lives[0]))
    return {n: own.reshape(len(studies), -1, *own.shape[1:]) for n, own in stacked(found).items()}


@compiled
def _figures(
    model: Model, origin: Steady, plan: Timeline, rate: float, key: PRNGKeyArray, *, times: Times
) -> dict[str, Array]:
    path = plan.run(model, times, None, Solver(), key, origin)
    cost = present_value(np.array(times), plan.billed(model, times, path.account).spent(), rate)
    dalys = present_value(np.array(times), path.outputs["dalys"], rate)
    return {
        "ran": (path.status == 0) & (abs(cost + dalys) < np.inf),
        "cost": cost,
        "dalys": dalys,
        "incidence": path.outputs["standardised_incidence"],
        "cases": path.outputs["cancers"][-1],
        "deaths": path.outputs["deaths"][-1],
    }
