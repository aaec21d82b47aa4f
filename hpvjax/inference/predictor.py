"""What a model predicts for each row of the observations."""

from collections import defaultdict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from hpvjax.core.calendar import time_of
from hpvjax.core.dated import Dated
from hpvjax.core.equations import Equations
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model, Outputs, Selection, Steady
from hpvjax.core.solver import Solver
from hpvjax.core.status import first_failure
from hpvjax.core.timeline import Timeline, calendar_year, dated
from hpvjax.inference.observations import Observations
from hpvjax.numerics.precision import by_precision
from hpvjax.numerics.rows import taken

_NO_EQUILIBRIUM = (
    "A model that changes before time 0 has no equilibrium, so rows with no year describe {:g}, "
    "before the programme's later doses. Give them a year."
)


class _Occasion(NamedTuple):
    """The rows seen under one programme (by index) at one time, or at its equilibrium."""

    programme: int | None
    time: float | None
    rows: tuple[int, ...]
    selections: tuple[Selection, ...]


class Predictor(eqx.Module):
    """Solves a model once for each programme in the data, and reads off every row."""

    programmes: tuple[Timeline, ...]
    initial: PyTree
    occasions: tuple[_Occasion, ...] = eqx.field(static=True)
    cautions: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        data: Observations,
        programme: Any = None,
        start_year: float | None = None,
        initial: PyTree = None,
    ) -> "Predictor":
        start_year = calendar_year(model, start_year)
        if (own_year := calendar_year(model)) not in (None, start_year):
            raise InputError(
                f"start_year is {start_year:g}, but the model's own is {own_year:g}. Keep one."
            )
        changing = isinstance(model, Equations) and model.timed
        moved = isinstance(model, Dated) and model.changes_before_zero()
        timelines: dict[int, Timeline] = {}
        used: dict[int, int] = {}
        cautions: dict[str, None] = {}
        grouped: dict[tuple[int | None, float | None], list[int]] = defaultdict(list)
        for i, row in enumerate(data.rows):
            own = programme if row.programme is None else row.programme
            # Undated rows describe today, in a model whose past has left its baseline behind.
            today = row.year is None and moved
            # A model with a calendar changes after time 0 even if nobody is vaccinated.
            later = row.year is not None and (own_year is not None or changing)
            if own is None and not (today or later or initial is not None):
                grouped[None, None].append(i)
                continue
            if row.year is None and changing:
                raise InputError(
                    f"The {model.name} model's equations change with time, so a programme has no "
                    "equilibrium to fit to. Give every row of the data a year."
                )
            time = (0.0 if today else None) if row.year is None else time_of(row.year, start_year)
            if id(own) not in timelines:
                timelines[id(own)] = Timeline.of(model, dated(model, own, start_year))
            timeline = timelines[id(own)]
            if today and np.any(timeline.periods_in_use() > 0):
                cautions[_NO_EQUILIBRIUM.format(start_year or 0)] = None
            if time is not None and initial is None:
                cautions |= dict.fromkeys(timeline.cautions(model))
                # Before the years that are followed, all is at the unvaccinated equilibrium.
                if time <= (-timeline.years_followed(model) if timeline.parts or moved else 0):
                    grouped[None, None].append(i)
                    continue
            elif time is not None and time < 0:
                raise InputError(f"The data's year {row.year:g} comes before the initial state.")
            grouped[used.setdefault(id(own), len(used)), time].append(i)
        occasions = tuple(
            _Occasion(index, time, tuple(rows), tuple(data.rows[i].selection for i in rows))
            for (index, time), rows in grouped.items()
        )
        return cls(tuple(timelines[own] for own in used), initial, occasions, tuple(cautions))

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
            r0 = 0.0 if steady.r0 is None else jnp.minimum(steady.r0, 1)
            trace = by_precision(1e-13, 1e-9) * r0
            parts.append(model.measure(steady.outputs, occasion.selections) + trace)
            order += occasion.rows
            statuses.append(steady.status)
        for index, programme in enumerate(self.programmes):
            timed = [o for o in self.occasions if o.programme == index and o.time is not None]
            if not timed:
                continue
            times = sorted({0.0, *(float(occasion.time or 0) for occasion in timed)})
            grid = tuple(times) if times[-1] > 0 else (*times, model.report_step)
            path = programme.run(model, grid, self.initial, solver, key)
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
        plans = [None if o.programme is None else self.programmes[o.programme] for o in occasions]
        uptakes = [model.no_uptake() if own is None else own.standing(model) for own in plans]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *uptakes)
        found = jax.vmap(lambda uptake: model.steady_state(uptake, key))(stacked)
        return [taken(i, found) for i in range(len(occasions))]


def _measure_each(model: Model, outputs: Outputs, places: np.ndarray, selections: Any) -> Array:
    at_times = {name: values[places] for name, values in outputs.items()}
    return jax.vmap(lambda now: model.measure(now, selections))(at_times)
