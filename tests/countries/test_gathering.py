"""Names, and what a country's scenario makes of the sources."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pycountry
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.data.countries import names
from hpvjax.data.countries.profile import Profile
from hpvjax.data.countries.tables import Tables
from hpvjax.scenario.countries.writing import scenario_files, standardised_incidence
from hpvjax.scenario.study import Study

pytestmark = pytest.mark.usefixtures("quiet")


def written(code):
    folder = hpv.write_country(code, code).parent
    tables = {path.stem: pd.read_csv(path) for path in (folder / "data").iterdir()}
    tables["sources"] = tables["sources"].set_index("input")
    return tomllib.loads((folder / "scenario.toml").read_text(encoding="utf-8")), tables


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(
    st.sampled_from(sorted(pycountry.countries, key=lambda country: country.alpha_3)),
    st.sampled_from(["name", "alpha_2", "alpha_3"]),
    st.sampled_from([str.upper, str.lower, " {} ".format]),
)
def test_any_iso_name_or_code_finds_its_own_country(country, field, spell):
    assert names.find(spell(getattr(country, field)))[:2] == (country.alpha_3, int(country.numeric))


def test_everyday_names_are_known_and_near_misses_are_only_suggested():
    usual = {"cote d’ivoire": "CIV", "Ivory Coast": "CIV", "Niger": "NER", "NA": "NAM"}
    usual |= {"U.K.": "GBR", "DR Congo": "COD", "the gambia": "GMB", "St Lucia": "LCA"}
    assert {text: names.find(text).code for text in usual} == usual
    for text, hint in (
        ("Nigerr", "'Niger' or 'Nigeria'"),
        ("Korea", "North Korea"),
        ("", "as Kenya"),
    ):
        with pytest.raises(hpv.InputError, match=hint):
            names.find(text)
    with pytest.raises(hpv.InputError, match="no cancer figures for Monaco"):
        hpv.write_country("Monaco")


def test_regions_and_incomes_narrow_the_choice():
    def chosen(countries=(), regions=(), incomes=()):
        return names.chosen(Tables()["places"], countries, regions, incomes)

    assert chosen(regions=["eastern-africa"], incomes=["LOW"]) == ["MWI", "TZA", "UGA"]
    assert chosen(regions=["euro", "Southern Africa"]) == ["GBR", "NAM"]
    assert chosen(["Tonga", "kenya", "KEN"]) == ["KEN", "TON"] and "TON" not in chosen()
    with pytest.raises(hpv.InputError, match="Did you mean 'Eastern Africa'"):
        chosen(regions=["East Africa"])
    with pytest.raises(hpv.InputError, match="No country"):
        chosen(regions=["Europe"], incomes=["low income"])


def test_national_figures_reach_the_files(truth):
    scenario, tables = written("KEN")
    assert tables["totals"]["count"].tolist() == pytest.approx(truth("KEN"), abs=1)
    ends = tables["young_and_old"].query("quantity == 'cancer_cases'")["count"].sum()
    assert tables["cases"]["cases"].sum() + ends == pytest.approx(truth("KEN")[0], abs=3)
    assert tables["coverage"]["coverage"].tolist() == [0] * 11 + [0.2, 0.4, 0.6, 0.6]
    assert tables["types"]["share"].tolist() == pytest.approx(np.array([50, 20, 23, 2]) / 95, 1e-3)
    assert [scenario["parameters"][f"debut_{n}"] for n in ("age", "spread")] == [18, 1.5]
    assert scenario["economics"]["willingness_to_pay"] == 1000
    cost = np.sqrt(np.prod(scenario["uncertain"]["cancer_cost"]["interval"]))
    assert cost == pytest.approx(800 * 1.02**7, rel=0.005)
    sourced = tables["sources"].query("level != 'assumed'").drop("Income group")
    assert len(sourced) > 10 and sourced[["source", "year", "terms"]].notna().all().all()
    assert len(Study("KEN").credits.lines()) == len(tables["sources"])


def test_weak_figures_are_labelled_cautioned_and_given_room():
    found = {code: written(code) for code in ("KEN", "TZA", "UGA", "NAM", "GBR", "TON")}

    def levels(name):
        return [tables["sources"]["level"][name][0] for _, tables in found.values()]

    cautions = {code: Study(code).cautions() for code in found}

    def noting(words):
        return [code for code in found if words in " ".join(cautions[code])]

    assert levels("Incidence") == list("nnrnnr") and levels("Age at first sex") == list("nnraaa")
    assert levels("HPV prevalence in women") == list("rnrrrr")
    assert noting("are not") == ["UGA", "TON"] and noting("chance moves") == ["NAM", "TON"]
    assert noting("already lowered") == ["NAM", "GBR", "TON"] and noting("have HIV") == ["KEN"]
    surveyed, borrowed = (found[c][0]["calibrate"]["data"][-1]["cv"] for c in ("TZA", "UGA"))
    assert surveyed < borrowed
    assert found["GBR"][0]["uncertain"]["cancer_cost"]["interval"] == [12_500, 50_000]


def test_hiv_can_be_switched_on_and_its_early_years_keep_prevalence_level():
    path = hpv.write_country("KEN")
    rates = pd.read_csv("kenya/data/hiv_incidence.csv").set_index(["year", "age"])["female"]
    # 4% stays level if a tenth of it is replaced each year, and young women have 6/4 of the mean.
    assert rates[1995, "15-24"] == pytest.approx(1000 * 0.004 / 0.96 * 6 / 4, rel=1e-3)
    assert rates[1980].max() == 0 and rates[2019, "25-49"] < 5 < rates[2019, "15-24"]
    text = path.read_text()
    for key in ("[hiv]", "incidence =", "treatment ="):
        text = text.replace(f"# {key}", key)
    path.write_text(text)
    assert Study(path).model.has_hiv


def test_nothing_of_the_users_is_overwritten(command):
    assert command("init", "--country", "Kenya")[0] == command("init", "--country", "ken")[0] == 0
    Path("kenya/data/types.csv").write_text("mine")
    for words in (["init", "--country", "KEN"], ["country", "KEN", "--out", "kenya", "--force"]):
        code, _, errors = command(*words)
        assert code == 2 and "types.csv is already there" in errors
    assert Path("kenya/data/types.csv").read_text() == "mine"
    assert command("init", "india", "--country", "KEN")[0] == 2


def test_the_published_sources_give_globocans_figures_and_one_shape(published):
    tables = Tables()
    codes = tables["incidence"]["code"]
    profiles = {code: Profile(names.find(code), tables) for code in codes}
    assert len(tables["places"]) == 185 and len(profiles) == 194
    for code, rate in {"IND": 18.0, "NGA": 18.4, "KEN": 31.3, "GBR": 9.9}.items():
        assert standardised_incidence(profiles[code]) == pytest.approx(rate, abs=0.06)
    # GLOBOCAN's own total, from an earlier round of the UN's populations.
    total = sum(profiles[code].cases.sum() for code in tables["places"]["code"])
    assert total == pytest.approx(604_127, rel=0.01)
    shapes = set()
    for profile in profiles.values():
        files = scenario_files(profile)
        assert tomllib.loads(files.pop("scenario.toml"))["model"] == "lifecourse"
        read = [text for name, text in files.items() if "hiv" not in name and "sources" not in name]
        assert not any("nan" in text or ",\n" in text for text in read)
        shapes.add(tuple(text.count("\n") for text in read))
    assert len(shapes) == 1
