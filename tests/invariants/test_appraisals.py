"""What must hold of any comparison of strategies, whatever the model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from tests.cases import CASES, YEARS, amounts, cases, shares

pytestmark = pytest.mark.usefixtures("quiet")
few = settings(max_examples=5)


def appraise(subject, strategies, **options):
    result = hpv.cost_effectiveness(subject, strategies, years=YEARS, **options)
    assert result.ok
    return result


def as_function(model, price, convexity):
    sizes = dict(zip(model.groups, np.asarray(model.cohorts()), strict=True))
    return lambda c: sum(price * size * c[g] * (1 + convexity * c[g]) for g, size in sizes.items())


@cases()
@few
@given(past=shares, routine=st.floats(0.3, 0.9))
def test_a_new_vaccine_changes_only_what_its_own_doses_do(case, past, routine):
    def averted(past, routine):
        plan = hpv.Programme.constant(coverage={case.routine: routine, case.other: routine})
        strategies = {"Same": plan, "New": (plan, case.vaccine)}
        result = appraise(case.model, strategies, programme=case.history(past), effect="infections")
        assert not [caution for caution in result.cautions() if "stochastic" not in caution]
        return result.averted["New"] / result.tables()["undiscounted_outcomes"]["infections"][0]

    assert averted(past, 0.0) == pytest.approx(0, abs=1e-9)
    assert abs(averted(past, routine)) > 1e-4


@cases("two-sex", "school", "two-site", "lifecourse", "network")
def test_a_cost_function_equals_the_same_cost_and_a_replay(case):
    model = case.model
    costs = hpv.Cost(10.0, convexity=2.0), as_function(model, 10.0, 2.0)

    @few
    @given(amounts=amounts)
    def check(amounts):
        strategies = {"Nothing": case.history(amounts[0]), "Plan": case.programme(*amounts)}
        declared, function = (appraise(model, strategies, cost=cost) for cost in costs)
        spent = [
            r.summary()["strategies"]["Plan"]["vaccination_cost"] for r in (declared, function)
        ]
        assert spent[1] == pytest.approx(spent[0], rel=1e-7)
        flat = appraise(model, strategies, cost=hpv.Cost(10.0), discount=0)
        doses = flat.tables()["undiscounted_outcomes"]["doses"][1]
        assert flat.summary()["strategies"]["Plan"]["vaccination_cost"] == pytest.approx(10 * doses)

    check()


@pytest.mark.parametrize("name", ["two-sex", "network"])
def test_an_ensemble_with_a_past_and_a_change_equals_its_members(name):
    case = CASES[name]
    plan = hpv.Programme.constant(coverage={case.routine: 0.5}, start=2)
    strategies = {"Nothing": hpv.Programme(), "New": (plan, case.vaccine)}
    members = case.ensemble()
    together = appraise(members, strategies, programme=case.history())
    alone = [appraise(members[i], strategies, programme=case.history()).averted for i in (0, 1)]
    assert together.averted["New"] == pytest.approx((alone[0]["New"] + 3 * alone[1]["New"]) / 4)
