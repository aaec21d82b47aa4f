"""Exact headings are read. Anything else is refused with a line to add, which then works."""

# A small file reads best on one line, with a bar for each line end.
# ruff: noqa: E501

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.data.tables import headings
from hpvjax.scenario import readings, sections
from hpvjax.scenario.readings import Files
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def file(write):
    return lambda text, *more, **named: write(text.replace("|", "\n"), *more, **named)


def first(found):
    """What the first number is of, and the number."""
    if isinstance(found, hpv.Observations):
        selection = found.rows[0].selection
        labels = filter(None, [selection.quantity, selection.group, selection.type])
        return " ".join(labels), pytest.approx(found.rows[0].observed)
    if isinstance(found, hpv.Programme):
        return found.parts[0].groups[0], pytest.approx(float(found.parts[0].values[0, 0]))
    (name,) = filter(lambda own: hasattr(found, own), ("people", "mortality", "values"))
    return name, pytest.approx(getattr(found, name)["female"].flat[0])


@pytest.mark.parametrize(
    ("header", "encoding", "line", "quantity"),
    [
        ("Âge;Cas", "cp1252", None, "cancer_cases"),
        ("Âge;Décès", "cp1252", None, "cancer_deaths"),
        ("ÂGE;DÉCÈS", "cp1252", None, "cancer_deaths"),
        ("Age;Nombre de décès", "cp1252", None, "cancer_deaths"),
        ("Âge;Décès", "cp850", 'encoding="cp850"', "cancer_deaths"),
        ("Idade;Óbitos", "mac_roman", 'encoding="mac_roman"', "cancer_deaths"),
        ("年龄;cases", "gbk", 'encoding="gb18030"', "cancer_cases"),
        ("연령;cases", "cp949", 'encoding="cp949"', "cancer_cases"),
    ],
)
def test_an_encoding_is_found_or_proposed(file, followed, header, encoding, line, quantity):
    path = file(f"{header}|30-34;12|35-39;20", encoding=encoding)
    data = followed(hpv.read_observations, path, line) if line else hpv.read_observations(path)
    assert first(data) == (quantity, 12)
    assert data.rows[0].selection.band == (30, 35)


