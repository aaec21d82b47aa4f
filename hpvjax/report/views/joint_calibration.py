"""Several populations' fit in words, tables and charts."""

import dataclasses

import numpy as np

from hpvjax.core.presentation import Chart, Table
from hpvjax.inference.fit.populations import JointCalibration
from hpvjax.inference.observations import Observations
from hpvjax.report.views import calibration
from hpvjax.report.views.observed import fit_charts

summary, labelled = calibration.summary, calibration.labelled


def describe(result: JointCalibration) -> list[str]:
    headline, *rest = calibration.describe(result)
    return [headline.replace(" to ", f" of {len(result.models)} populations to ", 1), *rest]


def cautions(result: JointCalibration) -> list[str]:
    hint = "A shared parameter may need to be separate or pooled, or a prior to be wider."
    return calibration.cautions(result) + [hint] * result.fits_poorly


def tables(result: JointCalibration) -> dict[str, Table]:
    found = calibration.tables(result)
    return found | {"fit": {"population": _owners(result).tolist()} | found["fit"]}


def charts(result: JointCalibration) -> list[Chart]:
    found = []
    for name in result._problem.populations:
        rows = np.flatnonzero(_owners(result) == name)
        own = Observations(tuple(result.data.rows[i] for i in rows))
        band = result.posterior and result.posterior.predictive[:, rows]
        found += [
            dataclasses.replace(chart, name=f"{chart.name}-{name}", title=f"{chart.title} ({name})")
            for chart in fit_charts(own, result.predicted[rows], band)
        ]
    return found + (result.posterior.charts() if result.posterior else [])


def _owners(result: JointCalibration) -> np.ndarray:
    sizes = [part.likelihood.values.size for part in result._problem.parts]
    return np.repeat(result._problem.populations, sizes)
