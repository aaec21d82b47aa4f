"""Sharing a supply, against SciPy's optimiser on the public simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize

import hpvjax as hpv
from hpvjax.policy.sharing import rules

pytestmark = pytest.mark.usefixtures("quiet")
MODELS = {
    "Low": hpv.models.TwoSex(beta_mf=3.0),
    "High": hpv.models.TwoSex(beta_mf=4.5),
    "Middle": hpv.models.TwoSex(beta_mf=4.0),
}
EDGES, SUPPLY = np.array([0.0, 10, 20]), np.array([300_000.0, 150_000])
TERMS = {"years": 20, "period": 10, "max_coverage": 0.9, "discount": 0.03}
RANKS = {"Low": 1, "High": 3, "Middle": 2}


@jax.jit
def outcome(model, coverage):
    """Discounted infections, and people vaccinated a year in each period."""
    plan = hpv.Programme.piecewise(EDGES, female=coverage[:, 0], male=coverage[:, 1])
    run = hpv.simulate(model, plan, times=np.arange(21.0))
    return run.total("infections", discount=0.03), jnp.diff(run.series("doses")[::10]) / 10


def totals(coverage):
    each = map(outcome, MODELS.values(), np.reshape(coverage, (3, 2, 2)))
    return [np.sum(part, axis=0) for part in zip(*each, strict=True)]


@pytest.fixture(scope="module")
def shared():
    return hpv.share(MODELS, yearly_doses=SUPPLY, incidence=RANKS, **TERMS)


def test_the_optimum_keeps_to_the_supply_and_matches_a_joint_search(shared):
    worst, (harm, used) = totals(np.zeros(12))[0], totals(shared.coverage)
    assert shared.converged and np.all(used <= SUPPLY * (1 + 1e-6))
    assert shared.averted["Optimum"] == pytest.approx(worst - harm, rel=1e-3)
    joint = optimize.minimize(
        lambda x: 30 * totals(x)[0] / worst,
        np.full(12, 0.05),
        method="SLSQP",
        bounds=[(0, 0.9)] * 12,
        constraints={"type": "ineq", "fun": lambda x: 1 - totals(x)[1] / SUPPLY},
        options={"eps": 1e-5},
    )
    assert joint.success and worst - harm >= 0.995 * (worst - totals(joint.x)[0])
    assert shared.gains["By population"] > 0.02 and shared.gains["By incidence"] >= 0
    plan = shared.programme_for("high").uptake(MODELS["High"], 15.0).coverage
    np.testing.assert_allclose(plan, shared.coverage[1, 1])


def test_a_price_is_what_a_little_more_supply_averts(shared):
    more = hpv.share(MODELS, yearly_doses=SUPPLY + np.array([0, 5000]), **TERMS)
    gained = more.averted["Optimum"] - shared.averted["Optimum"]
    assert gained / (5000 * 10) == pytest.approx(shared.prices[1], rel=0.1)


def test_the_rules_are_what_they_say(shared):
    table = shared.to_dataframe().set_index("country")
    assert table["people_by_population"].tolist() == pytest.approx([1.5e6] * 3, rel=1e-3)
    ranked = table["people_by_incidence"]
    assert ranked["High"] > ranked["Middle"] >= ranked["Low"]
    assert ranked.sum() == pytest.approx(4.5e6, rel=1e-3) and len(shared.plot().axes) == 2


def test_a_floor_holds_at_a_cost_and_one_too_high_is_refused(shared):
    fair = hpv.share(MODELS, yearly_doses=SUPPLY, floor={"low": 0.1}, **TERMS)
    assert fair.coverage[0, :, 0].min() >= 0.1 > shared.coverage[0, :, 0].min()
    assert fair.averted["Optimum"] < shared.averted["Optimum"]
    with pytest.raises(hpv.InputError, match="in period 1, but yearly_doses is 1,000"):
        hpv.share(MODELS, yearly_doses=1000, floor=0.5, **TERMS)


def test_money_goes_where_doses_are_cheap():
    costs = {name: hpv.Cost(price=50 if name == "High" else 1) for name in MODELS}
    found = hpv.share(MODELS, yearly_budget=100_000, cost=costs, **TERMS)
    assert found.coverage[1].max() < 1e-3
    assert totals(found.coverage)[1] == pytest.approx([100_000] * 2, rel=1e-3)


def test_too_much_supply_is_a_caution_and_none_vaccinates_nobody():
    plenty = hpv.share(MODELS, yearly_doses=1e9, **TERMS)
    assert np.allclose(plenty.coverage, 0.9) and "left unused" in plenty.cautions()[0]
    assert not hpv.share(MODELS, yearly_doses=0, **TERMS).coverage.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give yearly_doses"),
        ({"yearly_doses": [1, 2, 3]}, "each of 2 periods"),
        ({"yearly_doses": 1, "floor": 30}, "write 0.3"),
        ({"yearly_doses": 1, "floor": {"Lwo": 0.1}}, "Unknown country 'Lwo'"),
        ({"yearly_doses": 1, "population": {"Low": 1}}, "missing for High, Middle"),
        ({"yearly_doses": 1, "minimise": "prevalence"}, "Unknown objective"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.share(MODELS, **options, **TERMS)


@pytest.mark.parametrize(
    ("other", "message"),
    [({"start_year": 2030}, "same year"), ({"catch_up_ages": (10, 18, 27)}, "same groups")],
)
def test_countries_whose_years_or_groups_differ_are_refused(other, message):
    models = {"A": hpv.models.Lifecourse(), "B": hpv.models.Lifecourse(**other)}
    with pytest.raises(hpv.InputError, match=message):
        hpv.share(models, years=10, yearly_doses=1000)


def test_the_chart_names_groups_in_words(shared):
    assert [marks.label for marks in shared.charts()[1].series] == ["Girls", "Boys"]


@given(
    arrays(float, (4, 3), elements=st.floats(0, 100)),
    arrays(float, 4, elements=st.floats(0.1, 10)),
    st.floats(0, 1500),
)
def test_each_rule_gives_out_all_that_there_is_room_for(room, weights, supply):
    for rule in (rules.in_proportion(weights), rules.by_rank(weights)):
        given = rule(supply, np.zeros(4), room)
        assert np.all((given >= 0) & (given <= room + 1e-9))
        assert given.sum() == pytest.approx(min(supply, room.sum()), abs=1e-6)
    given = rules.in_proportion(weights)(supply, np.zeros(4), room).sum(axis=1)
    unfilled = given < room.sum(axis=1) - 1e-6
    assert np.allclose((given / weights)[unfilled], (given / weights).max(), atol=1e-6)
