"""Populations and life tables, in the shapes that statistical offices give them."""

# A small file reads best on one line.
# ruff: noqa: E501

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import hpvjax as hpv
from hpvjax.cli.showing import show_study
from hpvjax.data.tables import ages
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")
PEOPLE = {"female": [31, 17], "male": [34, 12]}
RATES = {"female": [0.021, 0.07], "male": [0.026, 0.09]}


def lists(by_sex):
    return {sex: pytest.approx(values.tolist()) for sex, values in by_sex.items()}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("LocID,Time,AgeGrp,PopMale,PopFemale,PopTotal\n9,2021,0-39,34,31,65\n9,2021,40+,12,17,29", {"scale": 1}),
        ("LocID,Time,AgeGrp,PopMale,PopFemale\n9,2021,0-39,0.034,0.031\n9,2021,40+,0.012,0.017", {}),
        (",Male,Female\n0-39,34,31\n40+,12,17\nRows exported:,2", {}),
        (",0-39,40+\nMale,34,12\nFemale,31,17", {}),
        ("age,people\nWomen\n0,31\n40,17\nMen\n0,34\n40,12", {}),
        ("sex,age,people\nF,0,31\n,40,17\nM,0,34\n,40,12", {}),
        ("age,Kvinnor,Män\n0,31,34\n40,17,12", {"columns": {"female": "Kvinnor", "male": "Män"}}),
        ("country,age,F,M\nViet Nam,0,31,34\nViet Nam,40,17,12\nLaos,0,1,1", {"keep": {"country": "VNM"}}),
        ("freq,unit,age,sex,geo\\TIME_PERIOD\t2021 \nA,NR,Y_LT40,F,EL\t31 p\nA,NR,Y_OPEN,F,EL\t17\nA,NR,Y_LT40,M,EL\t34\nA,NR,Y_OPEN,M,EL\t12 e", {"keep": {"country": "Greece"}}),
        ("REF_DATE,GEO,DGUID,Sex,Age group,UOM,UOM_ID,VECTOR,VALUE\n2021,Zed,A,Females,0 to 39 years,Persons,249,v1,31\n2021,Zed,A,Females,40 years and over,Persons,249,v2,17\n2021,Zed,A,Males,0 to 39 years,Persons,249,v3,34\n2021,Zed,A,Males,40 years and over,Persons,249,v4,12", {}),
        ("AGE,POPMALE,POPFEMALE\n0,34,31\n40,12,17", {}),
        ("age,population,males,females\n0,65,34,31\n40,29,12,17", {}),
        ("age,pop_f,pop_m\n0,31,34\n40,17,12", {}),
        ("age,Female population,Male population,Female (%)\n0,31,34,48\n40,17,12,59", {}),
        ("age,total,female\n0,65,31\n40,29,17", {}),
        ("Female 0-39,Female 40+,Male 0-39,Male 40+\n31,17,34,12", {}),
        ("year,F_0_39,F_40_plus,M_0_39,M_40_plus\n2021,31,17,34,12", {}),
        ("Âge;Hommes;Femmes;Ensemble\nMoins de 40 ans;34;31;65\n40 ans ou plus;12;17;29", {}),
        ("Grupo de edad,Hombres,Mujeres\nDe 0 a 39 años,34,31\n40 años y más,12,17", {}),
        ("Faixa etária,Homens,Mulheres\n0 a 39 anos,34,31\n40 anos ou mais,12,17", {}),
        ("sexo,edad,población\nH,0,34\nH,40,12\nM,0,31\nM,40,17", {}),
        ("sexe,âge,population\nH,0,34\nH,40,12\nF,0,31\nF,40,17", {}),
        ("Indicator,age,F,M\nPopulation,0,31,34\nDeaths,0,1,1\nPopulation,40,17,12", {}),
        ("edad,H,M\n0,34,31\n40,12,17", {}),
        ("sex,age,n\n0,0,34\n0,40,12\n1,0,31\n1,40,17", {"sexes": {"female": 1, "male": 0}}),
        ("sex,age,n\nF,Total,48\nF,0,31\nF,40,17\nM,Total,46\nM,0,34\nM,40,12", {}),
        ("sex,age,2016,2021\nF,0,1,31\nF,40,1,17\nM,0,1,34\nM,40,1,12", {"keep": {"year": 2021}}),
        ("sex,age,2016,2021\nF,0,1,31\nF,40,1,17\nM,0,1,34\nM,40,1,12", {"columns": {"value": "2021"}}),
        (",2016,,2021,\nage,Male,Female,Male,Female\n0,1,1,34,31\n40,1,1,12,17", {"keep": {"year": 2021}}),
        ("age,2016,,2021,\n,Male,Female,Male,Female\n0,1,1,34,31\n40,1,1,12,17", {"keep": {"year": 2021}}),
        ("Zed, people, by age\n\n Year Age  Female Male Total\n 2021 0 31.00 34.00 65\n 2021 40+ 17 12 29", {}),
        ("Age group   Women   Men\n0 to 39     31      34\n40 and over  17     12\n", {}),
        ("# age female male\n0 31 34\n40 17 12", {}),
        ('# a "remark, on age, sex\n#\nage,female,male\n0,31,34\n40,17,12', {}),
        ("age,Women (thousands),Men (thousands)\n0,0.031,0.034\n40,0.017,0.012", {}),
        ("People by age (thousands)\nage,F,M\n0,0.031,0.034\n40,0.017,0.012", {"scale": 1000}),
    ],
)  # fmt: skip
def test_each_shape_of_population_gives_each_sex_its_own(write, text, options):
    found = hpv.read_population(write(text), **options)
    assert found.edges.tolist() == [0, 40, math.inf]
    assert lists(found.people) == PEOPLE


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,mx_female,mx_male\n0,0.021,0.026\n1,0.07,0.09", {}),
        ("Life table, per 100000 born\nage,mx (F),mx (M)\n0,0.021,0.026\n1,0.07,0.09", {}),
        ("연령별,2022,2022\n연령별,사망률(남자),사망률(여자)\n0세,0.026,0.021\n1세 이상,0.09,0.07", {"columns": {"male mx": "사망률(남자) 2022", "female mx": "사망률(여자) 2022"}}),
        ("freq,indic_de,sex,age,geo\\TIME_PERIOD\t2021\nA,DEATHRATE,F,Y_LT1,AT\t0.021 e\nA,DEATHRATE,F,Y_GE1,AT\t0.07\nA,DEATHRATE,M,Y_LT1,AT\t0.026\nA,DEATHRATE,M,Y_GE1,AT\t0.09\nA,PROBSURV,M,Y_LT1,AT\t0.97", {}),
        ("age,mxF,mxM\n0,0.021,0.026\n1,0.07,0.09", {}),
        ("age,F,M\n0,0.021,0.026\n1,0.07,0.09", {"columns": {"mx": "F"}}),
        ("sex,age,Death rate (per 1 000)\nF,0,21\nF,1,70\nM,0,26\nM,1,90", {}),
        ("Zed, Death rates (period 1x1)\n\nYear Age Female Male Total\n2021 0 0.021 0.026 0.02\n2021 1+ 0.07 0.09 0.08", {}),
        ("Males,,,,Females,,\nage,mx,dx,,age,mx,dx\n0,0.026,5,,0,0.021,4\n1,0.09,5,,1,0.07,4", {}),
        (
            ",,2019,2019,2012,2012\nIndicator,Age Group,Male,Female,Male,Female\n"
            "nLx - person-years,&lt;1 year,98000,98500,1,1\nnLx - person-years,1+ years,9,9,1,1\n"
            "nMx - death rate,&lt;1 year,0.026,0.021,1,1\nnMx - death rate,1+ years,0.09,0.07,1,1",
            {"keep": {"year": 2019}},
        ),
        (
            "IndicatorCode,Location,Period,Dim1,Dim2,FactValueNumeric,Value\n"
            "LIFE_0000000029,Zed,2019,Female,<1 year,0.021,0\nLIFE_0000000029,Zed,2019,Female,1+ years,0.07,0\n"
            "LIFE_0000000029,Zed,2019,Male,<1 year,0.026,0\nLIFE_0000000029,Zed,2019,Male,1+ years,0.09,0",
            {},
        ),
        (
            "name,sex,age,2010-2015,2015-2020\nZed,F,0,1,0.021\nZed,F,1,1,0.07\nZed,M,0,1,0.026\nZed,M,1,1,0.09",
            {"keep": {"year": 2015, "country": "zed"}, "columns": {"country": "name"}, "quantity": "mx"},
        ),
        (
            "sex,age,2010-2015,2015-2020\nF,0,1,0.021\nF,1,1,0.07\nM,0,1,0.026\nM,1,1,0.09",
            {"columns": {"mx": "2015-2020"}},
        ),
        (
            "Year1,TypeLT,Sex,Age,m(x)\n1999,1,1,0,0.026\n1999,1,1,1,0.09\n1999,1,2,0,0.021\n1999,1,2,1,0.07",
            {},
        ),
        (
            "measure,sex,age,cause,metric,val\nDeaths,Female,<1 year,All causes,Rate,2100\n"
            "Deaths,Female,1+ years,All causes,Rate,7000\nDeaths,Male,<1 year,All causes,Rate,2600\n"
            "Deaths,Male,1+ years,All causes,Rate,9000\nDeaths,Male,1+ years,All causes,Number,5",
            {},
        ),
    ],
)  # fmt: skip
def test_each_shape_of_life_table_gives_each_sex_its_own(write, text, options):
    found = hpv.read_life_table(write(text), **options)
    assert found.ages.tolist() == [0, 1]
    assert lists(found.mortality) == RATES


