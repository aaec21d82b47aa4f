"""Simulating a model under a programme."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.dated import Dated
from hpvjax.core.ensemble import Batch, Ensemble, as_ensemble
from hpvjax.core.errors import InputError, warn
from hpvjax.core.horizon import OnTop, ended
from hpvjax.core.levers import Intervenable, group_doses
from hpvjax.core.limits import check_size, check_steps
from hpvjax.core.model import Model, Outputs, Steady, Trajectory
from hpvjax.core.outputs import Layout
from hpvjax.core.parameters import is_traced, listed_floats
from hpvjax.core.prices import AnyCost, PriceList
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.result import Result
from hpvjax.core.shortfall import Shortfall, shortfall_in_run
from hpvjax.core.solver import Solver
from hpvjax.core.status import is_ok
from hpvjax.core.timeline import Timeline, dated
from hpvjax.numerics.series import crossing_time, late_weights, present_value
from hpvjax.runtime.mapping import Each
from hpvjax.runtime.programs import compiled, roughly_compiled
from hpvjax.runtime.resources import memory
from hpvjax.solve.members import (
    Key,
    as_arrays,
    as_key,
    cautions_for,
    for_life,
    member_weights,
    origins,
    over_members,
    spread,
)
from hpvjax.solve.pricing import check_prices

Banded = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]
ByLabel = dict[str, Float[Array, "*members"]]


class Simulation(Result):
    """Outputs over time. For an ensemble, every array gains a first axis of members.

    Totals, means and `time_to` are the same whichever times are reported.

    Attributes:
        outputs: Every output by name, with axes of time and then its own. `doses`,
            `infections` and other cumulative outputs are running totals.
        errors: Monte Carlo standard errors under the same names, for a stochastic model.
        final_state: The state at the end, to pass as another run's `initial`.
        status: A `Status` for each member.
        weights: The members' weights, for an ensemble.

    Examples:
        >>> run = hpv.simulate(hpv.models.TwoSex(), hpv.Programme.constant(female=0.3), years=10)
        >>> run.series("prevalence.male").shape, round(float(run.doses))
        ((41,), 1022994)
    """

    outputs: Outputs
    errors: Outputs | None
    final_state: PyTree
    status: Int[Array, "*members"]
    weights: Float[Array, " members"] | None
    _late_mean: Float[Array, "*members strata"]
    _model: Model
    _times: tuple[float, ...] = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)
    _shortfall: Shortfall | None = None
    _notes: tuple[str, ...] = eqx.field(static=True, default=())
    _usual: "Simulation | None" = None
    """The same run at the model's usual spacing, where other times are reported."""
    _spent: Float[Array, "*members times"] | None = None
    """All the money so far, at the usual spacing, if the run was priced."""

    @classmethod
    def of(
        cls,
        model: Model,
        times: tuple[float, ...],
        path: Trajectory,
        weights: Array | None = None,
        shortfall: Shortfall | None = None,
        notes: tuple[str, ...] = (),
    ) -> "Simulation":
        late = with_late_mean(path, times).mean_prevalence
        assert late is not None
        return cls(
            path.outputs,
            path.errors,
            path.final_state,
            path.status,
            weights,
            late,
            model,
            times,
            Layout.of(model),
            shortfall,
            notes,
        )

    @property
    def times(self) -> np.ndarray:
        """The reported times, in years."""
        return np.asarray(self._times)

    @property
    def ok(self) -> Bool[Array, "*members"]:
        """Whether each member can be trusted."""
        return is_ok(self.status)

    @property
    def prevalence(self) -> dict[str, Float[Array, "*members times"]]:
        """Prevalence over time, by stratum."""
        return self._layout.by_label("stratum", self.outputs["prevalence"])

    @property
    def final_prevalence(self) -> ByLabel:
        """Prevalence at the end, by stratum."""
        return self._layout.by_label("stratum", self.outputs["prevalence"][..., -1, :])

    @property
    def mean_prevalence(self) -> ByLabel:
        """Prevalence averaged over the second half of the run, by stratum."""
        return self._layout.by_label("stratum", self._late_mean)

    @property
    def doses(self) -> Float[Array, "*members"]:
        """People vaccinated over the whole run."""
        return self.total("doses")

    def series(self, output: str = "prevalence") -> Float[Array, "*members times"]:
        """One output over time, such as `"prevalence.female"` or `"infections"`."""
        return self._layout.pick(self.outputs, output)

    def total(self, output: str, *, discount: ArrayLike = 0.0) -> Float[Array, "*members"]:
        """A cumulative output over the whole run, discounted at a yearly rate."""
        if not self._layout.is_cumulative(output):
            totals = ", ".join(name for name, own in self._layout.outputs if own.cumulative)
            raise InputError(
                f"{output} does not add up over time, so it has no total. Use series for its "
                f"values, or choose from: {totals}."
            )
        run = self._usual or self
        return run._present(run.series(output), discount)

    def cost(self, *, discount: ArrayLike = 0.0) -> Float[Array, "*members"]:
        """The cost of the plan and of care, as an appraisal counts it. Differentiable."""
        if self._spent is None:
            raise InputError("This run has no prices. Give simulate cost=hpv.Cost(price=...).")
        return (self._usual or self)._present(self._spent, discount)

    def net_benefit(
        self,
        comparator: "Simulation",
        willingness_to_pay: ArrayLike,
        *,
        effect: str | None = None,
        discount: ArrayLike = 0.03,
    ) -> Float[Array, "*members"]:
        """The worth of what is averted against another run, less the extra cost. Differentiable.

        `effect` and `discount` are those of `cost_effectiveness`, and have its defaults.
        """
        if not isinstance(comparator, Simulation) or comparator._times[-1] != self._times[-1]:
            raise InputError("The comparator must be a simulation of the same years and lifetime.")
        effect = effect or self._model.harms().effect
        worth = listed_floats("willingness_to_pay", willingness_to_pay)
        averted = comparator.total(effect, discount=discount) - self.total(
            effect, discount=discount
        )
        return worth * averted - (self.cost(discount=discount) - comparator.cost(discount=discount))

    def _present(self, running: Array, discount: ArrayLike) -> Float[Array, "*members"]:
        if not is_traced(discount) and not np.all(np.abs(discount) <= 1):
            raise InputError(f"discount is {discount}, but must be a share. For 3%, write 0.03.")
        return present_value(self.times, running, discount)

    def time_to(self, threshold: ArrayLike, output: str = "prevalence") -> Float[Array, "*members"]:
        """Years until `output` first falls to `threshold`; `inf` if it does not. Differentiable."""
        self._layout.check_can_fall(output)
        run = self._usual or self
        return crossing_times(run.times, run.series(output), threshold)

    def central(self, values: ArrayLike, errors: ArrayLike | None = None) -> Banded:
        """The mean and 95% band: over members, or else from Monte Carlo `errors`.

        Raises:
            InputError: If a member failed, as the rest do not stand for the whole.
        """
        depth = max(np.ndim(self.status), 1)
        weights = member_weights(self.weights, self.status)
        if weights is not None:
            return spread(np.reshape(values, (-1, *np.shape(values)[depth:])), weights)
        mean = np.asarray(values)
        if errors is None:
            return mean, None, None
        return mean, mean - 1.96 * np.asarray(errors), mean + 1.96 * np.asarray(errors)

    def band(self, output: str) -> Banded:
        """One output's mean over time with its 95% band, which is `None` if there is none."""
        name, index = self._layout.locate(output)
        errors = self._errors(name)
        # Errors of a sum are unknown, as its terms are correlated.
        summed = index is None and bool(self._layout.output(name).axes)
        error = None if errors is None or summed else self._layout.pick({name: errors}, output)
        return self.central(
            self._layout.pick({name: np.asarray(self.outputs[name])}, output), error
        )

    def _shortfalls(self) -> list[str]:
        groups = self._layout.labels("group")
        return [] if self._shortfall is None else self._shortfall.cautions(groups)

    def _errors(self, name: str) -> Array | None:
        return (self.errors or {}).get(name)


