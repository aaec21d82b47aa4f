import json
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpvjax as hpv
from hpvjax.inference.sensitivity.indices import RankRegression
from hpvjax.report.plots import png

ADOLESCENT = hpv.models.Adolescent.preset()
GIRLS = hpv.Programme.constant(female=0.2)
quiet = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")


class Box(hpv.models.Adolescent):
    """Three free inputs, for functions whose indices are known."""

    undefined: ClassVar = {"root": "it needs a positive first input"}
    x: jnp.ndarray = hpv.parameter(
        [1.0, 2.0, 3.0], unit="", description="", bounds=(-np.inf, np.inf), range=(-np.pi, np.pi)
    )

    def quantities(self, uptake):
        a, b, c = self.x
        return {
            "ishigami": jnp.sin(a) + 7 * jnp.sin(b) ** 2 + 0.1 * c**4 * jnp.sin(a),
            "linear": 3 * a - b,
            "monotone": jnp.exp(3 * a - b),
            "power": a**2 * b**-0.5,
            "root": jnp.sqrt(a) + b,
            "constant": 0 * a + 2,
        }

    def unused(self):
        return frozenset(self.parameters()) - {"x"}


def prcc(inputs, output):
    return RankRegression(stats.rankdata(inputs, axis=0)).correlate(output)


def residual_correlation(inputs, output, column):
    """The textbook route: correlate what two regressions on the other inputs leave."""
    ranks, y = stats.rankdata(inputs, axis=0), stats.rankdata(output)
    others = np.column_stack([np.ones(len(y)), np.delete(ranks, column, axis=1)])
    left = [v - others @ np.linalg.lstsq(others, v)[0] for v in (ranks[:, column], y)]
    return stats.pearsonr(*left).statistic


@given(st.integers(0, 1000), st.integers(1, 5))
def test_prcc_is_the_correlation_of_rank_residuals(seed, count):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(40, count)) + rng.normal(size=(40, 1))
    output = np.round(inputs @ rng.normal(size=count) + rng.normal(size=40))
    estimate, _ = prcc(inputs, output)
    expected = [residual_correlation(inputs, output, column) for column in range(count)]
    np.testing.assert_allclose(estimate.value, expected, atol=1e-10)


def test_prcc_of_one_input_is_spearmans_with_its_p_value():
    x, noise = np.random.default_rng(0).normal(size=(2, 30))
    estimate, p_value = prcc(x[:, None], x + 2 * noise)
    expected = stats.spearmanr(x, x + 2 * noise)
    np.testing.assert_allclose([*estimate.value, *p_value], [expected.statistic, expected.pvalue])


def test_idle_inputs_have_uniform_p_values_and_honest_intervals():
    rng = np.random.default_rng(1)
    p_values, covered = [], []
    for _ in range(100):
        inputs = rng.random((60, 8))
        estimate, p = prcc(inputs, rng.random(60))
        p_values += list(p)
        covered += list((estimate.low < 0) & (estimate.high > 0))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


def test_prcc_when_one_input_explains_everything():
    inputs = np.random.default_rng(0).random((50, 3))
    estimate, _ = prcc(inputs, -(inputs[:, 1] ** 3))
    np.testing.assert_allclose(estimate.value, [0, -1, 0], atol=1e-6)


@quiet
def test_prcc_of_a_known_function():
    result = hpv.sensitivity(Box(), outputs=["linear", "monotone"], samples=512)
    assert result.inputs == ("x[0]", "x[1]", "x[2]", "dummy")
    assert result["linear"] == pytest.approx(result["monotone"])
    assert result["linear"]["x[0]"] > 0.98 and result["linear"]["x[1]"] < -0.9
    p_values = result.statistic("p_value")
    assert max(p_values["x[0]"], p_values["x[1]"]) < 1e-50 < 0.01 < p_values["dummy"]
    strata = np.floor((result.samples["x[0]"] + np.pi) / (2 * np.pi) * 512)
    assert sorted(strata) == list(range(512))
    inputs = np.stack(list(result.samples.values()), axis=1)
    expected = [residual_correlation(inputs, result.values["linear"], i) for i in range(4)]
    assert list(result["linear"].values()) == pytest.approx(expected)
    (bars,), (cloud,) = result.tornado("linear").series, result.scatter("x[1]", "linear").series
    assert list(bars.y) == pytest.approx(sorted(expected, key=abs, reverse=True))
    np.testing.assert_array_equal(cloud.x, inputs[:, 1])


@quiet
def test_the_key_fixes_the_design():
    same, again, other = (
        hpv.sensitivity(Box(), outputs=["linear", "monotone"], samples=512, key=key)["linear"]
        for key in (1, 1, 2)
    )
    assert same == again != other


@quiet
def test_sobol_indices_of_the_ishigami_and_a_linear_function():
    result = hpv.sensitivity(Box(), method="sobol", outputs=["ishigami", "linear"], samples=2000)
    assert result.status.size == 2048 * 5
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance = first + second + joint
    exact = {
        "first_order": [np.array([first, second, 0]) / variance, [0.9, 0.1, 0]],
        "total": [np.array([first + joint, second, joint]) / variance, [0.9, 0.1, 0]],
    }
    for name, expected in exact.items():
        np.testing.assert_allclose(result.statistics[name], expected, atol=0.01)
        assert np.all(result.statistics[f"{name}_low"] <= expected)
        assert np.all(result.statistics[f"{name}_high"] >= expected)
    assert result.ranking("ishigami") == ["x[0]", "x[1]", "x[2]"]


