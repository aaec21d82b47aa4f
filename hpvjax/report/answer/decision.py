"""Which plan a run's results favour, if any, and what could change that."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hpvjax.core.presentation import Answer, Fact, Shown
from hpvjax.core.programme import Programme
from hpvjax.core.wording import capitalised, listed, percent, rough
from hpvjax.policy.strategies import own_part
from hpvjax.report.answer import facts
from hpvjax.report.answer.plan import efforts, in_a_sentence
from hpvjax.report.tables import shown
from hpvjax.report.terms import Milestone, Terms, noun
from hpvjax.report.views import schedule as schedule_view

# The first of these that a run has drawn stands beside its answer.
_CHARTS = (
    *("optimise-outcome", "simulate-standardised_incidence"),
    *("economics-plane", "simulate-prevalence", "allocate-allocation"),
)
_TAKEN_AS_KNOWN = "The parameters are taken as known: their uncertainty is not in these figures."
_WORTH_NAMING, _NEARLY = 0.1, 0.01
_LINES = 6
_FAILURES = {
    "calibrate": "The calibration is not reliable, so nothing was built on it.",
    "optimise": "The search did not converge, so a better schedule may exist.",
    "allocate": "The search did not converge, so a better allocation may exist.",
}


class Findings(NamedTuple):
    """What a scenario asked, and what its steps found."""

    results: Mapping[str, Any]
    failed: Sequence[str]
    unreached: Sequence[str]
    terms: Terms
    history: Programme
    programme: Programme
    """What was decided, or else given, with the history."""
    strategies: Mapping[str, Programme]
    milestone: Milestone | None
    priced: bool
    uncertain: bool
    """Whether the steps were given an ensemble."""
    simulated: str | None = None
    """The strategy that was simulated, if that was not `programme`."""
    misses: Sequence[str] = ()
    """The totals of cancers or deaths that the fit does not give."""
    stops: float | None = None
    """When the history's routine vaccination ends, and so the comparator's."""
    carrying_on: str | None = None
    """The strategy that only keeps that vaccination up."""


def answer(found: Findings) -> Answer:
    if found.misses:
        return Answer("No recommendation", found.misses[0], failed=True)
    if found.failed or found.unreached:
        return Answer("No recommendation", _failure(found), failed=True)
    results, terms = found.results, found.terms
    appraisal = results.get("economics")
    decision = results.get("optimise", results.get("allocate"))
    best = appraisal.best() if appraisal and appraisal.willingness_to_pay is not None else None
    # The plan that the scenario simulates is the last that it appraises.
    own = appraisal.strategies[-1] if appraisal else None
    own = own if own in ("Optimum", "Programme") else None
    if best is None and decision is None:
        return _description(found)._replace(plans=_plans(appraisal, terms))

    chosen, is_own = best or own, best in (None, own)
    plan = own_part(found.programme, found.history)
    if not is_own:
        plan = found.strategies.get(str(chosen), Programme())
    elif len(found.programme.parts) == len(found.history.parts):
        plan = Programme()
    sentence = capitalised(in_a_sentence(plan, terms))
    if chosen in found.strategies:
        sentence = f"{chosen}: {in_a_sentence(plan, terms)}"
    reasons, lines = [], []
    if is_own and decision is not None:
        headline, *lines = decision.describe()
        reasons.append(f"It is the {headline[0].lower()}{headline[1:]}.")
        told = schedule_view.outcomes(decision) if "optimise" in results else lines
        lines = [line for line in lines if line not in told]
    if best is not None:
        reasons.append(_value(appraisal, best, terms))
    paragraphs = [reasons, _comparison(found, chosen)]
    rival = None if is_own else getattr(decision, "alternatives", {}).get(chosen)
    doubts = [*_turns(appraisal, best, terms), *_unknowns(appraisal, terms)] if best else []
    doubts += _sooner(results.get("optimise"), terms) if is_own else []
    doubts += _runner_up(results.get("allocate"), terms) if is_own else []
    doubts += [_TAKEN_AS_KNOWN] * (not found.uncertain)
    label = "Recommended plan"
    if rival is not None and not rival.feasible:
        label = "Best value, but outside the targets or limits"
        doubts.insert(0, f"Within the targets and limits, {own} is the best found.")
    return Answer(
        label,
        f"{sentence}.",
        "\n".join(" ".join(own) for own in paragraphs if own),
        _facts(found, chosen, is_own, rival),
        lines,
        doubts,
        _CHARTS if is_own else ("economics-plane",),
        _plans(appraisal, terms),
    )


def _failure(found: Findings) -> str:
    if not found.failed:
        return f"The run stopped before [{found.unreached[0]}], so its results are incomplete."
    if not getattr(found.results[step := found.failed[0]], "feasible", True):
        return "No plan meets the targets within the limits. What follows is only the nearest."
    return _FAILURES.get(step, f"[{step}] failed, so its figures cannot be relied on.")


def _comparison(found: Findings, chosen: str | None) -> list[str]:
    """What the figures are against, where that is not today's programme."""
    appraisal, schedule = found.results.get("economics"), found.results.get("optimise")
    comparator = appraisal.strategies[0] if appraisal else schedule and _idle(schedule)
    if found.stops is None or not comparator:
        return []
    stops = f"vaccination stops from {found.terms.moment(found.stops)}"
    said = f"The figures are against {comparator}, in which {stops}."
    if chosen == comparator:
        said = f"It means that {stops}."
    if chosen is not None and chosen == found.carrying_on:
        return [said, "The plan adds nothing to carrying on as now."]
    if appraisal is None or chosen is None or found.carrying_on is None:
        needs = "[economics] and " * (appraisal is None) + "a strategy with carry_on = true"
        return [said, f"For what it adds to carrying on as now, give {needs}."]
    added = facts.beyond(appraisal, chosen, found.carrying_on, found.terms)
    return [said, f"Against carrying on as now ({found.carrying_on}), it {added}."]


