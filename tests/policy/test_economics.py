import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import norm

import hpvjax as hpv
from hpvjax.core.ensemble import as_ensemble
from hpvjax.policy.economics.books import Totals
from hpvjax.policy.economics.frontier import frontier
from hpvjax.policy.economics.result import Appraisal

YEARS, DISCOUNT = 20, 0.05
COST = hpv.Cost(price=10.0, convexity=0.5, doses_per_person=2)
COVERAGE = {"None": (0.0, 0.0), "Boys": (0.0, 0.3), "Girls": (0.3, 0.0), "Both": (0.9, 0.9)}
STRATEGIES = {name: hpv.Programme.constant(female=f, male=m) for name, (f, m) in COVERAGE.items()}


def by_scipy(model, coverage):
    """Discounted infections and cost in the two-sex model, and undiscounted infections."""
    v = model.values()
    recruits, coverage = np.array([v["recruits_f"], v["recruits_m"]]), np.array(coverage)
    people, clearance = recruits / v["exit_rate"], np.array([v["clearance_f"], v["clearance_m"]])
    money = np.sum(20 * recruits * coverage * (1 + 0.5 * coverage))

    def field(t, y):
        s, p, i = y[:6].reshape(3, 2)
        force = np.array([v["beta_mf"], v["beta_fm"]]) * (i * people)[::-1] / people
        new, leak = force * s, (1 - v["efficacy"]) * force * p
        change = [
            v["exit_rate"] * (1 - coverage - s) - new + clearance * i,
            v["exit_rate"] * (coverage - p) - leak,
            new + leak - (clearance + v["exit_rate"]) * i,
        ]
        infections, worth = people @ (new + leak), (1 + DISCOUNT) ** -t
        return [*np.ravel(change), infections * worth, money * worth, infections]

    start = [*np.ravel(hpv.equilibrium(model).state), 0, 0, 0]
    return solve_ivp(field, (0, YEARS), start, rtol=1e-9, atol=1e-12).y[6:, -1]


def appraisal(costs, burdens, weights=None, status=None, worth=None, **unknowns):
    model = hpv.models.TwoSex()
    if weights is not None:
        unknowns = unknowns or {"beta_mf": np.full(len(weights), 3.0)}
        members = hpv.Ensemble.from_values(model, unknowns, weights)
    costs, burdens = np.atleast_2d(costs).astype(float), np.atleast_2d(burdens).astype(float)
    status = np.zeros(costs.shape, int) if status is None else np.array(status)
    return Appraisal.of(
        tuple("ABCDEF"[: costs.shape[1]]),
        Totals(
            {"vaccination": costs, "care": 0 * costs},
            burdens,
            costs,
            costs,
            {"infections": burdens},
            status,
            {},
        ),
        as_ensemble(model) if weights is None else members,
        lifetime=False,
        effect="infections",
        years=1.0,
        discount=0.0,
        willingness_to_pay=worth,
    )


@pytest.fixture(scope="module")
def model():
    return hpv.models.TwoSex()


def compare(subject, strategies=STRATEGIES, **options):
    options = {"years": YEARS, "cost": COST, "discount": DISCOUNT} | options
    return hpv.cost_effectiveness(subject, strategies, **options)


def test_costs_and_effects_match_scipy(model):
    result = compare(model, willingness_to_pay=100)
    burden, cost, infections = np.array([by_scipy(model, c) for c in COVERAGE.values()]).T
    np.testing.assert_allclose(list(result.costs.values()), cost, rtol=1e-4)
    np.testing.assert_allclose(list(result.averted.values()), burden[0] - burden, rtol=3e-4)
    assert result.dominance["Boys"] == "dominated"
    icer = (cost[3] - cost[2]) / (burden[2] - burden[3])
    assert result.icers["Both"] == pytest.approx(icer, rel=1e-3)
    needed = 0.3 * float(model.recruits_f) * YEARS / (infections[0] - infections[2])
    assert result.number_needed()["Girls"] == pytest.approx(needed, rel=1e-5)
    net = 100 * (burden[0] - burden) - cost
    assert result.best() == list(COVERAGE)[np.argmax(net)]
    json.dumps(result.summary(), allow_nan=False)
    assert "ICER" in repr(result)


def test_a_strategy_can_change_the_model_and_have_its_own_price(model):
    changed = STRATEGIES | {"Girls": (STRATEGIES["Girls"], {"efficacy": 0.5})}
    prices = dict.fromkeys(STRATEGIES, COST) | {"Girls": hpv.Cost(10.0, 0.5, 1)}
    result = compare(model, changed, cost=prices)
    burden, cost, _ = by_scipy(model.replace(efficacy=0.5), COVERAGE["Girls"])
    assert result.costs["Girls"] == pytest.approx(cost / 2, rel=1e-4)
    assert result.averted["Girls"] == pytest.approx(by_scipy(model, (0, 0))[0] - burden, rel=3e-4)


