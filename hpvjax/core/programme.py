"""Vaccination programmes: who is vaccinated, and when."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.parameters import Scalar, as_floats, is_traced, listed_floats

if TYPE_CHECKING:
    from hpvjax.core.model import Model

KINDS = ("coverage", "doses", "catch_up")
ByGroup = Mapping[str, Any]


class Uptake(NamedTuple):
    """Vaccination at one moment, in the order of `model.groups`."""

    coverage: Float[Array, " groups"]
    """The share of each group's yearly cohort that is vaccinated."""
    catch_up: Float[Array, " groups"]
    """The yearly rate at which those already in each group are vaccinated."""


class _Steps(eqx.Module):
    """Values that hold between edges, and are zero outside them."""

    kind: str = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    edges: Float[Array, " periods+1"]
    values: Float[Array, "periods groups"]
    on_grid: bool = eqx.field(static=True, default=False)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return jnp.zeros(0) if self.on_grid else self.edges

    def at(
        self, t: ArrayLike, period_at: ArrayLike, passed: Array | None
    ) -> Float[Array, " groups"]:
        if passed is None or self.on_grid:
            passed = self.edges <= period_at
        inside = passed[:-1] & ~passed[1:]
        return jnp.sum(jnp.where(inside[:, None], self.values, 0.0), axis=0)


class _Curve(eqx.Module):
    """Values given by the user's function of time."""

    kind: str = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    jumps: Float[Array, " jumps"]
    function: Callable[[Scalar], ByGroup] = eqx.field(static=True)

    def at(
        self, t: ArrayLike, period_at: ArrayLike, passed: Array | None
    ) -> Float[Array, " groups"]:
        # Nudged into the period, so that a step ending on a jump reads the value before it.
        nudge = 8 * jnp.finfo(jnp.result_type(float)).eps * jnp.maximum(jnp.abs(t), 1.0)
        values = self.function(jnp.asarray(t + jnp.sign(jnp.subtract(period_at, t)) * nudge))
        return jnp.stack([as_floats(values[group]) for group in self.groups])


