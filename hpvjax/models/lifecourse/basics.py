"""The parameters and settings that every lifecourse model uses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameters import Rows, Setting, data, parameter, setting
from hpvjax.core.products import VACCINES, Vaccine, product_of
from hpvjax.models.lifecourse import projection as projections
from hpvjax.models.lifecourse.grid import OLDEST, SEXES, YOUNGEST
from hpvjax.models.lifecourse.histories import DURATIONS, HISTORIES, INVASION_AGES, canonical
from hpvjax.models.lifecourse.stages import NaturalHistory
from hpvjax.numerics.precision import Scalar

Values = Float[Array, " elements"]
RATE_AGES = (17.5, 22.5, 27.5, 35.0, 52.5, 75.0)
ACTIVITY_AGES = (20.0, 30.0, 45.0, 65.0)
MOST_STEPS = 16


TYPE_WORDS = ("hpv16", "hpv18", "hi5", "ohr")
_STAGES = ("local", "regional", "distant")
_PHASES = ("diagnosis", "controlled", "metastatic", "terminal")
# New infections fell with age in about this way in Guanacaste (Rodríguez 2010). Surveys show
# partner rates falling sooner, which `partner_decline` adds.
_BY_AGE = (1.0, 1.0, 0.87, 0.58, 0.36, 0.12)
_IN_YOUTH = ((0.33, 4.3), (0.6, 8.0))

_RANGES = (
    ("steps_per_year", 1, MOST_STEPS),
    ("history_years", 0, OLDEST),
    ("start_year", 0, 10_000),
)

Span = tuple[float, float] | None


def _ages(knots: tuple[float, ...]) -> tuple[str, ...]:
    return tuple(f"age_{int(age)}" for age in knots)


def rate(default: object, description: str, range: Span = None, labels: Any = ()) -> Array:
    return parameter(default, unit="1/year", description=description, range=range, labels=labels)


def share(default: object, description: str, range: Span = None, labels: Any = ()) -> Array:
    known = {"description": description, "range": range, "labels": labels}
    return parameter(default, unit="proportion", bounds=(0, 1), **known)


def factor(default: object, description: str, range: Span, labels: Any = ()) -> Array:
    known = {"description": description, "range": range, "labels": labels}
    return parameter(default, unit="ratio", positive=True, **known)


def money(default: object, description: str, labels: Any = ()) -> Array:
    return parameter(default, unit="money", description=description, labels=labels)


@dataclasses.dataclass(frozen=True)
class _Converted(Setting):
    """A choice that may also be an object of the user's own."""

    convert: Callable[[Any], Any]

    def normalise(self, name: str, value: Any) -> Any:
        return self.convert(value)


def _vaccine(value: Any) -> str | Vaccine:
    """A user's own vaccine, or the name of a shipped one."""
    found = product_of(Vaccine, value)
    return found.name if found.name in VACCINES else found


def _choice(default: str, description: str, choices: Any, convert: Callable[[Any], Any]) -> Any:
    spec = _Converted(description, default, tuple(choices), convert)
    return eqx.field(
        default=default, converter=convert, static=True, kw_only=True, metadata={"hpvjax": spec}
    )


def _is_pyramid(rows: list[np.ndarray]) -> bool:
    edges, sizes = rows[0], [len(row) + 1 for row in rows[1:]]
    rising = len(edges) > 1 and np.all(np.diff(edges) > 0) and edges[-2] < OLDEST
    return bool(rising) and sizes == [len(edges)] * 2


