"""Attributes that import their module on first use, so that `import hpvjax` costs nothing."""

import importlib
from collections.abc import Mapping
from typing import Any


def load(package: str, name: str, homes: Mapping[str, str]) -> Any:
    """`name` from its home: a module under `package`, or `module:other_name` for an alias."""
    if name not in homes:
        raise AttributeError(f"module '{package}' has no attribute '{name}'")
    module, colon, attribute = homes[name].partition(":")
    found = importlib.import_module(f"{package}.{module}")
    return found if colon and not attribute else getattr(found, attribute or name)
