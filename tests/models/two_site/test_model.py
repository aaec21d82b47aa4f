import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.core.errors import InputError
from hpvjax.core.model import Selection
from hpvjax.models.two_site import NaturalHistory, TwoSite
from tests.models.two_site.reference import endemic

COARSE = TwoSite(age_step=1.0)
BANDS = ("15-26", "27-39", "40+")
# Coverage of boys, then the peak uptake in each band.
STRATEGIES = [
    (0, 0.02, 0, 0),
    (0, 0.02, 0.02, 0),
    (0, *[0.02] * 3),
    (0.4, 0, 0, 0),
    (0.4, *[0.02] * 3),
]


def programme(boys=0.0, *rates, men=(0.0, 0.0, 0.0)):
    """Always the same shape, so that every use shares compiled code."""
    coverage = dict(zip(("boys", *BANDS), (boys, *men), strict=True))
    catch_up = dict(zip(BANDS, rates or (0.0, 0.0, 0.0), strict=True))
    return hpv.Programme.constant(coverage=coverage, catch_up=catch_up)


def run(model, programme):
    return jax.tree.map(np.asarray, hpv.simulate(model, programme, years=240))


@pytest.mark.parametrize(
    ("preset", "prevalences", "within", "cuts", "points"),
    [
        # An independent recomputation for SIS, and the authors' outputs for SISPS.
        ("h2m", (0.01768, 0.10712, 0.02296), 0.005, (14.83, 29.16, 31.50, 62.49, 76.42), 0.3),
        (
            "h2m-persistent",
            (0.01316, 0.10383, 0.02775),
            0.04,
            (14.60, 28.19, 30.30, 62.26, 75.45),
            1.5,
        ),
    ],
)
def test_prevalence_and_the_five_strategies_are_reproduced(
    preset, prevalences, within, cuts, points
):
    runs = [run(TwoSite.preset(preset), programme(*strategy)).prevalence for strategy in STRATEGIES]
    start = [runs[0][category][0] for category in ("penile_only", "anal_only", "both")]
    np.testing.assert_allclose(start, prevalences, rtol=within)
    found = [100 * (1 - each["anal"][80] / each["anal"][0]) for each in runs]
    np.testing.assert_allclose(found, cuts, atol=points, rtol=0)


def test_a_users_history_with_three_activity_levels_agrees_with_scipy():
    moves = {("IS", "SS"): 1.0, ("SI", "SR"): 0.6, ("II", "SI"): 1.0, ("II", "IR"): 0.6}
    moves |= {("IR", "SR"): 1.0, ("IR", "IS"): 0.3, ("SR", "SS"): 0.3}
    shares, rates = (0.7, 0.2, 0.1), (2.0, 10.0, 40.0)
    expected = endemic(
        ["SS", "IS", "SI", "II", "SR", "IR"], moves, "I", 0.4, 0.06, shares, rates, 0.3
    )
    mine = [
        ("I*", "S*", 1.0),
        ("*I", "*R", lambda m: 2 * m.immunity_loss),
        ("*R", "*S", "immunity_loss"),
    ]
    model = TwoSite(
        natural_history=NaturalHistory("mine", mine),
        immunity_loss=0.3,
        beta_penile_anal=0.4,
        beta_anal_penile=0.06,
        activity_shares=shares,
        peak_partner_rates=rates,
        assortativity=0.3,
        scheme="rk4",
    )
    np.testing.assert_allclose(
        hpv.equilibrium(model).outputs["prevalence"][:3], expected, rtol=1e-3
    )


def test_results_converge_at_second_order_as_the_age_step_shrinks():
    runs = [run(TwoSite(age_step=step), programme(*STRATEGIES[-1])) for step in (1.0, 0.5, 0.25)]
    anal = np.array([each.prevalence["anal"][np.array([0, 20, 80])] for each in runs])
    ratios = (anal[0] - anal[1]) / (anal[1] - anal[2])
    assert np.all((ratios > 3) & (ratios < 6)), ratios


