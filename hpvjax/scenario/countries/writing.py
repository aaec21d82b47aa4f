"""A country's profile as an ordinary scenario with small data files.

Every country's has the same rows and settings, so that all share their compiled programs.
"""

import json
import string
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.data.countries.profile import COVERAGE_YEARS, SURVEYED_AGES, Profile
from hpvjax.data.countries.sources import DATA_YEAR
from hpvjax.data.countries.tables import AGES, TYPES
from hpvjax.scenario import credits
from hpvjax.scenario.examples import SCENARIO, Files

START_YEAR = int(COVERAGE_YEARS[-1]) + 1
# GLOBOCAN smooths its curves, so narrower bands would not be separate evidence.
_CASE_BANDS = ((30, 40), (40, 50), (50, 60), (60, 70))
_DEATH_BANDS = ((15, 50), (50, 60), (60, 70))
_YOUNG, _OLD = (15, 30), (70, 100)
_SEGI = np.array([12, 10, 9, 9, 8, 8, 6, 6, 6, 6, 5, 4, 4, 3, 2, 1, 0.5, 0.5]) / 100
# Where the scenario holds each input. Its caution, if it has one, is about the first place.
_HELD_IN = {
    "Population": "data/population.csv",
    "Incidence": "data/totals.csv:cancer_cases data/standardised.csv data/cases.csv "
    "data/young_and_old.csv:cancer_cases",
    "Mortality": "data/totals.csv:cancer_deaths data/deaths.csv "
    "data/young_and_old.csv:cancer_deaths",
    "Types in cancer": "data/types.csv",
    "HPV prevalence in women": "data/prevalence.csv",
    "Age at first sex": "calibrate.priors.debut_age parameters.debut_spread",
    "Vaccination so far": "data/coverage.csv",
    "Vaccine": "parameters.vaccine parameters.vaccine_doses parameters.routine_age "
    "uncertain.efficacy_one_dose parameters.waning_one_dose uncertain.waning_one_dose "
    "parameters.protection_years_one_dose uncertain.protection_years_one_dose",
    "HIV treatment": "data/hiv_treatment.csv",
    "HIV incidence": "data/hiv_incidence.csv",
    "Screening so far": "calibrate.priors.screening_coverage parameters.screening_interval",
    "Cancer treatment": "calibrate.priors.treatment_access",
    "Cost of a cancer": "uncertain.cancer_cost",
    "Price of a dose": "parameters.vaccine_prices parameters.delivery_cost",
    "Price of a screen": "parameters.test_costs",
    "Price of treating precancer": "parameters.precancer_cost",
    "Worth of a DALY": "economics.willingness_to_pay",
}
_HIV = """
# [hiv]                            # follows women with HIV apart, and takes many times as long
# incidence = { file = "data/hiv_incidence.csv", per = 1000 }
# treatment = "data/hiv_treatment.csv"
"""


def standardised_incidence(profile: Profile) -> float:
    """Per 100,000 women, by Segi's weights. The source's rate is level from 85."""
    return float(1e5 * _SEGI @ profile.incidence[: len(_SEGI)])


def scenario_files(profile: Profile) -> dict[str, str]:
    events = {"cancer_cases": profile.cases, "cancer_deaths": profile.deaths}

    def band(name: str, ages: tuple[int, int]) -> tuple[str, int]:
        inside = (ages[0] <= AGES) & (ages[1] > AGES)
        return f"{ages[0]}-{ages[1] - 1}", round(events[name][inside].sum())

    ends = (("cancer_cases", _YOUNG), ("cancer_cases", _OLD), ("cancer_deaths", _OLD))
    people = profile.people
    ages = [f"{age}-{age + 4}" for age in people["age"]]
    tables = {
        "population": people.assign(age=ages),
        "coverage": _table("year coverage", zip(COVERAGE_YEARS, profile.coverage, strict=True)),
        "totals": _table("quantity count", ((n, round(own.sum())) for n, own in events.items())),
        "standardised": _table(
            "quantity value", [("standardised_incidence", standardised_incidence(profile))]
        ),
        "cases": _table("age cases", (band("cancer_cases", own) for own in _CASE_BANDS)),
        "deaths": _table("age deaths", (band("cancer_deaths", own) for own in _DEATH_BANDS)),
        "young_and_old": _table(
            "quantity age count", ((name, *band(name, own)) for name, own in ends)
        ),
        "types": _table("type share", zip(TYPES, profile.types, strict=True)),
        "prevalence": _table(
            "age prevalence", [(f"{SURVEYED_AGES[0]}-{SURVEYED_AGES[1] - 1}", profile.prevalence)]
        ),
        **profile.hiv,
    }
    template = Path(__file__).with_name("template.toml").read_text(encoding="utf-8")
    files = {SCENARIO: string.Template(template).substitute(_values(profile))}
    files |= {f"data/{name}.csv": _text(table) for name, table in tables.items()}
    return files | {credits.SOURCES: _text(_sources(profile, files))}


