"""A country's scenario after a user has edited it. Nothing is fitted."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def edited():
    """Kenya's study, with each pattern in its scenario replaced and any files rewritten."""
    written = {p: p.read_text() for p in hpv.write_country("KEN").parent.rglob("*") if p.is_file()}

    def study(changes=None, **files):
        texts = written | {Path(f"kenya/data/{name}.csv"): text for name, text in files.items()}
        scenario = Path("kenya/scenario.toml")
        for pattern, new in (changes or {}).items():
            texts[scenario], count = re.subn(f"(?m){pattern}", new, texts[scenario])
            assert count, pattern
        for path, text in texts.items():
            path.write_text(text)
        return Study(scenario)

    return study


def prices(study, heading="vaccination"):
    """Of each thing that the optimum may give, in the order of the choices."""
    lines = study.price_lines(study.model)["Optimum"]
    return [line.price for line in lines if line.item.heading == heading]


def inputs(study):
    return {row.input: row for row in study.credits.inputs}


def yours(study):
    return [row.input for row in study.credits.inputs if row.level == "yours"]


def test_as_written_there_is_nothing_to_note(edited):
    study = edited()
    assert not study.notes() and not yours(study)
    assert prices(study) == [7, 7, 7, 10.5, 10.5]
    assert study.history_stops == 0 and study.carrying_on() == "Current coverage"


def test_a_price_is_edited_once(edited):
    study = edited({r"^vaccine_prices = \[\d+": "vaccine_prices = [6"})
    assert prices(study) == [10, 10, 10, 13.5, 13.5] and yours(study) == ["Price of a dose"]
    assert study.credits.doubts() == ["Still assumed: the worth of a DALY."]
    assert {
        line.price
        for line in study.price_lines(study.model)["90% of girls"]
        if line.item.heading == "vaccination"
    } == {10}
    study = edited({"^delivery_cost = 4": "delivery_cost = 5"})
    assert prices(study) == [8, 8, 8, 10.5, 10.5] and yours(study) == ["Price of a dose"]
    study = edited({'sex = "male"': 'sex = "male", price = 3, delivery = 1'})
    assert sorted(prices(study)) == [4, 7, 7, 10.5, 10.5] and not study.notes()
    with pytest.raises(hpv.InputError, match="two prices"):
        edited({r"^\[cost]": "[cost]\nprice = 9"})


@pytest.mark.parametrize(
    ("code", "doses", "tests"), [("KEN", [7, 29], [12, 14.4]), ("GBR", [100, 145], [60, 72])]
)
def test_another_product_or_test_is_priced_on_the_country_s_scale(code, doses, tests):
    scenario = hpv.write_country(code)
    rivals = """
[strategies.Usual]
vaccination = { coverage = 0.5, product = "bivalent" }
screening = { coverage = 0.5, ages = 35, test = "hpv" }
[strategies.Other]
vaccination = { coverage = 0.5, product = "nonavalent" }
screening = { coverage = 0.5, ages = 35, test = "cytology" }
"""
    scenario.write_text(scenario.read_text() + rivals)
    lines = (study := Study(scenario)).price_lines(study.model)
    for heading, expected in (("vaccination", doses), ("tests", tests)):
        found = [
            own.price for n in ("Usual", "Other") for own in lines[n] if own.item.heading == heading
        ]
        assert found == pytest.approx(expected)


def test_the_course_the_age_and_the_terms_are_each_edited_once(edited):
    study = edited(
        {
            "^vaccine_doses = 1": "vaccine_doses = 2",
            "^routine_age = 9": "routine_age = 12",
            "^willingness_to_pay = 1000": "willingness_to_pay = 200",
            "^discount = 0.03": "discount = 0.05",
            "^years = 20": "years = 30",
        }
    )
    girls = study.price_lines(study.model)["90% of girls"][0]
    assert (girls.item.doses, girls.price) == (2, 7)
    assert study.choices["Girls"].levers[0].service.ages == (12,)
    plan = study.scenario.optimise
    assert (plan.willingness_to_pay, plan.discount, plan.years) == (200, 0.05, 30)
    (past,) = study.history.levers
    assert (past.service.ages, past.service.doses) == ((9,), 1) and not study.notes()
    (note,) = edited({"^period = 20": "willingness_to_pay = 200\nperiod = 20"}).notes()
    assert "200 in [optimise] and 1000 in [economics]" in note


