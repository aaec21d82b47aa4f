"""An equilibrium in words, tables and charts."""

from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Series, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import percents
from hpvjax.solve.equilibrium import Equilibrium
from hpvjax.solve.members import member_weights, merged, some_failed, spread


def _central(steady: Equilibrium, name: str) -> dict[str, Any]:
    flat = merged(steady)
    weights = member_weights(flat.weights, flat.status)
    mean, low, high = spread(flat.outputs[name], weights)
    columns = {name: mean} if low is None else {name: mean, "low": low, "high": high}
    if name in (flat.errors or {}):
        columns["standard_error"] = spread(flat.errors[name], weights)[0]
    return columns


def summary(steady: Equilibrium) -> dict[str, Json]:
    strata = steady._layout.labels("stratum")
    columns = _central(steady, "prevalence").items()
    return {name: dict(zip(strata, values.tolist(), strict=True)) for name, values in columns}


def describe(steady: Equilibrium) -> list[str]:
    if some_failed(steady.status):
        return [f"Equilibrium of the {steady._layout.model} model, with no mean over its members"]
    labels = {"prevalence": "Prevalence", "low": "2.5% of members below", "high": "2.5% above"}
    return [
        f"Equilibrium of the {steady._layout.model} model",
        *(f"{labels.get(k, 'Standard error')}: {percents(v)}" for k, v in steady.summary().items()),
    ]


def cautions(steady: Equilibrium) -> list[str]:
    return [*explain(steady.status), *steady._shortfalls()]


def tables(steady: Equilibrium) -> dict[str, Table]:
    return {n: steady._layout.tidy(n, {}, **_central(steady, n)) for n, _ in steady._layout.outputs}


def labelled(steady: Equilibrium) -> Labelled:
    flat = merged(steady)
    member = ("member",) * np.ndim(flat.status)
    variables = {n: ((*member, *o.axes), flat.outputs[n]) for n, o in steady._layout.outputs}
    return Labelled(variables | {"status": (member, flat.status)}, dict(steady._layout.axes))


def charts(steady: Equilibrium) -> list[Chart]:
    columns = _central(steady, "prevalence")
    strata, ends = steady._layout.labels("stratum"), map(columns.get, ("low", "high"))
    points = Series(strata, columns["prevalence"], "", "points", *ends)
    return [Chart("equilibrium", "Long-run prevalence", "", "Prevalence", [points], percent=True)]