@pytest.mark.parametrize("method", ["prcc", "sobol"])
def test_undefined_runs_are_counted_and_spare_the_other_outputs(method):
    with pytest.warns(hpv.HpvjaxWarning) as caught:
        result = hpv.sensitivity(
            Box(), method=method, outputs=["root", "linear", "constant"], samples=512
        )
    runs, messages = result.status.size, " ".join(str(warning.message) for warning in caught)
    assert f"root is missing in {runs // 2:,} of {runs:,} runs (it needs a positive" in messages
    assert "constant is 2 in every run" in messages
    assert result.used["linear"] == runs
    if method == "prcc":
        assert result.used["root"] == runs // 2 and result.ranking("root")[0] == "x[1]"
    else:
        assert result.used["root"] == 0 and np.isnan(result["root"]["x[1]"])
    assert np.isnan(result["constant"]["x[0]"])
    assert png(result.plot(), dpi=20)


def test_runs_that_fail_leave_no_indices_but_an_infinite_one_has_a_rank():
    def beyond(value):
        return lambda model, _: jnp.where(model.x[0] > 2, value, model.x[0] + model.x[1] / 9)

    outputs = {"lost": beyond(jnp.nan), "never": beyond(jnp.inf), "large": beyond(99.0)}
    with pytest.warns(hpv.HpvjaxWarning, match="lost is missing .* Narrow the ranges"):
        result = hpv.sensitivity(Box(), outputs=outputs, samples=64)
    assert np.isnan(list(result["lost"].values())).all()
    assert result["never"] == pytest.approx(result["large"])


def test_an_output_that_exists_nowhere_says_so():
    with pytest.warns(hpv.HpvjaxWarning) as caught:
        result = hpv.sensitivity(
            Box(), outputs=["root", "linear", "constant"], vary={"x": (-2, -1)}, samples=512
        )
    assert any("Too few runs remain to give indices for root" in str(w.message) for w in caught)
    assert "root: undefined" in repr(result)


def test_elasticities_of_a_power_law_are_its_exponents_beside_an_undefined_output():
    with pytest.warns(hpv.HpvjaxWarning, match="root is missing here"):
        result = hpv.sensitivity(
            Box(x=[-1.5, 2, 3]), method="elasticity", outputs=["power", "root"]
        )
    assert list(result["power"].values()) == pytest.approx([2, -0.5, 0])
    assert np.isnan(result["root"]["x[1]"])


@quiet
def test_elasticities_over_time_match_finite_differences():
    def infections(scale=1.0, coverage=0.2):
        model = ADOLESCENT.replace(clearance=0.77 * scale)
        run = hpv.simulate(model, hpv.Programme.constant(female=coverage), times=[10])
        return np.log(run.total("infections"))

    vary = ["clearance", "coverage.female", "doses.female", "recruits"]
    found = hpv.sensitivity(
        ADOLESCENT, GIRLS, method="elasticity", outputs="infections", vary=vary, years=10
    )["infections"]
    clearance = (infections(1.0001) - infections(0.9999)) / 2e-4
    coverage = (infections(coverage=0.20002) - infections(coverage=0.19998)) / 2e-4
    assert list(found.values()) == pytest.approx([clearance, coverage, coverage, 1], rel=1e-4)


@quiet
def test_runs_are_the_models_own_and_the_result_is_labelled():
    vary = {"clearance": None, "coverage.female": (0, 0.3)}
    result = hpv.sensitivity(ADOLESCENT, outputs="prevalence.male", vary=vary, samples=32)
    model = ADOLESCENT.replace(clearance=result.samples["clearance"][5])
    programme = hpv.Programme.constant(female=result.samples["coverage.female"][5])
    expected = hpv.equilibrium(model, programme).prevalence["male"]
    assert result.values["prevalence.male"][5] == pytest.approx(float(expected))
    assert result.ranges == {"clearance": (0.63, 0.91), "coverage.female": (0, 0.3)}
    assert result.to_dataframe().shape == (3, 6) and len(result.to_dataframe("runs")) == 32
    assert result.to_xarray()["prcc"].sel(input="clearance").item() < -0.9
    assert json.loads(json.dumps(result.summary()))["prcc"]["prevalence.male"]["clearance"] < -0.9
    with pytest.warns(hpv.HpvjaxWarning, match="clearance is 2, but was sampled over"):
        hpv.sensitivity(
            model.replace(clearance=2), outputs="prevalence.male", vary=vary, samples=32
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "morris"}, "Unknown method"),
        ({"vary": ["clearence"]}, "Did you mean 'clearance'"),
        ({"vary": ["efficacy"]}, "no declared range"),
        ({"vary": []}, "nothing to vary"),
        ({"vary": {"efficacy": (50, 90)}}, "at most 1"),
        ({"vary": {"clearance": (2, 1)}}, "must rise"),
        ({"vary": {"clearance": 0.7}}, r"\(low, high\)"),
        ({"vary": ["coverage.girls"]}, "Unknown group"),
        ({"outputs": ["cancers"]}, "Unknown output"),
        ({"outputs": []}, "at least one output"),
        ({"samples": 5}, "needs 8 or more"),
        ({"samples": 99.5}, "whole number"),
        ({"samples": 10**9}, "at most"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(hpv.InputError, match=message):
        hpv.sensitivity(ADOLESCENT, **options)