def test_a_file_for_each_sex(write, noted):
    women = write(
        "Zed, Life tables (period 1x1), Females\n\nYear Age mx qx ax lx\n2021 0 0.021 0.02 0.1 100\n2021 1+ 0.07 1 9 98",
        "a",
    )
    men = write("age,mx\n0,0.026\n1,0.09\n60,0.2", "b")
    found, notes = noted(hpv.read_life_table, {"Women": women, "men": men})
    assert (found.ages.tolist(), notes) == ([0, 1, 60], "")
    assert lists(found.mortality) == {"female": [0.021, 0.07, 0.07], "male": [0.026, 0.09, 0.2]}
    assert (
        "no figures for men, who are given those for women" in noted(hpv.read_life_table, women)[1]
    )
    assert "given for both sexes" in noted(hpv.read_life_table, {"F": men, "M": men})[1]
    for source, message in (
        ({"female": men, "male": women}, "given for men, but its figures are for women"),
        ([women, men], "does not say whose figures"),
        ([women, women], "both have figures for women"),
        ({"left": women}, "Name the files female and male"),
    ):
        with pytest.raises(hpv.InputError, match=message):
            hpv.read_life_table(source)


def test_a_scenario_takes_a_file_for_each_sex_and_check_names_the_layout(write, capsys):
    write("LocID,Time,AgeGrp,PopFemale\n9,2021,0-39,31\n9,2021,40+,17", "f.csv")
    write("LocID,Time,AgeGrp,PopMale\n9,2021,0-39,34\n9,2021,40+,12", "m.csv")
    write("age,mx\n0,0.021\n1,0.07", "women.csv")
    write("age,mx\n0,0.026\n1,0.09", "men.csv")
    scenario = write(
        'model = "lifecourse"\n[demography]\npopulation = ["f.csv", "m.csv"]\n'
        'life_table = { file = { female = "women.csv", male = "men.csv" } }',
        "scenario.toml",
    )
    study = Study(scenario)
    assert study.model.pyramid[1:] == ((31_000, 17_000), (34_000, 12_000))
    assert [rates[:2] for rates in study.model.death_rates] == [(0.021, 0.07), (0.026, 0.09)]
    assert len({reading.sha256 for reading in study.readings}) == 4
    show_study(Study(scenario))
    assert "Layout: UN World Population Prospects" in capsys.readouterr().out


