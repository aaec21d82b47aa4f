import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads

from hpvjax.numerics.fusion import apart
from hpvjax.numerics.integrate import rk4_step
from hpvjax.numerics.linear import solve, spectral_radius
from hpvjax.numerics.series import crossing_time, late_weights, present_value

radius = jax.jit(spectral_radius)


@given(arrays(float, (4, 4), elements=st.just(0.0) | st.floats(0.01, 50)))
def test_spectral_radius_matches_lapack_even_for_periodic_and_reducible_matrices(matrix):
    assert radius(matrix) == pytest.approx(
        np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-6, abs=1e-6
    )


def test_spectral_radius_has_right_first_and_second_derivatives():
    check_grads(jax.jit(lambda x: spectral_radius(jnp.array([[0, x], [0.7, 0]]))), (2.0,), order=2)


def test_solving_without_lapack_pivots_and_differentiates():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(5, 5)) * (1 - np.eye(5)), rng.normal(size=(5, 2))
    np.testing.assert_allclose(jax.jit(solve)(matrix, target), np.linalg.solve(matrix, target))
    check_grads(jax.jit(solve), (matrix, target[:, 0]), order=1, eps=1e-6)


def test_the_fixed_step_is_fourth_order():
    def error(steps):
        y = 1.0
        for t in np.arange(steps) / steps:
            y = rk4_step(lambda t, y: -2 * t * y, t, t + 1 / steps, y)
        return abs(float(y) - np.exp(-1))

    assert np.log2(error(10) / error(20)) == pytest.approx(4, abs=0.15)


def test_crossing_time_and_its_gradient_match_the_closed_form():
    times = jnp.arange(21.0)
    crossing = jax.jit(
        jax.value_and_grad(lambda a: crossing_time(times, jnp.exp(-a * times**2), 0.01))
    )
    value, slope = crossing(0.05)
    assert value == pytest.approx(np.sqrt(np.log(100) / 0.05))
    assert slope == pytest.approx(-value / 0.1)
    assert crossing(0.001) == (np.inf, 0)


def test_the_late_mean_is_exact_for_a_line_on_an_uneven_grid():
    times = np.array([0, 1, 4, 7.5, 10])
    assert late_weights(times) @ times == pytest.approx(7.5)


def test_discounting_matches_an_annuity():
    times = np.linspace(0, 50, 201)
    assert present_value(times, times, 0.03) == pytest.approx(
        (1 - 1.03**-50) / np.log(1.03), rel=1e-5
    )


def test_values_set_apart_keep_their_values_and_derivatives():
    values = jnp.arange(6.0).reshape(3, 2)

    def squares(x):
        return jnp.sum(apart(x) ** 2)

    np.testing.assert_array_equal(jax.jit(apart)(values), values)
    np.testing.assert_array_equal(jax.vmap(apart)(values), values)
    np.testing.assert_array_equal(jax.grad(squares)(values), 2 * values)
    np.testing.assert_array_equal(jax.jacfwd(squares)(values), 2 * values)
