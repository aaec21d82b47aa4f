"""Sizes far above real use, refused at once so that a slip does not fill the machine."""

from hpvjax.core.errors import InputError

LIMITS = {
    "years": 5_000,
    "dates": 10_000,
    "strategies": 1_000,
    "periods": 2_000,
    "starts": 10_000,
    "samples": 100_000_000,
    "draws": 1_000_000,
    "replicates": 100_000,
    "reported times": 1_000_000,
    "solver steps": 10_000_000,
    "rows": 1_000_000,
    "file bytes": 100_000_000,
    "scenario bytes": 5_000_000,
    "entries in a table": 1_000,
    "levels of nesting": 32,
    "characters in a key": 1_000,
    "characters in a text": 100_000,
    "digits in a whole number": 18,
}


def check_size(kind: str, value: float, *, name: str | None = None) -> None:
    """Refuse a `value` that is not positive or exceeds the limit for its `kind`."""
    limit = LIMITS[kind]
    if not 0 < value <= limit:
        raise InputError(
            f"{name or kind} is {value:,}: give a number above 0 and at most {limit:,}."
        )


def check_steps(years: float, step: float | None) -> None:
    """Refuse a fixed step so short that the run would not fit in memory."""
    limit = LIMITS["solver steps"]
    if step is not None and years / step > limit * (1 + 1e-9):
        raise InputError(
            f"A step of {step:g} over {years:g} years makes {years / step:,.0f} steps, and the "
            f"most is {limit:,}. Give a step of {years / limit:g} or more, or leave it out."
        )
