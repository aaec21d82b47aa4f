"""The two-site model's parameters and settings. Defaults are from the authors' repository."""

import itertools
import math

import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.ages import AgeGrid, Band, band_label
from hpvjax.core.errors import InputError, unknown
from hpvjax.core.model import Model
from hpvjax.core.parameters import is_traced, parameter, setting
from hpvjax.models.declaring import choice, probability, rate, share
from hpvjax.models.two_site.histories import HISTORIES, canonical
from hpvjax.models.two_site.history import NaturalHistory
from hpvjax.numerics.precision import Scalar

YOUNGEST, OLDEST = 9, 80
_FINEST = 64
_MOST_SUBSTEPS = 1024
_SHARE_TOLERANCE = 1e-5


class TwoSiteParameters(Model):
    """What `TwoSite` declares and checks."""

    natural_history: str | NaturalHistory = choice(
        "SIS", "What follows infection", HISTORIES, canonical
    )
    band_edges: tuple[int, ...] = setting(
        (15, 27, 40), description="The first age of each band of men that a programme can target"
    )
    boys_age: int = setting(12, description="The age at which boys are vaccinated")
    age_step: float = setting(0.25, description="Years in a step of age and of time")
    substeps: int = setting(1, description="Solver steps in each half of an age step")
    scheme: str = setting(
        "splitting",
        description="The solver along a cohort; rk4 is more accurate, but only for slow rates",
        choices=("splitting", "rk4"),
    )

    beta_penile_anal: Scalar = probability(
        0.190968, "Transmission in a partnership, penile to anal", (0.1, 0.5)
    )
    beta_anal_penile: Scalar = probability(
        0.015508, "Transmission in a partnership, anal to penile", (0.008, 0.06)
    )
    activity_shares: Float[Array, " levels"] = share((0.9, 0.1), "Men at each activity level")
    peak_partner_rates: Float[Array, " levels"] = rate(
        (3.5264, 61.0624), "New partners at age 40, by activity level"
    )
    assortativity: Scalar = share(2 / 3, "Partners kept to one's own activity level", (0, 2 / 3))
    role_shares: Float[Array, " 3"] = share(
        (0.13, 0.13, 0.74), "Men who are insertive, receptive and versatile"
    )
    opposite_role: Scalar = share(0.5, "An insertive or receptive man's partners in the other role")
    one_way: Scalar = probability(
        0.13849,
        "That a versatile man is only insertive with another; the same for receptive",
        bounds=(0, 0.5),
    )

    clearance_penile: Scalar = rate(0.8745, "Clearance; in SIL, turning latent", (0.6, 1.2))
    clearance_anal: Scalar = rate(0.5458, "Clearance; in SIL, turning latent", (0.4, 0.75))
    transient_clearance_penile: Scalar = rate(3.401, "Clearance of infection that may persist")
    transient_clearance_anal: Scalar = rate(1.3, "Clearance of infection that may persist")
    persistence_penile: Scalar = rate(5.478, "Turning persistent")
    persistence_anal: Scalar = rate(3.467, "Turning persistent")
    persistent_clearance_penile: Scalar = rate(0.425, "Clearance of persistent infection")
    persistent_clearance_anal: Scalar = rate(0.329, "Clearance of persistent infection")
    latency_33_penile: Scalar = rate(0.612, "Turning latent, where 33% of infections do")
    latency_33_anal: Scalar = rate(0.365, "Turning latent, where 33% of infections do")
    latency_10_penile: Scalar = rate(0.507, "Turning latent, where 10% of infections do")
    latency_10_anal: Scalar = rate(0.305, "Turning latent, where 10% of infections do")
    immunity_loss: Scalar = rate(0.1, "Loss of natural immunity (assumed: fit it)", (0.02, 0.5))
    reactivation: Scalar = rate(0.1, "Reactivation from latency (assumed: fit it)", (0.02, 0.5))

    take: Scalar = share(0.85, "Uninfected men in whom the vaccine works", (0.7, 0.95))
    relative_take: Float[Array, " 3"] = share(
        (1.0, 1.0, 1.0), "Take if infected (penile only, anal only, both), relative to uninfected"
    )
    take_boys: Scalar = share(0.95, "Boys in whom the vaccine works", (0.85, 1.0))
    hazard_reduction: Scalar = share(0.999, "How much a vaccine that works cuts each hazard")

    entry_location: Scalar = parameter(
        2.846, unit="log years", description="Location of the skew-normal log age at entry"
    )
    entry_scale: Scalar = parameter(
        0.298, unit="log years", description="Scale of the log age at entry", positive=True
    )
    entry_shape: Scalar = parameter(
        1.421,
        unit="number",
        description="Shape of the log age at entry",
        bounds=(-math.inf, math.inf),
    )
    exit_rate: Scalar = rate(
        0.1,
        "Leaving the population at age 55; it grows as the square of age past 25",
        bounds=(0, 1),
    )
    population: Scalar = parameter(
        100_000, unit="people", description="Men in the population; scales counts", positive=True
    )
    msm_share: Scalar = share(
        0.05, "Boys who later enter the population (assumed); scales boys' doses", positive=True
    )

    @property
    def history(self) -> NaturalHistory:
        """The declaration that `natural_history` names."""
        chosen = self.natural_history
        return HISTORIES[chosen] if isinstance(chosen, str) else chosen

    @property
    def grid(self) -> AgeGrid:
        return AgeGrid(YOUNGEST, OLDEST, 1 / round(1 / self.age_step))

    @property
    def bands(self) -> tuple[Band, ...]:
        """The ages of each group of men."""
        return tuple(itertools.pairwise((*self.band_edges, math.inf)))

    @property
    def groups(self) -> tuple[str, ...]:
        return ("boys", *map(band_label, self.bands))

    def unused(self) -> frozenset[str]:
        optional = frozenset().union(*(history.parameters for history in HISTORIES.values()))
        return optional - self.history.parameters

    def __check_init__(self) -> None:
        self._check_ages()
        for name in sorted(self.history.parameters - set(self.parameters())):
            raise unknown(f"parameter in {self.history}'s rates", name, self.parameters())
        levels = self.activity_shares.shape[-1], self.peak_partner_rates.shape[-1]
        if levels[0] != levels[1]:
            raise InputError(
                f"activity_shares has {levels[0]} values and peak_partner_rates has {levels[1]}: "
                "give one of each for every activity level."
            )
        for name in ("role_shares", "relative_take"):
            if getattr(self, name).shape[-1] != 3:
                raise InputError(f"{name} takes 3 values. {self.spec(name).description}.")
        for name in ("activity_shares", "role_shares"):
            if not is_traced(shares := getattr(self, name)):
                _check_sum(name, np.asarray(shares))
        if not is_traced((self.role_shares, self.opposite_role)):
            insertive, receptive, versatile = np.asarray(self.role_shares).T
            paired = np.asarray(self.opposite_role) * np.minimum(insertive, receptive)
            if np.any(insertive + receptive - 2 * paired > versatile + _SHARE_TOLERANCE):
                raise InputError(
                    "role_shares leaves too few versatile men to partner the others. "
                    "Raise their share, or opposite_role."
                )

    def _check_ages(self) -> None:
        per_year = 1 / self.age_step if 1 / _FINEST <= self.age_step <= 1 else 0.5
        if abs(per_year - round(per_year)) > 1e-3:
            raise InputError(
                f"age_step is {self.age_step:g}, but must divide a year into 1 to {_FINEST} steps, "
                "such as 1, 0.5 or 0.25."
            )
        if not 1 <= self.substeps <= _MOST_SUBSTEPS:
            raise InputError(f"substeps is {self.substeps}, but must be 1 to {_MOST_SUBSTEPS}.")
        if not YOUNGEST <= self.boys_age < OLDEST - 1:
            raise InputError(
                f"boys_age is {self.boys_age}, but must be from {YOUNGEST} to {OLDEST - 2}."
            )
        ages = (self.boys_age, *self.band_edges, OLDEST)
        whole = all(isinstance(age, int | float) and age % 1 == 0 for age in ages)
        if not self.band_edges or not whole or any(a >= b for a, b in itertools.pairwise(ages)):
            raise InputError(
                f"band_edges is {list(self.band_edges)}, but must be one or more rising whole "
                f"ages above boys_age ({self.boys_age}) and below {OLDEST}."
            )


def _check_sum(name: str, shares: np.ndarray) -> None:
    for row in shares.reshape(-1, shares.shape[-1]):
        if abs(row.sum() - 1) > _SHARE_TOLERANCE:
            listed = ", ".join(f"{share:g}" for share in row)
            raise InputError(f"{name} must sum to 1, but [{listed}] sums to {row.sum():g}.")