def test_an_ensemble_in_chunks_equals_its_members(model):
    efficacy = np.linspace(0.2, 1.0, model.batch_size() + 3)
    result = compare(hpv.Ensemble.from_values(model, {"efficacy": efficacy}, efficacy))
    averted = result.to_xarray()["averted"]
    for member in (0, -1):
        alone = compare(model.replace(efficacy=efficacy[member]))
        np.testing.assert_allclose(averted[member], list(alone.averted.values()), rtol=1e-6)
    assert result.averted["Both"] == pytest.approx(np.average(averted[:, 3], weights=efficacy))
    assert [chart.name for chart in result.charts()] == ["plane", "acceptability", "evpi"]
    assert len(result.to_dataframe("acceptability")) > 100


def test_strict_and_extended_dominance():
    result = appraisal([0, 100, 150, 200, 500, 200], [10, 9, 9.5, 6, 5, 6])
    assert list(result.dominance.values()) == [
        *("efficient", "extendedly dominated", "dominated"),
        *("efficient", "efficient", "dominated"),
    ]
    assert result.icers == {"A": None, "B": None, "C": None, "D": 50, "E": 300, "F": None}
    assert [result.best(worth) for worth in (49, 51, 301)] == ["A", "D", "E"]


def test_a_saving_strategy_dominates_the_comparator():
    result = appraisal([100, 40], [10, 5])
    assert result.dominance == {"A": "dominated", "B": "efficient"}
    assert "costs 60 less and averts 5 infections; the cheapest" in repr(result)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), min_size=2, max_size=8))
def test_the_frontier_holds_the_best_strategy_at_any_willingness_to_pay(points):
    costs, benefits = np.array(points, dtype=float).T
    found = frontier(costs, benefits)
    icers = found.icers[found.steps[1:]]
    assert np.all(np.diff(icers) >= 0)
    for worth in np.geomspace(0.01, 30, 40):
        net = worth * benefits - costs
        assert net[found.steps[np.sum(icers < worth)]] == pytest.approx(net.max())


def test_acceptability_and_evpi_match_the_normal_closed_form():
    averted = norm.ppf((np.arange(20_000) + 0.5) / 20_000, loc=10, scale=3)
    costs = np.tile([0, 90], (averted.size, 1))
    result = appraisal(costs, np.stack([0 * averted, -averted], axis=1), np.ones(averted.size))
    worth = np.array([6.0, 9.0, 15.0])
    z = (10 * worth - 90) / (3 * worth)
    np.testing.assert_allclose(result.acceptability(worth)["B"], norm.cdf(z), atol=1e-4)
    loss = 3 * worth * (norm.pdf(z) - np.abs(z) * norm.sf(np.abs(z)))
    np.testing.assert_allclose(result.evpi(worth), loss, rtol=2e-3)


def test_no_choice_is_made_over_the_members_that_survive():
    burdens = [[10, 8], [10, np.nan], [10, 4]]
    with pytest.raises(hpv.InputError, match=r"1 of 3 members failed.*ensemble.take"):
        appraisal([[0, 1]] * 3, burdens, [1, 1, 3], [[0, 0], [0, 3], [0, 0]])


def test_a_failed_run_recommends_nothing():
    result = appraisal([0, 1], [10, 8], status=[[0, 2]], worth=5.0)
    assert result.best() is None
    assert set(result.dominance.values()) == {"failed"}
    assert "The run failed" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": {"Girls": STRATEGIES["Girls"]}}, "two or more"),
        ({"strategies": {"A": hpv.Programme(), "B": 0.3}}, "Expected a Programme"),
        ({"discount": 3}, "write 0.03"),
        ({"effect": "prevalence"}, "must add up"),
        ({"effect": "dalys"}, "Unknown output"),
        ({"willingness_to_pay": -1}, "at least 0"),
        ({"cost": {"Girls": COST}}, "missing for None"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(hpv.InputError, match=message):
        compare(model, **options)


def test_the_value_of_knowing_one_unknown_matches_the_normal_loss_integral():
    from scipy import stats

    large, small, idle = np.random.default_rng(0).normal(size=(3, 4000))
    gain = 0.5 + 2 * large + 0.7 * small
    unknowns = {"beta_mf": 9 + large, "beta_fm": 9 + small, "clearance_f": 9 + idle}
    burdens = np.column_stack([0 * gain, -gain])
    worth = appraisal(0 * burdens, burdens, np.ones(4000), worth=1.0, **unknowns).evppi()

    def exact(sd):
        return sd * (stats.norm.pdf(0.5 / sd) - 0.5 / sd * stats.norm.sf(0.5 / sd))

    assert list(worth) == list(unknowns)
    assert list(worth.values()) == pytest.approx([exact(2), exact(0.7), 0], abs=0.03)
