"""Drawing charts with matplotlib, without touching pyplot's global state."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from hpvjax.core.errors import HpvjaxWarning, NotSupportedError
from hpvjax.core.presentation import Chart, Series, Surface
from hpvjax.core.wording import printable
from hpvjax.report.fonts import UNDRAWN, fonts_for, regular_for_bold

_STYLE: Any = {
    # Users' labels are text: a dollar sign never starts a formula.
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10.5,
    "grid.color": "#E6E6E6",
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "legend.fontsize": 8.5,
}
_PANEL = (5.8, 3.7)
# Okabe and Ito's palette, which survives colour blindness, then three more.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333"),
    *("#8C6D31", "#7B5EA7", "#999999"),
)


class Map(Surface):
    """A surface over longitude and latitude: in true proportions, with no axes, above its scale."""


def key_of(series: Series) -> str:
    return series.colour or series.label


def colours(chart: Chart, plans: Sequence[str] = ()) -> dict[str, str]:
    """By key, for pictures and the browser. Each of `plans` keeps its colour in every chart."""
    keys = list(map(key_of, chart.series))
    keys = list(dict.fromkeys([*plans, *keys] if set(plans) & set(keys) else keys))
    if len(keys) <= len(_COLOURS):
        return dict(zip(keys, _COLOURS, strict=False))
    shades = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(keys)))
    return dict(zip(keys, map(mpl.colors.to_hex, shades), strict=True))


class _Figure(Figure):
    def draw(self, renderer: Any) -> None:
        with warnings.catch_warnings():
            # `fonts_for` has found them all, and one note is enough.
            warnings.filterwarnings(
                "ignore", "Glyph .* missing|Matplotlib currently does not support"
            )
            with regular_for_bold():
                super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=80)


def error_bars(series: Series) -> np.ndarray | None:
    """How far any interval reaches below each value, and above it."""
    if series.low is None or series.high is None:
        return None
    low, y, high = np.array([series.low, series.y, series.high], dtype=float)
    return np.maximum([y - low, high - y], 0)


def draw(
    charts: Sequence[Chart], *, columns: int = 2, plans: Sequence[str] = (), quiet: bool = False
) -> Figure:
    """One figure with a panel for each chart. Unless `quiet`, it warns of labels it cannot draw."""
    if not charts:
        raise NotSupportedError("This result has nothing to plot: use to_dataframe().")
    columns = min(columns, len(charts))
    rows = math.ceil(len(charts) / columns)
    bars = max((len(s.x) for c in charts for s in c.series if s.style == "bars"), default=0)
    size = (_PANEL[0] * columns, max(_PANEL[1], 0.2 * bars + 1) * rows)
    families, drawable = fonts_for(charts)
    if not drawable and not quiet:
        warnings.warn(UNDRAWN, HpvjaxWarning, stacklevel=3)
    with mpl.rc_context(_STYLE | {"font.family": families}):
        figure = _Figure(figsize=size, layout="constrained")
        for index, chart in enumerate(charts):
            _draw_chart(figure.add_subplot(rows, columns, index + 1), chart, colours(chart, plans))
    return figure


def png(figure: Figure, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE):
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def _draw_chart(axes: Axes, chart: Chart, palette: dict[str, str]) -> None:
    bars = [series for series in chart.series if series.style == "bars"]
    labelled = [label for s in chart.series if is_text(s.x) for label in s.x]
    categories = list(dict.fromkeys(map(str, labelled)))
    if chart.surface is not None:
        _draw_surface(axes, chart.surface)
    legend = []
    for index, series in enumerate(chart.series):
        colour = palette[key_of(series)]
        x = np.asarray(series.x)
        if is_text(series.x):
            # Series share each category, side by side.
            width = (0.8 if bars else 0.4) / len(chart.series)
            offset = width * (index - (len(chart.series) - 1) / 2)
            x = np.array([categories.index(str(label)) for label in series.x]) + offset
        handle = _draw_series(axes, series, x, colour, 0.8 / len(chart.series))
        if series.label:
            legend.append((handle, printable(series.label)))
    for level, label in chart.levels:
        across = axes.axvline if bars else axes.axhline
        line = across(level, color="#555555", linestyle=":", linewidth=1.2)
        if label:
            legend.append((line, printable(label)))
    _label_axes(axes, chart, categories, horizontal=bool(bars))
    if legend:
        # A long legend would cover the lines, so it goes beside them.
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        place = beside if len(legend) > 5 else {}
        axes.legend(*zip(*legend, strict=True), ncols=1 + len(legend) // 18, **place)


def _draw_series(axes: Axes, series: Series, x: np.ndarray, colour: Any, thickness: float) -> Any:
    y = np.asarray(series.y, dtype=float)
    errors = error_bars(series)
    if series.style == "bars":
        return axes.barh(x, y, thickness, color=colour, xerr=errors, ecolor="#333333")
    if series.style == "points":
        return axes.errorbar(x, y, errors, fmt="o", color=colour, markersize=4.5, capsize=2.5)
    if series.style == "cloud":
        alpha = float(np.clip(12 / math.sqrt(max(y.size, 1)), 0.15, 0.9))
        return axes.scatter(x, y, s=9, color=colour, alpha=alpha, linewidths=0)
    if series.style == "steps":
        return axes.stairs(y, x, color=colour, linewidth=1.9, baseline=None)
    if errors is not None:
        axes.fill_between(x, series.low, series.high, color=colour, alpha=0.18, linewidth=0)
    dashes = "--" if series.style == "dashed" else "-"
    return axes.plot(x, y, color=colour, linestyle=dashes, linewidth=1.7)[0]


def _draw_surface(axes: Axes, surface: Surface) -> None:
    values = np.ma.masked_invalid(np.asarray(surface.values, dtype=float))
    mesh = axes.pcolormesh(surface.x, surface.y, values, shading="nearest", cmap="viridis")
    place: dict[str, Any] = {}
    if isinstance(surface, Map):
        place = {"location": "bottom", "shrink": 0.6, "aspect": 30}
        axes.set_aspect("equal")
        axes.set_axis_off()
    axes.figure.colorbar(mesh, ax=axes, label=surface.label, **place)
    axes.grid(False)
    if surface.contour is not None and values.min() < surface.contour < values.max():
        lines = axes.contour(surface.x, surface.y, values, [surface.contour], colors="white")
        axes.clabel(lines, fmt="%g")


def _label_axes(axes: Axes, chart: Chart, categories: Sequence[str], *, horizontal: bool) -> None:
    # Bars lie on their side, so their values run along the x axis.
    along, values = (axes.yaxis, axes.xaxis) if horizontal else (axes.xaxis, axes.yaxis)
    axes.set_title(textwrap.fill(printable(chart.title), 58))
    along.set_label_text(printable(chart.x_label))
    values.set_label_text(printable(chart.y_label))
    if chart.log_y:
        (axes.set_xscale if horizontal else axes.set_yscale)("log")
        values.set_minor_formatter(NullFormatter())
        if not horizontal and axes.get_ylim()[0] < chart.floor:
            axes.set_ylim(chart.floor, 1.5 * axes.dataLim.ymax)
    elif chart.percent and chart.surface is None and not horizontal:
        bottom, top = axes.get_ylim()
        if 0 < bottom < top / 2:
            axes.set_ylim(bottom=0)
    values.set_major_formatter(FuncFormatter(_as_percent if chart.percent else _as_number))
    if not categories:
        along.set_major_formatter(FuncFormatter(_as_number))
        axes.locator_params("y" if horizontal else "x", steps=[1, 2, 5, 10])  # No year 2027.5.
        return
    slanted = not horizontal and sum(map(len, categories)) > 55
    slant: Any = {"rotation": 40, "ha": "right"} if slanted else {}
    along.set_ticks(range(len(categories)), list(map(printable, categories)), **slant)
    along.grid(False)
    if horizontal:
        axes.set_ylim(len(categories) - 0.4, -0.6)
    else:
        axes.set_xlim(-0.6, len(categories) - 0.4)


def is_text(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "UO"


def _as_percent(value: float, _: Any) -> str:
    return f"{100 * value:.6g}%" if abs(value) > 1e-300 else "0%"


def _as_number(value: float, _: Any) -> str:
    for size, suffix in ((1e12, " tn"), (1e9, " bn"), (1e6, " m")):
        if abs(value) >= size:
            return f"{value / size:.6g}{suffix}"
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.6g}"
