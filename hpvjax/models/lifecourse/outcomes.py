"""From shares of cohorts to what is reported: people, rates and burden."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.model import Output, Outputs
from hpvjax.core.uptake import share_of
from hpvjax.models.lifecourse import other_diseases, strata
from hpvjax.models.lifecourse.grid import (
    GRID,
    LIFE,
    OLDEST,
    STANDARDS,
    TYPES,
    YOUNGEST,
    banded,
    summed,
)
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.snapshots import Sizes, Snapshot, between_birthdays, from_birth
from hpvjax.models.lifecourse.state import Year

People = Float[Array, "sex ages"]
ADULTS = (15.0, float(OLDEST))

_FEWEST = 1e-9
DETAILS = ("injections", "intervention_doses", "intervention_cost", "usual_screening_cost")
_RATE = "cases a year per 100,000 women"
_OUTPUTS = {
    "cancers": Output((), "cases", cumulative=True),
    "deaths": Output((), "deaths", cumulative=True),
    "dalys": Output((), "DALYs", cumulative=True),
    "care_cost": Output((), "money", cumulative=True),
    "usual_screening_cost": Output((), "money", cumulative=True),
    "standardised_incidence": Output((), _RATE),
    "standardised_mortality": Output((), "deaths a year per 100,000 women"),
    "type_prevalence": Output(("sex", "type"), "proportion"),
    "prevalence_by_age": Output(("sex", "age"), "proportion"),
    "type_prevalence_by_age": Output(("sex", "type", "age"), "proportion"),
    "precancer_by_age": Output(("age",), "proportion"),
    "type_precancer_by_age": Output(("type", "age"), "proportion"),
    "type_cin3_by_age": Output(("type", "age"), "proportion"),
    "cancer_cases": Output(("type", "age"), "cases a year"),
    "cancer_deaths": Output(("age",), "deaths a year"),
    "vaccinated": Output(("sex", "age"), "proportion"),
    "population": Output(("sex", "age"), "people"),
    "tests": Output((), "tests", cumulative=True),
    "treatments": Output((), "women", cumulative=True),
    "overtreatments": Output((), "women", cumulative=True),
    "injections": Output((), "doses", cumulative=True),
    "intervention_doses": Output(("group",), "people", cumulative=True),
    "intervention_cost": Output(("item",), "money", cumulative=True),
}


def declared(model: Inputs) -> dict[str, Output]:
    found = dict(_OUTPUTS)
    for name in _subgroups(model):
        found[f"cancers_{name}"], found[f"deaths_{name}"] = _OUTPUTS["cancers"], _OUTPUTS["deaths"]
        found[f"standardised_incidence_{name}"] = Output((), _RATE)
        found[f"case_share_{name}"] = Output((), "proportion")
    if model.has_hiv:
        found["hiv_relative_risk"] = Output((), "ratio")
        found["hiv_prevalence"] = Output(("sex", "age"), "proportion")
    if model.other_cancers:
        found["other_cancers"] = Output(("site", "sex"), "cases", cumulative=True)
        found["other_deaths"] = _OUTPUTS["deaths"]
    if model.warts:
        found["warts"] = Output(("sex",), "episodes", cumulative=True)
    return found


def _subgroups(model: Inputs) -> list[str]:
    return ["missed"] * model.has_missed + ["hiv"] * model.has_hiv


def observe(
    model: Inputs, seen: Snapshot, sizes: Sizes, unvaccinated: Array, people: People
) -> Outputs:
    """The outputs that describe one moment."""
    cases_by_stratum, sizes = seen.cases_by_stratum * people[0], between_birthdays(sizes)
    totals = jnp.stack([summed(cases_by_stratum), seen.deaths * people[0]])
    incidence, mortality = _standardised(model, totals, people[0])

    apart = {}
    for name in _subgroups(model):
        chosen = strata.members(model, name)[:, None]
        share = summed(summed(sizes, 2) * chosen, 1) * np.ones((2, GRID.size))
        # Nobody has HIV before the ages that are followed, but the missed are always missed.
        share = jnp.concatenate([share[:, :1].repeat(YOUNGEST, 1) * (name != "hiv"), share], axis=1)
        cases = summed(cases_by_stratum * chosen)
        apart[f"standardised_incidence_{name}"] = _standardised(model, cases, people[0] * share[0])
        apart[f"case_share_{name}"] = share_of(jnp.sum(cases), jnp.sum(totals[0]))
        if name == "hiv":
            # Cases against those that the same women would have at the rates of others their age.
            expected = jnp.sum((totals[0] - cases) * share[0] / (1 - share[0]))
            apart |= {"hiv_prevalence": share, "hiv_relative_risk": share_of(cases.sum(), expected)}

    adults = people * LIFE.overlap(ADULTS)[None]
    positive, tested = jnp.sum(adults * seen.any_type[:2], axis=1), jnp.sum(adults, axis=1)
    return apart | {
        "prevalence": jnp.append(positive / tested, jnp.sum(positive) / jnp.sum(tested)),
        "standardised_incidence": incidence,
        "standardised_mortality": mortality,
        "type_prevalence": jnp.sum(adults[:, None] * seen.infected, axis=2) / tested[:, None],
        "prevalence_by_age": seen.any_type[:2],
        "type_prevalence_by_age": seen.infected,
        "precancer_by_age": seen.any_type[2],
        "type_precancer_by_age": seen.precancer,
        "type_cin3_by_age": seen.cin3,
        "cancer_cases": seen.cases * people[0],
        "cancer_deaths": totals[1],
        "vaccinated": from_birth(1 - unvaccinated[:, 1:]),
        "population": people,
    }


def counted(model: Inputs, years: np.ndarray) -> Bool[Array, "years ages"]:
    """The cohorts whose harms count in each year: all, or those that a plan can reach."""
    reached_in = years[:, None] + YOUNGEST - GRID.edges[None, :-1]
    return ~model.counted_years.given | (reached_in < model.counted_years.padded)


def tally(
    model: Inputs,
    t: ArrayLike,
    year: Year,
    others: other_diseases.Events | None,
    people: People,
    counted: ArrayLike = True,
) -> tuple[list[Array], Outputs]:
    """One year's part of each of `items.usual`, and of each running total of disease."""
    followed, calendar = people[:, YOUNGEST:], model.year_at(t)
    everyone, tumour = followed * counted, model.cancer.by_age(calendar)
    by_age = summed(year.events, 1) * everyone[0]
    events = jnp.sum(year.events * everyone[0], axis=2)
    cases, _, deaths, years_lost = summed(events, 1)
    treated = jnp.sum(year.treated * everyone[0])
    screened = jnp.sum(model.screening.by_age(calendar).rate * everyone[0])

    def disability(diagnoses: Array, deaths: Array) -> Array:
        return jnp.sum(diagnoses * tumour.disability[0] + deaths * tumour.disability[1])

    found = {
        "infections": jnp.sum(summed(year.infections[:, : len(TYPES)], 1) * followed),
        "cancers": cases,
        "deaths": deaths,
        "dalys": years_lost + disability(by_age[1], by_age[2]),
        "tests": screened,
        "treatments": treated,
        "overtreatments": jnp.zeros_like(treated),
    }
    care = [screened, treated, jnp.sum(tumour.treated * by_age[1])]
    for name in _subgroups(model):
        own = jnp.sum(events * strata.members(model, name)[None], axis=1)
        found |= {f"cancers_{name}": own[0], f"deaths_{name}": own[2]}
    if others is not None:
        cases, dying, lost, episodes = (own * everyone for own in others)
        found["dalys"] += lost.sum() + disability(summed(cases), dying)
        found["dalys"] += jnp.sum(model.other_diseases.by_age(calendar).warts_dalys * episodes)
        cancers, died, warts = (jnp.sum(own, axis=-1) for own in (cases, dying, episodes))
        care += [cancers.sum()] * model.other_cancers + [warts.sum()] * model.warts
        found |= (
            {"other_cancers": cancers, "other_deaths": died.sum()} if model.other_cancers else {}
        )
        found |= {"warts": warts} if model.warts else {}
    return care, found


def _standardised(model: Inputs, cases: Float[Array, "*rates ages"], women: Array) -> Array:
    weights = np.array(STANDARDS[model.standard_population])
    bands = banded(LIFE, np.append(5.0 * np.arange(weights.size), OLDEST))
    women = jnp.matmul(bands, women, precision="highest")
    each = 1e5 * weights / weights.sum() / jnp.where(women > _FEWEST, women, 1.0)
    return jnp.matmul(cases, jnp.matmul(each, bands, precision="highest"), precision="highest")
