"""A posterior in words, tables and charts."""

import itertools
from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Series, Table
from hpvjax.core.wording import number, percent, ranged
from hpvjax.inference.posterior.result import Posterior

_WELL_MIXED = 1.01
_LAPLACE_ROUGH = 0.5
_FEW_REFITS = 100
_PAIRS_SHOWN = 3


def cautions(posterior: Posterior) -> list[str]:
    r_hat, effective, divergences = posterior._worst()
    faults = {
        "unmixed": f"The chains did not mix (R-hat {number(r_hat)}, {effective:.0f} effective "
        "draws), so no intervals are given. Take more draws and warmup, or give tighter priors.",
        "divergent": f"{divergences:,} transitions diverged, so the sampler missed part of the "
        "posterior and no intervals are given. Give priors, or fit fewer parameters.",
        "rto": f"Only {_effective(posterior):.0f} of the refits count, so no intervals are given. "
        'Take more draws, give tighter priors, or use posterior="nuts".',
        "laplace": "The posterior is far from the normal shape that the Laplace approximation "
        'assumes, so no intervals are given. Use posterior="rto" or "nuts", with priors.',
        "failed": f"The model failed in {percent(posterior._failed)} of the refits, so part of the "
        "posterior is missing and no intervals are given. Give bounds or priors that keep the "
        "parameters where it works.",
    }
    if not posterior.reliable:
        return [faults[name] for name in posterior._faults()]
    doubts = []
    if r_hat > _WELL_MIXED:
        doubts.append(f"The chains agree only roughly (R-hat {r_hat:.3f}). Take more draws.")
    if divergences > 0:
        doubts.append(f"{divergences} transition(s) diverged, so the tails may be a little off.")
    if posterior.method == "rto" and _effective(posterior) < _FEW_REFITS:
        doubts.append(
            f"The draws are worth {_effective(posterior):.0f} independent ones, so the ends of "
            "intervals are rough. Take more draws."
        )
    if posterior.method == "laplace" and (posterior.efficiency or 1) < _LAPLACE_ROUGH:
        doubts.append('The Laplace approximation is rough here. Check it with posterior="nuts".')
    return doubts


def summary(posterior: Posterior) -> dict[str, Json]:
    figures: dict[str, Json] = {"method": posterior.method, "draws": posterior._count()}
    figures["reliable"] = posterior.reliable
    if posterior.reliable:
        figures["means"] = {name: float(values.mean()) for name, values in posterior.draws.items()}
    if posterior.method != "nuts":
        return figures | {"efficiency": posterior.efficiency}
    diagnostics = {"r_hat": posterior.r_hat, "effective_draws": posterior.effective_draws}
    return figures | diagnostics | {"divergences": posterior._worst()[2]}


def describe(posterior: Posterior) -> list[str]:
    r_hat, effective, divergences = posterior._worst()
    method = {
        "laplace": "the Laplace approximation",
        "rto": f"refitting (RTO); {_effective(posterior):,.0f} effective",
        "nuts": f"NUTS; R-hat {r_hat:.3f}, {effective:,.0f} effective, {divergences} divergent",
    }[posterior.method]
    words = posterior._centre.in_words
    intervals = posterior.intervals() if posterior.reliable else {}
    lines = (f"{words(n)}: 95% from {ranged(a, a, b)[1]}" for n, (a, b) in intervals.items())
    return [f"Posterior: {posterior._count():,} draws by {method}", *lines]


def tables(posterior: Posterior) -> dict[str, Table]:
    chain, draw = np.indices(next(iter(posterior.draws.values())).shape)
    columns: Table = {"chain": chain, "draw": draw, **posterior.draws}
    return {"draws": {name: values.ravel() for name, values in columns.items()}}


def labelled(posterior: Posterior) -> Labelled:
    chains, draws = next(iter(posterior.draws.values())).shape
    variables: dict[str, Any] = {n: (("chain", "draw"), v) for n, v in posterior.draws.items()}
    return Labelled(variables, {"chain": range(chains), "draw": range(draws)})


def charts(posterior: Posterior) -> list[Chart]:
    columns = {name: values.ravel() for name, values in posterior.draws.items()}
    words, estimates = posterior._centre.in_words, posterior._estimates
    if len(columns) == 1:
        ((name, values),) = columns.items()
        heights, edges = np.histogram(values, 40, density=True)
        density = [Series(edges, heights, style="steps")]
        return [Chart("posterior", "Posterior", words(name), "Density", density)]

    def entanglement(pair: tuple[str, str]) -> float:
        ranks = [np.argsort(np.argsort(columns[name])) for name in pair]
        return abs(float(np.cov(ranks[0], ranks[1])[0, 1]))

    def chart(x: str, y: str) -> Chart:
        best = Series([estimates[x]], [estimates[y]], "Estimate", "points")
        series = [Series(columns[x], columns[y], "Draws", "cloud"), best]
        return Chart(f"posterior-{x}-{y}", "Posterior draws", words(x), words(y), series)

    pairs = sorted(itertools.combinations(columns, 2), key=entanglement, reverse=True)
    return [chart(*pair) for pair in pairs[:_PAIRS_SHOWN]]


def _effective(posterior: Posterior) -> float:
    return (posterior.efficiency or 0) * posterior._count()
