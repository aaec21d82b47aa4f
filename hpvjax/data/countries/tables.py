"""Each source as a tidy table. Those that are slow to read are kept in a quick form."""

import contextlib
import gzip
import io
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from hpvjax.data.countries import sources
from hpvjax.data.countries.download import cache_folder, data_folder, fetch
from hpvjax.runtime.files import replacing
from hpvjax.runtime.progress import track

AGES = np.arange(0, 100, 5)
"""Where each band begins."""
TYPES = ("16", "18", "hi5", "ohr")
_QUICK_FORM = 1
"""Raise this when a table's columns change."""


class Tables:
    """Reads each source once. One that cannot be had is an error."""

    def __init__(self) -> None:
        self._read: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        """The table, which is empty if there is no such source, as for most countries' own."""
        if name not in sources.catalogue():
            return pd.DataFrame({"code": []})
        if name not in self._read:
            self._read[name] = self._load(name)
        return self._read[name]

    def rows(self, name: str, code: str | int) -> pd.DataFrame:
        return self[name][self[name]["code"] == code]

    def _load(self, name: str) -> pd.DataFrame:
        source = sources.catalogue()[name]
        path = fetch(source, data_folder())
        tidy = _TIDY.get(name) or _NATIONAL[name.partition("_")[0]]
        if path.suffix not in (".rda", ".xlsx"):
            return tidy(path)
        quick = cache_folder() / "tables" / f"{source.sha256}-{_QUICK_FORM}.csv.gz"
        # gzip's own checksum finds a damaged copy.
        with contextlib.suppress(OSError, EOFError, ValueError, zlib.error):
            return pd.read_csv(quick)
        with track(f"Reading {path.name}"):
            text = tidy(path).to_csv(index=False).encode()
        with contextlib.suppress(OSError):
            quick.parent.mkdir(parents=True, exist_ok=True)
            with replacing(quick) as file:
                file.write(gzip.compress(text, 1))
        # From the same text, so that the first use and the next agree to the last digit.
        return pd.read_csv(io.BytesIO(text))


def _from_r(path: Path) -> pd.DataFrame:
    import rdata

    # It warns that data.table is a class of R's own.
    with warnings.catch_warnings(action="ignore"):
        (table,) = rdata.read_rda(path, default_encoding="latin1").values()
    return table.rename(columns=str).rename(columns={"iso3": "code"})


def _places(path: Path) -> pd.DataFrame:
    columns = {
        "country_iso3": "code",
        "area_label": "region",
        "grouping": "continent",
        "income_label": "income",
        "who_region": "who_region",
        "method_incidence": "method",
    }
    table = pd.read_json(path, dtype=False, encoding="utf-8")
    # Numbers from 900 are groups of countries.
    return table[table["country"] < 900].rename(columns=columns)[list(columns.values())]


def _people(path: Path) -> pd.DataFrame:
    table = _from_r(path)
    columns = {
        "code": table["country_code"].astype(int),
        "year": table["year"].astype(int),
        "age": table["age"].astype(str).str.extract(r"(\d+)")[0].astype(int),
        "female": (1000 * table["popF"].astype(float)).round(),
        "male": (1000 * table["popM"].astype(float)).round(),
    }
    people = pd.DataFrame(columns)
    return people[(people["year"] >= sources.DATA_YEAR) & people["age"].isin(AGES)]


def _rates(path: Path) -> pd.DataFrame:
    """For one woman-year. A blank is a zero, and `origin` is the country whose figures they are."""
    table = _from_r(path)
    code = table["code"].astype(str).replace({"XK": "XKX"})
    origin = table["Source"].astype(str)
    rates = table[list(map(str, AGES))].astype(float).fillna(0.0)
    return rates.assign(code=code, origin=origin.where(origin != "Globocan", code))


