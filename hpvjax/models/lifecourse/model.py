"""The lifecourse model's side of the contract."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hpvjax.core.abilities import Harms
from hpvjax.core.account import PLANNED
from hpvjax.core.dated import Dated, Handover
from hpvjax.core.demography import LifeTable, Population, Projection, Rates
from hpvjax.core.errors import InputError
from hpvjax.core.levers import Intervenable, Service
from hpvjax.core.model import Output, Steady, Trajectory
from hpvjax.core.parameters import Rows, is_traced, split_element
from hpvjax.core.paths import Path
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.supply import Rationed
from hpvjax.core.timeline import in_two_legs, joined, split
from hpvjax.core.uptake import Uptake
from hpvjax.models.lifecourse import (
    delivery,
    demography,
    histories,
    hiv_tables,
    items,
    outcomes,
    plan,
    review,
    solving,
    standing,
    steady,
    surveys,
)
from hpvjax.models.lifecourse.grid import GRID, OLDEST, SEXES, TYPES, YOUNGEST
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.parts.others import SITES
from hpvjax.models.lifecourse.presets import PRESETS
from hpvjax.models.lifecourse.projection import as_rows
from hpvjax.models.lifecourse.services import SERVICES
from hpvjax.models.lifecourse.state import State
from hpvjax.numerics.precision import Scalar

_POPULATION = (
    *("births", "birth_growth", "past_birth_growth", "pyramid", "high_activity_share"),
    *("infant_mortality", "background_mortality", "mortality_at_60", "mortality_slope"),
    *("death_rates", "projection", "hiv_incidence", "hiv_treatment"),
    *("missed_share", "missed_risk"),
)
_METHOD = (
    *("start_year", "history_years", "standard_population", "herd_effects", "steps_per_year"),
    *("natural_history", "past_screening", "counted_years", "other_cancers", "warts"),
)


class Lifecourse(Inputs, Dated, Rationed, Intervenable):
    """A country by sex, age, activity and vaccination, from infection to cervical cancer."""

    name: ClassVar = "lifecourse"
    strata: ClassVar = (*SEXES, "total")
    report_step: ClassVar = 1.0
    presets: ClassVar = PRESETS
    findings: ClassVar = review.FINDINGS
    assumptions: ClassVar = (
        "Partner rates, natural history and cancer survival start from studies elsewhere. Whatever "
        "was not calibrated or replaced is borrowed, and may not hold in another country.",
        "Partnerships are heterosexual and instantaneous, and nobody changes activity class.",
        "The four type groups do not interact, so there is no type replacement.",
        "Other cancers, genital warts and HIV are left out unless they are asked for. Other "
        "cancers then follow each cohort's genital infections, which overstates what vaccinating "
        "girls does for men who have sex with men.",
        "Unless a parameter follows a path, infection and cancer are at a steady state before "
        "vaccination: differences between ages are put down to age, not to generations.",
        "Without a projection, death rates stay as they are, nobody migrates, and births grow at a "
        "constant rate. With one, migrants are like the cohort that they join.",
        "Beyond any missed_share, vaccination and screening reach people at random, whatever their "
        "risk. The preventive vaccine does nothing for an infection already present.",
        "Years of life are counted as they are lost, so those beyond the horizon are left out.",
    )

    # Each of these is a function of the model, in the file for its subject.
    as_group = delivery.as_group
    check_lever = delivery.check
    extremes = delivery.extremes
    group_shares = delivery.group_shares
    name_cell = delivery.name_cell
    reach = delivery.reach
    undelivered = delivery.undelivered
    listed_prices = items.listed_prices
    items = items.of_programme
    depleted_groups = plan.depleted
    standing_extra = standing.extra
    measure = surveys.measure
    review = review.review

    @property
    def groups(self) -> tuple[str, ...]:
        """Routine `female` and `male`, then catch-up bands such as `female_10_14`."""
        return tuple(plan.groups(self))

    def outputs(self) -> dict[str, Output]:
        return super().outputs() | outcomes.declared(self)

    def axes(self) -> dict[str, Sequence[Any]]:
        own = {"sex": SEXES, "type": TYPES, "age": tuple(range(OLDEST)), "item": PLANNED}
        return super().axes() | own | ({"site": SITES} if self.other_cancers else {})

    def harms(self) -> Harms:
        return super().harms()._replace(services=SERVICES, details=outcomes.DETAILS)

    def unused(self) -> frozenset[str]:
        names = ["efficacy", "waning"]
        if self.vaccine_doses == 2:
            names = [f"{name}_one_dose" for name in names]
        names += [*histories.unused_by(self.history, self), *self.unasked()]
        if projected := self.projection.padded is not None:
            names += ["birth_growth"]
        if projected or _known(self.pyramid):
            names += ["births", "past_birth_growth"]
        if projected or _known(self.death_rates):
            names += ["infant_mortality", "background_mortality"]
            names += ["mortality_at_60", "mortality_slope"]
        return frozenset(names)

    def with_demography(
        self,
        *,
        life_table: LifeTable | None = None,
        population: Population | None = None,
        projection: Projection | None = None,
    ) -> Self:
        """The model with a country's mortality and population, or else with a projection."""
        changes: dict[str, Any] = {}
        if life_table is not None or population is not None:
            if projection is not None:
                raise InputError(
                    "A projection already sets the population and its death rates: leave out "
                    "life_table and population."
                )
            changes["projection"] = ()
        if projection is not None:
            changes["projection"] = as_rows(projection)
        if life_table is not None:
            changes["death_rates"] = demography.death_rates(life_table)
        if population is not None:
            changes["pyramid"] = demography.pyramid(population)
        return self.replace(**changes)

    def with_hiv(self, incidence: Rates, treatment: Rates | None = None) -> Self:
        """The model with HIV since 1980, from tables that `read_hiv` has read.

        Args:
            incidence: New infections a year, for each person without HIV.
            treatment: The share of people with HIV who are on treatment; nobody by default.
        """
        treated = () if treatment is None else hiv_tables.as_rows("treatment", treatment)
        return self.replace(
            hiv_incidence=hiv_tables.as_rows("incidence", incidence), hiv_treatment=treated
        )

    def service_of(self, group: str) -> Service:
        return plan.groups(self)[group]

    def priced_at(self, t: ArrayLike) -> Self:
        if not self.list_prices.changing():
            return self
        prices = self.list_prices.at(self.start_year + jnp.floor(t), 0)
        return self._with_fields({"list_prices": prices})

    def for_counting(self) -> Self:
        return self._with_fields({"counting_only": True})

    def course(self) -> int:
        return self.vaccine_doses

    def over_lifetimes(self, years: float) -> tuple[Self, float]:
        """Counting all who are old enough for one of the plan's rounds."""
        if not 0 < years < math.inf:
            raise InputError(f"years is {years:g}, but must be above 0.")
        rounds = GRID.steps(years)
        end = rounds - 1 + OLDEST - YOUNGEST
        return self.replace(counted_years=[[rounds]]), float(end)

    def cohorts(self, t: ArrayLike = 0.0) -> Float[Array, " groups"]:
        """Everyone in each group during the year that holds `t`, vaccinated or not."""
        year = jnp.floor(t) if is_traced(t) else np.floor(t)
        people = demography.people(self, year)[None, :, YOUNGEST:]
        members = np.stack(list(map(plan.chosen, plan.groups(self).values())))
        return jnp.sum(members * people, axis=(1, 2))

    def batch_size(self) -> int:
        return 1

    def standing_doses(self, uptake: Uptake) -> Float[Array, " groups"]:
        return standing.doses(self, standing.round_of(self, uptake))

    def run_in_times(self, years: int) -> tuple[float, ...]:
        return (float(-years),)

    def changes_before_zero(self) -> bool:
        # A path is by one or the other, but nothing is known of the user's own code.
        own_code = self.history_years > 0 and self.changes("birth") and self.changes("year")
        dated = min(self.first_changes().values(), default=self.start_year) < self.start_year
        return dated or own_code or self.has_hiv

    def calendar_year(self) -> float:
        return self.start_year

    def step_start(self, t: float) -> float:
        return float(math.floor(t + 1e-9))

    def resumed(self, initial: Any) -> Self:
        if (year := getattr(initial, "year", None)) in (None, self.start_year):
            return self
        return self._with_fields(
            {"start_year": year, "elapsed": self.elapsed + year - self.start_year}
        )

    def undated(self, changes: Mapping[str, Any], *, after_doses: bool) -> dict[str, str | None]:
        reasons: dict[str, str | None] = {
            **dict.fromkeys(_POPULATION, "it changes the population itself"),
            **dict.fromkeys(_METHOD, "it changes how the model is run"),
        }
        stems = {name: split_element(name)[0] for name in changes}
        paths = self.changing() | self.replace(**changes).changing()
        reasons |= dict.fromkeys(
            [*paths, *self._parts()], "it is a path or a part, which holds at all dates"
        )
        return {name: reasons[stem] for name, stem in stems.items() if stem in reasons}

    def settled(self) -> Self:
        ends = {n: own.values[-1] for n, own in self.changing().items() if isinstance(own, Path)}
        last = self._with_fields(ends)
        if last.changing().keys() & {"screening_coverage", "screening_scale_up"}:
            return last
        screened = last.screening_coverage + (1 - last.screening_coverage) * last.screening_scale_up
        return last.replace(screening_coverage=screened, screening_scale_up=0)

    def reproduction_number(self, uptake: Uptake) -> Scalar:
        """That of the type group which spreads most readily."""
        return jnp.max(jnp.stack(list(self.quantities(uptake).values())))

    def quantities(self, uptake: Uptake) -> dict[str, Scalar]:
        """The reproduction number of each type group, as `r0_16`."""
        reached = standing.reached(standing.round_of(self, uptake))
        setting = steady.Setting.of(self.settled(), reached, self.steps_per_year)
        return {f"r0_{k}": r0 for k, r0 in zip(TYPES, setting.reproduction_numbers(), strict=False)}

    def baseline(self, key: PRNGKeyArray) -> Steady:
        return solving.steady_state(self, None)

    def origin(self, solver: Solver, key: PRNGKeyArray) -> Steady:
        found = self.replace(steps_per_year=solving.steps_under(self, solver)).baseline(key)
        return found._replace(state=solving.begun(self, found.state, solver))

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        """The steady state under the age structure and the screening of time 0."""
        return solving.steady_state(self, standing.round_of(self, uptake))

    def trajectory(
        self,
        programme: Programme,
        times: tuple[float, ...],
        initial: State | None,
        solver: Solver,
        key: PRNGKeyArray,
    ) -> Trajectory:
        """Whole years are simulated, and outputs between them are interpolated."""
        solving.check_state(self, initial)
        first = min(times[0], -self.least_run_in() if initial is None else 0)
        return solving.follow(self, programme, int(first), times, initial, solver)

    def trajectory_after(self, run: Handover) -> Trajectory:
        earlier, at, programme, _, solver, _ = run
        end = np.ceil((programme.change.stop if programme.change else np.inf) - 1e-9).item()

        def resume(state: State, later: tuple[float, ...], vaccinated: bool) -> Trajectory:
            makers = (earlier,) * vaccinated
            during, after = split(later, end) if end < later[-1] else (later, None)
            path = solving.follow(self, programme, int(at), during, state, solver, earlier, makers)
            if after is None:
                return path
            again = earlier.replace(catch_up_ages=self.catch_up_ages)
            rest = (after, path.final_state, solver, earlier, (*makers, self))
            return joined(
                self, path, again, solving.follow(again, programme, int(end), *rest), end in later
            )

        return in_two_legs(self, run, resume)


def _known(rows: Rows) -> bool:
    return not is_traced(rows) and bool(rows)
