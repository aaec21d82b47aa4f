"""Profile likelihoods in words, tables and charts."""

from typing import Any

import numpy as np

from hpvjax.core.presentation import Chart, Series, Table
from hpvjax.core.wording import number
from hpvjax.inference.fit.profile import DEVIANCE_LIMIT, Profile


def summary(profile: Profile) -> dict[str, Any]:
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
    found = [
        f"The profile of {profile._model.in_words(name)} stays flat on a side: the data do not "
        "limit it there."
        for name, ends in profile.intervals.items()
        if np.isinf(ends).any()
    ]
    return found + [
        f"A refit failed at an end of the interval of {profile._model.in_words(name)}, so that "
        "end is not given. Take more points, or draw a posterior."
        for name, ends in profile.intervals.items()
        if np.isnan(ends).any()
    ]


def tables(profile: Profile) -> dict[str, Table]:
    names = [name for name, values in profile.values.items() for _ in values]
    values, deviance = (
        np.concatenate(list(d.values())) for d in (profile.values, profile.deviance)
    )
    return {
        "profile": {
            "point": np.arange(len(names)),
            "parameter": names,
            "value": values,
            "deviance": deviance,
        }
    }


def charts(profile: Profile) -> list[Chart]:
    return [
        Chart(
            f"profile-{name}",
            f"Profile of {profile._model.in_words(name)}",
            profile._model.in_words(name),
            "Rise in deviance",
            [
                Series(
                    values,
                    np.where(
                        profile.deviance[name] < 5 * DEVIANCE_LIMIT, profile.deviance[name], np.nan
                    ),
                )
            ],
            levels=[(DEVIANCE_LIMIT, "95% limit")],
        )
        for name, values in profile.values.items()
    ]
