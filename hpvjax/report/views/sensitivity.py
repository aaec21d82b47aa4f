"""A sensitivity analysis in words, tables and charts."""

import math
import re
from typing import Any

import numpy as np

from hpvjax.core.errors import match_name
from hpvjax.core.presentation import Chart, Json, Labelled, Series, Table
from hpvjax.core.wording import capitalised, spaced
from hpvjax.inference.sensitivity.result import Sensitivity
from hpvjax.report.terms import noun

# Each method's title, and the label of its axis.
_METHODS = {
    "prcc": ("Partial rank correlation", "PRCC"),
    "sobol": ("Sobol indices", "Share of the variance"),
    "elasticity": ("Elasticity", "% change for a 1% rise in the input"),
}
_LEADERS = 4
_SCATTERED_INPUTS = 3
_SCATTERED_POINTS = 2_000


def summary(result: Sensitivity) -> dict[str, Json]:
    each = {n: {own: result.statistic(n, own) for own in result.outputs} for n in result.statistics}
    return {
        "method": result.method,
        "runs": int(result.status.size),
        "failed": int(np.count_nonzero(result.status)),
        "used": result.used,
        "ranges": {name: list(ends) for name, ends in result.ranges.items()},
    } | each


def describe(result: Sensitivity) -> list[str]:
    runs = f", from {result.status.size:,} runs" if result.method != "elasticity" else ""
    total = " (total effects)" if result.method == "sobol" else ""
    lines = [f"{_METHODS[result.method][0]}{total} for {len(result.inputs)} inputs{runs}"]
    for output in result.outputs:
        indices = result[output]
        leaders = [n for n in result.ranking(output) if not math.isnan(indices[n])][:_LEADERS]
        shown = ", ".join(f"{result._model.in_words(name)} {indices[name]:.3g}" for name in leaders)
        lines.append(f"{output}: {shown or 'undefined'}")
    return lines


def tables(result: Sensitivity) -> dict[str, Table]:
    indices = {
        "output": np.repeat(result.outputs, len(result.inputs)),
        "input": np.tile(result.inputs, len(result.outputs)),
        **{name: values.ravel() for name, values in result.statistics.items()},
    }
    runs = {"run": np.arange(result.status.size), **result.samples, **result.values}
    return {"indices": indices, "runs": runs | {"status": result.status}}


def labelled(result: Sensitivity) -> Labelled:
    variables: dict[str, Any] = {
        **{name: (("output", "input"), values) for name, values in result.statistics.items()},
        "sample": (("input", "run"), np.stack([result.samples[n] for n in result.inputs])),
        "value": (("output", "run"), np.stack([result.values[n] for n in result.outputs])),
        "status": (("run",), result.status),
    }
    return Labelled(variables, {"output": result.outputs, "input": result.inputs})


def charts(result: Sensitivity) -> list[Chart]:
    defined = [o for o in result.outputs if np.isfinite(list(result[o].values())).any()]
    charts = [tornado(result, output) for output in defined]
    # Only the first output's, or a report on several outputs would be mostly clouds.
    for output in defined[: result.method != "elasticity"]:
        leaders = result.ranking(output)[:_SCATTERED_INPUTS]
        charts += [scatter(result, name, output) for name in leaders]
    return charts


def tornado(result: Sensitivity, output: str) -> Chart:
    """The inputs as bars, most influential first, with 95% intervals where there are any."""
    order = result.ranking(output)

    def bars(statistic: str, label: str = "", prefix: str = "") -> Series:
        values, low, high = (
            [*map(result.statistic(name, output).get, order)] if name in result.statistics else None
            for name in (statistic, f"{prefix}low", f"{prefix}high")
        )
        return Series(list(map(result._model.in_words, order)), values, label, "bars", low, high)

    series = [bars(result.index)]
    if result.method == "sobol":
        series = [bars(name, spaced(name), f"{name}_") for name in ("total", "first_order")]
    title, axis = _METHODS[result.method]
    return Chart(_file_name("tornado", output), f"{title}: {noun(output)}", "", axis, series)


def scatter(result: Sensitivity, name: str, output: str) -> Chart:
    """An output against one input, over the first runs."""
    name = match_name("input", name, result.inputs)
    output = match_name("output", output, result.outputs)
    x, y = result.samples[name][:_SCATTERED_POINTS], result.values[output][:_SCATTERED_POINTS]
    along, up = result._model.in_words(name), capitalised(noun(output))
    file, cloud = _file_name("scatter", output, name), [Series(x, y, style="cloud")]
    share = output.partition(".")[0].endswith("prevalence")
    return Chart(file, f"{up} against {along}", along, up, cloud, percent=share)


def _file_name(*parts: str) -> str:
    return re.sub(r"\W+", "_", "_".join(parts)).strip("_")
