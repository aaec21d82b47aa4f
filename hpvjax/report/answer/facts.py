"""The few figures that stand under the answer."""

import math
from typing import Any

import numpy as np

from hpvjax.core.presentation import Fact
from hpvjax.core.wording import capitalised, listed, percent, ranged, rough
from hpvjax.numerics.series import quantiles
from hpvjax.report.tables import records
from hpvjax.report.terms import Milestone, Terms, noun
from hpvjax.solve.members import BAND
from hpvjax.solve.simulation import Simulation


def fact(label: str, values: Any, note: str = "", *, share: bool = False) -> Fact:
    """`values` are the figure, then the ends of its interval or `None`."""
    value, interval = ranged(*values, share=share)
    return Fact(label, value, "; ".join(filter(None, [interval and f"95%: {interval}", note])))


def each(appraisal: Any) -> str:
    return f"for each {noun(appraisal.effect).removesuffix('s')} averted"


def appraised(appraisal: Any, name: str, terms: Terms, *, priced: bool) -> list[Fact]:
    """What a strategy averts and costs, against the comparator."""
    tables = appraisal.tables()
    rows = records(tables["cost_effectiveness"] | tables["undiscounted_outcomes"])
    row = rows[appraisal.strategies.index(name)]

    def spread(column: str) -> list[Any]:
        return [row.get(column + end) for end in ("", "_low", "_high")]

    cases = terms.model.harms().cases
    span = "over whole lives" if appraisal.lifetime else f"in {appraisal.years:g} years"
    notes = {"deaths": span, cases: f"{span}, against {appraisal.strategies[0]}"}
    found = [
        fact(f"{capitalised(noun(harm))} averted", spread(f"{harm}_averted"), notes[harm])
        for harm in dict.fromkeys([cases, "deaths"])
        if f"{harm}_averted" in row
    ]
    note = f"discounted at {percent(appraisal.discount)}" + ", at 1 a person" * (not priced)
    cost = fact("Extra cost", spread("extra_cost"), note)
    found.append(cost._replace(value=terms.money(cost.value)))
    if row["averted"] > 0 and row["extra_cost"] > 0:
        ratio = terms.money(rough(row["extra_cost"] / row["averted"]))
        found.append(Fact(f"Cost {each(appraisal)}", ratio, f"against {appraisal.strategies[0]}"))
    return found


def beyond(appraisal: Any, name: str, other: str, terms: Terms) -> str:
    """As `leads to 1,100 fewer cancers (95%: 900 to 1,300), and costs US$ 3 million more`."""
    first, second = map(appraisal.strategies.index, (name, other))
    found, weights = {"cost": appraisal._cost, **appraisal._totals.harms}, appraisal._weights

    def told(column: str) -> tuple[bool, str, str]:
        """Whether it falls, by how much, and that amount's interval."""
        change = found[column][:, first] - found[column][:, second]
        mean = float(weights @ change)
        low, high = np.sort(quantiles(change, weights, BAND) * (-1 if mean < 0 else 1))
        value, interval = ranged(abs(mean), low, high)
        return mean < 0, value, f" (95%: {interval})" * bool(interval)

    harms = []
    for harm in dict.fromkeys([terms.model.harms().cases, "deaths"]):
        if harm in found:
            falls, value, interval = told(harm)
            harms.append(f"{value} {'fewer' if falls else 'more'} {noun(harm)}{interval}")
    falls, value, interval = told("cost")
    cost = f"{terms.money(value)} {'less' if falls else 'more'}{interval}"
    return f"leads to {listed(harms)}, and costs {cost}"


