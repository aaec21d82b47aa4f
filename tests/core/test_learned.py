import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hpvjax as hpv


def network(seed=0, activation=jax.nn.softplus):
    return eqx.nn.MLP("scalar", "scalar", 2, 1, activation, key=jax.random.key(seed))


class Learned(hpv.CompartmentModel):
    """Transmission is `2 exp(rate(prevalence))`, and infection lasts a year."""

    name = "learned"
    groups, compartments = ("all",), ("susceptible", "infected")
    rate: eqx.Module = eqx.field(default_factory=network)

    def cohorts(self, t=0.0):
        return jnp.ones(1)

    def population(self):
        return jnp.ones(1)

    def flows(self, state, uptake):
        new = 2 * jnp.exp(self.rate(state[1, 0])) * state[0] * state[1]
        return hpv.Flows(jnp.stack([1 - state[0] - new, new - state[1]]), infections=new)


class Steps(eqx.Module):
    level: float
    times: int
    on: bool

    def __call__(self, x):
        return sum(self.level for _ in range(self.times)) if self.on else x


def test_a_module_is_simulated_replaced_and_differentiated():
    model, other = Learned(), network(1, jnp.tanh)

    def expected(module):
        return pytest.approx(2 * float(jnp.exp(module(jnp.zeros(())))))

    assert hpv.r0(model) == expected(network())
    assert hpv.r0(model.replace(rate=other)) == expected(other)
    assert hpv.r0(eqx.tree_at(lambda m: m.rate, model, other)) == expected(other)
    assert hpv.r0(model.replace(rate=Steps(0.1, 3, True))) == pytest.approx(2 * np.exp(0.3))
    both = hpv.Ensemble.from_models([model, Learned(rate=network(1))])
    assert hpv.r0(both)[1] == expected(network(1))

    def final(model):
        return hpv.simulate(model, years=2).prevalence["all"][-1]

    def bias(model):
        return model.rate.layers[-1].bias

    ends = [final(eqx.tree_at(bias, model, bias(model) + h)) for h in (-1e-4, 1e-4)]
    slope = float(ends[1] - ends[0]) / 2e-4
    assert slope and bias(eqx.filter_grad(final)(model))[0] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("optimiser", [None, optax.lbfgs()])
def test_a_module_is_fitted_and_resumed(optimiser, tmp_path, quiet):
    survey = hpv.Observations.counts(positive=3000, tested=10_000)
    options = {"fit": "rate", "priors": {"rate": hpv.priors.Normal(0, 1)}, "starts": 1}
    options |= {"optimiser": optimiser, "checkpoint": tmp_path}
    fit = hpv.calibrate(Learned(), survey, **options)
    assert fit.converged and "rate: 7 weights fitted" in repr(fit)
    assert 2 * np.exp(fit.model.rate(jnp.array(0.3))) == pytest.approx(1 / 0.7, rel=1e-3)
    assert hpv.calibrate(Learned(), survey, **options).estimates == fit.estimates
    with pytest.raises(hpv.InputError, match="other work"):
        hpv.calibrate(Learned(rate=network(0, jnp.tanh)), survey, **options)


def test_fitted_weights_are_stored(tmp_path, quiet):
    (tmp_path / "a.csv").write_text("positive,tested\n3000,10000\n")
    (tmp_path / "s.toml").write_text(
        '[calibrate]\ndata = "a.csv"\nfit = "rate"\nstarts = 1\n'
        'priors.rate = { distribution = "normal", mean = 0, sd = 1 }\n'
    )
    hpv.run(tmp_path / "s.toml", model=Learned, out=tmp_path / "out")
    model = hpv.load(tmp_path / "out", model=Learned).model
    assert hpv.equilibrium(model).prevalence["all"] == pytest.approx(0.3, abs=1e-3)


def test_what_cannot_be_a_module_or_be_fitted_is_named(survey):
    for value in ("big", [1.0, 2.0]):
        with pytest.raises(hpv.InputError, match="rate takes a module or"):
            Learned().replace(rate=value)
    with pytest.raises(hpv.InputError, match="rate holds no weights"):
        hpv.calibrate(Learned(rate=jnp.tanh), survey, fit="rate")
    with pytest.raises(hpv.InputError, match="JAX cannot trace"):
        Learned(rate=object())
