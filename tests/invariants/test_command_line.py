"""A scenario file gives what the same calls give in Python."""

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.scenario.study import Study
from tests.two_sex_reference import replay

pytestmark = pytest.mark.usefixtures("quiet")
GIRLS, BOYS = 340_998, 387_463
constant = hpv.Programme.constant


@pytest.fixture
def scenario(tmp_path):
    def write(text, model="two-sex", **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "s.toml").write_text(f'model = "{model}"\n{text}')
        return tmp_path / "s.toml"

    return write


@pytest.mark.parametrize(
    ("timing", "first_years"),
    [
        ({}, 100_000),
        ({"start": -10, "stop": 0}, 100_000),
        ({"start": -10}, 100_000),
        ({"stop": 3}, 0.2 * BOYS),
    ],
)
def test_history_stays_under_an_allocation_and_counts_against_it(
    scenario, guangxi, timing, first_years
):
    keys = "".join(f"{key} = {value}\n" for key, value in timing.items())
    run = hpv.run(
        scenario(
            f"[history]\ncoverage = {{ male = 0.2 }}\n{keys}"
            "[allocate]\ndoses = 100_000\n[simulate]\nyears = 6"
        )
    )
    # R0 falls most when one sex has it all: girls, unless boys have a head start that lasts.
    coverage = [100_000 / GIRLS, 0] if "stop" in timing else [0, 100_000 / BOYS]
    assert list(run.summary["allocate"]["coverage"].values()) == pytest.approx(coverage)
    best = hpv.allocate(guangxi, doses=100_000, programme=constant(male=0.2, **timing))
    replayed = hpv.simulate(guangxi, best, years=6)
    yearly = np.diff(replayed.series("doses")[::4])
    np.testing.assert_allclose(yearly, [first_years] * 3 + [100_000] * 3, rtol=1e-6)
    for name in ("doses", "initial_prevalence", "final_prevalence"):
        assert run.summary["simulate"][name] == pytest.approx(replayed.summary()[name])


def test_a_survey_is_fitted_under_the_history_at_its_own_date(scenario, guangxi):
    truth = guangxi.replace(beta_mf=3.5)
    seen = replay(truth, [-14, -4, 0], [(0.8, 0)] * 2)[0][1:, 0]
    survey = "".join(
        f"female,{year},{1e6 * p},1e6\n" for year, p in zip((2016, 2020), seen, strict=True)
    )
    run = hpv.run(
        scenario(
            '[history]\ndata = "coverage.csv"\n'
            '[calibrate]\ndata = "survey.csv"\nfit = "beta_mf"\nstart_year = 2020\nstarts = 1',
            survey=f"group,year,positive,tested\n{survey}",
            coverage="year,coverage\n" + "".join(f"{year},0.8\n" for year in range(2006, 2020)),
        )
    )
    assert run.summary["parameters"]["beta_mf"] == pytest.approx(3.5, rel=1e-4)


def test_data_that_cannot_be_put_under_the_history_are_noted_or_refused(scenario):
    text = "[history]\ncoverage = { female = 0.8 }\nstart = -5\n"
    text += '[calibrate]\ndata = "survey.csv"\nfit = "beta_mf"'
    undated = Study(scenario(text, survey="positive,tested\n5,100\n"))
    assert "Data with no year" in undated.notes()[0]
    with pytest.raises(hpv.InputError, match=r"such as 2020\. Give start_year"):
        Study(scenario(text, survey="year,positive,tested\n2020,5,100\n"))


def test_economics_keeps_its_comparator_and_dates_each_change(scenario, guangxi):
    run = hpv.run(
        scenario(
            "[history]\ncoverage = { female = 0.5 }\nstart = -8\nstop = 2\n"
            '[strategies."No further vaccination"]\ncoverage = { male = 0.4 }\nstart = 2\n'
            "[strategies.Weaker]\ncoverage = { female = 0 }\nstart = 2\n"
            "[economics]\nyears = 10\n[economics.changes.Weaker]\nefficacy = 0.1"
        )
    )
    found = run.summary["economics"]["strategies"]
    assert list(found) == ["No further vaccination (built in)", "No further vaccination", "Weaker"]
    history = constant(female=0.5, start=-8, stop=2)
    by_hand = {
        "Nothing": history,
        "Boys": history + constant(male=0.4, start=2),
        "Weaker": (history + constant(female=0, start=2), {"efficacy": 0.1}),
    }
    averted = list(hpv.cost_effectiveness(guangxi, by_hand, years=10).averted.values())
    assert [row["averted"] for row in found.values()] == pytest.approx(averted, abs=1e-3)
    assert averted[1] > 1000 and averted[2] == pytest.approx(0, abs=1e-3)


def test_a_schedule_is_the_same_and_is_appraised_with_its_history_once(scenario, guangxi):
    run = hpv.run(
        scenario(
            "[history]\ncoverage = { female = 0.3 }\nstart = -5\n"
            '[optimise]\nyears = 8\nperiod = 4\nminimise = "infections"\nyearly_doses = 200_000\n'
            "[economics]\nyears = 8\ndiscount = 0"
        )
    )
    schedule = hpv.optimise(
        guangxi, years=8, period=4, minimise="infections", yearly_doses=200_000,
        programme=constant(female=0.3, start=-5),
    )  # fmt: skip
    assert run.summary["optimise"]["objective"] == pytest.approx(schedule.objective)
    spent = run.summary["economics"]["strategies"]["Optimum"]["vaccination_cost"]
    assert spent == pytest.approx(schedule.doses) == pytest.approx(8 * 200_000, rel=1e-3)


def test_a_country_counts_years_alike_in_its_model_history_and_data(scenario):
    def study(options):
        return Study(
            scenario(
                f'[history]\ndata = {{ file = "coverage.csv"{options} }}\n'
                '[calibrate]\ndata = "survey.csv"\nfit = "beta_mf"\nstart_year = 2020',
                model="lifecourse",
                survey="year,positive,tested\n2018,5,100\n",
                coverage="year,coverage\n2010,0.5\n2011,0.6\n",
            )
        )

    with pytest.raises(hpv.InputError, match="no coverage after 2011, and time 0 is 2020"):
        study("")
    stopped = study(", carry_on = false")
    model, past = stopped.model, stopped.data.rows[0].programme
    assert model.start_year == 2020
    assert [past.uptake(model, t).coverage[0] for t in (-9, -8)] == pytest.approx([0.6, 0])


def test_coverage_files_share_the_calendar_of_the_earliest(scenario):
    study = Study(
        scenario(
            '[history]\ndata = "later.csv"\n[vaccination]\ndata = "earlier.csv"',
            later="year,coverage\n2015,0.5\n",
            earlier="year,coverage\n2012,0.3\n",
        )
    )
    assert study.start_year == 2012
    assert study.history.periods_in_use().tolist() == [[3, 4]]
    assert study.vaccination.periods_in_use().tolist() == [[0, 1]]
