"""The best standing coverage of each group, under a dose supply or a budget."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.errors import InputError
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.prices import AnyCost
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.result import warn_about
from hpvjax.core.status import Status
from hpvjax.core.tracing import untraced
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import by_precision
from hpvjax.policy.allocation.problem import Objective, Sharing, Standing
from hpvjax.policy.allocation.result import Allocation, Option
from hpvjax.policy.choices import Caps, check_amounts, chosen_groups, coverage_caps, step_scales
from hpvjax.policy.constrained import Effort, Search
from hpvjax.policy.program import slack
from hpvjax.runtime.checkpoint import Folder
from hpvjax.runtime.optimiser import Optimiser
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import (
    Key,
    as_key,
    check_members,
    for_checking,
    fresh_key,
    in_the_long_run,
    seeded,
)

if TYPE_CHECKING:
    import optax

Shares = Float[np.ndarray, "*starts groups"]
# Heavy from the start, or every search would slide into the same corner.
_PENALTY = 20.0
_MOST_MEMBERS = 500


@untraced
def allocate(
    model: Model | Ensemble,
    *,
    minimise: Objective = "r0",
    doses: float | None = None,
    budget: float | None = None,
    cost: AnyCost | None = None,
    groups: Sequence[str] | None = None,
    max_coverage: Caps = 1.0,
    programme: Programme | None = None,
    optimiser: "optax.GradientTransformation | None" = None,
    starts: int | None = None,
    iterations: int | None = None,
    replicates: int | None = None,
    key: Key = 0,
    checkpoint: Folder | None = None,
) -> Allocation:
    """Share a yearly supply or budget between groups, to do the most good in the long run.

    These problems often have several corners that nearly tie, so every order of priority is
    tried as a start, and the runners-up are reported. An ensemble's mean is minimised, over
    at most 500 evenly spaced members.

    Args:
        model: A model, or an ensemble such as a posterior.
        minimise: `"r0"`, one of the model's quantities, an output such as `"prevalence.female"`,
            weights on prevalence by stratum, or a function of `(model, programme)`.
        doses: People who can be vaccinated a year.
        budget: Money a year, spent at `cost`.
        cost: A `Cost`, or a function of `{group: coverage}`. By default the model's own
            prices, or 1 a person.
        groups: The groups to decide on; all by default.
        max_coverage: The highest coverage possible in all, for all groups or by group.
        programme: Vaccination that happens anyway. It stays, and counts against the limits.
        optimiser: Any of optax's, such as `optax.adam(0.05)` or `optax.lbfgs()`. By default one
            is chosen to suit the problem. The result's `optimiser` says which ran.
        starts: How many searches to run at once.
        iterations: The most gradient evaluations in each round of a search; for a stochastic
            model, in the whole search.
        replicates: Runs of a stochastic model for each evaluation.
        key: A JAX key or a seed.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.

    Returns:
        The best coverage and its runners-up. If nothing keeps to the limits, `feasible` is false.

    Raises:
        InputError: With neither `doses` nor `budget`, or for an unknown group or objective.

    Examples:
        >>> best = hpv.allocate(hpv.models.TwoSex(), doses=100_000)
        >>> {group: round(share, 2) for group, share in best.coverage.items()}
        {'female': 0.29, 'male': 0.0}
    """
    if doses is None and budget is None:
        raise InputError("Give doses (people a year), a budget (money a year), or both.")
    check_amounts(doses=doses, budget=budget)
    given = as_programme(programme)
    subject, base = in_the_long_run(as_ensemble(model, replicates).thinned(_MOST_MEMBERS), given)
    chosen = chosen_groups(subject.model, groups)
    caps = coverage_caps(subject, chosen, max_coverage)
    starts = min(math.factorial(len(chosen)), 12) + 2 if starts is None else starts
    check_size("starts", starts)
    effort = Effort(as_key(key), starts, iterations, checkpoint, Optimiser.of(optimiser))
    limits = np.array([np.inf if limit is None else float(limit) for limit in (doses, budget)])

    standing = Standing.of(subject, minimise, base, cost, chosen).within_limits()
    result = _best(standing, caps, limits, effort)
    result = dataclasses.replace(result, programme=result.programme + Programme((), given.change))
    warn_about(result)
    return result


def _best(standing: Standing, caps: np.ndarray, limits: np.ndarray, effort: Effort) -> Allocation:
    """The search is over the coverage added to what is in place, up to `caps` in all."""
    in_place = standing.in_place()
    room = np.maximum(caps - in_place, 0)
    first = _corners(standing, room, limits, effort)
    if len(standing.subject) > 1:
        # Only to find failed members now, and not after a search that they have spoilt.
        _judged(standing, np.concatenate([first, first]), in_place, effort.key)
    # With nothing to spend, only what is free can be chosen, and the corners have found it.
    found, converged, ran = first, np.ones(len(first), bool), "none"
    if np.all(limits > 0):
        found, converged, ran = _search(standing, first, room, limits, effort)
    # Judged afresh, and beside the corners themselves, which a noisy search may have left.
    corners = np.sum((first > 1e-6) & (first < room), axis=1, keepdims=True) <= 1
    added = np.concatenate([found, np.where(corners, first, found)])
    options = _judged(standing, added, in_place, effort.key)
    return Allocation.of(standing, options, added, room, limits, converged, ran)


def _search(
    standing: Standing, first: np.ndarray, caps: np.ndarray, limits: np.ndarray, effort: Effort
) -> tuple[np.ndarray, np.ndarray, str]:
    """The coverage that each start leads to, whether its search converged, and what ran."""
    scales = step_scales(standing.model, standing.groups)
    limited = np.flatnonzero(np.isfinite(limits))
    amounts, places = as_floats(limits[limited]), tuple(limited.tolist())
    program = Sharing(standing.subject, effort.key, standing, as_floats(scales), amounts, places)
    usual = 32 if program.stochastic else 300 if effort.optimiser else 100
    search = Search(program, effort, usual, 1e-6)
    penalty = np.full(limited.size, _PENALTY)
    members = search.solve(search.begin(first * scales, caps * scales, None, penalty))
    reached = ends = members.x / scales
    if program.stochastic:
        reached = _furthest(standing, lambda share: ends * share[:, None], len(first), limits)
    return _affordable(standing, reached, caps, limits), members.converged, search.ran


def _judged(standing: Standing, added: Shares, in_place: Shares, key: PRNGKeyArray) -> list[Option]:
    judge = dataclasses.replace(standing, subject=for_checking(standing.subject))
    worked, *figures = jax.device_get(_judge(judge, added, fresh_key(key)))
    # A figure that is undefined at some coverage is an answer about that coverage, not a failure.
    if standing.name not in standing.model.undefined:
        check_members(Status.NOT_FINITE * ~worked.all(axis=0), standing.subject.member_weights)
    coverage = np.minimum(in_place + added, 1.0).tolist()
    return [
        Option(dict(zip(standing.groups, shares, strict=True)), value, error, *used)
        for shares, value, error, used in zip(coverage, *(f.tolist() for f in figures), strict=True)
    ]


@compiled
def _judge(standing: Standing, candidates: Array, key: PRNGKeyArray) -> tuple[Array, ...]:
    def one(coverage: Vector) -> tuple[Array, ...]:
        (objective, error), used = standing.objectives(coverage, key), standing.uses(coverage)
        worked = ~jnp.isnan(objective + used.sum(axis=-1))
        return worked, *map(standing.subject.mean, (objective, error, used))

    return jax.vmap(one)(candidates)


@compiled
def _uses(standing: Standing, candidates: Array) -> Array:
    return jax.vmap(lambda coverage: standing.subject.mean(standing.uses(coverage)))(candidates)


def _furthest(
    standing: Standing, path: Callable[[np.ndarray], np.ndarray], count: int, limits: np.ndarray
) -> np.ndarray:
    """The furthest affordable point along each of `count` paths, on which use only rises."""

    def excess(along: np.ndarray) -> np.ndarray:
        used = np.asarray(_uses(standing, as_floats(path(along))))
        return np.max(used - limits, axis=1)

    # On the host, so that one compiled `_uses` serves every path; and from below, to stay within.
    low, high = np.where(excess(np.ones(count)) <= 0, 1.0, 0.0), np.ones(count)
    for _ in range(int(by_precision(40, 22))):
        fits = excess(middle := (low + high) / 2) <= 0
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return path(low)


def _corners(standing: Standing, caps: Shares, limits: np.ndarray, effort: Effort) -> Shares:
    """Starts that spend all there is: groups filled in some order of priority, or all at once."""
    size, count, rng = caps.size, effort.starts, seeded(effort.key)
    if math.factorial(size) <= count:
        ranks = np.array(list(itertools.permutations(range(size))))
    else:
        # Each group leads in turn, and the rest follow at random.
        draws = rng.random((max(count - 1, 1), size))
        draws[np.arange(len(draws)), np.arange(len(draws)) % size] = -1
        ranks = np.argsort(np.argsort(draws, axis=1), axis=1)
    mixes = rng.uniform(0.2, 1, (count - len(ranks), size))
    mixes[:1] = 1

    def path(along: np.ndarray) -> np.ndarray:
        in_turn = along[: len(ranks), None] * size - ranks
        at_once = along[len(ranks) :, None] * 5 * mixes
        return caps * np.clip(np.concatenate([in_turn, at_once]), 0, 1)

    return _furthest(standing, path, count, limits)


def _affordable(standing: Standing, coverage: Shares, caps: Shares, limits: np.ndarray) -> Shares:
    """`coverage` moved onto its bounds and the limits: partly covered groups give way first."""
    near = 100 * slack()
    slight = coverage < near * coverage.max()
    coverage = np.select([coverage > caps - near, slight], [caps, 0], coverage)
    partial = coverage < caps

    def path(along: np.ndarray) -> np.ndarray:
        full = np.clip(2 * along, 0, 1)[:, None]
        rest = 1.05 * np.clip(2 * along - 1, 0, 1)[:, None]
        return np.minimum(coverage * np.where(partial, rest, full), caps)

    spent = np.max(np.asarray(_uses(standing, as_floats(coverage))) / limits, axis=1) > 0.97
    return np.where(spent[:, None], _furthest(standing, path, len(coverage), limits), coverage)