@roughly_compiled
def crossing_times(times: Array, values: Array, threshold: ArrayLike) -> Array:
    crossing: Callable[[Array], Array] = jnp.vectorize(
        lambda path: crossing_time(times, path, threshold), signature="(t)->()"
    )
    return crossing(values)


def simulate(
    model: Model | Ensemble,
    programme: Programme | None = None,
    *,
    years: float | None = None,
    times: Sequence[float] | None = None,
    initial: PyTree | None = None,
    solver: Solver | None = None,
    replicates: int | None = None,
    cost: AnyCost | None = None,
    lifetime: bool = False,
    anyway: Programme | None = None,
    key: Key = 0,
) -> Simulation:
    """Run a model forward. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: Who is vaccinated; nobody by default. Any part before time 0 is run first.
            `(programme, changes)` also changes the model from the programme's start.
        years: How long to run, reporting at the model's usual spacing.
        times: The times to report at, instead of `years`. Time 0 is always reported.
        initial: The state at time 0, in place of the one that the programme's past leads to
            from the unvaccinated endemic state. From a `final_state`, the calendar carries on.
        solver: Solver options.
        replicates: How many runs of a stochastic model to average.
        cost: The price of vaccination, for outputs in money and the result's `cost`.
        lifetime: End `programme` after `years`, and count harms and costs over the whole lives
            of the cohorts that it could reach, as an appraisal does. The run lasts as long.
        anyway: What happens with or without `programme`, and so is not ended by `lifetime`.
        key: A JAX key or a seed. Only stochastic models use it.

    Returns:
        Every output over time. A member that fails has a `Status` and a caution, and no mean
        over the members is then given.

    Raises:
        InputError: For an unknown group, times that do not rise, or a run too large for memory.
        NotSupportedError: For `lifetime` in a model that does not follow cohorts.

    Examples:
        >>> run = hpv.simulate(hpv.models.TwoSex(), hpv.Programme.constant(female=0.3), years=10)
        >>> round(float(run.final_prevalence["female"]), 4)
        0.0401
    """
    members = as_ensemble(model, replicates)
    grid = report_times(members.model, years, times)
    spared = given.anyway if isinstance(given := as_programme(programme), OnTop) else 0
    if spared and anyway is not None:
        raise InputError("This schedule already holds what happens anyway. Leave out anyway.")
    if lifetime:
        if years is None or initial is not None:
            raise InputError("lifetime needs years, the plan's length, and no times or initial.")
        members, end = for_life(members, years)
        grid = report_times(members.model, end)
        programme = ended(dated(members.model, given), years, sparing=spared)
    if anyway is not None:
        programme = dated(members.model, anyway) + dated(members.model, programme)
    if isinstance(initial, list):
        initial = listed_floats("initial", initial)
    solver = solver or Solver()
    check_fits(members, grid, solver)
    if initial is not None and isinstance(members.model, Dated):
        batches = tuple(Batch(own.model.resumed(initial), own.values) for own in members.batches)  # type: ignore[attr-defined]
        members = dataclasses.replace(members, batches=batches)
    timeline = Timeline.of(members.model, programme)
    if cost is not None:
        check_prices(PriceList.of(members.model, cost), members, [timeline])
        timeline = timeline.at_prices(members.model, cost)
    result = run(members, timeline, initial, as_key(key), grid, solver)
    if not is_traced(result):
        for caution in (*result._notes, *result._shortfalls()):
            warn(caution)
    return result


