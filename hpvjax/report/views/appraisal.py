"""Cost-effectiveness in words, tables and charts."""

from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Series, Table
from hpvjax.core.wording import number, percent, rough
from hpvjax.numerics.series import quantiles
from hpvjax.policy.economics.frontier import EFFICIENT
from hpvjax.policy.economics.result import Appraisal
from hpvjax.report.prices import COLUMNS, account_table, price_table
from hpvjax.report.tables import records
from hpvjax.report.terms import Terms, noun
from hpvjax.solve.members import BAND

_CURVE_POINTS = 201
_CLOUD_POINTS = 500


def summary(result: Appraisal) -> dict[str, Json]:
    table = _main_table(result)
    figures = {
        "effect": result.effect,
        "years": result.years,
        "lifetime": result.lifetime,
        "discount": result.discount,
        "willingness_to_pay": result.willingness_to_pay,
        "strategies": dict(zip(table.pop("strategy"), records(table), strict=True)),
    }
    if result.willingness_to_pay is not None:
        figures["best"] = result.best()
        if result._uncertain:
            figures |= {"evpi": float(result.evpi()), "evppi": result.evppi()}
    return figures


def describe(result: Appraisal) -> list[str]:
    over = f", mean of {len(result._weights):,} members" if result._uncertain else ""
    span = "of {:g} years' programmes, over whole lives" if result.lifetime else "over {:g} years"
    lines = [
        f"Cost-effectiveness {span.format(result.years)}, discounted at "
        f"{percent(result.discount)}{over}"
    ]
    extra = result._weights @ result._extra_cost
    averted, found = result._weights @ result._averted, result._frontier
    for row in np.argsort(extra, kind="stable").tolist():
        verdict = found.verdicts[row]
        if verdict == EFFICIENT:
            place = found.steps.index(row)
            cheaper = result.strategies[found.steps[place - 1]]
            ratio = f"ICER {rough(found.icers[row])} against {cheaper}"
            verdict = ratio if place else "the cheapest"
        change = (
            f"costs {rough(abs(extra[row]))} {'less' if extra[row] < 0 else 'more'} and "
            f"{'adds' if averted[row] < 0 else 'averts'} {rough(abs(averted[row]))} "
            f"{noun(result.effect)}"
        )
        lines.append(f"{result.strategies[row]}: {change if row else 'comparator'}; {verdict}")
    lines += [f"{name}'s changes and prices begin in year {at:g}" for name, at in result._starts]
    if result.willingness_to_pay is not None and (best := result.best()):
        line = f"At a willingness to pay of {number(result.willingness_to_pay)}, choose {best}"
        if result._uncertain:
            line += (
                f": the best with probability {percent(result.acceptability()[best])}. "
                f"Perfect information would be worth {rough(result.evpi())}"
            )
        lines.append(line)
        if result._uncertain:
            lines.append(_unknowns(result))
    if result._model.harms().cases != "infections":
        lines += [
            f"{name}, for each 1,000 vaccinated: "
            + ", ".join(
                f"{_rough(result.per_thousand(n)[name])} {noun(n)}" for n in _diseases(result)
            )
            + f" averted; {_rough(doses)} doses for each case"
            for name, doses in result.doses_needed().items()
            if doses and result.number_needed()[name]
        ]
    return lines


def _unknowns(result: Appraisal) -> str:
    if worth := _worth_knowing(result, result.willingness_to_pay):
        return f"What could change the choice, and the worth of knowing it: {worth}"
    said = "No one unknown is likely to change the choice"
    turns = filter(None, result.icers.values())
    turn = min(turns, key=lambda icer: abs(icer - (result.willingness_to_pay or 0)), default=None)
    if turn is None or not (worth := _worth_knowing(result, turn)):
        return said
    return f"{said}. At {rough(turn)}, where it turns, these would be worth knowing: {worth}"


def tables(result: Appraisal) -> dict[str, Table]:
    outcomes: Table = {"strategy": result.strategies}
    outcomes["doses"] = result._weights @ result._totals.doses
    intervals: Table = {}
    for name, values in result._totals.harms.items():
        outcomes[name] = result._weights @ values
        outcomes[f"{name}_averted"] = result._fall(values)
        if result._uncertain:
            bounds = quantiles(values[:, :1] - values, result._weights, BAND)
            intervals[f"{name}_averted_low"], intervals[f"{name}_averted_high"] = bounds
        outcomes[f"{name}_averted_per_1000"] = list(result.per_thousand(name).values())
        outcomes[f"number_needed_{name}"] = list(result.number_needed(name).values())
    used = {name: result._weights @ own for name, own in result._totals.services.items()}
    if any(own.any() for own in used.values()):
        outcomes |= {"injections": result._weights @ result._totals.injections} | used
    tables = {"cost_effectiveness": _main_table(result)}
    tables["undiscounted_outcomes"] = outcomes | intervals
    if result._books is not None and result.ok:
        terms = Terms.of(result._model)
        tables["prices"] = price_table(result._books.lines(), terms)
        tables["account"] = account_table(result._books, terms)
    if result._uncertain and result.willingness_to_pay is not None and result._unknowns:
        worth = result.evppi()
        tables["information"] = {"unknown": list(worth), "evppi": list(worth.values())}
    if result._uncertain:
        grid = _grid(result)
        chances = {f"probability_{n}": v for n, v in result.acceptability(grid).items()}
        tables["acceptability"] = {"willingness_to_pay": grid, "evpi": result.evpi(grid)} | chances
    return tables


