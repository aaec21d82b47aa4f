"""What a cohort study would find, by following infections, lesions or patients."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.errors import InputError
from hpvjax.core.model import Outputs, Selection
from hpvjax.models.lifecourse import cancer
from hpvjax.models.lifecourse.grid import TYPES, YOUNGEST
from hpvjax.models.lifecourse.inputs import Inputs
from hpvjax.models.lifecourse.stages import among, as_matrix, entries
from hpvjax.numerics.linear import expm1

QUANTITIES = (
    *("cleared_share", "precancer_risk", "invasion_risk"),
    *("cancer_survival", "late_diagnosis"),
)
_AGE = 30
"""A cohort has the rates of this age at time 0, where they depend on age or on the calendar."""
_PATIENT_AGE = 55


def measure(model: Inputs, outputs: Outputs, rows: Sequence[Selection]) -> Float[Array, " rows"]:
    """Each share, among women who are not screened and die of nothing else."""
    stages = model.history.stages
    size = max(len(stages) + 2, cancer.DEAD + 1)
    years = np.array([_years(row) for row in rows])
    patients = np.array([row.quantity in QUANTITIES[3:] for row in rows])
    starts, ends = np.array([_ends(model, row, size) for row in rows]).swapaxes(0, 1)

    year = float(model.start_year)
    moves = as_matrix(stages, model.history.moves(model.at(year, _AGE)))
    moves = moves[..., min(_AGE - YOUNGEST, moves.shape[-1] - 1)]
    # A study of any type has the mean rates of the types, weighted by their prevalence.
    common = outputs["type_prevalence"][0] + 1e-12
    chosen = np.array([[row.type == kind for kind in TYPES] for row in rows], dtype=float)
    weights = chosen + (1 - chosen.sum(axis=1, keepdims=True)) * (common / jnp.sum(common))[None]
    rates = jnp.einsum("ijt,rt->rij", moves, weights, precision="highest")
    # Whoever reaches the end stays there.
    rates = _padded(rates, size) * (1 - ends[:, None])
    rates -= np.eye(size)[None] * jnp.sum(rates, axis=1, keepdims=True)

    tumour = model.cancer.rates(year, _PATIENT_AGE)
    cured = tumour.treated * tumour.cure * tumour.cure_kept
    course = cancer.generator(tumour, 0.0, cured)[None, : cancer.DEAD + 1, : cancer.DEAD + 1]
    rates = jnp.where(patients[:, None, None], _padded(course, size), rates)
    diagnosed = cancer.stage_at_diagnosis(tumour)
    uncured = jnp.pad(diagnosed * (1 - cured), (3, size - 6))
    starts = jnp.where(patients[:, None], uncured[None], starts)
    change = expm1(rates * years[:, None, None], 12)
    reached = jnp.sum(ends[:, :, None] * change * starts[:, None], axis=(1, 2))
    late = np.array([row.quantity == "late_diagnosis" for row in rows])
    return jnp.where(late, 1 - diagnosed[0], jnp.where(patients, 1 - reached, reached))


def _years(row: Selection) -> float:
    if row.group == "male":
        raise InputError(f"The data have {row.quantity} for men, but the model's is for women.")
    if row.type and row.quantity in QUANTITIES[3:]:
        raise InputError(
            f"The model's {row.quantity} is for all types together: leave out the type."
        )
    if row.quantity == "late_diagnosis":
        if row.band:
            raise InputError("late_diagnosis has no time or age: leave out from and to.")
        return 0.0
    if not row.band or row.band[0] != 0 or not row.band[1] <= 100:
        raise InputError(
            f"{row.quantity} needs the years followed, from 0 to at most 100: give band=(0, 5), "
            "or columns from and to."
        )
    return row.band[1]


def _ends(model: Inputs, row: Selection, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a row's cohort begins, and the states that count as its outcome."""
    stages = model.history.stages
    cleared, invaded = np.eye(size)[len(stages) : len(stages) + 2]

    def padded(flags: np.ndarray) -> np.ndarray:
        return np.pad(flags[0].astype(float), (0, size - len(stages)))

    infected, cin3 = padded(entries(stages)), padded(among(stages, "cin3"))
    if row.quantity == "cleared_share":
        return infected, cleared + padded(among(stages, "latent"))
    if row.quantity == "precancer_risk":
        return infected, invaded + padded(among(stages, "cin2", "cin3"))
    if row.quantity == "invasion_risk":
        if not cin3.any():
            raise InputError(f"invasion_risk needs a cin3 stage, and {model.history} has none.")
        return cin3 * (np.cumsum(cin3) == 1), invaded
    return np.zeros(size), np.eye(size)[cancer.DEAD]


def _padded(matrices: Float[Array, "batch rows columns"], size: int) -> Array:
    return jnp.pad(matrices, [(0, 0), *((0, size - length) for length in matrices.shape[1:])])
