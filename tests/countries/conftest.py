"""Invented sources in the publishers' layouts, and a server on loopback that offers them."""

import hashlib
import http.server
import json
import os
import shutil
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs
import pytest
import rdata

from hpvjax.data.countries import sources

PUBLISHED = sources.catalogue()
MIRROR = Path(os.environ.get("HPVJAX_DATA", Path(__file__).parents[3] / "shared/countries/mirror"))
AGES = np.arange(0, 105, 5)
# M49 code, thousands of newborn girls in five years, peak incidence, deaths a case, and place.
COUNTRIES = {
    "KEN": (404, 3000, 90, 0.65, "Eastern Africa", "Africa", "Lower middle income"),
    "TZA": (834, 4000, 120, 0.7, "Eastern Africa", "Africa", "Low income"),
    "UGA": (800, 3500, 100, 0.7, "Eastern Africa", "Africa", "Low income"),
    # No model can give three deaths for each case.
    "MWI": (454, 1500, 90, 3.0, "Eastern Africa", "Africa", "Low income"),
    "NAM": (516, 10, 60, 0.6, "Southern Africa", "Africa", "Upper middle income"),
    "GBR": (826, 1900, 20, 0.35, "Northern Europe", "Europe", "High income"),
    "TON": (776, 6, 60, 0.6, None, None, None),
}


def women(code):
    """In 2020, in thousands, in each band of five years."""
    return np.round(COUNTRIES[code][1] * np.exp(-((AGES / 55) ** 2)), 3)


def incidence(code):
    """For one woman in each band."""
    return COUNTRIES[code][2] * 1e-5 * np.exp(-(((AGES - 58) / 24) ** 2)) * (AGES >= 20)


def people(years):
    labels = [f"{age}-{age + 4}" for age in AGES[:-1]] + ["100+"]
    rows = [
        (own[0], year, label, 1.02 * count * growth, count * growth)
        for code, own in COUNTRIES.items()
        for year in years
        for growth in [1.005 ** (year - 2020)]
        for label, count in zip(labels, women(code), strict=True)
    ]
    return pd.DataFrame(rows, columns=["country_code", "year", "age", "popM", "popF"])


def rates(deaths):
    by_age = [incidence(c).repeat(5)[:101] * (o[3] if deaths else 1) for c, o in COUNTRIES.items()]
    table = pd.DataFrame(by_age, columns=list(map(str, range(101)))).replace(0, np.nan)
    origins = ["NAM" if code == "TON" else "Globocan" for code in COUNTRIES]
    return table.assign(iso3=list(COUNTRIES), Source=origins)


def indicator(**values):
    rows = [(code, year, value) for code, own in values.items() for year, value in own.items()]
    return pd.DataFrame(rows, columns=["Country Code", "Year", "Value"])


