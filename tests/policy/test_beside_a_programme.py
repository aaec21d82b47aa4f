"""Schedules and strategies on top of what happens anyway, and the rules that bind them."""

import numpy as np
import pytest

import hpvjax as hpv
from tests.policy.test_joint import MODEL

pytestmark = pytest.mark.usefixtures("quiet")
GIRLS = hpv.vaccination(0.9, ages=9, price=1, delivery=0)
COHORT = float(MODEL.cohorts()[0])


def optimum(model=MODEL, **options):
    given = {"years": 10, "period": 5, "minimise": "infections", "choose": {"Girls": GIRLS}}
    return hpv.optimise(model, **given | options)


def test_a_choice_adds_only_what_is_left_and_displaces_nobody():
    anyway = hpv.vaccination(0.3, ages=9, price=20, delivery=0)
    best = optimum(programme=anyway, yearly_budget=20 * COHORT)
    np.testing.assert_allclose(best.coverage["Girls"], 0.7, atol=1e-3)
    (caution,) = best.cautions()
    assert "Girls reaches 100%" in caution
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
        starts=1, until=2030,
    )  # fmt: skip
    assert [best.alternatives[name].feasible for name in rivals] == [True, False]
    assert "no calendar" in best.cautions()[0]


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


def test_a_strategy_that_only_looks_like_the_programme_is_added_to_it():
    def girls():
        return hpv.vaccination(0.3, ages=9, start=2025)

    anyway, nothing = girls(), hpv.screening(0, ages=35)
    plans = {"None": hpv.Programme(), "More": girls(), "And nothing": girls() + nothing}
    plans |= {"Itself": anyway, "Itself and nothing": anyway + nothing}
    found = hpv.cost_effectiveness(MODEL, plans, years=20, programme=anyway, effect="infections")
    assert found.averted["More"] == pytest.approx(found.averted["And nothing"])
    assert (
        found.averted["More"] > 0 == found.averted["Itself"] == found.averted["Itself and nothing"]
    )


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


def test_a_change_that_outlasts_a_lifetime_appraisal_s_years_is_cautioned():
    plan = hpv.Programme.constant(female=0.5)
    plans = {"None": hpv.Programme(), "Care": (plan, {"treatment_access": 0.9, "efficacy": 0.9})}
    (caution,) = hpv.cost_effectiveness(MODEL, plans, years=5, lifetime=True).cautions()
    assert "Under Care, treatment_access cannot end after 5 years" in caution
