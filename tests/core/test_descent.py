"""The one optax loop, on functions whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from hpvjax.numerics.descent import Descent, descend


def valley(x, _):
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def run(optimiser, objective, start, evaluations, rounds=1):
    now = Descent.begin(optimiser, jnp.array(start))
    one_round = jax.jit(lambda now: descend(optimiser, objective, now, evaluations))
    for _ in range(rounds):
        now = one_round(now)
    return now


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.lbfgs(),
        optax.adam(0.5),
        # The line search's last value is then not that of the step which is taken.
        optax.chain(optax.lbfgs(), optax.clip_by_global_norm(0.2)),
    ],
)
def test_it_settles_and_reports_the_value_where_it_stands(optimiser):
    for evaluations, rounds in ((3, 1), (100, 30)):
        best = run(optimiser, valley, [-1.0, 2.0], evaluations, rounds).best
        assert best.value == pytest.approx(valley(best.x, 0))
    np.testing.assert_allclose(best.x, 1, atol=1e-4)


def test_a_step_to_where_there_is_no_value_is_taken_back():
    found = run(optax.sgd(50.0), lambda x, _: jnp.sum(x - jnp.log(x)), [3.0], 500)
    assert found.best.x == pytest.approx(1, abs=1e-5)


def test_a_line_search_s_last_run_is_not_repeated():
    runs = []

    def counted(x, count):
        jax.debug.callback(lambda x: runs.append(tuple(x.tolist())), x)
        return valley(x, count)

    jax.block_until_ready(run(optax.lbfgs(), counted, [-1.0, 2.0], 8))
    jax.effects_barrier()
    assert len(set(runs)) == len(runs) >= 8
