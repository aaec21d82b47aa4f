"""Linear algebra that runs on any device and differentiates."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.precision import Scalar

Square = Float[Array, "n n"]
Vector = Float[Array, " n"]
_SQUARINGS = 40


def solve(matrix: Square, target: Float[Array, " n *columns"]) -> Float[Array, " n *columns"]:
    """`matrix⁻¹ @ target`, differentiable in both modes.

    Not `jnp.linalg.solve` on a CPU: batched LAPACK calls wait on the thread pool that they run
    in, and deadlock when every core makes one at once.
    """
    inverse = inverse_of(jax.lax.stop_gradient(matrix))
    product = functools.partial(jnp.matmul, precision="highest")
    return jax.lax.custom_linear_solve(
        lambda x: product(matrix, x),
        target,
        solve=lambda _, b: product(inverse, b),
        transpose_solve=lambda _, b: product(inverse.T, b),
    )


def inverse_of(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Gauss-Jordan elimination with partial pivoting, or the device's own routine."""
    if device_profile().library_inverse:
        # A CPU that is given a GPU's shapes must still keep clear of LAPACK.
        return jax.lax.platform_dependent(matrix, cpu=_by_elimination, default=jnp.linalg.inv)
    return _by_elimination(matrix)


def _by_elimination(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    if matrix.ndim > 2:
        return jax.vmap(_by_elimination)(matrix)
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, both: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(both[:, k]), -1.0))
        pivot = both[best] / both[best, k]
        both = jnp.where((index == best)[:, None], both[k][None, :], both)
        return jnp.where((index == k)[:, None], pivot[None, :], both - jnp.outer(both[:, k], pivot))

    both = jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], axis=1)
    return jax.lax.fori_loop(0, len(matrix), eliminate, both)[:, len(matrix) :]


def perron_projector(matrix: Square) -> Square:
    """The projector onto a non-negative matrix's dominant eigenvector, by repeated squaring."""
    size = jax.lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    # Shifted, because a two-sex matrix has eigenvalues ±R0.
    shifted = matrix / jnp.where(size > 0, size, 1.0) + 0.25 * jnp.eye(len(matrix))

    def square(_: int, power: Square) -> Square:
        power = jnp.matmul(power, power, precision="highest")
        return power / jnp.max(jnp.abs(power))

    power = jax.lax.fori_loop(0, _SQUARINGS, square, shifted)
    return power / jnp.trace(power)


@jax.custom_jvp
def spectral_radius(matrix: Square) -> Scalar:
    """The largest eigenvalue of a non-negative matrix, without a CPU-only eigensolver."""
    return jnp.sum(matrix * perron_projector(matrix).T)


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Scalar, Scalar]:
    projector = perron_projector(primals[0]).T
    return jnp.sum(primals[0] * projector), jnp.sum(tangents[0] * projector)


def expm1(matrix: Square, squarings: int = 20) -> Square:
    """`exp(matrix) - I`, for entries up to about a tenth of `2 ** squarings`.

    A short series is squared up, as its difference from the identity, which rounding would
    otherwise swamp. It has no branches, so it compiles far sooner than `jax.scipy`'s `expm`.
    """
    times = functools.partial(jnp.matmul, precision="highest")
    small = matrix * 2.0**-squarings
    series = small + times(small, small / 2 + times(small, small / 6 + times(small, small) / 24))
    return jax.lax.fori_loop(0, squarings, lambda _, e: 2 * e + times(e, e), series)
