"""Observations and coverage in their publishers' layouts, with invented numbers."""

# A small file reads best on one line.
# ruff: noqa: E501

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.data import quantities
from hpvjax.data.tables import layout
from hpvjax.models.lifecourse import surveys

pytestmark = pytest.mark.usefixtures("quiet")
GBD = """measure,location,sex,age,cause,metric,year,val,upper,lower
Deaths,Zed,Female,50-54 years,Cervical cancer,Number,2019,310,350,280
Deaths,Zed,Female,50-54 years,Cervical cancer,Rate,2019,22,25,19
Deaths,Zed,Female,50-54 years,Cervical cancer,Percent,2019,0.04,0.05,0.03
Deaths,Zed,Female,Age-standardized,Cervical cancer,Rate,2019,8,9,7
Deaths,Zed,Female,50-54 years,Breast cancer,Rate,2019,41,45,38
Incidence,Zed,Female,50-54 years,Cervical cancer,Number,2019,640,700,600
Incidence,Zed,Female,50-54 years,Cervical cancer,Rate,2019,47,52,43
Incidence,Zed,Female,5-9 years,Cervical cancer,Rate,2019,0,0,0
"""
IARC = """Alpha-3 code,Cancer code,Country,Label,Sex,Number,95% UI low,95% UI high,Number,ASR (World),Crude rate,Cumulative risk
ZED,23,901,Zed,2,800,720,880,800,26.0,19.5,2.9
YON,23,902,Yon,2,50,40,60,50,6.0,7.5,0.6
"""
ZED = {"keep": {"country": "Zed"}}


def values(data):
    return [(row.selection.quantity, pytest.approx(row.observed)) for row in data.rows]


