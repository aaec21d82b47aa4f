"""How differential equations are integrated."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from hpvjax.core.errors import HpvjaxWarning, InputError

_FLOAT32_FLOOR = 1e-6


def is_float64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == jnp.float64)


def by_precision(float64: float, float32: float) -> float:
    """The tolerance for JAX's current precision."""
    return float64 if is_float64() else float32


def reachable(tolerance: float) -> float:
    """`tolerance`, or the least that float32 can deliver, with one warning."""
    if is_float64() or tolerance >= _FLOAT32_FLOOR:
        return tolerance
    _warn_float32()
    return _FLOAT32_FLOOR


@functools.cache
def _warn_float32() -> None:
    warnings.warn(
        f"float32 cannot reach a tolerance below {_FLOAT32_FLOOR:g}, so that is used. "
        'For more, call jax.config.update("jax_enable_x64", True) first.',
        HpvjaxWarning,
        stacklevel=2,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """Solver options. The default is adaptive, with tolerances that suit the precision.

    Attributes:
        method: Any adaptive diffrax solver; `Tsit5` by default, `Kvaerno5` for stiff models.
        rtol: Relative tolerance: 1e-8 in float64 and 1e-5 in float32 by default.
        atol: Absolute tolerance, `rtol / 10_000` by default because prevalence is small.
        max_steps: Steps allowed between two reported times before the run fails.
        adjoint: Any diffrax adjoint. The default allows `jax.grad`; `diffrax.ForwardMode()`
            allows `jax.jacfwd`.
        step: Take fixed fourth-order steps of at most this many years instead. They compile
            sooner and differentiate in both modes, but their error is not controlled. A model
            with its own stepping treats this as a bound on its inner step.
    """

    method: diffrax.AbstractSolver | None = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int = 4096
    adjoint: diffrax.AbstractAdjoint | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "max_steps", "step"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"The solver's {name} must be above 0, not {value}.")

    def tolerances(self) -> tuple[float, float]:
        rtol = reachable(self.rtol or by_precision(1e-8, 1e-5))
        return rtol, self.atol or rtol * 1e-4


class RungeKutta4(diffrax.AbstractSolver):
    """The classical fourth-order method with its stages unrolled, so that XLA fuses them."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        h = t1 - t0

        def ahead(share: float, slope: PyTree) -> PyTree:
            y = jax.tree.map(lambda y, k: y + (share * h) * k, y0, slope)
            return terms.vf(t0 + share * h, y, args)

        k1 = terms.vf(t0, y0, args)
        k2 = ahead(0.5, k1)
        k3 = ahead(0.5, k2)
        k4 = ahead(1.0, k3)
        y1 = jax.tree.map(
            lambda y, a, b, c, d: y + (h / 6) * (a + 2 * (b + c) + d), y0, k1, k2, k3, k4
        )
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def rk4_step(field: Callable[[Any, PyTree], PyTree], t0: Any, t1: Any, y0: PyTree) -> PyTree:
    """One fourth-order step of `dy/dt = field(t, y)`, for use inside `lax.scan`."""
    term: Any = diffrax.ODETerm(lambda t, y, _: field(t, y))
    return RungeKutta4().step(term, t0, t1, y0, None, None, False)[0]
