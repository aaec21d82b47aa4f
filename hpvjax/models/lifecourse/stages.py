"""What a natural history is: stages of carrying the virus, and the rates of leaving each."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hpvjax.core.errors import InputError, match_name
from hpvjax.models.lifecourse.grid import GRID, SEXES, TYPES

INFECTIOUS = ("infected", "cin2", "cin3")
GRADES = (*INFECTIOUS, "latent")
EXITS = ("cleared", "cancer")
Rates = Mapping[tuple[str, str], ArrayLike]
_SHAPES = {(), (len(TYPES),), (1, GRID.size), (len(TYPES), GRID.size)}
Matrices = Float[Array, "rows columns *batch"]


class Stage(NamedTuple):
    """One stage of carrying a type of HPV.

    A `grade` of `cin2` or `cin3` is precancer, which screening finds. A `latent` stage is neither
    detected nor passed on.
    """

    name: str
    grade: str = "infected"
    sex: str = "female"


@dataclasses.dataclass(frozen=True)
class NaturalHistory:
    """What follows infection in the lifecourse model.

    Attributes:
        name: For reports.
        stages: A new infection enters the first stage of its host's sex.
        rates: Given the model, the yearly rate from a stage to another, to `"cleared"` or to
            `"cancer"`, as `{("infected", "cleared"): model.clearance_f}`. Each is a number, one
            for each type, or an array of shape `(types, ages)` for the ages 9 to 99.
    """

    name: str
    stages: tuple[Stage, ...]
    rates: Callable[[Any], Rates]

    def __post_init__(self) -> None:
        stages = tuple(
            Stage(name, match_name("grade", grade, GRADES), match_name("sex", sex, SEXES))
            for name, grade, sex in (Stage(*stage) for stage in self.stages)
        )
        object.__setattr__(self, "stages", stages)
        if len({*(stage.name for stage in stages), *EXITS}) < len(stages) + len(EXITS):
            raise InputError("Give each of the stages its own name, other than cleared or cancer.")
        if {stage.sex for stage in stages} != set(SEXES):
            raise InputError("stages needs one for each sex, as Stage('man', sex='male').")
        if any(stage.sex == "male" and stage.grade.startswith("cin") for stage in stages):
            raise InputError("Among the stages, only women's can have the grade cin2 or cin3.")

    def __str__(self) -> str:
        return self.name

    def moves(self, model: Any) -> dict[tuple[str, str], Float[Array, "types #ages"]]:
        """`rates`, checked."""
        sexes = {stage.name: stage.sex for stage in self.stages}
        found: dict[tuple[str, str], Any] = {}
        for (source, target), rate in self.rates(model).items():
            source = match_name("stage", source, list(sexes))
            target = match_name("stage", target, [*sexes, *EXITS])
            into = (sexes | {"cleared": sexes[source], "cancer": "female"})[target]
            if source == target or into != sexes[source]:
                raise InputError(f"Nobody can move from {source} to {target}: remove that rate.")
            if (shape := np.shape(rate)) not in _SHAPES:
                raise InputError(
                    f"A rate of {self.name} has shape {shape}. Give a number, one for each of "
                    f"{len(TYPES)} types, or an array of shape {len(TYPES), GRID.size}."
                )
            whole = (len(TYPES), GRID.size if len(shape) == 2 else 1)
            rate = jax.lax.broadcast_in_dim(jnp.asarray(rate, float), whole, range(len(shape)))
            found[source, target] = found.get((source, target), 0) + rate
        return found


def as_matrix(
    stages: tuple[Stage, ...], rates: Mapping[tuple[str, str], Any], xp: Any = jnp
) -> Float[Array, "stages+2 stages ..."]:
    """The rate from each stage (column) to each stage and then each of the exits (row)."""
    names = [*(stage.name for stage in stages), *EXITS]
    places = np.zeros((len(names), len(stages), len(rates)))
    for index, (source, target) in enumerate(rates):
        places[names.index(target), names.index(source), index] = 1
    exactly = {} if xp is np else {"precision": "highest"}
    return xp.tensordot(places, xp.stack(xp.broadcast_arrays(*rates.values())), 1, **exactly)


def direction(stages: tuple[Stage, ...], source: str, target: str) -> str:
    """Whether a move is `worse`, towards cancer; `better`, to a lower grade; or `neither`."""
    ranks = {s.name: (GRADES.index(s.grade) + 1) % len(GRADES) for s in stages}
    ranks |= {"cleared": 0, "cancer": len(GRADES)}
    later = list(ranks).index(target) > list(ranks).index(source)
    if ranks[target] > 1 and (ranks[target], later) > (ranks[source], False):
        return "worse"
    return "better" if ranks[target] < ranks[source] else "neither"


def named(stages: tuple[Stage, ...], *grades: str, sex: str | None = None) -> list[str]:
    """The stages that have one of `grades`, or any grade."""
    return [s.name for s in stages if s.grade in (grades or GRADES) and sex in (None, s.sex)]


def among(stages: tuple[Stage, ...], *grades: str) -> Bool[np.ndarray, "sex stages"]:
    """Which stages belong to each sex and have one of `grades`, or any grade."""
    return np.array(
        [[s.sex == sex and s.grade in (grades or GRADES) for s in stages] for sex in SEXES]
    )


def entries(stages: tuple[Stage, ...]) -> Bool[np.ndarray, "sex stages"]:
    """The stage that a new infection enters."""
    own = among(stages)
    return own & (np.cumsum(own, axis=1) == 1)


def product(left: Matrices, right: Matrices) -> Matrices:
    """Matrix products over the first two axes, which leaves the long axes last."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


@jax.custom_jvp
def inverted(matrix: Matrices) -> Matrices:
    """The inverse over the first two axes. Flows between stages never need a pivot."""
    index = np.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 1))

    def eliminate(k: Array, both: Matrices) -> Matrices:
        row = jax.lax.dynamic_index_in_dim(both, k, 0)
        column = jax.lax.dynamic_index_in_dim(both, k, 1)
        in_row, in_column = index == k, index.swapaxes(0, 1) == k
        row = jnp.where(in_column, 1.0, row) / jax.lax.dynamic_index_in_dim(row, k, 1)
        return jnp.where(in_row, row, jnp.where(in_column, 0.0, both) - column * row)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)


@inverted.defjvp
def _inverted_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    inverse = inverted(primals[0])
    return inverse, -product(inverse, product(tangents[0], inverse))
