import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax import Programme


def coverage(programme, model, t):
    return programme.uptake(model, t).coverage.tolist()


def test_piecewise_holds_from_each_edge_and_is_zero_outside(guangxi):
    programme = Programme.piecewise([2, 5, 9], male=[0.2, 0.7])
    assert [coverage(programme, guangxi, t)[1] for t in (1.9, 2, 5, 8.9, 9)] == [
        0,
        0.2,
        0.7,
        0.7,
        0,
    ]


def test_doses_become_coverage_and_never_exceed_the_cohort(guangxi):
    programme = Programme.constant(doses={"female": 1e6, "Male": 38_746.3})
    assert coverage(programme, guangxi, 0) == pytest.approx([1, 0.1])


def test_declining_steps_down_to_zero(guangxi):
    programme = Programme.declining(female=0.5, by=0.2, every=5)
    found = [coverage(programme, guangxi, t)[0] for t in (0, 5, 10, 15)]
    assert found == pytest.approx([0.5, 0.3, 0.1, 0])


def test_programmes_add_and_functions_are_clipped(guangxi):
    rising = Programme.from_function(lambda t: {"female": 0.1 * t})
    both = rising + Programme.constant(male=0.2, catch_up={"female": 0.05}, stop=4)
    assert coverage(both, guangxi, 3) == pytest.approx([0.3, 0.2])
    assert coverage(both, guangxi, 30) == [1, 0]
    np.testing.assert_array_equal(both.uptake(guangxi, 1).catch_up, [0.05, 0])
    np.testing.assert_array_equal(both.only(["male"]).standing(guangxi).coverage, jnp.zeros(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Programme.constant(female=30), r"For 30%, write 0\.3"),
        (lambda: Programme.constant(doses={"female": -5}), "at least 0"),
        (lambda: Programme.constant(coverage=0.3), "by group"),
        (lambda: Programme.piecewise([0, 5, 5], female=[1, 1]), "must increase"),
        (lambda: Programme.piecewise([0, 5], female=[1, 1]), "each of 1 period"),
        (lambda: Programme.declining(female=0.5, by=0, every=5), "above 0"),
        (lambda: Programme.declining(doses={"female": np.inf}, by=1, every=5), "must be finite"),
        (lambda: Programme.from_function(lambda t: 0.3), "by group"),
    ],
)
def test_bad_programmes_name_the_fix(build, message):
    with pytest.raises(hpv.InputError, match=message):
        build()


def test_an_unknown_group_lists_the_model_s_own(guangxi):
    with pytest.raises(hpv.InputError, match="Choose from: female, male"):
        hpv.simulate(guangxi, Programme.constant(msm=0.3), years=5)