class Basics(Model):
    """The declarations, kept apart from the methods that use them."""

    # Population

    births: Values = parameter(
        (1_000_000, 1_050_000),
        unit="people/year",
        description="Girls and boys born in the first year",
        labels=SEXES,
        positive=True,
    )
    birth_growth: Scalar = parameter(
        0.005, unit="1/year", description="Growth of births from now on", bounds=(-0.1, 0.1)
    )
    past_birth_growth: Scalar = parameter(
        0.005,
        unit="1/year",
        description="Growth of births until now, which shapes the age pyramid",
        bounds=(-0.1, 0.1),
    )
    infant_mortality: Scalar = rate(0.03, "Extra death rate in the first year of life")
    background_mortality: Scalar = rate(0.001, "Death rate that does not depend on age")
    mortality_at_60: Values = rate(
        (0.013, 0.018), "Age-related death rate at 60: women, men", labels=SEXES
    )
    mortality_slope: Scalar = parameter(
        0.09,
        unit="1/year",
        description="Rise of the age-related death rate with age",
        bounds=(0, 0.2),
    )

    # Partnerships

    partner_rates: Float[Array, "sex activity ages"] = rate(
        np.multiply.outer(_IN_YOUTH, _BY_AGE).round(4),
        "New partners by sex, activity and age (17.5, 22.5, 27.5, 35, 52.5, 75)",
        labels=(SEXES, ("low", "high"), _ages(RATE_AGES)),
    )
    partner_scale: Scalar = factor(1.3, "Multiplies every partner rate", (0.5, 3))
    activity_by_age: Values = factor(
        (1.0, 1.0, 1.0, 1.0),
        "Multiplies partner rates at ages 20, 30, 45 and 65",
        (0.5, 4),
        _ages(ACTIVITY_AGES),
    )
    partner_decline: Scalar = rate(0.01, "Further fall in partner rates, from age 25", (0.0, 0.08))
    debut_age: Scalar = parameter(
        18.0,
        unit="years",
        description="Age by which half have become sexually active",
        bounds=(10, 30),
        range=(14, 20),
    )
    debut_spread: Scalar = parameter(
        2.0,
        unit="years",
        description="Time from half until 73% being sexually active",
        bounds=(0.25, 4),
        range=(1, 3),
    )
    high_activity_share: Scalar = parameter(
        0.037,
        unit="proportion",
        description="Share of people in the high-activity class",
        bounds=(0, 0.5),
        range=(0.02, 0.1),
        positive=True,
    )
    activity_assortativity: Scalar = share(
        0.5, "Partnerships reserved for one's own activity class", (0.2, 0.8)
    )
    age_assortativity: Scalar = share(0.52, "Partnerships chosen by age", (0.3, 0.9))
    age_gap: Scalar = parameter(
        3.0,
        unit="years",
        description="How much older the man is, in partnerships chosen by age",
        bounds=(-20, 20),
        range=(1, 6),
    )
    age_spread: Scalar = parameter(
        5.0,
        unit="years",
        description="Standard deviation of the gap in age between partners",
        bounds=(1, 50),
        range=(3, 8),
    )

    # Infection and precancer

    beta_mf: Scalar = share(0.8, "Transmission of type 16 per partnership, to women", (0.4, 0.95))
    beta_fm: Scalar = share(0.8, "Transmission of type 16 per partnership, to men", (0.4, 0.95))
    transmissibility: Values = factor(
        (0.75, 0.9, 0.9),
        "Transmission of 18, hi5 and ohr, against type 16",
        (0.6, 1.1),
        TYPE_WORDS[1:],
    )
    clearance_f: Scalar = rate(0.701, "Clearance in women", (0.5, 1.0))
    clearance_m: Scalar = rate(1.558, "Clearance in men", (1.0, 2.0))
    seroconversion: Values = share(
        (0.567, 0.567), "Clearances that leave partial immunity: women, men", (0.3, 0.7), SEXES
    )
    reinfection_risk: Scalar = share(0.64, "Relative risk while partly immune", (0.4, 0.9))
    immunity_loss: Scalar = rate(0.024, "Loss of natural immunity", (0.01, 0.1))
    to_cin2: Scalar = rate(0.0420, "Infection to CIN2, for type 16", (0.02, 0.08))
    to_cin3: Scalar = rate(0.0154, "Infection to CIN3, for type 16", (0.008, 0.03))
    progression: Values = factor(
        (1.5, 0.5, 0.3, 0.1),
        "Multiplies the rates to precancer for 16, 18, hi5 and ohr",
        (0.05, 1.5),
        TYPE_WORDS,
    )
    # Half of CIN2 regressed within two years, and 18% progressed (Tainio 2018).
    cin2_to_cin3: Scalar = rate(0.15, "CIN2 to CIN3", (0.03, 0.2))
    cin2_regression: Scalar = rate(0.42, "Regression of CIN2", (0.15, 0.55))
    cin3_regression: Scalar = rate(0.03, "Regression of CIN3", (0.01, 0.2))
    invasion: Scalar = rate(0.0361, "CIN3 to cancer", (0.01, 0.06))
    invasion_by_age: Values = factor(
        (1.0,) * 6,
        "Multiplies invasion at ages 20, 27.5, 35, 45, 60 and 80",
        (0.1, 3),
        _ages(INVASION_AGES),
    )
    clearance_by_duration: Values = rate(
        (1.5, 0.55, 0.04), "Clearance in women, as infection persists", (0.02, 2.0), DURATIONS
    )
    persistence: Values = rate(
        (0.6, 0.1), "New to persistent, persistent to chronic", (0.05, 1.0), DURATIONS[:2]
    )
    to_cin2_by_duration: Values = rate(
        (0.072, 0.06, 0.018),
        "Infection to CIN2 as it persists, for type 16",
        (0.01, 0.12),
        DURATIONS,
    )
    cin3_years: Scalar = parameter(
        40.0,
        unit="years",
        description="Mean time to invasion of a CIN3 that cannot regress",
        range=(25, 65),
        positive=True,
    )
    latency: Scalar = share(0.3, "Clearances in women that leave a latent infection", (0.1, 0.6))
    reactivation: Scalar = rate(0.02, "Return of a latent infection", (0.005, 0.06))

    # Cancer

    stage_progression: Values = rate(
        (0.242, 0.304), "Local to regional, regional to distant", labels=_STAGES[:2]
    )
    detection: Values = rate(
        (0.211, 0.916, 2.303), "Diagnosis from symptoms, by stage", labels=_STAGES
    )
    early_detection: Scalar = factor(
        1.0, "Multiplies diagnosis from symptoms, before distant spread", (0.2, 1.5)
    )
    cure: Values = share((0.92, 0.55, 0.17), "Treatments that cure, by stage", labels=_STAGES)
    treatment_access: Scalar = share(1.0, "Diagnosed cancers that are treated", (0.2, 1.0))
    cure_decline: Scalar = rate(0.02, "Fall in the chance of cure with age, from 30", (0.0, 0.05))
    undiagnosed_mortality: Values = rate(
        (0.019, 0.115, 0.357), "Cancer death before diagnosis", labels=_STAGES
    )
    diagnosed_mortality: Values = rate(
        (0.05, 0.2, 0.6), "Cancer death when not cured", labels=_STAGES
    )

    # Vaccine

    efficacy: Scalar = share(0.95, "Cut in infection by vaccine types, two doses", (0.9, 0.99))
    efficacy_one_dose: Scalar = share(
        0.9, "Cut in infection by vaccine types, one dose", (0.8, 0.98)
    )
    waning: Scalar = rate(0.0, "Loss of protection after two doses", (0.0, 0.02))
    waning_one_dose: Scalar = rate(0.0, "Loss of protection after one dose", (0.0, 0.05))
    cross_protection: Values = share(
        (0.5, 0.1),
        "Relative protection against hi5 and ohr, where the vaccine lacks them",
        labels=TYPE_WORDS[2:],
    )

    # Screening

    screening_coverage: Scalar = share(0.0, "Women screened in each interval, until now")
    screening_scale_up: Scalar = share(0.0, "Share of the unscreened reached from screening_start")
    screening_start: Scalar = parameter(0.0, unit="years", description="When screening scales up")
    screening_interval: Scalar = parameter(
        10.0, unit="years", description="Time between screens", positive=True
    )
    screening_sensitivity: Scalar = share(0.9, "Precancers and cancers that a screen finds")
    treatment_coverage: Scalar = share(0.9, "Precancers found that are treated and cleared")

    # Burden

    disability_weights: Values = share(
        (0.288, 0.049, 0.451, 0.540),
        "Disability in diagnosis, controlled, metastatic and terminal disease",
        labels=_PHASES,
    )
    disability_years: Values = parameter(
        (0.4, 5.0, 0.77, 1 / 12),
        unit="years",
        description="How long each phase of a cancer's disability lasts",
        labels=_PHASES,
    )
    cancer_cost: Scalar = money(640.0, "Care of one cervical cancer that is treated")
    screening_cost: Scalar = money(10.0, "One screen in usual care")
    precancer_cost: Scalar = money(30.0, "Treatment of one precancer")

    # Structure

    natural_history: str | NaturalHistory = _choice(
        "duration", "What follows infection", HISTORIES, canonical
    )
    vaccine: str | Vaccine = _choice("bivalent", "The product", VACCINES, _vaccine)
    vaccine_doses: int = setting(2, description="Doses in a course", choices=(1, 2))
    routine_age: int = setting(9, description="Age of routine vaccination")
    catch_up_ages: tuple[int, ...] = setting(
        (10, 15, 20, 27), description="Edges of the catch-up bands: 10-14, 15-19 and 20-26"
    )
    screening_ages: tuple[int, ...] = setting(
        (30, 50), description="Screening runs from the first age until the second"
    )
    past_screening: tuple[tuple[float, float], ...] = setting(
        (), description="Pairs of a calendar year and the coverage of screening then"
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
    death_rates: Rows = data(
        (2, OLDEST),
        description="Women's and men's death rates by year of age, from with_demography",
        fits=lambda rows: [len(row) for row in rows] == [OLDEST, OLDEST],
        advice="Set death_rates from a life table, with with_demography.",
    )
    pyramid: Rows = data(
        (3, OLDEST + 28),
        description="Age edges, then women and men between them, from with_demography",
        fits=_is_pyramid,
        advice="Set pyramid from a population in at most 127 bands of age, with with_demography.",
    )
    projection: Rows = data(
        projections.SHAPE,
        description="Years, age edges, then each year's women and men, from with_demography",
        fits=projections.is_projection,
        advice="Set projection from a population by age and year, with with_demography.",
        derive=projections.table,
    )
    counted_years: Rows = data(
        (1, 1),
        description="Harms count only those reached in so many years, from over_lifetimes",
        fits=lambda rows: len(rows[0]) == 1,
        advice="Set counted_years with over_lifetimes.",
    )

    @property
    def history(self) -> NaturalHistory:
        chosen = self.natural_history
        return HISTORIES[chosen] if isinstance(chosen, str) else chosen

    def product(self) -> Vaccine:
        return product_of(Vaccine, self.vaccine)

    def __check_init__(self) -> None:
        for name, spec in self.parameters().items():
            given, expected = getattr(self, name).shape, _shape(getattr(type(self), name))
            if spec.ndim and given[-spec.ndim :] != expected:
                raise InputError(f"{name} must have shape {expected}, but has shape {given}.")
        _check_ages("routine_age", (self.routine_age,), OLDEST - 1)
        _check_ages("catch_up_ages", self.catch_up_ages, OLDEST)
        _check_ages("screening_ages", self.screening_ages, OLDEST)
        if len(self.catch_up_ages) == 1:
            raise InputError("catch_up_ages lists the edges of bands: give two or more, or none.")
        if len(self.screening_ages) != 2:
            raise InputError("screening_ages must be two ages, as [30, 50] for ages 30 to 49.")
        _check_screening(self.past_screening, self.start_year)
        for name, low, high in _RANGES:
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"{name} is {value}, but must be from {low} to {high}.")


def _shape(default: object) -> tuple[int, ...]:
    return (len(default), *_shape(default[0])) if isinstance(default, tuple) else ()


def _check_screening(pairs: tuple[Any, ...], start_year: int) -> None:
    if not pairs:
        return
    try:
        years, shares = np.array(pairs, dtype=float).reshape(len(pairs), 2).T
    except (TypeError, ValueError):
        years = shares = np.array([np.nan])
    rising = np.all(np.diff(years) > 0) and start_year - OLDEST <= years[0] <= years[-1] < np.inf
    if not rising or not np.all((shares >= 0) & (shares <= 1)):
        raise InputError(
            f"past_screening must pair rising years, from {start_year - OLDEST} on, with coverage "
            "from 0 to 1, as [[2005, 0.1], [2020, 0.4]]."
        )


def _check_ages(name: str, ages: tuple[int, ...], oldest: int) -> None:
    possible = all(age in range(YOUNGEST, oldest + 1) for age in ages)
    if not possible or list(ages) != sorted(set(ages)):
        shown = ages[0] if len(ages) == 1 else list(ages)
        raise InputError(
            f"{name} is {shown}, but ages must be whole years from {YOUNGEST} to {oldest}, rising."
        )
