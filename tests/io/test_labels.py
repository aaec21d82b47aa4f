"""What a file says about its values is read, and what disagrees with it is refused or noted."""

# A small file reads best on one line, with a bar for each line end.
# ruff: noqa: E501

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.data.tables import headers

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def file(write):
    return lambda text, *more, **named: write(text.replace("|", "\n"), *more, **named)


def first(data):
    return data.rows[0].selection.quantity, pytest.approx(data.rows[0].observed)


@pytest.mark.parametrize(
    ("header", "encoding", "quantity"),
    [
        ("Âge;Cas", "cp1252", "cancer_cases"),
        ("Âge;Décès", "cp1252", "cancer_deaths"),
        ("ÂGE;DÉCÈS", "cp1252", "cancer_deaths"),
        ("Age;Nombre de décès", "cp1252", "cancer_deaths"),
        ("Âge;Décès", "cp850", "cancer_deaths"),
        ("Idade;Óbitos", "mac_roman", "cancer_deaths"),
        ("年龄;cases", "gbk", "cancer_cases"),
        ("연령;cases", "cp949", "cancer_cases"),
    ],
)
def test_known_words_settle_the_encoding(file, header, encoding, quantity):
    data = hpv.read_observations(file(f"{header}|30-34;12|35-39;20", encoding=encoding))
    assert first(data) == (quantity, 12)
    assert data.rows[0].selection.band == (30, 35)


@pytest.mark.parametrize(("word", "encoding"), [("Łódź", "cp1250"), ("Sédhiou", "cp1252"), ("Thiès", "cp1252")])  # fmt: skip
def test_a_name_s_accents_are_not_taken_for_another_script(file, word, encoding):
    data = hpv.read_observations(file(f"group,positive,tested|{word},1,9", encoding=encoding))
    assert data.rows[0].selection.group == word.lower()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_encoding_that_the_file_contradicts_is_refused(file, encoding):
    with pytest.raises(hpv.InputError, match=r"is UTF-\d+ text, against encoding"):
        hpv.read_observations(file("Année;Cas|2020;5", encoding=encoding), encoding="cp850")


