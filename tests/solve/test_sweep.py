import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax import Programme
from hpvjax.numerics import lanes
from hpvjax.numerics.march import march
from tests.cases import Waning
from tests.two_sex_reference import replay

OUTPUTS = ["prevalence.female", "prevalence.male", "prevalence", "doses", "infections"]
BOYS = Programme.piecewise([0, 7.3, 30], male=[0.6, 0.1])


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    # The last is too stiff for any fixed step, and the one before needs shorter ones.
    return {
        "beta_mf": np.append(rng.uniform(2.8, 5, 30), [25, 3000]),
        "coverage.female": rng.random(32),
    }


def sweep(model, values, **options):
    return hpv.sweep(model, values, BOYS, years=30, outputs=OUTPUTS, **{"chunk": 16} | options)


def test_every_member_is_within_the_tolerance_of_scipy(guangxi, values):
    found = sweep(guangxi, values)
    assert found.ok.all()
    assert found.errors["prevalence"][-1] == 0 < found.errors["prevalence"][0]
    for i in (0, 1, 2, 30, 31):
        girls = values["coverage.female"][i]
        prevalence, doses, infections = replay(
            guangxi.replace(beta_mf=values["beta_mf"][i]),
            [0, 7.3, 30],
            [(girls, 0.6), (girls, 0.1)],
        )
        expected = [*prevalence[-1], doses[-1], infections[-1]]
        assert [found[name][i] for name in OUTPUTS] == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_results_do_not_depend_on_chunks_or_neighbours(guangxi, values, compilations):
    whole = sweep(guangxi, values)
    compilations.clear()
    some = sweep(guangxi, {name: column[:4:-1] for name, column in values.items()})
    assert not compilations
    small = sweep(guangxi, {name: column[:30] for name, column in values.items()}, chunk=7)
    for name in OUTPUTS:
        np.testing.assert_allclose(some[name], whole[name][:4:-1], rtol=1e-12)
        np.testing.assert_allclose(small[name], whole[name][:30], rtol=1e-12)


def test_an_impossible_member_fails_alone(guangxi):
    with pytest.warns(hpv.HpvjaxWarning, match="2 of 3 members failed"):
        found = sweep(guangxi, {"beta_mf": [3, -1, 3], "coverage.female": [0.5, 0.5, 30]})
    assert found.status.tolist() == [hpv.Status.OK, *[hpv.Status.OUT_OF_BOUNDS] * 2]
    assert np.isfinite(found["doses"]).tolist() == [True, False, False]
    assert np.isnan(found.summary()["outputs"]["doses"]["median"]) and "No median" in repr(found)


def test_equilibrium_outputs_and_functions(guangxi):
    outputs = {
        "r0": "r0",
        "women": "prevalence.female",
        "twice": lambda model, _: 2 * model.beta_mf,
    }
    found = hpv.sweep(guangxi, {"beta_mf": [2.8693, 1.0]}, outputs=outputs).to_dataframe()
    np.testing.assert_allclose(found.loc[0, list(outputs)], [1.033294, 0.048514, 5.7386], atol=1e-6)
    assert found.loc[1, "women"] == 0


def test_a_programme_that_is_a_function(guangxi):
    ramp = Programme.from_function(lambda t: {"female": 1 - jnp.exp(-t / 5)})
    expected = hpv.simulate(guangxi, ramp, times=[20]).final_prevalence["total"]
    assert hpv.sweep(guangxi, {"beta_mf": [2.8693]}, ramp, years=20)["prevalence"][
        0
    ] == pytest.approx(float(expected), abs=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[1].add(x[0] ** 2) * jnp.where(x > 0.5, x, 0.0),
        lambda x: (
            jnp.array([[0.0, 2, 1], [1, 0, 0], [0, 3, 0]]) @ jnp.tanh(x) + jnp.outer(x, x).T.sum(0)
        ),
        lambda x: (
            jnp.cumsum(x[::-1]) + jnp.roll(x, 1) + x[np.array([2, 2, 0])] + jnp.pad(x[1:], (1, 0))
        ),
        lambda x: jnp.linalg.solve(jnp.eye(3) + jnp.diag(x), x) + jax.nn.relu(x - 0.5) + x.max(),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x) + jnp.zeros(3).at[0].set(x[2]),
    ],
)
def test_replaying_on_lanes_equals_vmap(function):
    x = jnp.asarray(np.random.default_rng(0).random((3, 5)))

    @jax.jit
    def replayed(x):
        (found,) = lanes.Replay(5).run(
            jax.make_jaxpr(function)(x[:, 0]), [lanes.split(x, batched=True)]
        )
        return lanes.join(found, 5)

    np.testing.assert_allclose(replayed(x), jax.jit(jax.vmap(function, -1, -1))(x), rtol=1e-12)


