"""Local stability in words, tables and charts."""

import numpy as np

from hpvjax.core.presentation import Chart, Json, Series, Table
from hpvjax.solve.thresholds import Stability


def summary(found: Stability) -> dict[str, Json]:
    return {"stable": found.stable, "growth_rate": found.growth_rate}


def describe(found: Stability) -> list[str]:
    verdict = "Locally stable" if found.stable else "Not locally stable"
    return [f"{verdict}: the largest real part is {found.growth_rate:.4g} a year"]


def tables(found: Stability) -> dict[str, Table]:
    parts = {"real": found.eigenvalues.real, "imaginary": found.eigenvalues.imag}
    return {"eigenvalues": {"mode": np.arange(found.eigenvalues.size), **parts}}


def charts(found: Stability) -> list[Chart]:
    points = Series(found.eigenvalues.real, found.eigenvalues.imag, style="points")
    return [Chart("eigenvalues", "Eigenvalues", "Real part", "Imaginary part", [points])]
