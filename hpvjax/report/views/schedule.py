"""A schedule in words, tables and charts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpvjax.core.levers import Lever, group_doses
from hpvjax.core.presentation import Chart, Labelled, Series, Table
from hpvjax.core.wording import capitalised, number, percent, percents, rough, spaced
from hpvjax.policy.schedule.limits import KINDS
from hpvjax.policy.schedule.plans import Plan
from hpvjax.policy.schedule.result import Schedule
from hpvjax.policy.strategies import unclashed
from hpvjax.report.terms import Terms, noun

_SPELLS_SHOWN = 4
_OVER_THE_LIMITS = "No schedule keeps to the limits. Raise them."


def _members(result: Schedule) -> float:
    """The effective number of members behind `probability`; 0 for a single model."""
    weights = result.simulation.weights
    return 0.0 if weights is None else float(1 / np.sum(np.asarray(weights) ** 2))


def _figures(result: Schedule, plan: Plan) -> dict[str, Any]:
    figures = {"feasible": plan.feasible, "objective": plan.objective, "doses": plan.doses}
    if _members(result) and result._targets:
        error = math.sqrt(plan.probability * (1 - plan.probability) / _members(result))
        figures |= {"probability": plan.probability, "probability_error": error}
    return figures


def summary(result: Schedule) -> dict[str, Any]:
    figures = {
        "converged": result.converged,
        "optimiser": result.optimiser,
        "minimise": result._name,
        **_figures(result, result),
        "final_prevalence": result.final_prevalence,
        "rebound_year": result.rebound_year,
        "schedule": {
            "edges": result.edges.tolist(),
            "coverage": {g: c.tolist() for g, c in result.coverage.items()},
        },
        "alternatives": {
            name: _figures(result, plan) | {"final_prevalence": plan.final_prevalence}
            for name, plan in result.alternatives.items()
        },
    }
    if result.shadow_prices:
        figures["shadow_prices"] = result.shadow_prices
    for name in result._own if result._choices else ():
        shares = result.alternatives[name].coverage.items()
        figures["alternatives"][name]["coverage"] = {g: c.tolist() for g, c in shares}
    if result._estimate is not None:
        figures["extra_doses"] = result.doses - result.alternatives[result._estimate].doses
    return figures


def describe(result: Schedule) -> list[str]:
    terms, name = _terms(result), result._name
    counted = getattr(terms.model.outputs().get(name), "cumulative", False) and "cost" not in name
    goal = {"time": "shortest time", "net_benefit": "highest net benefit"}.get(
        name, f"{'fewest' if counted else 'lowest'} {noun(name)}"
    )
    aims = [f"{spaced(name)} at {_level(name, level)}" for name, level in result._targets]
    headline = f"Schedule for the {goal}" + (
        f", with {' and '.join(aims)} by" if aims else ", planned up to"
    )
    headline += f" {terms.moment(result._deadline)}" + ("" if result.feasible else ": INFEASIBLE")
    plan = _in_words(result, result) or ["Nobody is vaccinated"]
    return [headline, *plan, *_margins(result), *outcomes(result)]


def _in_words(result: Schedule, plan: Plan) -> list[str]:
    terms, levers, lines = _terms(result), _levers(result, plan), []
    for name, edges in _edges(result, plan).items():
        shares, unit = plan.coverage[name], ""
        if name in levers and levers[name].kind == "treatment":
            goal = float(levers[name].terms["most"])
            shares, unit = shares / (goal or 1), f", as a share of the way to {goal:.0%}"
        if text := _spells(edges, shares, terms):
            lines.append(f"{_title(result, name)}{unit}: {text}")
    return lines


def _levers(result: Schedule, plan: Plan) -> dict[str, Lever]:
    """Each choice as the plan gives it. They follow any that happen anyway."""
    return dict(zip(result._choices[::-1], plan.programme.levers[::-1], strict=False))


def _edges(result: Schedule, plan: Plan) -> dict[str, np.ndarray]:
    """Those of each column's periods, which for a choice are cut to its own years."""
    levers = _levers(result, plan)
    return {n: np.asarray(levers[n].edges if n in levers else result.edges) for n in plan.coverage}


def _title(result: Schedule, column: str) -> str:
    return column if column in result._choices else _terms(result).title(column)


def _margins(result: Schedule) -> list[str]:
    """The simplest plan, and what each limit that binds holds back."""
    lines = []
    for name in (name for name in result._own if name.startswith("Simplest")):
        if (simple := _in_words(result, result.alternatives[name])) != _in_words(result, result):
            lines.append(
                f"The simplest plan within 1% of it is {'; '.join(simple) or 'to do nothing'}"
            )
    gain = {"time": "years sooner", "net_benefit": "more net benefit", "cost": "less cost"}
    for limit, price in result.shadow_prices.items():
        if price > 0:
            size, unit = KINDS[limit].unit, KINDS[limit].eased
            what = gain.get(result._name, f"fewer {noun(result._name)}")
            lines.append(f"{unit} would mean {rough(size * price)} {what}")
    return lines


