"""Values as strict JSON."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any


def plain(value: Any, unbounded: Callable[[float], Any] = lambda _: None) -> Any:
    """`value` as strict JSON data: arrays become lists, and NaN and infinity become null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item, unbounded) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item, unbounded) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else unbounded(value)
    return value if value is None or isinstance(value, int | str) else str(value)


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def lossless(value: Any) -> Any:
    """As `plain`, but an infinite edge or bound is kept, as text."""
    return plain(value, str)
