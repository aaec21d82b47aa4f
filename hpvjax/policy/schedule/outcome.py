"""What a schedule achieves and uses in one model."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpvjax.core.account import PLANNED
from hpvjax.core.levers import Intervenable
from hpvjax.core.model import Model, Steady, Trajectory
from hpvjax.core.parameters import as_floats
from hpvjax.core.status import Status
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.series import crossing_time, present_value, safe_log
from hpvjax.policy.schedule.limits import Bill, Limit
from hpvjax.policy.schedule.room import Room, yearly_rises
from hpvjax.policy.schedule.terms import NET_COST, Terms, Variant
from hpvjax.runtime.programs import compiled
from hpvjax.solve.simulation import Simulation, with_late_mean

# An unreached target counts as this many years more for each e-fold still to go.
_YEARS_PER_FOLD = 50.0
# Just short of everyone, more of the choice that is served last still has a slope.
_NEARLY_ALL = 1 - 1e-5


class Outcome(NamedTuple):
    """What a schedule does in one model."""

    objective: Scalar
    excess: Float[Array, " conditions"]
    """The logarithm of each output over its target, where that is due. Met at 0 or below."""
    used: Float[Array, " limits"]
    """Shares of each limit."""


@compiled
def outcome_in(
    model: Model, start: Steady | None, terms: Terms, x: Vector, variant: Variant, key: PRNGKeyArray
) -> tuple[Outcome, Trajectory]:
    if terms.counting and isinstance(model, Intervenable):
        model = model.for_counting()
    added = terms.coverage(x, variant)
    coverage = added + variant.least
    programme, times = terms.base + terms.chosen(coverage), terms.run_times
    initial = start.state if start is not None and terms.from_zero else None
    path = programme.run(model, times, initial, terms.solver, key, start)
    counts, path = path.account, path._replace(final_state=None, account=None)

    def through(span: tuple[float, ...]) -> Simulation:
        if span == times:
            return Simulation.of(model, times, path)
        outputs = {name: values[: len(span)] for name, values in path.outputs.items()}
        return Simulation.of(model, span, Trajectory(outputs, None, path.status))

    run = through(terms.times)
    bill = functools.cache(lambda: programme.billed(model, times, counts))
    gaps = [safe_log(run.series(n)) - jnp.log(terms.levels[i]) for i, n in enumerate(terms.targets)]
    due = jnp.arange(len(terms.times)) >= variant.deadline
    excess = [
        jnp.where(due, gap, -1.0) if terms.holding else gap[variant.deadline][None] for gap in gaps
    ]
    if terms.minimise == "time":
        worst = functools.reduce(jnp.maximum, gaps)
        reached = crossing_time(as_floats(terms.times), jnp.exp(worst), 1.0)
        never = terms.times[-1] + _YEARS_PER_FOLD * jnp.min(worst)
        objective = jnp.where(jnp.min(worst) <= 0, reached, never)
        excess = [worst] if terms.reached_once else excess
    else:
        objective = _objective(terms, through(terms.times + terms.lifetimes), bill, variant)
    used = [
        _usage(terms, limit, run, bill, variant, coverage) / terms.allowed(limit)
        for limit in terms.limits
    ]
    if terms.room.periods:
        used.append(_shared(terms.room, added, variant.least))
    outcome = Outcome(
        jnp.where(path.status == Status.OK.value, objective, jnp.nan),
        *(jnp.concatenate([jnp.zeros(0), *parts]) for parts in (excess, used)),
    )
    return outcome, with_late_mean(path, times)


def _usage(
    terms: Terms, limit: Limit, run: Simulation, bill: Bill, variant: Variant, coverage: Array
) -> Float[Array, " constraints"]:
    """What a schedule uses of a limit: in all, or a year in each spell."""
    if limit.kind.counted is None:
        return _rises(terms, coverage)
    running, edges = limit.kind.counted(run, bill), terms.spells()
    by_spell = jnp.diff(running[edges]) * variant.active[terms.spell_periods()]
    if not limit.kind.yearly:
        return jnp.sum(by_spell)[None]
    return by_spell / as_floats(np.diff(np.array(terms.times)[edges]))


def _shared(room: Room, added: Array, least: Array) -> Float[Array, " rivalries"]:
    taken, kept = (jnp.sum(own[np.array(room.periods)] * room.shares, 1) for own in (added, least))
    return taken / (_NEARLY_ALL * jnp.maximum(room.shared - kept, 1e-6))


def _rises(terms: Terms, coverage: Float[Array, "periods columns"]) -> Vector:
    edges = jnp.asarray(terms.edges)
    ends = [edges[np.array([0, -1])]] * len(terms.groups) + [own.edges for own in terms.levers]
    spans, paced = jnp.stack(ends), [np.array(own) for own in terms.room.paced]
    own = [jnp.clip(edges, spans[some, 0].min(), spans[some, 1].max()) for some in paced]
    together = jnp.column_stack([coverage[:, some].sum(axis=1) for some in paced])
    rises = yearly_rises(jnp.column_stack(own), together, terms.room.dropped)
    # A choice may begin after the last decision, which is then what it rises to.
    last = terms.changing - 1
    return jnp.append(rises[:last], rises[last:].max(axis=0) if terms.levers else rises[last])


def _objective(terms: Terms, run: Simulation, bill: Bill, variant: Variant) -> Scalar:
    """`run` goes on through any lifetimes."""
    minimise, times = terms.minimise, run.times
    if callable(minimise):
        return as_floats(minimise(run))
    if minimise == NET_COST:
        harm = run.total(run._model.harms().effect, discount=terms.discount)
        spent = bill().spent()[: len(times)]
        return terms.worth * harm + present_value(times, spent, terms.discount)
    if minimise in ("doses", "cost"):
        # On a front, what is spent after this variant's own end does not count.
        last = jnp.asarray(terms.period_places())[jnp.sum(variant.active > 0)]
        spent = bill().spent(PLANNED) if minimise == "cost" else run.series("doses")
        return present_value(times, spent[jnp.minimum(np.arange(len(times)), last)], terms.discount)
    if run._layout.is_cumulative(minimise):
        return run.total(minimise, discount=terms.discount)
    return run.series(minimise)[len(terms.times) - 1]
