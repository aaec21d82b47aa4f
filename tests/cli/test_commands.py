import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.cli import main as cli
from hpvjax.runtime import machine
from hpvjax.scenario.study import Study
from tests.two_sex_reference import replay


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `hpvjax` in this process, in an empty folder, and gives its status and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(machine, "configure", lambda **_: None)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["hpvjax", *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return call


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    done = subprocess.run(
        [sys.executable, "-m", "hpvjax", "run", "guangxi", "--json"],
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return folder / "results" / "guangxi", done


def test_the_demo_from_survey_to_schedule(demo, guangxi):
    folder, done = demo
    summary = strict(done.stdout)
    assert summary == strict((folder / "summary.json").read_text()) and "rebounds" in done.stderr
    assert summary["calibrate"]["estimates"] == pytest.approx(
        {"beta_mf": 2.8693, "beta_fm": 0.6967}, abs=1e-4
    )
    assert summary["parameters"]["recruits_f"] == 340_998
    optimum = summary["optimise"]
    assert optimum["converged"] and optimum["feasible"]
    coverage = np.column_stack(list(optimum["schedule"]["coverage"].values()))
    prevalence, doses, _ = replay(
        guangxi.replace(**summary["parameters"]), optimum["schedule"]["edges"], coverage
    )
    assert prevalence[-1, 2] <= 0.0005
    assert doses[-1] == pytest.approx(optimum["doses"]) == pytest.approx(4_676_031, rel=1e-3)
    assert summary["simulate"]["years_to_threshold"] == pytest.approx(58, abs=0.01)
    assert summary["simulate"]["r0"] == pytest.approx(1.0333, abs=1e-4)
    assert [path.name for path in folder.parent.iterdir()] == ["guangxi"]


def test_init_check_and_bad_input(command, tmp_path):
    assert command("init", "guangxi")[0] == 0
    status, out, _ = command("check", "guangxi/scenario.toml")
    assert status == 0 and "utf-8 text separated by commas" in out and "2344" in out
    assert command("init", "guangxi")[0] == 2
    (tmp_path / "guangxi" / "survey.csv").write_text("group,positive,tested\nfemale,3000,2344")
    status, out, errors = command("run", "guangxi/scenario.toml", "--json")
    assert (
        (status, out) == (2, "")
        and "row 2, column 'positive'" in errors
        and len(errors.splitlines()) == 1
    )
    assert "Or name an example" in command("run", "guanxi")[2]
    assert not (tmp_path / "results").exists()


def test_runs_are_numbered_compared_and_exported(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        'model = "two-sex"\n[vaccination]\ndoses = { female = 1e6 }\n[simulate]\nyears ='
        " 10\nthreshold = 0.0005"
    )
    assert "not within 10 years" in command("run", "s.toml")[1]
    simulated = strict(command("run", "s.toml", "--json")[1])["simulate"]
    assert simulated["years_to_threshold"] is None and simulated["doses"] == pytest.approx(
        3_409_980
    )
    assert command("run", "s.toml", "--out", "results/s")[0] == 2
    assert "simulate.doses" in command("compare", "results/s", "results/s-2")[1]
    assert [command("export", "results/s")[0] for _ in range(2)] == [0, 2]
    assert command("export", "results/s", "--force")[0] == 0
    assert [path.name for path in (tmp_path / "results" / "s").glob("*.xlsx")] == ["tables.xlsx"]
    for target, reason in (("results/s/summary.json", "run's own files"), ("results", "a folder")):
        assert reason in command("export", "results/s", "--out", target, "--force")[2]


def test_an_infeasible_target_exits_3_with_its_results_written(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        'model = "two-sex"\n[optimize]\nyears = 58\nprevalence_below = 0.0005\nmax_coverage = 0.1'
        "\n[economics]\nyears = 58"
    )
    status, out, errors = command("run", "s.toml", "--out", "out")
    assert "Nearest" in out and "Optimum" not in out
    assert out.split("\n")[1].startswith("No recommendation: No plan meets the targets")
    assert status == 3 and "INFEASIBLE" in out and "No schedule meets the target" in errors
    assert hpv.load("out").summary["optimise"]["feasible"] is False


@pytest.mark.parametrize("name", ["run", "check", "compare", "export"])
def test_help_and_a_missing_argument_give_the_usage(command, name):
    status, out, _ = command(name, "--help")
    assert status == 0 and "Usage" in out
    status, _, errors = command(name)
    assert status == 2 and "Missing argument" in errors


def test_models_and_info(command):
    assert all(name in command("models")[1] for name in hpv.models.NAMES[:1])
    for name in hpv.models.NAMES:
        assert next(iter(hpv.models.named(name).parameters())) in command("models", name)[1]
    assert "Did you mean 'two-sex'" in command("models", "twosex")[2]
    assert "devices" in command("info")[1]


def test_an_absent_gpu_is_a_clear_error(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-m", "hpvjax", "run", "guangxi", "--device", "gpu"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (
        done.returncode == 2
        and "No GPU was found" in done.stderr
        and "Traceback" not in done.stderr
    )


def test_checking_the_devices_times_each_model(capsys):
    from hpvjax.cli.devices import check_devices

    assert check_devices(["two-sex"])
    assert re.search(r"two-sex +cpu:0 .* ms  repeatable", capsys.readouterr().out)


def test_only_work_with_many_members_is_sent_to_a_gpu(tmp_path):
    (tmp_path / "s.toml").write_text(
        'model = "two-sex"\n[sweep]\nsamples = 5000\nvary.beta_mf = [2, 3]'
    )
    assert Study(tmp_path / "s.toml").fills_a_gpu() and not Study("guangxi").fills_a_gpu()
