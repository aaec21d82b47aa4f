"""A front in words, tables and charts."""

import numpy as np

from hpvjax.core.presentation import Chart, Json, Series, Table
from hpvjax.core.wording import number
from hpvjax.policy.schedule.result import Front


def summary(front: Front) -> dict[str, Json]:
    columns = front.tables()["front"].items()
    return {"converged": front.converged} | {name: list(own) for name, own in columns}


def describe(front: Front) -> list[str]:
    lines = (
        f"By year {year:g}: "
        + (f"{number(plan.doses)} people vaccinated" if plan.feasible else "infeasible")
        for year, plan in zip(front.years, front.plans, strict=True)
    )
    return [f"Front of {front._name} against years", *lines]


def cautions(front: Front) -> list[str]:
    found = [*front._notes, *front.plans[-1].simulation.cautions()]
    if not front.converged:
        found.append("Some searches did not converge, so the front may lie lower.")
    return found


def tables(front: Front) -> dict[str, Table]:
    feasible = [plan.feasible for plan in front.plans]
    table = {"years": list(front.years), "feasible": feasible, "doses": front.doses}
    objective = [plan.objective if plan.feasible else np.nan for plan in front.plans]
    return {"front": table | ({"cost": objective} if front._name == "cost" else {})}


def charts(front: Front) -> list[Chart]:
    y, what = front.tables()["front"][front._name], front._name.capitalize()
    series = [Series(front.years, y), Series(front.years, y, style="points")]
    return [Chart("front", f"{what} needed for each deadline", "Deadline, years", what, series)]
