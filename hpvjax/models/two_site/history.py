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


class Infections(NamedTuple):
    """Every move that infection can cause."""

    sources: Float[np.ndarray, "moves states"]
    """The state that each move leaves."""
    changes: Float[np.ndarray, "states moves"]
    """-1 at each move's source, and 1 at its target."""
    causes: Float[np.ndarray, "moves 3"]
    """Which of the three exposures cause each move."""
    sites: Float[np.ndarray, " moves"]
    """How many sites each move infects."""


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
    def infections(self) -> Infections:
        moves: dict[tuple[str, str], np.ndarray] = {}
        for state in self.states:
            for kind, exposure in enumerate(EXPOSURES):
                if (target := _infected(state, exposure)) != state:
                    moves.setdefault((state, target), np.zeros(3))[kind] = 1
        sources = np.array([self.indicator(source) for source, _ in moves])
        targets = np.array([self.indicator(target) for _, target in moves])
        sites = np.array([source.count("S") - target.count("S") for source, target in moves], float)
        return Infections(sources, (targets - sources).T, np.array(list(moves.values())), sites)

    @functools.cached_property
    def parameters(self) -> frozenset[str]:
        """The names that the rates read from the model."""
        reader = _Reader()
        for move in self.transitions:
            move.value(reader)
        return frozenset(reader.names)

    def indicator(self, state: str) -> Float[np.ndarray, " states"]:
        return np.eye(len(self.states))[self.states.index(state)]

    def generator(self, model: Any) -> Float[Array, "states states"]:
        """The rates between states apart from infection, from columns to rows."""
        flows = np.zeros((len(self.transitions), len(self.states), len(self.states)))
        for flow, move in zip(flows, self.transitions, strict=True):
            for column, state in enumerate(self.states):
                flow[:, column] = self.indicator(move.applied(state) or state)
                flow[column, column] -= 1
        rates = jnp.array([move.value(model) for move in self.transitions], dtype=float)
        return jnp.tensordot(rates, flows, axes=1, precision="highest")


class _Reader:
    """Stands in for a model, and notes which parameters are read."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def __getattr__(self, name: str) -> float:
        self.names.add(name)
        return 0.5


def _infected(state: str, exposure: tuple[bool, bool]) -> str:
    return "".join(
        "I" if hit and at == "S" else at for at, hit in zip(state, exposure, strict=True)
    )