def invented():
    places = [
        {"country": own[0], "country_iso3": code, "area_label": own[4], "grouping": own[5]}
        | {"income_label": own[6], "who_region": "EURO" if code == "GBR" else "AFRO"}
        | {"method_incidence": "9" if code == "UGA" else "1"}
        for code, own in COUNTRIES.items()
        if own[4]
    ]
    shares = {"16": 50.0, "18": 20.0, "31": 2.0, "33": 3.0, "45": 9.0, "52": 4.0, "58": 2.0}
    begun = {
        f"X{age}": 1 / (1 + np.exp((np.array([18.0, 17.0]) - age) / 1.5))
        for age in (15, 18, 20, 22)
    }
    infections = {"T__Y15T49": 4, "F__Y15T24": 6, "F__Y15T49": 5, "F__Y_GE50": 1}
    infections |= {"M__Y15T24": 2, "M__Y15T49": 3, "M__Y_GE50": 1}
    columns = {f"OBS_VALUE__{'_' * (k[0] == 'T')}{k}": v for k, v in infections.items()}
    return {
        "places": [*places, {"country": 900, "country_iso3": None}],
        "population": people([2015, 2020]),
        "projection": people([2040, 2070, 2100]),
        "incidence": rates(deaths=False),
        "mortality": rates(deaths=True),
        "types": pd.DataFrame(
            {"iso3": list(COUNTRIES)} | {f"hpv_{k}": v for k, v in shares.items()}
        ),
        "debut": pd.DataFrame({"iso3": ["KEN", "TZA"], **begun}),
        "cancer_cost": pd.DataFrame({"iso3": ["KEN", "GBR"], "cancer_cost": [800.0, 1400.0]}),
        "coverage": pd.DataFrame(
            {
                "CODE": ["KEN", "KEN", "KEN", "KEN", "GBR", None],
                "YEAR": [2023, 2022, 2021, 2020, 2010, None],
                "COVERAGE": [60, None, 20, None, 80, None],
            }
        ),
        "programmes": pd.DataFrame(
            [("KEN", "10", "Female", "1 dose")],
            columns=["ISO_3_CODE", "HPV_AGEADMINISTERED", "HPV_SEX", "HPV_INT_DOSES"],
        ),
        "gdp": indicator(KEN={2023: 1900, 2024: 2000, 2025: 9999}, GBR={2024: 50_000}),
        "inflation": indicator(USA=dict.fromkeys(range(2015, 2026), 2.0)),
        "hiv": indicator(KEN=dict.fromkeys(range(1990, 2023), 4.0), GBR={2020: 0.2}),
        "hiv_incidence": pd.DataFrame({"ISO3": "KEN", "TIME_PERIOD": [2000, 2019], **columns}),
        "art": pd.DataFrame({"geo": "ken", "time": [2000, 2020], "art": [0, 80]}),
        "types_KEN": pd.DataFrame(
            {"year": 2015, "genotype": ["18", "16", "hi5", "ohr"], "value": [0.2, 0.5, 0.23, 0.0]}
        ),
        "prevalence_TZA": pd.DataFrame({"age": ["<25", "25+"], "hpv_prevalence": [0.3, 0.2]}),
    }


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    """A folder of the invented files, and the catalogue that pins them."""
    folder, catalogue = tmp_path_factory.mktemp("sources"), {}
    for name, table in invented().items():
        path = folder / PUBLISHED[name].path
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".rda":
            text = [column for column in table if table[column].dtype.kind not in "if"]
            rdata.write_rda(path, {"table": table.astype(dict.fromkeys(text, "string"))})
        elif path.suffix == ".xlsx":
            table.to_excel(path, index=False)
        else:
            path.write_text(json.dumps(table) if name == "places" else table.to_csv(index=False))
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        catalogue[name] = PUBLISHED[name]._replace(sha256=digest)
    return folder, catalogue


@pytest.fixture(scope="session")
def server(originals):
    """`faults` maps the end of a path to what its next requests get, in turn."""
    state = types.SimpleNamespace(asked=[], faults={})

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.asked.append(self.path)
            due = (f.pop(0) for end, f in state.faults.items() if f and self.path.endswith(end))
            if (fault := next(due, None)) == "dropped":
                return None
            if isinstance(fault, int) or not (path := originals[0] / self.path[1:]).is_file():
                return self.send_error(fault or 404)
            content = path.read_bytes()
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write({"altered": content[::-1], "cut": content[:20]}.get(fault, content))

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, daemon=True).start()
        state.address = f"http://127.0.0.1:{listening.server_port}"
        yield state
        listening.shutdown()


@pytest.fixture(autouse=True)
def isolated(originals, server, tmp_path, monkeypatch):
    """The invented sources are on disk, and no test can reach the public server."""
    server.asked.clear()
    server.faults.clear()
    monkeypatch.setattr(sources, "catalogue", lambda: originals[1])
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda _: str(tmp_path / "cache"))
    monkeypatch.setenv("HPVJAX_DATA", str(originals[0]))
    monkeypatch.setenv("HPVJAX_DATA_URL", server.address)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def own_copy(originals, tmp_path, monkeypatch):
    """Where each source is, in a copy that a test may spoil."""
    folder = shutil.copytree(originals[0], tmp_path / "copy")
    monkeypatch.setenv("HPVJAX_DATA", str(folder))
    return {name: folder / source.path for name, source in originals[1].items()}


@pytest.fixture
def published(monkeypatch):
    if not (MIRROR / PUBLISHED["incidence"].path).exists():
        pytest.skip("The public sources are not here: name their folder in HPVJAX_DATA.")
    monkeypatch.setattr(sources, "catalogue", lambda: PUBLISHED)
    monkeypatch.setenv("HPVJAX_DATA", str(MIRROR))


@pytest.fixture(scope="session")
def truth():
    """The invented yearly cases and deaths, under 100."""

    def burden(code):
        cases = 1000 * women(code)[:-1] @ incidence(code)[:-1]
        return cases, cases * COUNTRIES[code][3]

    return burden


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `hpvjax` in this process, and gives its exit code, output and errors."""
    from hpvjax.cli import main

    monkeypatch.setattr(main, "_configure", lambda **_: None)
    monkeypatch.setattr(main.gc, "set_threshold", lambda *_: None)
    monkeypatch.setattr(main.warnings, "formatwarning", main.warnings.formatwarning)

    def run(*words):
        monkeypatch.setattr("sys.argv", ["hpvjax", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, *capsys.readouterr()

    return run
