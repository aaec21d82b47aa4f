"""Tables that release 0.2.0 read wrongly. They are not ours to commit."""

# ruff: noqa: E501

from pathlib import Path

import numpy as np
import pytest

import hpvjax as hpv

TABLES = Path(__file__).parents[3] / "shared" / "faults" / "tables"
pytestmark = [
    pytest.mark.skipif(not TABLES.is_dir(), reason="the tables are absent"),
    pytest.mark.usefixtures("quiet"),
]
KENYA, CASES = {"keep": {"country": "Kenya"}}, {"quantity": "cancer_cases"}
ESTIMATE = {"columns": {"value": "Estimate (%)"}}


def numbers(found):
    if isinstance(found, hpv.Observations):
        return [row.observed for row in found.rows]
    if isinstance(found, hpv.Programme):
        return np.ravel(found.parts[0].values)
    if hasattr(found, "mortality"):
        return found.mortality["female"][:2]
    return np.ravel((found.people if hasattr(found, "people") else found.values)["female"])


RISKS = -np.log1p([-0.004, -0.0003]), -np.log1p([-0.003, -0.0003])


@pytest.mark.parametrize(
    ("reader", "name", "options", "line", "expected"),
    [
        ("observations", "age_adjusted.csv", {}, None, [130, 120]),
        ("observations", "state_profiles.csv", {"keep": {"FIPS": 91000}}, None, [130]),
        ("population", "population_female.csv", {}, 'sex="female"', [100, 300, 200]),
        ("observations", "sex_in_title.csv", {}, 'sex="male"', [0.3, 0.2]),
        ("life_table", "periods.csv", {"keep": {"year": 2011}}, 'quantity="qx", sex="female"', RISKS[1]),
        ("coverage", "school_years.csv", {}, None, [0.8, 0.6]),
        ("life_table", "ons.csv", {}, None, [0.004, 0.0003]),
        ("life_table", "destatis.csv", {}, None, RISKS[0]),
        ("hiv", "world_bank_hiv.csv", KENYA, None, [0.009, 0.008, 0.0065]),
        ("hiv", "HIV incidence per 1000 population - Adults (15-49).csv", KENYA, None, [0.0055, 0.0045]),
        ("hiv", "HIV incidence per 1000 population - Adults (15-49).csv", {"keep": {"country": "ALB"}}, None, [5e-6, 2e-5]),
        ("population", "country_names.csv", {"keep": {"country": "TZA"}}, None, [100, 20]),
        ("coverage", "country_codes.csv", {"country": "Ivory Coast"}, None, [0.3, 0.4]),
        ("observations", "wonder_deaths.txt", {}, None, [5, 200, 500]),
        ("population", "eurostat.csv", {}, None, [10, 20, 30, 940]),
        ("population", "eurostat.tsv", {"keep": {"geo": "AT", "year": 2020}}, None, [10, 20, 30, 940]),
        ("observations", "who_mortality.csv", {}, None, [10, 20, 30]),
        ("observations", "nordcan.csv", {"keep": {"Label": "Denmark"}} | CASES, None, [330, 300]),
        ("coverage", "teen_survey.csv", ESTIMATE | {"keep": {"Dose": "Up-to-Date, Males"}}, None, [0.2, 0.3]),
        ("population", "un_thousands.csv", {}, None, [23_800_231, 2_500_702]),
        ("population", "footnote_units.csv", {}, "scale=1000", [10_000, 90_000]),
        ("observations", "several_bands.csv", CASES, None, [300]),
        ("observations", "band_equals_sum.csv", {}, None, [200, 400, 600]),
        ("observations", "joined_headings.csv", {}, None, [10, 20, 70]),
        ("observations", "filled_last_row.xlsx", {}, None, [107 / 2344, 30 / 1937]),
    ],
)  # fmt: skip
def test_each_gives_its_right_values(followed, reader, name, options, line, expected):
    read, path = getattr(hpv, f"read_{reader}"), TABLES / name
    found = followed(read, path, line, **options) if line else read(path, **options)
    np.testing.assert_allclose(numbers(found), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("reader", "name", "options", "message"),
    [
        ("hiv", "gbd_hiv.csv", {"per": 100_000}, "Deaths"),
        ("hiv", "hiv_prevalence.csv", {}, "prevalence"),
        ("life_table", "periods.csv", {}, "more than one year"),
        ("observations", "wonder_all_causes.txt", {"skip_missing": True}, "all causes"),
        ("coverage", "oecd_screening.csv", {}, "screen"),
        ("observations", "another_disease.csv", {}, "hiv"),
        ("coverage", "teen_survey.csv", ESTIMATE | {"keep": {"Vaccine/Sample": "MMR"}}, "mmr"),
    ],
)
def test_those_of_other_things_are_refused(reader, name, options, message):
    with pytest.raises(hpv.InputError, match=message):
        getattr(hpv, f"read_{reader}")(TABLES / name, **options)
