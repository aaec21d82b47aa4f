import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import hpvjax as hpv
from hpvjax.core.compartments import CompartmentModel

School = hpv.models.School
MODEL = School.preset()
RANGES = {name: spec.range for name, spec in MODEL.parameters().items()}
UNEVEN = MODEL.replace(
    recruits_m=70,
    beta_mf=1.9,
    clearance_vaccinated=0.9,
    clearance_m=1.1,
    infected_at_entry_vaccinated=0.04,
)
EVERY_GRADE = UNEVEN.replace(grade=7, other_grades=[4, 5, 6, 8, 9, 10])
shares = st.floats(0, 1)


def covering(girls, women):
    return hpv.Programme.constant(female=girls, adult=women)


def paper_equations(people, p, by_grade, p_w):
    """Equations 1 to 7, in people."""
    c_u = dict(zip(range(4, 11), people[:7], strict=True))
    c_v = dict(zip(range(4, 11), [0, *people[7:13]], strict=True))
    a_u, a_v, i_u, i_v, m, n = people[13:]
    e, e_w, mu, omega = p["efficacy_girls"], p["efficacy_women"], p["exit_rate"], p["waning"]
    phi_u, phi_v = p["infected_at_entry"], p["infected_at_entry_vaccinated"]
    xi_u, xi_v, xi_m = p["clearance_f"], p["clearance_vaccinated"], p["clearance_m"]
    f = p["adult_uptake_rate"] * e_w * p_w / (1 - e_w * p_w + p["adult_uptake_damping"])
    on_u = {i: (1 - e * by_grade[i]) * c_u[i] for i in c_u}
    on_v = {i: e * by_grade[i] * c_u[i] + c_v[i] for i in c_u}
    out = 1 + p["child_exit_rate"]
    new_u = p["beta_mf"] * a_u * n / (m + n)
    new_v = (1 - p["protection"]) * p["beta_mf"] * a_v * n / (m + n)
    new_m = p["beta_fm"] * (i_u + i_v) * m / people[:17].sum()
    return [
        p["recruits_f"] - out * c_u[4],
        *(on_u[i - 1] - out * c_u[i] for i in range(5, 11)),
        *(on_v[i - 1] - out * c_v[i] for i in range(5, 11)),
        (1 - phi_u) * on_u[10] + xi_u * i_u - f * a_u - new_u - mu * a_u + omega * a_v,
        (1 - phi_v) * on_v[10] + xi_v * i_v + f * a_u - new_v - mu * a_v - omega * a_v,
        phi_u * on_u[10] + new_u - xi_u * i_u - mu * i_u + omega * i_v,
        phi_v * on_v[10] + new_v - xi_v * i_v - mu * i_v - omega * i_v,
        p["recruits_m"] - new_m + xi_m * n - mu * m,
        new_m - xi_m * n - mu * n,
    ]


@given(st.lists(st.floats(1, 500), min_size=19, max_size=19), st.tuples(*[shares] * 8))
def test_flows_are_the_papers_nineteen_equations(people, coverage):
    people, size = np.array(people), float(EVERY_GRADE.population())
    uptake = hpv.Uptake(jnp.array(coverage), jnp.zeros(8))
    change = jax.jit(School.flows)(EVERY_GRADE, people / size, uptake).change
    by_grade = dict(zip([7, 4, 5, 6, 8, 9, 10], coverage[:1] + coverage[2:], strict=True))
    expected = paper_equations(people, EVERY_GRADE.values(), by_grade, coverage[1])
    np.testing.assert_allclose(size * change, expected, atol=1e-9)


def test_prevalence_with_the_sample_values():
    prevalence = hpv.equilibrium(MODEL, covering(0, 0)).prevalence
    assert prevalence["female"] == pytest.approx(0.029530, abs=1e-6)
    assert prevalence["male"] == pytest.approx(0.016914, abs=1e-6)


def test_infection_arrives_from_school_even_where_r0_is_below_one():
    assert hpv.r0(MODEL, covering(1, 1)) < 1
    assert hpv.equilibrium(MODEL, covering(1, 1)).prevalence["female"] > 0.01
    closed = hpv.equilibrium(MODEL.without_imports(), covering(1, 1))
    assert closed.ok and closed.prevalence["total"] == 0


