"""A fit in words, tables and charts, with what to be careful of in it."""

import dataclasses
import math
from collections import Counter
from typing import Any

import numpy as np

from hpvjax.core.parameters import split_element
from hpvjax.core.presentation import Chart, Labelled, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import number, spaced, with_interval
from hpvjax.inference.fit.joint import Joint
from hpvjax.inference.fit.result import UNIDENTIFIED, Calibration
from hpvjax.inference.observations import Observations, row_label
from hpvjax.report.presenter import main_table_labelled
from hpvjax.report.tables import measured
from hpvjax.report.terms import some
from hpvjax.report.views.observed import estimates_table, fit_charts

_LISTED = 8
_FROM_PRIOR = "The data say little about {}: the estimate mostly repeats the prior."
_ON_BOUND = "The best fit puts {} on a bound, where it has no standard error."
_UNIDENTIFIED = (
    "The data cannot identify {}: other values fit about as well. Fit fewer parameters, add data, "
    "or give priors."
)
_NOT_SHARED = "A shared parameter may need to be separate or pooled, or a prior to be wider."


def cautions(result: Calibration) -> list[str]:
    if not np.isfinite(result._at.loss):
        reasons = explain(result._at.status)
        return ["No start gave a usable model. Check the parameters and bounds.", *reasons]
    parts = getattr(result._problem, "parts", [result._problem])
    found = list(dict.fromkeys(own for part in parts for own in part.predictor.cautions))
    if not result._converged:
        found.append(
            "The fit did not converge, so its estimates cannot be relied on. "
            "Allow more iterations or replicates, or fit fewer parameters."
        )
    if result._conflict:
        found.append(
            f"The prior for {_listed(result, result._conflict)} excludes what the data need: they "
            "fit far better without it. Do not rely on this fit. Widen the prior, or check the "
            "data."
        )
    if result.fits_poorly:
        # In widths of each row's interval.
        seen, (low, high) = result.data.table()["observed"], result.data.bounds()
        worst = np.argsort(-np.nan_to_num(np.abs(result.predicted - seen) / (high - low)))[:3]
        rows = "; ".join(
            f"{spaced(result.data.rows[i].selection.quantity)} {row_label(result.data.rows[i])} is "
            f"{number(result.data.rows[i].observed)}, fitted {number(result.predicted[i])}"
            for i in worst
        )
        found.append(
            "The model misses the data by more than sampling error (deviance "
            f"{number(result.deviance)} on {len(result.data)} rows), so the data's errors are "
            f"taken to be {math.sqrt(result.dispersion):.1f} times as large in its intervals. The "
            f"largest misses: {rows}."
        )
    found += _implausible(result) + _identification(result)
    found += result.posterior.cautions() if result.posterior else []
    return found + [_NOT_SHARED] * (len(parts) > 1 and result.fits_poorly)


def without_names(caution: str) -> str:
    """For a report's first screen, whose reader does not know the parameters."""
    if not caution.startswith(_FROM_PRIOR.partition("{}")[0]):
        return caution
    return (
        "The data say little about some fitted parameters, so the ranges assumed for them matter."
    )


def _identification(result: Calibration) -> list[str]:
    names, informed = np.array(result._problem.names), result._problem.with_slope
    spread, on_bound = result._deviations, result._on_bound()
    # Near a bound the fitted scale stretches, so the natural one must be vague as well.
    vague = result._errors() > 0.25 * np.abs(list(result.estimates.values()))
    unidentified = ~informed & ~on_bound & (spread > UNIDENTIFIED) & vague
    narrowing = np.minimum(spread, 1e6) * np.sqrt(np.abs(result._prior_precision()))
    from_prior = informed & (narrowing > 0.9)
    doubts = {_UNIDENTIFIED: unidentified, _ON_BOUND: on_bound, _FROM_PRIOR: from_prior}
    return [text.format(_listed(result, names[own])) for text, own in doubts.items() if own.any()]


