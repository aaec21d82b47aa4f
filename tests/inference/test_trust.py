import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpvjax.numerics.trust import Region


def quadratic(seed):
    """A step, the Gauss-Newton matrix, what it leaves out, and the slope before the step."""
    rng = np.random.default_rng(seed)
    known, left_out = (root @ root.T for root in rng.normal(size=(2, 4, 6)))
    return rng.normal(size=4), known, left_out, rng.normal(size=4)


def after(secant, fall, step, known, left_out, slope):
    region = Region.around(step[None])._replace(secant=secant[None])
    before, now = ((own[None], known[None]) for own in (slope, slope + (known + left_out) @ step))
    return region.after(step[None], np.array([fall]), before, now)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.5, 50.0]), st.sampled_from([1.0, -0.1]))
def test_the_secant_explains_the_change_of_slope_even_after_a_near_miss(seed, scale, fall):
    step, _, left_out, _ = case = quadratic(seed)
    (secant,) = after(scale * np.eye(4), fall, *case).secant
    np.testing.assert_allclose(secant @ step, left_out @ step, atol=1e-9)
    np.testing.assert_allclose(secant, secant.T, atol=1e-12)


def test_a_secant_from_a_poorer_fit_shrinks_in_every_direction():
    left_out = (case := quadratic(0))[2]
    np.testing.assert_allclose(after(30 * left_out, 1.0, *case).secant[0], left_out)


@pytest.mark.parametrize("fall", [-50.0, -np.inf])
def test_a_wild_or_failed_trial_only_shortens_the_next(fall):
    region = after(np.eye(4), fall, *(case := quadratic(0)))
    np.testing.assert_array_equal(region.secant[0], np.eye(4))
    assert region.radius[0] == pytest.approx(np.linalg.norm(case[0]) / 4)
