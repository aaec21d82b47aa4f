"""`country` and `world`, on invented countries. They share one compiled fit."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax as hpv
from hpvjax.scenario.countries import brief, country

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def fit_alone(monkeypatch):
    """Countries' scenarios end at the best fit, as the later steps take minutes to compile."""
    whole = country.scenario_files

    def shortened(profile):
        files = whole(profile)
        text = files["scenario.toml"].partition("\n[uncertain]")[0]
        return files | {"scenario.toml": re.sub(r"(?m)^(posterior|draws) = .*", "", text)}

    monkeypatch.setattr(country, "scenario_files", shortened)


def test_a_country_is_fitted_and_its_scenario_follows_a_replaced_input(command, fit_alone, truth):
    code, said, _ = command("country", "kenya", "--out", "out", "--json")
    summary = json.loads(said)
    assert code == 0 and summary == hpv.load("out").summary
    burden = summary["burden"]
    assert burden["year"] == 2020 and 19 < burden["median_causal_age"] < 34
    assert (burden["cases"], burden["deaths"]) == pytest.approx(truth("KEN"), rel=0.05)
    assert "have HIV" in summary["cautions"][0] and "CC BY" in Path("out/report.html").read_text()
    assert hpv.run("out/scenario.toml").summary == summary
    Path("out/data/prevalence.csv").write_text("age,prevalence\n20-64,0.06\n")
    partners = [s["parameters"]["partner_scale"] for s in (hpv.run("out").summary, summary)]
    assert partners[0] < 0.85 * partners[1]


def test_a_total_that_was_edited_and_is_missed_is_no_forecast(command, fit_alone, truth):
    totals = hpv.write_country("KEN").with_name("data") / "totals.csv"
    cases, deaths = (round(own) for own in truth("KEN"))
    totals.write_text(f"quantity,count\ncancer_cases,{2 * cases}\ncancer_deaths,{deaths}\n")
    code, said, errors = command("run", "kenya", "--out", "out")
    assert code == 3 and "No recommendation" in said and f"the data's {2 * cases:,}" in said
    assert "have HIV" in errors and "Incidence (yours)" in Path("out/report.html").read_text()
    with pytest.warns(hpv.HpvjaxWarning, match="nothing here is a forecast"):
        _ = hpv.load("out").programme


def test_a_fit_that_misses_the_totals_is_no_forecast(fit_alone, monkeypatch):
    whole = country.scenario_files

    def lax(profile):
        files = whole(profile)
        return files | {"scenario.toml": re.sub(r"cv = [\d.]+", "cv = 9", files["scenario.toml"])}

    monkeypatch.setattr(country, "scenario_files", lax)
    run = hpv.country("Malawi")
    assert run.summary["calibrate"]["converged"] and not run.succeeded
    assert run.summary["answer"].startswith("No recommendation") and "is a forecast" in run.report


@pytest.mark.parametrize("release", ["0.2.0", "this"])
def test_a_country_that_vaccinates_95_per_cent_is_not_told_to_cut(release, monkeypatch):
    whole = country.scenario_files

    def unfitted(profile):
        """With no fit, and a choice of girls alone."""
        profile.coverage = np.append(profile.coverage[:-1], 0.95)
        files = whole(profile)
        text = re.sub(r"(?ms)^\[calibrate].*?(?=^\[cost])", "", files["scenario.toml"])
        text = re.sub(
            r'(?ms)^\[\[strategies.*?(?=^\[optimise])|^"Boys".*?(?=^\[economics])', "", text
        )
        if release == "0.2.0":
            text = re.sub(r"(?m)^keep_coverage.*", "", text).replace("format = 2", "format = 1")
            text = re.sub(r"(female|coverage) = 0\.95", r"\1 = 0.9", text)
        return files | {"scenario.toml": text.replace("members = 48", "")}

    monkeypatch.setattr(country, "scenario_files", unfitted)
    run = hpv.run(hpv.write_country("UGA"))
    assert run.succeeded and "95% of girls" in run.summary["answer"]
    simulation = hpv.simulate(run.model, run.programme, years=20)
    girls = simulation.outputs["population"][:20, 0, 9]
    np.testing.assert_allclose(np.diff(simulation.series("doses")) / girls, 0.95, rtol=1e-4)


def test_the_world_flags_what_it_cannot_fit_and_orders_the_strategies(command, truth):
    code, said, errors = command("world", "--out", "out", "--json")
    assert (
        code == 0 and list(json.loads(said)["world"]["flagged"]) == ["MWI"] and "Malawi" in errors
    )
    run = hpv.load("out")
    table = run.tables["world-countries"].set_index("code")
    for code in ("KEN", "TZA", "UGA", "GBR"):
        assert table.loc[code, ["cases", "deaths"]].tolist() == pytest.approx(truth(code), rel=0.1)
    rows = run.tables["world-strategies"].set_index(["code", "strategy"])
    assert rows.loc["MWI"].drop(columns="country").isna().all().all()
    averted = rows.loc["KEN", "cases_averted"]
    order = ["No further action", "Current coverage", "90% of girls", "Girls with catch-up"]
    assert np.all(np.diff(averted[[*order, "WHO's 90-70-90"]]) > 0)
    course = run.arrays["world"]["standardised_incidence"].sel(country="GBR", strategy=order[-1])
    year = int(table.loc["GBR", "elimination_year"])
    assert course.sel(year=year - 1) >= 4 > course.sel(year=slice(year, None)).max()
    assert {"world-elimination", "world-burden"} <= set(run.plots)
    assert [path.name for path in Path().glob("out*")] == ["out"]