def labelled(result: Appraisal) -> Labelled:
    values = {"cost": result._cost, "averted": result._averted, "doses": result._totals.doses}
    member, rows = (("member",), slice(None)) if result._uncertain else ((), 0)
    variables = {name: ((*member, "strategy"), own[rows]) for name, own in values.items()}
    weight = {"weight": (member, result._weights)} if member else {}
    return Labelled(variables | weight, {"strategy": result.strategies})


def charts(result: Appraisal) -> list[Chart]:
    averted, extra = result._weights @ result._averted, result._weights @ result._extra_cost
    steps, rows, unit = result._frontier.steps, [*enumerate(result.strategies)], noun(result.effect)
    series = [Series(averted[[row]], extra[[row]], name, "points") for row, name in rows]
    series.append(Series(averted[steps], extra[steps], "Efficient frontier", "dashed"))
    if result._uncertain:
        places = (np.arange(_CLOUD_POINTS) + 0.5) / _CLOUD_POINTS
        shown = np.unique(np.searchsorted(np.cumsum(result._weights), places))
        x, y = result._averted[shown].T, result._extra_cost[shown].T
        series += [Series(x[row], y[row], "", "cloud", colour=name) for row, name in rows]
    title = f"Cost-effectiveness plane, against {result.strategies[0]}"
    charts = [Chart("plane", title, f"Discounted {unit} averted", "Extra discounted cost", series)]
    if result._uncertain:
        grid, worth = _grid(result), f"Willingness to pay for each of the {unit} averted"
        curves = [Series(grid, chance, n) for n, chance in result.acceptability(grid).items()]
        chance = "Probability of being the best"
        value = [Series(grid, result.evpi(grid))]
        charts += [
            Chart("acceptability", "Acceptability curves", worth, chance, curves, percent=True),
            Chart("evpi", "Expected value of perfect information", worth, "Money", value),
        ]
    return charts


def _grid(result: Appraisal) -> np.ndarray:
    """Values of willingness to pay that span the changes of decision."""
    icers = np.nan_to_num(result._frontier.icers)
    usual = np.ptp(result._extra_cost) / (np.ptp(result._averted) or 1.0)
    top = max(icers.max(), result.willingness_to_pay or 0) or usual or 1.0
    return np.linspace(0, 2 * top, _CURVE_POINTS)


def _main_table(result: Appraisal) -> Table:
    costs, always = result._totals.costs, ("vaccination", "care")
    means = {COLUMNS[name]: own for name, own in costs.items() if name in always or own.any()}
    means |= {"extra_cost": result._extra_cost, "averted": result._averted}
    table: Table = {"strategy": result.strategies}
    for name, values in means.items():
        table[name] = (result._weights @ values).tolist()
        if result._uncertain and name in ("extra_cost", "averted"):
            bounds = quantiles(values, result._weights, BAND).tolist()
            table[f"{name}_low"], table[f"{name}_high"] = bounds
    columns: dict[str, dict[str, Any]] = {"icer": result.icers, "dominance": result.dominance}
    columns |= {"number_needed": result.number_needed(), "doses_needed": result.doses_needed()}
    columns |= {f"{n}_averted_per_1000": result.per_thousand(n) for n in _diseases(result)}
    if result.willingness_to_pay is not None:
        columns["net_benefit"] = result.net_benefit()
        if result._uncertain:
            columns["probability_best"] = {n: float(p) for n, p in result.acceptability().items()}
    return table | {name: list(column.values()) for name, column in columns.items()}


def _diseases(result: Appraisal) -> list[str]:
    parts = ("_missed", "_hiv")
    return [n for n in result._totals.harms if n != "infections" and not n.endswith(parts)]


def _rough(value: float | None) -> str:
    return rough(value) if value else "no"


def _worth_knowing(result: Appraisal, price: float | None) -> str:
    worth = [pair for pair in result.evppi(price).items() if pair[1] > 0.01 * result.evpi(price)]
    return ", ".join(f"{result._model.in_words(n)} ({rough(value)})" for n, value in worth[:3])
