"""The model's parts, the settings that concern them all, and its calendar."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from hpvjax.core.assembly import Assembled, part
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import Rows, data, is_traced, setting
from hpvjax.core.paths import Path
from hpvjax.core.products import Vaccine, product_of
from hpvjax.models.lifecourse import hiv_tables
from hpvjax.models.lifecourse.grid import OLDEST, TYPES, YOUNGEST, check_ages
from hpvjax.models.lifecourse.histories import HISTORIES
from hpvjax.models.lifecourse.parts.behaviour import Behaviour
from hpvjax.models.lifecourse.parts.cancer import Cancer
from hpvjax.models.lifecourse.parts.demography import Demography
from hpvjax.models.lifecourse.parts.hiv import Hiv
from hpvjax.models.lifecourse.parts.infection import Infection
from hpvjax.models.lifecourse.parts.missed import Missed
from hpvjax.models.lifecourse.parts.others import OtherDiseases
from hpvjax.models.lifecourse.parts.prices import ListPrices
from hpvjax.models.lifecourse.parts.screening import Screening, check_past
from hpvjax.models.lifecourse.parts.vaccines import Protection
from hpvjax.models.lifecourse.stages import NaturalHistory

MOST_STEPS = 16
_LONGEST_PAST = 2 * OLDEST
_RANGES = (
    ("steps_per_year", 1, MOST_STEPS),
    ("history_years", 0, OLDEST),
    ("start_year", 0, 10_000),
)


class Inputs(Assembled, Model):
    """The declarations, kept apart from the methods that use them."""

    demography: Demography = part(Demography)
    behaviour: Behaviour = part(Behaviour)
    infection: Infection = part(Infection)
    cancer: Cancer = part(Cancer)
    protection: Protection = part(Protection)
    screening: Screening = part(Screening)
    missed: Missed = part(Missed)
    hiv: Hiv = part(Hiv)
    other_diseases: OtherDiseases = part(OtherDiseases)
    list_prices: ListPrices = part(ListPrices)

    routine_age: int = setting(9, description="Age of routine vaccination")
    catch_up_ages: tuple[int, ...] = setting(
        (10, 15, 20, 27), description="Edges of the catch-up bands: 10-14, 15-19 and 20-26"
    )
    start_year: int = setting(2025, description="The calendar year that begins at time 0")
    history_years: int = setting(
        0,
        description="Years that a run follows before time 0, at least. A past programme adds more",
    )
    standard_population: str = setting(
        "segi",
        description="Weights for standardised incidence: Segi's, as in GLOBOCAN, or WHO's",
        choices=("segi", "who"),
    )
    herd_effects: bool = setting(
        True, description="Whether vaccination lowers the risk from partners"
    )
    steps_per_year: int = setting(2, description="Time steps in a year")
    counted_years: Rows = data(
        (1, 1),
        description="Harms count only those reached in so many years, from over_lifetimes",
        fits=lambda rows: len(rows[0]) == 1,
        advice="Set counted_years with over_lifetimes.",
    )
    elapsed: int = eqx.field(default=0, static=True, kw_only=True, repr=False)
    """Years from the population that the parameters describe to time 0, in a resumed run."""
    counting_only: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_ages("routine_age", (self.routine_age,), OLDEST - 1)
        check_ages("catch_up_ages", self.catch_up_ages, OLDEST)
        if len(self.catch_up_ages) == 1:
            raise InputError("catch_up_ages lists the edges of bands: give two or more, or none.")
        check_past(self.past_screening, self.start_year)
        for name, low, high in _RANGES:
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"{name} is {value}, but must be from {low} to {high}.")
        if self.screening.epoch != self.epoch:
            vars(self)["screening"] = self.screening._with_fields({"epoch": self.epoch})
        for name, year in self.first_changes().items():
            if year < self.epoch - _LONGEST_PAST:
                raise InputError(
                    f"{name} begins to change in {year:g}, over {_LONGEST_PAST} years before "
                    f"start_year, {self.epoch}. Give it later calendar years."
                )

    @property
    def history(self) -> NaturalHistory:
        chosen = self.natural_history
        return HISTORIES[chosen] if isinstance(chosen, str) else chosen

    def product(self) -> Vaccine:
        return product_of(Vaccine, self.vaccine)

    @property
    def has_missed(self) -> bool:
        return bool(self.missed.followed)

    @property
    def has_hiv(self) -> bool:
        return self.hiv_incidence.padded is not None

    @property
    def lanes(self) -> int:
        """The type groups that are followed. Any after `TYPES` is that of 6 and 11."""
        return len(TYPES) + self.warts

    @property
    def epoch(self) -> int:
        """The year whose population the parameters describe."""
        return self.start_year - self.elapsed

    def first_changes(self) -> dict[str, float]:
        """The calendar year in which each thing that is dated first reaches a cohort."""
        found: dict[str, float] = {
            name: path.years[0] + YOUNGEST * (path.by == "birth")
            for name, path in self.changing().items()
            if isinstance(path, Path) and name not in vars(self.demography) | vars(self.list_prices)
        }
        found |= {"past_screening": self.past_screening[0][0]} if self.past_screening else {}
        found |= {"screening_start": year} if (year := self.screening.scaled_up) else {}
        return found | ({"hiv_incidence": hiv_tables.FIRST_YEAR} if self.has_hiv else {})

    def least_run_in(self) -> int:
        began = min(self.first_changes().values(), default=self.start_year)
        return max(self.history_years, math.ceil(self.start_year - began))

    @property
    def long_ago(self) -> int:
        """The time before which nothing changes, so that a steady state has its rates."""
        return -max(self.least_run_in(), self.elapsed + self.history_years) - 1

    def year_at(self, t: ArrayLike) -> Any:
        """The calendar year whose rates hold in the year that begins at time `t`."""
        return (jnp if is_traced(t) else np).maximum(t, self.long_ago) + float(self.start_year)

    def changes(self, by: str | None = None, *parts: Any) -> bool:
        """Whether these parts' rates, or by default anything's, may follow a path or a module."""
        own = any(name in vars(self) for name in self.changing()) and not parts
        with_rates = (held for name, held in self._parts().items() if name != "list_prices")
        return own or any(held.changes(by) for held in parts or with_rates)

    def unasked(self) -> list[str]:
        """The parameters of whatever this model has not been asked for."""
        prefixes = {
            "missed_r": self.has_missed,
            "hiv_": self.has_hiv,
            "other_": self.other_cancers,
            "warts_": self.warts,
            "fading_": self.protection.timed or self.product().protection_years is not None,
        }
        idle = tuple(prefix for prefix, asked in prefixes.items() if not asked)
        return [name for name in self.parameters() if name.startswith(idle)]
