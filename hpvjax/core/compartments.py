"""Models that are one system of ordinary differential equations."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hpvjax.core import vaccinees
from hpvjax.core.dated import Dated, Handover
from hpvjax.core.equations import Equations, State
from hpvjax.core.errors import InputError
from hpvjax.core.model import Steady, Trajectory
from hpvjax.core.parameters import as_floats
from hpvjax.core.programme import Programme
from hpvjax.core.shortcuts import drop_shortcuts
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.stepping import integrate
from hpvjax.core.timeline import in_two_legs
from hpvjax.core.uptake import Uptake
from hpvjax.numerics.linear import Square, Vector, solve, spectral_radius
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import implicit_root, settle

_EXTINCT = 1e-7
_STEP_WITH_SEASONS = 1 / 12
# What follows from the equations, and may be written out for one set of them.
_SHORTCUTS = (
    *("baseline", "steady_state", "disease_free_state", "standing_doses", "next_generation"),
    *("reproduction_number", "jacobian", "quantities", "stable_step", "generalised", "unused"),
)
# What a subclass can override and still have its parent's equations.
_HARMLESS = {
    *_SHORTCUTS,
    *("outputs", "axes", "strata", "observe", "prevalence", "measure", "harms", "review"),
    *("report_step", "charts", "course", "batch_size"),
}


class CompartmentModel(Equations, Dated):
    """State your equations once, in `flows`, and get every method.

    The state holds proportions: a row for each of `compartments` and a column for each of
    `groups`. For another layout, override `naive_state`, `population` and `prevalence`.

    A subclass that changes a model's equations inherits none of its closed forms, nor its
    `quantities`. To keep one that still holds, restate it: `baseline = Parent.baseline`.

    Examples:
        >>> class SIS(hpv.CompartmentModel):
        ...     groups, compartments = ("all",), ("susceptible", "infected")
        ...     cohorts = population = lambda self, t=0.0: jnp.ones(1)
        ...
        ...     def flows(self, state, uptake):
        ...         new, cleared = 2 * state[0] * state[1], state[1]
        ...         change = [1 - state[0] - new + cleared / 4, new - 1.25 * cleared]
        ...         return hpv.Flows(jnp.stack(change), infections=new)
        >>> round(float(hpv.r0(SIS())), 3)
        1.6
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_shortcuts(cls, CompartmentModel, _SHORTCUTS, lambda name: name not in _HARMLESS)

    def disease_free_state(self, uptake: Uptake) -> State:
        """The steady state of the uninfected compartments with no infection present."""
        return self._disease_free_at(uptake, 0.0)

    def _disease_free_at(self, uptake: Uptake, t: float) -> State:
        naive, healthy = self.naive_state(), np.flatnonzero(~self._infected_mask())

        def whole(part: Vector) -> State:
            return jnp.zeros(naive.size).at[healthy].set(part).reshape(naive.shape)

        def field(model: Self, uptake: Uptake, part: Vector) -> Vector:
            return model.without_imports().flows_at(whole(part), uptake, t).change.ravel()[healthy]

        fixed = jax.lax.stop_gradient((self, uptake, naive.ravel()[healthy]))
        root, _ = settle(lambda x: field(*fixed[:2], x), fixed[2], np.zeros(healthy.size, bool))
        return whole(implicit_root(lambda x: field(self, uptake, x), root))

    def next_generation(self, uptake: Uptake) -> Square:
        return self._next_generation_at(self.disease_free_state(uptake), uptake)

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        return self._settled(self.disease_free_state(uptake), uptake, 0.0)

    def _settled(self, disease_free: State, uptake: Uptake, t: float) -> Steady:
        """The steady state of the equations as they stand at time `t`."""
        r0 = spectral_radius(self._next_generation_at(disease_free, uptake, t))
        mask, shape = self._infected_mask(), disease_free.shape

        def field(model: Self, uptake: Uptake, x: Vector) -> Vector:
            return model.flows_at(x.reshape(shape), uptake, t).change.ravel()

        model, fixed_uptake, clear = jax.lax.stop_gradient((self, uptake, disease_free))
        imported = jnp.any(jnp.where(mask, field(model, fixed_uptake, clear.ravel()), 0.0) > 0)
        # Searched for below R0 = 1 too, as infection can persist there once it is established.
        certain = (r0 > 1) | imported
        extinct = jnp.where(certain, 0.0, _EXTINCT * jnp.sum(clear))
        root, converged = settle(
            lambda x: field(model, fixed_uptake, x), model._seeded(clear).ravel(), mask, extinct
        )
        endemic = certain | (converged & (jnp.sum(jnp.where(mask, root, 0.0)) > extinct))
        root = jnp.where(endemic, root, clear.ravel())
        state = implicit_root(lambda x: field(self, uptake, x), root).reshape(shape)
        status = first_failure(
            flag(~jnp.isfinite(r0), Status.NOT_FINITE),
            flag(endemic & ~converged, Status.NOT_CONVERGED),
        )
        return self.steady_at(state, uptake, r0, status)

    def steady_at(
        self, state: State, uptake: Uptake, r0: Scalar, status: Int[Array, ""] | None = None
    ) -> Steady:
        """Describe a steady state that is already known, as from a closed form."""
        _, doses, infections = self.rates(state, uptake)
        outputs = self.observe(state) | {"doses": doses, "infections": infections}
        if status is None:
            status = flag(~jnp.all(jnp.isfinite(state)), Status.NOT_FINITE)
        return Steady(state, outputs, status, r0)

    def standing_doses(self, uptake: Uptake) -> Float[Array, " groups"]:
        if eqx.filter_eval_shape(self.flows_at, self.naive_state(), uptake).doses is None:
            return super().standing_doses(uptake)
        return self.steady_state(uptake, jax.random.key(0)).outputs["doses"]

    def starting_state(
        self, initial: State | None, key: PRNGKeyArray, t: float = 0.0
    ) -> tuple[State, Array]:
        """The state at which a run begins at time `t`, with the status of finding it."""
        if initial is None:
            none = self.no_uptake()
            earlier = t and self.timed
            baseline = (
                self._settled(self._disease_free_at(none, t), none, t)
                if earlier
                else self.baseline(key)
            )
            return baseline.state, baseline.status
        state, expected = as_floats(initial), eqx.filter_eval_shape(self.naive_state).shape
        if state.shape != expected:
            raise InputError(
                f"initial has shape {state.shape}, but the {self.name} model's state has shape "
                f"{expected}: the first axis is {', '.join(self.compartments)}."
            )
        return state, jnp.int32(Status.OK)

    def trajectory(
        self,
        programme: Programme,
        times: tuple[float, ...],
        initial: State | None,
        solver: Solver,
        key: PRNGKeyArray,
    ) -> Trajectory:
        state, status = self.starting_state(initial, key, times[0])
        path = self._follow(programme, times, state, solver)
        return path._replace(status=first_failure(status, path.status))

    def trajectory_after(self, run: Handover) -> Trajectory:
        def resume(state: State, later: tuple[float, ...], vaccinated: bool) -> Trajectory:
            kept = run.earlier if vaccinated and self.vaccinated_compartments() else None
            return self._follow(run.programme, later, state, run.solver, kept)

        return in_two_legs(self, run, resume)

    def undated(self, changes: Mapping[str, Any], *, after_doses: bool) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for name, value in changes.items():
            changed = self.replace(**{name: value})
            before, after = (np.asarray(model.population()) for model in (self, changed))
            if changed.compartments != self.compartments or not np.array_equal(before, after):
                found[name] = "it changes the population itself"
            elif after_doses and vaccinees.reaches_other_vaccinees(self, changed):
                found[name] = (
                    "it acts on vaccinated people in a compartment that the model's "
                    "vaccinated_compartments does not name"
                )
        return found

    def _follow(
        self,
        programme: Programme,
        times: tuple[float, ...],
        state: State,
        solver: Solver,
        earlier: Self | None = None,
    ) -> Trajectory:
        """From `state`, whose vaccinees had `earlier`'s vaccine if that is given."""
        # Tallies are kept per person, on the same scale as the state, for the error control.
        people = jax.lax.stop_gradient(jnp.sum(self.population()))
        size, tallied = state.size, state.size + len(self.groups) + 1
        rationed = programme.is_rationed(self)
        correct = None if earlier is None else vaccinees.correction(self, earlier)

        def field(y: Vector, given: Any, t: ArrayLike) -> Vector:
            now, kept = y[:size].reshape(state.shape), []
            uptake = self.supplied(now, given) if rationed else given
            change, doses, infections = self.rates(now, uptake, t)
            if correct is not None:
                more, more_infections, own = correct(now, y[tallied:].reshape(state.shape), t)
                change, infections, kept = (
                    change + more,
                    infections + more_infections,
                    [own.ravel()],
                )
            return jnp.concatenate(
                [change.ravel(), doses / people, infections[None] / people, *kept]
            )

        kept = [] if correct is None else [vaccinees.vaccinees(self, state).ravel()]
        start = jnp.concatenate([state.ravel(), jnp.zeros(tallied - size), *kept])
        read = Programme.amounts if rationed else Programme.uptake
        path, status = integrate(field, start, self, programme, times, solver, read, self.jumps())
        states, tallies = path[:, :size].reshape(-1, *state.shape), path[:, size:tallied]
        outputs = jax.vmap(self.observe)(states)
        outputs |= {"doses": people * tallies[:, :-1], "infections": people * tallies[:, -1]}
        return Trajectory(outputs, states[-1], status)

    def jacobian(self, uptake: Uptake, *, disease_free: bool) -> Square:
        if disease_free:
            return self.without_imports()._jacobian_at(self.disease_free_state(uptake), uptake)
        return self._jacobian_at(self.steady_state(uptake, jax.random.key(0)).state, uptake)

    def stable_step(self) -> Scalar:
        naive = self.naive_state()
        jacobian = jnp.abs(self._jacobian_at(self._seeded(naive), self.no_uptake()))
        # The Perron root of |J| bounds every rate, and RK4 is stable to 2.78 times its inverse.
        step = 1.5 / spectral_radius(jacobian)
        return jnp.minimum(step, _STEP_WITH_SEASONS) if self.timed else step

    def _jacobian_at(self, state: State, uptake: Uptake) -> Square:
        jacobian = jax.jacfwd(lambda x: self.flows_at(x, uptake).change)(state)
        return jacobian.reshape(state.size, state.size)

    def _next_generation_at(self, disease_free: State, uptake: Uptake, t: float = 0.0) -> Square:
        rows, model = np.array(self._infected_rows()), self.without_imports()

        def infected_flows(infected: Vector) -> tuple[Vector, Vector]:
            state = disease_free.at[rows].set(infected.reshape(disease_free[rows].shape))
            flows = model.flows_at(state, uptake, t)
            return jnp.ravel(flows.infections), flows.change[rows].ravel()

        new, net = jax.jacfwd(infected_flows)(disease_free[rows].ravel())
        return solve((new - net).T, new.T).T

    def _seeded(self, state: State) -> State:
        """`state` with half of everyone moved into the infected compartments."""
        rows = np.array(self._infected_rows())
        return (0.5 * state).at[rows].add(0.5 * jnp.sum(state, axis=0) / len(rows))

    def _infected_mask(self) -> np.ndarray:
        mask = np.zeros(eqx.filter_eval_shape(self.naive_state).shape, dtype=bool)
        mask[self._infected_rows()] = True
        return mask.ravel()
