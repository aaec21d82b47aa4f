"""Stored results as the start of more work."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.parameters import Rows
from hpvjax.results.carried import model_from, record
from hpvjax.results.plain import lossless
from hpvjax.scenario.reuse import Earlier
from hpvjax.scenario.sections import Calibrate
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")
FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
SURVEY = "group,positive,tested\nfemale,107,2344\nmale,30,1937\n"
HEAD = 'model = "two-sex"\npreset = "liuzhou"\n'
FIT = '[calibrate]\ndata = "survey.csv"\nfit = ["beta_mf", "beta_fm"]\n'
POSTERIOR = FIT + 'posterior = "rto"\ndraws = 150\n'
PLAN = """
[history]
coverage = { male = 0.1 }
stop = inf
[optimise]
minimise = "infections"
years = 10
period = 5
total_doses = 50000
members = 1
[economics]
years = 10
members = 16
"""


def write(folder, text, survey=SURVEY):
    (folder / "survey.csv").write_text(survey)
    (folder / "s.toml").write_text(text)
    return folder / "s.toml"


def without_model_file(run):
    return dataclasses.replace(run, _carried=None)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    hpv.run(write(folder, HEAD + POSTERIOR + PLAN), out=folder / "out")
    return folder / "out"


@pytest.mark.parametrize("stored", [lambda run: run, without_model_file])
def test_a_loaded_run_gives_the_same_appraisal(first, stored):
    run = stored(hpv.load(first))
    plans = {"None": hpv.Programme(), "Optimum": run}
    again = hpv.cost_effectiveness(run.ensemble.thinned(16), plans, years=10, programme=run.history)
    before = run.summary["economics"]["strategies"]["Optimum"]
    assert again.averted["Optimum"] == pytest.approx(before["averted"], rel=1e-9)
    assert float(run.model.beta_mf) == run.summary["calibrate"]["estimates"]["beta_mf"]
    assert run.history.uptake(run.model, 500.0).coverage.tolist() == [0, 0.1]


def test_the_first_release_s_results_carry_on():
    run = hpv.load(FORMAT_1)
    again = hpv.simulate(run, run, years=2)
    assert run.ensemble is None and not run.history.parts
    for stratum, value in run.summary["simulate"]["final_prevalence"].items():
        assert float(again.final_prevalence[stratum]) == pytest.approx(value, rel=1e-6)


def test_a_new_price_needs_no_new_fit(first, tmp_path, monkeypatch):
    monkeypatch.setattr(hpv, "calibrate", None)
    before, reuse = hpv.load(first), f"reuse = '{first}'\n"
    for name, fit in {"whole": POSTERIOR + reuse, "alone": "[calibrate]\n" + reuse}.items():
        scenario = write(tmp_path, HEAD + fit + PLAN + "[cost]\nprice = 3\n")
        run = hpv.run(scenario, out=tmp_path / name)
        new, old = (r.summary["economics"]["strategies"]["Optimum"] for r in (run, before))
        assert new["averted"] == pytest.approx(old["averted"], rel=1e-6)
        assert new["extra_cost"] == pytest.approx(3 * old["extra_cost"], rel=1e-6)
        assert run.text["calibrate"]["cautions"] == before.text["calibrate"]["cautions"]
        assert run.tables["calibrate-draws"].equals(before.tables["calibrate-draws"])
    # A run that reused a calibration hands it on.
    assert hpv.run(write(tmp_path, HEAD + POSTERIOR + "reuse = 'alone'\n")).succeeded


@pytest.mark.parametrize(
    ("change", "fit", "caution"),
    [
        ("efficacy = 0.5", FIT, None),
        ("clearance_f = 0.9765", FIT, "would differ a little"),
        ("efficacy = 0.5", "[calibrate]\n", "fitted with another efficacy"),
        ("beta_mf = 5", FIT + "starts = 2\n", "ignores starts"),
    ],
)
def test_a_change_that_might_move_the_fit_is_cautioned(tmp_path, change, fit, caution):
    run = hpv.run(write(tmp_path, f"{HEAD}[parameters]\n{change}\n{fit}reuse = '{FORMAT_1}'\n"))
    assert [caution in said for said in run.summary["cautions"]] == [True] * bool(caution)
    assert float(run.model.efficacy) == (0.5 if "efficacy" in change else 0.899)
    assert float(run.model.beta_mf) == pytest.approx(2.8693, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "survey", "message"),
    [
        (HEAD + FIT, SURVEY.replace("107", "108"), "data differ .* female was 0.0456"),
        (HEAD + FIT, SURVEY + "female,5,100\n", "3 rows"),
        (HEAD + FIT.replace(', "beta_fm"', ""), SURVEY, "fit differs"),
        (HEAD + "[parameters]\nclearance_f = 0.9\n" + FIT, SURVEY, "clearance_f.*no longer holds"),
        ('model = "school"\n[calibrate]\n', SURVEY, "the two-sex model, not school"),
    ],
)
def test_a_calibration_of_something_else_is_refused(tmp_path, text, survey, message):
    with pytest.raises(hpv.InputError, match=f"s.toml.*{message}.*Remove reuse"):
        hpv.run(write(tmp_path, f"{text}reuse = '{FORMAT_1}'\n", survey))


@pytest.mark.parametrize(
    "method",
    [
        "structures = { clearance_m = [1.5, 2.0] }",
        'method = "rejection"\nbounds = { beta_mf = [2.5, 3.2], beta_fm = [0.6, 0.8] }',
    ],
)
def test_structures_and_accepted_sets_come_back(tmp_path, method):
    hpv.run(write(tmp_path, f"{HEAD}{FIT}{method}\n"), out=tmp_path / "out")
    run = hpv.load(tmp_path / "out")
    reused = hpv.run(write(tmp_path, f"{HEAD}{FIT}{method}\nreuse = 'out'\n"))

    def members(run):
        pairs = zip(run.ensemble, np.asarray(run.ensemble.weights), strict=True)
        return np.array(sorted((m.clearance_m, m.beta_mf, m.beta_fm, w) for m, w in pairs))

    assert len(run.ensemble) > 1 and reused.summary["cautions"] == run.summary["cautions"]
    np.testing.assert_allclose(members(without_model_file(run)), members(run))
    np.testing.assert_allclose(members(reused), members(run))


@pytest.mark.parametrize("example", ["india", "network", "two-site", "school", "adolescent"])
def test_every_kind_of_model_comes_back_with_its_demography(example):
    study = Study(example)
    members, past = hpv.Ensemble.from_models([study.model]), study.history
    kept = record(members, study.preset, past, past, study.strategies, study.cost, None)
    model = model_from(json.loads(json.dumps(kept)), None)
    assert type(model) is type(study.model) and model.values() == study.model.values()
    if isinstance(rows := getattr(model, "projection", None), Rows):
        np.testing.assert_array_equal(rows.derived, study.model.projection.derived)


def test_another_demography_is_cautioned_and_the_old_burden_is_dropped(tmp_path, monkeypatch):
    study, run = Study("india"), hpv.load(FORMAT_1)
    values = lossless(study.model.values())
    figures = {"converged": True, "estimates": {"beta_mf": 0.8}, "burden": {"cases": 1.0}}
    dataclasses.replace(
        run,
        summary=run.summary | {"model": "lifecourse", "parameters": values, "calibrate": figures},
        scenario=run.scenario | {"parameters": values},
    ).save(tmp_path / "out")
    section = Calibrate(**run.scenario["calibrate"], reuse="out")
    monkeypatch.setattr(Earlier, "_check_data", lambda _: None)
    data = hpv.Observations.counts(group=["female", "male"], positive=[107, 30], tested=2000)
    other = study.model.replace(projection=())
    reused = Earlier(tmp_path / "out", section, other, data).result(None, 0)
    assert "for that population" in reused.cautions()[-1] and "burden" not in reused.summary()
    with pytest.raises(hpv.InputError, match="fitted with another projection"):
        Earlier(tmp_path / "out", Calibrate(reuse="out"), other, None)


def test_a_model_of_one_s_own_is_never_mistaken_for_its_parent(tmp_path):
    class Mine(hpv.models.TwoSex):
        pass

    run = hpv.run(write(tmp_path, "simulate.years = 1"), model=Mine, out=tmp_path / "out")
    with pytest.raises(hpv.InputError, match=r"model=Mine\)"):
        _ = hpv.load(tmp_path / "out").model
    assert type(run.model) is type(hpv.load(tmp_path / "out", model=Mine).model) is Mine


def test_a_failure_is_not_handed_on_as_an_answer(first):
    run = hpv.load(first)

    def failing(step, flag):
        return dataclasses.replace(
            run, summary=run.summary | {step: run.summary[step] | {flag: False}}
        )

    with pytest.raises(hpv.InputError, match=r"no model: \[calibrate\] failed"):
        hpv.simulate(failing("calibrate", "converged"), years=1)
    with pytest.warns(hpv.HpvjaxWarning, match="no optimum"):
        _ = failing("optimise", "feasible").programme
