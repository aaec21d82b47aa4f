"""Vaccination programmes: who is vaccinated, and when."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.changes import Change
from hpvjax.core.errors import InputError, NotSupportedError, match_name
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.limits import check_size
from hpvjax.core.parameters import as_floats, is_traced, listed_floats
from hpvjax.core.parts import Curve, Part, Periods, Steps, years_before_zero
from hpvjax.core.supply import Rationed, standing_uptake
from hpvjax.core.uptake import Amounts, Uptake, Vaccinable, capped
from hpvjax.numerics.precision import Numbers, Scalar

KINDS = ("coverage", "doses", "catch_up")
ByGroup = Mapping[str, Numbers]
_FAR = 1e6


class Programme(eqx.Module):
    """Vaccination over time, by group. A pytree, so gradients reach its values and edges.

    Amounts are `coverage` (a share of the yearly cohort; also the bare keywords), `doses`
    (people a year, while anyone is left) or `catch_up` (a yearly rate among those already in
    the population). Add programmes with `+`. `Programme()` vaccinates nobody. Times before 0
    are the past: every verb follows them first. A model with a calendar also takes calendar years.

    Wherever a programme is taken, so is a strategy: `(programme, {name: value})` also changes the
    model from the programme's start.

    Examples:
        >>> past = hpv.Programme.constant(female=0.5, start=-5, stop=0)
        >>> plan = past + hpv.Programme.piecewise([0, 10, 20], female=[0.9, 0.6])
        >>> plan.uptake(hpv.models.TwoSex(), 12.0).coverage.tolist()
        [0.6, 0.0]
    """

    parts: tuple[Part, ...] = ()
    change: Change | None = None

    @classmethod
    def constant(
        cls,
        *,
        coverage: ByGroup | None = None,
        doses: ByGroup | None = None,
        catch_up: ByGroup | None = None,
        start: ArrayLike = 0.0,
        stop: ArrayLike = math.inf,
        **groups: Numbers,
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
        edges: Numbers,
        *,
        coverage: ByGroup | None = None,
        doses: ByGroup | None = None,
        catch_up: ByGroup | None = None,
        **groups: Numbers,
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
        **groups: Numbers,
    ) -> "Programme":
        """Amounts that fall `by` so much `every` so many years, to zero or for `periods`."""
        amounts = _by_kind(coverage, doses, None, groups)
        if not is_traced((by, every)) and not (np.asarray(by) > 0 and np.asarray(every) > 0):
            raise InputError(f"by and every must be above 0, not {by} and {every}.")
        if any(as_floats(v).ndim for values in amounts.values() for v in values.values()):
            raise InputError("A declining programme starts from one number for each group.")
        for kind, values in amounts.items():
            for group, value in values.items():
                _check_amounts(kind, group, value)
        if periods is None:
            if is_traced((by, amounts)):
                raise InputError("Give periods= when the amounts are traced, to fix the shape.")
            first = max(
                (float(np.asarray(v)) for kind in amounts.values() for v in kind.values()),
                default=0,
            )
            periods = max(1, math.ceil(first / float(np.asarray(by))))
        check_size("periods", periods)
        index = jnp.arange(periods + 1, dtype=float)
        steps = {
            kind: {g: jnp.maximum(as_floats(v) - by * index[:-1], 0.0) for g, v in values.items()}
            for kind, values in amounts.items()
        }
        return cls._from_steps(every * index, steps)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Scalar], ByGroup],
        *,
        kind: str = "coverage",
        jumps: Numbers = (),
    ) -> "Programme":
        """Amounts from `function(t) -> {group: amount}`, written with `jax.numpy`.

        List the times at which it is discontinuous in `jumps`. Coverage is clipped to [0, 1].
        It applies from time 0, or from the first of `jumps` if that is earlier.
        """
        kind = match_name("kind", kind, KINDS)
        first = function(as_floats(0.0))
        if not isinstance(first, Mapping):
            raise InputError("The function must return amounts by group, as {'female': 0.3}.")
        for group, value in first.items():
            _check_amounts(kind, group, value)
        # A plain closure, because a static field must be hashable whatever `function` holds.
        times = listed_floats("jumps", jumps).reshape(-1)
        curve = Curve(kind, tuple(first), times, lambda t: function(t), years_before_zero(jumps))
        return cls((curve,))

    @classmethod
    def _from_steps(cls, edges: Any, amounts: Mapping[str, ByGroup]) -> "Programme":
        given, edges = edges, listed_floats("edges", edges)
        if edges.ndim != 1 or edges.size < 2:
            raise InputError("edges must list at least two times: a start and an end.")
        check_size("periods", edges.size - 1)
        if not is_traced(edges) and np.isneginf(np.asarray(edges)[0]):
            raise InputError("A programme must start at a finite time.")
        if not is_traced(edges) and not np.all(np.diff(np.asarray(edges)) > 0):
            raise InputError(f"A programme's times must increase, but are {edges.tolist()}.")
        parts, before = [], years_before_zero(given if is_traced(edges) else edges)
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
            values = as_floats(stack(columns, axis=1))
            parts.append(Steps(kind, tuple(by_group), edges, values, years_before=before))
        return cls(tuple(parts))

    def __add__(self, other: "Programme") -> "Programme":
        added = as_programme(other)
        if self.change is not None and added.change is not None:
            raise InputError("Both plans change the model. Give all the changes to one of them.")
        return Programme(self.parts + added.parts, self.change or added.change)

    def __radd__(self, other: Any) -> "Programme":
        return self if isinstance(other, int) and other == 0 else as_programme(other) + self

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        """Every time at which an amount may change abruptly, unsorted."""
        return jnp.concatenate([jnp.zeros(0), *(part.jumps for part in self.by_group)])

    @property
    def stepwise(self) -> bool:
        """Whether every amount is constant between jumps."""
        return all(isinstance(part, Periods) for part in self.parts)

    @property
    def levers(self) -> tuple[Lever, ...]:
        """The parts that are interventions."""
        return tuple(part for part in self.parts if isinstance(part, Lever))

    @property
    def by_group(self) -> tuple[Steps | Curve, ...]:
        """The other parts."""
        return tuple(part for part in self.parts if isinstance(part, Steps | Curve))

    def uptake(
        self,
        model: Vaccinable,
        t: ArrayLike,
        period_at: ArrayLike | None = None,
        passed: Bool[Array, " jumps"] | None = None,
    ) -> Uptake:
        """The vaccination of `model`'s groups at time `t`, without any interventions.

        A stepper passes the middle of its step as `period_at`, so that both ends of the step
        read the same period. `passed` says which `jumps` are behind, to order those that coincide.
        """
        amounts = self.amounts(model, t, period_at, passed)
        return Uptake(*amounts[:2]) if amounts.doses is None else amounts.among(model.cohorts(t))

    def amounts(
        self,
        model: Vaccinable,
        t: ArrayLike,
        period_at: ArrayLike | None = None,
        passed: Bool[Array, " jumps"] | None = None,
    ) -> Amounts:
        """As `uptake`, with any supply left as doses, for a model that knows who is left."""
        totals = {kind: jnp.zeros(len(model.groups)) for kind in KINDS}
        for part in self.by_group:
            own = None
            if passed is not None:
                own, passed = passed[: part.jumps.size], passed[part.jumps.size :]
            values = part.at(t, t if period_at is None else period_at, own)
            totals[part.kind] += _spread(values, part.groups, model.groups)
        kinds = {part.kind for part in self.parts}
        # Known while compiling, so that a model can skip what catch-up would need.
        no_catch_up = as_floats([0.0] * len(model.groups))
        return Amounts(
            capped(totals["coverage"], 1.0),
            capped(totals["catch_up"], math.inf) if "catch_up" in kinds else no_catch_up,
            capped(totals["doses"], math.inf) if "doses" in kinds else None,
        )

    def standing(self, model: Vaccinable) -> Uptake:
        """The vaccination that the programme settles on: its amounts in the far future."""
        check_takes(model, self.levers)
        if self.change is not None:
            raise NotSupportedError(
                "A strategy's changes have a date, and a long-run figure has none. Give the "
                "model those values, by model.replace or in [parameters]."
            )
        if self.levers:
            return self.with_parts(tuple(_as_groups(model, self.parts))).standing(model)
        if self.is_rationed(model):
            return standing_uptake(model, self.standing_amounts(model))
        return self.uptake(model, 0.0 if self.stepwise else _FAR, period_at=_FAR)

    def changed(self, model: Any) -> Any:
        """`model` with this strategy's changes."""
        return model if self.change is None else model.replace(**self.change.given)

    def in_the_long_run(self, model: Any) -> tuple[Any, Self]:
        """The changed model, and the plan alone."""
        return self.changed(model), dataclasses.replace(self, change=None)

    def standing_amounts(self, model: Vaccinable) -> Amounts:
        return self.amounts(model, _FAR)

    def is_rationed(self, model: Vaccinable) -> bool:
        """Whether a supply goes to a group that vaccination uses up."""
        supplied = (group for part in self.parts if part.kind == "doses" for group in part.groups)
        return isinstance(model, Rationed) and any(
            match_name("group", group, model.groups) in model.depleted_groups()
            for group in supplied
        )

    def fastest_catch_up(self) -> float:
        """A bound on the catch-up rates of the stepwise parts."""
        steps = [p for p in self.parts if isinstance(p, Steps) and p.kind == "catch_up"]
        return float(sum(np.asarray(part.values).max(initial=0) for part in steps))

    def periods_in_use(self) -> Float[np.ndarray, "periods 2"]:
        """The start and stop of every period in which a part may vaccinate anyone."""
        return np.concatenate([np.zeros((0, 2)), *(p.periods_in_use() for p in self.parts)])

    def with_parts(self, parts: tuple[Part, ...]) -> Self:
        return dataclasses.replace(self, parts=parts)

    def only(self, groups: Sequence[str]) -> "Programme":
        """This programme in `groups` alone, with its interventions."""
        kept = (part.only(_among(part, groups)) for part in self.by_group)
        return self.with_parts((*(part for part in kept if part.groups), *self.levers))

    def ending(self, groups: Sequence[str], at: float, *, catch_up: bool = False) -> "Programme":
        """Less the coverage and doses of `groups`, or else their catch-up, from the time `at`."""
        parts: list[Part] = []
        for part in self.by_group:
            ended = _among(part, groups) & ((part.kind == "catch_up") == catch_up)
            parts.append(part.only(~ended))
            if at > 0 or part.years_before or isinstance(part, Curve):
                parts.append(part.only(ended).between(-math.inf, at))
        return self.with_parts((*(part for part in parts if part.groups), *self.levers))


