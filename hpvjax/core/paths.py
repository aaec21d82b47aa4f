"""What may stand in a parameter's place, so that it changes with the calendar and with age."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.learned import traceable
from hpvjax.core.parameters import Parameter, as_floats, is_traced, listed_floats
from hpvjax.numerics.precision import Numbers

_CLOCKS = {"year": "year", "birth": "born"}


def joined(knots: Sequence[float], values: Float[Array, "knots ..."], at: ArrayLike) -> Array:
    """Straight lines through `values`, level beyond the first and last knot."""
    passed = jnp.clip((at - np.array(knots[:-1], float)) / np.diff(knots), 0, 1)
    weights = -jnp.diff(passed, prepend=1.0, append=0.0)
    return jnp.sum(weights.reshape(-1, *(1,) * (values.ndim - 1)) * values, axis=0)


class Path(eqx.Module):
    """A parameter's values in some calendar years, or for some years of birth."""

    values: Float[Array, "years ..."]
    years: tuple[int, ...] = eqx.field(static=True)
    by: str = eqx.field(static=True)

    def __call__(self, year: ArrayLike, age: ArrayLike) -> Array:
        clock = year - jnp.floor(age) if self.by == "birth" else year
        return joined(self.years, self.values, clock)

    def declared(self, spec: Parameter) -> Parameter:
        """`spec` with a first axis of years, so that each can be fitted within its bounds."""
        words = tuple(f"{_CLOCKS[self.by]}_{year}" for year in self.years)
        labels = (words, *spec.labels) if len(spec.labels) == spec.ndim else (words,)
        return dataclasses.replace(spec, ndim=spec.ndim + 1, labels=labels)

    def plain(self) -> dict[str, dict[str, Any]]:
        values = np.asarray(self.values).tolist()
        return {self.by: dict(zip(map(str, self.years), values, strict=True))}


def by_year(values: Mapping[int, Numbers]) -> Path:
    """A value for a `lifecourse` parameter that follows the calendar.

    Args:
        values: The parameter's value in some years. Straight lines join them, and it is level
            before the first and after the last. A run begins in the first, if that is past.

    Returns:
        A path, to give to `replace`. Each year's value can be fitted, as `name[year_2000]`.

    Examples:
        >>> care = hpv.by_year({2000: 0.2, 2020: 0.6})
        >>> model = hpv.models.Lifecourse(treatment_access=care)
        >>> round(float(model.at(2010, 50).treatment_access), 3)
        0.4
    """
    return _path("year", values)


def by_birth(values: Mapping[int, Numbers]) -> Path:
    """A value for a `lifecourse` parameter that each person keeps from birth.

    Args:
        values: The parameter's value for those born in some years, joined as in `by_year`.

    Returns:
        A path, to give to `replace`. Each year's value can be fitted, as `name[born_1950]`.

    Examples:
        >>> model = hpv.models.Lifecourse(debut_age=hpv.by_birth({1950: 20, 1990: 17}))
        >>> model.elements(["debut_age"])
        ('debut_age[born_1950]', 'debut_age[born_1990]')
    """
    return _path("birth", values)


def _path(by: str, values: Any) -> Path:
    example = "as {1990: 0.2, 2020: 0.6}"
    try:
        points = sorted(((float(year), own) for year, own in values.items()), key=lambda p: p[0])
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"A path by {by} needs a value for each of some years, {example}."
        ) from None
    years = [year for year, _ in points]
    if len(set(years)) != len(years) or len(years) < 2 or not all(map(float.is_integer, years)):
        raise InputError(f"A path by {by} needs two or more different whole years, {example}.")
    rows = listed_floats(f"The values by {by}, all of one shape,", [own for _, own in points])
    return Path(rows, tuple(map(int, years)), by)


class Learned(eqx.Module):
    """A network of the year and the age, which moves a parameter and keeps it within its bounds."""

    network: Any
    centre: tuple[float, ...] = eqx.field(static=True)
    """The parameter, on its unbounded scale, where the network gives 0."""
    bounds: tuple[float, float] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, network: Any, spec: Parameter, around: Array) -> "Learned":
        (low, high), value = spec.bounds, None if is_traced(around) else np.asarray(around)
        if value is None or not np.all((low < value) & (value < high)):
            raise InputError(
                f"A network moves {name} from its present value, so first set that to a number "
                f"between {low:g} and {high:g}."
            )
        odds = (value - low) / (high - value if high < math.inf else 1)
        centre = np.log(odds) if low > -math.inf else value
        return cls(network, tuple(np.ravel(centre).tolist()), spec.bounds, value.shape)

    def __call__(self, year: ArrayLike, age: ArrayLike) -> Array:
        # Both inputs are of about the size 1, as a network's first weights expect.
        shift = self.network(jnp.array([(year - 2025.0) / 50, (age - 40.0) / 25], dtype=float))
        (low, high), z = self.bounds, (np.array(self.centre) + shift.ravel()).reshape(self.shape)
        if low == -math.inf:
            return z
        return low + (jnp.exp(z) if high == math.inf else (high - low) * jax.nn.sigmoid(z))


def stand_in(name: str, given: Any, spec: Parameter, present: Array) -> Any:
    """What a user gave for a parameter, as a module that takes a year and an age."""
    if isinstance(given, Mapping):
        if len(given) != 1 or not all(isinstance(own, Mapping) for own in given.values()):
            raise InputError(
                f"For {name} to change, say with what: {{ year = {{ 1990 = 0.2, 2020 = 0.6 }} }} "
                "or the same with birth. In Python, use hpv.by_year or hpv.by_birth."
            )
        ((by, values),) = given.items()
        given = _path(match_name(f"key of {name}", by, _CLOCKS), values)
    if type(given).__module__.startswith("equinox.nn"):
        given = Learned.of(name, given, spec, present)
    given = traceable(name, given)
    try:
        shape = jax.eval_shape(lambda *own: as_floats(own[0](*own[1:])), given, 2025.0, 30.5).shape
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} takes a function of a year and an age, or a network with 2 inputs and 1 or "
            f"{present.size} outputs. This one failed: {str(error).splitlines()[0]}"
        ) from error
    if shape != present.shape:
        raise InputError(f"{name} has shape {present.shape}, but each value given has {shape}.")
    return given
