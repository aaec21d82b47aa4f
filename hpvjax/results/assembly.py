"""Drawing the sections of a run, and binding them into its results."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hpvjax.core.errors import HpvjaxWarning
from hpvjax.core.presentation import Chart, Labelled, Shown, Table
from hpvjax.report.fonts import UNDRAWN, fonts_for
from hpvjax.report.frames import to_dataframe, to_dataset
from hpvjax.report.html import Picture
from hpvjax.results.store import Run
from hpvjax.runtime.identity import versions
from hpvjax.runtime.machine import hardware


class Section(NamedTuple):
    """One step's result."""

    name: str
    lines: list[str]
    cautions: list[str]
    tables: dict[str, Table]
    charts: list[Chart]
    arrays: Labelled
    shown: Mapping[str, Shown] = {}
    """Those of the tables that a report shows."""


def drawn(charts: Mapping[str, Chart], plans: Sequence[str] = ()) -> dict[str, Picture]:
    if not fonts_for(list(charts.values()))[1]:
        warnings.warn(UNDRAWN, HpvjaxWarning, stacklevel=1)
    return {name: Picture.of(chart, plans) for name, chart in charts.items()}


def made_now(**given: Any) -> dict[str, Any]:
    """A run's provenance."""
    created = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return {"created": created, **given, "versions": versions(), "hardware": hardware()}


def assembled(sections: Sequence[Section], pictures: Mapping[str, Picture], **rest: Any) -> Run:
    return Run(
        text={own.name: {"lines": own.lines, "cautions": own.cautions} for own in sections},
        tables={f"{s.name}-{n}": to_dataframe(t) for s in sections for n, t in s.tables.items()},
        arrays={own.name: to_dataset(own.arrays) for own in sections},
        plots={name: picture.image for name, picture in pictures.items()},
        **rest,
    )
