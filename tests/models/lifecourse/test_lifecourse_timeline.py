"""The country model's past, campaigns, supplies and changes, against sums done by hand."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.models.lifecourse import demography, ledger, plan, standing
from hpvjax.models.lifecourse.protection import Vaccines

constant = hpv.Programme.constant
MODEL = hpv.models.Lifecourse(steps_per_year=1, birth_growth=0, past_birth_growth=0)
BAND = float(MODEL.cohorts()[MODEL.groups.index("female_15_19")])
YEARS = np.arange(6)


@jax.jit
def rounds(programme):
    """Each year's doses, and the women left unvaccinated at the end, by age from 9."""
    offers, levels = plan.offers(MODEL, programme), plan.levels(MODEL, programme, YEARS, (0.0, 6.0))
    start, people = standing.record(MODEL, None), demography.people(MODEL, YEARS)[..., 9:]
    given = ledger.follow(MODEL, start, Vaccines.of(MODEL), offers, levels, YEARS, people, None)[2]
    return sum(own[:, 1].sum(axis=(1, 2)) for own in given.people), given.unvaccinated[-1, 0]


@given(st.floats(0, 1), st.floats(0, 1))
def test_a_year_s_campaign_reaches_its_share_whenever_it_starts(coverage, start):
    doses, left = rounds(constant(female_15_19=coverage, start=start, stop=start + 1))
    assert doses.sum() == pytest.approx(coverage * BAND, rel=2e-3)
    # Aged 15 to 18 in year 0, so in the band for both rounds.
    np.testing.assert_allclose(left[12:16], 1 - coverage, atol=1e-9)


def test_lasting_coverage_and_short_yearly_campaigns_act_on_those_left():
    assert rounds(constant(female_15_19=0.3, start=0.5))[1][11] == pytest.approx(0.7**5)
    seasons = hpv.Programme.piecewise([0, 0.25, 1, 1.25], female_15_19=[0.8, 0, 0.8])
    assert rounds(seasons)[1][12] == pytest.approx(0.8**2)


def test_a_supply_is_given_while_anyone_is_left():
    np.testing.assert_allclose(
        rounds(constant(doses={"female_15_19": 1.5e6}, stop=3))[0][:3], 1.5e6
    )
    doses, left = rounds(constant(doses={"female_15_19": 3e6}, stop=3))
    entering = float(demography.people(MODEL, 0)[0, 15])
    assert doses[0] == pytest.approx(3e6) and doses[2] == pytest.approx(entering)
    np.testing.assert_allclose(left[10:15], 0, atol=1e-12)
    in_a_month = constant(doses={"female": 6e6}, start=0.5, stop=0.5 + 1 / 12)
    assert rounds(in_a_month)[0].sum() == pytest.approx(5e5)


def test_past_coverage_counts_without_being_announced():
    run = hpv.simulate(MODEL, constant(female=0.8, start=2008 - 2025, stop=0), years=1)
    np.testing.assert_allclose(run.outputs["vaccinated"][0, 0, [20, 25, 26]], [0.8, 0.8, 0])
    assert run.doses == 0


def test_care_and_screening_change_from_the_strategy_s_start():
    care = {"cure": [1, 1, 1], "screening_coverage": 0.5}
    strategies = {
        "Nothing": hpv.Programme(),
        "Now": (hpv.Programme(), care),
        "Dated": (hpv.Programme(), {"screening_scale_up": 0.5, "screening_start": 9}),
    }
    result = hpv.cost_effectiveness(
        MODEL, strategies, years=8, effect="deaths", discount=0, lifetime=False
    )
    start = hpv.equilibrium(MODEL).state
    deaths = [
        hpv.simulate(model, years=8, initial=start).total("deaths")
        for model in (MODEL, MODEL.replace(**care))
    ]
    assert result.averted["Now"] == pytest.approx(float(deaths[0] - deaths[1]))
    assert result.averted["Dated"] == 0 and not result.cautions()


def test_lifetime_harms_are_those_of_the_cohorts_that_a_plan_can_reach():
    counted, end = MODEL.over_lifetimes(3)
    assert end == 2 + 100 - 9
    run = jax.device_get(hpv.simulate(counted, years=end + 1).outputs)
    # In a stationary population each age has the same cases every year.
    by_age, yearly = run["cancer_cases"][0].sum(axis=0), np.diff(run["cancers"])
    assert yearly[50] == pytest.approx(by_age[50 + 9 - 2 :].sum(), rel=2e-3)
    assert yearly[-2] > 0 and yearly[-1] == 0 and np.diff(run["dalys"])[-1] == 0


def test_past_screening_shapes_time_zero():
    past = MODEL.replace(past_screening=[[2015, 0.6]])
    assert past.least_run_in() == 10 and past.changes_before_zero()
    later = hpv.simulate(MODEL.replace(screening_scale_up=0.6), years=94).outputs
    for model in (past, MODEL.replace(screening_scale_up=0.6, screening_start=2015)):
        now = hpv.simulate(model, years=1).outputs
        for name in ("precancer_by_age", "cancer_cases"):
            np.testing.assert_allclose(now[name][0], later[name][10], rtol=1e-9)
    with pytest.raises(hpv.InputError, match="past_screening must pair"):
        MODEL.replace(past_screening=[[2015, 60]])
