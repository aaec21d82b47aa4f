import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.core.ages import AgeGrid, band_label
from hpvjax.core.errors import InputError
from hpvjax.core.rounds import amounts_by_step
from hpvjax.numerics.ageing import evolve, follow, march
from hpvjax.numerics.roots import endemic_hazards

GRID = AgeGrid(10, 20, 0.5)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(0, 25), st.floats(0, 25))
def test_weights_integrate_a_line_exactly_over_any_band(low, width):
    band = (low, low + width)
    first, last = np.clip(band, 10, 20)
    assert GRID.weights(band) @ GRID.edges == pytest.approx((last**2 - first**2) / 2, abs=1e-9)
    assert GRID.overlap(band).sum() * GRID.step == pytest.approx(last - first, abs=1e-9)


def test_a_step_that_leaves_part_of_a_cell_is_refused():
    with pytest.raises(InputError, match="whole cells"):
        AgeGrid(10, 20, 0.3)


def test_bands_are_labelled_in_completed_years():
    assert list(map(band_label, [(15, 27), (12, 13), (55, math.inf)])) == ["15-26", "12", "55+"]


def test_the_march_matches_the_closed_form_of_constant_infection_and_clearance():
    def cross(clearance, infected):
        def field(y):
            return 0.3 * (1 - y) - clearance * y, clearance * y

        return follow(field, infected, GRID.step, 8)

    infected, cleared = march(cross, jnp.full(GRID.size, 0.7), jnp.zeros(()))
    since = GRID.edges - 10
    np.testing.assert_allclose(infected, 0.3 * (1 - np.exp(-since)), atol=1e-7)
    assert cleared.sum() == pytest.approx(0.7 * 0.3 * (10 - 1 + np.exp(-10)), rel=1e-6)


def test_ageing_moves_a_cohort_without_smearing_it_and_reports_between_steps():
    times = (0.0, 1.2, 3.0)
    seen, totals, final, _ = evolve(
        GRID.step,
        lambda state, hazards, control: (state, state),
        jnp.eye(GRID.size + 1)[2],
        hazards=jnp.sum,
        observe=lambda state: state @ GRID.edges,
        controls=None,
        times=times,
        reduce=jnp.sum,
    )
    np.testing.assert_array_equal(final, np.eye(GRID.size + 1)[8])
    np.testing.assert_allclose(seen, 11 + np.array(times))
    np.testing.assert_allclose(totals, times)


@pytest.mark.parametrize(("start", "step"), [(0.6, 1), (1.0, 2)])
def test_a_switch_counts_for_its_share_of_a_step_and_has_a_gradient(start, step):
    def coverage(start):
        programme = hpv.Programme.constant(female=0.3, start=start)
        return amounts_by_step(hpv.models.TwoSex(), programme, 0.5 * np.arange(5)).coverage[:, 0]

    value, slope = jax.jit(lambda s: jax.jvp(coverage, (s,), (1.0,)))(start)
    np.testing.assert_allclose(value, 0.3 * np.clip(np.arange(1, 5) - start / 0.5, 0, 1))
    np.testing.assert_allclose(slope, -0.6 * np.eye(4)[step])


@jax.jit
def root_and_slope(r0, synergy):
    def root(r0):
        def exerted(x, r0):
            return (r0 * x + synergy * x**2) / (1 + x + x**2 * (synergy > 0))

        hazards, converged = endemic_hazards(exerted, r0, jnp.array([r0 + synergy]), r0 > 1)
        return hazards[0], converged

    return jax.value_and_grad(root, has_aux=True)(r0)


@pytest.mark.parametrize("r0", [0.0, 0.9, 1.000001, 1.005, 3.0, 500.0])
def test_the_endemic_root_is_found_however_near_the_threshold(r0):
    (root, converged), slope = root_and_slope(r0, 0.0)
    assert converged
    assert root == pytest.approx(max(r0 - 1, 0), rel=1e-7, abs=0)
    assert slope == pytest.approx(float(r0 > 1), rel=1e-5)


@pytest.mark.parametrize("r0", [0.5, 0.74, 0.76, 0.9])
def test_the_upper_state_of_a_bistable_infection_is_found_below_the_threshold(r0):
    (root, converged), _ = root_and_slope(r0, 2.0)
    assert converged
    assert root == pytest.approx(0.5 + math.sqrt(r0 - 0.75) if r0 > 0.75 else 0.0)
