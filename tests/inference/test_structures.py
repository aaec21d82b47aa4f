from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

import hpvjax as hpv
from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.core.parameters import parameter, setting
from hpvjax.models import TwoSex

POSITIVE, TESTED = np.array([110, 40]), np.array([2300, 2300])
DATA = hpv.Observations.counts(group=["female", "male"], positive=POSITIVE, tested=TESTED)


class Rival(TwoSex):
    """Two free directions of transmission, or the second tied to the first."""

    name: ClassVar = "rival"
    tied: bool = setting(False, description="")
    ratio: float = parameter(0.25, unit="", description="")

    def unused(self):
        return frozenset({"beta_fm"} if self.tied else ())

    def baseline(self, key):
        reverse = self.ratio * self.beta_mf if self.tied else self.beta_fm
        return TwoSex.baseline(self.replace(beta_fm=reverse), key)


RIVALS = {"near": Rival(tied=True), "free": Rival(), "far": Rival(tied=True, ratio=1.0)}
FIT = ["beta_mf", "beta_fm"]


@pytest.fixture(scope="module")
def result():
    with pytest.warns(HpvjaxWarning, match="cannot tell 2 of the 3 structures apart"):
        return hpv.compare_structures(RIVALS, DATA, fit=FIT)


def test_a_structure_is_charged_only_for_the_parameters_it_uses(result):
    perfect = stats.binom.logpmf(POSITIVE, TESTED, POSITIVE / TESTED).sum()
    assert result.aic["free"] == pytest.approx(4 - 2 * perfect)
    near = result.fits["near"]
    assert list(near.estimates) == ["beta_mf"]
    fitted = stats.binom.logpmf(POSITIVE, TESTED, near.predicted).sum()
    assert result.aic["near"] == pytest.approx(2 - 2 * fitted)


def test_weights_are_akaikes_and_the_best_is_reported(result):
    weights, aic = result.weights, result.aic
    assert sum(weights.values()) == pytest.approx(1)
    assert weights["free"] / weights["near"] == pytest.approx(
        np.exp((aic["near"] - aic["free"]) / 2)
    )
    assert result.tied == ["near", "free"] and weights["far"] < 0.01
    assert result.model.tied and result.model.beta_mf == result.estimates["beta_mf"]
    assert result.summary()["converged"] and result.summary()["best"] == "near"


def test_predictions_are_weighted_over_members_that_keep_their_labels(result):
    found = hpv.equilibrium(result)
    predicted = np.array([result.fits[label].predicted for label in result.members])
    np.testing.assert_allclose(found.outputs["prevalence"][:, :2], predicted, rtol=1e-8)
    mean = np.array([result.weights[label] for label in result.members]) @ predicted
    assert found.summary()["prevalence"]["male"] == pytest.approx(mean[1])


def test_tables_and_charts_rank_the_structures(result):
    assert list(result.to_dataframe()["structure"]) == ["near", "free", "far"]
    assert list(result.to_dataframe("estimates")["structure"]) == ["near", "free", "free", "far"]
    assert list(result.charts()[0].series[0].x) == ["near", "free", "far"]


def test_a_fit_that_did_not_converge_is_named():
    with pytest.warns(HpvjaxWarning) as caught:
        result = hpv.compare_structures(RIVALS, DATA, fit=FIT, iterations=1)
    assert not result.converged
    assert any("not reliable for near" in str(warning.message) for warning in caught)
    assert np.isnan(list(result.weights.values())).all() and "%" not in result.describe()[0]
    with pytest.raises(InputError, match="no structure's weight is known"):
        hpv.equilibrium(result)


def test_a_misfit_that_all_share_flattens_the_weights(quiet):
    positive, groups = np.array([40, 180, 20, 60]), ["female", "female", "male", "male"]
    data = hpv.Observations.counts(group=groups, positive=positive, tested=2300)
    result = hpv.compare_structures(RIVALS, data, fit=FIT)
    perfect = stats.binom.logpmf(positive, 2300, positive / 2300).sum()
    near, far = (
        2 * (perfect - stats.binom.logpmf(positive, 2300, result.fits[label].predicted).sum())
        for label in ("near", "far")
    )
    odds = np.exp((near - far) / 2 / (near / 3))
    assert result.weights["far"] / result.weights["near"] == pytest.approx(odds, rel=1e-3)


def test_histories_of_a_family_are_fitted_together_and_returned_as_themselves():
    names = ("SIRS", "SIS10RS")
    models = {name: hpv.models.TwoSite(natural_history=name, age_step=1.0) for name in names}
    truth = models["SIS10RS"].replace(beta_penile_anal=0.3, beta_anal_penile=0.02)
    _, _, both, penile, anal, total = hpv.equilibrium(truth).outputs["prevalence"]
    counts = 1e6 * np.array([1 - total, penile, anal, both])
    data = hpv.Observations.categories(group=["negative", "penile", "anal", "both"], count=counts)
    fit = ["beta_penile_anal", "beta_anal_penile", "reactivation"]
    result = hpv.compare_structures(models, data, fit=fit, starts=1)
    assert len(result.ensemble.batches) == 1
    assert result.tied == ["SIS10RS"] and result.model.natural_history == "SIS10RS"
    assert result.estimates == pytest.approx({fit[0]: 0.3, fit[1]: 0.02}, rel=1e-5)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([Rival()], {}, "by label"),
        ({}, {}, "by label"),
        ({"a": Rival(), "b": hpv.models.TwoSite()}, {}, "cannot be averaged"),
        (RIVALS, {"fit": "beta_mg"}, "Unknown parameter 'beta_mg'"),
        (RIVALS, {"fit": "beta_fm"}, "no parameter that near uses"),
        (RIVALS, {"fit": "tied"}, "structural setting"),
        (RIVALS, {"bounds": {"efficacy": (0, 1)}}, "efficacy has a prior or bounds but is not"),
    ],
)
def test_bad_input_is_explained(models, options, message):
    with pytest.raises(InputError, match=message):
        hpv.compare_structures(models, DATA, **{"fit": FIT} | options)