def gompertz(last, level=4e-5, slope=0.095):
    """An abridged table under a known law, and the life expectancy at its last age."""
    starts = np.array([0, 1, *range(5, last + 1, 5)])

    def alive(age):
        return np.exp(-level * np.expm1(slope * age) / slope)

    left = [integrate.quad(alive, age, 130)[0] / alive(age) for age in starts]
    risks = np.append(1 - alive(starts[1:]) / alive(starts[:-1]), 1)
    return pd.DataFrame({"age": starts, "qx": risks, "lx": 1e5 * alive(starts), "ex": left})


@given(
    last=st.sampled_from([70, 80, 85, 90]),
    level=st.floats(2e-5, 6e-5),
    slope=st.floats(0.085, 0.1),
    column=st.sampled_from(["qx", "lx"]),
)
def test_the_open_band_keeps_life_expectancy(noted, last, level, slope, column):
    table = gompertz(last, level, slope)
    expectancy = table["ex"].iloc[-1]
    found, notes = noted(hpv.read_life_table, table[["age", column, "ex"]])
    assert 1 / found.mortality["female"][-1] == pytest.approx(expectancy)
    assert "life expectancy (ex)" in notes
    found, notes = noted(hpv.read_life_table, table[["age", column]])
    assert 1 / found.mortality["female"][-1] == pytest.approx(expectancy, rel=0.1)
    assert f"from age {last}" in notes and "extrapolated" in notes


def test_a_table_that_stops_at_a_closed_band_is_continued():
    table = gompertz(85)
    labels = ["<1", "1-4", *(f"{age}-{age + 4}" for age in range(5, 85, 5))]
    for columns in (["age", "qx", "ex"], ["age", "qx"]):
        found = hpv.read_life_table(table[:-1].assign(age=labels)[columns])
        assert found.ages[-1] == 85
        assert 1 / found.mortality["male"][-1] == pytest.approx(table["ex"].iloc[-1], rel=0.06)


