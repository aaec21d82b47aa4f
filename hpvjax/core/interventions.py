"""Interventions that read like the policy. Each gives a `Programme`, to add to others."""

import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from hpvjax.core.calendar import LAST_YEAR, is_calendar
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Lever, Service
from hpvjax.core.limits import check_size
from hpvjax.core.parameters import as_floats, is_traced, listed_floats
from hpvjax.core.parts import years_before_zero
from hpvjax.core.products import ScreeningTest, Vaccine, product_of
from hpvjax.core.programme import Programme, check_shares

Ages = int | str | range | Sequence[int]
Coverage = ArrayLike | Sequence[ArrayLike] | Mapping[int, ArrayLike]
_SEXES = {"female": ("female",), "male": ("male",), "both": ("female", "male")}
_ONLY = ("hiv", "no hiv", "missed")
_AMONG = ("unvaccinated", "one dose", "vaccinated", "everyone")
_WORDS = {"girls": "female", "women": "female", "boys": "male", "men": "male"}


def vaccination(
    coverage: Coverage,
    *,
    ages: Ages,
    sex: str = "female",
    product: str | Vaccine | None = None,
    doses: int | None = None,
    among: str = "unvaccinated",
    only: str | None = None,
    start: int | None = None,
    stop: int | None = None,
    year: int | None = None,
    ramp: int = 0,
    price: ArrayLike | None = None,
    delivery: ArrayLike | None = None,
    supply: ArrayLike | None = None,
) -> Programme:
    """Vaccinate some ages each year, or in one campaign. Each cohort keeps what it received.

    Years are calendar years, or else count from time 0. Coverage of the same people adds up,
    and more than 100% is refused.

    Args:
        coverage: The share of those eligible who are reached each year. Or shares by year, as
            `{2026: 0.4, 2030: 0.9}`, joined by straight lines and level after the last. Or
            an array, which may be traced, with a share for each year from `start`. That ends
            after its last year, unless a later `stop` keeps the last share going.
        ages: One age, or a range such as `"10-14"`, which includes both ends.
        sex: `"female"`, `"male"` or `"both"`.
        product: `"bivalent"`, `"quadrivalent"`, `"nonavalent"` or a `Vaccine`; the model's by
            default.
        doses: Doses for each person, from 1 to 3. By default the model's course, or 1 for
            those vaccinated before. Three of a shipped product protect as two do.
        among: `"unvaccinated"`; `"one dose"` for a later second dose; `"vaccinated"` to
            revaccinate; or `"everyone"`. A further dose renews protection, at that of two doses.
        only: `"hiv"`, `"no hiv"`, or `"missed"` for outreach to those whom programmes miss.
        start: The first year; time 0 by default.
        stop: The first year without it.
        year: The one year of a campaign, in place of `start` and `stop`.
        ramp: Years over which coverage rises to its full level.
        price: The cost of a dose, if it is not the one in the price list.
        delivery: The cost of giving a dose in this setting, likewise.
        supply: The most doses a year. Coverage is lowered to keep within it.

    Returns:
        A programme for a model that takes interventions, such as `lifecourse`.

    Raises:
        InputError: For an unknown word, a share outside 0 to 1, or years that are not whole.

    Examples:
        >>> routine = hpv.vaccination(0.9, ages=9, doses=1, start=2026, ramp=3)
        >>> campaign = hpv.vaccination(0.8, ages="10-14", product="nonavalent", year=2026)
        >>> len((routine + campaign).parts)
        2
    """
    among = _word("among", among, _AMONG)
    if isinstance(ages, list) and len(ages) == 2 and abs(ages[1] - ages[0]) > 1:
        raise _ambiguous(ages, "For those two ages alone, give an intervention for each.")
    service = Service(
        _ages(ages),
        _SEXES[_word("sex", sex, _SEXES)],
        only and _word("only", only, _ONLY),
        None if product is None else product_of(Vaccine, product),
        _doses(doses),
        among,
    )
    terms = {"price": price, "delivery": delivery, "supply": supply}
    return _programme("vaccination", service, coverage, terms, start, stop, year, ramp)


