"""A map of one figure for each country, as a surface over longitude and latitude."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int
from matplotlib.path import Path

from hpvjax.core.presentation import Chart
from hpvjax.report.plots import Map

_STEP = 0.75
_LONGITUDE, _LATITUDE = np.arange(-180, 180, _STEP), np.arange(-57, 80, _STEP)
_KM_A_DEGREE = 111.0
_DOT = 1.3
"""The radius in degrees that keeps a small country in sight."""


def world_map(name: str, title: str, label: str, values: Mapping[str, float]) -> Chart:
    codes, cells = _cells()
    shown = np.array([*(values.get(code, np.nan) for code in codes), np.nan])[cells]
    # A region is shown closer.
    rows, columns = (_around(np.isfinite(shown).any(axis=axis)) for axis in (1, 0))
    surface = Map(_LONGITUDE[columns], _LATITUDE[rows], shown[rows, columns], label)
    return Chart(name, title, "Longitude", "Latitude", surface=surface)


def _around(used: np.ndarray) -> slice:
    places = np.flatnonzero(used)
    return slice(max(places[0] - 4, 0), places[-1] + 5) if places.size else slice(None)


@functools.cache
def _cells() -> tuple[list[str], Int[np.ndarray, "latitude longitude"]]:
    """ISO codes, and the position among them of each cell's country; -1 at sea."""
    from countryinfo import CountryInfo

    known: dict[str, Any] = {
        own["ISO"]["alpha3"]: own for own in CountryInfo.all().values() if own.get("latlng")
    }
    x, y = np.meshgrid(_LONGITUDE, _LATITUDE)
    cells = np.full(x.shape, -1)
    for index, own in enumerate(known.values()):
        for ring in map(np.array, _rings(own)):
            (west, south), (east, north) = ring.min(axis=0), ring.max(axis=0)
            near = (x >= west) & (x <= east) & (y >= south) & (y <= north)
            near[near] = Path(ring).contains_points(np.column_stack([x[near], y[near]]))
            cells[near] = index
    # A country with no outline fills the gap around its centre, and a small one gets a dot.
    for index, own in enumerate(known.values()):
        if np.count_nonzero(cells == index) < (_DOT / _STEP) ** 2:
            (north, east), area = own["latlng"], own.get("area") or 0
            distance = np.hypot((x - east) * np.cos(np.radians(north)), y - north)
            radius = max(1.5 * np.sqrt(area / np.pi) / _KM_A_DEGREE, _DOT)
            cells[(distance < _STEP) | ((distance < radius) & (cells < 0))] = index
    return list(known), cells


def _rings(country: Mapping[str, Any]) -> list[Any]:
    shapes = [own["geometry"] for own in (country.get("geoJSON") or {}).get("features", ())]
    return [
        polygon[0]
        for shape in shapes
        for polygon in (
            shape["coordinates"] if "Multi" in shape["type"] else [shape["coordinates"]]
        )
    ]
