"""Doses that a programme supplies and nobody is left to have."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.dated import Dated
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.core.rounds import amounts_by_step
from hpvjax.core.uptake import Amounts
from hpvjax.core.wording import number

# The share of a supply that rounding may lose, and that sampling a function of time may.
_NEGLIGIBLE, _NEGLIGIBLE_FOR_CURVES = 1e-3, 0.02
_MOST_SPELLS = 2000


class Shortfall(NamedTuple):
    """What a programme asked for and did not get, by group."""

    supplied: Float[Array, "*members groups"]
    unused: Float[Array, "*members groups"]

    def cautions(self, groups: Sequence[str], *, yearly: bool = False) -> list[str]:
        supplied, unused = (np.asarray(part).reshape(-1, len(groups)) for part in self)
        short = unused > 0
        found, unit = [], "doses a year" if yearly else "doses"
        for index, group in enumerate(groups):
            if (rows := short[:, index]).any():
                among = f", in {rows.sum():,} of {rows.size:,} members" * (rows.size > 1)
                found.append(
                    f"{number(unused[rows, index].mean())} of the "
                    f"{number(supplied[rows, index].mean())} {unit} supplied to {group} cannot be "
                    f"used, as too few are left to vaccinate{among}. They are not counted as "
                    "given, nor costed."
                )
        return found


def may_fall_short(programme: Programme) -> bool:
    """Whether there is a supply."""
    return any(part.kind == "doses" for part in programme.parts)


def shortfall_in_run(
    model: Model, programme: Programme, times: Sequence[float], doses: Float[Array, "times groups"]
) -> Shortfall | None:
    """From the running total of a run's `group_doses`."""
    if not may_fall_short(programme):
        return None
    programme, doses = jax.lax.stop_gradient((programme, doses))
    places = _between_steps(model, times)
    edges = np.asarray(times)[places]
    sampled = () if programme.stepwise else np.arange(0, edges[-1], 0.125)
    amounts, lengths = amounts_by_step(model, programme, edges, sampled), np.diff(edges)[:, None]
    rates = amounts.supply, _unused(amounts, jnp.diff(doses[places], axis=0) / lengths)
    return _shortfall(programme, *(jnp.sum(lengths * rate, axis=0) for rate in rates))


def standing_shortfall(
    model: Model, programme: Programme, doses: Float[Array, " groups"]
) -> Shortfall | None:
    """From the yearly `doses` of a steady state."""
    if not may_fall_short(programme):
        return None
    programme, doses = jax.lax.stop_gradient((programme, doses))
    amounts = programme.standing_amounts(model)
    return _shortfall(programme, amounts.supply, _unused(amounts, doses))


def _shortfall(programme: Programme, supplied: Array, unused: Array) -> Shortfall:
    negligible = _NEGLIGIBLE if programme.stepwise else _NEGLIGIBLE_FOR_CURVES
    return Shortfall(supplied, jnp.where(unused > negligible * supplied, unused, 0.0))


def _unused(amounts: Amounts, delivered: Array) -> Array:
    # Where any supply is left everyone was reached, and `coverage` of them without it.
    return jnp.maximum(amounts.supply - (1 - amounts.coverage) * delivered, 0.0)


def _between_steps(model: Model, times: Sequence[float]) -> np.ndarray:
    """Which of `times` to compare at. Within one of its steps a model spreads doses evenly."""
    start = model.step_start if isinstance(model, Dated) else np.floor
    inner = range(1, len(times) - 1, max(len(times) // _MOST_SPELLS, 1))
    return np.array([0, *(i for i in inner if abs(start(times[i]) - times[i]) < 1e-9), -1])
