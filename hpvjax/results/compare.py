"""Stored runs side by side."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.parameterised import brief
from hpvjax.core.presentation import Chart, Series, Table
from hpvjax.core.result import Result
from hpvjax.core.wording import number
from hpvjax.report import html
from hpvjax.results.assembly import drawn
from hpvjax.results.export import write_csv
from hpvjax.results.folders import claimed
from hpvjax.results.manifest import write_manifest
from hpvjax.results.staging import staged
from hpvjax.results.store import Run, load

_LEFT_OUT = ("format", "answer", "cautions", "schedule", "runners_up", "alternatives", "intervals")


class Comparison(Result):
    """The figures and curves of several runs."""

    runs: dict[str, Run] = eqx.field(static=True)

    def summary(self) -> dict[str, Any]:
        """Every figure of any run, by run. Parameters appear only where they differ."""
        flat = {label: dict(_figures(run.summary)) for label, run in self.runs.items()}
        rows = {}
        for name in dict.fromkeys(name for figures in flat.values() for name in figures):
            row = {label: figures.get(name) for label, figures in flat.items()}
            if not name.startswith("parameters.") or len(set(map(str, row.values()))) > 1:
                rows[name] = row
        return rows

    def tables(self) -> dict[str, Table]:
        rows = self.summary()
        return {
            "comparison": {"figure": list(rows)}
            | {label: [row[label] for row in rows.values()] for label in self.runs}
        }

    def describe(self) -> list[str]:
        rows = self.summary().items()
        return [
            f"Comparison of {', '.join(self.runs)}",
            *(f"{n}: {' | '.join(map(shown, row.values()))}" for n, row in rows),
        ]

    def charts(self) -> list[Chart]:
        prevalence, doses, schedules = [], [], []
        for label, run in self.runs.items():
            if (table := run.tables.get("simulate-prevalence")) is not None:
                strata = list(table["stratum"].unique())
                rows = table[table["stratum"] == ("total" if "total" in strata else strata[0])]
                band = {end: rows.get(end) for end in ("low", "high")}
                prevalence.append(Series(rows["year"], rows["prevalence"], label, **band))
                given = run.tables["simulate-doses"].groupby("year")["cumulative_doses"].sum()
                doses.append(Series(given.index, given, label))
            if schedule := run.summary.get("optimise", {}).get("schedule"):
                used = {g: c for g, c in schedule["coverage"].items() if np.max(c) > 1e-4}
                name = label + " (infeasible)" * (not run.summary["optimise"]["feasible"])
                schedules += [
                    Series(schedule["edges"], c, f"{name}: {g}", "steps") for g, c in used.items()
                ]
        charts = (
            Chart("prevalence", "Prevalence", "Years", "Prevalence", prevalence, percent=True),
            Chart("doses", "People vaccinated so far", "Years", "People", doses),
            Chart("schedule", "Schedules", "Years", "Coverage", schedules, percent=True),
        )
        return [chart for chart in charts if chart.series]

    def save(self, folder: str | Path, *, force: bool = False) -> None:
        """Write the table, the plots and a report, whole or not at all."""
        if (Path(folder) / "summary.json").exists():
            raise InputError(f"{folder} holds a run's results. Give the comparison another folder.")
        with claimed(Path(folder), force=force), staged(Path(folder)) as new:
            frame = self.to_dataframe()
            write_csv(frame, new / "comparison.csv")
            pictures = drawn({chart.name: chart for chart in self.charts()})
            for name, picture in pictures.items():
                (new / f"{name}.png").write_bytes(picture.image)
            answers = [
                f"{n}. {r.summary['answer']}" for n, r in self.runs.items() if "answer" in r.summary
            ]
            cautions = [
                f"{n}: {c}" for n, run in self.runs.items() for c in run.summary["cautions"]
            ]
            blocks = [
                html.Block(self.describe()[0], answers, cautions, pictures=[*pictures.values()]),
                html.Block(tables=[html.as_it_is("The main figures", frame)]),
            ]
            page = html.page(
                "Comparison of runs", [html.Chapter("compare", "Side by side", blocks)]
            )
            (new / "report.html").write_bytes(page.encode())
            write_manifest(new, {"runs": list(self.runs)})


def compare(*runs: Run | str | Path) -> Comparison:
    """Set two or more runs side by side, from their folders or from memory.

    Args:
        *runs: Two or more runs, or their folders.

    Returns:
        A table of their main figures and charts of them together, which `save` writes to a folder.

    Raises:
        InputError: With fewer than two, or if one cannot be loaded.

    Examples:
        >>> _ = Path("s.toml").write_text('model = "two-sex"\\nsimulate.years = 10')
        >>> run = hpv.run("s.toml")
        >>> list(hpv.compare(run, run).tables())
        ['comparison']
    """
    if len(runs) < 2:
        raise InputError("Give at least two runs to compare.")
    labels = [run.name if isinstance(run, Run) else Path(run).resolve().name for run in runs]
    named = {}
    for place, (label, run) in enumerate(zip(labels, runs, strict=True), 1):
        clashes = labels.count(label) > 1 or label == "figure"
        named[label + f" ({place})" * clashes] = run if isinstance(run, Run) else load(run)
    return Comparison(named)


def shown(value: Any) -> str:
    return "–" if value is None else number(value) if isinstance(value, float) else str(value)


def _figures(summary: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in summary.items():
        if name in _LEFT_OUT:
            continue
        if isinstance(value, Mapping):
            yield from _figures(value, f"{prefix}{name}.")
        elif not isinstance(value, list) or prefix == "parameters.":
            yield f"{prefix}{name}", brief(value) if isinstance(value, list) else value
