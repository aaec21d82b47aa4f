"""Charts and tables as plain data, and the way to the code that words and draws them."""

import dataclasses
import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeAlias

Json: TypeAlias = Any
"""Numbers, text, flags and `None`, in lists and dicts whose keys the manual gives."""
Table = dict[str, Any]
"""Columns of equal length, by name."""


class Labelled(NamedTuple):
    """Arrays as `name: (axis names, values)`, with the labels along each axis."""

    variables: dict[str, tuple[tuple[str, ...], Any]]
    axes: dict[str, Sequence[Any]]


@dataclasses.dataclass(frozen=True)
class Series:
    """One set of marks. `low` and `high` give a band around a line, or error bars on points.

    With `steps`, `x` holds the edges and is one longer than `y`. With `bars` (horizontal) and
    `points`, `x` may hold labels. Series that share a `colour` key, by default their label,
    share a colour.
    """

    x: Any
    y: Any
    label: str = ""
    style: Literal["line", "dashed", "steps", "points", "cloud", "bars"] = "line"
    low: Any = None
    high: Any = None
    colour: str | None = None


@dataclasses.dataclass(frozen=True)
class Surface:
    """A heat map of `values[y, x]`, with an optional contour. NaN is left blank."""

    x: Any
    y: Any
    values: Any
    label: str
    contour: float | None = None


@dataclasses.dataclass(frozen=True)
class Chart:
    """One panel. `name` is its file name; `levels` are labelled horizontal lines."""

    name: str
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    surface: Surface | None = None
    levels: Sequence[tuple[float, str]] = ()
    percent: bool = False
    log_y: bool = False

    @property
    def floor(self) -> float:
        """Where a log axis may end, so that a vanishing curve does not squash the others."""
        return min((level for level, _ in self.levels), default=0) / 100 * self.log_y


class Shown(NamedTuple):
    """A table as it is read, all text."""

    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Fact(NamedTuple):
    label: str
    value: str
    detail: str


class Answer(NamedTuple):
    """What a run comes to. The first of `charts` that the run has drawn stands beside it."""

    label: str
    sentence: str
    reason: str = ""
    facts: Sequence[Fact] = ()
    plan: Sequence[str] = ()
    doubts: Sequence[str] = ()
    charts: Sequence[str] = ()
    plans: Shown | None = None
    failed: bool = False


def presenter(module: str = "presenter") -> ModuleType:
    """A module of `report`, by name, as it imports this layer, and pandas and matplotlib."""
    return importlib.import_module(f"hpvjax.report.{module}")
