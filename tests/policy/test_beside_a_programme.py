"""Schedules and strategies on top of what happens anyway, and the rules that bind them."""

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.ensemble import Single
from hpvjax.policy.schedule.request import Request
from tests.policy.test_joint import MODEL

pytestmark = pytest.mark.usefixtures("quiet")
GIRLS = hpv.vaccination(0.9, ages=9, price=1, delivery=0)
COHORT = float(MODEL.cohorts()[0])


def optimum(model=MODEL, **options):
    given = {"years": 10, "period": 5, "minimise": "infections", "choose": {"Girls": GIRLS}}
    return hpv.optimise(model, **given | {"lifetime": False} | options)


def test_a_choice_adds_only_what_is_left_and_displaces_nobody():
    anyway = hpv.vaccination(0.3, ages=9, price=20, delivery=0)
    best = optimum(programme=anyway, yearly_budget=20 * COHORT)
    np.testing.assert_allclose(best.coverage["Girls"], 0.6, atol=1e-3)
    assert not best.cautions()
    assert not optimum(programme=anyway, yearly_budget=11 * COHORT).feasible


def test_a_group_displaces_no_intervention():
    anyway = hpv.vaccination(0.6, ages=9, price=20, delivery=0, start=2025, stop=2027)
    best = optimum(choose=None, groups=["female"], programme=anyway)
    np.testing.assert_allclose(best.coverage["female"], [0.4, 1], atol=1e-3)
    assert any("held down" in caution for caution in best.cautions())


def test_a_late_choice_rises_from_its_own_start():
    late = {"Girls": hpv.vaccination(0.9, ages=9, start=2028)}
    rivals = {"Leap": GIRLS, "Ramp": hpv.vaccination(0.3, ages=9, ramp=3)}
    best = optimum(choose=late, max_rise=0.1, compare=rivals)
    # The means of 10%, 20% and then of 30% to 70%.
    np.testing.assert_allclose(best.coverage["Girls"], [0.15, 0.5], atol=1e-3)
    assert [best.alternatives[name].feasible for name in rivals] == [False, True]
    after = {"Girls": hpv.vaccination(0.9, ages=9, start=2030)}
    settled = optimum(choose=after, max_rise=0.1, until=2030)
    np.testing.assert_allclose(settled.coverage["Girls"], [0, 0.3], atol=1e-3)


def test_a_rival_in_any_model_keeps_to_the_pace(guangxi):
    rivals = {f"{level}": hpv.Programme.constant(female=level) for level in (0.2, 0.3)}
    best = hpv.optimise(
        guangxi, years=4, minimise="infections", groups=["female"], max_rise=0.2, compare=rivals,
        starts=1,
    )  # fmt: skip
    assert [best.alternatives[name].feasible for name in rivals] == [True, False]


def test_the_cap_on_treatment_is_of_the_share_treated():
    best = optimum(choose={"Care": hpv.treatment(0.9)}, minimise="deaths", max_coverage=0.6)
    expected = hpv.simulate(MODEL, hpv.treatment(0.6), years=10).total("deaths")
    assert best.objective == pytest.approx(float(expected), rel=1e-6)


def test_what_is_free_needs_no_budget():
    choose = {"Gift": hpv.vaccination(0.5, ages=9, price=0, delivery=0), "Girls": GIRLS}
    best = optimum(choose=choose, yearly_budget=0)
    np.testing.assert_allclose(list(best.coverage.values()), [[0.5, 0.5], [0, 0]], atol=1e-6)


def test_the_order_of_members_does_not_matter():
    for shares in ([0.01, 0.3], [0.3, 0.01]):
        best = optimum(MODEL.replace(missed_share=shares))
        np.testing.assert_allclose(best.coverage["Girls"], 0.9, atol=1e-3)
        assert "hard to reach" in best.cautions()[0]


def test_a_lifetime_s_net_benefit_counts_what_the_ongoing_programme_saves():
    anyway = hpv.screening(0.7, ages="30-49", every=5) + hpv.treatment(0.9, price=3000)
    options = {"lifetime": True, "discount": 0.03, "programme": anyway, "years": 10}
    best = optimum(minimise="doses", maximise="net_benefit", willingness_to_pay=100, **options)
    appraisal = hpv.cost_effectiveness(MODEL, {"None": hpv.Programme(), "Best": best}, **options)
    assert 0 < best.objective == pytest.approx(appraisal.net_benefit(100)["Best"], rel=1e-8)


def test_a_cap_counts_what_happens_anyway(guangxi):
    best = hpv.optimise(
        guangxi, years=4, minimise="infections", groups=["female"], max_coverage=0.8, starts=1,
        programme=hpv.Programme.constant(female=0.5), period=4,
    )  # fmt: skip
    assert best.programme.uptake(guangxi, 1.0).coverage[0] == pytest.approx(0.8, abs=1e-4)


