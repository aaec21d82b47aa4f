"""Calendar years, which become times once, as a programme or data meet a model."""

import dataclasses
import operator
from typing import Any

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.limits import LIMITS
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.parts import Part, Periods, years_before_zero

# No plan begins or changes so many years from now, so these can only be calendar years.
FIRST_YEAR, LAST_YEAR = 1500, 2500


def is_calendar(year: Any) -> Any:
    return year >= FIRST_YEAR


def as_time(times: Any, start_year: float | None, what: str = "A date") -> Any:
    """`times`, with any calendar years among them counted from `start_year`."""
    dates = is_calendar(times) & (times <= LAST_YEAR)
    if start_year is not None and is_calendar(start_year):
        return times - start_year * dates
    if not is_traced(times) and np.any(dates):
        raise InputError(
            f"{what} is {np.extract(dates, times)[0]:g}, but the model has no calendar. Give the "
            "years from time 0 instead."
        )
    return times


def time_of(year: float, start_year: float | None) -> float:
    """The time at which data are dated: by the calendar, or else in years from time 0."""
    if start_year is None and is_calendar(year):
        raise InputError(
            f"The data have calendar years, such as {year:g}. Give start_year: the year in "
            "which the programme's time 0 falls."
        )
    same_clock = start_year is not None and is_calendar(year) >= is_calendar(start_year)
    if (time := year - (start_year or 0) * same_clock) > LIMITS["years"]:
        raise InputError(f"The data's year {year:g} is {time:g} years after the start. Check it.")
    return time


def in_time(parts: tuple[Part, ...], start_year: float | None) -> tuple[Part, ...]:
    """Parts whose calendar years have become times."""
    found = tuple(_in_time(part, start_year) for part in parts)
    return parts if all(map(operator.is_, found, parts)) else found


def _in_time(part: Part, year: float | None) -> Part:
    if not isinstance(part, Periods):
        if not is_traced(part.declared) and np.any(is_calendar(np.asarray(part.declared))):
            raise InputError("A function's time and its jumps count from time 0, in years.")
        return part
    if is_traced(part.edges):
        return dataclasses.replace(part, edges=as_time(part.edges, year)) if year else part
    given = np.asarray(part.edges)
    longest = np.diff(given[given < np.inf]).max(initial=0)
    if len(given) > 2 and given[0] < FIRST_YEAR and longest < FIRST_YEAR / 2:
        # Many short periods, as of a slow decline, that happen to run into the calendar's years.
        return part
    if LAST_YEAR < given[0] < np.inf:
        raise InputError(f"A programme starts in {given[0]:g}. Give a year up to {LAST_YEAR}.")
    edges = as_time(given, year, "A date in the programme")
    if year is None or np.array_equal(edges, given):
        return part
    if np.any(np.diff(edges) < 0) or edges[0] == edges[-1] != given[-1] > given[0]:
        place = np.argmax((np.diff(edges) <= 0) & (np.diff(given) > 0))
        start, stop = (edges[place : place + 2] + year).tolist()
        raise InputError(
            f"A vaccination starts in {start:g} and stops in {stop:g}, as time 0 is {year:g}. "
            "Give it an earlier start, as a calendar year."
        )
    return dataclasses.replace(part, edges=as_floats(edges), years_before=years_before_zero(edges))
