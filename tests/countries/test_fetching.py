"""The real downloading code, against a server on loopback."""

import os
import socket
import types
from pathlib import Path

import pooch
import pytest

import hpvjax as hpv
from hpvjax.data.countries import tables

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(pooch.core, "time", types.SimpleNamespace(sleep=lambda _: None))


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def test_fetch_fills_a_folder_that_then_needs_no_server(command, originals, server, monkeypatch):
    code, said, _ = command("data", "fetch", "--out", "mirror")
    assert code == 0 and "CC BY 3.0 IGO" in said
    assert contents("mirror") == contents(originals[0])
    assert os.name == "nt" or all(p.stat().st_mode & 0o004 for p in Path("mirror").rglob("*.*"))
    server.asked.clear()
    monkeypatch.setenv("HPVJAX_DATA", "mirror")
    assert command("init", "--country", "kenya")[0] == command("data", "fetch")[0] == 0
    assert not server.asked and contents("mirror") == contents(originals[0])


def test_a_first_use_downloads_into_the_cache_and_gives_the_same_scenario(server, monkeypatch):
    hpv.write_country("KEN", "from-disk")
    monkeypatch.delenv("HPVJAX_DATA")
    hpv.write_country("KEN", "downloaded")
    assert contents("downloaded") == contents("from-disk")
    assert len(contents("cache/sources")) == len(server.asked) > 10


@pytest.mark.parametrize("fault", ["dropped", "cut", "altered", 429, 500, 503])
def test_a_passing_failure_is_retried_and_changes_nothing(fault, own_copy, server):
    hpv.write_country("KEN", "from-disk")
    own_copy["coverage"].unlink()
    server.faults[own_copy["coverage"].name] = [fault] * 3
    hpv.write_country("KEN", "downloaded")
    assert contents("downloaded") == contents("from-disk") and len(server.asked) == 4


@pytest.mark.parametrize(
    ("fault", "reason"),
    [(404, "404"), (429, "429"), ("altered", "wrong checksum"), ("cut", "Connection broken")],
)
def test_a_lasting_failure_is_explained_and_leaves_nothing(fault, reason, own_copy, server):
    own_copy["incidence"].unlink()
    before, server.faults[own_copy["incidence"].name] = contents("copy"), [fault] * 99
    with pytest.raises(hpv.InputError, match=f"(?s)incidence2020.*{reason}.*hpvjax data fetch"):
        hpv.write_country("KEN")
    assert contents("copy") == before and not Path("kenya").exists()
    server.faults.clear()
    assert hpv.write_country("KEN").exists()


def test_fetch_fails_with_a_source_and_then_carries_on_from_it(command, originals, server):
    server.faults["popAge5dt.rda"] = [503] * 99
    code, _, errors = command("data", "fetch", "--out", "mirror")
    assert code == 2 and "popAge5dt.rda" in errors
    server.faults.clear()
    code, said, _ = command("data", "fetch", "--out", "mirror")
    assert code == 0 and said.startswith("Checked places")
    assert contents("mirror") == contents(originals[0])


@pytest.mark.parametrize("name", ["population", "gdp"])
def test_a_half_written_file_is_refused_and_kept_despite_its_quick_form(name, own_copy):
    hpv.write_country("KEN", "first")
    own_copy[name].write_bytes(half := own_copy[name].read_bytes()[:40])
    with pytest.raises(hpv.InputError, match=f"{own_copy[name].name} has the wrong checksum"):
        hpv.write_country("KEN", "second")
    assert own_copy[name].read_bytes() == half


def test_with_no_server_no_source_becomes_an_assumption(own_copy, monkeypatch, command):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HPVJAX_DATA_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        for name, path in own_copy.items():
            path.rename("away")
            country = {"types": "UGA", "prevalence_TZA": "TZA"}.get(name, "KEN")
            code, _, errors = command("init", "--country", country, "--out", name)
            assert code == 2 and str(path) in errors and not Path(name).exists()
            with pytest.raises(hpv.InputError, match="Cannot get"):
                hpv.world([country])
            Path("away").rename(path)


def test_quick_forms_are_used_and_a_damaged_one_is_made_again(monkeypatch):
    hpv.write_country("KEN", "first")
    with monkeypatch.context() as patch:
        patch.setattr(tables, "_from_r", None)
        hpv.write_country("KEN", "quick")
    for index, path in enumerate(sorted(Path("cache/tables").iterdir())):
        path.write_bytes(path.read_bytes()[: -9 if index % 2 else 0])
    hpv.write_country("KEN", "mended")
    assert contents("first") == contents("quick") == contents("mended")
