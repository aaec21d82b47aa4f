"""What every model inherits for reading and changing its parameters."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.core.learned import WEIGHTS, traceable, undeclared, weights_of, with_weights
from hpvjax.core.parameters import (
    Parameter,
    Setting,
    as_floats,
    declarations,
    is_traced,
    split_element,
)
from hpvjax.core.presentation import Table, presenter


class Preset(NamedTuple):
    """Named parameter values, and the `Programme.constant` arguments that go with them.

    Examples:
        >>> hpv.models.TwoSex.presets["liuzhou"].values["recruits_f"]
        27610
    """

    description: str
    values: Mapping[str, Any] = {}
    vaccination: Mapping[str, Any] = {}


class Parameterised(eqx.Module):
    """A pytree whose fields are declared with `parameter` and `setting`."""

    name: ClassVar[str] = "custom"
    presets: ClassVar[Mapping[str, Preset]] = {}
    """Named parameter sets. The first is the default."""
    # Plain bound methods: wrapping each in a pytree, as equinox does, slows every trace.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        for name, spec in self.parameters().items():
            spec.check(name, self._whole(name))
        for name, choice in self.settings().items():
            choice.normalise(name, getattr(self, name))
        vars(self).update(self._traceable_modules())

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        """The differentiable parameters, by name."""
        return declarations(cls, Parameter)  # type: ignore[arg-type]

    @classmethod
    def settings(cls) -> dict[str, Setting]:
        """The structural choices, by name."""
        return declarations(cls, Setting)  # type: ignore[arg-type]

    def modules(self) -> tuple[str, ...]:
        """The fields that hold weights, such as a neural network. Each is fitted as one vector."""
        held = {name: jax.tree.leaves(getattr(self, name)) for name in self._held()}
        return tuple(name for name in held if any(map(eqx.is_inexact_array, held[name])))

    @classmethod
    def preset(cls, name: str | None = None) -> Self:
        """The model with a preset's values; the first preset by default."""
        if name is None and not cls.presets:
            return cls()
        chosen = match_name("preset", name or next(iter(cls.presets)), cls.presets)
        return cls().replace(**cls.presets[chosen].values)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters or settings changed.

        `"rates[1]"` names one element, as does `"rates[male]"` where they have labels. A field
        that holds a module takes another, or a vector of its weights.
        """
        fields: dict[str, Any] = {}
        modules: dict[str, Any] = {}
        settings, held = self.settings(), self._held()
        for label, value in changes.items():
            if label in settings:
                fields[label] = settings[label].normalise(label, value)
                continue
            if label in held and not _is_numbers(value):
                if callable(getattr(self, label)) and not callable(value):
                    raise InputError(f"{label} takes a module or its weights, not {value!r:.60}.")
                modules[label] = traceable(label, value)
                continue
            name, index = self.locate(label)
            if callable(value):
                self.spec(name).check(name, value)
            try:
                value = as_floats(value)
            except (TypeError, ValueError):
                raise InputError(f"{label} must be a number, not {value!r}.") from None
            if index:
                value = _with_element(
                    fields[name] if name in fields else self._whole(name), index, value, label
                )
            fields[name] = value
        for name in fields.keys() - settings.keys():
            fields[name] = self._holding(name, modules.pop(name, getattr(self, name)), fields[name])
        return self._with_fields(fields | modules)

    def value(self, label: str) -> Array:
        """A parameter, or one element of it."""
        name, index = self.locate(label)
        whole = self._whole(name)
        if not index:
            return whole
        return whole[index] if is_traced(whole) else as_floats(np.asarray(whole)[index])

    def spec(self, label: str) -> Parameter:
        """The declaration behind a parameter or one of its elements."""
        return self.parameters().get(self.locate(label)[0], WEIGHTS)

    def elements(self, labels: Sequence[str]) -> tuple[str, ...]:
        """`labels` as scalars: a parameter with several elements is spelt out."""
        found: dict[tuple[str, tuple[int, ...]], str] = {}
        for label in labels:
            name, start = self.locate(label)
            for rest in np.ndindex(self._whole(name).shape[len(start) :]):
                spelt = f"{name}[{','.join(map(str, start + rest))}]"
                spelt = self.in_words(spelt)
                found.setdefault((name, start + rest), spelt if rest else label)
        return tuple(found.values())

    def in_words(self, label: str) -> str:
        """`"rates[1]"` as `"rates[male]"`. Any other name, even an unknown one, stays as it is."""
        spec = self.parameters().get(split_element(label)[0])
        if spec is None or not spec.labels:
            return label
        name, index = self.locate(label)
        if not index or self._whole(name).ndim > spec.ndim:
            return label
        return f"{name}[{','.join(words[i] for words, i in zip(spec.labels, index, strict=False))}]"

    def values(self) -> dict[str, Any]:
        """Every parameter and setting as plain Python values."""
        numbers = {
            name: np.asarray(self._whole(name)).tolist()
            for name in (*self.parameters(), *self.modules())
        }
        chosen = {name: getattr(self, name) for name in self.settings()}
        return numbers | {n: v.plain() if hasattr(v, "plain") else v for n, v in chosen.items()}

    def locate(self, label: str) -> tuple[str, tuple[int, ...]]:
        """The parameter that `label` names, and the position within it."""
        name, given = split_element(label)
        if name in self.settings():
            raise InputError(f"{name} is a structural setting, so it cannot be fitted or varied.")
        if name not in (specs := self.parameters()) and name not in self.modules():
            if name in vars(self) or name in self._held():
                raise InputError(f"{name} holds no weights, so it cannot be fitted or varied.")
            known = [*self.parameters(), *self.settings(), *self.modules()]
            raise unknown("parameter", label, known)
        shape, labels = self._whole(name).shape, specs.get(name, WEIGHTS).labels
        index = []
        for axis, part in enumerate(given):
            if isinstance(part, str) and axis < len(labels):
                part = labels[axis].index(match_name(f"element of {name}", part, labels[axis]))
            if isinstance(part, str) or axis >= len(shape) or part >= shape[axis]:
                words = f" Or name one of {', '.join(labels[0])}." if len(labels) == 1 else ""
                raise InputError(
                    f"There is no {label}: {name} has shape {shape}, counted from 0.{words}"
                )
            index.append(part)
        return name, tuple(index)

    def _refreshed(self) -> Self:
        """A copy whose structure suits its values, even if `eqx.tree_at` set them."""
        changed = self._traceable_modules()
        return self._with_fields(changed) if changed else self

    def _traceable_modules(self) -> dict[str, Any]:
        """Those that are not so already."""
        found = {n: traceable(n, getattr(self, n)) for n in undeclared(self)}
        return {name: own for name, own in found.items() if own is not getattr(self, name)}

    def _held(self) -> tuple[str, ...]:
        """The names of the user's modules, with weights or without."""
        return undeclared(self)

    def _whole(self, name: str) -> Array:
        """A parameter's numbers, or a module's."""
        held = getattr(self, name)
        return weights_of(held) if name in self._held() else held

    def _holding(self, name: str, held: Any, numbers: Array) -> Any:
        """The inverse of `_whole`."""
        return with_weights(name, held, numbers) if name in self._held() else numbers

    def _varying(self, names: Iterable[str]) -> Self:
        """A copy whose structure suits any values of these parameters."""
        return self

    def _with_fields(self, fields: Mapping[str, Any]) -> Self:
        """As `dataclasses.replace`, without converting and checking what has not changed."""
        if hasattr(self, "__post_init__"):
            return dataclasses.replace(self, **fields)
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        for name in fields.keys() & (specs := copy.parameters()).keys():
            specs[name].check(name, copy._whole(name))
        for cls in type(self).__mro__:
            if cls is not Parameterised and "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](copy)
        return copy

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(map(eqx.is_array, leaves)):
            return eqx.tree_pformat(self)
        shown = (f"    {name}={brief(value)}," for name, value in self.values().items())
        return "\n".join([f"{type(self).__name__}(", *shown, ")"])

    def _repr_html_(self) -> str:
        return presenter().table_html(f"The {self.name} model", parameter_table(self))