@pytest.mark.parametrize(
    ("text", "options", "expected", "note"),
    [
        ("age,cases,deaths|30-34,12,5", {}, ("cancer_cases", 12), "'deaths' is not"),
        ("age,incidence,mortality|30-34,12,5", {"cv": 0.1}, ("cancer_incidence", 12), "'mortality' is not"),
        ("age,cases,person-years|30-34,12,50000", {}, ("cancer_incidence", 24), "over 'person-years'"),
        ("age,deaths,pyrs (thousands)|30-34,12,50", {}, ("cancer_mortality", 24), "over 'pyrs"),
        ("age,cases,person-years|30-34,12,50000", {"quantity": "cancer_cases"}, ("cancer_cases", 12), ""),
        ("age,cases,person-years,incidence|30-34,120,50000,2.4", {}, ("cancer_incidence", 2.4), "Check its unit"),
        ("name,age,cases,deaths|Kampala,30-34,12,5", {"cv": 0.1, "columns": {"group": "name"}}, ("cancer_cases", 12), "'deaths' is not"),
        ("age,cases,Todesfälle|30-34,12,5", {}, ("cancer_cases", 12), "and not Todesfälle"),
        ("age,cases,deaths,Women-years at risk|30-34,12,5,50000", {"quantity": "cancer_mortality"}, ("cancer_mortality", 10), ""),
        ("age,Cases (five-year total)|30-34,120", {}, ("cancer_cases", 24), "divided by 5"),
        ("age,Cases (Jan 2018 - Dec 2022)|30-34,120", {}, ("cancer_cases", 24), "divided by 5"),
        ("age,cases,Start year,End year|30-34,120,2018,2022", {}, ("cancer_cases", 24), "divided by 5"),
        ("Registry: five-year totals|age,cases|30-34,120", {}, ("cancer_cases", 120), "says five years"),
        ("Cases (10 years and over)|120", {}, ("cancer_cases", 120), ""),
        ("Incidence (30-49),se|12,1", {}, ("cancer_incidence", 12), "read as all ages"),
        ("HPV seroprevalence|prevalence,n|0.2,100", {}, ("prevalence", 0.2), "says 'seroprevalence'"),
        ("HPV in cervical cancer|prevalence,n|0.9,100", {}, ("prevalence", 0.9), "fitted as everyone's"),
        ("age,Cases（2018-2022）|30-34,120", {}, ("cancer_cases", 24), "divided by 5"),
        ("age,Cases 2020,deaths|30-34,12,5", {}, ("cancer_deaths", 5), "'Cases 2020' is not"),
        ("age,Cases 2019,Deaths 2019,Cases 2020,Deaths 2020|30-34,6,3,7,4", {}, ("cancer_cases", 6), "'Deaths 2020' is not"),
        ("age,Cases 2019,Deaths 2019,Cases 2020,Deaths 2020|30-34,6,3,7,4", {"quantity": "cancer_deaths"}, ("cancer_deaths", 3), ""),
        ("age,cases,mortality|30-34,12,5", {}, ("cancer_cases", 12), "'mortality' is not"),
        ("age,cases,person-years|25-29,3,|30-34,12,50000", {"skip_missing": True}, ("cancer_incidence", 24), "missing value"),
        ("age,cases,population|30-34,12,50000", {}, ("cancer_cases", 12), "'population' is not used"),
        ("age,new cases,total|30-34,12,50000", {}, ("cancer_cases", 12), "'total' is not used"),
        ("age,cases,total|30-34,12,50000", {"quantity": "cancer_incidence"}, ("cancer_incidence", 24), ""),
        ("age,cases,total|30-34,12,50", {}, ("prevalence", 0.24), "read as HPV's prevalence"),
        ("age,cases,tested|30-34,12,50", {}, ("prevalence", 0.24), ""),
        ("age,deaths,crude rate|30-34,12,3.5", {}, ("cancer_deaths", 12), ""),
        ("age,Cases (2018-2022)|30-34,120", {}, ("cancer_cases", 24), "divided by 5"),
        ("age,Deaths 2015-2020|30-34,120", {}, ("cancer_deaths", 20), "fitted in the year 2017"),
        ("period,age,cases|2018-20,30-34,120", {}, ("cancer_cases", 40), "divided by 3"),
        ("age,Cases (5 years)|30-34,120", {}, ("cancer_cases", 24), "divided by 5"),
        ("age,Cases (2018-2022 yearly average)|30-34,120", {"year": 2020}, ("cancer_cases", 120), ""),
        ("age,Cases (2019/20)|30-34,120", {"year": 2019}, ("cancer_cases", 120), ""),
        ("age,Cases (2018-2022),population|30-34,120,50000", {"quantity": "cancer_incidence"}, ("cancer_incidence", 48), "divided by 5"),
        ("age,Incidence (2018-2022),se|30-34,12,1", {"year": 2020}, ("cancer_incidence", 12), ""),
        ("Registry, 2018-2022|age,cases|30-34,120", {}, ("cancer_cases", 120), "read as one year's"),
        ("age,Incidence (n)|30-34,12", {}, ("cancer_cases", 12), ""),
        ("age,Mortalidad (número)|30-34,12", {}, ("cancer_deaths", 12), ""),
        ("age,incidence,unit|30-34,12,n", {}, ("cancer_cases", 12), ""),
        ("age,Prevalence (n),tested|30-34,12,200", {}, ("prevalence", 0.06), ""),
        ("Edad,Defunciones|30-34,12", {}, ("cancer_deaths", 12), ""),
        ("Idade,Número de óbitos|30-34,12", {}, ("cancer_deaths", 12), ""),
        ("Âge,Nouveaux cas|30-34,12", {}, ("cancer_cases", 12), ""),
        ("Edad,Tasa de mortalidad por 100 mil,se|30-34,12,1", {}, ("cancer_mortality", 12), ""),
        ("Année,Taux d'incidence standardisé,se|2020,12,1", {}, ("standardised_incidence", 12), ""),
        ("Cervical cancer deaths|age,Cases|30-34,12", {"quantity": "cancer_deaths"}, ("cancer_deaths", 12), ""),
        ("Cervical cancer deaths|age,count|30-34,12", {}, ("cancer_deaths", 12), "from the title"),
        ("Cervical cancer mortality|age,rate,se|30-34,0.2,0.1", {}, ("cancer_mortality", 0.2), "from the title"),
        ("CIN2+ prevalence|age,prevalence,n|30-34,0.02,100", {}, ("precancer_prevalence", 0.02), "from the title"),
        ("Cancer incidence study|age,positive,tested|30-34,2,100", {}, ("prevalence", 0.02), "title speaks of new cases"),
        ("Breast cancer|age,cases|30-34,12", {}, ("cancer_cases", 12), "title says otherwise"),
        ("HIV prevalence|age,prevalence,n|30-34,0.2,100", {}, ("prevalence", 0.2), "only of HIV"),
        ("age,rate,se|30-34,0.2,0.1", {}, ("prevalence", 0.2), "does not say what 'rate' is"),
        ("age,Prevalence (HPV16),n|30-34,0.2,100", {}, ("prevalence", 0.2), "give type for 16"),
        ("age,Prevalence (%),n,deff|30-34,20,100,2", {}, ("prevalence", 0.2), "design effect"),
        ("age,Prevalence (%),low,high,n|30-34,20,12,28,4000", {}, ("prevalence", 0.2), "intervals are wider"),
        ("age,positive,n,Prevalence (%)|30-34,40,100,25", {}, ("prevalence", 0.4), "If it is weighted"),
        ("Alter,positive,tested|30-34,2,100", {}, ("prevalence", 0.02), "looks like ages"),
        ("age,incidence,se|30-34,2,1||Note: per 1,000", {}, ("cancer_incidence", 2), "is not applied"),
    ],
)  # fmt: skip
def test_observations_are_what_the_file_says(file, noted, text, options, expected, note):
    data, notes = noted(hpv.read_observations, file(text), **options)
    assert first(data) == expected
    assert note in notes if note else not notes