def coverage(programme):
    (part,) = programme.parts
    by_group = zip(part.groups, np.asarray(part.values).T.tolist(), strict=True)
    return {group: pytest.approx(shares) for group, shares in by_group}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (GBD, {"keep": {"metric": "Number"}}, [("cancer_deaths", 310), ("cancer_cases", 640)]),
        (
            GBD,
            {"keep": {"metric": "Rate"}},
            [("cancer_mortality", 22), ("standardised_mortality", 8), ("cancer_incidence", 47), ("cancer_incidence", 0)],
        ),
        (IARC, ZED | {"quantity": "cancer_cases"}, [("cancer_cases", 800)]),
        ("Label,Cancer code,Sex,Year,ASR (Nordic),Crude rate,Numbers\nZed,190,2,2011,5,6,70", {"quantity": "cancer_deaths"}, [("cancer_deaths", 70)]),
        ("Indicator Name: Cervix uteri cancer\nYear,Sex,Age group code,Age Group,Number,Death rate per 100 000 population\n2011,Female,A,[50-54],70,6", {}, [("cancer_deaths", 70)]),
        ('Notes\tFive-Year Age Groups\tDeaths\tPopulation\tCrude Rate\n\t50-54 years\t70\t900000\t7.8\n"---"\nQuery Parameters:\nICD-10 Codes: C53\nYear/Month: 2011; 2012', {}, [("cancer_deaths", 35)]),
        ('Notes\tAge Groups\tCount\tPopulation\tCrude Rate\n\t50-54 years\t70\t900000\t7.8\n"---"\nDataset: Cancer Statistics, 1999-2020 Incidence\nQuery Parameters:\nCancer Sites: Cervix Uteri\nYear: 2011; 2012', {}, [("cancer_cases", 35)]),
        ('Death Rate Report\n"Cervix, 2011-2015"\nCounty,FIPS,"Age-Adjusted Death Rate - deaths per 100,000",Average Annual Count\nZed,1,2.5,70', {}, [("cancer_deaths", 70)]),
        (IARC, {"keep": {"country": "YON"}, "quantity": "cancer_deaths"}, [("cancer_deaths", 50)]),
        (IARC, ZED | {"quantity": "cancer_mortality"}, [("cancer_mortality", 19.5)]),
        (IARC, ZED | {"quantity": "standardised_incidence"}, [("standardised_incidence", 26)]),
        (IARC, ZED | {"columns": {"value": "ASR (World)"}, "quantity": "standardised_incidence"}, [("standardised_incidence", 26)]),
        (
            "Cancer label,Country label,Sex,Type,Year,ASR (World),Crude rate,Total\nCervix uteri,Zed,2,1,2011,4.5,6,70",
            {},
            [("cancer_deaths", 70)],
        ),
        ("year,ASR mortality\n2018,7.5", {"cv": 0.1}, [("standardised_mortality", 7.5)]),
        ('age,"Deaths per 100,000",se\n50-54,7.5,1', {}, [("cancer_mortality", 7.5)]),
        ("age,Cases (per 100000),se\n50-54,7.5,1", {}, [("cancer_incidence", 7.5)]),
        ("age,positive,tested,mortality\n50-54,5,20,7", {}, [("prevalence", 0.25)]),
        ("age,deaths\n50-54,75", {}, [("cancer_deaths", 75)]),
        ("age,cases,deaths\n50-54,90,75", {"quantity": "cancer_deaths"}, [("cancer_deaths", 75)]),
        ("age,cases,incidence,lower,upper\n50-54,90,31,25,38", {}, [("cancer_incidence", 31)]),
        ("age,cases,lower,upper\n50-54,90,25,38", {}, [("cancer_cases", 90)]),
        ("age,cases,person-years\n50-54,9,30000", {"quantity": "cancer_incidence"}, [("cancer_incidence", 30)]),
        ("name,2010,2015\ncancers,90,80\ndeaths,40,30", {}, [("cancer_cases", 90), ("cancer_cases", 80), ("cancer_deaths", 40), ("cancer_deaths", 30)]),
        ("age,CIN2+ prevalence,n\n30-39,1.5%,900", {}, [("precancer_prevalence", 0.015)]),
        ("type,count\n16,30\n18,10", {"quantity": "precancer_type_share"}, [("precancer_type_share", 0.75), ("precancer_type_share", 0.25)]),
        ("type,share\n16,0.3", {"quantity": "prevalence", "cv": 0.1}, [("prevalence", 0.3)]),
        ("sex_name,prevalence,n\nFemale,0.3,10", {"sex": "women"}, [("prevalence", 0.3)]),
        ("age,value,unit,n\n30-39,0.5,%,900", {"quantity": "prevalence"}, [("prevalence", 0.005)]),
    ],
)  # fmt: skip
def test_a_row_is_what_it_says(write, text, options, expected):
    assert values(hpv.read_observations(write(text), **options)) == expected


@pytest.mark.parametrize(
    ("name", "quantity"),
    [
        ("total_cancer_incidence", "cancer_incidence"),
        ("total_cancer_deaths", "cancer_deaths"),
        ("cancer_mortality", "cancer_mortality"),
        ("asr_cancer_mortality", "standardised_mortality"),
        ("cin_prevalence", "precancer_prevalence"),
        ("precin_prevalence", "precin_prevalence"),
        ("high_grade_genotype_dist", "precancer_type_share"),
        ("cin3_genotype_dist", "cin3_type_share"),
    ],
)
def test_hpvsim_s_names(write, name, quantity):
    path = write(f"year,name,genotype,value\n2018,{name},total,0.25")
    assert values(hpv.read_observations(path, cv=0.1)) == [(quantity, 0.25)]


def test_a_rate_takes_the_relative_interval_of_its_count(write):
    (row,) = hpv.read_observations(write(IARC), quantity="standardised_incidence", **ZED).rows
    assert row.interval == pytest.approx((0.9 * 26, 1.1 * 26))
    assert row.selection.group == "female"


