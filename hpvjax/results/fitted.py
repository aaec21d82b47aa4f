"""A stored calibration's observations and problem, from its table and its scenario."""

import math
from typing import Any

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model, Selection
from hpvjax.inference.fit.problem import FitProblem, fit_problem
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.observations import Z95, Kind, Observations, Row
from hpvjax.inference.priors import written_prior
from hpvjax.results.carried import programme_from
from hpvjax.results.migrate import written

_FROM_FILES = "Read its data files with read_observations, and give them to hpv.fit_problem."
UNMOVED = 0.02


def fit_table(run: Any) -> Any:
    """Each observation beside its fitted value; of rival structures, in the best."""
    table, best = run.tables["calibrate-fit"], run.summary["calibrate"].get("best")
    return table if best is None else table[table["structure"] == best]


def moves_from(table: Any, predicted: Any) -> np.ndarray:
    """How far each prediction is from what was fitted, in half-widths of its 95% interval."""
    width = (table["high"] - table["low"]).to_numpy() / 2
    moves = np.abs(np.asarray(predicted) - table["fitted"].to_numpy())
    return np.nan_to_num(moves / np.where(np.isfinite(width), width, np.inf), nan=np.inf)


def observations_of(run: Any) -> Observations:
    section, table, figures = _calibration(run)
    if any(file.get("vaccination") for file in section["data"]):
        raise InputError(f"it did not keep which rows each file's vaccination met. {_FROM_FILES}")
    cells = table.astype(object).where(table.notna(), None).to_dict("records")
    rows = [_row(own) for own in cells]
    # A count of 0 has the same interval whatever its cv, so it takes that of the rows like it.
    extra = {r.selection.quantity: r.size for r in rows if r.kind is Kind.EVENTS and r.value}
    rows = [
        r._replace(size=extra.get(r.selection.quantity, 0.0))
        if r.kind is Kind.EVENTS and not r.value
        else r
        for r in rows
    ]
    data = Observations(tuple(rows))
    deviance = 2 * np.sum(Likelihood.of(data).misfit(table["fitted"].to_numpy())[0])
    if not math.isclose(deviance, figures["deviance"], rel_tol=1e-4, abs_tol=1e-3):
        raise InputError(f"its table does not say how precise every row was. {_FROM_FILES}")
    if section.get("vaccination"):
        if isinstance(parts := written(section["vaccination"]), str):
            raise InputError(f"it did not keep the surveys' own vaccination. {_FROM_FILES}")
        return data.under(programme_from(parts))
    if "vaccination" in section or not run.history.parts:
        return data
    return Observations(
        tuple(r if r.year is None else r._replace(programme=run.history) for r in rows)
    )


def problem_of(run: Any, model: Model, data: Observations) -> FitProblem:
    section, table, figures = _calibration(run)
    own = {n: v for n, v in section["parameters"].items() if n not in section["structures"]}
    files = [part["data"] for part in run.scenario.get("history", ()) if "data" in part]
    years = [section.get("start_year"), run.summary.get("start_year")]
    years += [file.get("start_year") for file in files]
    problem = fit_problem(
        model.replace(**own).replace(**figures["estimates"]),
        data,
        fit=list(figures["estimates"]),
        priors={n: written_prior(model, n, given) for n, given in section["priors"].items()},
        bounds={name: (float(low), float(high)) for name, (low, high) in section["bounds"].items()},
        start_year=next((year for year in years if year is not None), None),
        replicates=section.get("replicates"),
        key=run.scenario["seed"],
    )
    if not model.stochastic and moves_from(table, problem.predict(problem.start)).max() > UNMOVED:
        raise InputError(
            "its model no longer predicts what it fitted. Run the scenario again, or give "
            "run.model and run.observations to hpv.fit_problem."
        )
    return problem


def _calibration(run: Any) -> tuple[Any, Any, Any]:
    """Its section, table and figures; of rival structures, those of the best."""
    figures = run.summary.get("calibrate", {})
    if "deviance" not in figures and "best" not in figures:
        raise InputError(f"it has no calibration by likelihood. {_FROM_FILES}")
    section = (run._record.get("calibration") or {"section": run.scenario["calibrate"]})["section"]
    best = figures.get("best")
    return section, fit_table(run), figures if best is None else figures["structures"][best]


def _row(cells: dict[str, Any]) -> Row:
    kind, value, high = Kind(cells["likelihood"]), cells["observed"], cells["high"]
    band = None if cells.get("from") is None else (float(cells["from"]), float(cells["to"]))
    selection = Selection(cells["quantity"], cells.get("group"), band, cells.get("type"))
    if kind in (Kind.BINOMIAL, Kind.CATEGORY):
        size = cells["sample"]
        if size is None:
            raise InputError(f"its table did not keep the counts of clearance. {_FROM_FILES}")
        value *= size
    elif kind is Kind.NORMAL:
        size = (high - cells["low"]) / (2 * Z95)
    else:
        variance = (math.log(high / value) / Z95) ** 2 if value else 0.0
        variance -= 1 / value if value and kind is Kind.EVENTS else 0.0
        size = math.sqrt(math.expm1(variance)) if variance > 1e-12 else 0.0
    year = None if cells.get("year") is None else float(cells["year"])
    return Row(selection, kind, float(value), float(size), year, (cells["low"], high))
