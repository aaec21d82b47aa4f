"""A simulation in words, tables and charts."""

from typing import Any

import jax
import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Series, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import number, percents, rough
from hpvjax.report.models import model_charts
from hpvjax.report.terms import Terms
from hpvjax.solve.members import merged, some_failed
from hpvjax.solve.simulation import Simulation


def summary(run: Simulation) -> dict[str, Json]:
    def by_stratum(values: Any) -> dict[str, float]:
        return dict(zip(run._layout.labels("stratum"), np.asarray(values).tolist(), strict=True))

    prevalence = run.central(run.outputs["prevalence"])[0]
    mean, low, high = run.central(run._late_mean)
    figures = {
        "years": run._times[-1],
        "initial_prevalence": by_stratum(prevalence[0]),
        "final_prevalence": by_stratum(prevalence[-1]),
        "mean_prevalence": by_stratum(mean),
    }
    for name, output in run._layout.outputs:
        if output.cumulative and (name == "doses" or not output.axes):
            figures[name] = float(run.band(name)[0][-1])
    if low is not None:
        figures["mean_prevalence_interval"] = {"low": by_stratum(low), "high": by_stratum(high)}
    if (errors := run._errors("mean_prevalence")) is not None:
        figures["mean_prevalence_error"] = by_stratum(run.central(errors)[0])
    return figures


def describe(run: Simulation) -> list[str]:
    if some_failed(run.status):
        return [f"Simulation of the {run._layout.model} model, with no mean over its members"]
    figures = run.summary()
    members = f", mean of {np.size(run.status):,} members" if np.ndim(run.status) else ""
    lines = [
        f"Simulation of the {run._layout.model} model for {figures['years']:g} years{members}",
        f"Prevalence at the start: {percents(figures['initial_prevalence'])}",
        f"Prevalence at the end: {percents(figures['final_prevalence'])}",
    ]
    if errors := figures.get("mean_prevalence_error"):
        lines.append(f"Mean over the second half: {percents(figures['mean_prevalence'])}")
        lines.append(f"Its Monte Carlo standard error: {percents(errors)}")
    if figures.get("tests"):
        used = (f"{number(figures[name])} {name}" for name in run._model.harms().services)
        lines.append(f"Screening: {', '.join(used)}")
    return [*lines, f"People vaccinated: {rough(figures['doses'])}"]


def cautions(run: Simulation) -> list[str]:
    return [*explain(run.status), *run._notes, *run._shortfalls()]


def tables(run: Simulation) -> dict[str, Table]:
    tables, harms = {}, run._model.harms()
    for name, output in run._layout.outputs:
        if name in (*harms.services, *harms.details) and not np.any(np.asarray(run.outputs[name])):
            continue
        mean, low, high = run.central(run.outputs[name])
        columns: Table = {f"cumulative_{name}" if output.cumulative else name: mean}
        if low is not None:
            columns |= {"low": low, "high": high}
        if (errors := run._errors(name)) is not None:
            columns["standard_error"] = run.central(errors)[0]
        tables[name] = run._layout.tidy(name, {"year": run._times}, **columns)
    return tables


def labelled(run: Simulation) -> Labelled:
    flat = merged(run)
    member = ("member",) * np.ndim(flat.status)
    variables: dict[str, Any] = {"status": (member, flat.status)}
    if flat.weights is not None:
        variables["weight"] = (member, flat.weights)
    for name, output in run._layout.outputs:
        variables[name] = ((*member, "year", *output.axes), flat.outputs[name])
        if (errors := flat._errors(name)) is not None:
            variables[f"{name}_error"] = (variables[name][0], errors)
    return Labelled(variables, {"year": run._times, **dict(run._layout.axes)})


def charts(run: Simulation) -> list[Chart]:
    def line(output: str, label: str) -> Series:
        mean, low, high = run.band(output)
        return Series(run.times, mean, label, low=low, high=high)

    terms = Terms.of(run._model)
    strata = [line(f"prevalence.{label}", label) for label in run._layout.labels("stratum")]
    charts = [Chart("prevalence", "Prevalence", "Years", "Prevalence", strata, percent=True)]
    doses = [line(f"doses.{name}", terms.title(name)) for name in run._layout.labels("group")]
    if given := [series for series in doses if series.y[-1] > 0]:
        charts.append(Chart("doses", "People vaccinated so far", "Years", "People", given))
    means = {name: run.central(values)[0] for name, values in run.outputs.items()}
    depth = np.ndim(run.status) - (run.weights is not None)
    model = jax.tree.map(lambda leaf: leaf[(0,) * depth], run._model)
    charts += model_charts(model, run.times, means) + model.charts(run.times, means)
    return list(map(terms.dated, charts))