def outcomes(result: Schedule) -> list[str]:
    """The lines that say what the plans do. A report's first screen has all the others."""
    deadline = _terms(result).moment(result._deadline)
    lines = [
        capitalised(_told(result, result)),
        f"Prevalence in {deadline}: {percents(result.final_prevalence)}",
    ]
    for name, plan in result.alternatives.items():
        lines.append(
            f"{name}: {_told(result, plan)}"
            + ("" if plan.feasible or name == result._estimate else " (breaks a target or limit)")
        )
    if result._wanted is not None and result.feasible:
        lines.append(
            f"A {percent(result._wanted)} chance takes {rough(result.summary()['extra_doses'])}"
            " more doses"
        )
    return lines


def _terms(result: Schedule) -> Terms:
    return Terms.of(result.simulation._model)


def _told(result: Schedule, plan: Plan) -> str:
    figures = _figures(result, plan)
    text = f"{rough(plan.doses)} people vaccinated"
    if result._name == "time" and math.isinf(plan.objective):
        text = f"target not reached, {text}"
    elif result._name != "doses":
        text = (
            f"{'years' if result._name == 'time' else noun(result._name)}"
            f" {rough(plan.objective)}, {text}"
        )
    if "probability" in figures:
        chance = f"{100 * plan.probability:.1f}% ± {100 * figures['probability_error']:.1f}"
        text += f", chance of meeting the target {chance}" + " on unseen draws" * result._unseen
    return text


def cautions(result: Schedule) -> list[str]:
    found = [*result._notes, *result.simulation.cautions()]
    for name, plan in result.alternatives.items():
        if name not in result._own:
            found += [f"{name}: {c}" for c in plan.simulation.cautions() if c not in found]
    if not np.asarray(result.simulation.ok).all():
        found.append("No schedule can be judged until the model runs.")
    elif not result.feasible:
        found.append(_nearest(result) if result._targets else _OVER_THE_LIMITS)
    elif not result.converged:
        found.append(
            "The schedule keeps the rules, but the search did not converge: a better one may exist."
        )
    if (year := result.rebound_year) is not None:
        found.append(
            f"{'Disease' if result._choices else 'Infection'} rebounds once "
            f"{'the plan ends' if result._choices else 'vaccination stops'}: the "
            "target is missed again by "
            f"{_terms(result).moment(year)}. Use hold to keep it for longer."
        )
    if result._wanted is not None and not result._unseen:
        found.append(
            "No members could be kept from the optimiser, so the chance shown is optimistic."
        )
    return found


def _nearest(result: Schedule) -> str:
    due, end = np.searchsorted(
        result.simulation.times, np.subtract([result._deadline, result.edges[-1]], 1e-9)
    )
    paths = {name: result.simulation.band(name)[0][due : end + 1] for name, _ in result._targets}
    reached = " and ".join(f"{spaced(n)} {_level(n, path[0])}" for n, path in paths.items())
    rises = [_level(n, path.max()) for n, path in paths.items() if path.max() > path[0]]
    later = f", and rises to {' and '.join(rises)} while it should hold" * bool(rises)
    return (
        f"No schedule meets the target within the limits. The nearest, shown here, reaches "
        f"{reached} by {_terms(result).moment(result._deadline)}{later}. "
        "Allow more years, coverage or supply."
    )


def tables(result: Schedule) -> dict[str, Table]:
    edges, groups = result.edges, list(result.coverage)
    counted = np.array([result._counted_from, *edges[1:]])
    places = np.searchsorted(result.simulation.times, counted - 1e-9)
    run = result.simulation
    given = np.diff(run.central(group_doses(run._model, run.outputs))[0][places], axis=0).T
    by_group = dict(zip(run._model.groups, given, strict=True))
    doses = [by_group.get(group, np.full(edges.size - 1, np.nan)) for group in groups]
    spans = np.array([*_edges(result, result).values()], float)
    columns: Table = {
        "from_year": spans[:, :-1],
        "to_year": spans[:, 1:],
        "group": np.repeat(groups, edges.size - 1),
        "coverage": list(result.coverage.values()),
        "doses": doses,
    }
    # A choice is listed only for the years in which it is available.
    schedule = {name: np.ravel(own)[np.diff(spans).ravel() > 0] for name, own in columns.items()}
    plans = _plans(result)
    rows = [_figures(result, plan) for plan in plans.values()]
    comparison = {"plan": list(plans)} | {name: [row[name] for row in rows] for name in rows[0]}
    comparison.setdefault(result._name, comparison.pop("objective"))
    found: dict[str, Table] = {"schedule": schedule, "comparison": comparison}
    if result._choices:
        found["use"] = _use(result)
    if prices := result.shadow_prices:
        found["shadow_prices"] = {"limit": list(prices), "gain_for_one_more": list(prices.values())}
    return found


def _use(result: Schedule) -> Table:
    """What is given and spent in each year of the schedule."""
    run, years = result.simulation, np.arange(result.edges[0], result.edges[-1] + 0.5)
    places = np.searchsorted(run.times, years - 1e-9)
    counted = {name: name for name in ("doses", "injections", *run._model.harms().services)}
    counted |= {f"spent_on_{i}": f"intervention_cost.{i}" for i in run._layout.labels("item")}
    columns = {name: np.diff(run.band(output)[0][places]) for name, output in counted.items()}
    year = years[:-1] + (_terms(result).start_year or 0)
    return {"year": year} | {name: own for name, own in columns.items() if own.any()}