def run(
    members: Ensemble,
    timeline: Timeline,
    initial: PyTree | None,
    key: PRNGKeyArray,
    times: tuple[float, ...],
    solver: Solver,
) -> Simulation:
    """`simulate` once its arguments are checked."""
    notes, model = tuple(cautions_for(members, timeline)), timeline.in_force(members.model, times)
    start = origins(members, solver, key) if initial is None else None
    initial = Each(initial) if _one_for_each(members, initial, key) else initial
    # States of different structures cannot be stacked.
    form = {"times": times, "solver": solver, "with_state": len(members.batches) == 1}
    usual = report_times(members.model, times[-1])
    found = over_members(_follow, members, timeline, initial, start, key, usual=usual, **form)
    path, reported, shortfall, spent = as_arrays(found)
    result = Simulation.of(model, usual, path, members.member_weights, shortfall, notes)
    result = dataclasses.replace(result, _spent=spent)
    if reported is None:
        return result
    return dataclasses.replace(
        result, outputs=reported.outputs, errors=reported.errors, _times=times, _usual=result
    )


@compiled
def _follow(
    model: Model,
    timeline: Timeline,
    initial: PyTree | None,
    origin: Steady | None,
    key: PRNGKeyArray,
    *,
    times: tuple[float, ...],
    usual: tuple[float, ...],
    solver: Solver,
    with_state: bool,
) -> tuple[Trajectory, Trajectory | None, Shortfall | None, Array | None]:
    """One run, read at the `usual` times for its figures, and at `times` if they differ."""
    grid = tuple(np.union1d(times, usual).tolist())
    whole = timeline.run(model, grid, initial, solver, key, origin)
    spent = None
    if timeline.prices is not None or isinstance(model, Intervenable):
        spent = timeline.billed(model, grid, whole.account).spent()[np.searchsorted(grid, usual)]
    model = timeline.in_force(model, grid)

    def read_at(wanted: tuple[float, ...]) -> Trajectory:
        rows = slice(None) if wanted == grid else np.searchsorted(grid, wanted)
        outputs, errors = (
            part and {n: v if n == "mean_prevalence" else v[rows] for n, v in part.items()}
            for part in (whole.outputs, whole.errors)
        )
        return Trajectory(outputs or {}, None, whole.status, errors, whole.mean_prevalence)

    path = with_late_mean(read_at(usual), usual)
    return (
        path._replace(final_state=whole.final_state) if with_state else path,
        None if times == usual else read_at(times),
        shortfall_in_run(model, timeline, usual, group_doses(model, path.outputs)),
        spent,
    )


