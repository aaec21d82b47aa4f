"""Who should get a supply that several countries draw on."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpvjax.core.ensemble import Single, as_ensemble
from hpvjax.core.errors import InputError, NotSupportedError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.prices import AnyCost
from hpvjax.core.programme import Programme
from hpvjax.core.result import warn_about
from hpvjax.core.timeline import Timeline, calendar_year
from hpvjax.core.tracing import untraced
from hpvjax.core.wording import listed, number, percent
from hpvjax.policy.choices import Caps, check_amounts, check_share, cohorts_of
from hpvjax.policy.economics.problem import countable
from hpvjax.policy.schedule.posed import PlanProblem
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.sharing import rules
from hpvjax.policy.sharing.problem import Countries, Limits
from hpvjax.policy.sharing.result import OPTIMUM, Shares, Sharing
from hpvjax.policy.sharing.search import search
from hpvjax.solve.members import as_key


@untraced
def share(
    models: Mapping[str, Model],
    *,
    years: float,
    yearly_doses: float | Sequence[float] | None = None,
    yearly_budget: float | Sequence[float] | None = None,
    minimise: str | None = None,
    floor: float | Mapping[str, float] = 0.0,
    period: float = 1.0,
    groups: Sequence[str] | None = None,
    max_coverage: Caps = 1.0,
    cost: AnyCost | Mapping[str, AnyCost] | None = None,
    programme: Programme | Mapping[str, Programme] | None = None,
    discount: float = 0.0,
    lifetime: bool | None = None,
    population: Mapping[str, float] | None = None,
    incidence: Mapping[str, float] | None = None,
    iterations: int = 60,
) -> Sharing:
    """Share doses or money between countries, groups and years, by gradient.

    Countries affect each other only through the supply, so each is run alone and a price for each
    period joins them. What a period leaves unused is not carried over. Herd effects can make
    several plans locally best; the one found is no worse than the simple rules.

    Args:
        models: A model for each country, by name. Of a fit or an ensemble, the point estimate.
        years: How long the supply lasts.
        yearly_doses: People who can be vaccinated a year: one number, or one for each period.
        yearly_budget: Or money a year, at `cost`.
        minimise: A cumulative output: `"dalys"` if the models have it, else `"infections"`.
        floor: The least coverage of the first group in every period, counting what happens anyway,
            for all countries or by name.
        period: Years between changes of coverage. The supply holds as in `optimise`.
        groups: The groups to vaccinate; all by default. The rules fill them in the model's order.
        max_coverage: The highest coverage, for all groups or by group.
        cost: For all countries, or for each by name.
        programme: Vaccination that happens anyway, likewise. From time 0 it draws on the supply.
        discount: The yearly rate at which the harm is discounted.
        lifetime: Count the harm over the whole lives of those who could be reached. By default,
            in every model that follows cohorts.
        population: What the first rule shares in proportion to. By default, the yearly cohorts.
        incidence: What a second rule ranks the countries by, highest first.
        iterations: The most rounds of gradients.

    Returns:
        The optimum and the rules, each run in the full models, and the price in each period.

    Raises:
        InputError: Without exactly one of the two limits, if the floor alone needs more, or if
            the countries differ in their start year or groups.
        NotSupportedError: For a stochastic model.

    Examples:
        >>> models = {"A": hpv.models.TwoSex(), "B": hpv.models.TwoSex(beta_mf=4.0)}
        >>> shared = hpv.share(models, years=10, period=5, yearly_doses=50_000, floor=0.05)
        >>> shared.converged, bool(shared.coverage[:, :, 0].min() >= 0.05)
        (True, True)
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models needs a model for each country by name, as {'Kenya': model}.")
    if (yearly_doses is None) == (yearly_budget is None):
        raise InputError("Give yearly_doses (people a year) or yearly_budget (money), not both.")
    check_size("draws", iterations, name="iterations")
    names, chosen = tuple(models), [as_ensemble(model).typical() for model in models.values()]
    if any(model.stochastic for model in chosen):
        raise NotSupportedError(
            "Sharing needs exact gradients, and a stochastic model's are noisy."
        )
    years_at_0 = [calendar_year(model) for model in chosen]
    _check_alike("start in the same year", "Give them one start_year.", names, years_at_0)
    limit = "yearly_budget" if yearly_doses is None else "yearly_doses"
    effect = match_name("objective", minimise or chosen[0].harms().effect, countable(chosen[0]))
    options = {"minimise": effect, "period": period, "groups": groups, "discount": discount}
    options |= {"max_coverage": max_coverage, "lifetime": lifetime, limit: 1.0}
    own = _each("cost", cost, names), _each("programme", programme, names, Programme())
    requests = [
        Request.of(Single.of(model), [years], options | {"cost": price, "programme": anyway})
        for model, price, anyway in zip(chosen, *own, strict=True)
    ]
    edges, offered = requests[0].edges, [request.vaccinated for request in requests]
    _check_alike("have the same groups", "Name those to share in `groups`.", names, offered)
    supply = _supply(limit, yearly_doses, yearly_budget, len(edges) - 1)
    sizes = population or {
        n: sum(cohorts_of(m).tolist()) for n, m in zip(names, chosen, strict=True)
    }
    simple = {"By population": rules.in_proportion(_positive("population", sizes, names))}
    if incidence is not None:
        simple["By incidence"] = rules.by_rank(_positive("incidence", incidence, names))
    posed = [PlanProblem.of(request, as_key(0), request.solver) for request in requests]
    each_year = any(own._problem.each_year for own in posed)
    problems = [dataclasses.replace(own._problem, each_year=each_year) for own in posed]
    caps = np.array([request.caps for request in requests])
    most = np.minimum(caps[:, None], [np.asarray(own.room.most) for own in problems])
    floors = _least(_each("floor", floor, names, 0.0), caps)
    least = np.maximum(floors[:, None] - [own.anyway.by_period(np.min) for own in requests], 0)
    limits = Limits(supply, np.minimum(least, most), most)
    countries = Countries(problems, posed[0]._variant)

    worst = countries.harm(0 * most)[0]
    for name in np.array(names)[~np.isfinite(worst)]:
        raise InputError(f"The model of {name} fails even with no vaccination. Leave it out.")
    _check_floor(countries.peak(limits.least)[0].sum(axis=0), supply, limit)

    def replayed(coverage: np.ndarray) -> Shares:
        use = countries.use(coverage)[0] @ countries.spells.T / countries.spells.sum(axis=1)
        return Shares(coverage, use, worst - countries.harm(coverage)[0])

    def benefit(plan: Shares) -> float:
        return float(np.nan_to_num(plan.averted.sum(), nan=-np.inf))

    plans = {name: replayed(rules.follow(rule, countries, limits)) for name, rule in simple.items()}
    start = max(plans.values(), key=benefit)
    found = search(countries, start.coverage, limits, worst.sum(), iterations)
    best = max(replayed(found.coverage), start, key=benefit)
    notes = defaultdict[str, list[str]](list)
    for i, name in enumerate(names):
        for caution in _cautions(requests[i], best.coverage[i], least[i] - most[i]):
            notes[caution].append(name)
    result = Sharing(
        names, problems[0].groups, edges, found.prices / np.diff(edges),
        ((OPTIMUM, best), *plans.items()), supply, found.gap, limit, effect,
        tuple(chosen), tuple(f"{listed(where)}: {note}" for note, where in notes.items()),
    )  # fmt: skip
    warn_about(result)
    return result


