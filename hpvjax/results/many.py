"""The results of many countries, as a folder like any run's."""

from collections.abc import Mapping
from typing import Any

from hpvjax.report import html
from hpvjax.report.frames import to_dataframe
from hpvjax.report.views.world import ASSUMPTIONS, shown_tables
from hpvjax.results.assembly import Step, assembled, made_now
from hpvjax.results.manifest import FORMAT
from hpvjax.results.plain import plain
from hpvjax.results.store import Run

_HEADINGS = {"world": "The countries", "sharing": "Sharing the supply"}


def as_run(results: Mapping[str, Any], asked: Mapping[str, Any]) -> Run:
    """`results` has a `world`, and may have a `sharing`."""
    world, sharing = results["world"], results.get("sharing")
    steps = [Step.of(name, result) for name, result in results.items()]
    pictures, chapters = dict[str, html.Picture](), []
    for step, _, _, (headline, *lines), cautions, tables, charts in steps:
        pictures |= (own := {f"{step}-{chart.name}": html.Picture.of(chart) for chart in charts})
        short, long = shown_tables({name: to_dataframe(table) for name, table in tables.items()})
        block = html.Block(headline, lines, cautions, short, [*own.values()], long)
        chapters.append(html.Chapter(step, _HEADINGS[step], [block]))
    inputs = [html.Block("Sources", world._sources), html.Block("Assumptions", ASSUMPTIONS)]
    chapters.append(html.Chapter("assumptions", "Inputs and their sources", inputs))
    summary = {
        "format": FORMAT,
        "model": "lifecourse",
        "succeeded": len(world.flagged) < len(world.codes) and (not sharing or sharing.converged),
        **{own.name: own.summary for own in steps},
        "cautions": [caution for own in steps for caution in own.cautions],
    }
    made = made_now()
    version, day = made["versions"]["hpvjax"], made["created"][:10]
    footer = f"hpvjax {version}, {day}. The folder holds every table in full."
    page = html.page("Cervical cancer, country by country", chapters, footer=footer)
    described = plain({"summary": summary, "scenario": asked, "provenance": made})
    return assembled(steps, pictures, name="world", report=page, **described)