def screening(
    coverage: Coverage,
    *,
    ages: Ages,
    every: int | None = None,
    test: str | ScreeningTest = "hpv",
    triage: str | ScreeningTest | None = None,
    lost: ArrayLike | None = None,
    only: str | None = None,
    start: int | None = None,
    stop: int | None = None,
    year: int | None = None,
    ramp: int = 0,
    price: ArrayLike | None = None,
) -> Programme:
    """Screen women at some ages, and treat those who test positive.

    Each test's accuracy, and the success and cost of treatment, are the model's parameters.

    Args:
        coverage: The share of women screened at each of those ages, as for `vaccination`.
        ages: A list such as `[35, 45]`. Or a range such as `"30-49"`, with `every` or `year`.
        every: Years between a woman's screens, from the first age of the range.
        test: `"hpv"`, `"cytology"`, `"via"` for visual inspection, or a `ScreeningTest`.
        triage: A second test, which a woman must also fail before she is treated.
        lost: The share who do not return at each referral: to triage, and to treatment. By
            default, what the model's `treatment_coverage` leaves.
        only: `"hiv"`, `"no hiv"` or `"missed"`.
        start: The first year; time 0 by default.
        stop: The first year without it.
        year: The one year of a campaign.
        ramp: Years over which coverage rises to its full level.
        price: The cost of the first test; the model's `test_costs` by default.

    Returns:
        A programme for a model that takes interventions, such as `lifecourse`.

    Raises:
        InputError: As for `vaccination`, or for a range of ages with no interval.

    Examples:
        >>> hpv.screening(0.7, ages="30-49", every=5, triage="via").parts[0].service.ages
        (30, 35, 40, 45)
    """
    chosen, ranged = _ages(ages), isinstance(ages, str | range)
    if every is not None:
        if not ranged:
            raise InputError('every goes with a range of ages, as ages = "30-49".')
        chosen = chosen[:: _whole("every", every, least=1)]
    elif ranged and year is None and np.any(np.diff(chosen) == 1):
        raise InputError("Say how often women of these ages are screened, as every = 5.")
    service = Service(
        chosen,
        only=only and _word("only", only, _ONLY),
        test=product_of(ScreeningTest, test),
        triage=None if triage is None else product_of(ScreeningTest, triage),
    )
    if lost is not None:
        check_shares("lost", listed_floats("lost", lost))
    terms = {"price": price, "lost": lost}
    return _programme("screening", service, coverage, terms, start, stop, year, ramp)


def treatment(
    coverage: ArrayLike,
    *,
    start: int | None = None,
    stop: int | None = None,
    ramp: int = 0,
    price: ArrayLike | None = None,
) -> Programme:
    """Raise the share of diagnosed cervical cancers that are treated, at every age.

    Args:
        coverage: The share to reach, in the whole population. Where more are treated already,
            nothing changes.
        start: The first year; time 0 by default.
        stop: The first year without it.
        ramp: Years over which the share rises from today's.
        price: The cost of each further woman treated; the model's `cancer_cost` by default.

    Returns:
        A programme for a model that takes interventions, such as `lifecourse`.

    Raises:
        InputError: For a share outside 0 to 1, or years that are not whole.

    Examples:
        >>> hpv.treatment(0.9, start=2026, ramp=5).parts[0].kind
        'treatment'
    """
    if isinstance(coverage, Mapping) or listed_floats("coverage", coverage).ndim:
        raise InputError("Treatment takes one coverage to reach. Give its pace as ramp.")
    # The goal is kept, as a ramp that stops early never shows it.
    terms = {"price": price, "most": coverage}
    return _programme("treatment", Service(), coverage, terms, start, stop, None, ramp)


def therapeutic_vaccination(
    coverage: Coverage,
    *,
    ages: Ages,
    only: str | None = None,
    start: int | None = None,
    stop: int | None = None,
    year: int | None = None,
    ramp: int = 0,
    price: ArrayLike | None = None,
) -> Programme:
    """Give women a vaccine that clears infection and precancer, without testing them first.

    Args:
        coverage: The share of women reached at each of those ages, as for `vaccination`.
        ages: One age or a list, reached each year. Or a range such as `"30-44"`, with `year`.
        only: `"hiv"`, `"no hiv"` or `"missed"`.
        start: The first year; time 0 by default.
        stop: The first year without it.
        year: The one year of a campaign.
        ramp: Years over which coverage rises to its full level.
        price: The cost of a course, delivered; the model's `therapeutic_cost` by default.

    Returns:
        A programme for a model that takes interventions, such as `lifecourse`.

    Raises:
        InputError: For a share outside 0 to 1, or years that are not whole.

    Examples:
        >>> hpv.therapeutic_vaccination(0.5, ages="30-32", year=2035).parts[0].service.ages
        (30, 31, 32)
    """
    service = Service(_ages(ages), only=only and _word("only", only, _ONLY))
    timing = (start, stop, year, ramp)
    found = _programme("therapeutic_vaccination", service, coverage, {"price": price}, *timing)
    if np.any(np.diff(service.ages) == 1) and np.ptp(found.levers[0].edges.tolist()) > 1:
        raise InputError(
            "Offered to a range of ages every year, a therapeutic vaccine would go to the same "
            "women again. Give the range as a campaign, with year, and the routine at one age."
        )
    return found


BY_NAME: dict[str, Callable[..., Programme]] = {
    own.__name__: own for own in (vaccination, screening, treatment, therapeutic_vaccination)
}
"""A scenario takes each of these, with its arguments as keys."""