@pytest.mark.parametrize(
    ("text", "options", "expected", "note"),
    [
        ("age,cases,person-years|30-34,12,50000", {}, ("cancer_incidence", 24), ""),
        ("age,deaths,pyrs (thousands)|30-34,12,50", {}, ("cancer_mortality", 24), ""),
        ("age,cases,person-years|30-34,12,50000", {"quantity": "cancer_cases"}, ("cancer_cases", 12), ""),
        ('A 5" swab|age,positive,tested|30-34,2,100', {}, ("prevalence", 0.02), ""),
        ("age,cases,Todesfälle|30-34,12,5", {}, ("cancer_cases", 12), ""),
        ("age,cases,deaths,Women-years at risk|30-34,12,5,50000", {"quantity": "cancer_mortality"}, ("cancer_mortality", 10), ""),
        ("Cases (10 years and over)|120", {}, ("cancer_cases", 120), ""),
        ("Incidence (30-49),se|12,1", {}, ("cancer_incidence", 12), ""),
        ("age,Incidence (per million),se|30-34,100,5", {}, ("cancer_incidence", 10), ""),
        ("age,Cases 2019,Deaths 2019,Cases 2020,Deaths 2020|30-34,6,3,7,4", {"quantity": "cancer_deaths"}, ("cancer_deaths", 3), ""),
        ("age,cases,person-years|25-29,3,|30-34,12,50000", {"skip_missing": True}, ("cancer_incidence", 24), "missing value"),
        ("age,cases,population|30-34,12,50000", {}, ("cancer_cases", 12), "population is not used"),
        ("age,new cases,total|30-34,12,50000", {}, ("cancer_cases", 12), "population is not used"),
        ("age,cases,total|30-34,12,50000", {"quantity": "cancer_incidence"}, ("cancer_incidence", 24), ""),
        ("age,cases,tested|30-34,12,50", {}, ("prevalence", 0.24), ""),
        ("age,deaths,crude rate|30-34,12,3.5", {}, ("cancer_deaths", 12), ""),
        ("year,cases,Age-adjusted incidence rate|2011,77,6.1", {}, ("cancer_cases", 77), ""),
        ("age,Cases (2018-2022 total)|30-34,120", {}, ("cancer_cases", 24), "fitted in the year 2020"),
        ("age,Cases (2018-2022 yearly average)|30-34,120", {"year": 2020}, ("cancer_cases", 120), ""),
        ("age,Cases (2019/20)|30-34,120", {"year": 2019}, ("cancer_cases", 120), ""),
        ("age,Incidence (2018-2022),se|30-34,12,1", {"year": 2020}, ("cancer_incidence", 12), ""),
        ("age,Incidence (n)|30-34,12", {}, ("cancer_cases", 12), ""),
        ("age,Mortalidad (número)|30-34,12", {}, ("cancer_deaths", 12), ""),
        ("age,incidence,unit|30-34,12,n", {}, ("cancer_cases", 12), ""),
        ("age,Prevalence (n),tested|30-34,12,200", {}, ("prevalence", 0.06), ""),
        ("Edad,Defunciones|30-34,12", {}, ("cancer_deaths", 12), ""),
        ("Idade,Número de óbitos|30-34,12", {}, ("cancer_deaths", 12), ""),
        ("Âge,Nouveaux cas|30-34,12", {}, ("cancer_cases", 12), ""),
        ("Edad,Tasa de mortalidad por 100 mil,se|30-34,12,1", {}, ("cancer_mortality", 12), ""),
        ("Année,Taux d'incidence standardisé,se|2020,12,1", {}, ("standardised_incidence", 12), ""),
        ("DeathsAge40To44,DeathsAge45AndOver,DeathsAllAges|7,9,16", {}, ("cancer_deaths", 7), "all ages together"),
        ("age,cases,Event|30-34,12,Deaths", {}, ("cancer_deaths", 12), ""),
        ("Site,age,cases|Breast,30-34,40|Cervix,30-34,12", {}, ("cancer_cases", 12), "other than invasive"),
        ("Cervical cancer deaths|age,Cases|30-34,12", {"quantity": "cancer_deaths"}, ("cancer_deaths", 12), ""),
        ("Cancer incidence study|age,positive,tested|30-34,2,100", {}, ("prevalence", 0.02), ""),
        ("Cancer of the cervix|year,NumberOfCases,CrudeRate|2019,12,3.5", {}, ("cancer_cases", 12), ""),
        ("Prevalence of infection|age,prevalence,n|3.0E+01,0.2,100", {}, ("prevalence", 0.2), ""),
        ("age;cases|30-34;1 200,125", {}, ("cancer_cases", 1200.125), ""),
        ("age,Prevalence (HPV16),n|30-34,0.2,100", {}, ("prevalence 16", 0.2), ""),
        ("Prevalence (men),n|0.2,50", {}, ("prevalence male", 0.2), ""),
        ("age,Women,,Men,|,positive,tested,positive,tested|15-24,1,10,2,10", {}, ("prevalence female", 0.1), ""),
        ("age,Prevalence (%),low,high,n|30-34,20,12,28,4000", {}, ("prevalence", 0.2), "intervals are wider"),
        ("age,positive,n,Prevalence (%)|30-34,40,100,25", {}, ("prevalence", 0.4), "If it is weighted"),
        ("age,n (%),N|15-24,30 (30.0),100", {}, ("prevalence", 0.3), ""),
        ("sex,Prevalence (%)|F,4.0 (8/200)", {}, ("prevalence female", 0.04), ""),
        ("group,positive,tested|Both sexes,3,20|F,1,10|M,2,10", {}, ("prevalence female", 0.1), "as the total"),
        ("country,code,cases|Kenya,KEN,12|World,,900", {"keep": {"country": "KEN"}}, ("cancer_cases", 12), ""),
        ("sex,positive,tested|Total,3,20|F,1,10|M,2,10", {}, ("prevalence female", 0.1), "as the total"),
    ],
)  # fmt: skip
def test_observations_are_what_exact_words_say(file, noted, text, options, expected, note):
    data, notes = noted(hpv.read_observations, file(text), **options)
    assert first(data) == expected
    assert note in notes if note else not notes


