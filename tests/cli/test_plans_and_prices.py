"""Plans, products and prices as a scenario writes them, and as its results give them back."""

from pathlib import Path

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.scenario.study import Study
from tests.cli.test_commands import command  # noqa: F401

pytestmark = pytest.mark.usefixtures("quiet")
PRODUCTS = """
model = "lifecourse"
parameters.steps_per_year = 1
cost = { price = 6, doses_per_person = 2 }
vaccines.Eleven = { types = ["hpv16", "hpv18", "hi5", "ohr"], efficacy = [0.8, 0.9], price = 12 }
[tests.Swab]
positivity = { uninfected = 0.02, infected = 0.8, cin2 = 0.9, cin3 = 0.9, cancer = 0.9 }
price = 8
[strategies.Group]
coverage.female = 0.8
changes = { routine_age = 18, Vaccine = "eleven" }
[strategies.Age]
vaccination.coverage = 0.8
[strategies.Swabs]
screening = { coverage = 0.5, ages = 35, test = "swab" }
[simulate]
years = 5
strategy = "Group"
[economics]
years = 5
lifetime = false
changes.Age = { routine_age = 18, vaccine = "Eleven" }
"""


def test_own_products_and_changes_are_shown_run_and_stored(command):  # noqa: F811
    Path("s.toml").write_text(PRODUCTS)
    shown = " ".join(command("check", "s.toml")[1].split())
    assert "Swab 8 the price of Swab" in shown
    assert "14 the price of Eleven + delivery_cost" in shown
    summary = hpv.run("s.toml", out="out").summary
    group, age = (summary["economics"]["strategies"][name] for name in ("Group", "Age"))
    for figure in ("vaccination_cost", "averted"):
        assert age[figure] == pytest.approx(group[figure], rel=1e-9)
    assert "The price of each item" in Path("out/report.html").read_text()
    run = hpv.load("out")
    again = hpv.simulate(run, run, years=5, cost=run.cost)
    for name in ("doses", "infections", "care_cost"):
        assert again.total(name) == pytest.approx(summary["simulate"][name], rel=1e-9)
    assert again.total("intervention_cost") == pytest.approx(2 * 14 * float(again.doses))
    plans = {"No further action": hpv.Programme()} | run.strategies
    found = hpv.cost_effectiveness(run, plans, years=5, lifetime=False, cost=run.cost)
    stored = summary["economics"]["strategies"]
    assert list(found.averted.values()) == pytest.approx(
        [own["averted"] for own in stored.values()]
    )


def test_a_loaded_run_has_the_plan_that_it_recommended(tmp_path):
    (tmp_path / "s.toml").write_text("""
model = "two-sex"
strategies.Useless = { coverage.male = 0.9, changes.efficacy = 0 }
strategies.Girls.coverage.female = 0.7
strategies.Half.coverage.female = 0.1
simulate = { years = 15, strategy = "Useless" }
economics = { years = 15, willingness_to_pay = 30 }
""")
    hpv.run(tmp_path / "s.toml", out=tmp_path / "out")
    run = hpv.load(tmp_path / "out")
    ends = [run.summary["simulate"][f"{end}_prevalence"]["total"] for end in ("initial", "final")]
    assert ends[1] == pytest.approx(ends[0], rel=1e-6)
    np.testing.assert_allclose(run.programme.standing(run.model).coverage, [0.7, 0])
    assert "below" in run.report and "Half" in run.strategies


@pytest.mark.parametrize(
    ("text", "expected"),
    [("", "duration"), ("format = 1", "constant"), ("parameters.invasion = 0.03", "constant")],
)
def test_a_scenario_keeps_the_history_that_it_was_written_for(tmp_path, text, expected):
    (tmp_path / "s.toml").write_text(f'model = "lifecourse"\n{text}')
    assert Study(tmp_path / "s.toml").model.natural_history == expected


TWO_SEX, LIFECOURSE = 'model = "two-sex"\n', 'model = "lifecourse"\n'
NONAVALENT = LIFECOURSE + 'parameters.vaccine = "nonavalent"\n'
FIT = 'calibrate = { data = "survey.csv", fit = "beta_mf"'


@pytest.mark.parametrize(
    ("text", "message", "mended"),
    [
        (
            TWO_SEX + "history = { coverage.female = 0.5, start = -9, stop = 0 }\n" + FIT + " }",
            "Give start_year",
            ('"beta_mf"', '"beta_mf", start_year = 2024'),
        ),
        (
            NONAVALENT + "history = { coverage.female = 0.5, start = -9, stop = 0 }",
            "name no product",
            ("stop = 0", 'stop = 0, vaccination.product = "bivalent"'),
        ),
        (
            NONAVALENT + "history.vaccination = { coverage = 0.5, start = 2015, stop = 2025 }",
            "name no product",
            ("stop = 2025", 'stop = 2025, product = "quadrivalent"'),
        ),
        (
            LIFECOURSE + 'history.data = { file = "past.csv" }',
            "Did vaccination go on",
            ('.csv"', '.csv", carry_on = false'),
        ),
        (
            LIFECOURSE + 'history = { stop = 0, data = { file = "past.csv" } }',
            "Did vaccination go on",
            ('.csv"', '.csv", carry_on = true'),
        ),
        (
            LIFECOURSE + "parameters.start_year = 2021\n"
            'history.data = { file = "past.csv", start_year = 2020 }',
            "Keep one",
            ("2020", "2021"),
        ),
        (
            LIFECOURSE
            + "cost.price = 9\nvaccination.coverage.male = 1\nparameters.delivery_cost = 4",
            "another in delivery_cost",
            ("cost.price = 9", ""),
        ),
        (
            LIFECOURSE + "cost.price = 9\nvaccination.vaccination = { coverage = 0.5, price = 3 }",
            "two prices",
            (", price = 3", ""),
        ),
        (
            LIFECOURSE
            + 'cost.price = 99\nvaccination = { coverage.male = 1, changes.vaccine = "nonavalent"}',
            r"Set vaccine_prices\[nonavalent\]",
            ("cost.price", 'parameters."vaccine_prices[nonavalent]" = 80\ncost.price'),
        ),
    ],
)
def test_an_open_question_is_refused_and_its_answer_works(tmp_path, text, message, mended):
    (tmp_path / "survey.csv").write_text("group,year,positive,tested\nfemale,2024,90,2000\n")
    (tmp_path / "past.csv").write_text("year,coverage\n2019,0.3\n2020,0.6\n")
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(hpv.InputError, match=message):
        Study(tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text(text.replace(*mended))
    Study(tmp_path / "s.toml")