def test_past_doses_keep_their_product(edited):
    broader = {'^vaccine = "bivalent"': 'vaccine = "nonavalent"'}
    before, study = edited(), edited(broader)
    (past,), (as_written,) = study.history.parts, before.history.parts
    assert str(past.service.product) == "bivalent" and not study.notes()
    np.testing.assert_array_equal(past.edges, as_written.edges)
    np.testing.assert_allclose(past.values, as_written.values)
    with pytest.raises(hpv.InputError, match="name no product, and the model's is nonavalent"):
        edited(broader | {"^vaccination = { ages.*": ""})


def test_current_coverage_follows_the_file_and_fills_the_years_to_the_start(edited):
    study = edited(coverage="year,coverage\n2020,0.5\n2021,0.8\n")
    (past,), (current,) = study.history.parts, study.strategies["Current coverage"].parts
    assert past.edges.tolist() == [-5, -4, 0] and current.edges.tolist() == [0, np.inf]
    assert current.values.item() == past.values[-1, 0] == pytest.approx(0.8)
    assert "from 2022 to 2024, so its last, 80%, is taken to go on" in study.notes()[0]
    study = edited({"^start_year = 2025": "start_year = 2027"})
    assert study.history.periods_in_use().max() == 0 and "2025 to 2026" in study.notes()[0]
    assert edited({"^stop = 0": "stop = 2025"}).history_stops == 0
    study = edited({"^start_year = 2025": "start_year = 2023"})
    assert study.history.periods_in_use().max() == 0
    assert "from 2023 to 2024 is left out" in study.notes()[0]


def test_years_after_the_last_record_must_be_said_to_go_on_or_not(edited):
    by_15 = "year,antigen,coverage\n2023,15HPVC_F,70\n2024,15HPVC_F,80\n"
    with pytest.raises(hpv.InputError, match="no coverage after 2018, and time 0 is 2025"):
        edited({"carry_on = true }": "routine_age = 9 }"}, coverage=by_15)
    study = edited({"carry_on = true }": "routine_age = 9, carry_on = false }"}, coverage=by_15)
    assert "were 9 after 2018" in study.notes()[0] and study.history.periods_in_use().max() == -6
    table = pd.DataFrame({"year": [2020, 2021], "coverage": [0.5, 0.6]})
    with pytest.raises(hpv.InputError, match="no coverage after 2021"):
        hpv.read_coverage(table, start_year=2025)


def test_a_value_is_not_overruled_in_silence(edited):
    study = edited({r"^\[parameters]": "[parameters]\ncancer_cost = 20000"})
    assert study.model.cancer_cost == 20000 and list(study.uncertain) == ["efficacy_one_dose"]
    assert "prior in [uncertain] is not used" in study.notes()[0]
    cost = inputs(study)["Cost of a cancer"]
    assert (cost.level, cost.source, cost.terms) == ("yours", "not stated", "")
    (note,) = edited({r"^screening_coverage = [\d.]+": "screening_coverage = 0.6"}).notes()
    assert "only where the fit starts" in note


def test_sources_and_cautions_follow_the_edits(edited):
    study = edited()
    deaths = study.credits.summary()["deaths"]
    assert "Without [hiv]" in study.cautions()[0]
    study = edited(totals=f"quantity;count\r\ncancer_cases;60\r\ncancer_deaths;{deaths:.1f}\r\n")
    assert yours(study) == ["Incidence"] and "With 60 cases" in study.cautions()[0]
    assert inputs(study)["Incidence"].value == "changed in data/totals.csv"
    assert not edited({r"^# (\[hiv]|incidence|treatment)": r"\1"}).cautions()
    Path("kenya/mine.csv").write_text("age,prevalence\n20-64,0.06\n")
    assert yours(edited({"data/prevalence.csv": "mine.csv"})) == ["HPV prevalence in women"]


def test_check_shows_the_cautions_and_a_lost_table_of_sources_is_refused(edited, command):
    edited({"^start_year = 2025": "start_year = 2027"})
    code, said, _ = command("check", "kenya")
    assert code == 0 and "have HIV" in said and "is taken to go on" in said
    Path("kenya/data/sources.csv").unlink()
    code, _, errors = command("check", "kenya")
    assert code == 2 and "or remove country" in errors
