"""Reproduction numbers, local stability, and the values at which infection just dies out."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.ensemble import Ensemble, as_ensemble, one_model
from hpvjax.core.errors import match_name, warn
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result
from hpvjax.core.tracing import untraced
from hpvjax.numerics.precision import Scalar
from hpvjax.numerics.roots import bisect, implicit_root
from hpvjax.runtime.programs import Compiled, compiled
from hpvjax.solve.equilibrium import check_steady
from hpvjax.solve.members import as_arrays, in_the_long_run, over_members, unless_overbooked

PerMember = Float[Array, "*members"]


def r0(model: Model | Ensemble, programme: Programme | None = None) -> PerMember:
    """The spectral radius of the next-generation matrix, once `programme` has long been in place.

    Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: Who is vaccinated; nobody by default.

    Returns:
        One number, or one for each member. NaN comes with a warning.

    Raises:
        NotSupportedError: If the model has no next-generation matrix, as `network` has none, or
            changes with time.

    Examples:
        >>> round(float(hpv.r0(hpv.models.TwoSex())), 4)
        1.0333
    """
    undefined = "R0 is undefined: infection never ends, or a parameter is not finite."
    return _warned(_for_each(_r0, model, programme), undefined)


def quantities(model: Model | Ensemble, programme: Programme | None = None) -> dict[str, PerMember]:
    """The model's own named figures, such as a paper's threshold.

    One that is undefined under `programme` is NaN, with a warning that says why.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: Who is vaccinated; nobody by default.

    Returns:
        The figures by name. Empty for a model that declares none.

    Raises:
        InputError: For an unknown group.

    Examples:
        >>> "threshold" in hpv.quantities(hpv.models.ThreeGroup())
        True
    """
    values, example = _for_each(_quantities, model, programme), as_ensemble(model).model
    return {name: _warned(own, undefined_reason(example, name)) for name, own in values.items()}


def undefined_reason(model: Model, name: str) -> str:
    return f"{name} is undefined at this coverage: {model.undefined.get(name, 'it is not finite')}."


def critical_coverage(
    model: Model | Ensemble, group: str | None = None, programme: Programme | None = None
) -> PerMember:
    """The least standing coverage of `group` that brings R0 to 1, others as in `programme`.

    It is 0 where R0 is already at most 1, and `inf` where full coverage is not enough. `group`
    defaults to the model's first. Differentiable.

    Args:
        model: A model, or an ensemble such as a posterior.
        group: The group to vaccinate.
        programme: The standing vaccination of the other groups.

    Returns:
        A share of the group's yearly cohort, or one for each member.

    Raises:
        NotSupportedError: If the model has no R0.

    Examples:
        >>> round(float(hpv.critical_coverage(hpv.models.TwoSex(), "female")), 3)
        0.071
    """
    groups = as_ensemble(model).model.groups
    index = groups.index(match_name("group", group or groups[0], groups))
    return _for_each(_critical_coverage, model, programme, index=index)


def critical_value(
    model: Model | Ensemble,
    parameter: str,
    programme: Programme | None = None,
    *,
    between: tuple[float, float] | None = None,
) -> PerMember:
    """The value of `parameter` at which R0 is 1, searched `between` two values.

    The search covers the parameter's bounds by default, or up to a thousand times its value.
    Where R0 does not cross 1 the answer is NaN, with a warning. Differentiable.

    Args:
        model: A model, or an ensemble such as a posterior.
        parameter: Its name, or that of one element.
        programme: Who is vaccinated; nobody by default.
        between: The lowest and highest values to try.

    Returns:
        The value, or one for each member.

    Raises:
        InputError: For an unknown parameter, or ends outside its bounds.
        NotSupportedError: If the model has no R0.

    Examples:
        >>> round(float(hpv.critical_value(hpv.models.TwoSex(), "beta_mf")), 2)
        2.69
    """
    spec = as_ensemble(model).model.spec(parameter)
    if between is not None:
        spec.check(parameter, np.asarray(between))
    ends = None if between is None else tuple(map(float, between))
    value = _for_each(_critical_value, model, programme, name=parameter, between=ends)
    return _warned(value, f"R0 does not cross 1 as {parameter} varies over the range searched.")


class Stability(Result):
    """The eigenvalues of the linearised dynamics at an equilibrium, slowest decay first.

    Examples:
        >>> hpv.stability(hpv.models.TwoSex(), disease_free=True).eigenvalues.shape
        (6,)
    """

    eigenvalues: np.ndarray

    @property
    def growth_rate(self) -> float:
        """The largest real part, per year."""
        return float(self.eigenvalues.real.max())

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies away."""
        return self.growth_rate < 0