class Programme(eqx.Module):
    """Vaccination over time, by group. A pytree, so gradients reach its values and edges.

    Amounts are `coverage` (a share of the yearly cohort; also the bare keywords), `doses`
    (people a year, capped at the cohort) or `catch_up` (a yearly rate among those already in
    the population). Add programmes with `+`. `Programme()` vaccinates nobody.
    """

    parts: tuple[_Steps | _Curve, ...] = ()

    @classmethod
    def constant(
        cls,
        *,
        coverage: ByGroup | None = None,
        doses: ByGroup | None = None,
        catch_up: ByGroup | None = None,
        start: ArrayLike = 0.0,
        stop: ArrayLike = math.inf,
        **groups: Any,
    ) -> "Programme":
        """The same amounts from `start` until `stop`: `Programme.constant(female=0.3)`."""
        amounts = _by_kind(coverage, doses, catch_up, groups)
        return cls._from_steps(
            [start, stop],
            {kind: {g: [v] for g, v in values.items()} for kind, values in amounts.items()},
        )

    @classmethod
    def piecewise(
        cls,
        edges: Sequence[Any] | ArrayLike,
        *,
        coverage: ByGroup | None = None,
        doses: ByGroup | None = None,
        catch_up: ByGroup | None = None,
        **groups: Any,
    ) -> "Programme":
        """One amount for each period between `edges`, and none outside. The last may be `inf`."""
        return cls._from_steps(edges, _by_kind(coverage, doses, catch_up, groups))

    @classmethod
    def declining(
        cls,
        *,
        by: ArrayLike,
        every: ArrayLike,
        periods: int | None = None,
        coverage: ByGroup | None = None,
        doses: ByGroup | None = None,
        **groups: Any,
    ) -> "Programme":
        """Amounts that fall `by` so much `every` so many years, to zero or for `periods`."""
        amounts = _by_kind(coverage, doses, None, groups)
        if not is_traced((by, every)) and not (np.asarray(by) > 0 and np.asarray(every) > 0):
            raise InputError(f"by and every must be above 0, not {by} and {every}.")
        if any(np.ndim(v) for values in amounts.values() for v in values.values()):
            raise InputError("A declining programme starts from one number for each group.")
        if periods is None:
            if is_traced((by, amounts)):
                raise InputError("Give periods= when the amounts are traced, to fix the shape.")
            first = max((float(v) for kind in amounts.values() for v in kind.values()), default=0)
            periods = max(1, math.ceil(first / float(np.asarray(by))))
        check_size("periods", periods)
        index = jnp.arange(periods + 1, dtype=float)
        steps = {
            kind: {g: jnp.maximum(v - by * index[:-1], 0.0) for g, v in values.items()}
            for kind, values in amounts.items()
        }
        for kind, values in amounts.items():
            for group, value in values.items():
                _check_amounts(kind, group, value)
        return cls._from_steps(every * index, steps)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Scalar], ByGroup],
        *,
        kind: str = "coverage",
        jumps: Sequence[Any] | ArrayLike = (),
    ) -> "Programme":
        """Amounts from `function(t) -> {group: amount}`, written with `jax.numpy`.

        List the times at which it is discontinuous in `jumps`. Coverage is clipped to [0, 1].
        """
        kind = match_name("kind", kind, KINDS)
        first = function(as_floats(0.0))
        if not isinstance(first, Mapping):
            raise InputError("The function must return amounts by group, as {'female': 0.3}.")
        for group, value in first.items():
            _check_amounts(kind, group, value)
        # A plain closure, because a static field must be hashable whatever `function` holds.
        return cls((_Curve(kind, tuple(first), as_floats(jumps), lambda t: function(t)),))

    @classmethod
    def _from_steps(cls, edges: Any, amounts: Mapping[str, ByGroup]) -> "Programme":
        edges = listed_floats("edges", edges)
        if edges.ndim != 1 or edges.size < 2:
            raise InputError("edges must list at least two times: a start and an end.")
        check_size("periods", edges.size - 1)
        if not is_traced(edges) and np.isneginf(np.asarray(edges)[0]):
            raise InputError("A programme must start at a finite time.")
        if not is_traced(edges) and not np.all(np.diff(np.asarray(edges)) > 0):
            raise InputError(f"A programme's times must increase, but are {edges.tolist()}.")
        parts = []
        for kind, by_group in amounts.items():
            columns = [listed_floats(f"{kind}.{group}", value) for group, value in by_group.items()]
            for group, column in zip(by_group, columns, strict=True):
                if column.shape != (edges.size - 1,):
                    raise InputError(
                        f"{kind}.{group} needs one number for each of {edges.size - 1} period(s), "
                        f"but has {column.size}."
                    )
                _check_amounts(kind, group, column)
            stack = jnp.stack if is_traced(columns) else np.stack
            parts.append(_Steps(kind, tuple(by_group), edges, as_floats(stack(columns, axis=1))))
        return cls(tuple(parts))

    def __add__(self, other: "Programme") -> "Programme":
        return Programme(self.parts + other.parts)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        """Every time at which an amount may change abruptly, unsorted."""
        return jnp.concatenate([jnp.zeros(0), *(part.jumps for part in self.parts)])

    @property
    def stepwise(self) -> bool:
        """Whether every amount is constant between jumps."""
        return all(isinstance(part, _Steps) for part in self.parts)

    def uptake(
        self,
        model: "Model",
        t: ArrayLike,
        period_at: ArrayLike | None = None,
        passed: Bool[Array, " jumps"] | None = None,
    ) -> Uptake:
        """Vaccination in `model` at time `t`.

        A stepper passes the middle of its step as `period_at`, so that both ends of the step
        read the same period. `passed` says which `jumps` are behind, to order those that coincide.
        """
        totals = {kind: jnp.zeros(len(model.groups)) for kind in KINDS}
        for part in self.parts:
            own = None
            if passed is not None:
                own, passed = passed[: part.jumps.size], passed[part.jumps.size :]
            values = part.at(t, t if period_at is None else period_at, own)
            totals[part.kind] += _spread(values, part.groups, model.groups)
        coverage = totals["coverage"]
        if any(part.kind == "doses" for part in self.parts):
            coverage += totals["doses"] / model.cohorts(t)
        if all(part.kind != "catch_up" for part in self.parts):
            # Known while compiling, so that a model can skip what catch-up would need.
            return Uptake(_clip(coverage, 1.0), as_floats([0.0] * len(model.groups)))
        return Uptake(_clip(coverage, 1.0), _clip(totals["catch_up"], math.inf))

    def standing(self, model: "Model") -> Uptake:
        """The vaccination that the programme settles on: its amounts in the far future."""
        return self.uptake(model, 0.0 if self.stepwise else 1e6, period_at=1e6)

    def fastest_catch_up(self) -> float:
        """A bound on the catch-up rates of the stepwise parts."""
        steps = [p for p in self.parts if isinstance(p, _Steps) and p.kind == "catch_up"]
        return float(sum(np.asarray(part.values).max(initial=0) for part in steps))

    def without(self, group: str, *, catch_up: bool = False) -> "Programme":
        """This programme less one group's coverage and doses, or else less its catch-up."""
        return Programme(
            tuple(
                _without(part, group) if (part.kind == "catch_up") == catch_up else part
                for part in self.parts
            )
        )


