"""An allocation in words, tables and charts."""

import math
from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Series, Table
from hpvjax.core.wording import number, percents
from hpvjax.policy.allocation.result import Allocation, Option
from hpvjax.report.terms import noun


def _figures(option: Option) -> dict[str, Any]:
    return {name: getattr(option, name) for name in Option.__annotations__}


def summary(result: Allocation) -> dict[str, Any]:
    status = {"converged": result.converged, "feasible": result.feasible, "minimise": result._name}
    return (
        status
        | {"optimiser": result.optimiser}
        | _figures(result)
        | {"runners_up": [_figures(option) for option in result.runners_up]}
    )


def describe(result: Allocation) -> list[str]:
    def told(option: Option) -> str:
        error = f" ± {option.error:.2g}" if option.error else ""
        given = {group: share for group, share in option.coverage.items() if share > 0}
        return f"{percents(given) or 'nobody'}: {result._name} {option.objective:.5g}{error}"

    if not math.isfinite(result.objective):
        return [
            f"No allocation for the lowest {result._name}: it is undefined for all that is"
            " affordable"
        ]
    priced = (
        f", costing {number(result.cost)}" if not math.isclose(result.cost, result.doses) else ""
    )
    return [
        f"Allocation for the lowest {noun(result._name)}",
        f"Best: {told(result)}",
        f"People vaccinated a year: {number(result.doses)}{priced}",
        *[f"It begins in year {result._begin:g}, to leave room for what is already planned"]
        * (result._begin > 0),
        *(f"Runner-up: {told(option)}" for option in result.runners_up[:2]),
    ]


def tables(result: Allocation) -> dict[str, Table]:
    options = (result, *result.runners_up)
    table: Table = {"rank": np.arange(1, len(options) + 1)}
    table |= {
        f"coverage.{group}": [option.coverage[group] for option in options]
        for group in result.coverage
    }
    table[result._name] = [option.objective for option in options]
    if result.error:
        table["standard_error"] = [option.error for option in options]
    return {
        "options": (
            table | {"doses": [o.doses for o in options], "cost": [o.cost for o in options]}
        )
    }


def charts(result: Allocation) -> list[Chart]:
    options = zip(("Best", "Second", "Third"), (result, *result.runners_up), strict=False)
    bars = [
        Series(
            list(o.coverage),
            list(o.coverage.values()),
            f"{rank}: {result._name} {o.objective:.5g}",
            "bars",
        )
        for rank, o in options
    ]
    return [Chart("allocation", "Standing coverage", "", "Coverage", bars, percent=True)]
