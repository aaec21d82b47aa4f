"""The order of a run's report: the answer, the plans, the evidence, the inputs, the parameters."""

import re
from collections.abc import Mapping, Sequence

from hpvjax.core.presentation import Answer, Shown
from hpvjax.report.html import Block, Chapter, Picture
from hpvjax.report.tables import shown_tables
from hpvjax.report.terms import Terms
from hpvjax.results.assembly import Step

ESTIMATE = re.compile(r"(In the best: )?\S+ = ")
"""How a line that gives a fitted parameter begins."""
_PLANS = ("optimise", "allocate", "front", "economics")
_OWN_CHAPTERS = ("simulate", "calibrate", "profile")
_OPEN = ("comparison", "options", "front", "structures")
_UNSOUND = "A step of this run failed, so nothing here is a recommendation."
_OF_PARAMETERS = ("posterior", "accepted")


def chapters_of(
    answer: Answer,
    finished: Sequence[Step],
    terms: Terms,
    pictures: Mapping[str, Picture],
    inputs: Sequence[Block],
    parameters: Shown,
) -> tuple[Picture | None, list[Chapter]]:
    """The picture for the first screen, and the rest. `pictures` are as `simulate-prevalence`."""
    steps, left = {s.name: s for s in finished}, dict(pictures)
    first = next((left.pop(name) for name in answer.charts if name in left), None)

    def taken(*starts: str) -> list[Picture]:
        return [left.pop(name) for name in list(left) if name.startswith(starts)]

    def tables_of(step: str) -> dict[str, Shown]:
        kept = {n: t for n, t in steps[step].tables.items() if step != "simulate" or n == "prices"}
        return shown_tables(kept, terms)

    def block(step: str, *elsewhere: str) -> Block:
        headline, *lines = steps[step].lines
        own = {name: table for name, table in tables_of(step).items() if name not in elsewhere}
        opened = [own.pop(name) for name in _OPEN if name in own and not answer.plans]
        lines = [line for line in lines if line not in answer.plan]
        drawn = taken(f"{step}-")
        warned = [_UNSOUND] * (answer.failed and step in ("simulate", "economics"))
        cautions = warned + steps[step].cautions
        return Block(headline, lines, cautions, opened, drawn, [*own.values()], step)

    def blocks(names: Sequence[str]) -> list[Block]:
        return [block(name) for name in names if name in steps]

    fit, checks, fitted = [], [], []
    if "calibrate" in steps:
        shown, draws = tables_of("calibrate"), taken(*(f"calibrate-{s}" for s in _OF_PARAMETERS))
        fitted = [Block(tables=[shown[n] for n in ("estimates",) if n in shown], pictures=draws)]
        checks = [Block(tables=[shown[n]]) for n in ("plausibility",) if n in shown]
        whole = block("calibrate", "estimates", "plausibility")
        findings = steps["calibrate"].tables.get("plausibility", {}).get("finding", ())
        lines = [
            x for x in whole.lines if not ESTIMATE.match(x) and not x.startswith(tuple(findings))
        ]
        fit = [whole._replace(lines=lines)]
    others = [name for name in steps if name not in (*_PLANS, *_OWN_CHAPTERS)]
    plans = [Block(tables=[answer.plans])] if answer.plans else []
    chapters = [
        Chapter("plans", "The plans compared", plans + blocks(_PLANS)),
        Chapter("course", "Over time", blocks(["simulate"])),
        Chapter("fit", "The fit to the data", fit),
        Chapter("plausibility", "Is the fit plausible?", checks),
        Chapter("influence", "What the results depend on", blocks(others)),
        Chapter(
            "assumptions",
            "Inputs and their sources",
            [b for b in inputs if any(b[1:])]
            or [Block(lines=["The model's own values: no files were read."])],
        ),
        Chapter(
            "parameters",
            "Parameters",
            [*fitted, *blocks(["profile"]), Block(folded=[parameters])],
        ),
    ]
    return first, [chapter for chapter in chapters if chapter.blocks]
