"""A run cut into legs, each of which starts at a turnover or at a reading."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpvjax.models.network.behaviour import AGES

READINGS_A_YEAR = 5
"""Means over time use the midpoint rule, on parts of a year this fine."""


class Leg(NamedTuple):
    """Steps `first` up to `last` of one year. Each field has an entry for every leg."""

    year: np.ndarray
    """Counted from the entry of the oldest founding cohort."""
    first: np.ndarray
    last: np.ndarray
    steps_in_year: np.ndarray
    """How much of this year the run covers."""
    founding: np.ndarray
    """Whether this year's entrants are there at the start, and so may begin infected."""
    programme_year: np.ndarray
    """The programme's year for the entrants, counted from the first of `times`; -1 for none."""
    catching_up: np.ndarray
    """Whether the programme has begun."""


class Timetable(NamedTuple):
    """The legs of a run, and the legs at whose starts each kind of reading falls."""

    legs: Leg
    reports: np.ndarray
    late: np.ndarray
    """The midpoints that average the second half."""
    halfway: int
    late_years: float
    zero: int
    """Which of `reports` is at time 0."""


def years_before(times: Sequence[float]) -> int:
    return math.ceil(-times[0] - 1e-9)


@functools.lru_cache(maxsize=64)
def timetable(
    times: tuple[float, ...], steps_per_year: int, burn_in: int, founders: bool = True
) -> Timetable:
    """Lay out a run that reports at the steps nearest to `times`.

    Times before 0 take up the last years of the burn-in, and lengthen it if need be.
    """
    founding_years, past = len(AGES) - 1, years_before(times)
    burn_in = max(burn_in, past)
    origin = (founding_years + burn_in) * steps_per_year

    def nearest(years: np.ndarray) -> np.ndarray:
        return origin + np.round(years * steps_per_year).astype(int)

    reports = nearest(np.asarray(times))
    half = times[-1] / 2
    parts = max(math.ceil(half * READINGS_A_YEAR - 1e-9), 1)
    late = nearest(half * (1 + (np.arange(parts) + 0.5) / parts))
    halfway = nearest(np.array([half]))
    end = reports[-1]
    turnovers = np.arange(0, end + 1, steps_per_year)
    starts = np.unique(np.concatenate([turnovers, reports, late, halfway]))

    year, first = np.divmod(starts, steps_per_year)
    running = year >= founding_years
    since_start = year - founding_years - burn_in + past
    # With no burn-in, the founding cohorts share the first year's coverage, as in the paper.
    programme_year = np.maximum(since_start, 0 if founders and not burn_in else -1)
    legs = Leg(
        year.astype(np.int32),
        first.astype(np.int32),
        (first + running * np.diff(starts, append=end)).astype(np.int32),
        (running * np.minimum(end - year * steps_per_year, steps_per_year)).astype(np.int32),
        year <= founding_years,
        programme_year.astype(np.int32),
        since_start >= 0,
    )
    return Timetable(
        legs,
        np.searchsorted(starts, reports),
        np.searchsorted(starts, late),
        int(np.searchsorted(starts, halfway[0])),
        float(end - halfway[0]) / steps_per_year,
        int(np.argmin(np.abs(times))),
    )
