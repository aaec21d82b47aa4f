"""How often women are screened."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.inputs import Inputs


def screens(model: Inputs, year: ArrayLike | None = None) -> Float[Array, " ages"]:
    """Screens a year for a woman of each age, in a year counted from 0 or before any scale-up."""
    coverage = model.screening_coverage
    if year is not None:
        begun = jnp.clip(year + 1 - model.screening_start, 0, 1)
        coverage += (1 - coverage) * model.screening_scale_up * begun
    first, last = model.screening_ages
    return coverage / model.screening_interval * GRID.overlap((first, last))
