"""Heterosexual transmission with a leaky vaccine: Gao, Martcheva, Miao and Rong (2021)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hpvjax.core.equations import State
from hpvjax.core.model import Steady
from hpvjax.core.parameterised import Preset
from hpvjax.core.uptake import Uptake
from hpvjax.models.declaring import rate, recruitment, share
from hpvjax.models.groups import ByGroup, GroupModel, largest_steady_state, sustained
from hpvjax.numerics.precision import Scalar

_PLACES = {
    "guangxi": ("Guangxi, ages 15 to 55", {}),
    "liuzhou": (
        "the Liuzhou survey's population, ages 18 to 55",
        {"exit_rate": 1 / 37, "recruits_f": 27_610, "recruits_m": 29_796},
    ),
}
# Table 2 and Figure 7: months to clear in women and men, both betas, the bivalent efficacy.
_TYPES = {
    "16/18": (12.3, 6.5, 2.8693, 0.6967, 0.899),
    "6/11": (6.7, 6.4, 1.9637, 1.8068, 0.0),
    "31": (6.5, 6.9, 6.999, 0.4775, 0.5),
    "33": (11.7, 6.1, 2.2147, 0.9603, 0.257),
    "45": (6.7, 6.7, 1.3532, 2.4648, 0.91),
    "52": (13.1, 6.9, 4.1167, 0.4398, 0.372),
    "58": (12.7, 6.4, 0.9333, 2.1271, 0.309),
}


def _presets() -> dict[str, Preset]:
    presets = {}
    for place, (description, population) in _PLACES.items():
        for types, (months_f, months_m, beta_mf, beta_fm, efficacy) in _TYPES.items():
            name = place if types == "16/18" else f"{place}-{types.replace('/', '-')}"
            infection = {
                "clearance_f": 12 / months_f,
                "clearance_m": 12 / months_m,
                "beta_mf": beta_mf,
                "beta_fm": beta_fm,
                "efficacy": efficacy,
            }
            presets[name] = Preset(f"HPV {types} in {description}", population | infection)
    return presets


class TwoSex(GroupModel):
    """Women and men who clear infection without immunity, and a vaccine that does not wane."""

    name: ClassVar = "two-sex"
    groups: ClassVar = ("female", "male")
    presets: ClassVar = _presets()
    assumptions: ClassVar = (
        "Everyone mixes at random with the other sex: there is no age or activity structure.",
        "Clearing infection gives no immunity, and the vaccine's protection does not wane.",
    )

    recruits_f: Scalar = recruitment(
        340_998, "Girls who become sexually active", (317_422, 391_244)
    )
    recruits_m: Scalar = recruitment(387_463, "Boys who become sexually active", (342_579, 428_756))
    exit_rate: Scalar = rate(1 / 40, "Leaving the sexually active population", positive=True)
    clearance_f: Scalar = rate(12 / 12.3, "Clearance in women", (12 / 13.3, 12 / 7.7))
    clearance_m: Scalar = rate(12 / 6.5, "Clearance in men", (12 / 7.7, 12 / 6.2))
    beta_mf: Scalar = rate(2.8693, "Transmission, male to female", (2.6594, 4.5373))
    beta_fm: Scalar = rate(0.6967, "Transmission, female to male", (0.5896, 0.7299))
    efficacy: Scalar = share(
        0.899, "How much the vaccine cuts the force of infection", (0.817, 0.944)
    )

    def cohorts(self, t: ArrayLike = 0.0) -> ByGroup:
        return jnp.stack([self.recruits_f, self.recruits_m])

    def clearances(self) -> ByGroup:
        return jnp.stack([self.clearance_f, self.clearance_m])

    def transmission(self) -> Float[Array, "2 2"]:
        return jnp.array([[0.0, self.beta_mf], [self.beta_fm, 0.0]])

    def disease_free_state(self, uptake: Uptake) -> State:
        return sustained(self, uptake, jnp.zeros(2))

    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        return largest_steady_state(self, uptake)

    def baseline(self, key: PRNGKeyArray) -> Steady:
        """The paper's closed form for the unvaccinated equilibrium (Theorem 3)."""
        people = self.population()
        # Infections passed on by one woman and by one man, over the whole infection.
        onward = jnp.stack([self.beta_fm, self.beta_mf]) / (self.clearances() + self.exit_rate)
        r0_squared = onward[0] * onward[1]
        leaving = (self.clearances() + self.exit_rate)[::-1]
        crowding = jnp.stack([self.beta_fm, self.beta_mf]) * people / (people[::-1] * leaving)
        endemic = r0_squared > 1
        infected = jnp.where(endemic, r0_squared - 1, 0) / jnp.where(
            endemic, r0_squared + crowding, 1
        )
        state = jnp.stack([1 - infected, jnp.zeros(2), infected])
        return self.steady_at(state, self.no_uptake(), jnp.sqrt(r0_squared))
