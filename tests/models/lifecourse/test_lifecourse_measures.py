"""Death rates, standardised rates and lesions: what they are, and that they can be fitted."""

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.model import Selection
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse.grid import TYPES, YOUNGEST
from hpvjax.scenario.study import Study

TRUTH = Lifecourse.preset("uncalibrated").replace(
    steps_per_year=1, cin2_regression=0.35, invasion=0.02
)
SEGI = np.array([12, 10, 9, 9, 8, 8, 6, 6, 6, 6, 5, 4, 4, 3, 2, 1, 0.5, 0.5]) / 100


@pytest.fixture(scope="module")
def expected():
    """Each measure, worked out from the compartments themselves."""
    steady = jax.jit(lambda model: model.baseline(jax.random.key(0)))(TRUTH)
    outputs = jax.tree.map(np.asarray, steady.outputs)
    women, deaths = outputs["population"][0], outputs["cancer_deaths"]

    def count(stage):
        """Women by type, activity and age."""
        shares = np.asarray(getattr(steady.state.infection, stage)).sum(axis=1)[:, 0]
        shares = np.pad((shares[..., 1:] + shares[..., :-1]) / 2, [(0, 0), (0, 0), (YOUNGEST, 0)])
        return shares * women

    def standardised(events):
        starts = 5 * np.arange(SEGI.size)
        return 1e5 * SEGI @ (np.add.reduceat(events, starts) / np.add.reduceat(women, starts))

    infected, cin3, lesions = count("infected"), count("cin3"), count("cin2") + count("cin3")
    classes = np.outer([1 - TRUTH.high_activity_share, TRUTH.high_activity_share], women)
    any_lesion = np.sum(classes * (1 - np.prod(1 - lesions / classes, axis=0)), axis=0)
    return outputs, {
        Selection("cancer_mortality", band=(50, 60)): 1e5
        * deaths[50:60].sum()
        / women[50:60].sum(),
        Selection("standardised_mortality"): standardised(deaths),
        Selection("standardised_incidence"): standardised(outputs["cancer_cases"].sum(axis=0)),
        Selection("precancer_prevalence", band=(30, 40)): any_lesion[30:40].sum()
        / women[30:40].sum(),
        Selection("precancer_prevalence", type="16"): lesions[0, :, 15:].sum() / women[15:].sum(),
        Selection("precin_prevalence", type="18"): infected[1, :, 15:].sum() / women[15:].sum(),
        Selection("precin_type_share", type="ohr"): infected[3].sum() / infected.sum(),
        Selection("cin3_type_share", type="16"): cin3[0].sum() / cin3.sum(),
        **{
            Selection("precancer_type_share", type=kind): lesions[i].sum() / lesions.sum()
            for i, kind in enumerate(TYPES)
        },
    }


def test_each_measure_follows_from_the_compartments(expected):
    outputs, values = expected
    np.testing.assert_allclose(TRUTH.measure(outputs, list(values)), list(values.values()))


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (Selection("standardised_incidence", band=(15, 45)), "over all ages"),
        (Selection("cancer_mortality", type="16"), "all types together"),
        (Selection("precancer_prevalence", "male"), "for men"),
        (Selection("precancer_type_share"), "needs a type"),
    ],
)
def test_what_the_model_cannot_predict_is_refused(selection, message):
    with pytest.raises(hpv.InputError, match=message):
        TRUTH.measure({}, [selection])


def test_a_scenario_s_file_of_them_recovers_the_parameters(expected, tmp_path, quiet):
    ages = {None: "all", (30, 40): "30-39", (50, 60): "50-59"}
    rows = [f"{s.quantity},{ages[s.band]},{s.type or 'all'},{x}" for s, x in expected[1].items()]
    (tmp_path / "data.csv").write_text("\n".join(["quantity,age,type,value", *rows]))
    (tmp_path / "scenario.toml").write_text(
        'model = "lifecourse"\npreset = "uncalibrated"\n'
        "[parameters]\nsteps_per_year = 1\n[calibrate]\n"
        'data = { file = "data.csv", cv = 0.05 }\nfit = ["cin2_regression", "invasion"]'
    )
    study = Study(tmp_path)
    fit = hpv.calibrate(study.model, study.data, fit=study.fitted, starts=1)
    assert fit.estimates == pytest.approx({"cin2_regression": 0.35, "invasion": 0.02}, rel=1e-3)
    charts = {chart.name: chart for chart in fit.charts()}
    assert charts["fit-precancer-type-share"].percent
    assert charts["fit-cancer-mortality"].y_label == "Cancer mortality per 100,000"
    table = fit.tables()["fit"]
    np.testing.assert_allclose(table["fitted"], table["observed"], rtol=1e-3)
