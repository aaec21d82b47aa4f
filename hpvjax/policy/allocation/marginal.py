"""Where the next unit of money does most good."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import HpvjaxWarning, InputError, match_name
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.prices import AnyCost
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result
from hpvjax.core.tracing import untraced
from hpvjax.policy.allocation.problem import Coverage, Objective, Standing
from hpvjax.policy.choices import check_share
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import Key, as_key, in_the_long_run
from hpvjax.solve.thresholds import undefined_reason


def marginal_benefit(
    model: Model | Ensemble,
    programme: Programme | None = None,
    *,
    minimise: Objective = "r0",
    cost: AnyCost | None = None,
    replicates: int | None = None,
    key: Key = 0,
) -> dict[str, Float[Array, "*members"]]:
    """For each group, the fall in the objective for one more unit of yearly cost, by autodiff.

    `programme` is the vaccination in place; `minimise` and `cost` are as in `allocate`.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: The vaccination in place.
        minimise: The objective.
        cost: A `Cost`, or a function of `{group: coverage}`. By default the model's own
            prices, or 1 a person.
        replicates: Runs of a stochastic model.
        key: A JAX key or a seed.

    Returns:
        A ratio for each group, or one for each member. NaN comes with a warning.

    Raises:
        InputError: For an unknown group or objective.

    Examples:
        >>> gain = hpv.marginal_benefit(hpv.models.TwoSex())
        >>> bool(gain["female"] > gain["male"])
        True
    """
    subject, base = in_the_long_run(as_ensemble(model, replicates), programme)
    example = subject.model
    standing = Standing.of(subject, minimise, base, cost, example.groups)
    ratios = _ratios(standing, as_floats(np.zeros(len(example.groups))), as_key(key))
    if not is_traced(ratios) and np.any(np.isnan(ratios)):
        warnings.warn(undefined_reason(example, standing.name), HpvjaxWarning, stacklevel=2)
    return {group: ratios[..., i] for i, group in enumerate(example.groups)}


class Roadmap(Result):
    """Which of two groups the next unit of money should go to, at each pair of coverages.

    Attributes:
        groups: The two groups.
        coverage: The coverages along each side of the map.
        votes: `votes[i, j]` is the weighted share of members that favour the second group,
            with the first at `coverage[i]` and the second at `coverage[j]`. Members in which
            more vaccination changes nothing abstain; it is NaN where all do.

    Examples:
        >>> hpv.roadmap(hpv.models.TwoSex(), minimise="r0", points=3).coverage
        array([0. , 0.5, 1. ])
    """

    groups: tuple[str, str] = eqx.field(static=True)
    coverage: np.ndarray
    votes: np.ndarray


@untraced
def roadmap(
    model: Model | Ensemble,
    *,
    minimise: Objective = "prevalence",
    cost: AnyCost | None = None,
    groups: Sequence[str] | None = None,
    points: int = 41,
    max_coverage: float = 1.0,
    replicates: int | None = None,
    key: Key = 0,
) -> Roadmap:
    """Map which of two groups has the higher marginal benefit, by a vote of the members.

    `groups` defaults to the model's first two; `minimise` and `cost` are as in `allocate`.

    Args:
        model: A model, or an ensemble whose members vote.
        minimise: The objective.
        cost: A `Cost`, or a function of `{group: coverage}`. By default the model's own
            prices, or 1 a person.
        groups: The two groups.
        points: Coverages along each side of the map.
        max_coverage: Where each side ends.
        replicates: Runs of a stochastic model.
        key: A JAX key or a seed.

    Returns:
        The share of the vote for the second group at each pair of coverages.

    Raises:
        InputError: Unless there are exactly two groups.

    Examples:
        >>> hpv.roadmap(hpv.models.TwoSex(), minimise="r0", points=3).votes.shape
        (3, 3)
    """
    check_size("periods", points, name="points")
    check_share("max_coverage", max_coverage)
    subject = as_ensemble(model, replicates)
    known = subject.model.groups
    pair = tuple(match_name("group", group, known) for group in groups or known[:2])
    if len(set(pair)) != 2 or len(pair) != 2:
        raise InputError(f"A roadmap compares two groups. Choose from: {', '.join(known)}.")
    coverage = np.linspace(0, max_coverage, points)
    grid = np.stack(np.meshgrid(coverage, coverage, indexing="ij"), axis=-1).reshape(-1, 2)
    standing = Standing.of(subject, minimise, Programme(), cost, pair)
    block = max(subject.model.batch_size() // len(subject), 2)
    points_of_map = Each(grid.astype(jax.dtypes.canonicalize_dtype(float)))
    ratios = map_members(_ratios, standing, points_of_map, as_key(key), block=block)
    ratios = ratios.reshape(points, points, -1, 2)
    voting = np.asarray(subject.weights) * (np.max(ratios, axis=-1) > 0)
    tied = np.isclose(ratios[..., 0], ratios[..., 1], rtol=1e-9, atol=0)
    with np.errstate(invalid="ignore"):
        votes = np.sum(
            voting * np.where(tied, 0.5, ratios[..., 1] > ratios[..., 0]), -1
        ) / voting.sum(-1)
    return Roadmap((pair[0], pair[1]), coverage, votes)


@compiled
def _ratios(
    standing: Standing, coverage: Coverage, key: PRNGKeyArray
) -> Float[Array, "*members groups"]:
    def both(coverage: Coverage) -> tuple[tuple[Array, Array], Array]:
        objective = standing.objectives(coverage, key)[0]
        return (objective, standing.uses(coverage)[..., 1]), objective

    (gain, price), objective = jax.jacfwd(both, has_aux=True)(coverage)
    return jnp.where(jnp.isnan(objective)[..., None], jnp.nan, -gain / price)