def _is_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numbers, value))
    return eqx.is_array_like(value)


def _with_element(whole: Array, index: tuple[int, ...], value: Array, label: str) -> Array:
    if is_traced((whole, value)):
        return whole.at[index].set(value)
    changed = np.array(whole)
    try:
        changed[index] = np.asarray(value)
    except ValueError:
        raise InputError(f"{label} has shape {changed[index].shape}, not {value.shape}.") from None
    return as_floats(changed)


def parameter_table(model: Parameterised) -> Table:
    """Every parameter and setting, with its value, unit and meaning."""
    specs: dict[str, Any] = {**model.parameters(), **model.settings()}
    values = model.values()
    ranges = [getattr(spec, "range", None) for spec in specs.values()]
    return {
        "parameter": list(specs),
        "value": [brief(values[name]) for name in specs],
        "unit": [getattr(spec, "unit", "setting") for spec in specs.values()],
        "range": [f"{span[0]:.6g} to {span[1]:.6g}" if span else "" for span in ranges],
        "description": [spec.description for spec in specs.values()],
    }


def brief(value: Any) -> str:
    """A parameter's value, short enough for a table."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        shown = [brief(item) for item in value[:8]]
        return f"[{', '.join(shown)}{', …' * (len(value) > 8)}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {brief(item)}' for key, item in value.items())}}}"
    return str(value)
