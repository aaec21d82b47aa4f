"""From finished steps to the plain data that is drawn and stored."""

import dataclasses
import datetime
from typing import Any

import jax
import numpy as np

from hpvjax.core.levers import Intervenable
from hpvjax.core.model import Model
from hpvjax.core.parameterised import parameter_table
from hpvjax.core.presentation import Shown
from hpvjax.core.programme import Programme
from hpvjax.core.wording import capitalised, spaced
from hpvjax.numerics.precision import is_float64
from hpvjax.report.answer.decision import Findings, answer
from hpvjax.report.prices import price_table
from hpvjax.report.tables import shown, shown_tables
from hpvjax.report.terms import Milestone, Terms
from hpvjax.report.views.calibration import without_names
from hpvjax.results.carried import basis_of, plan_name, record
from hpvjax.results.draft import Draft, Section
from hpvjax.results.manifest import FORMAT
from hpvjax.results.plain import lossless, plain
from hpvjax.runtime.machine import hardware, versions
from hpvjax.scenario.misfit import misfit_of
from hpvjax.scenario.steps import Runner, Step
from hpvjax.scenario.study import Study

# Whose cautions a reader sees first, after those of any step that failed.
_URGENT = ("optimise", "allocate", "economics")
_LONGEST = 200


def section_of(step: Step, runner: Runner) -> Section:
    result, terms = step.result, _terms(runner.study)
    charts = [
        dataclasses.replace(
            chart,
            series=list(map(_on_host, chart.series)),
            surface=chart.surface and _on_host(chart.surface),
        )
        for chart in result.charts()
    ]
    tables, arrays = _on_host((result.tables(), result.labelled()))
    if step.name == _priced_step(runner.study):
        tables["prices"] = price_table(runner.study.price_lines(runner.model), terms)
    return Section(
        step.name,
        result.describe() + step.lines,
        result.cautions(),
        tables,
        list(map(terms.dated, charts)),
        arrays,
        shown_tables(
            {n: t for n, t in tables.items() if step.name != "simulate" or n == "prices"}, terms
        ),
    )


def draft_of(runner: Runner, steps: list[Step]) -> Draft:
    study, model = runner.study, runner.model
    figures = {step.name: step.figures | step.result.summary() for step in steps}
    cautions = {step.name: step.result.cautions() for step in steps}
    fit = steps[0].result.tables().get("fit", {}) if "calibrate" in figures else {}
    misfit, credits = misfit_of(fit, figures.get("calibrate", {}).get("best")), study.credits
    findings = Findings(
        {step.name: step.result for step in steps},
        [step.name for step in steps if not step.succeeded],
        [name for name in study.steps() if name not in figures],
        _terms(study),
        study.history,
        runner.programme,
        study.strategies,
        _milestone(study),
        has_prices(study),
        not runner.subject.single,
        study.scenario.simulate.strategy if study.scenario.simulate else None,
        misses=misfit.totals,
        stops=study.history_stops,
        carrying_on=study.carrying_on(),
    )
    found, burden = answer(findings), figures.get("calibrate", {}).get("burden")
    if credits and found.facts:
        found = found._replace(doubts=[*found.doubts, *credits.doubts()])
    weak = [*misfit.totals, *misfit.bands, *study.cautions()]
    summary: dict[str, Any] = {
        "format": FORMAT,
        "model": model.name,
        "preset": study.preset,
        "succeeded": not found.failed,
        "answer": f"{found.label}: {found.sentence}",
        **({"burden": burden} if burden else {}),
        "parameters": model.values(),
        **figures,
        "cautions": weak + study.notes() + [c for own in cautions.values() for c in own],
        **({"country": credits.summary()} if credits else {}),
    }
    provenance = {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "seed": study.scenario.seed,
        "precision": "float64" if is_float64() else "float32",
        "data": {reading.name: reading.sha256 for reading in study.readings},
        "versions": versions(),
        "hardware": hardware(),
    }
    resolved = study.scenario.model_dump(exclude_none=True) | {"preset": study.preset}
    resolved = lossless(resolved | {"parameters": study.model.values()})
    basis = study.earlier and study.earlier.basis
    if basis is None and "calibrate" in cautions:
        said = {"lines": steps[0].result.describe(), "cautions": cautions["calibrate"]}
        basis = basis_of(resolved, said, provenance)
    order = sorted(cautions, key=lambda name: (name not in findings.failed, name not in _URGENT))
    urgent = [without_names(c) for name in order for c in cautions[name]]
    return Draft(
        study.name,
        study.scenario.title or study.name,
        plain(summary),
        resolved,
        plain(provenance),
        study.scenario.notes,
        study.notes(),
        model.assumptions,
        _parameters(model),
        record(
            runner.subject, study.preset, study.history, *_plans(runner, figures), study.cost, basis
        ),
        found,
        [c for c in dict.fromkeys(weak + urgent + study.notes()) if c != found.sentence],
        [*(credits.lines() if credits else ()), *study.scenario.sources],
        _files(study),
    )


def has_prices(study: Study) -> bool:
    return study.cost is not None or isinstance(study.model, Intervenable)


def _priced_step(study: Study) -> str | None:
    """The step that shows the price list."""
    steps = [n for n in ("economics", "optimise", "allocate", "simulate") if n in study.steps()]
    return steps[0] if steps and has_prices(study) else None


def _plans(runner: Runner, figures: dict[str, Any]) -> tuple[Programme, dict[str, Programme]]:
    """The plan that the run comes to, and each of its strategies."""
    study = runner.study
    named = {name: study.whole(own) for name, own in study.strategies.items()}
    chosen = plan_name(figures, study.scenario.model_dump(include={"simulate"}), named)
    return runner.programme if chosen is None else named.get(chosen, study.history), named


def _terms(study: Study) -> Terms:
    return Terms.of(study.model, study.start_year, study.scenario.currency)


def _milestone(study: Study) -> Milestone | None:
    given = study.scenario.simulate
    if given is None or given.threshold is None:
        return None
    level = _terms(study).level(given.output, given.threshold)
    label = f"{capitalised(spaced(given.output))} falls to {level}"
    return Milestone(given.output, given.threshold, label)


def _parameters(model: Model) -> Shown:
    table = parameter_table(model)
    table["value"] = [v if len(v) < _LONGEST else "see summary.json" for v in table["value"]]
    return shown("Every parameter, after any calibration", table, Terms.of(model))


def _files(study: Study) -> Shown:
    rows = []
    for reading in study.readings:
        quantities = dict.fromkeys(r.selection.quantity for r in getattr(reading.value, "rows", ()))
        kind = type(reading.value).__name__.replace("LifeTable", "life table").lower()
        holds = ", ".join(map(spaced, quantities)) or {
            "programme": "coverage",
            "rates": "HIV",
            "nonetype": "one sex's figures",
        }.get(kind, kind)
        size = f"{len(reading.table.records):,}"
        rows.append((reading.name, capitalised(holds), size, reading.sha256[:12]))
    return Shown("The files that were read", ["File", "Holds", "Rows", "SHA-256 begins"], rows)


def _on_host(value: Any) -> Any:
    """With NumPy's arrays for JAX's, in the same order."""
    if dataclasses.is_dataclass(value):
        return type(value)(**_on_host(vars(value)))  # type: ignore[misc]
    if isinstance(value, dict):
        return {name: _on_host(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return getattr(type(value), "_make", type(value))(map(_on_host, value))
    return np.asarray(value) if isinstance(value, jax.Array) else value