def _sources(profile: Profile, files: Files) -> pd.DataFrame:
    keys, rows = tomllib.loads(files[SCENARIO]), []
    for row in profile.inputs:
        places = _HELD_IN.get(row.input, "")
        marks = (credits.fingerprint(credits.held(own, keys, files.get)) for own in places.split())
        rows.append((*row, profile.cautions.get(row.input, ""), places, " ".join(marks)))
    return _table(" ".join(credits.COLUMNS), rows)


def _text(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, float_format="%.4g", lineterminator="\n")


def _table(headings: str, rows: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=headings.split())


def _values(profile: Profile) -> dict[str, str]:
    setting, (debut, spread) = profile.setting, profile.debut
    screened = float(np.mean(setting.screened))
    numbers = {
        "debut_age": debut,
        "debut_spread": spread,
        "debut_interval": debut + np.array([-1, 1]) * (1 if profile.debut_known else 2.5),
        "partner_scale": 1.3 * (profile.prevalence / 0.12) ** 0.4,
        "progression": _first_progression(profile, screened / setting.screening_interval),
        "screening_interval": setting.screening_interval,
        "screened": setting.screened,
        "screening_start": screened,
        "treated": setting.treated,
        "treated_start": np.mean(setting.treated),
        "early_detection": setting.early_detection,
        "early_start": np.sqrt(np.prod(setting.early_detection)),
        "standardised_cv": np.sqrt(0.03**2 + 1 / max(profile.cases.sum(), 1)),
        "prevalence_cv": 0.25 if profile.surveyed else 0.4,
        "cancer_costs": profile.cancer_cost * np.array([0.5, 2]),
        "screening_cost": setting.screen,
        "precancer_cost": setting.precancer,
        "test_costs": setting.screen * np.array([1, 1.2, 0.47]),
        "therapeutic_cost": 3 * setting.dose,
        "vaccine_prices": setting.vaccines,
        "delivery": setting.delivery,
        # It costs more to reach those who have left school.
        "older_delivery": setting.delivery + setting.dose / 2,
        "budget": profile.women[1] / 2 * setting.dose,
        "willingness_to_pay": profile.willingness_to_pay,
    }
    return {name: _rounded(value) for name, value in numbers.items()} | {
        "name": profile.name,
        "title": json.dumps(f"Cervical cancer in {profile.name}", ensure_ascii=False),
        "code": profile.code,
        "girls": f"{max(0.9, profile.coverage[-1]):.4g}",
        "hiv": _HIV * bool(profile.hiv),
        "start_year": str(START_YEAR),
        "history_years": str(len(COVERAGE_YEARS)),
        "data_year": str(DATA_YEAR),
    }


def _first_progression(profile: Profile, screens: float) -> np.ndarray:
    """A rough guess from the level of cancer, which saves the fit a few steps."""
    level = standardised_incidence(profile) / (120 * profile.prevalence) * (1 + 20 * screens)
    return (level * profile.types * np.array([1.8, 3.5, 2.2, 2.2])).clip(0.03, 5)


def _rounded(value: Any) -> str:
    if np.ndim(value):
        return f"[{', '.join(map(_rounded, value))}]"
    return np.format_float_positional(float(value), 3, fractional=False, trim="-")
