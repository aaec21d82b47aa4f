"""Vaccination by school grade and of adult women, with waning: Rogers and Smith? (2015)."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.equations import Flows, State
from hpvjax.core.errors import InputError
from hpvjax.core.parameters import setting
from hpvjax.core.supply import Rationed
from hpvjax.core.uptake import Amounts, Uptake, capped, share_of
from hpvjax.models.declaring import factor, rate, recruitment, share
from hpvjax.models.school_presets import presets
from hpvjax.numerics.precision import Scalar

ByGrade = Float[Array, "7"]
GRADES = tuple(range(4, 11))
_GIRLS = 13
_ADULT = 1


class School(CompartmentModel, Rationed):
    """Girls in grades 4 to 10, then women and men for ten sexually active years.

    The state is one vector of 19 shares of the whole population. Coverage of `female` is the
    share of girls vaccinated as they leave `grade`; coverage of `adult` is the paper's p_W.
    """

    name: ClassVar = "school"
    strata: ClassVar = ("female", "male", "total")
    compartments: ClassVar = (
        *(f"grade_{grade}" for grade in GRADES),
        *(f"grade_{grade}_vaccinated" for grade in GRADES[1:]),
        *("women", "women_vaccinated", "women_infected", "women_vaccinated_infected"),
        *("men", "men_infected"),
    )
    infected: ClassVar = ("women_infected", "women_vaccinated_infected", "men_infected")
    presets: ClassVar = presets()
    assumptions: ClassVar = (
        "A fixed share of girls is already infected on leaving school, whatever the prevalence. "
        "While it is above 0 infection never dies out, and R0 is reported with that inflow off.",
        "Transmission is heterosexual and at random; men are not vaccinated.",
        "Prevalence is among adults, from grade 11 to about age 26.",
    )

    grade: int = setting(6, description="The grade in which girls are vaccinated", choices=GRADES)
    other_grades: tuple[int, ...] = setting(
        (), description="More grades that can be vaccinated, each as a group such as grade_9"
    )
    recruits_f: Scalar = recruitment(100, "Girls who enter grade 4", (50, 100))
    recruits_m: Scalar = recruitment(100, "Men who become sexually active", (50, 100))
    child_exit_rate: Scalar = rate(1 / 90, "Deaths among girls", (1 / 90, 1 / 50))
    exit_rate: Scalar = rate(0.1, "Leaving the adult population", (1 / 12, 1 / 8), positive=True)
    beta_mf: Scalar = rate(0.77, "Transmission, male to female", (0.01, 2))
    beta_fm: Scalar = rate(0.77, "Transmission, female to male", (0.01, 2))
    clearance_f: Scalar = rate(2 / 3, "Clearance in unvaccinated women", (1 / 2, 4 / 3))
    clearance_vaccinated: Scalar = rate(2 / 3, "Clearance in vaccinated women", (1 / 2, 4 / 3))
    clearance_m: Scalar = rate(2 / 3, "Clearance in men", (1 / 2, 4 / 3))
    infected_at_entry: Scalar = share(0.1, "Unvaccinated girls who leave infected", (0, 0.3))
    infected_at_entry_vaccinated: Scalar = share(
        0.1, "Vaccinated girls who leave infected", (0, 0.3)
    )
    efficacy_girls: Scalar = share(0.99, "Girls in whom the vaccine takes", (0.933, 0.998))
    efficacy_women: Scalar = share(0.841, "Women in whom the vaccine takes", (0.711, 0.877))
    protection: Scalar = share(
        0.44, "How much a vaccine that took cuts the force of infection", (0.3, 1)
    )
    waning: Scalar = rate(0.333, "Loss of protection in women", (0.1, 0.5))
    adult_uptake_rate: Scalar = rate(
        0.15, "Turns adult coverage into a rate of vaccination", (0.001, 0.3), positive=True
    )
    adult_uptake_damping: Scalar = factor(
        0.1, "Keeps adults' rate of vaccination finite at full coverage", (0.001, 0.2)
    )

    def __check_init__(self) -> None:
        grades = (self.grade, *self.other_grades)
        if any(grade not in GRADES for grade in grades) or len(set(grades)) < len(grades):
            raise InputError(
                f"other_grades is {list(self.other_grades)}, but must list different grades from "
                f"4 to 10, leaving out grade itself ({self.grade})."
            )

    @property
    def groups(self) -> tuple[str, ...]:
        return ("female", "adult", *(f"grade_{int(grade)}" for grade in self.other_grades))

    def cohorts(self, t: ArrayLike = 0.0) -> Float[Array, " groups"]:
        """Each grade's size; for adults, the long-run yearly doses if no girl is vaccinated."""
        girls, women, _ = self._sizes()
        offered = self._adult_rate(jnp.ones(()))
        losing = self.exit_rate + self.waning
        unvaccinated = women * losing / (losing + self.efficacy_women * offered)
        return self._in_groups(girls, offered * unvaccinated)

    def population(self) -> Scalar:
        girls, women, men = self._sizes()
        return jnp.sum(girls) + women + men

    def naive_state(self) -> State:
        girls, women, men = self._sizes()
        adults = jnp.array([women, 0.0, 0.0, 0.0, men, 0.0])
        return jnp.concatenate([girls, jnp.zeros(6), adults]) / self.population()

    def prevalence(self, state: State) -> Float[Array, "3"]:
        women, men = jnp.sum(state[_GIRLS:-2]), jnp.sum(state[-2:])
        female, male = state[-4] + state[-3], state[-1]
        return jnp.stack([female / women, male / men, (female + male) / (women + men)])

    def without_imports(self) -> Self:
        return self.replace(infected_at_entry=0.0, infected_at_entry_vaccinated=0.0)

    def depleted_groups(self) -> tuple[str, ...]:
        return self.groups if self.other_grades else ("adult",)

    def supplied(self, state: State, amounts: Amounts) -> Uptake:
        girls, women = self.population() * state[:7], self.population() * state[_GIRLS]
        coverage = amounts.among(self._in_groups(girls, women)).coverage
        pace = self._adult_rate(amounts.coverage[_ADULT]) + share_of(amounts.supply[_ADULT], women)
        # The inverse of `_adult_rate`.
        adult = (1 + self.adult_uptake_damping) * pace
        adult /= self.adult_uptake_rate + self.efficacy_women * pace
        return Uptake(coverage.at[_ADULT].set(capped(adult, 1.0)), amounts.catch_up)

    def standing_extra(
        self, uptake: Uptake, coverage: Float[Array, " groups"]
    ) -> Float[Array, " groups"]:
        state = self.steady_state(uptake, jax.random.key(0)).state
        lower = uptake._replace(coverage=coverage)
        return self.rates(state, uptake)[1] - self.rates(state, lower)[1]

    def flows(self, state: State, uptake: Uptake) -> Flows:
        girls, girls_vaccinated = state[:7], jnp.append(0.0, state[7:_GIRLS])
        women, women_vaccinated, infected, infected_vaccinated, men, men_infected = state[_GIRLS:]
        people = self.population()

        # A grade lasts a year, and its girls are vaccinated as they leave it.
        routine = self._by_grade(uptake.coverage) * girls
        catch_up = self._school_catch_up(uptake) * girls
        promoted = girls - self.efficacy_girls * routine
        promoted_vaccinated = girls_vaccinated + self.efficacy_girls * routine
        caught_up = self.efficacy_girls * catch_up
        leaving_grade = 1 + self.child_exit_rate
        entering = jnp.append(self.recruits_f / people, promoted[:-1])
        girls_change = entering - caught_up - leaving_grade * girls
        vaccinated_change = (
            promoted_vaccinated[:-1] + caught_up[1:] - leaving_grade * girls_vaccinated[1:]
        )

        force_f = self.beta_mf * men_infected / (men + men_infected)
        # Men's partners are drawn from all females, schoolgirls included.
        force_m = self.beta_fm * (infected + infected_vaccinated) / jnp.sum(state[:-2])
        infection = self.infected_at_entry * promoted[-1] + force_f * women
        breakthrough = (
            self.infected_at_entry_vaccinated * promoted_vaccinated[-1]
            + (1 - self.protection) * force_f * women_vaccinated
        )
        infection_m = force_m * men
        clearance = self.clearance_f * infected
        clearance_vaccinated = self.clearance_vaccinated * infected_vaccinated
        clearance_m = self.clearance_m * men_infected
        adult_doses = self._adults_offered(uptake) * women
        net_protected = self.efficacy_women * adult_doses - self.waning * women_vaccinated
        waning_infected = self.waning * infected_vaccinated

        adults = [
            promoted[-1] - infection + clearance - net_protected,
            promoted_vaccinated[-1] - breakthrough + clearance_vaccinated + net_protected,
            infection - clearance + waning_infected,
            breakthrough - clearance_vaccinated - waning_infected,
            self.recruits_m / people - infection_m + clearance_m,
            infection_m - clearance_m,
        ]
        adults_change = jnp.stack(adults) - self.exit_rate * state[_GIRLS:]
        catch_up_doses = self._girls_only(uptake.catch_up) * jnp.sum(girls[1:])
        return Flows(
            change=jnp.concatenate([girls_change, vaccinated_change, adults_change]),
            infections=jnp.stack([infection, breakthrough, infection_m]),
            doses=people * (self._in_groups(routine, adult_doses) + catch_up_doses),
        )

    def disease_free_state(self, uptake: Uptake) -> State:
        """The paper's equations 9 and 10, with the waning that they omit."""
        everyone, all_women, men = self._sizes()
        missed = 1 - self.efficacy_girls * self._by_grade(uptake.coverage)
        leaving = 1 + self.child_exit_rate
        staying = leaving / (leaving + self.efficacy_girls * self._school_catch_up(uptake))
        unvaccinated = jnp.cumprod(staying * jnp.append(1.0, missed[:-1]))
        entering = self.exit_rate * unvaccinated[-1] * missed[-1]
        adult_rate = self.efficacy_women * self._adults_offered(uptake)
        women = all_women * (entering + self.waning) / (self.exit_rate + self.waning + adult_rate)
        adults = jnp.array([women, all_women - women, 0.0, 0.0, men, 0.0])
        girls = everyone * unvaccinated
        return jnp.concatenate([girls, (everyone - girls)[1:], adults]) / self.population()

    def quantities(self, uptake: Uptake) -> dict[str, Scalar]:
        """The paper's threshold, R0², and the Routh–Hurwitz terms of its cubic (equation 15).

        The disease-free state is stable where all four terms are positive.
        """
        state = self.disease_free_state(uptake)
        females = jnp.sum(state[:-2])
        exposed = state[_GIRLS] / females
        exposed_vaccinated = (1 - self.protection) * state[_GIRLS + 1] / females
        # The rates of leaving each infected compartment.
        women = self.clearance_f + self.exit_rate
        vaccinated = self.clearance_vaccinated + self.exit_rate + self.waning
        men = self.clearance_m + self.exit_rate

        beta = self.beta_mf * self.beta_fm
        gain = exposed * vaccinated + exposed_vaccinated * (women + self.waning)
        loss = women * vaccinated * men
        alpha = women + vaccinated + men
        pairs = women * vaccinated + (women + vaccinated) * men
        chi = pairs - beta * (exposed + exposed_vaccinated)
        rho = loss - beta * gain
        return {
            "threshold": beta * gain / loss,
            "critical_transmission": jnp.where(
                gain > 0, loss / jnp.where(gain > 0, gain, 1.0), jnp.inf
            ),
            "hurwitz_alpha": alpha,
            "hurwitz_chi": chi,
            "hurwitz_rho": rho,
            "hurwitz_margin": alpha * chi - rho,
        }

    def _sizes(self) -> tuple[ByGrade, Scalar, Scalar]:
        """How many girls there are in each grade, how many women and how many men."""
        girls = self.recruits_f * jnp.cumprod(jnp.full(7, 1 / (1 + self.child_exit_rate)))
        return girls, girls[-1] / self.exit_rate, self.recruits_m / self.exit_rate

    def _adult_rate(self, coverage: Scalar) -> Scalar:
        """The rate at which women are vaccinated: the paper's f over `efficacy_women`."""
        unreached = 1 - self.efficacy_women * coverage + self.adult_uptake_damping
        return self.adult_uptake_rate * coverage / unreached

    def _adults_offered(self, uptake: Uptake) -> Scalar:
        return self._adult_rate(uptake.coverage[_ADULT]) + uptake.catch_up[_ADULT]

    def _school_catch_up(self, uptake: Uptake) -> ByGrade:
        """Catch-up reaches grades 5 to 10, as grade 4 has no vaccinated compartment."""
        return jnp.where(np.array(GRADES) > 4, jnp.sum(self._girls_only(uptake.catch_up)), 0.0)

    def _girls_only(self, values: Float[Array, " groups"]) -> Float[Array, " groups"]:
        return jnp.where(np.arange(len(self.groups)) == _ADULT, 0.0, values)

    def _group_grades(self) -> np.ndarray:
        """Whether each group (row) is each grade (column)."""
        return np.equal.outer([self.grade, -1, *self.other_grades], GRADES)

    def _by_grade(self, values: Float[Array, " groups"]) -> ByGrade:
        return jnp.sum(jnp.where(self._group_grades(), values[:, None], 0.0), axis=0)

    def _in_groups(self, girls: ByGrade, adults: Scalar) -> Float[Array, " groups"]:
        by_group = jnp.sum(jnp.where(self._group_grades(), girls[None, :], 0.0), axis=1)
        return by_group.at[_ADULT].set(adults)