def on_grid(groups: tuple[str, ...], edges: Array, coverage: Array) -> Programme:
    """Coverage by period, whose edges the caller reports at, so no extra steps are needed."""
    return Programme((_Steps("coverage", groups, edges, coverage, on_grid=True),))


def _without(part: _Steps | _Curve, group: str) -> _Steps | _Curve:
    keep = np.array([name.lower() != group.lower() for name in part.groups], dtype=bool)
    groups = tuple(name for name, kept in zip(part.groups, keep, strict=True) if kept)
    if isinstance(part, _Steps):
        return _Steps(part.kind, groups, part.edges, part.values[:, keep])
    if not groups:
        return _Steps(part.kind, (), as_floats([0, math.inf]), jnp.zeros((1, 0)))
    return _Curve(part.kind, groups, part.jumps, part.function)


def _clip(values: Array, high: float) -> Array:
    # Not jnp.clip, which halves the gradient on a bound: optimal schedules sit there.
    return jnp.where(values > high, high, jnp.where(values < 0, 0.0, values))


def _spread(values: Array, given: Sequence[str], groups: Sequence[str]) -> Array:
    names = [match_name("group", name, groups) for name in given]
    if names == list(groups):
        return values
    placed = np.array([[name == group for group in groups] for name in names], dtype=bool)
    return jnp.sum(jnp.where(placed.reshape(-1, len(groups)), values[:, None], 0.0), axis=0)


def _by_kind(
    coverage: ByGroup | None, doses: ByGroup | None, catch_up: ByGroup | None, groups: ByGroup
) -> dict[str, ByGroup]:
    for kind, given in zip(KINDS, (coverage, doses, catch_up), strict=True):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"Give {kind} by group, as {kind}={{'female': {given}}}.")
    amounts = {"coverage": {**(coverage or {}), **groups}, "doses": doses, "catch_up": catch_up}
    return {kind: values for kind, values in amounts.items() if values}


def _check_amounts(kind: str, group: str, values: Any) -> None:
    if is_traced(values):
        return
    for value in np.ravel(values):
        if kind == "coverage" and not 0 <= value <= 1:
            hint = f" For {value:g}%, write {value / 100:g}." if 1 < value <= 100 else ""
            raise InputError(f"coverage.{group} is {value:g}, but must be from 0 to 1.{hint}")
        if not 0 <= value < math.inf:
            raise InputError(f"{kind}.{group} is {value:g}, but must be finite and at least 0.")
