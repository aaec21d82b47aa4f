"""Whatever a name holds, it stays text: in tables, in a terminal, in a report and in a plot."""

import csv
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.text import Text

import hpvjax as hpv
from hpvjax.cli import main as cli
from hpvjax.results.export import read_csv, write_csv, write_workbook
from hpvjax.runtime import machine

NAMES = ["old\rnew", "two\r\nlines", "k;=1+1", "=A1", "_\x1b[2J\x9b $\\frac{$ </script>\u202e"]
COMMANDS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]")
labels = st.text("a1=+-@;,'\" \t\r\n\x1b＝", min_size=1, max_size=6)


@settings(max_examples=200)
@given(st.lists(labels, min_size=1, max_size=3), labels)
@example(NAMES, "a;@b")
@example(["a\n\t=1", "a;'=1", 'a;"=1'], "\r")
def test_a_csv_file_gives_its_text_back_and_no_separator_finds_a_formula(cells, heading):
    frame = pd.DataFrame({"share": 0.1, heading: cells, "count": 3})
    with tempfile.TemporaryDirectory() as folder:
        write_csv(frame, path := Path(folder, "t.csv"))
        pd.testing.assert_frame_equal(read_csv(path, [heading]), frame)
        written = path.read_bytes().decode()
    assert len(list(csv.reader(io.StringIO(written, newline="")))) == 1 + len(cells)
    for separator in ",;\t":
        for row in csv.reader(io.StringIO(written, newline=""), delimiter=separator):
            assert not any(cell.lstrip(" ").startswith(tuple("=+-@＝")) for cell in row)


def test_a_workbook_opens_and_has_no_formula(tmp_path):
    table = pd.DataFrame({"=name": [*NAMES, "#N/A", "a\uffff"]})
    write_workbook({"=t": table}, tmp_path / "t.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "t.xlsx").worksheets
    assert {cell.data_type for sheet in sheets for row in sheet for cell in row} == {"s"}
    assert sheets[1].max_row == 1 + len(table)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Gives the status, and all that `hpvjax` printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(machine, "configure", lambda **_: None)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["hpvjax", *words])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, "".join(capsys.readouterr())

    return call


def test_no_name_reaches_a_terminal_or_a_report_as_a_command(command):
    plans = "".join(
        f"strategies.{json.dumps(name)}.coverage.female = 0.{level}\n"
        for level, name in enumerate(NAMES, 1)
    )
    Path("s.toml").write_text(f'model = "two-sex"\neconomics.years = 2\n{plans}')
    Path("bad.toml").write_text('model = "two-sex"\n"\\u001b[2J" = 1')
    Path("raw.toml").write_text("\x1b[2J")
    commands = {
        ("check", "s.toml"): 0,
        ("run", "s.toml", "--out", "out"): 0,
        ("compare", "out", "out"): 0,
        ("run", "bad.toml"): 2,
        ("run", "raw.toml"): 2,
    }
    for words, status in commands.items():
        code, printed = command(*words)
        assert code == status and r"\x1b[2" in printed and not COMMANDS.search(printed)
    run = hpv.load("out")
    assert set(NAMES) < set(run.tables["economics-cost_effectiveness"]["strategy"])
    page = re.sub(r'(?s)<script type="text/javascript">.*?</script>', "", run.report)
    assert not COMMANDS.search(page + repr(run)) and "$ </script>" not in page


def test_python_s_results_plots_errors_and_warnings_spell_commands_out(guangxi):
    plans = {"none": hpv.Programme(), NAMES[-1]: hpv.Programme.constant(female=0.5)}
    result = hpv.cost_effectiveness(guangxi, plans, years=2)
    drawn = "".join(text.get_text() for text in result.plot().findobj(Text))
    for shown in (repr(result), drawn, hpv.InputError(NAMES[-1]), hpv.HpvjaxWarning(NAMES[-1])):
        assert r"_\x1b[2J" in str(shown) and not COMMANDS.search(str(shown))
