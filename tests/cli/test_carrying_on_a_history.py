"""What `carry_on` takes from a history of several parts, and what a course costs."""

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.scenario.study import Study

GIRLS = "coverage.female = 0.6, start = 2019, stop = 2025"


def study(tmp_path, *tables, model="lifecourse", format=2):
    history = ", ".join(f"{{ {table} }}" for table in tables)
    text = f'format = {format}\nmodel = "{model}"\nhistory = [{history}]\n'
    text += "strategies.Now.carry_on = true\n"
    (tmp_path / "s.toml").write_text(text)
    return Study(tmp_path / "s.toml")


def carried(found):
    """The coverage in the tenth year, by group or else by first age."""
    shares = {}
    for part in found.strategies["Now"].parts:
        assert part.edges[0] < 10 < part.edges[-1]
        (name,) = part.groups or part.service.ages[:1]
        shares[name] = shares.get(name, 0) + np.asarray(part.values).item()
    return shares


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ([GIRLS, "coverage.male = 0.3, start = 2022"], {"female": 0.6}),
        ([GIRLS, "coverage.male = 0.3, start = 2022, stop = 2027"], {"female": 0.6, "male": 0.3}),
        (
            [GIRLS, "coverage.female_10_14 = 0.5, start = 2025, stop = 2027, routine = false"],
            {"female": 0.6},
        ),
        (
            [GIRLS, "vaccination = { coverage = 0.5, ages = 14, year = 2024 }, routine = true"],
            {"female": 0.6, 14: 0.5},
        ),
        ([GIRLS, "vaccination = { coverage = 0.5, ages = 14, year = 2024 }"], {"female": 0.6}),
        ([GIRLS, "vaccination = { coverage = 0.5, ages = '10-14', year = 2024 }"], {"female": 0.6}),
        ([GIRLS, "coverage.female_10_14 = 0.5, start = 2019, stop = 2022"], {"female": 0.6}),
        ([f"vaccination = {{ coverage = 0.4, year = {y} }}" for y in (2023, 2024)], {9: 0.4}),
        ([GIRLS, "coverage.female = 0.1, start = 2022, stop = 2025"], {"female": 0.7}),
        ([GIRLS, "vaccination = { coverage = 0.8, ages = 12, start = 2025 }"], {}),
        (["coverage.female = 0.6, start = 2024, stop = 2025"], {"female": 0.6}),
        (["coverage.female_10_14 = 0.6, start = 2024, stop = 2025"], {}),
        (
            [
                "coverage.female = 0.3, start = 2019, stop = 2024",
                "coverage.female = 0.8, start = 2024, stop = 2025",
            ],
            {"female": 0.8},
        ),
        (
            [
                "vaccination = { coverage = 0.3, ages = 12, start = 2015, stop = 2024 }",
                "coverage.female = 0.8, start = 2024, stop = 2025",
            ],
            {"female": 0.8},
        ),
        (["vaccination = { coverage = 0.3, ages = '9-14', start = 2015, stop = 2025 }"], {9: 0.3}),
    ],
)
def test_each_routine_is_carried_on_and_no_campaign(tmp_path, tables, expected):
    found = study(tmp_path, *tables)
    assert carried(found) == pytest.approx(expected) and not found.notes()


@pytest.mark.parametrize(
    "table",
    [
        "coverage.female_10_14 = 0.5, start = 2025, stop = 2027",
        "vaccination = { coverage = 0.5, ages = 14, start = 2024, stop = 2025 }",
    ],
)
def test_what_could_be_a_campaign_beside_a_routine_must_say_which(tmp_path, table):
    with pytest.raises(hpv.InputError, match="could be a routine or a campaign"):
        study(tmp_path, GIRLS, table)


@pytest.mark.parametrize(("start", "more"), [(2023, {}), (2019, {"female_10_14": 0.5})])
def test_format_1_tells_them_apart_by_their_years_as_it_did(tmp_path, start, more):
    table = f"coverage.female_10_14 = 0.5, start = {start}, stop = 2025"
    assert carried(study(tmp_path, GIRLS, table, format=1)) == {"female": 0.6} | more


def test_records_that_end_sooner_are_noted(tmp_path):
    lapsed = study(tmp_path, GIRLS, "coverage.male = 0.3, start = 2015, stop = 2019")
    assert carried(lapsed) == pytest.approx({"female": 0.6})
    assert "leaves out the male vaccination" in lapsed.notes()[0]
    older = study(tmp_path, GIRLS.replace("2025", "2023"), "coverage.male = 0.3, start = 2022")
    assert carried(older) == pytest.approx({"female": 0.6})
    assert "no vaccination of girls" in older.notes()[0]


def test_a_model_without_ages_carries_on_each_group(tmp_path):
    tables = "coverage.female = 0.5, stop = 1", "coverage.male = 0.2, stop = 4"
    found = study(tmp_path, *tables, model="two-sex")
    assert carried(found) == pytest.approx({"female": 0.5, "male": 0.2})


def costs(tmp_path, cost):
    (tmp_path / "s.toml").write_text(f"""
model = "lifecourse"
parameters.steps_per_year = 1
cost = {{ {cost} }}
strategies.Group.coverage.female = 0.6
strategies.Stated.vaccination = {{ coverage = 0.6, doses = 2 }}
strategies.Short.coverage.female = 0.6
strategies.Age.vaccination.coverage = 0.6
economics = {{ years = 5, changes = {{ Short.vaccine_doses = 1, Age.vaccine_doses = 1 }} }}
""")
    summary = hpv.run(tmp_path / "s.toml").summary
    found = {n: own["vaccination_cost"] for n, own in summary["economics"]["strategies"].items()}
    return {name: own / found["Group"] for name, own in found.items()}, str(summary["cautions"])


@pytest.mark.usefixtures("quiet")
def test_a_course_costs_the_same_however_it_is_written(tmp_path):
    for cost in ("price = 5, doses_per_person = 2", "price = 10"):
        found, cautions = costs(tmp_path, cost)
        assert [found[name] for name in ("Stated", "Short", "Age")] == pytest.approx([1, 0.5, 0.5])
        assert "course" not in cautions
