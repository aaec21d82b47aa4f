"""The charts of a lifecourse simulation."""

from collections.abc import Mapping

import numpy as np

from hpvjax.core.presentation import Chart, Series
from hpvjax.models.lifecourse.grid import LIFE, TYPES
from hpvjax.models.lifecourse.model import Lifecourse
from hpvjax.models.lifecourse.outcomes import ELIMINATION

MILESTONE = ("standardised_incidence", ELIMINATION, f"Elimination ({ELIMINATION:g} per 100,000)")
_SHOWN = (LIFE.centres > 10) & (LIFE.centres < 85)


def charts(model: Lifecourse, times: np.ndarray, outputs: Mapping[str, np.ndarray]) -> list[Chart]:
    years = model.start_year + times
    cases, women = outputs["cancer_cases"], outputs["population"][:, 0]
    incidence = 1e5 * cases.sum(axis=1) / np.where(women > 0, women, np.nan)
    moments = np.unique(np.linspace(0, len(years) - 1, 5).round().astype(int))

    def by_age(values: np.ndarray) -> list[Series]:
        return [Series(LIFE.centres[_SHOWN], values[i, _SHOWN], f"{years[i]:g}") for i in moments]

    standardised = outputs["standardised_incidence"]
    burden = [
        Series(years, cases.sum(axis=(1, 2)), "cases"),
        Series(years, outputs["cancer_deaths"].sum(axis=1), "deaths"),
    ]
    types = [Series(years, outputs["type_prevalence"][:, 0, k], t) for k, t in enumerate(TYPES)]
    rate = "Cases a year per 100,000 women"
    return [
        Chart(
            "standardised_incidence",
            "Age-standardised incidence",
            "Year",
            rate,
            [Series(years, standardised)],
            levels=[(ELIMINATION, "WHO elimination threshold")],
        ),
        Chart("cancers", "Cervical cancer cases and deaths", "Year", "Women a year", burden),
        Chart("incidence_by_age", "Cervical cancer by age", "Age", rate, by_age(incidence)),
        Chart(
            "type_prevalence",
            "Prevalence by type in women aged 15 and over",
            "Year",
            "Prevalence",
            types,
            percent=True,
        ),
        Chart(
            "prevalence_by_age",
            "Prevalence of any type in women, by age",
            "Age",
            "Prevalence",
            by_age(outputs["prevalence_by_age"][:, 0]),
            percent=True,
        ),
    ]
