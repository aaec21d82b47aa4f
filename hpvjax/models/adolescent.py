"""Adolescents aged 14 to 18 who mix at random: the compartment model of Ryser and others (2015)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.equations import Flows, State
from hpvjax.core.model import Steady
from hpvjax.core.parameterised import Preset
from hpvjax.core.parameters import parameter
from hpvjax.core.uptake import Uptake
from hpvjax.models.declaring import rate, recruitment, share
from hpvjax.models.ryser_sets import posterior_set
from hpvjax.numerics.precision import Scalar

BySex = Float[Array, "2"]

# The paper does not print these. `python -m experiments.ryser_compartments` fits them to Table 7.
_FITTED_CONNECTIVITY = (
    0.01528, 0.01429, 0.01348, 0.01379, 0.01682, 0.01472, 0.01361, 0.01273, 0.01199,
    0.01515, 0.01453, 0.01324, 0.01223, 0.01391, 0.01334, 0.01214, 0.01241, 0.01129,
    0.01123, 0.01311, 0.01166, 0.01054, 0.01242, 0.01104, 0.01060, 0.00997,
)  # fmt: skip


def _presets() -> dict[str, Preset]:
    presets = {"united-states": Preset("Posterior set 12, with a round connectivity of 0.013")}
    for number, connectivity in enumerate(_FITTED_CONNECTIVITY, start=1):
        presets[f"set-{number}"] = Preset(
            f"Posterior set {number}, with its fitted connectivity",
            posterior_set(number) | {"connectivity": connectivity},
        )
    return presets


class Adolescent(CompartmentModel):
    """Equal numbers of girls and boys, who are immune once they clear HPV 16/18."""

    name: ClassVar = "adolescent"
    groups: ClassVar = ("female", "male")
    compartments: ClassVar = ("susceptible", "vaccinated", "infected", "recovered")
    presets: ClassVar = _presets()
    assumptions: ClassVar = (
        "Everyone mixes at random with the other sex, and nobody has a partner outside the cohort.",
        "Clearing infection gives full immunity, and so does a vaccine that takes.",
    )

    recruits: Scalar = recruitment(300, "Girls, and boys, who turn 14")
    exit_rate: Scalar = rate(0.2, "Leaving the cohort", positive=True)
    beta_mf: Scalar = rate(125.2, "Transmission within a partnership, male to female", (63.4, 187))
    beta_fm: Scalar = rate(104.6, "Transmission within a partnership, female to male", (42.8, 187))
    connectivity: Scalar = parameter(
        0.013,
        unit="ratio",
        description="Scales both transmission rates from a partnership to random mixing",
        range=(0.009, 0.017),
    )
    clearance: Scalar = rate(0.77, "Clearance in both sexes", (0.63, 0.91))
    efficacy: Scalar = share(1.0, "The share in whom the vaccine takes")

    def cohorts(self, t: ArrayLike = 0.0) -> BySex:
        return jnp.stack([self.recruits, self.recruits])

    def population(self) -> BySex:
        return self.cohorts() / self.exit_rate

    def flows(self, state: State, uptake: Uptake) -> Flows:
        susceptible, _, infected, _ = state
        infection = self._transmission() * infected[::-1] * susceptible
        clearance = self.clearance * infected
        vaccination = self.exit_rate * uptake.coverage + uptake.catch_up * susceptible
        protection = self.efficacy * vaccination

        change = [
            self.exit_rate - protection - infection,
            protection,
            infection - clearance,
            clearance,
        ]
        return Flows(
            change=jnp.stack(change) - self.exit_rate * state,
            infections=infection,
            doses=self.population() * vaccination,
        )

    def disease_free_state(self, uptake: Uptake) -> State:
        return self._steady_given(jnp.zeros(2), uptake)

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        """The paper's equation 11, extended to catch-up and to a vaccine that can fail."""
        onward = self._onward(uptake)
        r_star = onward[0] * onward[1]
        depletion = self._transmission() / self._uninfected_exit(uptake)
        endemic = r_star > 1
        infected = jnp.where(endemic, r_star - 1, 0) / jnp.where(
            endemic, depletion[::-1] + depletion * onward[::-1], 1
        )
        r0 = jnp.where(r_star == 0, 0.0, jnp.sqrt(jnp.where(r_star == 0, 1.0, r_star)))
        return self.steady_at(self._steady_given(infected, uptake), uptake, r0)

    def quantities(self, uptake: Uptake) -> dict[str, Scalar]:
        """The paper's R* (equation 10): cases in the same sex, two generations on."""
        onward = self._onward(uptake)
        return {"r_star": onward[0] * onward[1]}

    def _transmission(self) -> BySex:
        """Into girls, and into boys."""
        return self.connectivity * jnp.stack([self.beta_mf, self.beta_fm])

    def _uninfected_exit(self, uptake: Uptake) -> BySex:
        return self.exit_rate + self.efficacy * uptake.catch_up

    def _onward(self, uptake: Uptake) -> BySex:
        """The girls that one boy infects, and the boys that one girl infects."""
        susceptible = self.disease_free_state(uptake)[0]
        return self._transmission() * susceptible / (self.exit_rate + self.clearance)

    def _steady_given(self, infected: BySex, uptake: Uptake) -> State:
        entering = self.exit_rate * (1 - self.efficacy * uptake.coverage)
        force = self._transmission() * infected[::-1]
        susceptible = entering / (self._uninfected_exit(uptake) + force)
        caught_up = uptake.catch_up * susceptible / self.exit_rate
        vaccinated = self.efficacy * (uptake.coverage + caught_up)
        recovered = self.clearance * infected / self.exit_rate
        return jnp.stack([susceptible, vaccinated, infected, recovered])