def test_a_zero_with_no_width_borrows_the_narrowest(write):
    zero, *_ = hpv.read_observations(
        write('age,prevalence\n0,"[0,0]"\n18,"[0.2,0.3]"\n30,"[0,0.4]"')
    ).rows
    # The sample in which no positives would give an upper limit of 0.1.
    assert (zero.observed, np.exp(-0.1 * zero.size)) == pytest.approx((0, 0.025))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GBD, {"keep": {"metric": "Rate"}, "quantity": "cancer_deaths"}, "is not cancer_deaths"),
        (GBD, {"keep": {"cause": "Breast cancer"}}, "not invasive cervical cancer"),
        (GBD, {"drop": {"metric": "Percent"}}, "would count twice"),
        (GBD.replace("Female", "Both"), {"keep": {"metric": "Rate"}}, "counts men too"),
        (GBD.replace("Incidence", "Prevalence"), {"keep": {"metric": "Rate"}}, "is not a quantity that can be fitted"),
        (IARC, ZED | {"columns": {"value": "ASR (World)"}, "quantity": "cancer_incidence"}, "not cancer_incidence"),
        (IARC, ZED | {"columns": {"value": "Cumulative risk"}, "cv": 0.1, "quantity": "cancer_cases"}, "cannot be used"),
        (IARC, ZED | {"quantity": "prevalence"}, "is not HPV"),
        (IARC, ZED | {"sex": "male", "quantity": "cancer_cases"}, "against sex"),
        ("name,value\ncancer_mortality,3", {"quantity": "cancer_deaths"}, "not cancer_deaths"),
        ("age,incidence\n50-54,3", {"quantity": "cancer_mortality", "cv": 0.1}, "not cancer_mortality"),
        ("age,incidence\n50-54,3", {"unit": "percent", "cv": 0.1}, "does not apply"),
        ("Prevalence (%),n\n0.5,90", {"unit": "fraction"}, "marked '%'"),
        ("prevalence,n\n0.5%,90", {"unit": "fraction"}, "marked '%'"),
        ("Prevalence (fraction),n\n0.5,90", {"unit": "percent"}, "marked 'fraction'"),
        ("age,rate\n40-44,12\n45-49,20", {"cv": 0.1}, "give their quantity"),
        ("site,prevalence,n\na,0.1,9\nb,0.2,9\nc,0.3,9\nd,0.4,9\ne,1.5,9", {"keep": {"site": "a"}}, "has '1.5'"),
        ("site,prevalence,n\na,0.5,9\nb,12%,9", {"keep": {"site": "a"}}, "has '12%'"),
        ("age,positive,tested\n15,1,9\n,1,9\n35,1,9", {"skip_missing": True}, "row 3.*missing"),
        ("Deaths per 100000\nage,value\n50-54,7", {"quantity": "cancer_deaths"}, "the title in row 1 says"),
        ("measure_name,age_name,val\nDeaths,50-54 years,7", {}, "give their quantity"),
        ("sex,positive,tested\n1,1,9\n2,1,9", {}, "sexes="),
        ("1,204,3,18,61000\n1,204,4,27,58000", {}, "has no header"),
    ],
)  # fmt: skip
def test_contradictions_and_what_cannot_be_fitted_are_refused(write, text, options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.read_observations(write(text), **options)


@given(
    tenths=st.lists(st.integers(1, 10), min_size=1, max_size=3),
    others=st.lists(st.integers(11, 999), min_size=1, max_size=4),
    percent=st.booleans(),
)
def test_a_filter_never_changes_the_unit(followed, tenths, others, percent):
    written = np.array(tenths + others) / (10 if percent else 1000)
    frame = pd.DataFrame(
        {
            "country": ["Zed"] * len(tenths) + ["Yon"] * len(others),
            "year": 2000 + np.arange(len(written)),
            "prevalence": written,
        }
    )
    expected = np.array(tenths) / 1000

    def read(reader, source, **options):
        line = 'unit="percent"'
        return followed(reader, source, line, **options) if percent else reader(source, **options)

    data = read(hpv.read_observations, frame, cv=0.1, **ZED)
    np.testing.assert_allclose([row.observed for row in data.rows], expected)
    programme = read(
        hpv.read_coverage, frame.rename(columns={"prevalence": "coverage"}), country="Zed"
    )
    assert coverage(programme) == {"female": expected.tolist()}


def test_other_quantities_in_the_column_do_not_set_the_unit(write):
    path = write("name,age,value\nhpv_prevalence,20,0.2\ncancers,20,45\ncancers,30,80")
    data = hpv.read_observations(path, keep={"name": "hpv_prevalence"}, cv=0.1)
    assert values(data) == [("prevalence", 0.2)]


def test_a_number_is_chosen_however_it_is_written(write):
    path = write("year;study;cases\n2.020;1,50;7\n2.020;2,50;8\n2.021;1,50;9")
    data = hpv.read_observations(path, keep={"year": 2020, "study": 1.5}, ignore=["year"])
    assert values(data) == [("cancer_cases", 7)]
    assert [row.year for row in hpv.read_observations(path, keep={"study": 1.5}).rows] == [
        2020,
        2021,
    ]


def test_rows_that_are_not_chosen_settle_the_decimal_mark(write):
    path = write("country;age;cases\nZed;50-54;1.250\nYon;50-54;1.250.000")
    assert values(hpv.read_observations(path, **ZED)) == [("cancer_cases", 1250)]


@pytest.mark.parametrize(("last", "note"), [(0.1, None), (0.05, "0.95"), (0.12, "1.02")])
def test_shares_that_do_not_sum_to_one_are_noted(write, noted, last, note):
    path = write(f"type,share\n16,0.6\n18,0.2\nhi5,0.1\nohr,{last}")
    notes = noted(hpv.read_observations, path, tested=200)[1]
    assert f"sum to {note}, not 1" in notes if note else not notes


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("柳州", "gbk"),
        ("广西", "gbk"),
        ("서울", "cp949"),
        ("Самара", "cp1251"),
        ("Mérida", "cp1252"),
        ("Łódź", "cp1250"),
    ],
)
def test_a_guessed_encoding_is_said_to_be_one(write, noted, word, encoding):
    path = write(f"group,positive,tested\n{word},1,9", encoding=encoding)
    assert "is a guess" in noted(hpv.read_observations, path)[1]
    data, notes = noted(hpv.read_observations, path, encoding=encoding)
    assert (data.rows[0].selection.group, notes) == (word.lower(), "")


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        (hpv.read_observations, "age,tested,Detected,study id\n20-29,90,12,7"),
        (hpv.read_observations, "age,HPV rate among women,lower,upper\n20-29,0.2,0.1,0.3"),
        (hpv.read_observations, "age,positive,Women seen,Mean load\n20-29,12,90,3.5"),
        (hpv.read_observations, "name,value,se\nhpv_prevalence,0.2,0.1\nscreens,7,1"),
        (hpv.read_observations, IARC),
        (hpv.read_observations, GBD.replace("Percent", "Rate", 1).replace("Rate,2019,0.04", "Number,2018,0.04")),
        (hpv.read_population, "age,Residents,Area code\n0,50,11\n5,40,11"),
        (hpv.read_population, "Cohort,count,Source\n0-4,50,census\n5+,40,census"),
        (hpv.read_population, "age,n\n0-4,5\n5+,5\nNot stated,1"),
        (hpv.read_population, "sex,0-4,5+,Not stated\nF,5,5,1"),
        (hpv.read_population, "country,year,age,n\nZed,2010,0,5\nZed,2020,0,6\nYon,2010,0,7"),
        (hpv.read_life_table, "age,Force,Exposed\n0,0.02,900\n1,0.01,800"),
        (hpv.read_coverage, "When,coverage,Doses\n2019,0.5,1200"),
        (hpv.read_coverage, "Source,year,coverage\nSurvey,2019,0.5\nAdmin,2019,0.6"),
    ],
)  # fmt: skip
def test_advice_works_when_it_is_followed(write, followed, reader, text):
    assert followed(reader, write(text))