def with_late_mean(path: Trajectory, times: Sequence[float]) -> Trajectory:
    """With the mean prevalence over the second half, unless the model gave it."""
    if path.mean_prevalence is not None:
        return path
    weights, prevalence = late_weights(times), path.outputs["prevalence"]
    late = jnp.einsum("t,...ts->...s", weights, prevalence, precision="highest")
    return path._replace(mean_prevalence=late)


def check_fits(members: Ensemble, times: Sequence[float], solver: Solver) -> None:
    """Refuse a run whose outputs, or whose fixed steps, could not be held in memory."""
    check_steps(times[-1], solver.step)
    layout = Layout.of(members.model)
    row = sum(math.prod(len(layout.labels(a)) for a in out.axes) for _, out in layout.outputs)
    # A compartment model keeps its state at every fixed step.
    stepped = isinstance(members.model, CompartmentModel)
    steps = times[-1] / solver.step if stepped and solver.step else 0
    kept = np.union1d(times, report_times(members.model, times[-1])).size + steps
    needed = len(members) * row * kept * jax.dtypes.canonicalize_dtype(float).itemsize
    if needed > (there := memory().total):
        raise InputError(
            f"This run needs at least {needed / 1e9:,.0f} GB of memory, and there is "
            f"{there / 1e9:.0f} GB. Run for fewer years, take longer steps, or run fewer "
            "members, as ensemble.thinned(200)."
        )


def _one_for_each(members: Ensemble, initial: PyTree | None, key: PRNGKeyArray) -> bool:
    """Whether `initial` has an axis of members, as an ensemble's own results do."""
    if initial is None or members.single or len(members.batches) > 1:
        return False
    single = jax.tree.leaves(jax.eval_shape(lambda model: model.baseline(key).state, members.model))
    return bool(single) and jax.tree.leaves(initial)[0].shape == (len(members), *single[0].shape)


def report_times(model: Model, years: Any, times: Any = None) -> tuple[float, ...]:
    """The times to report at, rising from 0."""
    if (years is None) == (times is None):
        raise InputError("Give either years=, the length of the run, or times= to report at.")
    if is_traced((years, times)):
        raise InputError("years and times fix the result's shape, so they must be plain numbers.")
    if times is None:
        if not isinstance(years, numbers.Real) and np.ndim(years) != 0:
            raise InputError(f"years must be one number, not {years!r}.")
        check_size("years", years)
        steps = max(math.ceil(years / model.report_step - 1e-9), 1)
        return (*(model.report_step * np.arange(steps)).tolist(), float(years))
    grid = np.atleast_1d(np.asarray(times, dtype=float))
    check_size("reported times", grid.size)
    if grid.ndim != 1 or grid[0] < 0 or not np.all(np.diff(grid) > 0):
        raise InputError("times must be a rising list of years, none below 0.")
    check_size("years", grid[-1], name="The last of times")
    return tuple(grid.tolist()) if grid[0] == 0 else (0.0, *grid.tolist())
