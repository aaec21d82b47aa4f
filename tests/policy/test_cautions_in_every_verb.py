"""What one verb cautions about or refuses, so do the others that share its inputs."""

import copy

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax import Programme
from tests.policy.test_joint import MODEL

pytestmark = pytest.mark.usefixtures("quiet")
SIMPLE = hpv.models.TwoSex()
COUNTRIES = {"A": SIMPLE, "B": hpv.models.TwoSex(beta_mf=4.0)}
SUPPLY = {"years": 10, "period": 5, "yearly_doses": 1e7}


def says(result, words):
    return any(words in caution for caution in result.cautions())


def test_long_run_figures_of_long_ago_are_refused():
    model = MODEL.replace(past_screening=[[1990, 0.0], [2020, 0.2]])
    with pytest.raises(hpv.NotSupportedError, match="long ago"):
        hpv.sweep(model, {"efficacy": [0.9]}, outputs="r0", years=5)
    with pytest.raises(hpv.NotSupportedError, match="long ago"):
        hpv.sensitivity(model, method="elasticity", vary=["partner_scale"], outputs="r0")
    with pytest.raises(hpv.NotSupportedError, match="long ago"):
        hpv.marginal_benefit(model)


@pytest.mark.parametrize("dates", [{"stop": 2024}, {"stop": 2025}, {"start": 5, "stop": 2028}])
def test_a_stop_before_the_start_is_refused_once_the_calendar_is_known(dates):
    with pytest.raises(hpv.InputError, match=f"stops in {dates['stop']}"):
        hpv.simulate(MODEL, Programme.constant(female=0.5, **dates), years=5)


def test_a_copy_of_a_future_programme_inside_a_plan_is_given_once():
    anyway, boys = Programme.constant(female=0.3), Programme.constant(male=0.2)
    plans = {"Own": anyway + boys, "Copy": copy.deepcopy(anyway) + boys}
    found = hpv.cost_effectiveness(SIMPLE, plans, years=5, programme=anyway)
    girls_and_boys = 5 * np.dot([0.3, 0.2], SIMPLE.cohorts())
    np.testing.assert_allclose(found.tables()["undiscounted_outcomes"]["doses"], girls_and_boys)


def test_allocate_reads_calendar_years_or_refuses_them():
    past = Programme.constant(female=0.5, start=2015, stop=2025)
    with pytest.raises(hpv.InputError, match="has no calendar"):
        hpv.allocate(SIMPLE, doses=1e5, programme=past)
    found = hpv.allocate(MODEL, doses=1e3, groups=["female"], programme=past, starts=1)
    assert found.programme.parts[-1].edges[0] == 0


def test_a_floor_counts_what_happens_anyway():
    cohort, anyway = float(SIMPLE.cohorts()[0]), {"A": Programme.constant(female=0.2)}
    supply = SUPPLY | {"yearly_doses": 0.601 * cohort}
    found = hpv.share(COUNTRIES, **supply, floor=0.3, programme=anyway)
    np.testing.assert_allclose(found.coverage[:, :, 0], [[0.1] * 2, [0.3] * 2], atol=2e-3)


def test_share_has_the_caps_and_the_refusals_of_optimise():
    options = {"years": 10, "period": 5, "yearly_budget": 1e9, "max_coverage": 0.5}
    found = hpv.share(COUNTRIES, **options, programme={"A": Programme.constant(female=0.3)})
    np.testing.assert_allclose(found.coverage[:, :, 0], [[0.2] * 2, [0.5] * 2], atol=1e-6)
    with pytest.raises(hpv.InputError, match="2030, but the model has no calendar"):
        hpv.share(COUNTRIES, **options, programme={"B": Programme.constant(male=0.3, start=2030)})
    with pytest.raises(hpv.InputError, match="no price for vaccinating male"):
        hpv.share(COUNTRIES, **options, cost=lambda coverage: 1e3 * coverage["female"])


def test_a_floor_beyond_reach_is_pointed_out():
    models = {"A": MODEL, "B": MODEL.replace(missed_share=0.3, missed_reach=0.0)}
    found = hpv.share(models, **SUPPLY, floor=0.9, groups=["female"], minimise="infections")
    assert says(found, "B: The coverage of female stays up to 20% short of the floor")


def test_a_front_has_the_refusals_of_optimise():
    with pytest.raises(hpv.InputError, match="no price for vaccinating male"):
        hpv.front(
            SIMPLE, years=[40, 58], period=10, prevalence_below=0.0005, minimise="cost",
            cost=lambda coverage: 1e3 * coverage["female"], max_coverage=0.9,
        )  # fmt: skip


def test_overbooking_is_refused_under_a_supply_and_a_sweep_sees_who_cannot_be_reached():
    girls = hpv.vaccination(0.7, ages=9)
    with pytest.raises(hpv.InputError, match="adds up to 140%"):
        hpv.simulate(MODEL, girls + hpv.vaccination(0.7, ages=9, supply=1e9), years=2)
    options = {"years": 2, "outputs": "doses"}
    # A swept coverage replaces the intervention, so it overbooks nobody.
    swept = hpv.sweep(MODEL, {"coverage.female": [0.1, 0.6]}, girls, **options)
    people = hpv.simulate(MODEL, years=2).outputs["population"][:2, 0, 9].sum()
    np.testing.assert_allclose(swept.to_dataframe()["doses"], np.array([0.1, 0.6]) * people)
    assert not swept.cautions()
    model = MODEL.replace(missed_share=0.1, missed_reach=0.0)
    assert says(hpv.sweep(model, {"missed_share": [0.5, 0.1]}, girls, **options), "In set 0")
    assert not hpv.sweep(model, {"missed_share": [0.2, 0.1]}, girls, **options).cautions()


def test_the_country_model_has_gradients_in_single_precision():
    """Some releases of JAX crash here. R0 is in proportion to the rate of new partners."""
    with jax.enable_x64(False):
        model = hpv.models.Lifecourse()
        value, slope = jax.value_and_grad(lambda k: hpv.r0(model.replace(partner_scale=k)))(1.0)
    assert float(slope) == pytest.approx(float(value), rel=1e-4)