REFUSALS = [
    ("observations", "age,cases,deaths|30-34,12,5", {}, 'quantity="cancer_cases"', ("cancer_cases", 12)),
    ("observations", "age,incidence,mortality|30-34,12,5", {"cv": 0.1}, 'quantity="cancer_incidence"', ("cancer_incidence", 12)),
    ("observations", "age,cases,mortality|30-34,12,5", {}, 'quantity="cancer_cases"', ("cancer_cases", 12)),
    ("observations", "age,Cases 2019,Deaths 2019,Cases 2020,Deaths 2020|30-34,6,3,7,4", {}, 'quantity="cancer_cases"', ("cancer_cases", 6)),
    ("observations", "age,cases,total|30-34,12,50", {}, 'quantity="prevalence"', ("prevalence", 0.24)),
    ("observations", "age,rate,se|30-34,0.2,0.1", {}, 'quantity="cancer_incidence"', ("cancer_incidence", 0.2)),
    ("observations", "age,cases,person-years,incidence|30-34,120,50000,2.4", {}, "per=1000", ("cancer_incidence", 240)),
    ("observations", "age,cases,person-years|30-34,120,50", {}, 'columns={"person-years in thousands": "person-years"}', ("cancer_incidence", 240)),
    ("observations", "age,Todesfälle|30-34,12", {}, 'columns={"positive": "Todesfälle"}, quantity="cancer_deaths"', ("cancer_deaths", 12)),
    ("observations", "Cohorte,cases|30-34,12", {}, 'columns={"age": "Cohorte"}', ("cancer_cases", 12)),
    ("observations", "age,Cases (2018-2022)|30-34,120", {}, "years=5", ("cancer_cases", 24)),
    ("observations", "age,Cases（2018-2022）|30-34,120", {}, "years=5", ("cancer_cases", 24)),
    ("observations", "age,Cases (2018-2019)|30-34,12", {}, "years=2", ("cancer_cases", 6)),
    ("observations", "age,Deaths 2015-2020|30-34,120", {}, "years=6", ("cancer_deaths", 20)),
    ("observations", "period,age,cases|2018-20,30-34,120", {}, "years=3", ("cancer_cases", 40)),
    ("observations", "age,cases,Start year,End year|30-34,120,2018,2022", {}, "years=5", ("cancer_cases", 24)),
    ("observations", "age,Cases (five-year total)|30-34,120", {}, None, ("cancer_cases", 24)),
    ("observations", "age,Cases (Jan 2018 - Dec 2022)|30-34,120", {}, None, ("cancer_cases", 24)),
    ("observations", "age,Cases (5 years)|30-34,120", {}, None, ("cancer_cases", 24)),
    ("observations", "age,Cases (2018-2022),population|30-34,120,50000", {"quantity": "cancer_incidence"}, "years=5", ("cancer_incidence", 48)),
    ("observations", "age,Cases (2018-2022),Population (2018-2022)|30-34,12,8000", {"quantity": "cancer_incidence"}, None, ("cancer_incidence", 30)),
    ("observations", "Registry: five-year totals|age,cases|30-34,120", {}, "years=5", ("cancer_cases", 24)),
    ("observations", "Registry, 2018-2022|age,cases|30-34,120", {}, "years=5", ("cancer_cases", 24)),
    ("observations", "age,deaths|30-34,120|Note: registered over 3 years", {}, "years=3", ("cancer_deaths", 40)),
    ("observations", "Cervical cancer deaths|age,Cases|30-34,12", {}, 'quantity="cancer_deaths"', ("cancer_deaths", 12)),
    ("observations", "Cervical cancer deaths|age,count|30-34,12", {}, 'quantity="cancer_deaths"', ("cancer_deaths", 12)),
    ("observations", "Cancer deaths|age,count|30-34,12", {"quantity": "cancer_cases"}, 'quantity="cancer_deaths"', ("cancer_deaths", 12)),
    ("observations", "Cervical cancer mortality|age,rate,se|30-34,0.2,0.1", {}, 'quantity="cancer_mortality"', ("cancer_mortality", 0.2)),
    ("observations", "year,incidence,se|2011,8,1|Rates are age-adjusted", {}, 'quantity="standardised_incidence"', ("standardised_incidence", 8)),
    ("observations", "Rates per 100,000|age,cases,se|30-34,2.5,1", {}, None, ("cancer_incidence", 2.5)),
    ("observations", "CIN2+ prevalence|age,prevalence,n|30-34,0.02,100", {}, 'quantity="precancer_prevalence"', ("precancer_prevalence", 0.02)),
    ("observations", "age,incidence,se|30-34,2,1||Note: per 1,000", {}, "per=1000", ("cancer_incidence", 200)),
    ("observations", "Deaths (thousands)|age,deaths|30-34,0.2", {}, "scale=1000", ("cancer_deaths", 200)),
    ("observations", "Prevalence (%)|prevalence,n|0.9,100", {}, 'unit="percent"', ("prevalence", 0.009)),
    ("observations", "Infection among boys|positive,tested|9,100", {}, 'sex="male"', ("prevalence male", 0.09)),
    ("observations", "HPV in men|prevalence,n|0.1,90", {"sex": "female"}, 'sex="male"', ("prevalence male", 0.1)),
    ("observations", "HPV 16 in Zed|prevalence,n|0.1,90", {}, 'type="16"', ("prevalence 16", 0.1)),
    ("observations", "Those aged 30-49|positive,tested|9,100", {}, 'age="30-49"', ("prevalence", 0.09)),
    ("observations", "HPV seroprevalence|prevalence,n|0.2,100", {}, 'ignore=["title"]', ("prevalence", 0.2)),
    ("observations", "HPV in cervical cancer|prevalence,n|0.9,100", {}, 'ignore=["title"]', ("prevalence", 0.9)),
    ("observations", "Breast cancer|age,cases|30-34,12", {}, 'ignore=["title"]', ("cancer_cases", 12)),
    ("observations", "Cancer of the tongue|age,cases|30-34,12", {}, 'ignore=["title"]', ("cancer_cases", 12)),
    ("observations", "Prevalence of leprosy|prevalence,n|0.2,100", {}, 'ignore=["title"]', ("prevalence", 0.2)),
    ("observations", "HPV among MSM|prevalence,n|0.2,100", {}, 'group="msm"', ("prevalence msm", 0.2)),
    ("population", "age,women,men|0,3,1|5,5,5|Einheit: 1000", {}, "scale=1000", ("people", 3000)),
    ("observations", "Chlamydia|age,prevalence,n|30-34,0.2,100", {}, 'ignore=["title"]', ("prevalence", 0.2)),
    ("observations", "HIV status,positive,tested|Positive,4,10", {}, 'ignore=["HIV status"]', ("prevalence", 0.4)),
    ("observations", "area,positive,tested|Town,1,10|Village,2,10", {}, 'keep={"area": "Town"}', ("prevalence", 0.1)),
    ("observations", "positive,tested,vaccinated|1,10,1|4,10,0", {}, 'keep={"vaccinated": 1}', ("prevalence", 0.1)),
    ("observations", "age,positive,tested|Town|15-24,1,10|Village|15-24,2,10", {}, 'keep={"subheading": "Town"}', ("prevalence", 0.1)),
    ("observations", "country,positive,tested|Kenya,1,10|China,2,10", {}, 'keep={"country": "Kenya"}', ("prevalence", 0.1)),
    ("observations", "age,positive,tested|30-34,1,10", {"quantity": "cancer_cases"}, "leave out quantity", ("prevalence", 0.1)),
    ("observations", "age,Cases (2018)|30-34,12", {"year": 2020}, "leave out year", ("cancer_cases", 12)),
    ("observations", "Prevalence (women),n|0.1,90", {"sex": "M"}, "leave out sex", ("prevalence female", 0.1)),
    ("observations", "Geschlecht,prevalence,n|F,0.1,90|M,0.1,90", {"sex": "female"}, "leave out sex", ("prevalence female", 0.1)),
    ("observations", "Prevalence (HPV16),n|0.1,90", {"type": 18}, "leave out type", ("prevalence 16", 0.1)),
    ("observations", "Prevalence (anal),n|0.1,90", {"site": "penile"}, "leave out site", ("prevalence anal", 0.1)),
    ("observations", "age,positive,tested|15-19,1,10|20-24,1,9", {"bands": "exclusive"}, "leave out bands", ("prevalence", 0.1)),
    ("hiv", "Incidence (%)|year,age,female,male|2000,15-49,0.4,0.4", {}, 'unit="percent"', ("values", 0.004)),
    ("hiv", "Per 1000, ages 15-49|year,female,male|2000,4,3|2001,4,3", {}, 'age="15-49", per=1000', ("values", 0.004)),
    ("hiv", "year,age,incidence|2000,15-49,4|2001,15-49,3", {}, "per=1000", ("values", 0.004)),
    ("hiv", "year,age,incidence,ART coverage|2000,15-49,4,30", {"per": 1000}, 'quantity="incidence"', ("values", 0.004)),
    ("hiv", "year,age,Incidence (%)|2000,15-49,4", {"per": 1000}, "leave out per", ("values", 0.04)),
    ("hiv", "year,age,incidence|2000,15-49,4%", {"per": 1000}, "leave out per", ("values", 0.04)),
    ("hiv", "year,age,incidence,unit|2000,15-49,4,%", {"per": 1000}, "leave out per", ("values", 0.04)),
    ("hiv", "year,age,Incidence (fraction)|2000,15-49,0.04", {"per": 1000}, "leave out per", ("values", 0.04)),
    ("hiv", "Incidence in percent|year,age,female,male|2000,15-49,4,3", {"per": 1000}, None, ("values", 0.04)),
    ("hiv", "year,age,ART coverage|2000,15-49,40", {"per": 1000}, None, ("values", 0.4)),
    ("hiv", "year,age,Incidence per 1000|2000,15-49,4", {"unit": "percent"}, "leave out unit", ("values", 0.004)),
    ("hiv", "year,age,incidence|2000,15-49,4", {"unit": "percent", "per": 1000}, "leave out unit", ("values", 0.004)),
    ("hiv", "HIV prevalence|year,age,female,male|2000,15-49,4,3", {"per": 1000}, 'ignore=["title"]', ("values", 0.004)),
    ("hiv", "year,age,female,male|2000,15-24,,3|2000,25-49,2,3", {"per": 1000}, "skip_missing=True", ("values", 0)),
    ("life_table", "Death rates per 1000|age,female,male|0,0.9,0.9|1,0.2,0.2", {}, 'quantity="mx", per=1000', ("mortality", 9e-4)),
    ("life_table", "Risk of death (qx), girls|x,2001/03,2011/13|0,0.2,0.1|1,1,1", {}, 'quantity="qx", keep={"year": "2011/13"}, sex="female"', ("mortality", -np.log(0.9))),
    ("life_table", "age,mx|0,8.1|1,0.9|5,0.3", {}, "per=1000", ("mortality", 0.0081)),
    ("life_table", "age,mx (%)|0,4|1,0.2", {"unit": "fraction"}, "leave out unit", ("mortality", 0.04)),
    ("life_table", "age,qx|0,0.1|1,0.02|5,1", {"columns": {"mx": "qx"}}, "leave out columns", ("mortality", -np.log(0.9))),
    ("life_table", "age,mx|0,0.04|1,0.02|5,0.1", {"columns": {"qx": "mx"}}, "leave out columns", ("mortality", 0.04)),
    ("life_table", "age,Force,Exposed|0,0.02,900|1,0.01,800", {}, 'columns={"mx": "Force"}', ("mortality", 0.02)),
    ("population", "Female population|age,n|0,5|5,5", {}, 'sex="female"', ("people", 5)),
    ("population", "age,women,men|0,1.5,1|5,5,5|Figures are in millions.", {}, "scale=1000000", ("people", 1.5e6)),
    ("population", "Bevölkerung in 1 000|Alter;Frauen;Männer|unter 15;1,5;1|15 und älter;5;5", {}, "scale=1000", ("people", 1500)),
    ("population", "LocID,Time,Age,PopMale,PopFemale|9,2021,0,1.25,1.5", {}, "scale=1000", ("people", 1500)),
    ("population", "LocID,Time,AgeGrp,PopMale,PopFemale|9,2021,0,1250,1500", {}, "scale=1000", ("people", 1.5e6)),
    ("population", "Unit: 10000 persons|age,women,men|0,3,1|5,5,5", {}, "scale=10000", ("people", 3e4)),
    ("population", "Deaths by age|age,women,men|0,3,1|5,5,5", {}, 'ignore=["title"]', ("people", 3)),
    ("population", "Percent distribution|age,male,female|0-49,40,41|50+,9,10", {}, 'ignore=["title"]', ("people", 41)),
    ("population", "age,Male ('000),Female ('000)|0-49,4,4|50+,2,2", {"scale": 1e6}, "leave out scale", ("people", 4000)),
    ("population", "age,population,unit|0-49,4,thousands|50+,2,thousands", {"scale": 1}, "leave out scale", ("people", 2000)),
    ("population", "age,population|0-49,4|50+,2", {"unit": "percent"}, "leave out unit", ("people", 2)),
    ("population", "sexo,edad,n|M,0,5|M,5,5", {}, 'sexes={"female": "M"}', ("people", 5)),
    ("population", "sex,age,n|1,0,5|2,0,7", {}, 'sexes={"male": 1, "female": 2}', ("people", 7)),
    ("population", "age,2016,2021|0,1,2|5,1,2", {}, 'keep={"year": 2021}', ("people", 1)),
    ("population", "Variant,age,n|Low,0,2|High,0,4", {}, 'keep={"Variant": "Low"}', ("people", 1)),
    ("population", "sex,Infants,1-4,5+|F,4,5,6", {}, 'ignore=["Infants"]', ("people", 5)),
    ("population", "age,n|0,4|5,5|10 years of age and over,", {}, "skip_missing=True", ("people", 2)),
    ("population", "age,n|0-4,4|5+,5|Not stated,1", {}, 'drop={"age": ["Not stated"]}', ("people", 2)),
    ("coverage", "year,coverage|2020,40|2021,50", {}, 'unit="percent"', ("female", 0.4)),
    ("coverage", "Coverage (%)|year,coverage|2019,0.5", {}, 'unit="percent"', ("female", 0.005)),
    ("coverage", "year,coverage,unit|2019,0.5,%", {"unit": "fraction"}, "leave out unit", ("female", 0.005)),
    ("coverage", "HPV coverage among boys|year,coverage|2020,40%", {}, 'group="male"', ("male", 0.4)),
    ("coverage", "HPV coverage, girls and boys|year,coverage|2020,40%", {}, 'group="male"', ("male", 0.4)),
    ("coverage", "year,cohort,coverage|2020,Boys,40%", {}, 'columns={"sex": "cohort"}', ("male", 0.4)),
    ("coverage", "Couverture HPV, première dose|année,couverture|2020,40%", {}, 'dose="first"', ("female", 0.4)),
    ("coverage", "year,dose,coverage|2020,1,40%", {}, 'dose="first"', ("female", 0.4)),
    ("coverage", "year,population,coverage|2020,Males 13-17,40%", {}, 'group="male"', ("male", 0.4)),
    ("population", "age,Kvinnor,men|0,3,1|5,5,5", {}, 'columns={"female": "Kvinnor"}', ("people", 3)),
    ("coverage", "year,coverage|2020,40%|2022,60%", {}, 'gaps="zero"', ("female", 0.4)),
    ("observations", "indicator,age,value|Tumours found,30-34,12", {"quantity": "cancer_cases"}, 'ignore=["indicator"]', ("cancer_cases", 12)),
    ("population", "HIV prevalence|age,women,men|0,3,1|5,5,5", {}, 'ignore=["title"]', ("people", 3)),
    ("hiv", "Aged 15-24|year,incidence|2000,0.004", {"age": "15-49"}, 'age="15-24"', ("values", 0.004)),
    ("coverage", "Measles|year,coverage|2020,40%", {}, 'ignore=["title"]', ("female", 0.4)),
]  # fmt: skip


