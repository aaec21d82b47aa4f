"""Drawing the steps of a run, and binding them into its results."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.errors import warn
from hpvjax.core.presentation import Chart, Table
from hpvjax.core.result import Result
from hpvjax.report.fonts import UNDRAWN, fonts_for
from hpvjax.report.frames import to_dataframe, to_dataset
from hpvjax.report.html import Picture
from hpvjax.results.store import Run
from hpvjax.runtime.identity import versions
from hpvjax.runtime.machine import hardware


class Step(NamedTuple):
    """One step's result, with all that is kept of it."""

    name: str
    result: Any
    summary: dict[str, Any]
    lines: list[str]
    cautions: list[str]
    tables: dict[str, Table]
    charts: list[Chart]

    @classmethod
    def of(cls, name: str, result: Result) -> "Step":
        parts = (result.summary, result.describe, result.cautions, result.tables, result.charts)
        return cls._make([name, result, *(part() for part in parts)])

    @property
    def succeeded(self) -> bool:
        flags = (getattr(self.result, flag, True) for flag in ("converged", "feasible"))
        return all(flags) and bool(np.any(np.asarray(getattr(self.result, "ok", True))))


def drawn(charts: Mapping[str, Chart], plans: Sequence[str] = ()) -> dict[str, Picture]:
    if not fonts_for(list(charts.values()))[1]:
        warn(UNDRAWN)
    return {name: Picture.of(chart, plans) for name, chart in charts.items()}


def made_now(**given: Any) -> dict[str, Any]:
    """A run's provenance."""
    created = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return {"created": created, **given, "versions": versions(), "hardware": hardware()}


def assembled(steps: Sequence[Step], pictures: Mapping[str, Picture], **rest: Any) -> Run:
    return Run(
        text={own.name: {"lines": own.lines, "cautions": own.cautions} for own in steps},
        tables={f"{s.name}-{n}": to_dataframe(t) for s in steps for n, t in s.tables.items()},
        arrays={own.name: to_dataset(own.result.labelled()) for own in steps},
        plots={name: picture.image for name, picture in pictures.items()},
        **rest,
    )