def test_a_term_that_is_constant_in_time_leaves_the_loop_whatever_its_primitive():
    equations = jax.make_jaxpr(lambda rates, y: -jnp.cumprod(rates) * y)(np.ones(3), np.ones(3))

    def twice(rates, y):
        outside, rates = lanes.Replay(5), lanes.split(rates, batched=True)
        (slope,) = outside.run(equations, [rates, lanes.split(y, batched=True)])
        return lanes.join(outside.inside_loop().run(equations, [rates, slope])[0], 5)

    rates, y = np.random.default_rng(0).random((2, 3, 5))
    assert str(jax.make_jaxpr(twice)(rates, y)).count("cumprod[") == 1
    np.testing.assert_allclose(jax.jit(twice)(rates, y), np.cumprod(rates, axis=0) ** 2 * y)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize(("wrap", "one_loop"), [(lambda x: x, True), (jnp.abs, False)])
def test_both_forms_of_a_march_follow_the_closed_form(wrap, one_loop, float64):
    rates = np.array([0.5, 1.0, 2.0, np.nan])

    def end(rates, share):
        def slope(t, rows):
            return [rates * wrap(rows[0]) * (1 - rows[0]), share * t * rows[1]]

        return march(slope, jnp.full((2, 4), 0.1), jnp.asarray(0.02), jnp.asarray(100))

    with jax.enable_x64(float64):
        assert ("bitcast" in str(jax.make_jaxpr(end)(rates, 0.3))) == one_loop
        found = jax.jit(end)(rates, 0.3)
    expected = [1 / (1 + 9 * np.exp(-2 * rates)), np.full(4, 0.1 * np.exp(0.6))]
    np.testing.assert_allclose(found, expected, rtol=1e-7 if float64 else 1e-5)


def test_members_that_need_shorter_steps_keep_their_places(guangxi):
    # More of them than run at once, among others that need none.
    betas = np.random.default_rng(0).choice([3.0, 9.0, 25.0], 700)
    found = hpv.sweep(guangxi, {"beta_mf": betas}, BOYS, years=30, chunk=400)
    for beta in (3.0, 9.0, 25.0):
        expected = replay(guangxi.replace(beta_mf=beta), [0, 7.3, 30], [(0, 0.6), (0, 0.1)])[0]
        np.testing.assert_allclose(found["prevalence"][betas == beta], expected[-1][2], atol=1e-6)
    assert found.errors["prevalence"].all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"beta": [1]}, {}, "Unknown parameter"),
        ({"beta_mf": [1], "beta_fm": [1, 2]}, {}, "equal length"),
        ({"beta_mf": 3.0}, {}, "for each set"),
        ({"coverage.girls": [1]}, {}, "Unknown group"),
        ({"beta_mf": [1]}, {"outputs": ["prevalance"]}, "Did you mean 'prevalence'"),
    ],
)
def test_bad_requests_name_the_fix(guangxi, values, options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.sweep(guangxi, values, **options)


def test_a_supply_is_rationed_as_in_a_simulation_and_what_is_left_over_is_reported(quiet):
    model, supplies = hpv.models.School(), np.array([5.0, 900.0, 20.0])
    swept = hpv.sweep(model, {"doses.adult": supplies}, years=3, outputs="doses")
    np.testing.assert_allclose(swept["doses"][::2], 3 * supplies[::2], rtol=1e-6)
    (caution,) = swept.cautions()
    assert caution.startswith(f"In set 1, and maybe others: {2700 - swept['doses'][1]:,.0f} of")


def test_equations_with_any_primitive_are_swept():
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

    class Unusual(Waning):
        def flows(self, state, uptake):
            rate = jax.lax.cond(
                self.beta > 1.6, lambda: jax.scipy.special.erf(self.beta), lambda: 0.9
            )
            rate *= jax.checkpoint(jnp.sort)(jnp.cumsum(state[2] + 1))[0] * doubled(0.5)
            return Waning(beta=self.beta * rate).flows(state, uptake)

    girls, betas = Programme.constant(female=0.4), [1.5, 1.7]
    expected = hpv.simulate(Unusual(beta=betas), girls, years=5).series()[:, -1]
    found = hpv.sweep(Unusual(), {"beta": betas}, girls, years=5)
    assert found.errors["prevalence"].all()
    np.testing.assert_allclose(found["prevalence"], expected, atol=1e-6)