@pytest.mark.parametrize(("reader", "text", "options", "line", "expected"), REFUSALS)
def test_the_line_that_a_refusal_prints_works(
    file, followed, reader, text, options, line, expected
):
    assert first(followed(getattr(hpv, f"read_{reader}"), file(text), line, **options)) == expected


@pytest.mark.parametrize(("reader", "text", "options", "line", "expected"), REFUSALS)
def test_and_so_does_the_line_for_a_scenario(file, reader, text, options, line, expected):
    files = Files(file(text).parent)

    def read(keys):
        keys = {"file": "table.csv"} | keys
        if reader == "observations":
            return files._read(readings.OBSERVATIONS, sections.DataFile(**keys))
        if reader == "coverage":
            return files.coverage(sections.CoverageFile(**keys), None).programme
        if reader == "hiv":
            # In a scenario, the key says which it is.
            kind = "treatment" if "incidence" not in text.lower() and "ART" in text else "incidence"
            return files._read(readings.HIV, sections.HivFile(**keys), quantity=kind)
        section = getattr(sections.Demography(**{reader: keys}), reader)
        return files._read(getattr(readings, reader.upper()), section)

    if reader == "hiv" and "quantity" in (line or ""):
        assert first(read(options)) == expected
        return
    with pytest.raises(hpv.InputError) as refusal:
        read(options)
    advice = re.search(r", (leave out \w+|add `[^`]*`)( and add `[^`]*`)?\.", str(refusal.value))[0]
    added = tomllib.loads(f"line = {{ {''.join(re.findall('`(.*)`', advice))} }}")["line"]
    kept = {name: value for name, value in options.items() if f"leave out {name}" not in advice}
    assert first(read(kept | added)) == expected


