"""Nothing is deleted or overwritten unless hpvjax provably wrote it and nobody has changed it."""

import dataclasses
import errno
import hashlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.report import html
from hpvjax.results import folders, staging
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.scenario import run
from hpvjax.scenario.examples import copy_example

STORED = Path(__file__).parent / "stored"
SCENARIO = 'model = "two-sex"\n[sweep]\nyears = 10\nsamples = 40\nvary = { beta_mf = [3, 4] }'
pytestmark = pytest.mark.skipif(os.name != "posix", reason="makes symbolic links")


@pytest.fixture(scope="module")
def later():
    """Small results that have some files of the stored run's, and lack others."""
    stored = hpv.load(STORED / "format-1")
    tables = {"simulate-doses": stored.tables["simulate-doses"][:2]}
    return dataclasses.replace(stored, name="later", tables=tables, arrays={}, report="later")


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(STORED / "format-1", tmp_path / "out")


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(html, "draw", lambda charts, **_: None)
    monkeypatch.setattr(html, "png", lambda figure: b"")
    Path("s.toml").write_text(SCENARIO)
    return "s.toml"


def tree(folder):
    """Each file's content, each link's target and `None` for each folder."""
    return {
        path.relative_to(folder).as_posix(): (
            path.readlink() if path.is_symlink() else None if path.is_dir() else path.read_bytes()
        )
        for path in Path(folder).rglob("*")
    }


def files(folder):
    return {name for name, content in tree(folder).items() if content is not None}


def interrupt(scenario, out, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "draft_of", stop)
        hpv.run(scenario, out=out)


def test_the_first_release_s_results_are_replaced_whole(out, later, tmp_path):
    later.save(tmp_path / "fresh")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        later.save(out, force=True)
    assert tree(out) == tree(tmp_path / "fresh")


