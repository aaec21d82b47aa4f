import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.model import Steady


class Line(hpv.Model):
    """Prevalence is `level`, cut by coverage, plus noise that shrinks with the replicates."""

    groups: ClassVar = ("all",)
    stochastic: ClassVar = True
    level: jax.Array = hpv.parameter(0.5, unit="proportion", description="", range=(0, 1))
    noise: jax.Array = hpv.parameter(0.0, unit="proportion", description="")
    replicates: int = hpv.setting(1, description="")

    def cohorts(self, t=0.0):
        return jnp.ones(1)

    def steady_state(self, uptake, key):
        error = self.noise * jax.random.normal(key) / self.replicates**0.5
        value = self.level * (1 - uptake.coverage[0]) + error
        return Steady(None, {"prevalence": jnp.full(2, value)}, jnp.int32(0))

    def trajectory(self, *arguments):
        raise NotImplementedError


def between(low, high, **labels):
    return hpv.Observations.intervals(value=(low + high) / 2, low=low, high=high, **labels)


def test_keeps_exactly_the_sets_that_meet_every_row():
    data = between(0.2, 0.6) + between(0.15, 0.4).under(hpv.Programme.constant(all=0.5))
    found = hpv.rejection_sample(Line(), data, fit="level", samples=500)
    level = found.samples["level"]
    np.testing.assert_array_equal(found.accepted, (level >= 0.3) & (level <= 0.6))
    assert found.converged
    assert found.confirmed.all()
    assert found.estimates["level"] == pytest.approx(0.45, abs=0.03)
    assert len(found.ensemble) == found.summary()["accepted"]
    assert len(found.to_dataframe("accepted")) == found.accepted.sum()
    assert len(found.charts()) == 2
    again = hpv.rejection_sample(Line(), data, fit="level", samples=500)
    np.testing.assert_array_equal(again.samples["level"], level)


def test_accepted_sets_of_a_real_model_pass_to_other_verbs():
    model = hpv.models.TwoSex.preset()
    found = hpv.rejection_sample(
        model, between(0.03, 0.07, group="female"), fit={"beta_mf": (2.5, 3.5)}
    )
    assert 0 < found.accepted.sum() < 1000
    assert found.confirmed is None
    female = hpv.equilibrium(found).prevalence["female"]
    assert 0.03 <= female.min() < 0.032 < 0.068 < female.max() <= 0.07


def test_a_prior_is_truncated_by_a_range():
    prior = {"level": hpv.priors.Normal(0.5, 0.05)}
    found = hpv.rejection_sample(
        Line(), between(0, 1), fit={"level": (0.5, 1)}, priors=prior, samples=500
    )
    assert found.samples["level"].min() >= 0.5
    assert found.estimates["level"] == pytest.approx(0.5 + 0.05 * 0.6745, abs=0.006)


def test_accepting_nothing_gives_the_nearest_miss_and_says_so():
    with pytest.warns(hpv.HpvjaxWarning, match="No set met"):
        found = hpv.rejection_sample(
            Line(), between(0.8, 0.9), fit={"level": (0, 0.5)}, samples=500
        )
    assert not found.converged
    assert found.ensemble is None
    assert found.estimates["level"] == found.samples["level"].max()
    assert "NOT RELIABLE" in repr(found)
    assert found.tables() and found.charts()


def test_sets_kept_by_chance_are_caught_on_fresh_runs():
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        hpv.rejection_sample(Line(noise=0.2), between(0.5, 0.53), fit="level", samples=500)
    assert any("more replicates" in str(warning.message) for warning in raised)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": []}, "names no parameter"),
        ({"fit": "levle"}, "Did you mean 'level'"),
        ({"fit": "noise"}, "no declared range"),
        ({"fit": {"level": (0.5, 0.1)}}, "must rise"),
        ({"fit": "level", "samples": 0}, "samples"),
        ({"fit": "level", "priors": {"noise": hpv.priors.Normal(0, 1)}}, "not fitted"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.rejection_sample(Line(), between(0.1, 0.2), **options)
