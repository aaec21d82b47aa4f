"""Sizes far above real use, refused at once so that a slip does not fill the machine."""

from hpvjax.core.errors import InputError

LIMITS = {
    "years": 5_000,
    "periods": 2_000,
    "starts": 10_000,
    "samples": 100_000_000,
    "draws": 1_000_000,
    "replicates": 100_000,
    "reported times": 1_000_000,
    "rows": 1_000_000,
    "file bytes": 100_000_000,
}


def check_size(kind: str, value: float, *, name: str | None = None) -> None:
    """Refuse a `value` that is not positive or exceeds the limit for its `kind`."""
    limit = LIMITS[kind]
    if not 0 < value <= limit:
        raise InputError(
            f"{name or kind} is {value:,}: give a number above 0 and at most {limit:,}."
        )