def test_a_count_whose_person_years_are_of_other_people_is_no_rate(file):
    with pytest.raises(hpv.InputError, match="no column for the person-years"):
        hpv.read_observations(file("age,Deaths 2019,Person-years 2020|30-34,12,50000"))


def test_a_scenario_is_told_where_the_line_goes(file):
    file("Infection among boys|positive,tested|9,100", "survey.csv")
    text = 'model = "two-sex"|[calibrate]|fit = "beta_mf"|data = '
    with pytest.raises(hpv.InputError, match=r'add `sex = "male"`.*as { file = "survey.csv", \.'):
        Study(file(text + '"survey.csv"', "s.toml"))
    study = Study(file(text + '{ file = "survey.csv", sex = "male" }', "s.toml"))
    assert first(study.data) == ("prevalence male", 0.09)


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        ("observations", "year,quarter,cases|2020,Q1,12", "part of a year"),
        ("observations", "age,Incidence (%),se|30-34,0.02,0.01", "no column for a count, rate"),
        ("observations", "age,Deaths (all causes)|30-34,120", "no column for a count, rate"),
        ("observations", "age,HIV prevalence (%),n|30-34,3,100", "no column for a count, rate"),
        ("observations", "pathogen,positive,tested|HIV,3,100", "says 'hiv'"),
        ("observations", "age,Breast cancer cases|30-34,3", "says 'breast'"),
        ("observations", "ICD-10,age,cases|C50,30-34,50", "not invasive cervical"),
        ("observations", "measure,metric,val|YLLs,Number,800", "is not a count, rate"),
        ("observations", "measure_id,age_id,metric_id,val|1,15,1,80", "without its name"),
        ("projection", "year,women,men|2020,4,3|2030,5,4", "no column for age"),
        ("hiv", "year,age,ART (thousands)|2000,15-49,40", "no column for HIV's incidence"),
        ("hiv", "year,age,measure,value|2000,15-49,Deaths,0.01", "is not HIV's incidence"),
        ("population", "age,deaths|0-49,4|50+,2", "no column for the number of people"),
        (
            "population",
            "age,measure,population|0-49,Deaths,4",
            "no column for the number of people",
        ),
        ("coverage", "year,vaccine,coverage|2020,MMR,40%", "says 'mmr'"),
        ("coverage", "year,Screening coverage|2020,40%", "says 'screening'"),
    ],
)
def test_no_line_is_offered_for_numbers_of_another_thing(file, reader, text, message):
    with pytest.raises(hpv.InputError, match=message) as refusal:
        getattr(hpv, f"read_{reader}")(file(text))
    assert "`" not in str(refusal.value)


