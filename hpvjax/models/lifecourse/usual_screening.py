"""The screening in usual care. It is a rate, so that a steady state and a fit can have it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.calendar import as_time, is_calendar
from hpvjax.models.lifecourse import strata
from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.inputs import Inputs


def eligible(model: Inputs) -> Bool[np.ndarray, " ages"]:
    first, last = model.screening_ages
    return GRID.overlap((first, last)) > 0


def screening_rate(model: Inputs, years: np.ndarray | None = None) -> Float[Array, "*years"]:
    """Screens a year for an eligible woman, in years counted from 0 or else long ago."""
    coverage = model.screening_coverage
    if years is not None:
        if model.past_screening:
            dates, shares = np.transpose(model.past_screening)
            coverage += (1 - coverage) * np.interp(model.start_year + years, dates, shares, left=0)
        start = as_time(model.screening_start, model.start_year, "screening_start")
        start -= model.elapsed * ~is_calendar(model.screening_start)
        begun = jnp.clip(years + 1 - start, 0, 1)
        coverage += (1 - coverage) * model.screening_scale_up * begun
    return coverage / model.screening_interval


def by_stratum(model: Inputs, screens: ArrayLike) -> Float[Array, "*years strata"]:
    rates = jnp.asarray(screens)[..., None]
    return rates * strata.reach(model).reshape(*(1,) * (rates.ndim - 1), -1)
