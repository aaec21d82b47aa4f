"""Short ways to declare the kinds of parameter and setting that many models have."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array

from hpvjax.core.parameters import Setting, parameter

Span = tuple[float, float] | None


def _kind(unit: str, **fixed: Any) -> Callable[..., Array]:
    def declare(
        default: object, description: str, range: Span = None, labels: Any = (), **more: Any
    ) -> Array:
        known = {"description": description, "range": range, "labels": labels}
        return parameter(default, unit=unit, **known | fixed | more)

    return declare


rate = _kind("1/year")
share = _kind("proportion", bounds=(0, 1))
probability = _kind("probability", bounds=(0, 1))
factor = _kind("ratio", positive=True)
recruitment = _kind("people/year", positive=True)


@dataclasses.dataclass(frozen=True)
class _Converted(Setting):
    """A choice that may also be an object of the user's own."""

    convert: Callable[[Any], Any]

    def normalise(self, name: str, value: Any) -> Any:
        return self.convert(value)


def choice(default: str, description: str, choices: Any, convert: Callable[[Any], Any]) -> Any:
    spec = _Converted(description, default, tuple(choices), convert)
    return eqx.field(
        default=default, converter=convert, static=True, kw_only=True, metadata={"hpvjax": spec}
    )


class Watched:
    """Stands in for a model, and notes which names are read from it."""

    def __init__(self, value: Callable[[str], Any]) -> None:
        self.names_read, self._value = set[str](), value

    def __getattr__(self, name: str) -> Any:
        self.names_read.add(name)
        return self._value(name)