@untraced
def stability(
    model: Model, programme: Programme | None = None, *, disease_free: bool = False
) -> Stability:
    """Local stability of the equilibrium under `programme`, or of the disease-free state.

    Args:
        model: One model.
        programme: Who is vaccinated; nobody by default.
        disease_free: Test the state with no infection instead.

    Returns:
        The eigenvalues, and whether all decay.

    Raises:
        NotSupportedError: If the model is not one system of ordinary differential equations.

    Examples:
        >>> hpv.stability(hpv.models.TwoSex(), disease_free=True).stable
        False
    """
    subject = one_model(model, None, "stability takes one model: pick a member, as ensemble[0].")
    jacobian = _for_each(_jacobian, subject, programme, disease_free=disease_free)
    # On the host, because a general eigensolver does not run on every device.
    eigenvalues = np.linalg.eigvals(np.asarray(jacobian)).astype(complex)
    return Stability(eigenvalues[np.argsort(-eigenvalues.real)])


def _for_each(program: Compiled[Any], subject: Any, programme: Any, **static: Hashable) -> Any:
    members, programme = in_the_long_run(as_ensemble(subject), programme)
    for batch in members.batches:
        check_steady(batch.model)
    found = over_members(program, members, programme, **static)
    return as_arrays(unless_overbooked(found, members, programme))


@compiled
def _r0(model: Model, programme: Programme) -> Scalar:
    return model.reproduction_number(programme.standing(model))


@compiled
def _quantities(model: Model, programme: Programme) -> dict[str, Scalar]:
    return model.quantities(programme.standing(model))


@compiled
def _jacobian(model: Model, programme: Programme, *, disease_free: bool) -> Array:
    return model.jacobian(programme.standing(model), disease_free=disease_free)


@compiled
def _critical_coverage(model: Model, programme: Programme, *, index: int) -> Scalar:
    def excess(coverage: Scalar, model: Model, programme: Programme) -> Scalar:
        uptake = programme.standing(model)
        uptake = uptake._replace(coverage=uptake.coverage.at[index].set(coverage))
        return model.reproduction_number(uptake) - 1

    root, (unvaccinated, full) = _crossing(excess, as_floats([0, 1]), model, programme)
    return jnp.where(unvaccinated <= 0, 0.0, jnp.where(full > 0, jnp.inf, root))


@compiled
def _critical_value(
    model: Model, programme: Programme, *, name: str, between: tuple[float, float] | None
) -> Scalar:
    def excess(value: Scalar, model: Model, programme: Programme) -> Scalar:
        changed = model.replace(**{name: value})
        return changed.reproduction_number(programme.standing(changed)) - 1

    spec, size = model.spec(name), jnp.maximum(jnp.abs(model.value(name)), 1e-3)
    low, high = between or spec.bounds
    ends = [
        -1e3 * size if math.isinf(low) else low + 1e-6 * size * (spec.positive and not between),
        1e3 * size if math.isinf(high) else high,
    ]
    root, excesses = _crossing(excess, as_floats(ends), model, programme)
    return jnp.where(jnp.prod(excesses) <= 0, root, jnp.nan)


def _crossing(excess: Callable[..., Scalar], ends: Array, *args: Any) -> tuple[Scalar, Array]:
    """Where `excess(x, *args)` changes sign between `ends`, and its value at each end."""
    ends, fixed = jax.lax.stop_gradient((ends, args))
    at_ends = jax.vmap(lambda x: excess(x, *fixed))(ends)
    rising = jnp.where(at_ends[1] > at_ends[0], 1.0, -1.0)
    root = bisect(lambda x: rising * excess(x, *fixed), ends[0], ends[1])
    return implicit_root(lambda x: excess(x[0], *args)[None], root[None])[0], at_ends


def _warned(value: Array, if_undefined: str) -> Array:
    if not is_traced(value) and np.any(np.isnan(np.asarray(value))):
        warn(if_undefined)
    return value
