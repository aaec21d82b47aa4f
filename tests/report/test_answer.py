"""What a run is said to come to."""

import itertools
import math
import re
import warnings

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.presentation import Chart, Series
from hpvjax.core.wording import rough, with_interval
from hpvjax.report import fonts
from hpvjax.report.answer.facts import reached
from hpvjax.report.answer.plan import in_a_sentence
from hpvjax.report.plots import draw, png
from hpvjax.report.tables import shown_tables
from hpvjax.report.terms import Milestone, Terms
from hpvjax.scenario.drafting import draft_of
from hpvjax.scenario.misfit import misfit_of
from hpvjax.scenario.steps import Runner
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")
TARGET = "[optimise]\nyears = 58\nprevalence_below = 0.0005\n"
RIVAL = "[strategies.Few]\ncoverage = { female = 0.02 }\n[economics]\nyears = 58\n"


@pytest.fixture
def answer(tmp_path):
    def find(text):
        (tmp_path / "s.toml").write_text(f'model = "two-sex"\n{text}')
        runner = Runner(Study(tmp_path / "s.toml"))
        draft = draft_of(runner, list(runner.run()))
        return draft.answer, draft.summary

    return find


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((7_812_345, 7_301_000, 8_349_000), "7.8 million (7.3 to 8.3 million)"),
        ((0.9382, 0.3768, 2.339), "0.9 (0.4 to 2.3)"),
        ((0.005572, 0.0002369, 0.05089), "0.006 (0.0002 to 0.05)"),
        ((-1234, -2500, 310), "-1,200 (-2,500 to 300)"),
        ((5, 5, 5), "5"),
        ((2.5, 0, math.inf), "2.5 (0 to no limit)"),
        ((math.nan, None, None), "undefined"),
    ],
)
def test_no_more_digits_than_the_interval_supports(values, text):
    assert with_interval(*values) == text and rough(999_999) == "1 million"


def test_plans_in_words_and_calendar_years():
    terms = Terms.of(hpv.models.Lifecourse(start_year=2030))
    routine = hpv.Programme.constant(female=0.8)
    plan = routine + hpv.Programme.constant(doses={"female_20_26": 2e6}, start=1, stop=5)
    assert in_a_sentence(plan, terms) == (
        "vaccinate 80% of girls aged 9 from 2030, and 2 million women aged 20 to 26 a year from "
        "2031 to 2034"
    )
    plan += hpv.Programme.constant(male=0.01, female_10_14=0.5, stop=3)
    assert in_a_sentence(plan, terms).startswith("vaccinate mainly girls aged 9 and girls aged 10")


@pytest.mark.parametrize("name", hpv.models.NAMES)
def test_every_group_has_its_own_words(name):
    terms = Terms.of(model := hpv.models.named(name).preset())
    words = set(map(terms.group, model.groups))
    assert len(words) == len(model.groups) and all(
        re.match("girls|boys|men|.*women", w) for w in words
    )


def test_elements_are_shown_in_words_and_stored_as_given():
    table = {"parameter": ["invasion_by_age[4]"], "estimate": [0.9382], "low": [0.4], "high": [2.2]}
    shown = shown_tables({"estimates": table}, Terms.of(hpv.models.Lifecourse()))["estimates"]
    assert shown.rows[0][:2] == ("invasion_by_age[age_60]", "0.9 (0.4 to 2.2)")
    assert table["parameter"] == ["invasion_by_age[4]"]


def test_the_plan_leaves_out_what_happens_anyway(answer):
    found, summary = answer(f"[history]\ncoverage = {{ male = 0.01 }}\n{TARGET}")
    assert found.label == "Recommended plan" and "girls" in found.sentence
    assert "boys" not in found.sentence
    assert found.facts[0].value == rough(summary["optimise"]["doses"])


def test_a_discounted_cost_says_so(answer):
    found, _ = answer(f'{TARGET}minimise = "cost"\ndiscount = 0.03\n')
    assert [fact.detail for fact in found.facts if fact.label == "Cost"] == ["discounted at 3%"]


