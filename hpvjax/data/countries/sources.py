"""The public files, each pinned to a commit and a checksum in `pins.csv`, and whose they are."""

import csv
import functools
from pathlib import Path
from typing import NamedTuple

DATA_YEAR = 2020
"""The year of the cancer figures."""


class Credit(NamedTuple):
    source: str
    terms: str


_IARC = "IARC's own; no open licence seen"
_UNSTATED = "No licence seen for the data"
CREDITS = {
    "iarc": Credit("IARC's list of countries, with the World Bank's income groups", _IARC),
    "wpp": Credit("UN World Population Prospects 2024, medium variant", "CC BY 3.0 IGO"),
    "globocan": Credit("IARC's GLOBOCAN 2020, through PRIME", _IARC),
    "serrano": Credit("Serrano 2012, through PRIME", _UNSTATED),
    "dhs": Credit("Demographic and Health Surveys, through PRIME", "The DHS Program's own"),
    "choice": Credit("WHO-CHOICE, through PRIME", "WHO's own"),
    "wuenic": Credit("WHO and UNICEF's estimates of HPV vaccination", "WHO's own"),
    "world_bank": Credit("World Bank, World Development Indicators", "CC BY 4.0"),
    "unaids": Credit("UNAIDS, 2021 round, through the UN Statistics Division", "UNAIDS's own"),
    "gapminder": Credit("WHO, through Gapminder", "WHO's own"),
    "hpvsim": Credit("HPVsim's country studies", _UNSTATED),
}


class Source(NamedTuple):
    name: str
    credit: Credit
    path: str
    """`OWNER/REPOSITORY/COMMIT/PATH`, under both the server's address and the data folder."""
    sha256: str


@functools.cache
def catalogue() -> dict[str, Source]:
    with Path(__file__).with_name("pins.csv").open(encoding="utf-8", newline="") as file:
        return {
            name: Source(name, CREDITS[credit], path, sha256)
            for name, credit, path, sha256 in list(csv.reader(file))[1:]
        }
