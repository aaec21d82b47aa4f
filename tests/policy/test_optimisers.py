"""A user's optax optimiser reaches the optimum of the default methods."""

import optax
import pytest

import hpvjax as hpv
from hpvjax.policy import sqp
from hpvjax.runtime import programs
from hpvjax.runtime.cache import Cache
from tests.policy.test_beside_a_programme import COHORT, GIRLS, optimum

pytestmark = pytest.mark.usefixtures("quiet")
CHAIN = optax.chain(optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.1, 300)))
SHARING = {"budget": 2e6, "cost": hpv.Cost(price={"female": 10, "male": 15}, convexity=8)}


@pytest.mark.parametrize(("optimiser", "name"), [(optax.lbfgs(), "LBFGS"), (CHAIN, "Adam")])
def test_a_target_is_met_with_as_few_doses(guangxi, optimiser, name):
    question = {"years": 30, "period": 5, "prevalence_below": 0.002}
    usual = hpv.optimise(guangxi, **question)
    own = hpv.optimise(guangxi, **question, optimiser=optimiser)
    assert own.feasible and own.converged and name in own.summary()["optimiser"]
    assert own.doses == pytest.approx(usual.doses, rel=1e-3)
    assert usual.optimiser.startswith("projected gradient")


def test_a_short_search_has_converged_only_within_a_thousandth_of_the_optimum(guangxi):
    question = {"years": 30, "period": 5, "prevalence_below": 0.002}
    usual, adam = hpv.optimise(guangxi, **question), optax.adam(0.05)
    for steps, enough in ((10, False), (40, True)):
        own = hpv.optimise(guangxi, **question, optimiser=adam, starts=1, iterations=steps)
        assert own.converged == (own.doses == pytest.approx(usual.doses, rel=1e-3)) == enough
        assert own.optimiser == "optax (Adam)"


def test_a_budget_is_shared_between_choices_as_well():
    choose = {"Girls": GIRLS, "Boys": hpv.vaccination(0.9, ages=14, sex="male", price=1)}
    question = {"choose": choose, "yearly_budget": 1.2 * COHORT, "compare": {"No": hpv.Programme()}}
    question |= {"years": 4, "period": 4}
    usual, own = optimum(**question), optimum(**question, optimiser=optax.adam(0.05))
    gains = [best.alternatives["No"].objective - best.objective for best in (usual, own)]
    assert own.feasible and own.converged and usual.optimiser == "SLSQP"
    assert gains[1] == pytest.approx(gains[0], rel=1e-3)


def test_another_rate_meets_no_stale_program_or_checkpoint(guangxi, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_cache", Cache(tmp_path / "programs"))
    usual = hpv.allocate(guangxi, **SHARING)
    for rate in (1e-9, 0.05):
        own = hpv.allocate(
            guangxi, **SHARING, optimiser=optax.adam(rate), checkpoint=tmp_path / "c"
        )
        assert own.converged == (own.objective == pytest.approx(usual.objective)) == (rate > 1e-9)
    assert own.summary()["optimiser"] == "optax (Adam)"


@pytest.mark.parametrize("given", ["adam", optax.adam, optax.adam("fast"), optax.adam([1, 2, 3])])
def test_what_is_no_optimiser_is_explained(guangxi, given):
    with pytest.raises(hpv.InputError, match="optimiser"):
        hpv.allocate(guangxi, doses=1e5, optimiser=given)


def test_beyond_slsqp_s_size_lbfgs_finds_the_same_optimum(guangxi, monkeypatch):
    question = {"years": 30, "period": 5, "prevalence_below": 0.002, "starts": 1}
    question |= {"total_doses": 1e9}
    usual = hpv.optimise(guangxi, **question)
    monkeypatch.setattr(sqp, "MOST_VARIABLES", 5)
    large = hpv.optimise(guangxi, **question)
    assert large.converged and large.optimiser == "L-BFGS"
    assert large.doses == pytest.approx(usual.doses, rel=1e-4)
