"""Charts as figures for plotly.js, whose Python package is used only for its copy of the script."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Series
from hpvjax.core.wording import printable
from hpvjax.report.plots import Map, colours, error_bars, is_text, key_of

Spec = dict[str, Any]
_MOST_POINTS = 2000


def figure(chart: Chart, plans: Sequence[str] = ()) -> Spec:
    styles = {series.style for series in chart.series}
    form, palette = ".3~p" if chart.percent else ",.4~r", colours(chart, plans)
    data = [t for s in chart.series for t in _traces(s, palette[key_of(s)], form)]
    if surface := chart.surface:
        grid = {"x": _values(surface.x), "y": _values(surface.y)}
        grid["z"] = list(map(_values, surface.values))
        bar: Spec = {"title": {"text": _text(surface.label), "side": "right"}, "thickness": 12}
        hover = "%{x}, %{y}: %{z:.3~r}<extra></extra>"
        heat: Spec = {"type": "heatmap", "colorscale": "Viridis", "colorbar": bar}
        if isinstance(surface, Map):
            bar["title"]["side"] = "bottom"
            bar |= {"orientation": "h", "y": 0, "yanchor": "top"}
            hover, heat["hoverongaps"] = "%{z:.4~r}<extra></extra>", False
        data.insert(0, grid | heat | {"hovertemplate": hover})

    along, values = _axis(chart.x_label), _axis(chart.y_label)
    labels = {label for series in chart.series if is_text(series.x) for label in series.x}
    if labels:
        along |= {"type": "category", "showgrid": False}
    elif chart.x_label.startswith("Year"):
        along |= {"tickformat": "~r", "hoverformat": ".6~r"}
    values |= {"tickformat": "~p"} if chart.percent else {}
    if chart.log_y:
        values |= {"type": "log", "dtick": "D2" if chart.floor else 1, "minorloglabels": "complete"}
        if chart.floor and any(np.any(np.asarray(s.y) < chart.floor) for s in chart.series):
            top = max(np.nanmax(s.y if s.high is None else s.high) for s in chart.series)
            values |= {"range": _values(np.log10([chart.floor, 1.5 * top])), "dtick": 1}
    elif styles and "cloud" not in styles:
        values["rangemode"] = "tozero"
    lying = "bars" in styles
    along |= {"autorange": "reversed"} if lying else {}
    named = sum(bool(series.label) for series in chart.series) + len(chart.levels)
    layout = {
        "xaxis": values if lying else along,
        "yaxis": along if lying else values,
        "height": max(290, 24 * len(labels) * lying + 70) + 8 * min(named, 12),
        "hovermode": "x unified" if styles <= {"line", "dashed", "steps"} and styles else "closest",
        "showlegend": named > 0,
        "shapes": [_level(level, label, lying) for level, label in chart.levels],
    }
    if labels and not lying:
        layout |= {"scattermode": "group", "scattergap": 0.7}
    if isinstance(surface, Map):
        layout |= {"xaxis": {"visible": False}, "yaxis": {"visible": False, "scaleanchor": "x"}}
    return {"data": data, "layout": layout}


def _traces(series: Series, colour: str, form: str) -> list[Spec]:
    kept = slice(_MOST_POINTS if series.style == "cloud" else None)
    x = list(map(_text, series.x)) if is_text(series.x) else _values(series.x, 7)[kept]
    y, value = _values(series.y)[kept], "x" if series.style == "bars" else "y"
    # A name is only ever read from the trace, so that nothing in it is taken for a template.
    hover = f"%{{{value}:{form}}}"
    trace: Spec = {"x": x, "y": y, "name": _text(series.label), "showlegend": bool(series.label)}
    group = {"legendgroup": f"series {key_of(series)}"}
    bands = []
    if (errors := error_bars(series)) is not None:
        low, high = _values(series.low), _values(series.high)
        trace["customdata"] = list(zip(low, high, strict=True))
        hover += f" (%{{customdata[0]:{form}}} to %{{customdata[1]:{form}}})"
        if series.style in ("points", "bars"):
            reach = {"array": _values(errors[1]), "arrayminus": _values(errors[0])}
            trace[f"error_{value}"] = reach | {"thickness": 1.2, "width": 3}
        else:
            outline = {"x": x + x[::-1], "y": low + high[::-1], "mode": "none", "fill": "toself"}
            quiet = {"fillcolor": colour, "opacity": 0.18, "hoverinfo": "skip", "showlegend": False}
            bands.append(outline | quiet | group)
    marker, name = {"color": colour}, "%{fullData.name}<br>"
    match series.style:
        case "bars":
            trace |= {"type": "bar", "orientation": "h", "x": y, "y": x, "marker": marker}
            hover = f"%{{y}}: {hover}"
        case "points" | "cloud":
            faint = min(max(12 / math.sqrt(len(y) or 1), 0.15), 0.5)
            size, opacity = (8, 1.0) if series.style == "points" else (5, faint)
            trace |= {"mode": "markers", "marker": marker | {"size": size, "opacity": opacity}}
            hover = f"%{{x{'' if is_text(series.x) else ':,.4~r'}}}: {hover}"
        case style:
            line = {"color": colour, "width": 2, "dash": "dash" if style == "dashed" else "solid"}
            line |= {"shape": "hv"} if style == "steps" else {}
            trace |= {"mode": "lines", "line": line, "y": y + y[-1:] * (style == "steps")}
            name = "%{fullData.name}: "
    trace["hovertemplate"] = name * bool(series.label) + hover + "<extra></extra>"
    return [*bands, trace | group]


def _axis(label: str) -> Spec:
    title = {"text": "<br>".join(map(_text, textwrap.wrap(label, 38))), "standoff": 8}
    style: Spec = {"gridcolor": "#e8ebef", "zerolinecolor": "#c3cad4", "exponentformat": "B"}
    style |= {"ticks": "outside", "ticklen": 4, "tickcolor": "#fff"}
    return {"title": title, "automargin": True, "fixedrange": True, "minexponent": 4, **style}


def _level(level: float, label: str, lying: bool) -> Spec:
    along, across = "yx" if lying else "xy"
    ends = {f"{along}0": 0, f"{along}1": 1, f"{across}0": float(level), f"{across}1": float(level)}
    line = {"color": "#555", "dash": "dot", "width": 1.2}
    named = {"name": _text(label), "showlegend": bool(label)}
    return {"type": "line", f"{along}ref": "paper", "line": line, **ends, **named}


def _text(label: Any) -> str:
    """plotly.js reads tags and entities in every label."""
    return html.escape(printable(label), quote=False)


def _values(values: Any, digits: int = 5) -> list[Any]:
    numbers = np.asarray(values, dtype=float).ravel().tolist()
    return [float(f"{v:.{digits}g}") if math.isfinite(v) else None for v in numbers]
