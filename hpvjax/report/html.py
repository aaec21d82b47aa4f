"""The self-contained HTML report. The template escapes every label."""

import base64
import functools
import hashlib
import importlib.resources
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from hpvjax.core.presentation import Answer, Chart, Shown
from hpvjax.core.printable import printable
from hpvjax.core.wording import number
from hpvjax.report import interactive
from hpvjax.report.plots import draw, png


class Picture(NamedTuple):
    """A chart as a PNG, and as the live figure that replaces it where scripts may run."""

    title: str
    image: bytes
    figure: dict[str, Any]

    @classmethod
    def of(cls, chart: Chart, plans: Sequence[str] = ()) -> "Picture":
        image = png(draw([chart], plans=plans, quiet=True))
        return cls(chart.title, image, interactive.figure(chart, plans))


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
    own, allowed = scripts()
    return (
        environment()
        .get_template("report.html.jinja")
        .render(
            title=title, chapters=chapters, lead=lead, footer=footer, scripts=own, allowed=allowed
        )
    )


@functools.cache
def scripts() -> tuple[list[str], str]:
    """The page's scripts, and the policy under which the browser runs no others."""
    if (library := interactive.library()) is None:
        return [], "'none'"
    own = importlib.resources.files("hpvjax.report").joinpath("report.js").read_text("utf-8")
    digests = (_base64(hashlib.sha256(script.encode()).digest()) for script in (library, own))
    return [library, own], " ".join(f"'sha256-{digest}'" for digest in digests)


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
