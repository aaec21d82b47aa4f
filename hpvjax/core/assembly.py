"""A model made of parts, whose parameters are found by name and may change with year and age."""

import dataclasses
import functools
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from hpvjax.core.errors import InputError
from hpvjax.core.learned import undeclared, weights_of, with_weights
from hpvjax.core.parameterised import Parameterised
from hpvjax.core.parameters import Parameter, Setting, as_floats, declarations, listed_floats
from hpvjax.core.paths import Path, stand_in


@dataclasses.dataclass(frozen=True)
class _Slot:
    kind: type


def part(kind: type) -> Any:
    """Declare a field that holds an instance of `kind`, or of a subclass of it."""
    return eqx.field(default_factory=kind, kw_only=True, metadata={"hpvjax": _Slot(kind)})


class _OfClassOrInstance:
    """A method that the class answers for its default instance."""

    def __init__(self, function: Callable[[Any], dict[str, Any]]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: type) -> Callable[[], dict[str, Any]]:
        return types.MethodType(self.function, owner if instance is None else instance)


class Assembled(Parameterised):
    """It has its parts' parameters and settings as its own. A path or a module may replace one."""

    def __init__(self, **values: Any) -> None:
        for field in dataclasses.fields(self):
            if field.name in values and field.metadata.get("hpvjax") is None:
                value = values.pop(field.name)
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            elif (value := field.default) is dataclasses.MISSING:
                raise InputError(f"{type(self).__name__} needs a value for {field.name}.")
            convert = field.metadata.get("converter")
            vars(self)[field.name] = convert(value) if convert else value
        vars(self).update(vars(self.replace(**values)))

    def __check_init__(self) -> None:
        for name, spec in declarations(type(self), Parameter).items():
            held, expected = getattr(self, name), np.shape(spec.default)
            if expected and eqx.is_array(held) and held.shape[-len(expected) :] != expected:
                raise InputError(f"{name} must have shape {expected}, but has shape {held.shape}.")

    def __getattr__(self, name: str) -> Any:
        if (holder := self._holder(name)) is not self:
            return getattr(holder, name)
        raise AttributeError(f"{type(self).__name__} has no {name}")

    @_OfClassOrInstance
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        specs = dict(_declared(self, Parameter))
        for name, held in ({} if isinstance(self, type) else self.changing()).items():
            if isinstance(held, Path):
                specs[name] = held.declared(specs[name])
            else:
                del specs[name]
        return specs

    @_OfClassOrInstance
    def settings(self) -> dict[str, Setting]:  # type: ignore[override]
        return _declared(self, Setting)

    def changing(self) -> dict[str, Any]:
        """The paths and modules that stand for parameters."""
        fields = map(vars, (self, *self._parts().values()))
        held = (pair for own in fields if any(map(callable, own.values())) for pair in own.items())
        return {name: own for name, own in held if callable(own) and self._is_declared(name)}

    def at(self, year: ArrayLike, age: ArrayLike) -> Self:
        """With every parameter as it is for people of this age in this calendar year."""
        values = {name: as_floats(held(year, age)) for name, held in self.changing().items()}
        return self._with_fields(values) if values else self

    def replace(self, **changes: Any) -> Self:
        ready = self
        for name, slot in declarations(type(self), _Slot).items():
            if name in changes and not isinstance(changes[name], slot.kind):
                kind = type(changes[name]).__name__
                raise InputError(f"{name} takes a {slot.kind.__name__}, not a {kind}.")
        if parts := {name: changes.pop(name) for name in self._parts() if name in changes}:
            ready = self._with_fields(parts)
        specs, changing, whole = _declared(ready, Parameter), ready.changing(), {}
        for name in changes.keys() & specs.keys():
            if isinstance(given := changes[name], Mapping) or callable(given):
                whole[name] = stand_in(name, changes.pop(name), specs[name], ready._usual(name))
            elif name in changing and ready._ends_change(name, np.shape(given)):
                whole[name] = listed_floats(name, changes.pop(name))
        return Parameterised.replace(ready._with_fields(whole) if whole else ready, **changes)

    def values(self) -> dict[str, Any]:
        paths = {n: own.plain() for n, own in self.changing().items() if isinstance(own, Path)}
        return super().values() | paths

    def _usual(self, name: str) -> Array:
        """A parameter's value, or its default where it changes."""
        held = getattr(self, name)
        return as_floats(_declared(self, Parameter)[name].default) if callable(held) else held

    def _ends_change(self, name: str, shape: tuple[int, ...]) -> bool:
        """Whether numbers of this shape are a plain value, and not a path's or a module's own."""
        weights = self._whole(name).shape if name in self.modules() else None
        return weights != shape == self._usual(name).shape

    def _holder(self, name: str) -> "Assembled":
        return next((own for own in self._parts().values() if name in vars(own)), self)

    def _parts(self) -> dict[str, "Assembled"]:
        fields = vars(self)
        return {name: fields[name] for name in declarations(type(self), _Slot) if name in fields}

    def _held(self) -> tuple[str, ...]:
        others = (name for own in (self, *self._parts().values()) for name in undeclared(own))
        return (*others, *(n for n, own in self.changing().items() if not isinstance(own, Path)))

    def _is_declared(self, name: str) -> bool:
        return name in _declared(self, Parameter)

    def _whole(self, name: str) -> Array:
        if isinstance(held := getattr(self, name), Path):
            return held.values
        return held if not callable(held) and self._is_declared(name) else weights_of(held)

    def _holding(self, name: str, held: Any, numbers: Array) -> Any:
        if not callable(held) and self._is_declared(name):
            return numbers
        if not isinstance(held, Path):
            return with_weights(name, held, numbers)
        if numbers.shape != held.values.shape:
            raise InputError(f"{name} has shape {held.values.shape}, not {numbers.shape}.")
        return Path(numbers, held.years, held.by)

    def _with_fields(self, fields: Mapping[str, Any]) -> Self:
        own = {name: value for name, value in fields.items() if name in vars(self)}
        for name, held in self._parts().items():
            held = own.get(name, held)
            if theirs := {n: v for n, v in fields.items() if n in vars(held) and n not in own}:
                own[name] = held._with_fields(theirs)
        return super()._with_fields(own)

    def _refreshed(self) -> Self:
        return super()._refreshed()._each_part(lambda own: own._refreshed())

    def _varying(self, names: Iterable[str]) -> Self:
        listed = tuple(names)
        return self._each_part(lambda own: own._varying(listed))

    def _each_part(self, change: Callable[[Any], Any]) -> Self:
        pairs = ((name, own, change(own)) for name, own in self._parts().items())
        changed = {name: later for name, own, later in pairs if later is not own}
        return self._with_fields(changed) if changed else self


def _declared(whole: Any, kind: Any) -> dict[str, Any]:
    classes: list[Any]
    if isinstance(whole, type):
        classes = [*(slot.kind for slot in declarations(whole, _Slot).values()), whole]
    else:
        classes = list(map(type, (*whole._parts().values(), whole)))
    return _merged(kind, *classes)


@functools.cache
def _merged(kind: Any, *classes: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for cls in classes:
        if twice := found.keys() & (own := declarations(cls, kind)).keys():
            raise InputError(
                f"{cls.__name__} declares {min(twice)}, which another part has. Give it another "
                "name, or set the other with replace."
            )
        found |= own
    return found
