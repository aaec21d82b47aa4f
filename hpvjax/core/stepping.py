"""Integrating under a programme, with time cut at every reported time and declared jump."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from hpvjax.core.limits import check_steps
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.uptake import Amounts, Uptake
from hpvjax.numerics.integrate import cut, rk4_step, subdivide
from hpvjax.numerics.precision import by_precision

Field = Callable[[Array, Any, ArrayLike], Array]


def integrate(
    field: Field,
    start: Float[Array, " n"],
    model: Model,
    programme: Programme,
    times: Sequence[float],
    solver: Solver,
    read: Callable[..., Uptake | Amounts] = Programme.uptake,
    own_jumps: Sequence[ArrayLike] = (),
) -> tuple[Float[Array, "times n"], Int[Array, ""]]:
    """The solution of `dy/dt = field(y, uptake, t)` at `times`, and its status.

    With `read=Programme.amounts` the field gets those instead.
    """
    check_steps(times[-1] - times[0], solver.step)
    grid, reported = subdivide(times, solver.step or np.inf)
    cuts, grid_places, jump_places = cut(grid, jnp.append(programme.jumps, as_floats(own_jumps)))
    jump_places = jump_places[: programme.jumps.size]
    begins, lengths = cuts[:-1], jnp.diff(cuts)

    def uptake_in(piece: PyTree, clock: Any) -> Uptake | Amounts:
        index, begin, length = piece
        middle = begin + 0.5 * length
        return read(programme, model, begin + clock * length, middle, jump_places <= index)

    pieces = (jnp.arange(lengths.size), begins, lengths)
    held = jax.vmap(lambda piece: uptake_in(piece, 0.5))(pieces) if programme.stepwise else None

    def advance(carry: PyTree, inputs: PyTree) -> tuple[PyTree, Array]:
        y, failed = carry
        piece, uptake = inputs

        def slope(clock: Any, y: Array) -> Array:
            # Just inside the piece, so that each end sees this side of a jump.
            inside = by_precision(1e-9, 1e-4)
            t = piece[1] + jnp.clip(clock, inside, 1 - inside) * piece[2]
            return piece[2] * field(y, uptake or uptake_in(piece, clock), t)

        if solver.step is None:
            y, failed = adaptive(slope, y, failed, solver)
        else:
            y = rk4_step(slope, 0.0, 1.0, y)
        return (y, failed), y

    (_, failed), path = jax.lax.scan(advance, (start, jnp.array(False)), (pieces, held))
    values = jnp.concatenate([start[None], path])[grid_places[reported]]
    status = first_failure(
        flag(failed, Status.SOLVER_FAILED),
        flag(~jnp.all(jnp.isfinite(values)), Status.NOT_FINITE),
    )
    return values, status


def adaptive(
    slope: Callable[[Any, Array], Array], y: Array, failed: Bool[Array, ""], solver: Solver
) -> tuple[Array, Bool[Array, ""]]:
    """`y` after one unit of the clock, and whether the solver has failed."""
    import diffrax

    rtol, atol = solver.tolerances()
    adjoint = solver.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=8)
    if isinstance(adjoint, diffrax.ForwardMode):
        # The same derivatives in a loop that can also be reversed, as `jax.hessian` needs.
        adjoint = diffrax.DirectAdjoint()
    # A lost member stands still, or it would hold up its whole batch for max_steps every piece.
    lost = failed | ~jnp.all(jnp.isfinite(jax.lax.stop_gradient(slope(0.0, y))))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda clock, y, _: jnp.where(lost, 0.0, slope(clock, y))),
        solver.method or diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=jnp.where(lost, 0.0, y),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
        adjoint=adjoint,
        max_steps=solver.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    failed = failed | (solution.result != diffrax.RESULTS.successful)
    return jnp.where(lost | failed, jnp.nan, solution.ys[0]), failed
