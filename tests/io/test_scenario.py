import re
from pathlib import Path

import pytest

import hpvjax as hpv
from hpvjax.scenario.examples import examples
from hpvjax.scenario.sections import Optimise, Simulate
from hpvjax.scenario.study import Study

FIT = '[calibrate]\ndata = "survey.csv"\nfit = ["beta_mf"]\n'


@pytest.fixture
def study(tmp_path):
    def build(text, encoding="utf-8", survey="group,positive,tested\nfemale,107,2344\n"):
        (tmp_path / "survey.csv").write_text(survey)
        (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
        return Study(tmp_path / "mine.toml")

    return build


@pytest.mark.parametrize("name", examples())
def test_every_shipped_example_reads_without_a_note(name):
    assert Study(name).notes() == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_on_windows_in_any_case(study, encoding):
    text = (
        "# Scénario\nModel = 'Two-Sex'\n[Calibrate]\ndata = '.\\Survey.CSV'\nfit ="
        " 'Beta_MF'\n[optimize]\nminimize = 'Doses'\nyears = 58\ntarget = { prevalence.female ="
        " 0.001 }\n"
    )
    found = study(text.replace("\n", "\r\n"), encoding)
    assert (found.fitted, len(found.data), found.steps()) == (
        ("beta_mf",),
        1,
        ["calibrate", "optimise"],
    )
    assert found.scenario.optimise.target == {"prevalence.female": 0.001}


def test_programmes_in_several_parts(study):
    found = study(
        'model = "two-sex"\n[[vaccination]]\nedges = [0, 5, inf]\ncoverage = { female = [0.9, 0.4]'
        " }\n[[vaccination]]\ndoses = { male = 387463 }\ndecline_by = 193731.5\nevery = 10\n"
    )
    assert found.vaccination.uptake(found.model, 12).coverage.tolist() == [0.4, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[simulate]\nyeers = 5", r"Unknown key 'yeers' in \[simulate\]. Did you mean 'years'\?"),
        ("[history.screening]\ncoverage = 0.5", r"\[history\]: screening: .ages. is missing"),
        ("[economics]\nyears = 5\ndiscount = 1", r"\[economics\]: discount is 1.0"),
        ("[simulat]\nyears = 5", "Did you mean 'simulate'"),
        (
            '[calibrate]\ndata = { file = "survey.csv", sax = "f" }\nfit = "beta_mf"',
            r"'sax' in \[calibrate.data\]. Did you mean 'sex'",
        ),
        ("[optimise]\nprevalence_below = 0.01", r"'years' is missing in \[optimise\]"),
        ('[simulate]\nyears = "ten"', "simulate.years is 'ten', but must be a number"),
        ("[simulate]\nyears = 1e9", r"\[simulate\]: years is .* at most 5,000"),
        ("[simulate]\nyears = nan", r"\[simulate\]: years is nan"),
        ("[simulate]\nthreshold = 5", r"write 0\.05"),
        (
            "[vaccination]\ncoverage = { female = 30 }",
            r"\[vaccination\]: coverage.female is 30.*write 0\.3",
        ),
        ("[vaccination]\ncoverage = { female = 30% }", "as a fraction"),
        ("[vaccination]\ncoverage = { girls = 0.3 }", "Unknown group 'girls'"),
        ("[vaccination]\ncoverage = 0.3", "a table by name"),
        ("[vaccination]\ncoverage = { female = 0.3 }\nevery = 2", "decline_by and every"),
        (
            "[parameters]\nclearance_f = -1",
            r"\[parameters\]: clearance_f is -1, but must be at least 0",
        ),
        ("[parameters]\nefficacy = [0.8, 0.9]", "one number"),
        ("[parameters]\nefficacy = true", "one number"),
        ("[parameters]\nefficacy = 0,9", "decimal point"),
        ("preset = “guangxi”", "straight quotes"),
        (FIT.replace("survey", "survy"), "survy.csv does not exist. Did you mean 'survey.csv'"),
        (FIT.replace("survey", "data\\\\survey").replace("\\\\", "\\"), "Windows path"),
        (
            FIT + '[calibrate.priors]\nbeta_mf = { distribution = "normal", mean = 3 }',
            "takes mean and sd",
        ),
        (FIT + "samples = 10", "does not go with"),
        (
            FIT + "[optimise]\nyears = 5\nprevalence_below = 0.01\nprobability = 0.9",
            "needs an ensemble",
        ),
        ("[allocate]\ndoses = 1\n[optimise]\nyears = 5", "Keep one"),
        ('[demography]\nlife_table = "survey.csv"', "no column for death rates"),
        ('[sensitivity]\nmethod = "sobel"', "Did you mean 'sobol'"),
        ('[economics]\nyears = 5\neffect = "dalys"', "Unknown effect"),
        ("[simulate]\nrtol = -1", "rtol must be above 0"),
        ("[simulate]\ninitial = [[0.9, 0.1], [0.1]]", "initial must be numbers"),
        ("[history]\ncoverage = { female = 0.3 }\nstart = -inf", "finite time"),
        ("[strategies.Optimum]\ncoverage = { female = 0.3 }", "Rename your strategy"),
        (FIT + "bounds = { beta_mff = [1, 2] }", "Did you mean 'beta_mf'"),
        (
            '[calibrate]\nfit = "beta_mf"\ndata = { file = "survey.csv", year = 20144 }',
            "not a year",
        ),
        ("format = 3", "Upgrade hpvjax"),
    ],
)
def test_bad_scenarios_name_the_file_the_key_and_the_fix(study, text, message):
    with pytest.raises(hpv.InputError, match=f"(?s)mine.toml.*{message}"):
        study(f'model = "two-sex"\n{text}')


def test_a_row_that_the_model_cannot_predict_is_named(study):
    with pytest.raises(hpv.InputError, match=r"survey.csv, row 3: Unknown group 'femle'"):
        study(f'model = "two-sex"\n{FIT}', survey="group,positive,tested\nmale,1,9\nfemle,1,9")


def test_a_step_takes_the_keys_that_the_manual_lists_and_no_others():
    page = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text(encoding="utf-8")
    rows = page.partition("| or `[optimise]` |")[2].partition("| `[economics]`")[0]
    listed = [set(re.findall(r"`(\w+)`", own)) for own in rows.split("| `[simulate]` |")]
    assert listed == [Optimise.model_fields.keys() - {"changes"}, set(Simulate.model_fields)]
