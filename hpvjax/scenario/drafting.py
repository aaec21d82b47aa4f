"""From finished steps to the answer, the summary and the whole results."""

from typing import Any, NamedTuple

from hpvjax.core.model import Model
from hpvjax.core.parameterised import parameter_table
from hpvjax.core.presentation import Answer, Shown
from hpvjax.core.wording import capitalised, spaced
from hpvjax.numerics.precision import is_float64
from hpvjax.report import html
from hpvjax.report.answer.decision import Findings, answer
from hpvjax.report.tables import shown
from hpvjax.report.terms import Terms
from hpvjax.report.views.calibration import without_names
from hpvjax.results.assembly import Step, assembled, drawn, made_now
from hpvjax.results.carried import basis_of, plan_name, record
from hpvjax.results.chapters import chapters_of
from hpvjax.results.manifest import FORMAT
from hpvjax.results.plain import lossless, plain
from hpvjax.results.store import Run
from hpvjax.scenario.misfit import misfit_of
from hpvjax.scenario.steps import Runner
from hpvjax.scenario.study import Study

# Whose cautions a reader sees first, after those of any step that failed.
_URGENT = ("optimise", "allocate", "economics")
_LONGEST = 200


class Draft(NamedTuple):
    """What a run comes to, before anything is drawn."""

    answer: Answer
    summary: dict[str, Any]
    cautions: list[str]
    """Every step's, the most urgent first."""


def draft_of(runner: Runner, steps: list[Step]) -> Draft:
    study, model = runner.study, runner.model
    figures = {step.name: step.summary for step in steps}
    cautions = {step.name: step.cautions for step in steps}
    fit = steps[0].tables.get("fit", {}) if "calibrate" in figures else {}
    misfit, credits = misfit_of(fit, figures.get("calibrate", {}).get("best")), study.credits
    findings = Findings(
        {step.name: step.result for step in steps},
        [step.name for step in steps if not step.succeeded],
        [name for name in study.steps() if name not in figures],
        study.terms,
        study.history,
        runner.programme,
        study.strategies,
        study.milestone,
        study.has_prices,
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
    order = sorted(cautions, key=lambda name: (name not in findings.failed, name not in _URGENT))
    urgent = [without_names(c) for name in order for c in cautions[name]]
    every = dict.fromkeys(weak + urgent + study.notes())
    return Draft(found, plain(summary), [caution for caution in every if caution != found.sentence])


def run_of(runner: Runner, steps: list[Step], draft: Draft) -> Run:
    study, first = runner.study, steps[0]
    made = made_now(
        seed=study.scenario.seed,
        precision="float64" if is_float64() else "float32",
        data={reading.name: reading.sha256 for reading in study.readings},
    )
    resolved = study.scenario.model_dump(exclude_none=True) | {"preset": study.preset}
    resolved = lossless(resolved | {"parameters": study.model.values()})
    basis = study.earlier and study.earlier.basis
    if basis is None and first.name == "calibrate":
        basis = basis_of(resolved, {"lines": first.lines, "cautions": first.cautions}, made)
    named = {name: study.whole(own) for name, own in study.strategies.items()}
    chosen = plan_name(draft.summary, resolved, named)
    plan = runner.programme if chosen is None else named.get(chosen, study.history)
    carried = record(runner.subject, study.preset, study.history, plan, named, study.cost, basis)
    compared = (own.tables["comparison"] for own in steps if "comparison" in own.tables)
    pictures = drawn(
        {f"{own.name}-{chart.name}": chart for own in steps for chart in own.charts},
        next((list(table["plan"]) for table in compared if "plan" in table), []),
    )
    return assembled(
        steps,
        pictures,
        name=study.name,
        summary=draft.summary,
        scenario=resolved,
        provenance=made,
        report=_report(runner, steps, draft, pictures, made),
        _carried=carried,
        _kind=type(study.model),
    )


def _report(runner: Runner, steps: list[Step], draft: Draft, pictures: Any, made: Any) -> str:
    study, model, given = runner.study, runner.model, runner.study.scenario
    inputs = [
        html.Block("Sources", [*(study.credits.lines() if study.credits else ()), *given.sources]),
        html.Block(tables=[_files(study)] if study.readings else [], cautions=study.notes()),
        html.Block("Notes from the scenario", given.notes),
        html.Block(f"What the {model.name} model assumes", model.assumptions),
    ]
    every = _parameters(model)
    first, chapters = chapters_of(draft.answer, steps, study.terms, pictures, inputs, every)
    footer = (
        f"The {model.name} model, hpvjax {made['versions']['hpvjax']}, {made['created'][:10]}, "
        f"seed {made['seed']}, {made['precision']}. The results folder holds every table in full."
    )
    lead = html.Lead(draft.answer, first, draft.cautions, given.notes)
    return html.page(given.title or study.name, chapters, lead, footer)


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