def test_the_best_value_is_recommended_and_a_broken_target_is_said(answer):
    found, summary = answer(f"{TARGET}{RIVAL}willingness_to_pay = 1000")
    assert found.sentence.startswith("Vaccinate") and summary["economics"]["best"] == "Optimum"
    icer = summary["economics"]["strategies"]["Optimum"]["icer"]
    assert "for each infection averted: below" in found.doubts[0]
    assert found.doubts[0].endswith(f"{rough(icer)}, Optimum.")
    found, _ = answer(f"{TARGET}{RIVAL}willingness_to_pay = 0.0001")
    assert "outside the targets" in found.label and "add no vaccination" in found.sentence.lower()


def test_the_ladder_of_thresholds_is_whole(answer):
    shares = {"Low": 0.05, "Middle": 0.3, "High": 0.6, "Top": 0.9}
    text = "".join(f"[strategies.{n}]\ncoverage.female = {v}\n" for n, v in shares.items())
    found, summary = answer(f"{text}[economics]\nyears = 58\nwillingness_to_pay = 1000")
    rows = summary["economics"]["strategies"]
    turns = [
        rough((dear["extra_cost"] - cheap["extra_cost"]) / (dear["averted"] - cheap["averted"]))
        for cheap, dear in itertools.pairwise(rows.values())
    ]
    assert found.doubts[0].partition(": ")[2] == (
        "below {0}, No vaccination; from {0} to {1}, Low; from {1} to {2}, Middle; "
        "from {2} to {3}, High; above {3}, Top."
    ).format(*turns)


def test_a_report_gives_one_year_of_elimination(tmp_path):
    (tmp_path / "s.toml").write_text("""
model = "lifecourse"
parameters = { steps_per_year = 1, start_year = 2025, vaccine = "nonavalent" }
uncertain.efficacy = { distribution = "beta", interval = [0.6, 0.99] }
vaccination.coverage = { female = 0.9, male = 0.9 }
simulate = { years = 100, members = 5, output = "standardised_incidence", threshold = 4 }
""")
    runner = Runner(Study(tmp_path / "s.toml"))
    (step,) = runner.run()
    found = draft_of(runner, [step]).answer
    below = np.asarray(step.result.series("standardised_incidence")) <= 4
    years = 2025 + below.argmax(axis=1)
    assert below[:, -1].all() and np.ptp(years) > 1
    (fact,) = [own for own in found.facts if "limination" in own.label]
    assert fact.value == f"{np.median(years):.0f}"
    others = [*step.lines, *(chart.title for chart in step.charts), *found.doubts]
    dated = re.findall(r"(?:by|in) (2\d{3})", " ".join(own for own in others if " 4" in own))
    assert set(dated) == {fact.value}


def test_a_running_programme_is_not_counted_as_the_plans_gain(answer):
    history = "[history]\ncoverage = { female = 0.3 }\nstart = -10\nstop = 0\n"
    plans = "[strategies.More]\ncoverage = { female = 0.5 }\n"
    terms = "[economics]\nyears = 58\nwillingness_to_pay = 1000\n"
    found, _ = answer(history + plans + terms)
    assert "against No further vaccination, in which vaccination stops from year 0" in found.reason
    assert "carry_on = true" in found.reason
    found, _ = answer(f"{history}[strategies.Now]\ncarry_on = true\n{plans}{terms}")
    past, constant = hpv.Programme.constant(female=0.3, start=-10, stop=0), hpv.Programme.constant
    rivals = {"Now": constant(female=0.3), "More": constant(female=0.5)}
    direct = hpv.cost_effectiveness(hpv.models.TwoSex(), rivals, years=58, programme=past)
    fewer = direct.tables()["undiscounted_outcomes"]["infections_averted"][1]
    more = direct.costs["More"] - direct.costs["Now"]
    assert f"leads to {rough(fewer)} fewer infections, and costs {rough(more)} more" in found.reason