@pytest.mark.parametrize(
    ("coverage", "protection", "critical"), [(0, 0.44, 1.013), (1, 0.44, 1.807), (1, 0.65, 2.886)]
)
def test_critical_transmission(coverage, protection, critical):
    model, programme = MODEL.replace(waning=0, protection=protection), covering(coverage, coverage)
    found = hpv.quantities(model, programme)["critical_transmission"]
    assert found == pytest.approx(critical, abs=5e-4)
    assert hpv.r0(model.replace(beta_mf=found, beta_fm=1), programme) == pytest.approx(1)


@given(shares, shares, st.floats(0.01, 2))
def test_threshold_and_hurwitz_terms_agree_with_the_derived_matrices(girls, women, beta):
    model, programme = UNEVEN.replace(beta_fm=beta), covering(girls, women)
    found = hpv.quantities(model, programme)
    assert found["threshold"] == pytest.approx(float(hpv.r0(model, programme)) ** 2)
    block = np.asarray(_jacobian(model, programme))[np.ix_([15, 16, 18], [15, 16, 18])]
    terms = [found[f"hurwitz_{name}"] for name in ("alpha", "chi", "rho", "margin")]
    np.testing.assert_allclose(np.poly(block)[1:], terms[:3], atol=1e-12)
    stable = hpv.stability(model, programme, disease_free=True).stable
    assert stable == (min(terms) > 0) == (found["threshold"] < 1)


@jax.jit
def _jacobian(model, programme):
    return model.jacobian(programme.standing(model), disease_free=True)


def test_closed_disease_free_state_agrees_with_root_finding():
    uptake = hpv.Uptake(jnp.linspace(0.1, 0.6, 8), jnp.zeros(8).at[:3].set(0.07))
    generic = jax.jit(CompartmentModel.disease_free_state)(EVERY_GRADE, uptake)
    closed = jax.jit(School.disease_free_state)(EVERY_GRADE, uptake)
    np.testing.assert_allclose(closed, generic, atol=1e-12)


@pytest.mark.parametrize("grade", [4, 10])
def test_the_grade_changes_the_doses_but_not_the_threshold(grade):
    model, programme = UNEVEN.replace(grade=grade), covering(0.8, 0.2)
    expected = float(hpv.quantities(UNEVEN, programme)["threshold"])
    assert hpv.quantities(model, programme)["threshold"] == pytest.approx(expected)
    assert model.cohorts()[0] == pytest.approx(100 / (1 + 1 / 90) ** (grade - 3))


def test_cohorts_are_the_doses_that_full_coverage_takes():
    model = MODEL.without_imports()
    for group, programme in enumerate([covering(1, 0), covering(0, 1)]):
        doses = hpv.equilibrium(model, programme).outputs["doses"]
        np.testing.assert_allclose(doses, np.eye(2)[group] * model.cohorts(), atol=1e-9)


def test_people_are_conserved_and_never_negative_across_the_ranges():
    points = qmc.LatinHypercube(len(RANGES), rng=0).random(64)
    columns = qmc.scale(points, *np.array(list(RANGES.values())).T).T
    members = hpv.Ensemble.from_values(MODEL, dict(zip(RANGES, columns, strict=True)))
    programme = hpv.Programme.constant(female=1.0, adult=1.0, catch_up={"female": 0.5})
    run = hpv.simulate(members, programme, times=[1, 5, 30])
    assert run.ok.all()
    assert run.final_state.min() >= 0 and run.outputs["prevalence"].min() >= 0
    naive = jax.jit(lambda: members.map(School.naive_state))()
    for part in (slice(0, 13), slice(13, 17), slice(17, 19)):
        np.testing.assert_allclose(run.final_state[:, part].sum(1), naive[:, part].sum(1))


def test_provincial_presets():
    assert len(School.presets) == 15
    ontario, quebec = School.preset("ontario"), School.preset("quebec")
    assert (ontario.grade, float(ontario.efficacy_girls)) == (8, 0.99)
    assert (quebec.grade, float(quebec.waning)) == (4, 0.5)
    assert School.presets["ontario"].vaccination == {"coverage": {"female": 0.54}}
    assert not School.presets["yukon"].vaccination


@pytest.mark.parametrize(
    "changes", [{"grade": 11}, {"other_grades": [6]}, {"other_grades": [3]}, {"other_grades": 9}]
)
def test_impossible_grades_are_refused(changes):
    with pytest.raises(hpv.InputError, match="grade"):
        MODEL.replace(**changes)
