"""The pieces that a programme adds up: one kind of amount, for some groups, over time."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.numerics.precision import Scalar

Passed = Bool[Array, " jumps"] | None
"""Which of a part's jumps are behind, to order those that coincide."""


class Periods(eqx.Module):
    """Values that hold between edges, and are zero outside them."""

    kind: str = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    """Those of a model that the columns stand for. An intervention has one column, and no group."""
    edges: Float[Array, " periods+1"]
    values: Float[Array, "periods columns"]
    years_before: int = eqx.field(static=True, default=0, kw_only=True)
    """How far it reaches before time 0. Static, because it fixes the length of a run."""

    def at(self, t: ArrayLike, period_at: ArrayLike, passed: Passed) -> Float[Array, " columns"]:
        passed = self.edges <= period_at if passed is None or not passed.size else passed
        inside = passed[:-1] & ~passed[1:]
        return jnp.sum(jnp.where(inside[:, None], self.values, 0.0), axis=0)

    def between(self, start: float, stop: float) -> Self:
        return dataclasses.replace(self, edges=_within(self.edges, start, stop))

    def periods_in_use(self) -> Float[np.ndarray, "periods 2"]:
        """The start and stop of each period in which anyone may be vaccinated."""
        edges = np.asarray(self.edges)
        used = edges[1:] > edges[:-1]
        if not is_traced(self.values):
            used &= np.any(np.asarray(self.values) != 0, axis=1)
        return np.column_stack([edges[:-1], edges[1:]])[used]


class Steps(Periods):
    """An amount for each of some groups, in each period."""

    on_grid: bool = eqx.field(static=True, default=False)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return jnp.zeros(0) if self.on_grid else self.edges

    def only(self, kept: Bool[np.ndarray, " groups"]) -> "Steps":
        values = self.values if is_traced(self.values) else np.asarray(self.values)
        return dataclasses.replace(
            self, groups=_chosen(self.groups, kept), values=as_floats(values[:, kept])
        )


class Curve(eqx.Module):
    """Values given by the user's function of time, and zero outside `span` if there is one."""

    kind: str = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    declared: Float[Array, " jumps"]
    function: Callable[[Scalar], Mapping[str, Any]] = eqx.field(static=True)
    years_before: int = eqx.field(static=True, default=0)
    span: Float[Array, " 2"] | None = None

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return self.declared if self.span is None else jnp.concatenate([self.span, self.declared])

    def at(self, t: ArrayLike, period_at: ArrayLike, passed: Passed) -> Float[Array, " groups"]:
        # Nudged into the period, so that a step ending on a jump reads the value before it.
        nudge = 8 * jnp.finfo(jnp.result_type(float)).eps * jnp.maximum(jnp.abs(t), 1.0)
        t = jnp.asarray(t + jnp.sign(jnp.subtract(period_at, t)) * nudge)
        if self.span is None:
            return self._values(t)
        begun, ended = self.span <= period_at if passed is None else passed[:2]
        return jnp.where(begun & ~ended, self._values(_within(t, *self.span)), 0.0)

    def only(self, kept: Bool[np.ndarray, " groups"]) -> "Curve":
        return dataclasses.replace(self, groups=_chosen(self.groups, kept))

    def between(self, start: ArrayLike, stop: ArrayLike) -> "Curve":
        span = as_floats([start, stop]) if self.span is None else _within(self.span, start, stop)
        return dataclasses.replace(self, span=span)

    def periods_in_use(self) -> Float[np.ndarray, "periods 2"]:
        """A function begins at time 0, or at its first jump if that is earlier."""
        start, stop = (-math.inf, math.inf) if self.span is None else np.asarray(self.span)
        start = max(start, np.asarray(self.declared).min(initial=0))
        return np.array([[start, stop]])[: int(start < stop)]

    def _values(self, t: Scalar) -> Float[Array, " groups"]:
        values = self.function(t)
        return jnp.stack([as_floats(values[group]) for group in self.groups])


Part = Periods | Curve


def years_before_zero(times: Any) -> int:
    """The whole years from the earliest of `times` to time 0, of those known while tracing."""
    earliest = 0.0
    for time in jax.tree.leaves(times):
        # Under `jax.grad` alone the value is known.
        if not is_traced(known := jax.lax.stop_gradient(time) if is_traced(time) else time):
            earliest = min(earliest, float(np.asarray(known).min(initial=0)))
    return math.ceil(-earliest - 1e-9) if math.isfinite(earliest) else 0


def _chosen(groups: tuple[str, ...], kept: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, wanted in zip(groups, kept, strict=True) if wanted)


def _within(times: Array, start: ArrayLike, stop: ArrayLike) -> Array:
    if not is_traced((times, start, stop)):
        return as_floats(np.clip(np.asarray(times), np.asarray(start), np.asarray(stop)))
    # Not jnp.clip, which halves the gradient on a bound.
    return jnp.where(times < start, start, jnp.where(times > stop, stop, times))