def _idle(schedule: Any) -> str | None:
    idle = (n for n, p in schedule.alternatives.items() if n.startswith("No ") and not p.doses)
    return next(idle, None)


def _description(found: Findings) -> Answer:
    """Where nothing was chosen, what the last word of the results is."""
    results, terms = found.results, found.terms
    run, appraisal = results.get("simulate"), results.get("economics")
    if appraisal is not None:
        efficient = [name for name, is_it in appraisal.dominance.items() if is_it == "efficient"]
        sentence = f"The efficient choices are: {listed(efficient)}."
        reason = "To have one recommended, give [economics] a willingness_to_pay."
        return Answer("Result", sentence, reason, charts=("economics-plane",))
    if run is None:
        step, result = list(results.items())[-1]
        headline, *lines = result.describe()
        charts = [f"{step}-{chart.name}" for chart in result.charts()[:1]]
        return Answer("Result", f"{headline}.", plan=lines[:_LINES], charts=charts)
    mean, end = run.band("prevalence")[0], terms.moment(run.times[-1])
    before, after = percent(mean[0]), percent(mean[-1])
    change = f"{'falls' if mean[-1] < mean[0] else 'rises'} from {before} to {after} by"
    sentence = f"Prevalence {f'stays at {after} until' if before == after else change} {end}."
    reason = "Nobody is vaccinated."
    if found.simulated is not None:
        reason = f"The strategy is {found.simulated}."
    elif efforts(found.programme) or found.programme.levers:
        reason = f"The programme is to {in_a_sentence(found.programme, terms)}."
    figures = facts.simulated(run, terms) + _milestones(found, run)
    return Answer("Result", sentence, f"{reason} No other was compared.", figures, charts=_CHARTS)


def _facts(found: Findings, chosen: str | None, is_own: bool, rival: Any) -> list[Fact]:
    results, terms = found.results, found.terms
    appraisal, schedule = results.get("economics"), results.get("optimise")
    run = results.get("simulate", schedule and schedule.simulation)
    run = run if is_own else rival and rival.simulation
    if appraisal is not None and chosen == appraisal.strategies[0]:
        figures = []
    elif appraisal is not None and chosen is not None:
        figures = facts.appraised(appraisal, chosen, terms, priced=found.priced)
    elif schedule is not None:
        figures = facts.scheduled(schedule, _idle(schedule), terms)
    else:
        figures = facts.allocated(results["allocate"], terms)
        figures += [facts.prevalence(run, terms, run.times[-1])] if run else []
    if found.simulated is None:
        return figures + _milestones(found, run)
    # Another plan's year must not pass for this one's.
    for own in _milestones(found, results["simulate"]):
        notes = filter(None, [f"if {found.simulated} is kept up", own.detail])
        figures.append(own._replace(detail="; ".join(notes)))
    return figures


