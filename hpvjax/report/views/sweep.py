"""A sweep in words, tables and charts."""

import math

import numpy as np

from hpvjax.core.presentation import Chart, Json, Series, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import number, spaced
from hpvjax.solve.sweep.result import Sweep

_PLOTTED = 3000


def summary(sweep: Sweep) -> dict[str, Json]:
    def spread(values: np.ndarray) -> dict[str, float]:
        # Sets fail for a reason, so the rest do not stand for the whole.
        good = values if sweep.ok.all() else [math.nan]
        levels = np.quantile(good, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
        return dict(zip(("median", "low", "high"), levels, strict=True))

    return {
        "members": sweep.status.size,
        "failed": int(np.sum(~sweep.ok)),
        "outputs": {name: spread(values) for name, values in sweep.outputs.items()},
    }


def describe(sweep: Sweep) -> list[str]:
    title = f"Sweep of {sweep.status.size:,} sets over {', '.join(sweep.inputs)}"
    if not sweep.ok.all():
        return [title, "No median or range is given: mend the sets that failed, or leave them out"]
    spreads = sweep.summary()["outputs"].items()
    line = "{}: median {}, 95% from {} to {}"
    return [title, *(line.format(name, *map(number, own.values())) for name, own in spreads)]


def cautions(sweep: Sweep) -> list[str]:
    return [*explain(sweep.status), *sweep._notes]


def _scalar_inputs(sweep: Sweep) -> dict[str, np.ndarray]:
    return {
        name + (str(list(index)).replace(" ", "") if index else ""): values[:, *index]
        for name, values in sweep.inputs.items()
        for index in np.ndindex(values.shape[1:])
    }


def tables(sweep: Sweep) -> dict[str, Table]:
    errors = {f"{name}_error": e for name, e in sweep.errors.items() if sweep._stochastic}
    columns = _scalar_inputs(sweep) | sweep.outputs | errors
    return {"sweep": {"member": np.arange(sweep.status.size), **columns, "status": sweep.status}}


def charts(sweep: Sweep) -> list[Chart]:
    shown = slice(None, None, max(sweep.status.size // _PLOTTED, 1))
    output, y = next(iter(sweep.outputs.items()))
    inputs = _scalar_inputs(sweep).items()
    clouds = {name: [Series(x[shown], y[shown], style="cloud")] for name, x in inputs}
    return [Chart(n, f"{output} against {n}", n, spaced(output), own) for n, own in clouds.items()]
