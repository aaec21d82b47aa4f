import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv

# Published files that are not ours to commit. Set HPVJAX_TEST_DATA to a folder that holds them.
DATA = Path(os.environ.get("HPVJAX_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
published = pytest.mark.skipif(not DATA.is_dir(), reason="the published data files are absent")
pytestmark = pytest.mark.usefixtures("quiet")


def test_an_abridged_life_table_reads_alike_from_risks_survivors_or_rates():
    rates, widths = np.array([0.02, 0.001, 0.005]), np.array([1, 4, 5])
    ages, surviving = ["0", "1-4", "5-9", "10+"], np.exp(-rates * widths)
    columns = {
        "qx": [*(1 - surviving), 1],
        "lx": 1e5 * np.cumprod([1, *surviving]),
        "mx": [*rates, 0.005],
    }
    for name, values in columns.items():
        table = hpv.read_life_table(pd.DataFrame({"Age": ages, name: values}))
        assert table.ages.tolist() == [0, 1, 5, 10]
        np.testing.assert_allclose(table.mortality["male"], [*rates, 0.005])


def test_a_population_with_the_sexes_or_the_ages_across():
    tall = pd.DataFrame(
        {"Age": ["0-14", "15-64", "65+"], "Women": [3, 9, 2], "Men": [4, 8, 1], "Total": [7, 17, 3]}
    )
    wide = pd.DataFrame([["F", 3, 9, 2], ["M", 4, 8, 1]], columns=["sex", "0-14", "15-64", "65+"])
    for frame in (tall, wide):
        population = hpv.read_population(frame, scale=1000)
        assert population.edges.tolist() == [0, 15, 65, math.inf]
        assert {sex: people.tolist() for sex, people in population.people.items()} == {
            "female": [3000, 9000, 2000],
            "male": [4000, 8000, 1000],
        }
    with pytest.raises(hpv.InputError, match=r"row 3.*ages 15 to 65 are missing"):
        hpv.read_population(tall.drop(1))
    with pytest.raises(hpv.InputError, match="also in row 2"):
        hpv.read_population(pd.concat([tall, tall]))


@pytest.mark.parametrize(("gaps", "filled"), [("zero", 0), ("interpolated", 0.65)])
def test_coverage_history_with_a_gap(guangxi, gaps, filled):
    frame = pd.DataFrame({"Year": [2015, 2012, 2013], "Coverage": ["80%", "20%", "50%"]})
    with pytest.raises(hpv.InputError, match=f'no female coverage for 2014.*`gaps="{gaps}"`'):
        hpv.read_coverage(frame, start_year=2010, carry_on=True)
    programme = hpv.read_coverage(frame, start_year=2010, carry_on=True, gaps=gaps)
    found = [float(programme.uptake(guangxi, t).coverage[0]) for t in (1, 2, 3, 4, 5, 50)]
    assert found == pytest.approx([0, 0.2, 0.5, filled, 0.8, 0.8], abs=1e-12)


def test_a_group_may_start_late_but_not_end_early():
    late = {"year": [2020, 2021], "girls": ["50%", "60%"], "boys": ["", "30%"]}
    assert hpv.read_coverage(pd.DataFrame(late)).parts[0].values.tolist() == [[0.5, 0], [0.6, 0.3]]
    with pytest.raises(hpv.InputError, match="no male coverage for 2021"):
        hpv.read_coverage(pd.DataFrame(late | {"boys": ["30%", ""]}))


@published
def test_mexican_prevalence():
    rows = hpv.read_observations(DATA / "mexico_HPV_overall_prev_2023.csv", sex="female").rows
    assert [(r.selection.band, r.size) for r in (rows[0], rows[-1])] == [
        ((0, 25), 63147),
        ((75, math.inf), 3167),
    ]
    assert rows[1].observed == pytest.approx(0.2998)


@published
def test_indian_files():
    prevalence = hpv.read_observations(DATA / "india_hpv_prevalence.csv", cv=0.2).rows
    assert [row.selection.band for row in prevalence[:2]] == [(15, 24), (24, 34)]
    assert hpv.read_observations(DATA / "india_cancer_cases.csv").rows[8].value == 16024
    shares = hpv.read_observations(DATA / "india_cancer_types.csv", sd=0.02).rows
    assert {row.selection.type: row.value for row in shares} == {
        "16": 0.697,
        "18": 0.135,
        "hi5": 0.125,
        "ohr": 0.043,
    }


@published
def test_canadian_life_table():
    table = hpv.read_life_table(DATA / "canada_2020_lifetable_sex.csv")
    for sex, printed in {"male": 79.34, "female": 83.84}.items():
        alive = np.exp(-np.cumsum(np.append(0, table.mortality[sex])))
        assert np.trapezoid(alive) == pytest.approx(printed, abs=0.02)


@published
def test_who_unicef_coverage(guangxi):
    path = DATA / "wuenic2021rev_hpv-estimates.xlsx"
    programme = hpv.read_coverage(path, country="mex")
    assert [float(programme.uptake(guangxi, t).coverage[0]) for t in (0, 8, 9, 10)] == [
        0.83,
        0.05,
        0.01,
        0,
    ]
    with pytest.raises(hpv.InputError, match="more than one country"):
        hpv.read_coverage(path)


OFFICIAL = DATA / "official"


@published
def test_un_populations():
    frame = pd.read_csv(OFFICIAL / "wpp2022_india.csv").query("Time == 2020")
    found = hpv.read_population(OFFICIAL / "wpp2022_india.csv", keep={"year": 2020})
    np.testing.assert_array_equal(found.people["female"], frame["PopFemale"])
    np.testing.assert_array_equal(found.people["male"], frame["PopMale"])
    sheet = pd.read_excel(OFFICIAL / "wpp2019.xlsx", index_col=2)
    found = hpv.read_population(OFFICIAL / "wpp2019.xlsx", keep={"country": "Peru"}, scale=1000)
    np.testing.assert_allclose(found.people["male"], 500 * sheet.loc["Peru", "0-4":].astype(float))


@published
def test_swiss_population():
    found = hpv.read_population(OFFICIAL / "swiss_pop.csv")
    assert found.edges.tolist() == [*range(101), math.inf]
    expected = pd.read_csv(OFFICIAL / "swiss_pop.csv").iloc[0]
    np.testing.assert_array_equal(2 * found.people["female"], expected)


def life_expectancy(table, sex):
    rates, widths = table.mortality[sex], np.diff(table.ages, append=np.inf)
    alive = np.exp(-np.cumsum(np.append(0, rates * widths)))
    return np.sum(-np.diff(alive) / rates)


@published
@pytest.mark.parametrize(
    ("name", "keep", "sex", "printed"),
    [
        ("fltper_1x1.txt", {"year": 1922}, "female", 58.85),
        ("MEX.csv", {"year": 1950}, "male", 46.88),
        ("MEX.csv", {"year": 1959, "Ref-ID": 4004.01}, "female", 60.27),
        ("2015_male_lifetable_canada.csv", None, "male", 79.86),
    ],
)
def test_life_tables_give_their_publishers_life_expectancy(name, keep, sex, printed):
    found = hpv.read_life_table(OFFICIAL / name, keep=keep)
    assert life_expectancy(found, sex) == pytest.approx(printed, abs=0.25)


@published
def test_who_life_table_from_its_rates_or_its_risks():
    frame = pd.read_csv(OFFICIAL / "gho_nigeria.csv", header=1)
    rows = {name.split()[0]: own for name, own in frame.groupby("Indicator")}
    whole = hpv.read_life_table(OFFICIAL / "gho_nigeria.csv")
    closed = hpv.read_life_table(pd.concat([rows["nqx"], rows["ex"]]))
    extrapolated = hpv.read_life_table(rows["nqx"])
    for sex in ("female", "male"):
        at_85 = rows["ex"][sex.title()].iloc[-1]
        np.testing.assert_allclose(whole.mortality[sex], rows["nMx"][sex.title()])
        assert 1 / closed.mortality[sex][-1] == pytest.approx(at_85)
        assert 1 / extrapolated.mortality[sex][-1] == pytest.approx(at_85, rel=0.06)


@published
def test_extrapolation_against_british_life_expectancy_at_85():
    frame = pd.read_csv(OFFICIAL / "fltper_1x1.txt", sep=r"\s+", skiprows=2)
    errors = []
    for _, year in frame.groupby("Year"):
        found = hpv.read_life_table(year[["Age", "qx"]][:86])
        errors.append(abs(1 / found.mortality["female"][-1] / year["ex"].iloc[85] - 1))
    assert (len(errors), np.mean(errors) < 0.03, max(errors) < 0.11) == (97, True, True)


@published
def test_ihme_and_iarc():
    frame = pd.read_csv(OFFICIAL / "gbd_mortality.csvy", comment="#").query("cause_id == 432")
    rows = hpv.read_observations(OFFICIAL / "gbd_mortality.csvy").rows
    assert {row.selection.quantity for row in rows} == {"cancer_mortality"}
    np.testing.assert_allclose(
        [(row.value, *row.interval) for row in rows], frame[["val", "lower", "upper"]]
    )
    kenya = pd.read_csv(OFFICIAL / "cancer_today_cervix.tsv", sep="\t", index_col=0).loc["KEN"]
    for quantity, column in {
        "cancer_cases": "Number",
        "cancer_incidence": "Crude rate",
        "standardised_incidence": "ASR (World)",
    }.items():
        (row,) = hpv.read_observations(
            OFFICIAL / "cancer_today_cervix.tsv", keep={"country": "Kenya"}, quantity=quantity
        ).rows
        assert (row.selection.group, row.value) == ("female", kenya[column])


@published
@pytest.mark.parametrize(
    ("name", "quantity"),
    [
        ("kenya_cancer_incidence.csv", "cancer_incidence"),
        ("kenya_cancer_mortality.csv", "cancer_mortality"),
        ("india_cancer_deaths.csv", "cancer_deaths"),
        ("globocan_asr.csv", "standardised_incidence"),
    ],
)
def test_hpvsim_s_files(name, quantity):
    rows = hpv.read_observations(OFFICIAL / name, cv=0.1).rows
    assert {row.selection.quantity for row in rows} == {quantity}
    np.testing.assert_allclose(
        [row.value for row in rows], pd.read_csv(OFFICIAL / name).iloc[:, -1]
    )


@published
def test_who_coverage_by_age_15():
    frame = pd.read_excel(OFFICIAL / "who_15f.xlsx").query("CODE == 'RWA'").sort_values("YEAR")
    (part,) = hpv.read_coverage(OFFICIAL / "who_15f.xlsx", country="Rwanda").parts
    np.testing.assert_allclose(part.values[:, 0], frame["COVERAGE"] / 100)