@pytest.mark.parametrize(
    "manifest",
    [
        {"files": ["thesis.tex"]},
        {"format": 1, "files": {"thesis.tex": "0"}},
        {"format": 1, "runs": ["a"], "files": ["thesis.tex"]},
        ["files"],
    ],
)
def test_somebody_else_s_manifest_claims_nothing(manifest, later, tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    (tmp_path / "thesis.tex").write_text("years of work")
    before = tree(tmp_path)
    for result in (later, hpv.compare(later, later)):
        with pytest.raises(hpv.InputError, match="holds other files"):
            result.save(tmp_path, force=True)
    assert tree(tmp_path) == before


NAMES = (
    *("report.html", "summary.json", "tables.xlsx", "notes.txt", "report.kept.html", "plots"),
    *("tables", "arrays/simulate.nc", "tables/simulate-doses.csv", "plots/own/figure.png"),
)


@given(st.dictionaries(st.sampled_from(NAMES), st.sampled_from(["file", "link", "folder"])))
def test_whatever_the_user_puts_among_results_survives_their_replacement(later, changes):
    with tempfile.TemporaryDirectory() as home, warnings.catch_warnings():
        warnings.simplefilter("ignore", hpv.HpvjaxWarning)
        out = shutil.copytree(STORED / "format-1", Path(home, "out"))
        elsewhere, own = Path(home, "elsewhere"), {}
        elsewhere.mkdir()
        for name, kind in sorted(changes.items()):
            path = out / name
            if any(name.startswith(f"{other}/") for other in changes):
                continue
            path.parent.mkdir(exist_ok=True)
            if path.exists():
                path.rename(elsewhere / path.name)
            if kind == "link":
                path.symlink_to(elsewhere / path.name)
            else:
                path.mkdir() if kind == "folder" else path.write_text(f"my {name}")
            own[name] = path.lstat().st_ino, tree(out)[name]
        before = tree(elsewhere)
        later.save(out, force=True)
        after = {((out / name).lstat().st_ino, content) for name, content in tree(out).items()}
        assert set(own.values()) <= after and tree(elsewhere) == before
        assert hpv.load(out).report == "later"


def test_an_edited_file_is_kept_and_named(out, later):
    later.save(out, force=True)
    (out / "report.html").write_text("annotated")
    manifest = json.loads((out / "manifest.json").read_text()) | {"name": "renamed"}
    (out / "manifest.json").write_text(json.dumps(manifest))
    with pytest.warns(hpv.HpvjaxWarning, match=r"report\.html is now report\.kept\.html"):
        later.save(out, force=True)
    assert (out / "report.kept.html").read_text() == "annotated"
    assert json.loads((out / "manifest.kept.json").read_text()) == manifest


def test_a_file_added_to_the_first_release_s_manifest_stays(out, later, quiet):
    (out / "tables" / "mine.csv").write_text("a,b")
    manifest = json.loads((out / "manifest.json").read_text())
    manifest["files"]["tables/mine.csv"] = hashlib.sha256(b"a,b").hexdigest()
    (out / "manifest.json").write_text(json.dumps(manifest, indent=2) + "\n")
    later.save(out, force=True)
    assert {"tables/mine.csv", "manifest.kept.json"} <= files(out)


def test_only_an_unchanged_workbook_is_replaced_or_removed(out, later):
    path = out / "tables.xlsx"
    for _ in range(2):
        later.to_excel(path)
    later.save(out, force=True)
    assert not list(out.glob("*.xlsx"))

    later.to_excel(path)
    book = openpyxl.load_workbook(path)
    book["Index"]["D1"] = "checked"
    book.save(path)
    for number, content in enumerate([path.read_bytes(), (STORED / "tables-1.xlsx").read_bytes()]):
        path.write_bytes(content)
        with pytest.warns(hpv.HpvjaxWarning, match=r"tables\.xlsx is from the earlier results"):
            later.save(out, force=True)
        assert path.read_bytes() == content
        with pytest.warns(hpv.HpvjaxWarning, match="was kept as"):
            later.to_excel(path)
        assert (out / ("tables.kept.xlsx", "tables.kept-2.xlsx")[number]).read_bytes() == content


def test_the_first_release_s_comparison_is_recognised_and_its_unproven_files_kept(tmp_path):
    out = shutil.copytree(STORED / "comparison-1", tmp_path / "out")
    comparison = hpv.compare(STORED / "format-1", STORED / "format-1")
    with pytest.raises(hpv.InputError, match="earlier results"):
        comparison.save(out)
    (out / "comparison.csv").write_text("edited")
    with pytest.warns(hpv.HpvjaxWarning, match="were kept"):
        comparison.save(out, force=True)
    before = files(out)
    comparison.save(out, force=True)
    assert files(out) == before and (out / "comparison.kept.csv").read_text() == "edited"


@pytest.mark.parametrize("killed", [False, True])
def test_a_replacement_that_stops_at_any_point_is_undone(out, later, killed, monkeypatch, quiet):
    (out / "report.html").write_text("annotated")
    before, rename = tree(out), Path.rename
    for failing in itertools.count():
        calls = itertools.count()

        def flaky(source, target, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.EIO, "Input/output error")
            return rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "rename", flaky)
            if killed:
                patch.setattr(staging, "recover", lambda _: None)
            try:
                later.save(out, force=True)
                break
            except hpv.InputError as error:
                assert "Earlier results are untouched" in str(error)
        if killed:
            with pytest.raises(hpv.InputError, match="holds earlier results"):
                later.save(out)
        assert tree(out) == before
    assert failing > 10 and hpv.load(out).name == "later"


def test_init_writes_through_no_link(tmp_path):
    (tmp_path / "survey.csv").symlink_to(tmp_path / "absent")
    with pytest.raises(hpv.InputError, match=r"survey\.csv is already there"):
        copy_example("guangxi", tmp_path)
    assert files(tmp_path) == {"survey.csv"}


