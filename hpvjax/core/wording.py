"""Numbers and text as people read them. Imports nothing heavy, so the command starts quickly."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, SupportsFloat

# Control characters but the tab and the line feed, and those that reverse the text after them.
_COMMANDS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """A user's text with each character that a terminal would obey spelt out, as `\\x1b`."""
    return _COMMANDS.sub(lambda found: repr(found[0])[1:-1], str(text))


def percent(share: SupportsFloat) -> str:
    """Three significant figures: 0.0485 as `4.85%`."""
    return f"{100 * float(share):.3g}%" if math.isfinite(share) else "undefined"


def number(value: SupportsFloat) -> str:
    """Whole numbers with separators from a thousand up, and four significant figures below."""
    value = float(value)
    if not math.isfinite(value):
        return "undefined"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def percents(shares: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {percent(share)}" for name, share in shares.items())


def spaced(name: str) -> str:
    """An output's name as words: `prevalence.female` is `female prevalence`."""
    output, *labels = name.split(".")
    return " ".join([*labels, output]).replace("_", " ")


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves the rest alone, as in `DALYs`."""
    return text[:1].upper() + text[1:]


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def rough(value: SupportsFloat) -> str:
    """Three significant figures: 9,459,286 as `9.46 million`."""
    value = float(f"{float(value):.3g}")
    size, word = _scale(value)
    return number(value / size) + word


def ranged(value: Any, low: Any, high: Any, *, share: bool = False) -> tuple[str, str]:
    """A value and its interval, with only the digits that the interval's width supports."""
    given = [
        math.nan if v is None else float(v) * (100 if share else 1) for v in (value, low, high)
    ]
    width = given[2] - given[1]
    if not math.isfinite(sum(given)) or width <= 1e-9 * abs(given[0]):
        alone = percent(given[0] / 100) if share else rough(given[0])
        open_ended = math.isinf(width) and math.isfinite(given[0])
        ends = (rough(v) + "%" * share if math.isfinite(v) else "no limit" for v in given[1:])
        return alone, " to ".join(ends) * open_ended
    size, word = (1.0, "%") if share else _scale(given[0] or given[2])

    def shown(exact: float) -> str:
        if not (scaled := exact / size):
            return "0"
        own = math.floor(math.log10(abs(scaled)))
        # One digit of the width, or two if it begins with 1 to 3; and one to four of the number.
        place = min(max(math.floor(math.log10(width / size / 4)), own - 3), own)
        kept = round(scaled, -place)
        return f"{kept:,.{max(-place, 0)}f}" if -7 < own < 7 else f"{kept:.4g}"

    return shown(given[0]) + word, f"{shown(given[1])} to {shown(given[2])}{word}"


def with_interval(value: Any, low: Any, high: Any, lead: str = "", *, share: bool = False) -> str:
    alone, interval = ranged(value, low, high, share=share)
    return f"{alone} ({lead}{interval})" if interval else alone


def _scale(value: float) -> tuple[float, str]:
    words = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))
    return next((pair for pair in words if pair[0] <= abs(value) < math.inf), (1.0, ""))
