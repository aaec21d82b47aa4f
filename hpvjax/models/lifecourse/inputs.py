"""What the lifecourse model adds for a study that asks: interventions, strata, other diseases."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.errors import InputError
from hpvjax.core.parameters import Rows, data, is_traced, parameter, setting
from hpvjax.core.products import CONDITIONS, TESTS, VACCINES
from hpvjax.models.lifecourse import hiv_tables
from hpvjax.models.lifecourse.basics import (
    TYPE_WORDS,
    Basics,
    Values,
    factor,
    money,
    rate,
    share,
)
from hpvjax.models.lifecourse.grid import GRID, SEXES, TYPES
from hpvjax.numerics.precision import Scalar

GRADES = ("infected", "cin2", "cin3")
SITES = ("anus", "vulva", "vagina", "penis", "oropharynx")
# Each costs time, so it is compiled only once one of its parameters has left its idle values.
_FEATURES = {
    "protection_years": lambda years: years < GRID.size,
    "protection_years_one_dose": lambda years: years < GRID.size,
    "missed_share": lambda share: share > 0,
}


def _years(default: float, description: str, least: float = 0.0) -> Array:
    return parameter(default, unit="years", description=description, bounds=(least, np.inf))


def _hiv(description: str) -> Rows:
    advice = "Set HIV's incidence and treatment with with_hiv."
    known: dict[str, Any] = {"fits": hiv_tables.is_table, "derive": hiv_tables.by_year}
    return data(hiv_tables.SHAPE, description=description, advice=advice, **known)


class Inputs(Basics):
    """Every declaration. The manual credits the sources."""

    # Vaccines

    protection_years: Scalar = _years(100.0, "Time for which two doses protect in full", 1.0)
    protection_years_one_dose: Scalar = _years(
        100.0, "Time for which one dose protects in full", 1.0
    )
    fading_years: Scalar = _years(0.0, "Time over which protection falls from full to nothing")
    vaccine_prices: Values = money((2.9, 4.5, 25.0), "A dose, without its delivery", (*VACCINES,))
    delivery_cost: Scalar = money(2.0, "Giving a dose")
    therapeutic_efficacy: Values = share(
        (0.9, 0.5, 0.5), "Cleared by a therapeutic vaccine", labels=GRADES
    )
    therapeutic_types: Values = share(
        (1.0, 1.0, 0.0, 0.0),
        "Multiplies a therapeutic vaccine's efficacy for each type",
        labels=TYPE_WORDS,
    )
    therapeutic_cost: Scalar = money(20.0, "A course of therapeutic vaccine, delivered")

    # Screening by age

    test_positivity: Float[Array, "tests conditions"] = share(
        (
            (0.01, 0.94, 0.94, 0.94, 0.94),
            (0.06, 0.3, 0.7, 0.7, 0.9),
            (0.22, 0.22, 0.41, 0.41, 0.9),
        ),
        "Women who test positive, by test and by their worst condition",
        labels=((*TESTS,), CONDITIONS),
    )
    treatment_success: Values = share(
        (0.0, 0.9, 0.85), "Cleared by treatment after a positive test", labels=GRADES
    )
    test_costs: Values = money((15.0, 18.0, 7.0), "One test, with its visit", (*TESTS,))

    # Those whom programmes miss

    missed_share: Scalar = parameter(
        0.0, unit="proportion", description="People whom programmes reach less", bounds=(0, 0.9)
    )
    missed_reach: Scalar = share(0.0, "Coverage of the missed, against that of the rest")
    missed_risk: Scalar = factor(
        1.0, "Partner rates of the missed, against those of the rest", (1, 2)
    )

    # HIV

    hiv_acquisition: Scalar = factor(2.64, "Multiplies HPV infection in untreated HIV", (2.0, 3.4))
    hiv_clearance: Scalar = factor(
        0.72, "Multiplies clearance and regression in untreated HIV", (0.62, 0.84)
    )
    hiv_progression: Scalar = factor(
        1.32, "Multiplies each step towards cancer in untreated HIV", (1.1, 3)
    )
    hiv_treated_effect: Scalar = share(
        0.67, "Power to which HIV's effects on HPV are raised on treatment", (0.4, 1.0)
    )
    hiv_cure: Scalar = share(
        0.7, "Multiplies the chance that a cancer is cured, with HIV", (0.5, 1.0)
    )
    hiv_mortality: Values = rate(
        (0.06, 0.01), "Extra death rate with HIV", labels=("untreated", "treated")
    )
    hiv_activity_risk: Scalar = factor(3.0, "HIV infection at high activity, against low", (1, 6))

    # Other diseases

    other_incidence: Float[Array, "sites sex"] = parameter(
        ((0.6, 0.5), (0.8, 0.0), (0.4, 0.0), (0.0, 0.8), (0.4, 1.9)),
        unit="per 100,000",
        description="Standardised incidence of other cancers, before vaccination",
        labels=(SITES, SEXES),
    )
    other_attributable: Values = share(
        (0.88, 0.25, 0.78, 0.51, 0.3), "Other cancers that HPV causes", labels=SITES
    )
    other_types: Float[Array, "sites types"] = share(
        (
            (0.82, 0.05, 0.09, 0.04),
            (0.68, 0.05, 0.14, 0.13),
            (0.59, 0.05, 0.21, 0.15),
            (0.67, 0.03, 0.14, 0.16),
            (0.83, 0.02, 0.05, 0.10),
        ),
        "How the other cancers from HPV divide between the types",
        labels=(SITES, TYPE_WORDS),
    )
    other_fatality: Values = share(
        (0.41, 0.39, 0.44, 0.36, 0.49), "Deaths for each of the other cancers", labels=SITES
    )
    other_lag: Scalar = _years(30.0, "Mean time from infection to one of the other cancers", 3.0)
    other_cost: Scalar = money(640.0, "Care of one of the other cancers")
    warts_incidence: Values = parameter(
        (150.0, 150.0),
        unit="per 100,000",
        description="Episodes of genital warts a year from types 6 and 11, before vaccination",
        labels=SEXES,
    )
    warts_dalys: Scalar = parameter(
        0.018, unit="DALYs", description="Burden of one episode of warts"
    )
    warts_cost: Scalar = money(30.0, "Care of one episode of warts")

    # Structure

    other_cancers: bool = setting(False, description="Whether to count HPV's other cancers")
    warts: bool = setting(False, description="Whether to follow types 6 and 11, and count warts")
    hiv_incidence: Rows = _hiv("Years, age edges, then women's and men's rates, from with_hiv")
    hiv_treatment: Rows = _hiv("The same for the share on treatment, from with_hiv")
    _in_use: tuple[str, ...] | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    elapsed: int = eqx.field(default=0, static=True, kw_only=True, repr=False)
    """Years from the population that the parameters describe to time 0, in a resumed run."""
    counting_only: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    @property
    def timed_protection(self) -> bool:
        return any(name.startswith("protection") for name in self._in_use or ())

    @property
    def has_missed(self) -> bool:
        return "missed_share" in (self._in_use or ())

    @property
    def has_hiv(self) -> bool:
        return self.hiv_incidence.padded is not None

    @property
    def lanes(self) -> int:
        """The type groups that are followed. Any after `TYPES` is that of 6 and 11."""
        return len(TYPES) + self.warts

    def __check_init__(self) -> None:
        if self.hiv_treatment.padded is not None and not self.has_hiv:
            raise InputError("HIV's treatment needs its incidence too: give both to with_hiv.")
        # What is once in use stays so, or members of one batch would differ in structure. A traced
        # value may be anything, unless it was seen before the model was traced.
        in_use = set(self._in_use or ())
        for name, wanted in _FEATURES.items():
            value = getattr(self, name)
            if self._in_use is None if is_traced(value) else np.any(wanted(np.asarray(value))):
                in_use.add(name)
        object.__setattr__(self, "_in_use", tuple(sorted(in_use)))

    def _refreshed(self) -> Self:
        """Under `jit` every value is traced, and `left_out` then guards the structure."""
        traced = [name for name in self.parameters() if is_traced(getattr(self, name))]
        if len(traced) == len(self.parameters()):
            return self
        wanted = (
            n
            for n, is_on in _FEATURES.items()
            if n in traced or np.any(is_on(np.asarray(getattr(self, n))))
        )
        return self._varying(wanted)

    def left_out(self) -> Array:
        """Whether a parameter has left its idle values, and its part was not compiled."""
        idle = (name for name in _FEATURES if name not in (self._in_use or ()))
        return jnp.any(jnp.array([False, *(_FEATURES[n](getattr(self, n)) for n in idle)]))

    def _varying(self, names: Iterable[str]) -> Self:
        new = _FEATURES.keys() & set(names) - set(self._in_use or ())
        return super()._with_fields({"_in_use": (*(self._in_use or ()), *new)}) if new else self

    def _with_fields(self, fields: Mapping[str, Any]) -> Self:
        ready = self._varying(n for n in _FEATURES if n in fields and is_traced(fields[n]))
        return super()._with_fields({**fields, "_in_use": ready._in_use})

    def unasked(self) -> list[str]:
        """The parameters of whatever this model has not been asked for."""
        prefixes = {
            "missed_r": self.has_missed,
            "hiv_": self.has_hiv,
            "other_": self.other_cancers,
            "warts_": self.warts,
            "fading_": self.timed_protection or self.product().protection_years is not None,
        }
        idle = tuple(prefix for prefix, asked in prefixes.items() if not asked)
        return [name for name in self.parameters() if name.startswith(idle)]
