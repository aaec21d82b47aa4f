"""Profile likelihoods in words, tables and charts."""

import numpy as np

from hpvjax.core.presentation import Chart, Json, Series, Table
from hpvjax.core.wording import number
from hpvjax.inference.fit.profile import DEVIANCE_LIMIT, Profile

_FLAT = "The profile of {} stays flat on a side: the data do not limit it there."
_FAILED = (
    "A refit failed at an end of the interval of {}, so that end is not given. Take more points, "
    "or draw a posterior."
)


def summary(profile: Profile) -> dict[str, Json]:
    return {"intervals": profile.intervals}


def describe(profile: Profile) -> list[str]:
    def end(value: float) -> str:
        missing = "unknown" if np.isnan(value) else "no limit found"
        return number(value) if np.isfinite(value) else missing

    lines = (
        f"{profile._model.in_words(name)}: {end(low)} to {end(high)}"
        for name, (low, high) in profile.intervals.items()
    )
    return ["Profile likelihood, 95% intervals", *lines]


def cautions(profile: Profile) -> list[str]:
    intervals = {profile._model.in_words(name): ends for name, ends in profile.intervals.items()}
    flat = [_FLAT.format(name) for name, ends in intervals.items() if np.isinf(ends).any()]
    return flat + [_FAILED.format(name) for name, ends in intervals.items() if np.isnan(ends).any()]


def tables(profile: Profile) -> dict[str, Table]:
    names = [name for name, values in profile.values.items() for _ in values]
    table = {"point": np.arange(len(names)), "parameter": names}
    columns = {"value": profile.values, "deviance": profile.deviance}
    return {"profile": table | {n: np.concatenate([*own.values()]) for n, own in columns.items()}}


def charts(profile: Profile) -> list[Chart]:
    def chart(name: str) -> Chart:
        words, rise = profile._model.in_words(name), profile.deviance[name]
        line = [Series(profile.values[name], np.where(rise < 5 * DEVIANCE_LIMIT, rise, np.nan))]
        title, limit = f"Profile of {words}", [(DEVIANCE_LIMIT, "95% limit")]
        return Chart(f"profile-{name}", title, words, "Rise in deviance", line, levels=limit)

    return list(map(chart, profile.values))
