import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import qmc

import hpvjax as hpv
from hpvjax.core.compartments import CompartmentModel

MODEL = hpv.models.ThreeGroup.preset()
KEY = jax.random.key(0)
RANGES = {name: spec.range for name, spec in MODEL.parameters().items() if spec.range}
UNEVEN = MODEL.replace(relative_exit_m=0.85, relative_exit_msm=1.2, clearance_f=0.6)


def covering(female, male, msm):
    return hpv.Programme.constant(female=female, male=male, msm=msm)


def figures(model, *coverage):
    return jax.jit(type(model).quantities)(model, hpv.Uptake(jnp.array(coverage), jnp.zeros(3)))


def paper_equations(_, y, p, coverage):
    """System (1), in people."""
    s, v, i = y.reshape(3, 3)
    recruits = np.array([p["recruits_f"], p["recruits_m"], p["recruits_msm"]])
    mu = p["exit_rate"] * np.array([p[f"relative_exit_{g}"] for g in ("f", "m", "msm")])
    delta = np.array([p[f"clearance_{g}"] for g in ("f", "m", "msm")])
    rate = {r: p[f"partners_{r}"] * p[f"beta_{r}"] for r in ("mf", "fm", "msm", "msm_f", "f_msm")}
    force = np.array(
        [
            rate["mf"] * i[1] + rate["msm_f"] * i[2],
            rate["fm"] * i[0],
            rate["msm"] * i[2] + rate["f_msm"] * i[0],
        ]
    ) / (s + v + i)
    leak = (1 - p["efficacy"]) * force * v
    return np.concatenate(
        [
            (1 - coverage) * recruits - force * s + delta * i - mu * s,
            coverage * recruits - leak - mu * v,
            force * s + leak - (delta + mu) * i,
        ]
    )


def test_follows_the_papers_equations_from_the_papers_start():
    people = np.array([[3.2e6, 3.5e6, 1.5e5], [8e5, 5e5, 3e4], [1e6, 1e6, 7e4]])
    coverage = np.array([0.3, 0.15, 0.2])
    arguments = (UNEVEN.values(), coverage)
    reference = solve_ivp(paper_equations, (0, 20), people.ravel(), args=arguments, rtol=1e-10)
    final = reference.y[:, -1].reshape(3, 3)
    start = people / np.asarray(UNEVEN.population())
    run = hpv.simulate(UNEVEN, covering(*coverage), times=[20], initial=start)
    expected = [*(final[2] / final.sum(axis=0)), final[2].sum() / final.sum()]
    np.testing.assert_allclose(run.outputs["prevalence"][-1], expected, rtol=1e-6)
    assert run.doses == pytest.approx(20 * 46_000)


@pytest.mark.parametrize(
    ("preset", "coverage", "threshold"),
    [
        ("baseline", (0.0, 0.0, 0.0), 3.2308),
        ("low-transmission", (0.0, 0.0, 0.0), 0.8615),
        ("baseline", (0.7, 0.5, 0.9), 0.6138),
        ("baseline", (0.3, 0.15, 0.2), 2.6492),
    ],
)
def test_thresholds_of_figures_2_and_3(preset, coverage, threshold):
    found = figures(MODEL.preset(preset), *coverage)["threshold"]
    assert found == pytest.approx(threshold, abs=5e-5)


@pytest.mark.parametrize(
    ("coverage", "average"),
    [((0.0, 0.0, 0.8), 1.5482), ((0.75, 0.0, 1.0), 0.5116), ((1.0, 0.95, 1.0), 0.1257)],
)
def test_average_reproduction_numbers_of_table_2(coverage, average):
    assert figures(MODEL, *coverage)["average_r"] == pytest.approx(average, abs=1e-4)


def test_baseline_figures():
    assert hpv.r0(MODEL, covering(0, 0, 0)) == pytest.approx(3.23127, abs=1e-5)
    prevalence = hpv.equilibrium(MODEL).outputs["prevalence"][:3]
    np.testing.assert_allclose(prevalence, [0.22861, 0.30707, 0.71480], atol=5e-6)


def test_critical_msm_coverage_is_where_the_average_begins_to_exist():
    critical = float(figures(MODEL, 0.0, 0.0, 0.0)["critical_msm_coverage"])
    assert critical == pytest.approx(0.7672, abs=5e-5)
    assert np.isfinite(figures(MODEL, 0.0, 0.0, critical + 1e-6)["average_r"])
    with pytest.warns(hpv.HpvjaxWarning, match="r_msm_msm is below 1"):
        assert np.isnan(hpv.quantities(MODEL, covering(1, 1, critical - 1e-6))["average_r"])


def test_critical_msm_coverage_when_none_is_needed_or_none_is_enough():
    assert figures(MODEL.replace(beta_msm=0.1), 0.0, 0.0, 0.0)["critical_msm_coverage"] == 0
    assert np.isnan(figures(MODEL.replace(efficacy=0.5), 0.0, 0.0, 0.0)["critical_msm_coverage"])


@given(st.tuples(*[st.floats(0, 1)] * 3))
def test_threshold_and_spectral_radius_lie_on_the_same_side_of_one(coverage):
    threshold = figures(UNEVEN, *coverage)["threshold"]
    assert (threshold > 1) == (hpv.r0(UNEVEN, covering(*coverage)) > 1)


