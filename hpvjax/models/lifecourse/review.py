"""The figures by which an epidemiologist would judge a fit."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.abilities import Finding
from hpvjax.models.lifecourse import cancer, demography, infection, mixing, steady
from hpvjax.models.lifecourse.grid import GRID, LIFE, TYPES, YOUNGEST, added, by_last_axes, summed
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.state import State
from hpvjax.numerics.precision import Scalar

# The manual gives the reason for each range.
FINDINGS = {
    "cases": Finding("Cervical cancers", "cases a year"),
    "deaths": Finding("Deaths from them", "deaths a year"),
    "standardised_incidence": Finding("Standardised incidence", "per 100,000 women", 1, 100),
    "deaths_per_case": Finding("Deaths for each case", "ratio", 0.2, 0.85),
    "median_causal_age": Finding("Median age at the causal infection", "years", 19, 34),
    "years_to_cancer": Finding(
        "Median time from the causal infection to diagnosis", "years", 15, 30
    ),
    "precancer_prevalence": Finding("Precancer in women of 30 to 49", "proportion", 0.003, 0.06),
    "lifetime_partners": Finding("A woman's partners in a lifetime, on average", "partners", 1, 25),
    "partner_rise": Finding("Highest partner rate after 30, against that at 30", "ratio", 0, 1.001),
}


@by_last_axes
def review(model: Inputs, origin: State, outputs: Mapping[str, Array]) -> dict[str, Scalar]:
    cases, deaths = jnp.sum(outputs["cancer_cases"]), jnp.sum(outputs["cancer_deaths"])
    caused = cancers_by_cause(model, origin)
    later = np.arange(GRID.size)[:, None] + np.arange(GRID.size)[None]
    by_lag = jnp.take_along_axis(caused, later, axis=1, mode="fill", fill_value=0)
    women = outputs["population"][0] * LIFE.overlap((30, 50))
    partners = summed(mixing.partner_rates(model, 0) * mixing.activity_shares(model, 0)[:, :1], 1)
    older = partners[:, 30 - YOUNGEST :]
    return {
        "cases": cases,
        "deaths": deaths,
        "standardised_incidence": outputs["standardised_incidence"],
        "deaths_per_case": deaths / cases,
        "median_causal_age": YOUNGEST + median(jnp.sum(caused, axis=1)),
        "years_to_cancer": median(jnp.sum(by_lag, axis=0)) - 0.5,
        "precancer_prevalence": jnp.sum(women * outputs["precancer_by_age"]) / jnp.sum(women),
        "lifetime_partners": jnp.sum(partners[0]),
        "partner_rise": jnp.max(older / older[:, :1]),
    }


@by_last_axes
def cancers_by_cause(model: Inputs, origin: State) -> Float[Array, "infected_at diagnosed_at"]:
    """A newborn girl's risk of cancer, by her age at the infection behind it and at diagnosis.

    Carriers move on alike whoever else is infected, so each age's infections are followed apart.
    """
    steps, setting = model.steps_per_year, steady.Setting.of(model, None, model.steps_per_year)
    pathway, table = setting.stepper.pathway, setting.life.table[:, 0, :, : len(TYPES), 0, :1]

    def advance(carry: Any, age: Any) -> tuple[Any, Array]:
        passage = pathway.passages(table[age])[0]
        sources = carry[0] | {infection.NEW: origin.acquired * (np.arange(GRID.size) == age)}
        onset, *later = (
            added(term * sources[name] for name, term in terms.items())
            for terms in (passage.onset, *passage.onward.values())
        )
        cancers, events = cancer.advance(setting.cancer_map[:, :, 0, age], carry[1], summed(onset))
        return (dict(zip(passage.onward, later, strict=True)), cancers), events[0]

    nobody = dict.fromkeys(origin.cohorts.women.carriers, jnp.zeros_like(origin.acquired))
    start = nobody, jnp.zeros((cancer.CASES, GRID.size))
    cases = jax.lax.scan(advance, start, np.repeat(np.arange(GRID.size), steps))[1]
    alive = demography.cohort_survival(model)[YOUNGEST:]
    return (jnp.sum(cases.reshape(GRID.size, steps, -1), axis=1) * alive[:, None]).T


def median(counts: Float[Array, " years"]) -> Scalar:
    """The time by which half of `counts` have come, each year's being spread evenly over it."""
    before = jnp.cumsum(counts) - counts
    short = jnp.sum(counts) / 2 - before
    return jnp.sum(jnp.where(short >= counts, 1.0, jnp.maximum(short, 0) / (counts + 1e-30)))
