"""Parsing a scenario within the limits, so that no slip in it can fill the machine."""

import math
import re
import tomllib
from collections.abc import Collection
from typing import Any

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
            raw = tomllib.loads(text)
            _check_shape(raw, name, ())
            return raw
    except RecursionError:
        pass
    except (tomllib.TOMLDecodeError, InputError):
        raise
    except ValueError:
        raise _over(f"{name} has too long a number", _DIGITS) from None
    raise _over(f"{name} has a key or a value that is nested too deeply", _DEPTH)


def check_sizes(raw: dict[str, Any], name: str, labelled: Collection[str]) -> None:
    """Refuse a size or a year past its key's limit. In `labelled` tables, keys are only names."""

    def check(value: Any, keys: tuple[str, ...], meaning: str) -> None:
        if isinstance(value, dict):
            for key, item in value.items():
                if meaning == "coverage" and key.lstrip("-").isdecimal():
                    check(min(float(key.lstrip("-")), 1e300), (*keys, "a year"), "year")
                check(item, (*keys, key), "" if meaning in labelled else key)
        elif isinstance(value, list):
            for item in value:
                check(item, keys, meaning)
        elif meaning in _LIMIT_OF and isinstance(value, int | float):
            kind = "samples" if keys == ("sweep", "samples") else _LIMIT_OF[meaning]
            if LIMITS[kind] < abs(value) < math.inf:
                found = f"{value:.15g}: not a year" if kind == "dates" else f"{value:,.15g}"
                raise _over(f"{_place(name, keys)} is {found}", kind)

    check(raw, (), "")


def _check_shape(value: Any, name: str, keys: tuple[str, ...], depth: int = 0) -> None:
    def check(size: int, kind: str) -> None:
        if size > LIMITS[kind]:
            raise _over(f"{_place(name, keys)} has {size:,}", kind)

    check(depth, _DEPTH)
    if isinstance(value, dict):
        plans = [key.strip().lower() for key in keys] == ["strategies"]
        check(len(value), "strategies" if plans else "entries in a table")
        for key, item in value.items():
            check(len(key), "characters in a key")
            _check_shape(key, name, keys)
            _check_shape(item, name, (*keys, key), depth + 1)
    elif isinstance(value, list):
        check(sum(isinstance(item, dict | str) for item in value), "entries in a table")
        for item in value:
            _check_shape(item, name, keys, depth + 1)
    elif isinstance(value, str):
        check(len(value), "characters in a text")
        if "\0" in value:
            raise InputError(f"{_place(name, keys)} has a null character. Remove it.")
    elif isinstance(value, int) and abs(value) >= 10 ** LIMITS[_DIGITS]:
        raise _over(f"{_place(name, keys)} is too long a number", _DIGITS)


def _place(name: str, keys: tuple[str, ...]) -> str:
    *tables, key = keys or ("the file",)
    section = ".".join(tables)
    return f"{name}, [{section:.80}]: {key:.80}" if tables else f"{name}: {key:.80}"


def _over(found: str, kind: str) -> InputError:
    return InputError(f"{found}, over the limit on {kind}: at most {LIMITS[kind]:,}.")
