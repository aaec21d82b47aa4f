"""The plain equations against NumPy, and the quick steps against the plain equations."""

import diffrax
import jax
import numpy as np
import pytest

import hpvjax as hpv
from experiments.lifecourse_reference import AGES, TOTALS, Reference
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse import Missed
from tests.models.lifecourse.test_lifecourse import MODEL
from tests.models.lifecourse.test_lifecourse_levers import RICH, everything

pytestmark = pytest.mark.usefixtures("quiet")
PLAIN = hpv.Solver(method=diffrax.Tsit5(), rtol=1e-5)


def test_the_plain_equations_match_numpy():
    reference, model = Reference(MODEL.values(), steps=8), MODEL.replace(history_years=0)
    expected = reference.simulate(reference.steady(), lambda _: np.outer([0.7, 0], AGES == 12), 20)
    run = hpv.simulate(model, hpv.Programme.constant(female=0.7), years=20, solver=PLAIN)
    for name in TOTALS:
        np.testing.assert_allclose(np.diff(run.series(name)), np.diff(expected[name]), rtol=1e-4)


CHANGING = Lifecourse.preset("latency").replace(
    partner_scale=hpv.by_birth({1990: 1.0, 2010: 1.5}),
    cin3_years=hpv.by_birth({1995: 40, 2005: 30}),
    early_detection=hpv.by_year({2020: 0.4, 2050: 1.0}),
    screening_coverage=0.3,
)
WITH_HIV = RICH.replace(steps_per_year=2, other_cancers=False, warts=False, missed=Missed())


@pytest.mark.parametrize(
    ("model", "levels", "years"),
    [
        (CHANGING, lambda x: hpv.vaccination(0.8 * x, ages="9-14", start=2025, stop=2030), 60),
        (WITH_HIV, lambda x: everything(0.3, *[0.5 * x] * 7), 30),
    ],
)
def test_the_default_steps_avert_as_many_cancers_to_one_per_cent(model, levels, years):
    def averted(solver):
        none, plan = (hpv.simulate(model, levels(x), years=years, solver=solver) for x in (1e-9, 1))
        return [none.total(name) - plan.total(name) for name in ("cancers", "deaths", "dalys")]

    steps, plain = averted(None), averted(PLAIN)
    np.testing.assert_allclose(steps, plain, rtol=0.01)
    assert steps != plain


def test_the_plain_equations_have_the_same_slopes():
    def infections(coverage, solver):
        plan = hpv.vaccination(coverage, ages="15-19")
        return hpv.simulate(MODEL, plan, years=6, solver=solver).total("infections")

    slopes = [jax.jit(jax.grad(infections), static_argnums=1)(0.5, own) for own in (PLAIN, None)]
    assert slopes[0] == pytest.approx(float(slopes[1]), rel=0.01)


def test_a_solver_that_cannot_do_it_says_so():
    with pytest.raises(hpv.NotSupportedError, match="explicit"):
        hpv.simulate(MODEL, years=2, solver=hpv.Solver(method=diffrax.Kvaerno5()))
    hasty = hpv.Solver(method=diffrax.Heun(), max_steps=2)
    start = hpv.simulate(MODEL, years=1).final_state
    assert (
        hpv.simulate(MODEL, years=2, initial=start, solver=hasty).status == hpv.Status.SOLVER_FAILED
    )