def test_an_age_left_out_of_a_projection_still_ends_the_one_before(file):
    text = "age,2020,2030|0,8,10|5,6,8|10,4,2"
    found = hpv.read_projection(file(text), drop={"age": 10})
    assert found.edges.tolist() == [0, 5, 10]
    assert found.people["female"].tolist() == [[4, 3], [5, 4]]


def test_several_years_are_as_precise_as_their_total(file):
    (row,) = hpv.read_observations(file("age,Cases (2018-2022)|30-34,400")).rows
    assert (row.observed, row.size) == pytest.approx((80, 4))


def test_labels_are_found_under_longer_headings(file):
    text = "Year of diagnosis,Sex of patient,Age at diagnosis,Site,Cases|2019,F,30-34,Cervix,12"
    (row,) = hpv.read_observations(file(text)).rows
    assert (row.year, row.selection.group, row.selection.band) == (2019, "female", (30, 35))
    (row,) = hpv.read_observations(file("Prevalence (men),n|0.2,50")).rows
    assert row.selection.group == "male"


def test_a_chosen_sheet_s_name_counts(tmp_path, noted):
    frame = pd.DataFrame({"age": ["30-34"], "cases": [12]})
    frame.to_excel(tmp_path / "book.xlsx", sheet_name="Mortality", index=False)
    notes = noted(hpv.read_observations, tmp_path / "book.xlsx", sheet="Mortality")[1]
    assert "name suggests otherwise" in notes


def test_the_file_s_name_counts(file, noted):
    with pytest.raises(hpv.InputError, match="has both 'cases' and 'deaths'"):
        hpv.read_observations(file("age,cases,deaths|30-34,12,5", "deaths.csv"))
    alone = file("age,cases|30-34,12", "deces.csv")
    assert "name suggests otherwise" in noted(hpv.read_observations, alone)[1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Cervical cancer deaths|age,Cases|30-34,12", ("cancer_deaths", 12)),
        ("age,Todesfälle|30-34,12", ("cancer_cases", 12)),
        ("Alter,cases|30-34,12", ("cancer_cases", 12)),
        ("Site,age,cases|Breast,30-34,40|Cervix,30-34,12", ("cancer_cases", 12)),
    ],
)
def test_advice_leads_to_cancer_and_not_to_prevalence(file, text, expected):
    options = {}
    for _ in range(3):
        try:
            data = hpv.read_observations(file(text), **options)
        except hpv.InputError as error:
            advice = re.search(r'(keep|columns) = \{.*?\}|quantity = "\w+"', str(error))
            if not advice:
                assert "give quantity instead: cancer_cases" in str(error)
            options |= tomllib.loads(advice[0]) if advice else {"quantity": "cancer_cases"}
    assert first(data) == expected