@jax.jit
def both_routes(model):
    def total(route):
        return lambda model: route(model).outputs["prevalence"][-1]

    def generic(model):
        return CompartmentModel.steady_state(model, model.no_uptake(), KEY)

    def reduced(model):
        return model.baseline(KEY)

    return [(route(model), jax.grad(total(route))(model)) for route in (reduced, generic)]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"beta_msm": 0.1},
        {"beta_mf": 0.05},
        {"beta_mf": 0.05, "beta_msm": 0.1},
        {"beta_mf": 0.05, "beta_msm_f": 0.0},
        {"beta_msm": 0.1, "beta_f_msm": 0.0},
        {"beta_msm": 0.0},
        {"beta_mf": 0.1417, "beta_msm": 0.0, "beta_f_msm": 0.0},
    ],
)
def test_reduced_baseline_agrees_with_root_finding(changes):
    (reduced, slopes), (generic, generic_slopes) = both_routes(UNEVEN.replace(**changes))
    assert reduced.status == generic.status == hpv.Status.OK
    np.testing.assert_allclose(reduced.state, generic.state, atol=1e-10)
    assert reduced.r0 == pytest.approx(float(generic.r0))
    np.testing.assert_allclose(
        jax.tree.leaves(slopes), jax.tree.leaves(generic_slopes), rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize(("msm", "persists"), [(0.77, True), (0.79, True), (0.8, False)])
def test_established_infection_persists_a_little_below_the_threshold(msm, persists):
    alone, programme = MODEL.replace(beta_f_msm=0), covering(1, 1, msm)
    assert hpv.r0(alone, programme) < 1
    # Among MSM alone, prevalence y is steady where 0.9 msm = (1 - 0.65 / 2.1 - y)(1 + 2.1 y).
    spare = 1 - 0.65 / 2.1
    roots = np.roots([2.1, 1 - 2.1 * spare, 0.9 * msm - spare])
    assert np.isreal(roots).all() == persists
    found = hpv.equilibrium(alone, programme)
    assert found.ok
    assert found.prevalence["msm"] == pytest.approx(roots.max() if persists else 0, abs=1e-10)


def test_equilibrium_is_where_a_long_run_ends():
    def gap(coverage, catch_up):
        programme = covering(*coverage) + hpv.Programme.constant(catch_up={"msm": catch_up})
        steady = hpv.equilibrium(UNEVEN, programme)
        run = hpv.simulate(UNEVEN, programme, times=[3000], solver=hpv.Solver(step=0.5))
        return steady.ok, jnp.max(jnp.abs(steady.state - run.final_state))

    rng = np.random.default_rng(0)
    coverage, catch_up = rng.uniform([0, 0, 0.6], [1, 1, 0.9], (200, 3)), rng.uniform(0, 0.02, 200)
    ok, gaps = jax.jit(jax.vmap(gap))(coverage, catch_up)
    # A few lie so near a threshold that 3,000 years are not enough.
    assert ok.all() and np.quantile(gaps, 0.95) < 1e-8 and gaps.max() < 5e-3


def test_equilibrium_gradient_matches_finite_differences():
    @jax.jit
    def total(msm):
        return hpv.equilibrium(MODEL, covering(0.3, 0.1, msm)).prevalence["total"]

    expected = (total(0.780001) - total(0.779999)) / 2e-6
    assert jax.grad(total)(0.78) == pytest.approx(float(expected), rel=1e-6)


def test_closed_disease_free_state_agrees_with_root_finding():
    uptake = hpv.Uptake(jnp.array([0.3, 0.0, 0.8]), jnp.array([0.1, 0.05, 0.0]))
    generic = jax.jit(CompartmentModel.disease_free_state)(UNEVEN, uptake)
    np.testing.assert_allclose(UNEVEN.disease_free_state(uptake), generic, atol=1e-12)


def test_people_are_conserved_and_never_negative_across_the_ranges():
    points = qmc.LatinHypercube(len(RANGES), rng=0).random(64)
    columns = qmc.scale(points, *np.array(list(RANGES.values())).T).T
    members = hpv.Ensemble.from_values(UNEVEN, dict(zip(RANGES, columns, strict=True)))
    programme = hpv.Programme.constant(female=1.0, msm=0.9, catch_up={"male": 0.5})
    run = hpv.simulate(members, programme, times=[1, 5, 40])
    assert run.ok.all()
    assert run.final_state.min() > -1e-11 and run.outputs["prevalence"].min() > -1e-11
    np.testing.assert_allclose(run.final_state.sum(axis=1), 1, atol=1e-10)


@pytest.mark.parametrize(
    ("doses", "coverage", "average"),
    [(4_000, [0, 0, 0.8], 1.5482), (80_000, [0.75, 0, 1], 0.5116), (140_000, [1, 0.35, 1], 0.1928)],
)
def test_allocate_finds_table_2(doses, coverage, average):
    best = hpv.allocate(MODEL, minimise="average_r", doses=doses)
    assert list(best.coverage.values()) == pytest.approx(coverage, abs=1e-6)
    assert best.objective == pytest.approx(average, abs=1e-4)


def test_allocate_reports_the_corner_that_nearly_ties():
    runner_up = hpv.allocate(MODEL, minimise="average_r", doses=80_000).runners_up[0]
    assert list(runner_up.coverage.values()) == pytest.approx([0, 0.75, 1], abs=1e-6)
    assert runner_up.objective == pytest.approx(0.51171, abs=1e-5)


def test_a_supply_too_small_for_the_average_to_exist_says_so():
    with pytest.warns(hpv.HpvjaxWarning, match="r_msm_msm is below 1"):
        assert not hpv.allocate(MODEL, minimise="average_r", doses=3_000).feasible