@pytest.mark.parametrize(
    "text", ["age,upper,lower\n20-29,3,1", "age,tested,notes,year\n20-29,9,4,2020"]
)
def test_no_column_is_proposed_where_none_is_plausible(write, text):
    with pytest.raises(hpv.InputError, match="must be headed") as error:
        hpv.read_observations(write(text))
    assert "columns=" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "options", "group"),
    [
        ("iso3c,year,vaccine_code,coverage\nZED,2018,PRHPVC_F,1\nZED,2019,PRHPVC_F,45\nZED,2019,15HPVC_F,9", {}, "female"),
        ("unicef_region,iso3,country,vaccine,2019,2018,2017\nX,ZED,Zed,PRHPV1_M,45,1,\nX,ZED,Zed,DTP3,9,9,9", {"dose": "first"}, "male"),
        (
            "GROUP,CODE,NAME,YEAR,ANTIGEN,COVERAGE\nCOUNTRIES,ZED,Zed,2019,15HPVC_F,45\nCOUNTRIES,ZED,Zed,2018,15HPVC_F,1\n"
            "COUNTRIES,ZED,Zed,2017,15HPVC_F,\nExported: 2025-01-01,,,,,",
            {"routine_age": 15},
            "female",
        ),
        ("CODE,YEAR,ANTIGEN,COVERAGE\nZED,2018,HPV_FEM,1\nZED,2019,HPV_FEM,45\nZED,2019,HPV_FEM1,80", {}, "female"),
        (
            "IndicatorCode,Indicator,Location type,SpatialDimValueCode,Location,Period type,Period,Value\n"
            "H,HPV coverage in girls (%),Country,ZED,Zed,Year,2019,45\nH,HPV coverage in girls (%),Country,ZED,Zed,Year,2018,1",
            {},
            "female",
        ),
        (
            "REF_AREA:Geographic area,SEX:Sex,TIME_PERIOD:Time period,OBS_VALUE:Observation Value\n"
            "ZED: Zed,F: Female,2018,1\nZED: Zed,F: Female,2019,45",
            {},
            "female",
        ),
        ("Entity,Code,Year,MCV1 (%),HPV (%)\nZed,ZED,2018,90,1\nZed,ZED,2019,90,45", {}, "female"),
        ("Entity,Code,Year,Boys given the final dose\nZed,ZED,2018,1\nZed,ZED,2019,45\nWorld,,2019,12", {"columns": {"coverage": "Boys given the final dose"}, "group": "male"}, "male"),
        ("Entity,Code,Year,Share of girls vaccinated against HPV\nZed,ZED,2018,1\nZed,ZED,2019,45", {}, "female"),
    ],
)  # fmt: skip
def test_each_publisher_s_coverage(write, text, options, group):
    found = hpv.read_coverage(write(text), country="ZED", start_year=2018, **options)
    assert coverage(found) == {group: [0.01, 0.45]}
    assert np.asarray(found.parts[0].edges).tolist() == [0, 1, 2]


