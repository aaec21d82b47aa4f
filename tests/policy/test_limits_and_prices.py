"""Limits that hold in every year, doses that are all paid for, and prices that agree."""

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.scenario.study import Study
from tests.policy.test_one_account import GIRLS, MODEL, NONE, YEARS, appraised, column, constant

pytestmark = pytest.mark.usefixtures("quiet")


def test_an_allocation_gives_way_as_what_happens_anyway_grows():
    model = MODEL.replace(birth_growth=0.02)
    best = hpv.allocate(
        model, doses=2e5, groups=["female"], starts=1, programme=constant(female=0.1)
    )
    yearly = np.diff(hpv.simulate(model, best, years=30).series("doses"))
    np.testing.assert_allclose(yearly, 2e5, rtol=1e-5)
    assert hpv.r0(model, best) == pytest.approx(best.objective)


def test_a_shared_supply_holds_in_each_year_of_a_period():
    options = {"groups": ["female_15_19"], "minimise": "infections", "lifetime": False}
    shared = hpv.share({"A": MODEL}, years=3, period=3, yearly_doses=1e6, **options)
    yearly = np.diff(hpv.simulate(MODEL, shared.programme_for("A"), years=3).series("doses"))
    assert yearly.max() == pytest.approx(1e6, rel=1e-3) and yearly.max() <= 1e6 * (1 + 1e-9)


def test_a_network_s_founders_are_not_vaccinated_for_nothing():
    model = hpv.models.Network(size=100, steps_per_year=4, replicates=2)
    plans = {"None": NONE, "All": constant(female=1, male=1)}
    found = hpv.cost_effectiveness(model, plans, years=1, discount=0)
    # One cohort of five is paid for, and the other four still infect each other.
    assert found.costs["All"] == pytest.approx(40)
    assert found._totals.burden[0, 1] > 0.5 * found._totals.burden[0, 0] > 0


def test_an_equilibrium_has_the_screening_that_lasts():
    later = MODEL.replace(screening_coverage=0.2, screening_scale_up=0.5)
    expected = hpv.equilibrium(MODEL.replace(screening_coverage=0.6)).value("cancers")
    assert hpv.equilibrium(later).value("cancers") == pytest.approx(float(expected))


def test_an_elasticity_in_coverage_is_that_of_the_intervention():
    def elasticity(plan):
        options = {"vary": "coverage.female", "outputs": "injections", "years": 2}
        found = hpv.sensitivity(MODEL, plan, method="elasticity", **options)
        return found["injections"]["coverage.female"]

    one_dose = hpv.vaccination(0.6, ages=9, sex="both", doses=1)
    assert elasticity(one_dose) == pytest.approx(GIRLS / float(MODEL.cohorts()[:2].sum()))
    with pytest.raises(hpv.NotSupportedError, match="constant programme"):
        elasticity(hpv.vaccination(0.6, ages=9, ramp=3))


def test_a_sweep_of_a_band_leaves_the_routine_inside_it():
    model, values = MODEL.replace(routine_age=12), {"coverage.female_10_14": [0.0]}
    found = hpv.sweep(model, values, hpv.vaccination(0.8, ages=12), years=1, outputs=["doses"])
    np.testing.assert_allclose(found.outputs["doses"], 0.8 * model.cohorts()[0])


def test_a_campaign_has_its_own_price_beside_a_routine_s_cost():
    campaign = hpv.vaccination(0.5, ages="15-19", year=0, price=1, delivery=9)
    found = appraised({"Both": constant(female=0.8) + campaign}, cost=hpv.Cost(10))
    expected = 10 * 0.8 * GIRLS * YEARS + 20 * 0.5 * float(MODEL.cohorts()[3])
    assert column(found, "vaccination_cost")["Both"] == pytest.approx(expected)
    with pytest.raises(hpv.InputError, match="two prices"):
        appraised({"Both": constant(female_15_19=0.1) + campaign}, cost=hpv.Cost(10))


@pytest.mark.parametrize(
    "text",
    [
        "parameters.missed_share = 0.2\ncost.price = 10\nvaccination.coverage.female = 0.5\n"
        'vaccination.vaccination = { coverage = 0.3, only = "missed", delivery = 9 }',
        'parameters."test_costs[hpv]" = 3\n'
        'vaccination.screening = { coverage = 0.5, ages = 35, test = "via" }',
    ],
)
def test_outreach_and_a_cut_in_one_price_are_no_contradiction(tmp_path, text):
    (tmp_path / "s.toml").write_text(f'model = "lifecourse"\n{text}')
    Study(tmp_path / "s.toml")


def test_a_change_of_course_is_paid_for_as_an_intervention_s_is():
    plans = {"One": (constant(female=0.8), {"vaccine_doses": 1})}
    found = appraised(plans, cost=hpv.Cost(5, doses_per_person=3))
    assert column(found, "vaccination_cost")["One"] == pytest.approx(5 * 0.8 * GIRLS * YEARS)


def test_outreach_counts_in_the_coverage_that_makes_doses_dearer():
    plans = {"Outreach": hpv.vaccination(0.5, ages=9, only="missed")}
    found = appraised(plans, MODEL.replace(missed_share=0.2), cost=hpv.Cost(10, convexity=1))
    expected = 10 * 1.1 * 0.1 * GIRLS * YEARS
    assert column(found, "vaccination_cost")["Outreach"] == pytest.approx(expected)


def test_members_that_one_cost_or_one_table_cannot_hold_are_refused():
    def both(**changes):
        return hpv.Ensemble.from_models([MODEL, MODEL.replace(**changes)])

    with pytest.raises(hpv.InputError, match="one vaccine and course"):
        appraised({"Girls": constant(female=0.8)}, both(vaccine_doses=1), cost=hpv.Cost(5))
    with pytest.raises(hpv.InputError, match="different outputs"):
        appraised({"Girls": constant(female=0.8)}, both(warts=True))


def test_a_catch_up_leaves_the_routine_its_age(tmp_path):
    (tmp_path / "s.toml").write_text("""
model = "lifecourse"
parameters.routine_age = 12
[optimise]
years = 20
minimise = "dalys"
choose.Girls.vaccination = { coverage = 0.9 }
choose.Older.vaccination = { coverage = 0.9, ages = "10-14", year = 0 }
choose.Boys.vaccination = { coverage = 0.9, ages = "10-14", sex = "male", year = 0 }
""")
    study = Study(tmp_path / "s.toml")
    problem = hpv.plan_problem(study.model, years=20, minimise="dalys", choose=study.choices)
    ages = [own.service.ages for own in problem.programme(problem.start).levers]
    assert ages == [(12,), (10, 11, 13, 14), (10, 11, 12, 13, 14)]


def test_a_schedule_that_misses_its_target_is_not_appraised_as_the_optimum(tmp_path):
    (tmp_path / "s.toml").write_text("""
model = "two-sex"
optimise = { years = 2, prevalence_below = 0.0001, starts = 1 }
economics.years = 2
""")
    summary = hpv.run(tmp_path / "s.toml", out=tmp_path / "out").summary
    assert list(summary["economics"]["strategies"]) == ["No vaccination", "Nearest"]
