"""Each shipped model's own charts of a simulation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpvjax.core.model import Model
from hpvjax.core.presentation import Chart, Series, Surface

ELIMINATION = 4.0
"""WHO's threshold, in standardised cases a year for each 100,000 women."""
_ADULT = 18
Means = Mapping[str, np.ndarray]


def family(model: Model) -> str | None:
    """The package of the shipped model that this is or extends, whatever it calls itself."""
    modules = (base.__module__ for base in type(model).__mro__)
    return next((own.split(".")[2] for own in modules if own.startswith("hpvjax.models.")), None)


def model_charts(model: Model, times: np.ndarray, outputs: Means) -> list[Chart]:
    own = {"lifecourse": _lifecourse, "network": _network, "two_site": _two_site}
    return list(own[name](model, times, outputs)) if (name := family(model)) in own else []


def _prevalence(name: str, title: str, along: str, series: list[Series]) -> Chart:
    return Chart(name, title, along, "Prevalence", series, percent=True)


def _lifecourse(model: Any, times: np.ndarray, outputs: Means) -> Iterator[Chart]:
    years, ages = model.start_year + times, np.add(model.axes()["age"], 0.5)
    cases, women = outputs["cancer_cases"], outputs["population"][:, 0]
    moments = np.unique(np.linspace(0, len(years) - 1, 5).round().astype(int))
    shown, rate = (ages > 10) & (ages < 85), "Cases a year per 100,000 women"

    def by_age(values: np.ndarray) -> list[Series]:
        return [Series(ages[shown], values[i, shown], f"{years[i]:g}") for i in moments]

    name, levels = "standardised_incidence", [(ELIMINATION, "WHO elimination threshold")]
    line = [Series(years, outputs[name])]
    yield Chart(name, "Age-standardised incidence", "Year", rate, line, levels=levels)
    burden = [
        Series(years, cases.sum(axis=(1, 2)), "cases"),
        Series(years, outputs["cancer_deaths"].sum(axis=1), "deaths"),
    ]
    yield Chart("cancers", "Cervical cancer cases and deaths", "Year", "Women a year", burden)
    incidence = 1e5 * cases.sum(axis=1) / np.where(women > 0, women, np.nan)
    yield Chart("incidence_by_age", "Cervical cancer by age", "Age", rate, by_age(incidence))
    types = zip(outputs["type_prevalence"][:, 0].T, model.axes()["type"], strict=True)
    title = "Prevalence by type in women aged 15 and over"
    yield _prevalence(
        "type_prevalence", title, "Year", [Series(years, y, str(t)) for y, t in types]
    )
    title = "Prevalence of any type in women, by age"
    yield _prevalence("prevalence_by_age", title, "Age", by_age(outputs["prevalence_by_age"][:, 0]))


def _network(model: Model, times: np.ndarray, outputs: Means) -> Iterator[Chart]:
    late = (times >= times[-1] / 2) & (times > 0)
    for axis in ("age", "activity"):
        name, labels = f"prevalence_by_{axis}", list(map(str, model.axes()[axis]))
        means = zip(model.groups, outputs[name][late].mean(axis=0), strict=True)
        series = [Series(labels, values, group, "points") for group, values in means]
        title = f"Prevalence by {axis}, at the later reported times"
        yield _prevalence(name, title, axis.title(), series)


def _two_site(model: Model, times: np.ndarray, outputs: Means) -> Iterator[Chart]:
    years = np.asarray(model.axes()["age"])
    age, by_age = years[years >= _ADULT] + 0.5, outputs["prevalence_by_age"][..., years >= _ADULT]
    lines = []
    for index, site in enumerate(map(str, model.axes()["site"])):
        lines.append(Series(age, by_age[0, index], f"{site}, year 0", "dashed", colour=site))
        lines.append(Series(age, by_age[-1, index], f"{site}, year {times[-1]:g}", colour=site))
    yield _prevalence("by_age", "Prevalence by age and site", "Age", lines)
    anal = Surface(times, age, 100 * by_age[:, 1].T, "Anal prevalence, %")
    title = "Anal prevalence by age and time"
    yield Chart("anal_by_age_and_time", title, "Years", "Age", surface=anal)
