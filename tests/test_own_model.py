"""A model written outside the package gets every method."""

import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv


class Sir(hpv.CompartmentModel):
    groups = ("everyone",)
    compartments = ("susceptible", "infected", "immune")

    beta: float = hpv.parameter(2.0, unit="1/year", description="Transmission", range=(1.5, 3))
    clearance: float = hpv.parameter(0.9, unit="1/year", description="Clearance", range=(0.7, 1.1))

    def cohorts(self, t=0.0):
        return jnp.array([1000.0])

    def population(self):
        return self.cohorts() / 0.1

    def flows(self, state, uptake):
        susceptible, infected, _ = state
        infection, recovery = self.beta * susceptible * infected, self.clearance * infected
        entering = [
            0.1 * (1 - uptake.coverage) - infection,
            infection - recovery,
            0.1 * uptake.coverage + recovery,
        ]
        return hpv.Flows(jnp.stack(entering) - 0.1 * state, infections=infection)


MODEL, SOME = Sir(), hpv.Programme.constant(everyone=0.2)


def endemic(beta, coverage=0.0):
    return 0.1 * (1 - coverage - 1 / beta)


def test_equilibrium_thresholds_and_stability():
    assert hpv.r0(MODEL, SOME) == pytest.approx(1.6)
    assert hpv.equilibrium(MODEL, SOME).value() == pytest.approx(endemic(2, 0.2))
    assert hpv.equilibrium(MODEL.replace(beta=1.2501), SOME).value() == pytest.approx(
        endemic(1.2501, 0.2)
    )
    assert hpv.equilibrium(MODEL.replace(beta=1.1), SOME).value() == 0
    assert hpv.critical_coverage(MODEL) == pytest.approx(0.5)
    assert hpv.stability(MODEL).stable


def test_simulate_sweep_and_sensitivity():
    assert hpv.simulate(MODEL, SOME, times=[400]).final_prevalence["total"] == pytest.approx(
        endemic(2, 0.2)
    )
    betas = np.array([2.0, 3.0])
    np.testing.assert_allclose(
        hpv.sweep(MODEL, {"beta": betas}, SOME, years=400)["prevalence"],
        endemic(betas, 0.2),
        atol=1e-6,
    )
    table = hpv.sensitivity(MODEL, method="elasticity", outputs=["r0"]).to_dataframe()
    np.testing.assert_allclose(sorted(table["elasticity"]), [-0.9, 1])


def test_calibrate():
    data = hpv.Observations.counts(positive=endemic(2.5) * 1e4, tested=1e4)
    assert hpv.calibrate(MODEL.replace(beta=0.5), data, fit="beta", starts=1).estimates[
        "beta"
    ] == pytest.approx(2.5)


def test_allocate_and_optimise(quiet):
    assert hpv.allocate(MODEL, doses=300).coverage == pytest.approx({"everyone": 0.3})
    schedule = hpv.optimise(MODEL, years=10, period=2, prevalence_below=0.01)
    assert schedule.feasible and schedule.converged
    assert schedule.final_prevalence["total"] == pytest.approx(0.01, rel=1e-3)
    assert schedule.doses < schedule.alternatives["Best constant"].doses
