"""Figures recomputed independently from Gao and others' equations."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax import Programme

TARGET = 0.0005


def years_and_doses(model, programme):
    run = hpv.simulate(model, programme, years=130)
    years = float(run.time_to(TARGET))
    return years, np.interp(years, run.times, run.series("doses"))


def steps(every, amounts):
    """Padded to one shape, so that every case shares its compiled code."""
    padded = [*amounts, *[0] * (30 - len(amounts))]
    return Programme.piecewise(every * np.arange(31), doses={"female": padded})


def test_endemic_state_and_critical_coverage(guangxi):
    prevalence = hpv.equilibrium(guangxi).prevalence
    assert [prevalence["female"], prevalence["male"]] == pytest.approx(
        [0.048514, 0.015649], abs=5e-7
    )
    assert hpv.critical_coverage(guangxi, "female") == pytest.approx(0.070527, abs=5e-7)


@pytest.mark.parametrize(
    ("preset", "printed"),
    [
        ("", 1.0333),
        ("-6-11", 1.0140),
        ("-31", 1.0062),
        ("-33", 1.008),
        ("-45", 1.0056),
        ("-52", 1.0443),
        ("-58", 1.0379),
    ],
)
def test_table_2_reproduction_numbers(preset, printed):
    assert hpv.r0(hpv.models.TwoSex.preset(f"guangxi{preset}")) == pytest.approx(printed, abs=1e-4)


@pytest.mark.parametrize(
    ("every", "amounts", "years", "doses"),
    [
        (200, [50_000], 127.278, None),
        (200, [60_000], 103.490, None),
        (200, [70_000], 88.613, None),
        (200, [150_000], 47.297, None),
        (50, [80_000, 40_000], 92.782, None),
        (30, [100_000, 65_000, 30_000], 80.106, None),
        (20, [120_000, 90_000, 60_000, 30_000], 68.733, None),
        (10, range(150_000, 0, -25_000), 67.129, 5_250_000),
        (5, range(175_000, 0, -15_000), 58.040, 5_530_396),
        (2, range(178_000, 0, -6_000), 59.217, 5_456_865),
    ],
)
def test_tables_4_to_6(guangxi, every, amounts, years, doses):
    found = years_and_doses(guangxi, steps(every, amounts))
    assert found[0] == pytest.approx(years, abs=6e-4)
    assert doses is None or found[1] == pytest.approx(doses, rel=1e-6)


@pytest.mark.parametrize(
    ("boys", "catch_up", "years"), [(0, 0, 27.08), (1, 0, 19.05), (0, 0.02, 20.38), (0, 0.1, 12.81)]
)
def test_figure_8(guangxi, boys, catch_up, years):
    programme = Programme.constant(female=1, male=boys, catch_up={"female": catch_up})
    assert years_and_doses(guangxi, programme)[0] == pytest.approx(years, abs=0.006)


@jax.jit
def closed_and_generic(model, uptake):
    generic, key = hpv.CompartmentModel, jax.random.key(0)
    return [
        (model.baseline(key).state, generic.steady_state(model, model.no_uptake(), key).state),
        (model.steady_state(uptake, key).state, generic.steady_state(model, uptake, key).state),
        (model.disease_free_state(uptake), generic.disease_free_state(model, uptake)),
    ]


@given(st.floats(2, 8), st.floats(0, 1), st.floats(0, 0.1))
def test_closed_forms_agree_with_the_generic_route(guangxi, beta, coverage, catch_up):
    uptake = hpv.Uptake(np.array([coverage, 0.1]), np.array([catch_up, 0]))
    for closed, generic in closed_and_generic(guangxi.replace(beta_mf=beta), uptake):
        np.testing.assert_allclose(closed, generic, atol=1e-9)


def test_infection_can_persist_below_the_threshold(guangxi):
    # A breakthrough infection clears to susceptible, so infection wears down the vaccinated.
    model, programme = (
        guangxi.replace(beta_mf=8.0),
        Programme.constant(female=0.76, male=0.0, catch_up={"female": 0.0}),
    )
    assert hpv.r0(model, programme) < 1
    settled = hpv.simulate(model, programme, times=[3000.0]).final_prevalence["female"]
    assert settled > 0.05
    for states in closed_and_generic(model, programme.standing(model))[1]:
        assert states[2, 0] == pytest.approx(float(settled), rel=1e-6)