def test_the_names_of_a_file_and_a_sheet_only_cause_refusals(file, followed, tmp_path):
    data = followed(hpv.read_observations, file("age,cases|30-34,12", "deces.csv"))
    assert first(data) == ("cancer_deaths", 12)
    for name in ("women.csv", "PopulationFemale.csv", "mujeres2020.csv", "popF.csv"):
        people = followed(hpv.read_population, file("age,n|0,4|5,6", name), 'sex="female"')
        assert first(people) == ("people", 4)
    frame = pd.DataFrame({"age": ["30-34"], "cases": [12]})
    frame.to_excel(tmp_path / "book.xlsx", sheet_name="Mortality", index=False)
    assert first(followed(hpv.read_observations, tmp_path / "book.xlsx")) == ("cancer_deaths", 12)


def test_a_point_in_a_workbook_s_text_may_part_thousands(followed, tmp_path):
    pd.DataFrame({"age": ["0+"], "women": ["2.344"]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert first(followed(hpv.read_population, tmp_path / "a.xlsx")) == ("people", 2344)


def test_a_row_that_equals_the_sum_of_the_others_is_no_total(file):
    data = hpv.read_observations(file("age,type,cases|20,total,3|25,total,5|30,total,8"))
    assert [row.value for row in data.rows] == [3, 5, 8]


def test_an_age_left_out_of_a_projection_still_ends_the_one_before(file):
    text = "age,2020,2030|0,8,10|5,6,8|10,4,2"
    found = hpv.read_projection(file(text), drop={"age": 10})
    assert found.edges.tolist() == [0, 5, 10]
    assert found.people["female"].tolist() == [[4, 3], [5, 4]]


def test_several_years_are_as_precise_as_their_total(file):
    (row,) = hpv.read_observations(file("age,Cases (2018-2022)|30-34,400"), years=5).rows
    assert (row.observed, row.size) == pytest.approx((80, 4))


def test_labels_are_found_under_longer_headings(file):
    text = "Year of diagnosis,Sex of patient,Age at diagnosis,Site,Cases|2019,F,30-34,Cervix,12"
    (row,) = hpv.read_observations(file(text)).rows
    assert (row.year, row.selection.group, row.selection.band) == (2019, "female", (30, 35))


@pytest.mark.parametrize(
    "date",
    ["2014-06-15", "15/06/2014", "6/15/2014", "15.06.2014", "June 15 2014", "15-Jun-2014", "2014-06-15T00:00:00Z", "2014/15", "2014.0", "2 014"],
)  # fmt: skip
def test_each_spelling_of_a_date_gives_its_year(file, date):
    assert hpv.read_observations(file(f"date,positive,tested|{date},1,9")).rows[0].year == 2014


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
    assert headings.unit_of(headings.UNIT.search(headings.lowered(words)))[:2] == (size, per)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,age,Incidence (%)|2000,15-49,0.4", {"per": 100}),
        ("year,age,incidence,unit|2000,15-49,4,per 1000", {}),
        ("year,age,indicator,value|2000,15-49,New infections per 1000,4", {}),
        ("Año,Edad,Incidencia (/1000)|2000,15-49,4", {}),
        ("year,HIV incidence per 1000 (ages 15-49)|2000,<8", {}),
    ],
)
def test_hiv_s_unit_is_read_from_a_heading_or_a_column(file, text, options):
    np.testing.assert_allclose(hpv.read_hiv(file(text), **options).values["female"], [[0.004]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,mx|0,0.09|1,0.02", {"unit": "percent"}),
        ("Under-five mortality rate 45 per 1000|age,mx|0,0.0009|1,0.0002", {"ignore": "title"}),
        ("age,mx,unit|0,0.0009,Number|1,0.0002,Number", {}),
        ("age,1000mx|0,0.9|1,0.2", {}),
        ("age,mx (x 1000)|0,0.9|1,0.2", {}),
        ("age,mx,unit|0,0.9,‰|1,0.2,‰", {}),
    ],
)
def test_a_life_table_s_unit_is_read_from_a_heading_or_a_column(file, text, options):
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
    ("text", "group"),
    [
        ("year,dose,coverage|2020,2,40%", "female"),
        ("School year,Boys dose 1 (%),Boys dose 2 (%)|2020/21,70,40", "male"),
        ("year,vaccine,coverage|2020,MMR,90%|2020,HPV,40%", "female"),
        ('year,dose,coverage|2020,"Final dose, males",40%', "male"),
    ],
)
def test_coverage_is_of_whom_and_of_the_dose_that_its_cells_say(file, text, group):
    assert first(hpv.read_coverage(file(text))) == (group, 0.4)
