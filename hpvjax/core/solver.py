"""How differential equations are integrated."""

import dataclasses
import functools
from typing import TYPE_CHECKING

from hpvjax.core.errors import InputError, warn
from hpvjax.numerics.precision import by_precision, is_float64

if TYPE_CHECKING:
    import diffrax

_FLOAT32_FLOOR = 1e-6
_warn_once = functools.cache(warn)


def reachable(tolerance: float) -> float:
    """`tolerance`, or the least that float32 can deliver, with one warning."""
    if is_float64() or tolerance >= _FLOAT32_FLOOR:
        return tolerance
    _warn_once(
        f"float32 cannot reach a tolerance below {_FLOAT32_FLOOR:g}, so that is used. "
        'For more, call jax.config.update("jax_enable_x64", True) first.'
    )
    return _FLOAT32_FLOOR


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """Solver options. The default is adaptive, with tolerances that suit the precision.

    Attributes:
        method: Any adaptive diffrax solver; `Tsit5` by default, `Kvaerno5` for stiff models.
            For `lifecourse`, any explicit one takes the place of the model's own steps.
        rtol: Relative tolerance: 1e-8 in float64 and 1e-5 in float32 by default.
        atol: Absolute tolerance, `rtol / 10_000` by default because prevalence is small.
        max_steps: Steps allowed between two reported times before the run fails.
        adjoint: Any diffrax adjoint. The default allows `jax.grad`; `diffrax.ForwardMode()`
            allows `jax.jacfwd` and `jax.hessian` too.
        step: Take fixed fourth-order steps of at most this many years instead. They compile
            sooner and differentiate in both modes, but their error is not controlled. A model
            with its own stepping treats this as a bound on its inner step.

    Raises:
        InputError: For a tolerance or step that is not above 0.

    Examples:
        >>> hpv.Solver(rtol=1e-6).tolerances()
        (1e-06, 1e-10)
    """

    method: "diffrax.AbstractSolver | None" = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int = 4096
    adjoint: "diffrax.AbstractAdjoint | None" = None
    step: float | None = None

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "max_steps", "step"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"The solver's {name} must be above 0, not {value}.")

    def tolerances(self) -> tuple[float, float]:
        rtol = reachable(self.rtol or by_precision(1e-8, 1e-5))
        return rtol, self.atol or rtol * 1e-4