def scheduled(schedule: Any, comparator: str | None, terms: Terms) -> list[Fact]:
    """What a schedule takes and does, where no appraisal says."""
    figures, run = schedule.summary(), schedule.simulation
    steady = schedule.alternatives[schedule._own[0]]
    saving = steady.feasible and rough(steady.doses) != rough(schedule.doses)
    note = saving and f"{rough(steady.doses)} with the best constant coverage"
    found = [Fact("People vaccinated", rough(schedule.doses), note or "")]
    goal, without = figures["minimise"], schedule.alternatives.get(comparator)
    discounted = f"discounted at {percent(schedule._discount)}" * bool(schedule._discount)
    if goal == "cost":
        found.append(Fact("Cost", terms.money(rough(schedule.objective)), discounted))
    elif goal != "doses" and goal in run.outputs and terms.model.outputs()[goal].cumulative:
        label, value, against = capitalised(noun(goal)), schedule.objective, ""
        if without is not None:
            label, value = f"{label} averted", without.objective - value
            against = f"against {comparator}"
        found.append(Fact(label, rough(value), ", ".join(filter(None, [discounted, against]))))
    if (chance := figures.get("probability")) is not None:
        error = f"standard error {100 * figures['probability_error']:.1f} points"
        found.append(Fact("Chance of meeting the target", percent(chance), error))
    return [*found, prevalence(run, terms, float(schedule.edges[-1]))]


def allocated(allocation: Any, terms: Terms) -> list[Fact]:
    goal = allocation.summary()["minimise"]
    found = [Fact("People vaccinated a year", rough(allocation.doses), "")]
    if not math.isclose(allocation.cost, allocation.doses):
        found.append(Fact("Cost a year", terms.money(rough(allocation.cost)), ""))
    share = "prevalence" in goal
    value = percent(allocation.objective) if share else f"{allocation.objective:.4g}"
    return [*found, Fact(capitalised(noun(goal)), value, "in the long run")]


def simulated(run: Simulation, terms: Terms) -> list[Fact]:
    cases, span = terms.model.harms().cases, f"in {run.times[-1]:g} years"
    totals = (("People vaccinated", "doses"), (capitalised(noun(cases)), cases))
    found = [fact(label, _at(run, output, -1), span) for label, output in totals]
    return [*found, prevalence(run, terms, run.times[-1])]


def prevalence(run: Simulation, terms: Terms, time: float) -> Fact:
    band, place = run.band("prevalence"), int(np.abs(run.times - time).argmin())
    ends = _at(run, "prevalence", place)
    label = f"Prevalence in {terms.moment(run.times[place])}"
    return fact(label, ends, f"{percent(band[0][0])} at the start", share=True)


def _at(run: Simulation, output: str, place: int) -> list[Any]:
    # A Monte Carlo band is symmetric, so it may reach below 0.
    return [None if values is None else max(values[place], 0) for values in run.band(output)]


def first_years(run: Simulation, milestone: Milestone) -> list[float]:
    """The first whole year at the level: the band's low end, the median and the high end."""
    below = np.atleast_2d(np.asarray(run.series(milestone.output))) <= milestone.level
    first = np.where(below.any(axis=1), np.ceil(run.times[below.argmax(axis=1)]), np.inf)
    weights = np.ones(1) if run.weights is None else np.asarray(run.weights)
    return quantiles(first, weights, [BAND[0], 0.5, BAND[1]]).tolist()


def reached(run: Simulation, milestone: Milestone, terms: Terms) -> Fact:
    """When the median member first falls to the level, and whether it stays there."""
    output, level, label = milestone
    mean, times = run.band(output)[0], run.times
    low, median, high = first_years(run, milestone)
    end = terms.moment(times[-1])
    if not math.isfinite(median):
        lowest = f"{terms.level(output, mean.min())} in {terms.moment(times[mean.argmin()] // 1)}"
        return Fact(label, f"Not by {end}", f"the lowest is {lowest}")
    notes = []
    if low < high or not math.isfinite(high):
        latest = terms.moment(high) if math.isfinite(high) else f"after {end}"
        notes.append(f"95%: {terms.moment(low)} to {latest}")
    if np.any(again := np.maximum.accumulate(mean <= level) & (mean > level)):
        notes.append(f"above it again in {terms.moment(np.ceil(times[again][0]))}")
    return Fact(label, capitalised(terms.moment(median)) if median else "Already", "; ".join(notes))
