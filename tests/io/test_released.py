"""What release 0.2.0 stored must open whole, resume and run. `stored/README.md` lists it.

Only the manual's names are used, and stored files are read here without hpvjax.
"""

import json
import os
import shutil
import tarfile
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import hpvjax as hpv
from tests.countries.conftest import command, isolated, originals, server, truth  # noqa: F401
from tests.runtime import stored_work

pytestmark = pytest.mark.usefixtures("quiet")

STORED = Path(__file__).with_name("stored")
SCENARIOS = ("hiv", "groups", "interventions", "kenya")
RESULTS = {name: f"{name}/results" for name in SCENARIOS} | {"kenya": "kenya", "world": "world"}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(STORED / "release-0.2.0.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_tables(found, expected):
    assert found.keys() == expected.keys()
    for name, table in expected.items():
        for column, values in table.items():
            if np.asarray(values).dtype.kind == "f":
                np.testing.assert_allclose(found[name][column], values, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", RESULTS)
def test_results_open_with_every_stored_value(released, name):
    folder = released / RESULTS[name]
    run, manifest = hpv.load(folder), read(folder / "manifest.json")
    assert run.succeeded and run.summary == read(folder / "summary.json")
    assert (run.text, run.provenance) == (manifest["text"], manifest["provenance"])
    assert run.report == (folder / "report.html").read_bytes().decode()
    assert run.plots == {n: (folder / file).read_bytes() for n, file in manifest["plots"].items()}
    assert list(run.tables) == list(manifest["tables"])
    for table, file in manifest["tables"].items():
        numbers = pd.read_csv(folder / file).drop(columns=manifest["text_columns"][table])
        pd.testing.assert_frame_equal(run.tables[table][list(numbers)], numbers, rtol=1e-12)
    assert list(run.arrays) == list(manifest["arrays"])
    for step, file in manifest["arrays"].items():
        assert run.arrays[step].identical(xr.load_dataset(folder / file, engine="h5netcdf"))


def carried_on(run):
    """Figures that depend on the whole of a run's model, history and plan."""
    plans = {"history": run.history, "programme": run.programme}
    return {
        f"{output} under the {name}": float(simulation.total(output))
        for name, plan in plans.items()
        for simulation in [hpv.simulate(run.model, plan, years=30)]
        for output in ("infections", "cancers", "doses", "tests")
    }


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_loaded_model_and_plan_give_what_they_gave(released, name):
    expected = read(STORED / "release-0.2.0.json")[name]
    assert carried_on(hpv.load(released / RESULTS[name])) == pytest.approx(expected, rel=1e-6)


def appraised(run):
    """What a test, a dose and the care of each disease cost by a loaded model's own prices."""
    plans = {
        "None": hpv.Programme(),
        "Both": hpv.screening(0.5, ages=28) + hpv.vaccination(0.5, ages=12, product="nonavalent"),
    }
    appraisal = hpv.cost_effectiveness(run.model, plans, years=10, lifetime=False)
    return appraisal.summary()["strategies"]["Both"]["extra_cost"]


def test_a_loaded_model_keeps_its_prices(released):
    expected = read(STORED / "release-0.2.0.json")["extra_cost"]
    assert appraised(hpv.load(released / RESULTS["groups"])) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["hiv", "kenya"])
def test_a_posterior_opens_with_every_draw(released, name):
    folder = released / RESULTS[name]
    run, members = hpv.load(folder), read(folder / "model.json")["members"]
    assert len(run.ensemble) == len(members["weights"]) > 50
    np.testing.assert_allclose(run.ensemble.weights, members["weights"], rtol=1e-12)
    for parameter in ("partner_scale", "cin3_years", "efficacy_one_dose"):
        drawn = [float(run.ensemble[i].value(parameter)) for i in (0, 50)]
        assert drawn == members["batches"][0]["columns"][parameter][::50]
    for parameter, estimate in run.summary["calibrate"]["estimates"].items():
        assert float(run.model.value(parameter)) == pytest.approx(estimate, rel=1e-12)


def test_results_are_compared_exported_and_saved_again(released, command):  # noqa: F811
    folders = [released / folder for folder in RESULTS.values()]
    before = contents(released)
    assert command("compare", *folders, "--out", "compared")[0] == 0
    compared = pd.read_csv("compared/comparison.csv", index_col="figure")
    doses = [read(folder / "summary.json")["simulate"]["doses"] for folder in folders[:4]]
    assert compared.loc["simulate.doses"].iloc[:4].astype(float).tolist() == pytest.approx(doses)
    assert command("export", released / "world", "--out", "world.xlsx")[0] == 0
    sheets = openpyxl.load_workbook("world.xlsx").sheetnames
    assert len(sheets) == 1 + len(read(released / "world/manifest.json")["tables"])
    hpv.load(folders[0]).save("again")
    assert carried_on(hpv.load("again")) == carried_on(hpv.load(folders[0]))
    assert contents(released) == before


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_passes_its_check(released, command, name):  # noqa: F811
    code, _, errors = command("check", released / name / "scenario.toml")
    assert code == 0, errors


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_runs(released, name):
    """Unless HPVJAX_SLOW is set, the stored fit is reused, and no optimum is searched for."""
    folder = shutil.copytree(released / name, Path(name))
    scenario, stored = folder / "scenario.toml", hpv.load(RESULTS[name]).summary
    text = scenario.read_text("utf-8")
    if not os.environ.get("HPVJAX_SLOW"):
        text = text.replace("[calibrate]\n", f'[calibrate]\nreuse = "{RESULTS[name]}"\n')
        if "[optimise]" in text:
            text = text[: text.index("[optimise]")] + text[text.index("[simulate]") :]
    scenario.write_text(text, "utf-8")
    run = hpv.run(scenario)
    steps = [step for step in ("optimise", "simulate", "economics", "sweep") if f"[{step}]" in text]
    assert run.succeeded and set(steps) <= run.summary.keys()
    # With HIV there is no equilibrium, and so no R0.
    assert (run.summary["simulate"]["r0"] is None) == (name == "hiv")
    found = dict(run.summary["simulate"])
    if name == "groups":
        # The stored R0 left out the scale-up of screening.
        found["r0"] = float(hpv.r0(run.model.replace(screening_scale_up=0.0)))
    for figure in ("initial_prevalence", "doses", *["r0"] * (name != "hiv")):
        assert found[figure] == pytest.approx(stored["simulate"][figure], rel=1e-3)
    if "economics" in steps:
        girls = "90% of girls" if name == "kenya" else "Girls"
        now, then = (own["economics"]["strategies"][girls] for own in (run.summary, stored))
        # Care is now charged only for the women who are treated, and these two treat only some.
        total = ["extra_cost"] * (name not in ("kenya", "hiv"))
        for figure in ("averted", "vaccination_cost", *total):
            assert now[figure] == pytest.approx(then[figure], rel=0.01)


def front(folder):
    options = {"years": [20, 25], "period": 10, "prevalence_below": 0.01, "starts": 1}
    return hpv.front(stored_work.guangxi(), checkpoint=folder, **options)


def refits(folder):
    options = {"fit": stored_work.FIT, "starts": 2, "posterior": "rto", "draws": 64}
    return hpv.calibrate(stored_work.guangxi(), stored_work.survey(), checkpoint=folder, **options)


def lifecourse(folder):
    model = hpv.models.Lifecourse.preset("duration").replace(steps_per_year=1)
    values, plan = {"coverage.female": [0.2, 0.5, 0.8]}, hpv.screening(0.5, ages=35)
    return hpv.sweep(model, values, plan, years=5, outputs=["prevalence"], checkpoint=folder)


WORK = (*stored_work.WORK, front, refits, lifecourse)


@pytest.mark.parametrize("work", WORK, ids=lambda work: work.__name__)
def test_a_checkpoint_resumes_to_the_result_of_a_fresh_run(released, work):
    folder = shutil.copytree(released / "checkpoints" / work.__name__, Path("checkpoint"))
    before = contents(folder)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        resumed = work(folder).tables()
    assert_same_tables(resumed, work(None).tables())
    assert before.items() <= contents(folder).items()
    if work.__name__ in ("sweep", "sensitivity", "rejection"):
        assert "worked out again" not in " ".join(str(warning.message) for warning in caught)


def test_an_interrupted_scenario_resumes_and_leaves_no_checkpoint(released):
    shutil.copytree(released / "interrupted", ".", dirs_exist_ok=True)
    with pytest.raises(hpv.InputError, match="interrupted run"):
        hpv.run("scenario.toml", out="out")
    resumed = hpv.run("scenario.toml", out="out", resume=True)
    assert_same_tables(resumed.tables, hpv.run("scenario.toml").tables)
    assert [path.name for path in Path().glob("out*")] == ["out"]


def test_an_interrupted_world_resumes(released, command, truth):  # noqa: F811
    shutil.copytree(released / "interrupted-world", ".", dirs_exist_ok=True)
    assert command("world", "KEN", "--out", "out")[0] == 2
    assert command("world", "KEN", "--out", "out", "--resume")[0] == 0
    fitted = hpv.load("out").tables["world-countries"].loc[0, ["cases", "deaths"]]
    assert fitted.tolist() == pytest.approx(truth("KEN"), rel=0.1)
    assert [path.name for path in Path().glob("out*")] == ["out"]
