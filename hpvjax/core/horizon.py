"""Ending a plan at its horizon, while what happens anyway carries on."""

import dataclasses
import math

import equinox as eqx

from hpvjax.core.programme import Programme


class OnTop(Programme):
    """A schedule, after the parts that happen with or without it."""

    anyway: int = eqx.field(static=True, default=0)
    """How many those are."""


def ended(programme: Programme, at: float, *, sparing: int = 0) -> Programme:
    """With its changes, and all but its first `sparing` parts, over at the time `at`."""
    change = programme.change and dataclasses.replace(programme.change, stop=float(at))
    own = (part.between(-math.inf, at) for part in programme.parts[sparing:])
    return Programme((*programme.parts[:sparing], *own), change)
