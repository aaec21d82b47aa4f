import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import hpvjax as hpv
from experiments.ryser_costs import CURVES
from experiments.ryser_data import male_weight, targets
from hpvjax.core.compartments import CompartmentModel
from hpvjax.models.ryser_sets import POSTERIOR_SETS

Adolescent = hpv.models.Adolescent
MODEL = Adolescent.preset()
KEY = jax.random.key(0)
RANGES = {name: spec.range for name, spec in MODEL.parameters().items() if spec.range}
pairs = st.tuples(st.floats(0, 1), st.floats(0, 1))


class Generic(Adolescent):
    """The same equations, with nothing in closed form."""

    steady_state = CompartmentModel.steady_state
    disease_free_state = CompartmentModel.disease_free_state


def covering(female, male):
    return hpv.Programme.constant(female=female, male=male)


def test_set_12():
    prevalence = hpv.equilibrium(MODEL, covering(0, 0)).prevalence
    assert prevalence["female"] == pytest.approx(0.0743, abs=5e-5)
    assert prevalence["male"] == pytest.approx(0.0692, abs=5e-5)
    assert hpv.quantities(MODEL)["r_star"] == pytest.approx(2.3522, abs=5e-5)
    assert hpv.r0(MODEL) ** 2 == pytest.approx(2.3522, abs=5e-5)


@given(pairs)
def test_equilibrium_is_equation_11(coverage):
    model = MODEL.replace(connectivity=0.03)
    mf, fm, sigma = 0.03 * 125.2 / 0.2, 0.03 * 104.6 / 0.2, 0.77 / 0.2
    left_f, left_m = 1 - np.array(coverage)
    excess = max(mf * fm * left_f * left_m - (1 + sigma) ** 2, 0)
    female = excess / (fm * (1 + sigma) ** 2 + mf * fm * (1 + sigma) * left_m)
    male = excess / (mf * (1 + sigma) ** 2 + mf * fm * (1 + sigma) * left_f)
    found = hpv.equilibrium(model, covering(*coverage)).outputs["prevalence"]
    np.testing.assert_allclose(found, [female, male, (female + male) / 2], atol=1e-12)


@jax.jit
def steady_and_slopes(model, uptake):
    def total(model, uptake):
        return model.steady_state(uptake, KEY).outputs["prevalence"][-1]

    slopes = jax.grad(total, argnums=(0, 1))(model, uptake)
    return model.steady_state(uptake, KEY), jnp.hstack(jax.tree.leaves(slopes))


@given(pairs, pairs, st.floats(0.5, 1), st.floats(0.005, 0.05))
def test_closed_forms_agree_with_root_finding(coverage, catch_up, efficacy, connectivity):
    uptake = hpv.Uptake(jnp.array(coverage), 0.1 * jnp.array(catch_up))
    (closed, slopes), (generic, generic_slopes) = (
        steady_and_slopes(kind(efficacy=efficacy, connectivity=connectivity), uptake)
        for kind in (Adolescent, Generic)
    )
    assert closed.status == generic.status == hpv.Status.OK
    np.testing.assert_allclose(closed.state, generic.state, atol=1e-9)
    assert closed.r0 == pytest.approx(float(generic.r0), abs=1e-7)
    np.testing.assert_allclose(slopes, generic_slopes, rtol=1e-6, atol=1e-9)


def test_runs_conserve_people_and_reach_the_closed_form_across_the_ranges():
    points = qmc.LatinHypercube(len(RANGES), rng=0).random(64)
    columns = qmc.scale(points, *np.array(list(RANGES.values())).T).T
    members = hpv.Ensemble.from_values(MODEL, dict(zip(RANGES, columns, strict=True)))
    programme = hpv.Programme.constant(female=0.2, catch_up={"male": 0.02})
    run = hpv.simulate(members, programme, times=[1, 5, 20, 1000])
    assert run.ok.all()
    assert run.final_state.min() > -1e-11 and run.outputs["prevalence"].min() > -1e-11
    np.testing.assert_allclose(run.final_state.sum(axis=1), 1, atol=1e-10)
    # Close to the threshold the approach takes many thousands of years.
    settled = np.abs(hpv.quantities(members, programme)["r_star"] - 1) > 0.1
    steady = hpv.equilibrium(members, programme).state
    assert settled.sum() > 50
    np.testing.assert_allclose(run.final_state[settled], steady[settled], atol=1e-7)


def test_presets_hold_the_connectivity_that_a_fit_finds():
    sets = hpv.Ensemble.from_values(MODEL, POSTERIOR_SETS)
    fits = hpv.calibrate_each(sets, targets(), fit="connectivity", starts=2)
    assert len(fits) == 26
    for number, fit in enumerate(fits, start=1):
        assert fit.converged
        preset = Adolescent.preset(f"set-{number}")
        assert preset.values() == pytest.approx(fit.model.values(), abs=6e-6)


def test_weight_of_male_infections():
    assert male_weight() == pytest.approx(0.00694, abs=1e-5)


@pytest.mark.parametrize("name", CURVES)
def test_every_point_of_a_cost_curve_spends_its_budget(name):
    curve = CURVES[name]
    female, male = curve.along(9).values()
    spent = [300 * v * (1 + curve.convexity * v) for v in (female, male)]
    np.testing.assert_allclose(spent[0] + curve.male_price * spent[1], curve.budget(MODEL))
    np.testing.assert_allclose([female[0], male[0], female[-1]], [0.35, 0, 0], atol=1e-12)