@pytest.mark.parametrize(
    ("reader", "text", "options", "message"),
    [
        ("observations", "age,cases,total|30-34,12,50000", {}, "a sample or a population"),
        ("observations", "age,count,n|30-34,12,50000", {}, "a sample or a population"),
        ("observations", "age,cases,Event|30-34,12,Deaths", {}, "this row says 'Deaths'"),
        ("observations", "Cancer,age,cases|Cervix,30-34,12|Kaposi,35-39,9", {}, "'Kaposi' is not"),
        ("hiv", "year,age,ART coverage|2000,15-49,40", {"per": 1000}, "treatment is a share"),
        ("population", "age,Male ('000),Female ('000)|0-49,4,4|50+,2,2", {"scale": 1e6}, "against scale"),
        ("observations", "age,cases,male,female|30-34,12,0,12", {}, "the whole row's"),
        ("population", "Population (number)|age,population|0-49,4|50+,2", {"scale": 1000}, "against scale"),
        ("observations", "age,n,%|30-34,25,25|35-39,75,75", {}, "each row's part"),
        ("observations", "age,Cases (2018-2019)|30-34,12", {}, "one financial year"),
        ("observations", "age,Cases (2018-2022),Population (2018-2022)|30-34,12,9000", {"quantity": "cancer_incidence"}, "their sum over the years"),
        ("observations", "age,cases,person-years|30-34,120,50", {}, "in thousands"),
        ("observations", "year,quarter,cases|2020,Q1,12", {}, "part of a year"),
        ("observations", "age,Incidence (%),se|30-34,0.02,0.01", {}, "marked '%'"),
        ("observations", "age,incidence,unit,se|30-34,2,per 100000,1|35-39,2,per million,1", {}, "row 3.*per million"),
        ("observations", "age,Deaths (all causes)|30-34,120", {}, "not invasive cervical"),
        ("observations", "Age (months),positive,tested|12-23,1,9", {}, "in months"),
        ("observations", "Cancer deaths|age,count|30-34,12", {"quantity": "cancer_cases"}, "title speaks of deaths"),
        ("observations", "age,positive,tested|30-34,1,9", {"quantity": "cancer_cases"}, "results of tests"),
        ("observations", "age,Cases (2018)|30-34,12", {"year": 2020}, "another year"),
        ("observations", "Prevalence (women),n|0.1,90", {"sex": "M"}, "says female"),
        ("observations", "HPV in men|prevalence,n|0.1,90", {"sex": "female"}, "says male"),
        ("observations", "Geschlecht,prevalence,n|F,0.1,90|M,0.1,90", {"sex": "female"}, "not all female"),
        ("observations", "Prevalence (HPV16),n|0.1,90", {"type": 18}, "says 16"),
        ("observations", "Prevalence (anal),n|0.1,90", {"site": "penile"}, "says anal"),
        ("observations", "age,Prevalence (n=250)|30-34,0.1", {"tested": 900}, "says 250"),
        ("observations", "age,positive,tested|15-19,1,9|20-24,1,9", {"bands": "exclusive"}, "Leave out bands"),
        ("hiv", "year,age,Incidence (%)|2000,15-49,4", {"per": 1000}, "marked '%', against per"),
        ("hiv", "year,age,incidence|2000,15-49,4%", {"per": 1000}, "against per"),
        ("hiv", "Incidence in percent|year,age,female,male|2000,15-49,4,3", {"per": 1000}, "against per"),
        ("hiv", "year,age,incidence,unit|2000,15-49,4,%", {"per": 1000}, "against per"),
        ("hiv", "year,age,Incidence (fraction)|2000,15-49,0.04", {"per": 1000}, "against per"),
        ("hiv", "year,age,Incidence per 1000|2000,15-49,4", {"unit": "percent"}, "against unit"),
        ("hiv", "year,age,incidence|2000,15-49,4", {"unit": "percent", "per": 1000}, "disagree"),
        ("hiv", "year,age,incidence|2000,15-49,4|2001,15-49,3", {}, "Give per = 100 or per = 1000"),
        ("hiv", "HIV prevalence|year,age,female,male|2000,15-49,4,3", {"per": 1000}, "is neither"),
        ("hiv", "year,age,ART (thousands)|2000,15-49,40", {}, "is neither"),
        ("hiv", "year,age,incidence,ART coverage|2000,15-49,4,30", {"per": 1000}, "Say which"),
        ("life_table", "age,mx (%)|0,4|1,0.2", {"unit": "fraction"}, "against unit"),
        ("life_table", "age,qx|0,0.04|1,0.02|5,1", {"columns": {"mx": "qx"}}, "says qx, not mx"),
        ("life_table", "age,mx|0,0.04|1,0.02|5,0.1", {"columns": {"qx": "mx"}}, "says mx, not qx"),
        ("life_table", "age,mx|0,8.1|1,0.9|5,0.3", {}, "Put the unit"),
        ("life_table", "Life expectancy|age,male,female|80,8,9|85,5,6", {}, "not mx, qx or lx"),
        ("population", "age,Population (persons)|0-49,4|50+,2", {"scale": 1000}, "against scale"),
        ("population", "age,population,unit|0-49,4,thousands|50+,2,thousands", {"scale": 1}, "against scale"),
        ("population", "age,population|0-49,4|50+,2", {"unit": "percent"}, "not a proportion"),
        ("population", "Percent distribution|age,male,female|0-49,40,41|50+,9,10", {}, "marked '%'"),
        ("coverage", "year,coverage,unit|2019,0.5,%", {"unit": "fraction"}, "percentages"),
        ("coverage", "Coverage (%)|year,coverage|2019,0.5", {}, "title says percent"),
    ],
)  # fmt: skip
def test_what_contradicts_the_file_is_refused(file, reader, text, options, message):
    with pytest.raises(hpv.InputError, match=message):
        getattr(hpv, f"read_{reader}")(file(text), **options)


