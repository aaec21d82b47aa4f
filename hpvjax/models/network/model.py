"""The agent-based model of Ryser, McGoff, Herzog, Sivakoff and Myers (2015), appendix A."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from hpvjax.core.dated import Dated, Handover
from hpvjax.core.errors import InputError, NotSupportedError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model, Output, Outputs, Selection, Steady, Trajectory
from hpvjax.core.parameterised import Preset
from hpvjax.core.parameters import is_traced, parameter, setting
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.timeline import Timeline
from hpvjax.core.uptake import Uptake
from hpvjax.models.declaring import rate, share
from hpvjax.models.network import survey
from hpvjax.models.network.behaviour import AGES, LEVELS, Behaviour, Range
from hpvjax.models.network.checks import check_behaviour, check_biology
from hpvjax.models.network.epidemic import FASTEST_CLEARANCE, Biology, Earlier, Inputs
from hpvjax.models.network.replicates import Plan
from hpvjax.models.network.timetable import years_before
from hpvjax.models.network.transforms import expected
from hpvjax.models.network.vaccination import running_total, shares_vaccinated, yearly_uptake
from hpvjax.models.ryser_sets import posterior_set
from hpvjax.numerics.precision import Scalar

_Fields = TypeVar("_Fields", Behaviour, Biology, Inputs, Plan)
_SET_12 = posterior_set(12)
_OVERFLOW = "The network's buffers filled up: raise the capacity setting."
# The parameters that lanes may differ in, and so the ones that can change during a run.
_BY_LANE = ("beta_mf", "beta_fm", "clearance", "efficacy", "external_prevalence")


class Network(Model, Dated):
    """Individuals aged 14 to 18 who form, overlap and end partnerships at random."""

    name: ClassVar = "network"
    groups: ClassVar = ("female", "male")
    stochastic: ClassVar = True
    presets: ClassVar = {
        "ryser": Preset("The paper's set-up, with its posterior set 12"),
        "endemic": Preset("The same, after 15 years without vaccination", {"burn_in": 15}),
        "external": Preset("With older male partners (appendix E)", {"external_share": 0.37}),
    }
    assumptions: ClassVar = (
        "The population is a heterosexual cohort aged 14 to 18, and a fifth of it is replaced "
        "once a year, so prevalence is a sawtooth that is lowest at whole years.",
        "The vaccine protects fully or not at all, and neither it nor natural immunity wanes.",
        "Without burn_in or a past programme, runs start with no partnerships and a tenth of the "
        "unvaccinated infected, and the first year's coverage also applies to those already there, "
        "except where plans are costed or optimised.",
    )

    beta_mf: Scalar = rate(
        _SET_12["beta_mf"], "Transmission within a partnership, male to female", (1.6, 187)
    )
    beta_fm: Scalar = rate(
        _SET_12["beta_fm"], "Transmission within a partnership, female to male", (1.6, 187)
    )
    clearance: Scalar = rate(
        _SET_12["clearance"], "Clearance in both sexes", (0.63, 1.88), bounds=(0, FASTEST_CLEARANCE)
    )
    efficacy: Scalar = share(1.0, "Vaccinated people who are protected")
    # No range, or sensitivity would vary it by default, and each value needs its own networks.
    formation_scale: Scalar = parameter(
        1.5, unit="factor", description="Scales the rate of forming partnerships"
    )
    external_prevalence: Scalar = share(
        0.12, "Prevalence in unvaccinated partners outside the network"
    )

    size: int = setting(1500, description="Agents of each sex")
    replicates: int = setting(50, description="Independent runs to average")
    steps_per_year: int = setting(40, description="Time steps in a year")
    burn_in: int = setting(0, description="Years without vaccination before time 0")
    vaccinated_founders: bool = setting(
        True, description="With no burn-in, whether those present have the first year's coverage"
    )
    horizon: int = setting(30, description="Years of the run whose second half is the steady state")
    initial_prevalence: float = setting(0.1, description="Unvaccinated founders who are infected")
    external_share: float = setting(0.0, description="Females' new partners who are outside")
    uptake_weights: tuple[float, ...] = setting(
        (1.0, 1.0, 1.0, 1.0), description="Relative chance of vaccination, by activity level"
    )
    immunity_f: Range = setting((0.2, 0.9), description="Range of a female's chance of immunity")
    immunity_m: Range = setting((0.1, 0.85), description="Range of a male's chance of immunity")
    age_mixing: tuple[tuple[float, ...], ...] = setting(
        (
            (0.277, 0.198, 0.197, 0.197, 0.131),
            (0.0, 0.318, 0.228, 0.227, 0.227),
            (0.0, 0.0, 0.54, 0.23, 0.23),
            (0.0, 0.0, 0.0, 0.705, 0.295),
            (0.0, 0.0, 0.0, 0.0, 1.0),
        ),
        description="For each female age, the chance of choosing each male age",
    )
    assortativity: Range = setting(
        (65.0, 140.0), description="Range of the preference for one's own activity level"
    )
    initiation_f: tuple[Range, ...] = setting(
        ((0.44, 1.05), (0.74, 1.78), (2.04, 4.31), (4.29, 8.74)),
        description="Range of females' yearly initiation rate, by activity level",
    )
    initiation_m: tuple[Range, ...] = setting(
        ((0.53, 1.73), (0.9, 2.94), (2.47, 7.12), (5.21, 14.41)),
        description="Range of males' yearly initiation rate, by activity level",
    )
    dissolution: tuple[Range, ...] = setting(
        ((0.1, 0.74), (0.12, 0.88), (0.14, 1.04), (0.32, 2.4)),
        description="Range of females' yearly dissolution rate, by activity level",
    )
    activity_shares: tuple[Range, ...] = setting(
        ((0.16, 0.36), (0.41, 0.67), (0.14, 0.27), (0.01, 0.02)),
        description="Range of each activity level's share of a cohort",
    )
    capacity: float = setting(1.6, description="The formation scale that buffers are sized for")
    gradient_step: float = setting(
        0.1, description="Half-width of differences: this share of a rate, or half this in coverage"
    )

    def __check_init__(self) -> None:
        check_size("replicates", self.replicates)
        check_size("years", self.horizon, name="horizon")
        if self.burn_in:
            check_size("years", self.burn_in, name="burn_in")
        if not 0 < self.gradient_step <= 1:
            raise InputError(f"gradient_step is {self.gradient_step:g}, but must be in (0, 1].")
        check_behaviour(self._as(Behaviour))
        check_biology(self._as(Biology))

    def replace(self, **changes: Any) -> "Network":
        """A copy with changes. The buffers grow to suit a larger `formation_scale`."""
        changed = super().replace(**changes)
        if "formation_scale" not in changes or "capacity" in changes:
            return changed
        if is_traced(changed.formation_scale):
            return changed
        largest = float(np.max(changed.formation_scale))
        # The buffers have slack for a quarter more, which takes in the paper's prior range.
        fits = largest <= 1.25 * self.capacity
        return changed if fits else changed.replace(capacity=float(math.ceil(largest)))

    # Description

    def outputs(self) -> dict[str, Output]:
        return super().outputs() | {
            "prevalence_by_age": Output(("group", "age"), "proportion"),
            "prevalence_by_activity": Output(("group", "activity"), "proportion"),
        }

    def axes(self) -> dict[str, Sequence[Any]]:
        return super().axes() | {"age": AGES, "activity": LEVELS}

    def unused(self) -> frozenset[str]:
        return frozenset(() if self.external_share else ("external_prevalence",))

    def cohorts(self, t: ArrayLike = 0.0) -> Float[Array, " groups"]:
        return jnp.full(2, self.size / len(AGES), float)

    def standing_doses(self, uptake: Uptake) -> Float[Array, " groups"]:
        ever = 1 - (1 - uptake.coverage) * jnp.exp(-len(AGES) * uptake.catch_up)
        return ever * self.cohorts()

    def batch_size(self) -> int:
        return self._plan((0.0, float(self.horizon))).lanes_at_once()

    def for_comparing(self) -> dict[str, Any]:
        return {"vaccinated_founders": False}

    def next_generation(self, uptake: Uptake) -> Float[Array, "n n"]:
        raise NotSupportedError(
            "The network model has no R0: its agents and partnerships are simulated one by one, "
            "so there is no next-generation matrix. Use long-run prevalence instead."
        )

    def measure(self, outputs: Outputs, selections: Sequence[Selection]) -> Float[Array, " rows"]:
        if all(selection.band is None for selection in selections):
            return super().measure(outputs, selections)
        weights = np.stack([self._surveyed(selection) for selection in selections])
        return jnp.tensordot(weights, outputs["prevalence_by_age"], axes=2, precision="highest")

    # Runs

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        """The mean over the second half of `horizon` years under constant `uptake`."""
        plan = self._plan((0.0, float(self.horizon)))._replace(steady=True, burn_in=0)
        yearly = Uptake(uptake.coverage[None], uptake.catch_up[None])
        outputs, errors, status = self._run(plan, yearly, self.standing_doses(uptake), key)
        del outputs["mean_prevalence"]
        return Steady(None, outputs, status, errors=errors)

    def trajectory(
        self,
        programme: Programme,
        times: tuple[float, ...],
        initial: PyTree | None,
        solver: Solver,
        key: PRNGKeyArray,
    ) -> Trajectory:
        """Means over the replicates, each read at the step nearest to each time."""
        if initial is not None:
            raise NotSupportedError(
                "The network model draws its own starting population: leave out initial, and set "
                "burn_in to start from the endemic state."
            )
        return self._follow(programme, times, solver, key)

    def trajectory_after(self, run: Handover) -> Trajectory:
        values = {name: getattr(run.earlier, name) for name in _BY_LANE}
        until = jnp.asarray(run.at + years_before(run.times), dtype=float)
        return self._follow(run.programme, run.times, run.solver, run.key, Earlier(until, values))

    def step_start(self, t: float) -> float:
        return float(math.floor(t + 1e-9))

    def undated(self, changes: Mapping[str, Any], *, after_doses: bool) -> dict[str, str | None]:
        reason = "a run draws one network" if self.burn_in or after_doses else None
        return {name: reason for name in changes if name not in _BY_LANE}

    def _follow(
        self,
        programme: Programme,
        times: tuple[float, ...],
        solver: Solver,
        key: PRNGKeyArray,
        earlier: Earlier | None = None,
    ) -> Trajectory:
        model, past = self, years_before(times)
        if solver.step is not None and solver.step * self.steps_per_year < 1:
            model = self.replace(steps_per_year=math.ceil(1 / solver.step - 1e-9))
        uptake = yearly_uptake(self, programme, times)
        years = past + max(math.ceil(times[-1] - 1e-9), 1)
        shares = shares_vaccinated(
            uptake, years, self.vaccinated_founders and not self.burn_in + past
        )
        doses = running_total(shares, times) * self.cohorts()[None]
        outputs, errors, status = self._run(model._plan(times), uptake, doses, key, earlier)
        mean = outputs.pop("mean_prevalence")
        return Trajectory(outputs, None, status, errors, mean)

    def degree_distribution(
        self, months: float = 18, *, key: PRNGKeyArray | int = 0
    ) -> tuple[Float[Array, " 8"], Float[Array, " 8"]]:
        """The shares with 0 to 6, and 7 or more, partners over `months`; and their errors."""
        if not 0 < months <= 12 * len(AGES):
            raise InputError(f"months is {months}, but must be above 0 and at most 60.")
        steps = max(round(months / 12 * self.steps_per_year), 1)
        shares, overflowed = survey.partner_counts(
            self._as(Behaviour), self.replicates, steps, _as_key(key), self.formation_scale
        )
        if not is_traced(overflowed) and overflowed.any():
            raise InputError(_OVERFLOW)
        shares = jnp.where(overflowed.any(), jnp.nan, shares)
        return shares.mean(axis=0), shares.std(axis=0) / math.sqrt(max(self.replicates - 1, 1))

    def snapshot(
        self, year: float, programme: Programme | None = None, *, key: PRNGKeyArray | int = 0
    ) -> survey.Snapshot:
        """The people and partnerships of the first replicate at `year`."""
        check_size("years", year, name="year")
        timeline = Timeline.of(self, as_programme(programme))
        times = (-float(timeline.run_in), float(year))
        uptake = yearly_uptake(self, timeline.bounded(self), times)
        inputs = self._as(Inputs, **uptake._asdict(), earlier=None)
        found, overflowed = survey.snapshot(
            self._plan(times), _as_key(key), self.formation_scale, inputs
        )
        if overflowed:
            raise InputError(_OVERFLOW)
        return found

    def _run(
        self,
        plan: Plan,
        uptake: Uptake,
        doses: Array,
        key: PRNGKeyArray,
        earlier: Earlier | None = None,
    ) -> tuple[Outputs, Outputs | None, Array]:
        inputs = self._as(Inputs, **uptake._asdict(), earlier=earlier)
        specs = self.parameters().items()
        allowed = jnp.stack([spec.allows(getattr(self, name)) for name, spec in specs]).all()
        finite = jnp.isfinite(uptake.coverage).all() & jnp.isfinite(uptake.catch_up).all()
        means, errors, overflows = expected(plan, key, self.formation_scale, inputs)
        status = first_failure(
            flag(~allowed, Status.OUT_OF_BOUNDS),
            flag(~finite, Status.NOT_FINITE),
            flag(overflows > 0, Status.OVERFLOW),
        )
        people = jnp.maximum(means["level_sizes"], 1 / plan.replicates)

        def named(figures: Outputs, doses: Array) -> Outputs:
            kept = ("prevalence", "mean_prevalence", "infections", "prevalence_by_age")
            outputs = {name: figures[name] for name in kept}
            outputs["prevalence_by_activity"] = figures["infected_by_level"] / people
            failed = status != Status.OK.value
            outputs = {name: jnp.where(failed, jnp.nan, v) for name, v in outputs.items()}
            return outputs | {"doses": doses}

        spread = named(errors, jnp.zeros_like(doses)) if plan.replicates > 1 else None
        return named(means, doses), jax.lax.stop_gradient(spread), status

    def _surveyed(self, selection: Selection) -> np.ndarray:
        """Each sex and age's share of the people whom one row of a survey covers."""
        low, high = selection.band or (0, math.inf)
        years = np.clip(np.minimum(high, np.add(AGES, 1)) - np.maximum(low, AGES), 0, None)
        if selection.quantity != "prevalence" or selection.type is not None or not years.any():
            raise InputError(
                f"The network model predicts prevalence of one type at ages 14 to 18, but the "
                f"data have {selection.quantity} for ages {selection.band} and type "
                f"{selection.type}. Leave out those rows."
            )
        stratum = match_name("group", selection.group or "total", self.strata)
        weights = np.outer([stratum in (group, "total") for group in self.groups], years)
        return weights / weights.sum()

    def _as(self, kind: type[_Fields], **rest: Any) -> _Fields:
        """The settings or parameters that `kind` has fields for, but for those given."""
        return kind(**{n: getattr(self, n) for n in kind._fields if n not in rest}, **rest)

    def _plan(self, times: tuple[float, ...]) -> Plan:
        parts = {"behaviour": self._as(Behaviour), "biology": self._as(Biology)}
        return self._as(Plan, **parts, times=times, steady=False)


def _as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(int(key)) if isinstance(key, int | np.integer) else key
