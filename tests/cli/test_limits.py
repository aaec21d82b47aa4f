"""A scenario past a limit is refused as it is read, with the limit's name."""

import sys
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpvjax.cli import main as cli
from hpvjax.runtime import machine
from hpvjax.scenario.file import read_scenario
from hpvjax.scenario.sizes import parsed

NESTING, DIGITS = "levels of nesting: at most 32", "digits in a whole number: at most 18"
DATES, YEARS, DRAWS = "dates: at most 10,000", "years: at most 5,000", "draws: at most 1,000,000"


def strategies(count):
    return "".join(f"[strategies.s{i}]\ncoverage.female = 0.5\n" for i in range(count))


PAST_A_LIMIT = {
    "nested lists": (f"parameters.beta_mf = {'[' * 3000}{']' * 3000}", NESTING),
    "lists that parse": (f"parameters.beta_mf = {'[' * 99}{']' * 99}", NESTING),
    "nested tables": (f"parameters = {'{a = ' * 3000}1{'}' * 3000}", NESTING),
    "dotted key": ("a." * 50_000 + "a = 1", NESTING),
    "quoted key": ("'a#' . \"b\"." * 20_000 + "a = 1", NESTING),
    "dotted heading": (f"[{'a.' * 50_000}a]", NESTING),
    "inline key": (f"notes = '''it's'''\nx = {{ {'a.' * 50_000}a = 1 }}", NESTING),
    "long key": ("a" * 100_000 + " = 1", "characters in a key: at most 1,000"),
    "long text": (f"title = '{'a' * 200_000}'", "characters in a text: at most 100,000"),
    "long file": ("#" * 6_000_000, "limit of 5 MB"),
    "400 digits": (f"parameters.beta_mf = {'7' * 400}", DIGITS),
    "5,000 digits": (f"seed = {'7' * 5000}", DIGITS),
    "hexadecimal": (f"simulate.initial = [0x{'f' * 9000}]", DIGITS),
    "strategies": (strategies(20_000), "strategies: at most 1,000"),
    "parts": ("[[history]]\ncoverage.female = 0\n" * 2000, "entries in a table: at most 1,000"),
    "warmup": ("calibrate.warmup = 100000000000", DRAWS),
    "other spelling": ("Optimize.Iterations = 100000000000", DRAWS),
    "samples": ("sensitivity.samples = 50000000", DRAWS),
    "a sweep's samples": ("sweep.samples = 500000000", "samples: at most 100,000,000"),
    "chains": ("calibrate.chains = 99999", "starts: at most 10,000"),
    "start year": ("parameters.start_year = 1000000000\nhiv.incidence = 'hiv.csv'", DATES),
    "early year": ("calibrate.start_year = -1e9", DATES),
    "rival years": ("calibrate.structures.start_year = [2020, 20200000]", DATES),
    "changed year": ("economics.changes.keep.start_year = 1000000000", DATES),
    "start": ("strategies.a.vaccination = { coverage = 0.9, start = 20260 }", DATES),
    "year of coverage": (f"vaccination.screening.coverage = {{ {'9' * 400} = 0.5 }}", DATES),
    "deadlines": ("optimise.front = [10, 1e7]", YEARS),
    "ramp": ("vaccination.treatment.ramp = 1000000", YEARS),
    "null": ('title = "a\\u0000"', "null character"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_input_past_a_limit_exits_2_and_names_it(case, tmp_path, monkeypatch, capsys):
    text, limit = PAST_A_LIMIT[case]
    (tmp_path / "s.toml").write_text(f'model = "lifecourse"\n{text}\n')
    monkeypatch.setattr(machine, "configure", lambda **_: None)
    monkeypatch.setattr(sys, "argv", ["hpvjax", "check", str(tmp_path / "s.toml")])
    with pytest.raises(SystemExit) as stopped:
        cli.main()
    errors = capsys.readouterr().err
    assert stopped.value.code == 2 and limit in errors and len(errors) < 500


def test_what_only_looks_like_a_size_is_read(tmp_path):
    dots = "a." * 99
    text = f'''# {dots}
notes = ["{dots}", '{dots}', """\\"""
{dots}"""]
history = {{ coverage.female = 0.1, stop = inf, data = {{ file = "a", keep.year = 20200101 }} }}
sweep = {{ samples = 5_000_000, vary.beta_mf = [2, 3] }}
'''
    (tmp_path / "s.toml").write_text(text + strategies(1000))
    assert len(read_scenario(tmp_path / "s.toml").strategies) == 1000


@given(st.lists(st.sampled_from(["a." * 40, "'", '\\"', "#", "\\\\", "\\n", " "]), max_size=8))
def test_no_text_is_taken_for_a_key(parts):
    text = f'a = "{"".join(parts)}"\nb = """{"".join(parts)}"""'
    assert parsed(text, "s") == tomllib.loads(text)