def _cautions(request: Request, added: np.ndarray, below_floor: np.ndarray) -> list[str]:
    """About one country's share."""
    model, groups = request.model, request.vaccinated
    given = Programme.piecewise(request.edges, coverage=dict(zip(groups, added.T, strict=True)))
    found = (Timeline.of(model, request.programme) + given).cautions(model)
    if below_floor.max() > 1e-4:
        found.append(
            f"The coverage of {groups[0]} stays up to {percent(below_floor.max())} short "
            "of the floor, as no more can be reached."
        )
    return found + request.held_down(added)


def _check_alike(what: str, fix: str, names: Sequence[str], values: Sequence[Any]) -> None:
    for name, value in zip(names, values, strict=True):
        if value != values[0]:
            raise InputError(
                f"Countries that share a supply must {what}, but {names[0]} has {values[0]} and "
                f"{name} has {value}. {fix}"
            )


def _each(what: str, given: Any, names: Sequence[str], default: Any = None) -> list[Any]:
    """One value for all countries, or each one's by name."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    named = {match_name("country", name, names): value for name, value in given.items()}
    if default is None and (missing := [name for name in names if name not in named]):
        raise InputError(f"{what} is missing for {', '.join(missing)}. Give one for every country.")
    return [named.get(name, default) for name in names]


def _positive(what: str, given: Mapping[str, Any], names: Sequence[str]) -> np.ndarray:
    values = np.array(_each(what, given, names), dtype=float)
    for name in np.array(names)[~((values > 0) & (values < np.inf))]:
        raise InputError(f"The {what} of {name} must be a number above 0.")
    return values


def _supply(limit: str, doses: Any, budget: Any, periods: int) -> np.ndarray:
    amounts = np.ravel(budget if doses is None else doses).tolist()
    for amount in amounts:
        check_amounts(**{limit: amount})
    if len(amounts) not in (1, periods):
        raise InputError(
            f"{limit} has {len(amounts)} numbers. Give one, or one for each of {periods} periods."
        )
    return np.broadcast_to(np.array(amounts, dtype=float), periods)


def _least(floors: Sequence[float], caps: np.ndarray) -> np.ndarray:
    for floor in floors:
        check_share("floor", floor)
        if floor > caps[:, 0].max() + 1e-6:
            raise InputError(f"floor is {floor:g}, above max_coverage. Lower it.")
    return np.outer(floors, np.arange(caps.shape[1]) == 0)


def _check_floor(needed: np.ndarray, supply: np.ndarray, limit: str) -> None:
    for period in np.flatnonzero(needed > supply + 1e-6):
        raise InputError(
            f"The floor and what happens anyway need {number(needed[period])} a year in period "
            f"{period + 1}, but {limit} is {number(supply[period])}. Lower the floor."
        )