def test_a_missed_total_stops_a_forecast_and_missed_bands_are_a_caution():
    def found(quantity, observed, fitted, **labels):
        bounds = {"low": [0.95 * v for v in observed], "high": [1.05 * v for v in observed]}
        table = {"quantity": [quantity] * len(fitted), "observed": observed, "fitted": fitted}
        return [len(said) for said in misfit_of(table | bounds | labels)]

    assert found("cancer_cases", [560], [489]) == found("cancer_deaths", [560], [630]) == [1, 0]
    assert found("cancer_cases", [560], [510]) == found("cancer_cases", [20], [14]) == [0, 0]
    assert found("cancer_cases", [900, 560], [560, 560], year=[2010, 2020]) == [0, 0]
    assert found("cancer_cases", [560], [489], type=["16"]) == [0, 0]
    assert found("standardised_incidence", [30], [25], to=[math.nan]) == [1, 0]
    bands = {"from": [15, 50], "to": [50, math.inf]}
    assert found("cancer_cases", [300, 260], [250, 239], **bands) == [1, 0]
    vague = bands | {"low": [200, 160], "high": [400, 360]}
    assert found("cancer_cases", [300, 260], [250, 239], **vague) == [0, 1]
    assert found("cancer_cases", [300, 260], [250, 300], **bands) == [0, 0]


def test_without_a_choice_nothing_is_recommended(answer):
    assert answer(RIVAL)[0].label == "Result"
    found, _ = answer("[vaccination]\ncoverage = { female = 0.3 }\n[simulate]\nyears = 10")
    assert found.label == "Result" and found.sentence.startswith("Prevalence falls from 3.1% to")


def test_an_allocation_says_when_another_nearly_ties(answer):
    found, _ = answer("[parameters]\nrecruits_m = 341500\n[allocate]\ndoses = 50000")
    assert found.sentence == "Vaccinate 14.7% of girls from now on."
    assert found.doubts[0] == "Vaccinating 14.6% of boys is within 1% of the best."


def test_a_failure_gives_no_plan_and_no_figures(answer):
    found, summary = answer(f"{TARGET}max_coverage = 0.01\n{RIVAL}willingness_to_pay = 1000")
    assert found.failed and not (found.facts or found.plan or found.plans or summary["succeeded"])


def test_the_year_of_reaching_a_level_has_its_interval():
    members = hpv.models.TwoSex(efficacy=[0.7, 0.8, 0.9])
    run = hpv.simulate(members, hpv.Programme.constant(female=0.5), years=100)
    latest, median, soonest = 2020 + np.ceil(run.time_to(0.001)).astype(int)
    terms = Terms.of(hpv.models.TwoSex(), 2020)
    found = reached(run, Milestone("prevalence", 0.001, ""), terms)
    assert found[1:] == (f"{median}", f"95%: {soonest} to {latest}")
    assert reached(run, Milestone("prevalence", 1e-12, ""), terms).value == "Not by 2120"


def test_labels_that_no_font_has_get_one_note(monkeypatch):
    monkeypatch.setattr(fonts.font_manager, "findSystemFonts", list)
    series = [Series(["女童", "男童"], [1, 2], "बालिका", "bars")]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        png(draw([Chart("a", "疫苗", "", "é", series)]))
    assert [str(warning.message) for warning in said] == [fonts.UNDRAWN]


def test_those_vaccinated_in_the_same_years_share_a_clause():
    terms = Terms.of(hpv.models.Lifecourse.preset("duration").replace(start_year=2025))
    plan = (
        hpv.vaccination(0.9, ages=9, start=0, stop=20)
        + hpv.vaccination(0.5, ages="10-14", year=0)
        + hpv.vaccination(0.8, ages=9, sex="male", start=0, stop=20)
        + hpv.screening(0.7, ages=[35, 45], start=0, stop=20)
    )
    assert in_a_sentence(plan, terms) == (
        "vaccinate 90% of girls aged 9 and 80% of boys aged 9 from 2025 to 2044;"
        " vaccinate 50% of girls aged 10 to 14 in 2025;"
        " screen 70% of women aged 35 and 45 by HPV test from 2025 to 2044"
    )
    plan = hpv.screening(0.7, ages="25-55", every=5, only="hiv", start=0)
    assert "70% of women with HIV aged 25 to 55 every 5 years by" in in_a_sentence(plan, terms)


def test_no_line_of_a_schedule_covers_another():
    supplied = {"minimise": "infections", "years": 10, "period": 5, "max_coverage": 0.2}
    schedule, outcome = hpv.optimise(hpv.models.TwoSex(), **supplied).charts()
    assert [line.label for line in schedule.series if line.style == "steps"] == ["Girls; Boys"]
    assert [line.label for line in outcome.series] == ["Optimum"]
