"""Interventions beside each other, and beside strata, the calendar and an ensemble."""

import jax
import numpy as np
import pytest

import hpvjax as hpv
from tests.models.lifecourse.test_lifecourse_levers import PLAIN, rates

pytestmark = pytest.mark.usefixtures("quiet")
HALF = PLAIN.replace(treatment_access=0.5, cure_decline=0)
HIV = PLAIN.with_hiv(rates(0.01, 0.03), rates(0, 0.5))


def women(run):
    """By status, stratum and age."""
    return np.sum(jax.tree.leaves(run.final_state.cohorts.women), axis=(0, 4))[:, 0]


@pytest.mark.parametrize("only", ["missed", "hiv"])
def test_one_stratum_s_doses_leave_another_s_protection_alone(only):
    model = (HIV if only == "hiv" else PLAIN.replace(missed_share=0.3)).replace(
        protection_years=10, fading_years=1, herd_effects=False
    )
    # HIV is caught up to the age of 49, so nobody changes stratum after these doses.
    own = hpv.vaccination(0.8, ages=60, only=only, start=0)
    others = {"hiv": "no hiv", "missed": None}[only]
    alone, beside = (
        hpv.simulate(model, own + hpv.vaccination(level, ages=52, only=others), years=30)
        for level in (0.0, 0.6)
    )
    protected = [women(run)[1, 1:].sum(axis=0) for run in (alone, beside)]
    np.testing.assert_allclose(protected[1], protected[0], atol=1e-6)
    assert protected[0][65 - 9] > 0.01 and protected[0][73 - 9] < 1e-6


def test_protection_ends_on_time_in_those_who_catch_hiv_after_their_dose():
    model = HIV.replace(protection_years=20, fading_years=1)
    programme = hpv.vaccination(0.8, ages=9, start=1960)
    shares = women(hpv.simulate(model, programme, years=1))
    protected = shares[1, 1:].sum(axis=0) / shares[:, 1:].sum(axis=(0, 1)).clip(1e-12)
    assert protected[27 - 9] > 0.4 and protected[32 - 9] < 1e-6


def treated(programme, model=HALF):
    """The share of diagnosed cancers that the programme adds in each year, from what it costs."""
    run = hpv.simulate(model.replace(cancer_cost=1), programme, years=12)
    diagnosed = np.diff(run.series("care_cost")) / model.treatment_access
    return np.diff(run.series("intervention_cost.cancer")) / diagnosed, run


def test_a_ramp_of_treatment_that_stops_early_keeps_its_pace():
    added, _ = treated(hpv.treatment(0.9, ramp=10, stop=5))
    np.testing.assert_allclose(added, [0.04, 0.08, 0.12, 0.16, 0.2, *[0] * 7], atol=1e-9)


def test_goals_for_treatment_follow_on_in_any_order():
    first, second = hpv.treatment(0.7, ramp=2), hpv.treatment(0.9, start=4, ramp=4)
    expected = [0.1, 0.2, 0.2, 0.2, 0.25, 0.3, 0.35, *[0.4] * 5]
    for programme in (first + second, second + first):
        np.testing.assert_allclose(treated(programme)[0], expected, atol=1e-9)


def test_a_goal_for_treatment_is_of_everyone_or_else_cautioned():
    model = HALF.replace(missed_share=0.3)
    added, run = treated(hpv.treatment(0.8), model)
    np.testing.assert_allclose(added, 0.3, atol=1e-9)
    assert not run.cautions()
    added, run = treated(hpv.treatment(0.9), model)
    np.testing.assert_allclose(added, 0.35, atol=1e-9)
    assert "85%" in run.cautions()[0]


@pytest.mark.parametrize("as_group", [False, True])
def test_a_second_dose_may_follow_within_the_year(as_group):
    model = PLAIN.replace(vaccine_doses=1, efficacy_one_dose=0.5, protection_years_one_dose=5)
    first = hpv.Programme.constant(female=0.8) if as_group else hpv.vaccination(0.8, ages=9)
    later = hpv.vaccination(0.75, ages=9, among="one dose") + first
    at_once = hpv.vaccination(0.6, ages=9, doses=2) + hpv.vaccination(0.2, ages=9)
    found, expected = (hpv.simulate(model, own, years=25) for own in (later, at_once))
    for name in ("doses", "injections", "infections"):
        assert found.total(name) == pytest.approx(float(expected.total(name)), rel=1e-7)
    assert not found.cautions()


