import jax.numpy as jnp
import pytest

import hpvjax as hpv

constant = hpv.Programme.constant
GIRLS = 340_998


def spent(model, programme, cost):
    strategies = {"Nothing": hpv.Programme(), "Plan": programme}
    result = hpv.cost_effectiveness(model, strategies, years=5, cost=cost, discount=0)
    return result.costs["Plan"], result.tables()["undiscounted_outcomes"]["doses"][1]


@pytest.mark.parametrize(
    ("cost", "a_year"),
    [
        (hpv.Cost(10, convexity=2), 10 * GIRLS * 0.9 * 2.8),
        (lambda c: -1e6 * jnp.log1p(-c["female"]), 2.302585e6),
        (lambda c: jnp.where(c["female"] > 0, 5e5, 0.0), 5e5),
    ],
)
def test_a_campaign_between_two_reported_times_costs_its_rate_for_its_length(guangxi, cost, a_year):
    money, _ = spent(guangxi, constant(female=0.9, start=1.01, stop=1.11), cost)
    assert money == pytest.approx(0.1 * a_year, rel=1e-6)


def test_catch_up_is_never_free(guangxi):
    catch_up = constant(catch_up={"female": 0.005})
    money, doses = spent(guangxi, catch_up, lambda c: 10 * GIRLS * c["female"])
    assert money == pytest.approx(10 * doses)
    # The first doses of this one are free, so it is read at the share of a cohort that is reached.
    money, doses = spent(guangxi, catch_up, lambda c: 1e6 * c["female"] ** 2)
    assert money == pytest.approx(5e6 * (doses / 5 / GIRLS) ** 2, rel=1e-3)


def test_a_group_that_a_function_leaves_out_is_refused(guangxi):
    with pytest.raises(hpv.InputError, match="no price for vaccinating male"):
        spent(guangxi, constant(female=0.2, male=0.2), lambda c: 1e6 * c["female"])


def test_a_strategy_s_price_leaves_the_history_s_doses_alone(guangxi):
    result = hpv.cost_effectiveness(
        guangxi,
        {"Nothing": hpv.Programme(), "Dear": constant(female=0.5, start=2)},
        years=5,
        discount=0,
        cost={"Nothing": hpv.Cost(1), "Dear": hpv.Cost(100)},
        programme=constant(female=0.5, stop=2),
    )
    assert result.costs == pytest.approx({"Nothing": GIRLS, "Dear": (1 + 150) * GIRLS})


def test_a_supply_left_over_gets_a_caution_and_too_much_coverage_is_refused(guangxi):
    with pytest.warns(hpv.HpvjaxWarning, match="Plan: 795,010 of the 2,500,000 doses"):
        spent(guangxi, constant(doses={"female": 5e5}), None)
    with pytest.raises(hpv.InputError, match="female adds up to 130% in year 1"):
        hpv.simulate(guangxi, constant(female=0.8) + constant(female=0.5, start=1, stop=2), years=5)
