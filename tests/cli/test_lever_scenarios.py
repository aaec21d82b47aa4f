"""Interventions, HIV and unknowns as a scenario writes them."""
# ruff: noqa: E501

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.scenario.study import Study
from tests.cli.test_commands import command  # noqa: F401

SCENARIO = """
model = "lifecourse"
preset = "duration"
parameters = { start_year = 1990, steps_per_year = 1 }
hiv.incidence = { file = "hiv.csv", per = 1000 }
uncertain.efficacy_one_dose = { distribution = "uniform", interval = [0.6, 0.8] }
simulate = { years = 5, members = 2 }
history.vaccination = { coverage = 0.5, ages = 9, start = 1988, stop = 1990 }
[vaccination]
coverage = { male = 0.2 }
Vaccination = [{ coverage = { 1990 = 0.4, 1992 = 0.8 }, ages = 9, doses = 1, product = "Nonavalent" }]
screening = { coverage = 0.7, ages = "25-49", every = 3, only = "HIV", triage = "VIA", price = 9 }
"""
HIV = "Year,Age,Female,Male\n1985,15-24,10,5\n1985,25-49,4,6\n1990,15-24,30,15\n1990,25-49,12,18\n"


def test_a_scenario_runs_and_its_stored_programme_runs_again(command):  # noqa: F811
    Path("hiv.csv").write_text(HIV)
    Path("s.toml").write_text(SCENARIO)
    status, shown, _ = command("check", "s.toml")
    assert status == 0 and "with HIV aged 25 to 49 every 3" in " ".join(shown.split())
    stored = hpv.run("s.toml", out="out")
    assert stored.succeeded and stored.summary["simulate"]["tests"] > 0
    again = hpv.load("out")
    efficacy = np.sort([member.efficacy_one_dose for member in again.ensemble])
    np.testing.assert_allclose(efficacy, np.linspace(0.6, 0.8, 200), atol=1.1e-3)
    run = hpv.simulate(again.ensemble.thinned(2), again.programme, years=5)
    for name in ("doses", "tests", "cancers_hiv", "infections"):
        assert run.band(name)[0][-1] == pytest.approx(stored.summary["simulate"][name], rel=1e-12)
    assert "screen 70% of women with HIV aged 25 to 49" in Path("out/report.html").read_text()


def test_a_plan_costs_and_averts_the_same_by_group_or_by_age(tmp_path):
    (tmp_path / "past.csv").write_text("year,coverage\n2023,0.3\n2024,0.6\n")
    (tmp_path / "s.toml").write_text("""
model = "lifecourse"
parameters = { vaccine = "nonavalent", steps_per_year = 1 }
cost = { price = 11, doses_per_person = { male = 3 } }
history = { data = "past.csv", vaccination.product = "bivalent" }
strategies.Group.carry_on = true
strategies.Age.vaccination.coverage = 0.6
economics.years = 20
""")
    summary = hpv.run(tmp_path / "s.toml").summary
    group, age = (summary["economics"]["strategies"][name] for name in ("Group", "Age"))
    assert group["vaccination_cost"] > 0 and not summary["cautions"]
    for figure in ("vaccination_cost", "averted"):
        assert age[figure] == pytest.approx(group[figure], rel=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vaccination.screening = { coverage = 70, ages = 35 }", r"\[vaccination\]: screening: cov"),
        ("vaccination.screening = { coverage = 0.7, age = 35 }", "Did you mean 'ages'"),
        ("vaccination = { start = 3, treatment.coverage = 1 }", "Put start inside"),
        ("vaccination.vaccination = { ages = 9 }", "'coverage' is missing"),
        ("history.carry_on = true", "put it inside data"),
        ("strategies.A = { carry_on = true, start = 2 }", "Put start in a table of its own"),
        ("uncertain.efficacy = { distribution = 'normal', mean = 9, sd = 0.1 }", "Move its prior"),
        ("[optimise]\nyears = 5\nminimise = 'dalys'\nchoose.A.screening = { coverage = 1, ages = '30-49' }", "choose.A, screening: Say how"),
    ],
)  # fmt: skip
def test_a_slip_names_its_place(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(f'model = "lifecourse"\n{text}')
    with pytest.raises(hpv.InputError, match=message):
        Study(tmp_path / "s.toml")


def test_hiv_is_read_long_or_wide_in_any_unit(tmp_path):
    (tmp_path / "long.csv").write_text(HIV)
    long = hpv.read_hiv(tmp_path / "long.csv", per=1000)
    np.testing.assert_allclose(long.values["female"], [[0.01, 0.004], [0.03, 0.012]])
    wide = {
        sex: pd.DataFrame(
            {"age": ["15-24", "25-49"]}
            | {
                y: [f"{100 * v:g}%" for v in row]
                for y, row in zip(("1985", "1990"), own, strict=True)
            }
        )
        for sex, own in long.values.items()
    }
    rows = pd.read_csv(tmp_path / "long.csv").melt(["Year", "Age"], var_name="sex")
    for other in (wide, rows.rename(columns={"value": "Incidence per 1,000"})):
        found = hpv.read_hiv(other)
        np.testing.assert_allclose(found.values["male"], long.values["male"])
        assert found.edges.tolist() == [15, 25, 50]
    with pytest.raises(hpv.InputError, match="row 2"):
        hpv.read_hiv(tmp_path / "long.csv", per=5)