def _programme(
    kind: str, service: Service, coverage: Any, given: dict[str, Any], *timing: Any
) -> Programme:
    years, shares = _course_of_years(coverage, *timing)
    terms = {name: listed_floats(name, term) for name, term in given.items() if term is not None}
    for name, term in terms.items():
        if term.ndim or not (is_traced(term) or 0 <= float(term) < math.inf):
            raise InputError(f"{name} must be one number, at least 0, not {given[name]}.")
    xp: Any = jnp if is_traced(shares) else np
    lever = Lever(
        kind,
        (),
        as_floats(years),
        as_floats(shares[:, None]),
        years_before=years_before_zero(years),
        service=service,
        terms={"most": as_floats(xp.max(shares))} | terms,
        lasting=years[-1] == math.inf,
    )
    return Programme((lever,))


def _course_of_years(
    coverage: Any, start: Any, stop: Any, year: Any, ramp: Any
) -> tuple[list[float], Any]:
    """The edges of years, and the coverage between each two."""
    if hasattr(coverage, "to_dict") and start is None:
        # A pandas series has its years in its index.
        coverage = coverage.to_dict()
    ramp, dated = _whole("ramp", ramp, least=0), isinstance(coverage, Mapping)
    if year is not None:
        if start is not None or stop is not None or ramp or dated:
            raise InputError("year is a single campaign: give one coverage, and no other dates.")
        start, stop = _whole("year", year), _whole("year", year) + 1
    if dated:
        if start is not None or ramp or not coverage:
            raise InputError("Coverage by year sets its own start and pace: leave out both.")
        known = dict(sorted((_whole("A year", k), v) for k, v in coverage.items()))
        dates, levels = list(known), listed_floats("coverage", list(known.values()))
    else:
        first = 0 if start is None else _whole("start", start)
        levels = listed_floats("coverage", coverage)
        dates = list(range(first, first + levels.size))
        if not levels.ndim:
            levels = listed_floats("coverage", [coverage])
        elif ramp or year is not None:
            raise InputError(
                "An array of coverage sets its own pace: give start, not ramp or year."
            )
        elif stop is None:
            stop = first + levels.size
    if levels.ndim != 1 or not levels.size:
        raise InputError(
            "coverage is one share, an array with a share for each year, or shares by year as "
            "{2026: 0.4, 2030: 0.9}."
        )
    check_shares("coverage", levels)
    first, end = dates[0], math.inf if stop is None else _whole("stop", stop)
    for time in (time for time in (*dates, end) if LAST_YEAR < time < math.inf):
        raise InputError(f"{time} is no year that a plan could have. Give one up to {LAST_YEAR}.")
    if len({is_calendar(time) for time in (*dates, end) if time < math.inf}) > 1:
        raise InputError("Give every date as a calendar year, or none. Does start need one?")
    if end <= first:
        raise InputError(f"stop ({end}) must come after the start ({first}).")
    last = max(*dates, first + ramp - 1)
    check_size("years", last - first + 1, name="The number of years of change")
    years = np.arange(first, min(last + 1, end))
    weights = np.stack([np.interp(years, dates, row) for row in np.eye(len(dates))], axis=1)
    weights = weights * np.minimum((years - first + 1) / max(ramp, 1), 1)[:, None]
    return [*years.tolist(), end], weights @ (levels if is_traced(levels) else np.asarray(levels))


def _ages(ages: Any) -> tuple[int, ...]:
    if isinstance(ages, tuple) and len(ages) == 2:
        raise _ambiguous(ages, f"For those two ages alone, write {list(ages)}.")
    if isinstance(ages, str):
        if not (span := re.fullmatch(r"\s*(\d+)\s*(?:(?:[-–]|to)\s*(\d+))?\s*", ages)):
            raise InputError(f'ages is {ages!r}. Write one age, a list, or a range as "10-14".')
        ages = range(int(span[1]), min(int(span[2] or span[1]), 999) + 1)
    chosen = sorted({_whole("Each age", age) for age in np.ravel(ages).tolist()})
    if not chosen:
        raise InputError("ages is empty. A range runs from the younger age to the older.")
    return tuple(chosen)


def _ambiguous(ages: Sequence[int], otherwise: str) -> InputError:
    return InputError(f'For the range of ages, write "{ages[0]}-{ages[1]}". {otherwise}')


def _doses(doses: Any) -> int | None:
    if doses is not None and _whole("doses", doses) not in (1, 2, 3):
        raise InputError(f"doses is {doses}, but a person has 1, 2 or 3. A stock is a supply.")
    return doses and int(doses)


def _word(name: str, word: Any, known: Any) -> str:
    plain = str(word).strip().lower().replace("_", " ")
    return match_name(name, _WORDS.get(plain, plain), known)


def _whole(name: str, value: Any, least: float = -math.inf) -> int:
    if isinstance(value, str) and re.fullmatch(r"-?\d+", value):
        value = int(value)
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not math.isfinite(value) or value % 1 or value < least:
        bound = f", at least {least:g}" * (least > -math.inf)
        raise InputError(f"{name} is {value!r}, but must be a whole number{bound}.")
    return int(value)