def test_risks_that_are_headed_as_rates_are_refused(followed):
    table = gompertz(95)
    right = hpv.read_life_table(table[["age", "qx"]]).mortality["male"]
    misnamed = table.rename(columns={"qx": "Death rate"})
    line = 'columns={"qx": "Death rate"}'
    found = followed(hpv.read_life_table, misnamed[["age", "Death rate"]], line)
    np.testing.assert_allclose(found.mortality["male"], right)
    for columns in (["age", "Death rate", "lx"], ["age", "Death rate"]):
        found = followed(hpv.read_life_table, misnamed[columns][:-1], line)
        np.testing.assert_allclose(found.mortality["male"][:-1], right[:-2])
    found = hpv.read_life_table(misnamed, columns={"mx": "Death rate"})
    np.testing.assert_allclose(found.mortality["male"], table["qx"])


@pytest.mark.parametrize(
    ("labels", "band"),
    [
        ("15 à 19 ans|De 15 a 19 años|15 a 19 anos|Y15-19|Y15T19|AGE15-19|4=15-19 years", (15, 19, True)),
        ("Moins d'un an|moins de 1 an|Menos de 1 año|Menor de un año|Menor 1 ano|Y_LT1|AGELT1", (0, 1, False)),
        ("85 ans et plus|85 ans et +|85 y más|85 o más|85 anos e mais|Y_GE85|AGE85PLUS", (85, math.inf, False)),
        ("1 an|1 año|1 ano|1 year / 1 an|01 years", (1, None, False)),
    ],
)  # fmt: skip
def test_age_labels_in_four_languages(labels, band):
    for label in labels.split("|"):
        assert ages.band(label)[:3] == ages.band(label.upper())[:3] == band, label


@pytest.mark.parametrize(
    ("reader", "text", "options", "message"),
    [
        ("population", "0,1 yeer,2,3,4\n5,5,5,5,5", {}, r"header|column '1 yeer'"),
        ("population", "sex,0,1 yeer,2,3\nF,5,5,5,5", {}, r"column '1 yeer'.*among the ages"),
        ("population", "sex,0,1 yeer,2,3\nF,5,5,5,5", {"drop": {"age": "1 yeer"}}, "among the ages"),
        ("population", "sex,Infants,1-4,5+\nF,5,5,5", {}, "column 'Infants'"),
        ("population", "sex,0,5,10\nF,5,,5", {}, "ages 5 to 10 are missing"),
        ("population", "age,n\n0,5\n5,5\n10 years of age and over,", {}, "row 4.*missing"),
        ("population", "age,n\n0,5\n5,\n10,5", {"skip_missing": True}, "ages 5 to 10 are missing"),
        ("population", "age,n,sex\n0,5,F\n5,5,", {"skip_missing": True}, "row 3.*is missing"),
        ("population", "sexo,edad,n\nM,0,5\nM,5,5", {}, "'M' could be women or men"),
        ("population", "age,People (thousands)\n0,5\n5,5", {"scale": 1}, "marked 'thousands', against"),
        ("population", "age,Population (%)\n0,50\n5,50", {}, "marked '%'"),
        ("population", "age,2016,2021\n0,1,2\n5,1,2", {"keep": {"year": 2020}}, "no year to keep"),
        ("population", "age,female,male\n0-4,,5\n5-9,4,4", {}, "row 2.*is missing"),
        ("population", "age,n\n0,1", {"year": 2020}, "keep={'year': 2020}"),
        ("life_table", "Year Age mx qx\n2020 0 0.1 0.1\n2020 1 0.1\n2020 2 0.1 1", {}, "row 3.*fewer values"),
        ("life_table", "Indicator,age,F,M\nndx - number dying,0,0.7,0.7", {}, "is not known to be death rates"),
        ("life_table", "age,qx\n0,0.1\n1,1\n2,0.1\n3,1", {}, "row 3.*nobody survives"),
        ("life_table", "Year1,TypeLT,Sex,Age,mx\n1999,1,1,0,0.1", {"sexes": {"female": 1}}, "means male"),
        ("life_table", "age,mx\n0,0.1", {"sexes": {"female": 1, "male": 1}}, "a code of its own"),
    ],
)  # fmt: skip
def test_what_cannot_be_read_stops_the_reading(write, reader, text, options, message):
    with pytest.raises(hpv.InputError, match=message):
        getattr(hpv, f"read_{reader}")(write(text), **options)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("age,F,M\n0,1,1\n1,1,1\n3,1,1\n4,1,1\n5,1,1", "row 3: age 1 is read as 1 to 3"),
        ("age,F,M,Total\n0,1,1,9\n5,1,1,9", "do not add up to the total"),
        ("age,women\n0,5\n5,5", "no figures for men"),
    ],
)
def test_doubtful_populations_are_noted(write, noted, text, note):
    assert note in noted(hpv.read_population, write(text))[1]
