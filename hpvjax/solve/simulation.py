"""The result of a run: outputs over time, and the figures read from them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model, Outputs, Trajectory
from hpvjax.core.outputs import Layout
from hpvjax.core.parameters import is_traced, listed_floats
from hpvjax.core.result import Result
from hpvjax.core.shortfall import Shortfall
from hpvjax.core.status import is_ok
from hpvjax.numerics.series import crossing_time, late_weights, present_value
from hpvjax.runtime.programs import roughly_compiled
from hpvjax.solve.members import member_weights, spread

Banded = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]
ByLabel = dict[str, Float[Array, "*members"]]


class Solved(Result):
    """What a run and a steady state both hold."""

    outputs: Outputs
    errors: Outputs | None
    status: Int[Array, "*members"]
    weights: Float[Array, " members"] | None
    _layout: Layout = eqx.field(static=True)
    _shortfall: Shortfall | None

    @property
    def ok(self) -> Bool[Array, "*members"]:
        """Whether each member can be trusted."""
        return is_ok(self.status)

    @property
    def prevalence(self) -> dict[str, Float[Array, "..."]]:
        """Prevalence by stratum: over time, in a run."""
        return self._layout.by_label("stratum", self.outputs["prevalence"])

    def _shortfalls(self) -> list[str]:
        groups, yearly = self._layout.labels("group"), not isinstance(self, Simulation)
        return [] if self._shortfall is None else self._shortfall.cautions(groups, yearly=yearly)


class Simulation(Solved):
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

    final_state: PyTree
    _late_mean: Float[Array, "*members strata"]
    _model: Model
    _times: tuple[float, ...] = eqx.field(static=True)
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
        late: Any = with_late_mean(path, times).mean_prevalence
        shared = (path.outputs, path.errors, path.status, weights, Layout.of(model), shortfall)
        return cls(*shared, path.final_state, late, model, times, notes)

    @property
    def times(self) -> np.ndarray:
        """The reported times, in years."""
        return np.asarray(self._times)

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
        without, left = (run.total(effect, discount=discount) for run in (comparator, self))
        extra = self.cost(discount=discount) - comparator.cost(discount=discount)
        return worth * (without - left) - extra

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

    def _errors(self, name: str) -> Array | None:
        return (self.errors or {}).get(name)


@roughly_compiled
def crossing_times(times: Array, values: Array, threshold: ArrayLike) -> Array:
    crossing: Callable[[Array], Array] = jnp.vectorize(
        lambda path: crossing_time(times, path, threshold), signature="(t)->()"
    )
    return crossing(values)


def with_late_mean(path: Trajectory, times: Sequence[float]) -> Trajectory:
    """With the mean prevalence over the second half, unless the model gave it."""
    if path.mean_prevalence is not None:
        return path
    weights, prevalence = late_weights(times), path.outputs["prevalence"]
    late = jnp.einsum("t,...ts->...s", weights, prevalence, precision="highest")
    return path._replace(mean_prevalence=late)