@pytest.mark.parametrize(
    ("words", "size", "per"),
    [
        ("Incidence/100000", 1e5, True),
        ("por 100 mil", 1e5, True),
        ("pour cent mille", 1e5, True),
        ("per hundred thousand", 1e5, True),
        ("per 10⁵", 1e5, True),
        ("Tasa x 100.000", 1e5, True),
        ("per 100k", 1e5, True),
        ("pour cent", 100, True),
        ("(10 thousand)", 1e4, False),
        ("(x1000)", 1e3, False),
        ("(1000s)", 1e3, False),
        ("('000)", 1e3, False),
        ("2020 thousands", 1e3, False),
        ("lakhs", 1e5, False),
    ],
)
def test_units_as_they_are_written(words, size, per):
    assert headers.stated_unit(words)[1:] == (size, per)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,age,Incidence (%)|2000,15-49,0.4", {"per": 100}),
        ("Incidence (%)|year,age,female,male|2000,15-49,0.4,0.4", {}),
        ("year,age,incidence,unit|2000,15-49,4,per 1000", {}),
        ("year,age,indicator,value|2000,15-49,New infections per 1000,4", {}),
        ("Año,Edad,Incidencia (/1000)|2000,15-49,4", {}),
    ],
)
def test_hiv_s_unit_is_read_wherever_it_stands(file, text, options):
    np.testing.assert_allclose(hpv.read_hiv(file(text), **options).values["female"], [[0.004]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,mx|0,0.09|1,0.02", {"unit": "percent"}),
        ("Under-five mortality rate 45 per 1000|age,mx|0,0.0009|1,0.0002", {}),
        ("age,mx,unit|0,0.0009,Number|1,0.0002,Number", {}),
        ("age,mx (x 1000)|0,0.9|1,0.2", {}),
        ("age,mx,unit|0,0.9,‰|1,0.2,‰", {}),
        ("Death rates per 1000|age,female,male|0,0.9,0.9|1,0.2,0.2", {}),
    ],
)
def test_a_life_table_s_unit_is_read_wherever_it_stands(file, text, options):
    found = hpv.read_life_table(file(text), **options)
    np.testing.assert_allclose(found.mortality["female"][:2], [9e-4, 2e-4])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("UOM,SCALAR_FACTOR", "Persons,thousands"), ("UNIT_MULT", "3"), ("unit", "THS")],
)
def test_a_population_s_unit_may_have_a_column(file, heading, cells):
    found = hpv.read_population(file(f"age,women,men,{heading}|0-49,4,5,{cells}|50+,2,1,{cells}"))
    assert found.people["female"].tolist() == [4000, 2000]


@pytest.mark.parametrize(
    ("text", "group", "note"),
    [
        ("HPV coverage among boys\nyear,coverage\n2020,40%", "male", ""),
        ("HPV coverage, girls and boys\nyear,coverage\n2020,40%", "female", "both sexes"),
        ("Couverture HPV, première dose\nannée,couverture\n2020,40%", "female", "first dose"),
        ("year,dose,coverage\n2020,1,40%", "female", "first dose"),
        ("year,dose,coverage\n2020,2,40%", "female", ""),
    ],
)
def test_coverage_is_of_whom_and_of_the_dose_that_its_file_says(write, noted, text, group, note):
    programme, notes = noted(hpv.read_coverage, write(text))
    assert programme.parts[0].groups == (group,)
    assert note in notes and bool(note) == bool(notes)
