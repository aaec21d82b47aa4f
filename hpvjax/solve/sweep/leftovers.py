"""Whether any set in a sweep asks for doses or coverage that cannot be given."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.coverage import check_not_overbooked
from hpvjax.core.ensemble import Single
from hpvjax.core.levers import Intervenable
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.programme import Programme
from hpvjax.core.shortfall import may_fall_short
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline, calendar_year
from hpvjax.runtime.programs import compiled
from hpvjax.solve.equilibrium import equilibrium
from hpvjax.solve.figures import apply_inputs, input_spec
from hpvjax.solve.members import Key, as_key
from hpvjax.solve.simulate import report_times, run

_SAMPLED = 1000


def leftover_cautions(
    model: Model,
    programme: Programme,
    columns: Mapping[str, np.ndarray],
    years: float | None,
    key: Key,
) -> list[str]:
    """About the sets that ask for most, among a sample and each column's extremes."""
    supplied = may_fall_short(programme) or any(n.lower().startswith("doses.") for n in columns)
    if not supplied and not isinstance(model, Intervenable):
        return []
    size = len(next(iter(columns.values())))
    picks = [np.linspace(0, size - 1, _SAMPLED).astype(int)]
    for column in (np.nan_to_num(c) for c in columns.values() if c.ndim == 1):
        picks.append(np.array([column.argmin(), column.argmax()]))
    rows = np.concatenate(picks)
    values = {name: np.asarray(column[rows]) for name, column in columns.items()}
    allowed = [input_spec(model, n).allows(v).reshape(len(v), -1).all(1) for n, v in values.items()]
    if not np.any(kept := np.all(allowed, axis=0)):
        return []
    rows, values = rows[kept], {name: own[kept] for name, own in values.items()}
    found = _undelivered(model, programme, values)
    found += _shortfalls(model, programme, values, years, key) if supplied else []
    return [f"In set {rows[place]}, and maybe others: {caution}" for place, caution in found]


def _undelivered(
    model: Model, programme: Programme, values: Mapping[str, np.ndarray]
) -> list[tuple[int, str]]:
    """Of the first set found that cannot be given what the unvaried model can."""
    if not isinstance(model, Intervenable):
        return []
    amounts = [own for name, own in values.items() if "." in name]
    most = [int(np.argmax(own)) for own in [sum(amounts), *amounts] if amounts]
    known = model.undelivered(programme)
    for place in dict.fromkeys([*model.extremes(values)[:1], *most]):
        member: Any
        member, own = apply_inputs(model, programme, {n: v[place] for n, v in values.items()})
        check_not_overbooked(member, own, calendar_year(member))
        if new := [caution for caution in member.undelivered(own) if caution not in known]:
            return [(place, caution) for caution in new]
    return []


def _shortfalls(
    model: Model,
    programme: Programme,
    values: dict[str, np.ndarray],
    years: float | None,
    key: Key,
) -> list[tuple[int, str]]:
    times = np.append(programme.periods_in_use()[:, 0].clip(0), [0, 1e6])
    asked = np.asarray(_most_asked(model, programme, jax.tree.map(as_floats, values), times))
    if not np.any(asked):
        return []
    worst = int(np.argmax(asked))
    member, own = apply_inputs(model, programme, {name: v[worst] for name, v in values.items()})
    if asked[worst] <= 1 and not own.is_rationed(member):
        return []
    if years is None:
        found = equilibrium(member, own, key=key)._shortfalls()
    else:
        grid = report_times(member, years)
        found = run(
            Single.of(member), Timeline.of(member, own), None, as_key(key), grid, Solver()
        )._shortfalls()
    return [(worst, caution) for caution in found]


@compiled
def _most_asked(
    model: Model, programme: Programme, values: dict[str, Array], times: Array
) -> Float[Array, " sets"]:
    """The highest share of any group that each set asks for."""

    def one(values: dict[str, Array], t: Array) -> Array:
        member, own = apply_inputs(model, programme, values)
        amounts = own.amounts(member, t)
        return jnp.max(amounts.coverage + amounts.supply / member.cohorts())

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(values, times).max(axis=1)
