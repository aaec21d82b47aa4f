"""The options of the readers. The guide to data files describes each."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.data.tables import ages, cells

_FOR_EVERY_FILE = "columns keep drop ignore sheet encoding decimal unit bands skip_missing sexes"
_BY_NAME = {"columns", "keep", "drop", "sexes"}
_CHOICES = {
    "decimal": (".", ","),
    "unit": ("percent", "fraction"),
    "bands": ("inclusive", "exclusive"),
    "dose": ("first", "last"),
    "gaps": ("zero", "interpolated"),
}


class Options(dict[str, Any]):
    """What a file may not say about itself. One that is not given is `None`, or else empty."""

    def __init__(self, given: Mapping[str, Any], opened: dict[Any, Any]) -> None:
        super().__init__({name: value for name, value in given.items() if value is not None})
        self.opened = opened  # The files of a call, opened once however many fixes are tried.
        self.tables: list[Any] = []  # Those that were read with these options.

    def __missing__(self, name: str) -> Any:
        return {} if name in _BY_NAME or name == "ignore" else None

    def adding(self, more: Mapping[str, Any]) -> "Options":
        """With `more` added to what is there. `None` takes an option out."""
        changed = dict(self)
        for name, value in more.items():
            own = self[name]
            if value and name == "ignore":
                value = list(dict.fromkeys([*own, value]))
            elif value and name == "drop":
                value = own | {k: [*listed(own.get(k, ())), v] for k, v in value.items()}
            elif value and name in _BY_NAME:
                # A column has one meaning, so its earlier one goes.
                stale = value.values() if name == "columns" else ()
                value = {k: v for k, v in own.items() if v not in stale} | value
            changed[name] = value
        return Options(changed, self.opened)

    def ignores(self, name: str) -> bool:
        return cells.plain(name) in map(cells.plain, self["ignore"])


def checked(given: Mapping[str, Any], own: str) -> Options:
    """A user's options. `own` are those that the reader takes besides the ones for every file."""
    options, known = Options(given, {}), f"{_FOR_EVERY_FILE} {own}".split()
    for name, value in options.items():
        if name not in known and name in ("country", "year"):
            raise InputError(f"Choose the {name} with keep={{{name!r}: {value!r}}}.")
        if name not in known:
            raise unknown("option", name, known)
        if name in _CHOICES:
            options[name] = match_name(name, value, _CHOICES[name])
        elif name == "ignore":
            options[name] = list(map(str, listed(value)))
        elif name in _BY_NAME:
            held = value.values() if isinstance(value, Mapping) else [None]
            if not all(isinstance(x, str | numbers.Real) for each in held for x in listed(each)):
                raise InputError(f"{name} takes names, each with its value, not {value!r}.")
            options[name] = dict(value)
        elif name in ("per", "scale", "years", "tested"):
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} must be a number above 0, not {value!r}.")
        elif name == "age" and not (ages.as_band(str(value)) or cells.means_all(str(value))):
            raise InputError(f"age is {value!r}. Write it as 15-49, <25 or 75+.")
    codes = {cells.sex(str(sex)): str(code) for sex, code in options["sexes"].items()}
    if None in codes or len(set(codes.values())) < len(options["sexes"]):
        raise InputError(f"sexes is {options['sexes']!r}. Give each sex a code of its own.")
    return options


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]
