"""Equations that change with time, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpvjax as hpv
from tests.cases import Waning

pytestmark = pytest.mark.usefixtures("quiet")


class Seasonal(Waning):
    shift: float = hpv.parameter(
        2.3, unit="years", description="When contact falls", bounds=(-9, 9)
    )

    def jumps(self):
        return [self.shift]

    def flows(self, state, uptake, t):
        contact = (1 + 0.3 * jnp.sin(2 * jnp.pi * t) * (t > 0)) * jnp.where(t < self.shift, 1, 0.8)
        return Waning(beta=self.beta * contact, waning=self.waning).flows(state, uptake)


def reference(shift, start=0.0, end=6.0):
    def slopes(t, y):
        contact = (1 + 0.3 * np.sin(2 * np.pi * t) * (t > 0)) * (1 if t < shift else 0.8)
        return 1.5 * contact * y * (1 - y) - 1.1 * y

    return solve_ivp(slopes, (start, end), [1 - 1.1 / 1.5], rtol=1e-11, atol=1e-13).y[0, -1]


def test_a_season_and_a_change_in_behaviour():
    def final(shift, solver=None):
        return hpv.simulate(Seasonal(shift=shift), years=6, solver=solver).series()[-1]

    assert final(2.3) == pytest.approx(reference(2.3), rel=1e-7)
    assert final(2.3, hpv.Solver(step=1 / 12)) == pytest.approx(reference(2.3), rel=1e-5)
    slope = (reference(2.31) - reference(2.29)) / 0.02
    assert jax.grad(final)(2.3, hpv.Solver(step=1 / 12)) == pytest.approx(slope, rel=1e-3)
    swept = hpv.sweep(Seasonal(), {"shift": [1.0, 4.5]}, years=6)["prevalence"]
    assert swept == pytest.approx([reference(1.0), reference(4.5)], abs=1e-6)


def test_a_past_begins_from_the_equations_of_its_own_time():
    past = hpv.Programme.constant(female=1e-12, start=-4, stop=0)
    run = hpv.simulate(Seasonal(shift=-2.0), past, years=6)
    assert run.series()[-1] == pytest.approx(reference(-2.0, start=-4), rel=1e-7)


def test_dated_surveys_are_fitted_at_their_time_and_there_is_no_equilibrium():
    survey = hpv.Observations.counts(positive=1e6 * reference(2.3), tested=1e6, year=6)
    fit = hpv.calibrate(Seasonal(beta=1.7), survey, fit="beta", starts=1)
    assert fit.estimates["beta"] == pytest.approx(1.5, rel=1e-4)
    for verb in (hpv.r0, hpv.equilibrium, lambda model: hpv.sweep(model, {"beta": [2.0]})):
        with pytest.raises(hpv.NotSupportedError, match="change with time"):
            verb(Seasonal())
