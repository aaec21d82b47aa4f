"""Coverage of over 100% is refused, and where it is traced gives no number."""

import jax
import numpy as np
import pytest

import hpvjax as hpv

constant = hpv.Programme.constant


def test_traced_parts_that_add_up_to_too_much_give_nan_and_a_status(guangxi):
    def found(extra):
        plan = constant(female=0.6) + constant(female=extra, start=2)
        run, steady = hpv.simulate(guangxi, plan, years=5), hpv.equilibrium(guangxi, plan)
        return [run.status, steady.status], [run.doses, steady.value(), hpv.r0(guangxi, plan)]

    statuses, values = map(np.array, jax.jit(jax.vmap(found))(np.array([0.4, 0.5])))
    assert statuses.tolist() == [[hpv.Status.OK, hpv.Status.OVERBOOKED]] * 2
    assert values[0, 0] == pytest.approx((2 * 0.6 + 3) * guangxi.cohorts()[0])
    assert np.isfinite(values[:, 0]).all() and np.isnan(values[:, 1]).all()
    with pytest.raises(hpv.InputError, match="adds up to 110%"):
        found(0.5)


def test_one_traced_part_may_reach_everyone_and_no_more(guangxi):
    with_slope = jax.value_and_grad(lambda share: hpv.r0(guangxi, constant(female=share)))
    assert with_slope(1.0)[1] < 0 and np.isnan(with_slope(1.2)[0])


def test_ages_and_groups_add_up_in_a_traced_model():
    @jax.jit
    def status(model, share, year):
        plan = constant(female=0.6, stop=year) + hpv.vaccination(share, ages="9-10", start=2026)
        return hpv.simulate(model, plan, years=2).status

    model = hpv.models.Lifecourse(steps_per_year=1, missed_share=0.1)
    found = [status(model, *given) for given in ((0.4, 2.0), (0.5, 1.0), (0.5, 2.0))]
    assert found == [hpv.Status.OK, hpv.Status.OK, hpv.Status.OVERBOOKED]
