"""The self-contained HTML report. The template escapes every label."""

import base64
import functools
import hashlib
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from hpvjax.core.presentation import Answer, Chart, Shown
from hpvjax.core.wording import number, printable
from hpvjax.report import interactive
from hpvjax.report.plots import Map, draw, png


class Picture(NamedTuple):
    """A chart as a PNG, and as the live figure that replaces it where scripts may run."""

    title: str
    image: bytes
    figure: dict[str, Any]

    @classmethod
    def of(cls, chart: Chart, plans: Sequence[str] = ()) -> "Picture":
        drawn = draw([chart], plans=plans, quiet=True)
        if isinstance(chart.surface, Map):
            drawn.set_size_inches(9, 4.6)
        return cls(chart.title, png(drawn), interactive.figure(chart, plans))


class Block(NamedTuple):
    heading: str = ""
    lines: Sequence[str] = ()
    cautions: Sequence[str] = ()
    tables: Sequence[Shown] = ()
    pictures: Sequence[Picture] = ()
    folded: Sequence[Shown] = ()
    anchor: str = ""


class Chapter(NamedTuple):
    anchor: str
    heading: str
    blocks: Sequence[Block]


class Lead(NamedTuple):
    """The first screen."""

    answer: Answer
    picture: Picture | None
    cautions: Sequence[str]
    notes: list[str]


def page(
    title: str, chapters: Sequence[Chapter], lead: Lead | None = None, footer: str = ""
) -> str:
    # The browser runs no script but these.
    digests = (_base64(hashlib.sha256(script.encode()).digest()) for script in scripts())
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    parts = {"title": title, "chapters": chapters, "lead": lead, "footer": footer}
    template = environment().get_template("report.html.jinja")
    return template.render(parts, scripts=scripts(), allowed=allowed)


@functools.cache
def scripts() -> list[str]:
    places = {"plotly": "package_data/plotly.min.js", "hpvjax.report": "report.js"}
    return [files(package).joinpath(name).read_text("utf-8") for package, name in places.items()]


@functools.cache
def environment() -> jinja2.Environment:
    found = jinja2.Environment(
        loader=jinja2.PackageLoader("hpvjax.report", ""),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.filters["base64"] = _base64
    found.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return found


def as_it_is(caption: str, frame: pd.DataFrame) -> Shown:
    """A table with its own headings."""
    names = list(map(str, frame.columns))
    rows = [list(map(_cell, row, names)) for row in frame.itertuples(index=False, name=None)]
    return Shown(caption, names, rows)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _cell(value: Any, column: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and (math.isinf(value) or "year" in column):
        return f"{value:g}"
    return number(value) if isinstance(value, float) else str(value)
