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