def test_the_pace_starts_from_today_s_coverage():
    best = optimum(programme=hpv.vaccination(0.6, ages=9, start=2020, stop=2025), max_rise=0.03)
    # The means of 63% to 75%, and of 78% to 90%.
    np.testing.assert_allclose(best.coverage["Girls"], [0.69, 0.84], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [0.7, 0.7]), ({"max_rise": 0.05}, [0.15, 0.4])]
)
def test_two_tests_for_the_same_women_have_one_cap_and_one_pace(options, expected):
    choose = {test: hpv.screening(0.7, ages=[35, 45], test=test) for test in ("hpv", "via")}
    best = optimum(choose=choose, minimise="deaths", **options)
    np.testing.assert_allclose(sum(best.coverage.values()), expected, atol=2e-3)


def test_today_s_coverage_is_kept_unless_a_limit_forces_a_cut():
    past = hpv.vaccination(0.95, ages=9, start=2020, stop=2025)
    options = {"programme": past, "keep_coverage": True, "minimise": "doses"}
    options |= {"maximise": "net_benefit", "willingness_to_pay": 0}
    kept = optimum(**options, yearly_budget=3 * COHORT)
    np.testing.assert_allclose(kept.coverage["Girls"], 0.95)
    assert kept.objective < 0 and kept.feasible and not kept.cautions()
    cut = optimum(**options, yearly_budget=COHORT)
    assert cut.feasible and cut.coverage["Girls"].max() < 0.5 and "too tight" in cut.cautions()[0]


def test_a_routine_that_moves_to_another_age_takes_its_coverage_along():
    past = hpv.vaccination(0.6, ages=12, start=2020, stop=2025)
    paced = optimum(programme=past, max_rise=0.03)
    np.testing.assert_allclose(paced.coverage["Girls"], [0.69, 0.84], atol=1e-3)
    options = {"keep_coverage": True, "maximise": "net_benefit", "willingness_to_pay": 0}

    def least(programme, **choose):
        posed = hpv.plan_problem(
            MODEL, years=10, period=10, choose={"Girls": GIRLS, **choose}, programme=programme,
            lifetime=False, **options,
        )  # fmt: skip
        plan = posed.programme(posed.bounds[0])
        return [float(lever.values[0, 0]) for lever in plan.levers[1:]]

    assert least(past) == pytest.approx([0.6])
    assert least(past, Old=hpv.vaccination(0.9, ages=12)) == pytest.approx([0, 0.6])
    assert least(hpv.vaccination(0.6, ages=12, start=2020)) == [0]


def test_a_catch_up_leaves_a_routine_its_age_and_is_not_held_down_by_it():
    choose = {"Girls": GIRLS, "Older": hpv.vaccination(0.8, ages="9-14", year=2025)}
    best = optimum(choose=choose)
    np.testing.assert_allclose([best.coverage[name][0] for name in choose], [0.9, 0.8], atol=1e-3)
    assert best.programme.levers[1].service.ages == (10, 11, 12, 13, 14)
    rivals = Request(members=Single.of(MODEL), choose=choose, one_of=[list(choose)]).levers
    assert rivals["Older"].service.ages[0] == 9


def test_a_campaign_is_listed_for_its_own_year():
    campaign = hpv.vaccination(0.5, ages="10-14", year=2031)
    table = optimum(choose={"Campaign": campaign}).to_dataframe("schedule")
    assert table[["from_year", "to_year"]].values.tolist() == [[6, 7]]


def test_single_precision_gives_the_same_outputs():
    def found():
        model = hpv.models.Lifecourse(steps_per_year=1, treatment_access=0.4)
        choose = {"HPV": hpv.screening(0.7, ages=35), "Care": hpv.treatment(0.9, price=2000)}
        return optimum(model, choose=choose, minimise="deaths", yearly_budget=6e6)

    double = found()
    with jax.enable_x64(False):
        single = found()
    assert single.converged and list(single.alternatives) == list(double.alternatives)
    assert single.objective == pytest.approx(double.objective, rel=1e-3)
    assert single.shadow_prices == pytest.approx(double.shadow_prices, rel=0.05)


def test_a_part_that_reaches_nobody_does_not_move_a_change(guangxi):
    late, change = hpv.Programme.constant(female=0.5, start=5), {"beta_mf": 1.0}
    plans = {
        "None": hpv.Programme(),
        "Late": (late, change),
        "And nobody": (late + hpv.Programme.constant(male=0), change),
        "Piecewise": (hpv.Programme.piecewise([0, 5, np.inf], female=[0, 0.5]), change),
    }
    _, *averted = hpv.cost_effectiveness(guangxi, plans, years=10).averted.values()
    np.testing.assert_allclose(averted, averted[0], rtol=1e-6)
