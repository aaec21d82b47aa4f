"""The real downloading code, against a server on loopback."""

import socket
from pathlib import Path

import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.data.countries import tables
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def test_fetch_fills_a_folder_that_then_needs_no_server(command, originals, server, monkeypatch):
    code, said, _ = command("data", "fetch", "--out", "mirror")
    assert code == 0 and "CC BY 3.0 IGO" in said
    assert contents("mirror") == contents(originals[0])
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


@pytest.mark.parametrize(
    ("fault", "reason"), [("absent", "404"), ("altered", "wrong checksum"), ("cut", "broke off")]
)
def test_a_bad_download_is_explained_and_leaves_nothing(fault, reason, own_copy, server):
    own_copy["incidence"].unlink()
    before, server.faults[own_copy["incidence"].name] = contents("copy"), fault
    with pytest.raises(hpv.InputError, match=f"incidence2020.*{reason}.*hpvjax data fetch"):
        hpv.write_country("KEN")
    assert contents("copy") == before and not Path("kenya").exists()
    server.faults.clear()
    assert hpv.write_country("KEN").exists()


def test_fetch_carries_on_past_a_failure_and_then_fails(command, originals, server):
    server.faults["popAge5dt.rda"] = "absent"
    code, _, errors = command("data", "fetch", "--out", "mirror")
    assert code == 2 and "1 of the sources" in errors and "popAge5dt.rda" in errors
    assert len(contents("mirror")) == len(originals[1]) - 1


@pytest.mark.parametrize("name", ["population", "gdp"])
def test_a_half_written_file_is_refused_and_kept_despite_its_quick_form(name, own_copy):
    hpv.write_country("KEN", "first")
    own_copy[name].write_bytes(half := own_copy[name].read_bytes()[:40])
    with pytest.raises(hpv.InputError, match=f"{own_copy[name].name} has the wrong checksum"):
        hpv.write_country("KEN", "second")
    assert own_copy[name].read_bytes() == half


def test_with_no_server_every_optional_source_becomes_an_assumption(own_copy, monkeypatch):
    for name in set(own_copy) - set(tables.sources.REQUIRED):
        own_copy[name].unlink()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HPVJAX_DATA_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        scenario = hpv.write_country("KEN")
    levels = pd.read_csv("kenya/data/sources.csv", index_col="input")["level"]
    stood_in = ["Types in cancer", "Age at first sex", "Vaccination so far", "Cost of a cancer"]
    assert set(levels[[*stood_in, "GDP a head", "HIV prevalence"]]) == {"assumed"}
    cautions = " ".join(Study(scenario).cautions())
    assert "missing source" in cautions and "cannot be reached" in cautions


def test_quick_forms_are_used_and_a_damaged_one_is_made_again(monkeypatch):
    hpv.write_country("KEN", "first")
    with monkeypatch.context() as patch:
        patch.setattr(tables, "_from_r", None)
        hpv.write_country("KEN", "quick")
    for index, path in enumerate(sorted(Path("cache/tables").iterdir())):
        path.write_bytes(path.read_bytes()[: -9 if index % 2 else 0])
    hpv.write_country("KEN", "mended")
    assert contents("first") == contents("quick") == contents("mended")
