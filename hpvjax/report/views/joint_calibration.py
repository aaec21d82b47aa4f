"""Several populations' fit in words, tables and charts."""

import dataclasses
import math
from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import listed, number, with_interval
from hpvjax.inference.fit.populations import JointCalibration
from hpvjax.inference.fit.result import UNIDENTIFIED
from hpvjax.inference.observations import Observations
from hpvjax.report.views.observed import fit_charts


def describe(result: JointCalibration) -> list[str]:
    by = f" by {result.optimiser}" * result.optimiser.startswith("optax")
    lines = [
        f"Calibration of {len(result._joint.parts)} populations to {len(result.data):,} "
        f"observations{by} ({'converged' if result.converged else 'NOT RELIABLE'})"
    ]
    for (name, value), ends in zip(
        result.estimates.items(), result.intervals.values(), strict=True
    ):
        known = np.isfinite(ends).all()
        lines.append(f"{name} = {with_interval(value, *ends, '95%: ') if known else number(value)}")
    return lines


def cautions(result: JointCalibration) -> list[str]:
    joint = result._joint
    found = list(dict.fromkeys(c for part in joint.parts for c in part.predictor.cautions))
    if not result.converged:
        found += [
            "The fit did not converge, so its estimates cannot be relied on. Allow more "
            "iterations or starts, or fit fewer parameters.",
            *explain(result._at.status),
        ]
    if result.dispersion > 1:
        found.append(
            "The models miss the data by more than sampling error (deviance "
            f"{number(result.deviance)} on {len(result.data)} rows), so the data's errors are "
            f"taken to be {math.sqrt(result.dispersion):.1f} times as large. A shared parameter "
            "may need to be separate or pooled, or a prior to be wider."
        )
    low, high = np.array(list(result.intervals.values())).T
    # A parameter with no bounds is fitted as it is, so its error is judged against its size.
    wide = np.isfinite([joint.scale.low, joint.scale.high]).any(axis=0) | (
        high - low > abs(low + high) / 2
    )
    if (vague := (result._errors > UNIDENTIFIED) & wide & ~joint.with_slope).any():
        found.append(
            f"The data cannot identify {listed(np.array(joint.names)[vague].tolist())}, or put it "
            "on a bound. Share more parameters, add data, or give priors."
        )
    return found


def summary(result: JointCalibration) -> dict[str, Any]:
    names = ("converged", "optimiser", "estimates", "intervals", "deviance", "dispersion")
    return {name: getattr(result, name) for name in names}


def tables(result: JointCalibration) -> dict[str, Table]:
    low, high = np.array(list(result.intervals.values())).T
    found = {"parameter": list(result.estimates), "estimate": list(result.estimates.values())}
    return {
        "estimates": found | {"low": low, "high": high},
        "fit": {"population": _owners(result).tolist()}
        | result.data.table()
        | {"fitted": result.predicted},
    }


def charts(result: JointCalibration) -> list[Chart]:
    found = []
    for name in result._joint.populations:
        rows = np.flatnonzero(_owners(result) == name)
        own = Observations(tuple(result.data.rows[i] for i in rows))
        found += [
            dataclasses.replace(chart, name=f"{chart.name}-{name}", title=f"{chart.title} ({name})")
            for chart in fit_charts(own, result.predicted[rows], None)
        ]
    return found


def _owners(result: JointCalibration) -> np.ndarray:
    sizes = [part.likelihood.values.size for part in result._joint.parts]
    return np.repeat(result._joint.populations, sizes)