def _types(path: Path) -> pd.DataFrame:
    table = _from_r(path).dropna(subset=["code", "hpv_16"])
    shares = table[["hpv_16", "hpv_18"]].astype(float).set_axis(TYPES[:2], axis=1) / 100
    shares["hi5"] = sum(table[f"hpv_{kind}"].astype(float) for kind in (31, 33, 45, 52, 58)) / 100
    return shares.assign(ohr=1 - shares.sum(axis=1), code=table["code"].astype(str))


def _debut(path: Path) -> pd.DataFrame:
    """The logistic curve nearest to the shares of women who have had sex by each age."""
    table, ages = _from_r(path), (15, 18, 20, 22)
    shares = table[[f"X{age}" for age in ages]].to_numpy(float).clip(0.005, 0.995)
    slope, level = np.polyfit(ages, np.log(shares / (1 - shares)).T, 1)
    code = table["code"].astype(str).to_numpy()
    return pd.DataFrame({"code": code, "median": -level / slope, "spread": 1 / slope})


def _cancer_cost(path: Path) -> pd.DataFrame:
    table = _from_r(path).rename(columns={"cancer_cost": "value"})
    return table[["code", "value"]].dropna().astype({"code": str, "value": float})


def _by_year(table: pd.DataFrame, code: str, year: str, value: str) -> pd.DataFrame:
    table = table[[code, year, value]].set_axis(["code", "year", "value"], axis=1).dropna()
    return table.assign(code=table["code"].str.upper()).astype({"year": int}).sort_values("year")


def _coverage(path: Path) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        return _by_year(pd.read_excel(path), "CODE", "YEAR", "COVERAGE")


def _programmes(path: Path) -> pd.DataFrame:
    columns = {
        "ISO_3_CODE": "code",
        "HPV_AGEADMINISTERED": "ages",
        "HPV_SEX": "sexes",
        "HPV_INT_DOSES": "doses",
    }
    table = pd.read_csv(path, dtype=str, encoding_errors="replace")
    return table.rename(columns=columns)[list(columns.values())].dropna()


def _indicator(path: Path) -> pd.DataFrame:
    return _by_year(pd.read_csv(path), "Country Code", "Year", "Value")


def _hiv_incidence(path: Path) -> pd.DataFrame:
    columns = {"ISO3": "code", "TIME_PERIOD": "year", "OBS_VALUE___T__Y15T49": "adults"}
    for sex, letter in (("female", "F"), ("male", "M")):
        for ages, label in (("15_24", "Y15T24"), ("15_49", "Y15T49"), ("50", "Y_GE50")):
            columns[f"OBS_VALUE__{letter}__{label}"] = f"{sex}_{ages}"
    table = pd.read_csv(path, usecols=list(columns), dtype=str).rename(columns=columns)
    # A rate too small to print, such as `<0.01`, leaves its row out.
    numbers = table.drop(columns="code").apply(pd.to_numeric, errors="coerce")
    return numbers.assign(code=table["code"]).dropna().astype({"year": int}).sort_values("year")


def _art(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    return _by_year(table, *table.columns)


def _own_types(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"genotype": str}).set_index("genotype").loc[list(TYPES)]


def _own_prevalence(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, dtype={"age": str}).rename(columns={"hpv_prevalence": "value"})
    # A band such as `<25` has no lower edge.
    return table.assign(age=table["age"].str.extract(r"^(\d+)")[0].fillna("0").astype(int))


_TIDY: dict[str, Callable[[Path], pd.DataFrame]] = {
    "places": _places,
    "population": _people,
    "projection": _people,
    "incidence": _rates,
    "mortality": _rates,
    "types": _types,
    "debut": _debut,
    "cancer_cost": _cancer_cost,
    "coverage": _coverage,
    "programmes": _programmes,
    "gdp": _indicator,
    "inflation": _indicator,
    "hiv": _indicator,
    "hiv_incidence": _hiv_incidence,
    "art": _art,
}
_NATIONAL = {"types": _own_types, "prevalence": _own_prevalence}
