"""The public problem, and a user's own loss, against simulation, appraisal and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hpvjax as hpv
from tests.policy.test_joint import MODEL, PAST

pytestmark = pytest.mark.usefixtures("quiet")
ANYWAY = hpv.screening(0.2, ages=35, start=2022)


def test_scipy_reaches_the_optimum_of_optimise(guangxi):
    question = {"years": 30, "period": 5, "prevalence_below": 0.002}
    problem, best = hpv.plan_problem(guangxi, **question), hpv.optimise(guangxi, **question)
    room = jax.jit(lambda x: -problem.limits(x))
    found = optimize.minimize(
        jax.jit(jax.value_and_grad(lambda x: problem.objective(x) / 1e6)), problem.start, jac=True,
        method="SLSQP", bounds=optimize.Bounds(*problem.bounds),
        constraints={"type": "ineq", "fun": room, "jac": jax.jit(jax.jacrev(room))},
    )  # fmt: skip
    assert 1e6 * found.fun == pytest.approx(best.objective, rel=1e-4)
    run = hpv.simulate(guangxi, problem.programme(found.x), years=30)
    assert run.doses == pytest.approx(float(jax.jit(problem.objective)(found.x)), rel=1e-6)
    assert run.final_prevalence["total"] == pytest.approx(0.002, rel=1e-4)


def chosen(problem, best):
    """The verb's answer, as the problem's `x`."""
    periods = best.edges.tolist()
    return np.array([best.coverage[name][periods.index(at)] for name, at in problem.decisions])


def test_the_verb_reports_its_problem_s_objective_target_and_budget(guangxi):
    members, past = (
        guangxi.replace(beta_mf=[2.5, 3.0]),
        hpv.Programme.constant(female=0.2, start=-3),
    )
    question = {"years": 20, "period": 5, "minimise": "cost", "prevalence_below": 0.004}
    question |= {"programme": past, "cost": hpv.Cost(price={"female": 10, "male": 15})}
    question |= {"yearly_budget": 4e6, "discount": 0.03}
    problem, best = hpv.plan_problem(members, **question), hpv.optimise(members, **question)
    x, reached = chosen(problem, best), best.final_prevalence["total"]
    assert best.feasible and problem.objective(x) == pytest.approx(best.objective, rel=1e-10)
    reported = [np.log(reached / 0.004), *best.yearly_use["yearly_budget"] / 4e6 - 1]
    np.testing.assert_allclose(problem.limits(x), reported, atol=1e-10)


def test_the_verb_reports_its_problem_s_net_benefit_over_whole_lives():
    members = hpv.Ensemble.from_values(MODEL, {"cancer_cost": [500, 900]}, [1, 3])
    question = {"years": 2, "choose": {"Girls": hpv.vaccination(0.9, ages=9, price=5)}}
    question |= {"programme": PAST, "maximise": "net_benefit", "willingness_to_pay": 900}
    question |= {"yearly_budget": 1e6, "discount": 0.03}
    problem, best = hpv.plan_problem(members, **question), hpv.optimise(members, **question)
    x = chosen(problem, best)
    assert x.min() > 0 and -problem.objective(x) == pytest.approx(best.objective, rel=1e-7)
    reported = best.yearly_use["yearly_budget"] / 1e6 - 1
    np.testing.assert_allclose(problem.limits(x), reported, atol=1e-9)


def test_it_transforms_for_an_ensemble_with_a_past_and_a_cost_function(guangxi):
    def cost(coverage):
        return 1e6 * (coverage["female"] ** 2 + 2 * coverage["male"])

    members = guangxi.replace(beta_mf=[2.5, 3.0])
    problem = hpv.plan_problem(
        members, years=6, period=2, until=4, minimise="cost", cost=cost, prevalence_below=0.03,
        max_coverage={"male": 0}, programme=hpv.Programme.constant(female=0.25, start=-3),
    )  # fmt: skip
    assert problem.decisions == (("female", 0), ("female", 2))
    np.testing.assert_allclose(problem.bounds, [[0, 0], [0.75, 0.75]])
    x = jnp.array([[0.1, 0.2], [0.75, 0.0]])
    values = jax.jit(lambda p, x: jax.vmap(p.objective)(x))(problem, x)
    np.testing.assert_allclose(values, 1e6 * (x + 0.25) ** 2 @ np.array([2, 4]), rtol=1e-6)
    curvature = jax.jit(jax.hessian(problem.objective))(x[0])
    np.testing.assert_allclose(curvature, np.diag([4e6, 8e6]), rtol=1e-6, atol=1e-3)
    run = hpv.simulate(members, problem.programme(x[0]), years=6, cost=cost)
    np.testing.assert_allclose(run.cost(), values[0], rtol=1e-6)


def test_a_user_s_loss_is_ours_and_the_appraisal_s():
    choose = {"Girls": hpv.vaccination(0.9, ages=10), "Tests": hpv.screening(0.7, ages=45)}
    problem = hpv.plan_problem(
        MODEL, years=2, choose=choose, programme=ANYWAY, maximise="net_benefit",
        willingness_to_pay=900, discount=0.03,
    )  # fmt: skip
    terms = {"years": 2, "lifetime": True}
    nothing = hpv.simulate(MODEL, anyway=ANYWAY, **terms)

    def plan(x):
        return hpv.vaccination(x[::2], ages=10, start=2025) + hpv.screening(x[1::2], ages=45)

    def loss(x):
        return -hpv.simulate(MODEL, plan(x), anyway=ANYWAY, **terms).net_benefit(nothing, 900)

    x = np.array([0.8, 0.1, 0.3, 0.6])
    mine, ours = (jax.jit(jax.value_and_grad(f))(x) for f in (loss, problem.objective))
    np.testing.assert_allclose(np.append(*mine), np.append(*ours), rtol=1e-7)
    again = hpv.simulate(MODEL, problem.programme(x), **terms)
    assert again.net_benefit(nothing, 900) == pytest.approx(-float(ours[0]), rel=1e-7)
    lasting = hpv.screening(0.5, ages=45)
    plans = {"None": hpv.Programme(), "Tests": lasting}
    appraisal = hpv.cost_effectiveness(MODEL, plans, years=2, programme=ANYWAY)
    run = hpv.simulate(MODEL, lasting, anyway=ANYWAY, **terms)
    assert run.cost(discount=0.03) == pytest.approx(appraisal.costs["Tests"], rel=1e-9)
    assert run.net_benefit(nothing, 900) == pytest.approx(appraisal.net_benefit(900)["Tests"])


@pytest.mark.parametrize(
    ("coverage", "dates", "shares"),
    [
        ([0.5], {"start": 2027}, [0, 0.5, 0, 0, 0]),
        (np.array([0.2, 0.7]), {"start": 2027}, [0, 0.2, 0.7, 0, 0]),
        ((0.2, 0.7), {"start": 2027, "stop": 2030}, [0, 0.2, 0.7, 0.7, 0]),
        ([0.2, 0.7, 0.9], {"start": 2027, "stop": 2029}, [0, 0.2, 0.7, 0, 0]),
        (pd.Series({2028: 0.2, 2029: 0.7}), {}, [0, 0, 0.2, 0.7, 0.7]),
    ],
)
def test_an_array_has_a_share_for_each_year(coverage, dates, shares):
    for service in (hpv.vaccination, hpv.screening):
        (lever,) = service(coverage, ages=30, **dates).levers
        np.testing.assert_allclose(lever.by_year(np.arange(2026, 2031)), shares)


def test_bad_input_is_explained(guangxi):
    problem = hpv.plan_problem(guangxi, years=2, minimise="infections")
    for message, call in {
        "vector of 4": lambda: problem.objective(np.zeros(3)),
        "starts": lambda: hpv.plan_problem(guangxi, years=2, starts=3),
        "each rival": lambda: hpv.plan_problem(MODEL, years=2, one_of=["A", "B"]),
        "own pace": lambda: hpv.vaccination([0.5, 0.6], ages=9, ramp=2),
        "for each year": lambda: hpv.vaccination([], ages=9),
        "write 0.6": lambda: hpv.screening([0.5, 60], ages=35),
        "one coverage": lambda: hpv.treatment([0.5, 0.6]),
        "needs years": lambda: hpv.simulate(MODEL, times=[1, 2], lifetime=True),
        "no prices": lambda: hpv.simulate(guangxi, years=2).cost(),
    }.items():
        with pytest.raises(hpv.InputError, match=message):
            call()
