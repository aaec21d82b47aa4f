"""Parsing a scenario within the limits, so that no slip in it can fill the machine."""

import math
import re
import tomllib
from typing import Any, NamedTuple

from hpvjax.core.errors import InputError
from hpvjax.core.limits import LIMITS

_DEPTH, _DIGITS = "levels of nesting", "digits in a whole number"
_KEYS_LIMITED = {
    "years": "years hold period ramp every front history_years burn_in horizon",
    "dates": "year start_year start stop until edges screening_start past_screening",
    "draws": "draws samples warmup iterations members",
    "starts": "starts chains",
    "replicates": "replicates",
    "solver steps": "max_steps",
}
_LIMIT_OF = {key: kind for kind, keys in _KEYS_LIMITED.items() for key in keys.split()}
_QUOTED_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)'
    r"|\'\'\'.*?(?:\'{3,5}|\Z)"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?|#[^\n]*",
    re.S,
)
_DEEP_KEY = re.compile(rf"(?<![\w-])(?:[\w-]++[ \t]*+\.[ \t]*+){{{LIMITS[_DEPTH]}}}")


def parsed(text: str, name: str) -> dict[str, Any]:
    """`tomllib.loads`, whose memory grows with the square of a key's parts, so those come first."""
    try:
        if not _DEEP_KEY.search(_QUOTED_OR_COMMENT.sub("q", text)):
            return tomllib.loads(text)
    except RecursionError:
        pass
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise _over(f"{name} has too long a number", _DIGITS) from None
    raise _over(f"{name} has a key or a value that is nested too deeply", _DEPTH)


class Place(NamedTuple):
    """Where a value stands in a scenario."""

    file: str
    keys: tuple[str, ...] = ()
    meaning: str = ""
    """The last key, unless that is only a name."""
    depth: int = 0

    def under(self, key: str, meaning: str) -> "Place":
        return Place(self.file, (*self.keys, key), meaning, self.depth + 1)

    def check(self, value: Any) -> None:
        """Refuse a shape past the limits, or a size or a year past its key's."""
        self._count(self.depth, _DEPTH)
        if isinstance(value, dict):
            plans = self.keys == ("strategies",)
            self._count(len(value), "strategies" if plans else "entries in a table")
            for key in value:
                self._count(len(key), "characters in a key")
                self.check(key)
                if self.meaning == "coverage" and key.lstrip("-").isdecimal():
                    self.under("a year", "year").check(min(float(key.lstrip("-")), 1e300))
        elif isinstance(value, list):
            self._count(sum(isinstance(item, dict | str) for item in value), "entries in a table")
        elif isinstance(value, str):
            self._count(len(value), "characters in a text")
            if "\0" in value:
                raise InputError(f"{self} has a null character. Remove it.")
        elif isinstance(value, int) and abs(value) >= 10 ** LIMITS[_DIGITS]:
            raise _over(f"{self} is too long a number", _DIGITS)
        elif self.meaning in _LIMIT_OF and isinstance(value, int | float):
            kind = "samples" if self.keys == ("sweep", "samples") else _LIMIT_OF[self.meaning]
            if LIMITS[kind] < abs(value) < math.inf:
                found = f"{value:.15g}: not a year" if kind == "dates" else f"{value:,.15g}"
                raise _over(f"{self} is {found}", kind)

    def _count(self, size: int, kind: str) -> None:
        if size > LIMITS[kind]:
            raise _over(f"{self} has {size:,}", kind)

    def __str__(self) -> str:
        *tables, key = self.keys or ("the file",)
        return self.file + f", [{'.'.join(tables):.80}]" * bool(tables) + f": {key:.80}"


def _over(found: str, kind: str) -> InputError:
    return InputError(f"{found}, over the limit on {kind}: at most {LIMITS[kind]:,}.")