def test_a_long_run_ends_at_the_vaccinated_equilibrium():
    both = programme(0.2, 0.02, 0.0, 0.01, men=(0.0, 0.03, 0.0))
    state = hpv.equilibrium(COARSE, both)
    path = run(COARSE, both).outputs
    np.testing.assert_allclose(path["prevalence"][-1], state.outputs["prevalence"], rtol=1e-6)
    for name in ("doses", "infections"):
        np.testing.assert_allclose(path[name][-1] - path[name][-2], state.outputs[name], rtol=1e-6)
    standing = jax.jit(lambda m: m.standing_doses(both.standing(m)))(COARSE)
    np.testing.assert_allclose(standing, state.outputs["doses"], rtol=1e-10)


def test_new_infections_balance_clearances_and_exits():
    outputs = run(TwoSite(exit_rate=0.0), programme()).outputs
    cleared = outputs["prevalence"][0, :2] @ np.array([0.8745, 0.5458])
    # With no exits before 80, about 1 man in 59 leaves each year.
    aged_out = outputs["prevalence_by_age"][0, :2, -1].sum() / 59
    assert outputs["infections"][1] == pytest.approx(100_000 * (cleared + aged_out), rel=0.004)


def test_coverage_is_the_share_of_a_group_reached_in_a_year():
    model, coverage = TwoSite(), np.array([0.4, 0.0, 0.3, 0.0])
    doses = run(model, programme(0.4, men=coverage[1:])).outputs["doses"]
    np.testing.assert_allclose(doses[1], coverage * jax.jit(TwoSite.cohorts)(model), rtol=0.01)
    assert doses[80, 0] == pytest.approx(80 * doses[1, 0])


def test_vaccinating_every_boy_ends_infection_and_leaves_no_man_to_vaccinate():
    model = COARSE.replace(take_boys=1.0, hazard_reduction=1.0)
    found = hpv.equilibrium(model, programme(1.0, men=(0.5, 0.5, 0.5)))
    assert found.ok and found.prevalence["total"] == 0
    assert found.outputs["vaccinated"] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(found.outputs["doses"][1:], 0, atol=1e-9)


def test_take_depends_on_infection_and_failures_are_not_vaccinated_again():
    uptake = programme(0.0, 0.2, 0.2, 0.2)
    full, restricted, none = (
        run(COARSE.replace(**values), uptake)
        for values in ({}, {"relative_take": (0, 0, 0)}, {"take": 0})
    )
    final = [each.final_prevalence["anal"] for each in (full, restricted, none)]
    assert final[0] < 0.9 * final[1] < 0.9 * final[2]
    assert final[2] == pytest.approx(none.prevalence["anal"][0], rel=1e-9)
    assert none.doses == pytest.approx(float(full.doses), rel=1e-10)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.floats(0.01, 1), st.floats(0.001, 1), st.floats(0, 1), st.floats(0.1, 50), st.floats(0, 1)
)
def test_infection_is_endemic_exactly_when_r0_exceeds_1(to_anal, to_penile, kept, clearance, boys):
    model = COARSE.replace(
        beta_penile_anal=to_anal,
        beta_anal_penile=to_penile,
        assortativity=kept,
        clearance_anal=clearance,
    )
    found = hpv.equilibrium(model, programme(boys))
    assert found.ok and 0 <= found.prevalence["both"] <= found.prevalence["total"] < 1
    assert (found.prevalence["anal"] > 0) == (hpv.r0(model, programme(boys)) > 1)


def test_prevalence_leaves_zero_in_proportion_to_r0_minus_1():
    def prevalence(r0):
        rates = COARSE.peak_partner_rates * r0 / hpv.r0(COARSE, programme())
        return hpv.equilibrium(COARSE.replace(peak_partner_rates=rates), programme()).prevalence[
            "anal"
        ]

    assert prevalence(0.9999) == 0
    assert prevalence(1.0002) == pytest.approx(2 * float(prevalence(1.0001)), rel=1e-3)
    assert prevalence(1.0001) > 1e-6


