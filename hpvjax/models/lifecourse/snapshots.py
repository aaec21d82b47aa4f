"""What is kept of a state for reporting. It is summed over classes at once, while in the cache."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.models.lifecourse import cancer
from hpvjax.models.lifecourse.conditions import Conditions
from hpvjax.models.lifecourse.grid import TYPES, YOUNGEST, summed
from hpvjax.models.lifecourse.stages import INFECTIOUS, Stage, named
from hpvjax.models.lifecourse.state import Cohorts
from hpvjax.numerics.fusion import once

Sizes = Float[Array, "#sex strata activity #nodes"]
"""Each stratum and activity level's share of a cohort."""
_FEWEST = 1e-9


class Snapshot(NamedTuple):
    """Shares of each year of age from birth, in the middle of that year."""

    infected: Float[Array, "*moments sex types ages"]
    precancer: Float[Array, "*moments types ages"]
    cin3: Float[Array, "*moments types ages"]
    any_type: Float[Array, "*moments 3 ages"]
    """Infected women, infected men, and women with precancer."""
    cases: Float[Array, "*moments types ages"]
    """This and the rest are yearly rates."""
    cases_by_stratum: Float[Array, "*moments strata ages"]
    deaths: Float[Array, "*moments ages"]

    @classmethod
    def of(
        cls,
        stages: tuple[Stage, ...],
        cohorts: Cohorts,
        sizes: Sizes,
        now: Conditions,
        found: Float[Array, "types strata ages"] | None,
    ) -> "Snapshot":
        """`now` held in the year that has just ended, and its rounds `found` some cancers."""
        women, men, precancer, cin3 = map(between_birthdays, _carriers(stages, cohorts))
        sizes = between_birthdays(sizes)
        kinds = (women, sizes[0]), (men, sizes[-1]), (precancer, sizes[0])
        any_type = jnp.stack([_whole(_any_type(*own)) for own in kinds])
        cancers = between_birthdays(cohorts.cancers)
        cases, deaths = cancer.cases_and_deaths(cancers, now.tumour, now.usual.finding)
        cases = once(cases if found is None else cases + found)
        by_type = jnp.stack([_whole(women), _whole(men)]), _whole(precancer), _whole(cin3)
        rates = summed(cases, 1), summed(cases), summed(summed(deaths))
        return cls(*map(from_birth, (*by_type, any_type, *rates)))


def worst_condition(
    stages: tuple[Stage, ...], cohorts: Cohorts, sizes: Sizes
) -> Float[Array, "conditions strata nodes"]:
    """Women by the worst that a screen could find in them."""
    infected, _, *lesions = (
        summed(_any_type(own, sizes[0]), 1) for own in _carriers(stages, cohorts)
    )
    infected, lesion, cin3 = map(once, (infected, *lesions))
    hidden = once(summed(summed(cohorts.cancers[: len(cancer.UNDIAGNOSED)])))
    uninfected = summed(sizes[0], 1) - infected - hidden
    return jnp.stack([uninfected, infected - lesion, lesion - cin3, cin3, hidden])


def between_birthdays(shares: Float[Array, "... #nodes"]) -> Float[Array, "... #ages"]:
    return shares if shares.shape[-1] == 1 else (shares[..., 1:] + shares[..., :-1]) / 2


def from_birth(values: Array) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(YOUNGEST, 0)])


def _carriers(stages: tuple[Stage, ...], cohorts: Cohorts) -> list[Array]:
    """Infectious women, infectious men, women with precancer and women with CIN3."""
    women, men, _ = cohorts
    infected, cin2, cin3 = (women.carrying(named(stages, grade)) for grade in INFECTIOUS)
    lesions = once(cin2 + cin3)
    kinds = once(infected + lesions), men.carrying(named(stages, *INFECTIOUS)), lesions, cin3
    return [own[: len(TYPES)] for own in kinds]


def _any_type(carriers: Array, sizes: Array) -> Float[Array, "strata activity ages"]:
    """Types are independent within a stratum and activity class, but not across them."""
    each = 1 - carriers * (1 / jnp.maximum(sizes, _FEWEST))
    return sizes * (1 - functools.reduce(jnp.multiply, jnp.unstack(each)))


def _whole(values: Float[Array, "... strata activity ages"]) -> Float[Array, "... ages"]:
    return summed(summed(values, -2), -2)
