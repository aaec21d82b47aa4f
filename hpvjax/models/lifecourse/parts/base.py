"""What every part has in common."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.assembly import Assembled
from hpvjax.core.parameters import is_traced, parameter
from hpvjax.core.paths import Path
from hpvjax.models.lifecourse.grid import GRID

Values = Float[Array, " elements"]
Number = float | Float[Any, ""]


class Part(Assembled):
    """Some of the model's parameters. To change its equations, override `rates` in a subclass."""

    idle: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}
    """For each parameter that costs time to follow, whether a value leaves nothing to follow."""
    followed: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)
    """Those that are compiled. One stays so, or members of a batch would differ in structure."""

    def __check_init__(self) -> None:
        if self._is_users:
            vars(self)["followed"] = tuple(sorted(self.idle))

    @property
    def _is_users(self) -> bool:
        return not type(self).__module__.startswith(f"{__package__}.")

    @classmethod
    def like(cls, other: "Part", **own: Any) -> Self:
        """One of this class, with another's values and any fields of its own."""
        return cls(**{n: v for n, v in vars(other).items() if n in cls.__dataclass_fields__} | own)

    def rates(self, year: Number, age: Number) -> Any:
        """For people of this age in this calendar year. By default, the parameters themselves."""
        return self.at(year, age)

    def by_age(self, year: Number, ages: ArrayLike | None = None) -> Any:
        """`rates`, each with a last axis of ages."""
        ages = GRID.centres if ages is None else np.array(ages)
        return jax.vmap(lambda age: self.rates(year, age), out_axes=-1)(jnp.asarray(ages))

    def changes(self, by: str | None = None) -> bool:
        """Whether a path, by this or by anything, or the user's own code may change its rates."""
        held = self.changing().values()
        return self._is_users or any(not isinstance(p, Path) or by in (None, p.by) for p in held)

    def left_out(self, name: str) -> Bool[Array, ""]:
        """Whether a parameter was given a value under `jit` that was not compiled for."""
        return jnp.array(name not in self.followed and ~self.idle[name](getattr(self, name)))

    def _refreshed(self) -> Self:
        """Under `jit` every value is traced, and `left_out` then guards the structure."""
        under_jit = all(is_traced(getattr(self, name)) for name in self.parameters())
        unknown = (n for n in self.idle if not under_jit or _has_slope(getattr(self, n)))
        return super()._refreshed()._varying(filter(self._may_matter, unknown))

    def _with_fields(self, fields: Mapping[str, Any]) -> Self:
        later = super()._with_fields(fields)
        return later._varying(filter(later._may_matter, fields.keys() & self.idle.keys()))

    def _varying(self, names: Iterable[str]) -> Self:
        wanted = tuple(sorted({*self.followed, *(self.idle.keys() & set(names))}))
        return self if wanted == self.followed else super()._with_fields({"followed": wanted})

    def _may_matter(self, name: str) -> bool:
        value = getattr(self, name)
        return callable(value) or is_traced(value) or not np.all(self.idle[name](np.asarray(value)))


def _has_slope(value: Any) -> bool:
    return type(value).__name__ in ("JVPTracer", "LinearizeTracer")


def age_words(knots: tuple[float, ...]) -> tuple[str, ...]:
    return tuple(f"age_{int(age)}" for age in knots)


def years(default: float, description: str, least: float = 0.0) -> Array:
    return parameter(default, unit="years", description=description, bounds=(least, np.inf))