@pytest.mark.parametrize("flags", [{}, {"resume": True}, {"force": True}])
@pytest.mark.parametrize("holding", ["nothing", "notes", "a manifest", "a sweep"])
def test_a_user_s_own_checkpoint_folder_is_left_alone(scenario, flags, holding):
    own = Path("out.checkpoint")
    shutil.copytree(STORED / "checkpoint-1", own) if holding == "a sweep" else own.mkdir()
    if holding in ("notes", "a manifest"):
        (own / ("notes.txt" if holding == "notes" else "checkpoint.json")).write_text('{"step": 3}')
    before = tree(own)
    assert hpv.run(scenario, out="out", **flags).succeeded
    assert tree(own) == before and set(os.listdir()) == {scenario, "out", own.name}


@pytest.mark.parametrize("flag", ["resume", "force"])
def test_files_added_to_an_interrupted_run_s_checkpoint_stay(scenario, flag, monkeypatch):
    interrupt(scenario, "out", monkeypatch)
    saved = Path("out.checkpoint")
    shutil.copytree(saved / "sweep", saved / "backup")
    (saved / "sweep" / "empty").mkdir()
    (saved / "sweep" / "notes.txt").write_text("mine")
    own = {name for name in tree(saved) if not name.startswith(("sweep/m", "sweep/c", "check"))}
    hpv.run(scenario, out="out", **{flag: True})
    assert set(tree(saved)) == own


HOLDER = """
import sys, pathlib
from hpvjax.runtime.files import locked
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_live_run_is_not_mistaken_for_an_interrupted_one(scenario, later, monkeypatch):
    collect, refused = run.draft_of, []

    def meanwhile(*arguments):
        monkeypatch.setattr(run, "draft_of", collect)
        before = tree(".")
        for flags in ({}, {"resume": True}, {"force": True}):
            with pytest.raises(hpv.InputError, match="still running") as error:
                hpv.run(scenario, out=Path("results/s").resolve(), **flags)
            refused.append(str(error.value))
        for result in (later, hpv.compare(later, later)):
            with pytest.raises(hpv.InputError, match="still running"):
                result.save("results/s", force=True)
        assert tree(".") == before and folders.default_folder("s") == Path("results/s-2")
        return collect(*arguments)

    monkeypatch.setattr(run, "draft_of", meanwhile)
    hpv.run(scenario, out="results/s")
    assert len(refused) == 3 and "interrupted" not in "".join(refused)
    assert os.listdir("results") == ["s"]


@pytest.mark.parametrize("lock", [".out.hpvjax-lock", "out/.hpvjax-lock"])
def test_another_process_s_lock_holds_until_it_is_killed(lock, later, tmp_path):
    (tmp_path / "out").mkdir()
    words, pipe = [sys.executable, "-c", HOLDER, tmp_path / lock], subprocess.PIPE
    with subprocess.Popen(words, stdin=pipe, stdout=pipe) as holder:
        holder.stdout.readline()
        with pytest.raises(hpv.InputError, match="still running"):
            later.save(tmp_path / "out")
        holder.kill()
    later.save(tmp_path / "out")
    assert not list(tmp_path.rglob(".*"))


def test_a_mount_point_holds_its_own_checkpoint_and_is_never_renamed(scenario, monkeypatch):
    out, rename = Path("out").resolve(), Path.rename
    (out / "lost+found").mkdir(parents=True)

    def within_one_disk(source, target):
        if out not in source.resolve().parents or out not in target.resolve().parents:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", within_one_disk)
    monkeypatch.setattr(folders, "is_mount_point", lambda folder: folder == out)
    interrupt(scenario, out, monkeypatch)
    assert set(os.listdir()) == {scenario, "out"} and list(out.rglob("members-*"))
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", lambda *_: pytest.fail("Work was done again"))
        hpv.run(scenario, out=out, resume=True)
    hpv.run(scenario, out=out, force=True)
    assert hpv.load(out).succeeded and not list(out.glob(".*"))