def summary(result: Calibration) -> dict[str, Any]:
    figures = {
        "converged": result.converged,
        "optimiser": result.optimiser,
        "estimates": result.estimates,
        "standard_errors": result.standard_errors,
        "intervals": result.intervals if result.converged else None,
        "log_likelihood": result.log_likelihood,
        "deviance": result.deviance,
        "dispersion": result.dispersion,
        "aic": result.aic,
    }
    if result.findings:
        shown = ("cases", "deaths", "standardised_incidence", "median_causal_age")
        burden = {name: result.findings.get(name) for name in shown}
        figures["burden"] = {"year": result._review_year} | burden
        figures["findings"] = result.findings
    return figures | ({"posterior": result.posterior.summary()} if result.posterior else {})


def describe(result: Calibration) -> list[str]:
    (agreeing, starts), model = result._starts, result._problem.model
    agreement = f"converged; {agreeing} of {starts} starts agree"
    verdict = agreement if result.converged else "NOT RELIABLE"
    whose = f" of {len(set(owners))} populations" if (owners := _owners(result)) else ""
    by = f" by {result.optimiser}" * result.optimiser.startswith("optax")
    lines = [f"Calibration{whose} to {len(result.data):,} observations{by} ({verdict})"]
    for name, value in result.findings.items():
        lines.append(f"{model.findings[name].label}: {measured(value, model.findings[name].unit)}")
    modules, errors, intervals = model.modules(), result.standard_errors, result.intervals
    for name, value in result.estimates.items():
        if split_element(name)[0] not in modules:
            known = result.converged and math.isfinite(errors[name])
            told = with_interval(value, *intervals[name], "95%: ") if known else number(value)
            lines.append(f"{model.in_words(name)} = {told}")
    stems = Counter(split_element(name)[0] for name in result.estimates)
    lines += [f"{name}: {stems[name]:,} weights fitted" for name in modules if name in stems]
    return lines + (result.posterior.describe()[:1] if result.posterior else [])


def tables(result: Calibration) -> dict[str, Table]:
    errors, owners = list(result.standard_errors.values()), _owners(result)
    estimates = estimates_table(result, result._problem.units(), standard_error=errors)
    fit = result.data.table() | {"fitted": result.predicted}
    if result.posterior is not None:
        fit["predictive_low"], fit["predictive_high"] = result.posterior.predictive
    tables = {"estimates": estimates, "fit": {"population": owners} | fit if owners else fit}
    if found := result.findings:
        label, unit, least, most = zip(*map(result.model.findings.get, found), strict=True)
        figures = {"finding": label, "fitted": list(found.values()), "unit": unit}
        tables["plausibility"] = figures | {"least": least, "most": most}
    return tables | (result.posterior.tables() if result.posterior else {})


def labelled(result: Calibration) -> Labelled:
    own = main_table_labelled(result)
    if result.posterior is None:
        return own
    drawn = result.posterior.labelled()
    return Labelled(own.variables | drawn.variables, own.axes | drawn.axes)


def charts(result: Calibration) -> list[Chart]:
    owners, found = np.array(_owners(result) or [""] * len(result.data)), []
    for name in dict.fromkeys(owners.tolist()):
        rows = np.flatnonzero(owners == name)
        own = Observations(tuple(result.data.rows[i] for i in rows))
        band = result.posterior and result.posterior.predictive[:, rows]
        for chart in fit_charts(own, result.predicted[rows], band):
            file, title = f"{chart.name}-{name}", f"{chart.title} ({name})"
            found.append(dataclasses.replace(chart, name=file, title=title) if name else chart)
    return found + (result.posterior.charts() if result.posterior else [])


def _owners(result: Calibration) -> list[str]:
    """Each row's population, if there are several."""
    if not isinstance(joint := result._problem, Joint):
        return []
    return np.repeat(joint.populations, [p.likelihood.values.size for p in joint.parts]).tolist()


def _listed(result: Calibration, names: Any) -> str:
    return some([result._problem.model.in_words(str(name)) for name in names], _LISTED)


def _implausible(result: Calibration) -> list[str]:
    found = []
    for name, value in result.findings.items():
        label, unit, low, high = result._problem.model.findings[name]
        if value < low or value > high:
            side, limit = ("below", low) if value < low else ("above", high)
            found.append(
                f"{label} is {measured(value, unit)} in the fit, and {side} "
                f"{measured(limit, unit)} is not plausible. Advice that depends on it may be "
                "wrong: check the natural history and the priors."
            )
    return found
