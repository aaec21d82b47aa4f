"""Who is vaccinated at the start of each year, and what the vaccine does for them."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hpvjax.core.ages import Band, band_label, uptake_by_step
from hpvjax.core.parameters import Scalar
from hpvjax.core.programme import Programme, Uptake
from hpvjax.models.lifecourse.grid import GRID, SEXES, YOUNGEST
from hpvjax.models.lifecourse.inputs import Inputs

ByAge = Float[Array, "sex ages"]
_LAST_CATCH_UP = 27


class Round(NamedTuple):
    """One year's vaccination, as shares of those unvaccinated when the year begins."""

    reached: ByAge
    by_group: Float[Array, "groups sex ages"]


def targets(model: Inputs) -> dict[str, tuple[str, Band]]:
    """The sex and ages of each group."""
    routine: Band = (model.routine_age, model.routine_age + 1)
    found = {sex: (sex, routine) for sex in SEXES}
    for sex in SEXES:
        for band in itertools.pairwise(model.catch_up_ages):
            found[f"{sex}_{band_label(band).replace('-', '_')}"] = (sex, band)
    return found


def members(model: Inputs, *, catch_up: bool = False) -> np.ndarray:
    """Which sex and ages each group covers. A routine group's `catch_up` reaches older ages."""
    rows = []
    for name, (sex, band) in targets(model).items():
        if catch_up and name in SEXES:
            band = (band[1], max(band[1] + 1, _LAST_CATCH_UP, *model.catch_up_ages))
        rows.append(np.outer(np.array(SEXES) == sex, GRID.overlap(band)))
    return np.stack(rows)


def vaccination_round(model: Inputs, uptake: Uptake) -> Round:
    """The round that `uptake` asks for. Where groups overlap, later ones reach those left."""
    missed = 1 - uptake.coverage[:, None, None] * members(model)
    missed *= jnp.exp(-uptake.catch_up[:, None, None] * members(model, catch_up=True))
    left = [jnp.ones_like(missed[0])]
    for group in missed:
        left.append(left[-1] * group)
    return Round(1 - left[-1], jnp.stack(left[:-1]) * (1 - missed))


def rounds(model: Inputs, programme: Programme, times: tuple[float, ...], history: int) -> Round:
    """A round for each year from `history` years before time 0, at that year's mean uptake."""
    delayed = _Delayed(programme.parts, history)
    uptake = uptake_by_step(GRID, model, delayed, [time + history for time in times])
    return jax.vmap(vaccination_round, (None, 0))(model, uptake)


class _Delayed(Programme):
    """A programme on a clock that starts some years before time 0."""

    years: int = eqx.field(static=True, default=0)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return super().jumps + self.years

    def uptake(
        self, model: Any, t: ArrayLike, period_at: ArrayLike | None = None, passed: Any = None
    ) -> Uptake:
        return super().uptake(model, t - self.years, passed=passed)


def standing_unvaccinated(reached: ByAge) -> Float[Array, "sex nodes"]:
    """The share never vaccinated at each birthday, when every year's round is the same."""
    missed = jnp.concatenate([jnp.ones_like(reached[:, :1]), 1 - reached], axis=1)
    return jax.lax.cumprod(missed, axis=1)


def doses(round: Round, unvaccinated: Float[Array, "sex nodes"], people: Array) -> Array:
    """People vaccinated in each group."""
    return jnp.sum(
        round.by_group * (unvaccinated[:, :-1] * people[:, YOUNGEST:])[None], axis=(1, 2)
    )


def protection(model: Inputs) -> Float[Array, " types"]:
    """How much the vaccine cuts the risk of each type."""
    hi5 = 1.0 if model.vaccine == "nonavalent" else model.cross_protection[0]
    efficacy = model.efficacy if model.vaccine_doses == 2 else model.efficacy_one_dose
    return efficacy * jnp.array([1.0, 1.0, hi5, model.cross_protection[1]])


def lapsing(model: Inputs) -> Scalar:
    """The share of the protected who lose their protection each year."""
    return -jnp.expm1(-(model.waning if model.vaccine_doses == 2 else model.waning_one_dose))
