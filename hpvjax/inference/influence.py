"""The result of a sensitivity analysis."""

import math
import re
from typing import Any

import equinox as eqx
import numpy as np

from hpvjax.core.charts import Chart, Series, Table
from hpvjax.core.errors import match_name
from hpvjax.core.result import Labelled, Result
from hpvjax.core.wording import spaced

_TITLES = {
    "prcc": "Partial rank correlation",
    "sobol": "Sobol indices",
    "elasticity": "Elasticity",
}
_AXES = {
    "prcc": "PRCC",
    "sobol": "Share of the variance",
    "elasticity": "% change for a 1% rise in the input",
}
_LEADERS = 4
_SCATTERED_INPUTS = 3
_SCATTERED_POINTS = 2_000


class Sensitivity(Result):
    """How much each input matters to each output. `result[output][input]` is one index.

    Attributes:
        method: `"prcc"`, `"sobol"` or `"elasticity"`.
        inputs: The inputs' names. PRCC adds `"dummy"`, which the model never sees.
        outputs: The outputs' names.
        statistics: Arrays of outputs by inputs, the main index first. PRCC has `prcc`, `low`,
            `high` and `p_value`; Sobol has `total` and `first_order`, each with `_low` and
            `_high`; elasticities have `elasticity` and `derivative`. NaN comes with a caution.
        ranges: The range that each sampled input was drawn from.
        samples: Each input's value in every run.
        values: Each output's value in every run; NaN where it failed or is undefined.
        status: A `Status` for every run.
        used: How many runs each output's indices rest on.
    """

    method: str = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    statistics: dict[str, np.ndarray]
    ranges: dict[str, tuple[float, float]]
    samples: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    status: np.ndarray
    used: dict[str, int]
    _cautions: tuple[str, ...] = eqx.field(static=True)

    @property
    def index(self) -> str:
        """The name of the main index in `statistics`."""
        return "total" if self.method == "sobol" else self.method

    def __getitem__(self, output: str) -> dict[str, float]:
        return self.statistic(self.index, output)

    def statistic(self, name: str, output: str | None = None) -> dict[str, float]:
        """One of `statistics` by input, for `output` or the first output."""
        values = self.statistics[match_name("statistic", name, self.statistics)]
        row = self.outputs.index(match_name("output", output or self.outputs[0], self.outputs))
        return dict(zip(self.inputs, values[row].tolist(), strict=True))

    def ranking(self, output: str | None = None) -> list[str]:
        """The inputs, most influential first."""
        indices = self.statistic(self.index, output)
        return sorted(indices, key=lambda name: -abs(np.nan_to_num(indices[name])))

    def summary(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "runs": int(self.status.size),
            "failed": int(np.count_nonzero(self.status)),
            "used": self.used,
            "ranges": {name: list(ends) for name, ends in self.ranges.items()},
            **{
                name: {output: self.statistic(name, output) for output in self.outputs}
                for name in self.statistics
            },
        }

    def describe(self) -> list[str]:
        runs = f", from {self.status.size:,} runs" if self.method != "elasticity" else ""
        total = " (total effects)" if self.method == "sobol" else ""
        lines = [f"{_TITLES[self.method]}{total} for {len(self.inputs)} inputs{runs}"]
        for output in self.outputs:
            indices = self[output]
            leaders = [n for n in self.ranking(output) if not math.isnan(indices[n])][:_LEADERS]
            shown = ", ".join(f"{name} {indices[name]:.3g}" for name in leaders)
            lines.append(f"{output}: {shown or 'undefined'}")
        return lines

    def cautions(self) -> list[str]:
        return list(self._cautions)

    def tables(self) -> dict[str, Table]:
        indices = {
            "output": np.repeat(self.outputs, len(self.inputs)),
            "input": np.tile(self.inputs, len(self.outputs)),
            **{name: values.ravel() for name, values in self.statistics.items()},
        }
        runs = {"run": np.arange(self.status.size), **self.samples, **self.values}
        return {"indices": indices, "runs": runs | {"status": self.status}}

    def labelled(self) -> Labelled:
        variables: dict[str, Any] = {
            **{name: (("output", "input"), values) for name, values in self.statistics.items()},
            "sample": (("input", "run"), np.stack([self.samples[n] for n in self.inputs])),
            "value": (("output", "run"), np.stack([self.values[n] for n in self.outputs])),
            "status": (("run",), self.status),
        }
        return Labelled(variables, {"output": self.outputs, "input": self.inputs})

    def charts(self) -> list[Chart]:
        defined = [o for o in self.outputs if np.isfinite(list(self[o].values())).any()]
        charts = [self.tornado(output) for output in defined]
        if self.method == "elasticity":
            return charts
        # Only the first output's, or a report on several outputs would be mostly clouds.
        return charts + [
            self.scatter(name, output)
            for output in defined[:1]
            for name in self.ranking(output)[:_SCATTERED_INPUTS]
        ]

    def tornado(self, output: str) -> Chart:
        """The inputs as bars, most influential first, with 95% intervals where there are any."""
        order = self.ranking(output)

        def column(statistic: str) -> list[float] | None:
            if statistic not in self.statistics:
                return None
            by_input = self.statistic(statistic, output)
            return [by_input[name] for name in order]

        def bars(statistic: str, label: str = "", prefix: str = "") -> Series:
            low, high = column(f"{prefix}low"), column(f"{prefix}high")
            return Series(order, column(statistic), label, "bars", low, high)

        series = [bars(self.index)]
        if self.method == "sobol":
            series = [bars(name, spaced(name), f"{name}_") for name in ("total", "first_order")]
        title = f"{_TITLES[self.method]}: {output}"
        return Chart(_file_name("tornado", output), title, "", _AXES[self.method], series)

    def scatter(self, name: str, output: str) -> Chart:
        """An output against one input, over the first runs."""
        name = match_name("input", name, self.inputs)
        output = match_name("output", output, self.outputs)
        x, y = self.samples[name][:_SCATTERED_POINTS], self.values[output][:_SCATTERED_POINTS]
        return Chart(
            _file_name("scatter", output, name),
            f"{output} against {name}",
            name,
            output,
            [Series(x, y, style="cloud")],
            percent=output.partition(".")[0].endswith("prevalence"),
        )


def _file_name(*parts: str) -> str:
    return re.sub(r"\W+", "_", "_".join(parts)).strip("_")
