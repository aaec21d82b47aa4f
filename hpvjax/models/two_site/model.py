"""The two-site model: its endemic state, reproduction number and dynamics."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hpvjax.core.dated import Dated, Handover
from hpvjax.core.errors import InputError
from hpvjax.core.model import Output, Outputs, Steady, Trajectory
from hpvjax.core.parameterised import Preset
from hpvjax.core.parameters import as_floats, parameter, split_element
from hpvjax.core.programme import Programme
from hpvjax.core.rounds import amounts_by_step, switch_times
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.supply import Rationed
from hpvjax.core.timeline import joined, split
from hpvjax.core.uptake import Uptake
from hpvjax.models.two_site import reporting
from hpvjax.models.two_site.cohort import Cohort, Hazards, State, Tallies, product, rates, splitting
from hpvjax.models.two_site.histories import FAMILIES
from hpvjax.models.two_site.parameters import TwoSiteParameters
from hpvjax.models.two_site.population import POSSIBLE, Ages, ages, class_shares, hazards_from
from hpvjax.models.two_site.supply import Roll
from hpvjax.numerics.ageing import evolve, march
from hpvjax.numerics.linear import Square, Vector, spectral_radius
from hpvjax.numerics.precision import Scalar, by_precision
from hpvjax.numerics.roots import endemic_hazards

_ARMS = 3
_UNDATED = {
    **dict.fromkeys(
        (
            *("activity_shares", "role_shares", "population", "msm_share", "exit_rate"),
            *("entry_location", "entry_scale", "entry_shape"),
        ),
        "it changes the population itself",
    ),
    **dict.fromkeys(
        ("natural_history", "age_step", "substeps", "scheme"), "it changes how the model is run"
    ),
}


class TwoSite(TwoSiteParameters, Dated, Rationed):
    """Penile and anal HPV16 in men who have sex with men, by age, activity and role."""

    name: ClassVar = "two-site"
    headline: ClassVar = "anal"
    strata: ClassVar = reporting.STRATA
    report_step: ClassVar = 1.0
    presets: ClassVar = {
        "h2m": Preset("HPV16 in Amsterdam's H2M study, with clearance and no immunity"),
        "h2m-persistent": Preset(
            "The same, with infection that may persist",
            {
                "natural_history": "SISPS",
                "beta_penile_anal": 0.154692,
                "beta_anal_penile": 0.010727,
            },
        ),
    }
    assumptions: ClassVar = (
        "Infection passes only through anal sex between men, so women's vaccination has no effect.",
        "A man keeps his activity level and role for life, and partners men of any age.",
        "The vaccine does not wane, and does not shorten an infection already present.",
        "Counts of people rest on population and msm_share, which are assumed, not estimated.",
    )

    def outputs(self) -> dict[str, Output]:
        return super().outputs() | {
            "prevalence_by_age": Output(("site", "age"), "proportion"),
            "vaccinated": Output((), "proportion"),
        }

    def axes(self) -> dict[str, Sequence[Any]]:
        return super().axes() | {"site": reporting.STRATA[:3], "age": reporting.YEARS}

    measure = reporting.measure

    def generalised(self) -> "TwoSite":
        """This model with its history chosen by a parameter, so that a family compiles once."""
        for family in FAMILIES:
            if type(self) is TwoSite and self.natural_history in family.members:
                fields: dict[str, Any] = {
                    name: getattr(self, name) for name in (*self.parameters(), *self.settings())
                }
                variant = family.members.index(self.natural_history)
                fields |= {"natural_history": family.history, "variant": variant}
                return _OneOfFamily(**fields)
        return self

    def cohorts(self, t: ArrayLike = 0.0) -> Float[Array, " groups"]:
        """A year's boys, whether or not they will have sex with men, and the men in each band."""
        by_age = ages(self)
        men = product(np.array([self.grid.weights(band) for band in self.bands]), by_age.density)
        return self.population * jnp.append(by_age.entering / self.msm_share, men)

    def stable_step(self) -> Scalar:
        return as_floats(self.grid.step / 2 / self.substeps)

    def standing_doses(self, uptake: Uptake) -> Float[Array, " groups"]:
        by_age = ages(self)
        _, tallies = self._march(self._cohort(), by_age, jnp.zeros((3, 1)), uptake)
        return self._doses(by_age, tallies)

    def depleted_groups(self) -> tuple[str, ...]:
        return self.groups[1:]

    def standing_extra(
        self, uptake: Uptake, coverage: Float[Array, " groups"]
    ) -> Float[Array, " groups"]:
        cohort, by_age = self._cohort(), ages(self)
        state, _ = self._march(cohort, by_age, jnp.zeros((3, 1)), uptake)
        return self._roll(cohort, by_age).extra(Roll.of(state), uptake, coverage)

    def step_start(self, t: float) -> float:
        return self.grid.step * math.floor(t / self.grid.step + 1e-9)

    def undated(self, changes: Mapping[str, Any], *, after_doses: bool) -> dict[str, str | None]:
        stems = {name: split_element(name)[0] for name in changes}
        return {name: _UNDATED[stem] for name, stem in stems.items() if stem in _UNDATED}

    def next_generation(self, uptake: Uptake) -> Square:
        """The hazards that each hazard gives rise to, one generation of infection later."""
        return self._next_generation(self._cohort(), ages(self), uptake)

    def baseline(self, key: PRNGKeyArray) -> Steady:
        """The endemic state, found without carrying the two vaccinated arms."""
        found = self._endemic(None)
        men = jnp.pad(found.state.men, ((0, 0), (0, _ARMS - 1), (0, 0), (0, 0)))
        return found._replace(state=State(men, found.state.boys))

    def origin(self, solver: Solver, key: PRNGKeyArray) -> Steady:
        return self._within(solver).baseline(key)

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        return self._endemic(uptake)

    def trajectory(
        self,
        programme: Programme,
        times: tuple[float, ...],
        initial: State | None,
        solver: Solver,
        key: PRNGKeyArray,
    ) -> Trajectory:
        model, status = self._within(solver), jnp.int32(Status.OK)
        if initial is None:
            start = model.baseline(key)
            initial, status = start.state, start.status
        self._check_state(initial)
        path, _ = model._follow(programme, times, initial)
        return path._replace(status=first_failure(status, path.status))

    def trajectory_after(self, run: Handover) -> Trajectory:
        earlier, at, programme, times, solver, key = run
        model, earlier = self._within(solver), earlier._within(solver)
        start, (until, later) = earlier.baseline(key), split(times, at)
        if at <= times[0]:
            path = model._follow(programme, later, start.state)[0]._replace(final_state=None)
        else:
            first, trend = earlier._follow(programme.only(earlier.groups), until, start.state)
            second, _ = model._follow(programme, later, first.final_state, earlier, trend)
            path = joined(earlier, first, self, second, at in times)
        return path._replace(status=first_failure(start.status, path.status))

    def _within(self, solver: Solver) -> Self:
        """The model with enough substeps for the solver's step."""
        needed = math.ceil(self.grid.step / 2 / (solver.step or math.inf) - 1e-4)
        return self.replace(substeps=needed) if needed > self.substeps else self

    def _follow(
        self,
        programme: Programme,
        times: tuple[float, ...],
        state: State,
        earlier: Self | None = None,
        trend: Any = None,
    ) -> tuple[Trajectory, Any]:
        """From `state`, whose vaccinees had `earlier`'s vaccine if that is given.

        The trend of the hazards is handed on, or a change of nothing would avert something.
        """
        cohort, by_age, grid = self._cohort(), ages(self), self.grid
        if earlier is not None:
            vaccine = (earlier.take_boys, earlier.hazard_reduction)
            cohort, state = dataclasses.replace(cohort, earlier=vaccine), state.set_apart()
        edges = times[0] + grid.step * np.arange(grid.steps(times[-1] - times[0]) + 1)
        amounts = amounts_by_step(self, programme, edges, switch_times(programme, times))
        if programme.is_rationed(self):
            controls = self._roll(cohort, by_age).uptake_by_step(state, amounts)
        else:
            controls = amounts.among(self.cohorts()[None])

        def cross(state: State, hazards: Hazards, uptake: Uptake) -> tuple[State, Tallies]:
            exposure = cohort.exposure(by_age.cells, hazards, uptake)
            return cohort.cross(by_age.cells, exposure, state, uptake)

        seen, totals, final, trend = evolve(
            grid.step,
            cross,
            state,
            hazards=lambda state: hazards_from(self, self._partners(by_age, state)),
            observe=lambda state: reporting.observe(self, by_age, state),
            controls=controls,
            times=[time - times[0] for time in times],
            reduce=lambda tallies: self._counts(by_age, tallies),
            trend=trend,
        )
        return Trajectory(seen | totals, final, _soundness(final)), trend

    def _roll(self, cohort: Cohort, by_age: Ages) -> Roll:
        return Roll(cohort, by_age.cells, lambda tallies: self._doses(by_age, tallies))

    def _endemic(self, uptake: Uptake | None) -> Steady:
        cohort, by_age = self._cohort(), ages(self)
        r0 = spectral_radius(self._next_generation(cohort, by_age, uptake))
        everyone = jnp.ones((3, class_shares(self).size))
        hazards, converged = endemic_hazards(
            _exerted,
            (self, cohort, by_age, uptake),
            self._packed(hazards_from(self, everyone)),
            r0 > 1,
            _exerted_linearised,
        )
        state, tallies = self._march(cohort, by_age, self._unpacked(hazards), uptake)
        outputs = reporting.observe(self, by_age, state) | self._counts(by_age, tallies)
        status = flag(~converged, Status.NOT_CONVERGED)
        undefined = flag(~jnp.isfinite(r0), Status.NOT_FINITE)
        return Steady(state, outputs, first_failure(undefined, status, _soundness(state)), r0)

    def _next_generation(self, cohort: Cohort, by_age: Ages, uptake: Uptake | None) -> Square:
        # Without infection the classes are alike, so one of them stands for all.
        return self._linearised(cohort, by_age, jnp.zeros((3, 1)), uptake)[0]

    def _linearised(
        self, cohort: Cohort, by_age: Ages, hazards: Hazards, uptake: Uptake | None
    ) -> tuple[Square, Float[Array, "3 classes"]]:
        """How the hazards exerted vary with those lived under, and the partners infected."""

        # A class responds to its own hazards only, so three tangents serve every class.
        def partners(shift: Vector) -> tuple[Array, Array]:
            state, _ = self._march(cohort, by_age, hazards + shift[:, None], uptake)
            return (self._partners(by_age, state),) * 2

        response, infected = jax.jacfwd(partners, has_aux=True)(jnp.zeros(3))

        def onward(change: Vector) -> Vector:
            changed = jnp.sum(response * self._unpacked(change).T[None], axis=-1)
            return self._packed(hazards_from(self, changed))

        return jax.vmap(onward, out_axes=1)(jnp.eye(self._possible.size)), infected

    def _cohort(self) -> Cohort:
        generator = self.history.generator(self)
        penile, anal, both = self.history.positive
        status = np.stack([1 - penile - anal + both, penile - both, anal - both, both], axis=1)
        step = self.grid.step
        if self.scheme == "rk4":
            change = rates(self.history, generator)
        else:
            change = splitting(self.history, generator, step, 2 * self.substeps)
        take = self.take * product(status, jnp.append(1.0, self.relative_take))
        return Cohort(
            change, take, self.take_boys, self.hazard_reduction, self.scheme, step, self.substeps
        )

    def _march(
        self, cohort: Cohort, by_age: Ages, hazards: Hazards, uptake: Uptake | None
    ) -> tuple[State, Tallies]:
        shape = len(self.history.states), 1 if uptake is None else _ARMS, hazards.shape[1]
        nobody = State(jnp.zeros(shape), jnp.zeros(()))
        exposed = by_age.cells, cohort.exposure(by_age.cells, hazards, uptake)
        return march(
            lambda own, state: cohort.cross(own[0], own[1], state, uptake), exposed, nobody
        )

    def _partners(self, by_age: Ages, state: State) -> Float[Array, "3 classes"]:
        """The share of partners from each class who are infected: penile, anal, both."""
        met = product(state.men, by_age.partner_weights).sum(axis=1)
        return product(self.history.positive, met)

    @property
    def _possible(self) -> Int[np.ndarray, " unknowns"]:
        """Where the hazards that can be above zero lie among all of them."""
        return np.flatnonzero(np.tile(POSSIBLE, self.activity_shares.size))

    def _packed(self, hazards: Hazards) -> Vector:
        return hazards.ravel()[self._possible]

    def _unpacked(self, hazards: Vector) -> Hazards:
        placed = np.eye(POSSIBLE.size * self.activity_shares.size)[:, self._possible]
        return product(placed, hazards).reshape(3, -1)

    def _counts(self, by_age: Ages, tallies: Tallies) -> Outputs:
        infections = product(class_shares(self), tallies.infections.sum(axis=-1))
        return {"doses": self._doses(by_age, tallies), "infections": self.population * infections}

    def _doses(self, by_age: Ages, tallies: Tallies) -> Float[Array, " groups"]:
        inside = np.array([self.grid.overlap(band) for band in self.bands])
        boys = tallies.boys_vaccinated.sum() * by_age.entering / self.msm_share
        return self.population * jnp.append(boys, product(inside, tallies.men_vaccinated))

    def _check_state(self, state: Any) -> None:
        shape = len(self.history.states), _ARMS, 3 * self.activity_shares.size, self.grid.size + 1
        if not isinstance(state, State) or state.men.shape != shape:
            raise InputError(
                "initial must be the state of an equilibrium, or the final_state of a simulation, "
                "of a two-site model with the same natural_history, activity levels and age_step."
            )


class _OneOfFamily(TwoSite):
    variant: Scalar = parameter(0, unit="index", description="Which history of the family applies")


_Setup = tuple[TwoSite, Cohort, Ages, Uptake | None]


def _exerted(hazards: Vector, args: _Setup) -> Vector:
    """The hazards exerted by a population that has always lived under `hazards`."""
    model, cohort, by_age, uptake = args
    state, _ = model._march(cohort, by_age, model._unpacked(hazards), uptake)
    return model._packed(hazards_from(model, model._partners(by_age, state)))


def _exerted_linearised(hazards: Vector, args: _Setup) -> tuple[Square, Vector]:
    model, cohort, by_age, uptake = args
    jacobian, infected = model._linearised(cohort, by_age, model._unpacked(hazards), uptake)
    return jacobian, model._packed(hazards_from(model, infected))


def _soundness(state: State) -> Int[Array, ""]:
    sound = jnp.all((state.men > -by_precision(1e-8, 1e-5)) & jnp.isfinite(state.men))
    return flag(~sound, Status.NOT_FINITE)