def labelled(result: Schedule) -> Labelled:
    variables: dict[str, Any] = {
        "coverage": (("period", "group"), np.stack(list(result.coverage.values()), axis=1)),
        "period_end": (("period",), result.edges[1:]),
    }
    return Labelled(
        variables, {"period": result.edges[:-1].tolist(), "group": list(result.coverage)}
    )


def charts(result: Schedule) -> list[Chart]:
    terms = _terms(result)
    used = {group: shares for group, shares in result.coverage.items() if shares.max() > 1e-4}
    steps = _steps(result, used or result.coverage)
    constant = result.alternatives[result._own[0]]
    if constant.feasible and len(result.coverage) <= 3:
        steps += [
            Series(
                result.edges[[0, -1]],
                shares[[0, -1]],
                f"{_title(result, group)}, best constant",
                "dashed",
                colour=group,
            )
            for group, shares in constant.coverage.items()
            if shares.max() > 1e-4
        ]
    title = "The schedule" if result.feasible else "The nearest schedule, which is infeasible"
    levels = [(level, "Target") for _, level in result._targets[:1]]
    shown, name = "prevalence", result._name
    if result._targets:
        shown = result._targets[0][0]
    elif name == "net_benefit":
        shown = terms.model.harms().effect
    elif name != "doses" and name.partition(".")[0] in terms.model.outputs():
        shown = name
    found = [
        Chart("schedule", title, "Years", "Coverage", steps, percent=True),
        _under_each_plan(result, "outcome", shown, levels, log_y=bool(levels)),
    ]
    if (goal := terms.elimination) and goal.output != shown:
        found.append(_under_each_plan(result, "elimination", goal.output, [goal[1:]], log_y=False))
    return list(map(terms.dated, found))


def _steps(result: Schedule, coverage: Mapping[str, np.ndarray]) -> list[Series]:
    """One line for groups that coincide, and short lines last, so that none is hidden."""
    alike: dict[tuple[bytes, bytes], list[str]] = {}
    spans = _edges(result, result)
    for group in sorted(coverage, key=lambda group: -np.ptp(spans[group])):
        line = spans[group].astype(float).tobytes(), np.round(np.abs(coverage[group]), 3).tobytes()
        alike.setdefault(line, []).append(group)
    lines = []
    for first, *others in alike.values():
        label = "; ".join(_title(result, group) for group in (first, *others))
        lines.append(Series(spans[first], coverage[first], label, "steps", colour=first))
    return lines


def _under_each_plan(
    result: Schedule, name: str, output: str, levels: Any, *, log_y: bool
) -> Chart:
    paths = []
    for plan_name, plan in _plans(result).items():
        mean, low, high = plan.simulation.band(output)
        # A variant that is the optimum again would only cover its line.
        if plan_name in result._own and plan_name != result._estimate and _repeats(result, plan):
            continue
        if plan_name != result._estimate and not (plan is result and result.feasible):
            low = high = None
        paths.append(Series(plan.simulation.times, mean, plan_name, low=low, high=high))
    terms, label = _terms(result), capitalised(noun(output))
    own, share = terms.model.outputs()[output.partition(".")[0]], terms.is_share(output)
    axis = label if share else f"{label} so far" if own.cumulative else capitalised(own.unit)
    title = f"{label} under each plan"
    return Chart(name, title, "Years", axis, paths, levels=levels, percent=share, log_y=log_y)


def _repeats(result: Schedule, plan: Plan) -> bool:
    same = (np.allclose(own, result.coverage[g], 0, 1e-3) for g, own in plan.coverage.items())
    return plan.coverage.keys() == result.coverage.keys() and all(same)


def _plans(result: Schedule) -> dict[str, Plan]:
    name = unclashed("Optimum" if result.feasible else "Nearest", result.alternatives)
    return {name: result, **result.alternatives}


def _level(output: str, value: float) -> str:
    return percent(value) if output.startswith("prevalence") else number(value)


def _spells(edges: np.ndarray, shares: np.ndarray, terms: Terms) -> str:
    """A group's schedule in words, with neighbouring periods of equal coverage merged."""
    rounded = np.round(shares, 2)
    begins = np.flatnonzero(np.diff(rounded, prepend=-1))
    spells = [
        (rounded[a], edges[a], edges[b])
        for a, b in zip(begins, [*begins[1:], len(shares)], strict=True)
        if rounded[a] > 0 and edges[b] > edges[a]
    ]
    if len(spells) > _SPELLS_SHOWN:
        mean = sum(share * (b - a) for share, a, b in spells) / (spells[-1][2] - spells[0][1])
        return f"varying, {mean:.0%} on average {terms.span(spells[0][1], spells[-1][2])}"
    return ", ".join(f"{share:.0%} {terms.span(a, b)}" for share, a, b in spells)
