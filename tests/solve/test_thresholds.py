import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax import Programme


def closed_r0(p, girls=0.0, boys=0.0):
    leaving = (p["clearance_f"] + p["exit_rate"]) * (p["clearance_m"] + p["exit_rate"])
    return np.sqrt(
        p["beta_mf"]
        * p["beta_fm"]
        * (1 - p["efficacy"] * girls)
        * (1 - p["efficacy"] * boys)
        / leaving
    )


@given(st.floats(0.1, 10), st.floats(0, 1), st.floats(0, 1))
def test_r0_matches_the_closed_form_and_decides_stability(guangxi, beta, girls, boys):
    model, programme = guangxi.replace(beta_mf=beta), Programme.constant(female=girls, male=boys)
    r0 = hpv.r0(model, programme)
    assert r0 == pytest.approx(closed_r0(model.values(), girls, boys), rel=1e-10)
    assert hpv.stability(model, programme, disease_free=True).stable == (r0 < 1)


@pytest.mark.parametrize("excess", [1e-6, 1e-4, 5e-3])
def test_the_endemic_root_is_found_however_close_the_disease_free_one(guangxi, excess):
    model = guangxi.replace(
        beta_mf=guangxi.beta_mf * ((1 + excess) / closed_r0(guangxi.values())) ** 2
    )
    found = hpv.equilibrium(model, Programme.constant(female=0.0))
    assert found.ok
    assert found.value() == pytest.approx(float(hpv.equilibrium(model).value()), rel=1e-6)
    assert found.value() > excess / 2


def test_gradients_match_finite_differences(guangxi):
    @jax.jit
    def figures(x):
        model, programme = guangxi.replace(beta_mf=x[0]), Programme.constant(male=x[1])
        critical = hpv.critical_coverage(model, "female", programme)
        return hpv.equilibrium(model, programme).value() + hpv.r0(model, programme) + critical

    x = np.array([3.2, 0.05])
    differences = [(figures(x + h) - figures(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(figures)(x), differences, rtol=1e-6)


def test_critical_values_and_their_extremes(guangxi):
    assert hpv.critical_coverage(guangxi.replace(beta_mf=1.0)) == 0
    assert hpv.critical_coverage(guangxi.replace(beta_mf=100.0)) == np.inf
    expected = 2.8693 / closed_r0(guangxi.values()) ** 2
    assert hpv.critical_value(guangxi, "beta_mf") == pytest.approx(expected, rel=1e-10)
    with pytest.warns(hpv.HpvjaxWarning, match="does not cross 1"):
        assert np.isnan(hpv.critical_value(guangxi.replace(beta_fm=0.0), "beta_mf"))
