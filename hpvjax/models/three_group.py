"""Women, heterosexual men and men who have sex with men: Gao, Martcheva, Miao and Rong (2021)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hpvjax.core.equations import State
from hpvjax.core.model import Steady
from hpvjax.core.parameterised import Preset
from hpvjax.core.parameters import parameter
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.uptake import Uptake
from hpvjax.models.declaring import factor, probability, rate, recruitment, share
from hpvjax.models.groups import ByGroup, GroupModel, largest_steady_state, sustained
from hpvjax.numerics.linear import spectral_radius
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import descend, implicit_root

Routes = Float[Array, "receiving source"]
_FEMALE, _MALE, _MSM = range(3)
_NEEDS_MSM_CONTROL = (
    "it exists only where r_msm_msm is below 1, that is, where infection cannot persist "
    "among men who have sex with men alone; vaccinate more of them"
)


def _recruits(default: float, who: str) -> Scalar:
    return recruitment(default, f"{who} who become sexually active", (0.8 * default, 1.2 * default))


def _partners(default: float, description: str, range: tuple[float, float]) -> Scalar:
    return parameter(default, unit="partners/year", description=description, range=range)


def _beta(default: float, route: str, range: tuple[float, float]) -> Scalar:
    return probability(default, f"Transmission per partnership, {route}", range)


class ThreeGroup(GroupModel):
    """Five routes of transmission among three groups, with a leaky vaccine that does not wane."""

    name: ClassVar = "three-group"
    groups: ClassVar = ("female", "male", "msm")
    presets: ClassVar = {
        "baseline": Preset("The paper's Table 1: ages 18 to 28, with infection endemic"),
        "low-transmission": Preset(
            "The paper's Figure 2a, where infection dies out without a vaccine",
            {
                "beta_mf": 0.08,
                "beta_fm": 0.25,
                "beta_msm": 0.2,
                "beta_msm_f": 0.04,
                "beta_f_msm": 0.05,
            },
        ),
    }
    assumptions: ClassVar = (
        "Partners are chosen at random within each route: there is no age or activity structure.",
        "Clearing infection gives no immunity, and the vaccine's protection does not wane.",
        "Clearing a breakthrough infection loses that protection, so established infection can "
        "persist at a coverage that brings R0 a little below 1.",
        "Men who have sex with men can be vaccinated as a group before they become active.",
    )
    undefined: ClassVar = {
        **dict.fromkeys(("r_female", "r_male", "r_msm", "average_r"), _NEEDS_MSM_CONTROL),
        "threshold": "it exists only where r_msm_msm is not exactly 1",
        "critical_msm_coverage": "it exists only where vaccinating all of them is enough",
    }

    recruits_f: Scalar = _recruits(100_000, "Girls")
    recruits_m: Scalar = _recruits(100_000, "Heterosexual boys")
    recruits_msm: Scalar = _recruits(5_000, "Men who have sex with men (MSM)")
    exit_rate: Scalar = rate(
        0.1, "Leaving the sexually active population", (1 / 12, 1 / 8), positive=True
    )
    relative_exit_f: Scalar = factor(1.0, "Multiplies exit_rate for women")
    relative_exit_m: Scalar = factor(1.0, "Multiplies exit_rate for heterosexual men")
    relative_exit_msm: Scalar = factor(1.0, "Multiplies exit_rate for MSM")
    clearance_f: Scalar = rate(0.55, "Clearance in women", (0.5, 0.6))
    clearance_m: Scalar = rate(0.55, "Clearance in heterosexual men", (0.5, 0.6))
    clearance_msm: Scalar = rate(0.55, "Clearance in MSM", (0.5, 0.6))
    partners_mf: Scalar = _partners(2.5, "A heterosexual man's female partners", (2.1, 2.9))
    partners_fm: Scalar = _partners(1.8, "A woman's heterosexual male partners", (1.4, 2.2))
    partners_msm: Scalar = _partners(2.8, "An MSM's male partners", (2.4, 3.2))
    partners_msm_f: Scalar = _partners(0.4, "An MSM's female partners", (0.3, 0.5))
    partners_f_msm: Scalar = _partners(0.2, "A woman's MSM partners", (0.02, 0.4))
    beta_mf: Scalar = _beta(0.25, "heterosexual male to female", (0.15, 0.3))
    beta_fm: Scalar = _beta(0.7, "female to heterosexual male", (0.6, 0.8))
    beta_msm: Scalar = _beta(0.75, "between MSM", (0.6, 0.89))
    beta_msm_f: Scalar = _beta(0.05, "MSM to female", (0.03, 0.07))
    beta_f_msm: Scalar = _beta(0.14, "female to MSM", (0.1, 0.18))
    efficacy: Scalar = share(0.9, "How much the vaccine cuts the force of infection", (0.8, 0.95))

    def cohorts(self, t: ArrayLike = 0.0) -> ByGroup:
        return jnp.stack([self.recruits_f, self.recruits_m, self.recruits_msm])

    def exits(self) -> ByGroup:
        relative = [self.relative_exit_f, self.relative_exit_m, self.relative_exit_msm]
        return self.exit_rate * jnp.stack(relative)

    def clearances(self) -> ByGroup:
        return jnp.stack([self.clearance_f, self.clearance_m, self.clearance_msm])

    def transmission(self) -> Routes:
        return jnp.array(
            [
                [0.0, self.partners_mf * self.beta_mf, self.partners_msm_f * self.beta_msm_f],
                [self.partners_fm * self.beta_fm, 0.0, 0.0],
                [self.partners_f_msm * self.beta_f_msm, 0.0, self.partners_msm * self.beta_msm],
            ]
        )

    def force(self, state: State) -> ByGroup:
        # The paper's runs start away from each group's steady size, so divide by the present one.
        return super().force(state) / (state[0] + state[1] + state[2])

    # It still holds with this model's exits and force.
    standing_doses = GroupModel.standing_doses

    def disease_free_state(self, uptake: Uptake) -> State:
        return sustained(self, uptake, jnp.zeros(3))

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        return largest_steady_state(self, uptake)

    def quantities(self, uptake: Uptake) -> dict[str, Scalar]:
        """The paper's reproduction numbers (sections 3.1 and 4.1) and its threshold."""
        routes = self._routes(uptake)
        mf, fm = routes[_FEMALE, _MALE], routes[_MALE, _FEMALE]
        msm_f, f_msm, msm_msm = routes[_FEMALE, _MSM], routes[_MSM, _FEMALE], routes[_MSM, _MSM]
        # Chains of any length among MSM sum to a geometric series.
        through_msm = f_msm * msm_f / jnp.where(msm_msm == 1, 1.0, 1 - msm_msm)
        by_group = {
            "r_female": fm * mf + through_msm,
            "r_male": fm * mf * (1 + through_msm),
            "r_msm": msm_msm + msm_f * f_msm * (1 + fm * mf),
        }
        by_group["average_r"] = sum(by_group.values(), jnp.zeros(())) / 3
        threshold = jnp.maximum(msm_msm, by_group["r_female"])
        return {
            "r_mf": mf,
            "r_fm": fm,
            "r_msm_msm": msm_msm,
            "r_msm_f": msm_f,
            "r_f_msm": f_msm,
            **{name: jnp.where(msm_msm < 1, value, jnp.nan) for name, value in by_group.items()},
            "threshold": jnp.where(msm_msm == 1, jnp.nan, threshold),
            "critical_msm_coverage": self._critical_msm_coverage(uptake),
        }

    def baseline(self, key: PRNGKeyArray) -> Steady:
        """The unvaccinated equilibrium, from one equation in women's prevalence."""
        people, leaving = self.population(), self.clearances() + self.exits()
        # In equilibrium each group's odds of infection are `odds` times the three prevalences.
        odds = self.transmission() * people[None, :] / (people * leaving)[:, None]
        fixed = jax.lax.stop_gradient(odds)
        linearise = jax.jacfwd(lambda x: (_sustained(x, fixed),) * 2, has_aux=True)
        # Not R0, since MSM can stay infected while women are not.
        growth, seeded = linearise(jnp.zeros(1))
        guess, _, converged = descend(linearise, jnp.ones(1), (seeded > 0) | (growth[0] > 1))
        (female,) = implicit_root(lambda x: _sustained(x, odds) - x, guess)
        infected = jnp.stack([female, *_male_prevalences(female, odds)])
        state = jnp.stack([1 - infected, jnp.zeros(3), infected])
        status = first_failure(
            flag(~jnp.all(jnp.isfinite(state)), Status.NOT_FINITE),
            flag(~converged, Status.NOT_CONVERGED),
        )
        return self.steady_at(state, self.no_uptake(), spectral_radius(odds), status)

    def _routes(self, uptake: Uptake) -> Routes:
        """Infections caused by one case, by route, in the vaccinated disease-free population."""
        susceptibility = 1 - self.efficacy * self.disease_free_state(uptake)[1]
        duration = 1 / (self.clearances() + self.exits())
        return susceptibility[:, None] * self.transmission() * duration[None, :]

    def _critical_msm_coverage(self, uptake: Uptake) -> Scalar:
        """The routine coverage of MSM at which `r_msm_msm`, which is linear in it, reaches 1."""
        nobody, everyone = (
            self._routes(uptake._replace(coverage=jnp.full(3, share)))[_MSM, _MSM]
            for share in (0.0, 1.0)
        )
        crossing = (nobody - 1) / jnp.where(nobody > everyone, nobody - everyone, 1.0)
        return jnp.where(nobody <= 1, 0.0, jnp.where(everyone > 1, jnp.nan, crossing))


def _male_prevalences(female: Scalar, odds: Routes) -> tuple[Scalar, Scalar]:
    """The steady prevalence in heterosexual men and in MSM, given that in women."""
    male = odds[_MALE, _FEMALE] * female
    within, seeded = odds[_MSM, _MSM], odds[_MSM, _FEMALE] * female
    # The larger root of y = (1 - y)(within y + seeded), in whichever form does not cancel.
    middle = 1 - within + seeded
    square = middle**2 + 4 * within * seeded
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    above = jnp.where(middle > 0, 2 * seeded, root - middle)
    return male / (1 + male), above / jnp.where(middle > 0, middle + root, 2 * within)


def _sustained(female: Float[Array, " 1"], odds: Routes) -> Float[Array, " 1"]:
    """The prevalence in women that their prevalence sustains in turn."""
    male, msm = _male_prevalences(female[0], odds)
    sustained = odds[_FEMALE, _MALE] * male + odds[_FEMALE, _MSM] * msm
    return (sustained / (1 + sustained))[None]
