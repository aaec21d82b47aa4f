"""Every country's fit beside the published many-country results, to which none is fitted.

HPVJAX_DATA=FOLDER python -m experiments.consensus_world
"""

import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import hpvjax as hpv
from experiments.common import Experiment
from hpvjax.core.timeline import dated
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse.grid import LIFE, banded
from hpvjax.policy.strategies import alike

START, YEARS = 2020, 100
POORER = ("Low income", "Lower middle income")
PERFECT = {"efficacy_one_dose": 1.0, "start_year": START, "history_years": 0}
BANDS = banded(LIFE, [*range(0, 90, 5), 100])
Rows = Iterator[tuple[str, str, str]]


def strategies() -> list[hpv.Programme]:
    """Nothing; girls; with two HPV tests; and with cancer treatment too."""
    girls = hpv.Programme.constant(female=0.9) + hpv.Programme.constant(female_10_14=0.9, stop=1)
    steps = {2023: 0.45, 2029: 0.45, 2030: 0.7, 2044: 0.7, 2045: 0.9}
    screened = girls + hpv.screening(steps, ages=[35, 45])
    return [hpv.Programme(), girls, screened, screened + hpv.treatment(0.9, start=2023, ramp=8)]


def by_age(model: Lifecourse, programme: hpv.Programme) -> np.ndarray:
    """Yearly cases, deaths and women, in five-year bands."""
    found = jax.device_get(hpv.simulate(model, programme, years=YEARS).outputs)
    counts = found["cancer_cases"].sum(axis=1), found["cancer_deaths"], found["population"][:, 0]
    return np.stack(counts) @ BANDS.T


def elimination(poorer: Sequence[Lifecourse], standard: np.ndarray) -> Rows:
    """Brisson 2020 and Canfell 2020: full protection against seven types, from no vaccination."""
    models = [model.replace(cross_protection=(1.0, 0.0), **PERFECT) for model in poorer]
    plans = alike(models[0], [dated(models[0], plan) for plan in strategies()])
    cases, deaths, women = np.sum([[by_age(m, p) for p in plans] for m in models], 0).swapaxes(0, 1)
    incidence, mortality = (1e5 * (own / women) @ standard for own in (cases, deaths))
    totals = np.trapezoid(cases.sum(axis=-1)) / 1e6
    girls, screens = totals[0] - totals[1], totals[1] - totals[2]
    yield "Countries of low or lower middle income", "78", str(len(models))
    yield "Incidence in 2020", "19.8", f"{incidence[0, 0]:.1f}"
    yield "  in 2120, with girls vaccinated", "2.1 (2.0-2.6)", f"{incidence[1, -1]:.1f}"
    yield "  with two HPV tests too", "0.7", f"{incidence[2, -1]:.1f}"
    yield "Millions of cases averted by vaccination", "61.0", f"{girls:.1f}"
    yield "  and by the tests", "12.1 (+20%)", f"{screens:.1f} (+{screens / girls:.0%})"
    for year, published in ((2030, "34.2%"), (2120, "98.6%")):
        fall = 1 - mortality[3, year - START] / mortality[0, year - START]
        yield f"Fall in mortality by {year}, with treatment too", published, f"{fall:.1%}"


def prime(models: Sequence[Lifecourse]) -> Rows:
    """One cohort for life, with no herd effects and only types 16 and 18."""
    averted, girls = np.zeros(3), 0.0
    for model in models:
        static = model.replace(herd_effects=False, cross_protection=(0.0, 0.0), **PERFECT)
        none, cohort = (
            hpv.simulate(static, hpv.Programme.constant(female=share, stop=1), years=YEARS)
            for share in (0.0, 1.0)
        )
        averted += [
            none.total(name) - cohort.total(name) for name in ("cancers", "deaths", "dalys")
        ]
        girls += float(cohort.doses)
    yield "Countries", "177", str(len(models))
    published = {"Cases": "16.6", "Deaths": "12.5", "DALYs": "266"}
    for (name, printed), ours in zip(published.items(), 1000 * averted / girls, strict=True):
        yield f"{name} averted for each 1,000 girls", printed, f"{ours:.1f}"


def main(checkpoint: str | None = None) -> None:
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    experiment, world = Experiment("consensus-world"), hpv.world(checkpoint=checkpoint)
    table = world.to_dataframe().query("not flagged")
    models = {code: world.model(code) for code in table["code"]}
    # The world's women, as the published rates are standardised to them.
    women = sum(
        BANDS @ np.asarray(hpv.equilibrium(m).outputs["population"][0]) for m in models.values()
    )
    poorer = [models[code] for code in table["code"][table["income"].isin(POORER)]]
    for row in (*elimination(poorer, women / women.sum()), *prime(list(models.values()))):
        experiment.compare(*row)
    experiment.finish()


if __name__ == "__main__":
    main()
