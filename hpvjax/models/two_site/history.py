"""Declaring a natural history as a list of transitions, and the matrices that follow from it."""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.errors import InputError
from hpvjax.models.declaring import Watched

SITES = ("penile", "anal")
EXPOSURES = ((True, False), (False, True), (True, True))
"""The sites that each of the three hazards reaches: penile only, anal only, both."""


class Transition(NamedTuple):
    """A move between states, at a yearly rate.

    A state is two letters, the penile site first. `*` stands for any letter in `source`, and for
    that same letter in `target`. `rate` is a parameter's name, a number, or a function of the
    model's scalar parameters.
    """

    source: str
    target: str
    rate: str | float | Callable[[Any], Any]

    def applied(self, state: str) -> str | None:
        """Where this takes `state`, if it applies there."""
        if any(want not in ("*", has) for want, has in zip(self.source, state, strict=True)):
            return None
        return "".join(has if to == "*" else to for to, has in zip(self.target, state, strict=True))

    def value(self, model: Any) -> Any:
        if isinstance(self.rate, str):
            return getattr(model, self.rate)
        return self.rate(model) if callable(self.rate) else self.rate


@dataclasses.dataclass(frozen=True)
class NaturalHistory:
    """What happens after infection. Men start in `SS`, and infection turns a site's `S` into `I`.

    Attributes:
        name: What results call it.
        transitions: Every other move. The states are those that can be reached from `SS`.
        infectious: The letters at which a site tests positive and transmits.
    """

    name: str
    transitions: Sequence[Transition]
    infectious: str = "I"

    def __post_init__(self) -> None:
        try:
            moves = tuple(Transition(*move) for move in self.transitions)
        except TypeError:
            raise InputError(
                f"Each transition of {self.name} must be (source, target, rate), "
                "as ('I*', 'S*', 'clearance_penile')."
            ) from None
        object.__setattr__(self, "transitions", moves)
        for move in moves:
            self._check(move)
        for move in moves:
            if not any(move.applied(state) for state in self.states):
                raise InputError(
                    f"{self.name} has a transition from {move.source}, which nothing leads to. "
                    f"Its states are {', '.join(self.states)}."
                )
        if "S" in self.infectious or not set(self.infectious) & set("".join(self.states)):
            raise InputError(
                f"infectious is '{self.infectious}', but must list letters of {self.name}'s states "
                "other than S."
            )

    def _check(self, move: Transition) -> None:
        where = f"{self.name}'s transition {move.source} to {move.target}"
        if not all(re.fullmatch(r"[A-Z*]{2}", str(state)) for state in move[:2]):
            raise InputError(f"In {where}, write each state as two capitals or *, penile first.")
        if move.applied("SS"):
            raise InputError(f"{where} would move men who have never been infected.")
        fixed = isinstance(move.rate, numbers.Real) and 0 <= float(move.rate) < math.inf
        if not (fixed or isinstance(move.rate, str) or callable(move.rate)):
            raise InputError(
                f"The rate of {where} is {move.rate!r}, but must be a parameter's name, "
                "a number of at least 0, or a function of the model."
            )

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        # Without a function's address, so that the text is the same in every process.
        moves = [
            (*move[:2], ... if callable(move.rate) else move.rate) for move in self.transitions
        ]
        return f"NaturalHistory({self.name!r}, {moves}, infectious={self.infectious!r})"

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        """Every state, `SS` first."""
        found = ["SS"]
        for state in found:
            after = [_infected(state, exposure) for exposure in EXPOSURES]
            after += [move.applied(state) or state for move in self.transitions]
            found.extend(new for new in dict.fromkeys(after) if new not in found)
        return tuple(found)

    @functools.cached_property
    def positive(self) -> Float[np.ndarray, "3 states"]:
        """Whether each state is infectious at the penile site, the anal site, and both."""
        penile, anal = np.array([[at in self.infectious for at in s] for s in self.states]).T
        return np.array([penile, anal, penile & anal], dtype=float)

    @functools.cached_property
    def infection(self) -> Float[np.ndarray, "3 states states"]:
        """How each of the three hazards moves men, from columns to rows."""
        return np.array([self._flow([_infected(s, e) for s in self.states]) for e in EXPOSURES])

    @functools.cached_property
    def hit(self) -> Float[np.ndarray, "3 states"]:
        """How many sites each hazard newly infects in each state."""
        susceptible = np.array([[at == "S" for at in state] for state in self.states], dtype=float)
        return np.array(EXPOSURES) @ susceptible.T

    @functools.cached_property
    def parameters(self) -> frozenset[str]:
        """The names that the rates read from the model."""
        reader = Watched(lambda _: 0.5)
        for move in self.transitions:
            move.value(reader)
        return frozenset(reader.names_read)

    def indicator(self, state: str) -> Float[np.ndarray, " states"]:
        return np.eye(len(self.states))[self.states.index(state)]

    def generator(self, model: Any) -> Float[Array, "states states"]:
        """The rates between states apart from infection, from columns to rows."""
        flows = [self._flow([m.applied(s) or s for s in self.states]) for m in self.transitions]
        rates = jnp.array([move.value(model) for move in self.transitions], dtype=float)
        shape = len(flows), len(self.states), len(self.states)
        return jnp.tensordot(rates, np.reshape(flows, shape), axes=1, precision="highest")

    def _flow(self, targets: Sequence[str]) -> np.ndarray:
        """The matrix that takes each state to its target at a rate of 1."""
        return np.transpose([self.indicator(target) for target in targets]) - np.eye(len(targets))


def _infected(state: str, exposure: tuple[bool, bool]) -> str:
    return "".join(
        "I" if hit and at == "S" else at for at, hit in zip(state, exposure, strict=True)
    )