def as_programme(programme: Any) -> Programme:
    """A programme, from one, from nothing, from a result that holds one, or with its changes."""
    if type(programme) is tuple:
        if len(programme) != 2 or not isinstance(programme[1], Mapping):
            raise InputError("Give a strategy as a programme, or as (programme, changes).")
        changes = dict(programme[1])
        return as_programme(programme[0]) + Programme((), Change(changes) if changes else None)
    found = Programme() if programme is None else getattr(programme, "programme", programme)
    if not isinstance(found, Programme):
        raise InputError(f"Expected a Programme, as Programme.constant(female=0.3), not {found!r}.")
    return found


def check_takes(model: Any, levers: tuple[Lever, ...]) -> None:
    if levers and not isinstance(model, Intervenable):
        raise NotSupportedError(
            f"The {model.name} model takes no {levers[0].kind.replace('_', ' ')} by age. Use the "
            "lifecourse model, or vaccinate its groups with Programme.constant."
        )
    for lever in levers:
        model.check_lever(lever)


def _as_groups(model: Any, parts: Sequence[Part]) -> Iterator[Part]:
    """The parts that last, with each intervention as the group that gives just the same."""
    for part in parts:
        if not isinstance(part, Lever):
            yield part
        elif part.lasting and (group := model.as_group(part)):
            yield Steps("coverage", (group,), part.edges, part.values)
        elif part.lasting:
            raise NotSupportedError(
                "An intervention has an equilibrium and an R0 only if it gives one of the model's "
                "groups the model's own course. Simulate it."
            )


def _among(part: Part, groups: Sequence[str]) -> Bool[np.ndarray, " groups"]:
    wanted = {group.strip().lower() for group in groups}
    return np.array([name.strip().lower() in wanted for name in part.groups], dtype=bool)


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


def check_shares(name: str, shares: Any) -> None:
    for share in () if is_traced(shares) else np.ravel(shares):
        if not 0 <= share <= 1:
            hint = f" For {share:g}%, write {share / 100:g}." if 1 < share <= 100 else ""
            raise InputError(f"{name} is {share:g}, but must be from 0 to 1.{hint}")


def _check_amounts(kind: str, group: str, values: Any) -> None:
    if kind == "coverage":
        check_shares(f"coverage.{group}", values)
    for value in () if is_traced(values) else np.ravel(values):
        if not 0 <= value < math.inf:
            raise InputError(f"{kind}.{group} is {value:g}, but must be finite and at least 0.")