@pytest.mark.parametrize(
    ("first", "further", "idle"),
    [
        ({"ages": 9}, {"ages": 12, "among": "one dose"}, True),
        ({"ages": 14, "doses": 1}, {"ages": 12, "among": "one dose"}, True),
        ({"ages": 9, "sex": "male"}, {"ages": 30, "among": "vaccinated"}, True),
        ({"ages": 9}, {"ages": 9, "among": "vaccinated"}, True),
        ({"ages": 9}, {"ages": 30, "among": "vaccinated"}, False),
    ],
)
def test_a_further_dose_that_reaches_nobody_is_cautioned(first, further, idle):
    programme = hpv.vaccination(0.8, **first) + hpv.vaccination(0.8, **further)
    assert ["reaches nobody" in c for c in PLAIN.undelivered(programme)] == [True] * idle


def test_parts_for_the_same_people_pay_their_own_prices_and_may_not_overbook():
    def girls(cheap):
        return hpv.vaccination(0.8, ages=9, price=20) + hpv.vaccination(cheap, ages=9, price=1)

    def women(cheap):
        return hpv.screening(0.8, ages=35, price=9) + hpv.screening(cheap, ages=35, price=1)

    run = hpv.simulate(PLAIN.replace(delivery_cost=0), girls(0.2) + women(0.2), years=1)
    people = run.outputs["population"][0, 0]
    expected = [2 * (0.8 * 20 + 0.2) * people[9], (0.8 * 9 + 0.2) * people[35]]
    np.testing.assert_allclose(run.outputs["intervention_cost"][-1, :2], expected)
    assert not run.cautions()
    for overbooked, age in ((girls(0.9), 9), (women(0.9), 35)):
        with pytest.raises(hpv.InputError, match=f"aged {age} adds up to 170% in 2000"):
            hpv.simulate(PLAIN, overbooked, years=1)


def test_calendar_years_are_read_wherever_a_time_is():
    def run(zero):
        programme = hpv.Programme.constant(female=0.8, start=zero - 5, stop=zero + 3)
        programme += hpv.Programme.constant(male=0.5, stop=zero + 6)
        model = PLAIN.replace(screening_scale_up=0.5, screening_start=zero + 2)
        return hpv.simulate(model, programme, years=8)

    by_calendar, by_time = run(2000), run(0)
    for name, values in by_time.outputs.items():
        np.testing.assert_allclose(by_calendar.outputs[name], values, err_msg=name)


def test_a_model_with_no_calendar_refuses_a_calendar_year(guangxi):
    with pytest.raises(hpv.InputError, match="2027, but the model has no calendar"):
        hpv.simulate(guangxi, hpv.Programme.constant(female=0.8, start=2027), years=8)


def test_an_ensemble_s_cautions_are_those_of_any_member():
    programme = hpv.vaccination(0.9, ages=9)
    for shares in ([0.01, 0.3], [0.3, 0.01]):
        (caution,) = hpv.simulate(PLAIN.replace(missed_share=shares), programme, years=1).cautions()
        assert "30% are hard to reach" in caution
    members = hpv.Ensemble.from_models([PLAIN, PLAIN.replace(start_year=2010)])
    with pytest.raises(hpv.InputError, match="begin in 2000 and 2010"):
        hpv.simulate(members, programme, years=1)


@pytest.mark.parametrize("herd_effects", [True, False])
def test_other_diseases_have_their_given_rates_today_with_hiv(herd_effects):
    asked = {"other_cancers": True, "warts": True, "herd_effects": herd_effects}
    model = HIV.replace(**asked)
    run = hpv.simulate(model, years=1)
    steady = jax.jit(type(model).baseline)(model, jax.random.key(0))
    people = run.outputs["population"][0].sum(axis=1)
    np.testing.assert_allclose(run.outputs["warts"][-1], 150e-5 * people)
    np.testing.assert_allclose(run.outputs["other_cancers"][-1], steady.outputs["other_cancers"])
    with pytest.raises(hpv.NotSupportedError, match="long ago"):
        hpv.equilibrium(model)


def test_undated_rows_have_hiv_in_them_under_any_programme():
    data = hpv.Observations.counts(group=["female"], positive=[200], tested=[1000])
    past = hpv.vaccination(0.8, ages="9-25", start=1990, stop=2000)
    for programme in (hpv.Programme(), past):
        fit = hpv.calibrate(HIV, data, fit=["beta_mf"], programme=programme, starts=1)
        today = hpv.simulate(fit.model, programme, years=1).prevalence["female"][0]
        assert fit.predicted[0] == pytest.approx(float(today), rel=1e-6)
