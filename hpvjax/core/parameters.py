"""Declaring a model's parameters and settings once, with their units and limits."""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.errors import InputError, match_name

_ELEMENT = re.compile(r"([^\[]*)\[( *\w+ *(?:, *\w+ *)*)\]", re.ASCII)
_PADDING = -1.0


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What is known about a differentiable parameter."""

    unit: str
    description: str
    bounds: tuple[float, float]
    range: tuple[float, float] | None
    ndim: int
    positive: bool
    labels: tuple[tuple[str, ...], ...] = ()
    """A word for each element along each axis, or nothing."""
    default: Any = None

    def allows(self, value: Any) -> Any:
        """Elementwise, whether `value` is finite and within the bounds."""
        low, high = self.bounds
        above = value > low if self.positive else value >= low
        return above & (value <= high) & (abs(value) < math.inf)

    def describe_bounds(self) -> str:
        low, high = self.bounds
        if math.isinf(low):
            return "finite" if math.isinf(high) else f"at most {high:g}"
        lower = f"above {low:g}" if self.positive else f"at least {low:g}"
        return lower if math.isinf(high) else f"{lower} and at most {high:g}"

    def check(self, name: str, value: Any) -> None:
        if callable(value):
            raise InputError(
                f"{name} must be a number. Only a whole parameter of the lifecourse model takes a "
                "path or a module. In other models, use the time or the module in the equations."
            )
        if is_traced(value):
            return
        values = np.asarray(value)
        if values.ndim < self.ndim:
            raise InputError(f"{name} takes a list of numbers, not {values.tolist()}.")
        if not np.all(allowed := self.allows(values)):
            bad = float(values[~allowed].flat[0])
            percent = self.bounds[1] == 1 and 1 < bad <= 100
            hint = f" For {bad:g}%, write {bad / 100:g}." if percent else ""
            raise InputError(
                f"{name} is {bad:g}, but must be {self.describe_bounds()} ({self.unit}).{hint}"
            )


@dataclasses.dataclass(frozen=True)
class Setting:
    """What is known about a structural choice, which is fixed when the model compiles."""

    description: str
    default: Any
    choices: tuple[Any, ...] | None

    def normalise(self, name: str, value: Any) -> Any:
        """`value` in its hashable, canonical form."""
        value = _frozen(value)
        if isinstance(self.default, bool):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be true or false, not {value!r}.")
        elif isinstance(self.default, int | float):
            whole = isinstance(self.default, int)
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not number or not math.isfinite(value) or (whole and value != int(value)):
                raise InputError(f"{name} must be a {'whole ' * whole}number, not {value!r}.")
            value = type(self.default)(value)
        elif isinstance(self.default, tuple) and not isinstance(value, tuple):
            raise InputError(f"{name} must be a list, not {value!r}.")
        if self.choices is None:
            return value
        by_text = {str(choice): choice for choice in self.choices}
        return by_text[match_name(name, str(value), by_text)]


class Rows(eqx.Module):
    """Rows of numbers, none negative, padded to a fixed shape so that others compile nothing."""

    padded: Float[Array, "rows columns"] | None
    derived: Array | None = None
    """What a model reads instead, where that is worked out once on the host."""

    @property
    def given(self) -> Any:
        """Whether there are any rows. Unlike `bool`, it can be traced."""
        return self.padded is not None and self.padded[0, 0] >= 0

    def plain(self) -> tuple[tuple[float, ...], ...]:
        rows = () if self.padded is None else np.asarray(self.padded)
        return tuple(tuple(row[row >= 0].tolist()) for row in rows if row[0] >= 0)

    def __iter__(self) -> Iterator[tuple[float, ...]]:
        return iter(self.plain())

    def __len__(self) -> int:
        return len(self.plain())

    def __getitem__(self, index: Any) -> Any:
        return self.plain()[index]

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return self.plain() == (other.plain() if isinstance(other, Rows) else _frozen(other))

    def __hash__(self) -> int:
        return hash(self.plain())


@dataclasses.dataclass(frozen=True)
class Data(Setting):
    """A setting that is held as an array. It is never fitted."""

    shape: tuple[int, int]
    fits: Callable[[list[np.ndarray]], bool]
    advice: str
    derive: Callable[[list[np.ndarray]], np.ndarray] | None = None

    def normalise(self, name: str, value: Any) -> Rows:
        if isinstance(value, Rows):
            return value
        padded = np.full(self.shape, _PADDING)
        try:
            rows = [np.asarray(row, dtype=float) for row in value]
            for index, row in enumerate(rows):
                padded[index, : len(row)] = row
        except (TypeError, ValueError, IndexError):
            raise InputError(self.advice) from None
        if not rows:
            return Rows(None if self.derive else as_floats(padded))
        if not all(np.all((row >= 0) & (row < math.inf)) for row in rows) or not self.fits(rows):
            raise InputError(self.advice)
        return Rows(as_floats(padded), as_floats(self.derive(rows)) if self.derive else None)


def parameter(
    default: Any,
    *,
    unit: str,
    description: str,
    bounds: tuple[float, float] = (0.0, math.inf),
    range: tuple[float, float] | None = None,
    positive: bool = False,
    labels: Sequence[Any] = (),
) -> Any:
    """Declare a differentiable parameter as a field of a model.

    Args:
        default: A number, or nested sequences for a parameter with several elements.
        unit: Such as `"1/year"` or `"probability"`.
        description: One line for `hpvjax models` and the manual.
        bounds: What is possible. Values outside are refused, and fits stay inside.
        range: What is plausible. Multi-starts and sensitivity analyses draw from it.
        positive: Whether the lower bound itself is excluded.
        labels: A word for each element, so that `rates[male]` names one. With several axes, a
            sequence of words for each.

    Returns:
        A field, to assign in the class's body. The model refuses a value outside `bounds`.

    Examples:
        >>> class Seeded(hpv.models.TwoSex):
        ...     imports: float = hpv.parameter(0.01, unit="1/year", description="From outside")
        >>> Seeded().spec("imports").unit
        '1/year'
    """
    default = _frozen(default)
    words = _frozen([labels] if labels and isinstance(labels[0], str) else list(labels))
    if words and tuple(map(len, words)) != np.shape(default):
        raise InputError(f"labels needs a word for each element of shape {np.shape(default)}.")
    spec = Parameter(unit, description, bounds, range, np.ndim(default), positive, words, default)
    return eqx.field(default=default, converter=_numbers, kw_only=True, metadata={"hpvjax": spec})


def setting(default: Any, *, description: str, choices: Sequence[Any] | None = None) -> Any:
    """Declare a structural choice, such as a size or a variant. Changing it recompiles.

    Args:
        default: A flag, number, text or tuple. Other values must be of its kind.
        description: One line for `hpvjax models` and the manual.
        choices: The only values allowed, if there are few.

    Returns:
        A field, to assign in the class's body.

    Examples:
        >>> class Staged(hpv.models.TwoSex):
        ...     stages: int = hpv.setting(2, description="Stages of infection", choices=(1, 2, 3))
        >>> Staged().replace(stages=3).stages
        3
    """
    spec = Setting(description, default, None if choices is None else tuple(choices))
    return eqx.field(
        default=default, converter=_frozen, static=True, kw_only=True, metadata={"hpvjax": spec}
    )


def data(
    shape: tuple[int, int],
    *,
    description: str,
    fits: Callable[[list[np.ndarray]], bool],
    advice: str,
    derive: Callable[[list[np.ndarray]], np.ndarray] | None = None,
) -> Any:
    """Declare a setting of rows of numbers, empty by default, that changes without recompiling.

    Args:
        shape: The most rows, and the longest.
        description: One line for `hpvjax models` and the manual.
        fits: Whether some rows are acceptable.
        advice: What to say if they are not.
        derive: Works out `Rows.derived`. Such data are large, so they take no room until given.
    """
    spec = Data(description, (), None, shape, fits, advice, derive)
    convert = functools.partial(spec.normalise, "")
    return eqx.field(default=(), converter=convert, kw_only=True, metadata={"hpvjax": spec})


@functools.cache
def declarations(cls: type, kind: type) -> dict[str, Any]:
    """The fields of `cls` declared as `kind`, in order."""
    found = {field.name: field.metadata.get("hpvjax") for field in dataclasses.fields(cls)}
    return {name: spec for name, spec in found.items() if isinstance(spec, kind)}


def split_element(name: str) -> tuple[str, tuple[int | str, ...]]:
    """`"rates[1,male]"` as `("rates", (1, "male"))`, and a plain name with an empty index."""
    if not (found := _ELEMENT.fullmatch(name)):
        return name, ()
    parts = (part.strip() for part in found[2].split(","))
    return found[1], tuple(int(part) if part.isdigit() else part for part in parts)


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is unknown until a compiled function runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any) -> Float[Array, "..."]:
    """`value` as an array in JAX's current precision."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
    # A transfer, unlike jnp.asarray, compiles nothing; evaluated now so that it can be checked.
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, dtype=jax.dtypes.canonicalize_dtype(float)))


def listed_floats(name: str, value: Any) -> Array:
    """`as_floats` for what a user typed."""
    try:
        return as_floats(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {value!r}.") from None


def _numbers(value: Any) -> Any:
    return value if callable(value) else as_floats(value)


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_frozen, value)) if type(value) in (list, tuple) else value
