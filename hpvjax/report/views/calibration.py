"""A fit in words, tables and charts, with what to be careful of in it."""

import math
from collections import Counter
from typing import Any

import numpy as np

from hpvjax.core.parameters import split_element
from hpvjax.core.presentation import Chart, Labelled, Table
from hpvjax.core.status import explain
from hpvjax.core.wording import number, spaced, with_interval
from hpvjax.inference.fit.result import UNIDENTIFIED, Calibration
from hpvjax.inference.observations import row_label
from hpvjax.report.presenter import main_table_labelled
from hpvjax.report.tables import measured
from hpvjax.report.views.observed import fit_charts

_LISTED = 8
_FROM_PRIOR = "The data say little about {}: the estimate mostly repeats the prior."


def cautions(result: Calibration) -> list[str]:
    if not np.isfinite(result._at.loss):
        return [
            "No start gave a usable model. Check the parameters and bounds.",
            *explain(result._at.status),
        ]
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
        worst = np.argsort(-_row_misses(result))[:3]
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
    return (
        found
        + _implausible(result)
        + _identification(result)
        + (result.posterior.cautions() if result.posterior else [])
    )


def without_names(caution: str) -> str:
    """For a report's first screen, whose reader does not know the parameters."""
    if not caution.startswith(_FROM_PRIOR.partition("{}")[0]):
        return caution
    return (
        "The data say little about some fitted parameters, so the ranges assumed for them matter."
    )


def _row_misses(result: Calibration) -> np.ndarray:
    """How far each prediction lies from its observation, in widths of its interval."""
    table = result.data.table()
    return np.nan_to_num(
        np.abs(result.predicted - table["observed"]) / (table["high"] - table["low"])
    )


def _identification(result: Calibration) -> list[str]:
    names, informed = np.array(result._problem.names), result._problem.with_slope
    spread, on_bound = result._deviations, result._on_bound()
    # Near a bound the fitted scale stretches, so the natural one must be vague as well.
    vague = result._errors() > 0.25 * np.abs(list(result.estimates.values()))
    unidentified = ~informed & ~on_bound & (spread > UNIDENTIFIED) & vague
    narrowing = np.minimum(spread, 1e6) * np.sqrt(np.abs(result._prior_precision()))
    from_prior = informed & (narrowing > 0.9)
    messages = (
        (
            unidentified,
            (
                "The data cannot identify {}: other values fit about as well. Fit fewer"
                " parameters, add data, or give priors."
            ),
        ),
        (on_bound, "The best fit puts {} on a bound, where it has no standard error."),
        (from_prior, _FROM_PRIOR),
    )
    return [
        text.format(_listed(result, names[chosen])) for chosen, text in messages if chosen.any()
    ]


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
        figures["burden"] = {"year": result._review_year} | {
            n: result.findings.get(n) for n in shown
        }
        figures["findings"] = result.findings
    return figures | ({"posterior": result.posterior.summary()} if result.posterior else {})


def describe(result: Calibration) -> list[str]:
    agreeing, starts = result._starts
    verdict = (
        f"converged; {agreeing} of {starts} starts agree" if result.converged else "NOT RELIABLE"
    )
    by = f" by {result.optimiser}" * result.optimiser.startswith("optax")
    lines = [f"Calibration to {len(result.data):,} observations{by} ({verdict})"]
    modules = result._problem.model.modules()
    for (name, value), (low, high) in zip(
        result.estimates.items(), result.intervals.values(), strict=True
    ):
        if split_element(name)[0] in modules:
            continue
        known = result.converged and math.isfinite(result.standard_errors[name])
        told = with_interval(value, low, high, "95%: ") if known else number(value)
        lines.append(f"{result._problem.model.in_words(name)} = {told}")
    stems = Counter(split_element(name)[0] for name in result.estimates)
    lines += [f"{name}: {stems[name]:,} weights fitted" for name in modules if name in stems]
    lines[1:1] = [
        f"{own.label}: {measured(result.findings[name], own.unit)}"
        for name, own in result._problem.model.findings.items()
        if name in result.findings
    ]
    return lines + (result.posterior.describe()[:1] if result.posterior else [])


def tables(result: Calibration) -> dict[str, Table]:
    low, high = np.array(list(result.intervals.values())).T
    estimates = {
        "parameter": list(result.estimates),
        "estimate": list(result.estimates.values()),
        "standard_error": list(result.standard_errors.values()),
        "low": low,
        "high": high,
        "unit": result._problem.units(),
    }
    fit = result.data.table() | {"fitted": result.predicted}
    tables = {"estimates": estimates, "fit": fit}
    if result.findings:
        label, unit, least, most = zip(
            *map(result._problem.model.findings.get, result.findings), strict=True
        )
        figures = {"finding": label, "fitted": list(result.findings.values()), "unit": unit}
        tables["plausibility"] = figures | {"least": least, "most": most}
    if result.posterior is None:
        return tables
    fit["predictive_low"], fit["predictive_high"] = result.posterior.predictive
    return tables | result.posterior.tables()


def labelled(result: Calibration) -> Labelled:
    own = main_table_labelled(result)
    if result.posterior is None:
        return own
    drawn = result.posterior.labelled()
    return Labelled(own.variables | drawn.variables, own.axes | drawn.axes)


def charts(result: Calibration) -> list[Chart]:
    if result.posterior is None:
        return fit_charts(result.data, result.predicted, None)
    return (
        fit_charts(result.data, result.predicted, result.posterior.predictive)
        + result.posterior.charts()
    )


def _listed(result: Calibration, names: Any) -> str:
    shown = [result._problem.model.in_words(str(name)) for name in names[:_LISTED]]
    return ", ".join(shown) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _implausible(result: Calibration) -> list[str]:
    found = []
    for name, value in result.findings.items():
        label, unit, low, high = result._problem.model.findings[name]
        if value < low or value > high:
            limit = (
                f"below {measured(low, unit)}" if value < low else f"above {measured(high, unit)}"
            )
            found.append(
                f"{label} is {measured(value, unit)} in the fit, and {limit} is not "
                "plausible. Advice that depends on it may be wrong: check the natural history and "
                "the priors."
            )
    return found
