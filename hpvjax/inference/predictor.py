"""What a model predicts for each row of the observations."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from hpvjax.core.errors import InputError
from hpvjax.core.limits import LIMITS
from hpvjax.core.model import Model, Outputs, Selection, Steady
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver, by_precision
from hpvjax.core.status import first_failure
from hpvjax.inference.observations import Observations

# Years from this on are read as calendar years, not as years into a programme.
_CALENDAR = 1500


class _Occasion(NamedTuple):
    """The rows seen under one programme (by index) at one time, or at its equilibrium."""

    programme: int | None
    time: float | None
    rows: tuple[int, ...]
    selections: tuple[Selection, ...]


class Predictor(eqx.Module):
    """Solves a model once for each programme in the data, and reads off every row."""

    programmes: tuple[Programme, ...]
    initial: PyTree
    occasions: tuple[_Occasion, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        data: Observations,
        programme: Programme | None = None,
        start_year: float | None = None,
        initial: PyTree = None,
    ) -> "Predictor":
        if programme is None and initial is not None:
            programme = Programme()
        programmes: dict[int, Programme] = {}
        grouped: dict[tuple[int | None, float | None], list[int]] = {}
        for i, row in enumerate(data.rows):
            own = programme if row.programme is None else row.programme
            time = None if own is None else _time(row.year, start_year)
            if own is None or (time is not None and time <= 0 and initial is None):
                grouped.setdefault((None, None), []).append(i)
                continue
            if time is not None and time < 0:
                raise InputError(f"The data's year {row.year:g} comes before the initial state.")
            programmes.setdefault(id(own), own)
            grouped.setdefault((list(programmes).index(id(own)), time), []).append(i)
        occasions = tuple(
            _Occasion(index, time, tuple(rows), tuple(data.rows[i].selection for i in rows))
            for (index, time), rows in grouped.items()
        )
        return cls(tuple(programmes.values()), initial, occasions)

    @property
    def timed(self) -> bool:
        """Whether any row needs a simulation."""
        return any(occasion.time is not None for occasion in self.occasions)

    def __call__(
        self, model: Model, key: PRNGKeyArray, solver: Solver
    ) -> tuple[Float[Array, " rows"], Int[Array, ""]]:
        parts, statuses, order = [], [], list[int]()
        settled = [occasion for occasion in self.occasions if occasion.time is None]
        for occasion, steady in zip(settled, self._steady_states(model, settled, key), strict=True):
            # Where infection cannot persist every prediction is 0, and flat. This trace of R0
            # gives the fit a slope back to the endemic region.
            trace = (
                0.0 if steady.r0 is None else by_precision(1e-13, 1e-9) * jnp.minimum(steady.r0, 1)
            )
            parts.append(model.measure(steady.outputs, occasion.selections) + trace)
            order += occasion.rows
            statuses.append(steady.status)
        for index, programme in enumerate(self.programmes):
            timed = [o for o in self.occasions if o.programme == index and o.time is not None]
            if not timed:
                continue
            times = sorted({0.0, *(float(occasion.time or 0) for occasion in timed)})
            grid = tuple(times) if len(times) > 1 else (0.0, model.report_step)
            path = model.trajectory(programme, grid, self.initial, solver, key)
            statuses.append(path.status)
            alike: dict[tuple[Selection, ...], list[_Occasion]] = {}
            for occasion in timed:
                alike.setdefault(occasion.selections, []).append(occasion)
            for selections, occasions in alike.items():
                places = np.array([times.index(occasion.time or 0) for occasion in occasions])
                parts.append(_measure_each(model, path.outputs, places, selections).ravel())
                order += [row for occasion in occasions for row in occasion.rows]
        return jnp.concatenate(parts)[np.argsort(order)], first_failure(*statuses)

    def _steady_states(
        self, model: Model, occasions: list[_Occasion], key: PRNGKeyArray
    ) -> list[Steady]:
        if all(occasion.programme is None for occasion in occasions):
            return [model.baseline(key) for _ in occasions]
        uptakes = [
            model.no_uptake()
            if o.programme is None
            else self.programmes[o.programme].standing(model)
            for o in occasions
        ]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *uptakes)
        found = jax.vmap(lambda uptake: model.steady_state(uptake, key))(stacked)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], found) for i in range(len(occasions))]


def _measure_each(model: Model, outputs: Outputs, places: np.ndarray, selections: Any) -> Array:
    at_times = {name: values[places] for name, values in outputs.items()}
    return jax.vmap(lambda now: model.measure(now, selections))(at_times)


def _time(year: float | None, start_year: float | None) -> float | None:
    if year is None:
        return None
    if start_year is None and year >= _CALENDAR:
        raise InputError(
            f"The data have calendar years, such as {year:g}. Give start_year: the year in "
            "which the programme's time 0 falls."
        )
    if (time := year - (start_year or 0)) > LIMITS["years"]:
        raise InputError(f"The data's year {year:g} is {time:g} years after the start. Check it.")
    return time