def test_coverage_by_age_15_is_moved_back_to_a_stated_age(write, noted):
    path = write("CODE,YEAR,ANTIGEN,COVERAGE\nZED,2022,15HPVC_F,55")
    assert "first cohort" in noted(hpv.read_coverage, path)[1]
    moved, notes = noted(hpv.read_coverage, path, start_year=2020, routine_age=11, carry_on=False)
    assert np.asarray(moved.parts[0].edges).tolist() == [-2, -1]
    assert "routine_age" not in notes
    for options, message in (
        ({"start_year": 2020}, "by age 15.*routine_age=9"),
        ({"dose": "first"}, 'for the first dose.*dose="last"'),
        ({"group": "male"}, "says who was vaccinated"),
        ({"unit": "fraction"}, "against unit"),
        ({"routine_age": 16}, "up to 15"),
        ({"country": "Yon"}, "Unknown country 'Yon'"),
    ):
        with pytest.raises(hpv.InputError, match=message):
            hpv.read_coverage(path, **options)


def test_the_manual_lists_every_layout_and_quantity():
    guides = Path(__file__).parents[2] / "docs" / "guides"
    manual = "".join((guides / page).read_text("utf-8") for page in ("data.md", "publishers.md"))
    assert [own.name for own in layout.PUBLISHERS if own.name not in manual] == []
    assert [name for name in quantities.QUANTITIES if f"`{name}`" not in manual] == []
    assert set(quantities.QUANTITIES) - set(surveys.QUANTITIES) == {"status", "clearance"}
