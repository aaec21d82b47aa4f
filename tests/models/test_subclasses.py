"""A subclass's own equations are the ones used, whatever closed forms its parent has."""

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.models import Adolescent, School, ThreeGroup, TwoSex, TwoSite
from tests.two_sex_reference import replay


def keener(parent):
    class Keener(parent):
        def flows(self, state, uptake):
            return parent.flows(self.replace(beta_mf=1.2 * self.beta_mf), state, uptake)

    return Keener


@pytest.mark.parametrize("parent", [TwoSex, ThreeGroup, Adolescent, School])
def test_other_flows_give_what_the_same_change_of_a_parameter_does(parent):
    own, same = keener(parent)(), parent(beta_mf=1.2 * parent().beta_mf)
    for programme in (None, hpv.Programme.constant(female=0.1)):
        found, expected = (hpv.equilibrium(model, programme) for model in (own, same))
        np.testing.assert_allclose(found.state, expected.state, atol=1e-9)
    assert hpv.r0(own, programme) == pytest.approx(float(hpv.r0(same, programme)))
    assert not hpv.quantities(own)


def test_a_fit_and_a_sweep_follow_them(guangxi, survey):
    own = keener(TwoSex)()
    found, usual = (hpv.calibrate(m, survey, fit=["beta_mf", "beta_fm"]) for m in (own, guangxi))
    assert 1.2 * found.estimates["beta_mf"] == pytest.approx(usual.estimates["beta_mf"], rel=1e-5)
    swept = hpv.sweep(own, {"beta_mf": [3.0]}, hpv.Programme.constant(female=0.5), years=5)
    expected = replay(guangxi.replace(beta_mf=3.6), [0, 5], [(0.5, 0)])[0][-1, -1]
    assert swept["prevalence"][0] == pytest.approx(expected, abs=1e-6)


def test_so_does_a_change_to_a_part_of_them_through_a_mixin_or_a_grandchild(guangxi):
    class Doubled:
        def transmission(self):
            return 2 * TwoSex.transmission(self)

    class Child(Doubled, TwoSex):
        pass

    class Grandchild(Child):
        pass

    same = guangxi.replace(beta_mf=2 * guangxi.beta_mf, beta_fm=2 * guangxi.beta_fm)
    expected = replay(same, [0], [])[0][0]
    np.testing.assert_allclose(hpv.equilibrium(Grandchild()).outputs["prevalence"], expected)


def test_a_sweep_follows_a_trajectory_of_its_own():
    class Halved(TwoSex):
        def trajectory(self, *arguments):
            path = super().trajectory(*arguments)
            return path._replace(outputs=jax.tree.map(lambda values: values / 2, path.outputs))

    found = hpv.sweep(Halved(), {"efficacy": [0.9]}, years=1, outputs="prevalence.female")
    assert found["prevalence.female"][0] == pytest.approx(0.048514 / 2, abs=1e-6)


def test_a_closed_form_stays_where_it_holds():
    class Renamed(Adolescent):
        name = "renamed"
        clearance: float = hpv.parameter(0.5, unit="1/year", description="")

        def charts(self, times, outputs):
            return []

    class Resettled(TwoSite):
        def steady_state(self, uptake, key):
            return super().steady_state(uptake, key)

    assert Renamed.steady_state is Adolescent.steady_state and hpv.quantities(Renamed())
    assert Resettled.baseline is hpv.Model.baseline
