"""The result of a sensitivity analysis."""

import equinox as eqx
import numpy as np

from hpvjax.core.errors import match_name
from hpvjax.core.model import Model
from hpvjax.core.presentation import Chart, presenter
from hpvjax.core.result import Result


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
        used: How many runs each output's indices rest on. An output that a failed run lacks
            has none.

    Examples:
        >>> found = hpv.sensitivity(hpv.models.TwoSex(), method="elasticity", outputs="r0")
        >>> round(found.statistic("derivative")["beta_fm"], 2)
        0.74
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
    _model: Model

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

    def tornado(self, output: str) -> Chart:
        """The inputs as bars, most influential first, with 95% intervals where there are any."""
        return presenter().view(self, "tornado", output)

    def scatter(self, name: str, output: str) -> Chart:
        """An output against one input, over the first runs."""
        return presenter().view(self, "scatter", name, output)