def test_a_further_country_compiles_nothing_and_keeps_its_own_past(compilations):
    world = hpv.world("KEN")
    compilations.clear()
    other = hpv.world(["GBR", "Tonga"])
    assert not compilations and not other.flagged
    model = world.model("ken")
    past = hpv.Programme.piecewise([-4, -3, -2, 0], female=[0.2, 0.4, 0.6])
    alone = hpv.simulate(model, past + hpv.Programme.constant(female=0.9), years=100)
    ours = world.to_xarray()["standardised_incidence"].sel(country="KEN", strategy="90% of girls")
    np.testing.assert_allclose(ours, alone.outputs["standardised_incidence"], rtol=1e-8)


def test_a_batch_values_each_country_as_its_own_fit_and_appraisal_do():
    scenarios = [country.Country(code).files for code in ("KEN", "MWI", "GBR")]
    records = brief.briefs(scenarios)
    for record, study in zip(records, map(brief.study_of, scenarios), strict=True):
        options = {"fit": study.fitted, "priors": study.priors, "starts": 1, "iterations": 100}
        fit = hpv.calibrate(study.surveyed, study.data, **options)
        np.testing.assert_allclose(record["estimates"], list(fit.estimates.values()), rtol=1e-7)
        assert (record["converged"], record["fits_poorly"]) == (fit.converged, fit.fits_poorly)
    model, plans = study.model.replace(**fit.estimates), {"": hpv.Programme(), **study.strategies}
    own = hpv.cost_effectiveness(model, plans, years=20, cost=study.cost, programme=study.history)
    costs = np.array(list(own.costs.values()))
    np.testing.assert_allclose(record["extra_cost"], costs - costs[0], rtol=1e-6)
    np.testing.assert_allclose(record["dalys_averted"], list(own.averted.values()), rtol=1e-6)


def test_an_interrupted_world_resumes_and_a_cluster_agrees(command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    real, fitted = brief.study_of, []

    def failing(files):
        fitted.append(files["scenario.toml"].split(",")[0])
        if fitted == ["# Kenya", "# Uganda"]:
            raise OSError("The power failed")
        return real(files)

    words = ["world", "KEN", "UGA", "--out", "out"]
    with monkeypatch.context() as patch:
        patch.setattr(brief, "study_of", failing)
        patch.setattr(f"{hpv.world.__module__}._PER_CORE", 1)
        patch.setattr(f"{hpv.world.__module__}.workers", lambda: 1)
        assert command(*words)[0] == 2 and "--resume" in command(*words)[2]
        assert command(*words, "--resume")[0] == 0
    assert fitted == ["# Kenya", "# Uganda", "# Uganda"]
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        there = hpv.world(["KEN", "UGA"], client=client).to_dataframe()
    numbers = ["cases", "deaths", "cost_per_daly"]
    pd.testing.assert_frame_equal(
        there[numbers], hpv.load("out").tables["world-countries"][numbers]
    )


@pytest.mark.parametrize(
    "words",
    [["--floor", 0.2], ["--doses", 1, "--budget", 1], ["--doses", -1], ["--income", "rich"]],
)
def test_bad_options_are_refused_before_any_work(command, words):
    assert command("world", *words, "--out", "out")[0] == 2 and not list(Path().glob("out*"))


def test_the_world_shares_doses_as_a_simulation_of_each_country_counts_them():
    world = hpv.world(["GBR", "TZA", "MWI"])
    with pytest.warns(hpv.HpvjaxWarning, match="MWI had no reliable fit"):
        shared = world.share(yearly_doses=4e5, years=4, period=2, floor=0.1)
    assert shared.countries == ("GBR", "TZA") and shared.converged
    assert shared.coverage[0, :, 0] == pytest.approx(0.1) and not shared.coverage[0, :, 1:].any()
    run = hpv.simulate(world.model("TZA"), shared.programme_for("TZA"), years=4)
    used = shared.summary()["used"]
    assert used["TZA"] == pytest.approx(float(run.doses), rel=1e-6)
    # The supply holds in every year, so a period's coverage is set by its busier one.
    runs = [hpv.simulate(world.model(c), shared.programme_for(c), times=range(5)) for c in used]
    yearly = sum(np.diff(own.series("doses")) for own in runs)
    assert yearly.reshape(2, 2).max(axis=1) == pytest.approx(4e5, rel=1e-3)
    assert shared.gains["By population"] > 0.1
