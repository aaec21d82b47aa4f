"""The options of the readers."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.data.tables import ages, cells

_FOR_EVERY_FILE = "columns keep drop ignore sheet encoding decimal unit bands skip_missing sexes"
_CHOICES = {
    "decimal": (".", ","),
    "unit": ("percent", "fraction"),
    "bands": ("inclusive", "exclusive"),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What a file may not say about itself. The guide to data files describes each."""

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    keep: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    drop: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    unit: str | None = None
    bands: str = "inclusive"
    skip_missing: bool = False
    sexes: Mapping[str, str | int] = dataclasses.field(default_factory=dict)

    quantity: str | None = None
    sex: str | None = None
    age: str | None = None
    group: str | None = None
    site: str | None = None
    type: str | int | None = None
    year: float | None = None
    years: float | None = None
    youngest: float | None = None
    per: float | None = None
    scale: float | None = None
    tested: float | None = None
    sd: float | None = None
    cv: float | None = None
    country: str | None = None
    dose: str | None = None
    routine_age: int | None = None

    opened: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    """The files of this call, which are opened once however many fixes are tried."""

    @classmethod
    def of(cls, options: Mapping[str, Any], own: str) -> "Options":
        """`own` are the names that the reader takes besides those for every file."""
        given = {name: value for name, value in options.items() if value is not None}
        known = f"{_FOR_EVERY_FILE} {own}".split()
        for name in given.keys() - set(known):
            if name in ("country", "year"):
                raise InputError(f"Choose the {name} with keep={{{name!r}: {given[name]!r}}}.")
            raise unknown("option", name, known)
        given |= {n: match_name(n, given[n], valid) for n, valid in _CHOICES.items() if n in given}
        given["ignore"] = tuple(map(str, listed(given.get("ignore", ()))))
        for name in given.keys() & {"per", "scale", "years", "tested"}:
            if not isinstance(given[name], numbers.Real) or not 0 < given[name] < math.inf:
                raise InputError(f"{name} must be a number above 0, not {given[name]!r}.")
        for name in given.keys() & {"columns", "keep", "drop", "sexes"}:
            if not isinstance(given[name], Mapping) or not all(
                isinstance(value, str | numbers.Real)
                for values in given[name].values()
                for value in listed(values)
            ):
                raise InputError(f"{name} takes names, each with its value, not {given[name]!r}.")
        codes = {cells.sex(str(sex)): str(code) for sex, code in given.get("sexes", {}).items()}
        if None in codes or len(set(codes.values())) < len(given.get("sexes", {})):
            raise InputError(f"sexes is {given['sexes']!r}. Give each sex a code of its own.")
        if "age" in given and not (ages.as_band(age := str(given["age"])) or cells.means_all(age)):
            raise InputError(f"age is {age!r}. Write it as 15-49, <25 or 75+.")
        return cls(**given)

    def adding(self, more: Mapping[str, Any]) -> "Options":
        """With `more` added to what is there. `None` takes an option out."""
        changed = {}
        for name, value in more.items():
            own = getattr(self, name)
            if value is None:
                value = getattr(Options(), name)
            elif name == "ignore":
                value = tuple(dict.fromkeys([*own, *value]))
            elif name == "drop":
                value = {**own, **{k: [*listed(own.get(k, ())), v] for k, v in value.items()}}
            elif name == "columns":
                value = {k: v for k, v in own.items() if v not in value.values()} | value
            elif isinstance(value, Mapping):
                value = {**own, **value}
            changed[name] = value
        return dataclasses.replace(self, **changed)

    def ignores(self, name: str) -> bool:
        return cells.plain(name) in map(cells.plain, self.ignore)


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]
