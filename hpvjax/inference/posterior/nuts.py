"""NUTS through BlackJAX. One program takes both the tuning steps and the draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from hpvjax.inference.problem import Problem
from hpvjax.inference.search import Search
from hpvjax.numerics.linear import Square, Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.programs import compiled, roughly_compiled
from hpvjax.runtime.progress import track
from hpvjax.solve.members import seeded

_PIECE = 250
_ACCEPTANCE = 0.85
# Shares of the warm-up. After each but the first and last, the chains' spread sets new axes.
_WINDOWS = (0.15, 0.25, 0.45, 0.15)


def nuts(
    search: Search, mode: np.ndarray, basis: np.ndarray, chains: int, length: int, warmup: int
) -> tuple[Float[np.ndarray, "chains draws fitted"], Bool[np.ndarray, "chains draws"]]:
    """Draws, and which diverged, begun around the `mode` of `search` on the axes in `basis`."""
    problem, key, store = search.problem, search.effort.key, search.store
    # Spread out, so that R-hat can tell; but not from where the model is undefined.
    offsets = seeded(key).standard_normal((chains, mode.size)) @ basis.T
    loss = problem.linearise_each(np.vstack([mode, mode + offsets]), key).loss
    usable = loss[1:] < loss[0] + 10 * mode.size + 20
    z = (mode + np.where(usable, 1, 0.01)[:, None] * offsets).astype(mode.dtype)
    step, taken = np.full(chains, 0.5, mode.dtype), 0

    def advance(count: int, *, tuning: bool) -> PyTree:
        nonlocal z, step, taken
        pieces = []
        for first in range(0, count, _PIECE):
            size = min(_PIECE, count - first)
            given = (Each((np.arange(chains), z, step)), basis, taken, size, tuning)
            work = functools.partial(map_members, _advance, problem, *given, key, block=1)
            path, divergent, step = store.remember(f"nuts-{taken}", given, work)
            pieces.append((path[:, :size], divergent[:, :size]))
            z, taken = path[:, size - 1], taken + size
            progress(size)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)

    with track("Sampling the posterior", warmup + length) as progress:
        for index, share in enumerate(_WINDOWS):
            seen = advance(max(round(share * warmup), 1), tuning=True)[0].reshape(-1, mode.size)
            if 0 < index < len(_WINDOWS) - 1 and len(seen) > 10 * mode.size:
                spread = np.atleast_2d(np.cov(seen.T)) + 0.01 * basis @ basis.T
                basis = np.linalg.cholesky(spread).astype(mode.dtype)
        return advance(length, tuning=False)


@compiled
def _advance(
    problem: Problem,
    chain: tuple[Array, Vector, Scalar],
    basis: Square,
    taken: Array,
    count: Array,
    tuning: Array,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "piece fitted"], Bool[Array, " piece"], Scalar]:
    """`count` transitions, and the step to use after them."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc import nuts as sampler

    (number, start, step), kernel = chain, sampler.build_kernel()
    begin, update, final = dual_averaging_adaptation(_ACCEPTANCE)

    def place(u: Vector) -> Vector:
        return start + jnp.sum(basis * u[None, :], axis=1)

    def density(u: Vector) -> Scalar:
        return -problem.loss(place(u), key)

    def transition(index: Array, carry: PyTree) -> PyTree:
        state, tuner, path, divergent = carry
        own = jax.random.fold_in(jax.random.fold_in(key, number), taken + index)
        size = jnp.where(tuning, jnp.exp(tuner.log_step_size), step)
        state, info = kernel(own, state, density, size, jnp.ones_like(start))
        path = path.at[index].set(place(state.position))
        divergent = divergent.at[index].set(info.is_divergent)
        return state, update(tuner, info.acceptance_rate), path, divergent

    empty = jnp.zeros((_PIECE, start.size), start.dtype), jnp.zeros(_PIECE, bool)
    first = (sampler.init(jnp.zeros_like(start), density), begin(step), *empty)
    _, tuner, path, divergent = jax.lax.fori_loop(0, count, transition, first)
    return path, divergent, jnp.where(tuning, final(tuner), step)


@roughly_compiled
def mixing(draws: Float[Array, "chains draws fitted"]) -> tuple[Vector, Vector]:
    """Split R-hat and bulk effective sample size, on ranks (Vehtari and others, 2021)."""
    from blackjax import diagnostics

    with jax.numpy_rank_promotion("allow"):
        return diagnostics.rhat(draws).reshape(-1), diagnostics.ess_bulk(draws).reshape(-1)
