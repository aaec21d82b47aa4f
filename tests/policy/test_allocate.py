import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import hpvjax as hpv

pytestmark = pytest.mark.usefixtures("quiet")
COHORTS = np.array([340_998, 387_463])


def r0(girls, boys):
    return 1.0332936717175092 * np.sqrt((1 - 0.899 * girls) * (1 - 0.899 * boys))


@given(st.floats(1e4, 1e6), st.floats(1e4, 1e6), st.floats(0.01, 0.99), st.floats(0.2, 0.99))
def test_theorem_8_the_smaller_cohort_comes_first(guangxi, girls, boys, share, efficacy):
    assume(abs(girls / boys - 1) > 1e-3)
    doses, (small, large) = share * (girls + boys), sorted([girls, boys])
    best = hpv.allocate(
        guangxi.replace(recruits_f=girls, recruits_m=boys, efficacy=efficacy), doses=doses
    )
    expected = [min(doses / small, 1), max(doses - small, 0) / large]
    assert list(best.coverage.values()) == pytest.approx(
        expected[:: 1 if girls < boys else -1], abs=1e-6
    )
    assert best.converged and best.doses <= doses


def test_the_other_corner_is_the_runner_up(guangxi):
    best = hpv.allocate(guangxi, doses=100_000)
    assert best.runners_up[0].coverage == pytest.approx({"female": 0, "male": 100_000 / 387_463})
    assert best.runners_up[0].objective == pytest.approx(r0(0, 100_000 / 387_463))
    assert hpv.r0(guangxi, best) == pytest.approx(best.objective)


def test_nothing_and_plenty(guangxi):
    nothing, plenty = (hpv.allocate(guangxi, doses=doses) for doses in (0, 1e9))
    assert set(nothing.coverage.values()) == {0} and "buys no vaccination" in repr(nothing)
    assert set(plenty.coverage.values()) == {1} and "left over" in repr(plenty)
    assert plenty.doses == pytest.approx(COHORTS.sum())


@pytest.mark.parametrize(
    "cost",
    [
        hpv.Cost(price={"female": 1.0, "male": 1.5}, convexity=8.0),
        lambda c: (
            340_998 * c["female"] * (1 + 8 * c["female"])
            + 1.5 * 387_463 * c["male"] * (1 + 8 * c["male"])
        ),
    ],
)
def test_convex_costs_give_the_mix_that_brute_force_finds(guangxi, cost):
    girls = np.linspace(0, 0.37, 200_001)
    left = (5e5 - 340_998 * girls * (1 + 8 * girls)) / (1.5 * 387_463)
    boys = (np.sqrt(1 + 32 * left) - 1) / 16
    index = np.argmin(r0(girls, boys))
    best = hpv.allocate(guangxi, budget=5e5, cost=cost)
    assert best.coverage == pytest.approx({"female": girls[index], "male": boys[index]}, abs=2e-4)
    assert best.cost == pytest.approx(5e5) and best.cost <= 5e5
    margins = hpv.marginal_benefit(guangxi, best, cost=cost)
    assert margins["female"] == pytest.approx(float(margins["male"]), rel=2e-3)


def test_marginal_benefit_and_the_roadmap_match_the_closed_form(guangxi):
    margins = hpv.marginal_benefit(guangxi, hpv.Programme.constant(female=0.4))
    expected = r0(0.4, 0) * 0.899 / 2 / (1 - 0.899 * np.array([0.4, 0])) / COHORTS
    np.testing.assert_allclose(list(margins.values()), expected)
    members = hpv.Ensemble.from_values(guangxi, {"recruits_m": [387_463, 1e9]}, weights=[3, 1])
    roadmap = hpv.roadmap(members, minimise="r0", points=6)
    unprotected = 1 - 0.899 * roadmap.coverage
    np.testing.assert_allclose(
        roadmap.votes, 0.75 * np.greater.outer(unprotected * COHORTS[0], unprotected * COHORTS[1])
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give doses"),
        ({"doses": -1}, "at least 0"),
        ({"doses": 1, "minimise": "r"}, "Unknown output"),
        ({"doses": 1, "minimise": {"women": 1}}, "Unknown stratum"),
        ({"budget": 1, "cost": hpv.Cost(price={"female": 2})}, "missing for male"),
    ],
)
def test_bad_requests_name_the_fix(guangxi, options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.allocate(guangxi, **options)


def test_each_member_s_margin_is_at_its_own_coverage(guangxi):
    members = hpv.Ensemble.from_values(guangxi, {"recruits_f": [340_998, 200_000, 90_000]})
    supply = hpv.Programme.constant(doses={"female": 100_000})
    margins = hpv.marginal_benefit(members, supply)["female"]
    girls = np.array([340_998, 200_000, 90_000])
    covered = np.minimum(100_000 / girls, 1)
    np.testing.assert_allclose(margins, r0(covered, 0) * 0.899 / 2 / (1 - 0.899 * covered) / girls)


def test_a_failed_member_is_refused_until_it_is_taken_out(guangxi):
    members = hpv.Ensemble.from_values(guangxi, {"beta_mf": [4.0, 1e308, 5.0]})
    with pytest.raises(hpv.InputError, match="1 of 3 members failed"):
        hpv.allocate(members, doses=100_000, minimise="prevalence")
    best = hpv.allocate(members.take([0, 2]), doses=100_000, minimise="prevalence")
    working = hpv.equilibrium(members.take([0, 2]), best).value()
    assert best.feasible and best.objective == pytest.approx(float(working.mean()))
    assert best.doses == pytest.approx(100_000)


def test_the_cap_is_on_all_coverage_and_history_beyond_the_limit_is_infeasible(guangxi):
    history = hpv.Programme.constant(female=0.4)
    best = hpv.allocate(guangxi, doses=250_000, programme=history, max_coverage=0.5)
    assert best.coverage == pytest.approx({"female": 0.5, "male": (250_000 - 170_499) / 387_463})
    assert not hpv.allocate(guangxi, doses=100_000, programme=history).feasible


def test_an_allocation_stands_in_for_a_programme_everywhere(guangxi):
    best = hpv.allocate(guangxi, doses=10_000)
    level = float(hpv.equilibrium(guangxi, best).value())
    survey = hpv.Observations.counts(positive=1e6 * level, tested=1e6)
    for data, programme in ((survey, best), (survey.under(best), None)):
        fit = hpv.calibrate(guangxi, data, fit="beta_mf", programme=programme, starts=1)
        assert fit.estimates["beta_mf"] == pytest.approx(2.8693, rel=1e-5)
    boys = hpv.Programme.constant(male=0.1)
    assert hpv.r0(guangxi, best + boys) == hpv.r0(guangxi, sum([boys, best])) < best.objective