def test_both_modes_of_differentiation_agree_with_finite_differences():
    def outcome(x):
        model = COARSE.replace(beta_penile_anal=x[0], clearance_anal=x[1])
        uptake = hpv.Programme.constant(coverage={"boys": x[2], "15-26": 0.1}, start=x[3])
        return hpv.simulate(model, uptake, times=[12.5]).final_prevalence["anal"]

    x, along = jnp.array([0.2, 0.6, 0.5, 1.3]), jnp.array([0.3, -1.0, 2.0, 5.0])
    forward = jax.jit(lambda x, v: jax.jvp(outcome, (x,), (v,)))
    steps = 1e-5 * np.eye(4)
    differences = [(forward(x + h, along)[0] - forward(x - h, along)[0]) / 2e-5 for h in steps]
    gradient = jax.jit(jax.grad(outcome))(x)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5)
    assert forward(x, along)[1] == pytest.approx(float(gradient @ along), rel=1e-9)


def test_float32_agrees_with_float64():
    expected = run(COARSE, programme(*STRATEGIES[-1])).outputs["prevalence"]
    with jax.enable_x64(False):
        found = run(TwoSite(age_step=1.0), programme(*STRATEGIES[-1]))
        assert found.ok and found.outputs["prevalence"].dtype == np.float32
    np.testing.assert_allclose(np.asarray(found.outputs["prevalence"]), expected, rtol=1e-3)


def test_survey_rows_are_read_from_the_outputs():
    outputs = hpv.equilibrium(COARSE, programme()).outputs
    rows = [Selection("status", name) for name in ("negative", "Penile only", "anal", "both")]
    rows += [Selection("clearance", "penile", (1.0, np.inf))]
    rows += [Selection(group="anal", band=band) for band in (None, (30, 31), (0, np.inf))]
    found = jax.jit(lambda model, outputs: model.measure(outputs, rows))(COARSE, outputs)
    _, anal, both, penile_only, anal_only, total = outputs["prevalence"]
    at_30 = outputs["prevalence_by_age"][1, 30 - 9]
    expected = [1 - total, penile_only, anal_only, both, np.exp(-0.8745), anal, at_30, anal]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (Selection(group="female"), "Unknown site 'female'"),
        (Selection(band=(85, 90)), "covers ages 9 to 79"),
        (Selection(type="18"), "one type"),
        (Selection("cancer_cases"), "prevalence, status, clearance"),
        (Selection("clearance", "anal"), "interval of years"),
    ],
)
def test_a_row_that_the_model_cannot_predict_is_explained(row, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda: COARSE.measure({}, [row]))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"activity_shares": (0.9, 0.2)}, r"activity_shares must sum to 1.*1\.1"),
        ({"role_shares": (0.1, 0.1, 0.7)}, "role_shares must sum to 1"),
        ({"role_shares": (0.5, 0.4, 0.1)}, "too few versatile"),
        ({"activity_shares": (0.5, 0.3, 0.2)}, "peak_partner_rates has 2"),
        ({"relative_take": (1, 1)}, "relative_take takes 3"),
        ({"age_step": 0.3}, "age_step is 0.3"),
        ({"age_step": 0}, "age_step is 0"),
        ({"band_edges": (30, 20)}, "band_edges"),
        ({"band_edges": (12, 20)}, "above boys_age"),
        ({"substeps": 0}, "substeps"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(InputError, match=message):
        TwoSite().replace(**values)


def test_a_state_from_another_structure_is_refused():
    state = hpv.equilibrium(COARSE, programme()).state
    with pytest.raises(InputError, match="same natural_history"):
        hpv.simulate(TwoSite(), years=1, initial=state)