def _milestones(found: Findings, run: Any) -> list[Fact]:
    usual, own = found.terms.elimination, found.milestone
    wanted = [usual] if usual and own and own[:2] == usual[:2] else [usual, own]
    return [facts.reached(run, each, found.terms) for each in wanted if each and run]


def _value(appraisal: Any, best: str, terms: Terms) -> str:
    worth = terms.money(rough(appraisal.willingness_to_pay))
    chance = appraisal.summary()["strategies"][best].get("probability_best")
    # Draws that all agree do not make a thing certain.
    sure = "" if chance is None else "every draw" if chance > 1 - 1e-9 else f"{chance:.0%} of draws"
    among = f"of the {len(appraisal.strategies)} plans appraised" + f", in {sure}" * bool(sure)
    return f"At {worth} {facts.each(appraisal)}, it is the best value {among}."


def _turns(appraisal: Any, best: str, terms: Terms) -> list[str]:
    """The whole ladder of prices at which the choice turns."""
    steps = [appraisal.strategies[row] for row in appraisal._frontier.steps]
    if best not in steps or len(steps) == 1:
        return []
    turns = [terms.money(rough(appraisal.icers[name])) for name in steps[1:]]
    between = (f"from {low} to {high}" for low, high in itertools.pairwise(turns))
    rungs = map("{}, {}".format, [f"below {turns[0]}", *between, f"above {turns[-1]}"], steps)
    said = f"The best plan depends on what you would pay {facts.each(appraisal)}"
    return [f"{said}: {'; '.join(rungs)}."]


def _unknowns(appraisal: Any, terms: Terms) -> list[str]:
    """The unknown that is most worth learning, if any could turn the choice."""
    figures = appraisal.summary()
    if not figures.get("evpi"):
        return []
    said = f"Removing all uncertainty would be worth {terms.money(rough(figures['evpi']))}"
    name, worth = next(iter(figures["evppi"].items()), ("", 0))
    if worth < _WORTH_NAMING * figures["evpi"]:
        return [f"{said}, but no one unknown accounts for much of that."]
    what = "The model's structure"
    if name != "structure":
        what = f"{terms.model.spec(name).description} ({terms.model.in_words(name)})"
    return [f"{said}. The unknown that matters most: {what}."]


def _runner_up(allocation: Any, terms: Terms) -> list[str]:
    if allocation is None or not allocation.runners_up:
        return []
    second = allocation.runners_up[0]
    if second.objective - allocation.objective > _NEARLY * abs(allocation.objective):
        return []
    shares = [f"{percent(v)} of {terms.group(g)}" for g, v in second.coverage.items() if v > 0]
    return [f"Vaccinating {listed(shares) or 'nobody'} is within {_NEARLY:.0%} of the best."]


def _sooner(schedule: Any, terms: Terms) -> list[str]:
    """The other plans that reach elimination, where the schedule does not."""
    if schedule is None or (goal := terms.elimination) is None:
        return []
    years = {}
    for name, plan in {"": schedule, **schedule.alternatives}.items():
        if math.isfinite(first := facts.first_years(plan.simulation, goal)[1]):
            years[name] = terms.moment(first)
    said = listed([f"{name} does in {year}" for name, year in years.items()])
    end = terms.moment(schedule.edges[-1])
    told = f"The plan ends in {end} and does not reach elimination. Run as given, {said}."
    return [told] * bool(years and "" not in years)


def _plans(appraisal: Any, terms: Terms) -> Shown | None:
    if appraisal is None:
        return None
    tables, effect = appraisal.tables(), f"discounted {noun(appraisal.effect)} averted"
    whole = tables["undiscounted_outcomes"] | tables["cost_effectiveness"]
    cases = f"{terms.model.harms().cases}_averted"
    names = {"strategy": "strategy", "doses": "doses", cases: cases, "averted": effect}
    names |= {"extra_cost": "extra discounted cost", "icer": "icer", "dominance": "verdict"}
    table = {
        new + end: whole[old + end]
        for old, new in (names | {"probability_best": "probability_best"}).items()
        for end in ("", "_low", "_high")
        if old + end in whole
    }
    caption = f"Each plan against {appraisal.strategies[0]}"
    return shown(caption + ", with 95% intervals" * ("averted_low" in whole), table, terms)
